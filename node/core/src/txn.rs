//! One-shot transactions.

use serde::{Deserialize, Serialize};

use crate::{Item, Key, Value, Version};

/// A transaction: if every guard holds, `then` runs, and if not, `otherwise` does.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
    Read(Key),
    /// Sets the value.
    Write(Key, Value),
    /// Removes the value.
    Delete(Key),
    /// Adds bytes to the end of the value. An absent value is empty.
    Append(Key, Value),
    /// Adds to a decimal integer. An absent value is zero.
    Add(Key, i64),
}

/// A condition on one key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Guard {
    /// The value is exactly this one; `None` asks that it be absent.
    Equals(Key, Option<Value>),
    /// The key has not been written since a read gave this version.
    Version(Key, Version),
    /// The value is a decimal integer of at least this. An absent value is zero.
    AtLeast(Key, i64),
}

/// What a committed transaction saw.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
