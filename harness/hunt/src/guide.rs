//! Chooses the next test.
//!
//! A mix has features, such as "a set under a crash". Of a few mixes drawn by lot, the guide takes
//! the one whose features have been tried least and have stirred up most.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use circlet_nemesis::Kind;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::outcome::Outcome;
use crate::search::Strategy;
use crate::space::{Space, Strike};
use crate::trial::Trial;

/// Each choice has its weight in the lot.
type Choices<T> = &'static [(T, f64)];

/// Races are not in this lot. They have a share of the jobs, so that the processors are never idle.
const PLANS: Choices<Plan> = &[
    (Plan::Trickle, 2.0),
    (Plan::Faults(1), 6.0),
    (Plan::Faults(2), 1.0),
];
const JOBS_FOR_A_RACE: usize = 4;
const UNIFORM_PLANS: Choices<Plan> = &[
    (Plan::Faults(0), 1.0),
    (Plan::Faults(1), 1.0),
    (Plan::Faults(2), 1.0),
];
const READ_FRACTIONS: Choices<f64> = &[(0.5, 3.0), (0.95, 2.0), (0.8, 1.0), (0.1, 1.0)];
const KEY_COUNTS: Choices<usize> = &[(8, 2.0), (3, 3.0), (1, 1.0), (32, 1.0)];
/// As a multiple of the system's usual number.
const CLIENTS: Choices<f64> = &[(1.0, 3.0), (0.5, 1.0), (3.0, 2.0)];
/// A race takes many clients who read and write a few keys.
const RACE_READ_FRACTIONS: Choices<f64> = &[(0.5, 3.0), (0.8, 4.0), (0.95, 0.5), (0.1, 0.5)];
const RACE_KEY_COUNTS: Choices<usize> = &[(3, 5.0), (1, 1.5), (8, 1.0), (32, 0.5)];
const RACE_CLIENTS: Choices<f64> = &[(3.0, 4.0), (2.0, 3.0), (1.0, 1.0)];
const RACE_PACES: Choices<(u64, u32)> = &[((1000, 3), 1.0), ((6000, 1), 2.0), ((1500, 5), 1.0)];
/// A test that waits for its faults leaves the processors to those that look for races.
const RATES: Choices<Option<u32>> = &[(Some(400), 3.0), (None, 1.0), (Some(TRICKLE_RATE), 0.1)];
const TRICKLE_RATE: u32 = 40;
const TRICKLES_OF_A_WORKLOAD: usize = 3;
const TRICKLE_PACE: (u64, u32) = (1500, 3);
/// About how many milliseconds a fault lasts, and how often it comes. Some systems take seconds
/// to notice one.
const PACES: Choices<(u64, u32)> = &[
    ((1000, 3), 3.0),
    ((2500, 1), 3.0),
    ((6000, 1), 3.0),
    ((1500, 5), 1.0),
    ((5000, 3), 0.5),
];
/// The first test of each workload.
const OPENING_PACE: (u64, u32) = (1000, 1);

/// A system's first workload is the one that shows the most.
const WEIGHT_OF_USUAL_WORKLOAD: f64 = 4.0;
const MIXES_IN_A_LOT: usize = 8;
/// How much a test's length counts against it. With more, long faults would never get their turn.
const THRIFT: f64 = 0.15;
const MOST_ERROR_KINDS: usize = 1000;
/// A test that fails counts as this many that passed, since its like would only fail again.
const COST_OF_REPEATING: f64 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Plan {
    /// No faults, at full speed.
    Race,
    /// No faults, and so few operations that the system's own work runs between them.
    Trickle,
    Faults(usize),
}

#[derive(Clone, Debug)]
pub(crate) struct Mix {
    pub(crate) workload: String,
    pub(crate) strikes: Vec<Strike>,
    plan: Plan,
    pace: (u64, u32),
    read_fraction: f64,
    key_count: usize,
    clients: f64,
    rate: Option<u32>,
}

