//! The flags that say what is tested.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use circlet::hosts::Hosts;
use circlet::systems::{
    Circlet, Distribution, Etcd, FileOptions, Maelstrom, MaelstromOptions, Redis, RunningDatabase,
    System, SystemFile, Topology,
};
use circlet_quorum::Spec;
use circlet_sql::{Isolation, Url};
use circlet_workloads::Workload;

use crate::cli::{parse_duration, parse_lease, usage};

#[derive(clap::Args)]
#[command(next_help_heading = "System")]
pub(crate) struct SystemFlags {
    /// The system under test [default: circlet]
    #[arg(
        long,
        value_name = "circlet|etcd|redis|postgres|mariadb|galera|FILE.toml"
    )]
    system: Option<String>,
    /// Test a program that was written for Maelstrom
    #[arg(long, value_name = "MAELSTROM_NODE", conflicts_with = "system")]
    bin: Option<PathBuf>,
    /// Test an SQL database that is already running, in tables of the run's own. Give it again for
    /// each replica
    // Not a `Url`, since clap quotes a value that does not parse, password and all.
    #[arg(long, value_name = "postgres://...|mysql://...", conflicts_with_all = ["system", "bin"])]
    url: Vec<String>,
    /// The isolation that SQL transactions ask for [default: serializable]
    #[arg(long, value_name = "read-committed|repeatable-read|serializable")]
    isolation: Option<Isolation>,
    /// Set a parameter of a system file. `circlet system NAME` shows those of the built-in ones
    #[arg(long, value_name = "NAME=VALUE", value_parser = param)]
    param: Vec<(String, String)>,
    /// Circlet's quorum system, which also gives the number of nodes [default: alpha:3x2:2]
    #[arg(long, value_name = "SPEC")]
    quorum: Option<Spec>,
    /// Circlet's replication protocol [default: fenced]
    #[arg(long, value_parser = ["fenced", "published"])]
    protocol: Option<String>,
    /// How long a Circlet node may be silent before the others go on without it. Slow hosts and
    /// long links need more [default: the node's own]
    #[arg(long, value_name = "D", value_parser = parse_lease)]
    lease: Option<Duration>,
    /// An older circlet, which each node runs until the fault `upgrade` strikes it
    #[arg(long, value_name = "PATH", value_parser = program)]
    old_binary: Option<PathBuf>,
    /// How many nodes another system has [default: 3, the file's, or 5 with --bin]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=250))]
    node_count: Option<u16>,
    /// Each member of etcd answers reads from its own copy, which may be stale
    #[arg(long)]
    serializable_reads: bool,
    /// etcd's clients compact its history up to each of their deletes
    #[arg(long)]
    compact: bool,
    /// The holders of Circlet's or etcd's locks use no fencing tokens
    #[arg(long)]
    no_fencing: bool,
    /// etcd's clients and members use TLS
    #[arg(long)]
    tls: bool,
    /// With --bin: how long a message between nodes takes on average [default: 0]
    #[arg(long, value_name = "MS", value_parser = milliseconds)]
    latency: Option<Duration>,
    /// With --bin: how that varies [default: constant]
    #[arg(
        long,
        value_name = "constant|uniform|exponential",
        hide_possible_values = true
    )]
    latency_dist: Option<Distribution>,
    /// With --bin: the neighbours that broadcast suggests [default: grid]
    #[arg(
        long,
        value_name = "grid|line|tree2|tree3|tree4|total",
        hide_possible_values = true
    )]
    topology: Option<Topology>,
    /// With --bin: show the nodes' logs
    #[arg(long)]
    log_stderr: bool,
    /// With --bin: show each message when it is sent
    #[arg(long)]
    log_net_send: bool,
    /// With --bin: show each message when it arrives
    #[arg(long)]
    log_net_recv: bool,
    /// More arguments for each node of another system
    #[arg(last = true, value_name = "ARGS")]
    args: Vec<String>,
}

impl SystemFlags {
    /// A system for one run.
    pub(crate) async fn system(&self, hosts: &dyn Hosts, seed: u64) -> Result<Arc<dyn System>> {
        if let Some(program) = &self.bin {
            return self.maelstrom(program, hosts, seed);
        }
        if !self.url.is_empty() {
            return self.running_database(hosts, seed).await;
        }
        let (nodes, args) = (self.node_count.unwrap_or(3), self.args.clone());
        match self.system.as_deref().unwrap_or("circlet") {
            "circlet" => Ok(Arc::new(self.circlet()?)),
            "etcd" => {
                let flags = [
                    "--node-count",
                    "--serializable-reads",
                    "--compact",
                    "--no-fencing",
                    "--tls",
                    "-- ARGS",
                ];
                self.allow("--system etcd", &flags)?;
                let etcd = Etcd::new(nodes).serializable_reads(self.serializable_reads);
                let etcd = etcd.compact(self.compact).fencing(!self.no_fencing);
                Ok(Arc::new(etcd.tls(self.tls).args(args)))
            }
            "redis" => {
                self.allow("--system redis", &["--node-count", "-- ARGS"])?;
                Ok(Arc::new(Redis::new(nodes).args(args)))
            }
            file if SystemFile::shipped(file).is_some()
                || file.ends_with(".toml")
                || Path::new(file).is_file() =>
            {
                self.file(file, hosts, seed)
            }
            url if url.contains("://") => Err(usage("a database's URL goes after --url")),
            other => Err(usage(format!(
                "there is no system `{other}`; choose from circlet, etcd, redis, postgres, mariadb, galera and a FILE.toml"
            ))),
        }
    }

    pub(crate) fn is_maelstrom(&self) -> bool {
        self.bin.is_some()
    }

