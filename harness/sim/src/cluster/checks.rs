//! The invariants that need the whole cluster: every node's lease, and every disk.

use std::io;
use std::rc::Rc;

use circlet_core::{
    Change, Epoch, Instant, Message, Node, NodeId, NodeSet, NodeState, Stored, limits,
};

use super::Cluster;
use crate::audit::{Audit, Auditor, View};
use crate::disk::Holding;

/// Counts the bytes of an encoding.
struct Scales(usize);

impl io::Write for Scales {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Cluster {
    pub(super) fn books(&mut self) -> &mut Auditor {
        Rc::make_mut(&mut self.auditor)
    }

    pub(super) fn check_send(&self, id: NodeId, to: NodeSet, message: &Message) -> Audit {
        self.check_claim(id, message)?;
        self.check_encoding(id, to, message)
    }

    /// A vote is durable before it is sent, and a lease comes from a quorum of the same view.
    fn check_claim(&self, id: NodeId, message: &Message) -> Audit {
        let epoch = self.machine(id).epoch;
        if self.auditor.active < Some(epoch)
            && !self.auditor.is_forced
            && !self.auditor.could_grant(epoch)
        {
            let status = self.status(id).filter(|status| status.epoch == epoch);
            if status.is_some_and(|status| !status.lease_left.is_zero()) {
                return Err(format!(
                    "{id} has a lease in view {epoch}, which no quorum knows"
                ));
            }
        }
        if let name @ ("promise" | "accepted") = message.name() {
            let state = self.disk(id).state();
            let has_voted = match state.votes() {
                (promised, _) if name == "promise" => promised.is_some(),
                (_, accepted) => accepted.is_some(),
            };
            if !has_voted || state.view_digest().0 != epoch {
                return Err(format!("{id} sends a `{name}` that its disk does not hold"));
            }
        }
        Ok(())
    }

    /// A message fits in a frame. Until version 2 is put to the vote, the first release can read it.
    fn check_encoding(&self, id: NodeId, to: NodeSet, message: &Message) -> Audit {
        let name = message.name();
        if self.auditor.format == 1 && name != "accept" && to.iter().any(|to| self.is_outdated(to))
        {
            // The writer is full after the name of the wire format, which is all that counts.
            let mut head = [0; 3];
            let _ = ciborium::into_writer(message, &mut head[..]);
            if head[2] != b'f' {
                return Err(format!("{id} sends a `{name}` that version 1 cannot read"));
            }
        }
        if message.is_urgent() || !self.auditor.ledger.has_large_values() {
            return Ok(());
        }
        let mut scales = Scales(0);
        ciborium::into_writer(message, &mut scales).expect("messages encode");
        match scales.0 {
            ..=limits::MESSAGE_BYTES => Ok(()),
            bytes => Err(format!(
                "{id} sends a `{name}` of {bytes} bytes, which no frame holds"
            )),
        }
    }

    pub(super) fn check_change(&mut self, id: NodeId, change: &Change) -> Audit {
        let (now, epoch) = (self.now, self.machine(id).epoch);
        match change {
            Change::Stage(txn, writes) if !writes.is_empty() => {
                self.books().ledger.staged(now, *txn, writes)
            }
            Change::Put(key, item) => {
                let txn = self.auditor.ledger.author(key, item)?;
                let committed = self.books().commit(now, epoch, txn);
                committed.map_err(|why| format!("{id} applies update {txn}, though {why}"))
            }
            Change::State(state) => self.check_state(id, state),
            _ => Ok(()),
        }
    }

    fn check_state(&mut self, id: NodeId, state: &NodeState) -> Audit {
        let before = self.disk(id).state();
        if state.votes().0 < before.votes().0 && state.view_digest().0 <= before.view_digest().0 {
            return Err(format!("{id} goes back on a promise"));
        }
        let settings = self.settings.clone();
        self.books().stores(id, state, || {
            let stored = Stored {
                state: state.clone(),
                staged: Vec::new(),
            };
            let now = Instant::default();
            Node::start(id, settings, stored, now, 0).status(now)
        })
    }

    /// Once a view is chosen, no node that it leaves out holds a lease.
    pub(super) fn check_view(&mut self, id: NodeId, epoch: Epoch, view: View) -> Audit {
        let outside = self.nodes() - view.members;
        if !self.books().viewed(id, epoch, view) {
            return Ok(());
        }
        match self.lease_before(epoch, outside) {
            Some(what) => Err(format!("view {epoch} is chosen at {id} while {what}")),
            None => Ok(()),
        }
    }

    /// Once a view is active, no node holds a lease in an earlier one, and nothing is lost.
    pub(super) fn check_active(&mut self, id: NodeId, epoch: Epoch) -> Audit {
        if let Some(what) = self.lease_before(epoch, self.nodes()) {
            return Err(format!("view {epoch} is active at {id} while {what}"));
        }
        self.auditor.activates(id, epoch)?;
        if self.auditor.active >= Some(epoch) {
            return Ok(());
        }
        let members = self.auditor.view(epoch).members.iter();
        let members: Vec<_> = members.map(|id| self.machine(id).clone()).collect();
        let is_held = |txn| members.iter().any(|member| member.disk.has_staged(txn));
        let now = self.now;
        let sealed = self.books().seal(now, epoch, is_held);
        sealed.map_err(|why| format!("view {epoch} is active at {id}, though {why}"))?;
        self.check_durability()
    }

    fn lease_before(&self, epoch: Epoch, nodes: NodeSet) -> Option<String> {
        let behind = nodes & self.those(|machine| machine.epoch < epoch);
        behind.iter().find_map(|other| {
            let status = self.status(other)?;
            (status.epoch < epoch && !status.lease_left.is_zero()).then(|| {
                let (own, left) = (status.epoch, status.lease_left);
                format!("{other} serves view {own} for another {left:?}")
            })
        })
    }

    /// If the power failed now, the newest value of each key would be in every read quorum of
    /// readers, and in every write quorum of nodes on their own disks.
    pub(crate) fn check_durability(&self) -> Audit {
        self.check_holdings(NodeSet::EMPTY)
    }

    /// A node that has copied is as good as a reader, which it may become without a say.
    pub(super) fn check_copied(&mut self, id: NodeId) -> Audit {
        self.books().tenure.has_copied(id);
        match self.auditor.active == Some(self.machine(id).epoch) {
            true => self.check_holdings(NodeSet::of(id)),
            false => Ok(()),
        }
    }

    fn check_holdings(&self, more_readers: NodeSet) -> Audit {
        let Some(view) = self.auditor.active.map(|epoch| self.auditor.view(epoch)) else {
            return Ok(());
        };
        let (readers, owners) = (
            (view.readers | more_readers) - self.blank(),
            self.auditor.tenure.owners(),
        );
        for (key, txn, item) in self.auditor.ledger.newest() {
            let (mut lacking, mut wrong) = (NodeSet::EMPTY, NodeSet::EMPTY);
            for node in (readers | owners).iter() {
                let holding = self.disk(node).holding(key, txn, item);
                if holding != Holding::Item {
                    lacking.insert(node);
                }
                if holding == Holding::Other {
                    wrong.insert(node);
                }
            }
            let is_lost = (wrong.intersects(readers)
                && view.ring.has_read_quorum(lacking & readers))
                || (wrong.intersects(owners) && view.ring.has_write_quorum(lacking & owners));
            if is_lost {
                return Err(format!(
                    "a quorum in {lacking} lacks version {} of key {key:?}, and {wrong} would give another value",
                    item.version
                ));
            }
        }
        Ok(())
    }
}
