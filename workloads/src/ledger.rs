//! What a system has acknowledged, so that a final read can tell that its replica is behind.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use circlet_checker::Value;

use crate::{Offsets, Operation, Workload};

/// What each key must show in the end. It judges nothing: the check does that.
#[derive(Debug, Default)]
pub struct Ledger {
    keys: HashMap<i64, Known>,
    /// How far kafka's logs are known to go.
    pub offsets: Offsets,
}

#[derive(Debug, Default)]
struct Known {
    /// Each element or value, and when it was acknowledged.
    values: BTreeMap<i64, u64>,
    sum: i64,
    last_invoked_ns: u64,
}

/// Each step as whether it reads, its key and its value. A bank has none: its total is never behind.
fn steps<'a>(op: &Operation, value: &'a Value) -> Vec<(bool, i64, &'a Value)> {
    let step = |step: &'a Value| match step.as_list()? {
        [f, key, value] => Some((f.as_str() == Some("r"), key.as_int()?, value)),
        _ => None,
    };
    match (op.f, op.key, value.as_list()) {
        ("txn", _, Some(steps)) => steps.iter().filter_map(step).collect(),
        ("cas", Some(key), Some([_, to])) => vec![(false, key, to)],
        (f, Some(key), _) => vec![(f == "read", key, value)],
        _ => Vec::new(),
    }
}

fn elements(value: &Value) -> impl Iterator<Item = i64> {
    let items = value.as_list().unwrap_or_default();
    items.iter().filter_map(Value::as_int)
}

impl Ledger {
    /// Takes in an operation that was `ok` with this value.
    pub fn add(&mut self, op: &Operation, value: &Value, time_ns: Range<u64>) {
        if op.workload == Workload::Kafka {
            return self.offsets.add(value);
        } else if Workload::COORDINATION.contains(&op.workload) {
            return;
        }
        for (is_read, key, value) in steps(op, value) {
            if let Some(number) = value.as_int().filter(|_| !is_read) {
                let known = self.keys.entry(key).or_default();
                known.values.insert(number, time_ns.end);
                known.sum = known.sum.saturating_add(number);
                known.last_invoked_ns = known.last_invoked_ns.max(time_ns.start);
            } else if op.workload == Workload::Set {
                // An add of unknown fate must stay once it has been read.
                let known = self.keys.entry(key).or_default();
                known.values.extend(elements(value).map(|it| (it, 0)));
            }
        }
    }

    /// Whether a read that gave this value lacks something.
    pub fn is_behind(&self, read: &Operation, value: &Value) -> bool {
        steps(read, value).into_iter().any(|(_, key, found)| {
            let Some(known) = self.keys.get(&key) else {
                return false;
            };
            match (read.workload, found.as_int()) {
                (Workload::ListAppend | Workload::Set, _) => {
                    let mut held: Vec<_> = elements(found).collect();
                    held.sort_unstable();
                    let mut due = known.values.keys();
                    due.any(|element| held.binary_search(element).is_err())
                }
                (_, None) => true,
                (Workload::Counter, Some(count)) => count < known.sum,
                (_, Some(number)) => (known.values.get(&number))
                    .is_some_and(|&acknowledged_ns| acknowledged_ns < known.last_invoked_ns),
            }
        })
    }
}
