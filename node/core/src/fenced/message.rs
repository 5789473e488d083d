//! The messages of the fenced protocol. Each travels with its sender's epoch.
//!
//! Frequent messages have short names and no field names, to keep their encoding small.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::view::{Ballot, Charter, Process, View};
use crate::execute::Claim;
use crate::locks::{GrantId, Timestamp};
use crate::{Epoch, Instant, Item, Items, Key, NodeSet, Page, TxnId};

/// Names one round of questions, so that a late answer cannot count for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct RoundId(pub(super) u64);

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) enum Message {
    /// With the reading of the receiver's clock from which the sender grants it a lease.
    #[serde(rename = "h")]
    Heartbeat(Arc<Heartbeat>, Option<Instant>),
    Prepare(Ballot),
    Promise(Ballot, Option<Box<(Ballot, View)>>),
    Accept(Ballot, Box<View>),
    Accepted(Ballot),
    /// The sender has promised this higher ballot.
    Outvoted(Ballot),
    Decided(Box<View>),

    /// Asks for the staged writes after this one.
    Gather(Option<TxnId>),
    Gathered {
        after: Option<TxnId>,
        staged: Vec<(TxnId, Items)>,
        more: bool,
    },

    #[serde(rename = "r")]
    Read(RoundId, Arc<[Claim]>),
    #[serde(rename = "v")]
    Values(RoundId, Result<Vec<Item>, Refusal>),

    #[serde(rename = "l")]
    Lock(TxnId, Timestamp, Arc<[Claim]>),
    #[serde(rename = "g")]
    Granted(TxnId, GrantId, Result<Vec<Item>, Refusal>),
    Recall(TxnId, GrantId),
    Yield(TxnId, GrantId),
    #[serde(rename = "s")]
    Stage(TxnId, Items),
    #[serde(rename = "a")]
    Staged(TxnId),
    /// Applies the transaction's writes if it staged any, and unlocks.
    #[serde(rename = "u")]
    Release(TxnId),
    /// Asks whether a transaction is over, in case its `Release` was lost.
    Inquire(TxnId),
    /// Committed writes, for members outside the write quorum.
    #[serde(rename = "n")]
    Learn(Items),

    /// Asks for the page after this key.
    Copy(RoundId, Option<Key>),
    Page(RoundId, Page),

    /// Tombstones, to be stored durably.
    Bury(RoundId, Items),
    Buried(RoundId),
    /// Tombstones that every member has stored, and so none needs.
    Purge(Items),
}

/// Why a replica gave no items.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Refusal {
    /// It has no lease, or too much to do.
    NotNow,
    TooLarge,
}

/// How far a node has come in its view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Phase {
    /// The view does not name this process.
    Outside,
    /// Collecting the other members' staged writes.
    Gathering,
    /// Holds them all durably.
    Ready,
    Active,
}

/// The part of a heartbeat that peers hear of as soon as it changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "PackedStanding", into = "PackedStanding")]
pub(crate) struct Standing {
    pub(super) epoch: Epoch,
    pub(super) phase: Phase,
    pub(super) leased: bool,
    /// The epoch in which the sender began the last copy that it finished.
    pub(super) copied: Epoch,
}

type PackedStanding = (Epoch, Phase, bool, Epoch);

impl From<PackedStanding> for Standing {
    fn from((epoch, phase, leased, copied): PackedStanding) -> Self {
        Self {
            epoch,
            phase,
            leased,
            copied,
        }
    }
}

impl From<Standing> for PackedStanding {
    fn from(standing: Standing) -> Self {
        (
            standing.epoch,
            standing.phase,
            standing.leased,
            standing.copied,
        )
    }
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    /// `None` from a node that has yet to learn its cluster.
    pub(super) charter: Option<Charter>,
    pub(super) process: Process,
    /// Orders the heartbeats of one process.
    pub(super) serial: u64,
    /// The sender's clock. Every heartbeat asks for a lease from this instant.
    pub(super) sent: Instant,
    pub(super) lamport: Timestamp,
    pub(super) standing: Standing,
    pub(super) hears: NodeSet,
    pub(super) has_staged: bool,
}

impl Message {
    pub(crate) fn is_about_views(&self) -> bool {
        matches!(
            self,
            Self::Heartbeat(..)
                | Self::Prepare(_)
                | Self::Promise(..)
                | Self::Accept(..)
                | Self::Accepted(_)
                | Self::Outvoted(_)
                | Self::Decided(_)
        )
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Heartbeat(..) => "heartbeat",
            Self::Prepare(_) => "prepare",
            Self::Promise(..) => "promise",
            Self::Accept(..) => "accept",
            Self::Accepted(_) => "accepted",
            Self::Outvoted(_) => "outvoted",
            Self::Decided(_) => "decided",
            Self::Gather(_) => "gather",
            Self::Gathered { .. } => "gathered",
            Self::Read(..) => "read",
            Self::Values(..) => "values",
            Self::Lock(..) => "lock",
            Self::Granted(..) => "granted",
            Self::Recall(..) => "recall",
            Self::Yield(..) => "yield",
            Self::Stage(..) => "stage",
            Self::Staged(_) => "staged",
            Self::Release(_) => "release",
            Self::Inquire(_) => "inquire",
            Self::Learn(_) => "learn",
            Self::Copy(..) => "copy",
            Self::Page(..) => "page",
            Self::Bury(..) => "bury",
            Self::Buried(_) => "buried",
            Self::Purge(_) => "purge",
        }
    }
}
