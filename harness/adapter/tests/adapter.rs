//! Each workload, through the adapter and a store in memory, to its check.

use std::collections::BTreeMap;

use circlet_adapter::{completion, to_txn};
use circlet_checker::{History, Verdict, check};
use circlet_core::{Guard, Item, Key, Op, Outcome, Txn};
use circlet_workloads::{Generator, Settings, Workload};

type Store = BTreeMap<Key, Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    /// Of a transaction's steps that change something, the last is acknowledged but not kept.
    LosesWrites,
    GarblesReads,
    DropsReads,
}

fn execute(store: &mut Store, txn: &Txn, flaw: Option<Flaw>) -> Outcome {
    let number = |store: &Store, key| {
        store.get(key).map_or(0, |bytes| {
            str::from_utf8(bytes).unwrap().parse::<i64>().unwrap()
        })
    };
    let guards_held = txn.guards.iter().all(|guard| match guard {
        Guard::Equals(key, value) => store.get(key).map(Vec::as_slice) == value.as_deref(),
        Guard::AtLeast(key, least) => number(store, key) >= *least,
        other => panic!("{other:?}"),
    });
    let steps = if guards_held {
        &txn.then
    } else {
        &txn.otherwise
    };
    let lost = steps
        .iter()
        .rposition(|step| !matches!(step, Op::Read(_)))
        .filter(|_| flaw == Some(Flaw::LosesWrites));
    let mut reads = Vec::new();
    for (i, step) in steps.iter().enumerate() {
        match step {
            _ if Some(i) == lost => {}
            Op::Read(_) if flaw == Some(Flaw::DropsReads) => {}
            Op::Read(key) => {
                let prefix: &[u8] = if flaw == Some(Flaw::GarblesReads) {
                    b"0"
                } else {
                    b""
                };
                let value = store.get(key).map(|bytes| [prefix, bytes].concat().into());
                reads.push(Item {
                    value,
                    ..Item::default()
                });
            }
            Op::Write(key, value) => drop(store.insert(key.clone(), value.to_vec())),
            Op::Append(key, value) => store.entry(key.clone()).or_default().extend(value),
            Op::Add(key, amount) => drop(store.insert(
                key.clone(),
                (number(store, key) + amount).to_string().into(),
            )),
            other => panic!("{other:?}"),
        }
    }
    Outcome { guards_held, reads }
}

/// The verdict on a store that has the flaw in one transaction of ten, unless the history is refused.
fn verdict(workload: Workload, flaw: Option<Flaw>) -> Option<Verdict> {
    let mut generator = Generator::new(workload, &Settings::new(1)).unwrap();
    let mut ops = generator.setup();
    ops.extend((0..1_000).map(|_| generator.next_op()));
    ops.extend(generator.final_reads());
    let (mut store, mut history) = (Store::new(), History::new());
    for (i, op) in (0..).zip(&ops) {
        let txn = to_txn(op);
        assert_eq!(
            op.is_read(),
            txn.then.iter().all(|step| matches!(step, Op::Read(_)))
        );
        let outcome = execute(&mut store, &txn, flaw.filter(|_| i % 10 == 9));
        history.push(&op.invoke(i % 5)).unwrap();
        history.push(&completion(op, i % 5, &outcome)).unwrap();
    }
    check(&history, &generator.check_options())
        .ok()
        .map(|report| report.valid)
}

#[test]
fn a_sound_store_is_valid() {
    for &workload in Workload::ALL {
        assert_eq!(verdict(workload, None), Some(Verdict::Valid), "{workload}");
    }
}

#[test]
fn lost_writes_are_invalid() {
    // A write that nobody ever sees makes no fork.
    for &workload in Workload::ALL
        .iter()
        .filter(|&&workload| workload != Workload::LongFork)
    {
        assert_eq!(
            verdict(workload, Some(Flaw::LosesWrites)),
            Some(Verdict::Invalid),
            "{workload}"
        );
    }
}

#[test]
fn bad_replies_are_never_valid() {
    for &workload in Workload::ALL {
        assert_eq!(
            verdict(workload, Some(Flaw::GarblesReads)),
            Some(Verdict::Invalid),
            "{workload}"
        );
        assert_ne!(
            verdict(workload, Some(Flaw::DropsReads)),
            Some(Verdict::Valid),
            "{workload}"
        );
    }
}
