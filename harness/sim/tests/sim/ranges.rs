//! Ranges on replicas that differ.

use std::num::NonZeroU32;

use circlet_core::{Key, KeyRange, Listing, Mark, Op, Protocol, Settings, Txn};
use circlet_sim::{Mail, Script};
use circlet_workloads::Workload;

use crate::{LEASE, ring, run, without};

#[test]
fn a_read_during_a_sweep_brings_no_tombstone_back() {
    let key = Key::from("gone");
    for read in [Op::Count(KeyRange::prefix("g")), Op::Read(key.clone())] {
        let mut settings = Settings::default();
        settings.sweep_interval = LEASE;
        let mut cluster = Script::with(ring("majority:3"), 0, settings, Workload::Register, 0);
        run(&mut cluster, 1, [Op::Delete(key.clone())]);
        cluster.hold(Mail::named("purge"));
        assert!(cluster.pass_until(LEASE * 20, |it| it.held(Mail::named("purge")) > 0));
        for node in 1..=3 {
            run(&mut cluster, node, [read.clone()]);
        }
        cluster.release(Mail::any());
        assert!((1..=3).all(|node| cluster.stored(node, &key).is_none()));
    }
}

#[test]
pub(crate) fn a_page_ends_where_the_shortest_answer_does() {
    let mut cluster = Script::new("majority:3", Protocol::Fenced);
    let write = |key: &'static str, value: &'static str| Op::Write(key.into(), value.into());
    run(
        &mut cluster,
        1,
        ["a", "b", "c", "d"].map(|key| write(key, "old")),
    );
    without(&mut cluster, 1, |it| run(it, 3, [Op::Delete("a".into())]));
    without(&mut cluster, 2, |it| run(it, 3, [write("c", "new")]));
    // n1 stops after `b`, and only n1 has the new `c`. An update reads just once.
    let page = Op::List(KeyRange::prefix(""), NonZeroU32::new(2));
    let reads = without(&mut cluster, 3, |it| run(it, 1, [page, write("e", "new")]));
    let Listing { entries, next, .. } = Listing::of(&reads[0]).unwrap();
    assert!(entries.iter().map(|(key, _)| key).eq(["b"]));
    assert_eq!(next, Some("b\0".into()));
}

#[test]
fn reads_that_are_repeated_or_have_timed_out_do_not_scan() {
    let mut cluster = Script::new("rowa:1", Protocol::Fenced);
    cluster.hold_disk(1, true);
    for number in 10..30 {
        let range = KeyRange::prefix(number.to_string());
        cluster.send(1, Txn::new([Op::Count(range)]));
    }
    cluster.pass(LEASE * 5);
    // Eight may scan at once.
    assert_eq!(cluster.marks().count(Mark::ScanWaited), 12);
    cluster.hold_disk(1, false);
    assert_eq!(cluster.status(1).reads_served, 8);
}
