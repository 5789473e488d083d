//! The messages of §5. Their names in traces are the paper's.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::links::Life;
use crate::claims::Claim;
use crate::locks::{GrantId, Timestamp};
use crate::{Key, NodeId, NodeSet, Outcome, Page, Txn, TxnError, TxnId};

/// Names one round of questions, so that a late answer cannot count for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct RoundId(pub(super) u64);

/// An update transaction, as every participant gets it.
#[derive(Debug, Hash, Serialize, Deserialize)]
pub(super) struct Update {
    pub(super) id: TxnId,
    pub(super) timestamp: Timestamp,
    pub(super) txn: Txn,
}

/// The Read-set of a query.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) enum ReadSet {
    Keys(Arc<[Claim]>),
    /// For a restarted update, which must not wait for its own place in the Commit-set.
    KeysToRestart(Arc<[Claim]>),
    /// All items, a page at a time.
    PageAfter(Option<Key>),
}

/// How far an update has come at one site, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) enum Progress {
    /// The site has yet to tell a coordinator that took over.
    Unknown,
    Queued,
    Replied,
    /// It has replied, and wants the reply back.
    Cancelling(GrantId),
    Summitted,
    Executed,
    Committing,
    Committed,
    Withdrawn,
}

/// What one site's run of an update gave.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Execution {
    pub(super) result: Result<Outcome, TxnError>,
    /// The sum of the version numbers that it started from.
    pub(super) freshness: u64,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) enum Message {
    Read(RoundId, ReadSet),
    Values(RoundId, Result<Page, TxnError>),

    /// With the working sites of the chosen write quorum.
    Transaction(Arc<Update>, NodeSet),
    /// `reply`, `cancel-reply`, `commit-request` and `committed`.
    Report(TxnId, Progress, Option<Execution>),
    ConfirmCancelReply(TxnId, GrantId),
    Summit(TxnId),
    Commit(TxnId),
    Restart(Arc<Update>),
    /// Ends an update whose commit-requests hold no read quorum.
    Withdraw(TxnId),
    /// Asks the receiver to coordinate among these sites, as the coordinator has failed.
    TakeOver(Arc<Update>, NodeSet),
    Failed,

    ReadAll(RoundId, Option<Key>),
    /// The answer to `read-all`.
    All(RoundId, Page),
    PrepareStart(RoundId, Option<Key>),
    /// The answer to `prepare-start`.
    Holdings(RoundId, Page),
    StartData(RoundId, Page),
    DataReceived(RoundId),
    Start(Arc<[(NodeId, Life)]>),
}

impl Message {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Read(..) => "read",
            Self::Values(..) => "values",
            Self::Transaction(..) => "transaction",
            Self::Report(_, Progress::Replied, _) => "reply",
            Self::Report(_, Progress::Cancelling(_), _) => "cancel-reply",
            Self::Report(_, Progress::Executed, _) => "commit-request",
            Self::Report(_, Progress::Committed, _) => "committed",
            Self::Report(..) => "report",
            Self::ConfirmCancelReply(..) => "confirm-cancel-reply",
            Self::Summit(_) => "summit",
            Self::Commit(_) => "commit",
            Self::Restart(_) => "restart",
            Self::Withdraw(_) => "withdraw",
            Self::TakeOver(..) => "take-over",
            Self::Failed => "failed",
            Self::ReadAll(..) => "read-all",
            Self::All(..) => "all",
            Self::PrepareStart(..) => "prepare-start",
            Self::Holdings(..) => "holdings",
            Self::StartData(..) => "start-data",
            Self::DataReceived(_) => "data-received",
            Self::Start(_) => "start",
        }
    }

    /// Whether a failed site acts on it.
    pub(super) fn is_for_recovery(&self) -> bool {
        matches!(
            self,
            Self::Failed
                | Self::All(..)
                | Self::PrepareStart(..)
                | Self::Holdings(..)
                | Self::StartData(..)
                | Self::DataReceived(_)
                | Self::Start(_)
        )
    }
}
