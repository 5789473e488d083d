//! The tests that a system and its hosts allow.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use circlet_checker::Level;
use circlet_hosts::Refused;
use circlet_nemesis::{Episode, Kind, Node, Ring, Schedule, Selection};
use circlet_systems::System;
use circlet_workloads::Workload;

use crate::cause::{Trouble, trouble};

/// A fault with a target or a shape.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Strike {
    /// As `--nemesis` takes it, such as `kill:all`.
    pub(crate) word: String,
    pub(crate) name: String,
    pub(crate) kind: Kind,
    pub(crate) trouble: Trouble,
}

/// What a hunt chooses from.
#[derive(Clone, Debug)]
pub struct Space {
    pub(crate) ring: Ring,
    pub(crate) workloads: Vec<String>,
    pub(crate) levels: Vec<Level>,
    pub(crate) strikes: Vec<Strike>,
    pub(crate) custom: Vec<String>,
    pub(crate) usual_clients: usize,
    /// The workloads and the faults that the user named.
    pub(crate) named: BTreeSet<String>,
    /// What it lacks, each with the reason.
    pub(crate) left_out: Vec<String>,
}

impl Space {
    /// `asked` are the workloads that the user named, and `levels` what the system is said to keep.
    /// `obstacles` says why each kind of fault that cannot be inflicted cannot.
    pub fn new(
        system: &dyn System,
        asked: &[Workload],
        levels: &[Level],
        faults: &Selection,
        obstacles: &BTreeMap<Kind, String>,
    ) -> Result<Self, Refused> {
        let mut space = Self {
            ring: system.ring(),
            workloads: Vec::new(),
            levels: levels.into(),
            strikes: Vec::new(),
            custom: system.custom_faults(),
            usual_clients: system.usual_concurrency(),
            named: names(asked).into_iter().collect(),
            left_out: Vec::new(),
        };
        space.add_workloads(system, asked, levels)?;
        space.add_faults(faults, obstacles, system.has_primaries())?;
        Ok(space)
    }

    fn add_workloads(
        &mut self,
        system: &dyn System,
        asked: &[Workload],
        levels: &[Level],
    ) -> Result<(), Refused> {
        let mut known = system.workloads();
        if let Some(unknown) = asked.iter().find(|it| !known.contains(it)) {
            let (name, known) = (system.name(), names(&known).join(", "));
            let reason = format!("{name} has no workload {unknown}, only {known}");
            return Err(Refused::because(reason));
        }
        // A system that lists every workload has not said which it knows. A store's client could
        // mistake Maelstrom's requests for its own, which have the same names.
        if Workload::ALL
            .iter()
            .chain(Workload::MAELSTROM)
            .all(|it| known.contains(it))
        {
            known.retain(|it| !Workload::MAELSTROM.contains(it));
            known.sort_by_key(|it| {
                Workload::ALL
                    .iter()
                    .position(|own| own == it)
                    .unwrap_or(usize::MAX)
            });
        }
        // Without a level that it knows, a check would ask for more than the system claims.
        let is_claimed = |it: &Workload| levels.is_empty() || !meaningful(levels, *it).is_empty();
        let wanted = if asked.is_empty() { &known } else { asked };
        let (claimed, others): (Vec<_>, Vec<_>) = wanted.iter().copied().partition(is_claimed);
        if !others.is_empty() {
            let levels = Vec::from_iter(levels.iter().map(|level| level.name())).join(" or ");
            let reason = format!(
                "{}: {levels} has no meaning there",
                names(&others).join(", ")
            );
            if claimed.is_empty() {
                return Err(Refused::because(format!("no workload is left of {reason}")));
            }
            self.left_out.push(reason);
        }
        self.workloads = names(&claimed);
        Ok(())
    }

    pub(crate) fn fault_names(&self) -> Vec<&str> {
        let mut names: Vec<_> = self.strikes.iter().map(|it| it.name.as_str()).collect();
        names.dedup();
        names
    }

    /// The flag for what the system claims of a workload. A run refuses some of the other levels.
    pub(crate) fn claim(&self, workload: &str) -> Vec<String> {
        let levels = workload.parse().map(|it| meaningful(&self.levels, it));
        match levels.unwrap_or_default().join(",") {
            levels if levels.is_empty() => Vec::new(),
            levels => vec!["-c".into(), levels],
        }
    }

