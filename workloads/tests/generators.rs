//! The generators, without a store.

use std::collections::{BTreeMap, BTreeSet};

use circlet_workloads::{Generator, Operation, Settings, Workload};

fn draw(workload: Workload, settings: &Settings) -> (Vec<Operation>, Generator) {
    let mut generator = Generator::new(workload, settings).unwrap();
    ((0..4_000).map(|_| generator.next_op()).collect(), generator)
}

#[test]
fn the_seed_fixes_the_operations() {
    for &workload in Workload::ALL
        .iter()
        .chain(Workload::COORDINATION)
        .chain(Workload::MAELSTROM)
    {
        let [first, again, other] = [1, 1, 2].map(|seed| draw(workload, &Settings::new(seed)).0);
        let has_choices = workload != Workload::UniqueIds;
        assert!(
            first == again && (first != other) == has_choices,
            "{workload}"
        );
        assert_eq!(workload.name().parse(), Ok(workload));
    }
}

#[test]
fn spare_reads_leave_the_other_operations_as_they_are() {
    for &workload in Workload::ALL {
        let mut generator = Generator::new(workload, &Settings::new(1)).unwrap();
        for op in draw(workload, &Settings::new(1)).0 {
            assert!(generator.spare_read().is_read());
            assert_eq!(generator.next_op(), op);
        }
    }
}

#[test]
fn reads_come_in_the_fraction_asked_for() {
    for &workload in Workload::ALL {
        for (fraction, expected) in [(0.0, 0..=0), (0.9, 3_500..=3_700), (1.0, 4_000..=4_000)] {
            let mut settings = Settings::new(1);
            settings.read_fraction = fraction;
            let reads = draw(workload, &settings)
                .0
                .iter()
                .filter(|op| op.is_read())
                .count();
            assert!(
                expected.contains(&reads),
                "{workload}: {reads} at {fraction}"
            );
        }
    }
}

#[test]
fn skew_follows_zipf() {
    for (skew, expected) in [(0.0, 0.8..1.25), (1.0, 6.0..10.0)] {
        let mut settings = Settings::new(1);
        (settings.read_fraction, settings.key_skew) = (1.0, skew);
        let ops = draw(Workload::Register, &settings).0;
        let uses = |key| ops.iter().filter(|op| op.key == Some(key)).count() as f64;
        assert!(expected.contains(&(uses(0) / uses(7))), "{skew}");
    }
}

#[test]
fn keys_retire_when_full_and_the_final_reads_cover_them_all() {
    let (ops, generator) = draw(Workload::Set, &Settings::new(1));
    let mut writes = BTreeMap::new();
    for op in ops.iter().filter(|op| !op.is_read()) {
        *writes.entry(op.key).or_insert(0) += 1;
    }
    assert_eq!(writes.values().max(), Some(&32));
    let read: BTreeSet<_> = generator.final_reads().iter().map(|op| op.key).collect();
    assert_eq!(read, writes.into_keys().collect());
}

#[test]
fn a_setting_out_of_range_is_named() {
    let error = |workload, change: fn(&mut Settings)| {
        let mut settings = Settings::new(1);
        change(&mut settings);
        Generator::new(workload, &settings).unwrap_err().to_string()
    };
    assert_eq!(
        error(Workload::Set, |settings| settings.read_fraction = f64::NAN),
        "the read fraction must be from 0 to 1, not NaN"
    );
    assert_eq!(
        error(Workload::Bank, |settings| settings.key_count = 1),
        "the key count must be from 2 to 256, not 1"
    );
}
