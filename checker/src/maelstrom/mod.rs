//! The models that only Maelstrom's workloads have. None splits its history by a `key` field.

pub(crate) mod broadcast;
pub(crate) mod echo;
pub(crate) mod kafka;
pub(crate) mod unique_ids;

use rustc_hash::FxHashMap;

use crate::explain::Explain;
use crate::history::{Id, Object, Op, Result};
use crate::{History, Options};

/// How long Maelstrom lets its nodes be before the final reads.
const QUIET_NS: u64 = 10_000_000_000;

/// The model's operations. It is an error if there are some of another model.
fn whole<'a>(history: &'a History, options: &Options) -> Result<Object<'a>> {
    let (own, mut ops) = (options.model.functions().unwrap_or_default(), Vec::new());
    for op in &history.ops {
        if own.contains(&op.f) && !history.node(op.key).is_nil() {
            return Err(history.misfit(op.call, "it has a key field, but the model has none"));
        } else if own.contains(&op.f) {
            ops.push(*op);
        } else if op.f.is_function() || matches!(op.f, Id::NIL | Id::SUBSCRIBE) {
            let names: Vec<_> = own.iter().map(|&f| history.name(f)).collect();
            return Err(history.unknown_f(op, &names.join(", ").replace(':', "")));
        }
    }
    let ops = ops.into();
    Ok(Object { history, ops })
}

/// Tells the final reads. Maelstrom leaves some unmarked, and those are known by its long pause.
fn finality<'a>(object: &Object<'a>, updates: &[Id]) -> impl Fn(&Op) -> bool + use<'a> {
    let (history, has_marks) = (object.history, object.ops.iter().any(|op| op.is_final));
    let updates = object.ops.iter().filter(|op| updates.contains(&op.f));
    let quiet = updates.map(|op| op.last).max();
    move |op| match quiet {
        Some(quiet) if !has_marks => history.gap_ns(quiet, op.call) >= Some(QUIET_NS),
        _ => op.is_final,
    }
}

/// Why the final reads may not speak for every replica, if they may not.
pub(crate) fn missing_final_read(
    object: &Object<'_>,
    options: &Options,
    is_final: impl Fn(&Op) -> bool,
) -> Option<String> {
    let finals = (object.ops.iter()).filter(|op| op.f == Id::READ && is_final(op));
    let latest: FxHashMap<_, _> = finals.map(|op| (op.process, op)).collect();
    let unanswered = latest.into_values().filter(|op| !op.is_ok());
    match unanswered.min_by_key(|op| op.call) {
        Some(read) => Some(format!(
            "the final read {} got no answer, so its node may lack anything",
            object.history.label(read)
        )),
        None => (options.lacks_final_reads).then(|| "the test lacks its final reads".into()),
    }
}
