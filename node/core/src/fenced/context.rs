//! What every part of a fenced node shares: its view, its lease and its way out.

use std::time::Duration;

use circlet_quorum::Picker;
use rand::Rng;

use super::lease::Leases;
use super::message::{Message, Phase, RoundId};
use super::replica::Job;
use super::request::Request;
use super::view::{Incarnation, Member, NodeState, Process, View, is_majority};
use crate::cache::Pinned;
use crate::io::Io;
use crate::locks::Timestamp;
use crate::node::Wire;
use crate::planted::planted;
use crate::time::Backoff;
use crate::{Change, Epoch, Instant, Mark, NodeId, NodeSet, Outcome, Settings, TxnError, TxnId};

/// What follows a reply from storage.
#[derive(Clone, Debug, Hash)]
pub(super) enum Then {
    Nothing,
    Send(NodeId, Box<Message>),
    Run(Pinned, Job),
    Acknowledge(TxnId),
    BecomeReady,
    SendPage(NodeId, RoundId),
    CopyOn(RoundId),
    Sweep,
}

/// The spans that follow from a view's lease.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Timing {
    /// How long a grant binds its grantor, and how long a silent node stays a member.
    pub(super) lease: Duration,
    pub(super) heartbeat: Duration,
    /// After this much silence, quorums avoid a node.
    pub(super) suspicion: Duration,
    /// The first wait for an answer before asking again.
    pub(super) retry: Duration,
    /// How long a client's request may take.
    pub(super) request: Duration,
}

impl Timing {
    pub(super) fn of(view: &View) -> Self {
        let lease = view.lease;
        Self {
            lease,
            heartbeat: lease / 5,
            suspicion: lease / 2,
            retry: lease / 16,
            request: lease * 4,
        }
    }
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Context {
    /// Work at storage is tagged with its epoch, and lapses with it.
    pub(super) io: Io<Message, (Epoch, Then)>,
    pub(super) settings: Settings,
    pub(super) state: NodeState,
    pub(super) incarnation: Incarnation,
    pub(super) timing: Timing,
    pub(super) phase: Phase,
    pub(super) leases: Leases,
    pub(super) members: NodeSet,
    pub(super) readers: NodeSet,
    /// The members that are believed to answer.
    pub(super) usable: NodeSet,
    /// Members that left a read unanswered and have sent nothing since.
    pub(super) slow: NodeSet,
    pub(super) picker: Picker,
    /// The read quorum of the queries that have begun since the node last settled.
    pub(super) shared_quorum: Option<NodeSet>,
    pub(super) lamport: Timestamp,
    pub(super) serial: u64,
    pub(super) in_flight: Load,
}

/// The requests that a node has admitted and not yet answered.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Load {
    pub(super) requests: usize,
    pub(super) bytes: usize,
}

impl Context {
    pub(super) fn me(&self) -> NodeId {
        self.io.me
    }

    pub(super) fn now(&self) -> Instant {
        self.io.now
    }

    pub(super) fn view(&self) -> &View {
        &self.state.view
    }

    pub(super) fn epoch(&self) -> Epoch {
        self.state.view.epoch
    }

    pub(super) fn process(&self) -> Process {
        Process {
            disk: self.state.disk,
            incarnation: self.incarnation,
        }
    }

    /// This node's entry in the view, if its disk is the one that the view means.
    pub(super) fn voter(&self) -> Option<&Member> {
        let member = self.view().members.get(&self.me());
        member.filter(|member| member.owns(self.state.disk))
    }

    /// Whether the view names this very process of `id`. A restarted node has lost its locks,
    /// so it takes no part in transactions until a new view names it.
    pub(super) fn is_seated(&self, id: NodeId, process: Process) -> bool {
        let seated = self
            .view()
            .members
            .get(&id)
            .and_then(|member| member.process);
        seated == Some(process)
            || (planted!(RestartKeepsSeat) && seated.is_some_and(|own| own.disk == process.disk))
    }

    pub(super) fn is_majority(&self, nodes: NodeSet) -> bool {
        is_majority(self.members, nodes)
    }

    /// A voter that has accepted a next view backs no more leases in this one.
    pub(super) fn grants_leases(&self) -> bool {
        self.state.accepted.is_none() && self.voter().is_some()
    }

