//! The messages of the fenced protocol. Each travels with its sender's epoch.
//!
//! Frequent messages have short names and no field names, to keep their encoding small.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::state::Ballot;
use super::view::{Charter, ClusterId, Process, View, is_default};
use crate::claims::{Claim, Claims};
use crate::locks::{GrantId, Timestamp};
use crate::reading::Reading;
use crate::{Epoch, Fingerprint, Instant, Item, Items, Key, NodeSet, Page, TxnId};

/// Names one round of questions, so that a late answer cannot count for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct RoundId(pub(super) u64);

/// A coordinator's name for a watch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct WatchId(pub(super) u64);

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) enum Message {
    /// With the reading of the receiver's clock from which the sender grants it a lease.
    #[serde(rename = "h")]
    Heartbeat(Arc<Heartbeat>, Option<Instant>),
    Prepare(Ballot),
    /// The same, for a view that an operator forces.
    PrepareFence(Ballot),
    Promise(Ballot, Option<Box<(Ballot, View)>>),
    Accept(Ballot, Box<View>),
    Accepted(Ballot),
    /// The sender has promised this higher ballot.
    Outvoted(Ballot),
    Decided(Box<View>),

    /// Follows the heartbeat that was sent at this time, but on the stream for data.
    #[serde(rename = "p")]
    Pulse(Instant),

    /// Asks for the staged writes after this one.
    Gather(Option<TxnId>),
    Gathered {
        after: Option<TxnId>,
        staged: Vec<(TxnId, Items)>,
        more: bool,
        /// On the last page.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        receipts: Vec<TxnId>,
    },

    #[serde(rename = "r")]
    Read(RoundId, Arc<[Claim]>),
    #[serde(rename = "v")]
    Values(RoundId, Result<Vec<Item>, Refusal>),
    /// A `Read` that has ranges or registers a watch.
    #[serde(rename = "R")]
    WideRead(RoundId, Claims, Option<WatchId>),
    #[serde(rename = "V")]
    WideValues(RoundId, Vec<Item>, Vec<Page>),
    /// A `WideRead` that asks only for a digest.
    #[serde(rename = "B")]
    BriefRead(RoundId, Claims, Option<WatchId>),
    #[serde(rename = "D")]
    Digest(RoundId, Fingerprint),
    /// Something that these watches have read has changed.
    #[serde(rename = "c")]
    Changed(Vec<WatchId>),

    #[serde(rename = "l")]
    Lock(TxnId, Timestamp, Arc<[Claim]>),
    #[serde(rename = "g")]
    Granted(TxnId, GrantId, Result<Vec<Item>, Refusal>),
    /// A `Lock` that has ranges.
    #[serde(rename = "L")]
    WideLock(TxnId, Timestamp, Claims),
    #[serde(rename = "G")]
    WideGranted(TxnId, GrantId, Vec<Item>, Vec<Page>),
    Recall(TxnId, GrantId),
    Yield(TxnId, GrantId),
    /// Follows the `Lock` of this batch. It is acknowledged as a `Stage` of the intent would be.
    #[serde(rename = "i")]
    Intend(TxnId, Items),
    #[serde(rename = "s")]
    Stage(TxnId, Items),
    #[serde(rename = "a")]
    Staged(TxnId),
    /// Asks after a `Stage`, which may be large and still on its way.
    Remind(TxnId),
    /// It never arrived.
    Missing(TxnId),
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
    Compare(RoundId, Arc<Comparison>),
    Differences(RoundId, Part),

    /// Tombstones, to be stored durably.
    Bury(RoundId, Items),
    Buried(RoundId),
    /// Tombstones that every member has stored, and so none needs.
    Purge(Items),
}

/// Asks for the items that the sender lacks.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Comparison {
    pub(super) after: Option<Key>,
    /// The answer ends with the item that reaches this size.
    pub(super) bytes: usize,
    /// Keys that have not changed in or after this epoch may be left out.
    pub(super) since: Option<Epoch>,
    /// The fingerprints of the sender's next items, sorted.
    pub(super) known: Vec<u64>,
}

/// Items from a range of keys.
#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Part {
    pub(super) items: Vec<(Key, Item)>,
    /// Where the range ends, unless it is the last.
    pub(super) last: Option<Key>,
}

impl From<Page> for Part {
    fn from(page: Page) -> Self {
        Self {
            last: page.next_after().cloned(),
            items: page.items,
        }
    }
}

/// Why a replica gave no items.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Refusal {
    /// It has no lease, or too much to do.
    NotNow,
    TooLarge,
    /// A range of the query keeps having staged writes.
    Busy,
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
    /// Whether it has anything to gather.
    pub(super) has_staged: bool,
    /// `None` from a node that knows only version 1.
    #[serde(rename = "2", default, skip_serializing_if = "Option::is_none")]
    pub(super) extension: Option<Extension>,
}