#[derive(Default)]
struct Experience {
    tried: f64,
    stirred: f64,
}

pub(crate) struct Guide {
    pub(crate) space: Space,
    rng: Xoshiro256PlusPlus,
    is_uniform: bool,
    drawn: usize,
    trickles: usize,
    /// Those that are running.
    races: usize,
    /// The workloads that have not had their first test.
    unopened: Vec<String>,
    experience: BTreeMap<String, Experience>,
    errors: BTreeSet<String>,
}

impl Mix {
    fn time_limit(&self) -> Duration {
        let (interval_ms, rounds) = self.pace;
        let rounds = rounds + self.strikes.len().saturating_sub(1) as u32;
        Duration::from_millis(2 * interval_ms) * rounds
    }

    /// Each with its weight. Two faults share theirs, so that a mix gains nothing by its size.
    fn features(&self) -> Vec<(String, f64)> {
        let Self {
            workload,
            pace,
            read_fraction: reads,
            key_count: keys,
            clients,
            ..
        } = self;
        let mut faults: Vec<_> = (self.strikes.iter())
            .map(|it| (it.trouble.as_str(), it.name.as_str(), it.word.as_str()))
            .collect();
        if faults.is_empty() {
            faults.push(("calm", "calm", "calm"));
        }
        let share = 1.0 / faults.len() as f64;
        let of_fault = |(trouble, name, word): (&str, &str, &str)| {
            [
                (format!("{workload} under {name}"), 3.0),
                (name.into(), 2.0),
                (format!("{word} at {pace:?}"), 2.0),
                (format!("{trouble} for {}", pace.0), 1.0),
                (format!("{trouble} with {reads} reads"), 1.0),
                (
                    format!("{workload} under {trouble}: {reads} {keys} {clients}"),
                    1.0,
                ),
            ]
        };
        let features = faults.into_iter().flat_map(of_fault);
        features.map(|(it, weight)| (it, weight * share)).collect()
    }

    /// For a line of progress.
    pub(crate) fn describe(&self, trial: &Trial) -> String {
        let words: Vec<_> = self.strikes.iter().map(|it| it.word.as_str()).collect();
        let faults = match words.is_empty() {
            true => "no faults".into(),
            false => words.join(" and "),
        };
        let rate = self.rate.map(|it| format!(", rate {it}"));
        format!(
            "{}, {faults}, {} s (reads {}%, keys {}, clients {}{})",
            self.workload,
            trial.time_limit().as_secs(),
            self.read_fraction * 100.0,
            self.key_count,
            trial.clients,
            rate.unwrap_or_default()
        )
    }
}

impl Guide {
    pub(crate) fn new(space: Space, strategy: &Strategy) -> Self {
        Self {
            unopened: space.workloads.iter().rev().cloned().collect(),
            space,
            rng: Xoshiro256PlusPlus::seed_from_u64(strategy.seed),
            is_uniform: strategy.is_uniform,
            drawn: 0,
            trickles: 0,
            races: 0,
            experience: BTreeMap::new(),
            errors: BTreeSet::new(),
        }
    }

