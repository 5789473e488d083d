//! The clients: the workload, and the operations before and after it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use anyhow::{Result, bail};
use circlet_checker::{Kind, Value};
use circlet_folder::history::Counts;
use circlet_nemesis::Node;
use circlet_systems::Failure;
use circlet_workloads::{Generator, Operation};
use futures_util::future::join_all;
use parking_lot::{Mutex, MutexGuard};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::final_reads::FinalReads;
use super::holder::Holder;
use super::pace::Pace;
use super::spare::{Activity, read_while_writes_hang};
use super::worker::Worker;
use super::{ProblemKind, Run};

/// A run needs this many successes, and this share of its operations, to show anything.
const FEWEST_SUCCESSES: u64 = 10;
const LEAST_SUCCESS_SHARE: f64 = 0.01;
/// Not every write is of the same sort, so one refusal does not speak for all.
const MOST_UNSUPPORTED_TRIES: usize = 20;
const SET_UP_POLL: Duration = Duration::from_millis(50);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Clients {
    run: Arc<Run>,
    generator: Mutex<Generator>,
    processes: Arc<AtomicU64>,
}

/// The workload's clients, before their first operation.
pub(super) struct Connected {
    workers: Vec<Worker>,
    spares: Vec<Worker>,
}

/// The clients at work.
pub(super) struct Workload {
    run: Arc<Run>,
    stop: CancellationToken,
    pace: Option<Arc<Pace>>,
    workers: JoinSet<Tally>,
    spares: JoinSet<()>,
}

