//! Hunts in made-up systems, whose bugs are functions of the test and whose time is counted.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use circlet_checker::{Level, Verdict};
use circlet_nemesis::{Episode, Kind, Node, Ring, Schedule};
use futures_util::FutureExt;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::cause::{self, Cause};
use crate::coverage::Coverage;
use crate::guide::Guide;
use crate::lab::Lab;
use crate::outcome::{Doubt, Outcome};
use crate::search::{Search, Strategy};
use crate::shrink::Shrinker;
use crate::smaller;
use crate::space::Space;
use crate::trial::Trial;

const SECOND: Duration = Duration::from_secs(1);
/// Marks a test that runs with no other beside it.
const ALONE: &str = "alone";
const N3: u16 = 3;

/// Gives each symptom or doubt of a test, with its chance.
type Bugs = fn(&Trial) -> Vec<(&'static str, f64)>;

struct Pretence {
    bugs: Bugs,
    rng: RefCell<Xoshiro256PlusPlus>,
    jobs: Cell<usize>,
    elapsed: Cell<Duration>,
    limit: Cell<Duration>,
    trials: RefCell<Vec<Trial>>,
}

impl Pretence {
    fn new(bugs: Bugs, seed: u64) -> Self {
        Self {
            bugs,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed).into(),
            jobs: 4.into(),
            elapsed: Cell::default(),
            limit: (600 * SECOND).into(),
            trials: RefCell::default(),
        }
    }

    fn search(&self, seed: u64) -> anyhow::Result<(Vec<Cause>, Coverage)> {
        self.search_in(space(), seed)
    }

    fn search_in(&self, space: Space, seed: u64) -> anyhow::Result<(Vec<Cause>, Coverage)> {
        let strategy = Strategy {
            seed,
            most_findings: usize::MAX,
            shrinks: true,
            is_uniform: false,
        };
        let mut search = Search::new(self, Guide::new(space, &strategy), &strategy);
        search.run().now_or_never().unwrap()?;
        Ok(search.finish())
    }
}

impl Lab for Pretence {
    async fn run(&self, trial: &Trial) -> Option<Outcome> {
        let took = trial.time_limit() + self.overhead();
        if self.remaining() <= took {
            return None;
        }
        let text = trial.schedule.to_toml();
        assert_eq!(Schedule::from_toml(&text, &ring()).unwrap(), trial.schedule);
        self.elapsed.update(|it| it + took / self.jobs() as u32);
        self.trials.borrow_mut().push(trial.clone());
        let mut signs = (self.bugs)(trial);
        signs.retain(|&(_, chance)| self.rng.borrow_mut().random_bool(chance));
        let doubts = [
            Doubt::FAILED,
            Doubt::OVERDUE,
            Doubt::STARVED,
            "client-broken",
            "no-effect",
        ];
        Some(match signs.first() {
            Some((kind, _)) if doubts.contains(kind) => {
                Outcome::without_results(kind, "why".into())
            }
            first => Outcome {
                verdict: first.map_or(Verdict::Valid, |_| Verdict::Invalid),
                symptoms: signs.iter().map(|it| it.0.into()).collect(),
                suspects: (0..trial.episodes().len()).collect(),
                took,
                ..Outcome::default()
            },
        })
    }

    async fn run_alone(&self, trial: &Trial) -> Option<Outcome> {
        let mut alone = trial.clone();
        alone.flags.push(ALONE.into());
        self.run(&alone).await
    }

    fn stop(&self) {
        self.limit.set(Duration::ZERO);
    }

    fn jobs(&self) -> usize {
        self.jobs.get()
    }

    fn halve_jobs(&self) {
        self.jobs.update(|jobs| jobs.div_ceil(2));
    }

    fn elapsed(&self) -> Duration {
        self.elapsed.get()
    }

    fn remaining(&self) -> Duration {
        self.limit.get().saturating_sub(self.elapsed())
    }

    fn overhead(&self) -> Duration {
        2 * SECOND
    }

    fn note(&self, _: &str) {}
}

fn ring() -> Ring {
    Ring::flat(1..=5)
}

