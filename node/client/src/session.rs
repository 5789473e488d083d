//! One connection to one node, shared by all calls.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use circlet_core::{NodeId, Txn};
use circlet_transport::call::{Call, CallId, Reply};
use circlet_transport::frame::Decoder;
use circlet_transport::outbox::Outbox;
use circlet_transport::quic;
use quinn::{Connection, RecvStream, SendStream};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::calls::{Calls, LOOK_EVERY, Patience};

/// Called when the node does not even acknowledge packets.
pub(super) type OnDeaf = Arc<dyn Fn() + Send + Sync>;

pub(super) struct Session {
    connection: Connection,
    is_first_release: bool,
    outbox: Outbox,
    /// `None` once the connection has ended.
    calls: Mutex<Option<Calls>>,
    first_call: Notify,
    /// Set for the route, when this takes no more calls.
    has_failed: Arc<AtomicBool>,
}

/// A call that was sent. Dropping it forgets the call.
pub(super) struct OpenCall<'a> {
    session: &'a Session,
    id: CallId,
    /// Fails when the call is given up, or the connection ends.
    pub(super) reply: oneshot::Receiver<Reply>,
}

/// Why a call was not sent.
pub(super) enum Unsent {
    Ended,
    Full,
    Unsupported,
}

impl Session {
    /// Connects to the first address of `node` that answers, and serves the connection.
    pub(super) async fn open(
        config: &quinn::ClientConfig,
        node: NodeId,
        address: &str,
        on_deaf: OnDeaf,
        has_failed: Arc<AtomicBool>,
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
            is_first_release: quic::is_first_release(&connection),
            connection,
            outbox: Outbox::default(),
            calls: Mutex::new(Some(Calls::default())),
            first_call: Notify::new(),
            has_failed,
        });
        tokio::spawn(session.clone().serve(calls, replies, on_deaf));
        Ok(session)
    }

    pub(super) fn send(
        &self,
        call: &Call<&Txn>,
        patience: Patience,
    ) -> Result<OpenCall<'_>, Unsent> {
        if self.is_first_release && matches!(call, Call::Execute(txn) if !txn.is_plain()) {
            return Err(Unsent::Unsupported);
        }
        let mut calls = self.calls();
        let calls = calls.as_mut().filter(|calls| !calls.is_dismissed);
        let calls = calls.ok_or(Unsent::Ended)?;
        let (id, reply) = if call.waits() {
            calls.add_waiting()
        } else {
            if !calls.need_watching() {
                self.first_call.notify_one();
            }
            calls.add(patience, call.is_harmless())
        };
        if self.outbox.send(&(id, call)).is_err() {
            calls.forget(id);
            return Err(Unsent::Full);
        }
        Ok(OpenCall {
            session: self,
            id,
            reply,
        })
    }

    /// Whether it takes no more calls.
    pub(super) fn has_ended(&self) -> bool {
        self.calls().as_ref().is_none_or(|calls| calls.is_dismissed)
    }

    /// Why a call got no reply.
    pub(super) fn cause_of_failure(&self) -> String {
        let closed = self.connection.close_reason();
        closed.map_or("timed out".into(), |error| error.to_string())
    }

    pub(super) fn certificate_expiry(&self) -> Option<std::time::SystemTime> {
        circlet_transport::pki::expiry(&quic::certificate(&self.connection)?)
    }

    pub(super) fn close(&self) {
        self.connection.close(0u8.into(), b"");
    }

    async fn serve(self: Arc<Self>, calls: SendStream, replies: RecvStream, on_deaf: OnDeaf) {
        tokio::select! {
            biased;
            _ = self.listen(replies) => {}
            _ = self.watch(on_deaf) => {}
            _ = self.outbox.pump(calls) => {}
        }
        if self.connection.close_reason().is_none() {
            self.close();
        }
        *self.calls() = None;
        self.has_failed.store(true, Relaxed);
    }

    async fn listen(&self, mut replies: RecvStream) -> Option<()> {
        let mut decoder = Decoder::new();
        loop {
            let batch = decoder.read::<(CallId, Reply)>(&mut replies).await.ok()?;
            let mut calls = self.calls();
            let calls = calls.as_mut()?;
            for (id, reply) in batch {
                calls.answer(id, reply);
            }
            if calls.is_dismissed {
                self.has_failed.store(true, Relaxed);
            }
            if calls.are_over() {
                return None;
            }
        }
    }

    async fn watch(&self, on_deaf: OnDeaf) -> Option<()> {
        let mut packets = 0;
        loop {
            while !self.calls().as_ref()?.need_watching() {
                self.first_call.notified().await;
            }
            tokio::time::sleep(LOOK_EVERY).await;
            let before = std::mem::replace(&mut packets, self.connection.stats().udp_rx.datagrams);
            let findings = (self.calls().as_mut()?).look(Instant::now(), packets > before);
            if findings.must_ping {
                // A full outbox makes packets anyway.
                let _ = self.outbox.send(&(CallId::NONE, Call::<Txn>::Status));
            }
            if findings.is_deaf {
                on_deaf();
            }
        }
    }

    fn calls(&self) -> MutexGuard<'_, Option<Calls>> {
        self.calls.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for OpenCall<'_> {
    fn drop(&mut self) {
        if !self.reply.is_terminated()
            && let Some(calls) = &mut *self.session.calls()
        {
            calls.forget(self.id);
        }
    }
}
