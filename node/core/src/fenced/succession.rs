//! Who should be in the next view, and when to propose it.
//!
//! Any member coordinates with any other, so a view's members must all hear each other. Only
//! members propose: every write quorum has one, and a node outside has no business to unseat them.

use std::time::Duration;

use super::connectivity::Connectivity;
use super::context::Context;
use super::message::Heartbeat;
use super::peers::Peers;
use super::successor::{Reconfiguration, successor};
use super::view::View;
use crate::{Command, Epoch, Instant, Mark, NodeSet};

/// A view forced by an operator skips so many epochs that it outranks any that the fenced nodes
/// may have agreed on unseen.
const FENCE_EPOCHS: u64 = 1_000_000;

/// The epoch of a view that is forced in `epoch`.
pub(super) fn fence_epoch(epoch: Epoch) -> Epoch {
    Epoch((epoch.0 / FENCE_EPOCHS + 2) * FENCE_EPOCHS)
}

impl Epoch {
    /// Where [`Command::Outrank`] of this epoch leads.
    #[doc(hidden)]
    pub fn outranking(self) -> Self {
        // Far below the epochs that a view may not have.
        Self(fence_epoch(Self(self.0.min(u64::MAX / 4))).0 + FENCE_EPOCHS)
    }
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Succession {
    reconfiguration: Option<Reconfiguration>,
    /// Members that an operator has declared dead.
    dead: NodeSet,
    /// A new epoch is wanted even if nothing else changes.
    pub(super) renewal: bool,
    /// An operator wants the next epoch to be at least this.
    least: Epoch,
    /// Since when this node has heard enough voters to change the view.
    quorate_since: Option<Instant>,
    /// Since when the view has needed a change that drops these members.
    needed: Option<(NodeSet, Instant)>,
    /// The search for a clique is too costly to repeat for every heartbeat of a large cluster.
    next_search: Instant,
}

/// The nodes that could work together.
#[derive(Clone, Copy)]
struct Roster {
    chosen: NodeSet,
    /// Left out at their own request.
    excused: NodeSet,
}

impl Succession {
    pub(super) fn command(&mut self, cx: &Context, command: Command) {
        match command {
            Command::Reconfigure { ring, addresses } => {
                let view = cx.view();
                let target = view.transition.as_ref().map_or(&view.ring, |it| &it.ring);
                let is_known = |(id, at)| view.addresses.get(id) == Some(at);
                let is_done = ring == *target && addresses.iter().all(is_known);
                self.reconfiguration = (!is_done).then_some((ring, addresses));
            }
            Command::Renew(epoch) => self.renewal |= epoch == cx.epoch(),
            Command::Outrank(epoch) => self.least = epoch.outranking(),
            Command::Fence(dead) => self.dead = (dead & cx.quorums.members) - NodeSet::of(cx.me()),
            Command::Leave => {}
        }
    }

    pub(super) fn enter_view(&mut self, cx: &Context) {
        self.dead &= cx.quorums.members;
        // A node that was away must not undo the orders that came after its own.
        self.reconfiguration = None;
        (self.renewal, self.least) = Default::default();
        self.needed = None;
    }

    /// Whether the votes of `nodes` settle the next view. A `forced` one needs only the members that
    /// are not fenced, whose read quorum meets every write quorum that could vote otherwise.
    pub(super) fn is_quorum(&self, cx: &Context, nodes: NodeSet, forced: bool) -> bool {
        let living = cx.quorums.members - self.dead;
        cx.quorums.decide(nodes)
            || (forced && living.is_subset(nodes) && cx.view().ring.has_read_quorum(living))
    }

    /// The view to propose now, if any, and whether it is forced.
    pub(super) fn due(
        &mut self,
        cx: &mut Context,
        peers: &Peers,
        own: &Heartbeat,
    ) -> Option<(View, bool)> {
        self.dead -= own.hears;
        let connectivity = Connectivity::new(cx, peers, own);
        // A fence costs the absent nodes their votes, so it is used only where it is needed.
        let forced = !self.dead.is_empty() && !cx.quorums.decide(connectivity.voters);
        if cx.member().is_none() || !self.is_quorum(cx, connectivity.voters, forced) {
            (self.quorate_since, self.needed) = (None, None);
            return None;
        }
        self.quorate_since.get_or_insert(cx.now());
        if !connectivity.all_hear_each_other(connectivity.voters & cx.quorums.members) {
            if cx.now() < self.next_search {
                return None;
            }
            self.next_search = cx.now() + cx.timing.heartbeat / 2;
        }
        let roster = Roster::choose(cx, &connectivity);
        let planned = roster.and_then(|roster| self.plan(cx, &connectivity, roster.chosen, forced));
        // A vote that was cast has stopped this node's grants, so it must be seen through.
        let unfinished = || cx.state.accepted.as_ref().map(|(_, view)| view.clone());
        let Some(next) = planned.or_else(unfinished) else {
            self.needed = None;
            return None;
        };
        let roster = roster.unwrap_or(Roster {
            chosen: connectivity.voters,
            excused: NodeSet::EMPTY,
        });
        self.has_waited(cx, &connectivity, roster)
            .then_some((next, forced))
    }

