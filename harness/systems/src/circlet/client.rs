//! The client of Circlet's own store.

use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use circlet_adapter::ranges;
use circlet_checker::{Kind, Record, Value};
use circlet_node::{ClientError, Fate, Guard, NodeId, Op, Outcome, OwnerId, Txn, TxnError};
use circlet_workloads::Operation;
use tokio::time::sleep;

use crate::feed::{Feed, Sender};
use crate::{Client, Failure};

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// A client that uses one node as its coordinator, so that both sides of a partition get traffic.
/// Only its watch goes from node to node, as every watch of the store's client does.
pub(super) struct Bound {
    client: circlet_node::Client,
    node: NodeId,
    has_tokens: bool,
    feed: Feed,
    /// The owner of the last lock that it asked for.
    owner: OwnerId,
}

fn failure(error: ClientError) -> Failure {
    match error.is_definite() {
        true => Failure::Definite(error.to_string()),
        false => Failure::Indefinite(error.to_string()),
    }
}

impl Bound {
    pub(super) fn new(client: circlet_node::Client, node: NodeId, has_tokens: bool) -> Self {
        Self {
            client,
            node,
            has_tokens,
            feed: Feed::default(),
            owner: 0.into(),
        }
    }

    async fn execute(&self, txn: Txn) -> Result<Outcome, ClientError> {
        self.client.execute_at(self.node, txn).await
    }

    /// As the client's own lock does it, but with no renewals in the background.
    async fn lock(&mut self, op: &Operation, process: u64) -> Result<Record, Failure> {
        let key = ranges::key(op.key.unwrap_or_default());
        let txn = match op.f {
            "acquire" => {
                self.owner = rand::random::<u128>().into();
                Txn {
                    guards: vec![Guard::Equals(key.clone(), None)],
                    then: vec![
                        Op::Begin(self.owner, op.ttl(), Default::default()),
                        Op::Write(key.clone(), process.to_string().into()),
                        Op::Own(key.clone(), self.owner, Fate::Delete),
                        Op::Read(key),
                    ],
                    otherwise: Vec::new(),
                }
            }
            "renew" => Txn::new([Op::Renew(self.owner)]),
            _ => Txn::new([Op::Reap(key, self.owner), Op::End(self.owner)]),
        };
        let refused = |why| {
            op.complete(process, Kind::Fail, op.value.clone())
                .with_error(why)
        };
        let value = match self.execute(txn).await {
            Err(ClientError::Txn(TxnError::OwnerEnded)) => return Ok(refused("expired")),
            Err(error) => return Err(failure(error)),
            Ok(outcome) if !outcome.guards_held => return Ok(refused("held")),
            Ok(outcome) if op.f == "acquire" => {
                let token = outcome.reads.first().map(|item| item.version.number());
                let token = token.and_then(|it| i64::try_from(it).ok());
                let token =
                    token.ok_or_else(|| Failure::BadReply("a lock without a token".into()))?;
                op.granted(self.has_tokens.then_some(token))
            }
            Ok(_) => Value::Nil,
        };
        Ok(op.complete(process, Kind::Ok, value))
    }
}

/// The watch goes on where it was after any error.
async fn follow(
    client: circlet_node::Client,
    keys: Range<i64>,
    states: Sender,
) -> Result<(), Failure> {
    let mut watch = client.watch_range(ranges::range(&keys));
    while !states.is_closed() {
        match watch.next().await {
            Ok(listing) => drop(states.send(Ok(ranges::rows(&listing))).await),
            Err(_) => sleep(PAUSE_AFTER_ERROR).await,
        }
    }
    Ok(())
}

#[async_trait]
impl Client for Bound {
    async fn invoke(&mut self, op: &Operation, process: u64) -> Result<Record, Failure> {
        if let Some(keys) = op.watched() {
            let follow = |keys, states| follow(self.client.clone(), keys, states);
            let states = self.feed.news(keys, follow).await?;
            return Ok(op.complete(process, Kind::Ok, op.heard(states, false)));
        } else if op.workload == circlet_workloads::Workload::Lock {
            return self.lock(op, process).await;
        }
        let outcome = self.execute(circlet_adapter::to_txn(op)).await;
        Ok(circlet_adapter::completion(
            op,
            process,
            &outcome.map_err(failure)?,
        ))
    }
}
