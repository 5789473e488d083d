//! The ledger's pages on intents: writes that are acknowledged before they have their version.

use std::collections::BTreeSet;
use std::time::Duration;

use circlet_core::{Change, Epoch, Item, Items, Key, NodeId, TxnId};

use super::ledger::{Fate, Ledger};
use super::shelf::DRAFTED;
use super::{Audit, View};

/// An intent's serial number is this much higher than its update's.
const OFFSET: u64 = 32;

pub(super) fn intent_of(update: TxnId) -> TxnId {
    TxnId(update.0, update.1, update.2 + OFFSET)
}

/// The update that a staged record stands for.
pub(super) fn update_of(txn: TxnId, writes: &Items) -> TxnId {
    match writes.iter().any(|(_, item)| item.version.0 > txn.0) {
        true => TxnId(txn.0, txn.1, txn.2 - OFFSET),
        false => txn,
    }
}

impl Ledger {
    pub(super) fn intent(&self, update: TxnId) -> Option<TxnId> {
        let intent = intent_of(update);
        let writes = &self.updates.get(&intent)?.writes;
        (update_of(intent, writes) == update).then_some(intent)
    }

    /// The records of which one must be kept, for each update that is acknowledged and not committed.
    pub(crate) fn promised(&self) -> impl Iterator<Item = [TxnId; 2]> {
        self.promised.iter().map(|it| [*it, intent_of(*it)])
    }

    /// Takes a write of a node in `epoch`. An intent that goes in its own epoch is no longer a copy,
    /// unless its update takes its place in the same write.
    pub(crate) fn note_withdrawals(&mut self, node: NodeId, epoch: Epoch, changes: &[Change]) {
        let stages =
            |txn| (changes.iter()).any(|it| matches!(it, Change::Stage(own, _) if *own == txn));
        for change in changes {
            if let Change::Stage(txn, _) | Change::Unstage(txn) = change
                && let Some(record) = self.updates.get_mut(txn)
            {
                let update = update_of(*txn, &record.writes);
                if stages(*txn) {
                    record.withdrawn_by.remove(node);
                } else if update != *txn && txn.0 == epoch && !stages(update) {
                    record.withdrawn_by.insert(node);
                }
            }
        }
    }

    /// Takes the acknowledgement of a write of `key`, and says whether its update has an intent.
    /// Within its epoch that must be on a write quorum's disks, and later it must have been kept.
    pub(super) fn acknowledge_intent(
        &mut self,
        now: Duration,
        (update, key): (TxnId, &Key),
        own_view: Option<&View>,
    ) -> Result<bool, String> {
        let Some(intent) = self.intent(update) else {
            return Ok(false);
        };
        // One that is acknowledged in its own epoch had all locks, and so came before the other.
        if own_view.is_none() && self.hidden.contains(&(intent, key.clone())) {
            return Err("another intent hides it".into());
        }
        let fate = |txn| self.updates.get(&txn).map(|it| it.fate);
        if [update, intent].map(fate).contains(&Some(Fate::Committed)) {
            return Ok(true);
        }
        let Some(view) = own_view.filter(|_| fate(intent) == Some(Fate::Open)) else {
            return Ok(false);
        };
        view.check_copies(self.synced_by(update))?;
        self.promised.insert(update);
        let writes = self.updates[&intent].writes.iter();
        let drafts = writes.filter(|(own, _)| own == key).map(|(key, item)| {
            let (version, value) = (DRAFTED, item.value.clone());
            (key.clone(), Item { version, value })
        });
        self.shelf.commit(now, intent, &drafts.collect());
        Ok(true)
    }

    /// A view has become active with the updates that are still open. An intent among them may hide
    /// any other, which no node would then be seen to apply, so all commit now.
    pub(super) fn release_intents(&mut self, now: Duration, view: &View) -> Audit {
        let is_intent = |txn: &TxnId| update_of(*txn, &self.updates[txn].writes) != *txn;
        let earlier = self.open.iter().filter(|txn| txn.0 < self.epoch);
        let (mut intents, others): (Vec<_>, Vec<_>) = earlier.copied().partition(is_intent);
        intents.sort_by_key(|txn| self.updates[txn].writes[0].1.version);
        if !intents.is_empty() {
            let mut outranked = BTreeSet::new();
            for txn in intents.iter().rev() {
                self.take_versions(*txn)?;
                for (key, _) in self.updates[txn].writes.iter() {
                    if !outranked.insert(key.clone()) {
                        self.hidden.insert((*txn, key.clone()));
                    }
                }
            }
            for txn in others.into_iter().chain(intents) {
                self.commit(now, txn, view)?;
            }
        }
        let is_lost = |txn: &TxnId| !self.updates.contains_key(txn) || self.is_lost(*txn);
        match self.promised().find(|both| both.iter().all(is_lost)) {
            Some([txn, _]) => Err(format!("it lacks update {txn}, which was acknowledged")),
            None => Ok(()),
        }
    }
}
