//! What a fenced node says about itself.

use std::time::Duration;

use super::Fenced;
use super::message::Phase;
use crate::{Hindrance, Instant, NodeSet, Status};

impl Fenced {
    pub(crate) fn status(&self, now: Instant) -> Status {
        let (cx, view, quorums) = (&self.cx, self.cx.view(), &self.cx.quorums);
        let active = cx.phase == Phase::Active;
        let reachable = self.reachable(now);
        let general = if !quorums.decide(reachable) {
            Some(Hindrance::NoMajority)
        } else if cx.phase == Phase::Outside {
            Some(Hindrance::NotAMember)
        } else {
            (!active).then_some(Hindrance::ViewChange)
        };
        let read_hindrance = (!quorums.hold_all(cx.usable)).then_some(Hindrance::NoQuorum);
        let write_hindrance = if quorums.members.len() < cx.min_copies() {
            Some(Hindrance::TooFewCopies)
        } else {
            (!cx.can_write()).then_some(Hindrance::NoQuorum)
        };
        let lease_left = match cx.phase {
            Phase::Outside => Duration::ZERO,
            _ => cx.lease_end().since(now).min(view.lease),
        };
        Status {
            epoch: view.epoch,
            ring: view.ring.clone(),
            next_ring: view.transition.as_ref().map(|next| next.ring.clone()),
            members: quorums.members,
            readers: quorums.readers,
            reachable,
            serving: active && quorums.readers.contains(cx.me()) && !lease_left.is_zero(),
            lease_left,
            read_hindrance: general.or(read_hindrance),
            write_hindrance: general.or(write_hindrance),
            requests: cx.in_flight.requests,
            locks: self.replica.lock_count(),
            staged: self.replica.staged.len(),
            reads_served: self.replica.reads_served,
            version: view.version(),
            intact: match view.knows(cx.me(), cx.state.disk) {
                true => quorums.intact,
                false => quorums.intact - NodeSet::of(cx.me()),
            },
            lease: view.lease,
            min_copies: cx.min_copies(),
            slow: cx.fitness.slow_disk || cx.fitness.slow_links,
            watchers: self.watches.waiters,
            owners: self.replica.lifetimes.len(),
        }
    }
}
