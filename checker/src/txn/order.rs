//! Orders the writes that no read orders, or proves that every order makes a forbidden cycle.
//!
//! This is NP-complete, but real histories are easy. The search keeps one order of the transactions
//! that suits all known dependencies, starting from that of their completions. Wherever two versions
//! of a key overlap in it, the search chooses which is older. A cycle reverses the latest choice that it
//! rests on, and undoes only what followed from that: Ginsberg's dynamic backtracking.
//!
//! Under snapshot isolation a transaction is two points, its snapshot and its commit. A cycle among
//! those is a cycle of transactions without two rw dependencies in a row.

use std::collections::BTreeSet;
use std::ops::Range;

use super::access::{Accesses, At};
use super::cycle::{self, Cycle};
use super::dag::{Dag, Point};
use super::graph::{Arc, Arcs, Relation, Vertex};
use super::level::{Scope, Shape};
use crate::error::Result;
use crate::history::Position;
use crate::{Error, Kind, Limits};

/// Without a deadline, the search may take this many steps, and more for each arc.
const BASE_WORK: u64 = 200_000_000;
const WORK_PER_ARC: u64 = 1_000;
const WORK_PER_LIMIT_CHECK: u64 = 50_000;

const NAMES: [[&str; 3]; 2] = [
    [
        "serializable-cycle-exists",
        "strong-session-serializable-cycle-exists",
        "strict-serializable-cycle-exists",
    ],
    [
        "snapshot-isolation-cycle-exists",
        "strong-session-snapshot-isolation-cycle-exists",
        "strong-snapshot-isolation-cycle-exists",
    ],
];

#[derive(Clone, Copy)]
struct Version {
    write: At,
    /// Its part of [`Unordered::reads`].
    reads: (u32, u32),
}

/// For each key, the versions whose order may be open.
#[derive(Default)]
pub(super) struct Unordered {
    keys: Vec<Range<usize>>,
    versions: Vec<Version>,
    reads: Vec<At>,
}

impl Unordered {
    /// `reads` are sorted pairs of a write and a read of it.
    pub(super) fn add_key(&mut self, writes: &[At], reads: &[(Option<At>, At)]) {
        if writes.len() < 2 {
            return;
        }
        self.keys
            .push(self.versions.len()..self.versions.len() + writes.len());
        for &write in writes {
            let (first, start) = (
                reads.partition_point(|read| read.0 < Some(write)),
                self.reads.len() as u32,
            );
            self.reads.extend(
                reads[first..]
                    .iter()
                    .take_while(|read| read.0 == Some(write))
                    .map(|read| read.1),
            );
            self.versions.push(Version {
                write,
                reads: (start, self.reads.len() as u32),
            });
        }
    }
}

/// A cycle that no order avoids.
pub(super) struct Conflict {
    pub name: &'static str,
    pub cycle: Cycle,
    /// The cause and effect of each dependency that the search derived.
    pub forced: BTreeSet<(At, At)>,
}

#[derive(Clone, Copy)]
enum Reason {
    /// A snapshot precedes its commit.
    Within,
    /// A place in [`Arcs::list`].
    Known(u32),
    /// A place in [`Solver::choices`], and the access of the older version.
    Chosen(u32, At),
}

struct Choice {
    older: Version,
    newer: Version,
    /// The free choices that it follows from: just itself, if it is one.
    rests_on: BTreeSet<u32>,
    /// The choices that rest on it.
    supports: Vec<u32>,
    edges: Vec<u32>,
    stands: bool,
}

#[derive(Clone, Copy)]
struct Points {
    txns: Vertex,
    /// Where the snapshots' points start: at 0 if they are those of the commits.
    snapshots: Point,
}

impl Points {
    fn snapshot(self, vertex: Vertex) -> Point {
        if vertex < self.txns {
            self.snapshots + vertex
        } else {
            vertex
        }
    }

    /// `is_rw` if the arc is all or part of an rw dependency.
    fn ends(self, arc: &Arc, is_rw: bool) -> (Point, Point) {
        if is_rw {
            (self.snapshot(arc.from), arc.to)
        } else {
            (arc.from, self.snapshot(arc.to))
        }
    }
}

struct Solver<'a> {
    accesses: &'a Accesses<'a>,
    reads: &'a [At],
    points: Points,
    dag: Dag<Reason>,
    choices: Vec<Choice>,
}

