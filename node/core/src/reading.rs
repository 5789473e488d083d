//! What replicas hold under some claims, and the merger of their answers.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::Xxh3Default;

use crate::claims::{Claims, RangeClaim};
use crate::planted::planted;
use crate::range::successor;
use crate::{Fingerprint, Item, Items, Key, KeyRange, Page, limits};

/// Whether these values are more than one transaction may read.
pub(crate) fn are_too_large<'a>(items: impl IntoIterator<Item = &'a Item>) -> bool {
    items.into_iter().map(Item::value_bytes).sum::<usize>() > limits::READ_BYTES
}

/// The bytes that the ranges of a reading may take beside these items.
pub(crate) fn room_beside(items: &[Item]) -> usize {
    limits::READ_BYTES.saturating_sub(items.iter().map(Item::value_bytes).sum())
}

/// At least the bytes that a key of a range takes in a message.
pub(crate) fn entry_bytes(key: &Key, value_bytes: usize) -> usize {
    key.len() + value_bytes + limits::RANGE_KEY_OVERHEAD_BYTES
}

/// The part of `range` of which `page` has every key.
pub(crate) fn covered(range: &KeyRange, page: &Page) -> KeyRange {
    match (page.more, page.items.last()) {
        (false, _) => range.clone(),
        (true, Some((last, _))) => range.ending_at(successor(last)),
        (true, None) => range.ending_at(range.start().clone()),
    }
}

#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Reading {
    /// One for each key.
    pub(crate) items: Vec<Item>,
    /// One for each range, from its start, with tombstones. A value that is not needed is empty.
    pub(crate) pages: Vec<Page>,
}

impl From<Vec<Item>> for Reading {
    fn from(items: Vec<Item>) -> Self {
        let pages = Vec::new();
        Self { items, pages }
    }
}

impl Reading {
    pub(crate) fn fits(&self, claims: &Claims) -> bool {
        let fits = |(page, claim): (&Page, &RangeClaim)| {
            page.items.is_sorted_by(|a, b| a.0 < b.0)
                && claim.range.among(&page.items).len() == page.items.len()
        };
        (self.items.len(), self.pages.len()) == (claims.keys.len(), claims.ranges.len())
            && self.pages.iter().zip(&claims.ranges).all(fits)
    }

    /// Cuts the pages to what a transaction may read, and says whether they had more.
    pub(crate) fn cut(&mut self) -> bool {
        let (mut room, mut is_cut) = (room_beside(&self.items), false);
        for page in &mut self.pages {
            let fitting = page.items.iter().map_while(|(key, item)| {
                room = room.checked_sub(entry_bytes(key, item.value_bytes()))?;
                Some(())
            });
            let fitting = fitting.count();
            if fitting < page.items.len() {
                page.items.truncate(fitting);
                (page.more, is_cut) = (true, true);
            }
        }
        is_cut
    }

    /// Stands for all that [`Self::has_versions_of`] compares, tombstones too.
    pub(crate) fn digest(&self) -> Fingerprint {
        let mut hash = Xxh3Default::new();
        for item in &self.items {
            Fingerprint::add(&mut hash, &[], item.version);
        }
        for page in &self.pages {
            hash.update(&(2 * page.items.len() as u64 + u64::from(page.more)).to_le_bytes());
            for (key, item) in &page.items {
                Fingerprint::add(&mut hash, key, item.version);
            }
        }
        hash.digest128().into()
    }

    pub(crate) fn has_versions_of(&self, other: &Self) -> bool {
        let mut items = self.items.iter().zip(&other.items);
        let mut pages = self.pages.iter().zip(&other.pages);
        items.all(|(a, b)| a.version == b.version) && pages.all(|(a, b)| are_alike(a, b))
    }
}

fn are_alike(one: &Page, other: &Page) -> bool {
    let mut items = one.items.iter().zip(&other.items);
    (one.more, one.items.len()) == (other.more, other.items.len())
        && items.all(|(a, b)| a.1.version == b.1.version && a.0 == b.0)
}

/// The highest version of each key, as far as all answers reach.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Merger {
    highest: Option<Reading>,
    differs: bool,
    /// The keys of ranges that some answer lacked or had in an older version.
    disputed: BTreeSet<Key>,
}

impl Merger {
    /// `reading` must fit the claims.
    pub(crate) fn add(&mut self, reading: Reading) {
        let Some(highest) = &mut self.highest else {
            self.highest = Some(reading);
            return;
        };
        for (highest, item) in highest.items.iter_mut().zip(reading.items) {
            self.differs |= highest.version != item.version;
            highest.keep_newer(item);
        }
        for (highest, page) in highest.pages.iter_mut().zip(reading.pages) {
            if !are_alike(highest, &page) {
                self.differs = true;
                *highest = merge(std::mem::take(highest), page, &mut self.disputed);
            }
        }
    }

    /// The digest of the answers so far, if there are any and all are the same.
    pub(crate) fn digest(&self) -> Option<Fingerprint> {
        let highest = self.highest.as_ref().filter(|_| !self.differs);
        highest.map(Reading::digest)
    }

    /// Only with all answers are the highest versions sure to be the newest.
    pub(crate) fn finish(self, claims: &Claims) -> Merged {
        let mut highest = self.highest.unwrap_or_default();
        let is_cut = highest.cut();
        let (mut lacking, mut stops_short) = (Vec::new(), false);
        let pages = highest.pages.iter().zip(&claims.ranges);
        for (page, claim) in pages.filter(|_| self.differs) {
            let is_whole = |item: &Item| claim.extent.values || item.value.is_none();
            let items = page.items.iter();
            let items = items.filter(|(key, item)| is_whole(item) && self.disputed.contains(key));
            lacking.extend(items.cloned());
            stops_short |= page.more && claim.extent.values;
        }
        Merged {
            highest,
            lacking: (!lacking.is_empty()).then(|| lacking.into()),
            differs: self.differs,
            is_stunted: stops_short && !is_cut,
        }
    }
}

/// What all answers come to.
pub(crate) struct Merged {
    /// Cut to fit in a message.
    pub(crate) highest: Reading,
    /// The keys of its ranges that some replica lacks.
    pub(crate) lacking: Option<Items>,
    /// The answers were not all the same.
    pub(crate) differs: bool,
    /// A range stops short though the newest values leave room, as outdated ones took it up.
    pub(crate) is_stunted: bool,
}

fn merge(one: Page, other: Page, disputed: &mut BTreeSet<Key>) -> Page {
    // A page that is cut short says nothing of the keys after its last.
    let cut = [&one, &other].into_iter().filter(|page| page.more);
    let lasts = cut.map(|page| page.items.last().map(|(key, _)| key.clone()));
    let last = match planted!(MergeReachesFurthest) {
        true => lasts.max(),
        false => lasts.min(),
    };
    let is_reached = |key: &Key| match &last {
        Some(last) => last.as_ref().is_some_and(|last| key <= last),
        None => true,
    };
    let mut all = one.items;
    all.extend(other.items);
    all.retain(|(key, _)| is_reached(key));
    all.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.version.cmp(&a.1.version)));
    for answers in all.chunk_by(|a, b| a.0 == b.0) {
        if !matches!(answers, [a, b] if a.1.version == b.1.version) {
            disputed.insert(answers[0].0.clone());
        }
    }
    all.dedup_by(|older, newest| older.0 == newest.0);
    Page {
        items: all,
        more: last.is_some(),
    }
}
