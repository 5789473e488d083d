//! Transactions, against the oracle.

use std::collections::BTreeSet;

use circlet_checker::{Kind, Level, Model, Options, Record, Value};
use rand::RngExt;

use crate::oracle::{some_order, verdict};
use crate::random::{Rng, Span, Tally, edn, records, report, schedule, seeds};

/// Each key's writes so far. A register shows only the last.
type Store = Vec<Vec<i64>>;

#[derive(Clone, Debug)]
enum Step {
    Read(usize, Vec<i64>),
    Write(usize, i64),
}

pub(crate) struct Case {
    model: Model,
    keys: usize,
    spans: Vec<Span>,
    txns: Vec<Vec<Step>>,
}

impl Case {
    /// Some transactions see an old store, or an old version of one key, and a few reads are mangled.
    pub(crate) fn new(model: Model, rng: &mut Rng, count: usize) -> Self {
        let (keys, clients, longest) = (
            rng.random_range(1..=4),
            rng.random_range(1..=5),
            rng.random_range(1..=4),
        );
        let (spans, effects) = schedule(rng, count, clients);
        let mut written = 0;
        let mut step = |rng: &mut Rng| match (rng.random_range(0..keys), rng.random()) {
            (key, true) => Step::Read(key, Vec::new()),
            (key, false) => {
                written += 1;
                Step::Write(key, written)
            }
        };
        let mut txns: Vec<Vec<_>> = (0..count)
            .map(|_| {
                (0..rng.random_range(1..=longest))
                    .map(|_| step(rng))
                    .collect()
            })
            .collect();
        let (staleness, mangling) =
            [(0.1, 0.0), (0.5, 0.0), (0.9, 0.0), (0.1, 0.2)][rng.random_range(0..4)];
        let mut stores: Vec<Store> = vec![vec![Vec::new(); keys]];
        for txn in effects {
            let mut latest = stores[stores.len() - 1].clone();
            let mut seen = latest.clone();
            if rng.random_bool(staleness) {
                let (old, key) = (
                    &stores[rng.random_range(0..stores.len())],
                    rng.random_range(0..keys),
                );
                match rng.random() {
                    true => seen.clone_from(old),
                    false => seen[key].clone_from(&old[key]),
                }
            }
            for step in &mut txns[txn] {
                match step {
                    Step::Read(key, list) => list.clone_from(&seen[*key]),
                    Step::Write(key, value) => {
                        seen[*key].push(*value);
                        let anywhere = rng.random_range(0..=latest[*key].len());
                        let place = if rng.random_bool(mangling) {
                            anywhere
                        } else {
                            latest[*key].len()
                        };
                        latest[*key].insert(place, *value);
                    }
                }
                if let Step::Read(_, list) = step
                    && rng.random_bool(mangling)
                {
                    match (rng.random_range(0..=list.len()), rng.random()) {
                        (place, true) if place < list.len() => drop(list.remove(place)),
                        _ => list.push(rng.random_range(1..=written + 1)),
                    }
                }
            }
            stores.push(latest);
        }
        Self {
            model,
            keys,
            spans,
            txns,
        }
    }

    pub(crate) fn records(&self) -> Vec<Record> {
        let is_list = self.model == Model::ListAppend;
        let spell = |step: &Step, is_done: bool| {
            let (f, key, value) = match step {
                Step::Write(key, value) => {
                    (if is_list { "append" } else { "w" }, key, (*value).into())
                }
                Step::Read(key, _) if !is_done => ("r", key, Value::Nil),
                Step::Read(key, list) if is_list => ("r", key, Value::list(list.clone())),
                Step::Read(key, list) => ("r", key, list.last().copied().into()),
            };
            Value::list([Value::keyword(f), (*key as i64).into(), value])
        };
        records(&self.spans, |txn| {
            let [input, output] = [false, true]
                .map(|is_done| Value::list(self.txns[txn].iter().map(|step| spell(step, is_done))));
            ("txn", input, output)
        })
    }

    fn run(&self, store: &Store, txn: usize) -> Option<Store> {
        let mut store = store.clone();
        for step in &self.txns[txn] {
            match step {
                Step::Write(key, value) => store[*key].push(*value),
                Step::Read(..) if self.spans[txn].outcome != Kind::Ok => {}
                Step::Read(key, list) if self.model == Model::ListAppend => {
                    (store[*key] == *list).then_some(())?
                }
                Step::Read(key, list) => (store[*key].last() == list.last()).then_some(())?,
            }
        }
        Some(store)
    }

    fn is_serializable(&self, precedes: Order) -> bool {
        some_order(
            &self.spans,
            &precedes,
            &vec![Vec::new(); self.keys],
            &|store, txn| self.run(store, txn),
        )
    }
}

type Order = fn(&Span, &Span) -> bool;

const ORDERS: [Order; 3] = [
    |_, _| false,
    |a, b| a.process == b.process && a.precedes(b),
    Span::precedes,
];

/// Compares with `oracle` at three levels, and gives the types of anomaly that it met.
fn compare(
    model: Model,
    levels: [Level; 3],
    count: u64,
    oracle: fn(&Case, Order) -> bool,
) -> BTreeSet<String> {
    let (mut tally, mut types) = (Tally::default(), BTreeSet::new());
    for (seed, mut rng) in seeds(count) {
        let case = Case::new(model, &mut rng, 2 + seed as usize % 6);
        let records = case.records();
        for (level, order) in levels.into_iter().zip(ORDERS) {
            let mut options = Options::new(model);
            options.consistency_models = vec![level];
            let (report, is_valid) = (report(&records, &options), oracle(&case, order));
            assert_eq!(
                report.valid,
                verdict(&case.spans, is_valid),
                "seed {seed} at {level}\n{}{report}",
                edn(&records)
            );
            tally.count(is_valid);
            types.extend(report.anomaly_types);
        }
    }
    tally.assert_mixed();
    types
}

const SERIALIZABLE: [Level; 3] = [
    Level::Serializable,
    Level::StrongSessionSerializable,
    Level::StrictSerializable,
];

#[test]
fn serializable_lists_agree_with_the_oracle() {
    let types = compare(
        Model::ListAppend,
        SERIALIZABLE,
        6_000,
        Case::is_serializable,
    );
    assert!(types.len() >= 22, "{types:?}");
}
