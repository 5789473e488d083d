//! The invariants on requests and their answers.

use std::rc::Rc;
use std::time::Duration;

use circlet_core::{Instant, Key, NodeId, Op, Outcome, RequestId, Txn, TxnError, TxnId, limits};

use super::{Cluster, LEASE, slot};
use crate::audit::{Audit, Shelf};

/// A request that a node has yet to answer.
#[derive(Clone, Debug)]
pub(super) struct Asked {
    pub(super) node: NodeId,
    request: RequestId,
    at: Duration,
    txn: Rc<Txn>,
    /// Of the shelf at that time.
    edition: usize,
    /// Of the protocol at the node, if the transaction needs the second.
    version: Option<u32>,
    /// By the node's clock, as is the next.
    waits_until: Option<Instant>,
    due: Instant,
    reminders: u8,
}

impl Cluster {
    /// A request that some node has yet to answer and may not hold back, in words.
    pub(crate) fn unanswered(&self) -> Option<String> {
        let Asked {
            node, request, at, ..
        } = self.asked.iter().find(|it| it.waits_until.is_none())?;
        Some(format!(
            "{node} has owed request {} an answer since {at:?}",
            request.0
        ))
    }

    /// The queries that are held back although their guards have chosen the other branch, and since
    /// when.
    pub(crate) fn ripe_waiters(&self) -> impl Iterator<Item = (NodeId, RequestId, Duration)> {
        let waiters = self.asked.iter().filter(|it| it.waits_until.is_some());
        waiters.filter_map(|asked| {
            let ripe = self.auditor.ledger.shelf.ripe_since(&asked.txn)?;
            Some((asked.node, asked.request, ripe.max(asked.at)))
        })
    }

    pub(super) fn ask(&mut self, id: NodeId, request: RequestId, txn: &Txn) {
        let clock = self.machine(id).clock.read(self.now);
        let waits_until = txn.wait().map(|wait| clock + wait.min(limits::WAIT));
        let mut version = None;
        if !txn.is_plain() {
            version = self.status(id).map(|status| status.version);
            self.books().ledger.owners.asked(txn);
        }
        self.asked.push(Asked {
            node: id,
            request,
            at: self.now,
            txn: Rc::new(txn.clone()),
            edition: self.auditor.ledger.shelf.edition(),
            version,
            waits_until,
            // A waiter may come just after a read has begun, and then needs the next.
            due: waits_until.map_or(clock, |until| until + LEASE * 4) + LEASE * 4,
            reminders: 0,
        });
    }

    /// A request is answered when its time is up. A node gets a few timers' grace, since it may
    /// have been paused.
    pub(super) fn check_wake(&mut self, id: NodeId) -> Audit {
        let (now, clock) = (self.now, self.machines[slot(id)].clock.read(self.now));
        for asked in self
            .asked
            .iter_mut()
            .filter(|asked| asked.node == id && clock >= asked.due)
        {
            (asked.due, asked.reminders) = (clock + LEASE / 8, asked.reminders + 1);
            if asked.reminders > 4 {
                let (request, span) = (asked.request.0, now - asked.at);
                return Err(format!("{id} has sat on request {request} for {span:?}"));
            }
        }
        Ok(())
    }

    /// A node with a request in hand looks at it again in time to repeat a lost message.
    pub(super) fn check_rest(&self, id: NodeId) -> Audit {
        let machine = self.machine(id);
        let is_in_hand = |asked: &&Asked| asked.node == id && asked.waits_until.is_none();
        let Some(asked) = self.asked.iter().find(is_in_hand) else {
            return Ok(());
        };
        let soon = machine.clock.read(self.now) + LEASE / 16;
        match machine.node.as_ref().is_some_and(|it| it.wake_at() > soon) {
            true => Err(format!("{id} sleeps on request {}", asked.request.0)),
            false => Ok(()),
        }
    }

