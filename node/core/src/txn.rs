//! One-shot transactions. They travel with short names and no field names.

use serde::{Deserialize, Serialize, Serializer};

use crate::{Item, Key, Value, Version};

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
}

/// A condition on one key.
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
}

/// What a committed transaction saw.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(from = "PackedOutcome")]
pub struct Outcome {
    /// Whether [`Txn::then`] ran.
    pub guards_held: bool,
    /// One item for each [`Op::Read`] of the branch that ran, in order.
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
