//! The tiny notation in which scripts spell transactions.

use circlet_checker::Value;
use circlet_workloads::{Operation, Workload};

/// Parses steps such as `append x 1, read y`, or `write x 1` and `delete x` on registers. The
/// keys `x`, `y` and `z` are 1, 2 and 3.
pub(crate) fn operation(workload: Workload, text: &str) -> Operation {
    let int = |word: &str| match word {
        "x" => 1,
        "y" => 2,
        "z" => 3,
        _ => word
            .parse()
            .unwrap_or_else(|_| panic!("`{word}` in `{text}` is no key or number")),
    };
    let step = |step: &str| match step.split_whitespace().collect::<Vec<_>>()[..] {
        ["read", key] => ("read", int(key), Value::Nil),
        ["append", key, number] => ("append", int(key), Value::Int(int(number))),
        ["write", key, number] => ("write", int(key), Value::Int(int(number))),
        ["delete", key] => ("write", int(key), Value::Nil),
        _ => panic!("`{step}` is no step"),
    };
    if workload == Workload::Register {
        let (f, key, value) = step(text);
        return Operation::new(workload, f, Some(key), value);
    }
    let steps = text.split(',').map(step).map(|(f, key, value)| {
        let f = match f {
            "read" => "r",
            "write" => "w",
            other => other,
        };
        Value::List(vec![Value::keyword(f), key.into(), value])
    });
    Operation::new(workload, "txn", None, Value::list(steps))
}
