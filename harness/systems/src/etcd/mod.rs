//! etcd, driven over gRPC.

mod client;
mod grpc;
mod messages;
mod session;
mod tls;
mod watch;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use async_trait::async_trait;
use circlet_hosts::{Cluster, Command, Site, shell_line};
use circlet_nemesis::{Node, Ring};
use circlet_workloads::Workload;
use parking_lot::Mutex;
use tokio_rustls::TlsConnector;

pub use self::client::EtcdClient;
use self::grpc::Channel;
pub(crate) use self::session::{Habits, Session};
pub use self::watch::EtcdWatch;
use super::{Client, System};

const CLIENT_PORT: u16 = 0;
const PEER_PORT: u16 = 1;

/// A cluster of the `etcd` that its hosts have installed.
pub struct Etcd {
    members: u16,
    serializable_reads: bool,
    habits: Habits,
    tls: bool,
    args: Vec<String>,
    connector: OnceLock<TlsConnector>,
    clients: Mutex<BTreeMap<Node, EtcdClient>>,
}

impl Etcd {
    /// A cluster of this many members, with etcd's own defaults.
    pub fn new(members: u16) -> Self {
        Self {
            members,
            serializable_reads: false,
            habits: Habits::default(),
            tls: false,
            args: Vec::new(),
            connector: OnceLock::new(),
            clients: Mutex::default(),
        }
    }

    /// Sets whether a member answers reads from its own copy, which may be stale.
    #[must_use]
    pub fn serializable_reads(mut self, on: bool) -> Self {
        self.serializable_reads = on;
        self
    }

    /// Sets whether a client compacts the store up to each of its deletes.
    #[must_use]
    pub fn compact(mut self, on: bool) -> Self {
        self.habits.compacts = on;
        self
    }

    /// Sets whether the holders of locks use fencing tokens, as they do at first.
    #[must_use]
    pub fn fencing(mut self, on: bool) -> Self {
        self.habits.ignores_tokens = !on;
        self
    }

    /// Sets whether clients and members use TLS, with certificates on both sides.
    #[must_use]
    pub fn tls(mut self, on: bool) -> Self {
        self.tls = on;
        self
    }

    /// Sets more arguments for each member.
    #[must_use]
    pub fn args(mut self, args: Vec<String>) -> Self {
        self.args = args;
        self
    }

    /// A client with a connection of its own, which it opens, and opens again, when it needs it.
    pub fn connect(&self, site: &Site) -> Result<EtcdClient> {
        let connector = || self.connector.get().context("the cluster is not set up");
        let tls = self.tls.then(connector).transpose()?.cloned();
        client_of(site, tls, self.serializable_reads)
    }

    fn url(&self, site: &Site, port: u16) -> String {
        let scheme = if self.tls { "https" } else { "http" };
        format!("{scheme}://{}", site.address(port))
    }
}

pub(super) fn client_of(
    site: &Site,
    tls: Option<TlsConnector>,
    serializable_reads: bool,
) -> Result<EtcdClient> {
    let (entrance, member) = (site.client_address(CLIENT_PORT), site.address(CLIENT_PORT));
    Ok(EtcdClient {
        channel: Arc::new(Channel::new(entrance, member, tls)?),
        serializable_reads,
    })
}

#[async_trait]
impl System for Etcd {
    fn name(&self) -> String {
        "etcd".into()
    }

    fn ring(&self) -> Ring {
        Ring::flat(1..=self.members)
    }

    fn settings(&self) -> BTreeMap<String, String> {
        let reads = ["linearizable", "serializable"][usize::from(self.serializable_reads)];
        let mut settings = BTreeMap::from([
            ("reads".into(), reads.into()),
            ("tls".into(), self.tls.to_string()),
        ]);
        settings.extend((!self.args.is_empty()).then(|| ("args".into(), shell_line(&self.args))));
        settings.extend(
            self.habits
                .compacts
                .then(|| ("compact".into(), "true".into())),
        );
        settings.extend(
            self.habits
                .ignores_tokens
                .then(|| ("fencing".into(), "false".into())),
        );
        settings
    }

    fn workloads(&self) -> Vec<Workload> {
        [Workload::ALL, Workload::COORDINATION].concat()
    }

    fn suits_simulated_disks(&self) -> bool {
        true
    }

    fn synced_start(&self) -> crate::SyncedStart {
        crate::SyncedStart::Everything
    }

    fn programs(&self) -> Vec<String> {
        vec!["etcd".into()]
    }

    fn stops_gracefully(&self) -> bool {
        true
    }

    fn has_primaries(&self) -> bool {
        true
    }

    async fn is_primary(&self, _: &Cluster, site: &Site) -> bool {
        let status = async { anyhow::Ok(self.connect(site)?.status().await?) };
        status.await.is_ok_and(|status| status.is_leader())
    }

    async fn set_up(&self, cluster: &Cluster) -> Result<()> {
        if self.tls {
            let authority = tls::Authority::new()?;
            for site in cluster.sites() {
                let addresses = cluster.sites().map(|site| site.ip().to_string());
                authority.install(site, addresses.collect()).await?;
            }
            let _ = self.connector.set(authority.connector()?);
        }
        Ok(())
    }

    async fn start(&self, cluster: &Cluster, site: &Site) -> Result<()> {
        let member = |site: &Site| format!("{}={}", site.node(), self.url(site, PEER_PORT));
        let members: Vec<_> = cluster.sites().map(member).collect();
        let (clients, peers) = (self.url(site, CLIENT_PORT), self.url(site, PEER_PORT));
        let mut argv = vec![
            "etcd".into(),
            format!("--name={}", site.node()),
            format!("--data-dir={}/etcd", site.data_dir()),
            format!("--listen-client-urls={clients}"),
            format!("--advertise-client-urls={clients}"),
            format!("--listen-peer-urls={peers}"),
            format!("--initial-advertise-peer-urls={peers}"),
            format!("--initial-cluster={}", members.join(",")),
            "--enable-grpc-gateway=false".into(),
        ];
        argv.extend(tls::FLAGS.iter().filter(|_| self.tls).map(|&it| it.into()));
        argv.extend(self.args.iter().cloned());
        site.start(Command::new(argv)).await
    }

    async fn ready(&self, _: &Cluster, site: &Site) -> Result<()> {
        self.connect(site)?.check_ready().await
    }

    async fn client(&self, _: &Cluster, site: &Site) -> Result<Box<dyn Client>> {
        let unused = self.connect(site)?;
        let mut clients = self.clients.lock();
        let client = clients.entry(site.node()).or_insert(unused).clone();
        Ok(Box::new(Session::new(client, self.habits)))
    }
}
