//! What a transaction does, given the items that it has claimed.

mod owners;
mod ranges;

use std::borrow::Cow;
use std::collections::BTreeMap;

use crate::claims::{Access, Claim, Claims, Extent, RangeClaim};
use crate::reading::{Reading, covered};
use crate::{
    Epoch, Guard, Item, Key, KeyRange, Op, Outcome, Txn, TxnError, Value, Version, limits,
};

/// The items of some claims, changed by the transactions that run on them.
pub(crate) struct Workspace<'a> {
    /// Sorted: the keys that were claimed, and those that were found in ranges.
    keys: Cow<'a, [Claim]>,
    items: Vec<Item>,
    /// Each range, with the part of which all keys are here.
    ranges: Vec<(&'a RangeClaim, KeyRange)>,
    written: Vec<usize>,
    /// Of the transaction that is running: its epoch, and the items that it has replaced.
    epoch: Epoch,
    undo: BTreeMap<usize, Item>,
}

impl<'a> Workspace<'a> {
    /// `items` has the current item of each claim.
    pub(crate) fn new(claims: impl Into<Cow<'a, [Claim]>>, items: Vec<Item>) -> Self {
        let keys = claims.into();
        assert_eq!(keys.len(), items.len());
        Self {
            keys,
            items,
            ranges: Vec::new(),
            written: Vec::new(),
            epoch: Epoch::default(),
            undo: BTreeMap::new(),
        }
    }

    /// `reading` must fit `claims`.
    pub(crate) fn of(claims: &'a Claims, reading: Reading) -> Self {
        if claims.ranges.is_empty() {
            return Self::new(&*claims.keys, reading.items);
        }
        let pages = claims.ranges.iter().zip(&reading.pages);
        let ranges = pages.map(|(claim, page)| (claim, covered(&claim.range, page)));
        let ranges = ranges.collect();
        let keys = claims.keys.iter().map(|(key, _)| key.clone());
        let mut all: Vec<_> = keys.zip(reading.items).collect();
        all.extend(reading.pages.into_iter().flat_map(|page| page.items));
        // A key may come with its value for one claim, and without it for another.
        let worth = |item: &Item| (item.version, item.value.as_ref().map(Value::len));
        all.sort_by(|a, b| a.0.cmp(&b.0).then_with(|| worth(&b.1).cmp(&worth(&a.1))));
        all.dedup_by(|next, best| next.0 == best.0);
        let entries = all.into_iter();
        let (keys, items): (Vec<_>, _) = entries.map(|it| ((it.0, Access::Read), it.1)).unzip();
        Self {
            ranges,
            ..Self::new(keys, items)
        }
    }

    /// Runs a transaction whose claims are all among these. One that fails changes nothing.
    pub(crate) fn run(&mut self, txn: &Txn, epoch: Epoch) -> Result<Outcome, TxnError> {
        self.epoch = epoch;
        let result = self.try_run(txn);
        while let Some((slot, before)) = self.undo.pop_first() {
            match result {
                Ok(_) => self.written.push(slot),
                Err(_) => self.items[slot] = before,
            }
        }
        result
    }

    /// The final item of each key that was written, in order.
    pub(crate) fn into_writes(mut self) -> Vec<(Key, Item)> {
        self.written.sort_unstable();
        self.written.dedup();
        let take = |&slot: &usize| {
            let item = std::mem::take(&mut self.items[slot]);
            (self.keys[slot].0.clone(), item)
        };
        self.written.iter().map(take).collect()
    }

    fn try_run(&mut self, txn: &Txn) -> Result<Outcome, TxnError> {
        let mut guards_held = true;
        for guard in &txn.guards {
            guards_held = guards_held && self.holds(guard)?;
        }
        let (mut reads, mut room) = (Vec::new(), limits::READ_BYTES);
        for op in txn.branch(guards_held) {
            if let Some(item) = self.apply(op, room)? {
                let left = room.checked_sub(item.value_bytes());
                room = left.ok_or(TxnError::ReadTooLarge)?;
                reads.push(item);
            }
        }
        Ok(Outcome { guards_held, reads })
    }

    /// Gives what the operation reads, for which `room` bytes are left.
    fn apply(&mut self, op: &Op, room: usize) -> Result<Option<Item>, TxnError> {
        match op {
            Op::Read(key) => return Ok(Some(self.visible(key))),
            Op::List(range, limit) | Op::ListKeys(range, limit) => {
                let extent = Extent::of_listing(*limit, matches!(op, Op::List(..)));
                return self.list(range, extent, limit.is_some(), room).map(Some);
            }
            Op::Count(range) => return self.count(range).map(Some),
            Op::Write(key, value) => self.set(key, Some(value.clone())),
            Op::Delete(key) => self.set(key, None),
            Op::Append(key, suffix) => {
                let head = self.visible(key).value.unwrap_or_default();
                if head.len() + suffix.len() > limits::VALUE_BYTES {
                    return Err(TxnError::ValueTooLong);
                }
                self.set(key, Some([&head[..], suffix].concat().into()));
            }
            Op::Add(key, amount) => {
                let sum = self.integer(key)?.checked_add(*amount);
                let sum = sum.ok_or_else(|| TxnError::Overflow(key.clone()))?;
                self.set(key, Some(sum.to_string().into()));
            }
            Op::DeleteRange(range) => self.delete_range(range)?,
            Op::Wait(_) => {}
            Op::Begin(owner, ttl, note) => self.begin(*owner, *ttl, note)?,
            Op::Renew(owner) => self.renew(*owner)?,
            Op::End(owner) => self.end(*owner),
            Op::Own(key, owner, fate) => self.own(key, *owner, *fate)?,
            Op::Disown(key, owner) => drop(self.disown(key, *owner)),
            Op::Reap(key, owner) => self.reap(key, *owner),
        }
        Ok(None)
    }

    fn holds(&self, guard: &Guard) -> Result<bool, TxnError> {
        Ok(match guard {
            Guard::Equals(key, value) => self.visible(key).value == *value,
            Guard::Version(key, version) => self.visible(key).version == *version,
            Guard::AtLeast(key, least) => self.integer(key)? >= *least,
            Guard::AtMostKeys(range, most) => self.has_at_most(range, *most)?,
            Guard::Unchanged(range, fingerprint) => self.fingerprint(range)? == *fingerprint,
        })
    }

    fn set(&mut self, key: &Key, value: Option<Value>) {
        self.set_at(self.slot(key), value);
    }

    fn set_at(&mut self, slot: usize, value: Option<Value>) {
        let item = &mut self.items[slot];
        self.undo.entry(slot).or_insert_with(|| {
            let before = item.clone();
            item.version = item.version.next(self.epoch);
            before
        });
        item.value = value;
    }

    /// A tombstone looks like a key never written, so that removing it changes nothing.
    fn visible(&self, key: &Key) -> Item {
        let mut item = self.items[self.slot(key)].clone();
        if item.value.is_none() {
            item.version = Version::default();
        }
        item
    }

    fn integer(&self, key: &Key) -> Result<i64, TxnError> {
        let Some(value) = &self.items[self.slot(key)].value else {
            return Ok(0);
        };
        let number = str::from_utf8(value)
            .ok()
            .and_then(|text| text.parse().ok());
        number.ok_or_else(|| TxnError::NotAnInteger(key.clone()))
    }

    fn slot(&self, key: &Key) -> usize {
        let found = self.keys.binary_search_by(|claim| claim.0.cmp(key));
        found.expect("every key of a transaction is claimed")
    }
}

#[cfg(test)]
mod tests;