    /// The next test that fits into `remaining`, if one does.
    pub(crate) fn next(
        &mut self,
        jobs: usize,
        overhead: Duration,
        remaining: Duration,
    ) -> Option<(Mix, Trial)> {
        let is_opening = !self.is_uniform && (self.drawn < jobs || !self.unopened.is_empty());
        let has_trickled = self.trickles >= TRICKLES_OF_A_WORKLOAD * self.space.workloads.len();
        // Experience has no say in these two. A race needs the same plain test again and again.
        let plan = match self.is_uniform {
            _ if is_opening => Plan::Race,
            true => self.pick(UNIFORM_PLANS),
            false if jobs == 1 && self.rng.random_ratio(1, JOBS_FOR_A_RACE as u32) => Plan::Race,
            false if jobs > 1 && self.races * JOBS_FOR_A_RACE < jobs => Plan::Race,
            false if has_trickled => self.pick(&PLANS[1..]),
            false => self.pick(PLANS),
        };
        let workload = self.pick_workload(plan)?;
        let mut lot = Vec::new();
        for _ in 0..20 * MIXES_IN_A_LOT {
            let mut mix = self.draw(&workload, plan);
            if is_opening {
                self.open(&mut mix);
            }
            lot.extend((mix.time_limit() + overhead < remaining).then_some(mix));
            let takes_first = self.is_uniform || !matches!(plan, Plan::Faults(_));
            if is_opening || lot.len() == if takes_first { 1 } else { MIXES_IN_A_LOT } {
                break;
            }
        }
        let seconds = |mix: &Mix| (mix.time_limit() + overhead).as_secs_f64();
        let worth = |mix: &Mix| self.promise(mix) / seconds(mix).powf(THRIFT);
        let mix = lot
            .into_iter()
            .max_by(|a, b| worth(a).total_cmp(&worth(b)))?;
        self.count(&mix, 1.0, 0.0);
        let trial = self.trial(&mix)?;
        self.drawn += 1;
        self.races += usize::from(plan == Plan::Race);
        Some((mix, trial))
    }

    /// Each workload begins with the settings that `circlet run` has.
    fn open(&mut self, mix: &mut Mix) {
        (mix.pace, mix.clients) = (OPENING_PACE, CLIENTS[0].0);
        if let Some(workload) = self.unopened.pop() {
            mix.workload = workload;
            (mix.read_fraction, mix.key_count) = (READ_FRACTIONS[0].0, KEY_COUNTS[0].0);
        }
    }

    fn pick<T: Copy>(&mut self, choices: Choices<T>) -> T {
        let weight = |choice: &(T, f64)| if self.is_uniform { 1.0 } else { choice.1 };
        let chosen = choices.choose_weighted(&mut self.rng, weight);
        chosen.expect("the weights are positive").0
    }

    fn pick_workload(&mut self, plan: Plan) -> Option<String> {
        let workloads = &self.space.workloads;
        if plan == Plan::Trickle {
            self.trickles += 1;
            return workloads.iter().cycle().nth(self.trickles).cloned();
        }
        let weight = |it: &String| match plan {
            _ if self.is_uniform || *it != workloads[0] => 1.0,
            Plan::Race => WEIGHT_OF_USUAL_WORKLOAD.max(workloads.len() as f64),
            _ => WEIGHT_OF_USUAL_WORKLOAD,
        };
        workloads
            .choose_weighted(&mut self.rng, weight)
            .ok()
            .cloned()
    }

    fn draw(&mut self, workload: &str, plan: Plan) -> Mix {
        let fault_count = match plan {
            Plan::Faults(count) => count,
            Plan::Race | Plan::Trickle => 0,
        };
        let mut strikes: Vec<Strike> = Vec::new();
        for _ in 0..fault_count {
            let all = &self.space.strikes;
            let weight = |strike: &Strike| match self.is_uniform {
                _ if strikes.iter().any(|it| it.name == strike.name) => 0.0,
                true => 1.0,
                false => {
                    let aims = all.iter().filter(|it| it.name == strike.name);
                    kind_weight(strike.kind) * aim_weight(strike)
                        / aims.map(aim_weight).sum::<f64>()
                }
            };
            let chosen = all.choose_weighted(&mut self.rng, weight).ok().cloned();
            strikes.extend(chosen);
        }
        let (read_fractions, key_counts, clients) = match plan {
            Plan::Race => (RACE_READ_FRACTIONS, RACE_KEY_COUNTS, RACE_CLIENTS),
            Plan::Trickle => (&READ_FRACTIONS[..1], &RACE_KEY_COUNTS[..2], &CLIENTS[..1]),
            Plan::Faults(_) => (READ_FRACTIONS, KEY_COUNTS, CLIENTS),
        };
        let (rate, pace) = match plan {
            Plan::Race => (None, self.pick(RACE_PACES)),
            Plan::Trickle => (Some(TRICKLE_RATE), TRICKLE_PACE),
            Plan::Faults(_) => (self.pick(RATES), self.pick(PACES)),
        };
        Mix {
            workload: workload.into(),
            rate,
            plan,
            strikes,
            pace,
            read_fraction: self.pick(read_fractions),
            key_count: self.pick(key_counts),
            clients: self.pick(clients),
        }
    }

