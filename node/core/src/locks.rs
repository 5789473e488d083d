//! One replica's priority queues, after §5.2 of the paper.
//!
//! A transaction gets all its keys at once, when no conflicting one holds any of them or waits
//! with an older timestamp. A younger holder is asked to give its keys back, so the oldest
//! transaction in the cluster always wins everywhere and nothing deadlocks.
//!
//! A range has no queue. The few transactions that claim one are compared with all others.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::claims::Claims;
use crate::planted::planted;
use crate::table::Table;
use crate::{Instant, Key, TxnId};

/// A Lamport timestamp. Ties go to the lower [`TxnId`].
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Timestamp(pub(crate) u64);

/// Tells apart the times that a replica granted the same transaction its keys.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct GrantId(u64);

/// What a coordinator must be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    /// The paper's `reply`.
    Granted(TxnId, GrantId),
    /// The paper's `cancel-reply`.
    Recalled(TxnId, GrantId),
}

#[derive(Clone, Debug, Hash)]
struct Request {
    timestamp: Timestamp,
    claims: Claims,
    grant: GrantId,
    held: bool,
    recalled: bool,
    arrived: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Place {
    timestamp: Timestamp,
    txn: TxnId,
    exclusive: bool,
}

#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Locks {
    requests: Table<TxnId, Request>,
    /// Oldest first.
    queues: Table<Key, Vec<Place>>,
    /// The requests that claim a range.
    ranged: BTreeSet<TxnId>,
}

impl Locks {
    /// Queues a transaction. A repeated request repeats its grant.
    pub(crate) fn request(
        &mut self,
        txn: TxnId,
        timestamp: Timestamp,
        claims: impl Into<Claims>,
        now: Instant,
    ) -> Vec<Notice> {
        if let Some(request) = self.requests.get(&txn) {
            let repeat = request.held.then_some(Notice::Granted(txn, request.grant));
            return repeat.into_iter().collect();
        }
        let claims = claims.into();
        if !claims.ranges.is_empty() && !planted!(NoRangeLocks) {
            self.ranged.insert(txn);
        }
        for (key, access) in claims.keys.iter() {
            let place = Place {
                timestamp,
                txn,
                exclusive: access.writes(),
            };
            let queue = self.queues.entry(key.clone()).or_default();
            queue.insert(queue.partition_point(|other| *other < place), place);
        }
        let request = Request {
            timestamp,
            claims,
            grant: GrantId::default(),
            held: false,
            recalled: false,
            arrived: now,
        };
        self.requests.insert(txn, request);
        let mut notices = Vec::new();
        self.try_grant(txn, &mut notices);
        notices
    }

    /// The paper's `confirm-cancel-reply`: the transaction waits again.
    pub(crate) fn take_back(&mut self, txn: TxnId, grant: GrantId) -> Vec<Notice> {
        let request = self.requests.get_mut(&txn);
        let Some(request) = request.filter(|request| request.held && request.grant == grant) else {
            return Vec::new();
        };
        (request.held, request.recalled) = (false, false);
        let own = (request.timestamp, txn);
        let claims = request.claims.clone();
        let queues = claims
            .keys
            .iter()
            .filter_map(|(key, _)| self.queues.get(key));
        let places = queues.flatten().map(|place| (place.timestamp, place.txn));
        let mut waiters: BTreeSet<_> = places.collect();
        waiters.extend(self.rivals_by_range(txn, &claims));
        waiters.insert(own);
        self.grant_among(waiters)
    }

    pub(crate) fn release(&mut self, txn: TxnId) -> Vec<Notice> {
        let Some(request) = self.requests.remove(&txn) else {
            return Vec::new();
        };
        let mut waiters = BTreeSet::from_iter(self.rivals_by_range(txn, &request.claims));
        self.ranged.remove(&txn);
        for (key, _) in request.claims.keys.iter() {
            if let Some((key, mut queue)) = self.queues.remove_entry(key) {
                queue.retain(|place| place.txn != txn);
                if !queue.is_empty() {
                    waiters.extend(queue.iter().map(|place| (place.timestamp, place.txn)));
                    self.queues.insert(key, queue);
                }
            }
        }
        self.grant_among(waiters)
    }

    /// The keys that `txn` holds, and under which grant.
    pub(crate) fn held(&self, txn: TxnId) -> Option<(GrantId, &Claims)> {
        let request = self.requests.get(&txn).filter(|request| request.held)?;
        Some((request.grant, &request.claims))
    }

    /// Transactions that arrived more than `age` ago, each with its grant if that was recalled.
    pub(crate) fn older_than(
        &self,
        age: Duration,
        now: Instant,
    ) -> impl Iterator<Item = (TxnId, Option<GrantId>)> {
        let old = self
            .requests
            .iter()
            .filter(move |(_, request)| now.since(request.arrived) > age);
        old.map(|(txn, request)| (*txn, request.recalled.then_some(request.grant)))
    }

