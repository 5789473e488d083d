//! A running node: the protocol core, driven by the network, storage and the clock.

mod clients;
mod driver;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod heap;
mod monitor;
mod peers;
mod renewal;
mod revoked;
mod snapshots;
mod stopping;

use std::sync::Arc;
use std::time::Duration;

use circlet_consul::Serving;
use circlet_core::Node;
use circlet_transport::call::Reply;
use circlet_transport::pki::{Holder, Identity};
use circlet_transport::{clock, quic};
use quinn::Endpoint;
use tokio::sync::{Semaphore, mpsc, watch};

use self::clients::Clients;
use self::driver::{Driver, Halt, Inbox};
use self::monitor::Metrics;
use self::peers::Peers;
pub(crate) use self::renewal::load as credentials;
use self::revoked::Revoked;
use self::stopping::{Signals, Stage};
use crate::storage::{Folder, Worker};
use crate::{Config, Credentials, Error, Gateway, HttpConfig, Protocol};

/// Batches of frames that may wait for the core. Beyond that, QUIC holds their senders back.
const WAITING_BATCHES: usize = 64;

/// The most handshakes under way at once.
const MAX_HANDSHAKES: usize = 512;

/// Runs the node until it is told to stop or its storage fails.
pub(crate) async fn serve(config: Config) -> Result<(), Error> {
    let signals = Signals::catch()?;
    let credentials = credentials(&config)?;
    let cluster = credentials.cluster()?;
    let open = || {
        Worker::start(
            Folder::lock(&config.data_dir)?,
            config.clone(),
            cluster.clone(),
        )
    };
    let (mut storage, mut stored) = open()?;
    let metrics = Arc::new(Metrics::new(config.data_dir.clone()));
    let revoked = Arc::new(Revoked::load(&config, &credentials)?);
    let (endpoint, peers, clients, mut inbox) =
        listen(&config, credentials, revoked.clone(), &metrics).await?;
    let gateway = config
        .http
        .clone()
        .map(|http| serve_http(http, revoked))
        .transpose()?;
    let stage = inbox.stage.clone();
    let mut stop = std::pin::pin!(signals.stop(gateway, &stage, &clients));
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    tokio::spawn(heap::keep_trimmed());
    loop {
        let (settings, seed) = (config.settings(), rand::random());
        let node = Node::start(config.id, settings, stored, clock::now(), seed);
        let driver = Driver::new(node, &config, peers.clone(), metrics.clone());
        let (caller, call) = tokio::select! {
            halt = driver.run(&mut storage, &mut inbox) => match halt {
                Halt::Discard(caller, call) => (caller, call),
                Halt::StorageFailed => break,
            },
            () = &mut stop => break,
        };
        tracing::warn!(by = %caller.identity, "setting the data aside, to copy it again");
        storage.stop()?;
        config.discard_data()?;
        (storage, stored) = open()?;
        caller.reply(call, Reply::Taken);
    }
    endpoint.close(0u8.into(), b"the node is stopping");
    let stopped = storage.stop();
    let _ = tokio::time::timeout(Duration::from_millis(200), endpoint.wait_idle()).await;
    match &stopped {
        Ok(()) => tracing::info!("stopped"),
        Err(error) => tracing::error!(%error, "stopped, as storage failed"),
    }
    stopped
}

fn serve_http(config: HttpConfig, revoked: Arc<Revoked>) -> Result<Serving, Error> {
    let gateway = Gateway::bind(config)?;
    tracing::info!(address = %gateway.address(), "serving the HTTP API");
    gateway.start(Some(Arc::new(move |holder| {
        Box::pin(revoked.strikes(holder))
    })))
}

/// Opens the node's sockets, and starts the tasks that serve them.
async fn listen(
    config: &Config,
    credentials: Credentials,
    revoked: Arc<Revoked>,
    metrics: &Arc<Metrics>,
) -> Result<(Endpoint, Arc<Peers>, Arc<Clients>, Inbox), Error> {
    let found = quic::resolve(&config.listen).await;
    let found =
        found.map_err(|cause| Error::system(format!("resolve {}", config.listen), cause))?;
    let address = found[0];
    let endpoint = quic::listen(address, &credentials)?;
    let inquiries = monitor::start(config, address, metrics.clone()).await?;
    tracing::info!(node = %config.id, %address, protocol = %config.protocol, "listening");
    if config.protocol == Protocol::Published {
        tracing::warn!(
            "the published protocol is unsafe: it loses updates and serves stale reads, even \
             without faults. Use it only for tests"
        );
    }

    let (from_peers, messages) = mpsc::channel(WAITING_BATCHES);
    let (from_clients, calls) = mpsc::channel(WAITING_BATCHES);
    let peers = Peers::new(
        config,
        &credentials,
        endpoint.clone(),
        from_peers,
        revoked.clone(),
    )?;
    let peers = Arc::new(peers);
    for (peer, address) in &config.peers {
        peers.reach(*peer, address);
    }
    let stage = watch::Sender::new(Stage::Running);
    let clients = Arc::new(Clients::new(
        config.max_connections,
        from_clients,
        stage.subscribe(),
        metrics.clone(),
    ));
    tokio::spawn(accept(
        endpoint.clone(),
        peers.clone(),
        clients.clone(),
        revoked,
        metrics.clone(),
    ));
    tokio::spawn(renewal::watch(
        config.clone(),
        credentials,
        endpoint.clone(),
        peers.clone(),
        metrics.clone(),
    ));
    let inbox = Inbox {
        messages,
        calls,
        inquiries,
        stage,
    };
    Ok((endpoint, peers, clients, inbox))
}

/// Gives each connection to the side that its certificate belongs to.
async fn accept(
    endpoint: Endpoint,
    peers: Arc<Peers>,
    clients: Arc<Clients>,
    revoked: Arc<Revoked>,
    metrics: Arc<Metrics>,
) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    while let Some(incoming) = endpoint.accept().await {
        let Ok(permit) = handshakes.clone().try_acquire_owned() else {
            metrics.refused_connections.inc();
            incoming.refuse();
            continue;
        };
        let (peers, clients, metrics) = (peers.clone(), clients.clone(), metrics.clone());
        let revoked = revoked.clone();
        tokio::spawn(async move {
            let from = incoming.remote_address();
            let connection = match incoming.await {
                Ok(connection) => connection,
                Err(error @ quinn::ConnectionError::TransportError(_)) => {
                    metrics.refused_connections.inc();
                    return tracing::warn!(%from, %error, "refused a connection");
                }
                Err(error) => return tracing::debug!(%from, %error, "a handshake did not finish"),
            };
            drop(permit);
            let Some(holder) = quic::certificate(&connection).and_then(|it| Holder::of(&it)) else {
                return connection.close(1u8.into(), b"the certificate names no node or client");
            };
            match holder.identity.clone() {
                Identity::Node(peer) => peers.adopt(peer, connection),
                Identity::Authority => revoked.answer(&connection).await,
                client => {
                    clients
                        .serve(client, connection, revoked.strikes(holder))
                        .await
                }
            }
        });
    }
}
