//! What goes into a node and what comes out.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{Hash, Hasher};
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};

use crate::{
    DiskReply, DiskRequest, Epoch, Instant, Marks, Message, NodeId, NodeSet, Outcome, Ring,
    ScanBound, Txn, TxnError,
};

/// The driver's name for a client's request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// Something that happened to a node.
#[derive(Clone, Debug)]
pub enum Input {
    /// A client's transaction. It gets exactly one [`Output::Answer`].
    Request(RequestId, Txn),
    /// A peer's message. Messages may be lost, repeated and reordered.
    Message(NodeId, Message),
    /// The reply to the oldest open [`Output::Disk`].
    Disk(DiskReply),
    /// The time that [`Node::wake_at`](crate::Node::wake_at) gave has come.
    Wake,
    /// An operator's order. It may lapse with the view, so repeat it until a view shows it.
    Command(Command),
}

/// An operator's order.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Command {
    /// Moves the cluster to another quorum system, or other nodes.
    Reconfigure {
        /// The new system and its nodes.
        ring: Ring,
        /// Where to reach nodes that the cluster does not know yet.
        addresses: BTreeMap<NodeId, String>,
    },
    /// States that these nodes are dead, so that the rest go on without a majority.
    Fence(NodeSet),
    /// Ends this epoch if it is the current one, even if nothing else changes.
    Renew(Epoch),
    /// Moves to an epoch above any that a cluster in this one could soon reach, even by a fence.
    /// Later versions then outrank those of the cluster that a backup was taken from.
    Outrank(Epoch),
    /// Prepares this node to stop: it takes no more requests, finishes those that it has, lets the
    /// others go on without it, and then reports [`Event::Left`]. This order does not lapse.
    Leave,
}

/// Something that the driver must do.
#[derive(Clone, Debug)]
pub enum Output {
    /// Answer a client.
    Answer(RequestId, Result<Outcome, TxnError>),
    /// Send a message to each of these peers.
    Send(NodeSet, Message),
    /// Pass a request to storage.
    Disk(DiskRequest),
    /// Log an event.
    Event(Event),
}

/// A change that an operator would want to see.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The node has learnt of a view.
    View {
        /// The view's number.
        epoch: Epoch,
        /// The quorum system in force.
        ring: Ring,
        /// The nodes that take writes.
        members: NodeSet,
        /// The members that also serve reads.
        readers: NodeSet,
        /// Addresses of nodes that were added by reconfiguration.
        addresses: BTreeMap<NodeId, String>,
    },
    /// The view has begun to take transactions at this node. The requests to storage before this
    /// hold, applied or staged, the node's part of all that earlier epochs commit, and no write of
    /// this one. Snapshots rely on that.
    Active(Epoch),
    /// The node has copied all data that it lacked.
    Copied,
    /// A peer belongs to another cluster, or was founded with another quorum system or lease. It
    /// is ignored.
    ForeignPeer(NodeId),
    /// A peer knows only an older version of the protocol than the view's, and is ignored.
    OutdatedPeer(NodeId),
    /// This node's syncs have become slow, or quick again.
    SlowDisk(bool),
    /// Grants have begun to reach this node too late for a lease, or have ceased to.
    SlowLinks(bool),
    /// Data from a peer has stopped arriving though its heartbeats do, or arrives again.
    StuckLink(NodeId, bool),
    /// After [`Command::Leave`]: the node has handed over what it can, and may stop.
    Left,
    /// Under the published protocol: the node is working, and takes these nodes to be.
    Working(NodeSet),
    /// Under the published protocol: the node has stopped working, and will recover.
    Failed(Failure),
    /// The protocol has no means to carry out a [`Command`].
    CommandIgnored,
    /// The request to storage that follows is a scan, and no more than this is needed of it. A
    /// driver that pays no heed is only slower.
    ScanBound(ScanBound),
}

/// Why a node of the published protocol entered the failed state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// Too many of its peers have failed.
    #[error("the working nodes hold no read quorum")]
    NoReadQuorum,
    /// It got the paper's `failed` message.
    #[error("a coordinator found no working read quorum")]
    Told,
    /// A time-out was wrong, or a partition has healed.
    #[error("other nodes took it to have failed")]
    Suspected,
    /// An update has waited for its commit for many time-outs.
    #[error("its scheduler has come to a standstill")]
    Standstill,
}

/// A protocol's side of the driver. `M` is its message, and `T` says what to do with a reply
/// from storage.
#[derive(Clone, Debug)]
pub(crate) struct Io<M, T> {
    pub(crate) me: NodeId,
    pub(crate) now: Instant,
    pub(crate) rng: Xoshiro256PlusPlus,
    pub(crate) marks: Marks,
    pub(crate) outputs: VecDeque<Output>,
    /// Messages from the node to itself.
    pub(crate) loopback: VecDeque<M>,
    at_disk: VecDeque<(Instant, T)>,
}

impl<M: Clone, T> Io<M, T> {
    pub(crate) fn new(me: NodeId, now: Instant, seed: u64) -> Self {
        Self {
            me,
            now,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            marks: Marks::default(),
            outputs: VecDeque::new(),
            loopback: VecDeque::new(),
            at_disk: VecDeque::new(),
        }
    }

    /// Sends to `to`, which may include this node. `wrap` makes the message fit for the wire.
    pub(crate) fn send(&mut self, mut to: NodeSet, message: M, wrap: impl FnOnce(M) -> Message) {
        if to.remove(self.me) {
            if to.is_empty() {
                return self.loopback.push_back(message);
            }
            self.loopback.push_back(message.clone());
        }
        if !to.is_empty() {
            self.outputs.push_back(Output::Send(to, wrap(message)));
        }
    }

    pub(crate) fn answer(&mut self, request: RequestId, result: Result<Outcome, TxnError>) {
        self.outputs.push_back(Output::Answer(request, result));
    }

    pub(crate) fn report(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    pub(crate) fn ask_disk(&mut self, request: DiskRequest, then: T) {
        self.at_disk.push_back((self.now, then));
        self.outputs.push_back(Output::Disk(request));
    }

    /// Whether storage has replied to every request.
    pub(crate) fn disk_is_idle(&self) -> bool {
        self.at_disk.is_empty()
    }

    /// What was to follow the reply that storage has just given.
    pub(crate) fn disk_replied(&mut self) -> Option<T> {
        self.at_disk.pop_front().map(|(_, then)| then)
    }

    /// Whether work that can be refused or dropped should be, to bound the queue at storage.
    pub(crate) fn disk_is_backed_up(&self) -> bool {
        self.at_disk.len() >= 8192
    }

    /// How long the oldest request has been at storage.
    pub(crate) fn disk_delay(&self) -> Duration {
        let oldest = self.at_disk.front();
        oldest.map_or(Duration::ZERO, |(asked, _)| self.now.since(*asked))
    }
}

impl<M: Hash, T: Hash> Hash for Io<M, T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let next_draw = self.rng.clone().next_u64();
        (self.me, self.now, next_draw, &self.loopback, &self.at_disk).hash(state);
    }
}
