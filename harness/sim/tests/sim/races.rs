//! Races that have broken other systems, scripted against the fenced protocol.

use std::time::Duration;

use circlet_core::{Bug, Command, Mark, NodeId, NodeSet, Protocol, Ring, Settings, plant};
use circlet_sim::{Mail, Script};
use circlet_workloads::Workload;

use crate::{LEASE, finish, intents, members, ranges, ring, watches};

#[test]
fn an_acknowledgement_from_before_a_view_change_does_not_count_after_it() {
    let mut cluster = Script::new("rowa:3", Protocol::Fenced);
    cluster.hold(Mail::named("staged").from(&[3]));
    let write = cluster.submit(1, "append x 1");

    // n3 has acknowledged, and then loses the write with its disk. The view that takes it back
    // cannot become active while n3 is kept from gathering.
    cluster.wipe(3);
    cluster.hold(Mail::named("gathered").to(&[3]));
    cluster.restart(3);
    let epoch = cluster.status(1).epoch;
    assert!(cluster.pass_until(LEASE * 3, |it| it.status(1).epoch > epoch));
    assert_eq!(members(&cluster, 1), [1, 2, 3]);
    assert!(cluster.deliver(Mail::named("staged")) > 0);
    assert_eq!(cluster.reads(write), "open");

    cluster.release(Mail::any());
    assert!(cluster.is_ok(write));
    finish(cluster, 3);
}

#[test]
fn a_restarted_grantor_keeps_its_promise() {
    let mut cluster = Script::new("rowa:3", Protocol::Fenced);
    // n3 is backed by n2 alone. n1 has long stopped backing it, and is ready to drop it.
    cluster.cut(&[1], &[3]);
    cluster.pass(LEASE * 6 / 5);
    assert!(cluster.status(3).serving);
    cluster.crash(2);
    cluster.cut(&[2], &[3]);
    cluster.restart(2);

    let write = cluster.call(1, "append x 1");
    assert!(cluster.is_ok(write) && !cluster.status(3).serving);
    let read = cluster.call(3, "read x");
    assert_eq!(cluster.reads(read), "fail");
    finish(cluster, 3);
}

#[test]
fn a_restarted_holder_does_not_reuse_its_lease() {
    let mut cluster = Script::new("rowa:3", Protocol::Fenced);
    cluster.submit(1, "append x 1");
    let epoch = cluster.status(3).epoch;

    // The others still back n3, and no view change can happen.
    cluster.hold(Mail::named("prepare"));
    cluster.crash(3);
    cluster.restart(3);
    cluster.pass(LEASE / 2);
    let read = cluster.submit(3, "read x");
    assert_eq!(
        (cluster.status(3).epoch, cluster.reads(read).as_str()),
        (epoch, "fail")
    );
    finish(cluster, 3);
}

#[test]
fn a_stalled_read_does_not_return_once_its_replica_is_removed() {
    let mut cluster = Script::new("rowa:3", Protocol::Fenced);
    // The read is admitted under a lease, and waits for the disk.
    cluster.hold_disk(3, true);
    let read = cluster.submit(3, "read x");
    cluster.pause(3);
    let write = cluster.call(1, "append x 1");
    assert!(cluster.is_ok(write));
    assert_eq!(members(&cluster, 1), [1, 2]);

    cluster.lose(Mail::any().to(&[3]));
    cluster.hold_disk(3, false);
    cluster.resume(3);
    assert_eq!(cluster.marks().count(Mark::RefusedWithoutLease), 1);
    cluster.pass(LEASE);
    assert_eq!(cluster.reads(read), "fail");
    finish(cluster, 3);
}

