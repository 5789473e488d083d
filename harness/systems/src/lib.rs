//! Systems under test. The runner knows them only through [`System`] and [`Client`].

mod circlet;
mod etcd;
mod feed;
mod file;
mod maelstrom;
mod program;
mod protocol;
mod redis;
mod sql;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, bail};
pub use async_trait::async_trait;
use circlet_checker::{Level, Record};
use circlet_folder::Net;
pub use circlet_folder::View;
use circlet_hosts::{Cluster, Site, Traffic};
use circlet_nemesis::{Kind, Node, Ring};
use circlet_workloads::{Operation, Workload};
use tokio::time::Instant;

pub use self::circlet::Circlet;
pub use self::etcd::{Etcd, EtcdClient, EtcdWatch};
#[doc(hidden)]
pub use self::file::FileOptions;
pub use self::file::SystemFile;
pub use self::maelstrom::{Distribution, Maelstrom, MaelstromOptions, Topology};
pub use self::redis::Redis;
#[doc(hidden)]
pub use self::sql::RunningDatabase;

/// A system under test, for one run.
///
/// The defaults suit a node that is started with [`Site::start`].
#[async_trait]
pub trait System: Send + Sync {
    /// Its name, which also names its runs' folders.
    fn name(&self) -> String;

    /// Its nodes.
    fn ring(&self) -> Ring;

    /// How it is configured, for people to read.
    fn settings(&self) -> BTreeMap<String, String> {
        BTreeMap::new()
    }

    /// The workloads that its client can run, with the usual one first.
    fn workloads(&self) -> Vec<Workload> {
        Workload::ALL.into()
    }

    /// How many clients `circlet run` opens unless it is told otherwise.
    fn usual_concurrency(&self) -> usize {
        2 * self.ring().nodes().len()
    }

    /// The level that its manual promises, as it is configured. `circlet run` checks transactions
    /// at that unless it is told otherwise, and without one at strict serializability.
    fn documented_level(&self) -> Option<Level> {
        None
    }

    /// How its nodes talk to each other, which decides who can come between them.
    fn traffic(&self) -> Traffic {
        Traffic::Any
    }

    /// The programs that each host must have.
    fn programs(&self) -> Vec<String> {
        Vec::new()
    }

    /// Why it cannot be put through this kind of fault. Those that destroy data need a node that,
    /// when started on an empty data folder, rebuilds itself from its peers.
    fn refusal(&self, kind: Kind) -> Option<String> {
        kind.destroys_data()
            .then(|| format!("a node of {} cannot be rebuilt from its peers", self.name()))
    }

    /// Whether it is known to work on simulated disks. If not, `all` alone does not put it there.
    #[doc(hidden)]
    fn suits_simulated_disks(&self) -> bool {
        false
    }

    /// Its operator's commands. Without them, the faults `reconfigure` and `replace` are refused.
    fn operator(&self) -> Option<&dyn Operator> {
        None
    }

    /// Whether [`System::stop`] ends a node in good order. If not, the fault `restart` is refused.
    fn stops_gracefully(&self) -> bool {
        false
    }

    /// Its two releases, if its nodes start on an older one. If not, the fault `upgrade` is refused.
    fn releases(&self) -> Option<&dyn Releases> {
        None
    }

    /// Whether [`System::is_primary`] can tell. If not, the target `primaries` is refused.
    fn has_primaries(&self) -> bool {
        false
    }

    /// Whether the node says that it leads now. The runner limits the time that this may take.
    async fn is_primary(&self, _cluster: &Cluster, _site: &Site) -> bool {
        false
    }

    /// The names of the faults that it defines itself.
    fn custom_faults(&self) -> Vec<String> {
        Vec::new()
    }

    /// Starts one of those on a node. The runner limits the time that this may take.
    async fn start_fault(&self, name: &str, _cluster: &Cluster, _site: &Site) -> Result<()> {
        bail!("there is no fault {name}")
    }

    /// Ends it, even if its start failed.
    async fn stop_fault(&self, _name: &str, _cluster: &Cluster, _site: &Site) -> Result<()> {
        Ok(())
    }

    /// Is told before [`System::set_up`] of the run's workload, its folder, and when its time is zero.
    #[doc(hidden)]
    fn begin(&self, _workload: Workload, _dir: &Path, _origin: Instant) -> Result<()> {
        Ok(())
    }

    /// If the harness carries its messages: their counts, and warnings. Later ones go unrecorded.
    #[doc(hidden)]
    fn finish(&self) -> Option<(Net, Vec<String>)> {
        None
    }

    /// Does what is needed once, before any node starts.
    async fn set_up(&self, cluster: &Cluster) -> Result<()>;

    /// Starts a node, or restarts it on its data. It need not wait until the node is ready.
    async fn start(&self, cluster: &Cluster, site: &Site) -> Result<()>;

    /// Does what is needed once, when all nodes are first ready. With `true`, the runner waits
    /// until they are ready again.
    async fn after_start(&self, _cluster: &Cluster) -> Result<bool> {
        Ok(false)
    }

