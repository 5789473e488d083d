//! Queries that wait for a change, and the watches that are made of them.

use std::hash::BuildHasher;
use std::time::Duration;

use rustc_hash::FxBuildHasher;
use tokio::time::{Instant, timeout_at};

use super::calls::Patience;
use super::cooldown::COOLDOWN;
use super::route::Route;
use super::{Client, ClientError, FOREVER, execute_on, misfit, pause};
use crate::{
    Fingerprint, Guard, Item, Key, KeyRange, Listing, Op, Outcome, Txn, TxnError, Version,
};

/// A node cannot tell that a caller has lost interest, so it is asked for no more at a time.
const LONGEST_PART: Duration = Duration::from_secs(30);

impl Client {
    /// Follows one key.
    pub fn watch(&self, key: impl Into<Key>) -> KeyWatch {
        KeyWatch {
            client: self.clone(),
            key: key.into(),
            seen: None,
        }
    }

    /// Follows a range, which must fit in one transaction.
    pub fn watch_range(&self, range: KeyRange) -> RangeWatch {
        RangeWatch {
            client: self.clone(),
            range,
            seen: None,
        }
    }

    /// Runs a query that waits for `span`. It fails only when no node has served it for a time-out.
    pub(super) async fn wait(&self, mut txn: Txn, span: Duration) -> Result<Outcome, ClientError> {
        let shared = &*self.0;
        let patience = shared.options.timeout.min(FOREVER);
        let mut silence = self.silence();
        let longest_failover = silence.failover.max(COOLDOWN);
        // Equal queries meet at one node, where they share their reads.
        let turn = FxBuildHasher.hash_one(txn.guards.first()) as usize;
        let mut now = Instant::now();
        let (end, mut failing_since) = (now + span.min(FOREVER), None);
        loop {
            // Only an answer shows that a node serves, so after an error it is asked for one at once.
            let part = match failing_since {
                None => (end - now).min(LONGEST_PART),
                Some(_) => Duration::ZERO,
            };
            txn.set_wait(part);
            let index = shared.cooldowns.choose(turn, now);
            let index = index.ok_or(TxnError::Unavailable)?;
            let patient = Patience {
                deadline: failing_since.unwrap_or(now + part) + patience,
                silence: Some(silence),
            };
            let result = attempt(&shared.routes[index], &txn, patient).await;
            now = Instant::now();
            let error = match result {
                Ok(it) if now >= end || !txn.waits_if(it.guards_held) => return Ok(it),
                Ok(_) => {
                    failing_since = None;
                    continue;
                }
                Err(error) => error,
            };
            let give_up = (*failing_since.get_or_insert(now)).min(end) + patience;
            if !error.allows_failover() || now >= give_up {
                return Err(error);
            }
            shared.cooldowns.begin(index);
            now = pause(silence.failover, give_up).await;
            silence.failover = longest_failover.min(silence.failover * 2);
        }
    }

    /// The one read of `op`, once `unchanged` does not hold.
    async fn after_change(&self, unchanged: Option<Guard>, op: Op) -> Result<Item, ClientError> {
        let txn = match unchanged {
            None => Txn::new([op]),
            Some(guard) => Txn {
                guards: vec![guard],
                then: vec![Op::Wait(Duration::MAX)],
                otherwise: vec![op],
            },
        };
        loop {
            if let Some(item) = self.execute(txn.clone()).await?.reads.pop() {
                return Ok(item);
            }
        }
    }
}

/// One call that waits. Its connection keeps no time for it.
pub(super) async fn attempt(
    route: &Route,
    txn: &Txn,
    patience: Patience,
) -> Result<Outcome, ClientError> {
    let result = timeout_at(patience.deadline, execute_on(route, txn, patience)).await;
    result.map_err(|_| ClientError::Unreachable {
        node: route.node,
        cause: "timed out".into(),
    })?
}

/// The states of a key, from [`Client::watch`].
///
/// They never go back in time, and the latest always comes, but several changes may come as one.
pub struct KeyWatch {
    client: Client,
    key: Key,
    seen: Option<Version>,
}

impl KeyWatch {
    /// The present item at first, and from then on the next that differs. After an error, or if the
    /// future is dropped, the watch goes on where it was.
    pub async fn next(&mut self) -> Result<Item, ClientError> {
        let unchanged = self.seen.map(|seen| Guard::Version(self.key.clone(), seen));
        let read = Op::Read(self.key.clone());
        let item = self.client.after_change(unchanged, read).await?;
        self.seen = Some(item.version);
        Ok(item)
    }
}

/// The states of a range, from [`Client::watch_range`], with the promises of a [`KeyWatch`].
pub struct RangeWatch {
    client: Client,
    range: KeyRange,
    seen: Option<Fingerprint>,
}

impl RangeWatch {
    /// All present keys and values at first, and from then on the next state that differs. After an
    /// error, or if the future is dropped, the watch goes on where it was.
    pub async fn next(&mut self) -> Result<Listing, ClientError> {
        let unchanged = (self.seen).map(|seen| Guard::Unchanged(self.range.clone(), seen));
        let list = Op::List(self.range.clone(), None);
        let item = self.client.after_change(unchanged, list).await?;
        let listing = Listing::of(&item).ok_or_else(misfit)?;
        self.seen = Some(listing.fingerprint());
        Ok(listing)
    }
}
