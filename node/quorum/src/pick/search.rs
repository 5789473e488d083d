//! Finds a quorum whenever there is one. Each choice takes the coordinator if it can and is
//! otherwise uniform, which is optimal when all seats are alike.

use rand::Rng;

use crate::{NodeId, NodeSet, Ring};

pub(super) struct Search<'a, R> {
    ring: &'a Ring,
    coordinator: NodeId,
    rng: &'a mut R,
}

impl<'a, R: Rng> Search<'a, R> {
    pub(super) fn new(ring: &'a Ring, coordinator: NodeId, rng: &'a mut R) -> Self {
        Self {
            ring,
            coordinator,
            rng,
        }
    }

    pub(super) fn read(&mut self, available: NodeSet) -> Option<NodeSet> {
        let ring = self.ring;
        let (family, needed) = (ring.spec().family(), ring.spec().reading_arcs());
        let available = available & ring.nodes();
        if family.is_aligned() {
            let usable = union(ring.lines(), |line| (line & available).len() >= needed);
            let line = self.line(usable & available)?;
            return self.spread(line & available, needed);
        }
        let spread = self.spread(available, needed);
        if !family.reads_whole_arcs() {
            return spread;
        }
        let intact = union(ring.arcs(), |arc| arc.is_subset(available));
        let whole = self.node(intact).map(|id| ring.arc_of(id));
        let messages = |quorum: &NodeSet| (*quorum - NodeSet::of(self.coordinator)).len();
        spread.into_iter().chain(whole).min_by_key(messages)
    }

    pub(super) fn write(&mut self, readers: NodeSet, avoid: NodeSet) -> Option<NodeSet> {
        let ring = self.ring;
        let intact = union(ring.arcs(), |arc| !arc.intersects(avoid));
        let quorum = self.write_around(NodeSet::EMPTY, intact, readers, avoid)?;
        if ring.has_read_quorum(quorum & readers) {
            return Some(quorum);
        }
        // The single nodes were readers wherever they could be, so a read quorum can only come
        // from a better choice of whole arcs.
        let read = self.read(readers & intact)?;
        self.write_around(read, intact, readers, avoid)
    }

    /// A write quorum whose whole arcs lie in `intact` and cover `core`.
    fn write_around(
        &mut self,
        core: NodeSet,
        intact: NodeSet,
        readers: NodeSet,
        avoid: NodeSet,
    ) -> Option<NodeSet> {
        let (ring, spec) = (self.ring, self.ring.spec());
        let mut quorum = union(ring.arcs(), |arc| arc.intersects(core));
        for _ in 0..spec.writing_arcs().checked_sub(ring.arcs_touched(core))? {
            quorum |= ring.arc_of(self.node(intact - quorum)?);
        }
        if spec.family().is_aligned() {
            let usable = union(ring.lines(), |line| !line.intersects(avoid));
            let readable = union(ring.lines(), |line| {
                (line & readers).len() >= spec.reading_arcs()
            });
            quorum |= self.line(usable & readable).or_else(|| self.line(usable))?;
        } else if spec.family().writes_every_arc() {
            for &arc in ring.arcs() {
                if !arc.intersects(quorum) {
                    let usable = arc - avoid;
                    quorum.insert(self.node(usable & readers).or_else(|| self.node(usable))?);
                }
            }
        }
        Some(quorum)
    }

    /// Nodes of `pool`, one from each of `arcs` arcs.
    fn spread(&mut self, mut pool: NodeSet, arcs: usize) -> Option<NodeSet> {
        let mut quorum = NodeSet::EMPTY;
        for _ in 0..arcs {
            let id = self.node(pool)?;
            quorum.insert(id);
            pool -= self.ring.arc_of(id);
        }
        Some(quorum)
    }

    /// The line through a node of `pool`.
    fn line(&mut self, pool: NodeSet) -> Option<NodeSet> {
        let id = self.node(pool)?;
        let mut lines = self.ring.lines().iter().copied();
        lines.find(|line| line.contains(id))
    }

    fn node(&mut self, pool: NodeSet) -> Option<NodeId> {
        if pool.contains(self.coordinator) {
            return Some(self.coordinator);
        }
        let rank = (u64::from(self.rng.next_u32()) * pool.len() as u64) >> 32;
        pool.iter().nth(rank as usize)
    }
}

fn union(groups: &[NodeSet], keep: impl Fn(NodeSet) -> bool) -> NodeSet {
    let kept = groups.iter().filter(|&&group| keep(group));
    kept.fold(NodeSet::EMPTY, |all, &group| all | group)
}
