//! A running node: the protocol core, driven by the network, storage and the clock.

mod clients;
mod clock;
mod driver;
mod peers;

use std::sync::Arc;
use std::time::Duration;

use circlet_core::Node;
use quinn::Endpoint;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Semaphore, mpsc};

use self::clients::Clients;
use self::driver::Driver;
use self::peers::Peers;
use crate::net::quic;
use crate::pki::Identity;
use crate::storage::{Folder, Worker};
use crate::{Config, Error, Protocol};

/// Batches of frames that may wait for the core. Beyond that, QUIC holds their senders back.
const WAITING_BATCHES: usize = 64;

/// The most handshakes under way at once.
const MAX_HANDSHAKES: usize = 512;

/// Runs the node until it is told to stop or its storage fails.
pub(crate) async fn serve(config: Config) -> Result<(), Error> {
    let catch = |kind| signal(kind).map_err(|cause| Error::system("catch signals", cause));
    let (mut terminate, mut interrupt) = (
        catch(SignalKind::terminate())?,
        catch(SignalKind::interrupt())?,
    );

    let credentials = config.tls.load()?;
    if Identity::of(&credentials.cert_der()?) != Some(Identity::Node(config.id)) {
        let problem = format!("this is not the certificate of node {}", config.id);
        return Err(Error::file(&config.tls.cert, problem));
    }
    let folder = Folder::lock(&config.data_dir)?;
    let (mut storage, stored) = Worker::start(folder, config.clone(), credentials.cluster()?)?;
    let listen = quic::resolve(&config.listen).await;
    let listen =
        listen.map_err(|cause| Error::system(format!("resolve {}", config.listen), cause))?;
    let endpoint = quic::listen(listen[0], &credentials)?;
    tracing::info!(node = %config.id, address = %listen[0], protocol = %config.protocol, "listening");
    if config.protocol == Protocol::Published {
        tracing::warn!(
            "the published protocol is unsafe: it loses updates and serves stale reads, even \
             without faults. Use it only for tests"
        );
    }

    let (from_peers, messages) = mpsc::channel(WAITING_BATCHES);
    let (from_clients, calls) = mpsc::channel(WAITING_BATCHES);
    let peers = Arc::new(Peers::new(
        &config,
        &credentials,
        endpoint.clone(),
        from_peers,
    )?);
    for (peer, address) in &config.peers {
        peers.reach(*peer, address);
    }
    let clients = Arc::new(Clients::new(config.max_connections, from_clients));
    tokio::spawn(accept(endpoint.clone(), peers.clone(), clients));

    let node = Node::start(
        config.id,
        config.settings(),
        stored,
        clock::now(),
        rand::random(),
    );
    let mut driver = Driver::new(node, peers, config.peers.keys().copied().collect());
    tokio::select! {
        () = driver.run(&mut storage, messages, calls) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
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

/// Gives each connection to the side that its certificate belongs to.
async fn accept(endpoint: Endpoint, peers: Arc<Peers>, clients: Arc<Clients>) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    while let Some(incoming) = endpoint.accept().await {
        let Ok(permit) = handshakes.clone().try_acquire_owned() else {
            incoming.refuse();
            continue;
        };
        let (peers, clients) = (peers.clone(), clients.clone());
        tokio::spawn(async move {
            let from = incoming.remote_address();
            let connection = match incoming.await {
                Ok(connection) => connection,
                Err(error @ quinn::ConnectionError::TransportError(_)) => {
                    return tracing::warn!(%from, %error, "refused a connection");
                }
                Err(error) => return tracing::debug!(%from, %error, "a handshake did not finish"),
            };
            drop(permit);
            match quic::identity(&connection) {
                Some(Identity::Node(peer)) => peers.adopt(peer, connection),
                Some(identity) => clients.serve(identity, connection).await,
                None => connection.close(1u8.into(), b"the certificate names no node or client"),
            }
        });
    }
}
