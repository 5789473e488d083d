//! Draws quorums with the frequencies that the load program found.
//!
//! A draw starts from an anchor, which is the coordinator's arc as often as the frequencies allow.
//! Rounding can, very rarely, repeat an arc, so the caller checks the result.

use std::iter::repeat_n;

use rand::Rng;

use super::draw::{Lottery, Wheel, uniform};
use crate::load::ArcUsage;
use crate::{Error, NodeId, NodeSet, Ring};

pub(super) struct Strategy {
    read_anchor: Lottery,
    read_arcs: Wheel,
    write_anchor: Lottery,
    write_arcs: Wheel,
    arcs: Vec<ArcStrategy>,
}

struct ArcStrategy {
    seats: Vec<NodeId>,
    /// The probability that a read anchored here takes this arc whole.
    read_whole: f64,
    nodes: Lottery,
}

impl ArcStrategy {
    fn single(&self, coordinator: NodeId, rng: &mut impl Rng) -> NodeId {
        let favourite = self.seats.iter().position(|&id| id == coordinator);
        self.seats[self.nodes.draw(favourite, rng)]
    }
}

impl Strategy {
    pub(super) fn new(ring: &Ring, read_fraction: f64) -> Result<Self, Error> {
        let spec = ring.spec();
        let usage = spec.best_usage(read_fraction)?;
        let needed = spec.reading_arcs() as f64;
        let anchored = |arc: &ArcUsage| arc.read_whole + arc.read_single / needed;
        let written = usage.iter().map(|arc| arc.written_whole);
        let sizes = spec.arc_sizes().iter().map(|&size| size as f64);
        let arcs = usage.iter().zip(spec.arc_seats()).map(|(arc, seats)| {
            let even = repeat_n(1.0, seats.len());
            ArcStrategy {
                seats: ring.seats()[seats].to_vec(),
                read_whole: arc.read_whole / anchored(arc).max(f64::MIN_POSITIVE),
                nodes: Lottery::new(arc.spare.iter().copied(), even),
            }
        });
        Ok(Self {
            read_anchor: Lottery::new(usage.iter().map(anchored), sizes.clone()),
            read_arcs: Wheel::new(usage.iter().map(|arc| arc.read_single)),
            write_anchor: Lottery::new(written.clone(), sizes),
            write_arcs: Wheel::new(written),
            arcs: arcs.collect(),
        })
    }

    pub(super) fn read(&self, ring: &Ring, coordinator: NodeId, rng: &mut impl Rng) -> NodeSet {
        let anchor = self.read_anchor.draw(ring.arc_index(coordinator), rng);
        if uniform(rng) < self.arcs[anchor].read_whole {
            return ring.arcs()[anchor];
        }
        self.read_arcs
            .spaced(anchor, ring.spec().reading_arcs(), uniform(rng))
            .map(|arc| self.arcs[arc].single(coordinator, rng))
            .collect()
    }

    pub(super) fn write(&self, ring: &Ring, coordinator: NodeId, rng: &mut impl Rng) -> NodeSet {
        let anchor = self.write_anchor.draw(ring.arc_index(coordinator), rng);
        let mut quorum = self
            .write_arcs
            .spaced(anchor, ring.spec().writing_arcs(), uniform(rng))
            .fold(NodeSet::EMPTY, |quorum, arc| quorum | ring.arcs()[arc]);
        if ring.spec().family().writes_every_arc() {
            for (arc, nodes) in self.arcs.iter().zip(ring.arcs()) {
                if !nodes.intersects(quorum) {
                    quorum.insert(arc.single(coordinator, rng));
                }
            }
        }
        quorum
    }
}
