//! A run's client of etcd, with its watch and its lease.

use async_trait::async_trait;
use circlet_adapter::ranges;
use circlet_checker::{Kind, RangeStep, Record, Value};
use circlet_workloads::{Operation, Workload};

use super::messages::{Compact, Compare, Done, Lease, LeaseId, LeaseRequest, Step, Transaction};
use super::{EtcdClient, watch};
use crate::feed::Feed;
use crate::{Client, Failure};

/// How clients behave, beyond their reads.
#[derive(Clone, Copy, Default)]
pub(crate) struct Habits {
    pub(super) compacts: bool,
    pub(super) ignores_tokens: bool,
}

pub(crate) struct Session {
    client: EtcdClient,
    habits: Habits,
    feed: Feed,
    /// That of the last lock that it asked for.
    lease: i64,
}

impl Session {
    pub(crate) fn new(client: EtcdClient, habits: Habits) -> Self {
        Self {
            client,
            habits,
            feed: Feed::default(),
            lease: 0,
        }
    }

    /// etcd refuses one that puts a key twice, or puts and deletes it.
    async fn transact(&self, steps: &[RangeStep], serializable: bool) -> Result<Value, Failure> {
        let request = Transaction {
            success: steps.iter().map(|it| Step::of(it, serializable)).collect(),
            ..Transaction::default()
        };
        let done = self.client.transact(&request, serializable).await?;
        let (revision, results) = (done.revision(), done.results(steps));
        let results =
            results.ok_or_else(|| Failure::BadReply("results that do not fit the steps".into()))?;
        if self.habits.compacts && steps.iter().any(|it| matches!(it, RangeStep::Delete(_))) {
            // The transaction stands, whatever comes of this.
            let (channel, request) = (&self.client.channel, Compact { revision });
            let _ = channel
                .call::<()>("/etcdserverpb.KV/Compact", &request, true)
                .await;
        }
        Ok(results)
    }

    /// Puts the key under a new lease if it is absent. The token is the revision of that.
    async fn acquire(&mut self, op: &Operation) -> Result<Option<Value>, Failure> {
        let seconds = op.ttl().unwrap_or_default().as_millis().div_ceil(1000) as i64;
        let (channel, request) = (&self.client.channel, LeaseRequest { seconds });
        let lease = channel.call::<Lease>("/etcdserverpb.Lease/LeaseGrant", &request, true);
        self.lease = lease.await?.id;
        let key = ranges::key(op.key.unwrap_or_default());
        let request = Transaction {
            compare: vec![Compare::revision(key.clone(), 0)],
            success: vec![Step::put_leased(key, self.lease)],
            failure: Vec::new(),
        };
        let done: Done = self.client.transact(&request, false).await?;
        let token = (!self.habits.ignores_tokens).then(|| done.revision());
        Ok(done.succeeded.then(|| op.granted(token)))
    }

    async fn renew(&self) -> Result<Option<Value>, Failure> {
        let (channel, request) = (&self.client.channel, LeaseId { id: self.lease });
        let lease = channel.call::<Lease>("/etcdserverpb.Lease/LeaseKeepAlive", &request, true);
        Ok((lease.await?.seconds > 0).then_some(Value::Nil))
    }

    async fn release(&self) -> Result<Option<Value>, Failure> {
        let (channel, request) = (&self.client.channel, LeaseId { id: self.lease });
        (channel.call::<()>("/etcdserverpb.Lease/LeaseRevoke", &request, true)).await?;
        Ok(Some(Value::Nil))
    }
}

#[async_trait]
impl Client for Session {
    async fn invoke(&mut self, op: &Operation, process: u64) -> Result<Record, Failure> {
        let (value, refusal) = if let Some(steps) = op.range_steps() {
            // Watchers are held to what the scans beside them find.
            let may_lag = self.client.serializable_reads && op.workload == Workload::Range;
            (
                Some(self.transact(&steps, may_lag && op.is_read()).await?),
                "",
            )
        } else if let Some(keys) = op.watched() {
            let follow = |keys, states| watch::follow(self.client.channel.clone(), keys, states);
            (
                Some(op.heard(self.feed.news(keys, follow).await?, true)),
                "",
            )
        } else {
            match op.f {
                "acquire" => (self.acquire(op).await?, "held"),
                "renew" => (self.renew().await?, "expired"),
                "release" => (self.release().await?, ""),
                _ => return self.client.invoke(op, process).await,
            }
        };
        Ok(match value {
            Some(value) => op.complete(process, Kind::Ok, value),
            None => (op.complete(process, Kind::Fail, op.value.clone())).with_error(refusal),
        })
    }
}
