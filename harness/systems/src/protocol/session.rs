//! Carries out one client's operations as requests. Some take two, and some depend on earlier ones.

use std::collections::BTreeMap;

use circlet_checker::{Kind, Record, Value};
use circlet_workloads::{Offsets, Operation, Workload};
use serde_json::value::RawValue;
use serde_json::{Value as Json, json};

use super::{
    KEY_DOES_NOT_EXIST, bad_reply, completion, coordination, exact, failure, request, shift_keys,
};
use crate::Failure;

/// The way to a node, or to a client's program.
pub(crate) trait Line: Send {
    /// Takes the body of a request without its `msg_id`, and returns that of the reply.
    fn call(
        &mut self,
        request: Json,
    ) -> impl Future<Output = Result<Box<RawValue>, Failure>> + Send;
}

#[derive(Default)]
pub(crate) struct Session {
    /// What a system file's system calls the workload's key 0. It is also the key of a workload that
    /// has one set or one counter, which a Maelstrom node knows without a key.
    first_key: Option<i64>,
    /// The offset to poll next in each log that was assigned.
    positions: BTreeMap<String, i64>,
    hears_every_change: bool,
}

/// Makes a request, and has `read` take what it needs from an `_ok`.
pub(super) async fn ask<T>(
    line: &mut impl Line,
    request: Json,
    read: impl FnOnce(&Value) -> Result<T, &'static str>,
) -> Result<T, Failure> {
    let text = line.call(request.clone()).await?;
    let (reply, kind) = (
        exact::value(&text),
        request["type"].as_str().unwrap_or_default(),
    );
    let bad = |why: &str| bad_reply(why, &text, &request);
    match reply.get("type").and_then(Value::as_str) {
        Some("error") => match reply.get("code").and_then(Value::as_int) {
            // Were this a failure, a set or a counter that has vanished would go unseen.
            Some(KEY_DOES_NOT_EXIST) if kind == "read" => {
                let nothing = ["value", "messages"].map(|name| (name.into(), Value::Nil));
                read(&Value::Map(nothing.into())).map_err(bad)
            }
            Some(code) => Err(failure(code, reply.get("text").and_then(Value::as_str))),
            None => Err(bad("an error needs a number as its `code`")),
        },
        Some(other) if other.strip_suffix("_ok") == Some(kind) => read(&reply).map_err(bad),
        _ => Err(bad(&format!("the `type` must be {kind}_ok or error"))),
    }
}

/// Many languages write an empty list as null.
pub(super) fn items(list: &Value) -> Option<&[Value]> {
    list.as_list().or((*list == Value::Nil).then_some(&[]))
}

fn entries(map: &Value) -> Option<&[(Value, Value)]> {
    match map {
        Value::Map(entries) => Some(entries),
        Value::Nil => Some(&[]),
        _ => None,
    }
}

fn shifted(key: &str, by: i64) -> String {
    let number = key.parse::<i64>().ok().filter(|_| by != 0);
    number.map_or(key.into(), |number| number.wrapping_add(by).to_string())
}

impl Session {
    pub(crate) fn new(first_key: i64, hears_every_change: bool) -> Self {
        Self {
            first_key: Some(first_key),
            hears_every_change,
            ..Self::default()
        }
    }

    fn shift(&self) -> i64 {
        self.first_key.unwrap_or(0)
    }

    pub(crate) async fn perform(
        &mut self,
        line: &mut impl Line,
        op: &Operation,
        process: u64,
    ) -> Result<Record, Failure> {
        let value = match (op.workload, op.f) {
            (Workload::Echo, _) => {
                let echo = |reply: &Value| reply.get("echo").cloned().ok_or("there is no `echo`");
                let echo = ask(line, json!({"type": "echo", "echo": op.value}), echo).await?;
                Value::Map(vec![(Value::keyword("echo"), echo)])
            }
            (Workload::UniqueIds, _) => {
                let id = |reply: &Value| reply.get("id").cloned().ok_or("there is no `id`");
                ask(line, json!({"type": "generate"}), id).await?
            }
            (Workload::Kafka, "send") => self.send(line, op).await?,
            (Workload::Kafka, "poll") => self.poll(line).await?,
            (Workload::Kafka, _) => self.assign(line, op).await?,
            (workload, _) if Workload::MAELSTROM.contains(&workload) => {
                self.add_or_read(line, op).await?
            }
            (workload, _) if Workload::COORDINATION.contains(&workload) => {
                let (shift, is_complete) = (self.shift(), self.hears_every_change);
                return coordination::perform(line, op, process, shift, is_complete).await;
            }
            _ => {
                let mut asked = request(op);
                shift_keys(&mut asked, self.shift());
                let text = line.call(asked.clone()).await?;
                let mut reply = serde_json::from_str(text.get())
                    .map_err(|error| bad_reply(&error.to_string(), &text, &asked))?;
                shift_keys(&mut reply, -self.shift());
                return completion(op, process, &reply);
            }
        };
        Ok(op.complete(process, Kind::Ok, value))
    }

