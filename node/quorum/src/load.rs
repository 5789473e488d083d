//! The optimal load, as a linear program.
//!
//! The textbook program has a variable for each quorum, and there are exponentially many. Load
//! depends only on how often each arc is used, though, and any frequencies that are at most 1 and
//! add up to `m` can be met by drawing `m` arcs at a time. So the variables here are those
//! frequencies, and arcs that are alike share theirs. Within an arc, the weakest node limits how
//! often it can be used whole, and single nodes are picked by the capacity that they have left.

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
        Ok(program.solve()?.objective() / program.unit)
    }

    /// A lower bound on the load, which a symmetric system attains.
    pub(crate) fn load_bound(&self, reads: f64) -> f64 {
        let (writes, t) = (1.0 - reads, self.writing_arcs());
        let work = reads * *self.read_quorum_sizes().start() as f64
            + writes * *self.write_quorum_sizes().start() as f64;
        let mut bound = work / self.capacities().iter().sum::<usize>() as f64;

        let mut arcs: Vec<_> = self.arc_kinds().collect();
        if self.family().reads_whole_arcs() {
            // The same count of work, with the weakest node of each short arc weighted so that no
            // read costs less than one that is spread over arcs.
            let spread = self.reading_arcs();
            arcs.sort_unstable_by_key(|arc| arc.size);
            let whole: usize = arcs[..t].iter().map(|arc| arc.size.max(spread)).sum();
            let work = reads * spread as f64 + writes * (whole + arcs.len() - t) as f64;
            let weighted =
                |arc: &ArcKind| arc.capacity + spread.saturating_sub(arc.size) * arc.weakest;
            bound = bound.max(work / arcs.iter().map(weighted).sum::<usize>() as f64);
        }
        arcs.sort_unstable_by_key(|arc| arc.weakest);
        // Whatever `strong` arcs are set aside, each write takes `t - strong` of the others whole.
        let mut weakest = 0;
        for (arc, strong) in arcs.iter().zip((0..arcs.len()).rev()) {
            weakest += arc.weakest;
            bound = bound.max(writes * t.saturating_sub(strong) as f64 / weakest as f64);
            if self.family().writes_every_arc() {
                bound = bound.max(writes / arc.capacity as f64);
            }
        }
        bound
    }

    /// How often to use each arc for the smallest quorums at nearly the optimal load.
    pub(crate) fn best_usage(&self, reads: f64) -> Result<Vec<ArcUsage>, Error> {
        const SLACK: f64 = 1.005;
        let optimum = Program::new(self, reads, Goal::LeastLoad).solve()?;
        let load = optimum.objective() * SLACK;
        let program = Program::new(self, reads, Goal::SmallestQuorums(load));
        let solution = program.solve()?;
        let usage = self.arc_kinds().zip(self.arc_seats()).map(|(kind, seats)| {
            let values = program.arcs[&kind].map(|v| solution.var_value(v).max(0.0));
            let [read_whole, read_single, written_whole] = values;
            let spare = self.capacities()[seats].iter().map(|&capacity| {
                (load * capacity as f64 / program.unit - read_whole - written_whole).max(0.0)
            });
            ArcUsage {
                read_whole,
                read_single,
                written_whole,
                spare: spare.collect(),
            }
        });
        Ok(usage.collect())
    }

    fn arc_kinds(&self) -> impl Iterator<Item = ArcKind> {
        self.arc_seats().map(|seats| {
            let capacities = &self.capacities()[seats];
            ArcKind {
                size: capacities.len(),
                capacity: capacities.iter().sum(),
                weakest: capacities.iter().copied().fold(usize::MAX, usize::min),
            }
        })
    }
}

/// The fractions of all operations that use an arc in each way.
pub(crate) struct ArcUsage {
    pub(crate) read_whole: f64,
    pub(crate) read_single: f64,
    pub(crate) written_whole: f64,
    /// The work that each node can take on besides that of the whole arc.
    pub(crate) spare: Vec<f64>,
}

