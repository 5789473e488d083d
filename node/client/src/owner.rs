//! An owner that keeps itself alive.

use std::time::Duration;

use circlet_core::Instant;
use circlet_transport::clock;
use tokio::sync::watch;
use tokio::time::sleep;

use super::{Client, ClientError, FOREVER};
use crate::{Fate, Key, Op, OwnerId, Txn, TxnError, Value};

/// Keys that are given to an owner go when it does. It is renewed in the background, three times in
/// each time to live, and is ended when this is dropped.
///
/// The nodes end it no sooner than [`Owner::is_alive`] turns false.
pub struct Owner {
    pub(super) client: Client,
    id: OwnerId,
    /// When the time to live ends, as counted from the last renewal that was sent and succeeded.
    /// The renewals stop when the receiver is dropped, and the sender is dropped when they do.
    alive_until: watch::Receiver<Instant>,
}

impl Client {
    /// Begins an owner that outlives this process by `ttl`. That should be several leases, so that it
    /// outlasts a node's crash.
    pub async fn owner(&self, ttl: Duration) -> Result<Owner, ClientError> {
        let (id, ttl) = (OwnerId::from(rand::random::<u128>()), ttl.min(FOREVER));
        let begin = Txn::new([Op::Begin(id, Some(ttl), Value::new())]);
        let (_, sent) = self.insist(&begin).await?;
        let (renewed, alive_until) = watch::channel(sent + ttl);
        let client = self.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = keep_alive(&client, id, ttl, &renewed) => {}
                () = renewed.closed() => {}
            }
            drop(renewed);
            let _ = client.execute(Txn::new([Op::End(id)])).await;
        });
        let client = self.clone();
        Ok(Owner {
            client,
            id,
            alive_until,
        })
    }

    /// Runs an update that is safe to repeat until its outcome is known, or a time-out has passed.
    /// Also gives the time at which the attempt began.
    pub(super) async fn insist(&self, txn: &Txn) -> Result<(crate::Outcome, Instant), ClientError> {
        let give_up = clock::now() + self.0.options.timeout;
        loop {
            let sent = clock::now();
            match self.execute(txn.clone()).await {
                Err(error) if !error.is_definite() && clock::now() < give_up => {}
                result => return Ok((result?, sent)),
            }
        }
    }
}

/// Returns when the owner can no longer be relied on.
async fn keep_alive(client: &Client, id: OwnerId, ttl: Duration, until: &watch::Sender<Instant>) {
    loop {
        let end = *until.borrow();
        sleep_until_before(end, ttl - ttl / 3).await;
        let sent = clock::now();
        let result = tokio::select! {
            biased;
            () = sleep_until_before(end, Duration::ZERO) => return,
            result = client.execute(Txn::new([Op::Renew(id)])) => result,
        };
        match result {
            Err(ClientError::Txn(TxnError::OwnerEnded)) => return,
            _ if clock::now() >= end => return,
            Ok(_) => drop(until.send_replace(sent + ttl)),
            Err(_) => sleep(end.since(sent).min(client.0.options.failover_after)).await,
        }
    }
}

/// Returns `margin` before `end`. The runtime's clock stands still while the machine sleeps, so it
/// is trusted only a little at a time.
async fn sleep_until_before(end: Instant, margin: Duration) {
    loop {
        match end.since(clock::now()).saturating_sub(margin) {
            Duration::ZERO => return,
            left => sleep(left.min(Duration::from_millis(500))).await,
        }
    }
}

impl Owner {
    /// Its name, for [`Op::Own`].
    pub fn id(&self) -> OwnerId {
        self.id
    }

    /// Sets a key that is deleted when the owner ends, unless it has been written again by then.
    pub async fn put(
        &self,
        key: impl Into<Key>,
        value: impl Into<Value>,
    ) -> Result<(), ClientError> {
        let key = key.into();
        let own = Op::Own(key.clone(), self.id, Fate::Delete);
        let txn = Txn::new([Op::Write(key, value.into()), own]);
        self.client.execute(txn).await.map(drop)
    }

    /// Whether it is sure not to have expired. Once false, this stays false. An [`Op::End`] from
    /// elsewhere shows only with the next renewal.
    pub fn is_alive(&self) -> bool {
        self.alive_until.has_changed().is_ok() && clock::now() < *self.alive_until.borrow()
    }

    /// Waits until [`Self::is_alive`] is false.
    pub async fn lapsed(&self) {
        let mut alive_until = self.alive_until.clone();
        while alive_until.changed().await.is_ok() {}
    }

    /// Ends it, and waits until its keys are gone.
    pub async fn end(self) -> Result<(), ClientError> {
        self.client.insist(&Txn::new([Op::End(self.id)])).await?;
        let mut record = self.client.watch(self.id.key());
        while record.next().await?.value.is_some() {}
        Ok(())
    }
}
