//! Why a call gave no result.

use circlet_core::{NodeId, TxnError};

/// Why a call gave no result.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The transaction failed, at a node or against a limit.
    #[error(transparent)]
    Txn(#[from] TxnError),
    /// Nothing was sent, or only something that changes nothing.
    #[error("no answer from {node}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// The node that was tried last.
        node: NodeId,
        /// What went wrong.
        cause: String,
    },
    /// An update or a command was sent and got no reply.
    #[error("no answer from {node}, so the change may or may not take effect: {cause}")]
    #[non_exhaustive]
    Unanswered {
        /// The node that it was sent to.
        node: NodeId,
        /// What went wrong.
        cause: String,
    },
    /// A command needs an administrator's certificate.
    #[error("only an administrator's certificate may change the cluster")]
    Denied,
    /// An operator's call would not be safe, or is not possible.
    #[error("{reason}")]
    #[non_exhaustive]
    Refused {
        /// Why.
        reason: String,
    },
}

impl ClientError {
    /// Whether the call is sure to have no effect, now or later. Only then is it safe to repeat
    /// an update.
    pub fn is_definite(&self) -> bool {
        match self {
            Self::Txn(error) => error.is_definite(),
            Self::Unreachable { .. } | Self::Denied | Self::Refused { .. } => true,
            Self::Unanswered { .. } => false,
        }
    }

    /// Whether another node might succeed, and may safely be asked.
    #[doc(hidden)]
    pub fn allows_failover(&self) -> bool {
        matches!(
            self,
            Self::Unreachable { .. } | Self::Txn(TxnError::Unavailable | TxnError::Overloaded)
        )
    }
}
