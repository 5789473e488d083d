//! The requests and replies of `range`, `watch` and `lock`.

use circlet_checker::{Kind, RangeStep, Record, Value};
use circlet_workloads::Operation;
use serde_json::json;

use super::PRECONDITION_FAILED;
use super::session::{Line, ask, items};
use crate::Failure;

/// `shift` is what the system calls key 0.
pub(super) async fn perform(
    line: &mut impl Line,
    op: &Operation,
    process: u64,
    shift: i64,
    hears_every_change: bool,
) -> Result<Record, Failure> {
    let value = if let Some(steps) = op.range_steps() {
        let asked: Vec<_> = steps.iter().map(|step| shifted(step, shift)).collect();
        let txn = Value::list(asked.iter().map(|step| step.with(Value::Nil)));
        let read = |reply: &Value| results(&steps, &asked, reply, shift);
        ask(line, json!({"type": "txn", "txn": txn}), read).await?
    } else if let Some(keys) = op.watched() {
        let request = json!({"type": "watch", "from": keys.start + shift, "to": keys.end + shift});
        let read = |reply: &Value| {
            let states = reply.get("states").and_then(items);
            let states = states.and_then(|all| all.iter().map(|it| rows(it, shift)).collect());
            states.ok_or("`states` must be a list, each a list of [key, value]")
        };
        op.heard(ask(line, request, read).await?, hears_every_change)
    } else {
        let mut request = json!({"type": op.f, "key": op.key.map(|key| key + shift)});
        if let Some(ttl) = op.ttl() {
            request["ttl_ms"] = json!(ttl.as_millis());
        }
        let read = |reply: &Value| match reply.get("token") {
            _ if op.f != "acquire" => Ok(Value::Nil),
            None | Some(Value::Nil) => Ok(op.granted(None)),
            Some(&Value::Int(token)) => Ok(op.granted(Some(token))),
            Some(_) => Err("`token` must be an integer"),
        };
        match ask(line, request, read).await {
            Err(Failure::Definite(error)) if super::has_code(&error, PRECONDITION_FAILED) => {
                return Ok((op.complete(process, Kind::Fail, op.value.clone())).with_error(error));
            }
            answer => answer?,
        }
    };
    Ok(op.complete(process, Kind::Ok, value))
}

fn shifted(step: &RangeStep, by: i64) -> RangeStep {
    let keys = step.keys().start + by..step.keys().end + by;
    match step {
        RangeStep::Put(_, value) => RangeStep::Put(keys.start, *value),
        RangeStep::Scan(_) => RangeStep::Scan(keys),
        RangeStep::Count(_) => RangeStep::Count(keys),
        RangeStep::Delete(_) => RangeStep::Delete(keys),
    }
}

fn rows(found: &Value, shift: i64) -> Option<Value> {
    let row = |row: &Value| match *row.as_list()? {
        [Value::Int(key), Value::Int(value)] => Some(Value::list([key.wrapping_sub(shift), value])),
        _ => None,
    };
    items(found)?
        .iter()
        .map(row)
        .collect::<Option<_>>()
        .map(Value::List)
}

fn results(
    steps: &[RangeStep],
    asked: &[RangeStep],
    reply: &Value,
    shift: i64,
) -> Result<Value, &'static str> {
    let done = reply.get("txn").and_then(RangeStep::all_of);
    let done = done.filter(|done| done.iter().map(|(step, _)| step).eq(asked));
    let done =
        done.ok_or("`txn` must repeat the request's steps, with only the results filled in")?;
    let fill = |(step, (_, result)): (&RangeStep, (_, Value))| match step {
        RangeStep::Put(..) => Ok(step.with(Value::Nil)),
        RangeStep::Count(_) if result.as_int().is_some() => Ok(step.with(result)),
        RangeStep::Count(_) => Err("a count must give an integer"),
        _ => (rows(&result, shift).map(|rows| step.with(rows)))
            .ok_or("a scan or a delete must give a list of [key, value]"),
    };
    steps
        .iter()
        .zip(done)
        .map(fill)
        .collect::<Result<_, _>>()
        .map(Value::List)
}
