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
pub struct Item {
    /// Rises with each write to the key.
    pub version: Version,
    /// `None` for a key that was deleted or never written.
    pub value: Option<Value>,
}
