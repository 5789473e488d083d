//! Registers, against the oracle.

use circlet_checker::{Kind, Model, Options, Record, Value};
use rand::RngExt;

use crate::oracle::{some_order, verdict};
use crate::random::{Rng, Span, Tally, edn, records, report, schedule, seeds};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Action {
    Read(Option<i64>),
    Write(i64),
    Cas(i64, i64),
}

pub(crate) fn step(state: Option<i64>, action: Action) -> Option<Option<i64>> {
    match action {
        Action::Read(value) => (state == value).then_some(state),
        Action::Write(value) => Some(Some(value)),
        Action::Cas(from, to) => (state == Some(from)).then_some(Some(to)),
    }
}

/// Values are unique in half of the histories, and come from a few in the rest.
pub(crate) fn generate(rng: &mut Rng, count: usize, clients: usize) -> (Vec<Span>, Vec<Action>) {
    let (mut spans, effects) = schedule(rng, count, clients);
    let is_unique = rng.random();
    let mut actions: Vec<_> = (0..count as i64)
        .map(|i| {
            let (old, new) = match is_unique {
                true => (i - rng.random_range(1..4), i),
                false => (rng.random_range(0..3), rng.random_range(0..3)),
            };
            [
                Action::Read(None),
                Action::Read(None),
                Action::Write(new),
                Action::Write(new),
                Action::Cas(old, new),
            ][rng.random_range(0..5)]
        })
        .collect();
    let mut states = vec![None];
    for op in effects {
        let latest = states[states.len() - 1];
        let seen = match rng.random_bool((3.0 / count as f64).min(0.5)) {
            true => states[rng.random_range(states.len().saturating_sub(4)..states.len())],
            false => latest,
        };
        if let Action::Read(value) = &mut actions[op] {
            *value = seen;
        } else if let Some(next) = step(seen, actions[op]) {
            states.push(next);
        } else if spans[op].outcome == Kind::Ok {
            spans[op].outcome = Kind::Fail;
        }
    }
    (spans, actions)
}

pub(crate) fn to_records(spans: &[Span], actions: &[Action]) -> Vec<Record> {
    records(spans, |op| match actions[op] {
        Action::Read(value) => ("read", Value::Nil, value.into()),
        Action::Write(value) => ("write", value.into(), value.into()),
        Action::Cas(from, to) => ("cas", Value::list([from, to]), Value::list([from, to])),
    })
}

#[test]
fn agrees_with_the_oracle() {
    let mut tally = Tally::default();
    for (seed, mut rng) in seeds(20_000) {
        let (spans, actions) = generate(&mut rng, 2 + seed as usize % 11, 1 + seed as usize % 5);
        let is_valid = some_order(&spans, &Span::precedes, &None, &|&state, op| {
            step(state, actions[op])
        });
        let records = to_records(&spans, &actions);
        let report = report(&records, &Options::new(Model::CasRegister));
        assert_eq!(
            report.valid,
            verdict(&spans, is_valid),
            "seed {seed}\n{}{report}",
            edn(&records)
        );
        tally.count(is_valid);
    }
    tally.assert_mixed();
}

#[test]
fn agrees_with_the_oracle_under_the_rules_of_knossos_and_porcupine() {
    let mut options = Options::new(Model::CasRegister);
    (options.nil_matches_any, options.failed_cas_mismatch) = (true, true);
    let mut tally = Tally::default();
    for (seed, mut rng) in seeds(10_000) {
        let (spans, actions) = generate(&mut rng, 4 + seed as usize % 8, 1 + seed as usize % 3);
        let mismatched =
            |op: usize| spans[op].outcome == Kind::Fail && matches!(actions[op], Action::Cas(..));
        let mut ran = spans.clone();
        for op in (0..spans.len()).filter(|&op| mismatched(op)) {
            ran[op].outcome = Kind::Ok;
        }
        let is_valid = some_order(
            &ran,
            &Span::precedes,
            &None,
            &|&state, op| match actions[op] {
                action if mismatched(op) => step(state, action).is_none().then_some(state),
                Action::Read(None) => Some(state),
                action => step(state, action),
            },
        );
        let records = to_records(&spans, &actions);
        let report = report(&records, &options);
        assert_eq!(
            report.valid,
            verdict(&spans, is_valid),
            "seed {seed}\n{}{report}",
            edn(&records)
        );
        tally.count(is_valid);
    }
    tally.assert_mixed();
}
