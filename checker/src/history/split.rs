//! Splits a history into the objects that are checked independently.

use std::borrow::Cow;

use rustc_hash::FxHashMap;

use super::{History, Ids, Offset, Op};
use crate::Value;
use crate::error::Result;
use crate::explain::brief;

/// The operations on one key.
pub(crate) struct Object<'a> {
    pub history: &'a History,
    pub ops: Cow<'a, [Op]>,
}

impl Object<'_> {
    pub(crate) fn key(&self) -> Option<Value> {
        let key = self.history.node(self.ops.first()?.key);
        (!key.is_nil()).then(|| key.value())
    }
}

/// Groups operations by their `key` field or, with `tuples`, by the first half of a value
/// `[key value]`. Keys come in the order of their first use.
pub(crate) fn split(history: &History, tuples: bool) -> Result<Vec<Object<'_>>> {
    let object = |ops| Object { history, ops };
    if !tuples && history.ops.iter().all(|op| op.key == Offset::NIL) {
        return Ok(vec![object(Cow::Borrowed(&history.ops[..]))]);
    }
    let mut ids = Ids::default();
    let mut numbers = FxHashMap::default();
    let mut groups: Vec<Vec<Op>> = Vec::new();
    for op in &history.ops {
        let op = match tuples {
            true => untuple(history, op, &mut ids)?,
            false => Some(*op),
        };
        let Some(op) = op else { continue };
        if !tuples && op.key == Offset::NIL {
            return Err(history.misfit(op.call, "it has no key, but other operations do"));
        }
        let number = *numbers
            .entry(ids.of(history.node(op.key)))
            .or_insert(groups.len());
        if number == groups.len() {
            groups.push(Vec::new());
        }
        groups[number].push(op);
    }
    Ok(groups.into_iter().map(|ops| object(ops.into())).collect())
}

/// `None` for an operation that was invoked with nothing and never learned its key.
fn untuple(history: &History, op: &Op, ids: &mut Ids) -> Result<Option<Op>> {
    let halves = |value, at| match history.node(value) {
        node if node.is_nil() => Ok(None),
        node => node.tuple::<2>().map(Some).ok_or_else(|| {
            let value = brief(&node.value());
            history.misfit(at, format!("{value} is not a [key value] tuple"))
        }),
    };
    let input = halves(op.input, op.call)?;
    let output = if op.is_ok() {
        halves(op.output, op.last)?
    } else {
        None
    };
    let key = match (input, output) {
        (Some([a, _]), Some([b, _])) if ids.of(a) != ids.of(b) => {
            return Err(history.misfit(op.last, "its key differs from that of its invocation"));
        }
        (Some([key, _]), _) | (None, Some([key, _])) => key.at,
        (None, None) if op.is_ok() || !op.failed() && op.f != super::Id::READ => {
            return Err(history.misfit(op.call, "nil is not a [key value] tuple"));
        }
        (None, None) => return Ok(None),
    };
    let inner = |tuple: Option<[super::Node<'_>; 2]>| tuple.map_or(Offset::NIL, |[_, v]| v.at);
    Ok(Some(Op {
        key,
        input: inner(input),
        output: inner(output),
        ..*op
    }))
}