    /// How much of the cluster's first start is no part of the test.
    #[doc(hidden)]
    fn synced_start(&self) -> SyncedStart {
        SyncedStart::Nothing
    }

    /// Asks a node to end, and returns when it is gone. The default sends SIGTERM.
    async fn stop(&self, _cluster: &Cluster, site: &Site) -> Result<()> {
        site.terminate().await
    }

    /// Kills a node, and returns when it is gone.
    async fn kill(&self, site: &Site) -> Result<()> {
        site.kill().await
    }

    /// Stops a node, and returns when it has stopped.
    async fn pause(&self, site: &Site) -> Result<()> {
        site.pause().await
    }

    /// Lets a paused node go on.
    async fn resume(&self, site: &Site) -> Result<()> {
        site.resume().await
    }

    /// If a node has ended without being killed: how. It is said once.
    fn take_death(&self, site: &Site) -> Option<String> {
        site.take_death()
    }

    /// Whether a node with damaged data that died in this way refused it in good order. If not,
    /// it has crashed, and the run is invalid.
    fn is_refusal(&self, _death: &str) -> bool {
        true
    }

    /// Succeeds if the node can serve now. The runner asks again until it can.
    async fn ready(&self, cluster: &Cluster, site: &Site) -> Result<()>;

    /// Whether every node of a healthy cluster serves clients. If only some need to, as a leader
    /// does, an operation that must succeed goes from node to node.
    fn serves_everywhere(&self) -> bool {
        true
    }

    /// Whether replies come from a program of the user's, which may be to blame for bad ones.
    #[doc(hidden)]
    fn has_client_program(&self) -> bool {
        false
    }

    /// Opens a client that talks to this node only.
    async fn client(&self, cluster: &Cluster, site: &Site) -> Result<Box<dyn Client>>;

    /// The view that a line of a node's output announces, if it does.
    fn view(&self, _line: &str) -> Option<View> {
        None
    }

    /// Copies the node's other logs next to [`Site::log_path`], at the end of a run.
    async fn collect_logs(&self, _site: &Site) -> Result<()> {
        Ok(())
    }

    /// Removes what closing the hosts would leave behind. It is called however the run ended, even
    /// if [`System::set_up`] failed or was cancelled, and must limit its own time.
    async fn tear_down(&self, _cluster: &Cluster) -> Result<()> {
        Ok(())
    }
}

/// What counts as synced when the workload starts, of all that the nodes have written.
#[doc(hidden)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncedStart {
    /// Only what they have synced.
    Nothing,
    /// What they wrote from [`System::after_start`] on: a client's database, account and tables.
    ClientSetUp,
    /// Their founding too.
    Everything,
}

/// Changes a cluster while it serves. The runner limits the time that a call may take.
#[async_trait]
pub trait Operator: Send + Sync {
    /// Moves the cluster to a configuration that `seed` picks, without these nodes unless they are
    /// all. Returns when it has moved, and says to what.
    async fn reconfigure(&self, without: &[Node], seed: u32) -> Result<String>;

    /// Begins to move back to the first configuration, and goes on with that through any faults.
    /// [`System::ready`] fails until it is done.
    fn move_back(&self) -> Result<()>;

    /// Has a node drop its data, and returns when it has copied it again.
    async fn replace(&self, node: Node) -> Result<()>;
}

/// Which release each node runs.
pub trait Releases: Send + Sync {
    /// Has the node run the release under test from its next start on. Says whether it was on the
    /// older one.
    fn upgrade(&self, node: Node) -> bool;
}

/// Carries out one operation at a time.
///
/// The runner limits the time that each may take. After that limit, and after any failure that is
/// not definite, it drops the client and opens another.
#[async_trait]
pub trait Client: Send {
    /// Returns the record from [`Operation::complete`] when the system has answered: `ok`, or
    /// `fail` for an answer such as a cas that did not match.
    async fn invoke(&mut self, op: &Operation, process: u64) -> Result<Record, Failure>;
}

/// Why an operation got no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
#[non_exhaustive]
pub enum Failure {
    /// It did not happen and never will. It is recorded as `fail`.
    Definite(String),
    /// It may happen. It is recorded as `info`, or as `fail` if it only reads.
    Indefinite(String),
    /// The reply does not match the request. The same, and the run cannot be valid.
    BadReply(String),
    /// The client itself ended. It is indefinite, and if nothing else ever happens, the client is
    /// blamed and not the system.
    ClientCrashed(String),
    /// The system never takes such a request, as it is too large or of an unknown sort. It is definite.
    Unsupported(String),
    /// The system is as full as it may be. It is indefinite, and ends the test.
    OverQuota(String),
}

// Their locks guard nothing that a panic could leave half done.
impl std::panic::UnwindSafe for Maelstrom {}
impl std::panic::RefUnwindSafe for Maelstrom {}
impl std::panic::RefUnwindSafe for SystemFile {}
