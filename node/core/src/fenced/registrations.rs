//! The watches that wait to hear from a replica when something that they have read changes.
//!
//! A registration fires once. One that is lost or finds no room costs only time, since its
//! coordinator reads again by itself.

use std::collections::{BTreeMap, BTreeSet};

use super::context::Context;
use super::message::{Message, WatchId};
use crate::claims::Claims;
use crate::table::Table;
use crate::{Instant, Key, KeyRange, NodeId};

const MAX_BYTES: usize = 64 << 20;
/// What a range costs beside its keys.
const RANGE_OVERHEAD_BYTES: usize = 320;

/// A coordinator, and its name for a watch.
pub(super) type Watcher = (NodeId, WatchId);

#[derive(Clone, Debug, Hash)]
struct Registration {
    ranges: Vec<KeyRange>,
    made: Instant,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Registrations {
    all: BTreeMap<Watcher, Registration>,
    /// By what all keys of a range begin with, so that a write looks at few.
    by_stem: Table<Key, BTreeSet<Watcher>>,
    /// How many of those stems have each length.
    stem_lengths: BTreeMap<usize, usize>,
    bytes: usize,
    last_pruned: Instant,
    fired: BTreeMap<NodeId, Vec<WatchId>>,
}

fn stem(range: &KeyRange) -> Key {
    let pairs = range.start().iter().zip(range.end());
    let length = pairs.take_while(|(a, b)| a == b).count();
    range.start().slice(..length)
}

fn bytes(ranges: &[KeyRange]) -> usize {
    let bytes = |it: &KeyRange| it.start().len() + it.end().len() + RANGE_OVERHEAD_BYTES;
    ranges.iter().map(bytes).sum()
}

impl Registrations {
    pub(super) fn add(&mut self, watcher: Watcher, claims: &Claims, now: Instant) {
        self.remove(watcher);
        let keys = claims.keys.iter().map(|(key, _)| KeyRange::of_key(key));
        let ranges = claims.ranges.iter().map(|claim| claim.range.clone());
        let ranges: Vec<_> = keys.chain(ranges).collect();
        if self.bytes + bytes(&ranges) > MAX_BYTES {
            return;
        }
        self.bytes += bytes(&ranges);
        for stem in ranges.iter().map(stem) {
            let length = stem.len();
            let watchers = self.by_stem.entry(stem).or_insert_with(|| {
                *self.stem_lengths.entry(length).or_default() += 1;
                BTreeSet::new()
            });
            watchers.insert(watcher);
        }
        self.all.insert(watcher, Registration { ranges, made: now });
    }

    /// Fires the registrations on a key that has changed. [`Self::tell`] must follow.
    pub(super) fn note(&mut self, key: &Key) {
        if self.all.is_empty() {
            return;
        }
        let lengths = self.stem_lengths.range(..=key.len());
        let near = lengths.filter_map(|(length, _)| self.by_stem.get(&key[..*length]));
        let is_hit = |watcher: &&Watcher| {
            let ranges = &self.all[*watcher].ranges;
            ranges.iter().any(|range| range.contains(key))
        };
        let hit: BTreeSet<_> = near.flatten().filter(is_hit).copied().collect();
        for watcher @ (coordinator, watch) in hit {
            self.remove(watcher);
            self.fired.entry(coordinator).or_default().push(watch);
        }
    }

    pub(super) fn tell(&mut self, cx: &mut Context) {
        while let Some((coordinator, watches)) = self.fired.pop_first() {
            cx.send(coordinator, Message::Changed(watches));
        }
    }

    /// Forgets the watches that would have registered again if they still stood.
    pub(super) fn prune(&mut self, cx: &Context) {
        let (now, refresh) = (cx.now(), cx.timing.watch_refresh);
        if now.since(self.last_pruned) < refresh {
            return;
        }
        self.last_pruned = now;
        let old = self.all.iter();
        let old = old.filter(|(_, it)| now.since(it.made) > refresh + refresh / 2);
        for watcher in old.map(|(watcher, _)| *watcher).collect::<Vec<_>>() {
            self.remove(watcher);
        }
    }

    fn remove(&mut self, watcher: Watcher) {
        let Some(Registration { ranges, .. }) = self.all.remove(&watcher) else {
            return;
        };
        self.bytes -= bytes(&ranges);
        for stem in ranges.iter().map(stem) {
            let watchers = self.by_stem.get_mut(&stem);
            if watchers.is_some_and(|it| it.remove(&watcher) && it.is_empty()) {
                self.by_stem.remove(&stem);
                let others = self.stem_lengths.remove(&stem.len()).unwrap_or(1) - 1;
                (self.stem_lengths).extend((others > 0).then_some((stem.len(), others)));
            }
        }
    }
}
