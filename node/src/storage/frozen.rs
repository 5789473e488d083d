//! The store as it was at one instant.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::PathBuf;

use circlet_core::{Items, Page, TxnId};
use fjall::Keyspace;

use super::record;
use crate::{Error, Item, Key};

/// Every item, with the staged writes applied. The engine keeps them until this is dropped.
pub(crate) struct Frozen {
    folder: PathBuf,
    snapshot: fjall::Snapshot,
    records: Keyspace,
    staged: BTreeMap<Key, Item>,
}

impl Frozen {
    pub(super) fn new(
        folder: PathBuf,
        snapshot: fjall::Snapshot,
        records: Keyspace,
        staged: Vec<(TxnId, Items)>,
    ) -> Self {
        let mut newest = BTreeMap::<Key, Item>::new();
        for (key, item) in staged.iter().flat_map(|(_, writes)| writes.iter()) {
            newest
                .entry(key.clone())
                .or_default()
                .keep_newer(item.clone());
        }
        Self {
            folder,
            snapshot,
            records,
            staged: newest,
        }
    }

    /// The keys that follow `after`, tombstones included.
    pub(crate) fn page(&self, after: Option<&Key>) -> Result<Page, Error> {
        let (folder, snapshot) = (&self.folder, &self.snapshot);
        let mut stored = record::range(folder, snapshot, &self.records, record::ITEM, after)
            .map(|entry| {
                let (key, value) = entry?;
                Ok((key, record::decode::<Item>(folder, &value)?))
            })
            .peekable();
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let mut staged = self
            .staged
            .range::<Key, _>((start, Bound::Unbounded))
            .peekable();
        Page::collect(std::iter::from_fn(|| {
            let next_stored = match stored.peek() {
                Some(Ok((key, _))) => Some(key.clone()),
                Some(Err(_)) => return stored.next(),
                None => None,
            };
            let comes_first = |key: &Key| next_stored.as_ref().is_none_or(|next| key <= next);
            let Some((key, item)) = staged.next_if(|(key, _)| comes_first(key)) else {
                return stored.next();
            };
            let mut item = item.clone();
            if let Some(Ok((_, same))) = stored.next_if(|_| next_stored.as_ref() == Some(key)) {
                item.keep_newer(same);
            }
            Some(Ok((key.clone(), item)))
        }))
    }
}
