//! The measures that `analyze` and `compare` report.

use anyhow::Result;
use circlet_quorum::{Probability, Spec};
use serde::Serialize;

#[derive(Clone, Copy, clap::Args)]
pub(super) struct Conditions {
    /// The probability that a node is up
    #[arg(long, default_value = "0.9", value_name = "PROBABILITY")]
    pub(super) p: Probability,
    /// The fraction of operations that are reads
    #[arg(long, default_value = "0.9", value_name = "FRACTION")]
    pub(super) read_fraction: Probability,
}

/// A JSON object and a CSV row.
#[derive(Serialize)]
pub(super) struct Analysis {
    pub(super) spec: Spec,
    pub(super) nodes: usize,
    pub(super) arcs: usize,
    pub(super) writing_arcs: usize,
    pub(super) min_read_quorum: usize,
    pub(super) max_read_quorum: usize,
    pub(super) min_write_quorum: usize,
    pub(super) max_write_quorum: usize,
    pub(super) read_capacity: usize,
    pub(super) fault_tolerance: usize,
    pub(super) read_resilience: usize,
    pub(super) write_resilience: usize,
    pub(super) resilience: usize,
    pub(super) p: Probability,
    pub(super) read_availability: f64,
    pub(super) write_availability: f64,
    pub(super) read_fraction: Probability,
    pub(super) load: f64,
}

impl Analysis {
    pub(super) fn new(spec: &Spec, Conditions { p, read_fraction }: Conditions) -> Result<Self> {
        let (min_read_quorum, max_read_quorum) = spec.read_quorum_sizes().into_inner();
        let (min_write_quorum, max_write_quorum) = spec.write_quorum_sizes().into_inner();
        Ok(Self {
            spec: spec.clone(),
            nodes: spec.nodes(),
            arcs: spec.arc_sizes().len(),
            writing_arcs: spec.writing_arcs(),
            min_read_quorum,
            max_read_quorum,
            min_write_quorum,
            max_write_quorum,
            read_capacity: spec.read_capacity(),
            fault_tolerance: spec.fault_tolerance(),
            read_resilience: spec.read_resilience(),
            write_resilience: spec.write_resilience(),
            resilience: spec.resilience(),
            p,
            read_availability: spec.read_availability(p),
            write_availability: spec.write_availability(p),
            read_fraction,
            load: spec.load(read_fraction)?,
        })
    }
}