/// All that the load depends on.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ArcKind {
    size: usize,
    capacity: usize,
    weakest: usize,
}

#[derive(Clone, Copy)]
enum Goal {
    LeastLoad,
    /// With at most this load.
    SmallestQuorums(f64),
}

struct Program {
    problem: Problem,
    /// In the order of the fields of [`ArcUsage`].
    arcs: BTreeMap<ArcKind, [Variable; 3]>,
    /// Capacities are divided by this, to keep the load well above the solver's tolerance.
    unit: f64,
}

impl Program {
    fn new(spec: &Spec, reads: f64, goal: Goal) -> Self {
        let (family, writes) = (spec.family(), 1.0 - reads);
        let most_whole_reads = f64::from(family.reads_whole_arcs()) * reads;
        // The nodes that a write takes from an arc that it does not take whole.
        let single_write = f64::from(family.writes_every_arc());
        let unit = spec.capacities().iter().copied().fold(1, usize::max) as f64;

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

        let mut kinds = BTreeMap::new();
        for kind in spec.arc_kinds() {
            *kinds.entry(kind).or_insert(0.0) += 1.0;
        }
        let mut arcs = BTreeMap::new();
        for (kind, copies) in kinds {
            let size = kind.size as f64;
            let nodes_used = [size, 1.0, size - single_write];
            let variables = [(0, most_whole_reads), (1, reads), (2, writes)]
                .map(|(i, most)| problem.add_var(node_cost * copies * nodes_used[i], (0.0, most)));
            let [read_whole, read_single, written_whole] = variables;
            all_reads.push((read_whole, copies));
            single_reads.push((read_single, copies));
            whole_writes.push((written_whole, copies));
            problem.add_constraint([(read_single, 1.0), (spread, -1.0)], Le, 0.0);

            let allowance = |capacity: usize| (load, -(capacity as f64) / unit);
            let work = variables.into_iter().zip(nodes_used);
            let work = work.chain([allowance(kind.capacity)]);
            problem.add_constraint(work, Le, -single_write * writes);
            if kind.weakest * kind.size < kind.capacity {
                let work = [
                    (read_whole, 1.0),
                    (written_whole, 1.0),
                    allowance(kind.weakest),
                ];
                problem.add_constraint(work, Le, 0.0);
            }
            arcs.insert(kind, variables);
        }
        problem.add_constraint(all_reads, Eq, reads);
        problem.add_constraint(single_reads, Eq, 0.0);
        problem.add_constraint(whole_writes, Eq, spec.writing_arcs() as f64 * writes);
        Self {
            problem,
            arcs,
            unit,
        }
    }

    fn solve(&self) -> Result<Solution, Error> {
        let outcome = self.problem.solve();
        let outcome = outcome.map_err(|error| Error::Solver(error.to_string()))?;
        let solution = outcome.into_solution();
        solution.map_err(|_| Error::Solver("the solver was interrupted".into()))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::Family;

    #[test]
    fn the_bound_never_exceeds_the_load() {
        let rng = &mut StdRng::seed_from_u64(1);
        for _ in 0..3000 {
            let k = rng.random_range(1..8);
            let arcs: Vec<usize> = (0..k).map(|_| rng.random_range(1..5)).collect();
            let capacities = (0..arcs.iter().sum())
                .map(|_| rng.random_range(1..9))
                .collect();
            let (family, least) =
                [(Family::Alpha, 1), (Family::Beta, k / 2 + 1)][rng.random_range(0..2)];
            let t = rng.random_range(least..=k);
            let spec = Spec::checked(family, arcs, t, Some(capacities)).unwrap();
            let reads = rng.random();
            let load = spec.load(Probability::new(reads).unwrap()).unwrap();
            assert!(spec.load_bound(reads) <= load + 1e-7, "{spec} at {reads}");
        }
    }
}
