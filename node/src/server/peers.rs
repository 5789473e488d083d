//! A node's connections with its peers.
//!
//! Either end dials when it has no connection, and both then use it. Messages for a peer without
//! one are dropped, as are those that do not fit: the protocol repeats what matters.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use circlet_core::Message;
use circlet_transport::frame::{Decoder, FrameError};
use circlet_transport::outbox::Outbox;
use circlet_transport::quic;
use quinn::{Connection, Endpoint, RecvStream};
use tokio::sync::{mpsc, watch};

use super::revoked::Revoked;
use crate::{Config, Credentials, Error, NodeId, NodeSet};

const LONGEST_REDIAL_PAUSE: Duration = Duration::from_millis(100);

/// Messages that arrived together.
pub(super) type Messages = (NodeId, Vec<Message>);

pub(super) struct Peers {
    me: NodeId,
    endpoint: Endpoint,
    dialling: watch::Sender<quinn::ClientConfig>,
    idle: Duration,
    redial_after: Duration,
    messages: mpsc::Sender<Messages>,
    revoked: Arc<Revoked>,
    links: Mutex<BTreeMap<NodeId, Arc<Link>>>,
}

struct Link {
    peer: NodeId,
    /// `None` for a peer that this node cannot dial.
    address: watch::Sender<Option<String>>,
    /// The connection to send on.
    current: watch::Sender<Option<Connection>>,
    /// Heartbeats and votes have their own stream, so that load does not look like failure.
    urgent: Outbox,
    bulk: Outbox,
}

impl Peers {
    pub(super) fn new(
        config: &Config,
        credentials: &Credentials,
        endpoint: Endpoint,
        messages: mpsc::Sender<Messages>,
        revoked: Arc<Revoked>,
    ) -> Result<Self, Error> {
        let idle = (config.lease * 3).min(quic::LONGEST_IDLE);
        Ok(Self {
            me: config.id,
            endpoint,
            dialling: watch::Sender::new(dialling(credentials, idle)?),
            idle,
            redial_after: (config.lease / 10).min(LONGEST_REDIAL_PAUSE),
            messages,
            revoked,
            links: Mutex::default(),
        })
    }

    /// Dials with these credentials from now on.
    pub(super) fn renew(&self, credentials: &Credentials) -> Result<(), Error> {
        self.dialling
            .send_replace(dialling(credentials, self.idle)?);
        Ok(())
    }

    /// Keeps a connection with `peer` from now on.
    pub(super) fn reach(self: &Arc<Self>, peer: NodeId, address: &str) {
        if peer != self.me {
            self.link(peer).address.send_replace(Some(address.into()));
        }
    }

    /// Takes a new connection, which replaces any other: the peer may have restarted.
    pub(super) fn adopt(self: &Arc<Self>, peer: NodeId, connection: Connection) {
        if peer == self.me {
            return connection.close(1u8.into(), b"this is the same node");
        }
        tokio::spawn(self.revoked.clone().share(connection.clone()));
        let (peers, link) = (self.clone(), self.link(peer));
        link.current.send_replace(Some(connection.clone()));
        tokio::spawn(async move {
            while let Ok(stream) = connection.accept_uni().await {
                tokio::spawn(
                    peers
                        .clone()
                        .listen(link.clone(), connection.clone(), stream),
                );
            }
        });
    }

    pub(super) fn send(&self, to: NodeSet, frame: &[u8], urgent: bool) {
        let links = self.links.lock().unwrap_or_else(PoisonError::into_inner);
        for link in to.iter().filter_map(|peer| links.get(&peer)) {
            if link.current.borrow().is_some() {
                let outbox = if urgent { &link.urgent } else { &link.bulk };
                let _ = outbox.send_encoded(frame);
            }
        }
    }

