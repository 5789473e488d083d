//! Everything that decides one simulated run, as data that can be cut down.

use std::time::Duration;

use circlet_core::{Key, KeyRange, NodeId, NodeSet, Protocol, Ring, Settings, Txn};
use circlet_workloads::{Generator, Operation, Workload};

use crate::clock::Rate;
use crate::cluster::first_nodes;
use crate::dialect::Dialect;
use crate::fault::Episode;
use crate::world::OPEN_AT_A_NODE;

pub(crate) const CALM_SYNC_TIME: Duration = Duration::from_millis(1);

/// One run: a cluster, its operations and its faults. Running it always gives the same outcome.
#[derive(Clone, Debug)]
pub struct Plan {
    pub(crate) seed: u64,
    /// Seeds the delays, the losses and the nodes' own draws. Shrinking tries several.
    pub(crate) noise: u64,
    pub(crate) ring: Ring,
    pub(crate) settings: Settings,
    pub(crate) workload: Workload,
    /// As it was after drawing the calls.
    pub(crate) generator: Generator,
    pub(crate) weather: Weather,
    pub(crate) sync_time: Duration,
    /// How often a node stalls briefly between an input and its outputs, so that inputs pile up.
    pub(crate) hiccups: f64,
    /// Of each machine's clock. The machines after the founders are blank.
    pub(crate) rates: Vec<Rate>,
    /// Times count from the end of the workload's set-up.
    pub(crate) calls: Vec<Call>,
    /// How long clients keep away from a node that has refused a request.
    pub(crate) shunning: Duration,
    pub(crate) dialect: Dialect,
    /// Transactions on the shelf and on owners. They stay out of the history, and the audit judges
    /// them.
    pub(crate) extras: Vec<Call<Txn>>,
    pub(crate) watchers: Vec<Watcher>,
    pub(crate) heeds_scan_bounds: bool,
    /// An operator who asks for a new epoch asks for one that outranks the present one.
    pub(crate) outranks: bool,
    /// The nodes that begin as the release that knows only version 1 of the protocol.
    pub(crate) outdated: NodeSet,
    pub(crate) episodes: Vec<Episode>,
    /// When the stints begin, which cuts the episodes short.
    pub(crate) stints_at: Duration,
    pub(crate) stints: Vec<Stint>,
    /// What the cluster must take in its stride once it has recovered.
    pub(crate) routine: Option<Routine>,
    /// What ends the history, after recovery.
    pub(crate) final_reads: Vec<Operation>,
}

impl Plan {
    /// A quiet network and no operations, faults or spare machines yet.
    pub(crate) fn calm(seed: u64, ring: Ring, workload: Workload, generator: Generator) -> Self {
        Self {
            seed,
            noise: seed,
            settings: Settings::default(),
            workload,
            final_reads: generator.final_reads(),
            generator,
            weather: Weather::CALM,
            sync_time: CALM_SYNC_TIME,
            hiccups: 0.0,
            rates: vec![Rate::TRUE; ring.seats().len()],
            calls: Vec::new(),
            shunning: Duration::ZERO,
            dialect: Dialect::default(),
            extras: Vec::new(),
            watchers: Vec::new(),
            heeds_scan_bounds: true,
            outranks: false,
            outdated: NodeSet::EMPTY,
            episodes: Vec::new(),
            stints_at: Duration::ZERO,
            stints: Vec::new(),
            routine: None,
            ring,
        }
    }

    /// The seed that it was drawn from.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The quorum system that the cluster is founded with.
    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    /// The founders, and the blank machines that a reconfiguration may add.
    pub fn nodes(&self) -> NodeSet {
        first_nodes(self.rates.len())
    }

    /// The protocol.
    pub fn protocol(&self) -> Protocol {
        self.settings.protocol
    }

    /// The most operations that can be open at once.
    pub fn concurrency(&self) -> usize {
        2 * OPEN_AT_A_NODE * self.rates.len()
    }

    /// The share of its operations that only read.
    pub fn read_fraction(&self) -> f64 {
        let reads = self.calls.iter().filter(|call| call.op.is_read());
        reads.count() as f64 / self.calls.len().max(1) as f64
    }

    /// The workload.
    pub fn workload(&self) -> Workload {
        self.workload
    }

    /// How many operations it has, besides the set-up and the final reads.
    pub fn operations(&self) -> usize {
        self.calls.len()
    }

    /// How many faults it has.
    pub fn faults(&self) -> usize {
        self.episodes.len()
    }

    /// When the episodes are over.
    pub(crate) fn length(&self) -> Duration {
        if !self.stints.is_empty() {
            return self.stints_at;
        }
        let ends = self.episodes.iter().map(Episode::end);
        ends.chain(self.calls.last().map(|call| call.at))
            .max()
            .unwrap_or_default()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Call<T = Operation> {
    pub(crate) at: Duration,
    pub(crate) node: NodeId,
    pub(crate) op: T,
}

/// A client that follows a part of the shelf, one waiting query after another.
#[derive(Clone, Debug)]
pub(crate) struct Watcher {
    pub(crate) subject: Subject,
    /// It asks these in turn.
    pub(crate) nodes: Vec<NodeId>,
    pub(crate) wait: Duration,
    /// The longest between an answer and the next query.
    pub(crate) pause: Duration,
}

#[derive(Clone, Debug)]
pub(crate) enum Subject {
    Key(Key),
    Range(KeyRange),
    /// Whether the range is empty. Such a query is the same whatever its client has seen.
    Vacancy(KeyRange),
}

/// A time in which some nodes are up and connected, and the rest are not.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stint {
    /// Without them, a minimal write quorum of nodes on their own disks, picked at the time.
    pub(crate) up: Option<NodeSet>,
    /// The rest run on, cut off, and are not dead.
    pub(crate) cuts_off: bool,
    /// It ends so soon, with no demand. Otherwise a write quorum must serve.
    pub(crate) hurry: Option<Duration>,
}

/// An event that a calm cluster must hide from its clients.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Routine {
    RollingRestart,
    /// A range is listed and deleted while it always has staged writes.
    BusyRange,
    /// Now and then a message of this name is lost.
    Loss(&'static str),
    /// One write, whose syncs take so long, and which only its own quorum hears of.
    LoneWrite(Duration),
    SlowDisk(Duration),
    StuckLink {
        holds: bool,
    },
}

/// How links treat messages. Each delay is drawn by itself, so messages overtake each other.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Weather {
    pub(crate) latency: Duration,
    pub(crate) jitter: Duration,
    pub(crate) loss: f64,
    pub(crate) duplication: f64,
    /// The share of messages that are late by up to a coordinator's first time-out.
    pub(crate) laggards: f64,
    /// The share of messages that take up to eight leases.
    pub(crate) stragglers: f64,
}

impl Weather {
    pub(crate) const CALM: Self = Self {
        latency: Duration::from_micros(250),
        jitter: Duration::from_micros(250),
        loss: 0.0,
        duplication: 0.0,
        laggards: 0.0,
        stragglers: 0.0,
    };
}
