//! The client of Circlet, a leaderless transactional store over QUIC.
//!
//! Programs use the store through a [`Client`], which runs one-shot transactions ([`Txn`]). All are
//! strictly serializable. This one takes a lock if it is free, and otherwise says who holds it:
//!
//! ```no_run
//! use circlet_client::{Client, Guard, Op, Txn};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::from_file("circlet-cluster/client/client.toml")?;
//! let take = Txn {
//!     guards: vec![Guard::Equals("lock".into(), None)],
//!     then: vec![Op::Write("lock".into(), "worker-7".into())],
//!     otherwise: vec![Op::Read("lock".into())],
//! };
//! match client.execute(take).await {
//!     Ok(outcome) if outcome.guards_held => println!("taken"),
//!     Ok(outcome) => println!("held by {:?}", outcome.reads[0].value),
//!     Err(error) if error.is_definite() => println!("not taken: {error}"),
//!     Err(error) => println!("perhaps taken: {error}"),
//! }
//! # Ok(())
//! # }
//! ```
//!
//! [`Client::list`] reads a range, [`Client::watch`] follows a key, and [`Client::lock`] takes a lock
//! that expires with its holder. The crate's `examples/` have a read-modify-write loop and a
//! transfer that happens exactly once.

mod admin;
mod balancer;
mod calls;
mod config;
mod cooldown;
mod error;
mod limiter;
mod lock;
mod margin;
mod owner;
mod route;
mod session;
mod snapshot;
mod waiting;

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

pub use circlet_core::{
    Command, Epoch, Fate, Fingerprint, Guard, Hindrance, Holding, Item, Key, KeyRange, Listing,
    NodeId, NodeSet, Op, Outcome, OwnerId, OwnerRecord, Protocol, Ring, Spec, Status, Txn,
    TxnError, Value, Version, limits,
};
use circlet_transport::call::{Call, Reply};
use circlet_transport::quic;
pub use circlet_transport::{Credentials, Error, TlsFiles};
use tokio::time::Instant;

use self::balancer::Balancer;
use self::calls::{Patience, Silence};
pub use self::config::ClientConfig;
use self::cooldown::{COOLDOWN, Cooldowns};
pub use self::error::ClientError;
use self::limiter::Limiter;
pub use self::lock::Lock;
use self::margin::Margin;
pub use self::owner::Owner;
use self::route::Route;
pub use self::snapshot::Snapshot;
pub use self::waiting::{KeyWatch, RangeWatch};

/// A connection ends after this long without a packet, and is kept alive twice as often.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

/// Stands in for longer spans, such as `Duration::MAX`, which would overflow.
const FOREVER: Duration = Duration::from_secs(365 * 86_400);

/// How a [`Client`] behaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientOptions {
    /// How long a call may take, with all its attempts. The default is 5 s.
    pub timeout: Duration,
    /// How long a node may be silent before a query, or an update that has not been sent, goes to
    /// another. It doubles with each attempt. The default is 40 ms; raise it above the round trip.
    pub failover_after: Duration,
    /// How long a node that has been sent an update may acknowledge no packet, before the update
    /// ends with an unknown outcome. The default is 500 ms, the default lease. A node is given at
    /// least four times [`failover_after`](Self::failover_after).
    pub abandon_after: Duration,
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(5),
            failover_after: Duration::from_millis(40),
            abandon_after: circlet_core::NodeState::DEFAULT_LEASE,
        }
    }
}

