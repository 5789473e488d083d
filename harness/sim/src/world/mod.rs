//! Runs a plan: an agenda of things to happen, in virtual time.

mod agenda;
mod nemesis;
mod network;
mod recovery;

use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use circlet_checker::Verdict;
use circlet_core::{Input, Message, NodeId, RequestId};
use circlet_workloads::Operation;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::agenda::Agenda;
use self::nemesis::Nemesis;
use crate::clients::Clients;
use crate::cluster::{Cluster, Effect, LEASE, slot};
use crate::outcome::{Event, Failure, Outcome};
use crate::plan::{Cue, Plan};

/// A client waits this long. A node that runs undisturbed answers well before.
const PATIENCE: Duration = LEASE.saturating_mul(6);
/// Clients keep at most so many reads, and so many updates, open at one node.
pub(crate) const OPEN_AT_A_NODE: usize = 6;
/// More steps than this at one instant, for each link, mean that the nodes loop for ever.
const STEPS_AT_AN_INSTANT: usize = 10_000;

enum Happening {
    /// With how often the sender had started.
    Arrival(NodeId, u64, NodeId, Message),
    /// The disk has served so many requests of the node's n-th start.
    Disk(NodeId, u64, usize),
    Wake(NodeId),
    HiccupEnds(NodeId),
    Call(usize),
    Timeout(RequestId),
    Begin(usize),
    End(usize),
    Operator,
}

/// What a server keeps beside the core.
#[derive(Default)]
struct Driver {
    /// Inputs that arrived while the node was paused or hiccuping.
    inbox: Vec<Input>,
    hiccuping: bool,
    disk_is_busy: bool,
    wake: Option<Duration>,
    /// The requests that the node owes an answer, and when it took them.
    owed: Vec<(RequestId, Duration)>,
}

struct World<'a> {
    plan: &'a Plan,
    cluster: Cluster,
    clients: Clients,
    drivers: Vec<Driver>,
    agenda: Agenda<Happening>,
    nemesis: Nemesis<'a>,
    /// Seeded anew at each step, so that leaving out one operation changes little else.
    rng: Xoshiro256PlusPlus,
    outcome: Outcome,
}

impl Plan {
    /// Runs the plan and judges it.
    pub fn run(&self) -> Outcome {
        World::new(self, None).run()
    }

    /// The same run, with a trace.
    pub fn trace(&self) -> Outcome {
        World::new(self, Some(String::new())).run()
    }
}

impl<'a> World<'a> {
    fn new(plan: &'a Plan, trace: Option<String>) -> Self {
        let mut cluster = Cluster::new(
            plan.ring.clone(),
            (plan.nodes() - plan.ring.nodes()).len(),
            plan.settings.clone(),
            plan.noise,
        );
        cluster.trace = trace;
        Self {
            plan,
            drivers: plan.rates.iter().map(|_| Driver::default()).collect(),
            cluster,
            clients: Clients::default(),
            agenda: Agenda::default(),
            nemesis: Nemesis::new(plan),
            rng: Xoshiro256PlusPlus::seed_from_u64(plan.noise),
            outcome: Outcome::default(),
        }
    }

