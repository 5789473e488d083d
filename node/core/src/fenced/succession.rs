//! Which view should come next, and when to propose it.
//!
//! Any member coordinates with any other, so a view's members must all hear each other. Safety
//! asks only that those that have caught up hold a read quorum, and that nobody is marked caught
//! up before it has copied.

use std::collections::BTreeMap;
use std::time::Duration;

use super::context::Context;
use super::message::Heartbeat;
use super::peers::Peers;
use super::view::{Member, Transition, View};
use crate::{Command, Epoch, Instant, Mark, NodeId, NodeSet, Ring};

/// A view forced by an operator skips so many epochs that it outranks any that the fenced nodes
/// may have agreed on unseen.
const FENCE_EPOCHS: u64 = 1_000_000;

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Succession {
    reconfiguration: Option<(Ring, BTreeMap<NodeId, String>)>,
    /// Members that an operator has declared dead.
    dead: NodeSet,
    /// A new epoch is wanted even if nothing else changes.
    renewal: bool,
    /// Since when this node has heard enough members to change the view.
    quorate_since: Option<Instant>,
    /// Since when the view has needed a change that drops these members.
    needed: Option<(NodeSet, Instant)>,
    /// The search for a clique is too costly to repeat for every heartbeat of a large cluster.
    next_search: Instant,
}

/// The latest heartbeat of each node that this one hears, with its own.
struct Witnesses<'a> {
    me: NodeId,
    own: &'a Heartbeat,
    peers: &'a Peers,
    present: NodeSet,
}

impl Succession {
    pub(super) fn command(&mut self, cx: &Context, command: Command) {
        match command {
            Command::Reconfigure { ring, addresses } => {
                self.reconfiguration = Some((ring, addresses));
            }
            Command::Renew(epoch) => self.renewal |= epoch == cx.epoch(),
            Command::Fence(dead) => self.dead = (dead & cx.members) - NodeSet::of(cx.me()),
        }
    }

    pub(super) fn renew(&mut self) {
        self.renewal = true;
    }

    pub(super) fn enter_view(&mut self, cx: &Context) {
        self.dead &= cx.members;
        // A node that was away must not undo the orders that came after its own.
        self.reconfiguration = None;
        self.renewal = false;
        self.needed = None;
    }

    /// Whether the votes of `nodes` settle the next view.
    pub(super) fn is_quorum(&self, cx: &Context, nodes: NodeSet) -> bool {
        if self.dead.is_empty() {
            cx.is_majority(nodes)
        } else {
            (cx.members - self.dead).is_subset(nodes)
        }
    }

    /// The view to propose now, if any.
    pub(super) fn due(&mut self, cx: &mut Context, peers: &Peers, own: &Heartbeat) -> Option<View> {
        let (me, now, timing) = (cx.me(), cx.now(), cx.timing);
        self.dead -= own.hears;
        let witnesses = Witnesses {
            me,
            own,
            peers,
            present: own.hears & cx.view().eligible(),
        };
        let voters = witnesses.voters(cx.view());
        if !voters.contains(me) || !self.is_quorum(cx, voters) {
            (self.quorate_since, self.needed) = (None, None);
            return None;
        }
        let quorate_since = *self.quorate_since.get_or_insert(now);
        let kept = if witnesses.all_hear_each_other(voters) {
            voters
        } else if now >= self.next_search {
            self.next_search = now + timing.heartbeat / 2;
            witnesses.clique(cx, voters)
        } else {
            return None;
        };
        let prompt = peers.heard_within(now, timing.suspicion) | NodeSet::of(me);
        // A view with a member that is falling silent would only stall.
        let planned = kept
            .is_subset(prompt)
            .then(|| self.plan(cx, &witnesses, kept, prompt));
        // A vote that was cast has stopped this node's grants, so it must be seen through.
        let unfinished = || cx.state.accepted.as_ref().map(|(_, view)| view.clone());
        let Some(next) = planned.flatten().or_else(unfinished) else {
            self.needed = None;
            return None;
        };

        let dropped = cx.members - kept;
        let since = match self.needed {
            Some((same, since)) if same == dropped => since,
            _ => self.needed.insert((dropped, now)).1,
        };
        let rank = kept.iter().take_while(|id| *id < me).count() as u32;
        let mut wait = timing.heartbeat * rank;
        // Links heal one by one, so a fault that only some can see must last to be believed. The
        // node that would lose the fewest members then goes first.
        let heard = kept
            .iter()
            .fold(NodeSet::EMPTY, |all, id| all | witnesses.hears(id));
        let replaced = witnesses.present - voters;
        let disputed = !((dropped - replaced) & heard).is_empty();
        if disputed {
            wait = wait / 4 + timing.lease + timing.heartbeat * 2 * dropped.len() as u32;
        }
        let settled = if dropped.is_empty() {
            Duration::ZERO
        } else {
            timing.lease
        };
        if now < since + wait || now < quorate_since + settled {
            return None;
        }
        if disputed {
            cx.mark(Mark::DroppedForBrokenLink);
        }
        Some(next)
    }

