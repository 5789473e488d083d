//! The flags that say what is measured.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use circlet::bench::{EtcdOptions, Load, Mix, Subject};
use circlet_node::Client;
use circlet_quorum::Spec;
use clap::ValueEnum;

use crate::cli::{parse_duration, parse_lease};

const LONGEST_RUN: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum System {
    Circlet,
    Etcd,
    Echo,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Endpoints {
    All,
    Leader,
}

#[derive(clap::Args)]
#[command(next_help_heading = "System")]
pub(super) struct SystemFlags {
    /// What to measure. `echo` is the store's transport with nothing behind it
    #[arg(
        long,
        value_name = "S,...",
        value_delimiter = ',',
        default_value = "circlet"
    )]
    system: Vec<System>,
    /// Circlet's quorum systems [default: alpha:3x2:2]
    #[arg(long, value_name = "SPEC", num_args = 1..)]
    quorum: Vec<Spec>,
    /// How long a Circlet node may be silent before the others go on without it [default: 500ms]
    #[arg(long, value_name = "D", value_parser = parse_lease)]
    lease: Option<Duration>,
    /// Measure the running cluster of this client.toml. Its keys that start with `bench/` are overwritten
    #[arg(long, value_name = "FILE", conflicts_with_all = ["system", "quorum", "lease", "kill_after", "hosts", "nodes", "nodes_file"])]
    client: Option<PathBuf>,
    /// etcd's clients and members use TLS, as Circlet's always do
    #[arg(long)]
    tls: bool,
    /// The members of etcd that clients talk to [default: leader]
    #[arg(long, value_name = "WHICH")]
    endpoints: Option<Endpoints>,
    /// How many clients that share nothing carry the load. For etcd, the connections to each member [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    connections: Option<u16>,
}

