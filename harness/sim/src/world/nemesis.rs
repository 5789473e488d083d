//! Inflicts a plan's faults, and plays the operator.

use std::collections::BTreeMap;
use std::time::Duration;

use circlet_checker::Value;
use circlet_core::{Command, Epoch, Input, NodeId, NodeSet, Ring};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::{Driver, Happening, World};
use crate::cluster::{LEASE, pare, slot};
use crate::fault::{Cue, Fault, Link};
use crate::outcome::Event;
use crate::plan::{CALM_SYNC_TIME, Plan, Weather};

/// How long a fault lasts that has no end of its own. Held messages arrive then.
const IMPOSED: Duration = LEASE.saturating_mul(46);

pub(super) struct Active {
    /// Counts the faults of the run.
    number: usize,
    pub(super) fault: Fault,
    pub(super) until: Duration,
}

pub(super) struct Nemesis<'a> {
    /// When the plan's times begin.
    pub(super) origin: Duration,
    pub(super) active: Vec<Active>,
    struck: usize,
    /// Episodes that wait for a cue from one of these nodes.
    waiting: Vec<(usize, Cue, NodeSet)>,
    /// What is left of each chain that has begun, after the number of its last fault.
    chains: Vec<(usize, &'a [Link])>,
    pub(super) paused: NodeSet,
    /// On the links that no fault touches.
    pub(super) weather: Weather,
    /// Of the disks that no fault touches.
    pub(super) sync_time: Duration,
    pub(super) hiccups: f64,
    /// The system that the operator has ordered, until the cluster has it.
    pub(super) ordered: Option<Ring>,
    operator_is_due: bool,
    episodes_are_over: bool,
    has_fenced: bool,
}

impl<'a> Nemesis<'a> {
    pub(super) fn new(plan: &'a Plan) -> Self {
        Self {
            struck: 0,
            chains: Vec::new(),
            sync_time: plan.sync_time,
            hiccups: plan.hiccups,
            origin: Duration::ZERO,
            active: Vec::new(),
            waiting: Vec::new(),
            paused: NodeSet::EMPTY,
            weather: plan.weather,
            ordered: None,
            operator_is_due: false,
            episodes_are_over: false,
            has_fenced: false,
        }
    }

    /// From here on the network, the disks and the processes are quick.
    pub(super) fn calm_down(&mut self) {
        (self.weather, self.sync_time, self.hiccups) = (Weather::CALM, CALM_SYNC_TIME, 0.0);
    }

    pub(super) fn sync_time_at(&self, node: NodeId) -> Duration {
        let slow = self.active.iter().filter_map(|active| match active.fault {
            Fault::SlowSync(nodes, time) if nodes.contains(node) => Some(time),
            _ => None,
        });
        slow.fold(self.sync_time, Duration::max)
    }

    pub(super) fn fenced(&self) -> NodeSet {
        self.union(|fault| matches!(fault, Fault::Fence(_)).then(|| fault.nodes()))
    }

    fn union(&self, nodes: impl Fn(&Fault) -> Option<NodeSet>) -> NodeSet {
        let sets = self.active.iter().filter_map(|active| nodes(&active.fault));
        sets.fold(NodeSet::EMPTY, |all, some| all | some)
    }
}

impl<'a> World<'a> {
    pub(super) fn begin(&mut self, index: usize) {
        let episode = &self.plan.episodes[index];
        match episode.cue {
            Some(cue) => self
                .nemesis
                .waiting
                .push((index, cue, episode.fault.nodes())),
            None => self.strike(index),
        }
    }

    /// Tells the faults that wait for it what `node` is doing.
    pub(super) fn cue(&mut self, node: NodeId, cue: Cue) {
        let waiting = &mut self.nemesis.waiting;
        if let Some(place) = waiting
            .iter()
            .position(|(_, own, nodes)| nodes.contains(node) && *own == cue)
        {
            let (index, ..) = waiting.remove(place);
            self.strike(index);
        }
        let chains = &mut self.nemesis.chains;
        if let Some(place) = chains.iter().position(|(_, chain)| chain[0].cue == cue)
            && let (last, [link, rest @ ..]) = chains.remove(place)
        {
            self.inflict(link.blow.at(node), link.lasts, rest);
            if link.relieves {
                self.end(last);
            }
        }
    }

    pub(super) fn end(&mut self, number: usize) {
        // Fenced nodes that came back while cut off from the rest could go on by themselves.
        let ends = |active: &mut Active| {
            active.number == number && !matches!(active.fault, Fault::Fence(_))
        };
        let ended = self.nemesis.active.extract_if(.., ends).next();
        if let Some(Active { fault, .. }) = ended {
            self.cluster.log(format_args!("END {}", fault.name()));
            self.clients
                .note_fault(self.cluster.now, "heal", fault.name().into());
            self.enforce();
        }
    }

