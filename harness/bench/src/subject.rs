//! The systems that can be measured: how each is started, and how it takes a transaction.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use circlet_hosts::{Cluster, Command, Hosts, Needs, Refused, Site, Traffic};
use circlet_nemesis::Node;
use circlet_node::{Authority, Client, Item, Key, Op, Outcome, Txn, Value, echo};
use circlet_quorum::Spec;
use circlet_systems::{Circlet, Etcd, EtcdClient, Failure, System};
use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep, timeout};

use super::watchers::Follower;

const ETCD_MEMBERS: u16 = 3;
/// The default of the store's client.
const OP_TIMEOUT: Duration = Duration::from_secs(5);
const START_TIMEOUT: Duration = Duration::from_secs(60);
const READY_POLL: Duration = Duration::from_millis(50);

/// Who is measured.
#[derive(Clone)]
pub enum Subject {
    /// A fresh cluster of the store, with its lease if that is not the default, and so many clients.
    Circlet(Spec, Option<Duration>, u16),
    /// A cluster of the store that is running already, by clients that share nothing.
    Running(Vec<Client>),
    /// Three fresh members of etcd.
    Etcd(EtcdOptions),
    /// One process that sends back a value of this size, on so many of the store's connections.
    Echo(usize, u16),
}

/// How etcd is run and reached.
#[derive(Clone, Copy, Debug)]
pub struct EtcdOptions {
    /// Whether clients and members use TLS.
    pub tls: bool,
    /// Whether clients start at the leader. If not, they spread over the members.
    pub leader_only: bool,
    /// How many connections each member gets.
    pub connections: u16,
}

/// A subject that has started.
pub(super) enum Target {
    Circlet(Vec<Client>),
    Etcd {
        /// The connections to each member.
        members: Vec<Vec<EtcdClient>>,
        /// The member that every client starts at.
        first: Option<usize>,
        /// The member that failed a call last. All its clients go to the next.
        avoided: Cell<Option<usize>>,
    },
    Echo(Vec<Arc<echo::Client>>, Value),
}

/// What a node says of itself.
#[derive(Clone, Copy)]
pub(super) struct Counters {
    /// The view's epoch, or Raft's term.
    pub(super) epoch: u64,
    pub(super) reads_served: Option<u64>,
}

type Settings = BTreeMap<String, String>;

impl Subject {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Circlet(..) | Self::Running(_) => "circlet",
            Self::Etcd(_) => "etcd",
            Self::Echo(..) => "echo",
        }
    }

    pub(super) fn connections(&self) -> u16 {
        match self {
            Self::Circlet(.., connections) | Self::Echo(_, connections) => *connections,
            Self::Running(clients) => clients.len() as u16,
            Self::Etcd(options) => options.connections,
        }
    }

    /// Opens the hosts, if it needs any.
    pub(super) async fn open(
        &self,
        hosts: &dyn Hosts,
        logs: &Path,
    ) -> Result<Option<Cluster>, Refused> {
        let (nodes, programs) = match self {
            Self::Running(_) => return Ok(None),
            Self::Circlet(quorum, ..) => (quorum.nodes() as u16, Vec::new()),
            Self::Etcd(_) => (ETCD_MEMBERS, Etcd::new(ETCD_MEMBERS).programs()),
            Self::Echo(..) => (1, Vec::new()),
        };
        let needs = Needs {
            nodes: (1..=nodes).map(Node::new).collect(),
            // For this kind of traffic there is no relay.
            traffic: Traffic::Any,
            programs,
            seed: 0,
            logs,
            observer: Arc::new(|_, _| {}),
        };
        let mut missing = Vec::new();
        let cluster = Cluster::open(hosts, needs, &mut missing).await;
        let cluster = cluster.map_err(Refused::because)?;
        if missing.is_empty() {
            return Ok(Some(cluster));
        }
        missing.extend(cluster.close(hosts).await);
        Err(Refused(missing))
    }

    /// Returns when every node serves.
    pub(super) async fn start(&self, cluster: Option<&Cluster>) -> Result<(Target, Settings)> {
        let cluster = || cluster.context("its hosts are not open");
        match self {
            Self::Running(clients) => {
                let client = clients.first().context("it has no client")?;
                let statuses = client.survey().await.into_values();
                let status = statuses.reduce(Result::or).context("it has no nodes")?;
                let quorum = status
                    .context("no node of the cluster answers")?
                    .ring
                    .spec()
                    .to_string();
                Ok((
                    connect(clients.clone()).await,
                    [("quorum".into(), quorum)].into(),
                ))
            }
            Self::Circlet(quorum, lease, connections) => {
                let system = Circlet::new(quorum.clone(), "fenced");
                let system = system.with_lease(*lease).timeout(OP_TIMEOUT);
                launch(&system, cluster()?).await?;
                let clients = (0..*connections).map(|_| system.separate_client());
                let clients = clients.collect::<Result<_>>()?;
                Ok((connect(clients).await, system.settings()))
            }
            Self::Etcd(options) => start_etcd(*options, cluster()?).await,
            Self::Echo(size, connections) => {
                let site = cluster()?.sites().next().context("it has no site")?;
                let target =
                    Target::Echo(start_echo(site, *connections).await?, vec![0; *size].into());
                Ok((target, Settings::new()))
            }
        }
    }
}

