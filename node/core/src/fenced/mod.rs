//! The fenced protocol: the paper's quorums and priority queues, made safe by views and leases.
//!
//! **Invariant.** A value is visible anywhere only after it is durable on every member of some
//! write quorum, and those members hold a read quorum.
//!
//! - An update ([`update`], [`batch`]) locks its keys at the members in a write quorum, runs once
//!   at its coordinator, stages the results durably, and releases them.
//! - A query ([`query`]) asks one read quorum. A [`replica`] answers when none of the keys has a
//!   staged write, and only under a [`lease`].
//! - A [`view`] says who the members are. When one fails, restarts or returns, [`succession`]
//!   plans the next view, [`agreement`] chooses it, and [`activation`] finishes the updates that
//!   were cut short. Messages about data count only in the epoch in which they were sent.
//! - A node that returns takes writes at once, and serves reads when it has made a [`copy`].
//!
//! Left out on purpose: a log, a leader, and agreement on anything but views.

mod activation;
mod agreement;
mod batch;
mod context;
mod copy;
mod lease;
mod membership;
mod message;
mod peers;
mod query;
mod queue;
mod replica;
mod request;
mod succession;
mod sweep;
mod update;
mod view;

use rand::Rng;

use self::activation::Activation;
use self::agreement::Agreement;
use self::context::{Context, Then, Timing};
use self::copy::Copier;
use self::lease::Leases;
pub(crate) use self::message::Message;
use self::message::{Phase, Refusal, Standing};
use self::peers::Peers;
use self::query::Queries;
use self::replica::{Asker, Job, Purpose, Replica};
use self::request::Request;
use self::succession::Succession;
use self::sweep::Sweeper;
use self::update::Updates;
pub(crate) use self::view::Charter;
use self::view::Incarnation;
pub use self::view::NodeState;
pub(crate) use self::view::is_majority;
use crate::io::Io;
use crate::node::Wire;
use crate::planted::planted;
use crate::{
    DiskReply, DiskRequest, Epoch, Hindrance, Input, Instant, Mark, Marks, NodeId, NodeSet, Output,
    RequestId, Settings, Status, Stored, Txn, TxnError,
};

/// The most bytes of transactions that a node coordinates at once.
const MAX_REQUEST_BYTES: usize = 64 << 20;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Fenced {
    cx: Context,
    peers: Peers,
    succession: Succession,
    agreement: Agreement,
    activation: Activation,
    replica: Replica,
    queries: Queries,
    updates: Updates,
    copier: Copier,
    sweeper: Sweeper,
    next_heartbeat: Instant,
    /// Runs only while requests are in flight.
    next_retry: Option<Instant>,
    heartbeats_sent: u64,
    announced: Option<Standing>,
    /// Whether the node heard a majority of its view when it last looked.
    has_majority: bool,
    foreign: NodeSet,
    /// Something has changed that bears on who is usable, or on the next view.
    stirred: bool,
    /// Inputs have arrived since the node last settled.
    unsettled: bool,
}

impl Fenced {
    pub(crate) fn start(
        id: NodeId,
        settings: Settings,
        stored: Stored,
        now: Instant,
        seed: u64,
    ) -> Self {
        let mut io = Io::new(id, now, seed);
        let view = &stored.state.view;
        let members = view.member_set();
        io.report(view.to_event());
        // The grants that this node made before it stopped are forgotten, but still bind it.
        let unknown_until = if planted!(GrantorForgets) {
            now
        } else {
            now + view.lease
        };
        let mut cx = Context {
            incarnation: Incarnation(io.rng.next_u64()),
            io,
            timing: Timing::of(view),
            phase: Phase::Outside,
            leases: Leases::new(id, members, view.lease, unknown_until),
            members,
            readers: view.readers(),
            usable: NodeSet::EMPTY,
            slow: NodeSet::EMPTY,
            picker: Default::default(),
            shared_quorum: None,
            lamport: Default::default(),
            serial: 0,
            in_flight: Default::default(),
            state: stored.state,
            settings,
        };
        if cx.is_seated(id, cx.process()) {
            cx.phase = Phase::Ready;
        }
        Self {
            peers: Peers::default(),
            succession: Succession::default(),
            agreement: Agreement::default(),
            activation: Activation::default(),
            replica: Replica::new(cx.settings.cache_bytes, stored.staged),
            queries: Queries::default(),
            updates: Updates::default(),
            copier: Copier::default(),
            sweeper: Sweeper::new(&mut cx),
            next_heartbeat: now,
            next_retry: None,
            heartbeats_sent: 0,
            announced: None,
            has_majority: false,
            foreign: NodeSet::EMPTY,
            stirred: false,
            unsettled: false,
            cx,
        }
    }

