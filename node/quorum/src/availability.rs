//! Exact availability when nodes fail independently (§6.1.5 and §6.2.5, without the binomial
//! factor that is printed there: the sum over subsets already counts each one).

use std::iter::repeat_n;

use crate::{Probability, Spec};

impl Spec {
    /// The probability that some read quorum is up, when each node is up with probability `p`.
    pub fn read_availability(&self, p: Probability) -> f64 {
        if !self.family().is_aligned() {
            return self.read_availability_of(&self.arc_odds(|_| p));
        }
        let (p, sizes) = (p.get(), self.arc_sizes());
        let on_line = tally(repeat_n((1.0 - p, p), sizes.len()));
        let line_fails = total(&on_line[..self.reading_arcs()]);
        1.0 - line_fails.powi(sizes[0] as i32)
    }

    /// The probability that every node of some write quorum is up.
    pub fn write_availability(&self, p: Probability) -> f64 {
        if !self.family().is_aligned() {
            return self.write_availability_of(&self.arc_odds(|_| p));
        }
        let (k, size) = (self.arc_sizes().len(), self.arc_sizes()[0]);
        let whole = p.get().powi(size as i32);
        if whole == 1.0 {
            return 1.0;
        }
        let broken_arcs = tally(repeat_n((whole, 1.0 - whole), k));
        // How many lines are intact, given that so many arcs are broken.
        let mut lines = vec![0.0; size + 1];
        lines[size] = 1.0;
        let mut up = broken_arcs[0];
        for chance in &broken_arcs[1..self.reading_arcs()] {
            let after = thin(&lines, p.get());
            for (before, after) in lines.iter_mut().zip(after) {
                *before = (after - *before * whole) / (1.0 - whole);
            }
            up += chance * total(&lines[1..]);
        }
        up.min(1.0)
    }

    /// The odds of each arc, from the availability of each seat.
    pub(crate) fn arc_odds(&self, p: impl Fn(usize) -> Probability) -> Vec<ArcOdds> {
        self.arc_seats()
            .map(|seats| ArcOdds {
                dead: seats.clone().map(|seat| 1.0 - p(seat).get()).product(),
                whole: seats.map(|seat| p(seat).get()).product(),
            })
            .collect()
    }

    /// For families that are not aligned, in which only the state of each arc matters.
    pub(crate) fn read_availability_of(&self, arcs: &[ArcOdds]) -> f64 {
        let whole_suffices = self.family().reads_whole_arcs();
        let touched = tally(arcs.iter().map(|arc| {
            let excluded = if whole_suffices { arc.whole } else { 0.0 };
            (arc.dead, 1.0 - arc.dead - excluded)
        }));
        1.0 - total(&touched[..self.reading_arcs()])
    }

    /// For families that are not aligned.
    pub(crate) fn write_availability_of(&self, arcs: &[ArcOdds]) -> f64 {
        let dead_is_fatal = self.family().writes_every_arc();
        let whole = tally(arcs.iter().map(|arc| {
            let excluded = if dead_is_fatal { arc.dead } else { 0.0 };
            (1.0 - arc.whole - excluded, arc.whole)
        }));
        total(&whole[self.writing_arcs()..])
    }
}

/// The probabilities that none of an arc's nodes is up, and that all are.
pub(crate) struct ArcOdds {
    dead: f64,
    whole: f64,
}

/// The probability of each number of hits in independent `(miss, hit)` trials. Where a pair adds
/// up to less than 1, the third outcome is left out of the result.
fn tally(trials: impl Iterator<Item = (f64, f64)>) -> Vec<f64> {
    let mut hits = vec![1.0];
    trials.for_each(|(miss, hit)| add_trial(&mut hits, miss, hit));
    hits
}

fn add_trial(hits: &mut Vec<f64>, miss: f64, hit: f64) {
    hits.push(0.0);
    let mut one_fewer = 0.0;
    for chance in hits {
        (*chance, one_fewer) = (*chance * miss + one_fewer * hit, *chance);
    }
}

/// The distribution of a count after each thing counted survives with probability `p`.
fn thin(count: &[f64], p: f64) -> Vec<f64> {
    let mut survivors = Vec::new();
    for chance in count.iter().rev() {
        add_trial(&mut survivors, 1.0 - p, p);
        survivors[0] += chance;
    }
    survivors
}

fn total(chances: &[f64]) -> f64 {
    chances.iter().sum::<f64>().clamp(0.0, 1.0)
}