    /// No more episodes begin, and from here on no message is lost or much delayed by chance.
    pub(super) fn end_episodes(&mut self) {
        let nemesis = &mut self.nemesis;
        (nemesis.weather.loss, nemesis.weather.stragglers) = (0.0, 0.0);
        nemesis.episodes_are_over = true;
        nemesis.waiting.clear();
        nemesis.chains.clear();
        if !nemesis.fenced().is_empty() {
            // The operator sees the fence through before the fenced nodes may return.
            self.lift_all_but_fences();
            self.enforce();
            self.pass(LEASE * 24);
        }
    }

    /// Makes this the only fault, beside a fence, until it is replaced or healed.
    pub(super) fn impose(&mut self, fault: Fault) {
        self.lift_all_but_fences();
        self.take_effect(fault, IMPOSED);
    }

    /// Ends every fault.
    pub(super) fn heal(&mut self) {
        self.nemesis.active.clear();
        self.lift_all_but_fences();
        self.enforce();
    }

    fn lift_all_but_fences(&mut self) {
        self.cluster.log(format_args!("HEAL"));
        self.clients
            .note_fault(self.cluster.now, "heal", Value::Nil);
        let active = &mut self.nemesis.active;
        active.retain(|active| matches!(active.fault, Fault::Fence(_)));
    }

    /// Repeats the orders that stand, each time to another node.
    pub(super) fn operate(&mut self) {
        self.nemesis.operator_is_due = false;
        let Some((_, view)) = self.cluster.auditor().latest_view() else {
            return;
        };
        let (nodes, fenced) = (view.members & self.cluster.running(), self.nemesis.fenced());
        self.nemesis.ordered.take_if(|ring| view.ring == *ring);
        let orders = [
            self.nemesis
                .ordered
                .clone()
                .map(|ring| Command::Reconfigure {
                    ring,
                    addresses: BTreeMap::new(),
                }),
            (!fenced.is_empty()).then_some(Command::Fence(fenced)),
        ];
        let renewers = self
            .nemesis
            .union(|fault| matches!(fault, Fault::Renew(_)).then(|| fault.nodes()));
        if orders.iter().any(Option::is_some) || !renewers.is_empty() {
            self.call_operator(LEASE / 2);
        }
        for order in orders.into_iter().flatten() {
            let is_fence = matches!(order, Command::Fence(_));
            let fit = nodes
                .iter()
                .filter(|node| !is_fence || self.may_fence(*node));
            if let Some(&node) = Vec::from_iter(fit).choose(&mut self.rng) {
                self.give(node, Input::Command(order));
            }
        }
        for node in renewers.iter() {
            if let Some(status) = self.cluster.status(node) {
                let order = match self.plan.outranks && status.version > 1 {
                    true => Command::Outrank(status.epoch),
                    false => Command::Renew(status.epoch),
                };
                self.give(node, Input::Command(order));
            }
        }
    }

    /// At a node that has missed an active view, a fence gives up what that view did. At one that
    /// does not know its cluster yet, it founds another. At one of the first release, it may fail
    /// to outrank the fenced nodes.
    fn may_fence(&self, node: NodeId) -> bool {
        let auditor = self.cluster.auditor();
        let least = auditor.active.unwrap_or(Epoch(1));
        let status = self.cluster.status(node);
        let status = status.filter(|_| !self.cluster.outdated().contains(node));
        status.is_some_and(|it| it.epoch >= least && it.version >= auditor.format)
    }

    fn call_operator(&mut self, delay: Duration) {
        if !std::mem::replace(&mut self.nemesis.operator_is_due, true) {
            self.after(delay, Happening::Operator);
        }
    }

    /// Starts, pauses and resumes nodes and sets their clocks, as the active faults have it.
    pub(super) fn enforce(&mut self) {
        let down = self.nemesis.union(|fault| Some(fault.downs()));
        let paused = self
            .nemesis
            .union(|fault| matches!(fault, Fault::Pause(_)).then(|| fault.nodes()));
        self.nemesis.paused = paused;
        self.note(Event::States(down, paused - down));
        for node in self.cluster.nodes().iter() {
            let drift = self
                .nemesis
                .active
                .iter()
                .rev()
                .find_map(|active| match active.fault {
                    Fault::Drift(nodes, theirs, others) => {
                        Some(if nodes.contains(node) { theirs } else { others })
                    }
                    _ => None,
                });
            self.cluster
                .set_rate(node, drift.unwrap_or(self.plan.rates[slot(node)]));
            if !down.contains(node) && !self.cluster.is_running(node) {
                self.cluster.start(node);
            }
            // Not at once, since a cue may have come in the middle of this node's outputs.
            self.drivers[slot(node)].wake = Some(self.cluster.now);
            self.after(Duration::ZERO, Happening::Wake(node));
            self.after(Duration::ZERO, Happening::HiccupEnds(node));
        }
    }

    /// Ends a process that was asked to leave.
    pub(super) fn stop(&mut self, node: NodeId) {
        self.crash(node, &Fault::Kill(NodeSet::of(node)));
        self.enforce();
    }

