//! What the loss of whole zones does to a layout.

use std::collections::BTreeSet;

use super::Machine;
use super::layouts::Layout;
use crate::Spec;

pub(super) struct Outages {
    /// The fewest zones that hold half of the machines. Their loss stops any system.
    fatal: usize,
    /// The distinct results of losing fewer.
    lesser: BTreeSet<Outage>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Outage {
    zones: usize,
    live_arcs: usize,
    has_whole_arc: bool,
}

impl Outages {
    pub(super) fn new(layout: &Layout, machines: &[Machine]) -> Self {
        let zones: BTreeSet<_> = machines.iter().map(|machine| machine.zone).collect();
        let bit = |&machine: &usize| 1u32 << zones.range(..machines[machine].zone).count();
        let arcs: Vec<u32> = layout
            .iter()
            .map(|arc| arc.iter().map(bit).fold(0, |all, zone| all | zone))
            .collect();

        let mut sizes: Vec<_> = zones
            .iter()
            .map(|&zone| machines.iter().filter(|m| m.zone == zone).count())
            .collect();
        sizes.sort_unstable();
        let (mut fatal, mut lost) = (0, 0);
        while 2 * lost < machines.len() {
            lost += sizes[sizes.len() - 1 - fatal];
            fatal += 1;
        }

        let mut lesser = BTreeSet::new();
        for down in (1..1u32 << zones.len()).filter(|down| (down.count_ones() as usize) < fatal) {
            lesser.insert(Outage {
                zones: down.count_ones() as usize,
                live_arcs: arcs.iter().filter(|&arc| arc & !down != 0).count(),
                has_whole_arc: arcs.iter().any(|arc| arc & down == 0),
            });
        }
        Self { fatal, lesser }
    }

    /// The most zones whose loss leaves a read quorum and a majority, whichever are lost.
    pub(super) fn survived_by(&self, spec: &Spec) -> usize {
        let readable = |outage: &Outage| {
            outage.live_arcs >= spec.reading_arcs()
                || outage.has_whole_arc && spec.family().reads_whole_arcs()
        };
        let smallest_fatal = self.lesser.iter().find(|outage| !readable(outage));
        smallest_fatal.map_or(self.fatal, |outage| outage.zones) - 1
    }
}