/// One client at a time, so that none is turned away. The first connects to every node. The others
/// begin with one connection, as separate programs do.
async fn connect(clients: Vec<Client>) -> Target {
    clients[0].survey().await;
    for client in &clients[1..] {
        // A cluster that is down would cost each client a time-out.
        if client.execute(Txn::default()).await.is_err() {
            break;
        }
    }
    Target::Circlet(clients)
}

async fn launch(system: &dyn System, cluster: &Cluster) -> Result<()> {
    system
        .set_up(cluster)
        .await
        .context("cannot set up the cluster")?;
    try_join_all(cluster.sites().map(|site| system.start(cluster, site))).await?;
    for site in cluster.sites() {
        await_ready(site, async || system.ready(cluster, site).await).await?;
    }
    Ok(())
}

async fn await_ready<T>(site: &Site, ask: impl AsyncFn() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + START_TIMEOUT;
    loop {
        let answer = timeout(OP_TIMEOUT, ask()).await;
        let answer = answer.map_err(|_| anyhow!("it does not answer")).flatten();
        if let Some(how) = site.take_death() {
            bail!("{} died by itself, with {how}", site.node());
        } else if answer.is_ok() || Instant::now() > deadline {
            return answer.with_context(|| format!("{} is not ready", site.node()));
        }
        sleep(READY_POLL).await;
    }
}

async fn start_etcd(options: EtcdOptions, cluster: &Cluster) -> Result<(Target, Settings)> {
    let system = Etcd::new(ETCD_MEMBERS).tls(options.tls);
    launch(&system, cluster).await?;
    let connect = |site| {
        (0..options.connections)
            .map(|_| system.connect(site))
            .collect()
    };
    let members: Vec<Vec<_>> = cluster.sites().map(connect).collect::<Result<_>>()?;
    let first = options.leader_only.then_some(etcd_leader(&members).await?);
    let mut settings = system.settings();
    settings.extend([
        ("version".into(), members[0][0].status().await?.version),
        ("connections".into(), options.connections.to_string()),
        ("endpoints".into(), first.map_or("all", |_| "leader").into()),
    ]);
    let avoided = Cell::new(None);
    Ok((
        Target::Etcd {
            members,
            first,
            avoided,
        },
        settings,
    ))
}

fn connection(members: &[Vec<EtcdClient>], place: usize, client: usize) -> &EtcdClient {
    &members[place][client / members.len() % members[place].len()]
}

async fn etcd_leader(members: &[Vec<EtcdClient>]) -> Result<usize> {
    let statuses = try_join_all(members.iter().map(|member| member[0].status()));
    let statuses = timeout(OP_TIMEOUT, statuses).await??;
    let leader = statuses.iter().position(|status| status.is_leader());
    leader.context("etcd has no leader")
}

