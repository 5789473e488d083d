use std::collections::BTreeSet;

use circlet_nemesis::Grudge;
use circlet_nemesis::shapes::{self, Shape};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

/// For each node, the nodes that it hears.
fn heard(grudge: &Grudge<usize>, nodes: &[usize]) -> Vec<Vec<usize>> {
    let by = |to| {
        nodes
            .iter()
            .copied()
            .filter(|&from| !grudge.drops(from, to))
            .collect()
    };
    nodes.iter().copied().map(by).collect()
}

/// The sizes of the distinct sets that nodes hear.
fn sizes(grudge: &Grudge<usize>, nodes: &[usize]) -> Vec<usize> {
    let distinct: BTreeSet<_> = heard(grudge, nodes).into_iter().collect();
    let mut sizes: Vec<_> = distinct.iter().map(Vec::len).collect();
    sizes.sort();
    sizes
}

#[test]
fn shapes_are_what_their_names_say() {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    for count in (3..=17).cycle().take(150) {
        let nodes = &(0..count).collect::<Vec<_>>();
        let half = count / 2;
        assert_eq!(sizes(&shapes::one(nodes, rng), nodes), [1, count - 1]);
        assert_eq!(
            sizes(&shapes::majority(nodes, rng), nodes),
            [half, count - half]
        );
        assert_eq!(heard(&shapes::halves(nodes), nodes)[0], nodes[..half]);
        assert!(sizes(&shapes::minority_third(nodes, rng), nodes)[0] * 3 < count.max(4));
        assert_eq!(
            sizes(&shapes::bridge(nodes, rng), nodes),
            [count - half, half + 1, count]
        );

        let majorities = sizes(&shapes::majorities_ring(nodes, rng), nodes);
        assert_eq!(
            majorities.len(),
            count,
            "no two of {count} hear the same nodes"
        );
        assert!(
            majorities
                .iter()
                .all(|&size| size > half && size <= half + 2 && size < count)
        );

        let one_way = shapes::one_way(nodes, rng);
        assert!(!one_way.is_empty());
        assert!(one_way.cuts().all(|(from, to)| !one_way.drops(to, from)));
    }
}

#[test]
fn a_cut_along_arcs_splits_no_arc() {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(2);
    let ring = [vec![0, 1], vec![2, 3, 4], vec![5], vec![6, 7]];
    for _ in 0..100 {
        let grudge = shapes::arcs(&ring, rng);
        let heard = heard(&grudge, &ring.concat());
        assert!(!grudge.is_empty());
        assert!(
            ring.iter()
                .all(|arc| arc.iter().all(|&node| heard[node] == heard[arc[0]]))
        );
    }
}

#[test]
fn too_few_nodes_give_no_cut() {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(3);
    for shape in Shape::ALL {
        assert!(shape.grudge::<u8>(&[], rng).is_empty());
        assert!(shape.grudge(&[vec![1]], rng).is_empty());
    }
}
