//! Salvage keeps its word.

use circlet_core::{Item, NodeSet, Salvage, TxnId};

use super::Cluster;
use crate::audit::Audit;

impl Cluster {
    /// Unless it voices a doubt, a salvage of these disks has every committed update and no lost one.
    pub(crate) fn check_salvage(&self, disks: NodeSet) -> Audit {
        let stored = disks.iter().map(|id| (id, self.disk(id).remains().0));
        let salvage = match Salvage::assess(&stored.collect()) {
            Ok(salvage) if salvage.doubt.is_none() && !self.auditor.is_forced => salvage,
            _ => return Ok(()),
        };
        let ledger = &self.auditor.ledger;
        if let Some((txn, _)) = salvage.staged.iter().find(|(txn, _)| ledger.is_lost(*txn)) {
            return Err(format!("a salvage of {disks} revives update {txn}"));
        }
        let is_kept = |txn: &TxnId| salvage.staged.iter().any(|(kept, _)| kept == txn);
        if let Some([txn, _]) = ledger.promised().find(|both| !both.iter().any(is_kept)) {
            return Err(format!(
                "a salvage of {disks} has no doubt, and lacks update {txn}"
            ));
        }
        let sources = salvage.sources.iter();
        let sources: Vec<_> = sources.map(|id| self.disk(id).remains().1).collect();
        for (key, _, newest) in ledger.newest() {
            let writes = salvage.staged.iter().flat_map(|(_, writes)| writes.iter());
            let staged = writes.filter(|(own, _)| own == key).map(|(_, item)| item);
            let items = sources.iter().filter_map(|items| items.get(key));
            let (absent, found) = (Item::default(), items.chain(staged));
            let found = found.max_by_key(|item| item.version).unwrap_or(&absent);
            if found.version < newest.version && (found.value.is_some() || newest.value.is_some()) {
                let version = newest.version;
                return Err(format!(
                    "a salvage of {disks} has no doubt, and lacks version {version} of key {key:?}"
                ));
            }
        }
        Ok(())
    }
}
