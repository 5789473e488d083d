//! Keys, values and their versions.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A key: any bytes.
pub type Key = bytes::Bytes;

/// A value: any bytes.
pub type Value = bytes::Bytes;

/// The number of a view. Each view change adds one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Epoch(pub u64);

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Orders the writes to one key: the epoch of a write, then a count. The default is the version
/// of a key that has no value.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Version(pub Epoch, pub u64);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

/// What a key holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "PackedItem", into = "PackedItem")]
pub struct Item {
    /// Rises with each write to the key.
    pub version: Version,
    /// `None` for a key that was deleted or never written.
    pub value: Option<Value>,
}

/// Items fill most messages, so they travel without field names.
type PackedItem = (Epoch, u64, Option<Value>);

impl From<PackedItem> for Item {
    fn from((epoch, count, value): PackedItem) -> Self {
        let version = Version(epoch, count);
        Self { version, value }
    }
}

impl From<Item> for PackedItem {
    fn from(item: Item) -> Self {
        (item.version.0, item.version.1, item.value)
    }
}

impl Version {
    const COUNT_BITS: u32 = 26;

    /// One integer that rises with the versions of a key, such as a fencing token. JavaScript holds
    /// it exactly up to epoch 2<sup>27</sup>.
    pub fn number(self) -> u64 {
        let count = self.1.min((1 << Self::COUNT_BITS) - 1);
        let epoch = self.0.0.saturating_mul(1 << Self::COUNT_BITS);
        epoch.saturating_add(count)
    }

    /// The version that has this [`number`](Self::number).
    pub fn from_number(number: u64) -> Self {
        let count = number & ((1 << Self::COUNT_BITS) - 1);
        Self(Epoch(number >> Self::COUNT_BITS), count)
    }

    /// Whether its epoch should end, well before [`Self::number`] runs out of counts.
    pub(crate) fn wears_out(self, epoch: Epoch) -> bool {
        self.0 == epoch && self.1 >> (Self::COUNT_BITS - 1) > 0
    }

    /// The version of the write that follows this one in `epoch`.
    pub(crate) fn next(self, epoch: Epoch) -> Self {
        if epoch > self.0 {
            Self(epoch, 1)
        } else {
            Self(self.0, self.1.saturating_add(1))
        }
    }
}

impl Item {
    pub(crate) fn value_bytes(&self) -> usize {
        self.value.as_ref().map_or(0, Value::len)
    }

    /// Becomes `other` if that is newer.
    pub fn keep_newer(&mut self, other: Self) {
        if other.version > self.version {
            *self = other;
        }
    }
}