/// A client's counts, by `f` and by whether they are of writes.
type Tally = BTreeMap<(&'static str, bool), Counts>;

impl Clients {
    pub(super) fn new(run: Arc<Run>, generator: Generator) -> Arc<Self> {
        Arc::new(Self {
            run,
            generator: generator.into(),
            processes: Arc::default(),
        })
    }

    pub(super) fn worker(&self, node: Node) -> Worker {
        Worker::new(self.run.clone(), node, self.processes.clone())
    }

    pub(super) fn generator(&self) -> MutexGuard<'_, Generator> {
        self.generator.lock()
    }

    pub(super) fn reachable(&self) -> Vec<Node> {
        let reachable = self.run.cluster.sites().filter(|site| site.host().is_up());
        reachable.map(|site| site.node()).collect()
    }

    /// The nodes that can be reached, over and over.
    fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        self.reachable().into_iter().cycle()
    }

    pub(super) async fn set_up(&self) -> Result<()> {
        let Some(mut worker) = self.nodes().next().map(|node| self.worker(node)) else {
            return Ok(());
        };
        let ops = self.generator.lock().setup();
        if ops.is_empty() {
            return Ok(());
        }
        for op in ops {
            self.insist(
                &mut worker,
                "the workload's set-up",
                || op.clone(),
                &mut |_, _| false,
            )
            .await?;
        }
        drop(worker);
        join_all(self.reachable().into_iter().map(|it| self.await_set_up(it))).await;
        Ok(())
    }

    /// A replica that has none of the accounts yet is only behind, which a bank allows. Any other
    /// answer, and one that stays so, is left for the workload to record.
    async fn await_set_up(&self, node: Node) {
        let deadline = Instant::now() + self.run.test.convergence_timeout;
        let is_blank = |value| match value {
            Value::Map(accounts) => accounts.iter().all(|(_, balance)| *balance == Value::Nil),
            _ => false,
        };
        let (mut worker, reads) = (self.worker(node), self.final_reads());
        for read in reads {
            while worker.peek(&read).await.is_some_and(is_blank) && Instant::now() < deadline {
                sleep(SET_UP_POLL).await;
            }
        }
    }

    /// The workload's clients. They open before its time begins, or slow ones would miss the calm
    /// before the first fault.
    pub(super) async fn connect(&self, expects_faults: bool) -> Connected {
        let nodes: Vec<_> = self.nodes().take(self.run.test.concurrency).collect();
        let mut watched = nodes.clone();
        watched.sort();
        watched.dedup();
        let share = self.run.test.settings.read_fraction;
        let expects_faults = expects_faults && !self.run.test.adds_no_operations();
        let has_reads = self.run.test.workload != circlet_workloads::Workload::Lock;
        watched.retain(|_| expects_faults && has_reads && 0.0 < share && share < 1.0);
        let connect =
            |nodes: Vec<_>| join_all(nodes.into_iter().map(|node| self.worker(node).connect()));
        let (workers, spares) = tokio::join!(connect(nodes), connect(watched));
        Connected { workers, spares }
    }

    pub(super) fn start(self: &Arc<Self>, connected: Connected, start: Instant) -> Workload {
        let (run, stop) = (self.run.clone(), CancellationToken::new());
        let pace = Pace::of(&run.test, start).map(Arc::new);
        let mut workers = JoinSet::new();
        let mut activities = BTreeMap::<Node, Arc<Activity>>::new();
        for (place, worker) in connected.workers.into_iter().enumerate() {
            let activity = activities.entry(worker.node()).or_default().clone();
            activity.add_client();
            workers.spawn(self.clone().work(
                worker,
                Holder::new(place),
                activity,
                pace.clone(),
                stop.clone(),
            ));
        }
        let mut spares = JoinSet::new();
        for spare in connected.spares {
            let (clients, activity) = (self.clone(), activities[&spare.node()].clone());
            let next_read = move || clients.generator.lock().spare_read();
            spares.spawn(read_while_writes_hang(
                spare,
                activity,
                next_read,
                stop.clone(),
            ));
        }
        let (journal, stopped) = (run.journal.clone(), stop.clone());
        tokio::spawn(stopped.run_until_cancelled_owned(async move {
            loop {
                journal.progress.update(journal.recorder.counts());
                sleep(PROGRESS_INTERVAL).await;
            }
        }));
        Workload {
            run,
            stop,
            pace,
            workers,
            spares,
        }
    }

    async fn work(
        self: Arc<Self>,
        mut worker: Worker,
        mut holder: Holder,
        activity: Arc<Activity>,
        pace: Option<Arc<Pace>>,
        stop: CancellationToken,
    ) -> Tally {
        let mut counts = Tally::new();
        loop {
            let turn = async {
                worker.back_off().await;
                match &pace {
                    Some(pace) => Some(pace.next().await),
                    None => None,
                }
            };
            let Some(due) = stop.run_until_cancelled(turn).await else {
                return counts;
            };
            let op = self.generator.lock().next_op();
            let outcome = activity.during(&op, worker.perform_timed(&op, due)).await;
            counts
                .entry((op.f, !op.is_read()))
                .or_default()
                .add(outcome);
            if op.f == "acquire" && outcome == Kind::Ok {
                holder.hold(&mut worker, &op, &stop).await;
            }
            // A client that never has to wait must not starve the nemesis.
            tokio::task::coop::consume_budget().await;
        }
    }

    pub(super) fn final_reads(&self) -> Vec<Operation> {
        self.generator.lock().final_reads()
    }

    /// Commits one more write, and reads every key once more.
    pub(super) async fn confirm_recovery(&self) -> Result<()> {
        let Some(mut worker) = self.nodes().next().map(|node| self.worker(node)) else {
            bail!("no host is left")
        };
        let next_write = || {
            (0..10_000)
                .map(|_| self.generator.lock().next_op())
                .find(|op| !op.is_read())
        };
        if let Some(write) = next_write() {
            let write = || next_write().unwrap_or_else(|| write.clone());
            self.insist(&mut worker, "a write", write, &mut |_, _| false)
                .await?;
        }
        drop(worker);
        FinalReads::new(&self.run, self)
            .make(self.final_reads())
            .await
    }

    /// Tries until an operation succeeds. `is_final` gets the node and the value of that answer.
    pub(super) async fn insist(
        &self,
        worker: &mut Worker,
        what: &str,
        op: impl Fn() -> Operation,
        is_final: &mut (dyn FnMut(Node, &Value) -> bool + Send),
    ) -> Result<()> {
        let Run {
            test,
            system,
            obstacles,
            ..
        } = &*self.run;
        let patience = test.recovery_timeout;
        let deadline = Instant::now() + patience;
        let (mut others, mut unsupported) = (self.nodes(), 0);
        loop {
            let tried = op();
            if worker.perform_marked(&tried, &mut *is_final).await == Kind::Ok {
                return Ok(());
            }
            let (is_late, last) = (Instant::now() > deadline, worker.last_failure());
            unsupported = match last {
                Some((_, Failure::Unsupported(_))) => unsupported + 1,
                _ => 0,
            };
            if let Some((node, failure)) = last {
                let is_hopeless = match failure {
                    Failure::Unsupported(_) => is_late || unsupported >= MOST_UNSUPPORTED_TRIES,
                    Failure::ClientCrashed(_) => is_late && obstacles.is_client_suspect(&tried),
                    _ => false,
                };
                if is_hopeless {
                    obstacles.raise(&self.run, what, node, failure);
                }
            }
            if let Some(refused) = obstacles.fatal() {
                return Err(refused.into());
            } else if is_late {
                bail!(
                    "{what} did not succeed in {patience:?}: {}",
                    worker.last_error()
                );
            }
            worker.back_off().await;
            if let Some(node) = others.next().filter(|_| !system.serves_everywhere()) {
                worker.move_to(node);
            }
        }
    }
}

