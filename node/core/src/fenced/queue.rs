//! The updates that wait at their coordinator for a batch.
//!
//! One that cannot begin is set aside until something changes. Otherwise each arrival would cost a
//! pass over all of them, and a full node would do little else.

use std::collections::VecDeque;

use super::request::Request;
use crate::table::Table;
use crate::{Key, limits};

const BATCH_CLAIMS: usize = 512;
const BATCH_BYTES: usize = limits::TXN_BYTES / 8;

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Queue {
    /// Older than all that are untried.
    blocked: Vec<Request>,
    /// The keys of blocked requests that have several. Later ones on these keys must wait too, or
    /// they could starve them.
    reserved: Table<Key, ()>,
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
    pub(super) fn take_batch(&mut self, busy: &Table<Key, ()>, with_writes: bool) -> Vec<Request> {
        let mut taken: Vec<Request> = Vec::new();
        let (mut claims, mut bytes) = (0, 0);
        while let Some(request) = self.untried.pop_front() {
            let keys = || request.claims.iter().map(|(key, _)| key);
            if !with_writes && !request.txn.is_query() {
                self.blocked.push(request);
            } else if keys().any(|key| busy.contains_key(key) || self.reserved.contains_key(key)) {
                if request.claims.len() > 1 {
                    self.reserved.extend(keys().map(|key| (key.clone(), ())));
                }
                self.blocked.push(request);
            } else {
                claims += request.claims.len().max(1);
                bytes += request.bytes;
                let is_full = |first: &Request| {
                    first.alone || request.alone || claims > BATCH_CLAIMS || bytes > BATCH_BYTES
                };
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
    use crate::{Op, RequestId, Txn};

    fn update(id: u64, keys: &[&'static str]) -> Request {
        let txn = Txn::new(keys.iter().map(|key| Op::Delete((*key).into())));
        Request {
            id: RequestId(id),
            claims: txn.claims().into(),
            txn,
            bytes: 0,
            timestamp: Default::default(),
            deadline: Default::default(),
            alone: false,
        }
    }

    fn ids(requests: Vec<Request>) -> Vec<u64> {
        requests.iter().map(|request| request.id.0).collect()
    }

    #[test]
    fn a_blocked_request_is_not_tried_again_for_an_arrival_and_is_not_overtaken() {
        let (mut queue, mut busy) = (Queue::default(), Table::default());
        busy.insert("a".into(), ());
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
