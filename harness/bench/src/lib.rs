//! Benchmarks: one load on one fresh cluster, with nothing between its nodes.
//!
//! A run starts a [`Subject`], loads the keys of its [`Mix`], puts it under a [`Load`], and leaves a
//! folder with its [`Results`].

mod load;
mod mix;
mod results;
mod subject;
mod tally;
mod text;
mod watchers;

use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use circlet_folder::{Folder, VERSION};
use circlet_hosts::{Cluster, Hosts, Refused};
use futures_util::future::try_join_all;
use serde_json::json;
use tokio::time::{Instant, sleep_until};

pub use self::load::Load;
pub use self::mix::Mix;
pub use self::results::Results;
use self::results::Sample;
pub use self::subject::{EtcdOptions, Subject};
use self::subject::{Target, keep_within_limits};
use self::tally::Tally;
pub use self::text::{chart, table};
use self::watchers::Watchers;

/// How many transactions load the keys at once.
const LOADERS: usize = 16;
const LOAD_ATTEMPTS: usize = 5;

/// What to measure.
#[derive(Clone)]
pub struct Bench {
    /// Who is measured.
    pub subject: Subject,
    /// The operations.
    pub mix: Mix,
    /// How hard and for how long.
    pub load: Load,
    /// When, in the measured time, the leader or else the first node is killed.
    pub kill_after: Option<Duration>,
    /// Where the run's folder goes.
    pub store: PathBuf,
    /// The command that asked for it.
    pub command: String,
}

/// [`run`], on this thread. A future is compiled in the crate that polls it, and this one is
/// optimised.
pub fn run_here(bench: &Bench, hosts: &dyn Hosts) -> Result<Results> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    tokio::task::LocalSet::new().block_on(&runtime.enable_all().build()?, run(bench, hosts))
}

/// Runs a benchmark, in a [`tokio::task::LocalSet`]. An error may be a [`Refused`].
pub async fn run(bench: &Bench, hosts: &dyn Hosts) -> Result<Results> {
    let name = format!("bench-{}", bench.subject.name());
    let folder = Folder::create(&bench.store, &name).map_err(Refused::because)?;
    let cluster = match bench.subject.open(hosts, folder.path()).await {
        Ok(cluster) => cluster,
        Err(refused) => {
            folder.discard();
            return Err(refused.into());
        }
    };
    let results = measure(bench, hosts, cluster.as_ref(), &folder).await;
    if let Some(cluster) = cluster {
        for error in cluster.close(hosts).await {
            eprintln!(
                "warning: a host was not left as it was found (try `circlet clean`): {error}"
            );
        }
    }
    let results =
        results.with_context(|| format!("the run in {} failed", folder.path().display()))?;
    folder.write_results(&results)?;
    circlet_report::write_or_warn(folder.path());
    Ok(results)
}

async fn measure(
    bench: &Bench,
    hosts: &dyn Hosts,
    cluster: Option<&Cluster>,
    folder: &Folder,
) -> Result<Results> {
    let Bench { mix, load, .. } = bench;
    let (target, mut settings) = bench.subject.start(cluster).await?;
    let target = Rc::new(target);
    settings.extend(mix.settings());
    folder.publish(&json!({
        "version": VERSION,
        "release": env!("CARGO_PKG_VERSION"),
        "command": bench.command,
        "started": humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
        "system": bench.subject.name(),
        "settings": settings,
        "hosts": cluster.map(|_| hosts.kind()),
        "workload": "bench",
        "seed": mix.seed,
        "warm_up_ms": load.warm_up.as_millis() as u64,
        "time_limit_ms": load.time_limit.as_millis() as u64,
        "concurrency": load.concurrency,
        "rate": load.rate,
        "read_fraction": mix.read_fraction,
    }))?;
    if !matches!(*target, Target::Echo(..)) {
        preload(&target, mix)
            .await
            .context("cannot load the keys")?;
    }

    let watchers = Watchers::start(&target, mix, load).await;
    let watchers = watchers.context("cannot start the watchers")?;

    let start = Instant::now();
    let window = start + load.warm_up..start + load.warm_up + load.time_limit;
    let tally = Tally::new(folder.path(), window.clone(), load.concurrency)?;
    let watch = async {
        sleep_until(window.start).await;
        let before = Sample::take(&target, cluster).await;
        if let Some((after, cluster)) = bench.kill_after.zip(cluster) {
            sleep_until(window.start + after).await;
            let victim = cluster.sites().nth(target.leader().await?);
            victim.context("there is no node to kill")?.kill().await?;
        }
        sleep_until(window.end).await;
        Ok((before, Sample::take(&target, cluster).await))
    };
    if let Some(watchers) = &watchers {
        watchers.count_from(window.start);
    }
    let driven = load.drive(&target, mix, start, tally, watchers.clone());
    let (tally, (before, after)) = tokio::try_join!(driven, watch)?;
    for site in cluster.iter().flat_map(|cluster| cluster.sites()) {
        if let Some(how) = site.take_death() {
            bail!("{} died by itself, with {how}", site.node());
        }
    }
    let mut totals = tally.finish(folder)?;
    if let Some(watchers) = watchers {
        totals.notice = Some(watchers.finish().await?);
    }
    Ok(Results::new(
        bench,
        settings,
        totals,
        &before,
        &after,
        folder.path(),
    ))
}

async fn preload(target: &Target, mix: &Mix) -> Result<()> {
    let batches = std::cell::RefCell::new(mix.preload());
    let loaders = (0..LOADERS).map(|loader| {
        let batches = &batches;
        async move {
            let next = || batches.borrow_mut().next();
            while let Some(txn) = next() {
                let mut attempts = 1..LOAD_ATTEMPTS;
                while let Err(error) = target.execute(loader, txn.clone()).await {
                    keep_within_limits(&error)?;
                    attempts.next().context(error)?;
                }
            }
            anyhow::Ok(())
        }
    });
    try_join_all(loaders).await.map(drop)
}
