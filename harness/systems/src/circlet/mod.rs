//! Circlet's own store.

mod client;
mod operator;
mod releases;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use circlet_hosts::{Cluster, Command, Site, Traffic};
use circlet_nemesis::{Kind, Node, Ring};
use circlet_node::{Authority, ClientOptions, Credentials};
use circlet_quorum::{NodeId, Spec};
use circlet_workloads::Workload;
use futures_util::future::try_join_all;

use self::client::Bound;
use self::operator::Admin;
use self::releases::OldRelease;
use super::{Client, Operator, Releases, System, View};

/// A cluster of `circlet node`.
pub struct Circlet {
    quorum: Spec,
    protocol: String,
    lease: Option<Duration>,
    /// The time limit of the clients' calls.
    timeout: Duration,
    /// What a client needs: its certificate, and the nodes' addresses.
    access: OnceLock<(Credentials, Vec<(NodeId, String)>)>,
    client: OnceLock<circlet_node::Client>,
    admin: Admin,
    fencing: bool,
    old: Option<Arc<OldRelease>>,
}

impl Circlet {
    /// A cluster with this quorum system, and the protocol of this name.
    pub fn new(quorum: Spec, protocol: &str) -> Self {
        Self {
            admin: Admin::new(quorum.clone()),
            quorum,
            protocol: protocol.into(),
            lease: None,
            // The runner has the time limit.
            timeout: Duration::from_secs(3600),
            access: OnceLock::new(),
            client: OnceLock::new(),
            fencing: true,
            old: None,
        }
    }

    /// Sets how long a node may be silent before the others go on without it. `None` leaves
    /// the node's default.
    pub fn with_lease(mut self, lease: impl Into<Option<Duration>>) -> Self {
        self.lease = lease.into();
        self
    }

    /// Has the nodes run this older `circlet`, each until the fault `upgrade` strikes it.
    pub fn with_old_binary(mut self, binary: impl Into<Option<PathBuf>>) -> Self {
        self.old = binary.into().map(OldRelease::new).map(Arc::new);
        self.admin.old.clone_from(&self.old);
        self
    }

    /// Sets whether the holders of locks use fencing tokens, as they do at first.
    pub fn with_fencing(mut self, on: bool) -> Self {
        self.fencing = on;
        self
    }

    #[doc(hidden)]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    async fn install(&self, authority: &Authority, cluster: &Cluster, site: &Site) -> Result<()> {
        let node = site.node();
        let credentials = authority.node(id(node)?)?;
        let peers = cluster.sites().map(Site::node).filter(|&peer| peer != node);
        let peers: BTreeMap<_, _> = peers
            .map(|peer| (peer, cluster.peer_address(node, peer, 0)))
            .collect();
        let mut config = serde_json::json!({
            "id": node,
            "listen": site.address(0),
            "data_dir": site.data_dir(),
            "quorum": self.quorum.to_string(),
            "protocol": self.protocol,
            "tls": { "ca": "ca.pem", "cert": "cert.pem", "key": "key.pem" },
            "peers": peers,
        });
        if let Some(lease) = self.lease {
            config["lease"] = humantime::format_duration(lease).to_string().into();
        }
        let files = [
            ("node.toml", toml::to_string(&config)?),
            ("ca.pem", credentials.ca),
            ("cert.pem", credentials.cert),
            ("key.pem", credentials.key),
        ];
        for (name, text) in files {
            site.host()
                .write(&format!("{}/{name}", site.dir()), text, false)
                .await?;
        }
        if let Some(old) = &self.old {
            old.install(site).await?;
        }
        site.host()
            .run(self.command(site, &["--init"]))
            .await
            .map(drop)
    }

    fn command(&self, site: &Site, flags: &[&str]) -> Command {
        let old = self.old.as_ref().and_then(|old| old.binary(site.node()));
        let binary = old.unwrap_or_else(|| site.host().binary());
        let config = format!("{}/node.toml", site.dir());
        Command::new([&[&binary, "node", "--config", &config], flags].concat())
    }

    #[doc(hidden)]
    pub fn shared_client(&self) -> Result<&circlet_node::Client> {
        self.client.get().context("the cluster is not set up")
    }

    /// A client that shares no connection with any other.
    #[doc(hidden)]
    pub fn separate_client(&self) -> Result<circlet_node::Client> {
        let (credentials, nodes) = self.access.get().context("the cluster is not set up")?;
        let mut options = ClientOptions::default();
        options.timeout = self.timeout;
        Ok(circlet_node::Client::new(
            credentials,
            nodes.clone(),
            options,
        )?)
    }
}