/// `arcs` must hold no cycle of this shape and scope.
pub(super) fn solve(
    accesses: &Accesses<'_>,
    arcs: &Arcs,
    unordered: &Unordered,
    (shape, scope): (Shape, Scope),
    limits: &Limits,
) -> Result<Option<Conflict>> {
    // A transaction of unknown fate that nobody saw may simply not have happened.
    let mut is_seen = vec![false; arcs.vertices as usize];
    for arc in &arcs.list {
        is_seen[arc.from as usize] = true;
    }
    let happened = |version: &&Version| {
        accesses[version.write].outcome == Kind::Ok || is_seen[accesses[version.write].txn as usize]
    };
    let keys = unordered.keys.iter().map(|key| {
        unordered.versions[key.clone()]
            .iter()
            .filter(happened)
            .copied()
            .collect::<Vec<_>>()
    });
    let mut keys: Vec<_> = keys.filter(|versions| versions.len() > 1).collect();
    if keys.is_empty() {
        return Ok(None);
    }
    limits.allow(3 * arcs.bytes())?;
    let (is_split, size) = (shape == Shape::Nonadjacent, arcs.list.len() as u64);
    let solver = |scope| Solver::new(accesses, arcs, &unordered.reads, is_split, scope);
    let limits = &limits.less(arcs.bytes());
    // Real time narrows the search greatly, and an order that keeps to it is good in any scope.
    if scope < Scope::Realtime
        && let Some(mut solver) = solver(Scope::Realtime)
        && let Ok(Ok(())) = solver.run(&mut keys, WORK_PER_ARC * size, limits)
    {
        return Ok(None);
    }
    let mut solver =
        solver(scope).ok_or_else(|| Error::limit("the search for cycles did not finish"))?;
    let most_work = if limits.deadline.is_some() {
        u64::MAX
    } else {
        BASE_WORK + WORK_PER_ARC * size
    };
    let walk = solver.run(&mut keys, most_work, limits)?.err();
    Ok(walk.map(|walk| solver.conflict(arcs, &walk, NAMES[usize::from(is_split)][scope as usize])))
}

impl<'a> Solver<'a> {
    fn new(
        accesses: &'a Accesses<'a>,
        arcs: &Arcs,
        reads: &'a [At],
        is_split: bool,
        scope: Scope,
    ) -> Option<Self> {
        let points = Points {
            txns: arcs.txns,
            snapshots: if is_split { arcs.vertices } else { 0 },
        };
        let known = (0..)
            .zip(&arcs.list)
            .filter(|(_, arc)| arc.scope <= scope)
            .map(|(number, arc)| {
                let (from, to) = points.ends(
                    arc,
                    arc.relation == Relation::Rw || arc.from >= arcs.first_rw_hub,
                );
                (from, to, Reason::Known(number))
            });
        let within = (0..arcs.txns)
            .filter(|_| is_split)
            .map(|txn| (points.snapshot(txn), txn, Reason::Within));
        let ops = &accesses.history.ops;
        let mut wish: Vec<_> = (0..arcs.txns).collect();
        wish.sort_by_key(|&txn| ops[txn as usize].ret());
        let count = arcs.vertices + if is_split { arcs.txns } else { 0 };
        let dag = Dag::new(count, known.chain(within), wish.into_iter())?;
        Some(Self {
            accesses,
            reads,
            points,
            dag,
            choices: Vec::new(),
        })
    }

    /// Goes round the keys until the order suits them all, or a cycle cannot be avoided.
    fn run(
        &mut self,
        keys: &mut [Vec<Version>],
        most_work: u64,
        limits: &Limits,
    ) -> Result<Result<(), Vec<Reason>>> {
        let (mut key, mut sound_keys, mut next_check) = (0, 0, 0);
        while sound_keys < keys.len() {
            keys[key].sort_by_key(|version| self.dag.rank(self.accesses[version.write].txn));
            sound_keys += 1;
            for pair in keys[key].windows(2) {
                self.dag.work += 1;
                if self.dag.work >= next_check {
                    next_check = self.dag.work + WORK_PER_LIMIT_CHECK;
                    limits
                        .allow(self.dag.bytes() + self.choices.len() * 4 * size_of::<Choice>())?;
                    if self.dag.work > most_work {
                        return Err(Error::limit(
                            "the search for an order of the writes gave up; with a time limit it goes on until then",
                        ));
                    }
                }
                if self.holds(pair[0], pair[1]) {
                    continue;
                }
                sound_keys = 0;
                // A choice earlier in this pass may have turned the two around.
                if self.holds(pair[1], pair[0]) {
                    continue;
                }
                let mut pair = [pair[0], pair[1]];
                pair.sort_by_key(|&version| self.known_by(version));
                if let Err(walk) = self.choose(pair[0], pair[1]) {
                    return Ok(Err(walk));
                }
            }
            if sound_keys > 0 {
                key = (key + 1) % keys.len();
            }
        }
        Ok(Ok(()))
    }

