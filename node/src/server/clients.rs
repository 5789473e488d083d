//! A node's connections from clients.

use std::sync::Arc;

use quinn::Connection;
use tokio::sync::{Semaphore, mpsc};

use crate::net::call::{Call, CallId, Reply};
use crate::net::frame::{Decoder, FrameError};
use crate::net::outbox::Outbox;
use crate::pki::Identity;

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

    pub(super) fn reply(&self, id: CallId, reply: Reply) {
        if self.outbox.send(&(id, reply)).is_err() {
            self.connection
                .close(1u8.into(), b"too many replies are waiting for this client");
        }
    }
}

pub(super) struct Clients {
    seats: Semaphore,
    calls: mpsc::Sender<Calls>,
}

impl Clients {
    pub(super) fn new(max_connections: u32, calls: mpsc::Sender<Calls>) -> Self {
        let seats = Semaphore::new(max_connections as usize);
        Self { seats, calls }
    }

    /// Passes on a client's calls until its connection ends.
    pub(super) async fn serve(&self, identity: Identity, connection: Connection) {
        let Ok(_seat) = self.seats.try_acquire() else {
            return connection.close(1u8.into(), b"the node has too many clients");
        };
        // The node opens the stream, so a client that has it knows that it was let in.
        let Ok((replies, mut calls)) = connection.open_bi().await else {
            return;
        };
        let caller = Arc::new(Caller {
            identity,
            connection,
            outbox: Outbox::default(),
        });
        caller.reply(CallId(0), Reply::Taken);
        let listen = async {
            let mut decoder = Decoder::new();
            loop {
                let batch = decoder.read(&mut calls).await?;
                if self.calls.send((caller.clone(), batch)).await.is_err() {
                    return Ok(());
                }
            }
        };
        let ended = tokio::select! {
            ended = listen => ended,
            _ = caller.outbox.pump(replies) => Ok(()),
        };
        let mut reason = String::new();
        if let Err(error @ (FrameError::TooLong(_) | FrameError::Malformed(_))) = ended {
            tracing::warn!(client = %caller.identity, %error, "closed a connection");
            reason = error.to_string();
        }
        caller.connection.close(1u8.into(), reason.as_bytes());
    }
}
