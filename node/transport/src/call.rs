//! What a client and a node say to each other, on one stream in each direction.

use circlet_core::{
    Command, Epoch, Key, NodeSet, Outcome, Page, Ring, Status, Txn, TxnError, limits,
};
use serde::{Deserialize, Serialize};

/// The longest frame from a client: the largest transaction, and the encoding of its steps.
pub const MAX_CALL_BYTES: usize = limits::TXN_BYTES + 128 * limits::TXN_STEPS;

/// Pairs a reply with its call. Frames hold this and then the call or the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CallId(pub u64);

impl CallId {
    /// For a node's greeting and goodbye, and a client's ping, for which no caller waits.
    pub const NONE: Self = Self(0);
}

/// `T` lets a client send a transaction that it only borrows.
#[derive(Debug, Serialize, Deserialize)]
pub enum Call<T = Txn> {
    #[serde(rename = "t")]
    Execute(T),
    Status,
    Order(Box<Order>),
}

impl Call<&Txn> {
    /// Whether it changes nothing, and so may be sent again.
    pub fn is_harmless(&self) -> bool {
        match self {
            Self::Execute(txn) => txn.is_query(),
            Self::Status => true,
            Self::Order(order) => !matches!(**order, Order::Command(_) | Order::Discard),
        }
    }

    /// Whether the node is meant to be silent for a while.
    pub fn waits(&self) -> bool {
        matches!(self, Self::Execute(txn) if txn.wait().is_some())
    }
}

/// A call that needs an administrator's certificate.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    Command(Command),
    /// Set the store aside, and start again with an empty one.
    Discard,
    /// Freeze the data when a view after this epoch becomes active. Repeated to learn if it has.
    Freeze(SnapshotId, Epoch),
    /// From the data that was frozen at this epoch, the keys after this one.
    Page(SnapshotId, Epoch, Option<Key>),
    Release(SnapshotId),
}

/// Chosen at random by the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotId(pub u64);

/// The view at whose start a node froze its data.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cut {
    pub epoch: Epoch,
    pub ring: Ring,
    pub readers: NodeSet,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    #[serde(rename = "o")]
    Outcome(Outcome),
    Failed(TxnError),
    Status(Box<Status>),
    /// The node has taken the command, and works on it.
    Taken,
    /// Orders need an administrator's certificate.
    Denied,
    /// The node will not carry out the order, for this reason.
    Refused(String),
    Frozen(Option<Box<Cut>>),
    Page(Page),
}

impl Reply {
    /// With [`CallId::NONE`]: the node is stopping, so send no more calls and hang up when the open
    /// ones are answered. A client of the first release ignores it.
    pub const GOODBYE: Self = Self::Failed(TxnError::Unavailable);
}
