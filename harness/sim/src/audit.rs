//! The fenced protocol's invariants, checked against what nodes put out and disks keep.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use circlet_core::{Change, Epoch, Item, Key, NodeId, NodeSet, Ring, Value, Version};
use rustc_hash::FxHashMap;

/// A view, as a node reported it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct View {
    pub(crate) ring: Ring,
    pub(crate) members: NodeSet,
    pub(crate) readers: NodeSet,
}

impl View {
    /// Whether the cluster can move on from this view without the nodes in `lost`.
    pub(crate) fn survives(&self, lost: NodeSet) -> bool {
        let left = self.members - lost;
        let twice = 2 * left.len();
        let has_lowest = left.first() == self.members.first();
        (twice > self.members.len() || (twice == self.members.len() && has_lowest))
            && self.ring.has_read_quorum(self.readers - lost)
    }
}

#[derive(Clone, Debug, Default)]
struct Write {
    /// The nodes that have synced it while it was staged.
    synced_by: NodeSet,
    /// Its value, once a node has applied it.
    applied: Option<Option<Value>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Auditor {
    views: BTreeMap<Epoch, View>,
    writes: FxHashMap<(Key, Version), Write>,
    /// The newest item of each key that any node has applied.
    newest: BTreeMap<Key, Item>,
}

/// A broken invariant, in words.
pub(crate) type Audit = Result<(), String>;

impl Auditor {
    pub(crate) fn latest_view(&self) -> Option<(Epoch, &View)> {
        self.views
            .last_key_value()
            .map(|(epoch, view)| (*epoch, view))
    }

    pub(crate) fn view(&self, epoch: Epoch) -> &View {
        &self.views[&epoch]
    }

    pub(crate) fn newest(&self) -> &BTreeMap<Key, Item> {
        &self.newest
    }

    /// An epoch has one view, and its readers hold a read quorum.
    pub(crate) fn viewed(&mut self, node: NodeId, epoch: Epoch, view: View) -> Audit {
        if !view.ring.has_read_quorum(view.readers) {
            return Err(format!(
                "the readers of view {epoch}, {}, hold no read quorum",
                view.readers
            ));
        }
        match self.views.entry(epoch) {
            Entry::Vacant(entry) => drop(entry.insert(view)),
            // Until its first view, a blank node only guesses.
            Entry::Occupied(known) if *known.get() == view || epoch == Epoch::default() => {}
            Entry::Occupied(known) => {
                let (one, other) = (known.get().members, view.members);
                return Err(format!(
                    "epoch {epoch} has two views: {one}, and {other} at {node}"
                ));
            }
        }
        Ok(())
    }

    pub(crate) fn synced(&mut self, node: NodeId, change: &Change) {
        if let Change::Stage(_, writes) = change {
            for (key, item) in writes.iter() {
                let write = self.writes.entry((key.clone(), item.version)).or_default();
                write.synced_by.insert(node);
            }
        }
    }

    /// A version has one value, and is applied only once every member of a write quorum has
    /// synced it.
    pub(crate) fn applied(&mut self, node: NodeId, epoch: Epoch, key: &Key, item: &Item) -> Audit {
        let version = item.version;
        let write = self.writes.entry((key.clone(), version)).or_default();
        if let Some(value) = &write.applied {
            return match *value == item.value {
                true => Ok(()),
                false => Err(format!("version {version} of key {key:?} has two values")),
            };
        }
        write.applied = Some(item.value.clone());
        let newest = self.newest.entry(key.clone()).or_default();
        if version > newest.version {
            *newest = item.clone();
        }
        let View { ring, members, .. } = &self.views[&epoch];
        if !ring.has_write_quorum(write.synced_by | (ring.nodes() - *members)) {
            return Err(format!(
                "{node} applied version {version} of key {key:?} in view {epoch} of {members}, \
                 when only {} had synced it",
                write.synced_by
            ));
        }
        Ok(())
    }
}
