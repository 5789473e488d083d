//! Storage that keeps its contract with the core, and no more.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::ops::Bound;

use circlet_core::{
    Change, DiskReply, DiskRequest, Item, Items, Key, NodeState, Page, ScanBound, Stored, TxnId,
};

/// Pages are short, so that a copy of little data still takes many rounds.
const PAGE_ITEMS: usize = 7;

#[derive(Clone, Debug, Hash)]
struct Image {
    state: NodeState,
    items: BTreeMap<Key, Item>,
    staged: BTreeMap<TxnId, Items>,
}

impl Image {
    fn stored(&self) -> Stored {
        Stored {
            state: self.state.clone(),
            staged: self.staged.clone().into_iter().collect(),
        }
    }

    /// A record without writes is only a receipt.
    fn has_staged(&self, txn: TxnId) -> bool {
        self.staged.get(&txn).is_some_and(|it| !it.is_empty())
    }

    fn apply(&mut self, change: Change) {
        match change {
            Change::Put(key, item) => drop(self.items.insert(key, item)),
            Change::Remove(key) => drop(self.items.remove(&key)),
            Change::Stage(txn, writes) => drop(self.staged.insert(txn, writes)),
            Change::Unstage(txn) => drop(self.staged.remove(&txn)),
            Change::State(state) => self.state = *state,
        }
    }
}

/// What a disk would have of an item after a power cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holding {
    Item,
    /// The item is a tombstone, and the disk has no value either.
    NoValue,
    Other,
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct Disk {
    /// What a read sees.
    current: Image,
    /// What is sure to survive a power cut.
    durable: Image,
    /// The writes that lead from one to the other.
    unsynced: Vec<Vec<Change>>,
    requests: VecDeque<DiskRequest>,
    /// One for each scan among them.
    bounds: VecDeque<Option<ScanBound>>,
    next_bound: Option<ScanBound>,
}

impl Disk {
    pub(crate) fn format(state: NodeState) -> Self {
        let image = Image {
            state,
            items: BTreeMap::new(),
            staged: BTreeMap::new(),
        };
        Self {
            current: image.clone(),
            durable: image,
            unsynced: Vec::new(),
            requests: VecDeque::new(),
            bounds: VecDeque::new(),
            next_bound: None,
        }
    }

    pub(crate) fn items(&self) -> &BTreeMap<Key, Item> {
        &self.current.items
    }

    pub(crate) fn state(&self) -> &NodeState {
        &self.durable.state
    }

    /// What a power cut would leave.
    pub(crate) fn remains(&self) -> (Stored, &BTreeMap<Key, Item>) {
        (self.durable.stored(), &self.durable.items)
    }

    pub(crate) fn has_staged(&self, txn: TxnId) -> bool {
        self.durable.has_staged(txn)
    }

    /// `txn` is the update that wrote the item.
    pub(crate) fn holding(&self, key: &Key, txn: TxnId, item: &Item) -> Holding {
        let stored = self.durable.items.get(key);
        if stored.is_some_and(|it| it.version == item.version) || self.has_staged(txn) {
            Holding::Item
        } else if item.value.is_none() && stored.is_none_or(|it| it.value.is_none()) {
            Holding::NoValue
        } else {
            Holding::Other
        }
    }

    pub(crate) fn requests(&self) -> &VecDeque<DiskRequest> {
        &self.requests
    }

    pub(crate) fn must_sync(&self) -> bool {
        self.requests
            .iter()
            .any(|request| matches!(request, DiskRequest::Write { sync: true, .. }))
    }

    pub(crate) fn preload(&mut self, key: &Key, item: &Item) {
        for image in [&mut self.current, &mut self.durable] {
            image.items.insert(key.clone(), item.clone());
        }
    }

    pub(crate) fn bound_next_scan(&mut self, bound: ScanBound) {
        self.next_bound = Some(bound);
    }

    pub(crate) fn submit(&mut self, request: DiskRequest) {
        if let DiskRequest::Scan { .. } = request {
            self.bounds.push_back(self.next_bound.take());
        }
        self.requests.push_back(request);
    }

    /// Carries out the oldest request. `synced` is told of each change that becomes durable.
    pub(crate) fn serve(&mut self, synced: impl FnMut(&Change)) -> Option<DiskReply> {
        let items = &self.current.items;
        Some(match self.requests.pop_front()? {
            DiskRequest::Fetch(keys) => {
                let fetch = |key| {
                    let item = items.get(&key).cloned().unwrap_or_default();
                    (key, item)
                };
                DiskReply::Fetched(keys.into_iter().map(fetch).collect())
            }
            DiskRequest::Scan {
                after,
                tombstones_only,
            } => {
                let start = after.map_or(Bound::Unbounded, Bound::Excluded);
                let mut scan = items
                    .range((start, Bound::Unbounded))
                    .filter(|(_, item)| !tombstones_only || item.value.is_none())
                    .map(|(key, item)| Ok::<_, Infallible>((key.clone(), item.clone())));
                let first = scan.by_ref().take(PAGE_ITEMS);
                let Ok(mut page) = match self.bounds.pop_front().flatten() {
                    Some(bound) => bound.collect(first),
                    None => Page::collect(first),
                };
                page.more |= page.items.len() == PAGE_ITEMS && scan.next().is_some();
                DiskReply::Scanned(page)
            }
            DiskRequest::Write { changes, sync } => {
                self.write(changes);
                if sync {
                    self.sync(synced);
                }
                DiskReply::Written
            }
        })
    }

    /// How many writes a crash could lose: those not yet served, and those not yet synced.
    pub(crate) fn at_risk(&self) -> (usize, usize) {
        let is_write = |request: &&DiskRequest| matches!(request, DiskRequest::Write { .. });
        (
            self.requests.iter().filter(is_write).count(),
            self.unsynced.len(),
        )
    }

    /// Forgets the open requests, and loses the `lost` newest of the writes at risk.
    pub(crate) fn crash(&mut self, lost: usize) {
        for request in std::mem::take(&mut self.requests) {
            if let DiskRequest::Write { changes, .. } = request {
                self.unsynced.push(changes);
            }
        }
        (self.bounds, self.next_bound) = Default::default();
        let mut kept = std::mem::take(&mut self.unsynced);
        kept.truncate(kept.len().saturating_sub(lost));
        self.current = self.durable.clone();
        kept.into_iter().for_each(|changes| self.write(changes));
    }

    /// What a node starts from. Opening storage syncs it.
    pub(crate) fn open(&mut self, synced: impl FnMut(&Change)) -> Stored {
        self.sync(synced);
        self.current.stored()
    }

    fn write(&mut self, changes: Vec<Change>) {
        changes
            .iter()
            .for_each(|change| self.current.apply(change.clone()));
        self.unsynced.push(changes);
    }

    fn sync(&mut self, mut synced: impl FnMut(&Change)) {
        for change in self.unsynced.drain(..).flatten() {
            synced(&change);
            self.durable.apply(change);
        }
    }
}
