//! The items that a node holds in memory.
//!
//! Every change goes through here on its way to storage, and storage keeps order, so a cached
//! item is never older than the stored one.

use std::hash::{Hash, Hasher};

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use crate::{Change, Item, Key};

/// What an entry costs beside its key and value: its slots in the map, and the allocator's share.
const ENTRY_OVERHEAD_BYTES: usize = 288;

#[derive(Clone, Debug, Default, Hash)]
struct Entry {
    /// `None` while it is being fetched.
    item: Option<Item>,
    pins: u32,
    used: bool,
}

/// Evicts by second chance. Pinned entries stay.
#[derive(Clone, Debug)]
pub(crate) struct Cache {
    /// Dense, since eviction makes a plain hash table grow to over four slots for each entry.
    entries: IndexMap<Key, Entry, FxBuildHasher>,
    /// The place of the next candidate for eviction.
    hand: usize,
    bytes: usize,
    capacity_bytes: usize,
}

/// Keys that stay cached until [`Cache::unpin`].
#[derive(Clone, Debug, Hash)]
pub(crate) struct Pinned(Vec<Key>);

impl Cache {
    pub(crate) fn new(capacity_bytes: usize) -> Self {
        Self {
            entries: IndexMap::default(),
            hand: 0,
            bytes: 0,
            capacity_bytes,
        }
    }

    pub(crate) fn get(&mut self, key: &Key) -> Option<&Item> {
        let entry = self.entries.get_mut(key)?;
        entry.used = true;
        entry.item.as_ref()
    }

    pub(crate) fn has_all<'a>(&self, mut keys: impl Iterator<Item = &'a Key>) -> bool {
        keys.all(|key| {
            self.entries
                .get(key)
                .is_some_and(|entry| entry.item.is_some())
        })
    }

    /// Pins `keys`, and gives those of them that must be fetched.
    pub(crate) fn pin(&mut self, keys: Vec<Key>) -> (Pinned, Vec<Key>) {
        let mut missing = Vec::new();
        for key in &keys {
            let entry = self.entries.entry(key.clone()).or_insert_with(|| {
                self.bytes += key.len() + ENTRY_OVERHEAD_BYTES;
                Entry::default()
            });
            entry.pins += 1;
            if entry.item.is_none() {
                missing.push(key.clone());
            }
        }
        (Pinned(keys), missing)
    }

    /// Takes what storage fetched. An entry that was filled meanwhile may be newer, and stays.
    pub(crate) fn fill(&mut self, fetched: Vec<(Key, Item)>) {
        for (key, item) in fetched {
            if let Some(entry @ Entry { item: None, .. }) = self.entries.get_mut(&key) {
                self.bytes += item.value_bytes();
                entry.item = Some(item);
            }
        }
    }

    pub(crate) fn unpin(&mut self, pinned: Pinned) {
        for key in &pinned.0 {
            if let Some(entry) = self.entries.get_mut(key) {
                entry.pins -= 1;
            }
        }
    }

    /// Replaces a cached item if `replaces` says so of the present one, and gives the change that
    /// storage must get.
    pub(crate) fn set_if(
        &mut self,
        key: &Key,
        item: &Item,
        replaces: impl FnOnce(&Item) -> bool,
    ) -> Option<Change> {
        let present = self
            .entries
            .get_mut(key)
            .and_then(|entry| entry.item.as_mut());
        let present = present.expect("a key is cached before it is written");
        if !replaces(present) {
            return None;
        }
        self.bytes = self.bytes + item.value_bytes() - present.value_bytes();
        *present = item.clone();
        Some(if *item == Item::default() {
            Change::Remove(key.clone())
        } else {
            Change::Put(key.clone(), item.clone())
        })
    }

    /// Evicts down to the capacity, as far as pins allow.
    pub(crate) fn trim(&mut self) {
        let mut pinned_seen = 0;
        while self.bytes > self.capacity_bytes && pinned_seen < 64 {
            if self.hand >= self.entries.len() {
                self.hand = 0;
            }
            let Some((key, entry)) = self.entries.get_index_mut(self.hand) else {
                return;
            };
            if entry.pins > 0 || std::mem::take(&mut entry.used) {
                pinned_seen += usize::from(entry.pins > 0);
            } else {
                let value_bytes = entry.item.as_ref().map_or(0, Item::value_bytes);
                self.bytes -= key.len() + value_bytes + ENTRY_OVERHEAD_BYTES;
                // The newest entry takes its place, which the hand then leaves for a whole round.
                self.entries.swap_remove_index(self.hand);
            }
            self.hand += 1;
        }
    }
}

impl Hash for Cache {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.entries.as_slice(), self.hand).hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Epoch, Version};

    fn item(count: u64) -> Item {
        Item {
            version: Version(Epoch(1), count),
            value: Some(vec![0; 100].into()),
        }
    }

    #[test]
    fn stays_within_its_capacity_and_keeps_pinned_and_busy_keys() {
        let mut cache = Cache::new(10_000);
        let (pinned, busy) = (Key::from("0"), Key::from("1"));
        for number in 0..1000 {
            let key = Key::from(number.to_string());
            let (pin, missing) = cache.pin(vec![key.clone()]);
            assert_eq!(missing, std::slice::from_ref(&key));
            cache.fill(vec![(key.clone(), item(1))]);
            if key != pinned {
                cache.unpin(pin);
            }
            cache.get(&busy);
            cache.trim();
            assert!(cache.bytes <= 10_000);
        }
        assert!(cache.has_all([&pinned, &busy].into_iter()));
        assert!(cache.get(&Key::from("2")).is_none());
    }

    #[test]
    fn a_late_fetch_does_not_undo_a_write() {
        let mut cache = Cache::new(0);
        let key = Key::from("k");
        let (first, _) = cache.pin(vec![key.clone()]);
        let (_second, _) = cache.pin(vec![key.clone()]);
        cache.fill(vec![(key.clone(), item(1))]);
        cache.set_if(&key, &item(2), |_| true);
        cache.unpin(first);
        cache.trim();
        cache.fill(vec![(key.clone(), item(1))]);
        assert_eq!(cache.get(&key), Some(&item(2)));
    }
}