    fn promise(&self, mix: &Mix) -> f64 {
        let of_feature = |(feature, weight): (String, f64)| {
            let known = self.experience.get(&feature);
            weight * known.map_or(1.0, |it| (1.0 + it.stirred) / (1.0 + it.tried))
        };
        mix.features().into_iter().map(of_feature).sum()
    }

    fn count(&mut self, mix: &Mix, tried: f64, stirred: f64) {
        for (feature, _) in mix.features() {
            let experience = self.experience.entry(feature).or_default();
            experience.tried += tried;
            experience.stirred += stirred;
        }
    }

    fn trial(&mut self, mix: &Mix) -> Option<Trial> {
        let seed = self.rng.random::<u32>().into();
        let words: Vec<_> = mix.strikes.iter().map(|it| it.word.as_str()).collect();
        let interval = Duration::from_millis(mix.pace.0);
        let schedule = self
            .space
            .schedule(&words, interval, mix.time_limit(), seed);
        // A transfer needs two accounts.
        let key_count = mix.key_count.max(1 + usize::from(mix.workload == "bank"));
        let mut flags = vec!["-w".into(), mix.workload.clone()];
        flags.extend(self.space.claim(&mix.workload));
        flags.extend(["--read-fraction".into(), mix.read_fraction.to_string()]);
        flags.extend(["--key-count".into(), key_count.to_string()]);
        flags.extend(
            mix.rate
                .iter()
                .flat_map(|it| ["--rate".into(), it.to_string()]),
        );
        let clients = (self.space.usual_clients as f64 * mix.clients) as usize;
        Some(Trial {
            workload: mix.workload.clone(),
            flags,
            seed,
            clients: clients.max(self.space.ring.nodes().len()).max(2),
            schedule: schedule.ok()?,
        })
    }

    pub(crate) fn learn(&mut self, mix: &Mix, outcome: &Outcome) {
        self.races -= usize::from(mix.plan == Plan::Race);
        let mut has_new_error = false;
        for error in &outcome.errors {
            has_new_error |=
                self.errors.len() < MOST_ERROR_KINDS && self.errors.insert(error.clone());
        }
        let signs = [
            (has_new_error, 0.5),
            (outcome.info_count > 0, 0.25),
            (outcome.changed_leader, 0.5),
        ];
        let stirred = signs.iter().filter(|it| it.0).map(|it| it.1).sum();
        if !outcome.symptoms.is_empty() {
            self.count(mix, COST_OF_REPEATING - 1.0, 0.0);
        } else if outcome.doubt.is_none() {
            self.count(mix, 0.0, stirred);
        }
    }
}

/// The plain faults are behind most of the anomalies that have been published.
fn kind_weight(kind: Kind) -> f64 {
    match kind {
        Kind::Partition | Kind::Kill | Kind::PowerCut => 5.0,
        Kind::Pause => 3.0,
        _ => 1.0,
    }
}

/// A fault that spares the leader and one copy of the data seldom matters.
fn aim_weight(strike: &Strike) -> f64 {
    match strike.word.rsplit(':').next() {
        Some("primaries") => 3.0,
        Some("all") if strike.trouble == crate::cause::CRASH => 3.0,
        _ => 1.0,
    }
}
