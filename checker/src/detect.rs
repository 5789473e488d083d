//! Tells a history's model from its operations.

use crate::history::{Id, Node, Op, Result};
use crate::{Error, History, Model};

impl Model {
    /// The model that a history's operations point to. It is an error if none does. `independent`
    /// says that values are `[key value]` tuples.
    pub fn detect(history: &History, independent: bool) -> Result<Self> {
        let independent = independent || history.has_tuples();
        let value = |op: &Op| {
            let node = history.node(op.value());
            node.tuple()
                .filter(|_| independent)
                .map_or(node, |[_, inner]| inner)
        };
        let has_add = history.ops.iter().any(|op| op.f == Id::ADD);
        let by_update = |op: &Op| match (op.f, steps(value(op)).find(|step| step.0 != Id::R)) {
            (_, Some((Id::APPEND, _))) => Some(Self::ListAppend),
            (Id::WRITE, Some(_)) => Some(Self::LongFork),
            (_, Some(_)) => Some(Self::RwRegister),
            (Id::WRITE | Id::CAS, _) => Some(Self::CasRegister),
            (Id::GET | Id::PUT | Id::APPEND, _) => Some(Self::Kv),
            (Id::ACQUIRE | Id::RELEASE, _) => Some(Self::Mutex),
            (Id::TRANSFER, _) => Some(Self::Bank),
            _ => None,
        };
        let reads = || {
            history
                .ops
                .iter()
                .filter(|op| op.is_ok() && op.f != Id::ADD)
        };
        let by_read = |op: &Op| match (op.f, value(op)) {
            (Id::READ, read) if has_add && read.int().is_some() => Some(Self::Counter),
            (Id::READ, read) if has_add && read.scalar().is_none() => {
                Some(if reads().nth(1).is_some() {
                    Self::SetFull
                } else {
                    Self::Set
                })
            }
            (Id::READ, read) if read.entries().is_some() => Some(Self::Bank),
            (Id::READ, read) => steps(read).next().map(|_| Self::LongFork),
            (_, txn) => {
                steps(txn)
                    .find(|step| !step.1.is_nil())
                    .map(|(_, read)| match read.list() {
                        Some(_) => Self::ListAppend,
                        None => Self::RwRegister,
                    })
            }
        };
        // Where nothing is written, any model whose first state fits the reads will do.
        let by_first_state = || {
            let is_txn = |op: &Op| steps(value(op)).next().is_some();
            let read = reads()
                .filter(|op| op.f == Id::READ)
                .map(value)
                .find(|read| !read.is_nil());
            match read {
                _ if has_add => None,
                _ if history.ops.iter().any(is_txn) => Some(Self::RwRegister),
                Some(read) if read.int() == Some(0) => Some(Self::Counter),
                Some(read) if read.scalar().is_none() && read.cells() == 0 => Some(Self::Set),
                _ => history
                    .ops
                    .iter()
                    .any(|op| op.f == Id::READ)
                    .then_some(Self::CasRegister),
            }
        };
        // Other tests have these names too, for what goes on beside their own operations.
        let by_name = |op: &Op| match op.f {
            Id::ECHO => Some(Self::Echo),
            Id::GENERATE => Some(Self::UniqueIds),
            Id::BROADCAST => Some(Self::Broadcast),
            Id::SEND | Id::POLL => Some(Self::Kafka),
            _ => None,
        };
        let if_alone = |model: Self| {
            let is_own = |op: &Op| model.functions().is_some_and(|it| it.contains(&op.f));
            let mut others = history.ops.iter().filter(|op| op.f.is_function());
            others.all(is_own).then_some(model)
        };
        // These share the names of their operations with other models.
        let by_form = |op: &Op| {
            let input = history.node(op.input);
            let has =
                |name| (input.entries().into_iter().flatten()).any(|it| it.0.text() == Some(name));
            match op.f {
                Id::WATCH if has("range") => Some(Self::Watch),
                Id::ACQUIRE if has("ttl-ms") => Some(Self::Lock),
                _ => None,
            }
        };
        let has_range = |op: &Op| {
            let steps = history.node(op.input).list().into_iter().flatten();
            let is_of_range = |[f, ends, _]: [Node<'_>; 3]| {
                matches!(f.text(), Some("scan" | "count" | "delete")) && ends.tuple::<2>().is_some()
            };
            matches!(op.f, Id::TXN | Id::NIL) && steps.filter_map(Node::tuple).any(is_of_range)
        };
        let found = (history.ops.iter().find_map(by_form).and_then(if_alone))
            .or_else(|| history.ops.iter().any(has_range).then_some(Self::Range))
            .or_else(|| history.ops.iter().find_map(by_update))
            .or_else(|| history.ops.iter().find_map(by_name).and_then(if_alone))
            .or_else(|| reads().find_map(by_read))
            .or_else(by_first_state);
        found.ok_or_else(|| {
            Error::new("the operations do not show which model they belong to; pass --model")
        })
    }
}

/// The function and the value of each step, if this is a transaction.
fn steps(txn: Node<'_>) -> impl Iterator<Item = (Id, Node<'_>)> {
    txn.list().into_iter().flatten().filter_map(|step| {
        let [f, _, value] = step.tuple()?;
        Some((
            f.word()
                .filter(|f| [Id::R, Id::W, Id::APPEND].contains(f))?,
            value,
        ))
    })
}
