//! The writes that a replica holds and has not applied, and the reads that wait for them.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::intent::{intent_of, is_intent};
use super::message::Message;
use super::receipts::Receipts;
use super::replica::Job;
use crate::table::Table;
use crate::{Change, Epoch, Items, Key, KeyRange, Page, TxnId};

/// The most reads that may wait for staged writes.
const MAX_WAITING_READS: usize = 16_384;

#[derive(Clone, Debug, Hash)]
struct StagedWrite {
    writes: Items,
    durable: bool,
}

/// A key with staged writes, and the reads that wait for them.
#[derive(Clone, Debug, Default, Hash)]
struct StagedKey {
    writes: usize,
    waiting: Vec<Job>,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Staged {
    writes: BTreeMap<TxnId, StagedWrite>,
    keys: Table<Key, StagedKey>,
    waiting_reads: usize,
    /// A transaction has a receipt or a staged write, never both: they are one record on disk.
    pub(super) receipts: Receipts,
}

/// At least the bytes that `writes` take in a message.
pub(super) fn least_bytes(writes: &Items) -> usize {
    let sizes = writes.iter().map(|(key, item)| {
        let length_prefix = if item.value_bytes() >> 16 > 0 { 4 } else { 0 };
        key.len() + item.value_bytes() + length_prefix + 6
    });
    sizes.sum::<usize>() + 12
}

impl Staged {
    pub(super) fn load(records: Vec<(TxnId, Items)>) -> Self {
        let mut staged = Self::default();
        for (txn, writes) in records {
            if writes.is_empty() {
                staged.receipts.add(txn);
            } else {
                staged.insert(txn, writes);
            }
        }
        staged
    }

    pub(super) fn len(&self) -> usize {
        self.writes.len()
    }

    /// Whether there is neither a write nor a receipt.
    pub(super) fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.receipts.is_empty()
    }

    pub(super) fn contains(&self, txn: TxnId) -> bool {
        self.writes.contains_key(&txn)
    }

    pub(super) fn has_key(&self, key: &Key) -> bool {
        self.keys.contains_key(key)
    }

    pub(super) fn has_intent(&self, batch: TxnId) -> bool {
        let intent = intent_of(batch);
        (self.get(intent)).is_some_and(|writes| is_intent(intent, writes))
    }

    /// Whether another intent of the same epoch outranks this one's write of `key`.
    pub(super) fn hides(&self, intent: TxnId, key: &Key) -> bool {
        let version_in = |writes: &Items| {
            let place = writes.binary_search_by(|(own, _)| own.cmp(key));
            place.ok().map(|place| writes[place].1.version)
        };
        let own = self.get(intent).and_then(version_in);
        let mut rivals = self.writes.iter().filter(|(txn, _)| txn.0 == intent.0);
        own.is_some() && rivals.any(|(_, rival)| version_in(&rival.writes) > own)
    }

    /// A key in `range` that has a staged write.
    pub(super) fn key_in(&self, range: &KeyRange) -> Option<&Key> {
        let mut all = self.writes.values().map(|staged| &staged.writes);
        all.find_map(|writes| Some(&writes[range.among(writes)].first()?.0))
    }

    pub(super) fn get(&self, txn: TxnId) -> Option<&Items> {
        self.writes.get(&txn).map(|staged| &staged.writes)
    }

    pub(super) fn txns(&self) -> Vec<TxnId> {
        self.writes.keys().copied().collect()
    }

    pub(super) fn is_durable(&self, txn: TxnId) -> bool {
        self.writes.get(&txn).is_some_and(|staged| staged.durable)
    }

    /// Says whether `txn` is still here.
    pub(super) fn set_durable(&mut self, txn: TxnId) -> bool {
        let staged = self.writes.get_mut(&txn);
        staged.map(|staged| staged.durable = true).is_some()
    }

    /// Whether storage has been given every write from before `epoch`.
    pub(super) fn is_settled(&self, epoch: Epoch) -> bool {
        let oldest = self.writes.keys().next();
        oldest.is_none_or(|oldest| oldest.0 >= epoch)
    }

    /// Marks writes as staged. Gives the change for storage, unless it has their record.
    pub(super) fn hold(&mut self, txn: TxnId, writes: Items) -> Option<Change> {
        if self.contains(txn) || self.receipts.contains(txn) || writes.is_empty() {
            return None;
        }
        self.insert(txn, writes.clone());
        Some(Change::Stage(txn, writes))
    }

    /// Forgets a write, and gives the reads that it held up.
    pub(super) fn remove(&mut self, txn: TxnId) -> Vec<Job> {
        let Some(StagedWrite { writes, .. }) = self.writes.remove(&txn) else {
            return Vec::new();
        };
        let mut woken = Vec::new();
        for (key, _) in writes.iter() {
            if let Some((key, mut staged)) = self.keys.remove_entry(key) {
                staged.writes -= 1;
                if staged.writes == 0 {
                    woken.append(&mut staged.waiting);
                } else {
                    self.keys.insert(key, staged);
                }
            }
        }
        self.waiting_reads -= woken.len();
        woken
    }

    /// Drops the writes that are not `kept`, while no view is active and so no read waits.
    pub(super) fn retain(&mut self, mut kept: impl FnMut(TxnId) -> bool) -> Vec<Change> {
        let mut dropped = self.txns();
        dropped.retain(|txn| !kept(*txn));
        dropped.iter().for_each(|txn| drop(self.remove(*txn)));
        dropped.into_iter().map(Change::Unstage).collect()
    }

    pub(super) fn has_room_to_wait(&self) -> bool {
        self.waiting_reads < MAX_WAITING_READS
    }

    pub(super) fn wait_for(&mut self, key: Key, read: Job) {
        self.waiting_reads += 1;
        self.keys.entry(key).or_default().waiting.push(read);
    }

    pub(super) fn drop_waiting_reads(&mut self) {
        let waiting = self
            .keys
            .values_mut()
            .map(|key| key.waiting.drain(..).len());
        let dropped: usize = waiting.sum();
        debug_assert_eq!(dropped, self.waiting_reads);
        self.waiting_reads = 0;
    }

    /// One page, for a member that gathers. A large write has a page to itself.
    pub(super) fn page_after(&self, after: Option<TxnId>) -> Message {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let mut rest = self.writes.range((start, Bound::Unbounded)).peekable();
        let (mut staged, mut bytes) = (Vec::new(), 0);
        while let Some((txn, write)) = rest.next_if(|(_, write)| {
            bytes += least_bytes(&write.writes);
            staged.is_empty() || bytes <= Page::BYTES
        }) {
            staged.push((*txn, write.writes.clone()));
        }
        let more = rest.peek().is_some();
        Message::Gathered {
            after,
            staged,
            more,
            receipts: self.receipts.iter().filter(|_| !more).collect(),
        }
    }

    fn insert(&mut self, txn: TxnId, writes: Items) {
        for (key, _) in writes.iter() {
            self.keys.entry(key.clone()).or_default().writes += 1;
        }
        let durable = false;
        self.writes.insert(txn, StagedWrite { writes, durable });
    }
}
