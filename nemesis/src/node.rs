//! The nodes that faults are aimed at.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Error;

/// A node of the system under test, written `n1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Node(u16);

impl Node {
    /// The node with this number in its name.
    pub fn new(number: u16) -> Self {
        Self(number)
    }

    /// The number in its name.
    pub fn number(self) -> u16 {
        self.0
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "n{}", self.0)
    }
}

impl FromStr for Node {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let number = text.strip_prefix('n').and_then(|rest| rest.parse().ok());
        number
            .map(Self)
            .ok_or_else(|| Error(format!("`{text}` is not a node's name, such as n1")))
    }
}

impl TryFrom<String> for Node {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<Node> for String {
    fn from(node: Node) -> Self {
        node.to_string()
    }
}

/// A cluster's nodes, grouped into arcs. A system without arcs has one for each node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Ring(Vec<Vec<Node>>);

impl Ring {
    /// A ring of these arcs, in order. Empty ones are left out.
    pub fn new(arcs: impl IntoIterator<Item = Vec<Node>>) -> Self {
        Self(arcs.into_iter().filter(|arc| !arc.is_empty()).collect())
    }

    /// Nodes with these numbers, each an arc of its own.
    pub fn flat(numbers: impl IntoIterator<Item = u16>) -> Self {
        Self::new(numbers.into_iter().map(|number| vec![Node(number)]))
    }

    /// The arcs, in order.
    pub fn arcs(&self) -> &[Vec<Node>] {
        &self.0
    }

    /// The nodes, in arc order.
    pub fn nodes(&self) -> Vec<Node> {
        self.0.concat()
    }

    /// Every ordered pair of different nodes.
    pub fn links(&self) -> Vec<(Node, Node)> {
        let nodes = self.nodes();
        let pairs = nodes
            .iter()
            .flat_map(|&from| nodes.iter().map(move |&to| (from, to)));
        pairs.filter(|(from, to)| from != to).collect()
    }

    pub(crate) fn check(&self, node: Node) -> Result<(), Error> {
        let nodes = self.nodes();
        if nodes.contains(&node) {
            return Ok(());
        }
        Err(Error(format!(
            "the cluster has no {node}, only {}",
            list(&nodes)
        )))
    }
}

pub(crate) fn list<T: fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(" ")
}
