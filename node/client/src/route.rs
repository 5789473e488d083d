//! A client's way to one node: it connects on demand, and makes calls.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use circlet_core::{NodeId, Txn, TxnError};
use circlet_transport::call::{Call, Reply};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::ClientError;
use super::calls::Patience;
use super::session::{OnDeaf, Session, Unsent};

#[derive(Clone)]
enum State {
    /// With the reason.
    Down(String),
    Connecting,
    Up(Arc<Session>),
}

pub(super) struct Route {
    pub(super) node: NodeId,
    address: String,
    config: quinn::ClientConfig,
    on_deaf: OnDeaf,
    state: watch::Sender<State>,
    /// A connection has failed or ended, so the node may well be down.
    has_failed: Arc<AtomicBool>,
}

impl Route {
    pub(super) fn new(
        node: NodeId,
        address: String,
        config: quinn::ClientConfig,
        on_deaf: OnDeaf,
    ) -> Self {
        let state = watch::Sender::new(State::Down(String::new()));
        Self {
            node,
            address,
            config,
            on_deaf,
            state,
            has_failed: Arc::default(),
        }
    }

    pub(super) fn is_up(&self) -> bool {
        matches!(&*self.state.borrow(), State::Up(session) if !session.has_ended())
    }

    /// Whether a call would have to wait for a node that may be down. Connecting has then begun.
    pub(super) fn is_reconnecting(&self) -> bool {
        if !self.has_failed.load(Relaxed) {
            return false;
        } else if self.is_up() {
            self.has_failed.store(false, Relaxed);
            return false;
        }
        self.connect();
        true
    }

    pub(super) async fn call(
        &self,
        call: Call<&Txn>,
        patience: Patience,
    ) -> Result<Reply, ClientError> {
        let node = self.node;
        let unreachable = |cause| ClientError::Unreachable { node, cause };
        let session = self.session(patience).await.map_err(unreachable)?;
        let mut open = match session.send(&call, patience) {
            Ok(open) => open,
            Err(Unsent::Ended) => return Err(unreachable(session.cause_of_failure())),
            Err(Unsent::Full) => return Err(TxnError::Overloaded.into()),
            Err(Unsent::Unsupported) => return Err(TxnError::Unsupported.into()),
        };
        (&mut open.reply).await.map_err(|_| {
            let cause = session.cause_of_failure();
            if call.is_harmless() {
                unreachable(cause)
            } else {
                ClientError::Unanswered { node, cause }
            }
        })
    }

    pub(super) async fn certificate_expiry(
        &self,
        patience: Patience,
    ) -> Result<SystemTime, ClientError> {
        let node = self.node;
        let unreachable = |cause| ClientError::Unreachable { node, cause };
        let session = self.session(patience).await.map_err(unreachable)?;
        let expiry = session.certificate_expiry();
        expiry.ok_or_else(|| unreachable("its certificate cannot be read".into()))
    }

    /// Connecting goes on in the background, so that a caller's haste does not undo it.
    async fn session(&self, patience: Patience) -> Result<Arc<Session>, String> {
        if let State::Up(session) = &*self.state.borrow()
            && !session.has_ended()
        {
            return Ok(session.clone());
        }
        // Boxed, so that every call's future stays small.
        Box::pin(self.await_session(patience)).await
    }

    /// Begins to connect, unless there is a connection or an attempt.
    fn connect(&self) {
        let is_ours_to_connect = self.state.send_if_modified(|state| {
            let down = match state {
                State::Down(_) => true,
                State::Connecting => false,
                State::Up(session) => session.has_ended(),
            };
            if down {
                *state = State::Connecting;
            }
            down
        });
        if is_ours_to_connect {
            tokio::spawn(connect(
                self.state.clone(),
                self.config.clone(),
                self.node,
                self.address.clone(),
                self.on_deaf.clone(),
                self.has_failed.clone(),
            ));
        }
    }

    async fn await_session(&self, patience: Patience) -> Result<Arc<Session>, String> {
        let mut states = self.state.subscribe();
        self.connect();
        let settled = states.wait_for(|state| !matches!(state, State::Connecting));
        let until = patience.silence.map_or(patience.deadline, |silence| {
            patience.deadline.min(Instant::now() + silence.failover)
        });
        match timeout_at(until, settled)
            .await
            .map(|state| state.map(|state| state.clone()))
        {
            Ok(Ok(State::Up(session))) => Ok(session),
            Ok(Ok(State::Down(cause))) => Err(cause),
            _ => {
                self.has_failed.store(true, Relaxed);
                Err(format!("connecting to {} timed out", self.address))
            }
        }
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        if let State::Up(session) = self.state.send_replace(State::Down(String::new())) {
            session.close();
        }
    }
}

async fn connect(
    state: watch::Sender<State>,
    config: quinn::ClientConfig,
    node: NodeId,
    address: String,
    on_deaf: OnDeaf,
    has_failed: Arc<AtomicBool>,
) {
    let result = Session::open(&config, node, &address, on_deaf, has_failed.clone()).await;
    has_failed.fetch_or(result.is_err(), Relaxed);
    let outcome = match &result {
        Ok(session) => State::Up(session.clone()),
        Err(cause) => State::Down(format!("connecting to {address}: {cause}")),
    };
    // Any other state means that the client was dropped meanwhile.
    if let (State::Down(_), Ok(session)) = (state.send_replace(outcome), result) {
        session.close();
    }
}
