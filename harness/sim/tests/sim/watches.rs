//! Queries that wait.

use circlet_core::{Guard, KeyRange, Mark, Op, Protocol, RequestId, Txn};
use circlet_sim::{Mail, Script};

use crate::{LEASE, run, without};

fn until_filled() -> Txn {
    Txn {
        guards: vec![Guard::AtMostKeys(KeyRange::prefix("a"), 0)],
        then: vec![Op::Wait(LEASE * 100)],
        otherwise: Vec::new(),
    }
}

fn fill(cluster: &mut Script) {
    run(cluster, 2, [Op::Write("a1".into(), "1".into())]);
}

fn has_seen_it(cluster: &Script, waiter: RequestId) -> bool {
    matches!(cluster.result(waiter), Some(Ok(outcome)) if !outcome.guards_held)
}

#[test]
pub(crate) fn a_change_that_overtakes_the_read_of_a_watch_is_not_missed() {
    let mut cluster = Script::new("majority:3", Protocol::Fenced);
    cluster.hold(Mail::named("values"));
    let waiter = cluster.send(1, until_filled());
    fill(&mut cluster);
    cluster.release(Mail::any());
    assert!(has_seen_it(&cluster, waiter));
}

#[test]
pub(crate) fn a_late_waiter_does_not_get_what_was_read_before_it_came() {
    let mut cluster = Script::new("majority:3", Protocol::Fenced);
    fill(&mut cluster);
    cluster.hold(Mail::named("values"));
    let early = cluster.send(1, until_filled());
    run(&mut cluster, 2, [Op::Delete("a1".into())]);
    let late = cluster.send(1, until_filled());
    cluster.release(Mail::any());
    assert!(has_seen_it(&cluster, early) && cluster.result(late).is_none());
}

#[test]
fn a_lost_report_of_a_change_costs_twenty_leases_at_most() {
    let mut cluster = Script::new("majority:3", Protocol::Fenced);
    let waiter = cluster.send(1, until_filled());
    cluster.lose(Mail::named("changed"));
    without(&mut cluster, 1, fill);
    assert!(cluster.result(waiter).is_none());
    assert!(cluster.pass_until(LEASE * 19, |it| has_seen_it(it, waiter)));
}

#[test]
fn a_watch_whose_scan_is_slow_comes_to_rest_without_locks() {
    let mut cluster = Script::new("rowa:3", Protocol::Fenced);
    (1..=3).for_each(|node| cluster.hold_disk(node, true));
    let waiter = cluster.send(1, until_filled());
    cluster.pass(LEASE);
    (1..=3).for_each(|node| cluster.hold_disk(node, false));
    assert_eq!(cluster.marks().count(Mark::QueryTookLocks), 0);
    assert!(cluster.result(waiter).is_none());
    fill(&mut cluster);
    assert!(has_seen_it(&cluster, waiter));
}