impl SystemFlags {
    pub(super) fn subjects(&self, mix: &Mix) -> Result<Vec<Subject>> {
        for (flag, is_given, system, name) in [
            (
                "--quorum",
                !self.quorum.is_empty(),
                System::Circlet,
                "circlet",
            ),
            ("--lease", self.lease.is_some(), System::Circlet, "circlet"),
            ("--tls", self.tls, System::Etcd, "etcd"),
            (
                "--endpoints",
                self.endpoints.is_some(),
                System::Etcd,
                "etcd",
            ),
        ] {
            ensure!(
                !is_given || self.system.contains(&system),
                "{flag} applies only to --system {name}"
            );
        }
        let connections = self.connections.unwrap_or(1);
        if let Some(file) = &self.client {
            let clients = (0..connections).map(|_| Client::from_file(file));
            return Ok(vec![Subject::Running(clients.collect::<Result<_, _>>()?)]);
        }
        let circlet = |quorum| Subject::Circlet(quorum, self.lease, connections);
        let mut subjects = Vec::new();
        for system in &self.system {
            match system {
                System::Circlet if self.quorum.is_empty() => {
                    subjects.push(circlet("alpha:3x2:2".parse()?))
                }
                System::Circlet => subjects.extend(self.quorum.iter().cloned().map(circlet)),
                System::Etcd => subjects.push(Subject::Etcd(EtcdOptions {
                    tls: self.tls,
                    leader_only: self.endpoints != Some(Endpoints::All),
                    connections,
                })),
                System::Echo => {
                    ensure!(mix.range_size.is_none(), "the echo has no ranges");
                    subjects.push(Subject::Echo(mix.value_size, connections));
                }
            }
        }
        Ok(subjects)
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum Preset {
    #[value(name = "ycsb-a")]
    A,
    #[value(name = "ycsb-b")]
    B,
    #[value(name = "ycsb-c")]
    C,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Distribution {
    Uniform,
    Zipfian,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Operations")]
pub(super) struct MixFlags {
    /// Zipfian keys and 1,000-byte values, with 50%, 95% or 100% reads. Other flags overrule it
    #[arg(long, value_name = "NAME")]
    preset: Option<Preset>,
    /// The share of transactions that read; the rest write [default: 0.95]
    #[arg(long, value_name = "F")]
    read_fraction: Option<f64>,
    /// How many keys are loaded and used
    #[arg(long, value_name = "N", default_value_t = 1000)]
    keys: u32,
    /// The size of each value [default: 100]
    #[arg(long, value_name = "BYTES")]
    value_size: Option<usize>,
    /// How many keys each transaction reads or writes
    #[arg(long, value_name = "N", default_value_t = 1)]
    keys_per_txn: usize,
    /// Make each read list so many consecutive keys
    #[arg(long, value_name = "N")]
    range_size: Option<u32>,
    /// How keys are chosen [default: uniform]
    #[arg(long, value_name = "SHAPE")]
    distribution: Option<Distribution>,
    /// Fixes each client's operations
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

impl MixFlags {
    pub(super) fn mix(&self) -> Result<Mix> {
        let (read_fraction, value_size, distribution) = match self.preset {
            None => (0.95, 100, Distribution::Uniform),
            Some(Preset::A) => (0.5, 1000, Distribution::Zipfian),
            Some(Preset::B) => (0.95, 1000, Distribution::Zipfian),
            Some(Preset::C) => (1.0, 1000, Distribution::Zipfian),
        };
        let mix = Mix {
            read_fraction: self.read_fraction.unwrap_or(read_fraction),
            keys: self.keys,
            value_size: self.value_size.unwrap_or(value_size),
            keys_per_txn: self.keys_per_txn,
            range_size: self.range_size,
            zipfian: self.distribution.unwrap_or(distribution) == Distribution::Zipfian,
            seed: self.seed,
        };
        mix.check().map(|()| mix)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Load")]
pub(super) struct LoadFlags {
    /// How many clients, each with one operation at a time. With 0, idle nodes are measured
    #[arg(
        long,
        value_name = "N,...",
        value_delimiter = ',',
        default_value = "256"
    )]
    concurrency: Vec<u16>,
    /// Operations a second. Latency then counts from when each was due [default: no pauses]
    #[arg(long, value_name = "OPS,...", value_delimiter = ',')]
    rate: Vec<f64>,
    /// So many watchers follow one key each, and the time from a write to their notice is measured
    #[arg(long, value_name = "N", default_value_t = 0)]
    watchers: u16,
    /// How long the load runs before it is measured
    #[arg(long, value_name = "D", default_value = "1s", value_parser = parse_duration)]
    warm_up: Duration,
    /// How long it is measured
    #[arg(long, value_name = "D", default_value = "10s", value_parser = parse_duration)]
    time_limit: Duration,
    /// Kill n1, or etcd's leader, this far into the measured time
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    pub(super) kill_after: Option<Duration>,
}

impl LoadFlags {
    pub(super) fn loads(&self) -> Result<Vec<Load>> {
        let (warm_up, time_limit) = (self.warm_up, self.time_limit);
        ensure!(!time_limit.is_zero(), "--time-limit must be more than 0");
        ensure!(
            warm_up.max(time_limit) <= LONGEST_RUN,
            "--warm-up and --time-limit must be at most 30 days"
        );
        ensure!(
            self.kill_after < Some(time_limit),
            "--kill-after must be less than --time-limit"
        );
        let is_sound = |rate: &f64| (0.001..=1e8).contains(rate);
        ensure!(
            self.rate.iter().all(is_sound),
            "--rate must be from 0.001 to 100000000"
        );
        let rates = self.rate.iter().copied().map(Some);
        let rates = rates.chain(self.rate.is_empty().then_some(None));
        let loads = self.concurrency.iter().flat_map(|&concurrency| {
            rates.clone().map(move |rate| Load {
                concurrency: concurrency.into(),
                rate,
                watchers: self.watchers.into(),
                warm_up,
                time_limit,
            })
        });
        Ok(loads.collect())
    }
}
