//! Spells a transaction on ranges as reads and writes of keys, and judges its counts.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Txn;
use crate::explain::{Explain, Findings};
use crate::history::{Result, brief};
use crate::range_step::rows;
use crate::txn::phenomenon::Phenomenon;
use crate::{History, Level, RangeStep, Value};

/// Whether each of some keys is present.
type Presence = BTreeMap<i64, bool>;

pub(super) struct Expansion<'a> {
    history: &'a History,
    /// Every key that some transaction puts, and whether another may see that.
    keys: Presence,
    is_of_items: bool,
    /// Whether a transaction must find a range the same each time.
    reads_repeat: bool,
    pub findings: Findings,
}

impl<'a> Expansion<'a> {
    pub(super) fn new(
        history: &'a History,
        txns: &[Txn<'_>],
        levels: &[Level],
        is_of_items: bool,
    ) -> Self {
        let forbids = |what| levels.iter().any(|it| it.standard().forbids().has(what));
        let (mut keys, may_be_dirty) = (Presence::new(), !forbids(Phenomenon::G1a));
        for txn in txns {
            for (step, _) in &txn.steps {
                if let &RangeStep::Put(key, _) = step {
                    *keys.entry(key).or_default() |= may_be_dirty || !txn.op.failed();
                }
            }
        }
        Self {
            history,
            keys,
            is_of_items,
            reads_repeat: !is_of_items && forbids(Phenomenon::FuzzyRead),
            findings: Findings::default(),
        }
    }

    pub(super) fn of(&mut self, txn: &Txn<'_>) -> Result<Value> {
        let (history, op) = (self.history, txn.op);
        let mut steps = Vec::new();
        let mut push = |f, key: i64, value| {
            steps.push(Value::List(vec![Value::keyword(f), key.into(), value]));
        };
        // What it has written so far, and what it found where it had not.
        let (mut own, mut found) = (Presence::new(), Presence::new());
        let mut counts = Vec::new();
        for (step, result) in &txn.steps {
            let covered = self.keys.range(step.keys()).map(|(&key, _)| key);
            match step {
                &RangeStep::Put(key, value) => {
                    own.insert(key, true);
                    push("w", key, value.into());
                }
                RangeStep::Delete(_) if txn.may_have_deleted() => {
                    covered.for_each(|key| push("w", key, Value::Nil));
                }
                _ if !op.is_ok() => {}
                RangeStep::Count(keys) => {
                    let mut known = if self.is_of_items {
                        found.clone()
                    } else {
                        Presence::new()
                    };
                    known.extend(&own);
                    counts.push((keys, result, known));
                }
                RangeStep::Scan(keys) | RangeStep::Delete(keys) => {
                    let rows = rows(history, op, keys, result, &mut self.findings)?;
                    let absent = covered.filter(|key| !rows.contains_key(key));
                    // Where only items count, a row may come, but one that was found must stay.
                    let matters = |key: &i64| {
                        !self.is_of_items || own.contains_key(key) || found.contains_key(key)
                    };
                    for key in absent.filter(matters).collect::<Vec<_>>() {
                        push("r", key, Value::Nil);
                        if !own.contains_key(&key) {
                            found.entry(key).or_insert(false);
                        }
                    }
                    for (key, value) in rows {
                        push("r", key, value);
                        if !own.contains_key(&key) {
                            found.entry(key).or_insert(true);
                        }
                        if matches!(step, RangeStep::Delete(_)) {
                            own.insert(key, false);
                            push("w", key, Value::Nil);
                        }
                    }
                }
            }
        }
        for (keys, count, known) in counts {
            self.judge_count(txn, keys, count, &known, &found);
        }
        Ok(Value::List(steps))
    }

    /// A count does not say which keys it saw, so it is held to what its transaction knows of them.
    fn judge_count(
        &mut self,
        txn: &Txn<'_>,
        keys: &Range<i64>,
        count: &Value,
        known: &Presence,
        found: &Presence,
    ) {
        let (history, mut least, mut open) = (self.history, 0, 0);
        for (key, &may_be_seen) in self.keys.range(keys.clone()) {
            match known
                .get(key)
                .or(found.get(key).filter(|_| self.reads_repeat))
            {
                Some(&is_present) => least += i64::from(is_present),
                None => open += i64::from(may_be_seen),
            }
        }
        let (who, Range { start, end }) = (history.label(txn.op), keys);
        if !(count.as_int()).is_some_and(|it| (least..=least + open).contains(&it)) {
            let (name, due) = match open {
                0 if self.reads_repeat => ("phantom", format!("its other steps show {least}")),
                _ => (
                    "wrong-count",
                    format!("the writes allow {least} to {}", least + open),
                ),
            };
            self.findings.add(name, || {
                let count = brief(count);
                let summary = format!("{who} counted {count} keys in [{start} {end}], but {due}.");
                history.anomaly(summary, None, [txn.op], &[])
            });
        } else if open > 0 && self.reads_repeat {
            let why = || {
                format!(
                    "{who} counts [{start} {end}], and has no scan that shows which keys it saw"
                )
            };
            self.findings.undecided.get_or_insert_with(why);
        }
    }
}
