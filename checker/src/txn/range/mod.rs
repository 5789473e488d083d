//! Transactions on ranges, reduced to transactions on registers.
//!
//! A scan reads every key that it covers, present or absent. A delete does too, and writes nil to
//! those that it found. So a phantom is a dependency like any other, as in Adya's thesis.
//!
//! An absent key does not say which delete it shows, which takes a search. To keep that small,
//! transactions that share no keys are checked apart.

mod expand;

use std::ops::Range;

use rustc_hash::FxHashMap;

use self::expand::Expansion;
use super::Level;
use super::level::Rule;
use super::phenomenon::Scope;
use crate::explain::Findings;
use crate::history::{Id, Offset, Op, Result};
use crate::{Anomaly, History, Kind, Model, Options, RangeStep, Value, Verdict};

/// These let a range change under a transaction, so long as the rows that it found do not.
const OF_ITEMS: [Level; 2] = [Level::RepeatableRead, Level::StrongSessionRepeatableRead];

/// Every read here is of a range, so no cycle is one of items.
const CYCLES: [&str; 9] = [
    "G-single",
    "G-single-process",
    "G-single-realtime",
    "G-nonadjacent",
    "G-nonadjacent-process",
    "G-nonadjacent-realtime",
    "G2",
    "G2-process",
    "G2-realtime",
];

struct Txn<'a> {
    op: &'a Op,
    steps: Vec<(RangeStep, Value)>,
}

impl Txn<'_> {
    fn span(&self) -> Range<i64> {
        let keys = self.steps.iter().map(|(step, _)| step.keys());
        let span = keys.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
        span.unwrap_or_default()
    }

    fn may_have_deleted(&self) -> bool {
        self.op.outcome == Kind::Info
            && (self.steps.iter()).any(|(step, _)| matches!(step, RangeStep::Delete(_)))
    }
}

pub(crate) fn check(history: &History, options: &Options) -> Result<Findings> {
    let has_ties = history.ops.iter().any(|op| op.is_tied);
    let has_sessions = options.anomalies.iter().any(|it| it.ends_with("-process"))
        || (options.consistency_models.iter()).any(|it| it.standard().scope == Scope::Process);
    // Real time composes, as linearizability does. The order of a process does not, but follows from it.
    if has_sessions && !has_ties {
        let strict = check_parts(
            history,
            &Options {
                consistency_models: vec![Level::StrictSerializable],
                ..options.clone()
            },
            false,
        )?;
        if strict.verdict() == Verdict::Valid {
            return Ok(strict);
        }
    }
    check_parts(history, options, has_sessions || has_ties)
}

fn check_parts(history: &History, options: &Options, is_whole: bool) -> Result<Findings> {
    let parse = |op| RangeStep::of_op(history, op).map(|steps| Txn { op, steps });
    let mut spans = Vec::new();
    for op in history.ops.iter().filter(|op| history.is_transaction(op)) {
        options.limits.allow(history.bytes())?;
        spans.push((parse(op)?.span(), op));
    }
    let mut all = Findings::default();
    if !spans.iter().any(|(_, op)| op.is_ok()) {
        all.undecided = Some("no transaction committed".into());
    }
    let (mut registers, mut broken) = (history.clone(), Vec::new());
    for part in parts(spans, is_whole) {
        let txns = part.into_iter().map(parse).collect::<Result<Vec<_>>>()?;
        if !txns.iter().any(|txn| txn.op.is_ok()) {
            continue;
        }
        for options in by_sort_of_level(options) {
            match check_part(history, &mut registers, &txns, &options) {
                Ok(mut findings) => {
                    broken.append(&mut findings.broken.0);
                    broken.append(&mut findings.broken.1);
                    all.merge(findings);
                }
                Err(error) => all.give_up(error)?,
            }
        }
        broken.sort_unstable();
        broken.dedup();
    }
    all.broken = Level::weakest_apart(&broken);
    Ok(all)
}

