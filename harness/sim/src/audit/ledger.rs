//! The life of every update, from its first staged record to its fate.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use circlet_core::{Epoch, Item, Items, Key, NodeId, NodeSet, Op, TxnId, Value, Version, limits};
use rustc_hash::FxHashMap;

use super::intents::update_of;
use super::owners::Owners;
use super::{Audit, Shelf, View};

/// Shorter values are not worth a record of their size.
const LARGE_BYTES: usize = 4 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Open,
    Committed,
    /// This view became active without it, or replaced it if it is an intent.
    Lost(Epoch),
}

#[derive(Clone, Debug)]
pub(super) struct Update {
    pub(super) writes: Items,
    first_staged: Duration,
    synced_by: NodeSet,
    /// The nodes that have dropped this intent with its locks.
    pub(super) withdrawn_by: NodeSet,
    pub(super) fate: Fate,
}

#[derive(Clone, Debug)]
struct LargeValue {
    key: Key,
    version: Version,
    bytes: usize,
    overwritten: Option<Duration>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
    pub(super) updates: FxHashMap<TxnId, Update>,
    pub(super) open: Vec<TxnId>,
    /// The updates that were acknowledged by their intent, and have yet to commit.
    pub(super) promised: BTreeSet<TxnId>,
    /// The writes of released intents that another one outranked, so that nobody saw them.
    pub(super) hidden: BTreeSet<(TxnId, Key)>,
    authors: FxHashMap<(Key, Version), TxnId>,
    /// Each coordinator's last update of each key.
    last: FxHashMap<(NodeId, Key), TxnId>,
    /// The newest committed item of each key.
    newest: BTreeMap<Key, (TxnId, Item)>,
    large: Vec<LargeValue>,
    pub(crate) shelf: Shelf,
    pub(crate) owners: Owners,
    /// The epoch in which updates are made. Those of earlier ones that turn up now are lost.
    pub(super) epoch: Epoch,
}

impl Ledger {
    pub(crate) fn newest(&self) -> impl Iterator<Item = (&Key, TxnId, &Item)> {
        let newest = self.newest.iter();
        newest.map(|(key, (txn, item))| (key, *txn, item))
    }

    pub(crate) fn is_lost(&self, txn: TxnId) -> bool {
        let update = self.updates.get(&txn);
        update.is_some_and(|update| matches!(update.fate, Fate::Lost(_)))
    }

    pub(crate) fn has_large_values(&self) -> bool {
        !self.large.is_empty()
    }

    pub(crate) fn staged(&mut self, now: Duration, txn: TxnId, writes: &Items) -> Audit {
        if writes.is_empty() || self.updates.contains_key(&txn) {
            return Ok(());
        }
        let fate = if txn.0 < self.epoch {
            Fate::Lost(self.epoch)
        } else {
            self.open.push(txn);
            Fate::Open
        };
        let update = Update {
            writes: writes.clone(),
            first_staged: now,
            synced_by: NodeSet::EMPTY,
            withdrawn_by: NodeSet::EMPTY,
            fate,
        };
        self.updates.insert(txn, update);
        let owner = update_of(txn, writes);
        for (key, Item { version, value }) in writes.iter() {
            let last = self.last.entry((txn.1, key.clone())).or_insert(owner);
            // Within an epoch, one that deletes a range may overtake one that began before it.
            if txn.0 >= last.0 {
                *last = owner;
            }
            let bytes = value.as_ref().map(Value::len);
            let large = bytes.filter(|bytes| *bytes > LARGE_BYTES);
            self.large.extend(large.map(|bytes| LargeValue {
                key: key.clone(),
                version: *version,
                bytes,
                overwritten: None,
            }));
        }
        // An intent's version counts only once a view has released it.
        match owner == txn {
            true => self.take_versions(txn),
            false => Ok(()),
        }
    }

    /// A version is given to one update.
    pub(super) fn take_versions(&mut self, txn: TxnId) -> Audit {
        for (key, Item { version, .. }) in self.updates[&txn].writes.iter() {
            if let Some(other) = self.authors.insert((key.clone(), *version), txn) {
                return Err(format!(
                    "updates {other} and {txn} both stage version {version} of key {key:?}"
                ));
            }
        }
        Ok(())
    }

    pub(super) fn synced(&mut self, node: NodeId, txn: TxnId) {
        if let Some(update) = self.updates.get_mut(&txn) {
            update.synced_by.insert(node);
        }
    }

