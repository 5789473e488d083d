use circlet_quorum::{NodeId, Spec};
use microlp::ComparisonOp::{Eq, Le};
use microlp::{OptimizationDirection, Problem};
use proptest::prelude::*;

use crate::oracle::{Oracle, Quorums, systems};
use crate::{assert_close, p, seeded, uneven_spec};

/// The textbook program, with a variable for each quorum.
fn load_by_enumeration(spec: &Spec, read_fraction: f64) -> f64 {
    let oracle = Oracle::new(spec);
    let mut problem = Problem::new(OptimizationDirection::Minimize);
    let load = problem.add_var(1.0, (0.0, f64::INFINITY));
    let mut distribute = |quorums: Quorums, total| {
        let share = |quorum| (quorum, problem.add_var(0.0, (0.0, 1.0)));
        let shares: Vec<_> = quorums.into_iter().map(share).collect();
        problem.add_constraint(shares.iter().map(|&(_, share)| (share, 1.0)), Eq, total);
        shares
    };
    let mut shares = distribute(oracle.reads, read_fraction);
    shares.extend(distribute(oracle.writes, 1.0 - read_fraction));
    for (id, &capacity) in (1..).map_while(NodeId::new).zip(spec.capacities()) {
        let used = shares.iter().filter(|(quorum, _)| quorum.contains(id));
        let work = used.map(|&(_, share)| (share, 1.0));
        problem.add_constraint(work.chain([(load, -(capacity as f64))]), Le, 0.0);
    }
    problem
        .solve()
        .unwrap()
        .into_solution()
        .unwrap()
        .objective()
}

fn check(spec: &Spec, read_fraction: f64) {
    let expected = load_by_enumeration(spec, read_fraction);
    let found = spec.load(p(read_fraction)).unwrap();
    assert_close(found, expected, 1e-6, (spec, read_fraction));
}

#[test]
fn load_matches_the_textbook_program_on_every_small_system() {
    for (ring, _) in systems(6) {
        for read_fraction in [0.0, 0.5, 0.9, 1.0] {
            check(ring.spec(), read_fraction);
        }
    }
}

#[test]
fn extreme_capacities_and_fractions_are_solved() {
    for text in [
        "alpha:1,2,3:2@100000,1,7,1,100000,3",
        "beta:1,2,2:2@1,4x100000",
    ] {
        for read_fraction in [0.0, 1e-12, 0.9, 1.0 - 1e-12, 1.0] {
            check(&crate::spec(text), read_fraction);
        }
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn load_matches_the_textbook_program(spec in uneven_spec(5, 3), read_fraction in 0.0..=1.0) {
        check(&spec, read_fraction);
    }
}
