//! Owners, and the records that tie keys to them. All are ordinary items among the store's own keys.
//!
//! | Key, after the reserved prefix | Value |
//! |---|---|
//! | `o`, owner | The format, whether it has ended, the time to live in milliseconds or 0, a note |
//! | `k`, owner, key | Nothing. These are the keys that the owner may still hold |
//! | `h`, key | The format, the fate, the owner, and the version that it holds |
//!
//! Numbers are big-endian.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use crate::bits::Bits;
use crate::range::RESERVED;
use crate::{Epoch, Item, Key, KeyRange, Value, Version};

const FORMAT: u8 = 1;
const OWNER: u8 = b'o';
const OWNED: u8 = b'k';
const HOLDING: u8 = b'h';

/// The most bytes by which the key of a record is longer than the key that it is about.
pub(crate) const KEY_OVERHEAD_BYTES: usize = RESERVED.len() + 1 + size_of::<OwnerId>();

/// One of the store's own keys. The kinds `o`, `k` and `h` are taken.
#[doc(hidden)]
pub fn reserved_key(kind: u8, rest: &[u8]) -> Key {
    [RESERVED, &[kind], rest].concat().into()
}

/// What follows the kind in such a key.
#[doc(hidden)]
pub fn reserved_rest(kind: u8, key: &Key) -> Option<Key> {
    let rest = key.strip_prefix(RESERVED)?.strip_prefix(&[kind])?;
    Some(key.slice_ref(rest))
}

/// Names an owner. It is 128 random bits, written as a UUID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct OwnerId(Bits);

impl OwnerId {
    /// The key of its record, which [`OwnerRecord::of`] reads.
    pub fn key(self) -> Key {
        reserved_key(OWNER, &self.bytes())
    }

    /// The owner whose record has this key.
    pub fn of_key(key: &Key) -> Option<Self> {
        let bytes = reserved_rest(OWNER, key)?[..].try_into().ok()?;
        Some(u128::from_be_bytes(bytes).into())
    }

    /// The records of all owners.
    pub fn all() -> KeyRange {
        KeyRange::prefix(reserved_key(OWNER, &[]))
    }

    /// The key that says that this owner may hold `key`.
    pub(crate) fn index_key(self, key: &[u8]) -> Key {
        reserved_key(OWNED, &[&self.bytes(), key].concat())
    }

    /// The owner and the key that such a key names.
    #[doc(hidden)]
    pub fn of_index_key(key: &Key) -> Option<(Self, Key)> {
        let mut rest = reserved_rest(OWNED, key)?;
        Some((rest.try_get_u128().ok()?.into(), rest))
    }

    fn bytes(self) -> [u8; 16] {
        u128::from(self).to_be_bytes()
    }
}

impl From<u128> for OwnerId {
    fn from(bits: u128) -> Self {
        Self(bits.into())
    }
}

impl From<OwnerId> for u128 {
    fn from(OwnerId(bits): OwnerId) -> Self {
        bits.into()
    }
}

impl fmt::Display for OwnerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (place, byte) in self.bytes().into_iter().enumerate() {
            let hyphen = if [4, 6, 8, 10].contains(&place) {
                "-"
            } else {
                ""
            };
            write!(f, "{hyphen}{byte:02x}")?;
        }
        Ok(())
    }
}

impl FromStr for OwnerId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let id = u128::from_str_radix(&text.replace('-', ""), 16).map(Self::from);
        let id = id
            .ok()
            .filter(|id| id.to_string().eq_ignore_ascii_case(text));
        id.ok_or_else(|| format!("{text:?} is not a UUID"))
    }
}

/// What the store knows of an owner.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OwnerRecord {
    /// How long it outlives its last renewal. Without one it never expires.
    pub ttl: Option<Duration>,
    /// It has expired or was ended. The record goes with the last of its keys.
    pub has_ended: bool,
    /// Whatever its creator had to say.
    pub note: Value,
}

impl OwnerRecord {
    /// Reads the item at [`OwnerId::key`].
    pub fn of(item: &Item) -> Option<Self> {
        let mut note = item.value.clone()?;
        note.try_get_u8().ok().filter(|it| *it == FORMAT)?;
        let has_ended = note.try_get_u8().ok()? != 0;
        let millis = note.try_get_u64().ok()?;
        Some(Self {
            ttl: (millis > 0).then(|| Duration::from_millis(millis)),
            has_ended,
            note,
        })
    }

    pub(crate) fn encode(&self) -> Value {
        let millis = |ttl: Duration| ttl.as_nanos().div_ceil(1_000_000).max(1);
        let mut bytes = vec![FORMAT, self.has_ended.into()];
        bytes.put_u64(self.ttl.map_or(0, millis).try_into().unwrap_or(u64::MAX));
        bytes.put_slice(&self.note);
        bytes.into()
    }
}

/// What becomes of a key when its owner ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Fate {
    /// It is deleted.
    Delete,
    /// It keeps its value and gets a new version, so that watchers notice.
    Keep,
}

/// That an owner holds a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holding {
    /// Who holds it.
    pub owner: OwnerId,
    /// What becomes of it then.
    pub fate: Fate,
    /// The version that is held. A later one has no owner.
    pub version: Version,
}

impl Holding {
    /// The key of the record that says who holds `key`.
    pub fn key(key: &[u8]) -> Key {
        reserved_key(HOLDING, key)
    }

    /// The key that a record is about.
    pub fn subject(record_key: &Key) -> Option<Key> {
        reserved_rest(HOLDING, record_key)
    }

    /// Who holds `item`, by the `record` that was read with it.
    pub fn of(item: &Item, record: &Item) -> Option<Self> {
        Self::decode(record).filter(|holding| holding.version == item.version)
    }

    /// What a record says, which is outdated if the key has been written since.
    #[doc(hidden)]
    pub fn decode(record: &Item) -> Option<Self> {
        let mut bytes = record.value.as_deref()?.strip_prefix(&[FORMAT])?;
        let fate = match bytes.try_get_u8().ok()? {
            0 => Fate::Delete,
            _ => Fate::Keep,
        };
        let owner = bytes.try_get_u128().ok()?.into();
        let version = Version(Epoch(bytes.try_get_u64().ok()?), bytes.try_get_u64().ok()?);
        Some(Self {
            owner,
            fate,
            version,
        })
    }

    pub(crate) fn encode(&self) -> Value {
        let mut bytes = vec![FORMAT, (self.fate == Fate::Keep).into()];
        bytes.put_slice(&self.owner.bytes());
        bytes.put_u64(self.version.0.0);
        bytes.put_u64(self.version.1);
        bytes.into()
    }
}
