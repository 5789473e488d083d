//! Circlet's replication protocols, without I/O.
//!
//! A [`Node`] is a state machine. Its driver feeds it [`Input`]s with the time, and carries out
//! the [`Output`]s that it returns. The server and the simulator are two such drivers.

mod bits;
mod cache;
mod claims;
mod disk;
mod error;
mod execute;
mod fenced;
mod io;
mod item;
pub mod limits;
mod locks;
mod marks;
mod node;
mod owner;
mod planted;
mod published;
mod range;
mod range_set;
mod reading;
mod status;
mod table;
mod time;
mod txn;

pub use circlet_quorum::{NodeId, NodeSet, Ring, Spec};
pub use disk::{Change, DiskReply, DiskRequest, Items, Page, ScanBound, Stored, TxnId};
pub use error::TxnError;
pub use fenced::{Doubt, NodeState, Salvage, SalvageError};
pub use io::{Command, Event, Failure, Input, Output, RequestId};
pub use item::{Epoch, Item, Key, Value, Version};
pub use marks::{Mark, Marks};
pub use node::{Message, Node, Protocol, Settings};
pub use owner::{Fate, Holding, OwnerId, OwnerRecord};
#[doc(hidden)]
pub use owner::{reserved_key, reserved_rest};
#[cfg(feature = "planted-bugs")]
pub use planted::{Bug, plant};
pub use range::{Fingerprint, KeyRange, Listing};
pub use status::{Hindrance, Status};
pub use time::Instant;
pub use txn::{Guard, Op, Outcome, Txn};
