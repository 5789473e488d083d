//! What every module of a site shares.

use std::time::Duration;

use circlet_quorum::Picker;

use super::data::Read;
use super::links::{Life, Links};
use super::message::{Message, RoundId};
use crate::cache::Pinned;
use crate::io::Io;
use crate::{DiskRequest, Instant, NodeId, NodeSet, RequestId, Ring, TxnId};

/// What follows a reply from storage.
#[derive(Clone, Debug, Hash)]
pub(super) enum Then {
    Answer(Pinned, Read),
    SendValues(NodeId, RoundId),
    SendHoldings(NodeId, RoundId),
    Committed(TxnId),
    DataReceived(NodeId, RoundId),
    Copied(RoundId),
}

/// A client that waits for its answer.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Client {
    pub(super) request: RequestId,
    pub(super) deadline: Instant,
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Context {
    /// Work at storage is tagged with the site's life, and lapses with it.
    pub(super) io: Io<Message, (Life, Then)>,
    pub(super) links: Links,
    pub(super) ring: Ring,
    /// The paper's "certain timeout".
    pub(super) timeout: Duration,
    pub(super) picker: Picker,
    /// Starts at random, so that a restarted site uses no id twice.
    pub(super) serial: u64,
}

impl Context {
    pub(super) fn me(&self) -> NodeId {
        self.io.me
    }

    pub(super) fn now(&self) -> Instant {
        self.io.now
    }

    pub(super) fn working(&self) -> NodeSet {
        self.links.working
    }

    pub(super) fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(super) fn next_round(&mut self) -> RoundId {
        RoundId(self.next_serial())
    }

    pub(super) fn send(&mut self, to: NodeId, message: Message) {
        if to == self.me() {
            self.io.loopback.push_back(message);
        } else {
            self.links.send(&mut self.io.outputs, to, message);
        }
    }

    pub(super) fn multicast(&mut self, to: NodeSet, message: &Message) {
        for site in to {
            self.send(site, message.clone());
        }
    }

    pub(super) fn ask_disk(&mut self, request: DiskRequest, then: Then) {
        self.io.ask_disk(request, (self.links.life, then));
    }

    /// A working read quorum, without the sites in `avoid` if that can be.
    pub(super) fn pick_read(&mut self, avoid: NodeSet) -> Option<NodeSet> {
        let (working, io) = (self.links.working, &mut self.io);
        let mut among = |sites| self.picker.pick_read(&self.ring, sites, io.me, &mut io.rng);
        among(working - avoid).or_else(|| among(working))
    }

    /// The working sites of a working write quorum, which is a whole one if that can be.
    pub(super) fn pick_write(&mut self) -> Option<NodeSet> {
        let (working, ring, io) = (self.links.working, &self.ring, &mut self.io);
        let mut without = |avoid| {
            self.picker
                .pick_write(ring, working, avoid, io.me, &mut io.rng)
        };
        let quorum = without(ring.nodes() - working).or_else(|| without(NodeSet::EMPTY))?;
        Some(quorum & working)
    }
}
