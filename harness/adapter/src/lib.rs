//! Turns a workload's operations into Circlet's transactions, and their outcomes into completions.
//!
//! Keys and numbers are stored as decimal text. A list is its numbers, each followed by a comma.

#[doc(hidden)]
pub mod ranges;

use circlet_checker::{Kind, Record, Value};
use circlet_core::{Guard, Item, Key, Op, Outcome, Txn};
use circlet_workloads::{Operation, Workload};

/// The transaction that carries out an operation.
///
/// # Panics
/// If the operation was changed into one that no generator gives, or is a `watch` or one of
/// `lock`, which need a client that remembers.
pub fn to_txn(op: &Operation) -> Txn {
    try_to_txn(op).unwrap_or_else(|| panic!("no workload has the operation {op:?}"))
}

/// The record that completes a committed operation: `ok` with what it read, or `fail` if a cas or
/// a transfer was refused.
///
/// Bytes that no operation could have stored are recorded as a string, and an outcome with the
/// wrong number of reads as a value that fits no model. No check calls either valid.
pub fn completion(op: &Operation, process: u64, outcome: &Outcome) -> Record {
    let refusal = match op.f {
        "cas" => Some("cas-mismatch"),
        "transfer" => Some("insufficient-funds"),
        _ => None,
    };
    let value = match (outcome.guards_held, refusal) {
        (true, _) => with_reads(op, &outcome.reads),
        (false, Some(error)) => {
            return op
                .complete(process, Kind::Fail, op.value.clone())
                .with_error(error);
        }
        (false, None) => None,
    };
    let value = value.unwrap_or_else(|| format!("an impossible outcome: {outcome:?}").into());
    op.complete(process, Kind::Ok, value)
}

fn number(value: &Value) -> Option<Key> {
    Some(value.as_int()?.to_string().into())
}

fn element(value: &Value) -> Option<Key> {
    Some(format!("{},", value.as_int()?).into())
}

fn try_to_txn(op: &Operation) -> Option<Txn> {
    if let Some(steps) = op.range_steps() {
        return Some(ranges::to_txn(&steps));
    }
    let key = || number(&op.key.into());
    let mut txn = Txn::default();
    match (op.f, &op.value) {
        ("txn", Value::List(steps)) => {
            for step in steps {
                let [f, key, value] = step.as_list()? else {
                    return None;
                };
                txn.then.push(match f.as_str()? {
                    "r" => Op::Read(number(key)?),
                    "w" => Op::Write(number(key)?, number(value)?),
                    "append" => Op::Append(number(key)?, element(value)?),
                    _ => return None,
                });
            }
        }
        ("read", Value::Map(accounts)) => {
            for (account, _) in accounts {
                txn.then.push(Op::Read(number(account)?));
            }
        }
        ("init", Value::Map(accounts)) => {
            for (account, balance) in accounts {
                txn.then.push(Op::Write(number(account)?, number(balance)?));
            }
        }
        ("transfer", fields) => {
            let (from, to) = (number(fields.get("from")?)?, number(fields.get("to")?)?);
            let amount = fields.get("amount")?.as_int()?;
            txn.guards.push(Guard::AtLeast(from.clone(), amount));
            txn.then = vec![Op::Add(from, -amount), Op::Add(to, amount)];
        }
        ("read", _) => txn.then.push(Op::Read(key()?)),
        ("write", Value::Nil) => txn.then.push(Op::Delete(key()?)),
        ("write", value) => txn.then.push(Op::Write(key()?, number(value)?)),
        ("cas", Value::List(pair)) => {
            let [from, to] = &pair[..] else { return None };
            txn.guards.push(Guard::Equals(key()?, Some(number(from)?)));
            txn.then.push(Op::Write(key()?, number(to)?));
        }
        ("add", value) if op.workload == Workload::Set => {
            txn.then.push(Op::Append(key()?, element(value)?))
        }
        ("add", value) => txn.then.push(Op::Add(key()?, value.as_int()?)),
        _ => return None,
    }
    Some(txn)
}

/// The operation's value with its reads filled in, if their number is right.
fn with_reads(op: &Operation, reads: &[Item]) -> Option<Value> {
    if let Some(steps) = op.range_steps() {
        return ranges::with_reads(&steps, reads);
    }
    let mut reads = reads
        .iter()
        .map(|item| decode(op.workload, item.value.as_deref()));
    let mut value = op.value.clone();
    match (op.f, &mut value) {
        ("txn", Value::List(steps)) => {
            for step in steps {
                if let Value::List(step) = step
                    && let [f, _, result] = &mut step[..]
                    && f.as_str() == Some("r")
                {
                    *result = reads.next()?;
                }
            }
        }
        ("read", Value::Map(accounts)) => {
            for (_, balance) in accounts {
                *balance = reads.next()?;
            }
        }
        ("read", result) => *result = reads.next()?,
        _ => {}
    }
    reads.next().is_none().then_some(value)
}

fn decode(workload: Workload, stored: Option<&[u8]>) -> Value {
    let holds_lists = matches!(workload, Workload::ListAppend | Workload::Set);
    match stored {
        None if holds_lists => Value::List(Vec::new()),
        None if workload == Workload::Counter => Value::Int(0),
        None => Value::Nil,
        Some(bytes @ []) if holds_lists => Value::list([garbage(bytes)]),
        Some(bytes) if holds_lists => {
            let parts = bytes.split_inclusive(|&byte| byte == b',');
            Value::list(parts.map(|part| {
                part.strip_suffix(b",")
                    .map_or_else(|| garbage(part), decode_number)
            }))
        }
        Some(bytes) => decode_number(bytes),
    }
}

/// Takes only the spelling that [`number`] gives.
fn decode_number(bytes: &[u8]) -> Value {
    let is_canonical = matches!(bytes, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    let parsed = str::from_utf8(bytes)
        .ok()
        .and_then(|text| text.parse().ok());
    parsed
        .filter(|_| is_canonical)
        .map_or_else(|| garbage(bytes), Value::Int)
}

fn garbage(bytes: &[u8]) -> Value {
    format!("undecodable: {}", bytes.escape_ascii()).into()
}
