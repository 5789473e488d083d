//! The protocol of §5 of the paper, as published. **It is not safe**, and exists to be tested.
//!
//! - A [`query`] asks one read quorum and takes the highest versions. A site holds a read back
//!   only while an item is in its Commit-set ([`data`]).
//! - An update's [`coordinator`] sends it to the working sites of a write quorum. Each
//!   [`participant`] orders it by its timestamp, runs it on a query of its own, and commits it.
//! - A failed site makes its [`recovery`] from a read quorum, or with all the others.
//! - [`links`] supplies what the paper assumes: reliable channels, and a failure detector.
//!
//! Where the text allows several readings, `docs/paper.md` says which is taken.

mod context;
mod coordinator;
mod data;
mod links;
mod message;
mod participant;
mod query;
mod recovery;

use std::time::Duration;

use rand::Rng;

use self::context::{Client, Context, Then};
use self::coordinator::Coordinator;
use self::data::{DataManager, Read};
pub(crate) use self::links::Envelope;
use self::links::{BEATS_A_TIMEOUT, Links, WINDOW};
use self::message::{Message, Progress, ReadSet};
use self::participant::{Modules, Participant};
use self::query::{Poll, Purpose, Queries};
use self::recovery::Recovery;
use crate::execute::Workspace;
use crate::io::Io;
use crate::node::Wire;
use crate::{
    DiskReply, Epoch, Event, Failure, Hindrance, Input, Instant, Marks, NodeId, NodeSet, Output,
    RequestId, Settings, Status, Stored, Txn, TxnError,
};

/// How many time-outs a client's request may take.
const TIMEOUTS_A_REQUEST: u32 = 4;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Published {
    cx: Context,
    max_requests: usize,
    queries: Queries,
    coordinator: Coordinator,
    participant: Participant,
    data: DataManager,
    recovery: Recovery,
    /// From sites that `start` reached before this one.
    early: Vec<(NodeId, Message)>,
    next_heartbeat: Instant,
    /// The working sites, as last reported.
    reported: NodeSet,
}

impl Published {
    pub(crate) fn start(
        id: NodeId,
        settings: &Settings,
        stored: Stored,
        now: Instant,
        seed: u64,
    ) -> Self {
        let (mut io, view) = (Io::new(id, now, seed), stored.state.view);
        let cx = Context {
            links: Links::new(id, view.ring.nodes(), view.charter, io.rng.next_u64()),
            serial: io.rng.next_u64() >> 16,
            io,
            ring: view.ring,
            timeout: view.lease,
            picker: Default::default(),
        };
        Self {
            cx,
            max_requests: settings.max_requests,
            queries: Queries::default(),
            coordinator: Coordinator::default(),
            participant: Participant::default(),
            data: DataManager::new(settings.cache_bytes),
            recovery: Recovery::default(),
            early: Vec::new(),
            next_heartbeat: now,
            reported: NodeSet::EMPTY,
        }
    }

