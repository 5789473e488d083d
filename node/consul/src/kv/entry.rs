//! A key as Consul shows it, and the reads that it is put together from.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use circlet_client::{Holding, Item, Key, KeyRange, Listing, Op, OwnerId, Value};
use circlet_core::reserved_key;
use serde_json::json;

const FORMAT: u8 = 1;

/// The key of a record is that of its kind, and then the key that it is about.
pub(super) fn extras_key(key: &[u8]) -> Key {
    reserved_key(b'x', key)
}

pub(super) fn bar_key(key: &[u8]) -> Key {
    reserved_key(b'b', key)
}

/// Who a bar names.
pub(super) fn barred_by(record: &Item) -> Option<OwnerId> {
    let id = record.value.as_deref()?.strip_prefix(&[FORMAT])?;
    Some(u128::from_be_bytes(id.try_into().ok()?).into())
}

pub(super) fn bar(session: OwnerId) -> Value {
    [&[FORMAT], &u128::from(session).to_be_bytes()[..]]
        .concat()
        .into()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Extras {
    pub(super) flags: u64,
    pub(super) lock_index: u64,
}

impl Extras {
    pub(super) fn of(record: &Item) -> Self {
        let read = || {
            let (flags, rest) = record
                .value
                .as_deref()?
                .strip_prefix(&[FORMAT])?
                .split_first_chunk()?;
            let (flags, lock_index) = (
                u64::from_be_bytes(*flags),
                u64::from_be_bytes(*rest.first_chunk()?),
            );
            Some(Self { flags, lock_index })
        };
        read().unwrap_or_default()
    }

    pub(super) fn encode(self) -> Value {
        [
            &[FORMAT][..],
            &self.flags.to_be_bytes(),
            &self.lock_index.to_be_bytes(),
        ]
        .concat()
        .into()
    }
}

#[derive(Default)]
pub(super) struct Entry {
    key: Key,
    pub(super) value: Value,
    pub(super) index: u64,
    extras: Extras,
    session: Option<OwnerId>,
}

impl Entry {
    fn of(key: Key, item: Item, holding: &Item, extras: &Item) -> Option<Self> {
        Some(Self {
            key,
            index: item.version.number(),
            extras: Extras::of(extras),
            session: Holding::of(&item, holding).map(|holding| holding.owner),
            value: item.value?,
        })
    }

    pub(super) fn to_json(&self) -> serde_json::Value {
        let mut json = json!({
            "Key": String::from_utf8_lossy(&self.key),
            "Value": (!self.value.is_empty()).then(|| BASE64_STANDARD.encode(&self.value)),
            "Flags": self.extras.flags,
            "LockIndex": self.extras.lock_index,
            // The store does not keep it. Whoever compares it errs towards a key that is new.
            "CreateIndex": self.index,
            "ModifyIndex": self.index,
        });
        if let Some(session) = self.session {
            json["Session"] = session.to_string().into();
        }
        json
    }
}

/// What to show.
pub(super) enum Fetch {
    Key(Key),
    KeyOrEmpty(Key),
    WithoutValue(Key),
    Tree(Key),
}

impl Fetch {
    pub(super) fn ops(&self) -> [Op; 3] {
        let (Self::Key(key) | Self::KeyOrEmpty(key) | Self::WithoutValue(key) | Self::Tree(key)) =
            self;
        [key.clone(), Holding::key(key), extras_key(key)].map(|key| match self {
            Self::Tree(_) => Op::List(KeyRange::prefix(key), None),
            _ => Op::Read(key),
        })
    }

    /// Takes what its [`ops`](Self::ops) have read.
    pub(super) fn entries(&self, reads: &mut impl Iterator<Item = Item>) -> Vec<Entry> {
        let [item, holding, extras] = [(); 3].map(|()| reads.next().unwrap_or_default());
        let one = |key: &Key| Entry::of(key.clone(), item.clone(), &holding, &extras);
        match self {
            Self::Key(key) => Vec::from_iter(one(key)),
            Self::KeyOrEmpty(key) => vec![one(key).unwrap_or(Entry {
                key: key.clone(),
                ..Entry::default()
            })],
            Self::WithoutValue(key) => Vec::from_iter(one(key).map(|it| Entry {
                value: Value::new(),
                ..it
            })),
            Self::Tree(_) => {
                let listed = |item| Listing::of(item).unwrap_or_default().entries;
                let records: BTreeMap<_, _> = listed(&holding)
                    .into_iter()
                    .chain(listed(&extras))
                    .collect();
                let record = |key| records.get(&key).cloned().unwrap_or_default();
                let entry = |(key, item): (Key, Item)| {
                    let (holding, extras) = (record(Holding::key(&key)), record(extras_key(&key)));
                    Entry::of(key, item, &holding, &extras)
                };
                listed(&item).into_iter().filter_map(entry).collect()
            }
        }
    }
}
