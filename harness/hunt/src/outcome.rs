//! What a hunt needs to know of a run.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use circlet_checker::{Anomaly, Verdict, scan};
use circlet_folder::{Results, Timeline, read};
use circlet_hosts::Refused;
use circlet_nemesis::Schedule;

/// A run's folder, which is removed unless it is moved first.
#[derive(Debug)]
pub(crate) struct Scratch(pub(crate) PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Why a run has no verdict of valid or invalid.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Doubt {
    /// The kind of a problem, or one of the constants.
    pub(crate) kind: String,
    pub(crate) text: String,
}

impl Doubt {
    pub(crate) const REFUSED: &str = "refused";
    pub(crate) const FAILED: &str = "failed";
    pub(crate) const OVERDUE: &str = "overdue";
    pub(crate) const STARVED: &str = "nothing-succeeded";
    const UNDECIDED: &str = "undecided";

    /// For when no test could run at all.
    pub(crate) fn into_error(self) -> anyhow::Error {
        match self.kind == Self::REFUSED {
            true => Refused::because(self.text).into(),
            false => anyhow!(self.text),
        }
    }

    pub(crate) fn never_ran(&self) -> bool {
        [Self::REFUSED, Self::FAILED].contains(&self.kind.as_str())
    }
}

#[derive(Debug, Default)]
pub(crate) struct Outcome {
    pub(crate) verdict: Verdict,
    /// The anomalies from the plainest, and then the problems that the system is to blame for.
    pub(crate) symptoms: Vec<String>,
    /// A few lines on each of them.
    pub(crate) witnesses: Vec<String>,
    pub(crate) doubt: Option<Doubt>,
    pub(crate) ok_count: u64,
    pub(crate) op_count: u64,
    pub(crate) info_count: u64,
    pub(crate) errors: Vec<String>,
    pub(crate) changed_leader: bool,
    /// The places of the schedule's faults, from the nearest to the plainest anomaly.
    pub(crate) suspects: Vec<usize>,
    pub(crate) took: Duration,
    pub(crate) folder: Option<Scratch>,
}

impl Outcome {
    pub(crate) fn without_results(kind: &str, text: String) -> Self {
        Self {
            doubt: Some(Doubt {
                kind: kind.into(),
                text,
            }),
            ..Self::default()
        }
    }

    pub(crate) fn of(results: &Results, dir: &Path, schedule: &Schedule) -> Result<Self> {
        let timeline: Timeline = read::json(dir, "timeline.json")?;
        let check = &results.check;
        let anomalies = check.plainest_types().into_iter().map(|name| {
            let witness = check.shortest(name).map(Anomaly::abridged);
            (name.to_string(), witness.unwrap_or_default())
        });
        let mut symptoms: Vec<_> = anomalies.collect();
        for problem in results.problems_that_are(Verdict::Invalid) {
            let kind = problem.kind.to_string();
            if symptoms.iter().all(|(name, _)| *name != kind) {
                symptoms.push((kind, problem.text.clone()));
            }
        }
        if let Some(rules) = results.disk_rules {
            let remark = format!("\nDisk rules: {}.", circlet_folder::rules_needed(rules));
            symptoms
                .iter_mut()
                .for_each(|(_, witness)| *witness += &remark);
        }
        let (symptoms, witnesses) = symptoms.into_iter().unzip();
        let doubt = match results.problems_that_are(Verdict::Unknown).next() {
            Some(problem) => (problem.kind.to_string(), problem.text.clone()),
            None => (
                Doubt::UNDECIDED.into(),
                check.undecided.clone().unwrap_or_default(),
            ),
        };
        let (kind, text) = doubt;
        let moments = check.plainest().map(|anomaly| moments(dir, anomaly));
        Ok(Self {
            verdict: results.valid,
            symptoms,
            witnesses,
            doubt: (results.valid == Verdict::Unknown).then_some(Doubt { kind, text }),
            ok_count: results.ok_count,
            op_count: results.ok_count + results.fail_count + results.info_count,
            info_count: results.info_count,
            errors: results.errors.keys().cloned().collect(),
            changed_leader: changed_leader(&timeline),
            suspects: suspects(schedule, &timeline, &moments.unwrap_or_default()),
            took: Duration::ZERO,
            folder: None,
        })
    }

    pub(crate) fn shows(&self, symptom: &str) -> bool {
        self.symptoms.iter().any(|it| it == symptom)
    }

    /// For a line of progress.
    pub(crate) fn describe(&self) -> String {
        match &self.doubt {
            Some(doubt) => format!("unknown ({}: {:.100})", doubt.kind, doubt.text),
            None if self.symptoms.is_empty() => format!("valid, {} ok", self.ok_count),
            None => self.symptoms.join(", "),
        }
    }
}

fn changed_leader(timeline: &Timeline) -> bool {
    let is_late = |time_ns: u64| time_ns > timeline.workload_start_ns;
    let mut primaries = timeline.primaries.windows(2);
    primaries.any(|pair| pair[0].nodes != pair[1].nodes)
        || timeline.views.iter().any(|view| is_late(view.time_ns))
}

/// When the anomaly's operations ended.
fn moments(dir: &Path, anomaly: &Anomaly) -> Vec<u64> {
    let mut moments = Vec::new();
    if let Ok(history) = File::open(dir.join("history.jsonl")) {
        // Without them the faults are only tried in a worse order.
        let _ = scan(history, None, |line| {
            let is_cited = anomaly.ops.iter().any(|op| op.index == line.index());
            moments.extend(line.time_ns().filter(|_| is_cited));
        });
    }
    moments
}

fn suspects(schedule: &Schedule, timeline: &Timeline, moments: &[u64]) -> Vec<usize> {
    let moments = match moments {
        [] => &[timeline.workload_end_ns],
        moments => moments,
    };
    let last_ns = moments.iter().copied().max().unwrap_or_default();
    // The timeline lacks the faults that were left out.
    let mut inflicted = timeline.faults.iter().peekable();
    let distances = schedule.episodes.iter().map(|episode| {
        let real = inflicted.next_if(|it| it.fault.name() == episode.fault.name());
        let real = real.filter(|it| it.start_ns <= last_ns)?;
        let end_ns = real.end_ns.unwrap_or(u64::MAX).max(real.start_ns);
        let distance = |&at: &u64| at.abs_diff(at.clamp(real.start_ns, end_ns));
        moments.iter().map(distance).min()
    });
    let mut places: Vec<_> = distances.enumerate().collect();
    places.sort_by_key(|&(_, distance)| distance.unwrap_or(u64::MAX));
    places.into_iter().map(|(place, _)| place).collect()
}

#[cfg(test)]
mod tests {
    use circlet_nemesis::{Episode, Fault, Node};

    use super::*;

    #[test]
    fn the_first_suspect_is_the_nearest_fault_that_came_before_the_anomaly_was_complete() {
        let nodes = vec![Node::new(1)];
        let kill = Fault::Kill { nodes };
        let left_out = Fault::Pause { nodes: Vec::new() };
        let (mut schedule, mut timeline) = (Schedule::default(), Timeline::begin());
        for (start_ns, fault) in [(10, &kill), (0, &left_out), (30, &kill), (50, &kill)] {
            let episode = Episode::new(Duration::ZERO, None, fault.clone());
            schedule.episodes.push(episode);
            if start_ns > 0 {
                timeline.add_fault(start_ns, fault.clone()).end_ns = Some(start_ns + 5);
            }
        }
        assert_eq!(suspects(&schedule, &timeline, &[49]), [2, 0, 1, 3]);
        assert_eq!(suspects(&schedule, &timeline, &[9, 90]), [0, 2, 3, 1]);
    }
}
