//! The measures of a system that are whole numbers (§6.1.1 to §6.1.4, §6.2.1 to §6.2.4).

use std::ops::RangeInclusive;

use crate::Spec;

impl Spec {
    /// The sizes of the smallest and the largest read quorum.
    pub fn read_quorum_sizes(&self) -> RangeInclusive<usize> {
        let spread = self.reading_arcs();
        if !self.family().reads_whole_arcs() {
            return spread..=spread;
        }
        let sizes = self.sorted_arcs();
        spread.min(sizes[0])..=spread.max(sizes[sizes.len() - 1])
    }

    /// The sizes of the smallest and the largest write quorum.
    pub fn write_quorum_sizes(&self) -> RangeInclusive<usize> {
        let (sizes, t) = (self.sorted_arcs(), self.writing_arcs());
        let rest = sizes.len() - t;
        let singles = usize::from(self.family().writes_every_arc()) * rest;
        let size = |whole: &[usize]| whole.iter().sum::<usize>() + singles;
        size(&sizes[..t])..=size(&sizes[rest..])
    }

    /// The most failures that leave a read quorum, if the right nodes fail (§6.1.3).
    pub fn fault_tolerance(&self) -> usize {
        self.nodes() - self.read_quorum_sizes().start()
    }

    /// The largest number of disjoint read quorums. The greedy grouping of §6.1.4 can fall short
    /// of it.
    pub fn read_capacity(&self) -> usize {
        let (sizes, needed) = (self.sorted_arcs(), self.reading_arcs());
        if self.family().is_aligned() {
            return sizes[0] * (sizes.len() / needed);
        }
        // An arc that is read whole yields one quorum whatever its size, so the smallest go first.
        let most_whole = usize::from(self.family().reads_whole_arcs()) * sizes.len();
        (0..=most_whole)
            .map(|whole| whole + disjoint_spreads(&sizes[whole..], needed))
            .fold(0, usize::max)
    }

    /// The most failures that leave a read quorum, whichever nodes fail.
    pub fn read_resilience(&self) -> usize {
        let (sizes, t) = (self.sorted_arcs(), self.writing_arcs());
        let broken = usize::from(self.family().reads_whole_arcs()) * (sizes.len() - t);
        sizes[..t].iter().sum::<usize>() + broken - 1
    }

    /// The most failures that leave a whole write quorum, whichever nodes fail.
    pub fn write_resilience(&self) -> usize {
        let mut fatal = self.reading_arcs();
        if self.family().writes_every_arc() {
            fatal = fatal.min(self.sorted_arcs()[0]);
        }
        fatal - 1
    }

    /// The most failures that leave both a read quorum and a majority of the nodes, whichever
    /// nodes fail. A cluster needs both to carry on by itself after losing them at once.
    pub fn resilience(&self) -> usize {
        self.read_resilience().min((self.nodes() - 1) / 2)
    }

    fn sorted_arcs(&self) -> Vec<usize> {
        let mut sizes = self.arc_sizes().to_vec();
        sizes.sort_unstable();
        sizes
    }
}

/// How many disjoint sets can each take one node from `needed` of these arcs, smallest arc first.
///
/// The `j` largest arcs give a set at most `j` nodes, so the rest must supply `needed - j` to each.
/// The tightest of those bounds is attained.
fn disjoint_spreads(sizes: &[usize], needed: usize) -> usize {
    if sizes.len() < needed {
        return 0;
    }
    let mut rest: usize = sizes.iter().sum();
    let mut most = usize::MAX;
    for (j, size) in sizes.iter().rev().take(needed).enumerate() {
        most = most.min(rest / (needed - j));
        rest -= size;
    }
    most
}
