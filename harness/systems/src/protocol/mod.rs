//! Maelstrom's requests and replies, which a Maelstrom node and a system file's client both speak.

mod coordination;
pub(super) mod exact;
mod session;

use circlet_checker::{Kind, Record, Value};
use circlet_workloads::{Operation, Workload};
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value as Json, json};

pub(super) use self::session::{Line, Session};
use super::Failure;

pub(super) const NOT_SUPPORTED: i64 = 10;
pub(super) const MALFORMED_REQUEST: i64 = 12;
pub(super) const KEY_DOES_NOT_EXIST: i64 = 20;
pub(super) const PRECONDITION_FAILED: i64 = 22;
/// The other error codes that promise that nothing happened.
const DEFINITE: [i64; 8] = [1, 11, 12, 14, 20, 21, 22, 30];
const MOST_QUOTED_CHARS: usize = 300;

/// A message, as the line that carries it. The body is JSON already, and comes last.
pub(super) fn line(src: &str, dest: &str, body: &str) -> String {
    let (src, dest) = (json!(src), json!(dest));
    format!(r#"{{"src":{src},"dest":{dest},"body":{body}}}"#)
}

/// The `msg_id` of the request that a body answers.
pub(super) fn in_reply_to(body: &str) -> Option<u64> {
    #[derive(serde::Deserialize)]
    struct Reply {
        in_reply_to: u64,
    }
    let reply = serde_json::from_str::<Reply>(body).ok();
    Some(reply.filter(|_| body.starts_with('{'))?.in_reply_to)
}

/// Whether a body says that a request of this type succeeded.
pub(super) fn is_ok(request: &str, body: &RawValue) -> bool {
    exact::value(body).get("type") == Some(&format!("{request}_ok").into())
}

/// The start of what a program said, on one line and safe for a terminal.
pub(super) fn quote(text: impl ToString) -> String {
    let text = text.to_string();
    let printable = |c: char| if c.is_control() { ' ' } else { c };
    let start = text.trim().chars().take(MOST_QUOTED_CHARS);
    start.map(printable).collect()
}

pub(super) fn init<Name: Serialize>(node: Name, nodes: &[Name]) -> Json {
    json!({"type": "init", "node_id": node, "node_ids": nodes})
}

/// The body of an operation's request, without its `msg_id`.
fn request(op: &Operation) -> Json {
    let (key, value) = (op.key, json!(op.value));
    match (op.f, &op.value) {
        ("txn", _) => json!({"type": "txn", "txn": value}),
        ("init" | "read", Value::Map(accounts)) => {
            let f = if op.is_read() { "r" } else { "w" };
            let steps = accounts.iter().map(|(key, value)| json!([f, key, value]));
            json!({"type": "txn", "txn": steps.collect::<Json>()})
        }
        ("read", _) => json!({"type": "read", "key": key}),
        ("cas", _) => json!({"type": "cas", "key": key, "from": value[0], "to": value[1]}),
        ("transfer", _) => {
            json!({"type": "transfer", "from": value["from"], "to": value["to"], "amount": value["amount"]})
        }
        ("add", _) if op.workload == Workload::Set => {
            json!({"type": "add", "key": key, "element": value})
        }
        ("add", _) => json!({"type": "add", "key": key, "delta": value}),
        (f, _) => json!({"type": f, "key": key, "value": value}),
    }
}

/// Adds to every key in the body of a request or of a reply.
fn shift_keys(body: &mut Json, by: i64) {
    let shift = |key: Option<&mut Json>| {
        if let Some(key) = key
            && let Some(number) = key.as_i64()
        {
            *key = number.wrapping_add(by).into();
        }
    };
    shift(body.get_mut("key"));
    if body["type"] == "transfer" {
        shift(body.get_mut("from"));
        shift(body.get_mut("to"));
    }
    let steps = body.get_mut("txn").and_then(Json::as_array_mut);
    for step in steps.into_iter().flatten() {
        shift(step.get_mut(1));
    }
}

fn bad_reply(why: &str, reply: impl ToString, request: &Json) -> Failure {
    let (reply, request) = (quote(reply), quote(request));
    Failure::BadReply(format!("{why}, in the reply {reply} to {request}"))
}

/// What an error with this code and text means.
fn failure(code: i64, text: Option<&str>) -> Failure {
    let text = quote(text.unwrap_or_default());
    let error = format!("error {code} {text}").trim_end().to_string();
    match code {
        NOT_SUPPORTED => Failure::Unsupported(error),
        _ if DEFINITE.contains(&code) => Failure::Definite(error),
        _ => Failure::Indefinite(error),
    }
}

/// Whether the text of a [`failure`] is that of this code.
fn has_code(error: &str, code: i64) -> bool {
    error.split(' ').nth(1) == Some(&code.to_string())
}

/// What the body of a reply says became of the operation.
fn completion(op: &Operation, process: u64, reply: &Json) -> Result<Record, Failure> {
    let request = request(op);
    let bad = |why: &str| bad_reply(why, reply, &request);
    let kind = request["type"].as_str().unwrap_or_default();
    let value = if reply["type"] == "error" {
        let code = reply["code"].as_i64();
        let code = code.ok_or_else(|| bad("an error needs a number as its `code`"))?;
        let error = failure(code, reply["text"].as_str());
        match (kind, code) {
            // Were this a failure, a key that has vanished would go unseen.
            ("read", KEY_DOES_NOT_EXIST) => read(op.workload, &Json::Null),
            ("cas" | "transfer", KEY_DOES_NOT_EXIST | PRECONDITION_FAILED) => {
                let refused = op.complete(process, Kind::Fail, op.value.clone());
                return Ok(refused.with_error(error.to_string()));
            }
            _ => return Err(error),
        }
    } else if reply["type"] != format!("{kind}_ok") {
        return Err(bad(&format!("the `type` must be {kind}_ok or error")));
    } else if kind == "txn" {
        transaction(op, &request["txn"], &reply["txn"])
    } else if kind == "read" {
        let value = reply.get("value").ok_or("there is no `value`");
        value.and_then(|value| read(op.workload, value))
    } else {
        Ok(op.value.clone())
    };
    Ok(op.complete(process, Kind::Ok, value.map_err(bad)?))
}

fn read(workload: Workload, value: &Json) -> Result<Value, &'static str> {
    let holds_lists = matches!(workload, Workload::ListAppend | Workload::Set);
    match value {
        Json::Null if holds_lists => Ok(Value::List(Vec::new())),
        Json::Null if workload == Workload::Counter => Ok(Value::Int(0)),
        Json::Array(items) if holds_lists && items.iter().all(Json::is_i64) => {
            Ok(value.clone().into())
        }
        _ if holds_lists => Err("a read must give a list of integers, or null"),
        _ if value.is_null() || value.is_i64() => Ok(value.clone().into()),
        _ => Err("a read must give an integer, or null"),
    }
}

