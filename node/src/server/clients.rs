//! A node's connections from clients.

use std::sync::Arc;

use circlet_transport::call::{Call, CallId, MAX_CALL_BYTES, Reply};
use circlet_transport::frame::{Decoder, FrameError};
use circlet_transport::outbox::Outbox;
use circlet_transport::pki::{Identity, Revocations};
use quinn::Connection;
use tokio::sync::{Semaphore, mpsc, watch};

use super::monitor::Metrics;
use super::stopping::Stage;

/// Administrators have seats of their own, so that they can reach a node that is full.
const ADMIN_SEATS: usize = 64;

/// Calls that arrived together.
pub(super) type Calls = (Arc<Caller>, Vec<(CallId, Call)>);

/// One connected client.
pub(super) struct Caller {
    pub(super) identity: Identity,
    connection: Connection,
    outbox: Outbox,
}

impl Caller {
    pub(super) fn is_admin(&self) -> bool {
        matches!(self.identity, Identity::Admin(_))
    }

    /// Whether replies are piling up faster than the client takes them.
    pub(super) fn is_congested(&self) -> bool {
        self.outbox.is_congested()
    }

    pub(super) fn reply(&self, id: CallId, reply: Reply) {
        if self.outbox.send(&(id, reply)).is_err() {
            self.connection
                .close(1u8.into(), b"too many replies are waiting for this client");
        }
    }
}

pub(super) struct Clients {
    seats: Semaphore,
    admin_seats: Semaphore,
    calls: mpsc::Sender<Calls>,
    stage: watch::Receiver<Stage>,
    /// Each connection holds a receiver.
    connected: watch::Sender<()>,
    metrics: Arc<Metrics>,
}

impl Clients {
    pub(super) fn new(
        max_connections: u32,
        calls: mpsc::Sender<Calls>,
        stage: watch::Receiver<Stage>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            seats: Semaphore::new(max_connections as usize),
            admin_seats: Semaphore::new(ADMIN_SEATS),
            calls,
            stage,
            connected: watch::Sender::new(()),
            metrics,
        }
    }

    pub(super) async fn all_gone(&self) {
        self.connected.closed().await;
    }

    /// Passes on a client's calls until its connection ends, or its certificate is `revoked`.
    pub(super) async fn serve(
        &self,
        identity: Identity,
        connection: Connection,
        revoked: impl Future<Output = ()>,
    ) {
        if *self.stage.borrow() != Stage::Running {
            return connection.close(0u8.into(), b"the node is stopping");
        }
        let _connected = self.connected.subscribe();
        let seats = match identity {
            Identity::Admin(_) => &self.admin_seats,
            _ => &self.seats,
        };
        let Ok(_seat) = seats.try_acquire() else {
            self.metrics.refused_connections.inc();
            return connection.close(1u8.into(), b"the node has too many clients");
        };
        self.metrics.clients.inc();
        tokio::select! {
            biased;
            () = revoked => {
                let from = connection.remote_address();
                tracing::warn!(%from, client = %identity, "shut out a revoked certificate");
                self.metrics.refused_connections.inc();
                connection.close(1u8.into(), Revocations::REASON.as_bytes());
            }
            () = self.converse(identity.clone(), connection.clone()) => {}
        }
        self.metrics.clients.dec();
    }

    async fn converse(&self, identity: Identity, connection: Connection) {
        // The node opens the stream, so a client that has it knows that it was let in.
        let Ok((replies, mut calls)) = connection.open_bi().await else {
            return;
        };
        let caller = Arc::new(Caller {
            identity,
            connection,
            outbox: Outbox::default(),
        });
        caller.reply(CallId::NONE, Reply::Taken);
        let listen = async {
            let mut decoder = Decoder::up_to(MAX_CALL_BYTES);
            loop {
                let mut batch = decoder.read(&mut calls).await?;
                // Decoded, a transaction of countless tiny steps is far larger than its frame.
                batch.retain(|(id, call): &(CallId, Call)| {
                    let Call::Execute(txn) = call else {
                        return true;
                    };
                    let refuse = |error| caller.reply(*id, Reply::Failed(error));
                    txn.checked_size().map_err(refuse).is_ok()
                });
                if self.calls.send((caller.clone(), batch)).await.is_err() {
                    return Ok(());
                }
            }
        };
        let dismiss = async {
            let mut stage = self.stage.clone();
            let _ = stage.wait_for(|stage| *stage != Stage::Running).await;
            caller.reply(CallId::NONE, Reply::GOODBYE);
            std::future::pending().await
        };
        let ended = tokio::select! {
            never = dismiss => never,
            ended = listen => ended,
            _ = caller.outbox.pump(replies) => Ok(()),
        };
        let mut reason = String::new();
        if let Err(error @ (FrameError::TooLong(..) | FrameError::Malformed(_))) = ended {
            tracing::warn!(client = %caller.identity, %error, "closed a connection");
            reason = error.to_string();
        }
        caller.connection.close(1u8.into(), reason.as_bytes());
    }
}