    pub(crate) fn len(&self) -> usize {
        self.requests.len()
    }

    /// The others that conflict with `txn` in a range of either.
    fn rivals_by_range(&self, txn: TxnId, claims: &Claims) -> Vec<(Timestamp, TxnId)> {
        let is_rival = |(other, request): (&TxnId, &Request)| {
            let theirs = &request.claims;
            let conflicts = || claims.has_range_against(theirs) || theirs.has_range_against(claims);
            (*other != txn && conflicts()).then_some((request.timestamp, *other))
        };
        if self.ranged.contains(&txn) {
            return self.requests.iter().filter_map(is_rival).collect();
        }
        let ranged = self.ranged.iter();
        let ranged = ranged.filter_map(|other| self.requests.get_key_value(other));
        ranged.filter_map(is_rival).collect()
    }

    fn grant_among(&mut self, waiters: BTreeSet<(Timestamp, TxnId)>) -> Vec<Notice> {
        let mut notices = Vec::new();
        for (_, txn) in waiters {
            self.try_grant(txn, &mut notices);
        }
        notices
    }

    fn try_grant(&mut self, txn: TxnId, notices: &mut Vec<Notice>) {
        let Some(request) = self.requests.get(&txn).filter(|request| !request.held) else {
            return;
        };
        let mut younger_holders = Vec::new();
        for rival @ (_, other) in self.rivals_by_range(txn, &request.claims) {
            if rival < (request.timestamp, txn) {
                return;
            } else if self.held(other).is_some() {
                younger_holders.push(other);
            }
        }
        for (key, access) in request.claims.keys.iter() {
            for other in self.queues.get(key).into_iter().flatten() {
                let conflicts = if planted!(NoSharedLocks) {
                    other.exclusive && access.writes()
                } else {
                    other.exclusive || access.writes()
                };
                if other.txn == txn || !conflicts {
                    continue;
                } else if (other.timestamp, other.txn) < (request.timestamp, txn) {
                    return;
                } else if self.held(other.txn).is_some() {
                    younger_holders.push(other.txn);
                }
            }
        }
        if younger_holders.is_empty()
            && let Some(request) = self.requests.get_mut(&txn)
        {
            request.held = true;
            request.grant.0 += 1;
            notices.push(Notice::Granted(txn, request.grant));
        }
        for holder in younger_holders {
            if let Some(request) = self.requests.get_mut(&holder)
                && !std::mem::replace(&mut request.recalled, true)
            {
                notices.push(Notice::Recalled(holder, request.grant));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Notice::{Granted, Recalled};
    use super::*;
    use crate::claims::Access;
    use crate::{Epoch, NodeId};

    fn txn(age: u64) -> TxnId {
        TxnId(Epoch(1), NodeId::new(1).unwrap(), age)
    }

    /// Capitals are exclusive claims.
    fn request(locks: &mut Locks, age: u64, keys: &str) -> Vec<Notice> {
        let claim = |key: char| {
            let access = if key.is_uppercase() {
                Access::Modify
            } else {
                Access::Read
            };
            (Key::from(key.to_lowercase().to_string()), access)
        };
        let claims: std::sync::Arc<[_]> = keys.chars().map(claim).collect();
        locks.request(txn(age), Timestamp(age), claims, Instant::default())
    }

    #[test]
    fn readers_share_but_do_not_overtake_an_older_writer() {
        let mut locks = Locks::default();
        assert_eq!(request(&mut locks, 1, "a"), [Granted(txn(1), GrantId(1))]);
        assert_eq!(request(&mut locks, 2, "a"), [Granted(txn(2), GrantId(1))]);
        assert_eq!(request(&mut locks, 3, "A"), []);
        assert_eq!(request(&mut locks, 4, "a"), []);
        assert_eq!(locks.release(txn(1)), []);
        assert_eq!(locks.release(txn(2)), [Granted(txn(3), GrantId(1))]);
        assert_eq!(locks.release(txn(3)), [Granted(txn(4), GrantId(1))]);
        locks.release(txn(4));
        assert!(locks.queues.is_empty() && locks.requests.is_empty());
    }

    #[test]
    fn a_younger_holder_is_recalled_and_a_stale_return_is_ignored() {
        let mut locks = Locks::default();
        request(&mut locks, 2, "AB");
        assert_eq!(request(&mut locks, 1, "ab"), [Recalled(txn(2), GrantId(1))]);
        assert_eq!(
            locks.take_back(txn(2), GrantId(1)),
            [Granted(txn(1), GrantId(1))]
        );
        assert_eq!(locks.release(txn(1)), [Granted(txn(2), GrantId(2))]);
        assert_eq!(locks.take_back(txn(2), GrantId(1)), []);
        assert!(locks.held(txn(2)).is_some());
    }
}