    fn strike(&mut self, index: usize) {
        let episode = &self.plan.episodes[index];
        if !self.nemesis.episodes_are_over {
            self.inflict(episode.fault.clone(), episode.lasts, &episode.chain);
        }
    }

    pub(super) fn inflict(&mut self, fault: Fault, lasts: Duration, chain: &'a [Link]) {
        if !self.is_allowed(&fault) {
            return;
        }
        self.take_effect(fault, lasts);
        let number = self.nemesis.struck;
        self.after(lasts, Happening::End(number));
        if !chain.is_empty() {
            self.nemesis.chains.push((number, chain));
        }
    }

    fn take_effect(&mut self, fault: Fault, lasts: Duration) {
        self.cluster.log(format_args!("BEGIN {fault:?}"));
        self.clients
            .note_fault(self.cluster.now, fault.name(), fault.to_value());
        *self.outcome.faults.entry(fault.name()).or_default() += 1;
        if let Some(fault) = fault.to_nemesis() {
            self.note(Event::Fault(fault, lasts));
        }
        self.try_salvage();
        for node in fault.downs().iter() {
            match fault {
                Fault::Leave(_) if !self.cluster.outdated().contains(node) => self.dismiss(node),
                _ => self.crash(node, &fault),
            }
        }
        match &fault {
            Fault::Reconfigure(ring) => {
                self.nemesis.ordered = Some(ring.clone());
                self.call_operator(Duration::ZERO);
            }
            Fault::Renew(_) => self.call_operator(Duration::ZERO),
            Fault::Fence(nodes) => {
                self.nemesis.has_fenced = true;
                self.cluster.disown(*nodes);
                self.call_operator(LEASE / 2);
            }
            Fault::Upgrade(node) => self.cluster.set_outdated(*node, false),
            _ => {}
        }
        self.nemesis.struck += 1;
        self.nemesis.active.push(Active {
            number: self.nemesis.struck,
            fault,
            until: self.cluster.now + lasts,
        });
        self.enforce();
    }

    /// Sees what would be saved if only a few of the disks were left now.
    fn try_salvage(&mut self) {
        let nodes = self.cluster.nodes();
        let mut order: Vec<_> = nodes.iter().collect();
        order.shuffle(&mut self.rng);
        let disks = match self.rng.random() {
            true => pare(nodes, order, |rest| self.is_promised(rest)),
            false => nodes.iter().filter(|_| self.rng.random()).collect(),
        };
        self.cluster.audit(|cluster| cluster.check_salvage(disks));
    }

    /// Asks a process to leave, as a server does when it is told to stop.
    fn dismiss(&mut self, node: NodeId) {
        let driver = &mut self.drivers[slot(node)];
        if self.cluster.is_running(node) && !std::mem::replace(&mut driver.leaving, true) {
            driver.inbox.push(Input::Command(Command::Leave));
            self.after(LEASE * 2, Happening::Stop(node, self.cluster.starts(node)));
        }
    }

    fn crash(&mut self, node: NodeId, fault: &Fault) {
        let (unserved, unsynced) = self.cluster.disk(node).at_risk();
        let most = match fault {
            Fault::Kill(_) | Fault::Leave(_) | Fault::Upgrade(_) => unserved,
            _ => unserved + unsynced,
        };
        let lost = if self.rng.random() {
            most
        } else {
            self.rng.random_range(0..=most)
        };
        match fault {
            Fault::Wipe(_) => self.cluster.wipe(node, None),
            Fault::Reinit(_) => self.cluster.wipe(node, Some(LEASE)),
            _ => self.cluster.crash(node, lost),
        }
        self.drivers[slot(node)] = Driver::default();
        self.clients.abandon_at(self.cluster.now, node);
        self.abandon_waiters_at(node);
    }

    /// Leaves out what an operator is told not to do, since it gives up the data.
    fn is_allowed(&self, fault: &Fault) -> bool {
        let Some((epoch, _)) = self.cluster.auditor().latest_view() else {
            // The published protocol has no views, and is given no fault that needs one.
            return !self.cluster.is_fenced();
        };
        match fault {
            Fault::Fence(_) => epoch.0 > 0,
            // If those who know of a fence forgot it, the fenced nodes would go on from before it.
            Fault::Wipe(_) | Fault::Reinit(_) if self.nemesis.has_fenced => false,
            // It must not find enough founders to begin a second cluster with.
            Fault::Reinit(node) => {
                let founders = self.plan.ring.nodes();
                let has_no_view =
                    |it: &NodeId| self.cluster.disk(*it).state().view_digest().0.0 == 0;
                !self
                    .cluster
                    .auditor()
                    .view(Epoch(0))
                    .is_majority(NodeSet::of(*node))
                    && !founders.iter().any(|it| has_no_view(&it))
            }
            _ => true,
        }
    }
}
