//! Puts and deletes that commit in one round.
//!
//! Their values do not depend on what the keys hold, so a batch of them sends its writes with its
//! request for locks. A replica that grants at once stages them as an *intent*. When all have
//! synced that, the clients are answered, and the usual round of staging replaces it.
//!
//! If the epoch ends first, the intent is released like any staged write. For that case it bears a
//! version of the next epoch, which outranks all that was written before.

use super::receipts::SLOTS;
use super::request::Request;
use crate::claims::Claims;
use crate::execute::Workspace;
use crate::{Epoch, Item, Items, Key, NodeSet, Op, TxnId, Version};

/// Batches run in the lower half of the slots, and their intents in the upper.
pub(super) const BATCH_SLOTS: u64 = SLOTS / 2;

/// Larger writes would lose more by being sent twice.
const MOST_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, Hash)]
pub(super) struct Intent {
    pub(super) id: TxnId,
    pub(super) writes: Items,
    /// The replicas that have yet to sync it.
    pub(super) awaited: NodeSet,
    /// A replica has dropped it with its locks.
    pub(super) is_broken: bool,
}

pub(super) fn intent_of(batch: TxnId) -> TxnId {
    TxnId(batch.0, batch.1, batch.2 | BATCH_SLOTS)
}

pub(super) fn batch_of(intent: TxnId) -> TxnId {
    TxnId(intent.0, intent.1, intent.2 & !BATCH_SLOTS)
}

/// The first release numbered its batches freely, so only the version tells.
pub(super) fn is_intent(txn: TxnId, writes: &Items) -> bool {
    (writes.first()).is_some_and(|(_, item)| item.version.0 > txn.0)
}

/// Intents that are released together have no true order, and can hide each other. That is harmless
/// only for a request with one key, which has then simply not happened.
fn is_blind(request: &Request) -> bool {
    let txn = &request.txn;
    (txn.guards.is_empty() && txn.otherwise.is_empty())
        && matches!(txn.then[..], [Op::Write(..) | Op::Delete(_)])
}

impl Intent {
    /// The intent of a batch, if its requests allow one.
    pub(super) fn of(
        batch: TxnId,
        requests: &[Request],
        claims: &Claims,
        quorum: NodeSet,
    ) -> Option<Self> {
        let bytes: usize = requests.iter().map(|request| request.bytes).sum();
        if bytes > MOST_BYTES || !requests.iter().all(is_blind) {
            return None;
        }
        let blank = vec![Item::default(); claims.keys.len()];
        let mut workspace = Workspace::new(&*claims.keys, blank);
        for request in requests {
            workspace.run(&request.txn, batch.0).ok()?;
        }
        // No two intents that are under way share it.
        let count = u64::from(batch.1.get()) * BATCH_SLOTS + batch.2 % BATCH_SLOTS;
        let version = Version(Epoch(batch.0.0.checked_add(1)?), count);
        let stamp = |(key, item): (Key, Item)| (key, Item { version, ..item });
        Some(Self {
            id: intent_of(batch),
            writes: workspace.into_writes().into_iter().map(stamp).collect(),
            awaited: quorum,
            is_broken: false,
        })
    }

    /// The same values, as the writes that follow `highest`. The requests may be gone by now.
    pub(super) fn after(&self, highest: &[Item]) -> Items {
        let follow = |((key, item), former): (&(Key, Item), &Item)| {
            let (version, value) = (former.version.next(self.id.0), item.value.clone());
            (key.clone(), Item { version, value })
        };
        self.writes.iter().zip(highest).map(follow).collect()
    }
}
