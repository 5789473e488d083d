//! Runs a plan: an agenda of things to happen, in virtual time.

mod agenda;
mod nemesis;
mod network;
mod promise;
mod recovery;
mod routine;
mod watchers;

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use circlet_checker::Verdict;
use circlet_core::{Input, Message, NodeId, RequestId, Txn, TxnError};
use circlet_workloads::Operation;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::agenda::Agenda;
use self::nemesis::Nemesis;
use self::watchers::Watchers;
use crate::clients::Clients;
use crate::cluster::{Cluster, Effect, LEASE, slot};
use crate::dialect::Translator;
use crate::fault::Cue;
use crate::outcome::{Event, Failure, Outcome};
use crate::plan::Plan;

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
    Extra(usize),
    Watch(usize),
    LookAtWaiters,
    Timeout(RequestId),
    Begin(usize),
    End(usize),
    /// The n-th start of the node has had its time to leave.
    Stop(NodeId, u64),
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
    leaving: bool,
    shunned_until: Duration,
    /// A message that would have woken its watches is lost.
    may_miss_changes_until: Duration,
}

/// A request that stays out of the history.
#[derive(Debug)]
struct Probe {
    began: Duration,
    ended: Option<(Duration, Result<(), TxnError>)>,
}

struct World<'a> {
    plan: &'a Plan,
    cluster: Cluster,
    clients: Clients,
    translator: Translator,
    watchers: Watchers,
    probes: BTreeMap<RequestId, Probe>,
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
        (cluster.trace, cluster.heeds_scan_bounds) = (trace, plan.heeds_scan_bounds);
        plan.outdated
            .iter()
            .for_each(|node| cluster.set_outdated(node, true));
        Self {
            plan,
            drivers: plan.rates.iter().map(|_| Driver::default()).collect(),
            cluster,
            clients: Clients::default(),
            translator: Translator::new(plan.dialect),
            watchers: Watchers::default(),
            probes: BTreeMap::new(),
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
            self.insist(self.cluster.nodes(), vec![op])
                .map_err(Failure::NoRecovery)?;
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
        for (index, call) in self.plan.extras.iter().enumerate() {
            self.agenda.add(start + call.at, Happening::Extra(index));
        }
        self.begin_watching();
        self.pass(self.plan.length());
        self.end_episodes();
        for stint in &self.plan.stints {
            self.serve_stint(stint)?;
        }
        self.heal();
        self.note(Event::Healed);
        // The last reads come after all other operations have begun.
        let calls = self.plan.calls.last().map(|call| call.at);
        let last_call = self.plan.extras.iter().map(|call| call.at).chain(calls);
        let last_call = start + last_call.max().unwrap_or_default();
        self.pass(last_call.saturating_sub(self.cluster.now));
        self.recover().map_err(Failure::NoRecovery)?;
        match self.plan.routine {
            Some(routine) if self.is_up_to_date() && !self.outcome.lost_quorum => {
                self.undergo(routine).map_err(Failure::NoRecovery)
            }
            _ => Ok(()),
        }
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
            Happening::Watch(index) => self.watch(index),
            Happening::LookAtWaiters => self.look_at_waiters(),
            Happening::Extra(index) => {
                let call = &self.plan.extras[index];
                let request = self.clients.unrecorded();
                self.give(call.node, Input::Request(request, call.op.clone()));
            }
            Happening::Stop(node, starts) => {
                if self.cluster.is_running(node) && self.cluster.starts(node) == starts {
                    self.stop(node);
                }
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
        let mut order: Vec<_> = later.chain(earlier).collect();
        order.sort_by_key(|node| self.drivers[slot(*node)].shunned_until > self.cluster.now);
        order.into_iter().find_map(|node| self.call_at(node, op));
    }

    fn call_at(&mut self, node: NodeId, op: &Operation) -> Option<RequestId> {
        if !self.cluster.is_running(node)
            || self.clients.open_at(node, op.is_read()) >= OPEN_AT_A_NODE
        {
            return None;
        }
        let (request, txn) = self.clients.invoke(self.cluster.now, node, op.clone());
        self.after(PATIENCE, Happening::Timeout(request));
        let has_ranges = || self.cluster.status(node).is_some_and(|it| it.version > 1);
        let txn = self.translator.spell(request, txn, has_ranges);
        self.give(node, Input::Request(request, txn));
        Some(request)
    }

    fn probe(&mut self, node: NodeId, txn: Txn) {
        let (request, began) = (self.clients.unrecorded(), self.cluster.now);
        self.probes.insert(request, Probe { began, ended: None });
        self.give(node, Input::Request(request, txn));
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
            self.cluster.handle(node, input);
        }
        if self.nemesis.hiccups > 0.0 && self.rng.random_bool(self.nemesis.hiccups) {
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
                    self.cue(node, Cue::IsAboutToSend(name));
                    if self.cluster.is_running(node) {
                        self.send(node, receivers, message);
                        self.cue(node, Cue::Sends(name));
                    }
                }
                Effect::Answer(request, result) => {
                    if result == Err(TxnError::Unavailable) {
                        self.drivers[slot(node)].shunned_until =
                            self.cluster.now + self.plan.shunning;
                    }
                    self.answered(request, result);
                }
                Effect::Disk { sync: true } => self.cue(node, Cue::Syncs),
                Effect::Disk { sync: false } => {}
                Effect::View(epoch, members) => {
                    self.note(Event::View(node, epoch, members));
                    self.drivers[slot(node)].may_miss_changes_until = Duration::ZERO;
                    self.cue(node, Cue::EntersView);
                }
                Effect::Active => self.cue(node, Cue::Activates),
                Effect::Left => return self.stop(node),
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

    fn answered(
        &mut self,
        request: RequestId,
        mut result: Result<circlet_core::Outcome, TxnError>,
    ) {
        let now = self.cluster.now;
        if let Some(probe) = self.probes.get_mut(&request) {
            probe.ended = Some((now, result.map(drop)));
            return;
        }
        self.watcher_answered(request, &result);
        if let Ok(outcome) = &mut result
            && let Err(what) = self.translator.undo(request, outcome)
        {
            self.cluster
                .violate(format!("in request {}, {what}", request.0));
            return self.clients.abandon(now, request, "a wrong answer");
        }
        self.clients.complete(now, request, &result);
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
            true => self.nemesis.sync_time_at(node),
            false => self.nemesis.sync_time / 8,
        };
        let served = Happening::Disk(node, self.cluster.starts(node), requests.len());
        let span = usual.mul_f64(self.rng.random_range(0.5..1.5));
        self.watchers.note_delay(self.cluster.now, span);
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