fn id(node: Node) -> Result<NodeId> {
    Ok(node.to_string().parse()?)
}

#[async_trait]
impl System for Circlet {
    fn name(&self) -> String {
        "circlet".into()
    }

    fn ring(&self) -> Ring {
        Ring::new(
            self.quorum
                .arc_seats()
                .map(|seats| seats.map(|seat| Node::new(seat as u16 + 1)).collect()),
        )
    }

    fn settings(&self) -> BTreeMap<String, String> {
        [
            ("quorum".into(), self.quorum.to_string()),
            ("protocol".into(), self.protocol.clone()),
        ]
        .into_iter()
        .chain(
            self.lease
                .map(|lease| ("lease".into(), format!("{lease:?}"))),
        )
        .chain(
            self.old
                .iter()
                .map(|old| ("old-binary".into(), old.path.display().to_string())),
        )
        .chain((!self.fencing).then(|| ("fencing".into(), "false".into())))
        .collect()
    }

    fn workloads(&self) -> Vec<Workload> {
        match self.protocol == "fenced" && self.old.is_none() {
            true => [Workload::ALL, Workload::COORDINATION].concat(),
            false => Workload::ALL.into(),
        }
    }

    fn traffic(&self) -> Traffic {
        Traffic::Datagrams
    }

    fn refusal(&self, kind: Kind) -> Option<String> {
        let rebuilds = kind.destroys_data() || kind == Kind::Replace;
        if rebuilds && self.quorum.nodes() < 3 {
            return Some("rebuilding a node takes two others".into());
        }
        (kind == Kind::Reconfigure && self.quorum.nodes() < 2)
            .then(|| "one node has no other quorum system".into())
    }

    /// An older release may not sync the names in a folder that it formats.
    fn suits_simulated_disks(&self) -> bool {
        self.releases().is_none()
    }

    fn operator(&self) -> Option<&dyn Operator> {
        (self.protocol == "fenced").then_some(&self.admin)
    }

    fn stops_gracefully(&self) -> bool {
        true
    }

    fn releases(&self) -> Option<&dyn Releases> {
        Some(self.old.as_deref()?)
    }

    async fn set_up(&self, cluster: &Cluster) -> Result<()> {
        let authority = Authority::new()?;
        try_join_all(
            cluster
                .sites()
                .map(|site| self.install(&authority, cluster, site)),
        )
        .await?;
        let nodes = cluster
            .sites()
            .map(|site| Ok((id(site.node())?, site.client_address(0).to_string())));
        let nodes: Vec<_> = nodes.collect::<Result<_>>()?;
        self.admin.connect(&authority, nodes.clone())?;
        let _ = self.access.set((authority.client("harness")?, nodes));
        self.client
            .set(self.separate_client()?)
            .ok()
            .context("the cluster is set up already")
    }

    async fn start(&self, _: &Cluster, site: &Site) -> Result<()> {
        site.start(self.command(site, &[])).await
    }

    fn is_refusal(&self, death: &str) -> bool {
        death.contains("is damaged")
    }

    async fn ready(&self, _: &Cluster, site: &Site) -> Result<()> {
        let node = id(site.node())?;
        let (status, wanted) = (
            self.shared_client()?.status(node).await?,
            self.admin.wanted()?,
        );
        if !wanted.nodes().contains(node) {
            return Ok(());
        }
        let has_arrived = status.ring == wanted && status.next_ring.is_none();
        ensure!(has_arrived, "it has not moved to {}", wanted.spec());
        ensure!(
            status.serving,
            "it is not serving, in epoch {}",
            status.epoch
        );
        Ok(())
    }

    async fn client(&self, _: &Cluster, site: &Site) -> Result<Box<dyn Client>> {
        let (client, node) = (self.shared_client()?.clone(), id(site.node())?);
        Ok(Box::new(Bound::new(client, node, self.fencing)))
    }

    fn view(&self, line: &str) -> Option<View> {
        let entry: serde_json::Value = serde_json::from_str(line).ok()?;
        let fields = entry.get("fields").unwrap_or(&entry);
        if fields["message"] != "view" {
            return None;
        }
        let members = fields["members"]
            .as_str()?
            .split(|c: char| !c.is_ascii_alphanumeric());
        Some(View {
            epoch: fields["epoch"].as_u64()?,
            members: members.filter_map(|word| word.parse().ok()).collect(),
        })
    }
}
