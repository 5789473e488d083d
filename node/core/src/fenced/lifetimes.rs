//! When each owner that a replica has seen may be ended.
//!
//! A replica sees a renewal after its holder has sent it, and waits a ninth longer than the time to
//! live, which covers the drift of both clocks. So the holder's own count runs out first.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::context::Context;
use crate::planted::planted;
use crate::{Instant, Item, Key, OwnerId, OwnerRecord, Version};

#[derive(Clone, Copy, Debug, Hash)]
struct Lifetime {
    version: Version,
    /// `None` for one that never expires, or is being reaped.
    due: Option<Instant>,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Lifetimes {
    seen: BTreeMap<OwnerId, Lifetime>,
    due: BTreeSet<(Instant, OwnerId)>,
}

impl Lifetimes {
    pub(super) fn len(&self) -> usize {
        self.seen.len()
    }

    pub(super) fn version(&self, owner: OwnerId) -> Option<Version> {
        self.seen.get(&owner).map(|lifetime| lifetime.version)
    }

    /// Takes a change to any key.
    pub(super) fn note(&mut self, cx: &Context, key: &Key, item: &Item) {
        if let Some(owner) = OwnerId::of_key(key) {
            self.see(cx, owner, item);
        }
    }

    /// Begins the count for an owner's record.
    pub(super) fn see(&mut self, cx: &Context, owner: OwnerId, item: &Item) {
        let former = self.seen.remove(&owner);
        if let Some(due) = former.and_then(|former| former.due) {
            self.due.remove(&(due, owner));
        }
        let Some(record) = OwnerRecord::of(item) else {
            return;
        };
        let wait = match record.ttl {
            _ if record.has_ended => Some(Duration::ZERO),
            Some(ttl) if planted!(ExpiryIgnoresDrift) => Some(ttl),
            ttl => ttl.map(|ttl| ttl + ttl / 9),
        };
        let (version, due) = (item.version, None);
        self.seen.insert(owner, Lifetime { version, due });
        if let Some(wait) = wait {
            self.schedule(owner, cx.now() + wait + stagger(cx, owner));
        }
    }

    /// Does nothing for an owner that has a time already.
    pub(super) fn schedule(&mut self, owner: OwnerId, at: Instant) {
        if let Some(lifetime @ Lifetime { due: None, .. }) = self.seen.get_mut(&owner) {
            lifetime.due = Some(at);
            self.due.insert((at, owner));
        }
    }

    /// An owner whose time is over, if its record still has this version.
    pub(super) fn take_due(&mut self, now: Instant) -> Option<(OwnerId, Version)> {
        self.due.first().filter(|(at, _)| now >= *at)?;
        let (_, owner) = self.due.pop_first()?;
        let lifetime = self.seen.get_mut(&owner)?;
        lifetime.due = None;
        Some((owner, lifetime.version))
    }
}

/// Members take turns, so that one usually does the work for all.
fn stagger(cx: &Context, owner: OwnerId) -> Duration {
    let members = cx.quorums.members;
    let earlier = members.iter().filter(|id| *id < cx.me()).count();
    let turn = (earlier + usize::from(u128::from(owner) as u8)).checked_rem(members.len());
    cx.timing.heartbeat * turn.unwrap_or(0) as u32
}
