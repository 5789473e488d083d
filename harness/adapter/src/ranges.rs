//! Transactions on ranges. Their keys have a fixed width, so that they sort as their numbers do.

use std::ops::Range;

use circlet_checker::{RangeStep, Value};
use circlet_core::{Item, Key, KeyRange, Listing, Op, Txn};

use crate::{decode_number, garbage};

/// How a key is stored.
pub fn key(number: i64) -> Key {
    format!("{number:019}").into()
}

/// How a range is stored.
pub fn range(keys: &Range<i64>) -> KeyRange {
    KeyRange::new(key(keys.start), key(keys.end))
}

/// A `[key value]` of a scan.
pub fn row(stored_key: &[u8], value: &[u8]) -> Value {
    let number = str::from_utf8(stored_key)
        .ok()
        .and_then(|it| it.parse().ok());
    let number = number.filter(|&it| key(it) == stored_key);
    let key = number.map_or_else(|| garbage(stored_key), Value::Int);
    Value::list([key, decode_number(value)])
}

/// The rows of a listing.
pub fn rows(listing: &Listing) -> Value {
    let row = |(key, item): &(Key, Item)| row(key, item.value.as_deref().unwrap_or_default());
    Value::list(listing.entries.iter().map(row))
}

fn is_one_key(keys: &Range<i64>) -> bool {
    keys.start + 1 == keys.end
}

pub(crate) fn to_txn(steps: &[RangeStep]) -> Txn {
    Txn::new(steps.iter().flat_map(|step| match step {
        RangeStep::Put(number, value) => vec![Op::Write(key(*number), value.to_string().into())],
        RangeStep::Scan(keys) => vec![Op::List(range(keys), None)],
        RangeStep::Count(keys) => vec![Op::Count(range(keys))],
        RangeStep::Delete(keys) if is_one_key(keys) => {
            vec![Op::Read(key(keys.start)), Op::Delete(key(keys.start))]
        }
        RangeStep::Delete(keys) => vec![Op::List(range(keys), None), Op::DeleteRange(range(keys))],
    }))
}

/// The steps with their results, if the reads fit them.
pub(crate) fn with_reads(steps: &[RangeStep], reads: &[Item]) -> Option<Value> {
    let mut reads = reads.iter();
    let mut result = |step: &RangeStep| match step {
        RangeStep::Put(..) => Some(Value::Nil),
        RangeStep::Count(_) => Some(decode_number(reads.next()?.value.as_deref()?)),
        RangeStep::Delete(keys) if is_one_key(keys) => {
            let found = reads.next()?.value.iter();
            Some(Value::list(found.map(|value| row(&key(keys.start), value))))
        }
        RangeStep::Scan(_) | RangeStep::Delete(_) => Some(rows(&Listing::of(reads.next()?)?)),
    };
    let steps = steps.iter().map(|step| Some(step.with(result(step)?)));
    let steps = steps.collect::<Option<_>>()?;
    reads.next().is_none().then_some(Value::List(steps))
}
