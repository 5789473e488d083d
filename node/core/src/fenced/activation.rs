//! From a chosen view to an active one.
//!
//! Each member gathers the staged writes of all the others and syncs them. When all have done
//! so, the view is active and they are released. By then every member has left its former epoch
//! and that epoch's lease, and an update that was cut short has happened everywhere or nowhere.

use std::collections::BTreeMap;

use super::context::{Context, Then};
use super::message::{Heartbeat, Message, Phase};
use super::replica::Replica;
use crate::planted::planted;
use crate::{Items, Mark, NodeId, NodeSet, TxnId};

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Activation {
    /// The last staged write received from each member that has more.
    cursors: BTreeMap<NodeId, TxnId>,
    gathered: NodeSet,
    ready: NodeSet,
}

impl Activation {
    pub(super) fn begin(cx: &mut Context) -> Self {
        let mut activation = Self::default();
        if cx.phase == Phase::Gathering {
            activation.finish_gathering(cx, cx.me());
        }
        activation
    }

    /// Takes a heartbeat of this epoch from a seated member. Heartbeats also pace retries.
    pub(super) fn hear(&mut self, cx: &mut Context, from: NodeId, beat: &Heartbeat) {
        match beat.standing.phase {
            Phase::Outside => return,
            Phase::Gathering => {}
            Phase::Ready => self.ready |= NodeSet::of(from),
            Phase::Active => self.ready = cx.members,
        }
        if cx.phase != Phase::Gathering || self.gathered.contains(from) {
            return;
        }
        if beat.has_staged && !planted!(NoGathering) {
            cx.send(from, Message::Gather(self.cursors.get(&from).copied()));
        } else {
            self.finish_gathering(cx, from);
        }
    }

    /// Takes the staged writes that `from` holds beyond `after`.
    pub(super) fn gather(
        &mut self,
        cx: &mut Context,
        replica: &mut Replica,
        from: NodeId,
        after: Option<TxnId>,
        staged: Vec<(TxnId, Items)>,
        more: bool,
    ) {
        let expected = self.cursors.get(&from).copied() == after && !self.gathered.contains(from);
        if cx.phase != Phase::Gathering || !expected {
            return;
        }
        let last = staged.last().map(|(txn, _)| *txn);
        for (txn, writes) in staged {
            if let Some(change) = replica.hold(txn, writes) {
                cx.mark(Mark::StagedWriteGathered);
                cx.write(vec![change]);
            }
        }
        match last.filter(|_| more) {
            Some(last) => {
                self.cursors.insert(from, last);
                cx.send(from, Message::Gather(Some(last)));
            }
            None => self.finish_gathering(cx, from),
        }
    }

    /// Whether every member is ready, this one included.
    pub(super) fn is_complete(&self, cx: &Context) -> bool {
        cx.phase == Phase::Ready && (self.ready | NodeSet::of(cx.me())) == cx.members
    }

    fn finish_gathering(&mut self, cx: &mut Context, from: NodeId) {
        self.gathered.insert(from);
        if self.gathered == cx.members {
            cx.sync(Vec::new(), Then::BecomeReady);
        }
    }
}
