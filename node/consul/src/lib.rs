//! Circlet over HTTP and JSON, in the dialect of Consul's KV, session and txn API.
//!
//! A gateway is an ordinary client of the cluster and keeps no state, so any gateway can answer any
//! request. This is a part of `circlet-node`, and may change with any release.

mod backend;
mod blocking;
mod duration;
mod failure;
mod json;
mod kv;
mod params;
mod reply;
mod routes;
mod session;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use circlet_client::{Error, limits};
use circlet_http::{Limits, Pending, Tls};
use circlet_transport::pki::Holder;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::sync::{RwLock, Semaphore};

use self::backend::Backend;
use self::routes::Routes;

const MOST_CONNECTIONS: u64 = 4096;
const DRAIN_WITHIN: Duration = Duration::from_secs(5);

/// Where and how the HTTP API is served. In a file, relative paths start from the file's folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct HttpConfig {
    /// The TCP address, as `host:port`.
    pub listen: String,
    /// The `client.toml` with which requests are carried out.
    pub client: PathBuf,
    /// The server's certificate and key, in one PEM file. With it the API is served over TLS, to
    /// the cluster's clients. Without it the address must be on loopback.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<PathBuf>,
}

impl HttpConfig {
    /// A configuration for plain HTTP.
    pub fn new(listen: String, client: PathBuf) -> Self {
        Self {
            listen,
            client,
            identity: None,
        }
    }

    /// Makes relative paths start from the folder of `file`.
    #[doc(hidden)]
    pub fn start_beside(&mut self, file: &Path) {
        for path in self.identity.iter_mut().chain([&mut self.client]) {
            *path = file.with_file_name("").join(&path);
        }
    }
}

/// Gives what ends as soon as a certificate is revoked.
pub type Revoked = Arc<dyn Fn(Holder) -> Pending<()> + Send + Sync>;

/// A gateway that has its address. Requests wait until it serves.
pub struct Gateway {
    config: HttpConfig,
    listener: std::net::TcpListener,
    address: SocketAddr,
}

impl Gateway {
    /// Takes the address.
    pub fn bind(config: HttpConfig) -> Result<Self, Error> {
        let cannot = |cause| Error::system(format!("serve HTTP on {}", config.listen), cause);
        let found = std::net::ToSocketAddrs::to_socket_addrs(&config.listen).map_err(cannot)?;
        let found: Vec<_> = found.collect();
        if config.identity.is_none() && !found.iter().all(|it| it.ip().is_loopback()) {
            return Err(Error::certificate(format!(
                "plain HTTP is only for loopback, which {} is not. Anywhere else a node serves it \
                 over TLS, with `identity` under [http] in its node.toml",
                config.listen
            )));
        }
        let listener = std::net::TcpListener::bind(&found[..]).map_err(cannot)?;
        // Watchers come all at once after a restart. The kernel may allow fewer to wait.
        let _ = rustix::net::listen(&listener, MOST_CONNECTIONS as i32);
        listener.set_nonblocking(true).map_err(cannot)?;
        let address = listener.local_addr().map_err(cannot)?;
        Ok(Self {
            config,
            listener,
            address,
        })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Reads the files, and serves until the process ends. It has a thread of its own, so that
    /// long bodies hold up no node's heartbeats. Only TLS has a use for `revoked`.
    pub fn start(self, revoked: Option<Revoked>) -> Result<Serving, Error> {
        let cannot = |cause| Error::system("start serving HTTP", cause);
        let backend = Arc::new(Backend::load(self.config, revoked)?);
        let connections = connections();
        let limits = Limits {
            connections,
            body_bytes: limits::TXN_BYTES,
            request_time: Duration::from_secs(10),
            // Longer than clients keep idle connections, so that a request seldom meets the close.
            keep_alive: Some(Duration::from_secs(300)),
            whole_time: blocking::LONGEST_WAIT + Duration::from_secs(60),
        };
        let routes = Arc::new(Routes {
            backend: backend.clone(),
            address: self.address,
            // The rest is left for writes and renewals.
            watches: Semaphore::new(connections / 4 * 3),
            updates: RwLock::new(()),
        });
        let serving = Serving(routes.clone());
        let handler = move |request, body| Box::pin(routes.clone().answer(request, body)) as _;
        let tls = backend.is_secret().then(|| backend.clone() as Arc<dyn Tls>);
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let (report, reported) = std::sync::mpsc::channel();
        let serve = move || {
            let open = runtime.enable_all().build().and_then(|runtime| {
                let listener = runtime.block_on(async { TcpListener::from_std(self.listener) })?;
                Ok((runtime, listener))
            });
            match open {
                Err(cause) => drop(report.send(cause)),
                Ok((runtime, listener)) => {
                    drop(report);
                    runtime.spawn(backend.follow_files());
                    runtime.block_on(circlet_http::serve(
                        listener,
                        limits,
                        tls,
                        Arc::new(handler),
                    ));
                }
            }
        };
        std::thread::Builder::new()
            .name("http".into())
            .spawn(serve)
            .map_err(cannot)?;
        reported
            .recv()
            .map_or(Ok(serving), |cause| Err(cannot(cause)))
    }
}

/// A gateway that has started.
pub struct Serving(Arc<Routes>);

impl Serving {
    /// Refuses further updates and waits for those under way, which the end of the process would
    /// leave in doubt.
    pub async fn drain(&self) {
        let drained = tokio::time::timeout(DRAIN_WITHIN, self.0.updates.write());
        std::mem::forget(drained.await);
    }
}

/// At most half of the files that the process may open, as a node stops when its storage gets none.
fn connections() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let (has, wanted) = (current.unwrap_or(u64::MAX), 2 * MOST_CONNECTIONS);
    let raised = wanted.min(maximum.unwrap_or(u64::MAX)).max(has);
    let current = Some(raised);
    let files =
        match has < raised && setrlimit(Resource::Nofile, Rlimit { current, maximum }).is_ok() {
            true => raised,
            false => has,
        };
    MOST_CONNECTIONS.min(files / 2) as usize
}
