//! The writes and the states of a range must fit into one order.
//!
//! A state comes after the writes that it shows, and before those that its watcher hears of next or
//! that replace what it shows. Nothing comes before a write that had finished when it began, but a
//! watcher's state may, as it can lag.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rustc_hash::FxHashMap;

use super::{State, Watched, Write, spell};
use crate::explain::{Explain, Findings};
use crate::history::{Id, NEVER, Op, Position, Result};
use crate::{Edge, Limits};

/// From how many events of a cycle a shorter one is sought.
const STARTS_TRIED: usize = 16;

#[derive(Clone, Copy)]
enum Event<'a> {
    Write(&'a Write<'a>),
    State(&'a State<'a>),
    /// A moment of real time, which saves an arc between every two operations.
    Moment,
}

#[derive(Clone, Copy, PartialEq)]
enum Why {
    Shown,
    NotYetShown,
    HeardNext,
    Realtime,
}

#[derive(Default)]
struct Graph<'a> {
    events: Vec<Event<'a>>,
    arcs: Vec<Vec<(usize, Why)>>,
    /// Roughly. There can be an arc for every state and key.
    arc_bytes: usize,
    /// The event of each write, by its call.
    writes: FxHashMap<Position, usize>,
}

pub(super) fn check(watched: &Watched<'_>, limits: &Limits, findings: &mut Findings) -> Result<()> {
    let graph = Graph::of(watched, limits)?;
    if let Some(cycle) = graph.cycle() {
        findings.add("watch-order", || graph.explain(watched, &cycle));
    }
    Ok(())
}

/// For each key, the calls of the writes that surely changed it, each with the first to end from there on.
type CertainWrites<'a> = BTreeMap<i64, Vec<(Position, &'a Write<'a>)>>;

fn certain_writes<'a>(watched: &Watched<'a>) -> CertainWrites<'a> {
    let mut keys = CertainWrites::new();
    for &write in watched.writes.values() {
        let certain = write.is_certain.then_some((write.op.call, write));
        keys.entry(write.key).or_default().extend(certain);
    }
    for writes in keys.values_mut() {
        writes.sort_by_key(|&(call, _)| call);
        for at in (1..writes.len()).rev() {
            writes[at - 1].1 =
                std::cmp::min_by_key(writes[at - 1].1, writes[at].1, |it| it.op.last);
        }
    }
    keys
}

impl<'a> Event<'a> {
    fn op(self) -> Option<&'a Op> {
        match self {
            Self::Write(write) => Some(write.op),
            Self::State(state) => Some(state.op),
            Self::Moment => None,
        }
    }
}

impl<'a> Graph<'a> {
    fn of(watched: &'a Watched<'a>, limits: &Limits) -> Result<Self> {
        let mut graph = Self::default();
        for write in watched.writes.values().filter(|it| !it.op.failed()) {
            let event = graph.add(Event::Write(write));
            graph.writes.insert(write.op.call, event);
        }
        let keys = certain_writes(watched);
        let scans = watched.scans.iter().map(std::slice::from_ref);
        for states in (watched.watchers.iter().map(|it| &it.states[..])).chain(scans) {
            graph.add_states(watched, &keys, states, limits)?;
        }
        graph.add_real_time();
        Ok(graph)
    }

    fn add(&mut self, event: Event<'a>) -> usize {
        self.events.push(event);
        self.arcs.push(Vec::new());
        self.events.len() - 1
    }

