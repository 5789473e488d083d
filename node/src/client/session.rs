//! One connection to one node, shared by all calls.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use quinn::{Connection, RecvStream, SendStream};
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use crate::net::call::{Call, CallId, Reply};
use crate::net::frame::Decoder;
use crate::net::outbox::{Full, Outbox};
use crate::net::quic;
use crate::{NodeId, Txn};

pub(super) struct Session {
    connection: Connection,
    outbox: Outbox,
    calls: Mutex<Calls>,
    batches_received: AtomicU64,
}

#[derive(Default)]
struct Calls {
    last_id: u64,
    open: FxHashMap<CallId, oneshot::Sender<Reply>>,
    ended: bool,
}

/// A call that was sent. Dropping it forgets the call.
pub(super) struct OpenCall<'a> {
    session: &'a Session,
    id: CallId,
    /// Fails when the connection ends.
    pub(super) reply: oneshot::Receiver<Reply>,
}

/// Why a call was not sent.
pub(super) enum Unsent {
    Ended,
    Full,
}

impl Session {
    /// Connects to the first address of `node` that answers, and serves the connection.
    pub(super) async fn open(
        config: &quinn::ClientConfig,
        node: NodeId,
        address: &str,
    ) -> io::Result<Arc<Self>> {
        let mut attempts = tokio::task::JoinSet::new();
        for target in quic::resolve(address).await? {
            let config = config.clone();
            attempts.spawn(async move {
                let endpoint = quic::endpoint_towards(target)?;
                let connection = quic::dial(&endpoint, &config, node, target).await?;
                let streams = connection.accept_bi().await?;
                Ok((connection, streams))
            });
        }
        let (connection, (calls, replies)) = loop {
            match attempts
                .join_next()
                .await
                .expect("there is an attempt left")?
            {
                Ok(connected) => break connected,
                Err(cause) if attempts.is_empty() => return Err(cause),
                Err(_) => {}
            }
        };
        let session = Arc::new(Self {
            connection,
            outbox: Outbox::default(),
            calls: Mutex::default(),
            batches_received: AtomicU64::new(0),
        });
        tokio::spawn(session.clone().serve(calls, replies));
        Ok(session)
    }

    pub(super) fn send(&self, call: &Call<&Txn>) -> Result<OpenCall<'_>, Unsent> {
        let mut calls = self.calls();
        if calls.ended {
            return Err(Unsent::Ended);
        }
        calls.last_id += 1;
        let id = CallId(calls.last_id);
        self.outbox.send(&(id, call)).map_err(|Full| Unsent::Full)?;
        let (sender, reply) = oneshot::channel();
        calls.open.insert(id, sender);
        Ok(OpenCall {
            session: self,
            id,
            reply,
        })
    }

    pub(super) fn has_ended(&self) -> bool {
        self.calls().ended
    }

    /// Rises whenever the node sends anything.
    pub(super) fn signs_of_life(&self) -> u64 {
        self.batches_received.load(Ordering::Relaxed)
    }

    pub(super) fn packets_received(&self) -> u64 {
        self.connection.stats().udp_rx.datagrams
    }

    pub(super) fn cause_of_end(&self) -> String {
        self.connection
            .close_reason()
            .map_or("the connection ended".into(), |error| error.to_string())
    }

    pub(super) fn certificate_expiry(&self) -> Option<std::time::SystemTime> {
        crate::pki::expiry(&quic::certificate(&self.connection)?)
    }

    pub(super) fn close(&self) {
        self.connection.close(0u8.into(), b"");
    }

    async fn serve(self: Arc<Self>, calls: SendStream, mut replies: RecvStream) {
        let listen = async {
            let mut decoder = Decoder::new();
            while let Ok(batch) = decoder.read::<(CallId, Reply)>(&mut replies).await {
                self.batches_received.fetch_add(1, Ordering::Relaxed);
                let mut calls = self.calls();
                for (id, reply) in batch {
                    if let Some(caller) = calls.open.remove(&id) {
                        let _ = caller.send(reply);
                    }
                }
            }
        };
        tokio::select! {
            () = listen => {}
            _ = self.outbox.pump(calls) => {}
        }
        if self.connection.close_reason().is_none() {
            self.close();
        }
        let mut calls = self.calls();
        calls.ended = true;
        calls.open.clear();
    }

    fn calls(&self) -> MutexGuard<'_, Calls> {
        self.calls.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for OpenCall<'_> {
    fn drop(&mut self) {
        if !self.reply.is_terminated() {
            self.session.calls().open.remove(&self.id);
        }
    }
}