    fn run(mut self) -> Outcome {
        let lived = catch_unwind(AssertUnwindSafe(|| self.live())).unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
            Err(Failure::Panic(text.unwrap_or("no message").into()))
        });
        let check = self.clients.check(&self.plan.generator.check_options());
        self.outcome.stall = lived.clone().err();
        // What clients saw says more than a broken invariant. A run that was cut short may well
        // leave too little for a verdict.
        let failure = match (check.valid, self.cluster.violation.take(), lived) {
            (Verdict::Invalid, ..) => Some(Failure::History(Box::new(check.clone()))),
            (_, Some(what), _) => Some(Failure::Invariant(what)),
            (_, _, Err(failure)) => Some(failure),
            (Verdict::Unknown, ..) if self.cluster.is_fenced() && !self.outcome.lost_quorum => {
                Some(Failure::History(Box::new(check.clone())))
            }
            _ => None,
        };
        Outcome {
            failure,
            check,
            marks: self.cluster.marks(),
            trace: self.cluster.trace.unwrap_or_default(),
            records: self.clients.records,
            ..self.outcome
        }
    }

    fn live(&mut self) -> Result<(), Failure> {
        self.enforce();
        for op in self.plan.generator.setup() {
            self.insist(vec![op])?;
        }
        let start = self.cluster.now;
        self.note(Event::Began);
        if let Some(first) = self.plan.calls.first() {
            self.nemesis.origin = start;
            self.agenda.add(start + first.at, Happening::Call(0));
        }
        for (index, episode) in self.plan.episodes.iter().enumerate() {
            self.agenda.add(start + episode.at, Happening::Begin(index));
        }
        self.pass(self.plan.length());
        self.heal();
        self.recover()
    }

    fn pass(&mut self, span: Duration) {
        let end = self.cluster.now + span;
        let mut steps = 0;
        while let Some((at, happening)) = self.agenda.next_by(end) {
            steps = if at == self.cluster.now { steps + 1 } else { 0 };
            assert!(
                steps < STEPS_AT_AN_INSTANT * self.drivers.len().pow(2),
                "time stands still"
            );
            self.cluster.now = at;
            let mut mixer = rustc_hash::FxHasher::default();
            (self.plan.noise, at, steps).hash(&mut mixer);
            self.rng = Xoshiro256PlusPlus::seed_from_u64(mixer.finish());
            self.happen(happening);
        }
        self.cluster.now = end;
    }

    fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Arrival(from, starts, to, message) => {
                // What a process had yet to put on the wire dies with it.
                let sender_died =
                    !self.cluster.is_running(from) || self.cluster.starts(from) != starts;
                if !(sender_died && self.rng.random()) {
                    self.cue(to, Cue::Receives(message.name()));
                    self.give(to, Input::Message(from, message));
                }
            }
            Happening::Disk(node, starts, count) => {
                if self.cluster.is_running(node) && self.cluster.starts(node) == starts {
                    self.disk_served(node, count);
                }
            }
            Happening::Wake(node) => {
                let now = self.cluster.now;
                if self.drivers[slot(node)]
                    .wake
                    .take_if(|at| *at == now)
                    .is_some()
                {
                    self.give(node, Input::Wake);
                }
            }
            Happening::HiccupEnds(node) => {
                self.drivers[slot(node)].hiccuping = false;
                self.work(node);
            }
            Happening::Call(index) => {
                let calls = &self.plan.calls;
                if let Some(next) = calls.get(index + 1) {
                    self.agenda
                        .add(self.nemesis.origin + next.at, Happening::Call(index + 1));
                }
                self.call(calls[index].node, &calls[index].op);
            }
            Happening::Timeout(request) => {
                self.clients.abandon(self.cluster.now, request, "timeout")
            }
            Happening::Begin(index) => self.begin(index),
            Happening::End(index) => self.end(index),
            Happening::Operator => self.operate(),
        }
    }

    /// Sends an operation to `node`, or to the next that runs and has room, if there is one.
    fn call(&mut self, node: NodeId, op: &Operation) {
        let nodes = self.cluster.nodes();
        let (earlier, later) = (
            nodes.iter().filter(|other| *other < node),
            nodes.iter().filter(|other| *other >= node),
        );
        later.chain(earlier).find_map(|node| self.call_at(node, op));
    }

    fn call_at(&mut self, node: NodeId, op: &Operation) -> Option<RequestId> {
        if !self.cluster.is_running(node)
            || self.clients.open_at(node, op.is_read()) >= OPEN_AT_A_NODE
        {
            return None;
        }
        let (request, txn) = self.clients.invoke(self.cluster.now, node, op.clone());
        self.after(PATIENCE, Happening::Timeout(request));
        self.give(node, Input::Request(request, txn));
        Some(request)
    }

    fn give(&mut self, node: NodeId, input: Input) {
        if self.cluster.is_running(node) {
            self.drivers[slot(node)].inbox.push(input);
            self.work(node);
        }
    }

    fn is_stalled(&self, node: NodeId) -> bool {
        self.drivers[slot(node)].hiccuping || self.nemesis.paused.contains(node)
    }

    /// Lets the node take its inputs and carries out what it says, until a fault stops it.
    fn work(&mut self, node: NodeId) {
        if self.is_stalled(node) {
            return;
        }
        let driver = &mut self.drivers[slot(node)];
        for input in driver.inbox.drain(..) {
            if let Input::Request(request, _) = input {
                driver.owed.push((request, self.cluster.now));
            }
            self.cluster.handle(node, input);
        }
        if self.plan.hiccups > 0.0 && self.rng.random_bool(self.plan.hiccups) {
            driver.hiccuping = true;
            let span = Duration::from_micros(self.rng.random_range(10..3000));
            return self.after(span, Happening::HiccupEnds(node));
        }
        while !self.is_stalled(node)
            && let Some(effect) = self.cluster.poll(node)
        {
            match effect {
                Effect::Send(receivers, message) => {
                    let name = message.name();
                    self.send(node, receivers, message);
                    self.cue(node, Cue::Sends(name));
                }
                Effect::Answer(request, result) => {
                    let owed = &mut self.drivers[slot(node)].owed;
                    if owed.extract_if(.., |(owed, _)| *owed == request).count() == 0 {
                        self.cluster
                            .violate(format!("{node} answered request {} twice", request.0));
                    }
                    self.clients.complete(self.cluster.now, request, &result);
                }
                Effect::Disk { sync: true } => self.cue(node, Cue::Syncs),
                Effect::Disk { sync: false } => {}
                Effect::View(epoch, view) => {
                    self.note(Event::View(node, epoch, view.members));
                    self.cue(node, Cue::EntersView);
                }
            }
        }
        self.run_disk(node);
        let wake = &mut self.drivers[slot(node)].wake;
        if let Some(at) = self
            .cluster
            .wake_at(node)
            .filter(|at| wake.is_none_or(|set| *at < set))
        {
            *wake = Some(at);
            self.agenda.add(at, Happening::Wake(node));
        }
    }

    /// Begins the waiting requests as one group, as the real storage does.
    fn run_disk(&mut self, node: NodeId) {
        let requests = self.cluster.disk(node).requests();
        if requests.is_empty()
            || std::mem::replace(&mut self.drivers[slot(node)].disk_is_busy, true)
        {
            return;
        }
        let usual = match self.cluster.disk(node).must_sync() {
            true => self.nemesis.sync_time(node),
            false => self.plan.sync_time / 8,
        };
        let served = Happening::Disk(node, self.cluster.starts(node), requests.len());
        let span = usual.mul_f64(self.rng.random_range(0.5..1.5));
        self.after(span, served);
    }

    fn disk_served(&mut self, node: NodeId, count: usize) {
        let driver = &mut self.drivers[slot(node)];
        driver.disk_is_busy = false;
        driver.inbox.extend(
            (0..count)
                .filter_map(|_| self.cluster.serve_disk(node))
                .map(Input::Disk),
        );
        self.work(node);
        self.run_disk(node);
    }

    fn after(&mut self, span: Duration, happening: Happening) {
        self.agenda.add(self.cluster.now + span, happening);
    }

    fn note(&mut self, event: Event) {
        if self.cluster.trace.is_some() {
            self.outcome.events.push((self.cluster.now, event));
        }
    }
}