    fn add_states(
        &mut self,
        watched: &'a Watched<'a>,
        keys: &CertainWrites<'a>,
        states: &'a [State<'a>],
        limits: &Limits,
    ) -> Result<()> {
        let (mut earlier, mut were_present) = (None::<(&State<'_>, usize)>, BTreeSet::new());
        for state in states {
            limits.allow(self.arc_bytes)?;
            let event = self.add(Event::State(state));
            if let Some((earlier, before)) = earlier {
                self.arcs[before].push((event, Why::HeardNext));
                for write in (state.changes(earlier)).filter_map(|key| watched.origin(state, key)) {
                    self.arcs[before].push((self.writes[&write.op.call], Why::NotYetShown));
                }
            }
            were_present.extend(state.rows.keys().copied());
            for (&key, certain) in keys {
                let may_have_come = |it: &&Write<'_>| !it.op.failed() && it.op.call < state.op.last;
                let origin = watched.origin(state, key);
                let since = match origin.filter(|_| were_present.contains(&key)) {
                    Some(write) => {
                        self.arcs[self.writes[&write.op.call]].push((event, Why::Shown));
                        Some(write.op.ret())
                    }
                    // It is absent from the start or by its delete. What follows the delete follows either.
                    None => origin.filter(may_have_come).map(|it| it.op.ret()),
                };
                let older = certain.partition_point(|&(call, _)| Some(call) <= since);
                if let Some((_, first)) = certain.get(older) {
                    self.arcs[event].push((self.writes[&first.op.call], Why::NotYetShown));
                }
            }
            self.arc_bytes +=
                (self.arcs[event].capacity() + 2 * state.rows.len()) * size_of::<(usize, Why)>();
            earlier = Some((state, event));
        }
        Ok(())
    }

    fn add_real_time(&mut self) {
        let ops = self.events.iter().enumerate();
        let ops: Vec<_> = ops.filter_map(|(at, it)| Some((at, it.op()?))).collect();
        let mut ends: Vec<_> = ops.iter().map(|&(event, op)| (op.ret(), event)).collect();
        ends.retain(|&(end, _)| end != NEVER);
        ends.sort_unstable();
        let first = self.events.len();
        for &(_, event) in &ends {
            let moment = self.add(Event::Moment);
            self.arcs[event].push((moment, Why::Realtime));
            if moment > first {
                self.arcs[moment - 1].push((moment, Why::Realtime));
            }
        }
        for (event, op) in ops.into_iter().filter(|(_, op)| op.f != Id::WATCH) {
            if let Some(last) = (ends.partition_point(|it| it.0 < op.call)).checked_sub(1) {
                self.arcs[first + last].push((event, Why::Realtime));
            }
        }
    }

    /// Each event of a cycle, with the reason why it comes before the next.
    fn cycle(&self) -> Option<Vec<(usize, Why)>> {
        let mut waits = vec![0_usize; self.events.len()];
        self.arcs
            .iter()
            .flatten()
            .for_each(|&(to, _)| waits[to] += 1);
        let mut free: Vec<_> = (0..waits.len()).filter(|&it| waits[it] == 0).collect();
        while let Some(event) = free.pop() {
            for &(to, _) in &self.arcs[event] {
                waits[to] -= 1;
                free.extend((waits[to] == 0).then_some(to));
            }
        }
        // Each that is left waits for another, so going back from any of them leads into a cycle.
        let mut before = vec![0; waits.len()];
        let left = || (0..waits.len()).filter(|&it| waits[it] > 0);
        for from in left() {
            self.arcs[from]
                .iter()
                .for_each(|&(to, _)| before[to] = from);
        }
        let start = left().fold(left().next()?, |event, _| before[event]);
        let on_cycle =
            std::iter::successors(Some(before[start]), |&it| (it != start).then(|| before[it]));
        let starts = on_cycle.filter(|&it| self.events[it].op().is_some());
        (starts
            .take(STARTS_TRIED)
            .filter_map(|it| self.shortest_through(it)))
        .min_by_key(Vec::len)
    }

    fn shortest_through(&self, start: usize) -> Option<Vec<(usize, Why)>> {
        let (mut came, mut queue) = (vec![None; self.events.len()], VecDeque::from([start]));
        while came[start].is_none() {
            let from = queue.pop_front()?;
            for &(to, why) in &self.arcs[from] {
                if came[to].is_none() {
                    came[to] = Some((from, why));
                    match self.events[to] {
                        Event::Moment => queue.push_front(to),
                        _ => queue.push_back(to),
                    }
                }
            }
        }
        let back = std::iter::successors(came[start], |&(at, _)| came[at].filter(|_| at != start));
        let mut cycle: Vec<_> = back.filter(|it| self.events[it.0].op().is_some()).collect();
        cycle.reverse();
        Some(cycle)
    }

    fn explain(&self, watched: &Watched<'_>, cycle: &[(usize, Why)]) -> crate::Anomaly {
        let history = watched.history;
        let name = |event| match event {
            Event::Write(it) => format!("{}, which {},", history.label(it.op), it.did()),
            Event::State(it) => {
                format!("the state {} of {}", spell(&it.rows), history.label(it.op))
            }
            Event::Moment => String::new(),
        };
        let nexts = cycle.iter().cycle().skip(1);
        let edge = |(&(from, why), &(to, _)): (&(usize, Why), &(usize, Why))| {
            let (from, to) = (self.events[from], self.events[to]);
            let (label, verb) = match why {
                Why::Shown => ("wr", "shows in"),
                Why::NotYetShown => ("rw", "is older than"),
                Why::HeardNext => ("process", "was heard before"),
                Why::Realtime => ("realtime", "was over before the start of"),
            };
            let text = format!("{} {verb} {}", name(from), name(to));
            Some(Edge {
                from: history.index(from.op()?),
                to: history.index(to.op()?),
                label: label.into(),
                key: None,
                text: format!("T{}.", text[1..].trim_end_matches(',')),
            })
        };
        let (start, end) = (watched.keys.start, watched.keys.end);
        let summary =
            format!("No order of the writes to [{start} {end}] fits the states that were seen.");
        let ops = cycle.iter().filter_map(|it| self.events[it.0].op());
        let mut anomaly = history.anomaly(summary, None, ops, &[]);
        anomaly.edges = cycle.iter().zip(nexts).filter_map(edge).collect();
        anomaly
    }
}
