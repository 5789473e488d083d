//! One test, from opening the hosts to the verdict.
//!
//! A run checks its hosts, starts the nodes, and drives the workload while the nemesis follows its
//! schedule. Then it heals everything, waits for recovery, reads every key once more, gives the
//! hosts back, and checks the history.

mod clients;
mod final_reads;
mod holder;
mod inflict;
mod interrupts;
mod journal;
mod nemesis;
mod nodes;
mod obstacles;
mod pace;
mod power;
mod preflight;
mod progress;
mod recorder;
mod settle;
mod simulated;
mod spare;
mod successes;
mod survey;
mod test;
mod watchers;
mod worker;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use anyhow::{Context, Result};
use circlet_checker::{History, Level, Report, Verdict};
use circlet_folder::{Folder, NodeState, Problem, ProblemKind, Results, Timeline};
use circlet_hosts::{Cluster, Disk, Hosts, Refused};
use circlet_nemesis::{Node, Schedule};
use circlet_systems::System;
use circlet_workloads::{Generator, Ledger};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::Instant;

use self::clients::Clients;
pub use self::interrupts::Interrupts;
use self::journal::Journal;
use self::nemesis::Nemesis;
use self::obstacles::Obstacles;
pub use self::simulated::save_simulated;
pub use self::survey::survey;
pub use self::test::{Faults, Test};
use self::watchers::Watchers;

/// What the parts of a run share.
struct Run {
    test: Test,
    system: Arc<dyn System>,
    cluster: Cluster,
    journal: Arc<Journal>,
    interrupts: Interrupts,
    /// The latest invocation of a write that has committed.
    last_commit_invoked_ns: AtomicU64,
    /// Those of the levels that mean something for the workload.
    levels: Vec<Level>,
    ledger: Mutex<Ledger>,
    obstacles: Obstacles,
}

impl Run {
    /// The node's simulated disk, if it has one and its host is up.
    fn disk(&self, node: Node) -> Option<Disk<'_>> {
        let site = self.cluster.site(node);
        site.disk().filter(|_| site.host().is_up())
    }
}

/// Runs a test, and leaves its folder in the store. An error is a [`Refused`], or a failure of the
/// harness or of the cluster's first start. All else that goes wrong is in the results.
pub async fn run(
    test: &Test,
    system: Arc<dyn System>,
    hosts: &dyn Hosts,
    interrupts: &Interrupts,
) -> Result<Results> {
    let generator = Generator::new(test.workload, &test.settings).map_err(Refused::because)?;
    let mut options = generator.check_options();
    options
        .consistency_models
        .clone_from(&test.consistency_models);
    // Mistakes that need no host are found before any is opened.
    let (levels, idle_levels) = options.levels().map_err(Refused::because)?;
    test.schedule(&system.ring(), Vec::new())?;
    if !system.workloads().contains(&test.workload) {
        let known: Vec<_> = system.workloads().iter().map(|it| it.name()).collect();
        let (name, known) = (system.name(), known.join(", "));
        let reason = format!("{name} has no workload {}, only {known}", test.workload);
        return Err(Refused::because(reason).into());
    }

    let folder = Folder::create(&test.store, &format!("{}-{}", system.name(), test.workload))
        .map_err(Refused::because)?;
    let (journal, writer) = Journal::start(folder.path(), test.show_progress)?;
    journal.note(format!(
        "seed {}; opening {} hosts",
        test.settings.seed,
        hosts.kind()
    ));
    if let Some(documented) = test.documented_level(system.as_ref()) {
        journal.note(test.standard(documented));
    }
    if let Some(warning) = idle_levels {
        journal.note(format!("warning: {warning}"));
    }
    let (mut has_final_reads, mut messages) = (false, None);
    let opened = interrupts
        .unless(
            1,
            preflight::open(test, &system, hosts, &journal, folder.path()),
        )
        .await;
    match opened {
        Some(Ok((cluster, schedule))) => {
            let run = Arc::new(Run {
                test: test.clone(),
                system,
                cluster,
                journal: journal.clone(),
                interrupts: interrupts.clone(),
                last_commit_invoked_ns: 0.into(),
                levels,
                ledger: Mutex::default(),
                obstacles: Obstacles::default(),
            });
            let exercised = async {
                let origin = journal.recorder.origin();
                run.system.begin(test.workload, folder.path(), origin)?;
                folder.write("schedule.toml", &schedule.to_toml())?;
                folder.publish(&test::describe(&run, hosts, &schedule))?;
                exercise(&run, &schedule, generator).await
            };
            let exercised = exercised.await;
            messages = run.system.finish();
            close(&run, hosts).await;
            has_final_reads = exercised
                .with_context(|| format!("the run in {} failed", folder.path().display()))?;
        }
        Some(Err(error)) => {
            folder.discard();
            return Err(error);
        }
        None => {}
    }
    if journal.timeline().workload_start_ns == 0 {
        journal.problem(
            ProblemKind::CutShort,
            "the run was interrupted before its workload",
        );
    }

    let recorded = journal.recorder.finish(writer).await?;
    journal.note(format!(
        "checking {} operations",
        journal.recorder.counts().total()
    ));
    options.lacks_final_reads = !has_final_reads;
    let mut check = check(recorded.history, options, test.check_time_limit).await?;
    let (problems, counts) = (journal.problems(), journal.recorder.counts());
    if test.only_runs_nodes() {
        // A counter still has its final reads to be judged by.
        if counts.total() == 0 && interrupts.count() == 0 {
            (check.valid, check.undecided) = (Verdict::Valid, None);
        }
        let text = "at a rate of 0 the workload has no operations, so valid says only that the nodes started and kept running";
        check.warnings.push(text.into());
    }
    let mut results = Results::new(
        check,
        problems,
        counts,
        &journal.timeline(),
        recorded.latency,
    )
    .of(test.settings.seed, folder.path(), &test.command);
    results.ok_during_faults = journal.successes().by_kind(&journal.timeline());
    results.interrupted = interrupts.count() > 0;
    results.lacks_final_reads = !has_final_reads;
    results.errors = recorded.errors;
    if let Some((net, warnings)) = messages {
        results.net = Some(net.over(counts.total()));
        results.check.warnings.extend(warnings);
    }
    conclude(&folder, &mut results, &journal.timeline())?;
    Ok(results)
}

