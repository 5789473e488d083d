//! What a node says about itself.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::fenced::Quorums;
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
    /// The version of the protocol in that view.
    #[serde(default = "one")]
    pub version: u32,
    /// The nodes that have once caught up on their present disks, members or not. A node of the
    /// first release leaves it empty.
    #[serde(default)]
    pub intact: NodeSet,
    /// The lease length, or zero from a node of the first release.
    #[serde(default)]
    pub lease: Duration,
    /// The fewest members to which this node gives a write.
    #[serde(default = "one")]
    pub min_copies: usize,
    /// Whether this node asks to be passed over, for its slow disk or links.
    #[serde(default)]
    pub slow: bool,
    /// Queries that this node holds back until something changes.
    #[serde(default)]
    pub watchers: usize,
    /// The owners whose records this node has.
    #[serde(default)]
    pub owners: usize,
}

fn one<T: From<u8>>() -> T {
    1.into()
}

impl Status {
    /// The nodes of the quorum system in force, and of the one that is to follow it.
    pub fn seated(&self) -> NodeSet {
        self.ring.nodes() | self.next_ring.as_ref().map_or(NodeSet::EMPTY, Ring::nodes)
    }

    /// Whether the nodes that this one hears could form the next view without `nodes`.
    pub fn can_spare(&self, nodes: NodeSet) -> bool {
        let rest = self.reachable - nodes;
        let quorums = Quorums {
            ring: self.ring.clone(),
            members: self.members,
            readers: self.readers,
            intact: self.intact,
            whole_writes_rule: self.version >= 2,
        };
        quorums.decide(rest) && quorums.hold_all(rest)
    }
}

/// Why a node cannot coordinate a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Hindrance {
    /// The node hears from too few nodes to hold a lease or to change the view.
    #[error("it does not reach a majority of its view, or a whole write quorum")]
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