    /// A request has one answer, and is not refused for a reason that does not hold.
    pub(super) fn check_answer(
        &mut self,
        id: NodeId,
        request: RequestId,
        result: &Result<Outcome, TxnError>,
    ) -> Audit {
        let is_it = |asked: &Asked| (asked.node, asked.request) == (id, request);
        let Some(place) = self.asked.iter().position(is_it) else {
            return Err(format!("{id} answered request {} twice", request.0));
        };
        let asked = self.asked.swap_remove(place);
        match result {
            _ if !self.is_audited => Ok(()),
            Ok(outcome) => self.check_outcome(&asked, outcome),
            Err(TxnError::ReadTooLarge | TxnError::RangeTooLarge)
                if !(self.auditor.ledger).may_be_too_large(&asked.txn.then, asked.at) =>
            {
                Err(format!("{id} calls request {} too large", request.0))
            }
            Err(TxnError::Unsupported) if asked.version != Some(1) => {
                Err(format!("{id} calls request {} unsupported", request.0))
            }
            Err(_) => Ok(()),
        }
    }

    /// An acknowledged write has committed and has its copies, and a query waits its time.
    fn check_outcome(&mut self, asked: &Asked, outcome: &Outcome) -> Audit {
        let Asked { node, at, txn, .. } = asked;
        let branch = match outcome.guards_held {
            true => &txn.then,
            false => &txn.otherwise,
        };
        let written = branch.iter().find_map(|op| match op {
            Op::Write(key, _) | Op::Delete(key) | Op::Append(key, _) | Op::Add(key, _) => {
                Some(key.clone())
            }
            Op::Begin(owner, ..) | Op::Renew(owner) => Some(owner.key()),
            _ => None,
        });
        let is_blind = matches!(txn.then[..], [Op::Write(..) | Op::Delete(_)]);
        if let Some(key) = written
            && self.check_acknowledgement(*node, &key, *at)?
        {
            return match is_blind && txn.guards.is_empty() && outcome.reads.is_empty() {
                true => Ok(()),
                false => Err(format!("{node} has an intent for more than one write")),
            };
        }
        let (now, clock) = (self.now, self.machine(*node).clock.read(self.now));
        if txn.waits_if(outcome.guards_held) && asked.waits_until > Some(clock) {
            Err(format!(
                "{node} ends the wait of request {} early",
                asked.request.0
            ))
        } else if Shelf::is_about(txn) {
            self.check_on_shelf(asked, outcome)
        } else if !txn.is_plain() {
            (self.books().ledger.owners).answered((*at, now), txn, outcome)
        } else {
            Ok(())
        }
    }

    /// An outcome is that of a state from within its call. For one that writes, that is the last
    /// state before its own update.
    fn check_on_shelf(&mut self, asked: &Asked, outcome: &Outcome) -> Audit {
        let Asked { node, at, txn, .. } = asked;
        let shelf = &self.auditor.ledger.shelf;
        let accounts = shelf.accounts(*node, asked.edition, txn, outcome);
        let mut is_explained = accounts.iter().any(|it| it.written.is_empty());
        for account in accounts {
            let author = |key| Some(self.auditor.ledger.answered_by(*node, key, *at)?.0);
            let Some(first) = account.written.first() else {
                continue;
            };
            let is_own = |update: &TxnId| {
                account.written.iter().all(|it| author(it) == Some(*update))
                    && self.auditor.ledger.shelf.leads_to(&account, *update)
            };
            if author(first).filter(is_own).is_some() {
                self.books().ledger.shelf.draft(*node, account);
                is_explained = true;
            }
        }
        match is_explained {
            true => Ok(()),
            false => Err(format!(
                "{node} answers request {} by no state that the keys had during it",
                asked.request.0
            )),
        }
    }

    /// Says whether the write has an intent.
    fn check_acknowledgement(
        &mut self,
        id: NodeId,
        key: &Key,
        asked: Duration,
    ) -> Result<bool, String> {
        let Some((txn, synced_by)) = self.auditor.ledger.answered_by(id, key, asked) else {
            return Err(format!("{id} acknowledges {key:?}, which nobody staged"));
        };
        let (now, epoch) = (self.now, self.machine(id).epoch);
        let seats = self.auditor.view(epoch).ring.seats().len();
        if synced_by.len() < self.settings.min_copies.min(seats) {
            return Err(format!(
                "{id} acknowledges update {txn} with too few copies, on {synced_by}"
            ));
        }
        if !self.auditor.has_stayed(id, txn.0..=epoch) {
            return Err(format!(
                "{id} acknowledges update {txn}, whose fate it was not there to learn"
            ));
        }
        let committed = self.books().acknowledge(now, epoch, (txn, key));
        committed.map_err(|why| format!("{id} acknowledges update {txn}, though {why}"))
    }
}