impl Workload {
    /// Lets the open operations end, and notes if too few succeeded.
    pub(super) async fn stop(mut self) -> Result<()> {
        let journal = &self.run.journal;
        self.stop.cancel();
        journal.progress.end();
        journal.timeline().workload_end_ns = journal.recorder.now_ns();
        journal.timeline().unstarted = self.pace.as_ref().map_or(0, |pace| pace.overdue());

        let [mut ok, mut total] = [[0; 2]; 2];
        let mut ok_by_f = BTreeMap::<_, u64>::new();
        while let Some(counts) = self.workers.join_next().await {
            for ((f, is_write), counts) in counts? {
                ok[usize::from(is_write)] += counts.ok;
                total[usize::from(is_write)] += counts.total();
                *ok_by_f.entry(f).or_default() += counts.ok;
            }
        }
        while self.spares.join_next().await.transpose()?.is_some() {}
        if self.run.obstacles.fatal().is_some() || self.run.test.only_runs_nodes() {
            return Ok(());
        }
        let (succeeded, invoked) = (ok[0] + ok[1], total[0] + total[1]);
        let least = self.run.test.availability;
        if (succeeded as f64 / invoked as f64) < least {
            let text = format!(
                "{succeeded} of {invoked} operations succeeded, and the availability must be {least}"
            );
            journal.problem(ProblemKind::Unavailable, text);
        }
        let too_few = |ok: u64, total: u64| (ok as f64) < total as f64 * LEAST_SUCCESS_SHARE;
        let fewest = match self.run.test.follows_maelstrom {
            true => 1,
            false => FEWEST_SUCCESSES,
        };
        let starved = (0..2).any(|kind| total[kind] >= fewest && too_few(ok[kind], total[kind]));
        if self.run.test.rate == Some(0.0) {
            let text =
                "at a rate of 0 the workload has no operations, so there is nothing to judge";
            journal.problem(ProblemKind::NothingSucceeded, text);
        } else if starved || succeeded < fewest {
            let text = format!(
                "almost nothing succeeded: {} of {} reads and {} of {} writes",
                ok[0], total[0], ok[1], total[1]
            );
            journal.problem(ProblemKind::NothingSucceeded, text);
        } else if self.run.test.follows_maelstrom
            && let Some((f, _)) = ok_by_f.iter().find(|(_, ok)| **ok == 0)
        {
            let text = format!("no {f} succeeded, and each sort of operation needs to once");
            journal.problem(ProblemKind::NothingSucceeded, text);
        }
        Ok(())
    }
}
