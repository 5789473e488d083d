//! Watchers of ranges.
//!
//! A watcher is one process's run of `watch` operations on one range, and each of those returns the
//! states that it has heard of since the last. They may come late, but in an order that the writes
//! can have had ([`order`]), and up to the latest in the end. Some systems also promise a state for
//! every change ([`gaps`]). What those checks leave open takes a [`search`].

mod gaps;
mod order;
mod parse;
mod search;

use std::collections::BTreeMap;
use std::ops::Range;

use crate::explain::{Explain, Findings, on_key};
use crate::history::{Op, Result, brief};
use crate::range_step::Rows;
use crate::{History, Limits, Options, Value};

/// A put, or with nil a delete.
struct Write<'a> {
    op: &'a Op,
    key: i64,
    value: Value,
    /// It is known to have happened, and to have changed its key.
    is_certain: bool,
    /// What a delete that was `ok` found in its key.
    found: Option<Value>,
}

/// A state of a range, and the operation that returned it.
struct State<'a> {
    op: &'a Op,
    rows: Rows,
}

#[derive(Default)]
struct Watcher<'a> {
    states: Vec<State<'a>>,
    hears_every_change: bool,
    /// The operations that came once it had had time to catch up, each with how many states it had by then.
    finals: Vec<(&'a Op, usize)>,
}

/// All that concerns one range.
struct Watched<'a> {
    history: &'a History,
    keys: Range<i64>,
    /// By key and value.
    writes: BTreeMap<(i64, &'a Value), &'a Write<'a>>,
    watchers: Vec<Watcher<'a>>,
    scans: Vec<State<'a>>,
}

pub(crate) fn check(history: &History, options: &Options) -> Result<Findings> {
    let mut findings = Findings::default();
    let writes = parse::writes(history, &mut findings)?;
    let (mut has_changes, mut has_finals) = (false, false);
    for watched in parse::ranges(history, &writes, &mut findings)? {
        options.limits.allow(history.bytes())?;
        let before = findings.count();
        watched.check_origins(&mut findings);
        // Each of these would only tell the former's anomaly again.
        for check in [gaps::check, order::check, check_convergence, search::check] {
            if findings.count() == before
                && let Err(error) = check(&watched, &options.limits, &mut findings)
            {
                findings.give_up(error)?;
            }
        }
        for watcher in &watched.watchers {
            has_changes |= watcher.states.windows(2).any(|it| it[0].rows != it[1].rows);
            has_finals |= !watcher.finals.is_empty();
        }
    }
    if !has_changes {
        findings.undecided = Some("no watcher heard of a change".into());
    } else if !has_finals || options.lacks_final_reads {
        findings.undecided = Some("no final watch shows that the watchers catch up".into());
    }
    Ok(findings)
}

fn spell(rows: &Rows) -> String {
    let row = |(&key, value): (&i64, &Value)| Value::list([key.into(), value.clone()]);
    brief(&Value::list(rows.iter().map(row)))
}

impl State<'_> {
    fn value(&self, key: i64) -> &Value {
        self.rows.get(&key).unwrap_or(&Value::Nil)
    }

    /// The keys in which it differs from an earlier one.
    fn changes<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = i64> + 'a {
        let gone = (earlier.rows.keys()).filter(|key| !self.rows.contains_key(key));
        let keys = self.rows.keys().chain(gone).copied();
        keys.filter(|&key| self.value(key) != earlier.value(key))
    }
}

impl Write<'_> {
    fn did(&self) -> String {
        match &self.value {
            Value::Nil => format!("deleted key {}", self.key),
            value => format!("wrote {value} to key {}", self.key),
        }
    }
}

impl<'a> Watched<'a> {
    /// The write that leaves a key as a state has it.
    fn origin(&self, state: &State<'_>, key: i64) -> Option<&'a Write<'a>> {
        let writes: &BTreeMap<(i64, &Value), _> = &self.writes;
        writes.get(&(key, state.value(key))).copied()
    }

    /// Every row, and every row that goes, needs a write that may have happened.
    fn check_origins(&self, findings: &mut Findings) {
        let history = self.history;
        let mut judge = |op: &Op, key, value: &Value| {
            let writes: &BTreeMap<(i64, &Value), &Write<'_>> = &self.writes;
            let write = writes.get(&(key, value));
            let (name, flaw) = match write {
                Some(write) if !write.op.failed() => return,
                Some(write) => (
                    "G1a",
                    format!("from {}, which failed", history.label(write.op)),
                ),
                None if *value != Value::Nil => ("garbage-read", "which nobody wrote".into()),
                None => (
                    "watch-order",
                    "after a value, though nobody deleted it".into(),
                ),
            };
            findings.add(name, || {
                let (who, what, key) = (history.label(op), brief(value), key.into());
                let summary = format!("{}{who} saw {what} {flaw}.", on_key(Some(&key)));
                let ops = [op].into_iter().chain(write.map(|it| it.op));
                history.anomaly(summary, Some(key), ops, &[])
            });
        };
        let firsts = self.watchers.iter().filter_map(|it| it.states.first());
        for state in firsts.chain(&self.scans) {
            (state.rows.iter()).for_each(|(&key, value)| judge(state.op, key, value));
        }
        for pair in self.watchers.iter().flat_map(|it| it.states.windows(2)) {
            (pair[1].changes(&pair[0])).for_each(|key| judge(pair[1].op, key, pair[1].value(key)));
        }
        for delete in self.writes.values().filter(|it| it.is_certain) {
            (delete.found.iter()).for_each(|value| judge(delete.op, delete.key, value));
        }
    }
}

/// A final watch is held to the scans around it, if those show that the range was at rest.
fn check_convergence(
    watched: &Watched<'_>,
    limits: &Limits,
    findings: &mut Findings,
) -> Result<()> {
    let (history, Range { start, end }) = (watched.history, &watched.keys);
    for watcher in &watched.watchers {
        for &(op, heard) in &watcher.finals {
            limits.allow(0)?;
            let who = history.label(op);
            let before = watched.scans.iter().rfind(|it| it.op.precedes(op));
            // A scan is out of date once a write that it may not show is over.
            let writes = || watched.writes.values().filter(|it| !it.op.failed());
            let before = before.filter(|scan| {
                !writes().any(|it| it.is_certain && it.op.precedes(op) && !it.op.precedes(scan.op))
            });
            let after = watched.scans.iter().find(|it| op.precedes(it.op));
            let last = watcher.states[..heard].last();
            let is_last = |scan: &State<'_>| last.is_some_and(|it| it.rows == scan.rows);
            let is_at_rest = |after: &State<'_>| {
                before.is_some_and(|it| it.rows == after.rows)
                    || writes().all(|it| it.op.precedes(op))
            };
            match after {
                _ if before.into_iter().chain(after).any(is_last) => {}
                Some(after) if is_at_rest(after) => {
                    findings.add("stale-watch", || {
                            let summary = format!(
                                "At the end, [{start} {end}] holds {}, but the watcher of {who} last heard {}.",
                                spell(&after.rows),
                                last.map_or("nothing".into(), |it| spell(&it.rows)),
                            );
                            let ops = [op, after.op].into_iter().chain(last.map(|it| it.op));
                            history.anomaly(summary, None, ops, &[])
                        });
                }
                _ => {
                    let why =
                        format!("no two scans show what the final watch {who} should have heard");
                    findings.undecided.get_or_insert(why);
                }
            }
        }
    }
    Ok(())
}