#[test]
fn a_late_reply_to_one_round_does_not_confirm_another() {
    let mut cluster = Script::new("majority:3", Protocol::Fenced);
    cluster.hold(Mail::named("values").to(&[3]));
    let first = cluster.submit(3, "read x");
    // Unanswered, the read is repeated, and several replies that say "empty" pile up.
    cluster.pass(LEASE / 2);
    assert!(cluster.held(Mail::named("values")) >= 2);

    // Then a write passes n3 by.
    cluster.hold(Mail::named("learn"));
    cluster.hold(Mail::named("read").from(&[3]));
    cluster.hold(Mail::any().from(&[3]).to(&[1]));
    cluster.pass(LEASE * 3 / 5);
    let write = cluster.submit(1, "append x 1");
    assert!(cluster.is_ok(write));
    assert_eq!(cluster.last_sent(1, "stage"), [2]);

    let second = cluster.submit(3, "read x");
    cluster.deliver(Mail::named("values"));
    assert_eq!(
        [cluster.reads(first), cluster.reads(second)],
        ["[]", "open"]
    );
    cluster.release(Mail::any());
    assert_eq!(cluster.reads(second), "[1]");
    finish(cluster, 3);
}

#[test]
fn membership_does_not_revert_on_restart() {
    let mut cluster = Script::new("rowa:5", Protocol::Fenced);
    for node in [5, 4, 3] {
        cluster.crash(node);
        cluster.pass(LEASE * 3);
    }
    let write = cluster.call(1, "append x 1");
    assert!(cluster.is_ok(write));

    // Four of the five founders start again, but not the one that the last view needs.
    cluster.crash(1);
    cluster.crash(2);
    (2..=5).for_each(|node| cluster.restart(node));
    cluster.pass(LEASE * 10);
    for node in 2..=5 {
        let read = cluster.call(node, "read x");
        assert_eq!(
            (members(&cluster, node), cluster.reads(read).as_str()),
            (vec![1, 2], "fail")
        );
    }
    cluster.restart(1);
    finish(cluster, 5);
}

#[test]
fn a_view_change_that_is_interrupted_by_another_loses_nothing() {
    let mut cluster = Script::new("rowa:5", Protocol::Fenced);
    // Only n2 stages the write, and its coordinator dies.
    cluster.lose(Mail::named("stage").to(&[1, 3, 4]));
    cluster.submit(5, "append x 1, append y 1");
    cluster.crash(5);

    // In the first view change, only n3 gets it from n2. Then n2 dies too.
    cluster.lose(Mail::named("gathered").to(&[1, 4]));
    assert!(cluster.pass_until(LEASE * 3, |it| it.status(3).staged == 1));
    assert!(!cluster.status(3).serving);
    cluster.crash(2);
    cluster.heal();

    let read = cluster.call(1, "read x, read y");
    assert_eq!(
        (members(&cluster, 1), cluster.reads(read).as_str()),
        (vec![1, 3, 4], "[1] [1]")
    );
    cluster.restart(2);
    cluster.restart(5);
    finish(cluster, 5);
}

#[test]
fn lease_messages_that_arrive_late_and_out_of_order_give_no_lease() {
    let mut cluster = Script::new("rowa:3", Protocol::Fenced);
    // The others hear n3 and back it, but their grants are held up.
    cluster.hold(Mail::any().to(&[3]));
    cluster.pass(LEASE / 2);
    cluster.lose(Mail::any().from(&[3]));
    cluster.lose(Mail::named("decided").to(&[3]));
    let epoch = cluster.status(3).epoch;
    let write = cluster.call(1, "append x 1");
    assert!(cluster.is_ok(write));

    cluster.reverse_held();
    assert!(cluster.deliver(Mail::named("heartbeat")) > 4);
    assert_eq!(
        (cluster.status(3).epoch, cluster.status(3).lease_left),
        (epoch, Duration::ZERO)
    );
    let read = cluster.call(3, "read x");
    assert_eq!(cluster.reads(read), "fail");
    finish(cluster, 3);
}

