//! The flags that say what is done to the system.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::Result;
use circlet::runner::{Faults, Test};
use circlet::systems::System;
use circlet_checker::Level;
use circlet_nemesis::{Ring, Rules, Schedule, Selection};
use circlet_workloads::Workload;

use crate::cli::{parse_duration, usage};

const MOST_CLIENTS: usize = 100_000;
/// Each read holds all that was ever added, so the history grows with the square of the rate.
const RATE_OF_ONE_SET: f64 = 200.0;

#[derive(clap::Args)]
pub(crate) struct TestFlags {
    /// list-append, register, rw-register, bank, set, counter, long-fork, range, watch or lock; or
    /// Maelstrom's lin-kv, txn-list-append or txn-rw-register; with --bin or a client of your own,
    /// also its echo, unique-ids, broadcast, g-set, g-counter, pn-counter or kafka
    /// [default: list-append; with --bin, lin-kv]
    #[arg(short, long, value_name = "NAME", help_heading = "Workload")]
    workload: Option<Workload>,
    /// How long the workload runs [default: 30s, or as long as --schedule needs]
    #[arg(long, value_name = "D", value_parser = positive_duration, help_heading = "Workload")]
    time_limit: Option<Duration>,
    /// How many clients; `3n` is three for each node [default: 2n; for SQL, at least 6]
    #[arg(long, value_name = "N|3n", help_heading = "Workload")]
    concurrency: Option<Concurrency>,
    /// Operations a second in all. Latency then counts from when each was due [default: no limit;
    /// for broadcast and g-set, 200]
    #[arg(long, value_name = "OPS", value_parser = rate, help_heading = "Workload")]
    rate: Option<f64>,
    /// The share of operations that only read [default: 0.5]
    #[arg(long, value_name = "F", help_heading = "Workload")]
    read_fraction: Option<f64>,
    /// Zipf's exponent over the keys in use; 0 is even [default: 0.5]
    #[arg(long, value_name = "S", help_heading = "Workload")]
    key_skew: Option<f64>,
    /// How many keys are in use at once [default: 8]
    #[arg(long, value_name = "N", help_heading = "Workload")]
    key_count: Option<usize>,
    /// After this many updates a key gives way to a fresh one [default: 32]
    #[arg(long, value_name = "N", help_heading = "Workload")]
    max_writes_per_key: Option<usize>,
    /// The most steps in a transaction [default: 4]
    #[arg(long, value_name = "N", help_heading = "Workload")]
    max_txn_length: Option<usize>,
    /// How long one operation may take [default: 3s]
    #[arg(long, value_name = "D", value_parser = positive_duration, help_heading = "Workload")]
    op_timeout: Option<Duration>,

    /// none, all, or a list of: kill, pause, partition, flap, loss, delay, jitter, duplicate, reorder,
    /// clock-bump, clock-strobe, wipe, truncate, bitflip, power-cut, slow-disk, sync-error,
    /// disk-full, reconfigure, replace, restart, upgrade, and a system file's own. Each may have a
    /// target or a shape, as in kill:all, kill:primaries or partition:bridge
    #[arg(
        long,
        value_name = "FAULTS",
        default_value = "none",
        help_heading = "Faults"
    )]
    nemesis: Vec<String>,
    /// About how long each fault lasts, and the calm before it
    #[arg(long, value_name = "D", default_value = "3s", value_parser = positive_duration, help_heading = "Faults")]
    nemesis_interval: Duration,
    /// Follow a written schedule, such as the schedule.toml of an earlier run
    #[arg(long, value_name = "FILE", conflicts_with_all = ["nemesis", "nemesis_interval"], help_heading = "Faults")]
    schedule: Option<PathBuf>,
    /// What a simulated disk keeps through a power cut: what POSIX promises, or what ext4 does
    /// [default: posix, or as --schedule says]
    #[arg(long, value_name = "posix|ext4", help_heading = "Faults")]
    disk_rules: Option<Rules>,
    /// A matrix of delays between regions, arcs or nodes, for the whole run
    #[arg(long, value_name = "FILE", help_heading = "Faults")]
    delays: Option<PathBuf>,
    /// How long the cluster may take to start, or to recover [default: 60s]
    #[arg(long, value_name = "D", value_parser = positive_duration, help_heading = "Faults")]
    recovery_timeout: Option<Duration>,

    /// How long the replicas get to converge before a write is called lost [default: 10s]
    #[arg(long, value_name = "D", value_parser = positive_duration, help_heading = "Check")]
    convergence_timeout: Option<Duration>,
    /// The levels that transactions must keep; for register and set, linearizable, sequential or
    /// eventual [default: strict-serializable, or what an SQL server documents for its --isolation]
    #[arg(
        short,
        long,
        value_name = "A,B",
        value_delimiter = ',',
        help_heading = "Check"
    )]
    consistency_models: Vec<Level>,
    /// The least share of operations that must be ok: from 0 to 1, or total
    #[arg(long, value_name = "F|total", value_parser = availability, help_heading = "Check")]
    availability: Option<f64>,
    /// How long the check may take before its verdict is unknown [default: 10m]
    #[arg(long, value_name = "D", value_parser = positive_duration, help_heading = "Check")]
    check_time_limit: Option<Duration>,
}

