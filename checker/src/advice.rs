//! Warnings for a history that may not mean what it was taken to mean.

use std::collections::BTreeMap;

use crate::history::{Id, Op, Result};
use crate::{History, Level, Model, Options};

const MOST_NAMES: usize = 5;

/// Names the operations that the model passes over. It is an error if there are no others.
pub(crate) fn unused(
    history: &History,
    model: Model,
    is_of_transactions: bool,
) -> Result<Option<String>> {
    let is_unused = |op: &&Op| match model.functions() {
        Some(own) => !own.contains(&op.f),
        None if is_of_transactions => !history.is_transaction(op),
        None => !op.has_a_model(),
    };
    let mut counts = BTreeMap::<Id, usize>::new();
    for op in history.ops.iter().filter(is_unused) {
        *counts.entry(op.f).or_default() += 1;
    }
    if let Some(first) = history
        .ops
        .first()
        .filter(|_| counts.values().sum::<usize>() == history.len())
    {
        let cause = format!(
            "f is {}, and no operation is one of the model's",
            history.name(first.f)
        );
        return Err(history.misfit(first.call, cause));
    }
    counts.retain(|&f, _| !matches!(f, Id::INIT | Id::FINAL_READ));
    let mut names: Vec<_> = counts
        .iter()
        .take(MOST_NAMES)
        .map(|(&f, count)| format!("{count} of {}", history.name(f)))
        .collect();
    if counts.len() > MOST_NAMES {
        names.push("others".into());
    }
    Ok((!names.is_empty()).then(|| {
        format!("operations that {model} does not have were left out: {}. What they returned was not checked, and the verdict holds only if they change nothing", names.join(", "))
    }))
}

/// A flag under which an invalid history would mean something else.
pub(crate) fn other_reading(history: &History, options: &Options) -> Option<String> {
    let mut done = history
        .ops
        .iter()
        .filter(|op| op.is_ok() && op.f.is_function());
    let is_pair = |at| history.node(at).tuple::<2>().is_some();
    let advice = match options.model {
        Model::Counter
            if options.consistency_models != [Level::Eventual]
                && history.ops.iter().any(|op| op.is_final) =>
        {
            "some reads are marked final; if only those must be right, pass --model pn-counter, \
             or to a run --consistency-models eventual"
        }
        Model::CasRegister | Model::Mutex | Model::Set | Model::SetFull
            if !options.independent
                && done.all(|op| is_pair(op.output) || op.f != Id::READ && is_pair(op.input)) =>
        {
            "every value is a pair; if those are [key value] tuples, pass --independent"
        }
        _ => return None,
    };
    Some(advice.into())
}