    fn link(self: &Arc<Self>, peer: NodeId) -> Arc<Link> {
        let mut links = self.links.lock().unwrap_or_else(PoisonError::into_inner);
        let link = links.entry(peer).or_insert_with(|| {
            let link = Arc::new(Link {
                peer,
                address: watch::Sender::default(),
                current: watch::Sender::default(),
                urgent: Outbox::default(),
                bulk: Outbox::default(),
            });
            tokio::spawn(self.clone().maintain(link.clone()));
            link
        });
        link.clone()
    }

    async fn maintain(self: Arc<Self>, link: Arc<Link>) {
        let mut current = link.current.subscribe();
        loop {
            let connection = current.borrow_and_update().clone();
            tokio::select! {
                biased;
                _ = current.changed() => {}
                () = async {
                    match connection {
                        Some(connection) => link.send_on(connection).await,
                        None => self.adopt(link.peer, self.dial(&link).await),
                    }
                } => {}
            }
        }
    }

    /// Tries until it succeeds.
    async fn dial(&self, link: &Link) -> Connection {
        let peer = link.peer;
        let mut last_problem = String::new();
        // The lower id goes first, so that the two seldom dial at once.
        let mut pause = if self.me < peer {
            Duration::ZERO
        } else {
            self.redial_after / 2
        };
        for attempt in 0.. {
            tokio::time::sleep(std::mem::replace(&mut pause, self.redial_after)).await;
            let Some(address) = link.address.borrow().clone() else {
                continue;
            };
            let dialled = async {
                let found = quic::resolve(&address).await?;
                let dialling = self.dialling.borrow().clone();
                quic::dial(
                    &self.endpoint,
                    &dialling,
                    peer,
                    found[attempt % found.len()],
                )
                .await
            };
            match dialled.await.map_err(|cause| cause.to_string()) {
                Ok(connection) => return connection,
                Err(problem) if problem != last_problem => {
                    tracing::warn!(%peer, address, problem, "cannot reach a peer");
                    last_problem = problem;
                }
                Err(_) => {}
            }
        }
        std::future::pending().await
    }

    async fn listen(
        self: Arc<Self>,
        link: Arc<Link>,
        connection: Connection,
        mut stream: RecvStream,
    ) {
        let mut decoder = Decoder::new();
        let error = loop {
            let batch = match decoder.read(&mut stream).await {
                Ok(batch) => batch,
                Err(error) => break error,
            };
            // If both ends dialled, the higher id follows the lower, so that acknowledgements can
            // ride with replies.
            if self.me > link.peer && !link.is_current(&connection) {
                link.current.send_replace(Some(connection.clone()));
            }
            if self.messages.send((link.peer, batch)).await.is_err() {
                return;
            }
        };
        if matches!(error, FrameError::TooLong(..) | FrameError::Malformed(_)) {
            tracing::warn!(peer = %link.peer, %error, "closed a connection");
            connection.close(1u8.into(), error.to_string().as_bytes());
        }
    }
}

/// Heartbeats follow the view's lease, which need not be the file's. So they cannot be relied on
/// to keep a connection up.
fn dialling(credentials: &Credentials, idle: Duration) -> Result<quinn::ClientConfig, Error> {
    quic::client_config(credentials, idle, Some(idle / 4))
}

impl Link {
    fn is_current(&self, connection: &Connection) -> bool {
        let current = self.current.borrow();
        current
            .as_ref()
            .is_some_and(|current| current.stable_id() == connection.stable_id())
    }

    /// Sends until the connection fails.
    async fn send_on(&self, connection: Connection) {
        let pump = async |outbox: &Outbox, priority| {
            if let Ok(stream) = connection.open_uni().await {
                let _ = stream.set_priority(priority);
                outbox.pump(stream).await;
            }
        };
        tokio::select! {
            () = pump(&self.urgent, 1) => {}
            () = pump(&self.bulk, 0) => {}
            error = connection.closed() => tracing::info!(peer = %self.peer, %error, "lost a peer"),
        }
        connection.close(0u8.into(), b"");
        if self.is_current(&connection) {
            self.current.send_replace(None);
            self.urgent.clear();
            self.bulk.clear();
        }
    }
}
