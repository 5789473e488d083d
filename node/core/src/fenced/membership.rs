//! View changes, as they concern the whole node.

use std::time::Duration;

use super::Fenced;
use super::activation::Activation;
use super::connectivity::Connectivity;
use super::context::{Then, Timing};
use super::lease::Leases;
use super::message::Phase;
use super::paxos::Paxos;
use super::view::View;
use crate::planted::planted;
use crate::{Change, Epoch, Event, Mark, NodeId, NodeSet};

impl Fenced {
    pub(super) fn consider_view_change(&mut self) {
        let own = self.own_heartbeat();
        let due = self.succession.due(&mut self.cx, &self.peers, &own);
        if let Some((view, forced)) = due
            && self.paxos.may_propose(&self.cx, self.vote_time())
        {
            self.paxos.propose(&mut self.cx, view, forced);
        }
    }

    /// Called with each heartbeat.
    pub(super) fn repeat_proposal(&mut self) {
        if self.paxos.is_proposing() {
            let vote_time = self.vote_time();
            self.paxos.repeat(&mut self.cx, vote_time);
        }
    }

    fn vote_time(&self) -> Duration {
        let own = self.own_heartbeat();
        let connectivity = Connectivity::new(&self.cx, &self.peers, &own);
        // A node that hears too few cannot finish, and the others yield for as long as it tries.
        match self
            .succession
            .is_quorum(&self.cx, connectivity.voters, true)
        {
            true => connectivity.vote_time(&self.cx),
            false => Duration::ZERO,
        }
    }

    /// Moves to a chosen view, if it is later than this node's.
    pub(super) fn install(&mut self, from: NodeId, view: View) {
        let own = self.cx.view();
        if view.epoch <= own.epoch || !view.is_sane() {
            return;
        } else if self.is_foreign(view.charter, view.cluster, view.epoch)
            || view.mistakes_for_founder(self.cx.me(), own.cluster, own.epoch)
        {
            return self.ignore(from, Event::ForeignPeer(from));
        }
        self.mark_entry(&view);
        let cx = &mut self.cx;
        let me = cx.me();
        let still_a_member = cx.view().carries_over(&view, me);
        self.replica.changes.enter(cx.epoch(), &view);

        (cx.quorums, cx.timing) = (view.quorums(), Timing::of(&view));
        (cx.usable, cx.slow) = (NodeSet::EMPTY, NodeSet::EMPTY);
        (cx.shared_quorum, cx.fitness.resigned) = (None, false);
        // A member that never learns of this view keeps its older lease for up to one length.
        cx.leases = Leases::new(me, cx.quorums.clone(), view.lease, cx.now() + view.lease);
        cx.io.report(view.to_event());
        // What the node was about to tell itself belongs to the epoch that has ended.
        cx.io.loopback.clear();
        if view.epoch >= cx.state.floor {
            cx.state.floor = Epoch::default();
        }
        (cx.state.view, cx.state.promised, cx.state.accepted) = (view, None, None);
        cx.phase = if cx.is_seated(me, cx.process()) {
            Phase::Gathering
        } else {
            Phase::Outside
        };

        self.replica.leave_epoch();
        let mut changes = self.prune_staged(still_a_member);
        let cx = &mut self.cx;
        changes.push(cx.state_change());
        cx.sync(changes, Then::Nothing);

        self.paxos = Paxos::default();
        self.activation = Activation::begin(cx, &mut self.replica);
        self.sweeper.enter_epoch(cx);
        self.succession.enter_view(cx);
        self.copier.leave_epoch();
        self.watches.leave_epoch();
        self.queries.leave_epoch(cx);
        self.updates.leave_epoch(cx, still_a_member);
        for request in self.read_repairs.take_all() {
            self.route(request);
        }
        // A heartbeat that overtook the view would otherwise have to be waited for again.
        for peer in self.cx.quorums.members.iter() {
            if let Some(beat) = self.peers.beat(peer).cloned() {
                self.hear_member(peer, &beat);
            }
        }
        self.stirred = true;
    }

    pub(super) fn activate(&mut self) {
        let cx = &mut self.cx;
        cx.phase = Phase::Active;
        cx.io.report(Event::Active(cx.epoch()));
        self.updates.settle_interrupted(cx, &self.replica);
        self.replica.release_all(cx);
        self.stirred = true;
    }

    /// Called with each heartbeat. Makes the release of the gathered writes durable, once, so that
    /// the others can drop their receipts.
    pub(super) fn confirm_settled(&mut self) {
        let cx = &mut self.cx;
        let due = cx.phase == Phase::Active && self.replica.staged.is_settled(cx.epoch());
        if due && std::mem::replace(&mut self.settling, cx.epoch()) < cx.epoch() {
            cx.sync(Vec::new(), Then::Settled);
        }
    }

    /// Drops what the view has no use for. A node that it neither carries over nor counts as intact
    /// keeps nothing: the cluster settles the fate of those writes without it.
    fn prune_staged(&mut self, still_a_member: bool) -> Vec<Change> {
        let (cx, staged) = (&mut self.cx, &mut self.replica.staged);
        let is_intact = cx.has_vote() && cx.quorums.intact.contains(cx.me());
        if still_a_member || is_intact || planted!(ExcludedKeepsStaged) {
            let view = cx.view();
            return staged.receipts.retain(|it| view.needs_receipts_of(it));
        }
        cx.state.last_ready = Epoch::default();
        let mut changes = staged.retain(|_| false);
        if !changes.is_empty() {
            cx.mark(Mark::StagedWriteDropped);
        }
        changes.extend(staged.receipts.retain(|_| false));
        changes
    }

    fn mark_entry(&mut self, view: &View) {
        let cx = &mut self.cx;
        for (reached, mark) in [
            (
                matches!(cx.phase, Phase::Gathering | Phase::Ready),
                Mark::ViewChangeInterrupted,
            ),
            (view.epoch.0 > cx.epoch().0 + 1, Mark::ViewSkipped),
            (view.ring != cx.view().ring, Mark::RingSwitched),
            (cx.state.is_blank(), Mark::DiskReplaced),
        ] {
            if reached {
                cx.mark(mark);
            }
        }
    }
}
