//! The data manager, and the Commit-set that holds reads back from it (§5.1, §5.3).

use std::collections::BTreeMap;
use std::sync::Arc;

use super::context::{Context, Then};
use super::message::{Message, ReadSet, RoundId};
use crate::cache::{Cache, Pinned};
use crate::claims::Claim;
use crate::{DiskRequest, Item, Key, NodeId, Page, TxnError, TxnId, limits};

/// The most reads that may wait for the Commit-set. Further ones time out at their coordinators.
const MAX_WAITING_READS: usize = 16_384;

/// A Read-set that a coordinator has sent.
#[derive(Clone, Debug, Hash)]
pub(super) struct Read {
    pub(super) coordinator: NodeId,
    pub(super) round: RoundId,
    pub(super) read_set: ReadSet,
}

/// Why an update's Write-set is in the Commit-set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Hold {
    Restarting,
    Writing,
}

#[derive(Clone, Debug, Hash)]
pub(super) struct DataManager {
    cache: Cache,
    commit_set: BTreeMap<TxnId, (Hold, Arc<[Claim]>)>,
    waiting: Vec<Read>,
    pub(super) reads_served: u64,
}

impl DataManager {
    pub(super) fn new(cache_bytes: usize) -> Self {
        Self {
            cache: Cache::new(cache_bytes),
            commit_set: BTreeMap::new(),
            waiting: Vec::new(),
            reads_served: 0,
        }
    }

    pub(super) fn committing(&self) -> usize {
        self.commit_set.len()
    }

    pub(super) fn add_to_commit_set(&mut self, id: TxnId, hold: Hold, claims: Arc<[Claim]>) {
        self.commit_set.insert(id, (hold, claims));
    }

    pub(super) fn remove_from_commit_set(&mut self, cx: &mut Context, id: TxnId) {
        if self.commit_set.remove(&id).is_some() {
            for read in std::mem::take(&mut self.waiting) {
                self.read(cx, read);
            }
        }
    }

    pub(super) fn terminate(&mut self) {
        self.commit_set.clear();
        self.waiting.clear();
    }

    pub(super) fn read(&mut self, cx: &mut Context, read: Read) {
        if self.must_wait(&read.read_set) {
            if self.waiting.len() < MAX_WAITING_READS {
                self.waiting.push(read);
            }
            return;
        }
        let claims = match &read.read_set {
            ReadSet::Keys(claims) | ReadSet::KeysToRestart(claims) => claims,
            ReadSet::PageAfter(after) => {
                let then = Then::SendValues(read.coordinator, read.round);
                return Self::scan(cx, after.clone(), then);
            }
        };
        let cached = claims.iter().map(|(key, access)| {
            let item = self.cache.get(key)?;
            let value = item.value.clone().filter(|_| access.reads());
            Some((key.clone(), Item { value, ..*item }))
        });
        if let Some(items) = cached.collect::<Option<Vec<_>>>() {
            let bytes: usize = items.iter().map(|(_, item)| item.value_bytes()).sum();
            let page = (bytes <= limits::READ_BYTES).then_some(Page { items, more: false });
            let answer = Message::Values(read.round, page.ok_or(TxnError::ReadTooLarge));
            self.reads_served += 1;
            cx.send(read.coordinator, answer);
        } else if !cx.io.disk_is_backed_up() {
            let keys = claims.iter().map(|(key, _)| key.clone()).collect();
            let (pinned, missing) = self.cache.pin(keys);
            cx.ask_disk(DiskRequest::Fetch(missing), Then::Answer(pinned, read));
        }
    }

    /// Takes what storage fetched, and answers the read that waited for it if that still stands.
    pub(super) fn fetched(
        &mut self,
        cx: &mut Context,
        items: Vec<(Key, Item)>,
        pinned: Pinned,
        read: Option<Read>,
    ) {
        self.cache.fill(items);
        if let Some(read) = read {
            self.read(cx, read);
        }
        self.cache.unpin(pinned);
        self.cache.trim();
    }

    pub(super) fn scan(cx: &mut Context, after: Option<Key>, then: Then) {
        let tombstones_only = false;
        let scan = DiskRequest::Scan {
            after,
            tombstones_only,
        };
        cx.ask_disk(scan, then);
    }

    /// Stores items durably, whatever versions they replace.
    pub(super) fn write(&mut self, cx: &mut Context, items: Vec<(Key, Item)>, then: Then) {
        let keys = items.iter().map(|(key, _)| key.clone());
        let (pinned, _) = self.cache.pin(keys.collect());
        self.cache.fill(items.clone());
        let set = |(key, item): &(Key, Item)| self.cache.set_if(key, item, |_| true);
        let changes = items.iter().filter_map(set).collect();
        self.cache.unpin(pinned);
        self.cache.trim();
        let sync = true;
        cx.ask_disk(DiskRequest::Write { changes, sync }, then);
    }

    fn must_wait(&self, read_set: &ReadSet) -> bool {
        self.commit_set.values().any(|(hold, held)| {
            let is_written = |(key, _): &Claim| {
                let found = held.binary_search_by(|claim| claim.0.cmp(key));
                found.is_ok_and(|at| held[at].1.writes())
            };
            match read_set {
                ReadSet::Keys(claims) => claims.iter().any(is_written),
                ReadSet::KeysToRestart(claims) => {
                    *hold == Hold::Writing && claims.iter().any(is_written)
                }
                // Storage keeps order, so a scan already comes after the writes under way.
                ReadSet::PageAfter(_) => *hold == Hold::Restarting,
            }
        })
    }
}
