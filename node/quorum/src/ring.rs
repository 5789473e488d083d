//! A quorum system with node ids in its seats.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::pick::Strategies;
use crate::{Error, NodeId, NodeSet, Spec};

/// A [`Spec`] with a node in each seat. Clones share their data.
#[derive(Clone)]
pub struct Ring(Arc<Layout>);

#[derive(PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Seating {
    spec: Spec,
    nodes: Vec<NodeId>,
}

struct Layout {
    seating: Seating,
    nodes: NodeSet,
    arcs: Vec<NodeSet>,
    lines: Vec<NodeSet>,
    /// The arc of each id, by the id's index.
    arc_index: [Option<u8>; NodeId::MAX as usize],
    strategies: Strategies,
}

impl Ring {
    /// Seats `n1`, `n2`, ... in arc order.
    pub fn new(spec: Spec) -> Result<Self, Error> {
        let nodes = (1..).map_while(NodeId::new).take(spec.nodes()).collect();
        Self::with_nodes(spec, nodes)
    }

    /// Seats the given nodes in arc order.
    pub fn with_nodes(spec: Spec, nodes: Vec<NodeId>) -> Result<Self, Error> {
        let (seats, ids) = (spec.nodes(), nodes.len());
        if seats > usize::from(NodeId::MAX) {
            return Err(Error::TooManyToSeat(seats));
        }
        if seats != ids {
            return Err(Error::SeatCount { seats, ids });
        }
        let sizes = spec.arc_sizes();
        let mut all = NodeSet::EMPTY;
        let mut arcs = vec![NodeSet::EMPTY; sizes.len()];
        let mut lines = Vec::new();
        if spec.family().is_aligned() {
            lines.resize(sizes[0], NodeSet::EMPTY);
        }
        let mut arc_index = [None; NodeId::MAX as usize];
        let places = (0..sizes.len()).flat_map(|arc| (0..sizes[arc]).map(move |at| (arc, at)));
        for (&id, (arc, position)) in nodes.iter().zip(places) {
            if !all.insert(id) {
                return Err(Error::SeatedTwice(id));
            }
            arcs[arc].insert(id);
            arc_index[id.index()] = Some(arc as u8);
            if let Some(line) = lines.get_mut(position) {
                line.insert(id);
            }
        }
        Ok(Self(Arc::new(Layout {
            strategies: Strategies::new(&spec),
            seating: Seating { spec, nodes },
            nodes: all,
            arcs,
            lines,
            arc_index,
        })))
    }

    /// The quorum system.
    pub fn spec(&self) -> &Spec {
        &self.0.seating.spec
    }

    /// Every node.
    pub fn nodes(&self) -> NodeSet {
        self.0.nodes
    }

    /// Every node, in ring order.
    pub fn seats(&self) -> &[NodeId] {
        &self.0.seating.nodes
    }

    /// The nodes of each arc.
    pub fn arcs(&self) -> &[NodeSet] {
        &self.0.arcs
    }

    /// Whether `nodes` contains a read quorum.
    pub fn has_read_quorum(&self, nodes: NodeSet) -> bool {
        let (family, needed) = (self.spec().family(), self.spec().reading_arcs());
        if family.is_aligned() {
            return self.lines().iter().any(|&l| (l & nodes).len() >= needed);
        }
        self.arcs_touched(nodes) >= needed
            || family.reads_whole_arcs() && self.arcs_inside(nodes) > 0
    }

    /// Whether `nodes` contains a whole write quorum.
    pub fn has_write_quorum(&self, nodes: NodeSet) -> bool {
        let family = self.spec().family();
        self.arcs_inside(nodes) >= self.spec().writing_arcs()
            && if family.is_aligned() {
                self.lines().iter().any(|line| line.is_subset(nodes))
            } else {
                !family.writes_every_arc() || self.arcs_touched(nodes) == self.arcs().len()
            }
    }

    /// For an aligned family, the nodes at each position of the arcs. Otherwise empty.
    pub(crate) fn lines(&self) -> &[NodeSet] {
        &self.0.lines
    }

    pub(crate) fn strategies(&self) -> &Strategies {
        &self.0.strategies
    }

    pub(crate) fn arc_index(&self, id: NodeId) -> Option<usize> {
        self.0.arc_index[id.index()].map(usize::from)
    }

    /// The arc of a node, or no nodes for a stranger.
    pub(crate) fn arc_of(&self, id: NodeId) -> NodeSet {
        self.arc_index(id)
            .map_or(NodeSet::EMPTY, |i| self.0.arcs[i])
    }

    pub(crate) fn arcs_touched(&self, nodes: NodeSet) -> usize {
        self.arcs().iter().filter(|a| a.intersects(nodes)).count()
    }

    fn arcs_inside(&self, nodes: NodeSet) -> usize {
        self.arcs().iter().filter(|a| a.is_subset(nodes)).count()
    }
}

impl PartialEq for Ring {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.seating == other.0.seating
    }
}

impl Eq for Ring {}

impl Hash for Ring {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.seating.hash(state);
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on {:?}", self.spec(), self.seats())
    }
}

impl Serialize for Ring {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.seating.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Ring {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Seating { spec, nodes } = Seating::deserialize(deserializer)?;
        Self::with_nodes(spec, nodes).map_err(de::Error::custom)
    }
}
