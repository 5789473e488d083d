//! A cluster of real `circlet-node` processes on loopback.

use std::fs;
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output};
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use circlet_node::{
    Authority, Client, ClientOptions, Config, Credentials, NodeId, Spec, Status, TlsFiles,
};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub(crate) struct Cluster {
    pub(crate) dir: TempDir,
    pub(crate) authority: Authority,
    pub(crate) addresses: Vec<(NodeId, String)>,
    processes: Vec<Option<Child>>,
}

pub(crate) fn n(id: u16) -> NodeId {
    NodeId::new(id).unwrap()
}

impl Cluster {
    /// Writes the files of a cluster, with `adjust` applied to each node's configuration.
    pub(crate) fn prepare(spec: &str, adjust: impl Fn(&mut Config)) -> Self {
        // Each cluster has a loopback address of its own, so nothing takes a stopped node's port.
        static CLUSTERS: AtomicU8 = AtomicU8::new(1);
        let [.., high, low] = std::process::id().to_be_bytes();
        let host = format!(
            "127.{}.{low}.{}",
            high | 1,
            CLUSTERS.fetch_add(1, Ordering::Relaxed)
        );
        let spec: Spec = spec.parse().unwrap();
        let sockets: Vec<_> = (0..spec.nodes())
            .map(|_| UdpSocket::bind((&*host, 0)).unwrap())
            .collect();
        let addresses = sockets
            .iter()
            .map(|socket| socket.local_addr().unwrap().to_string());
        let cluster = Self {
            dir: TempDir::new().unwrap(),
            authority: Authority::new().unwrap(),
            addresses: (1..).map(n).zip(addresses).collect(),
            processes: sockets.iter().map(|_| None).collect(),
        };
        for (id, address) in &cluster.addresses {
            let credentials = cluster.authority.node(*id).unwrap();
            let files = [
                ("ca", credentials.ca),
                ("cert", credentials.cert),
                ("key", credentials.key),
            ];
            let [ca, cert, key] = files.map(|(kind, pem)| {
                let name = PathBuf::from(format!("{id}.{kind}.pem"));
                fs::write(cluster.dir.path().join(&name), pem).unwrap();
                name
            });
            let tls = TlsFiles { ca, cert, key };
            let mut config = Config::new(*id, address.clone(), id.to_string().into(), tls);
            config.quorum = spec.clone();
            config.peers = cluster.addresses.iter().cloned().collect();
            adjust(&mut config);
            fs::write(cluster.config(*id), toml::to_string(&config).unwrap()).unwrap();
        }
        cluster
    }

    pub(crate) async fn found(spec: &str) -> Self {
        Self::prepare(spec, |_| {}).launch().await
    }

    pub(crate) async fn launch(mut self) -> Self {
        for id in self.ids() {
            let init = self.run(id, &["--init"]);
            assert!(init.status.success(), "{init:?}");
        }
        self.ids().into_iter().for_each(|id| self.start(id));
        self.await_whole().await;
        self
    }

    pub(crate) fn ids(&self) -> Vec<NodeId> {
        self.addresses.iter().map(|(id, _)| *id).collect()
    }

    pub(crate) fn config(&self, id: NodeId) -> PathBuf {
        self.dir.path().join(format!("{id}.toml"))
    }

    /// Runs a node that is expected to exit.
    pub(crate) fn run(&self, id: NodeId, flags: &[&str]) -> Output {
        self.command(id).args(flags).output().unwrap()
    }

    pub(crate) fn start(&mut self, id: NodeId) {
        let log = fs::File::options()
            .create(true)
            .append(true)
            .open(self.log_path(id));
        let child = self.command(id).stderr(log.unwrap()).spawn().unwrap();
        self.processes[usize::from(id.get()) - 1] = Some(child);
    }

    pub(crate) fn signal(&self, id: NodeId, signal: Signal) {
        let child = self.processes[usize::from(id.get()) - 1].as_ref().unwrap();
        kill_process(Pid::from_child(child), signal).unwrap();
    }

    pub(crate) fn stop(&mut self, id: NodeId, signal: Signal) -> ExitStatus {
        self.signal(id, signal);
        self.processes[usize::from(id.get()) - 1]
            .take()
            .unwrap()
            .wait()
            .unwrap()
    }

    pub(crate) fn log(&self, id: NodeId) -> String {
        fs::read_to_string(self.log_path(id)).unwrap_or_default()
    }

    pub(crate) fn client(&self) -> Client {
        self.client_with(&self.authority.client("test").unwrap())
    }

    pub(crate) fn client_with(&self, credentials: &Credentials) -> Client {
        let mut options = ClientOptions::default();
        options.timeout = Duration::from_secs(30);
        Client::new(credentials, self.addresses.clone(), options).unwrap()
    }

    pub(crate) async fn await_status(
        &self,
        id: NodeId,
        wanted: impl Fn(&Status) -> bool,
    ) -> Status {
        let (client, began) = (self.client(), Instant::now());
        loop {
            match client.status(id).await {
                Ok(status) if wanted(&status) => return status,
                other => assert!(
                    began.elapsed().as_secs() < 60,
                    "{other:?}\n{}",
                    self.log(id)
                ),
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Waits until every node serves, with all the others.
    pub(crate) async fn await_whole(&self) {
        for id in self.ids() {
            let whole = |status: &Status| status.readers.len() == self.addresses.len();
            self.await_status(id, |status| {
                status.serving && status.write_hindrance.is_none() && whole(status)
            })
            .await;
        }
    }

    fn command(&self, id: NodeId) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_circlet-node"));
        command.arg("--config").arg(self.config(id));
        command
    }

    fn log_path(&self, id: NodeId) -> PathBuf {
        self.dir.path().join(format!("{id}.log"))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for child in self.processes.iter_mut().flatten() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
