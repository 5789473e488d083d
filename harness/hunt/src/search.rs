//! Keeps the lab busy with tests, and shrinks each failure that is new.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::future::join;
use futures_util::stream::FuturesUnordered;

use crate::cause::{self, Cause};
use crate::coverage::Coverage;
use crate::guide::{Guide, Mix};
use crate::lab::Lab;
use crate::outcome::{Doubt, Outcome};
use crate::shrink::Shrinker;
use crate::trial::Trial;

/// After this many tests in a row that could not run, fewer run at once. If only one did, the hunt ends.
const MOST_FAILED_STARTS: usize = 3;
/// After this many tests in a row in which almost nothing succeeded, fewer run at once too.
const MOST_STARVED: usize = 3;
/// The share of the remaining time that one shrink leaves for finding other causes.
const SPARED: f64 = 0.35;

/// How to search.
#[derive(Clone, Debug)]
pub struct Strategy {
    /// Fixes the first tests. The later ones depend on what those did.
    pub seed: u64,
    /// The hunt ends when it has this many findings.
    pub most_findings: usize,
    /// Whether failures are shrunk and repeated.
    pub shrinks: bool,
    /// Draws every choice with the same chance, as a baseline for the guide.
    pub is_uniform: bool,
}

pub(crate) struct Search<'a, L> {
    lab: &'a L,
    guide: Guide,
    strategy: &'a Strategy,
    coverage: Coverage,
    causes: Vec<Cause>,
    /// The failures that wait to be looked at, and when each came.
    failures: VecDeque<(Trial, Outcome, Duration)>,
    has_run: bool,
    failed_starts: usize,
    starved: usize,
    obstacle: Option<Doubt>,
}

impl<'a, L: Lab> Search<'a, L> {
    pub(crate) fn new(lab: &'a L, guide: Guide, strategy: &'a Strategy) -> Self {
        Self {
            lab,
            coverage: Coverage::of(&guide.space),
            guide,
            strategy,
            causes: Vec::new(),
            failures: VecDeque::new(),
            has_run: false,
            failed_starts: 0,
            starved: 0,
            obstacle: None,
        }
    }

    /// It is an error if no test can run.
    pub(crate) async fn run(&mut self) -> Result<()> {
        let (lab, ring) = (self.lab, self.guide.space.ring.clone());
        self.announce();
        let mut running = FuturesUnordered::new();
        loop {
            while let Some(cause) = self.next_new_failure() {
                let is_last = self.causes.len() + 1 >= self.strategy.most_findings;
                if !self.strategy.shrinks || self.is_done() {
                    cause::add(&mut self.causes, cause);
                    continue;
                }
                let spared = lab.remaining().mul_f64(if is_last { 0.0 } else { SPARED });
                let shrunk = Shrinker::new(lab, &ring, cause).shrink(spared);
                let (shrunk, ended) = join(shrunk, running.by_ref().collect::<Vec<_>>()).await;
                let shrunk = shrunk?;
                if let Some(cause) = shrunk.cause {
                    lab.note(&cause.summary());
                    cause::add(&mut self.causes, cause);
                }
                let strays = shrunk.strays.into_iter();
                let strays = strays.map(|(trial, outcome)| (trial, outcome, lab.elapsed()));
                self.failures.extend(strays);
                ended.into_iter().for_each(|it| self.record(it));
            }
            while running.len() < lab.jobs() && !self.is_done() {
                let next = self.guide.next(lab.jobs(), lab.overhead(), lab.remaining());
                let Some((mix, trial)) = next else { break };
                running.push(async move {
                    let outcome = lab.run(&trial).await;
                    (mix, trial, outcome, lab.elapsed())
                });
            }
            if self.is_done() {
                lab.stop();
            }
            match running.next().await {
                Some(ended) => self.record(ended),
                None => break,
            }
        }
        match self.obstacle.take().filter(|_| !self.has_run) {
            Some(doubt) => Err(doubt.into_error()),
            None => Ok(()),
        }
    }

    pub(crate) fn finish(mut self) -> (Vec<Cause>, Coverage) {
        self.coverage.judge();
        if self.failed_starts >= MOST_FAILED_STARTS {
            self.coverage.doubt = Some("the last tests could not be run".into());
        }
        (self.causes, self.coverage)
    }

