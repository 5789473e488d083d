//! The checks of `range`, `watch` and `lock`: on histories that are spelled out, and on those of
//! seeded stores with planted flaws.

mod lock;
mod range;
mod watch;
mod watch_oracle;

use std::collections::BTreeMap;

use circlet_checker::{History, Level, Model, Options, Record, Report, Value, Verdict, check};

type Rng = rand::rngs::Xoshiro256PlusPlus;
type Rows = BTreeMap<i64, i64>;

fn rows(state: &Rows, keys: std::ops::Range<i64>) -> Value {
    Value::list(
        state
            .range(keys)
            .map(|(&key, &value)| Value::list([key, value])),
    )
}

/// Each of `ops` is `process call-end outcome f fields`, with times in milliseconds. The fields are
/// the `:value` of the invocation, and after `=>` that of the completion.
fn spelled(ops: &str) -> History {
    let mut records = Vec::new();
    for op in ops.split(';') {
        let [process, times, outcome, f, fields] = op.trim().splitn(5, ' ').collect::<Vec<_>>()[..]
        else {
            panic!("{op}");
        };
        let (call, end) = times.split_once('-').unwrap();
        let (input, output) = fields.split_once("=>").unwrap_or((fields, fields));
        for (time, kind, value) in [(call, "invoke", input), (end, outcome, output)] {
            let ns = time.parse::<u64>().unwrap() * 1_000_000;
            let record =
                format!("{{:process {process} :time {ns} :type :{kind} :f :{f} :value {value}}}");
            records.push((ns, record));
        }
    }
    records.sort_by_key(|&(ns, _)| ns);
    let lines: Vec<_> = records.into_iter().map(|(_, record)| record).collect();
    lines.join("\n").parse().unwrap()
}

/// Records in order, a millisecond apart unless they have times.
fn recorded(records: Vec<Record>) -> History {
    let place = |(index, record): (u64, Record)| {
        let time = if record.time == 0 {
            index * 1_000_000
        } else {
            record.time
        };
        record.at(index, time)
    };
    History::from_records(&(0..).zip(records).map(place).collect::<Vec<_>>()).unwrap()
}

fn judge(history: &History, model: Model, level: Level) -> Report {
    assert_eq!(Model::detect(history, false).unwrap(), model);
    let mut options = Options::new(model);
    options.consistency_models = vec![level];
    check(history, &options).unwrap()
}

/// `expected` is `valid`, `unknown` or one of the anomalies.
#[track_caller]
fn assert_is(report: &Report, expected: &str, case: impl std::fmt::Debug) {
    let is_right = match report.valid {
        Verdict::Invalid => report.anomaly_types.iter().any(|it| it == expected),
        verdict => verdict.to_string() == expected,
    };
    assert!(is_right, "{case:?} should be {expected}, and is {report}");
}

#[test]
fn other_models_are_not_taken_for_these() {
    for ops in [
        "0 0-1 ok write 1; 1 2-3 ok watch {:range [0 8]}",
        "0 0-1 ok write 1; 1 2-3 ok stats [[:count [0 8] 1]]",
        "0 0-1 ok write [[:delete 1 2]]",
    ] {
        let model = Model::detect(&spelled(ops), false).unwrap();
        assert_eq!(model, Model::CasRegister, "{ops}");
    }
}
