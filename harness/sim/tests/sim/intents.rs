//! Puts that are answered after one round.

use circlet_core::{Bug, Command, Mark, Settings, plant};
use circlet_sim::{Mail, Script};
use circlet_workloads::Workload;

use crate::{LEASE, finish, ring};

fn registers(spec: &str) -> Script {
    Script::with(ring(spec), 0, Settings::default(), Workload::RwRegister, 0)
}

fn read(cluster: &mut Script, node: u16) -> String {
    let read = cluster.call(node, "read x");
    cluster.reads(read)
}

fn change_view(cluster: &mut Script) {
    let epoch = cluster.status(1).epoch;
    cluster.command(1, Command::Renew(epoch));
    let has_changed = |it: &Script| it.status(1).epoch > epoch && it.status(1).serving;
    assert!(cluster.pass_until(LEASE * 3, has_changed));
}

/// Why a race fails with a bug planted.
fn complaint(bug: Bug, race: fn()) -> String {
    plant(Some(bug));
    let result = std::panic::catch_unwind(race);
    plant(None);
    *result.unwrap_err().downcast().unwrap()
}

#[test]
fn a_put_is_answered_after_one_round_and_outlives_its_coordinator() {
    for (spec, quorum) in [("rowa:3", &[1, 2, 3][..]), ("majority:3", &[1, 2])] {
        let mut cluster = registers(spec);
        cluster.call(3, "write x 1");
        cluster.hold(Mail::named("stage"));
        let write = cluster.submit_to(quorum, "write x 2");
        assert!(cluster.is_ok(write));
        let early = cluster.submit(2, "read x");
        assert_eq!(cluster.reads(early), "open");

        cluster.crash(1);
        cluster.lose(Mail::named("stage").from(&[1]));
        cluster.release(Mail::any());
        assert_eq!(read(&mut cluster, 3), "2");
        cluster.call(3, "write x 3");
        cluster.restart(1);
        cluster.pass(LEASE * 4);
        assert_eq!(read(&mut cluster, 1), "3");
        finish(cluster, 3);
    }
}

#[test]
pub(crate) fn a_put_whose_intent_may_be_staged_does_not_fail() {
    let mut cluster = registers("rowa:3");
    cluster.lose(Mail::any().to(&[1]));
    let write = cluster.submit(1, "write x 1");
    cluster.cut(&[1], &[2, 3]);
    cluster.pass(LEASE * 5);
    assert_eq!(cluster.reads(write), "info");
    assert_eq!(read(&mut cluster, 2), "1");
    finish(cluster, 3);
}

#[test]
pub(crate) fn an_intent_that_went_with_its_locks_does_not_count() {
    let mut cluster = registers("majority:3");
    // n1's put is the older, and reaches n3 after n2's has been synced there.
    let (lock, grant) = (
        Mail::named("lock").from(&[1]),
        Mail::named("granted").to(&[2]),
    );
    for mail in [lock, grant, Mail::named("stage").from(&[2])] {
        cluster.hold(mail);
    }
    let older = cluster.submit_to(&[1, 3], "write x 1");
    let younger = cluster.submit_to(&[2, 3], "write x 2");
    cluster.release(lock);
    cluster.release(grant);
    assert!(cluster.is_ok(older) && cluster.marks().count(Mark::LockYielded) > 0);
    assert_eq!(cluster.reads(younger), "open");
    cluster.release(Mail::any());
    assert_eq!(read(&mut cluster, 3), "2");
    finish(cluster, 3);
}

#[test]
pub(crate) fn a_repeated_intent_does_not_bring_an_old_value_back() {
    let mut cluster = registers("rowa:3");
    cluster.hold(Mail::any().from(&[1]).to(&[3]));
    cluster.submit(1, "write x 1");
    let letters = cluster.take_held();
    cluster.release(Mail::any());
    assert_eq!(cluster.post(letters.clone()), 2);
    cluster.call(2, "write x 2");
    cluster.post(letters);
    change_view(&mut cluster);
    assert_eq!(read(&mut cluster, 3), "2");
    finish(cluster, 3);
}

#[test]
pub(crate) fn a_put_that_an_earlier_intent_hides_runs_again() {
    let mut cluster = registers("majority:3");
    cluster.lose(Mail::named("stage"));
    let first = cluster.submit_to(&[3, 2], "write x 1");
    assert!(cluster.is_ok(first));
    // Its intent is staged at n1, and has the lower version.
    let second = cluster.submit_to(&[1, 2], "write x 2");
    assert_eq!(cluster.reads(second), "open");
    change_view(&mut cluster);
    cluster.heal();
    cluster.pass(LEASE);
    assert!(cluster.is_ok(second));
    assert_eq!(read(&mut cluster, 3), "2");
    finish(cluster, 3);
}

#[test]
fn a_put_whose_outcome_is_unknown_may_follow_a_later_one() {
    let mut cluster = registers("majority:3");
    cluster.lose(Mail::named("lock").from(&[1]));
    let unknown = cluster.submit_to(&[1, 2], "write x 1");
    cluster.pass(LEASE * 5);
    assert_eq!(cluster.reads(unknown), "info");
    let later = cluster.submit_to(&[3, 2], "write x 2");
    assert!(cluster.is_ok(later));
    change_view(&mut cluster);
    assert_eq!(read(&mut cluster, 3), "1");
    finish(cluster, 3);
}

#[test]
fn the_auditor_counts_no_copy_of_an_intent_that_was_withdrawn() {
    let race = an_intent_that_went_with_its_locks_does_not_count;
    let complaint = complaint(Bug::YieldedIntentCounts, race);
    assert!(complaint.contains("had synced it"), "{complaint}");
}

#[test]
fn the_auditor_takes_no_acknowledgement_of_a_hidden_intent() {
    let race = a_put_that_an_earlier_intent_hides_runs_again;
    let complaint = complaint(Bug::HiddenIntentCounts, race);
    assert!(complaint.contains("hides it"), "{complaint}");
}
