//! The fenced protocol: the paper's quorums and priority queues, made safe by views and leases.
//!
//! **Invariant.** A value is visible anywhere only after it is durable on every member of some
//! write quorum, and those members hold a read quorum.
//!
//! - An update ([`update`], [`batch`]) locks its keys at the members in a write quorum, runs once
//!   at its coordinator, stages the results durably, and releases them. Puts and deletes can be
//!   answered a round sooner, by an [`intent`].
//! - A query ([`query`]) asks one read quorum. A [`replica`] answers when none of the keys has a
//!   [`staged`] write, and only under a [`lease`].
//! - A [`view`] says who the members are. When one fails, restarts or returns, [`succession`]
//!   plans the next view, [`paxos`] chooses it, and [`activation`] finishes the updates that
//!   were cut short. Messages about data count only in the epoch in which they were sent.
//! - A node that is dropped stays *intact*: it keeps its vote and its data. So any whole write
//!   quorum can go on, however far the view has shrunk ([`quorums`], [`receipts`]).
//! - A node that returns takes writes at once, and serves reads when it has made a [`copy`].
//! - Ranges are read from [`spans`] in memory. Queries that wait form [`watches`], which leave
//!   [`registrations`] at replicas. The [`reaper`] ends the owners whose [`lifetimes`] are over.
//!
//! Left out on purpose: a log, a leader, and agreement on anything but views.

mod activation;
mod anti_entropy;
mod batch;
mod changes;
mod compare;
mod connectivity;
mod context;
mod copy;
mod departure;
mod dispatch;
mod health;
mod heartbeats;
mod intent;
mod lease;
mod lifetimes;
mod membership;
mod message;
mod paxos;
mod peers;
mod query;
mod queue;
mod quorums;
mod read_repair;
mod reaper;
mod receipts;
mod registrations;
mod replica;
mod request;
mod salvage;
mod scan_queue;
mod spans;
mod staged;
mod state;
mod status;
mod succession;
mod successor;
mod sweep;
mod update;
mod view;
mod watches;

use rand::Rng;

use self::activation::Activation;
use self::context::{Context, Timing};
use self::copy::Copier;
use self::departure::Departure;
use self::health::Health;
use self::lease::Leases;
pub(crate) use self::message::Message;
use self::message::{Fitness, Phase, Standing};
use self::paxos::Paxos;
use self::peers::Peers;
use self::query::Queries;
pub(crate) use self::quorums::Quorums;
use self::read_repair::ReadRepairs;
use self::reaper::Reaper;
use self::replica::Replica;
use self::request::{Detour, Origin, Request};
pub use self::salvage::{Doubt, Salvage, SalvageError};
pub use self::state::NodeState;
use self::succession::Succession;
use self::sweep::Sweeper;
use self::update::Updates;
pub(crate) use self::view::Charter;
use self::view::Incarnation;
use self::watches::Watches;
use crate::io::Io;
use crate::node::Wire;
use crate::planted::planted;
use crate::{
    Command, Epoch, Input, Instant, Mark, Marks, NodeId, NodeSet, Op, Output, RequestId, Settings,
    Stored, Txn, TxnError, limits,
};

