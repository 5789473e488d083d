//! What a node says about itself.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::fenced::is_majority;
use crate::{Epoch, NodeSet, Ring};

/// One node's knowledge of the cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The number of the latest view that the node knows.
    pub epoch: Epoch,
    /// The quorum system in force.
    pub ring: Ring,
    /// The system to which the cluster is moving.
    pub next_ring: Option<Ring>,
    /// The nodes that take writes.
    pub members: NodeSet,
    /// The members that have caught up, and so serve reads.
    pub readers: NodeSet,
    /// The nodes that this one has heard from lately, and itself.
    pub reachable: NodeSet,
    /// Whether this node answers reads now: it has caught up and holds a lease in an active view.
    pub serving: bool,
    /// How long its lease still runs.
    pub lease_left: Duration,
    /// Why this node could not coordinate a query now.
    pub read_hindrance: Option<Hindrance>,
    /// Why this node could not coordinate an update now.
    pub write_hindrance: Option<Hindrance>,
    /// Transactions that this node is coordinating.
    pub requests: usize,
    /// Transactions that hold or await locks here.
    pub locks: usize,
    /// Updates that are staged here and not yet released.
    pub staged: usize,
    /// Reads that this node has answered as a replica since it started.
    pub reads_served: u64,
}

impl Status {
    /// The nodes of the quorum system in force, and of the one that is to follow it.
    pub fn seated(&self) -> NodeSet {
        self.ring.nodes() | self.next_ring.as_ref().map_or(NodeSet::EMPTY, Ring::nodes)
    }

    /// Whether the members that this node hears could form the next view without `nodes`.
    pub fn can_spare(&self, nodes: NodeSet) -> bool {
        let rest = self.reachable - nodes;
        is_majority(self.members, rest) && self.ring.has_read_quorum(self.readers & rest)
    }
}

/// Why a node cannot coordinate a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Hindrance {
    /// The node hears from too few members.
    #[error("it does not reach a majority of its view")]
    NoMajority,
    /// The node was excluded or has restarted, and awaits a new view.
    #[error("it is not a member of the view")]
    NotAMember,
    /// The view is not active yet.
    #[error("a view change is under way")]
    ViewChange,
    /// The members that respond hold no quorum of the kind needed.
    #[error("the members that respond hold no quorum")]
    NoQuorum,
    /// The view is smaller than [`Settings::min_copies`](crate::Settings::min_copies).
    #[error("the view has fewer members than a write must have copies")]
    TooFewCopies,
    /// Under the published protocol: the node has yet to recover.
    #[error("it is in the failed state")]
    Failed,
}