    /// The update that wrote an item which a node applies. A version has one value.
    pub(crate) fn author(&self, key: &Key, item: &Item) -> Result<TxnId, String> {
        let author = self.authors.get(&(key.clone(), item.version));
        let wrote = |txn: &&TxnId| {
            let mut writes = self.updates[*txn].writes.iter();
            writes.any(|(own, written)| own == key && is_same(written, item))
        };
        author.filter(wrote).copied().ok_or_else(|| {
            let version = item.version;
            format!("version {version} of key {key:?} is applied with a value that nobody staged")
        })
    }

    /// The update by which `coordinator` answers a write of `key` that was asked for at `asked`,
    /// and the nodes that have synced it.
    pub(crate) fn answered_by(
        &self,
        coordinator: NodeId,
        key: &Key,
        asked: Duration,
    ) -> Option<(TxnId, NodeSet)> {
        let txn = *self.last.get(&(coordinator, key.clone()))?;
        let is_new = self.records(txn).all(|it| it.first_staged >= asked);
        is_new.then(|| (txn, self.synced_by(txn)))
    }

    /// Those of an update and of its intent.
    fn records(&self, txn: TxnId) -> impl Iterator<Item = &Update> {
        let both = [Some(txn), self.intent(txn)].into_iter().flatten();
        both.filter_map(|txn| self.updates.get(&txn))
    }

    pub(super) fn synced_by(&self, txn: TxnId) -> NodeSet {
        let copies = |it: &Update| it.synced_by - it.withdrawn_by;
        self.records(txn).flat_map(copies).collect()
    }

    /// An update is acknowledged or applied only once every member of a write quorum has synced
    /// it, which every other write quorum meets, and never after a view went on without it.
    pub(super) fn commit(&mut self, now: Duration, txn: TxnId, view: &View) -> Audit {
        let update = (self.updates.get_mut(&txn)).ok_or("nobody staged it")?;
        match std::mem::replace(&mut update.fate, Fate::Committed) {
            Fate::Committed => return Ok(()),
            Fate::Lost(epoch) => return Err(format!("view {epoch} became active without it")),
            Fate::Open => self.open.retain(|open| *open != txn),
        };
        self.promised.remove(&update_of(txn, &update.writes));
        self.shelf.commit(now, txn, &update.writes);
        // The records of owners sort last.
        for (key, item) in update.writes.iter().rev() {
            let former = self.newest.get(key).map(|(_, former)| former);
            self.owners.commit(now, key, former, item)?;
            let newest = self.newest.entry(key.clone());
            let newest = newest.or_insert_with(|| (txn, item.clone()));
            if item.version > newest.1.version {
                *newest = (txn, item.clone());
            }
            for large in &mut self.large {
                if large.key == key && large.version < item.version {
                    large.overwritten.get_or_insert(now);
                }
            }
        }
        view.check_copies(update.synced_by)?;
        if let Some(intent) = self.intent(txn).filter(|_| txn.0 >= self.epoch) {
            self.lose(intent, txn.0);
        }
        Ok(())
    }

    /// A view has become active. The earlier updates that are not `held` in it are lost for good.
    pub(super) fn seal(&mut self, epoch: Epoch, held: impl Fn(TxnId) -> bool) {
        self.epoch = epoch;
        for txn in self.open.clone() {
            if txn.0 < epoch && !held(txn) {
                self.lose(txn, epoch);
            }
        }
    }

    fn lose(&mut self, txn: TxnId, epoch: Epoch) {
        self.open.retain(|open| *open != txn);
        let update = self.updates.entry(txn);
        update.and_modify(|update| update.fate = Fate::Lost(epoch));
    }

    /// Whether the keys of `ops` may have held more than one transaction may read, since `asked`.
    pub(crate) fn may_be_too_large(&self, ops: &[Op], asked: Duration) -> bool {
        let most_of = |key: &Key| {
            let values = self.large.iter().filter(|large| large.key == key);
            let current = values.filter(|large| large.overwritten.is_none_or(|at| at >= asked));
            current.fold(LARGE_BYTES, |most, large| most.max(large.bytes))
        };
        let most = |op: &Op| match op {
            Op::Read(key) | Op::Append(key, _) => most_of(key),
            Op::List(range, _) => {
                let keys: BTreeSet<_> = self.large.iter().map(|large| &large.key).collect();
                let keys = keys.into_iter().filter(|key| range.contains(key));
                keys.map(most_of).sum::<usize>() + LARGE_BYTES
            }
            _ => 0,
        };
        ops.iter().map(most).sum::<usize>() > limits::READ_BYTES
    }
}

/// Equality, which is quick for large values that share their bytes.
pub(crate) fn is_same(one: &Item, other: &Item) -> bool {
    let place = |item: &Item| item.value.as_ref().map(|it| (it.as_ptr(), it.len()));
    one.version == other.version && (place(one) == place(other) || one.value == other.value)
}