#[test]
fn a_slow_read_does_not_outlast_a_tombstone() {
    let mut settings = Settings::default();
    settings.sweep_interval = LEASE;
    let mut cluster = Script::with(ring("majority:3"), 0, settings, Workload::Register, 0);
    cluster.submit(1, "write x 1");
    // n3 misses the deletion.
    cluster.hold(Mail::any().from(&[3]));
    cluster.pass(LEASE * 3 / 5);
    cluster.lose(Mail::named("learn"));
    let delete = cluster.submit(1, "delete x");
    assert!(cluster.is_ok(delete));
    cluster.release(Mail::any());
    cluster.hold(Mail::named("bury"));
    assert!(cluster.pass_until(LEASE * 10, |it| it.held(Mail::named("bury")) > 0));

    // It reads its own copy before the burial, and hears from another well after.
    cluster.hold(Mail::named("read"));
    let read = cluster.submit(3, "read x");
    cluster.release(Mail::named("bury"));
    cluster.pass(LEASE * 3);
    cluster.release(Mail::any());
    assert_eq!(cluster.reads(read), "nil");
    cluster.pass(LEASE * 3);
    assert_eq!(cluster.marks().count(Mark::TombstonePurged), 3);
}

#[test]
fn tombstones_go_however_often_the_view_changes() {
    let mut settings = Settings::default();
    settings.sweep_interval = LEASE * 2;
    let mut cluster = Script::with(ring("rowa:3"), 0, settings, Workload::Register, 0);
    cluster.submit(1, "write y 1");
    cluster.submit(1, "delete y");
    for _ in 0..20 {
        cluster.command(1, Command::Renew(cluster.status(1).epoch));
        cluster.pass(LEASE);
    }
    assert!(cluster.status(1).epoch.0 > 15);
    assert_eq!(cluster.marks().count(Mark::TombstonePurged), 3);
}

#[test]
fn a_node_that_was_away_does_not_revive_an_old_order() {
    let order = |spec| Command::Reconfigure {
        ring: ring(spec),
        addresses: Default::default(),
    };
    let mut cluster = Script::new("rowa:3", Protocol::Fenced);
    cluster.cut(&[3], &[1, 2]);
    cluster.command(3, order("majority:3"));
    cluster.pass(LEASE * 4);
    cluster.command(1, order("beta:3x1:3"));
    cluster.heal();
    cluster.pass(LEASE * 20);
    assert_eq!(cluster.status(3).ring, ring("beta:3x1:3"));
    finish(cluster, 3);
}

#[test]
fn a_late_heartbeat_of_a_dead_process_does_not_unseat_the_living_one() {
    let mut cluster = Script::new("rowa:3", Protocol::Fenced);
    cluster.hold(Mail::named("heartbeat").from(&[3]).to(&[1]));
    cluster.pass(LEASE / 5);
    let late = cluster.take_held();
    cluster.release(Mail::any());
    cluster.wipe(3);
    cluster.restart(3);
    cluster.pass(LEASE * 6);

    let epoch = cluster.status(1).epoch;
    assert!(cluster.post(late) > 0);
    cluster.pass(LEASE * 3);
    assert_eq!(cluster.status(1).epoch, epoch);
    finish(cluster, 3);
}

#[test]
fn a_fence_outranks_the_fenced_nodes_even_if_it_adopts_an_accepted_view() {
    let node = |id| NodeId::new(id).unwrap();
    let order = Command::Reconfigure {
        ring: Ring::with_nodes("rowa:1".parse().unwrap(), vec![node(3)]).unwrap(),
        addresses: Default::default(),
    };
    let mut cluster = Script::new("rowa:3", Protocol::Fenced);
    // The move begins, and only n3 accepts the switch that would end it.
    cluster.lose(Mail::named("prepare").from(&[1, 2]));
    cluster.hold(Mail::named("accept").from(&[3]));
    cluster.command(3, order);
    assert!(cluster.pass_until(LEASE * 4, |it| it.held(Mail::named("accept")) > 0));
    cluster.deliver(Mail::named("accept"));
    assert!(cluster.status(3).next_ring.is_some());
    assert!(cluster.pass_until(LEASE * 8, |it| it.held(Mail::named("accept")) > 0));
    cluster.cut(&[3], &[1, 2]);
    cluster.release(Mail::any());
    cluster.pass(LEASE * 4);

    // The others have given that switch up by now, and go on without n3.
    cluster.heal();
    cluster.cut(&[3], &[1, 2]);
    cluster.pass(LEASE * 8);
    cluster.command(1, Command::Renew(cluster.status(1).epoch));
    cluster.pass(LEASE);
    assert!(cluster.status(1).epoch.0 >= cluster.status(3).epoch.0 + 2);

    cluster.crash(1);
    cluster.crash(2);
    cluster.command(
        3,
        Command::Fence(NodeSet::of(node(1)) | NodeSet::of(node(2))),
    );
    assert!(cluster.pass_until(LEASE * 20, |it| it.status(3).serving));
    let write = cluster.call(3, "append x 1");
    assert!(cluster.is_ok(write));
    cluster.heal();
    cluster.restart(1);
    cluster.pass(LEASE * 10);
    let read = cluster.call(3, "read x");
    assert_eq!(cluster.reads(read), "[1]");
}

