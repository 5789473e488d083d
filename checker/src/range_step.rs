//! The steps of a transaction on ranges of keys.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::Value;
use crate::explain::{Explain, Findings};
use crate::history::{History, Op, Result, brief};

/// A step, without its result. A range holds its start and not its end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RangeStep {
    /// `[:w key value]`
    Put(i64, i64),
    /// `[:scan [from to] rows]`, where a row is `[key value]`.
    Scan(Range<i64>),
    /// `[:count [from to] number]`
    Count(Range<i64>),
    /// `[:delete [from to] rows]`, with the rows that it removed.
    Delete(Range<i64>),
}

/// What a range holds.
pub(crate) type Rows = BTreeMap<i64, Value>;

impl RangeStep {
    /// The range that `[from to]` stands for, unless it is empty.
    pub fn range(ends: &Value) -> Option<Range<i64>> {
        match *ends.as_list()? {
            [Value::Int(from), Value::Int(to)] if from < to => Some(from..to),
            _ => None,
        }
    }

    /// The steps of a transaction, each with its result.
    pub fn all_of(txn: &Value) -> Option<Vec<(Self, Value)>> {
        let parse = |step: &Value| {
            let [f, place, result] = step.as_list()? else {
                return None;
            };
            let step = match f.as_str()? {
                "w" => Self::Put(
                    place.as_int().filter(|&it| it < i64::MAX)?,
                    result.as_int()?,
                ),
                "scan" => Self::Scan(Self::range(place)?),
                "count" => Self::Count(Self::range(place)?),
                "delete" => Self::Delete(Self::range(place)?),
                _ => return None,
            };
            Some((step, result.clone()))
        };
        txn.as_list()?.iter().map(parse).collect()
    }

    /// The step as a history has it. A put has no result.
    pub fn with(&self, result: Value) -> Value {
        let (f, keys) = match self {
            &Self::Put(key, value) => {
                return Value::list([Value::keyword("w"), key.into(), value.into()]);
            }
            Self::Scan(keys) => ("scan", keys),
            Self::Count(keys) => ("count", keys),
            Self::Delete(keys) => ("delete", keys),
        };
        let ends = Value::list([keys.start, keys.end]);
        Value::list([Value::keyword(f), ends, result])
    }

    /// The keys that it touches.
    pub fn keys(&self) -> Range<i64> {
        match self {
            &Self::Put(key, _) => key..key + 1,
            Self::Scan(keys) | Self::Count(keys) | Self::Delete(keys) => keys.clone(),
        }
    }

    /// The steps of an operation, which must be those that were invoked.
    pub(crate) fn of_op(history: &History, op: &Op) -> Result<Vec<(Self, Value)>> {
        let parse = |at, position| {
            let value = history.node(at).value();
            Self::all_of(&value).ok_or_else(|| {
                let forms =
                    "[:w key value], or :scan, :count or :delete with [from to] and a result";
                let cause = format!("{} is not a list of {forms}", brief(&value));
                history.misfit(position, cause)
            })
        };
        let invoked = parse(op.input, op.call)?;
        if !op.is_ok() {
            return Ok(invoked);
        }
        let done = parse(op.output, op.last)?;
        match (invoked.iter().map(|it| &it.0)).eq(done.iter().map(|it| &it.0)) {
            true => Ok(done),
            false => Err(history.misfit(op.last, "its steps differ from those of its invocation")),
        }
    }
}

/// The rows that an operation found in a range. Those that no range could hold are anomalies.
pub(crate) fn rows(
    history: &History,
    op: &Op,
    keys: &Range<i64>,
    found: &Value,
    findings: &mut Findings,
) -> Result<Rows> {
    let no_list = || history.misfit(op.last, format!("{} is no list of rows", brief(found)));
    let mut rows = Rows::new();
    for row in found.as_list().ok_or_else(no_list)? {
        let (name, flaw) = match row.as_list() {
            Some([Value::Int(key), value]) if keys.contains(key) && *value != Value::Nil => {
                match rows.insert(*key, value.clone()) {
                    None => continue,
                    Some(_) => ("duplicate-elements", "which it had found already"),
                }
            }
            _ => ("garbage-read", "which is no row of that range"),
        };
        findings.add(name, || {
            let (who, what, Range { start, end }) = (history.label(op), brief(row), keys);
            let summary = format!("In [{start} {end}], {who} found {what}, {flaw}.");
            history.anomaly(summary, None, [op], std::slice::from_ref(row))
        });
    }
    Ok(rows)
}
