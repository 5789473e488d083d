//! Any system, as a TOML file describes it.

mod builtin;
mod client;
mod format;
mod system;
mod template;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, anyhow, bail};
use circlet_hosts::Tenant;
use circlet_nemesis::Node;
use circlet_sql::Isolation;
use circlet_workloads::Workload;
use parking_lot::Mutex;

use self::builtin::{Login, Name, Sql};
use self::client::Trial;
use self::format::{ClientChoice, Document, Mistake, Upload};
use self::template::CommandLine;

/// Each run on a service that is already running has a range of this many keys.
const KEYS_OF_A_RUN: i64 = 1 << 28;
/// Above this, a language whose numbers are doubles would round.
const MOST_KEYS: i64 = 1 << 53;

const SHIPPED: [(&str, &str); 3] = [
    ("postgres", include_str!("shipped/postgres.toml")),
    ("mariadb", include_str!("shipped/mariadb.toml")),
    ("galera", include_str!("shipped/galera.toml")),
];

/// What the command line adds to a file.
#[doc(hidden)]
#[derive(Default)]
pub struct FileOptions {
    pub node_count: Option<u16>,
    pub params: Vec<(String, String)>,
    pub isolation: Option<Isolation>,
    pub seed: u64,
}

enum Clients {
    Program(CommandLine),
    Sql(Box<Sql>),
    Etcd,
    Redis,
}

/// A system that a file describes: how to start a node, and which client to use.
pub struct SystemFile {
    path: PathBuf,
    text: String,
    /// The file's folder, where its client runs.
    home: PathBuf,
    document: Document,
    node_count: u16,
    workloads: Vec<Workload>,
    uploads: Vec<Upload>,
    params: BTreeMap<String, String>,
    args: Vec<String>,
    secret: String,
    first_key: i64,
    clients: Clients,
    clients_started: Arc<AtomicU64>,
    trials: Mutex<BTreeMap<Node, Trial>>,
    tenants: OnceLock<BTreeMap<Node, Tenant>>,
    started: Mutex<BTreeSet<Node>>,
    /// Clients are not tried before `after_start`, which may make their account or their schema.
    awaits_after_start: AtomicBool,
    /// Where each node's other logs are on its host.
    logs: Mutex<BTreeMap<Node, Vec<String>>>,
}

impl SystemFile {
    /// Reads the file. An error names the line of its mistake. `node_count` overrides the file's.
    pub fn read(path: &Path, node_count: Option<u16>) -> Result<Self> {
        Self::read_with(
            path,
            &FileOptions {
                node_count,
                ..FileOptions::default()
            },
        )
    }

    #[doc(hidden)]
    pub fn read_with(path: &Path, options: &FileOptions) -> Result<Self> {
        let text = std::fs::read_to_string(path)
            .with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(path, &text, options)
    }

    /// The text of a file that is compiled in.
    #[doc(hidden)]
    pub fn shipped(name: &str) -> Option<&'static str> {
        SHIPPED
            .iter()
            .find(|(own, _)| *own == name)
            .map(|(_, text)| *text)
    }

    fn is_shipped(&self) -> bool {
        SHIPPED.iter().any(|(_, text)| *text == self.text)
    }

    #[doc(hidden)]
    pub fn shipped_names() -> [&'static str; 3] {
        SHIPPED.map(|(name, _)| name)
    }

    #[doc(hidden)]
    pub fn parse(path: &Path, text: &str, options: &FileOptions) -> Result<Self> {
        let explain = |mistake: Mistake| anyhow!(mistake.explain(path, text));
        let mut home = std::path::absolute(path)?;
        home.pop();
        let document = Document::parse(text).map_err(explain)?;
        let choice = document.client(&home).map_err(explain)?;
        let node_count = document.node_count(options.node_count).map_err(explain)?;
        let secret = format!("{:032x}", rand::random::<u128>());
        let clients = match choice {
            ClientChoice::Program(command) => Clients::Program(command.clone()),
            ClientChoice::Builtin {
                name,
                user,
                database,
            } => match (name, name.protocol()) {
                (_, Some(protocol)) => {
                    let (user, password, database) = (user.into(), secret.clone(), database.into());
                    let login = Login {
                        protocol,
                        user,
                        password,
                        database,
                    };
                    let role = |node| document.setting(node, |it| &it.role).copied();
                    let roles = (1..=node_count)
                        .map(Node::new)
                        .map(|node| (node, role(node).unwrap_or_default()));
                    let isolation = options.isolation.unwrap_or_default();
                    Clients::Sql(Sql::new(login, roles.collect(), isolation, options.seed)?.into())
                }
                (Name::Etcd, _) => Clients::Etcd,
                _ => Clients::Redis,
            },
        };
        let possible = match clients {
            Clients::Sql(_) => circlet_sql::WORKLOADS.into(),
            _ if options.isolation.is_some() => {
                bail!("--isolation needs a built-in SQL client; other clients can take a --param")
            }
            Clients::Program(_) => {
                [Workload::ALL, Workload::COORDINATION, Workload::MAELSTROM].concat()
            }
            Clients::Etcd => [Workload::ALL, Workload::COORDINATION].concat(),
            Clients::Redis => Vec::from(Workload::ALL),
        };
        let defaults = document.params().map_err(explain)?;
        let has_after_start = document.all_tables().any(|it| it.after_start.is_some());
        // Tables are made after the servers' own start, so that a disk can tell the two apart.
        let makes_tables = matches!(clients, Clients::Sql(_));
        Ok(Self {
            path: path.into(),
            text: text.into(),
            node_count,
            workloads: document.workloads(&possible).map_err(explain)?,
            uploads: document.uploads(&home).map_err(explain)?,
            params: overridden(defaults, &options.params)?,
            args: Vec::new(),
            secret,
            first_key: match document.common() {
                Some(_) => 0,
                // Not from the seed, which a repeated run shares.
                None => rand::random_range(1..MOST_KEYS / KEYS_OF_A_RUN) * KEYS_OF_A_RUN,
            },
            clients,
            clients_started: Arc::default(),
            trials: Mutex::default(),
            tenants: OnceLock::new(),
            started: Mutex::default(),
            awaits_after_start: (has_after_start || makes_tables).into(),
            logs: Mutex::default(),
            home,
            document,
        })
    }

    /// Sets more arguments for the command that starts each node.
    #[must_use]
    pub fn args(mut self, args: Vec<String>) -> Self {
        self.args = args;
        self
    }

    /// False for a service that is already running.
    #[doc(hidden)]
    pub fn starts_nodes(&self) -> bool {
        self.document.common().is_some()
    }
}

fn overridden(
    mut params: BTreeMap<String, String>,
    given: &[(String, String)],
) -> Result<BTreeMap<String, String>> {
    for (name, value) in given {
        let Some(own) = params.get_mut(name) else {
            let known: Vec<_> = params.into_keys().collect();
            bail!(
                "--param: the system has no parameter `{name}`; it has [{}]",
                known.join(", ")
            );
        };
        own.clone_from(value);
    }
    Ok(params)
}
