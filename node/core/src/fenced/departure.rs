//! Stopping without an outage.
//!
//! The node refuses new requests and finishes its own. It then asks to be dropped, and works on as
//! a replica until a view that drops it is put to the vote. Only then does it give up its lease, so
//! the others wait neither for that to run out nor for a hand-over that cannot happen.

use super::Fenced;
use crate::{Event, Instant, NodeSet};

/// The node stops after this many leases, whatever is left undone.
const PATIENCE_LEASES: u32 = 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Departure {
    #[default]
    NotAsked,
    By(Instant),
    Done,
}

impl Fenced {
    pub(super) fn begin_departure(&mut self) {
        if self.departure == Departure::NotAsked {
            self.departure = Departure::By(self.cx.now() + self.cx.timing.lease * PATIENCE_LEASES);
            self.watches.fail_all(&mut self.cx);
        }
    }

    pub(super) fn advance_departure(&mut self) {
        let Departure::By(deadline) = self.departure else {
            return;
        };
        self.cx.fitness.leaving = self.cx.in_flight.requests == 0;
        if self.cx.now() >= deadline || (self.cx.fitness.leaving && !self.can_hand_over()) {
            self.departure = Departure::Done;
            self.cx.io.report(Event::Left);
        }
    }

    fn can_hand_over(&self) -> bool {
        let cx = &self.cx;
        let staying = self
            .peers
            .saying(cx, |beat| !beat.extended().fitness.leaving);
        cx.view().is_version_2()
            && cx.member().is_some()
            && cx.quorums.decide(staying | NodeSet::of(cx.me()))
            && cx.quorums.hold_all(staying)
    }
}
