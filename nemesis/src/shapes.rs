//! Shapes of partitions. They take any type of node id, and cut nothing when there are too few nodes.

use std::fmt;

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use crate::Grudge;

/// The name of one of this module's functions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Shape {
    One,
    Majority,
    Halves,
    MinorityThird,
    Bridge,
    MajoritiesRing,
    OneWay,
    Arcs,
}

impl Shape {
    /// Every shape.
    pub const ALL: &[Self] = &[
        Self::One,
        Self::Majority,
        Self::Halves,
        Self::MinorityThird,
        Self::Bridge,
        Self::MajoritiesRing,
        Self::OneWay,
        Self::Arcs,
    ];

    /// A partition of this shape.
    pub fn grudge<N: Copy + Ord>(self, ring: &[Vec<N>], rng: &mut impl Rng) -> Grudge<N> {
        let nodes = &ring.concat();
        match self {
            Self::One => one(nodes, rng),
            Self::Majority => majority(nodes, rng),
            Self::Halves => halves(nodes),
            Self::MinorityThird => minority_third(nodes, rng),
            Self::Bridge => bridge(nodes, rng),
            Self::MajoritiesRing => majorities_ring(nodes, rng),
            Self::OneWay => one_way(nodes, rng),
            Self::Arcs => arcs(ring, rng),
        }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// One node is cut off.
pub fn one<N: Copy + Ord>(nodes: &[N], rng: &mut impl Rng) -> Grudge<N> {
    split(&shuffled(nodes, rng), 1)
}

/// The first half, rounded down, is cut off from the second.
pub fn halves<N: Copy + Ord>(nodes: &[N]) -> Grudge<N> {
    split(nodes, nodes.len() / 2)
}

/// A random half, rounded down, is cut off.
pub fn majority<N: Copy + Ord>(nodes: &[N], rng: &mut impl Rng) -> Grudge<N> {
    halves(&shuffled(nodes, rng))
}

/// Fewer than a third are cut off, but at least one.
pub fn minority_third<N: Copy + Ord>(nodes: &[N], rng: &mut impl Rng) -> Grudge<N> {
    split(&shuffled(nodes, rng), under_a_third(nodes.len()))
}

/// Two sides, and one node that reaches both.
pub fn bridge<N: Copy + Ord>(nodes: &[N], rng: &mut impl Rng) -> Grudge<N> {
    let mut sides = shuffled(nodes, rng);
    sides.pop();
    halves(&sides)
}

/// Every node hears a majority, and no two hear the same one.
pub fn majorities_ring<N: Copy + Ord>(nodes: &[N], rng: &mut impl Rng) -> Grudge<N> {
    let ring = shuffled(nodes, rng);
    let count = ring.len();
    let peers = count / 2;
    // Links work both ways, so peers come in pairs, one from each direction. An odd one out is the
    // node opposite, if there is one. Three nodes can only do it with one-way links.
    let hears = |ahead: usize| {
        let distance = ahead.min(count - ahead);
        match count {
            3 => ahead == 1,
            _ if count % 2 == 1 => distance <= peers.div_ceil(2),
            _ => distance <= peers / 2 || (peers % 2 == 1 && distance == peers),
        }
    };
    let pairs = (0..count).flat_map(|at| (1..count).map(move |ahead| (at, ahead)));
    pairs
        .filter(|&(_, ahead)| !hears(ahead))
        .map(|(at, ahead)| (ring[(at + ahead) % count], ring[at]))
        .collect()
}

/// Some nodes hear the others, but are not heard by them.
pub fn one_way<N: Copy + Ord>(nodes: &[N], rng: &mut impl Rng) -> Grudge<N> {
    if nodes.len() < 2 {
        return Grudge::default();
    }
    let nodes = shuffled(nodes, rng);
    let (mute, deaf) = nodes.split_at(rng.random_range(1..nodes.len()));
    mute.iter()
        .flat_map(|&from| deaf.iter().map(move |&to| (from, to)))
        .collect()
}

/// Cuts between arcs: a run of neighbouring arcs is cut off or, one time in four, every arc is alone.
pub fn arcs<N: Copy + Ord>(ring: &[Vec<N>], rng: &mut impl Rng) -> Grudge<N> {
    if ring.len() < 2 || rng.random_ratio(1, 4) {
        return Grudge::between(ring);
    }
    let mut ring = ring.to_vec();
    let first = rng.random_range(0..ring.len());
    ring.rotate_left(first);
    let (run, rest) = ring.split_at(rng.random_range(1..ring.len()));
    Grudge::between(&[run.concat(), rest.concat()])
}

pub(crate) fn under_a_third(count: usize) -> usize {
    (count.saturating_sub(1) / 3).max(1)
}

pub(crate) fn shuffled<T: Clone>(items: &[T], rng: &mut impl Rng) -> Vec<T> {
    let mut items = items.to_vec();
    items.shuffle(rng);
    items
}

fn split<N: Copy + Ord>(nodes: &[N], at: usize) -> Grudge<N> {
    let (near, far) = nodes.split_at(at.min(nodes.len()));
    Grudge::between(&[near, far])
}
