//! A node's TOML file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use circlet_core::{NodeState, Settings};
use circlet_transport::files::{TlsFiles, check_address, parse};
use serde::{Deserialize, Serialize};

use crate::storage::Folder;
use crate::{Error, HttpConfig, NodeId, Protocol, Ring, Spec};

/// A node's configuration. In a file, relative paths start from the file's folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// This node.
    pub id: NodeId,
    /// The UDP address for peers and clients, as `host:port`.
    pub listen: String,
    /// Where the node keeps its data.
    pub data_dir: PathBuf,
    /// The quorum system with which the cluster is founded. Later the stored view rules.
    #[serde(default)]
    pub quorum: Spec,
    /// The replication protocol.
    #[serde(default)]
    pub protocol: Protocol,
    /// The lease with which the cluster is founded. A silent node is excluded after this long.
    #[serde(default = "default_lease", with = "human_duration")]
    pub lease: Duration,
    /// The fewest copies that a write coordinated here may have.
    #[serde(default = "default_min_copies")]
    pub min_copies: usize,
    /// Memory for cached data, in MiB.
    #[serde(default = "default_cache_mb")]
    pub cache_mb: u32,
    /// The most transactions that the node coordinates at once.
    #[serde(default = "default_max_requests")]
    pub max_requests: usize,
    /// The most clients that may be connected at once.
    #[serde(default = "default_max_connections")]
    pub max_connections: u32,
    /// How often the node looks for tombstones to remove.
    #[serde(default = "default_sweep_interval", with = "human_duration")]
    pub sweep_interval: Duration,
    /// The TCP address for `/metrics` and `/health`, or `off`. Unless set, it is the port of
    /// [`listen`](Self::listen) on loopback.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metrics: Option<String>,
    /// The node's certificates.
    pub tls: TlsFiles,
    /// The HTTP API, which is off unless this is set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub http: Option<HttpConfig>,
    /// The `host:port` at which this node reaches each other one. An entry for itself is ignored.
    #[serde(default)]
    pub peers: BTreeMap<NodeId, String>,
}

fn default_lease() -> Duration {
    NodeState::DEFAULT_LEASE
}

fn default_min_copies() -> usize {
    Settings::default().min_copies
}

fn default_cache_mb() -> u32 {
    64
}

fn default_max_requests() -> usize {
    Settings::default().max_requests
}

fn default_max_connections() -> u32 {
    1024
}

fn default_sweep_interval() -> Duration {
    Settings::default().sweep_interval
}

impl Config {
    pub(crate) const METRICS_OFF: &str = "off";

    /// A configuration with no peers, and defaults for all else.
    pub fn new(id: NodeId, listen: String, data_dir: PathBuf, tls: TlsFiles) -> Self {
        Self {
            id,
            listen,
            data_dir,
            quorum: Spec::default(),
            protocol: Protocol::default(),
            lease: default_lease(),
            min_copies: default_min_copies(),
            cache_mb: default_cache_mb(),
            max_requests: default_max_requests(),
            max_connections: default_max_connections(),
            sweep_interval: default_sweep_interval(),
            metrics: None,
            tls,
            http: None,
            peers: BTreeMap::new(),
        }
    }

    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let mut config: Self = parse(path)?;
        config
            .check()
            .map_err(|problem| Error::file(path, problem))?;
        config.data_dir = path.with_file_name("").join(&config.data_dir);
        config.tls.start_beside(path);
        if let Some(http) = &mut config.http {
            http.start_beside(path);
        }
        Ok(config)
    }

    /// Formats the data folder for a founder of a new cluster. Data is never overwritten.
    pub fn found(&self) -> Result<(), Error> {
        let cluster = crate::server::credentials(self)?.cluster()?;
        Folder::lock(&self.data_dir)?.found(self, cluster)
    }

    /// Whether the data folder is formatted.
    pub fn has_data(&self) -> Result<bool, Error> {
        Folder::is_formatted_at(&self.data_dir)
    }

    /// Sets the data of a stopped node aside, so that it starts empty and copies from its peers.
    /// Once it has caught up, it removes what was set aside.
    pub fn discard_data(&self) -> Result<(), Error> {
        Folder::lock(&self.data_dir)?.discard()
    }

    /// Checks the values, as [`load`](Self::load) does. An error names the setting.
    pub fn check(&self) -> Result<(), String> {
        self.ring()?;
        NodeState::check_lease(self.lease)?;
        let counts = [
            ("min_copies", self.min_copies),
            ("max_requests", self.max_requests),
            ("max_connections", self.max_connections as usize),
        ];
        if let Some((name, _)) = counts.iter().find(|(_, count)| *count == 0) {
            return Err(format!("{name} must be at least 1"));
        }
        if !(Duration::from_millis(10)..=Duration::from_secs(86_400)).contains(&self.sweep_interval)
        {
            return Err("sweep_interval must be between 10ms and 24h".into());
        }
        check_address("listen", &self.listen)?;
        for (id, address) in &self.peers {
            check_address(&format!("peers.{id}"), address)?;
        }
        if let Some(http) = &self.http {
            check_address("http.listen", &http.listen)?;
        }
        match self.metrics.as_deref() {
            None | Some(Self::METRICS_OFF) => Ok(()),
            Some(address) => check_address("metrics", address),
        }
    }

    pub(crate) fn ring(&self) -> Result<Ring, String> {
        Ring::new(self.quorum.clone()).map_err(|error| format!("quorum: {error}"))
    }

    /// The cache is shared between items in use and the storage engine's blocks.
    pub(crate) fn block_cache_bytes(&self) -> u64 {
        (u64::from(self.cache_mb) << 20) / 4
    }

    pub(crate) fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.protocol = self.protocol;
        settings.min_copies = self.min_copies;
        settings.cache_bytes = usize::try_from(self.block_cache_bytes() * 3).unwrap_or(usize::MAX);
        settings.max_requests = self.max_requests;
        settings.sweep_interval = self.sweep_interval;
        settings
    }
}

mod human_duration {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(super) fn serialize<S: Serializer>(span: &Duration, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&humantime::format_duration(*span))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
        humantime::parse_duration(&String::deserialize(from)?).map_err(de::Error::custom)
    }
}
