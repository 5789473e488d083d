//! A watcher that is promised every change must miss none.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{State, Watched, Watcher, Write, spell};
use crate::Limits;
use crate::explain::{Explain, Findings};
use crate::history::{Op, Position, Result};

/// For a write, the next one, and who heard so.
type Successors<'a> = FxHashMap<Position, (&'a Write<'a>, &'a Op)>;

pub(super) fn check(watched: &Watched<'_>, limits: &Limits, findings: &mut Findings) -> Result<()> {
    let mut successors = Successors::default();
    for watcher in watched.watchers.iter().filter(|it| it.hears_every_change) {
        limits.allow(0)?;
        let history = watched.history;
        if let Some((state, rest, others)) = first_gap(watched, watcher, &mut successors) {
            findings.add("missed-event", || {
                let summary = format!("The watcher of {} {rest}.", history.label(state.op));
                history.anomaly(summary, None, [state.op].into_iter().chain(others), &[])
            });
        }
    }
    Ok(())
}

/// The state that shows a gap, the rest of a sentence about it, and the operations which that cites.
fn first_gap<'a>(
    watched: &'a Watched<'a>,
    watcher: &'a Watcher<'a>,
    successors: &mut Successors<'a>,
) -> Option<(&'a State<'a>, String, Vec<&'a Op>)> {
    let label = |op| watched.history.label(op);
    let opened = watcher.states.first()?.op;
    let mut heard = Vec::<(&Write<'_>, &State<'_>)>::new();
    for pair in watcher.states.windows(2) {
        let (earlier, state) = (&pair[0], &pair[1]);
        match state.changes(earlier).collect::<Vec<_>>()[..] {
            [] => {}
            [key] => heard.extend(watched.origin(state, key).map(|write| (write, state))),
            _ => {
                let (from, to) = (spell(&earlier.rows), spell(&state.rows));
                let rest = format!("went from {from} to {to}, which takes more than one write");
                return Some((state, rest, vec![earlier.op]));
            }
        }
    }

    let known: FxHashSet<_> = heard.iter().map(|(write, _)| write.op.call).collect();
    let is_due = |write: &&&Write<'_>| write.is_certain && opened.precedes(write.op);
    let unheard =
        (watched.writes.values().filter(is_due)).filter(|it| !known.contains(&it.op.call));
    if let Some(missed) = unheard.min_by_key(|it| it.op.last) {
        let sign = heard.iter().find(|(later, _)| missed.op.precedes(later.op));
        if let Some(&(later, state)) = sign {
            let rest = format!(
                "never heard that {} {}, but heard of {}, which began after that had finished",
                label(missed.op),
                missed.did(),
                label(later.op)
            );
            return Some((state, rest, vec![missed.op, later.op]));
        }
    }

    for pair in heard.windows(2) {
        let ((write, _), (next, state)) = (pair[0], pair[1]);
        let &mut (other, witness) = successors.entry(write.op.call).or_insert((next, state.op));
        if other.op.call != next.op.call {
            let rest = format!(
                "heard of {} right after {}, where that of {} heard of {}",
                label(next.op),
                label(write.op),
                label(witness),
                label(other.op)
            );
            return Some((state, rest, vec![witness, write.op, next.op, other.op]));
        }
    }
    None
}
