use std::collections::BTreeMap;

use circlet_quorum::{NodeSet, Ring};

use crate::oracle::{Oracle, Quorums, any_inside, subsets, system, systems};
use crate::{assert_close, p, spec};

fn samples() -> Vec<(Ring, Oracle)> {
    let larger = [
        "alpha:1,4,4:2",
        "alpha:2,2,3,5:2",
        "beta:1,1,2,3,5:3",
        "dspace:3x4",
        "multidim-grid:4x3:2",
        "multidim-grid:4x3:3",
        "generalized-grid:4x3:3",
    ];
    systems(7).into_iter().chain(larger.map(system)).collect()
}

fn most_disjoint(quorums: &Quorums, nodes: NodeSet) -> usize {
    let mut best = BTreeMap::new();
    for set in subsets(nodes) {
        let inside = quorums.iter().filter(|quorum| quorum.is_subset(set));
        let most = inside.map(|&quorum| 1 + best[&(set - quorum)]).max();
        best.insert(set, most.unwrap_or(0));
    }
    best[&nodes]
}

#[test]
fn counts_match_enumeration() {
    for (ring, Oracle { reads, writes }) in samples() {
        let (spec, all) = (ring.spec(), ring.nodes());
        let sizes = |quorums: &Quorums| {
            let sizes = quorums.iter().map(|quorum| quorum.len());
            sizes.clone().min().unwrap()..=sizes.max().unwrap()
        };
        assert_eq!(spec.read_quorum_sizes(), sizes(&reads), "{spec}");
        assert_eq!(spec.write_quorum_sizes(), sizes(&writes), "{spec}");
        assert_eq!(spec.read_capacity(), most_disjoint(&reads, all), "{spec}");

        let harmless = subsets(all).filter(|&down| any_inside(&reads, all - down));
        let most = harmless.map(NodeSet::len).max();
        assert_eq!(Some(spec.fault_tolerance()), most, "{spec}");

        let worst_case = |works: &dyn Fn(NodeSet) -> bool| {
            let fatal = subsets(all).filter(|&down| !works(all - down));
            fatal.map(NodeSet::len).min().unwrap() - 1
        };
        let expected = [
            worst_case(&|up| any_inside(&reads, up)),
            worst_case(&|up| any_inside(&writes, up)),
            worst_case(&|up| any_inside(&reads, up) && 2 * up.len() > all.len()),
        ];
        let found = [
            spec.read_resilience(),
            spec.write_resilience(),
            spec.resilience(),
        ];
        assert_eq!(found, expected, "{spec}");
    }
}

#[test]
fn availability_matches_enumeration() {
    for (ring, oracle) in samples() {
        let (spec, all) = (ring.spec(), ring.nodes());
        for up in [0.0f64, 0.3, 0.9, 1.0 - 1e-12, 1.0] {
            let chance =
                |s: NodeSet| up.powi(s.len() as i32) * (1.0 - up).powi((all - s).len() as i32);
            let total = |quorums| {
                subsets(all)
                    .filter(|&s| any_inside(quorums, s))
                    .map(chance)
                    .sum()
            };
            assert_close(
                spec.read_availability(p(up)),
                total(&oracle.reads),
                1e-12,
                spec,
            );
            assert_close(
                spec.write_availability(p(up)),
                total(&oracle.writes),
                1e-12,
                spec,
            );
        }
    }
}

#[test]
fn the_printed_formulas_are_corrected() {
    let availability = spec("beta:16x1:15").read_availability(p(0.5));
    assert_close(
        availability,
        1.0 - 17.0 / 65536.0,
        1e-15,
        "printed: 9171.755",
    );
    assert_eq!(spec("beta:3x2:2").read_capacity(), 3);
    assert_eq!(spec("alpha:1,4,4:2").read_capacity(), 5);
}

#[test]
fn large_systems_stay_exact() {
    let majority = spec("majority:1001");
    assert_close(majority.read_availability(p(0.5)), 0.5, 1e-12, "symmetry");
    assert_close(majority.write_availability(p(0.5)), 0.5, 1e-12, "symmetry");
    assert_eq!(spec("beta:1000x1:999").read_capacity(), 500);

    // With two arcs, a whole arc and a line exist exactly when a grid's write quorum does.
    let by_lines = spec("dspace:2x500").write_availability(p(0.999));
    let by_arcs = spec("grid:2x500").write_availability(p(0.999));
    assert_close(by_lines, by_arcs, 1e-12, "two arcs");
}
