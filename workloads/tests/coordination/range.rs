use circlet_checker::Level::*;
use circlet_checker::{Kind, RangeStep};
use circlet_workloads::{Generator, Operation, Settings, Workload};
use rand::{RngExt, SeedableRng};

use super::*;

#[test]
fn each_anomaly_is_allowed_up_to_its_level() {
    let skew = "0 0-2 ok txn [[:scan [0 8] []] [:w 1 1]]; 1 1-3 ok txn [[:scan [0 8] []] [:w 2 2]]";
    let put = "0 1-2 ok txn [[:w 1 1] [:w 2 2]]";
    let after = |rest| format!("{put}; {rest}");
    let gone = "1 3-4 ok txn [[:delete [0 8] [[1 1] [2 2]]]]";
    for (ops, allowed, broken, name) in [
        (skew.into(), SnapshotIsolation, Serializable, "G2"),
        (skew.into(), RepeatableRead, Serializable, "G2"),
        (
            after("1 0-3 ok txn [[:scan [0 8] []] [:scan [0 8] [[1 1] [2 2]]]]"),
            RepeatableRead,
            SnapshotIsolation,
            "internal",
        ),
        (
            after("1 0-3 ok txn [[:count [0 8] 0] [:scan [0 8] [[1 1] [2 2]]]]"),
            ReadCommitted,
            SnapshotIsolation,
            "phantom",
        ),
        (
            after("1 0-3 ok txn [[:scan [0 8] [[2 2]]]]"),
            ReadCommitted,
            Serializable,
            "G-single",
        ),
        (
            after("1 3-4 ok txn [[:scan [0 8] []]]"),
            Serializable,
            StrictSerializable,
            "stale-read",
        ),
        (
            after(
                "0 3-4 ok txn [[:scan [8 9] []] [:w 8 3]]; 1 5-6 ok txn [[:scan [8 9] [[8 3]]]]; 1 7-8 ok txn [[:scan [0 8] []]]",
            ),
            Serializable,
            StrongSessionSerializable,
            "G-single-process",
        ),
        (
            after(&format!("{gone}; 2 5-6 ok txn [[:scan [0 2] [[1 1]]]]")),
            Serializable,
            StrictSerializable,
            "stale-read",
        ),
    ] {
        let history = spelled(&ops);
        assert_is(&judge(&history, Model::Range, allowed), "valid", &ops);
        let report = judge(&history, Model::Range, broken);
        assert_is(&report, name, &ops);
        assert!(!report.not.contains(&RepeatableRead), "{report}");
    }
}

#[test]
fn at_repeatable_read_a_row_that_was_found_stays() {
    let others = "0 1-2 ok txn [[:w 1 1]]; 0 4-5 ok txn [[:delete [0 8] [[1 1]]]]";
    for (steps, expected) in [
        ("[:scan [0 8] [[1 1]]] [:scan [0 8] []]", "internal"),
        ("[:scan [0 8] [[1 1]]] [:delete [0 8] []]", "internal"),
        ("[:scan [0 8] [[1 1]]] [:count [0 8] 0]", "wrong-count"),
        ("[:count [0 8] 0] [:scan [0 8] [[1 1]]]", "valid"),
    ] {
        let history = spelled(&format!("{others}; 1 0-6 ok txn [{steps}]"));
        let judge = |level| judge(&history, Model::Range, level);
        assert_is(&judge(RepeatableRead), expected, steps);
        assert_is(&judge(ReadCommitted), "valid", steps);
    }
}

