//! Circlet's replication protocols, without I/O.

mod item;
mod txn;

pub use item::{Epoch, Item, Key, Value, Version};
pub use txn::{Guard, Op, Outcome, Txn};