/// A client of one cluster, for use in a tokio runtime.
///
/// It keeps one connection to each node that it uses, and any number of calls share it. Clones
/// share the connections.
///
/// ```no_run
/// use circlet_client::{Client, Op, Txn};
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
    cooldowns: Arc<Cooldowns>,
    balancer: Balancer,
    queries: Limiter,
    updates: Limiter,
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
        let config = quic::client_config(credentials, IDLE_TIMEOUT, Some(IDLE_TIMEOUT / 2))?;
        let cooldowns = Arc::new(Cooldowns::new(nodes.len()));
        let route = |(index, (node, address))| {
            let cooldowns = cooldowns.clone();
            let on_deaf = Arc::new(move || cooldowns.begin(index));
            Route::new(node, address, config.clone(), on_deaf)
        };
        Ok(Self(Arc::new(Shared {
            options,
            routes: nodes.into_iter().enumerate().map(route).collect(),
            cooldowns,
            balancer: Balancer::new(),
            queries: Limiter::new(),
            updates: Limiter::new(),
        })))
    }

    /// Runs a transaction at any node, and tries others for as long as that is safe. An update
    /// that may have taken effect is never sent again, nor is a refused one when too little time is
    /// left for an answer.
    ///
    /// Beyond 2,048 queries or as many updates at once, or fewer if nodes have been full, calls wait
    /// in line. One that waits for half of the time it has left fails with [`TxnError::Overloaded`].
    ///
    /// An [`Op::Wait`] takes no place in that line, and comes on top of the time-out.
    pub async fn execute(&self, txn: Txn) -> Result<Outcome, ClientError> {
        txn.checked_size()?;
        if let Some(span) = txn.wait() {
            // Boxed, so that every call's future stays small.
            return Box::pin(self.wait(txn, span)).await;
        }
        let shared = &*self.0;
        let limiter = if txn.is_query() {
            &shared.queries
        } else {
            &shared.updates
        };
        let mut now = Instant::now();
        let deadline = self.deadline(now);
        loop {
            let place = match limiter.try_enter() {
                Some(place) => place,
                None => {
                    // With less time left, an update would be sent only to end in doubt.
                    let wait =
                        Box::pin(tokio::time::timeout((deadline - now) / 2, limiter.enter()));
                    let place = wait.await.map_err(|_| TxnError::Overloaded)?;
                    now = Instant::now();
                    place
                }
            };
            let turn = shared.balancer.take(&txn, limiter.pressure(), now);
            match self.fail_over(&txn, turn, now, deadline).await {
                Err(ClientError::Txn(TxnError::Overloaded)) => place.refused(),
                result => return result.inspect(|_| place.succeeded()),
            }
            now = pause(shared.options.failover_after, deadline).await;
            if deadline - now <= shared.options.timeout.min(FOREVER) / 4 {
                return Err(TxnError::Overloaded.into());
            }
        }
    }

    /// Runs a transaction with `node` as its coordinator, in one attempt.
    pub async fn execute_at(&self, node: NodeId, txn: Txn) -> Result<Outcome, ClientError> {
        txn.checked_size()?;
        let mut patience = self.full_patience();
        let Some(span) = txn.wait() else {
            return execute_on(self.route(node)?, &txn, patience).await;
        };
        patience.deadline += span.min(limits::WAIT);
        Box::pin(waiting::attempt(self.route(node)?, &txn, patience)).await
    }

    /// The keys and values of a range at one instant: a page of at most `limit`, or else all.
    pub async fn list(
        &self,
        range: KeyRange,
        limit: Option<NonZeroU32>,
    ) -> Result<Listing, ClientError> {
        let outcome = self.execute(Txn::new([Op::List(range, limit)])).await?;
        (outcome.reads.first().and_then(Listing::of)).ok_or_else(misfit)
    }

    /// Tries node after node. A full node keeps its updates, since at another they would contend
    /// with its batches for their keys.
    async fn fail_over(
        &self,
        txn: &Txn,
        turn: usize,
        mut now: Instant,
        deadline: Instant,
    ) -> Result<Outcome, ClientError> {
        let Shared {
            options,
            routes,
            cooldowns,
            ..
        } = &*self.0;
        let mut silence = self.silence();
        let longest_failover = silence.failover.max(COOLDOWN);
        let mut attempts = 0;
        let mut margin = Margin::new(options.timeout.min(FOREVER), routes.len());
        loop {
            let index = cooldowns.choose(turn, now).ok_or(TxnError::Unavailable)?;
            let is_good = |other: usize| routes[other].is_up() && !cooldowns.is_cooling(other, now);
            if routes[index].is_reconnecting() && (0..routes.len()).any(is_good) {
                cooldowns.begin(index);
                continue;
            }
            let patience = Patience {
                deadline,
                silence: Some(silence),
            };
            let error = match execute_on(&routes[index], txn, patience).await {
                Ok(outcome) => return Ok(outcome),
                Err(error) => error,
            };
            attempts += 1;
            if error == TxnError::Unavailable.into() {
                margin.refused_after(now.elapsed());
            }
            let needed = match txn.is_query() {
                true => Duration::ZERO,
                false => margin.after(attempts),
            };
            let tried_all = attempts % routes.len() == 0;
            if error == TxnError::Overloaded.into() && (tried_all || !txn.is_query()) {
                return Err(error);
            } else if error.allows_failover() || !error.is_definite() {
                cooldowns.begin(index);
            }
            now = if error.allows_failover() && tried_all {
                pause(silence.failover, deadline).await
            } else {
                Instant::now()
            };
            if !error.allows_failover() || now + needed >= deadline {
                return Err(error);
            }
            silence.failover = longest_failover.min(silence.failover * 2);
        }
    }

    /// One attempt at a call.
    async fn call(&self, node: NodeId, call: Call<&Txn>) -> Result<Reply, ClientError> {
        self.route(node)?.call(call, self.full_patience()).await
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
        now + self.0.options.timeout.min(FOREVER)
    }

    fn silence(&self) -> Silence {
        let options = &self.0.options;
        Silence {
            failover: options.failover_after.min(FOREVER),
            abandon: (options.abandon_after).max(options.failover_after.saturating_mul(4)),
        }
    }

    fn full_patience(&self) -> Patience {
        Patience {
            deadline: self.deadline(Instant::now()),
            silence: None,
        }
    }
}

/// Waits before a node is asked again, and gives the time.
async fn pause(failover: Duration, deadline: Instant) -> Instant {
    let span = (failover / 4).min(deadline - Instant::now());
    // Boxed, so that every call's future stays small.
    Box::pin(tokio::time::sleep(span)).await;
    Instant::now()
}

async fn execute_on(route: &Route, txn: &Txn, patience: Patience) -> Result<Outcome, ClientError> {
    match route.call(Call::Execute(txn), patience).await? {
        Reply::Outcome(outcome) => Ok(outcome),
        Reply::Failed(error) => Err(error.into()),
        _ => Err(mismatch(route.node)),
    }
}

fn misfit() -> ClientError {
    let reason = "a node's answer does not fit the transaction".into();
    ClientError::Refused { reason }
}

fn mismatch(node: NodeId) -> ClientError {
    let cause = "its reply does not fit the call".into();
    ClientError::Unanswered { node, cause }
}
