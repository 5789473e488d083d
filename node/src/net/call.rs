//! What a client and a node say to each other, on one stream in each direction.

use serde::{Deserialize, Serialize};

use crate::{Command, Outcome, Status, Txn, TxnError};

/// Pairs a reply with its call. Frames hold this and then the call or the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct CallId(pub(crate) u64);

/// `T` lets a client send a transaction that it only borrows.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Call<T = Txn> {
    #[serde(rename = "t")]
    Execute(T),
    Status,
    Command(Box<Command>),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    #[serde(rename = "o")]
    Outcome(Outcome),
    Failed(TxnError),
    Status(Box<Status>),
    /// The node has taken the command, and works on it.
    Taken,
    /// Commands need an administrator's certificate.
    Denied,
}
