//! A matrix of delays that lasts for a whole run, to imitate regions.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::duration::Written;
use crate::{Error, Node, Ring};

pub(crate) type Regions = BTreeMap<String, Vec<Node>>;
pub(crate) type Matrix = BTreeMap<String, BTreeMap<String, Written>>;

/// The one-way delay of each link. The default has none.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Delays(BTreeMap<(Node, Node), Duration>);

impl Delays {
    /// Each link that has a delay, as (from, to).
    pub fn iter(&self) -> impl Iterator<Item = ((Node, Node), Duration)> + '_ {
        let all = self.0.iter().map(|(&link, &delay)| (link, delay));
        all.filter(|(_, delay)| !delay.is_zero())
    }

    /// Whether no link has a delay.
    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    /// An entry also sets the way back, unless that has its own. The narrower of two entries wins.
    pub(crate) fn resolve(regions: &Regions, matrix: &Matrix, ring: &Ring) -> Result<Self, Error> {
        let mut entries = Vec::new();
        for (from, row) in matrix {
            for (to, &Written(delay)) in row {
                if delay > Duration::from_secs(60) {
                    return Err(Error(format!(
                        "delays.{from}.{to}: a delay must be at most 60s"
                    )));
                }
                let (from, to) = (members(from, regions, ring)?, members(to, regions, ring)?);
                entries.push((false, to.clone(), from.clone(), delay));
                entries.push((true, from, to, delay));
            }
        }
        entries.sort_by_key(|(stated, from, to, _)| {
            (std::cmp::Reverse(from.len() * to.len()), *stated)
        });
        let mut delays = BTreeMap::new();
        for (_, senders, receivers, delay) in entries {
            for &from in &senders {
                delays.extend(
                    receivers
                        .iter()
                        .filter(|&&to| to != from)
                        .map(|&to| ((from, to), delay)),
                );
            }
        }
        Ok(Self(delays))
    }

    pub(crate) fn matrix(&self) -> Matrix {
        let mut matrix = Matrix::new();
        for ((from, to), &delay) in &self.0 {
            matrix
                .entry(from.to_string())
                .or_default()
                .insert(to.to_string(), Written(delay));
        }
        matrix
    }
}

fn members(name: &str, regions: &Regions, ring: &Ring) -> Result<Vec<Node>, Error> {
    let arc = || {
        let number: usize = name.strip_prefix("arc")?.parse().ok()?;
        ring.arcs().get(number.checked_sub(1)?)
    };
    let nodes = regions.get(name).or_else(arc).cloned();
    let nodes = nodes
        .or_else(|| Some(vec![name.parse().ok()?]))
        .ok_or_else(|| {
            let last = ring.arcs().len();
            Error(format!(
                "delays: `{name}` is not a node, a name in [regions], or one of arc1 to arc{last}"
            ))
        })?;
    for &node in &nodes {
        ring.check(node)
            .map_err(|error| Error(format!("delays: {error}")))?;
    }
    Ok(nodes)
}
