//! The choice of a quorum for one operation.

mod search;

use rand::Rng;

use crate::{NodeId, NodeSet, Ring};
use search::Search;

impl Ring {
    /// A read quorum inside `available`, or `None` if there is none.
    pub fn pick_read(
        &self,
        available: NodeSet,
        coordinator: NodeId,
        rng: &mut impl Rng,
    ) -> Option<NodeSet> {
        Search::new(self, coordinator, rng).read(available)
    }

    /// A whole write quorum that has no node of `avoid`, and whose nodes in `readers` contain a
    /// read quorum. `None` if there is none.
    pub fn pick_write(
        &self,
        readers: NodeSet,
        avoid: NodeSet,
        coordinator: NodeId,
        rng: &mut impl Rng,
    ) -> Option<NodeSet> {
        Search::new(self, coordinator, rng).write(readers, avoid)
    }
}
