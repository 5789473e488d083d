//! The owners in a backup, and the keys that they hold.
//!
//! Their records name versions, which a restore changes. So it makes them anew and copies none.

use std::collections::HashMap;
use std::io::Read;

use anyhow::Result;
use circlet_node::{Fate, Holding, Item, Key, Op, OwnerId, OwnerRecord};

use super::file::Reader;

#[derive(Default)]
pub(super) struct Ownership {
    living: HashMap<OwnerId, OwnerRecord>,
    holdings: HashMap<Key, Holding>,
}

/// Whether the item is one of the records that [`Ownership`] stands for.
pub(super) fn is_record(key: &Key) -> bool {
    OwnerId::of_key(key).is_some()
        || OwnerId::of_index_key(key).is_some()
        || Holding::subject(key).is_some()
}

impl Ownership {
    pub(super) fn read(mut reader: Reader<impl Read>) -> Result<Self> {
        let mut ownership = Self::default();
        while let Some((key, item)) = reader.next_item()? {
            if let Some(owner) = OwnerId::of_key(&key) {
                let record = OwnerRecord::of(&item).filter(|record| !record.has_ended);
                ownership.living.extend(record.map(|it| (owner, it)));
            } else if let Some(subject) = Holding::subject(&key) {
                let holding = Holding::decode(&item);
                ownership.holdings.extend(holding.map(|it| (subject, it)));
            }
        }
        Ok(ownership)
    }

    /// Who holds an item of the same backup, whether or not that owner lives.
    pub(super) fn holder(&self, key: &Key, item: &Item) -> Option<(OwnerId, Fate)> {
        let holding = self.holdings.get(key);
        let holding = holding.filter(|holding| holding.version == item.version)?;
        Some((holding.owner, holding.fate))
    }

    pub(super) fn owners(&self) -> impl Iterator<Item = OwnerId> {
        self.living.keys().copied()
    }

    pub(super) fn lives(&self, owner: OwnerId) -> bool {
        self.living.contains_key(&owner)
    }

    /// The step that gives a living owner its whole time to live, and the bytes that it carries.
    pub(super) fn revival(&self, owner: OwnerId) -> Option<(Op, usize)> {
        let OwnerRecord { ttl, note, .. } = self.living.get(&owner)?;
        let bytes = owner.key().len() + note.len();
        Some((Op::Begin(owner, *ttl, note.clone()), bytes))
    }
}
