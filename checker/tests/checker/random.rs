//! Small random histories, from a store that sometimes misbehaves.

use circlet_checker::{History, Kind, Options, Process, Record, Report, Value, check};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

pub(crate) type Rng = Xoshiro256PlusPlus;

/// `count` seeds, or as many times more as `CIRCLET_SEED_FACTOR` says.
pub(crate) fn seeds(count: u64) -> impl Iterator<Item = (u64, Rng)> {
    let factor = std::env::var("CIRCLET_SEED_FACTOR").map_or(1, |text| text.parse().unwrap());
    (0..count * factor).map(|seed| (seed, Rng::seed_from_u64(seed)))
}

/// An operation's place in a history.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub process: u64,
    pub call: usize,
    /// An `info` may have none.
    pub end: Option<usize>,
    pub outcome: Kind,
}

impl Span {
    pub(crate) fn precedes(&self, other: &Self) -> bool {
        self.outcome == Kind::Ok && self.end < Some(other.call)
    }
}

/// Overlapping operations, and the order in which they take effect. A few of those that fail take
/// effect too, and an `info` may do so late or never.
pub(crate) fn schedule(rng: &mut Rng, count: usize, clients: usize) -> (Vec<Span>, Vec<usize>) {
    let mut spans: Vec<Span> = Vec::new();
    let mut effects = Vec::new();
    let mut open: Vec<(u64, Option<usize>)> =
        (0..clients as u64).map(|process| (process, None)).collect();
    let mut now = 0;
    while spans.len() < count || open.iter().any(|(_, op)| op.is_some()) {
        now += 1;
        let (process, op) = &mut open[rng.random_range(0..clients)];
        if let Some(done) = op.take() {
            let span = &mut spans[done];
            span.outcome = *[
                Kind::Ok,
                Kind::Ok,
                Kind::Ok,
                Kind::Ok,
                Kind::Info,
                Kind::Fail,
            ]
            .choose(rng)
            .unwrap();
            span.end = (span.outcome != Kind::Info || rng.random_bool(0.8)).then_some(now);
            let (chance, latest) = match span.outcome {
                Kind::Ok => (1.0, now),
                Kind::Info => (0.6, now + 10),
                _ => (0.3 / count as f64, now),
            };
            if rng.random_bool(chance) {
                effects.push((rng.random_range(span.call * 16..latest * 16), done));
            }
            if span.outcome == Kind::Info {
                *process += clients as u64;
            }
        } else if spans.len() < count {
            *op = Some(spans.len());
            spans.push(Span {
                process: *process,
                call: now,
                end: None,
                outcome: Kind::Info,
            });
        }
    }
    effects.sort_unstable();
    (spans, effects.into_iter().map(|(_, op)| op).collect())
}

/// `describe` gives an operation's `f`, its value when invoked, and its value if `ok`.
pub(crate) fn records(
    spans: &[Span],
    describe: impl Fn(usize) -> (&'static str, Value, Value),
) -> Vec<Record> {
    let mut records = Vec::new();
    for (i, span) in spans.iter().enumerate() {
        let (f, input, output) = describe(i);
        let record = |at: usize, kind, value| {
            Record::new(Process::Client(span.process), kind, f, value)
                .at(at as u64, at as u64 * 1000)
        };
        records.push(record(span.call, Kind::Invoke, input.clone()));
        let value = if span.outcome == Kind::Ok {
            output
        } else {
            input
        };
        records.extend(span.end.map(|end| record(end, span.outcome, value)));
    }
    records.sort_by_key(|record| record.index);
    records
}

pub(crate) fn report(records: &[Record], options: &Options) -> Report {
    check(&History::from_records(records).unwrap(), options).unwrap()
}

pub(crate) fn edn(records: &[Record]) -> String {
    records.iter().map(|record| format!("{record}\n")).collect()
}

/// Counts verdicts, to show that a test met plenty of both.
#[derive(Default)]
pub(crate) struct Tally([u32; 2]);

impl Tally {
    pub(crate) fn count(&mut self, is_valid: bool) {
        self.0[usize::from(is_valid)] += 1;
    }

    pub(crate) fn assert_mixed(&self) {
        let [invalid, valid] = self.0;
        assert!(
            invalid * 10 > valid && valid * 10 > invalid,
            "{valid} valid, {invalid} invalid"
        );
    }
}
