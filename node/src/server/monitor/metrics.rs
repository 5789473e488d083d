//! What a node counts, in Prometheus's text format.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{
    Gauge, Histogram, HistogramOpts, IntCounter, IntGauge, Opts, Registry, TextEncoder,
};

use crate::{Outcome, Status, TxnError};

const RESULTS: [&str; 5] = [
    "ok",
    "unavailable",
    "overloaded",
    "indeterminate",
    "rejected",
];

/// The figures of queries, or of updates.
struct Transactions {
    results: [IntCounter; RESULTS.len()],
    duration: Histogram,
}

pub(crate) struct Metrics {
    registry: Registry,
    data_dir: PathBuf,
    queries: Transactions,
    updates: Transactions,
    pub(crate) clients: IntGauge,
    pub(crate) refused_connections: IntCounter,
    pub(crate) certificate_expiry: IntGauge,
}

impl Metrics {
    pub(crate) fn new(data_dir: PathBuf) -> Self {
        let registry = Registry::new();
        let [queries, updates] = ["query", "update"].map(|kind| Transactions::new(&registry, kind));
        let gauge = |name, help| add(&registry, IntGauge::new(name, help));
        Self {
            data_dir,
            queries,
            updates,
            clients: gauge("circlet_clients", "Clients that are connected."),
            refused_connections: add(
                &registry,
                IntCounter::new(
                    "circlet_refused_connections_total",
                    "Connections refused for their certificate or wire version, or past the limit.",
                ),
            ),
            certificate_expiry: gauge(
                "circlet_certificate_expiry_timestamp_seconds",
                "When the node's certificate expires.",
            ),
            registry,
        }
    }

    /// Counts a transaction that this node has coordinated.
    pub(crate) fn count(
        &self,
        is_query: bool,
        result: &Result<Outcome, TxnError>,
        took: Option<Duration>,
    ) {
        let kind = if is_query {
            &self.queries
        } else {
            &self.updates
        };
        let [ok, unavailable, overloaded, indeterminate, rejected] = &kind.results;
        match result {
            Ok(_) => {
                if let Some(took) = took {
                    kind.duration.observe(took.as_secs_f64());
                }
                ok
            }
            Err(TxnError::Unavailable) => unavailable,
            Err(TxnError::Overloaded) => overloaded,
            Err(TxnError::Indeterminate) => indeterminate,
            Err(_) => rejected,
        }
        .inc();
    }

    /// Reads files, so it may block.
    pub(super) fn render(&self, status: &Status) -> String {
        let present = Registry::new();
        let gauge = |name: &str, help: &str, value: f64| {
            add(&present, Gauge::new(name, help)).set(value);
        };
        let flag = |name, help, holds: bool| gauge(name, help, holds.into());
        let count = |name, help, count: usize| gauge(name, help, count as f64);
        let (can_read, can_write) = (
            status.read_hindrance.is_none(),
            status.write_hindrance.is_none(),
        );
        flag("circlet_serving", "1 if it answers reads.", status.serving);
        flag("circlet_can_read", "1 if it can run a query.", can_read);
        flag("circlet_can_write", "1 if it can run an update.", can_write);
        let moving = status.next_ring.is_some();
        flag("circlet_reconfiguring", "1 while it lasts.", moving);
        gauge("circlet_epoch", "The view's number.", status.epoch.0 as f64);
        let lease = status.lease_left.as_secs_f64();
        gauge("circlet_lease_seconds", "Lease that is left.", lease);
        for (name, help, nodes) in [
            ("circlet_nodes", "Nodes of the system.", status.ring.nodes()),
            ("circlet_members", "Nodes that take writes.", status.members),
            ("circlet_readers", "Members that caught up.", status.readers),
            ("circlet_reachable", "Nodes heard lately.", status.reachable),
        ] {
            count(name, help, nodes.len());
        }
        count("circlet_requests", "Requests in flight.", status.requests);
        count("circlet_locks", "Lock holders and waiters.", status.locks);
        count("circlet_staged", "Updates not yet released.", status.staged);
        count("circlet_watchers", "Queries that wait.", status.watchers);
        count("circlet_owners", "Owners that it knows.", status.owners);
        let disk = allocated_bytes(&self.data_dir) as f64;
        gauge("circlet_data_bytes", "Disk that the data takes.", disk);
        if let Some(bytes) = resident_bytes() {
            gauge("process_resident_memory_bytes", "Resident memory.", bytes);
        }
        let reads = IntCounter::new("circlet_replica_reads_total", "Reads served as a replica.");
        add(&present, reads).inc_by(status.reads_served);

        let families = [self.registry.gather(), present.gather()].concat();
        let text = TextEncoder::new().encode_to_string(&families);
        text.expect("every family has a name and a metric")
    }
}

impl Transactions {
    fn new(registry: &Registry, kind: &str) -> Self {
        let counter = |result| {
            let name = "circlet_transactions_total";
            let opts = Opts::new(name, "Transactions that this node has coordinated.");
            let opts = opts.const_label("kind", kind).const_label("result", result);
            add(registry, IntCounter::with_opts(opts))
        };
        let name = "circlet_transaction_duration_seconds";
        let duration = HistogramOpts::new(name, "From a transaction's arrival to its outcome.")
            .const_label("kind", kind)
            .buckets((0..16).map(|step| 1e-4 * f64::from(1 << step)).collect());
        Self {
            results: RESULTS.map(counter),
            duration: add(registry, Histogram::with_opts(duration)),
        }
    }
}

fn add<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("the names are well formed");
    let registered = registry.register(Box::new(metric.clone()));
    registered.expect("the names differ");
    metric
}

/// Files may come and go meanwhile, so errors count as nothing.
fn allocated_bytes(folder: &Path) -> u64 {
    use std::os::unix::fs::MetadataExt;
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let sizes = entries.map(|entry| match entry.metadata() {
        Ok(found) if found.is_dir() => allocated_bytes(&entry.path()),
        Ok(found) => found.blocks() * 512,
        Err(_) => 0,
    });
    sizes.sum()
}

/// Only on Linux.
fn resident_bytes() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let (_, rest) = status.split_once("VmRSS:")?;
    let kib: f64 = rest.split_whitespace().next()?.parse().ok()?;
    Some(kib * 1024.0)
}
