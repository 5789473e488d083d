//! Inflicts a plan's faults, and plays the operator.

use std::collections::BTreeMap;
use std::time::Duration;

use circlet_checker::Value;
use circlet_core::{Command, Input, NodeId, NodeSet, Ring};
use rand::RngExt;

use super::{Driver, Happening, World};
use crate::cluster::{LEASE, slot};
use crate::outcome::Event;
use crate::plan::{Cue, Fault, Plan, Weather};

pub(super) struct Active<'a> {
    episode: usize,
    pub(super) fault: &'a Fault,
    pub(super) until: Duration,
}

pub(super) struct Nemesis<'a> {
    plan: &'a Plan,
    /// When the plan's times begin.
    pub(super) origin: Duration,
    pub(super) active: Vec<Active<'a>>,
    /// Episodes that wait for a cue from one of these nodes.
    waiting: Vec<(usize, Cue, NodeSet)>,
    pub(super) paused: NodeSet,
    /// On the links that no fault touches.
    pub(super) weather: Weather,
    /// The system that the operator has ordered, until the cluster has it.
    pub(super) ordered: Option<&'a Ring>,
    healed: bool,
}

impl<'a> Nemesis<'a> {
    pub(super) fn new(plan: &'a Plan) -> Self {
        Self {
            plan,
            origin: Duration::ZERO,
            active: Vec::new(),
            waiting: Vec::new(),
            paused: NodeSet::EMPTY,
            weather: plan.weather,
            ordered: None,
            healed: false,
        }
    }

    pub(super) fn sync_time(&self, node: NodeId) -> Duration {
        let slow = self.active.iter().filter_map(|active| match active.fault {
            Fault::SlowSync(nodes, time) if nodes.contains(node) => Some(*time),
            _ => None,
        });
        slow.fold(self.plan.sync_time, Duration::max)
    }

    fn fenced(&self) -> NodeSet {
        self.union(|fault| matches!(fault, Fault::Fence(_)).then(|| fault.nodes()))
    }

    fn union(&self, nodes: impl Fn(&Fault) -> Option<NodeSet>) -> NodeSet {
        let sets = self.active.iter().filter_map(|active| nodes(active.fault));
        sets.fold(NodeSet::EMPTY, |all, some| all | some)
    }
}

impl World<'_> {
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
    }

    pub(super) fn end(&mut self, index: usize) {
        // Fenced nodes that came back while cut off from the rest could go on by themselves.
        let ends = |active: &mut Active| {
            active.episode == index && !matches!(active.fault, Fault::Fence(_))
        };
        let ended = self.nemesis.active.extract_if(.., ends).next();
        if let Some(Active { fault, .. }) = ended {
            self.cluster.log(format_args!("END {}", fault.name()));
            self.clients
                .note_fault(self.cluster.now, "heal", fault.name().into());
            self.enforce();
        }
    }

    /// Ends every fault. From here on no message is lost or much delayed.
    pub(super) fn heal(&mut self) {
        self.cluster.log(format_args!("HEAL"));
        self.clients
            .note_fault(self.cluster.now, "heal", Value::Nil);
        self.note(Event::Healed);
        let nemesis = &mut self.nemesis;
        (
            nemesis.weather.loss,
            nemesis.weather.stragglers,
            nemesis.healed,
        ) = (0.0, 0.0, true);
        nemesis.waiting.clear();
        nemesis
            .active
            .retain(|active| matches!(active.fault, Fault::Fence(_)));
        self.enforce();
        if !self.nemesis.active.is_empty() {
            // The operator sees the fence through before the fenced nodes may return.
            self.pass(LEASE * 24);
            self.nemesis.active.clear();
            self.enforce();
        }
    }

    /// Repeats the orders that stand, each time to another node.
    pub(super) fn operate(&mut self) {
        let Some((_, view)) = self.cluster.auditor().latest_view() else {
            return;
        };
        let (nodes, fenced) = (view.members & self.cluster.running(), self.nemesis.fenced());
        self.nemesis.ordered.take_if(|ring| view.ring == **ring);
        let orders = [
            self.nemesis.ordered.map(|ring| Command::Reconfigure {
                ring: ring.clone(),
                addresses: BTreeMap::new(),
            }),
            (!fenced.is_empty()).then_some(Command::Fence(fenced)),
        ];
        if orders.iter().any(Option::is_some) {
            self.after(LEASE / 2, Happening::Operator);
        }
        for order in orders.into_iter().flatten() {
            if let Some(node) = nodes
                .iter()
                .nth(self.rng.random_range(0..nodes.len().max(1)))
            {
                self.give(node, Input::Command(order));
            }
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
                    Fault::Drift(nodes, theirs, others) => Some(if nodes.contains(node) {
                        *theirs
                    } else {
                        *others
                    }),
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

    fn strike(&mut self, index: usize) {
        let episode = &self.plan.episodes[index];
        let fault = &episode.fault;
        if self.nemesis.healed || !self.is_fair(fault) {
            return;
        }
        self.cluster.log(format_args!("BEGIN {fault:?}"));
        self.clients
            .note_fault(self.cluster.now, fault.name(), fault.to_value());
        *self.outcome.faults.entry(fault.name()).or_default() += 1;
        if let Some(fault) = fault.to_nemesis() {
            self.note(Event::Fault(fault, episode.lasts));
        }
        let until = self.cluster.now + episode.lasts;
        self.nemesis.active.push(Active {
            episode: index,
            fault,
            until,
        });
        self.agenda.add(until, Happening::End(index));

        for node in fault.downs().iter() {
            let (unserved, unsynced) = self.cluster.disk(node).at_risk();
            let most = if matches!(fault, Fault::Kill(_)) {
                unserved
            } else {
                unserved + unsynced
            };
            let lost = if self.rng.random() {
                most
            } else {
                self.rng.random_range(0..=most)
            };
            match fault {
                Fault::Wipe(_) => self.cluster.wipe(node),
                _ => self.cluster.crash(node, lost),
            }
            self.drivers[slot(node)] = Driver::default();
            self.clients.abandon_at(self.cluster.now, node);
        }
        match fault {
            Fault::Reconfigure(ring) => {
                self.nemesis.ordered = Some(ring);
                self.after(Duration::ZERO, Happening::Operator);
            }
            Fault::Fence(_) => self.after(LEASE / 2, Happening::Operator),
            _ => {}
        }
        self.enforce();
    }

    /// Leaves out the faults that no protocol could outlive, so that recovery can be demanded.
    fn is_fair(&self, fault: &Fault) -> bool {
        let Some((epoch, view)) = self.cluster.auditor().latest_view() else {
            // The published protocol has no views, and is given no fault that needs one.
            return !self.cluster.is_fenced();
        };
        let lost = self.cluster.blank() | self.nemesis.fenced() | fault.nodes();
        match fault {
            Fault::Wipe(_) => view.survives(lost),
            Fault::Fence(_) => epoch.0 > 0 && view.ring.has_read_quorum(view.readers - lost),
            _ => true,
        }
    }
}
