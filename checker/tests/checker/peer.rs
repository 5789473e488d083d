//! A register and a string, as porcupine-rs needs them. The benchmark uses these too.

use porcupine_rs::{Model, Operation};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Action {
    Read(Option<i64>),
    Write(i64),
    Cas(i64, i64),
    /// A cas that found another value.
    Mismatch(i64),
}

pub(crate) fn step(state: Option<i64>, action: Action) -> Option<Option<i64>> {
    match action {
        Action::Read(value) => (state == value).then_some(state),
        Action::Mismatch(from) => (state != Some(from)).then_some(state),
        Action::Write(value) => Some(Some(value)),
        Action::Cas(from, to) => (state == Some(from)).then_some(Some(to)),
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Register;

impl Model for Register {
    type State = Option<i64>;
    /// With whether it is known to have happened.
    type Op = (Action, bool);
    type Metadata = ();

    fn init() -> Option<i64> {
        None
    }

    fn step(&state: &Option<i64>, &(action, is_sure): &Self::Op) -> (bool, Option<i64>) {
        step(state, action).map_or((!is_sure, state), |next| (true, next))
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Text {
    Get(String),
    Put(String),
    Append(String),
}

#[derive(Clone, Debug)]
pub(crate) struct Kv;

impl Model for Kv {
    type State = String;
    /// With its key.
    type Op = (String, Text);
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        let mut keys = std::collections::BTreeMap::<_, Vec<_>>::new();
        for op in history {
            keys.entry(&op.op.0).or_default().push(op.clone());
        }
        keys.into_values().collect()
    }

    fn init() -> String {
        String::new()
    }

    fn step(state: &String, (_, op): &Self::Op) -> (bool, String) {
        match op {
            Text::Get(text) => (state == text, state.clone()),
            Text::Put(text) => (true, text.clone()),
            Text::Append(text) => (true, state.clone() + text),
        }
    }
}

/// Without an end, it returns after everything else.
pub(crate) fn operation<M: Model>(op: M::Op, call: usize, end: Option<usize>) -> Operation<M> {
    let return_time = end.map_or(i64::MAX, |end| end as i64);
    Operation {
        client_id: None,
        call_time: call as i64,
        return_time,
        op,
        metadata: None,
    }
}
