//! Who drops whose packets.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Deserializer, Serialize};

use crate::Node;

/// Jepsen's description of a partition: for each node, the nodes whose packets it drops.
///
/// It is written as that map, and is read from the map or from a list of sides.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(transparent)]
pub struct Grudge<N = Node>(BTreeMap<N, BTreeSet<N>>);

impl<N: Copy + Ord> Grudge<N> {
    /// Cuts every link between different sides. Nodes on no side keep their links.
    pub fn between<S: AsRef<[N]>>(sides: &[S]) -> Self {
        let mut cuts = Vec::new();
        for (index, side) in sides.iter().enumerate() {
            for other in &sides[..index] {
                for &a in side.as_ref() {
                    cuts.extend(other.as_ref().iter().flat_map(|&b| [(a, b), (b, a)]));
                }
            }
        }
        cuts.into_iter().collect()
    }

    /// Whether packets from `from` to `to` are dropped.
    pub fn drops(&self, from: N, to: N) -> bool {
        self.0
            .get(&to)
            .is_some_and(|senders| senders.contains(&from))
    }

    /// Every cut link, as (from, to).
    pub fn cuts(&self) -> impl Iterator<Item = (N, N)> + '_ {
        let by_receiver = self.0.iter();
        by_receiver.flat_map(|(&to, senders)| senders.iter().map(move |&from| (from, to)))
    }

    /// Whether it cuts nothing.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<N> Default for Grudge<N> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

/// From cut links, each as (from, to). A node always reaches itself.
impl<N: Copy + Ord> FromIterator<(N, N)> for Grudge<N> {
    fn from_iter<I: IntoIterator<Item = (N, N)>>(cuts: I) -> Self {
        let mut grudge = Self::default();
        for (from, to) in cuts.into_iter().filter(|(from, to)| from != to) {
            grudge.0.entry(to).or_default().insert(from);
        }
        grudge
    }
}

impl<'de> Deserialize<'de> for Grudge {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(
            untagged,
            expecting = r#"expected sides such as [["n1"], ["n2", "n3"]], or whom each node cannot hear, such as { n1 = ["n2"] }"#
        )]
        enum Form {
            Sides(Vec<Vec<Node>>),
            Map(BTreeMap<Node, Vec<Node>>),
        }
        Ok(match Form::deserialize(from)? {
            Form::Sides(sides) => Self::between(&sides),
            Form::Map(map) => map
                .into_iter()
                .flat_map(|(to, senders)| senders.into_iter().map(move |from| (from, to)))
                .collect(),
        })
    }
}