    /// Refuses a flag that the workload would ignore.
    pub(crate) fn suits(&self, workload: Workload) -> Result<()> {
        match self.topology.is_some() && workload != Workload::Broadcast {
            true => Err(usage(format!(
                "--topology is for broadcast, not {workload}"
            ))),
            false => Ok(()),
        }
    }

    fn circlet(&self) -> Result<Circlet> {
        let flags = [
            "--quorum",
            "--protocol",
            "--lease",
            "--old-binary",
            "--no-fencing",
        ];
        self.allow("--system circlet", &flags)?;
        let quorum = self.quorum.clone().map_or("alpha:3x2:2".parse(), Ok)?;
        let circlet = Circlet::new(quorum, self.protocol.as_deref().unwrap_or("fenced"));
        Ok(circlet
            .with_lease(self.lease)
            .with_fencing(!self.no_fencing)
            .with_old_binary(self.old_binary.clone()))
    }

    fn file(&self, name: &str, hosts: &dyn Hosts, seed: u64) -> Result<Arc<dyn System>> {
        self.allow(
            "a system file",
            &["--node-count", "--param", "--isolation", "-- ARGS"],
        )?;
        let options = FileOptions {
            node_count: self.node_count,
            params: self.param.clone(),
            isolation: self.isolation,
            seed,
        };
        // A user's file of that name comes first, as it did before any was shipped.
        let path = Path::new(name);
        let system = match SystemFile::shipped(name).filter(|_| !path.is_file()) {
            Some(text) => SystemFile::parse(path, text, &options),
            None => SystemFile::read_with(path, &options),
        };
        let system = system.map_err(usage)?;
        if !system.starts_nodes() && (hosts.kind() != "local" || !self.args.is_empty()) {
            return Err(usage(format!(
                "{name} has no [node] and connects from this machine, so it takes no hosts and no `-- ARGS`"
            )));
        }
        Ok(Arc::new(system.args(self.args.clone())))
    }

    fn maelstrom(&self, program: &Path, hosts: &dyn Hosts, seed: u64) -> Result<Arc<dyn System>> {
        let flags = [
            "--node-count",
            "--latency",
            "--latency-dist",
            "--topology",
            "--log-stderr",
            "--log-net-send",
            "--log-net-recv",
            "-- ARGS",
        ];
        self.allow("--bin", &flags)?;
        if hosts.kind() == "ssh" {
            return Err(usage(
                "--bin runs its nodes on this machine, so it takes no SSH hosts; --node-count says how many",
            ));
        }
        let mut options = MaelstromOptions::default();
        options.args.clone_from(&self.args);
        options.node_count = self.node_count;
        options.latency = self.latency.unwrap_or_default();
        options.latency_distribution = self.latency_dist.unwrap_or_default();
        options.topology = self.topology.unwrap_or_default();
        options.seed = seed;
        options.log_stderr = self.log_stderr;
        options.log_net_send = self.log_net_send;
        options.log_net_recv = self.log_net_recv;
        let system =
            Maelstrom::new(program, options).map_err(|error| usage(error.context("--bin")))?;
        Ok(Arc::new(system))
    }

    async fn running_database(&self, hosts: &dyn Hosts, seed: u64) -> Result<Arc<dyn System>> {
        self.allow("--url", &["--isolation"])?;
        if hosts.kind() != "local" {
            return Err(usage(
                "--url starts no nodes and connects from this machine, so it takes no hosts",
            ));
        }
        let parse = |(place, text): (usize, &String)| {
            let url = text.parse::<Url>();
            url.map_err(|error| usage(error.context(format!("--url number {place}"))))
        };
        let urls = (1..).zip(&self.url).map(parse).collect::<Result<_>>()?;
        let database = RunningDatabase::find(urls, self.isolation.unwrap_or_default(), seed);
        Ok(Arc::new(database.await.map_err(usage)?))
    }

    /// Refuses a flag that would be ignored.
    fn allow(&self, system: &str, allowed: &[&str]) -> Result<()> {
        let flags = [
            ("--isolation", self.isolation.is_some()),
            ("--param", !self.param.is_empty()),
            ("--quorum", self.quorum.is_some()),
            ("--protocol", self.protocol.is_some()),
            ("--lease", self.lease.is_some()),
            ("--old-binary", self.old_binary.is_some()),
            ("--node-count", self.node_count.is_some()),
            ("--serializable-reads", self.serializable_reads),
            ("--compact", self.compact),
            ("--no-fencing", self.no_fencing),
            ("--tls", self.tls),
            ("--latency", self.latency.is_some()),
            ("--latency-dist", self.latency_dist.is_some()),
            ("--topology", self.topology.is_some()),
            ("--log-stderr", self.log_stderr),
            ("--log-net-send", self.log_net_send),
            ("--log-net-recv", self.log_net_recv),
            ("-- ARGS", !self.args.is_empty()),
        ];
        let mut given = flags.iter().filter(|(_, is_given)| *is_given);
        match given.find(|(flag, _)| !allowed.contains(flag)) {
            Some((flag, _)) => Err(usage(format!(
                "{flag} does not apply to {system}, which takes {}",
                allowed.join(", ")
            ))),
            None => Ok(()),
        }
    }
}

fn param(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("it must be NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

fn program(text: &str) -> Result<PathBuf, String> {
    let found = std::fs::metadata(text).map_err(|cause| cause.to_string())?;
    if !found.is_file() || found.permissions().mode() & 0o111 == 0 {
        return Err("it is not an executable file".into());
    }
    Ok(text.into())
}

/// As in Maelstrom, a number without a unit is milliseconds.
pub(crate) fn milliseconds(text: &str) -> Result<Duration, String> {
    let unit = if text.parse::<f64>().is_ok() {
        "ms"
    } else {
        ""
    };
    parse_duration(&format!("{text}{unit}")).map_err(|error| error.to_string())
}
