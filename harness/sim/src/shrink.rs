//! Cuts a failing plan down to the few operations and faults that it needs.

use crate::Failure;
use crate::plan::{Plan, Weather};

/// Shrinking stops when it has run so many operations, with this many counted for each run.
const BUDGET: usize = 600_000;
const RUN_COST: usize = 150;

struct Shrinker {
    plan: Plan,
    kind: &'static str,
    budget: usize,
}

impl Plan {
    /// A smaller plan that fails in the same way as this one does.
    #[must_use]
    pub fn shrink(&self, failure: &Failure) -> Self {
        let budget = BUDGET * 6 / self.rates.len().max(6);
        let mut shrinker = Shrinker {
            plan: self.clone(),
            kind: failure.kind(),
            budget,
        };
        // A cut shifts the timing of what is left, so later passes give each a few more draws.
        for draws in [1, 3, 10, 30] {
            shrinker.thin(draws, |plan| &mut plan.final_reads);
            shrinker.attempt(draws, |plan| std::mem::take(&mut plan.hiccups) > 0.0);
            shrinker.attempt(draws, |plan| {
                let Weather {
                    latency, jitter, ..
                } = plan.weather;
                let calm = Weather {
                    latency,
                    jitter,
                    ..Weather::default()
                };
                std::mem::replace(&mut plan.weather, calm) != calm
            });
            shrinker.attempt(draws, |plan| plan.routine.take().is_some());
            shrinker.thin(draws, |plan| &mut plan.stints);
            shrinker.thin(draws, |plan| &mut plan.episodes);
            for episode in 0..shrinker.plan.episodes.len() {
                shrinker.thin(draws, |plan| &mut plan.episodes[episode].chain);
            }
            shrinker.thin(draws, |plan| &mut plan.watchers);
            shrinker.thin(draws, |plan| &mut plan.extras);
            shrinker.thin(draws, |plan| &mut plan.calls);
        }
        shrinker.plan
    }
}

impl Shrinker {
    /// Keeps a change, if it is one and the plan still fails.
    fn attempt(&mut self, draws: u64, change: impl FnOnce(&mut Plan) -> bool) -> bool {
        let mut plan = self.plan.clone();
        if !change(&mut plan) {
            return false;
        }
        for _ in 0..draws {
            let Some(left) = self.budget.checked_sub(plan.calls.len() + RUN_COST) else {
                break;
            };
            self.budget = left;
            let outcome = plan.run();
            // Too few operations can leave the checker undecided, which is another failure.
            let is_same = |failure: &Failure| match (failure, self.kind) {
                (Failure::History(report), "history") => !report.anomaly_types.is_empty(),
                _ => failure.kind() == self.kind,
            };
            if outcome.failure.as_ref().is_some_and(is_same) {
                self.plan = plan;
                return true;
            }
            plan.noise = plan.noise.wrapping_add(1);
        }
        false
    }

    /// Removes runs of a list, from halves down to single entries, the latest first.
    fn thin<T>(&mut self, draws: u64, list: impl Fn(&mut Plan) -> &mut Vec<T>) {
        let mut width = list(&mut self.plan).len();
        while width > 0 {
            let mut end = list(&mut self.plan).len();
            while end > 0 {
                let start = end.saturating_sub(width);
                self.attempt(draws, |plan| list(plan).drain(start..end).count() > 0);
                end = start;
            }
            width = width.min(list(&mut self.plan).len()) / 2;
        }
    }
}
