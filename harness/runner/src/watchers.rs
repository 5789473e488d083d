//! The clients that only watch. A write that hangs would cost them their watch.
//!
//! Each stays with a group of keys until that has retired and it has heard the last of it. So one
//! that misses a state stays behind until the end of the run, when it has no excuse left.

use std::sync::Arc;

use anyhow::Result;
use circlet_checker::{Kind, Value};
use circlet_workloads::{Group, Workload};
use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Run;
use super::clients::Clients;
use super::worker::Worker;

const FEWEST_WATCHERS: usize = 4;

#[derive(Default)]
pub(super) struct Watchers {
    tasks: JoinSet<Result<()>>,
    is_quiet: CancellationToken,
}

/// The watchers, before their first operation.
pub(super) struct Connected(Vec<Watcher>);

impl Watchers {
    /// One for each node, if the workload has watches. They open before its time begins, or slow
    /// ones would miss the writes.
    pub(super) async fn connect(run: &Arc<Run>, clients: &Arc<Clients>) -> Connected {
        let nodes = clients.reachable();
        let count = match run.test.workload {
            Workload::Watch => nodes.len().max(FEWEST_WATCHERS),
            _ => 0,
        };
        let connect = |&node| async move {
            let listener = clients.worker(node).connect().await;
            Watcher {
                run: run.clone(),
                clients: clients.clone(),
                listener,
                reader: clients.worker(node),
                group: clients.generator().group_to_watch(),
                heard: None,
            }
        };
        Connected(join_all(nodes.iter().cycle().take(count).map(connect)).await)
    }

    pub(super) fn start(connected: Connected) -> Self {
        let mut watchers = Self::default();
        for watcher in connected.0 {
            let work = watcher.work(watchers.is_quiet.clone());
            watchers.tasks.spawn(work);
        }
        watchers
    }

    /// Once the writes are over, gives each the time to catch up, and marks its last watch `final?`.
    pub(super) async fn catch_up(&mut self) -> Result<()> {
        self.is_quiet.cancel();
        while let Some(ended) = self.tasks.join_next().await {
            ended??;
        }
        Ok(())
    }

    pub(super) async fn stop(mut self) {
        self.tasks.shutdown().await;
    }
}

struct Watcher {
    run: Arc<Run>,
    clients: Arc<Clients>,
    listener: Worker,
    reader: Worker,
    group: Group,
    /// The last state that the listener's present client has heard of.
    heard: Option<Value>,
}

fn last_state(watch: &Value) -> Option<Value> {
    watch.get("states")?.as_list()?.last().map(sorted)
}

fn scanned(txn: &Value) -> Option<Value> {
    txn.as_list()?.first()?.as_list()?.last().map(sorted)
}

fn sorted(rows: &Value) -> Value {
    let mut rows = rows.as_list().unwrap_or_default().to_vec();
    rows.sort();
    Value::List(rows)
}

impl Watcher {
    async fn work(mut self, is_quiet: CancellationToken) -> Result<()> {
        while !is_quiet.is_cancelled() {
            self.listener.back_off().await;
            self.listen(|_| false).await;
            let is_retired = self.clients.generator().has_retired(self.group);
            if is_retired && self.heard.is_some() && self.scan().await == self.heard {
                (self.group, self.heard) = (self.clients.generator().group_to_watch(), None);
            }
            tokio::task::coop::consume_budget().await;
        }
        self.catch_up().await
    }

    /// `is_final` gets the last state so far.
    async fn listen(&mut self, is_final: impl FnOnce(&Option<Value>) -> bool) -> Kind {
        let (watch, heard) = (self.group.watch(), &mut self.heard);
        let note = |_, value: &Value| {
            *heard = last_state(value).or(heard.take());
            is_final(heard)
        };
        let outcome = self.listener.perform_marked(&watch, note).await;
        if outcome == Kind::Info {
            self.heard = None;
        }
        outcome
    }

    async fn scan(&mut self) -> Option<Value> {
        let (scan, mut rows) = (self.group.scan(), None);
        let note = |_, value: &Value| {
            rows = scanned(value);
            false
        };
        self.reader.back_off().await;
        self.reader.perform_marked(&scan, note).await;
        rows
    }

    async fn catch_up(&mut self) -> Result<()> {
        let (group, patience) = (self.group, self.run.test.convergence_timeout);
        let give_up = Instant::now() + 2 * patience + self.run.test.recovery_timeout;
        let (mut latest, mut since, mut is_over) = (None, Instant::now(), false);
        loop {
            let mut note = |_, value: &Value| {
                if std::mem::replace(&mut latest, scanned(value)) != latest {
                    since = Instant::now();
                }
                false
            };
            (self
                .clients
                .insist(&mut self.reader, "a final scan", || group.scan(), &mut note))
            .await?;
            if is_over {
                return Ok(());
            }
            let is_final = |heard: &Option<Value>| {
                is_over = *heard == latest || since.elapsed() > patience;
                is_over
            };
            if self.listen(is_final).await != Kind::Ok {
                let mut note = |_, value: &Value| {
                    self.heard = last_state(value);
                    false
                };
                (self.clients.insist(
                    &mut self.listener,
                    "a final watch",
                    || group.watch(),
                    &mut note,
                ))
                .await?;
                since = Instant::now();
            }
            let why = self.listener.last_error();
            anyhow::ensure!(
                is_over || Instant::now() < give_up,
                "a watch keeps breaking: {why}"
            );
        }
    }
}
