//! Heartbeats and view changes, as they concern the whole node.

use std::sync::Arc;
use std::time::Duration;

use super::Fenced;
use super::activation::Activation;
use super::agreement::Agreement;
use super::context::{Then, Timing};
use super::lease::Leases;
use super::message::{Heartbeat, Message, Phase, Standing};
use super::peers::News;
use super::view::{Charter, View};
use crate::planted::planted;
use crate::{Event, Instant, Mark, NodeId, NodeSet};

/// A node whose storage has not replied for this many leases falls silent, so that the others
/// exclude it.
const STUCK_DISK_LEASES: u32 = 6;

impl Fenced {
    pub(super) fn standing(&self) -> Standing {
        Standing {
            epoch: self.cx.epoch(),
            phase: self.cx.phase,
            leased: self.cx.is_leased(),
            copied: self.copier.copied,
        }
    }

    /// The nodes heard from within a lease before `now`, and this one.
    pub(super) fn reachable(&self, now: Instant) -> NodeSet {
        self.peers.heard_within(now, self.cx.timing.lease) | NodeSet::of(self.cx.me())
    }

    fn own_heartbeat(&self) -> Heartbeat {
        let cx = &self.cx;
        Heartbeat {
            charter: (!cx.state.is_blank()).then_some(cx.view().charter),
            process: cx.process(),
            serial: self.heartbeats_sent,
            sent: cx.now(),
            lamport: cx.lamport,
            standing: self.standing(),
            hears: self.reachable(cx.now()),
            has_staged: self.replica.staged_count() > 0,
        }
    }

    pub(super) fn send_heartbeats(&mut self) {
        self.heartbeats_sent += 1;
        let beat = Arc::new(self.own_heartbeat());
        self.announced = Some(beat.standing);
        let cx = &mut self.cx;
        if cx.io.disk_delay() >= cx.timing.lease * STUCK_DISK_LEASES {
            return;
        }
        // A blank node only guesses at the ring, so it also answers whoever calls.
        let callers = if cx.state.is_blank() {
            beat.hears
        } else {
            NodeSet::EMPTY
        };
        for peer in ((cx.view().eligible() | callers) - NodeSet::of(cx.me())).iter() {
            cx.send(
                peer,
                Message::Heartbeat(beat.clone(), cx.leases.granted_to(peer)),
            );
        }
    }

    pub(super) fn hear(&mut self, from: NodeId, beat: &Arc<Heartbeat>, grant: Option<Instant>) {
        if beat
            .charter
            .is_some_and(|charter| self.is_foreign(from, charter))
        {
            return;
        }
        let cx = &mut self.cx;
        if beat.standing.epoch < cx.epoch() {
            cx.send(from, Message::Decided(Box::new(cx.view().clone())));
        }
        match self.peers.hear(cx, from, beat) {
            News::Overtaken => return,
            News::Change => self.stirred = true,
            News::Nothing if cx.members.first() == Some(from) => {
                self.next_heartbeat = in_step(self.next_heartbeat, cx.now(), cx.timing.heartbeat);
            }
            News::Nothing => {}
        }
        cx.lamport = cx.lamport.max(beat.lamport);
        if beat.standing.epoch != cx.epoch() {
            return;
        }
        if let Some(asked) = grant {
            cx.leases.receive(from, asked);
        }
        if cx.is_seated(from, beat.process) {
            if cx.grants_leases() && !self.agreement.is_dropping(cx, from) {
                cx.leases.grant(from, beat.sent, cx.io.now);
            }
            self.activation.hear(cx, from, beat);
        }
    }

    fn is_foreign(&mut self, peer: NodeId, charter: Charter) -> bool {
        let foreign = !self.cx.state.is_blank() && charter != self.cx.view().charter;
        if foreign && self.foreign.insert(peer) {
            self.cx.io.report(Event::ForeignPeer(peer));
        }
        foreign
    }

    pub(super) fn consider_view_change(&mut self) {
        let own = self.own_heartbeat();
        let due = self.succession.due(&mut self.cx, &self.peers, &own);
        if let Some(view) = due.filter(|_| self.agreement.may_propose(&self.cx)) {
            self.agreement.propose(&mut self.cx, view);
        }
    }

    /// Moves to a chosen view, if it is later than this node's.
    pub(super) fn install(&mut self, from: NodeId, view: View) {
        if view.epoch <= self.cx.epoch() || !view.is_sane() || self.is_foreign(from, view.charter) {
            return;
        }
        let cx = &mut self.cx;
        let me = cx.me();
        let still_a_member = cx.view().carries_over(&view, me);
        let was_blank = cx.state.is_blank();
        for (reached, mark) in [
            (
                matches!(cx.phase, Phase::Gathering | Phase::Ready),
                Mark::ViewChangeInterrupted,
            ),
            (view.epoch.0 > cx.epoch().0 + 1, Mark::ViewSkipped),
            (view.ring != cx.view().ring, Mark::RingSwitched),
            (was_blank, Mark::DiskReplaced),
        ] {
            if reached {
                cx.mark(mark);
            }
        }

        (cx.members, cx.readers, cx.timing) =
            (view.member_set(), view.readers(), Timing::of(&view));
        (cx.usable, cx.slow) = (NodeSet::EMPTY, NodeSet::EMPTY);
        cx.shared_quorum = None;
        // A member that never learns of this view keeps its older lease for up to one length.
        cx.leases = Leases::new(me, cx.members, view.lease, cx.now() + view.lease);
        cx.io.report(view.to_event());
        // What the node was about to tell itself belongs to the epoch that has ended.
        cx.io.loopback.clear();
        (cx.state.view, cx.state.promised, cx.state.accepted) = (view, None, None);
        cx.phase = if cx.is_seated(me, cx.process()) {
            Phase::Gathering
        } else {
            Phase::Outside
        };

        self.replica.leave_epoch();
        let mut changes = Vec::new();
        if !still_a_member && !planted!(ExcludedKeepsStaged) {
            changes = self.replica.drop_staged();
        }
        if !changes.is_empty() {
            cx.mark(Mark::StagedWriteDropped);
        }
        changes.push(cx.state_change());
        cx.sync(changes, Then::Nothing);

        self.agreement = Agreement::default();
        self.activation = Activation::begin(cx);
        self.sweeper.enter_epoch(cx);
        self.succession.enter_view(cx);
        self.copier.leave_epoch();
        self.queries.leave_epoch(cx);
        self.updates.leave_epoch(cx, still_a_member);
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
}

/// Moves the next heartbeat a little towards the rhythm of one that was `heard`. Members that beat
/// together wake once for many packets, which is most of what an idle cluster costs.
fn in_step(next: Instant, heard: Instant, interval: Duration) -> Instant {
    let (wait, step) = (next.since(heard), interval / 8);
    heard
        + if wait + step >= interval {
            interval
        } else {
            wait.saturating_sub(step)
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heartbeats_fall_into_step_from_any_phase_and_none_is_much_delayed() {
        let interval = Duration::from_millis(100);
        for phase in (0..100).map(Duration::from_millis) {
            let mut heard = Instant::default();
            let mut next = heard + phase;
            for _ in 0..8 {
                let moved = in_step(next, heard, interval);
                assert!(moved.since(next).max(next.since(moved)) <= interval / 8);
                heard = heard + interval;
                next = if moved < heard {
                    moved + interval
                } else {
                    moved
                };
            }
            assert_eq!(next, heard, "{phase:?}");
        }
    }
}
