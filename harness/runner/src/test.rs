//! What to run, and how a run's folder describes it.

use std::path::PathBuf;
use std::time::Duration;

use circlet_checker::Level;
use circlet_folder::Description;
use circlet_hosts::Hosts;
use circlet_nemesis::{Delays, Fault, Kind, Ring, Rules, Schedule, Selection};
use circlet_systems::System;
use circlet_workloads::{Settings, Workload};

use super::{Refused, Run};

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
    /// The levels that the history must keep.
    pub consistency_models: Vec<Level>,
    /// The least share of the workload's operations that must be `ok`.
    pub availability: f64,
    /// The faults.
    pub faults: Faults,
    /// The delays of the healthy network. If there are any, they replace a script's.
    pub delays: Delays,
    /// The rules of every power cut on a simulated disk. If set, they replace a script's.
    pub disk_rules: Option<Rules>,
    /// How long the workload runs. Without it: as long as a script needs, or 30 s.
    pub time_limit: Option<Duration>,
    /// How many clients there are. Each is bound to one node.
    pub concurrency: usize,
    /// Operations a second, from all clients together. Without it each goes as fast as it can, and
    /// with 0 there are none.
    pub rate: Option<f64>,
    /// How long one operation may take.
    pub op_timeout: Duration,
    /// How long the cluster may take to start, or to recover.
    pub recovery_timeout: Duration,
    /// How long the replicas then get to show every acknowledged write.
    pub convergence_timeout: Duration,
    /// How long the check may take.
    pub check_time_limit: Duration,
    /// The folder that holds the runs' folders.
    pub store: PathBuf,
    /// The command that repeats the run.
    pub command: String,
    /// Whether progress goes to standard error, and not only to the run's folder.
    pub show_progress: bool,
    /// Whether the run does only what Maelstrom would. Operations then come at random moments, one
    /// success of each sort is enough, and there are no spare clients and no final reads of keys.
    #[doc(hidden)]
    pub follows_maelstrom: bool,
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
            disk_rules: None,
            time_limit: None,
            concurrency: 6,
            rate: None,
            op_timeout: Duration::from_secs(3),
            recovery_timeout: Duration::from_secs(60),
            convergence_timeout: Duration::from_secs(10),
            check_time_limit: Duration::from_secs(600),
            store: store.into(),
            command: String::new(),
            show_progress: false,
            follows_maelstrom: false,
        }
    }

    /// The level that the system documents, if the workload's check takes a level of isolation.
    #[doc(hidden)]
    pub fn documented_level(&self, system: &dyn System) -> Option<Level> {
        let takes_one = self.workload.model().takes_isolation();
        system.documented_level().filter(|_| takes_one)
    }

    /// Whether the run has only the operations that Maelstrom would have, on which its figures rest.
    pub(super) fn adds_no_operations(&self) -> bool {
        self.follows_maelstrom || Workload::MAELSTROM.contains(&self.workload)
    }

    /// Whether it only asks that the nodes run. Maelstrom passes that for these workloads.
    pub(super) fn only_runs_nodes(&self) -> bool {
        use Workload::{Echo, GCounter, PnCounter, Register, UniqueIds};
        let may_idle = matches!(
            self.workload,
            Register | Echo | UniqueIds | GCounter | PnCounter
        );
        self.follows_maelstrom && self.rate == Some(0.0) && may_idle
    }

    /// Says what the history will be held to, beside what the system documents.
    pub(super) fn standard(&self, documented: Level) -> String {
        let names: Vec<_> = self.consistency_models.iter().map(|it| it.name()).collect();
        let names = names.join(", ");
        match self.consistency_models == [documented] {
            true => format!("the check is at {names}, the default for this system"),
            false => format!("the check is at {names}; the default is {documented}"),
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
        for episode in &mut schedule.episodes {
            if let Some((mut plan, rules)) = episode.fault.cut_plan().zip(self.disk_rules) {
                plan.rules = rules;
                episode.fault = Fault::power_cut(episode.fault.nodes().into(), plan);
            }
        }
        Ok(schedule)
    }
}

pub(super) fn describe(run: &Run, hosts: &dyn Hosts, schedule: &Schedule) -> Description {
    let Run { test, system, .. } = run;
    let started = run.journal.recorder.wall_start();
    let mut it = Description::new(&test.command, started, system.name(), system.ring());
    it.settings = system.settings();
    it.is_running_service = system.refusal(Kind::Kill).is_some();
    it.hosts = hosts.kind().into();
    let sites = run.cluster.sites();
    it.placement = sites
        .map(|site| (site.node(), site.host().name().into()))
        .collect();
    it.workload = test.workload.to_string();
    it.consistency_models = test.consistency_models.clone();
    it.nemesis = schedule.kinds().into_iter().collect();
    it.seed = test.settings.seed;
    it.time_limit_ms = schedule.time_limit.unwrap_or_default().as_millis() as u64;
    (it.concurrency, it.rate) = (test.concurrency, test.rate);
    it.read_fraction = test.settings.read_fraction;
    it
}
