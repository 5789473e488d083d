//! The steps on ranges. A step that needs more of a range than was read fails, and never guesses.

use super::Workspace;
use crate::claims::Extent;
use crate::range::successor;
use crate::{Fingerprint, Item, Key, KeyRange, Listing, TxnError, Version, limits};

impl Workspace<'_> {
    pub(super) fn list(
        &self,
        range: &KeyRange,
        extent: Extent,
        is_paged: bool,
        room: usize,
    ) -> Result<Item, TxnError> {
        let known = self.known(range, extent);
        let mut next = (known != range).then(|| known.end().clone());
        if next.is_some() && (!is_paged || known.is_empty()) {
            return Err(TxnError::RangeTooLarge);
        }
        // The listing has yet to say where the next begins.
        let mut room = room.saturating_sub(limits::KEY_BYTES + Listing::ENTRY_BYTES);
        let mut entries: Vec<(&Key, Version, &[u8])> = Vec::new();
        for (key, item) in self.live(known) {
            let value = item.value.as_deref().filter(|_| extent.values);
            let value = value.unwrap_or_default();
            let bytes = key.len() + value.len() + Listing::ENTRY_BYTES;
            let is_full = entries.len() == extent.keys as usize || bytes > room;
            if let Some((last, ..)) = entries.last().filter(|_| is_paged && is_full) {
                next = Some(successor(last));
                break;
            }
            room = room.saturating_sub(bytes);
            entries.push((key, item.version, value));
        }
        Ok(Listing::pack(&entries, next.as_ref()))
    }

    pub(super) fn count(&self, range: &KeyRange) -> Result<Item, TxnError> {
        let count = self.live(self.whole(range)?).count();
        Ok(Item {
            version: Version::default(),
            value: Some(count.to_string().into()),
        })
    }

    pub(super) fn delete_range(&mut self, range: &KeyRange) -> Result<(), TxnError> {
        for slot in self.whole(range)?.among(&self.keys) {
            if self.items[slot].value.is_some() {
                self.set_at(slot, None);
            }
        }
        Ok(())
    }

    pub(super) fn has_at_most(&self, range: &KeyRange, most: u32) -> Result<bool, TxnError> {
        let known = self.known(range, Extent::beyond(most));
        match self.live(known).nth(most as usize) {
            Some(_) => Ok(false),
            None if known == range => Ok(true),
            None => Err(TxnError::RangeTooLarge),
        }
    }

    pub(super) fn fingerprint(&self, range: &KeyRange) -> Result<Fingerprint, TxnError> {
        Ok(Fingerprint::of(self.live(self.whole(range)?)))
    }

    /// The first part of `range`, of which all keys are here.
    fn known(&self, range: &KeyRange, extent: Extent) -> &KeyRange {
        let serves =
            |claim: &super::RangeClaim| claim.range == *range && claim.extent.includes(extent);
        let parts = self.ranges.iter().filter(|(claim, _)| serves(claim));
        let longest = parts.map(|(_, part)| part).max();
        longest.expect("every range of a transaction is claimed")
    }

    fn whole<'r>(&self, range: &'r KeyRange) -> Result<&'r KeyRange, TxnError> {
        let is_known = self.known(range, Extent::ALL_KEYS) == range;
        is_known.then_some(range).ok_or(TxnError::RangeTooLarge)
    }

    fn live(&self, range: &KeyRange) -> impl Iterator<Item = (&Key, &Item)> {
        let entry = |slot: usize| (&self.keys[slot].0, &self.items[slot]);
        let entries = range.among(&self.keys).map(entry);
        entries.filter(|(_, item)| item.value.is_some())
    }
}