    pub(crate) fn add_faults(
        &mut self,
        faults: &Selection,
        obstacles: &BTreeMap<Kind, String>,
        has_primaries: bool,
    ) -> Result<(), Refused> {
        let mut left_out = BTreeMap::<_, Vec<_>>::new();
        for (kind, reason) in obstacles {
            if faults.named().contains(kind) {
                return Err(Refused::because(format!("cannot inflict {kind}: {reason}")));
            }
            left_out.entry(reason).or_default().push(kind.to_string());
        }
        let left_out = left_out.into_iter().filter(|_| faults.wants_all());
        let left_out = left_out.map(|(reason, kinds)| format!("{}: {reason}", kinds.join(", ")));
        self.left_out.extend(left_out);

        let possible = Kind::ALL.iter().filter(|it| !obstacles.contains_key(it));
        let mut seen = BTreeSet::new();
        for (word, is_named) in faults
            .among(possible.copied())
            .words(has_primaries && self.ring.nodes().len() > 1)
        {
            let second = Duration::from_secs(1);
            let example = self.schedule(&[&word], second, 2 * second, 0);
            let example = example.and_then(|it| match it.episodes.into_iter().next() {
                Some(episode) if has_primaries || !episode.primaries => Ok(episode),
                _ => Err(format!(
                    "cannot inflict {word}: the system does not say which nodes lead"
                )),
            });
            match example {
                Err(reason) if is_named => return Err(Refused::because(reason)),
                Ok(episode) if seen.insert(self.look(&episode)) => self.strikes.push(Strike {
                    word,
                    name: episode.fault.name(),
                    kind: episode.fault.kind(),
                    trouble: trouble(&episode.fault),
                }),
                _ => {}
            }
        }
        // `all` names each of the system's own faults.
        let is_named = |strike: &&Strike| match strike.kind {
            Kind::Custom => !faults.wants_all(),
            kind => faults.named().contains(&kind),
        };
        let named = self.strikes.iter().filter(is_named);
        self.named.extend(named.map(|it| it.name.clone()));
        Ok(())
    }

    /// What a fault does, but for the names of its nodes. In a small cluster many targets and
    /// shapes come to the same.
    fn look(&self, episode: &Episode) -> (String, bool, Vec<Vec<[usize; 3]>>) {
        let fault = &episode.fault;
        let of_node = |&node: &Node| {
            let cuts = || fault.cut().into_iter().flat_map(|cut| cut.cuts());
            [
                usize::from(fault.nodes().contains(&node)),
                cuts().filter(|&(from, _)| from == node).count(),
                cuts().filter(|&(_, to)| to == node).count(),
            ]
        };
        let arcs = self.ring.arcs().iter();
        let mut arcs: Vec<Vec<_>> = arcs.map(|arc| arc.iter().map(of_node).collect()).collect();
        arcs.iter_mut().for_each(|arc| arc.sort());
        arcs.sort();
        (fault.name(), episode.primaries, arcs)
    }

    /// The schedule that `circlet run --nemesis` makes, which knows what no system survives.
    pub(crate) fn schedule(
        &self,
        words: &[&str],
        interval: Duration,
        time_limit: Duration,
        seed: u64,
    ) -> Result<Schedule, String> {
        let text = [&["none"], words].concat().join(",");
        Selection::with_custom(&text, &self.custom)
            .and_then(|it| Schedule::generate(&it, &self.ring, interval, time_limit, seed))
            .map_err(|error| error.to_string())
    }
}

fn meaningful(levels: &[Level], workload: Workload) -> Vec<&'static str> {
    let mut options = workload.check_options();
    let has_meaning = |&&level: &&Level| {
        options.consistency_models = vec![level];
        matches!(options.levels(), Ok((_, None)))
    };
    let levels = levels.iter().filter(has_meaning);
    levels.map(|level| level.name()).collect()
}

fn names(workloads: &[Workload]) -> Vec<String> {
    workloads.iter().map(ToString::to_string).collect()
}
