//! Views, and the state that a node stores about them.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::planted::planted;
use crate::{Epoch, Event, NodeId, NodeSet, Ring};

/// Names one formatting of a data folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct DiskId {
    serial: u64,
    /// Formatted to found a cluster, and not just found empty.
    pub(super) founder: bool,
}

/// Names one start of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Incarnation(pub(super) u64);

/// A running node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Process {
    pub(super) disk: DiskId,
    pub(super) incarnation: Incarnation,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Member {
    /// `None` in the founding view, which knows no process and so never becomes active.
    pub(super) process: Option<Process>,
    /// The epoch from which the node has been a member without a break.
    pub(super) since: Epoch,
    pub(super) caught_up: bool,
}

impl Member {
    /// Whether `disk` holds this member's data and votes.
    pub(super) fn owns(&self, disk: DiskId) -> bool {
        planted!(EmptyDiskTrusted) || self.process.map_or(disk.founder, |own| own.disk == disk)
    }
}

/// A quorum system to which the cluster is moving. Meanwhile writes go to every member.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Transition {
    pub(super) ring: Ring,
    pub(super) since: Epoch,
}

/// A digest of what founders must agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Charter(u64);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct View {
    pub(crate) charter: Charter,
    pub(super) epoch: Epoch,
    /// Here and not in the settings, since safety needs all nodes to agree on it.
    pub(crate) lease: Duration,
    pub(crate) ring: Ring,
    pub(super) transition: Option<Transition>,
    pub(super) members: BTreeMap<NodeId, Member>,
    pub(super) addresses: BTreeMap<NodeId, String>,
}

impl View {
    pub(super) fn member_set(&self) -> NodeSet {
        self.members.keys().copied().collect()
    }

    pub(super) fn readers(&self) -> NodeSet {
        let readers = self.members.iter().filter(|(_, member)| member.caught_up);
        readers.map(|(id, _)| *id).collect()
    }

    /// The nodes that may be members.
    pub(super) fn eligible(&self) -> NodeSet {
        let next = self.transition.as_ref();
        self.ring.nodes() | next.map_or(NodeSet::EMPTY, |next| next.ring.nodes())
    }

    /// The epoch in or after which `member` must copy all data, if it must.
    pub(super) fn copy_goal(&self, member: &Member) -> Option<Epoch> {
        match &self.transition {
            Some(transition) => Some(transition.since.max(member.since)),
            None => (!member.caught_up).then_some(member.since),
        }
    }

    /// Whether `id` is a member of both views, with no break between them.
    pub(super) fn carries_over(&self, later: &Self, id: NodeId) -> bool {
        let since = |view: &Self| view.members.get(&id).map(|member| member.since);
        since(self).is_some() && since(self) == since(later)
    }

    /// The members whose leases must run out before `next` may be chosen.
    pub(super) fn dropped_by(&self, next: &Self) -> NodeSet {
        let members = self.members.keys().copied();
        members.filter(|id| !self.carries_over(next, *id)).collect()
    }

    /// Guards the arithmetic on a view that came from elsewhere.
    pub(super) fn is_sane(&self) -> bool {
        NodeState::LEASES.contains(&self.lease) && self.epoch.0 < u64::MAX / 2
    }

    pub(super) fn to_event(&self) -> Event {
        Event::View {
            epoch: self.epoch,
            ring: self.ring.clone(),
            members: self.member_set(),
            readers: self.readers(),
            addresses: self.addresses.clone(),
        }
    }
}

/// Whether `nodes` has more than half of `members`, or exactly half with the lowest id.
pub(crate) fn is_majority(members: NodeSet, nodes: NodeSet) -> bool {
    let twice = 2 * (members & nodes).len();
    let has_lowest = members.first().is_some_and(|lowest| nodes.contains(lowest));
    twice > members.len() || (twice == members.len() && has_lowest)
}

/// A Paxos ballot. The incarnation keeps a restarted proposer from using one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Ballot {
    pub(super) round: u64,
    pub(super) proposer: NodeId,
    pub(super) incarnation: Incarnation,
}

/// What a node stores about itself: its view, and its votes on the next.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct NodeState {
    pub(super) disk: DiskId,
    pub(crate) view: View,
    pub(super) promised: Option<Ballot>,
    pub(super) accepted: Option<(Ballot, View)>,
}

impl NodeState {
    /// The lease lengths that a cluster may have.
    const LEASES: std::ops::RangeInclusive<Duration> =
        Duration::from_millis(50)..=Duration::from_secs(600);

    /// The lease length unless another is chosen.
    pub const DEFAULT_LEASE: Duration = Duration::from_millis(500);

    /// Refuses a lease length that no cluster may have.
    pub fn check_lease(lease: Duration) -> Result<(), String> {
        if Self::LEASES.contains(&lease) {
            return Ok(());
        }
        let (least, most) = Self::LEASES.into_inner();
        Err(format!("lease must be between {least:?} and {most:?}"))
    }

    /// The state of a node that founds a cluster. `serial` must be random.
    pub fn founder(ring: Ring, lease: Duration, serial: u64) -> Self {
        let founder = true;
        Self::new(ring, lease, DiskId { serial, founder })
    }

    /// The state of a node that found its disk empty. It has no vote until a view admits it.
    pub fn blank(ring: Ring, lease: Duration, serial: u64) -> Self {
        let founder = false;
        Self::new(ring, lease, DiskId { serial, founder })
    }

    fn new(ring: Ring, lease: Duration, disk: DiskId) -> Self {
        let lease = lease.clamp(*Self::LEASES.start(), *Self::LEASES.end());
        let member = Member {
            process: None,
            since: Epoch::default(),
            caught_up: true,
        };
        // FNV-1a, since the digest must be the same in every release.
        let terms = format!("{} {}", ring.spec(), lease.as_nanos());
        let digest = terms
            .bytes()
            .fold(0xcbf2_9ce4_8422_2325, |digest: u64, byte| {
                (digest ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
            });
        let view = View {
            charter: Charter(digest),
            epoch: Epoch::default(),
            lease,
            members: ring.nodes().iter().map(|id| (id, member.clone())).collect(),
            ring,
            transition: None,
            addresses: BTreeMap::new(),
        };
        Self {
            disk,
            view,
            promised: None,
            accepted: None,
        }
    }

    /// Whether the node has yet to learn which cluster it belongs to.
    pub(super) fn is_blank(&self) -> bool {
        !self.disk.founder && self.view.epoch == Epoch::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_two_majorities_meet_and_one_of_two_complements_is_one() {
        let set = |bits: u16| -> NodeSet {
            let ids = (1..=6).filter(|id| bits >> (id - 1) & 1 == 1);
            ids.filter_map(NodeId::new).collect()
        };
        for members in (1..64).map(set) {
            for side in (0..64).map(set) {
                assert_ne!(
                    is_majority(members, side),
                    is_majority(members, members - side)
                );
            }
        }
    }
}