    fn announce(&self) {
        let space = &self.guide.space;
        let faults = space.fault_names();
        self.lab.note(&format!(
            "seed {}; tests at once: {}; workloads: {}; faults: {}",
            self.strategy.seed,
            self.lab.jobs(),
            space.workloads.join(", "),
            if faults.is_empty() {
                "none".into()
            } else {
                faults.join(", ")
            }
        ));
        for reason in &space.left_out {
            self.lab.note(&format!("leaving out {reason}"));
        }
    }

    fn is_done(&self) -> bool {
        self.causes.len() >= self.strategy.most_findings || self.failed_starts >= MOST_FAILED_STARTS
    }

    fn next_new_failure(&mut self) -> Option<Cause> {
        while let Some((trial, outcome, at)) = self.failures.pop_front() {
            if let Some(symptom) = cause::unexplained(&mut self.causes, &trial, &outcome) {
                return Some(Cause::seen_once(trial, symptom, outcome, at));
            }
        }
        None
    }

    fn record(&mut self, (mix, trial, outcome, at): (Mix, Trial, Option<Outcome>, Duration)) {
        let Some(mut outcome) = outcome else { return };
        self.coverage.add(&mix, &trial, &mut outcome);
        let (number, test, end) = (
            self.coverage.tests,
            mix.describe(&trial),
            outcome.describe(),
        );
        self.lab.note(&format!("#{number} {test}: {end}"));
        self.guide.learn(&mix, &outcome);
        match &outcome.doubt {
            Some(doubt) if doubt.never_ran() => drop(self.obstacle.get_or_insert(doubt.clone())),
            _ => (self.has_run, self.failed_starts) = (true, 0),
        }
        match &outcome.doubt {
            Some(doubt) if doubt.kind == Doubt::FAILED => self.count_failed_start(),
            Some(doubt) if mix.strikes.is_empty() => self.give_up_if_hopeless(&mix.workload, doubt),
            _ => {}
        }
        self.count_starved(&mix, &outcome);
        if !outcome.symptoms.is_empty() {
            self.failures.push_back((trial, outcome, at));
        }
    }

    /// The tests may be in each other's way, for want of processors or over a fixed port.
    fn count_failed_start(&mut self) {
        self.failed_starts += 1;
        if self.failed_starts >= MOST_FAILED_STARTS && self.make_room("tests fail to start") {
            self.failed_starts = 0;
        }
    }

    /// Without faults, only a machine that is too busy explains that.
    fn count_starved(&mut self, mix: &Mix, outcome: &Outcome) {
        match &outcome.doubt {
            None => self.starved = 0,
            Some(doubt) if doubt.kind == Doubt::STARVED && mix.strikes.is_empty() => {
                self.starved += 1
            }
            Some(_) => {}
        }
        if self.starved >= MOST_STARVED {
            self.starved = 0;
            self.make_room("almost nothing succeeds");
        }
    }

    /// Halves the tests that run at once, if there are several.
    fn make_room(&self, why: &str) -> bool {
        let has_several = self.lab.jobs() > 1;
        if has_several {
            self.lab.halve_jobs();
            let jobs = self.lab.jobs();
            self.lab.note(&format!("{why}; tests at once: {jobs}"));
        }
        has_several
    }

    /// A system may list workloads that its client cannot run.
    fn give_up_if_hopeless(&mut self, workload: &str, doubt: &Doubt) {
        let is_beyond = [Doubt::REFUSED, "client-broken", "beyond-limits"].contains(&&*doubt.kind);
        let mut cells = self.coverage.cells.iter();
        let has_worked = cells.any(|it| it.workload == workload && it.decided() > 0);
        let workloads = &mut self.guide.space.workloads;
        if is_beyond && !has_worked && workloads.iter().any(|it| it == workload) {
            workloads.retain(|it| it != workload);
            let reason = format!("{workload}: {}", doubt.text);
            self.lab.note(&format!("leaving out {reason}"));
            self.coverage.left_out.push(reason);
        }
    }
}
