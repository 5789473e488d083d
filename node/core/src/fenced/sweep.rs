//! Removing tombstones.
//!
//! A tombstone can go once every member has stored it and its epoch is over. No older value of
//! its key is then left on a member or in a message that would be heeded, and the key's next
//! version is higher by its epoch alone. A node that was away loses the key when it copies.

use rand::RngExt;

use super::context::{Context, Then};
use super::message::{Message, Phase, RoundId};
use crate::{DiskRequest, Instant, Items, Key, NodeId, NodeSet, Page};

#[derive(Clone, Debug, Hash)]
struct Burial {
    id: RoundId,
    tombstones: Items,
    awaited: NodeSet,
    next_after: Option<Key>,
}

/// The sweeps of one epoch.
#[derive(Clone, Debug, Hash)]
pub(super) struct Sweeper {
    epoch_began: Instant,
    next_sweep: Instant,
    burial: Option<Burial>,
}

impl Sweeper {
    pub(super) fn new(cx: &mut Context) -> Self {
        Self {
            epoch_began: cx.now(),
            next_sweep: next_sweep(cx),
            burial: None,
        }
    }

    pub(super) fn tick(&mut self, cx: &mut Context) {
        // A page that is being copied could hold an older value.
        let copying = cx.readers != cx.members || cx.view().transition.is_some();
        if cx.now() >= self.next_sweep && cx.phase == Phase::Active && !copying {
            self.scan(cx, None);
        }
    }

    /// Takes a page of tombstones. Says whether the epoch should end, so that more can go.
    pub(super) fn scanned(&mut self, cx: &mut Context, page: Page) -> bool {
        let next_after = page.next_after().cloned();
        let found = page.items.len();
        let old = page
            .items
            .into_iter()
            .filter(|(_, item)| item.version.0 < cx.epoch());
        let tombstones: Items = old.collect();
        let some_are_young = tombstones.len() < found;
        if !tombstones.is_empty() {
            let id = cx.next_round();
            cx.send_all(cx.members, Message::Bury(id, tombstones.clone()));
            self.burial = Some(Burial {
                id,
                tombstones,
                awaited: cx.members,
                next_after,
            });
        } else if next_after.is_some() {
            self.scan(cx, next_after);
        }
        some_are_young && cx.now().since(self.epoch_began) >= cx.settings.sweep_interval * 3
    }

    pub(super) fn buried(&mut self, cx: &mut Context, from: NodeId, id: RoundId) {
        let done = |burial: &mut Burial| {
            burial.id == id && burial.awaited.remove(from) && burial.awaited.is_empty()
        };
        if let Some(burial) = self.burial.take_if(done) {
            cx.send_all(cx.members, Message::Purge(burial.tombstones));
            if burial.next_after.is_some() {
                self.scan(cx, burial.next_after);
            }
        }
    }

    fn scan(&mut self, cx: &mut Context, after: Option<Key>) {
        self.next_sweep = next_sweep(cx);
        let tombstones_only = true;
        cx.ask_disk(
            DiskRequest::Scan {
                after,
                tombstones_only,
            },
            Then::Sweep,
        );
    }
}

/// At a random time, so that one node usually does the work for all.
fn next_sweep(cx: &mut Context) -> Instant {
    let share = cx.io.rng.random_range(0.5..1.5);
    cx.now() + cx.settings.sweep_interval.mul_f64(share)
}