    /// When a version had certainly been written, which is the best guess at its age.
    fn known_by(&self, version: Version) -> Option<Position> {
        let reads = &self.reads[version.reads.0 as usize..version.reads.1 as usize];
        reads
            .iter()
            .chain([&version.write])
            .map(|&at| self.accesses.op(at).ret())
            .min()
    }

    /// The dependencies that follow if one version is older than another.
    fn consequences(
        &self,
        older: Version,
        newer: Version,
    ) -> impl Iterator<Item = (Point, Point, At)> + use<'a> {
        let (accesses, points) = (self.accesses, self.points);
        let reads = self.reads[older.reads.0 as usize..older.reads.1 as usize]
            .iter()
            .copied();
        let arcs = std::iter::once(older.write)
            .chain(reads)
            .map(move |cause| dependency(accesses, cause, newer.write));
        arcs.filter(|arc| arc.from != arc.to).map(move |arc| {
            let (from, to) = points.ends(&arc, arc.relation == Relation::Rw);
            (from, to, arc.cause)
        })
    }

    fn holds(&self, older: Version, newer: Version) -> bool {
        self.consequences(older, newer)
            .all(|(from, to, _)| self.dag.rank(from) < self.dag.rank(to))
    }

    /// Orders two versions, reversing any choice that is in the way. The error is a cycle that rests
    /// on no free choice.
    fn choose(&mut self, older: Version, newer: Version) -> Result<(), Vec<Reason>> {
        let free = BTreeSet::from([self.choices.len() as u32]);
        let mut pending = vec![self.note(older, newer, free)];
        while let Some(&number) = pending.last() {
            let Err(walk) = self.apply(number) else {
                pending.pop();
                continue;
            };
            let mut rests_on = BTreeSet::new();
            for reason in &walk {
                if let Reason::Chosen(choice, _) = *reason {
                    rests_on.extend(&self.choices[choice as usize].rests_on);
                }
            }
            let Some(culprit) = rests_on.pop_last() else {
                return Err(walk);
            };
            for undone in std::mem::take(&mut self.choices[culprit as usize].supports) {
                let choice = &mut self.choices[undone as usize];
                (choice.stands, choice.rests_on) = (false, BTreeSet::new());
                choice
                    .edges
                    .drain(..)
                    .for_each(|edge| self.dag.remove(edge));
            }
            let Choice { older, newer, .. } = self.choices[culprit as usize];
            pending.push(self.note(newer, older, rests_on));
        }
        Ok(())
    }

    fn note(&mut self, older: Version, newer: Version, rests_on: BTreeSet<u32>) -> u32 {
        let number = self.choices.len() as u32;
        self.choices.push(Choice {
            older,
            newer,
            stands: true,
            rests_on: BTreeSet::new(),
            supports: Vec::new(),
            edges: Vec::new(),
        });
        for &free in &rests_on {
            self.choices[free as usize].supports.push(number);
        }
        self.dag.work += rests_on.len() as u64;
        self.choices[number as usize].rests_on = rests_on;
        number
    }

    /// Adds the edges that a choice still lacks.
    fn apply(&mut self, number: u32) -> Result<(), Vec<Reason>> {
        let choice = &self.choices[number as usize];
        if choice.stands {
            for (from, to, cause) in self
                .consequences(choice.older, choice.newer)
                .skip(choice.edges.len())
            {
                let edge = self.dag.add(from, to, Reason::Chosen(number, cause))?;
                self.choices[number as usize].edges.push(edge);
            }
        }
        Ok(())
    }

    fn conflict(&self, arcs: &Arcs, walk: &[Reason], name: &'static str) -> Conflict {
        let mut forced = BTreeSet::new();
        let mut cycle = cycle::within(walk.iter().filter_map(|reason| match *reason {
            Reason::Within => None,
            Reason::Known(number) => Some(arcs.list[number as usize]),
            Reason::Chosen(choice, cause) => {
                let effect = self.choices[choice as usize].newer.write;
                forced.insert((cause, effect));
                Some(dependency(self.accesses, cause, effect))
            }
        }));
        cycle::tidy(&mut cycle);
        Conflict {
            name,
            cycle,
            forced,
        }
    }
}

fn dependency(accesses: &Accesses<'_>, cause: At, newer: At) -> Arc {
    let relation = if accesses[cause].is_write {
        Relation::Ww
    } else {
        Relation::Rw
    };
    Arc::between(accesses, cause, relation, newer)
}