    /// The next view with `kept` from this one, unless it is the same or holds no read quorum.
    fn plan(
        &mut self,
        cx: &Context,
        witnesses: &Witnesses,
        kept: NodeSet,
        prompt: NodeSet,
    ) -> Option<View> {
        let view = cx.view();
        let epoch = if self.dead.is_empty() {
            Epoch(view.epoch.0 + 1)
        } else {
            Epoch((view.epoch.0 / FENCE_EPOCHS + 2) * FENCE_EPOCHS)
        };
        let mut next = view.clone();
        next.members.retain(|id, _| kept.contains(*id));
        let mut all_copied = true;
        for (id, member) in &mut next.members {
            let beat = witnesses.beat(*id)?;
            member.process = Some(beat.process);
            member.caught_up |= beat.standing.copied >= member.since;
            all_copied &= view
                .copy_goal(member)
                .is_none_or(|goal| beat.standing.copied >= goal);
        }
        if !view.ring.has_read_quorum(next.readers()) {
            return None;
        }

        self.reconfiguration.take_if(|(ring, addresses)| {
            let target = view
                .transition
                .as_ref()
                .map_or(&view.ring, |next| &next.ring);
            ring == target
                && addresses
                    .iter()
                    .all(|(id, at)| view.addresses.get(id) == Some(at))
        });
        if let Some((ring, addresses)) = self.reconfiguration.clone() {
            next.addresses.extend(addresses);
            next.transition = (ring != view.ring).then_some(Transition { ring, since: epoch });
        } else if let Some(Transition { ring, .. }) = &view.transition
            && all_copied
            && (ring.nodes() - view.ring.nodes()).is_subset(kept)
            && ring.has_read_quorum(kept)
        {
            (next.ring, next.transition) = (ring.clone(), None);
        }
        let eligible = next.eligible();
        next.members.retain(|id, _| eligible.contains(*id));

        let mut linked = next.member_set();
        for id in ((witnesses.present & prompt & eligible) - linked).iter() {
            if witnesses.broken_links(id, linked).is_empty() {
                linked.insert(id);
                let member = Member {
                    process: Some(witnesses.beat(id)?.process),
                    since: epoch,
                    caught_up: false,
                };
                next.members.insert(id, member);
            }
        }
        (next != *view || self.renewal).then_some(View { epoch, ..next })
    }
}

impl Witnesses<'_> {
    fn beat(&self, id: NodeId) -> Option<&Heartbeat> {
        if id == self.me {
            Some(self.own)
        } else {
            self.peers.beat(id)
        }
    }

    fn hears(&self, id: NodeId) -> NodeSet {
        self.beat(id).map_or(NodeSet::EMPTY, |beat| beat.hears)
    }

    /// The members that are present, on the disks that the view knows.
    fn voters(&self, view: &View) -> NodeSet {
        let votes = |id: &NodeId| {
            let known = view.members.get(id).zip(self.beat(*id));
            known.is_some_and(|(member, beat)| member.owns(beat.process.disk))
        };
        self.present.iter().filter(votes).collect()
    }

    /// The nodes of `others` that do not hear `id`, or that it does not hear.
    fn broken_links(&self, id: NodeId, others: NodeSet) -> NodeSet {
        let deaf: NodeSet = others
            .iter()
            .filter(|other| !self.hears(*other).contains(id))
            .collect();
        deaf | (others - self.hears(id))
    }

    fn all_hear_each_other(&self, nodes: NodeSet) -> bool {
        nodes.iter().all(|id| nodes.is_subset(self.hears(id)))
    }

    /// A large part of `nodes` that has this node and no broken link.
    fn clique(&self, cx: &Context, mut nodes: NodeSet) -> NodeSet {
        let hears: Vec<_> = nodes.iter().map(|id| (id, self.hears(id))).collect();
        let broken_links = |&(id, own): &(NodeId, NodeSet)| {
            let deaf = hears.iter().filter(|(_, theirs)| !theirs.contains(id));
            (id, (nodes - own) | deaf.map(|(other, _)| *other).collect())
        };
        let mut broken: Vec<_> = hears.iter().map(broken_links).collect();
        loop {
            broken.retain(|(id, links)| {
                *id != self.me && nodes.contains(*id) && links.intersects(nodes)
            });
            let badness = |&(id, links): &(NodeId, NodeSet)| {
                let rest = (nodes & cx.readers) - NodeSet::of(id);
                let dispensable = cx.view().ring.has_read_quorum(rest);
                let cut_from_me = links.contains(self.me);
                (
                    cut_from_me,
                    dispensable,
                    (links & nodes).len(),
                    !cx.readers.contains(id),
                    id,
                )
            };
            let Some((.., worst)) = broken.iter().map(badness).max() else {
                return nodes;
            };
            nodes.remove(worst);
        }
    }
}
