//! Words a cycle.

use super::access::Accesses;
use super::graph::{Arc, Relation};
use super::order::Conflict;
use crate::explain::{brief, duration, on_key};
use crate::{Anomaly, Edge};

/// `sentence` words a dependency, without its key and its full stop.
pub(super) fn explain(
    accesses: &Accesses<'_>,
    cycle: &[Arc],
    sentence: impl Fn(&Arc) -> String,
) -> Anomaly {
    let history = accesses.history;
    let op = |txn: u32| &history.ops[txn as usize];
    let mut focus = Vec::new();
    let mut edges = Vec::new();
    for hop in cycle {
        let (from, to) = (op(hop.from), op(hop.to));
        let (earlier, later) = (history.label(from), history.label(to));
        let (key, text) = match hop.relation {
            Relation::Process => {
                let process = brief(&history.tape.scalar(from.process));
                (
                    None,
                    format!("Process {process} ran {earlier} before {later}."),
                )
            }
            Relation::Realtime | Relation::Onward => {
                let gap = history
                    .gap_ns(from.last, to.call)
                    .map_or(String::new(), |ns| duration(ns) + " ");
                (
                    None,
                    format!("{earlier} finished {gap}before {later} began."),
                )
            }
            Relation::Ww | Relation::Wr | Relation::Rw => {
                let key = accesses.key(hop.cause);
                let writes = [hop.cause, hop.effect]
                    .into_iter()
                    .filter(|&at| accesses[at].is_write);
                if focus.len() < 64 {
                    focus.extend(writes.map(|at| accesses.node(at).value()));
                }
                let text = format!("{}{}.", on_key(Some(&key)), sentence(hop));
                (Some(key), text)
            }
        };
        let label = format!("{:?}", hop.relation).to_lowercase();
        edges.push(Edge {
            from: history.index(from),
            to: history.index(to),
            label,
            key,
            text,
        });
    }
    let summary = format!(
        "Each of these {} transactions must come before the next, and the last before the first.",
        cycle.len()
    );
    let mut keys = edges.iter().filter_map(|edge| edge.key.as_ref());
    let key = keys
        .next()
        .filter(|&first| keys.all(|key| key == first))
        .cloned();
    Anomaly {
        edges,
        ..history.anomaly(summary, key, cycle.iter().map(|hop| op(hop.from)), &focus)
    }
}

/// A cycle with dependencies that no read shows, but that every other order of writes rules in.
pub(super) fn explain_conflict(
    accesses: &Accesses<'_>,
    conflict: &Conflict,
    sentence: impl Fn(&Arc) -> String,
) -> Anomaly {
    let mut anomaly = explain(accesses, &conflict.cycle, |hop| {
        let (earlier, later) = (accesses.who(hop.cause), accesses.who(hop.effect));
        let (cause, effect) = (accesses.what(hop.cause), accesses.what(hop.effect));
        let verb = if accesses[hop.cause].is_write {
            "wrote"
        } else {
            "read"
        };
        match conflict.forced.contains(&(hop.cause, hop.effect)) {
            true => format!(
                "{earlier} {verb} {cause}, and the {effect} of {later} must be newer, as the other order ends in a cycle too"
            ),
            false => sentence(hop),
        }
    });
    anomaly
        .summary
        .insert_str(0, "Every order of the writes leads to a cycle. ");
    anomaly
}