    pub(crate) fn handle(&mut self, now: Instant, input: Input) {
        let cx = &mut self.cx;
        cx.io.now = cx.now().max(now);
        match input {
            Input::Request(id, txn) => {
                if let Err(error) = self.admit(id, txn) {
                    self.cx.io.answer(id, Err(error));
                }
            }
            Input::Message(from, crate::Message(Wire::Published(envelope))) => {
                cx.links.receive(&mut cx.io.outputs, from, *envelope);
                self.settle();
                while let Some(message) = self.cx.links.next_from(from) {
                    self.receive(from, message);
                    self.settle();
                }
            }
            Input::Message(..) => {}
            Input::Disk(reply) => self.disk_replied(reply),
            Input::Wake => self.wake(),
            Input::Command(_) => cx.io.report(Event::CommandIgnored),
        }
        self.settle();
    }

    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        self.cx.io.outputs.pop_front()
    }

    pub(crate) fn wake_at(&self) -> Instant {
        self.next_heartbeat
    }

    pub(crate) fn marks(&self) -> &Marks {
        &self.cx.io.marks
    }

    pub(crate) fn status(&self) -> Status {
        let links = &self.cx.links;
        let hindrance = (!links.is_working()).then_some(Hindrance::Failed);
        Status {
            epoch: Epoch::default(),
            ring: self.cx.ring.clone(),
            next_ring: None,
            members: links.working,
            readers: links.working,
            reachable: links.active().map(|(id, _)| id).collect(),
            serving: links.is_working(),
            lease_left: Duration::ZERO,
            read_hindrance: hindrance,
            write_hindrance: hindrance,
            requests: self.requests(),
            locks: self.participant.len(),
            staged: self.data.committing(),
            reads_served: self.data.reads_served,
            version: 1,
            intact: Default::default(),
            lease: Duration::ZERO,
            min_copies: 1,
            slow: false,
            watchers: 0,
            owners: 0,
        }
    }

    fn requests(&self) -> usize {
        self.queries.len() + self.coordinator.len()
    }

    fn admit(&mut self, request: RequestId, txn: Txn) -> Result<(), TxnError> {
        txn.checked_size()?;
        if !txn.is_plain() {
            return Err(TxnError::Unsupported);
        } else if !self.cx.links.is_working() {
            return Err(TxnError::Unavailable);
        } else if self.requests() >= self.max_requests {
            return Err(TxnError::Overloaded);
        }
        let cx = &mut self.cx;
        cx.links.clock.0 = cx.links.clock.0.saturating_add(1);
        let deadline = cx.now() + cx.timeout * TIMEOUTS_A_REQUEST;
        let client = Client { request, deadline };
        if txn.is_query() {
            let read_set = ReadSet::Keys(txn.claims().keys);
            let purpose = Purpose::Client(client, txn);
            self.queries.begin(cx, purpose, read_set);
        } else {
            self.coordinator.begin(cx, client, txn);
        }
        Ok(())
    }

    fn modules(&mut self) -> (&mut Participant, &mut Coordinator, Modules<'_>) {
        let site = Modules {
            cx: &mut self.cx,
            queries: &mut self.queries,
            data: &mut self.data,
        };
        (&mut self.participant, &mut self.coordinator, site)
    }

    fn receive(&mut self, from: NodeId, message: Message) {
        if !self.cx.links.is_working() {
            return self.receive_while_failed(from, message);
        }
        let (participant, coordinator, mut site) = self.modules();
        match message {
            Message::Read(round, read_set) => {
                let read = Read {
                    coordinator: from,
                    round,
                    read_set,
                };
                site.data.read(site.cx, read);
            }
            Message::Values(round, answer) => {
                if let Some((purpose, poll)) = site.queries.receive(from, round, answer) {
                    self.conclude(purpose, poll);
                }
            }
            Message::Transaction(update, sites) => {
                participant.enqueue(site.cx, from, update, sites);
            }
            Message::Report(id, progress, execution) => {
                coordinator.hear(site.cx, from, id, progress, execution);
            }
            Message::ConfirmCancelReply(id, grant) => participant.cancel_reply(site.cx, id, grant),
            Message::Summit(id) => participant.summit(&mut site, id),
            Message::Commit(id) => participant.commit(&mut site, id),
            Message::Restart(update) => participant.restart(&mut site, from, update),
            Message::Withdraw(id) => participant.withdraw(&mut site, id),
            Message::TakeOver(update, sites) => coordinator.take_over(site.cx, update, sites),
            Message::Failed => self.fail(Failure::Told),
            Message::ReadAll(round, after) => {
                let purpose = Purpose::ReadAll(from, round);
                site.queries
                    .begin(site.cx, purpose, ReadSet::PageAfter(after));
            }
            _ => {}
        }
    }

    fn receive_while_failed(&mut self, from: NodeId, message: Message) {
        let Self { cx, data, .. } = self;
        match message {
            Message::Start(sites) => {
                for (site, life) in sites.iter() {
                    cx.links.presume_working(*site, *life);
                }
                self.begin_working();
            }
            _ if message.is_for_recovery() => self.recovery.receive(cx, data, from, message),
            _ if self.early.len() < WINDOW => self.early.push((from, message)),
            _ => self.fail(Failure::Standstill),
        }
    }

    /// Hands the result of a query to whoever wanted it.
    fn conclude(&mut self, purpose: Purpose, poll: Result<Poll, TxnError>) {
        let (participant, _, mut site) = self.modules();
        match purpose {
            Purpose::Client(client, txn) => {
                let claims = txn.claims().keys;
                let result = poll.and_then(|poll| {
                    let items = poll.into_items(claims.iter().map(|(key, _)| key));
                    Workspace::new(&*claims, items).run(&txn, Epoch::default())
                });
                site.cx.io.answer(client.request, result);
            }
            Purpose::Update(id) => participant.execute(&mut site, id, poll),
            Purpose::ReadAll(joiner, round) => {
                if let Ok(poll) = poll {
                    site.cx.send(joiner, Message::All(round, poll.into_page()));
                }
            }
        }
    }

    fn disk_replied(&mut self, reply: DiskReply) {
        let cx = &mut self.cx;
        let Some((life, then)) = cx.io.disk_replied() else {
            return;
        };
        let current = life == cx.links.life;
        match (then, reply) {
            (Then::Answer(pinned, read), DiskReply::Fetched(items)) => {
                self.data
                    .fetched(cx, items, pinned, current.then_some(read));
            }
            _ if !current => {}
            (Then::SendValues(to, round), DiskReply::Scanned(page)) => {
                cx.send(to, Message::Values(round, Ok(page)));
            }
            (Then::SendHoldings(to, round), DiskReply::Scanned(page)) => {
                cx.send(to, Message::Holdings(round, page));
            }
            (Then::DataReceived(to, round), _) => cx.send(to, Message::DataReceived(round)),
            (Then::Committed(id), _) => {
                let (participant, _, mut site) = self.modules();
                participant.end(&mut site, id, Progress::Committed);
            }
            (Then::Copied(round), _) => {
                if self.recovery.copied(cx, round) {
                    cx.io.report(Event::Copied);
                    self.begin_working();
                }
            }
            (Then::Answer(..) | Then::SendValues(..) | Then::SendHoldings(..), _) => {}
        }
    }

    fn wake(&mut self) {
        let cx = &mut self.cx;
        if cx.now() < self.next_heartbeat {
            return;
        }
        self.next_heartbeat = cx.now() + cx.timeout / BEATS_A_TIMEOUT;
        cx.links.beat(&mut cx.io.outputs);
        self.queries.retry(cx, NodeSet::EMPTY);
        self.coordinator.expire(cx);
        if self.participant.is_at_a_standstill(cx) {
            self.fail(Failure::Standstill);
        }
    }

    /// Acts on detected failures, and on the site's messages to itself.
    fn settle(&mut self) {
        loop {
            self.heed_failures();
            if !self.cx.links.is_working() {
                self.recovery.advance(&mut self.cx);
            }
            match self.cx.io.loopback.pop_front() {
                Some(message) => self.receive(self.cx.me(), message),
                None if self.cx.links.lost.is_empty() => break,
                None => {}
            }
        }
        let working = self.cx.working();
        if self.cx.links.is_working() && std::mem::replace(&mut self.reported, working) != working {
            self.cx.io.report(Event::Working(working));
        }
    }

    fn heed_failures(&mut self) {
        let cx = &mut self.cx;
        let lost = std::mem::take(&mut cx.links.lost);
        if cx.links.outlived {
            self.fail(Failure::Suspected);
        } else if cx.links.is_working() && !cx.ring.has_read_quorum(cx.working()) {
            if self.requests() > 0 {
                self.cx.multicast(self.cx.working(), &Message::Failed);
            }
            self.fail(Failure::NoReadQuorum);
        } else if !lost.is_empty() {
            self.early.retain(|(from, _)| !lost.contains(*from));
            self.queries.retry(cx, lost);
            self.coordinator.lose(cx, lost);
            self.participant.lose(cx, lost);
            if self.recovery.lose(lost) {
                self.fail(Failure::Suspected);
            }
        }
    }

    fn begin_working(&mut self) {
        self.recovery = Recovery::default();
        self.cx.links.begin_working(&mut self.cx.io.outputs);
        for (from, message) in std::mem::take(&mut self.early) {
            if self.cx.links.is_working() {
                self.receive(from, message);
            }
        }
    }

    /// Ends all transactions and empties every workspace.
    fn fail(&mut self, cause: Failure) {
        let cx = &mut self.cx;
        if cx.links.is_working() {
            cx.io.report(Event::Failed(cause));
        }
        self.queries.terminate(cx);
        self.coordinator.terminate(cx);
        self.data.terminate();
        self.participant = Participant::default();
        self.recovery = Recovery::default();
        self.early.clear();
        self.reported = NodeSet::EMPTY;
        cx.io.loopback.clear();
        cx.links.renew(&mut cx.io.outputs);
    }
}