fn conclude(folder: &Folder, results: &mut Results, timeline: &Timeline) -> Result<()> {
    results.set_scene(folder.path(), timeline);
    folder.write_timeline(timeline)?;
    folder.write_results(results)?;
    circlet_report::write_or_warn(folder.path());
    Ok(())
}

/// Returns whether the final reads were made.
async fn exercise(run: &Arc<Run>, schedule: &Schedule, generator: Generator) -> Result<bool> {
    let mut nemesis = Nemesis::new(run, schedule);
    let clients = Clients::new(run.clone(), generator);
    let start = async {
        run.journal
            .note(format!("starting {} nodes", run.cluster.sites().count()));
        run.system
            .set_up(&run.cluster)
            .await
            .context("cannot set up the cluster")?;
        (run.cluster.set_up_disks(&schedule.kinds()).await).context("cannot set up the disks")?;
        nemesis.start_cluster().await?;
        clients.set_up().await?;
        nemesis.note_primaries().await;
        let connect = clients.connect(!schedule.episodes.is_empty());
        anyhow::Ok(tokio::join!(connect, Watchers::connect(run, &clients)))
    };
    let Some(started) = run.interrupts.unless(1, start).await else {
        return Ok(false);
    };
    let (connected, watchers) = started?;

    let started = Instant::now();
    let time_limit = schedule.time_limit.unwrap_or_default();
    run.journal.note(format!(
        "running {} with {} clients for {time_limit:?}",
        run.test.workload, run.test.concurrency
    ));
    run.journal.timeline().workload_start_ns = run.journal.recorder.time_ns(started);
    run.journal.progress.begin(time_limit);
    let workers = clients.start(connected, started);
    let mut watchers = Watchers::start(watchers);
    nemesis.follow(started).await;
    workers.stop().await?;
    if run.obstacles.fatal().is_some() {
        watchers.stop().await;
        return Ok(false);
    }

    let finish = async {
        nemesis.heal().await;
        run.journal
            .note("healed; waiting for the cluster to recover");
        let recovered = async {
            nemesis.await_recovery().await?;
            let has_final_reads = match run.test.adds_no_operations() {
                true => settle::settle(run, &clients, &mut nemesis).await?,
                false => clients.confirm_recovery().await.map(|()| true)?,
            };
            watchers.catch_up().await?;
            nemesis.note_primaries().await;
            anyhow::Ok(has_final_reads)
        };
        let recovered = recovered.await;
        if let Err(error) = &recovered
            && run.obstacles.fatal().is_none()
        {
            run.journal.problem(
                ProblemKind::NoRecovery,
                format!("the cluster did not recover after healing: {error:#}"),
            );
        }
        nemesis.notice_losses();
        recovered.unwrap_or(false)
    };
    let finished = run.interrupts.unless(2, finish).await;
    watchers.stop().await;
    if finished.is_none() {
        run.journal.problem(
            ProblemKind::CutShort,
            "the run was interrupted before its final reads",
        );
    }
    Ok(finished == Some(true))
}

async fn close(run: &Run, hosts: &dyn Hosts) {
    // An interrupt can end the healing within a cut, and all that follows would wait for the disk.
    let disks = run.cluster.sites().filter_map(|site| run.disk(site.node()));
    join_all(disks.map(Disk::relieve)).await;
    let reachable = run.cluster.sites().filter(|site| site.host().is_up());
    for error in join_all(reachable.map(|site| run.system.collect_logs(site)))
        .await
        .into_iter()
        .filter_map(Result::err)
    {
        run.journal.note(format!("cannot collect a log: {error:#}"));
    }
    // Nodes that are stuck may not stop either. They are killed next, and that excuses nothing.
    let is_stuck =
        |it: &Problem| matches!(it.kind, ProblemKind::NoRecovery | ProblemKind::NoCommit);
    let has_stuck_nodes = run.journal.problems().iter().any(is_stuck)
        && run.cluster.sites().any(|site| site.is_running());
    match run.system.tear_down(&run.cluster).await {
        Ok(()) => {}
        Err(error) if has_stuck_nodes => {
            let text = format!("a node did not stop in good order: {error:#}");
            run.journal.note(text);
        }
        Err(error) => {
            let text = format!("the system was not left as it was found: {error:#}");
            run.journal.problem(ProblemKind::HealFailed, text);
        }
    }
    for error in run.cluster.close(hosts).await {
        let text = format!("a host was not left as it was found (try `circlet clean`): {error}");
        run.journal.problem(ProblemKind::HealFailed, text);
    }
}

async fn check(
    history: Result<History, String>,
    mut options: circlet_checker::Options,
    time_limit: Duration,
) -> Result<Report> {
    options.limits.deadline = Some(std::time::Instant::now() + time_limit);
    options.limits.threads = std::thread::available_parallelism().map_or(1, usize::from);
    let check =
        move || circlet_checker::check(&history?, &options).map_err(|error| error.to_string());
    Ok(tokio::task::spawn_blocking(check)
        .await?
        .unwrap_or_else(Report::unknown))
}
