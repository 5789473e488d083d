//! What to run, and how a run's folder describes it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use circlet_checker::Level;
use circlet_nemesis::{Delays, Kind, Node, Ring, Schedule, Selection};
use circlet_workloads::{Settings, Workload};
use serde::{Deserialize, Serialize};

use super::{Refused, Run};
use crate::hosts::Hosts;

const USUAL_TIME_LIMIT: Duration = Duration::from_secs(30);
/// How long the workload goes on after the last event of a script that has no time limit.
const AFTERMATH: Duration = Duration::from_secs(3);

/// Where a run's faults come from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Faults {
    /// From the seed: these kinds, each lasting about this interval.
    Seeded(Selection, Duration),
    /// From a script.
    Scripted(Schedule),
}

/// Everything about a run but its system and its hosts.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Test {
    /// The workload.
    pub workload: Workload,
    /// Its settings. Their seed is also that of the faults.
    pub settings: Settings,
    /// The levels that transactions must keep.
    pub consistency_models: Vec<Level>,
    /// The least share of the workload's operations that must be `ok`.
    pub availability: f64,
    /// The faults.
    pub faults: Faults,
    /// The delays of the healthy network. If there are any, they replace a script's.
    pub delays: Delays,
    /// How long the workload runs. Without it: as long as a script needs, or 30 s.
    pub time_limit: Option<Duration>,
    /// How many clients there are. Each is bound to one node.
    pub concurrency: usize,
    /// Operations a second, from all clients together. Without it each goes as fast as it can.
    pub rate: Option<f64>,
    /// How long one operation may take.
    pub op_timeout: Duration,
    /// How long the cluster may take to start, or to recover.
    pub recovery_timeout: Duration,
    /// How long the check may take.
    pub check_time_limit: Duration,
    /// The folder that holds the runs' folders.
    pub store: PathBuf,
    /// The command that repeats the run.
    pub command: String,
    /// Whether progress goes to standard error, and not only to the run's folder.
    pub show_progress: bool,
}

impl Test {
    /// A test of the default workload, without faults.
    pub fn new(store: impl Into<PathBuf>, seed: u64) -> Self {
        Self {
            workload: Workload::default(),
            settings: Settings::new(seed),
            consistency_models: vec![Level::StrictSerializable],
            availability: 0.0,
            faults: Faults::Scripted(Schedule::default()),
            delays: Delays::default(),
            time_limit: None,
            concurrency: 6,
            rate: None,
            op_timeout: Duration::from_secs(3),
            recovery_timeout: Duration::from_secs(60),
            check_time_limit: Duration::from_secs(600),
            store: store.into(),
            command: String::new(),
            show_progress: false,
        }
    }

    /// The schedule, with its time limit set. `all` stands for the kinds that are `possible`.
    pub(super) fn schedule(
        &self,
        ring: &Ring,
        mut possible: Vec<Kind>,
    ) -> Result<Schedule, Refused> {
        let mut schedule = match &self.faults {
            Faults::Seeded(selection, interval) => {
                possible.retain(|kind| !kind.is_network() || ring.nodes().len() > 1);
                let limit = self.time_limit.unwrap_or(USUAL_TIME_LIMIT);
                Schedule::generate(
                    &selection.among(possible),
                    ring,
                    *interval,
                    limit,
                    self.settings.seed,
                )
                .map_err(Refused::because)?
            }
            Faults::Scripted(script) => script.clone(),
        };
        let needed = schedule.last_moment();
        let usual = if schedule.episodes.is_empty() {
            USUAL_TIME_LIMIT
        } else {
            needed + AFTERMATH
        };
        let limit = *schedule
            .time_limit
            .insert(self.time_limit.or(schedule.time_limit).unwrap_or(usual));
        if limit < needed {
            return Err(Refused::because(format!(
                "the schedule takes {needed:?}, and the time limit is {limit:?}"
            )));
        }
        if !self.delays.is_empty() {
            schedule.delays = self.delays.clone();
        }
        Ok(schedule)
    }
}

/// `test.json`: what was run. It is written before the nodes start.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Description {
    /// The version of this format.
    pub version: u32,
    /// The release of Circlet.
    pub release: String,
    /// The command that repeats the run.
    pub command: String,
    /// When the history's time is zero, in RFC 3339.
    pub started: String,
    /// The system's name.
    pub system: String,
    /// Its settings, such as `quorum` and `protocol`.
    pub settings: BTreeMap<String, String>,
    /// Its nodes, by arc.
    pub ring: Ring,
    /// The kind of hosts.
    pub hosts: String,
    /// The host of each node.
    pub placement: BTreeMap<Node, String>,
    /// The workload's name.
    pub workload: String,
    /// The levels that transactions must keep.
    pub consistency_models: Vec<Level>,
    /// The kinds of fault in the schedule.
    pub nemesis: Vec<Kind>,
    /// The seed.
    pub seed: u64,
    /// How long the workload was meant to run.
    pub time_limit_ms: u64,
    /// How many clients there were.
    pub concurrency: usize,
    /// The operations a second that were asked for.
    pub rate: Option<f64>,
    /// The share of operations that only read.
    pub read_fraction: f64,
}

impl Description {
    pub(super) fn of(run: &Run, hosts: &dyn Hosts, schedule: &Schedule) -> Self {
        let Run {
            test,
            system,
            cluster,
            journal,
            ..
        } = run;
        Self {
            version: super::folder::VERSION,
            release: env!("CARGO_PKG_VERSION").into(),
            command: test.command.clone(),
            started: humantime::format_rfc3339_millis(journal.recorder.wall_start()).to_string(),
            system: system.name(),
            settings: system.settings(),
            ring: system.ring(),
            hosts: hosts.kind().into(),
            placement: cluster
                .sites()
                .map(|site| (site.node(), site.host().name().into()))
                .collect(),
            workload: test.workload.to_string(),
            consistency_models: test.consistency_models.clone(),
            nemesis: schedule.kinds().into_iter().collect(),
            seed: test.settings.seed,
            time_limit_ms: schedule.time_limit.unwrap_or_default().as_millis() as u64,
            concurrency: test.concurrency,
            rate: test.rate,
            read_fraction: test.settings.read_fraction,
        }
    }
}