    async fn add_or_read(&self, line: &mut impl Line, op: &Operation) -> Result<Value, Failure> {
        let mut request = match (op.f, op.workload) {
            ("read", _) => json!({"type": "read"}),
            (_, Workload::Broadcast) => json!({"type": "broadcast", "message": op.value}),
            (_, Workload::GSet) => json!({"type": "add", "element": op.value}),
            _ => json!({"type": "add", "delta": op.value}),
        };
        if let Some(key) = self.first_key {
            request["key"] = key.into();
        }
        let list = |list: Option<&Value>| Some(Value::List(items(list?)?.into()));
        let read = |reply: &Value| match (op.workload, reply.get("value")) {
            _ if !op.is_read() => Ok(op.value.clone()),
            (Workload::Broadcast, _) => {
                list(reply.get("messages")).ok_or("`messages` must be a list")
            }
            (Workload::GSet, value) => list(value).ok_or("`value` must be a list"),
            (_, Some(Value::Nil)) => Ok(Value::Int(0)),
            (_, Some(&Value::Int(count))) => Ok(count.into()),
            _ => Err("`value` must be an integer"),
        };
        ask(line, request, read).await
    }

    async fn send(&self, line: &mut impl Line, op: &Operation) -> Result<Value, Failure> {
        let step = op
            .value
            .as_list()
            .and_then(|steps| steps.first()?.as_list());
        let Some([f, Value::Text(key), message]) = step else {
            return Err(Failure::Unsupported(format!("{} is no send", op.value)));
        };
        let request = json!({"type": "send", "key": shifted(key, self.shift()), "msg": message});
        let offset = |reply: &Value| reply.get("offset").and_then(Value::as_int);
        let offset = ask(line, request, |it| {
            offset(it).ok_or("`offset` must be an integer")
        })
        .await?;
        let placed = Value::list([offset.into(), message.clone()]);
        Ok(Value::list([Value::list([
            f.clone(),
            key.as_str().into(),
            placed,
        ])]))
    }

    /// It commits what it got. If that fails so does the poll, and the next one gets the same again.
    async fn poll(&mut self, line: &mut impl Line) -> Result<Value, Failure> {
        let shift = self.shift();
        let with_offsets = |kind: &str, offsets: &BTreeMap<String, i64>| {
            let offsets = offsets
                .iter()
                .map(|(key, &offset)| (shifted(key, shift), offset));
            json!({"type": kind, "offsets": offsets.collect::<Json>()})
        };
        let batch = |(key, pairs): &(Value, Value)| {
            let is_pair = |pair: &Value| matches!(pair.as_list(), Some([Value::Int(_), _]));
            let pairs = items(pairs).filter(|pairs| pairs.iter().all(is_pair))?;
            Some((
                shifted(key.as_str()?, -shift).into(),
                Value::List(pairs.into()),
            ))
        };
        let read = |reply: &Value| {
            let batches = reply.get("msgs").and_then(entries);
            let batches = batches.and_then(|all| all.iter().map(batch).collect());
            batches.ok_or("`msgs` must map each key to a list of [offset, message]")
        };
        let batches = ask(line, with_offsets("poll", &self.positions), read).await?;
        let value = Value::list([Value::list([Value::keyword("poll"), Value::Map(batches)])]);

        let mut polled = Offsets::default();
        polled.add(&value);
        if !polled.0.is_empty() {
            ask(line, with_offsets("commit_offsets", &polled.0), |_| Ok(())).await?;
        }
        for (key, offset) in polled.0 {
            let position = self.positions.entry(key).or_default();
            *position = offset.saturating_add(1).max(*position);
        }
        Ok(value)
    }

    /// A new key starts at offset 0, as in Maelstrom, whatever is committed. The check judges that.
    async fn assign(&mut self, line: &mut impl Line, op: &Operation) -> Result<Value, Failure> {
        let shift = self.shift();
        let keys = || {
            op.value
                .as_list()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str)
        };
        let asked: Json = keys().map(|key| shifted(key, shift)).collect();
        let entry = |(key, offset): &(Value, Value)| {
            Some((
                shifted(key.as_str()?, -shift).into(),
                offset.as_int()?.into(),
            ))
        };
        let read = |reply: &Value| {
            let committed = reply.get("offsets").and_then(entries);
            let committed = committed.and_then(|all| all.iter().map(entry).collect());
            committed.ok_or("`offsets` must map each key to an integer")
        };
        let request = json!({"type": "list_committed_offsets", "keys": asked});
        let committed = ask(line, request, read).await?;
        let position = |key: &str| (key.into(), self.positions.get(key).copied().unwrap_or(0));
        self.positions = keys().map(position).collect();
        Ok(Value::Map(committed))
    }
}