/// The operation's value, with its reads filled in.
fn transaction(op: &Operation, asked: &Json, done: &Json) -> Result<Value, &'static str> {
    const DIFFERS: &str = "`txn` must repeat the request's steps, with only the reads filled in";
    let (asked, done) = asked.as_array().zip(done.as_array()).ok_or(DIFFERS)?;
    if asked.len() != done.len() {
        return Err(DIFFERS);
    }
    let mut value = op.value.clone();
    for (index, (asked, done)) in asked.iter().zip(done).enumerate() {
        let result = match done.as_array().map(Vec::as_slice) {
            Some([f, key, result]) if f == "r" && asked[0] == "r" && *key == asked[1] => {
                read(op.workload, result)?
            }
            _ if asked == done => continue,
            _ => return Err(DIFFERS),
        };
        match &mut value {
            Value::Map(accounts) => accounts[index].1 = result,
            Value::List(steps) => {
                let key = asked[1].clone().into();
                steps[index] = Value::List(vec![Value::keyword("r"), key, result]);
            }
            _ => return Err(DIFFERS),
        }
    }
    Ok(value)
}

#[cfg(test)]
mod tests {
    use circlet_workloads::{Generator, Settings};

    use super::*;

    #[test]
    fn keys_are_shifted_and_values_are_not() {
        let shifted = |mut body: Json| {
            shift_keys(&mut body, 100);
            body
        };
        assert_eq!(
            shifted(json!({"type": "cas", "key": 1, "from": 2, "to": 3})),
            json!({"type": "cas", "key": 101, "from": 2, "to": 3})
        );
        assert_eq!(
            shifted(json!({"type": "transfer", "from": 1, "to": 2, "amount": 3})),
            json!({"type": "transfer", "from": 101, "to": 102, "amount": 3})
        );
        assert_eq!(
            shifted(json!({"txn": [["append", 1, 2], ["r", 3, [4]], 5]})),
            json!({"txn": [["append", 101, 2], ["r", 103, [4]], 5]})
        );
    }