    pub(crate) fn handle(&mut self, now: Instant, input: Input) {
        self.cx.io.now = self.cx.now().max(now);
        self.unsettled = true;
        match input {
            Input::Request(id, txn) => {
                if let Err(error) = self.admit(id, txn) {
                    self.cx.io.answer(id, Err(error));
                }
            }
            Input::Message(from, _) if from == self.cx.me() => {}
            Input::Message(from, crate::Message(Wire::Fenced(epoch, message))) => {
                self.receive(from, epoch, message);
            }
            Input::Message(..) => {}
            Input::Disk(reply) => self.disk_replied(reply),
            Input::Wake => self.wake(),
            Input::Command(command) => {
                self.succession.command(&self.cx, command);
                self.stirred = true;
            }
        }
    }

    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        if std::mem::take(&mut self.unsettled) {
            self.settle();
        }
        self.cx.io.outputs.pop_front()
    }

    pub(crate) fn wake_at(&self) -> Instant {
        let others = self
            .next_retry
            .into_iter()
            .chain(self.agreement.wake_at(&self.cx));
        others.fold(self.next_heartbeat, Instant::min)
    }

    pub(crate) fn marks(&self) -> &Marks {
        &self.cx.io.marks
    }

    pub(crate) fn status(&self, now: Instant) -> Status {
        let (cx, view) = (&self.cx, self.cx.view());
        let active = cx.phase == Phase::Active;
        let reachable = self.reachable(now);
        let general = if !cx.is_majority(reachable) {
            Some(Hindrance::NoMajority)
        } else if cx.phase == Phase::Outside {
            Some(Hindrance::NotAMember)
        } else {
            (!active).then_some(Hindrance::ViewChange)
        };
        let can_read = view.ring.has_read_quorum(cx.usable & cx.readers);
        let write_hindrance = if cx.members.len() < cx.settings.min_copies {
            Some(Hindrance::TooFewCopies)
        } else {
            (!cx.can_write()).then_some(Hindrance::NoQuorum)
        };
        let lease_left = cx.lease_end().since(now).min(view.lease);
        Status {
            epoch: view.epoch,
            ring: view.ring.clone(),
            next_ring: view.transition.as_ref().map(|next| next.ring.clone()),
            members: cx.members,
            readers: cx.readers,
            reachable,
            serving: active && cx.readers.contains(cx.me()) && !lease_left.is_zero(),
            lease_left: if cx.phase == Phase::Outside {
                Default::default()
            } else {
                lease_left
            },
            read_hindrance: general.or((!can_read).then_some(Hindrance::NoQuorum)),
            write_hindrance: general.or(write_hindrance),
            requests: cx.in_flight.requests,
            locks: self.replica.lock_count(),
            staged: self.replica.staged_count(),
            reads_served: self.replica.reads_served,
        }
    }

    fn admit(&mut self, id: RequestId, txn: Txn) -> Result<(), TxnError> {
        let cx = &mut self.cx;
        let bytes = txn.checked_size()?;
        if cx.phase == Phase::Outside || !self.has_majority {
            return Err(TxnError::Unavailable);
        }
        let load = &mut cx.in_flight;
        if load.requests >= cx.settings.max_requests || load.bytes >= MAX_REQUEST_BYTES {
            return Err(TxnError::Overloaded);
        }
        load.requests += 1;
        load.bytes += bytes;
        let request = Request::new(cx, id, txn, bytes);
        if request.txn.is_query() {
            self.queries.begin(cx, &mut self.replica, request);
        } else {
            self.updates.enqueue(request);
        }
        Ok(())
    }

    fn receive(&mut self, from: NodeId, epoch: Epoch, message: Message) {
        self.cx.slow.remove(from);
        match message {
            Message::Heartbeat(beat, grant) => self.hear(from, &beat, grant),
            Message::Decided(view) => self.install(from, *view),
            _ if epoch != self.cx.epoch() || self.foreign.contains(from) => {}
            _ if message.is_about_views() => {
                self.agreement
                    .receive(&mut self.cx, &self.succession, from, message);
            }
            _ if self.cx.phase == Phase::Outside || !self.cx.members.contains(from) => {}
            Message::Gather(after) => self.cx.send(from, self.replica.staged_after(after)),
            Message::Gathered {
                after,
                staged,
                more,
            } => {
                self.activation
                    .gather(&mut self.cx, &mut self.replica, from, after, staged, more);
            }
            _ => {
                // Only a node that knows all members to be ready sends anything else.
                if self.cx.phase == Phase::Ready {
                    self.activate();
                }
                if self.cx.phase == Phase::Active {
                    self.receive_data(from, message);
                }
            }
        }
    }

    fn receive_data(&mut self, from: NodeId, message: Message) {
        if let Message::Values(_, Err(Refusal::NotNow))
        | Message::Granted(_, _, Err(Refusal::NotNow)) = message
        {
            self.peers.note_refusal(from);
            self.cx.usable.remove(from);
        }
        let Self {
            cx,
            replica,
            updates,
            ..
        } = self;
        match message {
            Message::Read(round, claims) => {
                replica.run(cx, Job::Answer(Asker::Query(from, round), claims));
            }
            Message::Values(round, answer) => {
                if let Some(request) = self.queries.receive(cx, from, round, answer) {
                    cx.mark(Mark::QueryTookLocks);
                    updates.enqueue(request);
                }
            }
            Message::Lock(txn, timestamp, claims) => replica.lock(cx, txn, timestamp, claims),
            Message::Granted(txn, grant, answer) => updates.granted(cx, from, txn, grant, answer),
            Message::Recall(txn, grant) => updates.recalled(cx, from, txn, grant),
            Message::Yield(txn, grant) => replica.take_back(cx, txn, grant),
            Message::Stage(txn, writes) => replica.stage(cx, txn, writes),
            Message::Staged(txn) => updates.staged(cx, from, txn),
            Message::Release(txn) => replica.release(cx, txn),
            Message::Inquire(txn) => drop(updates.batch_or_release(cx, from, txn)),
            Message::Page(round, page) => {
                if let Some(job) = self.copier.receive(cx, from, round, page) {
                    replica.run(cx, job);
                }
            }
            Message::Buried(round) => self.sweeper.buried(cx, from, round),
            // The rest may be dropped: it is repeated, or not needed.
            _ if cx.io.disk_is_backed_up() => {}
            Message::Learn(items) => replica.run(cx, Job::Store(Purpose::Learn, items)),
            _ if !replica.is_settled(cx) => {}
            Message::Copy(round, after) => {
                let scan = DiskRequest::Scan {
                    after,
                    tombstones_only: false,
                };
                cx.ask_disk(scan, Then::SendPage(from, round));
            }
            Message::Bury(round, items) => {
                self.sweeper.defer(cx);
                replica.run(cx, Job::Store(Purpose::Bury(from, round), items));
            }
            Message::Purge(items) => replica.run(cx, Job::Store(Purpose::Purge, items)),
            _ => {}
        }
    }

    fn disk_replied(&mut self, reply: DiskReply) {
        let cx = &mut self.cx;
        let Some((epoch, then)) = cx.io.disk_replied() else {
            return;
        };
        let current = epoch == cx.epoch();
        match (then, reply) {
            (Then::Run(pinned, job), DiskReply::Fetched(items)) => {
                self.replica
                    .fetched(cx, items, pinned, current.then_some(job));
            }
            _ if !current => {}
            (Then::Send(to, message), _) => cx.send(to, *message),
            (Then::Acknowledge(txn), _) => self.replica.acknowledge(cx, txn),
            (Then::BecomeReady, _) => cx.phase = Phase::Ready,
            (Then::CopyOn(round), _) => self.copier.stored(cx, round),
            (Then::SendPage(to, round), DiskReply::Scanned(page)) => {
                cx.send(to, Message::Page(round, page));
            }
            (Then::Sweep, DiskReply::Scanned(page)) => {
                if self.sweeper.scanned(cx, page) {
                    self.succession.renew();
                }
            }
            (Then::Nothing | Then::Run(..) | Then::SendPage(..) | Then::Sweep, _) => {}
        }
    }

    fn wake(&mut self) {
        let cx = &mut self.cx;
        let now = cx.now();
        self.agreement.wake(cx);
        if self.next_retry.take_if(|at| now >= *at).is_some() {
            for request in self.queries.tick(cx) {
                cx.mark(Mark::QueryTookLocks);
                self.updates.enqueue(request);
            }
            self.updates.tick(cx);
        }
        if now >= self.next_heartbeat {
            self.next_heartbeat = now + cx.timing.heartbeat;
            self.agreement.repeat(cx);
            self.replica.inquire(cx);
            self.sweeper.tick(cx);
            self.announced = None;
            self.stirred = true;
        }
    }

    /// Does what the inputs since the last time have made possible.
    fn settle(&mut self) {
        loop {
            while let Some(message) = self.cx.io.loopback.pop_front() {
                self.receive(self.cx.me(), self.cx.epoch(), message);
            }
            if self.activation.is_complete(&self.cx) {
                self.activate();
            }
            if self.announced != Some(self.standing()) {
                self.send_heartbeats();
                self.stirred = true;
            }
            if std::mem::take(&mut self.stirred) {
                self.adapt();
                self.consider_view_change();
            }
            self.updates.flush(&mut self.cx);
            if self.cx.io.loopback.is_empty() {
                break;
            }
        }
        self.cx.shared_quorum = None;
        self.replica.trim_cache();
        if self.next_retry.is_none() && !(self.queries.is_empty() && self.updates.is_empty()) {
            self.next_retry = Some(self.cx.now() + self.cx.timing.retry / 2);
        }
    }

    /// Works out who is usable, and lets the requests in flight follow.
    fn adapt(&mut self) {
        self.has_majority = self.cx.is_majority(self.reachable(self.cx.now()));
        let cx = &mut self.cx;
        let mut usable = NodeSet::EMPTY;
        if cx.phase == Phase::Active {
            usable = self.peers.usable(cx);
            if cx.is_leased() {
                usable.insert(cx.me());
            }
        }
        let changed = std::mem::replace(&mut cx.usable, usable) != usable;
        if cx.phase == Phase::Outside || !self.has_majority {
            self.queries.fail_all(cx);
            self.updates.fail_all(cx);
        } else if changed {
            self.queries.adapt(cx);
            self.updates.adapt(cx);
        }
        self.copier.advance(cx);
    }
}
