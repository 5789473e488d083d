//! The choice of a quorum for one operation.
//!
//! When all seats are alike, a uniform choice around the coordinator is optimal, and [`search`]
//! makes it. Otherwise a [`strategy`] draws quorums with the frequencies that minimise the load,
//! and the search takes over when failed nodes spoil those draws.

mod draw;
mod search;
mod strategy;

use std::sync::OnceLock;

use rand::Rng;

use crate::{NodeId, NodeSet, Ring, Spec};
use search::Search;
use strategy::Strategy;

/// How many quorums are drawn from a strategy before the search takes over.
const DRAWS: usize = 4;

impl Ring {
    /// A read quorum inside `available`, or `None` if there is none.
    ///
    /// Picks spread the load best when nine operations in ten are reads. In an uneven system, a
    /// [`Picker`] does better for other mixes.
    pub fn pick_read(
        &self,
        available: NodeSet,
        coordinator: NodeId,
        rng: &mut impl Rng,
    ) -> Option<NodeSet> {
        Picker::default().pick_read(self, available, coordinator, rng)
    }

    /// A whole write quorum that has no node of `avoid`, and whose nodes in `readers` contain a
    /// read quorum. `None` if there is none. Balanced as [`Ring::pick_read`] is.
    pub fn pick_write(
        &self,
        readers: NodeSet,
        avoid: NodeSet,
        coordinator: NodeId,
        rng: &mut impl Rng,
    ) -> Option<NodeSet> {
        Picker::default().pick_write(self, readers, avoid, coordinator, rng)
    }
}

/// Picks quorums for one coordinator, tuned to the mix of reads and writes that it is asked for.
///
/// If coordinators are used evenly, the load is close to [`Spec::load`] at any read fraction. A
/// quorum includes the coordinator as far as that balance allows: always, if all seats are alike.
#[derive(Clone, Debug, Default, Hash)]
pub struct Picker {
    reads: u32,
    writes: u32,
    mix: Mix,
}

impl Picker {
    /// Picks between updates of the mix.
    const PERIOD: u32 = 256;
    /// The counts are halved when they reach this, so that the mix follows the workload.
    const MEMORY: u32 = 32 * Self::PERIOD;

    /// As [`Ring::pick_read`].
    pub fn pick_read(
        &mut self,
        ring: &Ring,
        available: NodeSet,
        coordinator: NodeId,
        rng: &mut impl Rng,
    ) -> Option<NodeSet> {
        self.reads += 1;
        let drawn = self.strategy(ring).and_then(|strategy| {
            (0..DRAWS)
                .map(|_| strategy.read(ring, coordinator, rng))
                .find(|&quorum| quorum.is_subset(available) && ring.has_read_quorum(quorum))
        });
        drawn.or_else(|| Search::new(ring, coordinator, rng).read(available))
    }

    /// As [`Ring::pick_write`].
    pub fn pick_write(
        &mut self,
        ring: &Ring,
        readers: NodeSet,
        avoid: NodeSet,
        coordinator: NodeId,
        rng: &mut impl Rng,
    ) -> Option<NodeSet> {
        self.writes += 1;
        let drawn = self.strategy(ring).and_then(|strategy| {
            (0..DRAWS)
                .map(|_| strategy.write(ring, coordinator, rng))
                .find(|&quorum| {
                    !quorum.intersects(avoid)
                        && ring.has_write_quorum(quorum)
                        && ring.has_read_quorum(quorum & readers)
                })
        });
        drawn.or_else(|| Search::new(ring, coordinator, rng).write(readers, avoid))
    }

    /// Counts a read that goes to a quorum which was picked for another.
    pub fn count_read(&mut self) {
        self.reads += 1;
        self.follow_mix();
    }

    fn follow_mix(&mut self) {
        let picks = self.reads + self.writes;
        if picks.is_multiple_of(Self::PERIOD) {
            self.mix = Mix::nearest(f64::from(self.reads) / f64::from(self.writes));
        }
        if picks >= Self::MEMORY {
            self.reads /= 2;
            self.writes /= 2;
        }
    }

    fn strategy<'a>(&mut self, ring: &'a Ring) -> Option<&'a Strategy> {
        self.follow_mix();
        let slots = ring.strategies().0.as_ref()?;
        let slots = slots.get_or_init(|| (0..Mix::COUNT).map(|_| OnceLock::new()).collect());
        // Should the solver fail, the search still finds quorums, only less evenly.
        let solve = || {
            Strategy::new(ring, self.mix.read_fraction())
                .ok()
                .map(Box::new)
        };
        slots[self.mix.0].get_or_init(solve).as_deref()
    }
}

/// A rounded ratio of reads to writes, from 1:64 to 4096:1.
///
/// A strategy for a ratio that is wrong by some factor has a load that is too high by at most that
/// factor, so five steps to a doubling keep the loss from rounding under 7.2%.
#[derive(Clone, Copy, Debug, Hash)]
struct Mix(usize);

impl Mix {
    const STEPS_PER_DOUBLING: f64 = 5.0;
    const EVEN: f64 = 30.0;
    const COUNT: usize = 91;

    fn nearest(ratio: f64) -> Self {
        let step = (ratio.log2() * Self::STEPS_PER_DOUBLING + Self::EVEN).round();
        Self((step as usize).min(Self::COUNT - 1))
    }

    fn read_fraction(self) -> f64 {
        let ratio = ((self.0 as f64 - Self::EVEN) / Self::STEPS_PER_DOUBLING).exp2();
        ratio / (1.0 + ratio)
    }
}

impl Default for Mix {
    fn default() -> Self {
        Self::nearest(9.0)
    }
}

type Slot = OnceLock<Option<Box<Strategy>>>;

/// A ring's strategy for each [`Mix`], solved on first use so that building a ring stays cheap.
/// A symmetric system needs none.
pub(crate) struct Strategies(Option<OnceLock<Box<[Slot]>>>);

impl Strategies {
    pub(crate) fn new(spec: &Spec) -> Self {
        Self((!spec.is_symmetric()).then(OnceLock::new))
    }
}
