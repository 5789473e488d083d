//! The client library.

mod admin;
mod error;
mod route;
mod session;
mod snapshot;
mod turns;

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

pub use self::error::ClientError;
use self::route::{Patience, Route};
pub use self::snapshot::Snapshot;
use self::turns::Turns;
use crate::net::call::{Call, Reply};
use crate::net::quic;
use crate::{ClientConfig, Credentials, Error, NodeId, Outcome, Txn};

/// A connection ends after this long without a packet, and is kept alive four times as often.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

/// A node that failed a call is tried last for this long.
const SHUN_FOR: Duration = Duration::from_secs(1);

/// How a [`Client`] behaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientOptions {
    /// How long a call may take, with all its attempts. The default is 5 s.
    pub timeout: Duration,
    /// How long a node may be silent before a query, or an update that has not been sent, goes to
    /// another. It doubles with each attempt. The default is 40 ms; raise it above the round trip.
    pub failover_after: Duration,
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(5),
            failover_after: Duration::from_millis(40),
        }
    }
}

/// A client of one cluster, for use in a tokio runtime.
///
/// It keeps one connection to each node that it uses, and any number of calls share it. Clones
/// share the connections.
///
/// ```no_run
/// use circlet_node::{Client, Op, Txn};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let client = Client::from_file("circlet-cluster/client/client.toml")?;
///
/// let visits = Txn::new([Op::Add("visits".into(), 1), Op::Read("visits".into())]);
/// println!("{:?}", client.execute(visits).await?.reads[0].value);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    options: ClientOptions,
    routes: Vec<Route>,
    /// For each route, until when it is tried last.
    shunned_until: Mutex<Vec<Instant>>,
    turns: Turns,
}

impl Client {
    /// A client with the default options, from a file that `circlet cluster init` wrote.
    pub fn from_file(path: impl AsRef<std::path::Path>) -> Result<Self, Error> {
        ClientConfig::load(path)?.client(ClientOptions::default())
    }

    /// A client for the nodes at these `host:port` addresses. It connects when it is first used.
    pub fn new(
        credentials: &Credentials,
        nodes: Vec<(NodeId, String)>,
        options: ClientOptions,
    ) -> Result<Self, Error> {
        let config = quic::client_config(credentials, IDLE_TIMEOUT, Some(IDLE_TIMEOUT / 4))?;
        let route = |(node, address)| Route::new(node, address, config.clone());
        Ok(Self(Arc::new(Shared {
            options,
            shunned_until: Mutex::new(vec![Instant::now(); nodes.len()]),
            routes: nodes.into_iter().map(route).collect(),
            turns: Turns::new(),
        })))
    }

    /// Runs a transaction at any node, and tries others for as long as that is safe. An update
    /// that may have taken effect is never sent again.
    pub async fn execute(&self, txn: Txn) -> Result<Outcome, ClientError> {
        txn.checked_size()?;
        let Shared {
            options, routes, ..
        } = &*self.0;
        let mut now = Instant::now();
        let deadline = self.deadline(now);
        let mut silence = options.failover_after.min(deadline - now);
        let mut attempts = 0;
        let turn = self.0.turns.take(&txn);
        loop {
            let Some(index) = self.choose(turn.number, now) else {
                return Err(crate::TxnError::Unavailable.into());
            };
            let patience = Patience {
                deadline,
                silence: Some(silence),
            };
            let result = if txn.is_query() {
                execute_on(&routes[index], &txn, patience).await
            } else {
                self.update_on(index, &txn, patience).await
            };
            let error = match result {
                Ok(outcome) => return Ok(outcome),
                Err(error) => error,
            };
            now = Instant::now();
            if error.allows_failover() || !error.is_definite() {
                self.shunned_until()[index] = now + SHUN_FOR;
            }
            attempts += 1;
            if error.allows_failover() && attempts % routes.len() == 0 {
                tokio::time::sleep_until(deadline.min(now + silence / 4)).await;
                now = Instant::now();
            }
            if !error.allows_failover() || now >= deadline {
                return Err(error);
            }
            silence = (silence * 2).min(options.failover_after.max(SHUN_FOR));
        }
    }

    /// Runs a transaction with `node` as its coordinator, in one attempt.
    pub async fn execute_at(&self, node: NodeId, txn: Txn) -> Result<Outcome, ClientError> {
        txn.checked_size()?;
        execute_on(self.route(node)?, &txn, self.full_patience()).await
    }

    /// An update that was sent must wait for its node. If that does not even acknowledge the
    /// packet, later calls are spared the same wait.
    async fn update_on(
        &self,
        index: usize,
        txn: &Txn,
        patience: Patience,
    ) -> Result<Outcome, ClientError> {
        let route = &self.0.routes[index];
        let packets = route.packets_received();
        let mut call = std::pin::pin!(execute_on(route, txn, patience));
        if let Ok(result) = tokio::time::timeout_at(patience.next_look(), &mut call).await {
            return result;
        }
        if route.packets_received() == packets {
            self.shunned_until()[index] = Instant::now() + SHUN_FOR;
        }
        call.await
    }

    /// One attempt at a call.
    async fn call(&self, node: NodeId, call: Call<&Txn>) -> Result<Reply, ClientError> {
        self.route(node)?.call(call, self.full_patience()).await
    }

    /// The route for this turn among those not shunned, or else the one that has been for longest.
    fn choose(&self, turn: usize, now: Instant) -> Option<usize> {
        let shunned_until = self.shunned_until();
        let indices = 0..shunned_until.len();
        let mut welcome = indices.clone().filter(|index| shunned_until[*index] <= now);
        match turn.checked_rem(welcome.clone().count()) {
            Some(place) => welcome.nth(place),
            None => indices.min_by_key(|index| shunned_until[*index]),
        }
    }

    fn shunned_until(&self) -> std::sync::MutexGuard<'_, Vec<Instant>> {
        self.0
            .shunned_until
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn route(&self, node: NodeId) -> Result<&Route, ClientError> {
        let route = self.0.routes.iter().find(|route| route.node == node);
        let cause = || "the client has no address for it".into();
        route.ok_or_else(|| ClientError::Unreachable {
            node,
            cause: cause(),
        })
    }

    fn deadline(&self, now: Instant) -> Instant {
        // A time-out of `Duration::MAX` would overflow.
        now + self
            .0
            .options
            .timeout
            .min(Duration::from_secs(365 * 86_400))
    }

    fn full_patience(&self) -> Patience {
        Patience {
            deadline: self.deadline(Instant::now()),
            silence: None,
        }
    }
}

async fn execute_on(route: &Route, txn: &Txn, patience: Patience) -> Result<Outcome, ClientError> {
    match route.call(Call::Execute(txn), patience).await? {
        Reply::Outcome(outcome) => Ok(outcome),
        Reply::Failed(error) => Err(error.into()),
        _ => Err(mismatch(route.node)),
    }
}

fn mismatch(node: NodeId) -> ClientError {
    let cause = "its reply does not fit the call".into();
    ClientError::Unanswered { node, cause }
}
