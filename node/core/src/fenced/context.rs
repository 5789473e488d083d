//! What every part of a fenced node shares: its view, its lease and its way out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use circlet_quorum::Picker;
use rand::Rng;

use super::lease::Leases;
use super::message::{Comparison, Fitness, Message, Phase, RoundId};
use super::quorums::Quorums;
use super::replica::Job;
use super::request::{Origin, Request};
use super::spans::Gap;
use super::state::NodeState;
use super::view::{Incarnation, Member, Process, View};
use crate::cache::Pinned;
use crate::io::Io;
use crate::locks::Timestamp;
use crate::node::Wire;
use crate::planted::planted;
use crate::time::Backoff;
use crate::{
    Change, DiskRequest, Epoch, Event, Instant, Key, KeyRange, Mark, NodeId, NodeSet, Outcome,
    ScanBound, Settings, TxnError, TxnId,
};

/// What follows a reply from storage.
#[derive(Clone, Debug, Hash)]
pub(super) enum Then {
    Nothing,
    Send(NodeId, Box<Message>),
    Run(Pinned, Job),
    LoadOwners(KeyRange),
    Acknowledge(TxnId),
    BecomeReady,
    Settled,
    SendPage(NodeId, RoundId),
    SendDifferences(NodeId, RoundId, Arc<Comparison>),
    /// With the last key of the range.
    SendChanges(NodeId, RoundId, Option<Key>),
    CopyOn(RoundId),
    Sweep,
}

/// A request at storage. What follows it lapses with its epoch.
#[derive(Clone, Debug, Hash)]
pub(super) struct DiskWork {
    pub(super) epoch: Epoch,
    pub(super) then: Then,
    pub(super) sync_asked: Option<Instant>,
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
    /// How often a watch reads although it has heard of no change.
    pub(super) watch_refresh: Duration,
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
            watch_refresh: lease * 20,
        }
    }
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Context {
    pub(super) io: Io<Message, DiskWork>,
    pub(super) settings: Settings,
    pub(super) state: NodeState,
    pub(super) incarnation: Incarnation,
    pub(super) timing: Timing,
    pub(super) phase: Phase,
    pub(super) leases: Leases,
    pub(super) quorums: Quorums,
    pub(super) fitness: Fitness,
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
    /// For the node's own requests.
    pub(super) answers: VecDeque<(Origin, Result<Outcome, TxnError>)>,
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

    pub(super) fn offers_version_2(&self) -> bool {
        self.settings.max_version.max(self.state.format()) >= 2
    }

    /// A smaller system than the setting asks for was the operator's choice too.
    pub(super) fn min_copies(&self) -> usize {
        self.settings.min_copies.min(self.view().ring.nodes().len())
    }

    /// Whether this node's disk is one that the view knows.
    pub(super) fn has_vote(&self) -> bool {
        self.view().knows(self.me(), self.state.disk)
    }

    /// This node's entry among the members, if its disk is the one that the view means.
    pub(super) fn member(&self) -> Option<&Member> {
        let member = self.view().members.get(&self.me());
        member.filter(|_| self.has_vote())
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

    /// A voter that has accepted a next view backs no more leases in this one.
    pub(super) fn grants_leases(&self) -> bool {
        self.state.accepted.is_none() && self.member().is_some()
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
        let Origin::Client(id) = request.origin else {
            return self.answers.push_back((request.origin, result));
        };
        self.in_flight.requests -= 1;
        self.in_flight.bytes -= request.bytes;
        self.io.answer(id, result);
    }

    pub(super) fn send(&mut self, to: NodeId, message: Message) {
        self.send_all(NodeSet::of(to), message);
    }

    pub(super) fn send_all(&mut self, to: NodeSet, message: Message) {
        let epoch = self.epoch();
        let wire = match self.view().is_version_2() || message.carries_version_2() {
            true => Wire::Fenced2,
            false => Wire::Fenced,
        };
        let wrap = |message| crate::Message(wire(epoch, message));
        self.io.send(to, message, wrap);
    }

    pub(super) fn ask_disk(&mut self, request: DiskRequest, then: Then) {
        let syncs = matches!(request, DiskRequest::Write { sync: true, .. });
        let work = DiskWork {
            epoch: self.epoch(),
            then,
            sync_asked: syncs.then_some(self.now()),
        };
        self.io.ask_disk(request, work);
    }

    pub(super) fn scan(&mut self, Gap { range, keys }: Gap, then: Then) {
        let end = range.end().clone();
        self.io.report(Event::ScanBound(ScanBound { end, keys }));
        super::compare::scan(self, range.key_before(), then);
    }

    /// Writes without a sync.
    pub(super) fn write(&mut self, changes: Vec<Change>) {
        if !changes.is_empty() {
            let sync = false;
            self.ask_disk(DiskRequest::Write { changes, sync }, Then::Nothing);
        }
    }

    /// Does `then` once these changes and all before them are durable.
    pub(super) fn sync(&mut self, changes: Vec<Change>, then: Then) {
        let sync = true;
        self.ask_disk(DiskRequest::Write { changes, sync }, then);
    }

    pub(super) fn state_change(&self) -> Change {
        Change::State(Box::new(self.state.clone()))
    }

    /// Usable members that hold all data: a read quorum, without slow ones if that can be. While
    /// the readers hold none, a whole write quorum stands in.
    pub(super) fn pick_read(&mut self) -> Option<NodeSet> {
        let (ring, io) = (&self.quorums.ring, &mut self.io);
        let usable = self.usable & self.quorums.readers;
        let prompt = self
            .picker
            .pick_read(ring, usable - self.slow, io.me, &mut io.rng);
        prompt
            .or_else(|| ring.pick_read(usable, io.me, &mut io.rng))
            .or_else(|| {
                let whole = self.quorums.pick_whole(self.usable, io.me, &mut io.rng);
                whole.inspect(|_| io.marks.hit(Mark::WriteQuorumRead))
            })
    }

    /// The same, but the one that other queries have just taken if that is still good. They then
    /// share their packets.
    pub(super) fn share_read(&mut self) -> Option<NodeSet> {
        let prompt = self.usable - self.slow;
        if let Some(quorum) = self.shared_quorum
            && quorum.is_subset(prompt)
        {
            self.picker.count_read();
            return Some(quorum);
        }
        self.shared_quorum = self.pick_read();
        self.shared_quorum
    }

    /// The members in a write quorum. All are usable and together they hold all data, so they
    /// hold a read quorum, which is what makes any two such sets meet.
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
        let (quorums, me) = (&self.quorums, self.me());
        let avoid = quorums.members - usable;
        let mut quorum = if self.view().transition.is_some() {
            avoid.is_empty().then_some(quorums.members)?
        } else {
            let among_members =
                picker.pick_write(&quorums.ring, quorums.readers & usable, avoid, me, rng);
            among_members.or_else(|| quorums.pick_whole(usable, me, rng))? & quorums.members
        };
        let mut spare = (usable - quorum).iter();
        while quorum.len() < self.min_copies() {
            quorum.insert(spare.next()?);
        }
        Some(quorum)
    }
}