async fn start_echo(site: &Site, connections: u16) -> Result<Vec<Arc<echo::Client>>> {
    let (authority, node) = (Authority::new()?, site.node().to_string().parse()?);
    let (theirs, ours) = (authority.node(node)?, authority.client("harness")?);
    for (name, text) in [
        ("ca", theirs.ca),
        ("cert", theirs.cert),
        ("key", theirs.key),
    ] {
        let path = format!("{}/{name}.pem", site.dir());
        site.host().write(&path, text, false).await?;
    }
    let argv = [
        site.host().binary(),
        "echo".into(),
        site.address(0).to_string(),
    ];
    site.start(Command::new(argv)).await?;
    let connect = async || Ok(echo::Client::connect(node, site.client_address(0), &ours).await?);
    let mut clients = Vec::new();
    for _ in 0..connections {
        clients.push(await_ready(site, connect).await?);
    }
    Ok(clients)
}

/// Fails if the load is more than the system takes, as figures would then be of its refusals.
pub(super) fn keep_within_limits(failure: &Failure) -> Result<(), Refused> {
    match failure {
        Failure::Unsupported(_) | Failure::OverQuota(_) => Err(Refused::because(format!(
            "the load is beyond the system's limits, so there are no figures: {failure}. \
             Lower --value-size, --keys or --time-limit"
        ))),
        _ => Ok(()),
    }
}

impl Target {
    pub(super) async fn execute(&self, client: usize, txn: Txn) -> Result<Outcome, Failure> {
        match self {
            Self::Circlet(clients) => {
                let result = clients[client % clients.len()].execute(txn).await;
                result.map_err(|error| Failure::Indefinite(error.to_string()))
            }
            Self::Etcd {
                members,
                first,
                avoided,
            } => {
                let mut place = first.unwrap_or(client) % members.len();
                if avoided.get() == Some(place) {
                    place = (place + 1) % members.len();
                }
                let call = connection(members, place, client).execute(&txn);
                let result = Box::pin(timeout(OP_TIMEOUT, call)).await;
                let result =
                    result.unwrap_or_else(|_| Err(Failure::Indefinite("timed out".into())));
                result.inspect_err(|_| avoided.set(Some(place)))
            }
            Self::Echo(clients, payload) => {
                let value = clients[client % clients.len()]
                    .call(payload.clone())
                    .await
                    .ok_or_else(|| Failure::Indefinite("the echo has gone".into()))?;
                let item = Item {
                    value: Some(value),
                    ..Item::default()
                };
                let reads = txn.then.iter().filter(|op| matches!(op, Op::Read(_)));
                Ok(Outcome {
                    guards_held: true,
                    reads: vec![item; reads.count()],
                })
            }
        }
    }

    /// Returns once the watch stands.
    pub(super) async fn follow(&self, client: usize, key: Key) -> Result<Follower> {
        match self {
            Self::Circlet(clients) => {
                let mut watch = clients[client % clients.len()].watch(key);
                watch.next().await?;
                Ok(Follower::Circlet(watch))
            }
            Self::Etcd { members, first, .. } => {
                let place = first.unwrap_or(client) % members.len();
                let watch = connection(members, place, client).watch(key);
                Ok(Follower::Etcd(timeout(OP_TIMEOUT, watch).await??))
            }
            Self::Echo(..) => Err(Refused::because("the echo has no watches").into()),
        }
    }

    /// The place among the nodes of the leader, or 0 if there is no such thing.
    pub(super) async fn leader(&self) -> Result<usize> {
        match self {
            Self::Etcd { members, .. } => etcd_leader(members).await,
            _ => Ok(0),
        }
    }

    /// Those of the nodes that answer.
    pub(super) async fn counters(&self) -> BTreeMap<Node, Counters> {
        match self {
            Self::Circlet(clients) => {
                let statuses = clients[0].survey().await.into_iter();
                let counters = statuses.filter_map(|(node, status)| {
                    let status = status.ok()?;
                    let (epoch, reads_served) = (status.epoch.0, Some(status.reads_served));
                    Some((
                        node.to_string().parse().ok()?,
                        Counters {
                            epoch,
                            reads_served,
                        },
                    ))
                });
                counters.collect()
            }
            Self::Etcd { members, .. } => {
                let counters = members.iter().zip(1..).map(|(member, number)| async move {
                    let epoch = timeout(OP_TIMEOUT, member[0].status())
                        .await
                        .ok()?
                        .ok()?
                        .term;
                    Some((
                        Node::new(number),
                        Counters {
                            epoch,
                            reads_served: None,
                        },
                    ))
                });
                join_all(counters).await.into_iter().flatten().collect()
            }
            Self::Echo(..) => BTreeMap::new(),
        }
    }
}
