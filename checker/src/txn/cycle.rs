//! A cycle's form and its type.

use super::graph::{Arc, Relation};
use super::level::{Scope, Shape};

/// Arcs between transactions, each ending where the next begins.
pub(super) type Cycle = Vec<Arc>;

/// A cycle within a closed walk that starts at a transaction.
pub(super) fn within(walk: impl Iterator<Item = Arc>) -> Cycle {
    simple(without_hubs(walk))
}

/// Starts a cycle at its first dependency, and joins the steps of one process.
pub(super) fn tidy(cycle: &mut Cycle) {
    let dependencies = (0..cycle.len()).filter(|&i| cycle[i].relation <= Relation::Rw);
    let first = dependencies.min_by_key(|&i| cycle[i].from).unwrap_or(0);
    cycle.rotate_left(first);
    cycle.dedup_by(|next, hop| {
        let joins = next.relation == Relation::Process && hop.relation == Relation::Process;
        if joins {
            hop.to = next.to;
        }
        joins
    });
}

fn without_hubs(walk: impl Iterator<Item = Arc>) -> Cycle {
    let mut hops: Cycle = Vec::new();
    for arc in walk {
        match hops.last_mut() {
            Some(hop) if arc.relation == Relation::Onward => {
                (hop.to, hop.effect) = (arc.to, arc.effect)
            }
            _ => hops.push(arc),
        }
    }
    hops
}

/// Where the walk meets itself it falls into two, and if it had no
/// two rw in a row then one of those has none either.
fn simple(walk: Cycle) -> Cycle {
    let mut places = rustc_hash::FxHashMap::default();
    let mut cycle: Cycle = Vec::new();
    for hop in walk {
        if let Some(&first) = places.get(&hop.from) {
            let inner = cycle.split_off(first);
            if classify(&inner).0 != Shape::G2 {
                return inner;
            }
            for dropped in inner {
                places.remove(&dropped.from);
            }
        }
        places.insert(hop.from, cycle.len());
        cycle.push(hop);
    }
    cycle
}

pub(super) fn classify(cycle: &[Arc]) -> (Shape, Scope) {
    let is_rw = |i: usize| cycle[i % cycle.len()].relation == Relation::Rw;
    let shape = match (0..cycle.len()).filter(|&i| is_rw(i)).count() {
        0 if cycle.iter().any(|hop| hop.relation == Relation::Wr) => Shape::G1c,
        0 => Shape::G0,
        1 => Shape::Single,
        _ if (0..cycle.len()).any(|i| is_rw(i) && is_rw(i + 1)) => Shape::G2,
        _ => Shape::Nonadjacent,
    };
    (
        shape,
        cycle
            .iter()
            .map(|hop| hop.scope)
            .max()
            .unwrap_or(Scope::Plain),
    )
}