/// What version 2 adds to a heartbeat.
#[derive(Clone, Copy, Debug, Default, Hash, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Extension {
    #[serde(rename = "c")]
    pub(super) cluster: Option<ClusterId>,
    /// The last view in which the sender was ready, before this one.
    #[serde(rename = "r")]
    pub(super) last_ready: Epoch,
    /// The last view whose gathered writes it has durably applied.
    #[serde(rename = "s")]
    pub(super) settled: Epoch,
    #[serde(rename = "f", skip_serializing_if = "is_default")]
    pub(super) floor: Epoch,
    #[serde(rename = "t")]
    pub(super) sync_micros: u32,
    #[serde(rename = "x", skip_serializing_if = "is_default")]
    pub(super) fitness: Fitness,
}

/// Why a node would rather not be a member. Peers hear of a change at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Fitness {
    /// It is about to stop, and has finished its requests.
    pub(super) leaving: bool,
    pub(super) slow_disk: bool,
    /// Grants reach it too late to make a lease.
    pub(super) slow_links: bool,
    /// It will hold no lease again in this epoch, so no vote need wait for that.
    pub(super) resigned: bool,
}

impl Heartbeat {
    /// The extension, with defaults for a node of version 1.
    pub(super) fn extended(&self) -> Extension {
        self.extension.unwrap_or_default()
    }
}

impl Extension {
    pub(super) fn sync_time(&self) -> Duration {
        Duration::from_micros(self.sync_micros.into())
    }
}

impl Message {
    /// These four take the forms of version 1 where those will do.
    pub(super) fn read(round: RoundId, claims: &Claims, watch: Option<WatchId>) -> Self {
        match claims.ranges.is_empty() && watch.is_none() {
            true => Self::Read(round, claims.keys.clone()),
            false => Self::WideRead(round, claims.clone(), watch),
        }
    }

    pub(super) fn values(round: RoundId, answer: Result<Reading, Refusal>) -> Self {
        match answer {
            Ok(it) if !it.pages.is_empty() => Self::WideValues(round, it.items, it.pages),
            _ => Self::Values(round, answer.map(|reading| reading.items)),
        }
    }

    pub(super) fn lock(txn: TxnId, timestamp: Timestamp, claims: &Claims) -> Self {
        match claims.ranges.is_empty() {
            true => Self::Lock(txn, timestamp, claims.keys.clone()),
            false => Self::WideLock(txn, timestamp, claims.clone()),
        }
    }

    pub(super) fn granted(txn: TxnId, grant: GrantId, answer: Result<Reading, Refusal>) -> Self {
        match answer {
            Ok(it) if !it.pages.is_empty() => Self::WideGranted(txn, grant, it.items, it.pages),
            _ => Self::Granted(txn, grant, answer.map(|reading| reading.items)),
        }
    }

    /// Whether a node of version 1 would misread it, even in a view of that version.
    pub(super) fn carries_version_2(&self) -> bool {
        match self {
            Self::Accept(_, view) | Self::Decided(view) => view.is_version_2(),
            Self::Promise(_, Some(accepted)) => accepted.1.is_version_2(),
            _ => false,
        }
    }

    pub(crate) fn is_about_views(&self) -> bool {
        matches!(
            self,
            Self::Heartbeat(..)
                | Self::Prepare(_)
                | Self::PrepareFence(_)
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
            Self::Prepare(_) | Self::PrepareFence(_) => "prepare",
            Self::Promise(..) => "promise",
            Self::Accept(..) => "accept",
            Self::Accepted(_) => "accepted",
            Self::Outvoted(_) => "outvoted",
            Self::Decided(_) => "decided",
            Self::Pulse(_) => "pulse",
            Self::Gather(_) => "gather",
            Self::Gathered { .. } => "gathered",
            Self::Read(..) | Self::WideRead(..) | Self::BriefRead(..) => "read",
            Self::Values(..) | Self::WideValues(..) | Self::Digest(..) => "values",
            Self::Lock(..) | Self::WideLock(..) => "lock",
            Self::Granted(..) | Self::WideGranted(..) => "granted",
            Self::Changed(_) => "changed",
            Self::Recall(..) => "recall",
            Self::Yield(..) => "yield",
            Self::Intend(..) => "intend",
            Self::Stage(..) => "stage",
            Self::Staged(_) => "staged",
            Self::Remind(_) => "remind",
            Self::Missing(_) => "missing",
            Self::Release(_) => "release",
            Self::Inquire(_) => "inquire",
            Self::Learn(_) => "learn",
            Self::Copy(..) | Self::Compare(..) => "copy",
            Self::Page(..) | Self::Differences(..) => "page",
            Self::Bury(..) => "bury",
            Self::Buried(_) => "buried",
            Self::Purge(_) => "purge",
        }
    }
}