fn space() -> Space {
    let mut space = Space {
        ring: ring(),
        workloads: ["list-append", "register", "set"].map(String::from).into(),
        levels: Vec::new(),
        strikes: Vec::new(),
        custom: Vec::new(),
        usual_clients: 10,
        named: BTreeSet::new(),
        left_out: Vec::new(),
    };
    let obstacles = BTreeMap::from([(Kind::Upgrade, "none".into())]);
    let all = "all".parse().unwrap();
    space.add_faults(&all, &obstacles, true).unwrap();
    space
}

fn has(trial: &Trial, kinds: &[Kind]) -> bool {
    kinds
        .iter()
        .any(|kind| trial.schedule.kinds().contains(kind))
}

fn when(holds: bool, signs: &[(&'static str, f64)]) -> Vec<(&'static str, f64)> {
    signs.iter().copied().filter(|_| holds).collect()
}

/// Each cause's faults and symptom, for each of several seeds.
fn findings(bugs: Bugs) -> impl Iterator<Item = Vec<String>> {
    (0..10).map(move |seed| {
        let (causes, _) = Pretence::new(bugs, seed).search(seed).unwrap();
        let describe = |cause: &Cause| {
            let faults = cause.trial.episodes().iter().map(|it| it.fault.name());
            format!("{} {}", Vec::from_iter(faults).join("+"), cause.symptom)
        };
        let mut findings: Vec<_> = causes.iter().map(describe).collect();
        findings.sort();
        findings
    })
}

fn long_run(words: &[&str], seed: u64) -> Trial {
    Trial {
        workload: "set".into(),
        flags: Vec::new(),
        seed,
        clients: 20,
        schedule: space()
            .schedule(words, 5 * SECOND, 120 * SECOND, seed)
            .unwrap(),
    }
}

fn shrink(lab: &Pretence, trial: Trial) -> Option<Cause> {
    lab.limit.set(3600 * SECOND);
    let failure = Outcome {
        symptoms: vec!["stale-read".into()],
        suspects: (0..trial.episodes().len()).collect(),
        ..Outcome::default()
    };
    let ring = ring();
    let shrunk = Shrinker::again(lab, &ring, trial, &failure).shrink(Duration::ZERO);
    shrunk.now_or_never().unwrap().unwrap().cause
}

#[test]
fn a_sound_system_gets_every_workload_without_faults_first_and_then_every_fault() {
    let lab = Pretence::new(|_| Vec::new(), 1);
    let (causes, coverage) = lab.search(1).unwrap();
    assert!(causes.is_empty() && coverage.doubt.is_none());
    let trials = lab.trials.borrow();
    let first: Vec<_> = trials[..3].iter().map(Trial::describe).collect();
    let calm = ["list-append", "register", "set"].map(|it| format!("{it}, no faults, 2 s"));
    assert_eq!(first, calm);
    for &kind in Kind::ALL {
        let is_tried = trials.iter().any(|trial| has(trial, &[kind]));
        assert_eq!(is_tried, kind != Kind::Upgrade, "{kind}");
    }
    let episodes = trials.iter().flat_map(Trial::episodes);
    for episode in episodes.filter(|it| it.fault.kind().destroys_data()) {
        assert!(episode.when_healthy && episode.fault.nodes().len() == 1);
    }
}

#[test]
fn one_of_four_tests_is_always_a_race_and_every_workload_gets_a_trickle() {
    let strategy = Strategy {
        seed: 1,
        most_findings: 1,
        shrinks: false,
        is_uniform: false,
    };
    let mut guide = Guide::new(space(), &strategy);
    let (mut running, mut trickled) = (VecDeque::new(), BTreeSet::new());
    for number in 0..60 {
        let (mix, trial) = guide.next(4, SECOND, 600 * SECOND).unwrap();
        let is_paced = trial.flags.iter().any(|it| it == "--rate");
        let is_calm = mix.strikes.is_empty();
        trickled.extend((is_calm && is_paced).then_some(trial.workload));
        running.push_back((mix, is_calm && !is_paced));
        if running.len() == 4 {
            let races = running.iter().filter(|it| it.1).count();
            assert!(races == 1 || number < 8, "{races} at test {number}");
            guide.learn(&running.pop_front().unwrap().0, &Outcome::default());
        }
    }
    assert_eq!(trickled.len(), 3);
}

#[test]
fn one_bug_with_many_symptoms_is_one_finding_with_the_plainest_fault() {
    let bugs: Bugs = |trial| {
        let symptoms: &[_] = match trial.workload.as_str() {
            "list-append" => &[("lost-write", 0.9), ("G-single-item", 0.9)],
            "register" => &[("nonlinearizable", 0.9)],
            _ => &[("lost-write", 0.9), ("stale-read", 0.5)],
        };
        when(
            has(trial, &[Kind::Kill, Kind::PowerCut, Kind::Wipe]),
            symptoms,
        )
    };
    findings(bugs).for_each(|found| assert_eq!(found, ["kill lost-write"]));
}

#[test]
fn bugs_that_need_different_faults_are_told_apart_even_behind_one_that_needs_none() {
    let bugs: Bugs = |trial| {
        let bugs = [
            when(has(trial, &[Kind::Kill]), &[("lost-write", 0.9)]),
            when(trial.workload == "list-append", &[("G2-item", 1.0)]),
            when(has(trial, &[Kind::Partition]), &[("stale-read", 0.9)]),
            when(has(trial, &[Kind::Pause]), &[("node-died", 1.0)]),
        ];
        bugs.concat()
    };
    let all = [
        " G2-item",
        "kill lost-write",
        "partition stale-read",
        "pause node-died",
    ];
    findings(bugs).for_each(|found| assert_eq!(found, all));
}

#[test]
fn a_long_run_shrinks_to_the_fault_the_node_the_time_and_the_clients_that_it_needs() {
    let bugs: Bugs = |trial| {
        let strikes = |it: &Episode| {
            let is_long = it.lasts >= Some(2 * SECOND);
            is_long && it.fault.kind() == Kind::Pause && it.fault.nodes().contains(&Node::new(N3))
        };
        let is_struck = trial.episodes().iter().any(strikes);
        when(is_struck && trial.clients >= 3, &[("stale-read", 1.0)])
    };
    for seed in 0..10 {
        let trial = long_run(&["kill", "pause:all", "partition", "loss"], seed);
        let cause = shrink(&Pretence::new(bugs, seed), trial).unwrap();
        let summary = cause.summary();
        assert!(summary.starts_with("set, one pause of n3, "), "{summary}");
        assert!(
            summary.ends_with(": stale-read in 10 of 10 runs"),
            "{summary}"
        );
        assert!(cause.trial.time_limit() <= 5 * SECOND && cause.trial.clients <= 5);
    }
}

#[test]
fn a_failure_that_needs_two_faults_and_luck_keeps_both_and_has_its_rate_measured() {
    let bugs: Bugs = |trial| {
        let has_both = has(trial, &[Kind::Kill]) && has(trial, &[Kind::Loss]);
        when(has_both, &[("stale-read", 0.5)])
    };
    let mut reproduced = 0;
    for seed in 0..20 {
        let trial = long_run(&["kill", "pause", "partition", "loss"], seed);
        let cause = shrink(&Pretence::new(bugs, seed), trial).unwrap();
        assert_eq!((cause.trial.episodes().len(), cause.tried), (2, 10));
        reproduced += cause.reproduced;
    }
    assert!((80..140).contains(&reproduced), "{reproduced} of 200");
}

#[test]
fn a_failure_that_never_comes_again_is_no_finding_of_a_shrink_and_stays_one_of_a_hunt() {
    let lab = Pretence::new(|_| Vec::new(), 1);
    assert!(shrink(&lab, long_run(&["kill"], 1)).is_none());

    thread_local!(static RUNS: Cell<u32> = const { Cell::new(0) });
    let once: Bugs = |_| when(RUNS.replace(RUNS.get() + 1) == 20, &[("G1a", 1.0)]);
    let (causes, _) = Pretence::new(once, 1).search(1).unwrap();
    assert!(causes[0].summary().ends_with("G1a in 1 of 10 runs"));
}

#[test]
fn a_failure_in_the_last_moment_is_a_finding() {
    let lab = Pretence::new(|_| vec![("lost-write", 1.0)], 1);
    lab.limit.set(Duration::from_millis(4500));
    let (causes, _) = lab.search(1).unwrap();
    assert!(causes[0].summary().ends_with("lost-write in 1 of 1 run"));
}

#[test]
fn unknown_runs_are_no_findings_and_cover_nothing() {
    let doubt = |bugs: Bugs| {
        let (causes, coverage) = Pretence::new(bugs, 1).search(1).unwrap();
        assert!(causes.is_empty());
        coverage.doubt
    };
    assert!(doubt(|trial| when(trial.needs_schedule(), &[("no-effect", 1.0)])).is_some());
    assert!(doubt(|trial| when(has(trial, &[Kind::Loss]), &[("no-effect", 1.0)])).is_none());
    assert!(doubt(|trial| when(has(trial, &[Kind::Loss]), &[(Doubt::OVERDUE, 1.0)])).is_some());
}

#[test]
fn a_workload_that_the_client_cannot_run_is_left_out() {
    let lab = Pretence::new(
        |it| when(it.workload != "set", &[("client-broken", 1.0)]),
        1,
    );
    let (_, coverage) = lab.search(1).unwrap();
    assert_eq!(
        coverage.left_out[1..],
        ["list-append: why", "register: why"]
    );
    assert!(
        lab.trials.borrow()[8..]
            .iter()
            .all(|it| it.workload == "set")
    );
    assert_eq!(coverage.doubt, None);
}

#[test]
fn a_system_that_does_not_start_is_tried_alone_and_then_given_up() {
    let lab = Pretence::new(|_| vec![(Doubt::FAILED, 1.0)], 1);
    assert_eq!(lab.search(1).err().unwrap().to_string(), "why");
    assert_eq!(lab.jobs(), 1);
    assert!(lab.trials.borrow().len() < 12);
}

#[test]
fn fewer_tests_run_at_once_if_they_starve_without_faults() {
    let jobs_after = |bugs: Bugs| {
        let lab = Pretence::new(bugs, 1);
        lab.search(1).unwrap();
        lab.jobs()
    };
    assert_eq!(jobs_after(|_| vec![(Doubt::STARVED, 1.0)]), 1);
    let under_faults: Bugs = |trial| when(trial.needs_schedule(), &[(Doubt::STARVED, 1.0)]);
    assert_eq!(jobs_after(under_faults), 4);
}

#[test]
fn a_hunt_is_not_valid_if_what_the_user_named_never_had_a_verdict() {
    let doubt = |bugs: Bugs| {
        let (mut space, faults) = (space(), "kill,pause,loss".parse().unwrap());
        space.strikes.clear();
        space.add_faults(&faults, &BTreeMap::new(), true).unwrap();
        space.named.insert("set".into());
        Pretence::new(bugs, 1).search_in(space, 1).unwrap().1.doubt
    };
    let idle = doubt(|it| when(has(it, &[Kind::Loss]), &[("no-effect", 1.0)]));
    assert_eq!(idle.unwrap(), "no test of loss had a verdict");
    let broken = doubt(|it| when(it.workload == "set", &[("client-broken", 1.0)]));
    assert_eq!(broken.unwrap(), "no test of set had a verdict");
    assert_eq!(doubt(|_| vec![("no-effect", 0.1)]), None);
}

#[test]
fn a_death_that_only_comes_beside_an_anomaly_is_not_lost_in_shrinking() {
    let bugs: Bugs = |_| vec![("lost-write", 1.0), ("node-died", 0.2)];
    for seed in 0..10 {
        let (causes, _) = Pretence::new(bugs, seed).search(seed).unwrap();
        assert!(causes.iter().any(|it| it.shown.shows("node-died")));
        assert!(causes.len() <= 2);
    }
}

#[test]
fn a_rare_failure_without_faults_and_a_common_one_with_them_do_not_hide_each_other() {
    let loss = || Outcome {
        symptoms: vec!["lost-write".into()],
        ..Outcome::default()
    };
    let cause = |(words, reproduced): (&[&str], u64)| Cause {
        reproduced,
        tried: 10,
        ..Cause::seen_once(long_run(words, 1), "lost-write".into(), loss(), SECOND)
    };
    let count = |first, second| {
        let (mut causes, second) = (vec![cause(first)], cause(second));
        if cause::unexplained(&mut causes, &second.trial, &loss()).is_some() {
            cause::add(&mut causes, second);
        }
        causes.len()
    };
    assert_eq!(count((&[], 1), (&["kill"], 9)), 2);
    assert_eq!(count((&["kill"], 9), (&[], 1)), 2);
    assert_eq!(count((&[], 1), (&["kill"], 2)), 1);
    assert_eq!(count((&[], 5), (&["kill"], 9)), 1);
}

#[test]
fn a_run_without_faults_shrinks_though_there_is_no_time_to_repeat_it() {
    let mut trial = long_run(&[], 1);
    trial.schedule.time_limit = Some(7200 * SECOND);
    let lab = Pretence::new(|_| vec![("stale-read", 1.0)], 1);
    assert!(shrink(&lab, trial).unwrap().trial.time_limit() <= SECOND);
}

#[test]
fn a_shrink_does_not_blame_the_system_for_the_calm_that_it_took_away() {
    let bugs: Bugs = |trial| match trial.time_limit() < 3 * SECOND {
        true => vec![("unavailable", 1.0)],
        false => vec![("stale-read", 1.0)],
    };
    let (lab, ring) = (Pretence::new(bugs, 1), ring());
    let failure = Outcome {
        symptoms: vec!["stale-read".into()],
        ..Outcome::default()
    };
    let shrunk = Shrinker::again(&lab, &ring, long_run(&[], 1), &failure).shrink(Duration::ZERO);
    assert!(shrunk.now_or_never().unwrap().unwrap().strays.is_empty());
}

#[test]
fn each_test_is_held_to_the_claimed_levels_that_mean_something_for_its_workload() {
    let (lab, mut space) = (Pretence::new(|_| Vec::new(), 1), space());
    space.levels = vec![Level::Serializable, Level::Linearizable];
    lab.search_in(space, 1).unwrap();
    let trials = lab.trials.borrow();
    assert_eq!(trials[0].flags[1..4], ["list-append", "-c", "serializable"]);
    assert_eq!(trials[1].flags[1..4], ["register", "-c", "linearizable"]);
}

#[test]
fn a_finding_is_named_after_the_gravest_symptom_though_another_came_first() {
    let bugs: Bugs = |_| vec![("stale-read", 1.0), ("garbage-read", 0.5)];
    findings(bugs).for_each(|found| assert_eq!(found, [" garbage-read"]));
}

#[test]
fn no_smaller_test_has_an_overlap_a_target_or_a_cut_that_the_larger_lacks() {
    let overlaps = |a: &Episode, b: &Episode| {
        let end = |it: &Episode| it.at + it.lasts.unwrap();
        a.at < end(b) && b.at < end(a)
    };
    let steps = [
        smaller::fewer_targets,
        smaller::shorter_faults,
        smaller::less_calm,
    ];
    for seed in 0..30 {
        let trial = long_run(&["kill", "wipe", "partition", "delay", "reconfigure"], seed);
        for small in steps.iter().flat_map(|step| step(&trial, &ring())) {
            let pairs: Vec<_> = small.episodes().iter().zip(trial.episodes()).collect();
            for (new, old) in &pairs {
                let (nodes, cut) = (old.fault.nodes(), old.fault.cut());
                assert!(new.fault.nodes().iter().all(|node| nodes.contains(node)));
                let mut cuts = new.fault.cut().into_iter().flat_map(|it| it.cuts());
                assert!(cuts.all(|(from, to)| cut.unwrap().drops(from, to)));
                assert!(new.lasts <= old.lasts && new.when_healthy == old.when_healthy);
                assert!(
                    pairs
                        .iter()
                        .all(|it| overlaps(new, it.0) == overlaps(old, it.1))
                );
            }
        }
    }
}

#[test]
fn a_failure_that_comes_only_beside_other_tests_says_so() {
    let came_alone = |bugs: Bugs| {
        let cause = shrink(&Pretence::new(bugs, 1), long_run(&["kill"], 1));
        cause.unwrap().came_alone
    };
    assert_eq!(came_alone(|_| vec![("stale-read", 1.0)]), Some(true));
    let crowded: Bugs = |trial| when(trial.flags != [ALONE], &[("stale-read", 1.0)]);
    assert_eq!(came_alone(crowded), Some(false));
}
