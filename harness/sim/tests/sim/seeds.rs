//! Random runs: they pass, they replay, and they fail when they should.

use std::collections::BTreeSet;

use circlet_checker::Kind;
use circlet_core::{Bug, Mark, Marks, Protocol, plant};
use circlet_sim::{Failure, Options, Plan};

use crate::ring;

fn first_failure(options: &Options, seeds: u64) -> Option<(Plan, Failure)> {
    (0..seeds).find_map(|seed| {
        let plan = Plan::draw(seed, options);
        let failure = plan.run().failure?;
        Some((plan, failure))
    })
}

#[test]
fn a_sample_of_seeds_passes_and_reaches_every_family_fault_and_mark() {
    let (mut marks, mut faults, mut families, mut ok) =
        (Marks::default(), BTreeSet::new(), BTreeSet::new(), 0);
    for seed in 0..400 {
        let plan = Plan::draw(seed, &Options::default());
        let outcome = plan.run();
        if let Some(failure) = &outcome.failure {
            panic!("seed {seed}: {failure}");
        }
        marks.merge(&outcome.marks);
        faults.extend(outcome.faults.keys().copied());
        families.insert(plan.ring().spec().family().to_string());
        ok += outcome.count(Kind::Ok);
    }
    let missed: Vec<_> = Mark::ALL
        .iter()
        .filter(|mark| marks.count(**mark) == 0)
        .collect();
    assert!(missed.is_empty(), "never reached: {missed:?}");
    assert_eq!(
        (faults.len(), families.len()),
        (17, 9),
        "{faults:?} {families:?}"
    );
    assert!(ok > 400 * 500, "only {ok} operations succeeded");
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| Plan::draw(seed, &Options::default()).trace();
    for seed in 0..4 {
        let (one, again) = (trace(seed), trace(seed));
        assert!(one.trace.len() > 100_000 && one.trace == again.trace);
        assert!(one.trace != trace(seed + 100).trace);
        assert_eq!(
            one.records,
            Plan::draw(seed, &Options::default()).run().records
        );
    }
}

#[test]
fn a_hundred_nodes_pass() {
    let mut options = Options::default();
    (options.quorum, options.operations) = (Some(ring("alpha:10x10:9")), 100);
    let outcome = Plan::draw(1, &options).run();
    assert_eq!(outcome.failure, None);
    assert!(outcome.count(Kind::Ok) > 50);
}

/// With `--nocapture`, this prints how many seeds each bug took.
#[test]
fn planted_bugs_are_caught() {
    // Scripted races catch these, which need more luck than a quick test has.
    let rare = [
        Bug::GrantorForgets,
        Bug::PurgeAtOnce,
        Bug::FenceWithoutFloor,
        Bug::MergeReachesFurthest,
        Bug::WatchMissesEarlyChange,
        Bug::LateWatcherShares,
        Bug::YieldedIntentCounts,
        Bug::LateIntentStaged,
        Bug::HiddenIntentCounts,
    ];
    for bug in Bug::ALL.iter().filter(|bug| !rare.contains(bug)) {
        plant(Some(*bug));
        let (plan, failure) =
            first_failure(&Options::default(), 2000).unwrap_or_else(|| panic!("{bug:?} got away"));
        plant(None);
        assert_eq!(plan.run().failure, None, "{bug:?} is not to blame");
        println!("{bug:?}: {} seeds, {}", plan.seed() + 1, failure.kind());
    }
}

#[test]
fn clocks_that_drift_beyond_the_bound_break_the_leases() {
    let mut options = Options::default();
    options.drift = 0.6;
    let (_, failure) = first_failure(&options, 1000).expect("a lease is outlived");
    let text = failure.to_string();
    assert!(
        text.contains("stale-read") || text.contains("serves view"),
        "{text}"
    );
}

#[test]
fn a_failure_shrinks_to_a_few_operations() {
    let mut options = Options::default();
    (options.protocol, options.quorum) = (Protocol::Published, Some(ring("beta:4x1:3")));
    let (plan, failure) = first_failure(&options, 20).expect("the published protocol is unsafe");
    let small = plan.shrink(&failure);
    assert!(
        small.operations() <= 8 && small.faults() <= 2,
        "{} operations, {} faults",
        small.operations(),
        small.faults()
    );
    assert!(!small.run().check.anomaly_types.is_empty());
}
