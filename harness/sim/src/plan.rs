//! Everything that decides one simulated run, as data that can be cut down.

use std::collections::BTreeMap;
use std::time::Duration;

use circlet_checker::Value;
use circlet_core::{NodeId, NodeSet, Protocol, Ring, Settings};
use circlet_nemesis::Grudge;
use circlet_workloads::{Generator, Operation, Workload};

use crate::clock::Rate;
use crate::cluster::first_nodes;
use crate::world::OPEN_AT_A_NODE;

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
    pub(crate) episodes: Vec<Episode>,
    /// What ends the history, after recovery.
    pub(crate) final_reads: Vec<Operation>,
}

impl Plan {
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

    /// When all faults are healed.
    pub(crate) fn length(&self) -> Duration {
        let ends = self
            .episodes
            .iter()
            .map(|episode| episode.at + episode.lasts);
        ends.chain(self.calls.last().map(|call| call.at))
            .max()
            .unwrap_or_default()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub(crate) at: Duration,
    pub(crate) node: NodeId,
    pub(crate) op: Operation,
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

#[derive(Clone, Debug)]
pub(crate) struct Episode {
    pub(crate) at: Duration,
    /// From `at` on, the fault waits for one of its nodes to do this.
    pub(crate) cue: Option<Cue>,
    pub(crate) lasts: Duration,
    pub(crate) fault: Fault,
}

/// A step in the middle of which a fault strikes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cue {
    Sends(&'static str),
    Receives(&'static str),
    Syncs,
    EntersView,
}

#[derive(Clone, Debug)]
pub(crate) enum Fault {
    /// The processes die. What they had written stays.
    Kill(NodeSet),
    /// The machines lose some of what they had not synced.
    PowerCut(NodeSet),
    /// A sync fails, which stops the node. The write may be on the disk or not.
    FailedSync(NodeId),
    /// The node comes back with an empty disk.
    Wipe(NodeId),
    Pause(NodeSet),
    /// With `holds`, messages arrive after the cut, as those of a reliable stream do.
    Partition {
        cut: Grudge<NodeId>,
        holds: bool,
    },
    /// Weather on the links of these nodes, or only for messages of one name.
    Storm(NodeSet, Option<&'static str>, Weather),
    SlowSync(NodeSet, Duration),
    /// The clocks of these nodes run at the first rate, and all others at the second.
    Drift(NodeSet, Rate, Rate),
    Reconfigure(Ring),
    /// The nodes are lost until the end, and an operator says so.
    Fence(NodeSet),
}

impl Fault {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Kill(_) => "kill",
            Self::PowerCut(_) => "power-cut",
            Self::FailedSync(_) => "failed-sync",
            Self::Wipe(_) => "wipe",
            Self::Pause(_) => "pause",
            Self::Partition { .. } => "partition",
            Self::Storm(..) => "storm",
            Self::SlowSync(..) => "slow-sync",
            Self::Drift(..) => "drift",
            Self::Reconfigure(_) => "reconfigure",
            Self::Fence(_) => "fence",
        }
    }

    /// The nodes that it is aimed at.
    pub(crate) fn nodes(&self) -> NodeSet {
        match self {
            Self::Kill(nodes)
            | Self::PowerCut(nodes)
            | Self::Pause(nodes)
            | Self::Storm(nodes, ..)
            | Self::SlowSync(nodes, _)
            | Self::Drift(nodes, ..)
            | Self::Fence(nodes) => *nodes,
            Self::FailedSync(node) | Self::Wipe(node) => NodeSet::of(*node),
            Self::Partition { cut, .. } => {
                // The smaller side, whose nodes lose the most links.
                let mut lost = BTreeMap::<NodeId, usize>::new();
                for node in cut.cuts().flat_map(|(from, to)| [from, to]) {
                    *lost.entry(node).or_default() += 1;
                }
                let most = lost.values().max();
                lost.iter()
                    .filter(|(_, links)| Some(*links) == most)
                    .map(|(node, _)| *node)
                    .collect()
            }
            Self::Reconfigure(ring) => ring.nodes(),
        }
    }

    /// The nodes that are down while it lasts.
    pub(crate) fn downs(&self) -> NodeSet {
        match self {
            Self::Kill(_)
            | Self::PowerCut(_)
            | Self::FailedSync(_)
            | Self::Wipe(_)
            | Self::Fence(_) => self.nodes(),
            _ => NodeSet::EMPTY,
        }
    }

    /// The nearest fault of real runs, by which a report shows it.
    pub(crate) fn to_nemesis(&self) -> Option<circlet_nemesis::Fault> {
        use circlet_nemesis::{Fault as Real, Node};
        let node = |id: NodeId| Node::new(id.get());
        let nodes = self.nodes().iter().map(node).collect();
        Some(match self {
            Self::Kill(_) | Self::FailedSync(_) | Self::Fence(_) => Real::Kill { nodes },
            Self::PowerCut(_) => Real::PowerCut { nodes },
            Self::Wipe(_) => Real::Wipe { nodes },
            Self::Pause(_) => Real::Pause { nodes },
            Self::Partition { cut, .. } => Real::Partition {
                shape: None,
                cut: cut
                    .cuts()
                    .map(|(from, to)| (node(from), node(to)))
                    .collect(),
            },
            Self::Storm(_, Some(_), _) => return None,
            Self::Storm(_, _, storm) if storm.loss > 0.0 => Real::Loss {
                nodes,
                rate: storm.loss,
            },
            Self::Storm(_, _, storm) => Real::Delay {
                nodes,
                by: storm.latency,
            },
            Self::SlowSync(..) | Self::Drift(..) | Self::Reconfigure(_) => return None,
        })
    }

    /// The `value` of its record in the history.
    pub(crate) fn to_value(&self) -> Value {
        match self {
            Self::Partition { cut, .. } => {
                Value::list(cut.cuts().map(|(from, to)| format!("{from}>{to}")))
            }
            Self::Reconfigure(ring) => ring.spec().to_string().into(),
            _ => Value::list(self.nodes().iter().map(|node| node.to_string())),
        }
    }
}
