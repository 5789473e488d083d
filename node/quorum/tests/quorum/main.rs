//! Checks the crate against slow, obvious definitions.

mod analysis;
mod formats;
mod load;
mod oracle;
mod pick;
mod plan;
mod quoracle;
mod theorems;

use circlet_quorum::{Probability, Ring, Spec};
use proptest::test_runner::{Config, RngSeed};
use rand::SeedableRng;
use rand::rngs::StdRng;

fn spec(text: &str) -> Spec {
    text.parse().unwrap()
}

fn ring(text: &str) -> Ring {
    Ring::new(spec(text)).unwrap()
}

fn p(value: f64) -> Probability {
    Probability::new(value).unwrap()
}

fn rng() -> StdRng {
    StdRng::seed_from_u64(1)
}

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

#[track_caller]
fn assert_close(actual: f64, expected: f64, tolerance: f64, what: impl std::fmt::Debug) {
    let close = (actual - expected).abs() <= tolerance;
    assert!(close, "{what:?}: {actual}, expected {expected}");
}

/// A spec with uneven arcs and, half of the time, uneven capacities.
fn uneven_spec(arcs: usize, size: usize) -> impl proptest::strategy::Strategy<Value = Spec> {
    use proptest::collection::vec;
    use proptest::prelude::*;
    let arcs = vec(vec(1..6usize, 1..=size), 1..=arcs);
    (arcs, any::<(bool, bool)>(), 0..1000usize).prop_map(|(arcs, (beta, weighted), t)| {
        let k = arcs.len();
        let (family, least) = if beta {
            ("beta", k / 2 + 1)
        } else {
            ("alpha", 1)
        };
        let sizes: Vec<_> = arcs.iter().map(Vec::len).collect();
        let mut text = format!("{family}:{}:{}", list(&sizes), least + t % (k + 1 - least));
        if weighted {
            text = format!("{text}@{}", list(&arcs.concat()));
        }
        spec(&text)
    })
}

fn list(numbers: &[usize]) -> String {
    let items: Vec<_> = numbers.iter().map(usize::to_string).collect();
    items.join(",")
}
