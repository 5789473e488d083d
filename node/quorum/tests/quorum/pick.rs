use circlet_quorum::{NodeId, NodeSet, Picker, Ring, Spec};
use proptest::prelude::*;
use rand::RngExt;

use crate::oracle::{Oracle, any_inside, subsets, system, systems};
use crate::{p, ring, rng, seeded, spec, uneven_spec};

fn samples(most: usize) -> Vec<(Ring, Oracle)> {
    let others = [
        "dspace:3x2",
        "dspace:2x3",
        "multidim-grid:3x2:2",
        "multidim-grid:4x2:2",
        "multidim-grid:4x2:3",
        "generalized-grid:3x2:2",
        "alpha:3x2:1",
        "alpha:2,2,3:1",
        "beta:3x2:2@5,1,1,2,3,1",
    ];
    systems(most)
        .into_iter()
        .chain(others.map(system))
        .collect()
}

/// Any node of the ring, or one that is not in it.
fn any_coordinator(ring: &Ring, rng: &mut rand::rngs::StdRng) -> NodeId {
    NodeId::new(rng.random_range(1..=ring.nodes().len() as u16 + 1)).unwrap()
}

#[test]
fn a_read_quorum_is_picked_whenever_there_is_one() {
    let rng = &mut rng();
    let stranger = NodeSet::of(NodeId::new(100).unwrap());
    for (ring, oracle) in samples(7) {
        for up in subsets(ring.nodes()) {
            match ring.pick_read(up | stranger, any_coordinator(&ring, rng), rng) {
                Some(read) => assert!(read.is_subset(up) && oracle.reads.contains(&read)),
                None => assert!(!any_inside(&oracle.reads, up), "{ring:?} {up}"),
            }
        }
    }
}

#[test]
fn a_write_quorum_is_picked_whenever_there_is_one() {
    let rng = &mut rng();
    for (ring, oracle) in samples(5) {
        for readers in subsets(ring.nodes()) {
            for avoid in subsets(ring.nodes()) {
                let fits = |&write: &NodeSet| {
                    !write.intersects(avoid) && any_inside(&oracle.reads, write & readers)
                };
                let picked = ring.pick_write(readers, avoid, any_coordinator(&ring, rng), rng);
                let right = match picked {
                    Some(write) => oracle.writes.contains(&write) && fits(&write),
                    None => !oracle.writes.iter().any(fits),
                };
                assert!(
                    right,
                    "{ring:?} readers {readers} avoid {avoid}: {picked:?}"
                );
            }
        }
    }
}

/// Picks with each node as coordinator in turn.
struct Traffic {
    ring: Ring,
    pickers: Vec<Picker>,
    rng: rand::rngs::StdRng,
}

impl Traffic {
    fn new(spec: &Spec) -> Self {
        Self {
            ring: Ring::new(spec.clone()).unwrap(),
            pickers: vec![Picker::default(); spec.nodes()],
            rng: rng(),
        }
    }

    /// The load over the optimal load, and the fraction of quorums that held their coordinator.
    fn run(&mut self, read_fraction: f64, rounds: usize) -> (f64, f64) {
        let (ring, rng, all) = (&self.ring, &mut self.rng, self.ring.nodes());
        let mut work = vec![0.0; all.len()];
        let mut local = 0.0;
        for _ in 0..rounds {
            for (id, picker) in all.iter().zip(&mut self.pickers) {
                let quorum = if rng.random_bool(read_fraction) {
                    picker.pick_read(ring, all, id, rng)
                } else {
                    picker.pick_write(ring, all, NodeSet::EMPTY, id, rng)
                };
                let quorum = quorum.unwrap();
                quorum
                    .iter()
                    .for_each(|id| work[usize::from(id.get()) - 1] += 1.0);
                local += f64::from(quorum.contains(id));
            }
        }
        let operations = (rounds * all.len()) as f64;
        let loads = work.iter().zip(ring.spec().capacities());
        let busiest = loads.map(|(work, &c)| work / c as f64).fold(0.0, f64::max);
        let optimum = ring.spec().load(p(read_fraction)).unwrap();
        (busiest / operations / optimum, local / operations)
    }
}

#[test]
fn symmetric_systems_are_balanced_and_always_include_the_coordinator() {
    for text in [
        "alpha:3x2:2",
        "alpha:8x2:7",
        "alpha:5x2:1",
        "alpha:3x4:2",
        "beta:5x2:3",
        "majority:5",
        "rowa:3",
        "grid:3x3",
        "diamond:4x3",
        "dspace:3x4",
        "generalized-grid:4x4:3",
        "multidim-grid:4x3:2",
    ] {
        for read_fraction in [0.0, 0.9, 1.0] {
            let (excess, local) = Traffic::new(&spec(text)).run(read_fraction, 2000);
            assert!(excess < 1.05, "{text} at {read_fraction}: {excess}");
            assert_eq!(local, 1.0, "{text}");
        }
    }
}

#[test]
fn uneven_systems_come_within_a_tenth_of_the_optimal_load() {
    for text in [
        "alpha:1,4,4:2",
        "diamond:2,4,6,4,2",
        "alpha:2,4,6,4,2:3",
        "alpha:1,1,1,9:3",
        "beta:1,2,3,4,5:3",
        "beta:1,1,8:2",
        "majority:5@4,4,2,1,1",
        "grid:2x3@9,1,1,2,2,5",
    ] {
        for read_fraction in [0.0, 0.2, 0.5, 0.8, 0.9, 0.99, 1.0] {
            let mut traffic = Traffic::new(&spec(text));
            traffic.run(read_fraction, 300);
            let (excess, _) = traffic.run(read_fraction, 4000);
            println!("{text} at {read_fraction}: {excess:.3} of the optimal load");
            assert!(excess < 1.1, "{text} at {read_fraction}: {excess}");
        }
    }
}

#[test]
fn uneven_systems_favour_the_coordinator() {
    // Picks that ignored the coordinator would hold it about a third of the time.
    let (_, local) = Traffic::new(&spec("alpha:2,3,3:2")).run(0.9, 2000);
    assert!(local > 0.9, "{local}");
}

#[test]
fn a_picker_follows_a_change_of_workload() {
    let mut traffic = Traffic::new(&spec("alpha:1,4,4:2"));
    traffic.run(1.0, 10_000);
    assert!(traffic.run(0.5, 200).0 > 1.1, "still tuned for reads");
    traffic.run(0.5, 10_000);
    assert!(traffic.run(0.5, 2000).0 < 1.05);
}

#[test]
fn picks_depend_only_on_the_generator() {
    let picks = |ring: &Ring| {
        let (rng, all) = (&mut rng(), ring.nodes());
        let picks = all.iter().map(|id| ring.pick_read(all, id, rng));
        picks.collect::<Vec<_>>()
    };
    let used = ring("alpha:2,4,6,4,2:3");
    assert_eq!(picks(&used), picks(&used));
    assert_eq!(picks(&used), picks(&ring("alpha:2,4,6,4,2:3")));
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn any_system_comes_within_a_tenth_of_the_optimal_load(
        spec in uneven_spec(6, 6),
        read_fraction in prop_oneof![0.0..1.0, 0.9..1.0],
    ) {
        let mut traffic = Traffic::new(&spec);
        traffic.run(read_fraction, 1000);
        let (excess, _) = traffic.run(read_fraction, 5000);
        println!("{spec} at {read_fraction:.3}: {excess:.3} of the optimal load");
        prop_assert!((0.95..1.1).contains(&excess), "{excess}");
    }
}