#[test]
fn rows_counts_and_unknown_deletes_are_judged() {
    for (rest, expected) in [
        ("1 3-4 ok txn [[:scan [2 8] [[1 1]]]]", "garbage-read"),
        ("1 3-4 ok txn [[:scan [0 8] [[1 1] [5 5]]]]", "garbage-read"),
        (
            "1 3-4 ok txn [[:scan [0 8] [[1 1] [1 1]]]]",
            "duplicate-elements",
        ),
        (
            "1 3-4 fail txn [[:w 2 2]]; 1 5-6 ok txn [[:scan [0 8] [[1 1] [2 2]]]]",
            "G1a",
        ),
        ("1 3-4 ok txn [[:count [0 8] 2]]", "wrong-count"),
        ("1 3-4 ok txn [[:count [0 8] 1]]", "unknown"),
        (
            "1 3-4 ok txn [[:delete [0 8] [[1 1]]] [:count [0 8] 0]]",
            "valid",
        ),
        (
            "1 3-4 ok txn [[:delete [0 8] [[1 1]]] [:scan [0 8] [[1 1]]]]",
            "internal",
        ),
        (
            "1 3-4 info txn [[:delete [0 8] nil]]; 2 5-6 ok txn [[:scan [0 8] []]]",
            "valid",
        ),
        (
            "1 3-4 info txn [[:delete [0 8] nil]]; 2 5-6 ok txn [[:scan [0 8] [[1 1]]]]",
            "valid",
        ),
        (
            "1 3-4 fail txn [[:delete [0 8] nil]]; 2 5-6 ok txn [[:scan [0 8] []]]",
            "stale-read",
        ),
    ] {
        let history = spelled(&format!("0 1-2 ok txn [[:w 1 1]]; {rest}"));
        assert_is(
            &judge(&history, Model::Range, StrictSerializable),
            expected,
            rest,
        );
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Store {
    Serial,
    /// The first to commit a key wins.
    Snapshots,
    StaleQueries,
    TornScans,
    DeleteSparesLastKey,
    CountSkipsFirstKey,
}

/// Carries out the steps on `state`. `old` is the state when the transaction began.
fn run(store: Store, op: &Operation, old: &Rows, state: &mut Rows) -> (Value, Vec<i64>) {
    let mut written = Vec::new();
    let mut result = |step: &RangeStep| match step.clone() {
        RangeStep::Put(key, value) => {
            state.insert(key, value);
            written.push(key);
            Value::Nil
        }
        RangeStep::Scan(keys) if store == Store::TornScans && op.is_read() => {
            let first_half = old.iter().filter(|(key, _)| *key % 8 < 4);
            let torn = first_half.chain(state.iter().filter(|(key, _)| *key % 8 >= 4));
            rows(&torn.map(|(&key, &value)| (key, value)).collect(), keys)
        }
        RangeStep::Scan(keys) => rows(state, keys),
        RangeStep::Count(keys) => {
            let start = keys.start + i64::from(store == Store::CountSkipsFirstKey);
            (state.range(start..keys.end).count() as i64).into()
        }
        RangeStep::Delete(keys) => {
            let found = rows(state, keys.clone());
            let end =
                keys.end - i64::from(store == Store::DeleteSparesLastKey && keys.count() == 8);
            let start = step.keys().start;
            written.extend((start..end).filter(|key| state.remove(key).is_some()));
            found
        }
    };
    let steps = op.range_steps().unwrap();
    let done = Value::list(steps.iter().map(|step| step.with(result(step))));
    (done, written)
}

fn history_of(store: Store, seed: u64, info_share: f64) -> History {
    let (mut rng, mut settings) = (Rng::seed_from_u64(seed), Settings::new(seed));
    settings.key_count = 2;
    let mut generator = Generator::new(Workload::Range, &settings).unwrap();
    let (mut state, mut commits, mut records) = (Rows::new(), BTreeMap::new(), Vec::new());
    let mut clients: Vec<_> = (0..5_u64).map(|process| (process, None)).collect();
    let mut lagging = Rows::new();
    for now in 0..1500 {
        let (process, open) = &mut clients[rng.random_range(0..5)];
        let Some((op, began, old)) = open.take() else {
            let op = generator.next_op();
            records.push(op.invoke(*process));
            *open = Some((op, now, state.clone()));
            continue;
        };
        if now % 16 == 0 {
            lagging.clone_from(&state);
        }
        let mut draft = match store {
            Store::Snapshots => old.clone(),
            Store::StaleQueries if op.is_read() => lagging.clone(),
            _ => state.clone(),
        };
        let (done, written) = run(store, &op, &old, &mut draft);
        let is_beaten = |key| store == Store::Snapshots && commits.get(key) > Some(&began);
        let is_unknown = rng.random_bool(info_share);
        let aborts =
            written.iter().any(is_beaten) || rng.random_bool(if is_unknown { 0.5 } else { 0.05 });
        for key in written.into_iter().filter(|_| !aborts) {
            state.remove(&key);
            state.extend(draft.get_key_value(&key));
            commits.insert(key, now);
        }
        records.push(match (is_unknown, aborts) {
            (true, _) => op.complete(*process, Kind::Info, op.value.clone()),
            (_, true) => op.complete(*process, Kind::Fail, op.value.clone()),
            _ => op.complete(*process, Kind::Ok, done),
        });
        *process += 5 * u64::from(is_unknown);
    }
    recorded(records)
}

#[test]
fn sound_stores_pass_at_their_levels() {
    for seed in 0..8 {
        let serial = history_of(Store::Serial, seed, 0.05);
        for level in [
            StrictSerializable,
            Serializable,
            RepeatableRead,
            ReadCommitted,
        ] {
            assert_is(&judge(&serial, Model::Range, level), "valid", (seed, level));
        }
        let snapshots = history_of(Store::Snapshots, seed, 0.0);
        assert_is(
            &judge(&snapshots, Model::Range, SnapshotIsolation),
            "valid",
            seed,
        );
        let doubtful = history_of(Store::Snapshots, seed, 0.05);
        let report = judge(&doubtful, Model::Range, SnapshotIsolation);
        assert_ne!(report.valid, Verdict::Invalid, "{seed}: {report}");
    }
}

#[test]
fn planted_flaws_are_found() {
    for (store, level) in [
        (Store::Snapshots, Serializable),
        (Store::StaleQueries, StrictSerializable),
        (Store::TornScans, SnapshotIsolation),
        (Store::DeleteSparesLastKey, StrictSerializable),
        (Store::CountSkipsFirstKey, SnapshotIsolation),
    ] {
        for seed in 0..4 {
            let report = judge(&history_of(store, seed, 0.02), Model::Range, level);
            assert_eq!(report.valid, Verdict::Invalid, "{store:?} {seed}: {report}");
        }
    }
}
