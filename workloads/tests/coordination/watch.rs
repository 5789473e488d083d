use circlet_checker::{Kind, RangeStep};
use circlet_workloads::{Generator, Settings, Workload};
use rand::{RngExt, SeedableRng};

use super::*;

fn judge(history: &History) -> Report {
    super::judge(history, Model::Watch, Level::StrictSerializable)
}

/// Two watchers, who open on an empty range, hear of these states after the writes.
fn heard(writes: &str, states: [&str; 2], last: &str, is_every_change: bool) -> Report {
    let scan = |times| format!("7 {times} ok txn [[:scan [0 8] {last}]]");
    let watch = |process, times, states, mark| {
        let range = ":range [0 8]";
        format!(
            "{process} {times} ok watch {{{range}}} => {{{range} :states [{states}] :every-change {is_every_change}}} {mark}"
        )
    };
    let mut ops = vec![writes.into(), scan("90-91"), scan("94-95")];
    for (process, states) in [8, 9].into_iter().zip(states) {
        ops.push(watch(process, "0-1", "[]", ""));
        ops.push(watch(process, "92-93", states, ":final? true"));
    }
    judge(&spelled(&ops.join(";")))
}

#[test]
fn a_watcher_is_held_to_what_it_was_promised() {
    let in_turn = "0 2-3 ok txn [[:w 1 1]]; 0 4-5 ok txn [[:w 1 2]]; 0 6-7 ok txn [[:w 1 3]]";
    let at_once = "0 2-7 ok txn [[:w 1 1]]; 1 2-7 ok txn [[:w 1 2]]; 2 2-7 info txn [[:w 1 3]]";
    let deleted =
        "0 2-3 ok txn [[:w 2 1]]; 0 4-5 ok txn [[:delete [2 3] [[2 1]]]]; 0 6-7 ok txn [[:w 1 3]]";
    let refused = "0 2-3 fail txn [[:w 1 1]]; 0 6-7 ok txn [[:w 1 3]]";
    let (all, whole) = ("[[1 1]] [[1 2]] [[1 3]]", "[[2 1]] [] [[1 3]]");
    for (writes, states, if_merged, if_every) in [
        (in_turn, [all, all], "valid", "valid"),
        (
            in_turn,
            [all, "[[1 1]] [[1 1]] [[1 3]]"],
            "valid",
            "missed-event",
        ),
        (
            in_turn,
            [all, "[[1 2]] [[1 1]] [[1 3]]"],
            "watch-order",
            "missed-event",
        ),
        (
            in_turn,
            [all, "[[1 1]] [[1 2]]"],
            "stale-watch",
            "stale-watch",
        ),
        (
            in_turn,
            [all, "[[1 1]] [] [[1 3]]"],
            "watch-order",
            "watch-order",
        ),
        (
            in_turn,
            [all, "[[1 9]] [[1 3]]"],
            "garbage-read",
            "garbage-read",
        ),
        (at_once, ["[[1 2]] [[1 1]] [[1 3]]"; 2], "valid", "valid"),
        (
            at_once,
            [all, "[[1 2]] [[1 1]] [[1 3]]"],
            "watch-order",
            "missed-event",
        ),
        (at_once, [all, "[[1 1]] [[1 3]]"], "valid", "missed-event"),
        (deleted, [whole, "[[2 1]] [[1 3]]"], "valid", "missed-event"),
        (
            deleted,
            [whole, "[[2 1]] [[1 3] [2 1]] [[1 3]]"],
            "watch-order",
            "missed-event",
        ),
        (refused, ["[[1 1]] [[1 3]]"; 2], "G1a", "G1a"),
    ] {
        assert_is(&heard(writes, states, "[[1 3]]", false), if_merged, states);
        assert_is(&heard(writes, states, "[[1 3]]", true), if_every, states);
    }
}

#[test]
fn without_a_final_watch_the_verdict_is_unknown() {
    let ops = "0 0-1 ok txn [[:w 1 1]]; 1 0-2 ok watch {:range [0 8]} => {:states [[] [[1 1]]]}";
    assert_is(&judge(&spelled(ops)), "unknown", ops);
}

