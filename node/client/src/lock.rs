//! Locks that expire with their holder.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Client, ClientError, FOREVER, misfit};
use crate::{Fate, Guard, Holding, Key, Op, Owner, Txn, Value, Version};

/// A key that this process has set while it was absent, and that is deleted when the process dies
/// or drops this.
///
/// A holder can be paused past its time to live, and not know. So whatever the lock protects should
/// refuse a lower [`token`](Self::token) than it has seen, or be written under [`guard`](Self::guard).
pub struct Lock {
    /// Of this lock alone, so that ending it also voids an attempt whose outcome is unknown.
    owner: Owner,
    key: Key,
    version: Version,
}

impl Client {
    /// Waits until `key` is absent, and sets it to `value`. Those that wait are served in no order.
    /// `ttl` is as for [`Self::owner`].
    pub async fn lock(
        &self,
        key: impl Into<Key>,
        value: impl Into<Value>,
        ttl: Duration,
    ) -> Result<Lock, ClientError> {
        let (key, value) = (key.into(), value.into());
        loop {
            let attempt = self.lock_within(key.clone(), value.clone(), ttl, FOREVER);
            if let Some(lock) = attempt.await? {
                return Ok(lock);
            }
        }
    }

    /// The same, but gives `None` if the key still has a value after `wait`.
    pub async fn lock_within(
        &self,
        key: impl Into<Key>,
        value: impl Into<Value>,
        ttl: Duration,
        wait: Duration,
    ) -> Result<Option<Lock>, ClientError> {
        let (key, value) = (key.into(), value.into());
        let end = Instant::now() + wait.min(FOREVER);
        loop {
            let until_free = Txn {
                guards: vec![Guard::Equals(key.clone(), None)],
                then: Vec::new(),
                otherwise: vec![Op::Wait(end - Instant::now())],
            };
            if !self.execute(until_free).await?.guards_held {
                return Ok(None);
            } else if let Some(lock) = self.try_lock(key.clone(), value.clone(), ttl).await? {
                return Ok(Some(lock));
            }
        }
    }

    /// The same, but gives `None` at once if the key has a value.
    pub async fn try_lock(
        &self,
        key: impl Into<Key>,
        value: impl Into<Value>,
        ttl: Duration,
    ) -> Result<Option<Lock>, ClientError> {
        let (key, owner) = (key.into(), self.owner(ttl).await?);
        let reads = [Op::Read(key.clone()), Op::Read(Holding::key(&key))];
        let take = [
            Op::Write(key.clone(), value.into()),
            Op::Own(key.clone(), owner.id(), Fate::Delete),
        ];
        let txn = Txn {
            guards: vec![Guard::Equals(key.clone(), None)],
            then: take.into_iter().chain(reads.clone()).collect(),
            otherwise: reads.into(),
        };
        let (outcome, _) = self.insist(&txn).await?;
        let [item, record] = &outcome.reads[..] else {
            return Err(misfit());
        };
        // An earlier attempt may have taken it.
        let holding = Holding::of(item, record).filter(|it| it.owner == owner.id());
        match holding {
            Some(_) if !owner.is_alive() => Err(crate::TxnError::OwnerEnded.into()),
            holding => Ok(holding.map(|Holding { version, .. }| Lock {
                owner,
                key,
                version,
            })),
        }
    }
}

impl Lock {
    /// The fencing token, which is higher for each later holder of this key.
    pub fn token(&self) -> u64 {
        self.version.number()
    }

    /// Holds for as long as this holder has the lock.
    pub fn guard(&self) -> Guard {
        Guard::Version(self.key.clone(), self.version)
    }

    /// The owner of the lock. Other keys that are given to it go with the lock.
    pub fn owner(&self) -> &Owner {
        &self.owner
    }

    /// Waits until the lock can no longer be relied on: it could not be renewed in time, or somebody
    /// has written or deleted its key.
    pub async fn lost(&self) {
        let broken = async {
            let mut states = self.owner.client.watch(self.key.clone());
            loop {
                match states.next().await {
                    Ok(item) if item.version != self.version => return,
                    Ok(_) => {}
                    Err(_) => sleep(self.owner.client.0.options.failover_after).await,
                }
            }
        };
        tokio::select! {
            () = self.owner.lapsed() => {}
            () = broken => {}
        }
    }

    /// Frees the lock, if this holder still has it. After an error it expires by itself.
    pub async fn unlock(self) -> Result<(), ClientError> {
        let owner = self.owner.id();
        let txn = Txn::new([Op::Reap(self.key, owner), Op::End(owner)]);
        self.owner.client.insist(&txn).await.map(drop)
    }
}
