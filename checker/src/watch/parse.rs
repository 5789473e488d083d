//! Sorts a history into writes, scans and watchers.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::{State, Watched, Watcher, Write};
use crate::explain::Findings;
use crate::history::{Id, Result};
use crate::range_step::rows;
use crate::{History, Kind, RangeStep, Value};

/// By key and value. Each is unique, so that a state names its writes.
type Writes<'a> = BTreeMap<(i64, Value), Write<'a>>;

pub(super) fn writes<'a>(history: &'a History, findings: &mut Findings) -> Result<Writes<'a>> {
    let mut writes = Writes::new();
    for op in &history.ops {
        if op.f != Id::TXN {
            match op.f.is_function() {
                true => return Err(history.unknown_f(op, "txn and watch")),
                false => continue,
            }
        }
        let (key, value, found) = match &RangeStep::of_op(history, op)?[..] {
            [(RangeStep::Scan(_), _)] => continue,
            &[(RangeStep::Put(key, value), _)] => (key, value.into(), None),
            [(RangeStep::Delete(keys), removed)] if keys.start + 1 == keys.end => {
                let removed = op
                    .is_ok()
                    .then(|| rows(history, op, keys, removed, findings));
                let found = (removed.transpose()?).map(|it| it.into_values().next().into());
                (keys.start, Value::Nil, found)
            }
            _ => {
                let cause =
                    "beside watches, a transaction is one put, one scan or the delete of one key";
                return Err(history.misfit(op.call, cause));
            }
        };
        let write = Write {
            op,
            key,
            value: value.clone(),
            is_certain: op.is_ok() && found != Some(Value::Nil),
            found,
        };
        if writes.insert((key, value), write).is_some() {
            let cause = "beside watches, a key takes each value once, and is deleted once";
            return Err(history.misfit(op.call, cause));
        }
    }
    Ok(writes)
}

pub(super) fn ranges<'a>(
    history: &'a History,
    writes: &'a Writes<'a>,
    findings: &mut Findings,
) -> Result<impl Iterator<Item = Watched<'a>> + use<'a>> {
    let mut ranges = BTreeMap::<_, (Vec<Watcher<'_>>, Vec<State<'_>>)>::new();
    // Each process's range, and its place among the watchers of that.
    let mut current = FxHashMap::default();
    for op in &history.ops {
        if op.f == Id::TXN
            && op.is_ok()
            && let [(RangeStep::Scan(keys), found)] = &RangeStep::of_op(history, op)?[..]
        {
            let rows = rows(history, op, keys, found, findings)?;
            let (_, scans) = ranges.entry((keys.start, keys.end)).or_default();
            scans.push(State { op, rows });
        } else if op.f == Id::WATCH {
            let [input, output] = [op.input, op.output].map(|at| history.node(at).value());
            let keys = input.get("range").and_then(RangeStep::range);
            let keys = keys.ok_or_else(|| history.misfit(op.call, "a watch needs a :range"))?;
            let (watchers, _) = ranges.entry((keys.start, keys.end)).or_default();
            let place = match current.remove(&op.process) {
                Some((own, place)) if own == keys => place,
                _ => {
                    watchers.push(Watcher::default());
                    watchers.len() - 1
                }
            };
            // What a crashed one heard is lost.
            if op.outcome != Kind::Info {
                current.insert(op.process, (keys.clone(), place));
            }
            if !op.is_ok() {
                continue;
            }
            let watcher = &mut watchers[place];
            let states = output.get("states").and_then(Value::as_list);
            for state in states.ok_or_else(|| history.misfit(op.last, "a watch returns :states"))? {
                let rows = rows(history, op, &keys, state, findings)?;
                watcher.states.push(State { op, rows });
            }
            watcher.hears_every_change |= output.get("every-change") == Some(&Value::Bool(true));
            if op.is_final {
                watcher.finals.push((op, watcher.states.len()));
            }
        }
    }
    let watched = move |((start, end), (watchers, scans))| Watched {
        history,
        keys: start..end,
        writes: (writes.range((start, Value::Nil)..(end, Value::Nil)))
            .map(|((key, value), write)| ((*key, value), write))
            .collect(),
        watchers,
        scans,
    };
    Ok(ranges.into_iter().map(watched))
}
