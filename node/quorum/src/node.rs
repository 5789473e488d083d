//! Node ids and sets of them.

use std::fmt;
use std::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, Sub, SubAssign};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::Error;

/// A node's name, `n1` to `n128`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u8);

impl NodeId {
    /// The highest id, and so the size of the largest cluster.
    pub const MAX: u16 = 128;

    /// The id with this number, if it is in `1..=128`.
    pub const fn new(number: u16) -> Option<Self> {
        match number {
            1..=Self::MAX => Some(Self(number as u8)),
            _ => None,
        }
    }

    /// The id's number.
    pub const fn get(self) -> u16 {
        self.0 as u16
    }

    pub(crate) const fn index(self) -> usize {
        self.0 as usize - 1
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("n{}", self.0))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for NodeId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        // Ids appear in certificates, so each has one spelling: no sign and no leading zero.
        text.strip_prefix('n')
            .filter(|digits| !digits.starts_with(['0', '+']))
            .and_then(|digits| Self::new(digits.parse().ok()?))
            .ok_or_else(|| Error::NodeId(text.to_owned()))
    }
}

impl Serialize for NodeId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_u16(self.get())
        }
    }
}

impl<'de> Deserialize<'de> for NodeId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse()
        } else {
            let number = u16::deserialize(deserializer)?;
            Self::new(number).ok_or_else(|| Error::NodeId(number.to_string()))
        }
        .map_err(de::Error::custom)
    }
}

/// A set of nodes, in one 128-bit word.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeSet(u128);

impl NodeSet {
    /// The set with no nodes.
    pub const EMPTY: Self = Self(0);

    /// The set of one node.
    pub const fn of(id: NodeId) -> Self {
        Self(1 << id.index())
    }

    /// Adds a node, and says whether it was absent.
    pub fn insert(&mut self, id: NodeId) -> bool {
        let absent = !self.contains(id);
        *self |= Self::of(id);
        absent
    }

    /// Removes a node, and says whether it was present.
    pub fn remove(&mut self, id: NodeId) -> bool {
        let present = self.contains(id);
        *self -= Self::of(id);
        present
    }

    /// Whether the node is in the set.
    pub const fn contains(self, id: NodeId) -> bool {
        self.intersects(Self::of(id))
    }

    /// The number of nodes.
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether the set has no nodes.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The lowest id.
    pub const fn first(self) -> Option<NodeId> {
        NodeId::new(self.0.trailing_zeros() as u16 + 1)
    }

    /// The ids, lowest first.
    pub const fn iter(self) -> NodeSetIter {
        NodeSetIter(self)
    }

    /// Whether every node of this set is in `other`.
    pub const fn is_subset(self, other: Self) -> bool {
        self.0 & !other.0 == 0
    }

    /// Whether the two sets share a node.
    pub const fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

macro_rules! set_operator {
    ($op:ident $method:ident, $assign:ident $assign_method:ident, |$a:ident, $b:ident| $bits:expr) => {
        impl $op for NodeSet {
            type Output = Self;

            #[inline]
            fn $method(self, other: Self) -> Self {
                let ($a, $b) = (self.0, other.0);
                Self($bits)
            }
        }

        impl $assign for NodeSet {
            #[inline]
            fn $assign_method(&mut self, other: Self) {
                *self = self.$method(other);
            }
        }
    };
}

set_operator!(BitOr bitor, BitOrAssign bitor_assign, |a, b| a | b);
set_operator!(BitAnd bitand, BitAndAssign bitand_assign, |a, b| a & b);
set_operator!(Sub sub, SubAssign sub_assign, |a, b| a & !b);

/// The ids of a [`NodeSet`], lowest first.
#[derive(Clone, Debug)]
pub struct NodeSetIter(NodeSet);

impl Iterator for NodeSetIter {
    type Item = NodeId;

    #[inline]
    fn next(&mut self) -> Option<NodeId> {
        let id = self.0.first()?;
        self.0.0 &= self.0.0 - 1;
        Some(id)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.len(), Some(self.0.len()))
    }
}

impl ExactSizeIterator for NodeSetIter {}

impl IntoIterator for NodeSet {
    type Item = NodeId;
    type IntoIter = NodeSetIter;

    fn into_iter(self) -> NodeSetIter {
        self.iter()
    }
}

impl FromIterator<NodeId> for NodeSet {
    fn from_iter<I: IntoIterator<Item = NodeId>>(ids: I) -> Self {
        ids.into_iter().map(Self::of).fold(Self::EMPTY, Self::bitor)
    }
}

impl fmt::Display for NodeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ids: Vec<_> = self.iter().map(|id| id.to_string()).collect();
        f.pad(&format!("{{{}}}", ids.join(",")))
    }
}

impl fmt::Debug for NodeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for NodeSet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_seq(*self)
        } else {
            (self.0 as u64, (self.0 >> 64) as u64).serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for NodeSet {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            Vec::<NodeId>::deserialize(deserializer).map(Self::from_iter)
        } else {
            let (low, high) = <(u64, u64)>::deserialize(deserializer)?;
            Ok(Self(u128::from(high) << 64 | u128::from(low)))
        }
    }
}