    pub(super) fn lease_end(&self) -> Instant {
        self.leases.end(self.state.accepted.is_none())
    }

    pub(super) fn is_leased(&self) -> bool {
        self.phase != Phase::Outside && (self.now() < self.lease_end() || planted!(NoLeaseCheck))
    }

    pub(super) fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(super) fn next_round(&mut self) -> RoundId {
        RoundId(self.next_serial())
    }

    pub(super) fn backoff(&self) -> Backoff {
        Backoff::new(self.now(), self.timing.retry)
    }

    pub(super) fn mark(&mut self, mark: Mark) {
        self.io.marks.hit(mark);
    }

    pub(super) fn answer(&mut self, request: &Request, result: Result<Outcome, TxnError>) {
        self.in_flight.requests -= 1;
        self.in_flight.bytes -= request.bytes;
        self.io.answer(request.id, result);
    }

    pub(super) fn send(&mut self, to: NodeId, message: Message) {
        self.send_all(NodeSet::of(to), message);
    }

    pub(super) fn send_all(&mut self, to: NodeSet, message: Message) {
        let epoch = self.epoch();
        let wrap = |message| crate::Message(Wire::Fenced(epoch, message));
        self.io.send(to, message, wrap);
    }

    pub(super) fn ask_disk(&mut self, request: crate::DiskRequest, then: Then) {
        self.io.ask_disk(request, (self.epoch(), then));
    }

    /// Writes without a sync.
    pub(super) fn write(&mut self, changes: Vec<Change>) {
        if !changes.is_empty() {
            self.io.write(changes, false, (self.epoch(), Then::Nothing));
        }
    }

    /// Does `then` once these changes and all before them are durable.
    pub(super) fn sync(&mut self, changes: Vec<Change>, then: Then) {
        self.io.write(changes, true, (self.epoch(), then));
    }

    pub(super) fn state_change(&self) -> Change {
        Change::State(Box::new(self.state.clone()))
    }

    /// A read quorum of usable members, without slow ones if that can be.
    pub(super) fn pick_read(&mut self) -> Option<NodeSet> {
        let (ring, io) = (&self.state.view.ring, &mut self.io);
        let usable = self.usable & self.readers;
        let prompt = self
            .picker
            .pick_read(ring, usable - self.slow, io.me, &mut io.rng);
        prompt.or_else(|| ring.pick_read(usable, io.me, &mut io.rng))
    }

    /// The same, but the one that other queries have just taken if that is still good. They then
    /// share their packets.
    pub(super) fn share_read(&mut self) -> Option<NodeSet> {
        let prompt = (self.usable & self.readers) - self.slow;
        if let Some(quorum) = self.shared_quorum
            && quorum.is_subset(prompt)
        {
            self.picker.count_read();
            return Some(quorum);
        }
        self.shared_quorum = self.pick_read();
        self.shared_quorum
    }

    /// The members in a write quorum. All are usable, and those that have caught up hold a read
    /// quorum, which is what makes any two such sets meet.
    pub(super) fn pick_write(&mut self) -> Option<NodeSet> {
        let (mut picker, mut rng) = (self.picker.clone(), self.io.rng.clone());
        let mut among = |usable| self.write_quorum(usable, &mut picker, &mut rng);
        let quorum = among(self.usable - self.slow).or_else(|| among(self.usable));
        (self.picker, self.io.rng) = (picker, rng);
        quorum
    }

    pub(super) fn can_write(&self) -> bool {
        let (mut picker, mut rng) = (self.picker.clone(), self.io.rng.clone());
        self.write_quorum(self.usable, &mut picker, &mut rng)
            .is_some()
    }

    fn write_quorum(
        &self,
        usable: NodeSet,
        picker: &mut Picker,
        rng: &mut impl Rng,
    ) -> Option<NodeSet> {
        let (view, avoid) = (self.view(), self.members - usable);
        let mut quorum = if view.transition.is_some() {
            avoid.is_empty().then_some(self.members)?
        } else {
            picker.pick_write(&view.ring, self.readers & usable, avoid, self.me(), rng)?
                & self.members
        };
        let mut spare = (usable - quorum).iter();
        while quorum.len() < self.settings.min_copies {
            quorum.insert(spare.next()?);
        }
        Some(quorum)
    }
}