/// The most bytes of transactions that a node coordinates at once.
const MAX_REQUEST_BYTES: usize = 64 << 20;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Fenced {
    cx: Context,
    peers: Peers,
    succession: Succession,
    paxos: Paxos,
    activation: Activation,
    replica: Replica,
    queries: Queries,
    updates: Updates,
    read_repairs: ReadRepairs,
    watches: Watches,
    reaper: Reaper,
    copier: Copier,
    sweeper: Sweeper,
    health: Health,
    departure: Departure,
    next_heartbeat: Instant,
    next_pulse: Instant,
    /// Runs only while requests are in flight.
    next_retry: Option<Instant>,
    heartbeats_sent: u64,
    announced: Option<(Standing, Fitness)>,
    /// The last view whose gathered writes are durably applied, and the last for which that sync
    /// was asked.
    settled: Epoch,
    settling: Epoch,
    /// Whether the node heard enough voters to decide anything when it last looked.
    is_quorate: bool,
    /// Peers of another cluster or an older version, which have been reported.
    ignored: NodeSet,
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
        let quorums = view.quorums();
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
            leases: Leases::new(id, quorums.clone(), view.lease, unknown_until),
            quorums,
            fitness: Fitness::default(),
            usable: NodeSet::EMPTY,
            slow: NodeSet::EMPTY,
            picker: Default::default(),
            shared_quorum: None,
            lamport: Default::default(),
            serial: 0,
            in_flight: Default::default(),
            answers: Default::default(),
            state: stored.state,
            settings,
        };
        if cx.is_seated(id, cx.process()) {
            cx.phase = Phase::Ready;
        }
        Self {
            peers: Peers::default(),
            succession: Succession::default(),
            paxos: Paxos::default(),
            activation: Activation::default(),
            replica: Replica::new(&mut cx, stored.staged),
            queries: Queries::default(),
            updates: Updates::default(),
            read_repairs: ReadRepairs::default(),
            watches: Watches::default(),
            reaper: Reaper::default(),
            copier: Copier::new(&cx),
            sweeper: Sweeper::new(&mut cx),
            health: Health::default(),
            departure: Departure::default(),
            next_heartbeat: now,
            next_pulse: now,
            next_retry: None,
            heartbeats_sent: 0,
            announced: None,
            settled: Epoch::default(),
            settling: Epoch::default(),
            is_quorate: false,
            ignored: NodeSet::EMPTY,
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
            Input::Message(from, crate::Message(Wire::Fenced2(epoch, message)))
                if self.cx.offers_version_2() =>
            {
                self.receive(from, epoch, message);
            }
            Input::Message(..) => {}
            Input::Disk(reply) => self.disk_replied(reply),
            Input::Wake => self.wake(),
            Input::Command(Command::Leave) => self.begin_departure(),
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
            .chain(self.paxos.wake_at(&self.cx))
            .chain(self.watches.wake_at());
        others.fold(self.next_heartbeat, Instant::min)
    }

    pub(crate) fn marks(&self) -> &Marks {
        &self.cx.io.marks
    }

    fn admit(&mut self, id: RequestId, txn: Txn) -> Result<(), TxnError> {
        let cx = &mut self.cx;
        let bytes = txn.checked_size()?;
        if cx.phase == Phase::Outside || !self.is_quorate || self.departure != Departure::NotAsked {
            return Err(TxnError::Unavailable);
        }
        if !txn.is_plain() {
            let is_crowded = self.replica.lifetimes.len() >= limits::OWNERS;
            if !cx.view().is_version_2() {
                return Err(TxnError::Unsupported);
            } else if txn.wait().is_some() {
                return self.watches.join(cx, id, txn, bytes);
            } else if is_crowded && txn.ops().any(|op| matches!(op, Op::Begin(..))) {
                return Err(TxnError::Overloaded);
            }
        }
        let load = &mut cx.in_flight;
        if load.requests >= cx.settings.max_requests || load.bytes >= MAX_REQUEST_BYTES {
            return Err(TxnError::Overloaded);
        }
        load.requests += 1;
        load.bytes += bytes;
        let request = Request::new(cx, Origin::Client(id), txn, bytes);
        self.route(request);
        Ok(())
    }

    fn route(&mut self, request: Request) {
        if request.txn.is_query() {
            self.queries.begin(&mut self.cx, &mut self.replica, request);
        } else {
            self.updates.enqueue(request);
        }
    }

    fn divert(&mut self, detour: Detour) {
        match detour {
            Detour::Locks(request) => {
                self.cx.mark(Mark::QueryTookLocks);
                // A read under locks registers nothing.
                if let Some(watch) = request.watch() {
                    self.watches.stir(watch);
                }
                self.updates.enqueue(request);
            }
            Detour::ReadRepair(request) => self.read_repairs.begin(&mut self.cx, request),
        }
    }

    fn wake(&mut self) {
        let now = self.cx.now();
        self.paxos.wake(&mut self.cx);
        if self.next_retry.take_if(|at| now >= *at).is_some() {
            for request in self.read_repairs.take_overdue(now) {
                self.route(request);
            }
            for request in self.queries.tick(&mut self.cx) {
                self.divert(Detour::Locks(request));
            }
            self.updates.tick(&mut self.cx);
        }
        if now >= self.next_heartbeat {
            let lease_is_late = self.lease_is_late();
            let cx = &mut self.cx;
            self.next_heartbeat = now + cx.timing.heartbeat;
            self.health.tick(cx, lease_is_late);
            self.repeat_proposal();
            let cx = &mut self.cx;
            self.replica.inquire(cx);
            self.replica.registrations.prune(cx);
            self.succession.renewal |= self.replica.wants_new_epoch;
            self.sweeper.tick(cx);
            self.confirm_settled();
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
            self.advance_departure();
            if self.announced != Some((self.standing(), self.cx.fitness)) {
                self.send_heartbeats();
                self.stirred = true;
            }
            if std::mem::take(&mut self.stirred) {
                self.adapt();
                self.consider_view_change();
            }
            self.run_own_requests();
            self.updates.flush(&mut self.cx, self.health.sync_time);
            if self.cx.io.loopback.is_empty() && self.cx.answers.is_empty() {
                break;
            }
        }
        self.cx.shared_quorum = None;
        self.replica.trim_cache();
        let is_idle =
            self.queries.is_empty() && self.updates.is_empty() && self.read_repairs.is_empty();
        if self.next_retry.is_none() && !is_idle {
            self.next_retry = Some(self.cx.now() + self.cx.timing.retry / 2);
        }
    }

    /// Passes on the answers to the requests of watches and the reaper, and begins their next.
    fn run_own_requests(&mut self) {
        loop {
            let (cx, lifetimes) = (&mut self.cx, &mut self.replica.lifetimes);
            let next = match cx.answers.pop_front() {
                Some((Origin::Reaper(owner), result)) => {
                    self.reaper.proceed(cx, lifetimes, owner, result)
                }
                Some((Origin::Watch(watch), result)) => {
                    self.watches.read(cx, watch, &result);
                    None
                }
                Some((Origin::Client(_), _)) => None,
                None => {
                    let may_reap = self.is_quorate && self.departure == Departure::NotAsked;
                    let next = self.watches.next_read(cx);
                    match next.or_else(|| may_reap.then(|| self.reaper.begin(cx, lifetimes))?) {
                        None => return,
                        next => next,
                    }
                }
            };
            next.into_iter().for_each(|request| self.route(request));
        }
    }

    /// Works out who is usable, and lets the requests in flight follow.
    fn adapt(&mut self) {
        self.is_quorate = self.cx.quorums.decide(self.reachable(self.cx.now()));
        let cx = &mut self.cx;
        let mut usable = NodeSet::EMPTY;
        if cx.phase == Phase::Active {
            usable = self.peers.usable(cx);
            if cx.is_leased() {
                usable.insert(cx.me());
            }
        }
        let changed = std::mem::replace(&mut cx.usable, usable) != usable;
        if cx.phase == Phase::Outside || !self.is_quorate {
            for request in self.read_repairs.take_all() {
                cx.answer(&request, Err(TxnError::Unavailable));
            }
            self.watches.fail_all(cx);
            self.queries.fail_all(cx);
            self.updates.fail_all(cx);
        } else if changed {
            self.queries.adapt(cx);
            self.updates.adapt(cx);
        }
        self.copier.advance(cx);
    }
}
