//! Watchers that follow one key each, and the time from a write to their notice of it.
//!
//! A system may merge changes. A write that a watcher never sees counts until it sees a later one.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use circlet_folder::Percentiles;
use circlet_node::{Key, KeyWatch, Op, Txn, Value};
use circlet_systems::EtcdWatch;
use hdrhistogram::Histogram;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::mix::key;
use super::subject::Target;
use super::{Load, Mix};

/// How long the last writes get to reach their watchers.
const LAST_NOTICES: Duration = Duration::from_secs(1);

/// The values that one key takes from now on.
pub(super) enum Follower {
    Circlet(KeyWatch),
    Etcd(EtcdWatch),
}

impl Follower {
    async fn next(&mut self) -> Result<Value> {
        Ok(match self {
            Self::Circlet(watch) => watch.next().await?.value.unwrap_or_default(),
            Self::Etcd(watch) => watch.next().await?,
        })
    }
}

pub(super) struct Watchers {
    /// When each write of a watched key was due. Its value begins with its place here.
    writes: RefCell<HashMap<Key, Vec<Instant>>>,
    counted_from: Cell<Option<Instant>>,
    notices_ns: RefCell<Histogram<u64>>,
    tasks: RefCell<JoinSet<Result<()>>>,
}

impl Watchers {
    pub(super) async fn start(target: &Target, mix: &Mix, load: &Load) -> Result<Option<Rc<Self>>> {
        if load.watchers == 0 {
            return Ok(None);
        }
        let all = Rc::new(Self {
            writes: RefCell::default(),
            counted_from: Cell::new(None),
            notices_ns: RefCell::new(Histogram::new(3)?),
            tasks: RefCell::default(),
        });
        for number in 0..load.watchers {
            let key = key(number as u32 % mix.keys);
            let follower = target.follow(number, key.clone()).await?;
            all.writes.borrow_mut().entry(key.clone()).or_default();
            let task = all.clone().follow(key, follower);
            all.tasks.borrow_mut().spawn_local(task);
        }
        Ok(Some(all))
    }

    pub(super) fn count_from(&self, time: Instant) {
        self.counted_from.set(Some(time));
    }

    /// Numbers the writes of watched keys.
    pub(super) fn stamp(&self, txn: &mut Txn, due: Instant) {
        let mut writes = self.writes.borrow_mut();
        for op in &mut txn.then {
            if let Op::Write(key, value) = op
                && let Some(times) = writes.get_mut(key)
            {
                let place = times.len().to_le_bytes();
                let rest = value.get(place.len()..).unwrap_or_default();
                *value = [&place, rest].concat().into();
                times.push(due);
            }
        }
    }

    pub(super) async fn finish(&self) -> Result<Percentiles> {
        sleep(LAST_NOTICES).await;
        if let Some(ended) = self.tasks.take().try_join_next() {
            ended?.context("a watcher failed")?;
        }
        Ok(Percentiles::of(&self.notices_ns.borrow()))
    }

    async fn follow(self: Rc<Self>, key: Key, mut follower: Follower) -> Result<()> {
        let mut unseen = 0;
        loop {
            let value = follower.next().await?;
            let now = Instant::now();
            let place = value.first_chunk().copied().map(usize::from_le_bytes);
            let (writes, place) = (self.writes.borrow(), place.unwrap_or(usize::MAX));
            ensure!(
                place < writes[&key].len(),
                "it saw a value that nobody wrote"
            );
            let times = writes[&key].get(unseen..=place).unwrap_or_default();
            for due in times
                .iter()
                .filter(|due| Some(**due) >= self.counted_from.get())
            {
                let notice_ns = (now - *due).as_nanos() as u64;
                self.notices_ns.borrow_mut().record(notice_ns)?;
            }
            unseen = unseen.max(place + 1);
        }
    }
}
