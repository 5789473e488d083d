//! `circlet bench`: throughput and latency, for one system and load or for several.

mod flags;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use circlet::bench::{self, Bench, Results};
use circlet::hosts::{Hosts, shell_line};
use circlet::runner::Refused;

use self::flags::{LoadFlags, MixFlags, SystemFlags};
use super::host_flags::HostFlags;
use crate::cli::{Exit, print, print_json, usage};

const EXAMPLES: &str = "Every system is run with every load, each time on a fresh cluster.

Examples:
  circlet bench
  circlet bench --system circlet,etcd --quorum rowa:3 --read-fraction 0.95
  circlet bench --quorum rowa:3 majority:3 --concurrency 1,16,256
  circlet bench --preset ycsb-b --rate 5000,20000,80000
  circlet bench --client circlet-cluster/client/client.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Where the runs' folders go
    #[arg(long, value_name = "DIR", default_value = "store")]
    store: PathBuf,
    /// Print the results as one JSON value
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    system: SystemFlags,
    #[command(flatten)]
    mix: MixFlags,
    #[command(flatten)]
    load: LoadFlags,
    #[command(flatten)]
    hosts: HostFlags,
}

pub(crate) fn run(args: Args) -> Result<Exit> {
    let benches = args.benches().map_err(usage)?;
    let hosts = args.hosts.hosts(&args.store)?;
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build; measure with --release");
    }
    let runs = run_all(&args, &benches, hosts.as_ref())?;
    match &runs[..] {
        [first, .., last] => {
            let plot = Path::new(&last.dir).join("sweep.svg");
            let written = std::fs::write(&plot, bench::chart(&runs)?);
            written.with_context(|| format!("cannot write {}", plot.display()))?;
            if args.json {
                let mut all = serde_json::to_value(first)?;
                all["runs"] = serde_json::to_value(&runs)?;
                all["plot"] = plot.display().to_string().into();
                print_json(&all)?;
            } else {
                print(format_args!(
                    "{}\n\n{}",
                    bench::table(&runs),
                    plot.display()
                ))?;
            }
        }
        [only] if args.json => print_json(only)?,
        _ => {}
    }
    ensure!(!runs.iter().any(Results::is_void), "no operation succeeded");
    // A kill is meant to cause errors.
    let undisturbed = runs.iter().filter(|_| args.load.kill_after.is_none());
    let mut exit = Exit::Valid;
    for (dir, doubt) in undisturbed.filter_map(|run| Some((&run.dir, run.doubt()?))) {
        eprintln!("error: {dir}: {doubt}");
        exit = Exit::Unknown;
    }
    Ok(exit)
}

impl Args {
    fn benches(&self) -> Result<Vec<Bench>> {
        let (mix, loads) = (self.mix.mix()?, self.load.loads()?);
        let is_watched = loads.iter().any(|load| load.watchers > 0);
        ensure!(
            !is_watched || mix.value_size >= 8,
            "--watchers needs a --value-size of at least 8"
        );
        let words = std::env::args_os()
            .skip(1)
            .map(|arg| arg.display().to_string());
        let command = shell_line(["circlet".into()].into_iter().chain(words));
        let subjects = self.system.subjects(&mix)?.into_iter();
        let benches = subjects.flat_map(|subject| {
            let bench = |&load| Bench {
                subject: subject.clone(),
                mix: mix.clone(),
                load,
                kill_after: self.load.kill_after,
                store: self.store.clone(),
                command: command.clone(),
            };
            loads.iter().map(bench).collect::<Vec<_>>()
        });
        Ok(benches.collect())
    }
}

fn run_all(args: &Args, benches: &[Bench], hosts: &dyn Hosts) -> Result<Vec<Results>> {
    let mut runs = Vec::new();
    for bench in benches {
        let (number, count) = (runs.len() + 1, benches.len());
        let time = bench.load.warm_up + bench.load.time_limit;
        eprintln!(
            "run {number} of {count}: loading {} keys, then {time:?} of work",
            bench.mix.keys
        );
        let results = match bench::run_here(bench, hosts) {
            Err(error) if error.is::<Refused>() => return Err(usage(error)),
            results => results?,
        };
        if !args.json {
            print(format_args!(
                "{results}{}",
                if count > 1 { "\n" } else { "" }
            ))?;
        }
        runs.push(results);
    }
    Ok(runs)
}
