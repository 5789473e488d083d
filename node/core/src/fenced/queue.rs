//! The updates that wait at their coordinator for a batch.
//!
//! One that cannot begin is set aside until something changes. Otherwise each arrival would cost a
//! pass over all of them, and a full node would do little else.

use std::collections::VecDeque;

use super::request::Request;
use crate::claims::Claims;
use crate::range_set::RangeSet;
use crate::table::Table;
use crate::{Key, limits};

const BATCH_CLAIMS: usize = 512;
const BATCH_BYTES: usize = limits::TXN_BYTES / 8;

/// Claims for which later requests must wait.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Busy {
    keys: Table<Key, ()>,
    ranges: RangeSet,
}

impl Busy {
    pub(super) fn add(&mut self, claims: &Claims) {
        let keys = claims.keys.iter().map(|(key, _)| (key.clone(), ()));
        self.keys.extend(keys);
        self.add_ranges(claims);
    }

    /// `others` are the claims that stay.
    pub(super) fn remove<'a>(&mut self, claims: &Claims, others: impl Iterator<Item = &'a Claims>) {
        for (key, _) in claims.keys.iter() {
            self.keys.remove(key);
        }
        if !claims.ranges.is_empty() {
            self.ranges.clear();
            others.for_each(|other| self.add_ranges(other));
        }
    }

    pub(super) fn clear(&mut self) {
        self.keys.clear();
        self.ranges.clear();
    }

    /// A range does not wait here for the keys in it, but in the replicas' queues.
    fn blocks(&self, claims: &Claims) -> bool {
        let is_busy = |key: &Key| self.keys.contains_key(key) || self.ranges.contains(key);
        claims.keys.iter().any(|(key, _)| is_busy(key))
            || (claims.ranges.iter()).any(|claim| self.ranges.overlaps(&claim.range))
    }

    fn add_ranges(&mut self, claims: &Claims) {
        for claim in &claims.ranges {
            self.ranges.insert(&claim.range);
        }
    }
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Queue {
    /// Older than all that are untried.
    blocked: Vec<Request>,
    /// The claims of blocked requests that have several keys. Later ones on these must wait too, or
    /// they could starve them.
    reserved: Busy,
    untried: VecDeque<Request>,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.blocked.is_empty() && self.untried.is_empty()
    }

    pub(super) fn has_untried(&self) -> bool {
        !self.untried.is_empty()
    }

    pub(super) fn push(&mut self, request: Request) {
        self.untried.push_back(request);
    }

    /// Puts requests first in line.
    pub(super) fn put_back(&mut self, requests: Vec<Request>) {
        self.blocked.splice(..0, requests);
        self.reconsider();
    }

    /// Sets aside a batch that was just taken.
    pub(super) fn postpone(&mut self, requests: Vec<Request>) {
        self.blocked.extend(requests);
    }

    /// Tries all requests again, as what held them up may be gone.
    pub(super) fn reconsider(&mut self) {
        self.reserved.clear();
        for request in self.blocked.drain(..).rev() {
            self.untried.push_front(request);
        }
    }

    /// Takes out the chosen requests, and reconsiders the rest.
    pub(super) fn extract_if(&mut self, chosen: impl Fn(&Request) -> bool) -> Vec<Request> {
        self.reconsider();
        let mut all = Vec::from(std::mem::take(&mut self.untried));
        let extracted = all.extract_if(.., |request| chosen(request)).collect();
        self.untried = all.into();
        extracted
    }

    /// Takes the oldest requests that fit in one batch and touch no busy key.
    pub(super) fn take_batch(&mut self, busy: &Busy, with_writes: bool) -> Vec<Request> {
        let mut taken: Vec<Request> = Vec::new();
        let (mut keys, mut ranges, mut bytes) = (0, 0, 0);
        while let Some(request) = self.untried.pop_front() {
            if !with_writes && !request.txn.is_query() {
                self.blocked.push(request);
            } else if busy.blocks(&request.claims) || self.reserved.blocks(&request.claims) {
                if !request.claims.is_single() {
                    self.reserved.add(&request.claims);
                }
                self.blocked.push(request);
            } else {
                keys += request.claims.keys.len().max(1);
                ranges += request.claims.ranges.len();
                bytes += request.bytes;
                let is_large =
                    keys > BATCH_CLAIMS || ranges > limits::TXN_RANGES || bytes > BATCH_BYTES;
                let is_full = |first: &Request| first.alone || request.alone || is_large;
                if taken.first().is_some_and(is_full) {
                    self.untried.push_front(request);
                    break;
                }
                taken.push(request);
            }
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fenced::request::Origin;
    use crate::{Op, RequestId, Txn};

    fn update(id: u64, keys: &[&'static str]) -> Request {
        let txn = Txn::new(keys.iter().map(|key| Op::Delete((*key).into())));
        Request {
            origin: Origin::Client(RequestId(id)),
            claims: txn.claims(),
            txn,
            bytes: 0,
            was_asked: false,
            shortfalls: 0,
            timestamp: Default::default(),
            deadline: Default::default(),
            alone: false,
        }
    }

    fn ids(requests: Vec<Request>) -> Vec<u64> {
        let id = |request: &Request| match request.origin {
            Origin::Client(id) => id.0,
            other => panic!("{other:?} was never queued"),
        };
        requests.iter().map(id).collect()
    }

    #[test]
    fn a_blocked_request_is_not_tried_again_for_an_arrival_and_is_not_overtaken() {
        let (mut queue, mut busy) = (Queue::default(), Busy::default());
        busy.add(&update(0, &["a"]).claims);
        queue.push(update(1, &["a", "b"]));
        assert!(queue.take_batch(&busy, true).is_empty());
        assert!(!queue.has_untried() && !queue.is_empty());

        busy.clear();
        queue.push(update(2, &["b"]));
        queue.push(update(3, &["c"]));
        assert_eq!(ids(queue.take_batch(&busy, true)), [3]);
        queue.reconsider();
        assert_eq!(ids(queue.take_batch(&busy, true)), [1, 2]);
    }
}