    fn plan(
        &self,
        cx: &Context,
        connectivity: &Connectivity,
        nodes: NodeSet,
        forced: bool,
    ) -> Option<View> {
        // A view with a member that is falling silent would only stall.
        if !nodes.contains(cx.me()) || !nodes.is_subset(connectivity.prompt) {
            return None;
        }
        let least = match forced {
            true => fence_epoch(cx.epoch()),
            false => Epoch(cx.epoch().0 + 1),
        };
        let floors = nodes.iter().map(|id| connectivity.extension(id).floor);
        let least = floors.fold(least, Epoch::max);
        let is_fence = least.0 > cx.epoch().0 + 1;
        // Only a new epoch gives a lease back to a node that has resigned.
        let resigned = connectivity.those(nodes, |_, beat| {
            beat.standing.epoch == cx.epoch() && beat.extended().fitness.resigned
        });
        let (order, renewal) = (self.reconfiguration.as_ref(), !resigned.is_empty());
        successor(
            cx,
            connectivity,
            nodes,
            least.max(self.least),
            is_fence,
            order,
            renewal || self.renewal || self.least > cx.epoch(),
        )
    }

    /// Whether it is this node's turn, and the need for `roster` has lasted long enough.
    fn has_waited(
        &mut self,
        cx: &mut Context,
        connectivity: &Connectivity,
        roster: Roster,
    ) -> bool {
        let (now, timing) = (cx.now(), cx.timing);
        let kept = roster.chosen & connectivity.voters & cx.quorums.members;
        let dropped = cx.quorums.members - kept;
        let since = match self.needed {
            Some((same, since)) if same == dropped => since,
            _ => self.needed.insert((dropped, now)).1,
        };
        let rank = (kept - NodeSet::of(cx.me())).iter();
        let rank = rank.filter(|id| *id < cx.me() || !kept.contains(cx.me()));
        let mut wait = timing.heartbeat * rank.count() as u32;
        // Links heal one by one, so a fault that only some can see must last to be believed. The
        // node that would lose the fewest members then goes first.
        let heard = kept.iter().map(|id| connectivity.hears(id));
        let heard = heard.fold(NodeSet::EMPTY, |all, some| all | some);
        let (evicted, replaced) = (
            dropped - roster.excused,
            connectivity.present - connectivity.voters,
        );
        let disputed = (evicted - replaced).intersects(heard);
        if disputed {
            wait = wait / 4 + timing.lease + timing.heartbeat * 2 * dropped.len() as u32;
        }
        let settled = match evicted.is_empty() {
            true => Duration::ZERO,
            false => timing.lease,
        };
        if now < since + wait || self.quorate_since.is_none_or(|at| now < at + settled) {
            return false;
        }
        if disputed {
            cx.mark(Mark::DroppedForBrokenLink);
        }
        let is_slow = |id| !connectivity.extension(id).fitness.leaving;
        if (dropped & roster.excused).iter().any(is_slow) {
            cx.mark(Mark::SlowNodePassedOver);
        }
        true
    }
}

impl Roster {
    /// Absent nodes displace members only if those cannot go on by themselves.
    fn choose(cx: &Context, connectivity: &Connectivity) -> Option<Self> {
        let members = connectivity.voters & cx.quorums.members;
        let needed = match connectivity.all_hear_each_other(members) {
            true => Some(members).filter(|members| connectivity.quorums.hold_all(*members)),
            false => connectivity.clique(members),
        };
        let needed =
            needed.or_else(|| connectivity.clique(connectivity.voters & connectivity.prompt))?;
        let linked = connectivity.widen(needed);
        let excused = connectivity.dispensable(cx, linked);
        Some(Self {
            chosen: linked - excused,
            excused,
        })
    }
}