impl TestFlags {
    pub(crate) fn test(&self, system: &dyn System, store: &Path, seed: u64) -> Result<Test> {
        let ring = &system.ring();
        let mut test = Test::new(store, seed);
        test.show_progress = true;
        set(
            &mut test.workload,
            self.workload.or(system.workloads().first().copied()),
        );
        set(&mut test.availability, self.availability);
        test.time_limit = self.time_limit;
        test.concurrency = match self.concurrency {
            Some(concurrency) => concurrency.clients(ring.nodes().len())?,
            None => system.usual_concurrency(),
        };
        let has_one_set = matches!(test.workload, Workload::Broadcast | Workload::GSet);
        test.rate = self.rate.or(has_one_set.then_some(RATE_OF_ONE_SET));
        test.disk_rules = self.disk_rules;
        if !self.consistency_models.is_empty() {
            test.consistency_models.clone_from(&self.consistency_models);
        } else if let Some(level) = test.documented_level(system) {
            test.consistency_models = vec![level];
        }
        set(&mut test.settings.read_fraction, self.read_fraction);
        set(&mut test.settings.key_skew, self.key_skew);
        set(&mut test.settings.key_count, self.key_count);
        set(
            &mut test.settings.max_writes_per_key,
            self.max_writes_per_key,
        );
        set(&mut test.settings.max_txn_length, self.max_txn_length);
        set(&mut test.op_timeout, self.op_timeout);
        set(&mut test.recovery_timeout, self.recovery_timeout);
        set(&mut test.convergence_timeout, self.convergence_timeout);
        set(&mut test.check_time_limit, self.check_time_limit);

        test.faults = match &self.schedule {
            Some(path) => Faults::Scripted(read_schedule(path, ring)?),
            None => {
                let selection =
                    Selection::with_custom(&self.nemesis.join(","), &system.custom_faults());
                Faults::Seeded(
                    selection.map_err(|error| usage(format!("--nemesis: {error}")))?,
                    self.nemesis_interval,
                )
            }
        };
        if let Some(path) = &self.delays {
            let file = read_schedule(path, ring)?;
            if file.delays.is_empty() || !file.episodes.is_empty() {
                return Err(usage(format!(
                    "{}: --delays takes [delays] and [regions], and no faults",
                    path.display()
                )));
            }
            test.delays = file.delays;
        }
        Ok(test)
    }
}

fn set<T>(field: &mut T, flag: Option<T>) {
    if let Some(value) = flag {
        *field = value;
    }
}

pub(crate) fn read_schedule(path: &Path, ring: &Ring) -> Result<Schedule> {
    let read = || anyhow::Ok(Schedule::from_toml(&std::fs::read_to_string(path)?, ring)?);
    read().map_err(|error| usage(error.context(path.display().to_string())))
}

pub(crate) fn positive_duration(text: &str) -> Result<Duration, String> {
    match parse_duration(text) {
        Ok(duration) if duration < Duration::from_millis(1) => {
            Err("it must be at least 1ms".into())
        }
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

pub(crate) fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|rate| (0.001..=1e9).contains(rate))
        .ok_or("it must be a number from 0.001 to 1e9")
}

pub(crate) fn availability(text: &str) -> Result<f64, &'static str> {
    let share = if text == "total" {
        Some(1.0)
    } else {
        text.parse().ok()
    };
    share
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("it must be a number from 0 to 1, or total")
}

#[derive(Clone, Copy)]
pub(crate) struct Concurrency {
    count: usize,
    per_node: bool,
}

impl Concurrency {
    pub(crate) fn clients(self, nodes: usize) -> Result<usize> {
        match self
            .count
            .saturating_mul(if self.per_node { nodes } else { 1 })
        {
            clients @ 1..=MOST_CLIENTS => Ok(clients),
            _ => Err(usage(format!(
                "--concurrency must come to between 1 and {MOST_CLIENTS} clients"
            ))),
        }
    }
}

impl FromStr for Concurrency {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let count = text.strip_suffix('n').unwrap_or(text).parse();
        let count =
            count.map_err(|_| "it must be a number such as 10, or one for each node such as 3n")?;
        Ok(Self {
            count,
            per_node: text.ends_with('n'),
        })
    }
}
