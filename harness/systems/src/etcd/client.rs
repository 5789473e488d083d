//! Runs Circlet's transactions on etcd.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use async_trait::async_trait;
use circlet_checker::Record;
use circlet_node::{Guard, Item, Key, Listing, Op, Outcome, Txn, Value, Version};
use circlet_workloads::Operation;

use super::grpc::Channel;
use super::messages::{Compare, Done, Entry, Found, MemberStatus, Put, Range, Step, Transaction};
use crate::{Client, Failure};

/// How often a read-modify-write is tried while others change its keys.
const MOST_TRIES: usize = 8;

/// A client of one member of etcd. Its clones share a connection, on which their calls overlap.
#[derive(Clone)]
pub struct EtcdClient {
    pub(super) channel: Arc<Channel>,
    pub(super) serializable_reads: bool,
}

impl EtcdClient {
    /// Runs a transaction, with no time limit. The items that it reads have no versions.
    ///
    /// One read is a `Range`, one write a `Put`, and whatever else etcd can express is one `Txn`.
    /// The rest is read, worked out here, and committed if none of its keys has changed.
    pub async fn execute(&self, txn: &Txn) -> Result<Outcome, Failure> {
        let serializable = self.serializable_reads && txn.is_query();
        match (&txn.guards[..], &txn.then[..]) {
            ([], [Op::Read(key)]) => Ok(outcome(true, [self.get(key, serializable).await?])),
            ([], [Op::List(keys, None)]) => {
                let range = Range::between(keys.start().clone(), keys.end().clone(), serializable);
                let found = self.read(&range, serializable).await?;
                let entries = found
                    .iter()
                    .map(|it| (&it.key, Version::default(), &*it.value));
                let reads = vec![Listing::pack(&entries.collect::<Vec<_>>(), None)];
                let guards_held = true;
                Ok(Outcome { guards_held, reads })
            }
            ([], [Op::Write(key, value)]) => {
                let (key, value) = (key.clone(), value.clone());
                self.channel
                    .call::<()>(
                        "/etcdserverpb.KV/Put",
                        &Put {
                            key,
                            value,
                            lease: 0,
                        },
                        true,
                    )
                    .await?;
                Ok(outcome(true, []))
            }
            _ => match translate(txn, serializable) {
                Some(request) => {
                    let done = self.transact(&request, serializable).await?;
                    Ok(outcome(done.succeeded, done.reads()))
                }
                None => self.read_modify_write(txn).await,
            },
        }
    }

    #[doc(hidden)]
    pub async fn status(&self) -> Result<MemberStatus, Failure> {
        self.channel
            .call("/etcdserverpb.Maintenance/Status", &(), false)
            .await
    }

    pub(crate) async fn check_ready(&self) -> anyhow::Result<()> {
        self.get(&"ready".into(), false).await?;
        Ok(())
    }

    async fn get(&self, key: &Key, serializable: bool) -> Result<Option<Entry>, Failure> {
        let range = Range::one(key.clone(), serializable);
        Ok(self.read(&range, serializable).await?.pop())
    }

    async fn read(&self, range: &Range, serializable: bool) -> Result<Vec<Entry>, Failure> {
        let call = self
            .channel
            .call::<Found>("/etcdserverpb.KV/Range", range, !serializable);
        Ok(call.await?.entries)
    }

    pub(super) async fn transact(
        &self,
        request: &Transaction,
        serializable: bool,
    ) -> Result<Done, Failure> {
        self.channel
            .call("/etcdserverpb.KV/Txn", request, !serializable)
            .await
    }

    async fn read_modify_write(&self, txn: &Txn) -> Result<Outcome, Failure> {
        let keys = keys(txn).ok_or_else(unsupported)?;
        let read_all = || keys.iter().map(|key| Step::read(key.clone(), false));
        let first = Transaction {
            success: read_all().collect(),
            ..Transaction::default()
        };
        let read = self.transact(&first, false).await;
        let mut read = read.map_err(|failure| match failure {
            // Nothing has been written yet.
            Failure::Indefinite(error) => Failure::Definite(error),
            other => other,
        })?;
        for _ in 0..MOST_TRIES {
            let entries: Vec<_> = read.reads().collect();
            if entries.len() != keys.len() {
                let (asked, got) = (keys.len(), entries.len());
                return Err(Failure::BadReply(format!("{got} results of {asked} reads")));
            }
            let mut draft = Draft::default();
            let mut compare = Vec::new();
            for (key, entry) in keys.iter().zip(entries) {
                let revision = entry.as_ref().map_or(0, |entry| entry.mod_revision);
                compare.push(Compare::revision(key.clone(), revision));
                draft.read.extend(entry.map(|it| (key.clone(), it.value)));
            }
            let outcome = draft.run(txn).ok_or_else(unsupported)?;
            let writes = draft.written.into_iter();
            let commit = Transaction {
                compare,
                success: writes.map(|(key, value)| Step::write(key, value)).collect(),
                failure: read_all().collect(),
            };
            read = self.transact(&commit, false).await?;
            if read.succeeded {
                return Ok(outcome);
            }
        }
        Err(Failure::Definite("conflict".into()))
    }
}