#[test]
fn an_interrupted_write_is_not_acknowledged_with_too_few_copies() {
    let mut settings = Settings::default();
    settings.min_copies = 2;
    let mut cluster = Script::with(ring("rowa:2"), 0, settings, Workload::ListAppend, 0);
    cluster.lose(Mail::named("stage"));
    let write = cluster.submit(1, "append x 1");
    cluster.crash(2);
    cluster.pass(LEASE * 6);
    assert_eq!(
        (members(&cluster, 1), cluster.reads(write).as_str()),
        (vec![1], "info")
    );
    cluster.restart(2);
    finish(cluster, 2);
}

#[test]
fn a_returning_node_keeps_two_writes_for_which_there_is_one_receipt() {
    let mut cluster = Script::new("rowa:3", Protocol::Fenced);
    cluster.lose(Mail::named("release").to(&[3]));
    cluster.submit(1, "append x 1");
    cluster.submit(1, "append y 1");
    cluster.crash(3);
    cluster.pass(LEASE * 4);
    cluster.restart(3);
    cluster.pass(LEASE * 4);
    let read = cluster.call(3, "read x, read y");
    assert_eq!(cluster.reads(read), "[1] [1]");
}

#[test]
fn the_races_fail_with_their_bugs_planted() {
    let races: [(Bug, fn()); 14] = [
        (
            Bug::IntentAborted,
            intents::a_put_whose_intent_may_be_staged_does_not_fail,
        ),
        (
            Bug::YieldedIntentCounts,
            intents::an_intent_that_went_with_its_locks_does_not_count,
        ),
        (
            Bug::LateIntentStaged,
            intents::a_repeated_intent_does_not_bring_an_old_value_back,
        ),
        (
            Bug::HiddenIntentCounts,
            intents::a_put_that_an_earlier_intent_hides_runs_again,
        ),
        (
            Bug::MergeReachesFurthest,
            ranges::a_page_ends_where_the_shortest_answer_does,
        ),
        (
            Bug::WatchMissesEarlyChange,
            watches::a_change_that_overtakes_the_read_of_a_watch_is_not_missed,
        ),
        (
            Bug::LateWatcherShares,
            watches::a_late_waiter_does_not_get_what_was_read_before_it_came,
        ),
        (
            Bug::OnlyLastOfSlotKept,
            a_returning_node_keeps_two_writes_for_which_there_is_one_receipt,
        ),
        (
            Bug::FenceWithoutFloor,
            a_fence_outranks_the_fenced_nodes_even_if_it_adopts_an_accepted_view,
        ),
        (Bug::GrantorForgets, a_restarted_grantor_keeps_its_promise),
        (
            Bug::RestartKeepsSeat,
            a_restarted_holder_does_not_reuse_its_lease,
        ),
        (
            Bug::NoLeaseCheck,
            a_stalled_read_does_not_return_once_its_replica_is_removed,
        ),
        (
            Bug::NoGathering,
            a_view_change_that_is_interrupted_by_another_loses_nothing,
        ),
        (Bug::PurgeAtOnce, a_slow_read_does_not_outlast_a_tombstone),
    ];
    for (bug, race) in races {
        plant(Some(bug));
        assert!(std::panic::catch_unwind(race).is_err(), "{bug:?} got away");
    }
}
