//! `timeline.json`: what happened around the operations. Times are those of the history.

use circlet_nemesis::{Fault, Node};
use serde::{Deserialize, Serialize};

use crate::systems::View;

/// The faults, and what they did to the nodes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Timeline {
    /// The version of this format.
    pub version: u32,
    /// When the workload began.
    pub workload_start_ns: u64,
    /// When it ended. Healing and the final reads follow.
    pub workload_end_ns: u64,
    /// With a rate: how many operations were due by then, but found no free client.
    pub unstarted: u64,
    /// The faults, in order of their start.
    pub faults: Vec<Inflicted>,
    /// Each change in the state of a node's process.
    pub states: Vec<StateChange>,
    /// Each view that a node announced.
    pub views: Vec<ViewChange>,
}

/// A fault as it really went.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inflicted {
    /// The fault.
    pub fault: Fault,
    /// When the nemesis began to inflict it.
    pub start_ns: u64,
    /// When it had been healed.
    pub end_ns: Option<u64>,
    /// Whether it was seen to work.
    pub took_effect: bool,
    /// What else is known, such as the file that was damaged.
    pub notes: Vec<String>,
}

/// The state of a node's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum NodeState {
    /// Running, though perhaps not yet ready.
    Up,
    /// Stopped by a signal.
    Paused,
    /// Killed, or without power.
    Down,
    /// It ended by itself.
    Dead,
    /// Its host no longer answers.
    Lost,
}

/// A node's new state.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct StateChange {
    pub time_ns: u64,
    pub node: Node,
    pub state: NodeState,
}

/// A view, and when the harness heard of it from a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct ViewChange {
    pub time_ns: u64,
    pub node: Node,
    #[serde(flatten)]
    pub view: View,
}
