//! What a benchmark found: `results.json`, and the output of `--json`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use circlet_folder::VERSION;
use circlet_hosts::{Cluster, Usage};
use circlet_nemesis::Node;
use futures_util::future::join_all;
use serde::Serialize;
use tokio::time::Instant;

use super::Bench;
use super::subject::{Counters, Target};
use super::tally::Totals;

/// What a benchmark found.
#[derive(Clone, Debug, Serialize)]
pub struct Results {
    version: u32,
    pub(super) system: &'static str,
    pub(super) settings: BTreeMap<String, String>,
    pub(super) concurrency: usize,
    /// Clients that share nothing, or the connections to each member of etcd.
    connections: u16,
    pub(super) rate: Option<f64>,
    #[serde(flatten)]
    pub(super) totals: Totals,
    pub(super) nodes: Vec<NodeFigures>,
    /// The load generator's share of one core.
    pub(super) generator_cpu: Option<f64>,
    /// Reads for each CPU-second of the busiest node.
    pub(super) reads_per_busiest_cpu_s: Option<f64>,
    /// New views, or etcd's new terms.
    pub(super) view_changes: u64,
    /// The run's folder.
    pub dir: String,
}

/// A figure is missing if the node is dead, or if it or its host does not tell.
#[derive(Clone, Debug, Serialize)]
pub(super) struct NodeFigures {
    pub(super) node: Node,
    /// Its share of one core.
    pub(super) cpu: Option<f64>,
    /// The most that has been resident since it started.
    pub(super) peak_memory_bytes: Option<u64>,
    /// The share of all reads that it answered as a replica.
    pub(super) read_share: Option<f64>,
}

/// The counters of all processes at one time.
pub(super) struct Sample {
    time: Instant,
    generator: Option<Usage>,
    usage: BTreeMap<Node, Option<Usage>>,
    counters: BTreeMap<Node, Counters>,
}

impl Sample {
    pub(super) async fn take(target: &Target, cluster: Option<&Cluster>) -> Self {
        let (time, generator) = (Instant::now(), Usage::of(rustix::process::getpid()));
        let sites = cluster.iter().flat_map(|cluster| cluster.sites());
        let usage = join_all(sites.map(|site| async { (site.node(), site.usage().await) }));
        let (usage, counters) = tokio::join!(usage, target.counters());
        Self {
            time,
            generator,
            usage: usage.into_iter().collect(),
            counters,
        }
    }

    fn usage(&self, node: Node) -> Option<Usage> {
        *self.usage.get(&node)?
    }

    fn epoch(&self) -> Option<u64> {
        self.counters.values().map(|counters| counters.epoch).max()
    }
}

impl Results {
    pub(super) fn new(
        bench: &Bench,
        settings: BTreeMap<String, String>,
        totals: Totals,
        before: &Sample,
        after: &Sample,
        dir: &Path,
    ) -> Self {
        let seconds = (after.time - before.time).as_secs_f64();
        let cpu = |before: Option<Usage>, after: Option<Usage>| {
            let used = after?.cpu.checked_sub(before?.cpu)?;
            (seconds > 0.0).then(|| used.as_secs_f64() / seconds)
        };
        let reads = totals.read.percentiles.count as f64;
        let read_share = |node| {
            let served = |sample: &Sample| sample.counters.get(&node)?.reads_served;
            let served = served(after)?.checked_sub(served(before)?)?;
            (reads > 0.0).then(|| served as f64 / reads)
        };
        let nodes: BTreeSet<_> = before.usage.keys().chain(before.counters.keys()).collect();
        let nodes = nodes.into_iter().map(|&node| NodeFigures {
            node,
            cpu: cpu(before.usage(node), after.usage(node)),
            peak_memory_bytes: after.usage(node).map(|usage| usage.peak_bytes),
            read_share: read_share(node),
        });
        let nodes: Vec<_> = nodes.collect();
        let busiest = nodes.iter().filter_map(|node| node.cpu).fold(0.0, f64::max);
        let epochs = after.epoch().zip(before.epoch());
        Self {
            version: VERSION,
            system: bench.subject.name(),
            settings,
            concurrency: bench.load.concurrency,
            connections: bench.subject.connections(),
            rate: bench.load.rate,
            totals,
            nodes,
            generator_cpu: cpu(before.generator, after.generator),
            reads_per_busiest_cpu_s: (busiest > 0.0 && reads > 0.0)
                .then(|| reads / (busiest * seconds)),
            view_changes: epochs.map_or(0, |(after, before)| after.saturating_sub(before)),
            dir: dir.display().to_string(),
        }
    }

    /// Says so if too many of the reads, or of the writes, failed for the throughput to stand.
    pub fn doubt(&self) -> Option<String> {
        self.totals.doubt()
    }

    /// Whether there were clients, and nothing that they did succeeded.
    pub fn is_void(&self) -> bool {
        self.totals.error_count > 0 && self.totals.ok_count == 0
    }
}
