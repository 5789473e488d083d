//! The ranges of which a replica holds every item in memory, in order.
//!
//! Every change goes through here on its way to storage, so a range can be read at one instant
//! however many scans it took to load.

use std::collections::{BTreeMap, VecDeque};

use crate::claims::RangeClaim;
use crate::planted::planted;
use crate::range_set::RangeSet;
use crate::reading::{covered, entry_bytes};
use crate::{Item, Key, KeyRange, Page, Value, limits};

/// What an entry costs beside its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 192;
/// So many reads may load at once, each up to [`limits::RANGE_BYTES`] past the capacity.
const MAX_SCANS: usize = 8;

/// What a read may still pass over, and what it may still send.
pub(super) struct Allowance {
    stored_bytes: usize,
    sent_bytes: usize,
    /// The first entry that finds no room is sent all the same. If it is outdated, the coordinator
    /// can then mend it and get further.
    is_overdrawn: bool,
}

/// What an entry leaves of an allowance.
enum Room {
    Enough,
    /// It is the last of its page.
    Overdrawn,
    None,
}

impl Allowance {
    pub(super) fn new(sent_bytes: usize) -> Self {
        Self {
            stored_bytes: limits::RANGE_BYTES,
            sent_bytes,
            is_overdrawn: false,
        }
    }

    fn take(&mut self, key: &Key, item: &Item, with_value: bool) -> Room {
        let stored = entry_bytes(key, item.value_bytes());
        let sent = if with_value {
            stored
        } else {
            entry_bytes(key, 0)
        };
        if stored > self.stored_bytes {
            Room::None
        } else if sent <= self.sent_bytes {
            self.stored_bytes -= stored;
            self.sent_bytes -= sent;
            Room::Enough
        } else if std::mem::replace(&mut self.is_overdrawn, true) {
            Room::None
        } else {
            Room::Overdrawn
        }
    }
}

/// What must be scanned before a read can go on: a range, up to so many keys that have values.
pub(super) struct Gap {
    pub(super) range: KeyRange,
    pub(super) keys: u32,
}

#[derive(Clone, Debug, Hash)]
struct Scan {
    range: KeyRange,
    /// The changes that reach storage after it.
    missed: Vec<(Key, Item)>,
}

/// Over its capacity it forgets everything, but only between scans, so that every read can finish.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Spans {
    known: RangeSet,
    items: BTreeMap<Key, Item>,
    /// At storage, oldest first.
    scans: VecDeque<Scan>,
    bytes: usize,
    capacity_bytes: usize,
}

impl Spans {
    pub(super) fn new(capacity_bytes: usize) -> Self {
        Self {
            capacity_bytes,
            ..Self::default()
        }
    }

    pub(super) fn read(&self, claim: &RangeClaim, allowance: &mut Allowance) -> Result<Page, Gap> {
        let (range, extent) = (&claim.range, claim.extent);
        let reach = self.known.reach(range.start()).unwrap_or(range.start());
        let reach = reach.min(range.end());
        let entries = self.items.range::<Key, _>(range.start()..reach);
        let (mut count, mut keys, mut more) = (0, extent.keys, false);
        for (key, item) in entries.clone() {
            match (keys > 0).then(|| allowance.take(key, item, extent.values)) {
                Some(Room::Enough) => keys -= u32::from(item.value.is_some()),
                Some(Room::Overdrawn) => keys = 0,
                Some(Room::None) | None => {
                    more = true;
                    break;
                }
            }
            count += 1;
        }
        if !more && reach < range.end() {
            // One more key shows whether the page is the last, so all replicas say the same.
            let (range, keys) = (range.starting_at(reach.clone()), keys.saturating_add(1));
            return Err(Gap { range, keys });
        }
        let mut items = Vec::with_capacity(count);
        for (key, Item { version, value }) in entries.take(count) {
            let value = match (value, extent.values) {
                (None, _) if planted!(RangeWithoutTombstones) => continue,
                (Some(_), false) => Some(Value::new()),
                _ => value.clone(),
            };
            let version = *version;
            items.push((key.clone(), Item { version, value }));
        }
        Ok(Page { items, more })
    }

    /// Takes a change. The default item stands for a removal.
    pub(super) fn note(&mut self, key: &Key, item: &Item) {
        for scan in &mut self.scans {
            if scan.range.contains(key) && !planted!(ScanMissesWrites) {
                scan.missed.push((key.clone(), item.clone()));
            }
        }
        if self.known.contains(key) {
            self.set(key.clone(), item.clone());
        }
    }

    /// Whether a further read may begin to scan, perhaps after [`Self::trim`].
    pub(super) fn has_turn(&self) -> bool {
        self.scans.is_empty() || (self.scans.len() < MAX_SCANS && self.bytes <= self.capacity_bytes)
    }

    pub(super) fn begin_scan(&mut self, range: KeyRange) {
        let missed = Vec::new();
        self.scans.push_back(Scan { range, missed });
    }

    /// Takes the reply to the oldest scan. Storage may have gone past its range.
    pub(super) fn finish_scan(&mut self, page: Page) {
        let Some(Scan { range, missed }) = self.scans.pop_front() else {
            return;
        };
        let part = covered(&range, &page);
        for (key, item) in page.items.into_iter().chain(missed) {
            if part.contains(&key) {
                self.set(key, item);
            }
        }
        self.bytes += part.start().len() + part.end().len() + ENTRY_OVERHEAD_BYTES;
        self.known.insert(&part);
    }

    /// Says whether it has forgotten anything.
    pub(super) fn trim(&mut self) -> bool {
        let is_due = self.bytes > self.capacity_bytes && self.scans.is_empty();
        if is_due {
            (self.known, self.items, self.bytes) = Default::default();
        }
        is_due
    }

    fn set(&mut self, key: Key, item: Item) {
        let overhead = key.len() + ENTRY_OVERHEAD_BYTES;
        let former = if item == Item::default() {
            self.items.remove(&key)
        } else {
            self.bytes += overhead + item.value_bytes();
            self.items.insert(key, item)
        };
        self.bytes -= former.map_or(0, |former| overhead + former.value_bytes());
    }
}