#[test]
fn an_old_scan_does_not_excuse_a_silent_watcher() {
    let silent = "0 0-1 ok txn [[:w 1 1]]; 1 0-2 ok watch {:range [0 8]} => {:states [[] [[1 1]]]}; \
        0 3-4 ok txn [[:scan [0 8] [[1 1]]]]; 1 90-91 ok watch {:range [0 8]} => {:states []} :final? true";
    let scan = "0 92-93 ok txn [[:scan [0 8] [[1 2]]]]";
    for (rest, expected) in [
        (format!("2 5-6 ok txn [[:w 1 2]]; {scan}"), "stale-watch"),
        ("2 5-6 ok txn [[:w 1 2]]".into(), "unknown"),
        (format!("2 5-6 info txn [[:w 1 2]]; {scan}"), "valid"),
    ] {
        assert_is(
            &judge(&spelled(&format!("{silent}; {rest}"))),
            expected,
            rest,
        );
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Store {
    Sound,
    Merges,
    GoesBack,
    DropsDeletes,
    FallsSilent,
}

fn history_of(store: Store, is_every_change: bool, seed: u64) -> History {
    let (mut rng, mut settings) = (Rng::seed_from_u64(seed), Settings::new(seed));
    (settings.key_count, settings.max_writes_per_key) = (1, 200);
    let mut generator = Generator::new(Workload::Watch, &settings).unwrap();
    let group = generator.group_to_watch();
    // Each state, and what a watcher that gets no deletes makes of it.
    let mut log = vec![(Rows::new(), Rows::new())];
    let (mut records, mut places) = (Vec::new(), [0; 3]);
    let mut listen =
        |records: &mut Vec<Record>, log: &[(Rows, Rows)], watcher: usize, upto: usize| {
            let (from, op) = (places[watcher], group.watch());
            places[watcher] = upto.max(from);
            let news = match store {
                Store::Merges => from.max(upto.saturating_sub(1))..upto,
                Store::GoesBack => from.saturating_sub(2)..upto,
                Store::FallsSilent => from..upto.min(20),
                _ => from..upto,
            };
            let pick =
                |at: usize| [&log[at].0, &log[at].1][usize::from(store == Store::DropsDeletes)];
            let states = news.map(|at| rows(pick(at), 0..8)).collect();
            records.push(op.invoke(watcher as u64));
            records.push(op.complete(watcher as u64, Kind::Ok, op.heard(states, is_every_change)));
        };
    let mut processes = 3..;
    for _ in 0..40 {
        // These overlap, and take effect in the reverse order of their calls.
        let ops: Vec<_> = (processes.by_ref().take(3))
            .map(|it| (it, generator.next_op()))
            .collect();
        records.extend(ops.iter().map(|(process, op)| op.invoke(*process)));
        for (process, op) in ops.iter().rev() {
            let step = op.range_steps().unwrap().remove(0);
            let (mut state, mut undeleted) = log[log.len() - 1].clone();
            let found = rows(&state, step.keys());
            let kind = [Kind::Info, Kind::Fail]
                .get(rng.random_range(0..16))
                .map_or(Kind::Ok, |it| *it);
            // A key that goes after a failed delete is blamed on that, which would hide the flaw's own name.
            let is_put = matches!(step, RangeStep::Put(..));
            let kind = if is_put || kind != Kind::Fail {
                kind
            } else {
                Kind::Ok
            };
            match step {
                _ if kind == Kind::Fail || kind == Kind::Info && rng.random() => {}
                RangeStep::Put(key, value) => {
                    state.insert(key, value);
                    undeleted.insert(key, value);
                }
                RangeStep::Delete(ref keys) => _ = state.remove(&keys.start),
                _ => {}
            }
            log.extend((state != log[log.len() - 1].0).then_some((state, undeleted)));
            records.push(op.complete(*process, kind, Value::list([step.with(found)])));
        }
        let upto = log.len().saturating_sub(rng.random_range(0..4));
        listen(&mut records, &log, rng.random_range(0..3), upto);
    }
    let (scan, last) = (
        group.scan(),
        RangeStep::Scan(0..8).with(rows(&log[log.len() - 1].0, 0..8)),
    );
    let scan = [
        scan.invoke(0),
        scan.complete(0, Kind::Ok, Value::list([last])),
    ];
    records.extend(scan.clone());
    listen(&mut records, &log, 1, log.len());
    let mark = records.pop().unwrap().with("final?", Value::Bool(true));
    records.extend([mark].into_iter().chain(scan));
    recorded(records)
}

#[test]
fn sound_stores_pass_and_planted_flaws_are_found() {
    for (store, is_every_change, expected) in [
        (Store::Sound, true, "valid"),
        (Store::Merges, false, "valid"),
        (Store::Merges, true, "missed-event"),
        (Store::GoesBack, false, "watch-order"),
        (Store::DropsDeletes, true, "missed-event"),
        (Store::DropsDeletes, false, "watch-order"),
        (Store::FallsSilent, false, "stale-watch"),
    ] {
        for seed in 0..if expected == "valid" { 200 } else { 10 } {
            let report = judge(&history_of(store, is_every_change, seed));
            assert_is(&report, expected, (store, seed));
        }
    }
}
