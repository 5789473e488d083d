//! The steps on owners and their keys.

use std::time::Duration;

use super::Workspace;
use crate::planted::planted;
use crate::{Fate, Holding, Key, OwnerId, OwnerRecord, TxnError, Value, limits};

impl Workspace<'_> {
    pub(super) fn begin(
        &mut self,
        owner: OwnerId,
        ttl: Option<Duration>,
        note: &Value,
    ) -> Result<(), TxnError> {
        let record = OwnerRecord {
            ttl,
            has_ended: false,
            note: note.clone(),
        };
        let value = record.encode();
        if value.len() > limits::VALUE_BYTES {
            return Err(TxnError::ValueTooLong);
        } else if self.visible(&owner.key()).value.is_some() {
            // Its keys may be half gone, or its holder may count on a longer time to live.
            return self.renew(owner);
        }
        self.set(&owner.key(), Some(value));
        Ok(())
    }

    pub(super) fn renew(&mut self, owner: OwnerId) -> Result<(), TxnError> {
        let record = self.living(owner)?;
        self.set(&owner.key(), Some(record.encode()));
        Ok(())
    }

    pub(super) fn end(&mut self, owner: OwnerId) {
        if let Ok(mut record) = self.living(owner) {
            record.has_ended = true;
            self.set(&owner.key(), Some(record.encode()));
        }
    }

    pub(super) fn own(&mut self, key: &Key, owner: OwnerId, fate: Fate) -> Result<(), TxnError> {
        if !planted!(EndedOwnerTakesKeys) {
            self.living(owner)?;
        }
        let item = self.visible(key);
        if item.value.is_some() {
            let holding = Holding {
                owner,
                fate,
                version: item.version,
            };
            self.set(&Holding::key(key), Some(holding.encode()));
            self.set(&owner.index_key(key), Some(Value::new()));
        }
        Ok(())
    }

    /// Gives the record that it has removed.
    pub(super) fn disown(&mut self, key: &Key, owner: OwnerId) -> Option<Holding> {
        self.set(&owner.index_key(key), None);
        let record_key = Holding::key(key);
        let holding = Holding::decode(&self.visible(&record_key));
        let holding = holding.filter(|holding| holding.owner == owner)?;
        self.set(&record_key, None);
        Some(holding)
    }

    pub(super) fn reap(&mut self, key: &Key, owner: OwnerId) {
        let item = self.visible(key);
        let is_current = |it: &Holding| it.version == item.version || planted!(ReapsLaterWrite);
        if let Some(holding) = self.disown(key, owner).filter(is_current) {
            self.set(key, item.value.filter(|_| holding.fate == Fate::Keep));
        }
    }

    fn living(&self, owner: OwnerId) -> Result<OwnerRecord, TxnError> {
        let record = OwnerRecord::of(&self.visible(&owner.key()));
        let record = record.filter(|record| !record.has_ended);
        record.ok_or(TxnError::OwnerEnded)
    }
}