    fn verdict(op: &Operation, reply: Json) -> String {
        match completion(op, 0, &reply) {
            Ok(record) => format!("{} {}", record.kind, json!(record.value)),
            Err(Failure::Definite(_) | Failure::Unsupported(_)) => "definite".into(),
            Err(Failure::BadReply(_)) => "bad".into(),
            Err(_) => "indefinite".into(),
        }
    }

    fn register(f: &'static str, value: Json) -> Operation {
        Operation::new(Workload::Register, f, Some(1), value.into())
    }

    #[test]
    fn errors_are_definite_only_where_maelstrom_says_so() {
        let error = |code| json!({"type": "error", "code": code});
        let write = register("write", json!(5));
        for code in [1, 10, 11, 12, 14, 20, 21, 22, 30] {
            assert_eq!(verdict(&write, error(code)), "definite");
        }
        for code in [0, 2, 13, 31, 1000, -1] {
            assert_eq!(verdict(&write, error(code)), "indefinite");
        }
        let (read, cas) = (register("read", Json::Null), register("cas", json!([1, 2])));
        assert_eq!(verdict(&read, error(20)), "ok null");
        assert_eq!(verdict(&cas, error(22)), "fail [1,2]");
        assert_eq!(verdict(&cas, json!({"type": "error", "code": "22"})), "bad");
    }

    #[test]
    fn a_reply_must_fit_its_request() {
        let read = register("read", Json::Null);
        let fine = json!({"type": "read_ok", "value": 3});
        assert_eq!(verdict(&register("write", json!(3)), fine.clone()), "bad");
        assert_eq!(verdict(&read, fine), "ok 3");
        for reply in [
            json!({"type": "read_ok"}),
            json!({"type": "read_ok", "value": "3"}),
            json!({"value": 3}),
            json!(3),
        ] {
            assert_eq!(verdict(&read, reply), "bad");
        }

        let steps = json!([["append", 1, 2], ["r", 3, null]]);
        let txn = Operation::new(Workload::ListAppend, "txn", None, steps.clone().into());
        let answer = |steps| verdict(&txn, json!({"type": "txn_ok", "txn": steps}));
        assert_eq!(answer(steps), r#"ok [["append",1,2],["r",3,[]]]"#);
        for steps in [
            json!([["append", 1, 2]]),
            json!([["append", 1, 9], ["r", 3, [1]]]),
            json!([["append", 1, 2], ["r", 4, [1]]]),
            json!([["append", 1, 2], ["r", 3, 1]]),
            json!([["append", 1, 2], ["r", 3]]),
            json!([["r", 1, [2]], ["r", 3, [1]]]),
            Json::Null,
        ] {
            assert_eq!(answer(steps), "bad");
        }
    }

    #[test]
    fn sets_and_counters_start_empty() {
        for (workload, field, empty) in [
            (Workload::Set, "element", "ok []"),
            (Workload::Counter, "delta", "ok 0"),
        ] {
            let add = Operation::new(workload, "add", Some(1), 5.into());
            assert_eq!(request(&add), json!({"type": "add", "key": 1, field: 5}));
            let read = Operation::new(workload, "read", Some(1), Value::Nil);
            assert_eq!(verdict(&read, json!({"type": "error", "code": 20})), empty);
        }
    }

    #[test]
    fn a_bank_is_opened_and_read_with_transactions() {
        let mut settings = Settings::new(1);
        settings.key_count = 2;
        let generator = Generator::new(Workload::Bank, &settings).unwrap();
        let opening = request(&generator.setup()[0]);
        assert_eq!(opening["txn"], json!([["w", 0, 10], ["w", 1, 10]]));
        let reply = json!({"type": "txn_ok", "txn": [["r", 0, 7], ["r", 1, 13]]});
        let read = &generator.final_reads()[0];
        assert_eq!(verdict(read, reply), r#"ok {"0":7,"1":13}"#);
    }
}
