//! Theorems 1 to 11 of Kumar and Agarwal (2014), on every system of up to eight nodes.

use std::sync::LazyLock;

use circlet_quorum::{Family, NodeSet, Ring};
use proptest::prelude::*;

use crate::oracle::{Oracle, Quorums, any_inside, subsets, system, systems};
use crate::{list, seeded, uneven_spec};

static SYSTEMS: LazyLock<Vec<(Ring, Oracle)>> = LazyLock::new(|| systems(8));

fn of(family: Family) -> Vec<&'static (Ring, Oracle)> {
    let all = SYSTEMS.iter();
    let found: Vec<_> = all.filter(|(r, _)| r.spec().family() == family).collect();
    assert!(found.len() >= 8);
    found
}

fn all_meet(left: &Quorums, right: &Quorums) -> bool {
    left.iter().all(|a| right.iter().all(|&b| a.intersects(b)))
}

fn reads_meet_writes(family: Family) {
    for (ring, oracle) in of(family) {
        assert!(all_meet(&oracle.reads, &oracle.writes), "{ring:?}");
    }
}

fn writes_meet(family: Family) {
    for (ring, oracle) in of(family) {
        assert!(all_meet(&oracle.writes, &oracle.writes), "{ring:?}");
    }
}

/// Asserts that each quorum of `special` is one of `general` on the same arcs, and says whether the
/// two always have the same quorums.
fn is_special_case(special: Family, general: Family) -> bool {
    let mut same = true;
    for (ring, narrow) in of(special) {
        let (arcs, t) = (list(ring.spec().arc_sizes()), ring.spec().writing_arcs());
        let (_, wide) = system(&format!("{general}:{arcs}:{t}"));
        assert!(narrow.reads.is_subset(&wide.reads), "{ring:?}");
        assert!(narrow.writes.is_subset(&wide.writes), "{ring:?}");
        same &= narrow.reads == wide.reads && narrow.writes == wide.writes;
    }
    same
}

fn writing_all_arcs_is_rowa(family: Family) {
    for (ring, _) in of(family) {
        if ring.spec().writing_arcs() == ring.arcs().len() {
            for nodes in subsets(ring.nodes()) {
                assert_eq!(ring.has_read_quorum(nodes), !nodes.is_empty());
                assert_eq!(ring.has_write_quorum(nodes), nodes == ring.nodes());
            }
        }
    }
    assert!(is_special_case(Family::Rowa, family));
}

#[test]
fn rings_recognise_exactly_the_quorums_of_the_definitions() {
    for (ring, oracle) in SYSTEMS.iter() {
        for up in subsets(ring.nodes()) {
            let found = (ring.has_read_quorum(up), ring.has_write_quorum(up));
            let expected = (
                any_inside(&oracle.reads, up),
                any_inside(&oracle.writes, up),
            );
            assert_eq!(found, expected, "{ring:?} {up}");
        }
    }
}

#[test]
fn theorem_1_alpha_reads_meet_writes() {
    reads_meet_writes(Family::Alpha);
}

#[test]
fn theorem_2_alpha_writes_meet() {
    writes_meet(Family::Alpha);
}

#[test]
fn theorem_3_rowa_is_alpha() {
    writing_all_arcs_is_rowa(Family::Alpha);
}

#[test]
fn theorem_4_grid_is_a_narrower_alpha() {
    assert!(!is_special_case(Family::Grid, Family::Alpha));
}

#[test]
fn theorem_5_diamond_is_alpha() {
    assert!(is_special_case(Family::Diamond, Family::Alpha));
}

#[test]
fn theorem_6_dspace_is_a_narrower_alpha() {
    assert!(!is_special_case(Family::DSpace, Family::Alpha));
}

#[test]
fn theorem_7_generalized_grid_is_a_narrower_alpha() {
    assert!(!is_special_case(Family::GeneralizedGrid, Family::Alpha));
    assert!(!is_special_case(
        Family::MultidimGrid,
        Family::GeneralizedGrid
    ));
}

#[test]
fn theorem_8_beta_reads_meet_writes() {
    reads_meet_writes(Family::Beta);
}

#[test]
fn theorem_9_beta_writes_meet() {
    writes_meet(Family::Beta);
}

#[test]
fn theorem_10_rowa_is_beta() {
    writing_all_arcs_is_rowa(Family::Beta);
}

#[test]
fn theorem_11_majority_is_beta() {
    assert!(is_special_case(Family::Majority, Family::Beta));
}

/// The paper's rule for updates rests on this.
#[test]
fn every_read_quorum_lies_in_a_write_quorum() {
    for (ring, oracle) in SYSTEMS.iter() {
        for read in &oracle.reads {
            let mut writes = oracle.writes.iter();
            assert!(
                writes.any(|&write| read.is_subset(write)),
                "{ring:?} {read}"
            );
        }
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn in_large_systems_no_quorum_avoids_a_write_quorum(
        spec in uneven_spec(16, 8),
        order in Just((0..128).collect::<Vec<usize>>()).prop_shuffle(),
    ) {
        let ring = Ring::new(spec).unwrap();
        let mut write = ring.nodes();
        for &id in order.iter().filter_map(|&seat| ring.seats().get(seat)) {
            if ring.has_write_quorum(write - NodeSet::of(id)) {
                write.remove(id);
            }
        }
        prop_assert!(ring.has_write_quorum(write));
        prop_assert!(!ring.has_read_quorum(ring.nodes() - write));
        prop_assert!(!ring.has_write_quorum(ring.nodes() - write));
    }
}
