//! The optimal load, as a linear program.
//!
//! The textbook program has a variable for each quorum, and there are exponentially many. Load
//! depends only on how often each node is used, though, and any frequencies that are at most 1 and
//! add up to `m` can be met by drawing `m` arcs at a time. So the variables here are those
//! frequencies, and arcs that are alike share theirs.

use std::collections::BTreeMap;

use microlp::ComparisonOp::{Eq, Le};
use microlp::{OptimizationDirection, Problem, Solution, Variable};

use crate::{Error, Probability, Spec};

impl Spec {
    /// The fraction of all operations that the busiest node takes part in, divided by its
    /// capacity, under the best choice of quorums. Peak throughput is its reciprocal.
    pub fn load(&self, read_fraction: Probability) -> Result<f64, Error> {
        let reads = read_fraction.get();
        if self.is_symmetric() {
            return Ok(self.load_bound(reads));
        }
        let program = Program::new(self, reads, Goal::LeastLoad);
        Ok(program.solve()?.objective() / program.largest_capacity)
    }

    /// The load if the smallest quorums could be spread perfectly, as a symmetric system's can.
    pub(crate) fn load_bound(&self, reads: f64) -> f64 {
        let work = reads * *self.read_quorum_sizes().start() as f64
            + (1.0 - reads) * *self.write_quorum_sizes().start() as f64;
        work / self.capacities().iter().sum::<usize>() as f64
    }

    /// How often to use each arc for the smallest quorums at nearly the optimal load.
    pub(crate) fn best_usage(&self, reads: f64) -> Result<Vec<ArcUsage>, Error> {
        const SLACK: f64 = 1.005;
        let optimum = Program::new(self, reads, Goal::LeastLoad).solve()?;
        let goal = Goal::SmallestQuorums(optimum.objective() * SLACK);
        let program = Program::new(self, reads, goal);
        let solution = program.solve()?;
        let value = |variable: Variable| solution.var_value(variable).max(0.0);
        let usage = self.arc_seats().map(|seats| {
            let capacities = &self.capacities()[seats];
            let arc = &program.arcs[&kind_of(capacities)];
            let nodes = capacities.iter().map(|capacity| &arc.nodes[capacity]);
            ArcUsage {
                whole: arc.whole.map(value),
                singles: nodes.map(|single| single.map(value)).collect(),
            }
        });
        Ok(usage.collect())
    }
}

/// One value for reads and one for writes.
#[derive(Clone, Copy)]
pub(crate) struct PerKind<T> {
    pub(crate) read: T,
    pub(crate) write: T,
}

impl<T> PerKind<T> {
    fn map<U>(self, f: impl Fn(T) -> U) -> PerKind<U> {
        PerKind {
            read: f(self.read),
            write: f(self.write),
        }
    }
}

/// The fractions of all operations that take an arc whole, and that take each of its nodes alone.
pub(crate) struct ArcUsage {
    pub(crate) whole: PerKind<f64>,
    pub(crate) singles: Vec<PerKind<f64>>,
}

#[derive(Clone, Copy)]
enum Goal {
    LeastLoad,
    /// With at most this load.
    SmallestQuorums(f64),
}

/// How many nodes of each capacity an arc has.
type ArcKind = BTreeMap<usize, usize>;

fn kind_of(capacities: &[usize]) -> ArcKind {
    count(capacities.iter().copied())
}

fn count<T: Ord>(items: impl Iterator<Item = T>) -> BTreeMap<T, usize> {
    let mut counts = BTreeMap::new();
    items.for_each(|item| *counts.entry(item).or_default() += 1);
    counts
}

struct ArcVariables {
    whole: PerKind<Variable>,
    /// By capacity.
    nodes: BTreeMap<usize, PerKind<Variable>>,
}

struct Program {
    problem: Problem,
    arcs: BTreeMap<ArcKind, ArcVariables>,
    /// Capacities are divided by this, to keep the load near 1 and above the solver's tolerance.
    largest_capacity: f64,
}

impl Program {
    fn new(spec: &Spec, reads: f64, goal: Goal) -> Self {
        let (family, writes) = (spec.family(), 1.0 - reads);
        let only_if = |allowed: bool, bound: f64| (0.0, if allowed { bound } else { 0.0 });
        let largest_capacity = spec.capacities().iter().fold(1, |a, &b| b.max(a)) as f64;
        let mut problem = Problem::new(OptimizationDirection::Minimize);
        let (load, node_cost) = match goal {
            Goal::LeastLoad => (problem.add_var(1.0, (0.0, f64::INFINITY)), 0.0),
            Goal::SmallestQuorums(limit) => (problem.add_var(0.0, (limit, limit)), 1.0),
        };
        // The reads that take one node from each of several arcs.
        let spread = problem.add_var(0.0, (0.0, reads));
        let mut all_reads = vec![(spread, 1.0)];
        let mut single_reads = vec![(spread, -(spec.reading_arcs() as f64))];
        let mut whole_writes = Vec::new();
        let mut arcs = BTreeMap::new();

        let kinds = spec.arc_seats().map(|s| kind_of(&spec.capacities()[s]));
        for (kind, copies) in count(kinds) {
            let copies = copies as f64;
            let cost = node_cost * copies * kind.values().sum::<usize>() as f64;
            let whole = PerKind {
                read: problem.add_var(cost, only_if(family.reads_whole_arcs(), reads)),
                write: problem.add_var(cost, (0.0, writes)),
            };
            all_reads.push((whole.read, copies));
            whole_writes.push((whole.write, copies));
            let mut read_once = vec![(spread, -1.0)];
            let mut written = vec![(whole.write, 1.0)];
            let mut nodes = BTreeMap::new();
            for (&capacity, &alike) in &kind {
                let alike = alike as f64;
                let cost = node_cost * copies * alike;
                let single = PerKind {
                    read: problem.add_var(cost, (0.0, reads)),
                    write: problem.add_var(cost, only_if(family.writes_every_arc(), writes)),
                };
                single_reads.push((single.read, copies * alike));
                read_once.push((single.read, alike));
                written.push((single.write, alike));
                let work = [whole.read, whole.write, single.read, single.write].map(|v| (v, 1.0));
                let allowance = (load, -(capacity as f64) / largest_capacity);
                problem.add_constraint(work.into_iter().chain([allowance]), Le, 0.0);
                nodes.insert(capacity, single);
            }
            problem.add_constraint(read_once, Le, 0.0);
            if family.writes_every_arc() {
                problem.add_constraint(written, Eq, writes);
            }
            arcs.insert(kind, ArcVariables { whole, nodes });
        }
        problem.add_constraint(all_reads, Eq, reads);
        problem.add_constraint(single_reads, Eq, 0.0);
        problem.add_constraint(whole_writes, Eq, spec.writing_arcs() as f64 * writes);
        Self {
            problem,
            arcs,
            largest_capacity,
        }
    }

    fn solve(&self) -> Result<Solution, Error> {
        let outcome = self.problem.solve();
        let outcome = outcome.map_err(|error| Error::Solver(error.to_string()))?;
        let solution = outcome.into_solution();
        solution.map_err(|_| Error::Solver("the solver was interrupted".into()))
    }
}
