//! One-shot transactions. They travel with short names and no field names.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};

use crate::{Fate, Fingerprint, Item, Key, KeyRange, OwnerId, Value, Version};

/// A transaction: if every guard holds, `then` runs, and if not, `otherwise` does.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[serde(from = "PackedTxn")]
pub struct Txn {
    /// Conditions on the state before the transaction.
    pub guards: Vec<Guard>,
    /// Runs in order when all guards hold. Each operation sees the ones before it.
    pub then: Vec<Op>,
    /// Runs in order when a guard does not hold.
    pub otherwise: Vec<Op>,
}

/// One step of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Op {
    /// Adds the key's item to [`Outcome::reads`].
    #[serde(rename = "r")]
    Read(Key),
    /// Sets the value.
    #[serde(rename = "w")]
    Write(Key, Value),
    /// Removes the value.
    #[serde(rename = "d")]
    Delete(Key),
    /// Adds bytes to the end of the value. An absent value is empty.
    #[serde(rename = "a")]
    Append(Key, Value),
    /// Adds to a decimal integer. An absent value is zero.
    #[serde(rename = "+")]
    Add(Key, i64),
    /// Adds one item to [`Outcome::reads`], which [`Listing::of`](crate::Listing::of) unpacks. With
    /// a limit it is a page of at most so many keys. Without one it is the whole range, or fails.
    #[serde(rename = "l")]
    List(KeyRange, Option<NonZeroU32>),
    /// The same without the values.
    #[serde(rename = "k")]
    ListKeys(KeyRange, Option<NonZeroU32>),
    /// Adds an item to [`Outcome::reads`] whose value is the number of keys, in decimal.
    #[serde(rename = "c")]
    Count(KeyRange),
    /// Removes the values of all keys.
    #[serde(rename = "D")]
    DeleteRange(KeyRange),
    /// Holds a query back until its guards choose the other branch, or for this long. The outcome
    /// is that of the query at the end of the wait.
    #[serde(rename = "z")]
    Wait(Duration),
    /// Creates an owner with a time to live and a note. One that exists is only renewed.
    #[serde(rename = "B")]
    Begin(OwnerId, Option<Duration>, Value),
    /// Begins an owner's time to live afresh, or fails with
    /// [`OwnerEnded`](crate::TxnError::OwnerEnded).
    #[serde(rename = "R")]
    Renew(OwnerId),
    /// Ends an owner, if it lives. The nodes then see to its keys, and remove its record.
    #[serde(rename = "E")]
    End(OwnerId),
    /// Gives the key's present value, if it has one, to an owner, or fails with
    /// [`OwnerEnded`](crate::TxnError::OwnerEnded). A later write takes the key away again.
    #[serde(rename = "O")]
    Own(Key, OwnerId, Fate),
    /// Takes the key from this owner, and leaves its value.
    #[serde(rename = "U")]
    Disown(Key, OwnerId),
    /// The same, but the key meets its fate if the owner held it.
    #[serde(rename = "X")]
    Reap(Key, OwnerId),
}

/// A condition on a key or a range.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Guard {
    /// The value is exactly this one; `None` asks that it be absent.
    #[serde(rename = "=")]
    Equals(Key, Option<Value>),
    /// The key has not been written since a read gave this version.
    #[serde(rename = "v")]
    Version(Key, Version),
    /// The value is a decimal integer of at least this. An absent value is zero.
    #[serde(rename = ">")]
    AtLeast(Key, i64),
    /// At most so many keys have values. With 0 it asks that the range be empty.
    #[serde(rename = "<")]
    AtMostKeys(KeyRange, u32),
    /// The range has the keys and versions of the listing that gave this fingerprint.
    #[serde(rename = "f")]
    Unchanged(KeyRange, Fingerprint),
}

/// What a committed transaction saw.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(from = "PackedOutcome")]
pub struct Outcome {
    /// Whether [`Txn::then`] ran.
    pub guards_held: bool,
    /// One item for each read, listing and count of the branch that ran, in order.
    pub reads: Vec<Item>,
}

impl Txn {
    /// A transaction without guards.
    pub fn new(ops: impl IntoIterator<Item = Op>) -> Self {
        Self {
            then: ops.into_iter().collect(),
            ..Self::default()
        }
    }
}

type PackedTxn = (Vec<Guard>, Vec<Op>, Vec<Op>);

impl Serialize for Txn {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.guards, &self.then, &self.otherwise).serialize(serializer)
    }
}

impl From<PackedTxn> for Txn {
    fn from((guards, then, otherwise): PackedTxn) -> Self {
        Self {
            guards,
            then,
            otherwise,
        }
    }
}

type PackedOutcome = (bool, Vec<Item>);

impl Serialize for Outcome {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.guards_held, &self.reads).serialize(serializer)
    }
}

impl From<PackedOutcome> for Outcome {
    fn from((guards_held, reads): PackedOutcome) -> Self {
        Self { guards_held, reads }
    }
}