/// Groups whose keys do not meet, each in the order of its calls.
fn parts(mut spans: Vec<(Range<i64>, &Op)>, is_whole: bool) -> Vec<Vec<&Op>> {
    spans.sort_by_key(|(span, _)| span.start);
    let (mut parts, mut end) = (Vec::<Vec<_>>::new(), i64::MIN);
    for (span, op) in spans {
        match parts.last_mut() {
            Some(part) if is_whole || span.start < end => part.push(op),
            _ => parts.push(vec![op]),
        }
        end = end.max(span.end);
    }
    for part in &mut parts {
        part.sort_by_key(|op| op.call);
    }
    parts
}

/// The options for registers: for the levels that count absent keys, and for those that do not.
fn by_sort_of_level(options: &Options) -> impl Iterator<Item = Options> {
    let levels = options.consistency_models.iter();
    let (of_items, others): (Vec<_>, Vec<_>) = levels.partition(|it| OF_ITEMS.contains(it));
    let others = (of_items.is_empty() || !others.is_empty()).then_some(others);
    let of_items = (!of_items.is_empty()).then_some(of_items);
    others.into_iter().chain(of_items).map(|levels| Options {
        model: Model::RwRegister,
        consistency_models: levels,
        ..options.clone()
    })
}

fn check_part(
    history: &History,
    registers: &mut History,
    txns: &[Txn<'_>],
    options: &Options,
) -> Result<Findings> {
    let levels = &options.consistency_models;
    let is_of_items = levels.iter().any(|it| OF_ITEMS.contains(it));
    let mut expansion = Expansion::new(history, txns, levels, is_of_items);
    let end = registers.tape.end();
    registers.ops.clear();
    for txn in txns {
        options.limits.allow(registers.bytes())?;
        let steps = registers.tape.push_value(&expansion.of(txn)?);
        let mut op = *txn.op;
        (op.f, op.input, op.output) = match op.is_ok() {
            true => (Id::TXN, Offset::NIL, steps),
            false => (Id::TXN, steps, Offset::NIL),
        };
        registers.ops.push(op);
    }
    let found = super::check(registers, options);
    registers.tape.truncate(end);
    let mut found = found?;

    let mut broken = std::mem::take(&mut found.broken);
    for levels in [&mut broken.0, &mut broken.1] {
        levels.retain(|it| is_of_items || !OF_ITEMS.contains(it));
    }
    let by_index = txns.iter().map(|txn| (history.index(txn.op), txn));
    let by_index: FxHashMap<_, _> = by_index.filter(|_| !found.is_empty()).collect();
    // A delete of unknown outcome is taken to write every key. That is exact in a serial order, but
    // where transactions overlap, it may conflict on a key that it never saw.
    let is_serial = |it: &Level| it.standard().rule == Rule::Serializable;
    let is_exact = !is_of_items && levels.iter().any(is_serial);
    if !is_exact && !found.is_empty() && found.witnesses().all(|it| is_supposed(it, &by_index)) {
        found = Findings::default();
        found.undecided =
            Some("it depends on the rows of a delete whose outcome is unknown".into());
        broken = Default::default();
    }
    let warnings = std::mem::take(&mut found.warnings);
    let mut found = found.recast(|name, anomalies| {
        (anomalies.iter_mut()).for_each(|it| restore(it, &by_index));
        let bare = name.replace("-item", "");
        let cycle = CYCLES.into_iter().find(|it| *it == bare && !is_of_items);
        cycle.unwrap_or(name)
    });
    (found.broken, found.warnings) = (broken, warnings);
    found.merge(expansion.findings);
    Ok(found)
}

fn is_supposed(anomaly: &Anomaly, txns: &FxHashMap<u64, &Txn<'_>>) -> bool {
    let mut cited = anomaly.ops.iter().filter_map(|it| txns.get(&it.index));
    cited.any(|txn| txn.may_have_deleted()) || anomaly.cases.iter().any(|it| is_supposed(it, txns))
}

/// Shows the transactions as the history has them.
fn restore(anomaly: &mut Anomaly, txns: &FxHashMap<u64, &Txn<'_>>) {
    for witness in &mut anomaly.ops {
        if let Some(txn) = txns.get(&witness.index) {
            let steps = txn
                .steps
                .iter()
                .map(|(step, result)| step.with(result.clone()));
            witness.text = Value::list(steps).to_string();
        }
    }
    for case in &mut anomaly.cases {
        restore(case, txns);
    }
}
