//! Why a transaction gave no outcome.

use serde::{Deserialize, Serialize};

use crate::limits;

/// Why a transaction gave no outcome.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum TxnError {
    /// The node reached no quorum.
    #[error("the node cannot reach a quorum")]
    Unavailable,
    /// The node has as many requests in flight as it allows.
    #[error("the node has too many requests in flight")]
    Overloaded,
    /// See [`limits::KEY_BYTES`].
    #[error("a key is longer than {} bytes", limits::KEY_BYTES)]
    KeyTooLong,
    /// See [`limits::VALUE_BYTES`].
    #[error("a value is longer than {} bytes", limits::VALUE_BYTES)]
    ValueTooLong,
    /// See [`limits::TXN_STEPS`] and [`limits::TXN_BYTES`].
    #[error(
        "the transaction has more than {} steps or {} bytes",
        limits::TXN_STEPS,
        limits::TXN_BYTES
    )]
    TxnTooLarge,
    /// See [`limits::READ_BYTES`].
    #[error("the transaction reads more than {} bytes", limits::READ_BYTES)]
    ReadTooLarge,
    /// An `Add` or an `AtLeast` met a value that is no decimal integer.
    #[error("the value of key {0:?} is not a decimal integer")]
    NotAnInteger(crate::Key),
    /// An `Add` left the range of `i64`.
    #[error("the sum at key {0:?} does not fit in 64 bits")]
    Overflow(crate::Key),
    /// The update was under way when the node lost its quorum.
    #[error("the update may or may not take effect")]
    Indeterminate,
    /// See [`limits::TXN_RANGES`].
    #[error("the transaction has more than {} steps on ranges", limits::TXN_RANGES)]
    TooManyRanges,
    /// See [`limits::READ_BYTES`] and [`limits::RANGE_BYTES`].
    #[error(
        "a range has more than {} bytes to read, with its lately deleted keys, or holds more than \
         {}: take it a page at a time",
        limits::READ_BYTES,
        limits::RANGE_BYTES
    )]
    RangeTooLarge,
    /// A transaction that may write has an [`Op::Wait`](crate::Op::Wait).
    #[error("only a query can wait")]
    UpdateWaits,
    /// The owner has expired, was ended, or never began.
    #[error("the owner has ended")]
    OwnerEnded,
    /// The cluster has yet to finish its upgrade, or runs the published protocol.
    #[error(
        "ranges, watches and owners need the fenced protocol, and a finished upgrade of every node"
    )]
    Unsupported,
}

impl TxnError {
    /// Whether the transaction is sure to have no effect, now or later.
    pub fn is_definite(&self) -> bool {
        *self != Self::Indeterminate
    }
}