#[async_trait]
impl Client for EtcdClient {
    async fn invoke(&mut self, op: &Operation, process: u64) -> Result<Record, Failure> {
        let outcome = self.execute(&circlet_adapter::to_txn(op)).await?;
        Ok(circlet_adapter::completion(op, process, &outcome))
    }
}

fn unsupported() -> Failure {
    Failure::Definite("etcd cannot run this transaction on these values".into())
}

fn item(value: Option<Value>) -> Item {
    Item {
        value,
        ..Item::default()
    }
}

fn outcome(guards_held: bool, reads: impl IntoIterator<Item = Option<Entry>>) -> Outcome {
    let values = reads.into_iter().map(|entry| entry.map(|it| it.value));
    Outcome {
        guards_held,
        reads: values.map(item).collect(),
    }
}

/// The one request that does the same, if there is one.
fn translate(txn: &Txn, serializable: bool) -> Option<Transaction> {
    // etcd would judge guards without steps on a member's own copy.
    txn.then.first().or(txn.otherwise.first())?;
    let compare = txn.guards.iter().map(|guard| match guard.clone() {
        Guard::Equals(key, Some(value)) => Some(Compare::holds(key, value)),
        Guard::Equals(key, None) => Some(Compare::revision(key, 0)),
        _ => None,
    });
    let branch = |ops: &[Op]| {
        // etcd refuses a branch that writes a key twice.
        let mut written = BTreeSet::new();
        let mut write = |key: Key, value| {
            let is_first = written.insert(key.clone());
            is_first.then(|| Step::write(key, value))
        };
        let steps = ops.iter().map(|op| match op.clone() {
            Op::Read(key) => Some(Step::read(key, serializable)),
            Op::Write(key, value) => write(key, Some(value)),
            Op::Delete(key) => write(key, None),
            _ => None,
        });
        steps.collect::<Option<_>>()
    };
    Some(Transaction {
        compare: compare.collect::<Option<_>>()?,
        success: branch(&txn.then)?,
        failure: branch(&txn.otherwise)?,
    })
}

fn keys(txn: &Txn) -> Option<BTreeSet<Key>> {
    let guarded = txn.guards.iter().map(|guard| match guard {
        Guard::Equals(key, _) | Guard::AtLeast(key, _) => Some(key.clone()),
        _ => None,
    });
    let used = txn.then.iter().chain(&txn.otherwise).map(|op| match op {
        Op::Read(key)
        | Op::Write(key, _)
        | Op::Delete(key)
        | Op::Append(key, _)
        | Op::Add(key, _) => Some(key.clone()),
        _ => None,
    });
    guarded.chain(used).collect()
}

/// A transaction's work on the values that were read for it.
#[derive(Default)]
struct Draft {
    read: BTreeMap<Key, Value>,
    written: BTreeMap<Key, Option<Value>>,
}

impl Draft {
    fn run(&mut self, txn: &Txn) -> Option<Outcome> {
        let mut guards_held = true;
        for guard in &txn.guards {
            guards_held &= match guard {
                Guard::Equals(key, value) => self.value(key) == *value,
                Guard::AtLeast(key, least) => self.integer(key)? >= *least,
                _ => return None,
            };
        }
        let mut reads = Vec::new();
        for op in [&txn.otherwise, &txn.then][usize::from(guards_held)] {
            let (key, value) = match op {
                Op::Read(key) => {
                    reads.push(item(self.value(key)));
                    continue;
                }
                Op::Write(key, value) => (key, Some(value.clone())),
                Op::Delete(key) => (key, None),
                Op::Append(key, tail) => {
                    let head = self.value(key).unwrap_or_default();
                    (key, Some([&head[..], tail].concat().into()))
                }
                Op::Add(key, amount) => {
                    let sum = self.integer(key)?.checked_add(*amount)?;
                    (key, Some(sum.to_string().into()))
                }
                _ => return None,
            };
            self.written.insert(key.clone(), value);
        }
        Some(Outcome { guards_held, reads })
    }

    fn value(&self, key: &Key) -> Option<Value> {
        let written = self.written.get(key).cloned();
        written.unwrap_or_else(|| self.read.get(key).cloned())
    }

    fn integer(&self, key: &Key) -> Option<i64> {
        let parse = |value: Value| str::from_utf8(&value).ok()?.parse().ok();
        self.value(key).map_or(Some(0), parse)
    }
}
