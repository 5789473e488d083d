//! What the next view says, once its members are chosen.
//!
//! Safety asks that they hold all data, that nobody is marked caught up before it has copied, and
//! that nobody stays intact on another disk or through a fence.

use std::collections::BTreeMap;

use super::connectivity::Connectivity;
use super::context::Context;
use super::message::Phase;
use super::view::{Absentee, ClusterId, Member, Transition, View};
use crate::{Epoch, NodeId, NodeSet, Ring};

/// An operator's order to move to another system.
pub(super) type Reconfiguration = (Ring, BTreeMap<NodeId, String>);

/// The view of `epoch` with `nodes` as its members, unless it would be unsafe or is not needed.
pub(super) fn successor(
    cx: &Context,
    connectivity: &Connectivity,
    nodes: NodeSet,
    epoch: Epoch,
    is_fence: bool,
    order: Option<&Reconfiguration>,
    renewal: bool,
) -> Option<View> {
    let view = cx.view();
    let mut next = view.clone();
    if !view.is_version_2() && may_rise(cx, connectivity, nodes) {
        next.cluster = Some(ClusterId(cx.incarnation.0));
    }
    let seat = |id| Some((id, member(view, connectivity, id, epoch)?));
    next.members = nodes.iter().map(seat).collect::<Option<_>>()?;

    // Fenced nodes may have gone on unseen, and taken absent ones with them.
    if next.is_version_2() && !is_fence {
        let dropped = view.members.iter().filter(|(_, it)| it.is_intact());
        next.absent
            .extend(dropped.map(|(id, member)| (*id, absentee(member, epoch))));
        next.absent.retain(|id, _| !nodes.contains(*id));
    } else {
        next.absent.clear();
    }

    if let Some((ring, addresses)) = order.cloned() {
        next.addresses.extend(addresses);
        next.transition = (ring != view.ring).then_some(Transition { ring, since: epoch });
    } else {
        switch_ring_if_copied(view, &mut next, connectivity);
    }
    let eligible = next.eligible();
    next.members.retain(|id, _| eligible.contains(*id));
    next.absent.retain(|id, _| eligible.contains(*id));

    let is_needed = next != *view || renewal || is_fence;
    if !is_needed || !next.quorums().hold_all(next.member_set()) {
        return None;
    }
    if next.is_version_2() {
        // Not worth a view of its own.
        for (id, member) in &mut next.members {
            member.settled = member.settled.max(connectivity.extension(*id).settled);
        }
    }
    Some(View { epoch, ..next })
}

/// Version 1 grants a lease to any majority, and leaves no receipts. So all nodes must know
/// version 2, and have settled what came before. Founders that have yet to start are not asked.
fn may_rise(cx: &Context, connectivity: &Connectivity, nodes: NodeSet) -> bool {
    if cx.epoch() == Epoch::default() {
        let offer = connectivity.those(connectivity.present, |_, beat| beat.extension.is_some());
        return offer == connectivity.present;
    }
    let settled = connectivity.those(nodes, |id, beat| {
        cx.is_seated(id, beat.process)
            && beat.standing.phase == Phase::Active
            && beat.extended().settled == cx.epoch()
    });
    settled == cx.view().eligible()
}

fn member(view: &View, connectivity: &Connectivity, id: NodeId, epoch: Epoch) -> Option<Member> {
    let mut member = Member {
        process: Some(connectivity.beat(id)?.process),
        since: epoch,
        caught_up: connectivity.quorums.readers.contains(id),
        missed_from: None,
        settled: if view.is_version_2() {
            epoch
        } else {
            Epoch::default()
        },
    };
    if !connectivity.voters.contains(id) {
        return Some(member);
    }
    if let Some(former) = view.members.get(&id) {
        (member.since, member.settled) = (former.since, former.settled);
        member.missed_from = former.missed_from.filter(|_| !member.caught_up);
    } else if let Some(absentee) = view.absent.get(&id) {
        (member.missed_from, member.settled) = (Some(absentee.missed_from), absentee.settled);
    }
    Some(member)
}

fn absentee(member: &Member, left: Epoch) -> Absentee {
    Absentee {
        disk: member.disk(),
        missed_from: member.missed_from.unwrap_or(left),
        settled: member.settled,
        left,
    }
}

fn switch_ring_if_copied(view: &View, next: &mut View, connectivity: &Connectivity) {
    let Some(Transition { ring, .. }) = &view.transition else {
        return;
    };
    let kept = view.member_set() - view.dropped_by(next);
    let copied = connectivity.those(kept, |id, beat| {
        let goal = view.copy_goal(&view.members[&id]);
        goal.is_none_or(|goal| beat.standing.copied >= goal)
    });
    let has_newcomers = (ring.nodes() - view.ring.nodes()).is_subset(kept);
    if copied == kept && has_newcomers && ring.has_read_quorum(kept) {
        (next.ring, next.transition) = (ring.clone(), None);
        // The new write quorums name these nodes for writes that the old ones never gave them.
        let joiners = next.members.values_mut();
        let behind = joiners.filter_map(|member| member.missed_from.as_mut());
        let absent = next.absent.values_mut().map(|it| &mut it.missed_from);
        behind.chain(absent).for_each(|it| *it = Epoch::default());
    }
}
