//! The ways to group machines into arcs that are worth trying.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::Machine;

/// The machines of each arc, by their index in the request.
pub(super) type Layout = Vec<Vec<usize>>;

/// Up to this many machines, every list of arc sizes is tried.
const ALL_SHAPES: usize = 20;
/// Up to this many machines, every grouping is tried, however they differ.
const ALL_GROUPINGS: usize = 7;

/// The layouts, and whether they are all that there are.
pub(super) fn to_try(machines: &[Machine]) -> (Vec<Layout>, bool) {
    let n = machines.len();
    let alike = machines.iter().all(|machine| *machine == machines[0]);
    let exhaustive = n <= ALL_GROUPINGS || alike && n <= ALL_SHAPES;
    let mut layouts = if n <= ALL_GROUPINGS {
        groupings(n)
    } else {
        let shapes = if exhaustive {
            shapes(n, 1)
        } else {
            regular_shapes(n)
        };
        arrangements(machines, &shapes)
    };
    // Of two equally good systems the earlier is kept, so the plainest go first.
    layouts.iter_mut().for_each(|l| l.sort_by_key(Vec::len));
    layouts.sort_by_key(|l| (l[l.len() - 1].len() - l[0].len(), Reverse(l.len())));

    let kinds: Vec<_> = machines
        .iter()
        .map(|machine| machines.iter().position(|other| other == machine))
        .collect();
    let mut seen = HashSet::new();
    layouts.retain(|layout| {
        let arc_kind = |arc: &Vec<usize>| sorted(arc.iter().map(|&machine| kinds[machine]));
        seen.insert(sorted(layout.iter().map(arc_kind)))
    });
    (layouts, exhaustive)
}

fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.collect();
    items.sort_unstable();
    items
}

/// Every partition of `0..n` into sets.
fn groupings(n: usize) -> Vec<Layout> {
    (0..n).fold(vec![Layout::new()], |layouts, machine| {
        let grow = |layout: &Layout, arc: usize| {
            let mut grown = layout.clone();
            grown.resize(grown.len().max(arc + 1), Vec::new());
            grown[arc].push(machine);
            grown
        };
        let places = layouts
            .iter()
            .flat_map(|l| (0..=l.len()).map(move |arc| (l, arc)));
        places.map(|(layout, arc)| grow(layout, arc)).collect()
    })
}

/// Every rising list of sizes from `smallest` up that adds up to `n`.
fn shapes(n: usize, smallest: usize) -> Vec<Vec<usize>> {
    let mut all = vec![vec![n]];
    for first in smallest..=n / 2 {
        let rests = shapes(n - first, first).into_iter();
        all.extend(rests.map(|rest| [vec![first], rest].concat()));
    }
    all
}

/// Each number of arcs made as even as can be, and each arc size with one short arc left over.
fn regular_shapes(n: usize) -> Vec<Vec<usize>> {
    let with_remainder = (2..n)
        .filter(|&size| !n.is_multiple_of(size))
        .map(|size| [vec![n % size], vec![size; n / size]].concat());
    (1..=n).map(|k| even(n, k)).chain(with_remainder).collect()
}

fn even(n: usize, arcs: usize) -> Vec<usize> {
    (0..arcs).map(|arc| (n + arc) / arcs).collect()
}

/// Fills each shape with like machines together, and with like machines apart.
fn arrangements(machines: &[Machine], shapes: &[Vec<usize>]) -> Vec<Layout> {
    // Strong machines come first and so land in the small arcs, which are used most.
    let mut by_strength: Vec<usize> = (0..machines.len()).collect();
    by_strength.sort_by(|&a, &b| {
        let (a, b) = (&machines[a], &machines[b]);
        let availability = b.availability.get().total_cmp(&a.availability.get());
        b.capacity.cmp(&a.capacity).then(availability)
    });
    let mut by_zone = by_strength.clone();
    by_zone.sort_by_key(|&machine| machines[machine].zone);

    let mut layouts = Vec::new();
    for shape in shapes {
        layouts.extend([cut(&by_zone, shape), deal(&by_zone, shape)]);
        layouts.push(cut(&by_strength, shape));
    }
    // Zones of unequal size need arcs that end where the zones do.
    for parts in 1..=machines.len() {
        let zones = by_zone.chunk_by(|&a, &b| machines[a].zone == machines[b].zone);
        let arcs = zones.flat_map(|zone| cut(zone, &even(zone.len(), parts.min(zone.len()))));
        layouts.push(arcs.collect());
    }
    layouts
}

/// Fills one arc after another.
fn cut(order: &[usize], shape: &[usize]) -> Layout {
    let mut machines = order.iter().copied();
    let arcs = shape
        .iter()
        .map(|&size| machines.by_ref().take(size).collect());
    arcs.collect()
}

/// Gives each arc one machine in turn.
fn deal(order: &[usize], shape: &[usize]) -> Layout {
    let mut layout = vec![Vec::new(); shape.len()];
    let turns = (0..).flat_map(|round| (0..shape.len()).filter(move |&arc| shape[arc] > round));
    for (&machine, arc) in order.iter().zip(turns) {
        layout[arc].push(machine);
    }
    layout
}
