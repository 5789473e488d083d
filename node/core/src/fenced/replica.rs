//! A node as the holder of data: it answers reads, grants locks, and stages and applies writes.

use super::changes::Changes;
use super::context::{Context, Then};
use super::intent::{intent_of, is_intent};
use super::lifetimes::Lifetimes;
use super::message::{Message, Refusal, RoundId, WatchId};
use super::registrations::Registrations;
use super::scan_queue::ScanQueue;
use super::spans::{Allowance, Gap, Spans};
use super::staged::{Staged, least_bytes};
use crate::cache::{Cache, Pinned};
use crate::claims::Claims;
use crate::locks::{GrantId, Locks, Notice, Timestamp};
use crate::planted::planted;
use crate::reading::{Reading, are_too_large, covered, room_beside};
use crate::{
    Change, DiskRequest, Epoch, Instant, Item, Items, Key, Mark, NodeId, Page, TxnId, limits,
};

/// A query on a range waits for staged writes so often, and is then told to take locks.
const RANGE_WAITS: u8 = 2;

/// Work that needs its keys in the cache.
#[derive(Clone, Debug, Hash)]
pub(super) enum Job {
    Answer(Asker, Claims),
    Store(Purpose, Items),
}

#[derive(Clone, Copy, Debug, Hash)]
pub(super) enum Asker {
    Query {
        coordinator: NodeId,
        round: RoundId,
        watch: Option<WatchId>,
        /// It wants only a digest.
        is_brief: bool,
        /// How often it has waited for a staged write.
        waits: u8,
    },
    Update(TxnId, GrantId),
}

#[derive(Clone, Copy, Debug, Hash)]
pub(super) enum Purpose {
    Release(TxnId),
    Learn,
    Bury(NodeId, RoundId),
    Purge,
    /// A copied page, which overrules whatever is stored from before this epoch.
    Adopt(RoundId, Epoch),
    CatchUp(RoundId),
    /// Void from this time on, when a sweep could have removed a tombstone that outranks an item.
    Repair(RoundId, Instant),
}

/// Why items cannot be read now.
pub(super) enum Obstacle {
    Staged(Key),
    NotCached,
    NotScanned(Gap),
    NoLease,
    TooLarge,
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Replica {
    cache: Cache,
    spans: Spans,
    scan_queue: ScanQueue,
    locks: Locks,
    pub(super) registrations: Registrations,
    pub(super) lifetimes: Lifetimes,
    /// A key has had so many writes in this epoch that it should end.
    pub(super) wants_new_epoch: bool,
    pub(super) staged: Staged,
    pub(super) changes: Changes,
    pub(super) reads_served: u64,
}

impl Replica {
    pub(super) fn new(cx: &mut Context, mut records: Vec<(TxnId, Items)>) -> Self {
        // Version 1 could stage a write at its coordinator that no message can carry to the rest
        // of its quorum. That never committed, and would keep any view from becoming active.
        let unsendable = records.extract_if(.., |it| least_bytes(&it.1) > limits::MESSAGE_BYTES);
        cx.write(unsendable.map(|(txn, _)| Change::Unstage(txn)).collect());
        Self {
            cache: Cache::new(cx.settings.cache_bytes),
            spans: Spans::new(cx.settings.cache_bytes / 4),
            scan_queue: ScanQueue::default(),
            locks: Locks::default(),
            registrations: Registrations::default(),
            lifetimes: Lifetimes::default(),
            wants_new_epoch: false,
            staged: Staged::load(records),
            changes: Changes::new(cx.settings.cache_bytes / 2),
            reads_served: 0,
        }
    }

    pub(super) fn lock_count(&self) -> usize {
        self.locks.len()
    }

    /// Drops the locks, watches and waiting reads of the epoch that has ended.
    pub(super) fn leave_epoch(&mut self) {
        self.locks = Locks::default();
        (self.registrations, self.wants_new_epoch) = Default::default();
        self.staged.drop_waiting_reads();
        self.scan_queue = ScanQueue::default();
    }

    pub(super) fn release_all(&mut self, cx: &mut Context) {
        for txn in self.staged.txns() {
            self.release(cx, txn);
        }
    }

    pub(super) fn lock(&mut self, cx: &mut Context, txn: TxnId, at: Timestamp, claims: Claims) {
        cx.lamport = cx.lamport.max(at);
        if !self.staged.contains(txn) {
            let notices = self.locks.request(txn, at, claims, cx.now());
            self.notify(cx, notices);
        }
    }

    pub(super) fn take_back(&mut self, cx: &mut Context, txn: TxnId, grant: GrantId) {
        if self.locks.held(txn).is_some_and(|(held, _)| held == grant) {
            let withdrawn = self.withdraw_intent(cx, txn);
            cx.write(withdrawn);
        }
        let notices = self.locks.take_back(txn, grant);
        self.notify(cx, notices);
    }

    /// An intent is staged only while its batch holds the locks, and has not got further.
    pub(super) fn intend(&mut self, cx: &mut Context, txn: TxnId, writes: Items) {
        let (intent, staged) = (intent_of(txn), &mut self.staged);
        let is_over = staged.receipts.vouch_for(txn) && !planted!(LateIntentStaged);
        if self.locks.held(txn).is_some()
            && (is_intent(intent, &writes) && !is_over)
            && !writes.iter().any(|(key, _)| staged.has_key(key))
            && let Some(change) = staged.hold(intent, writes)
        {
            // It may have been replaced by then, which is as good.
            let synced = Box::new(Message::Staged(intent));
            cx.sync(vec![change], Then::Send(txn.1, synced));
        }
    }

    pub(super) fn stage(&mut self, cx: &mut Context, txn: TxnId, writes: Items) {
        // Without the lock, this repeats a message that arrived before the release.
        if self.locks.held(txn).is_none() {
            return;
        }
        let Some(change) = self.staged.hold(txn, writes) else {
            return self.remind(cx, txn);
        };
        // In one write, so that a crash leaves one of the two.
        let mut changes = self.withdraw_intent(cx, txn);
        changes.push(change);
        if planted!(AckBeforeSync) {
            cx.write(changes);
            self.acknowledge(cx, txn);
        } else {
            cx.sync(changes, Then::Acknowledge(txn));
        }
    }

    /// Gives the changes for storage.
    fn withdraw_intent(&mut self, cx: &mut Context, txn: TxnId) -> Vec<Change> {
        if !self.staged.has_intent(txn) {
            return Vec::new();
        }
        for job in self.staged.remove(intent_of(txn)) {
            self.run(cx, job);
        }
        vec![Change::Unstage(intent_of(txn))]
    }

    pub(super) fn remind(&mut self, cx: &mut Context, txn: TxnId) {
        if self.staged.is_durable(txn) {
            self.acknowledge(cx, txn);
        } else if !self.staged.contains(txn) {
            cx.send(txn.1, Message::Missing(txn));
        }
    }

    pub(super) fn acknowledge(&mut self, cx: &mut Context, txn: TxnId) {
        if self.staged.set_durable(txn) {
            cx.send(txn.1, Message::Staged(txn));
        }
    }

    pub(super) fn release(&mut self, cx: &mut Context, txn: TxnId) {
        match self.staged.get(txn) {
            Some(writes) => self.run(cx, Job::Store(Purpose::Release(txn), writes.clone())),
            None => {
                let notices = self.locks.release(txn);
                self.notify(cx, notices);
            }
        }
    }

    /// Asks after transactions that have been here for long, in case a message was lost.
    pub(super) fn inquire(&self, cx: &mut Context) {
        for (txn, recalled) in self.locks.older_than(cx.timing.retry * 2, cx.now()) {
            let recall = recalled.map(|grant| Message::Recall(txn, grant));
            cx.send(txn.1, recall.unwrap_or(Message::Inquire(txn)));
        }
    }

    pub(super) fn run(&mut self, cx: &mut Context, job: Job) {
        match job {
            Job::Answer(asker, claims) => self.answer(cx, asker, claims, false),
            Job::Store(purpose, items) => {
                let keys = || items.iter().map(|(key, _)| key);
                if self.cache.has_all(keys()) {
                    self.store(cx, purpose, &items);
                } else {
                    self.fetch(cx, keys().cloned().collect(), Job::Store(purpose, items));
                }
            }
        }
    }

    /// Takes what storage fetched, and runs the job that waited for it if that still stands.
    pub(super) fn fetched(
        &mut self,
        cx: &mut Context,
        items: Vec<(Key, Item)>,
        pinned: Pinned,
        job: Option<Job>,
    ) {
        self.cache.fill(items);
        if let Some(job) = job {
            self.run(cx, job);
        }
        self.cache.unpin(pinned);
    }

    /// The same for a scan. Its read keeps its turn, and others may then get theirs.
    pub(super) fn scanned(
        &mut self,
        cx: &mut Context,
        page: Page,
        pinned: Pinned,
        job: Option<Job>,
    ) {
        self.spans.finish_scan(page);
        if let Some(Job::Answer(asker, claims)) = job {
            self.scan_queue.finish_scan(asker);
            self.answer(cx, asker, claims, true);
        }
        self.cache.unpin(pinned);
        while self.spans.has_turn()
            && let Some((asker, claims)) = self.scan_queue.pop(cx)
        {
            self.answer(cx, asker, claims, false);
        }
    }

    pub(super) fn trim_cache(&mut self) {
        self.cache.trim();
        self.spans.trim();
    }

    fn fetch(&mut self, cx: &mut Context, keys: Vec<Key>, job: Job) {
        let (pinned, missing) = self.cache.pin(keys);
        cx.ask_disk(DiskRequest::Fetch(missing), Then::Run(pinned, job));
    }

    fn notify(&mut self, cx: &mut Context, notices: Vec<Notice>) {
        for notice in notices {
            match notice {
                Notice::Recalled(txn, grant) => cx.send(txn.1, Message::Recall(txn, grant)),
                Notice::Granted(txn, grant) => {
                    if let Some((_, claims)) = self.locks.held(txn) {
                        self.answer(cx, Asker::Update(txn, grant), claims.clone(), false);
                    }
                }
            }
        }
    }

    /// What the claims hold, if this is an instant when none of it has a staged write, all is in
    /// memory, and the lease holds. A query has no `batch`.
    pub(super) fn read(
        &mut self,
        cx: &Context,
        claims: &Claims,
        batch: Option<TxnId>,
    ) -> Result<Reading, Obstacle> {
        let staged = claims.keys.iter().find(|(key, _)| self.staged.has_key(key));
        // Beside a batch's own intent, its keys have no staged write.
        let is_own = || batch.is_some_and(|batch| self.staged.has_intent(batch));
        if let Some((key, _)) = staged.filter(|_| !is_own() && !planted!(ReadIgnoresStaged)) {
            return Err(Obstacle::Staged(key.clone()));
        }
        // Nobody heeds the values of a node that is being rebuilt, and they could be too large.
        let is_heeded = cx.quorums.intact.contains(cx.me());
        let mut items = Vec::with_capacity(claims.keys.len());
        for (key, access) in claims.keys.iter() {
            let item = self.cache.get(key).ok_or(Obstacle::NotCached)?;
            let value = item.value.as_ref().filter(|_| access.reads() && is_heeded);
            let (version, value) = (item.version, value.cloned());
            items.push(Item { version, value });
        }
        if !cx.is_leased() {
            return Err(Obstacle::NoLease);
        } else if are_too_large(&items) {
            return Err(Obstacle::TooLarge);
        }
        let pages = match is_heeded && !claims.ranges.is_empty() {
            true => self.read_ranges(claims, Allowance::new(room_beside(&items)))?,
            false => vec![Page::default(); claims.ranges.len()],
        };
        self.reads_served += u64::from(batch.is_none());
        Ok(Reading { items, pages })
    }

    fn read_ranges(&self, claims: &Claims, mut left: Allowance) -> Result<Vec<Page>, Obstacle> {
        let pages = claims.ranges.iter().map(|claim| {
            let page = self.spans.read(claim, &mut left);
            let page = page.map_err(Obstacle::NotScanned)?;
            match self.staged.key_in(&covered(&claim.range, &page)) {
                Some(key) if !planted!(RangeIgnoresStaged) => Err(Obstacle::Staged(key.clone())),
                _ => Ok(page),
            }
        });
        pages.collect()
    }

    /// Answers as soon as the claims can be read. A read that `has_turn` is amid its scans.
    fn answer(&mut self, cx: &mut Context, mut asker: Asker, claims: Claims, has_turn: bool) {
        let keys = || claims.keys.iter().map(|(key, _)| key.clone()).collect();
        let batch = match asker {
            Asker::Query { .. } => None,
            Asker::Update(txn, _) => Some(txn),
        };
        let reply = match self.read(cx, &claims, batch) {
            Ok(reading) => Ok(reading),
            Err(Obstacle::Staged(_)) if !claims.ranges.is_empty() && !asker.waits_again() => {
                cx.mark(Mark::RangeBusy);
                Err(Refusal::Busy)
            }
            Err(Obstacle::Staged(key)) if self.staged.has_room_to_wait() => {
                cx.mark(Mark::ReadWaitedForRelease);
                return self.staged.wait_for(key, Job::Answer(asker, claims));
            }
            Err(Obstacle::NotCached) if !cx.io.disk_is_backed_up() => {
                return self.fetch(cx, keys(), Job::Answer(asker, claims));
            }
            Err(Obstacle::NotScanned(_)) if self.scan_queue.contains(asker) => return,
            Err(Obstacle::NotScanned(_)) if !has_turn && self.spans.trim() => {
                return self.answer(cx, asker, claims, true);
            }
            Err(Obstacle::NotScanned(gap)) if has_turn || self.spans.has_turn() => {
                // Or the keys and the ranges could keep pushing each other out of memory.
                let (pinned, _) = self.cache.pin(keys());
                self.scan_queue.begin_scan(asker);
                self.spans.begin_scan(gap.range.clone());
                return cx.scan(gap, Then::Run(pinned, Job::Answer(asker, claims)));
            }
            Err(Obstacle::NotScanned(_)) if self.scan_queue.has_room() => {
                cx.mark(Mark::ScanWaited);
                return self.scan_queue.push(cx, asker, claims);
            }
            Err(Obstacle::Staged(_) | Obstacle::NotCached | Obstacle::NotScanned(_)) => {
                Err(Refusal::NotNow)
            }
            Err(Obstacle::NoLease) => {
                cx.mark(Mark::RefusedWithoutLease);
                Err(Refusal::NotNow)
            }
            Err(Obstacle::TooLarge) => Err(Refusal::TooLarge),
        };
        match asker {
            Asker::Query {
                coordinator,
                round,
                watch,
                is_brief,
                ..
            } => {
                if let Some(watch) = watch.filter(|_| reply.is_ok()) {
                    (self.registrations).add((coordinator, watch), &claims, cx.now());
                }
                let message = match reply {
                    Ok(reading) if is_brief => Message::Digest(round, reading.digest()),
                    _ => Message::values(round, reply),
                };
                cx.send(coordinator, message);
            }
            Asker::Update(txn, grant) => cx.send(txn.1, Message::granted(txn, grant, reply)),
        }
    }

    /// Tells all that follow the items of a change on its way to storage.
    fn note(&mut self, cx: &Context, change: &Change) {
        let removed = Item::default();
        let (key, item) = match change {
            Change::Put(key, item) => (key, item),
            Change::Remove(key) => (key, &removed),
            _ => return,
        };
        self.changes.note(cx.epoch(), key, item.value_bytes());
        self.spans.note(key, item);
        self.registrations.note(key);
        self.lifetimes.note(cx, key, item);
        self.wants_new_epoch |= item.version.wears_out(cx.epoch());
    }

    fn store(&mut self, cx: &mut Context, purpose: Purpose, items: &Items) {
        match purpose {
            Purpose::Release(txn) if !self.staged.contains(txn) => return,
            Purpose::Repair(_, void_from) if cx.now() >= void_from => return,
            _ => {}
        }
        let mut changes = Vec::with_capacity(items.len() + 2);
        for (key, item) in items.iter() {
            let newer = |present: &Item| item.version > present.version;
            let change = match purpose {
                Purpose::Purge => self
                    .cache
                    .set_if(key, &Item::default(), |present| present == item),
                Purpose::Adopt(_, began) if !planted!(CopyKeepsDeleted) => {
                    let outdated = |present: &Item| present.version.0 < began && present != item;
                    self.cache
                        .set_if(key, item, |present| newer(present) || outdated(present))
                }
                // It may have been swept here just now, and busy readers would keep it for ever.
                Purpose::Learn if item.value.is_none() && item.version.0 < cx.epoch() => {
                    let replaces = |present: &Item| newer(present) && *present != Item::default();
                    self.cache.set_if(key, item, replaces)
                }
                _ => self.cache.set_if(key, item, newer),
            };
            if matches!(change, Some(Change::Remove(_))) {
                let purged = matches!(purpose, Purpose::Purge);
                cx.mark(if purged {
                    Mark::TombstonePurged
                } else {
                    Mark::CopyRemovedKey
                });
            }
            if let Some(change) = change {
                self.note(cx, &change);
                changes.push(change);
            }
        }
        self.registrations.tell(cx);
        match purpose {
            Purpose::Learn | Purpose::Purge => cx.write(changes),
            // Even with no change, since what the node already had may not be durable.
            Purpose::Adopt(round, _) | Purpose::CatchUp(round) => {
                cx.sync(changes, Then::CopyOn(round));
            }
            Purpose::Repair(round, _) => {
                if !changes.is_empty() {
                    cx.mark(Mark::RepairFoundItem);
                }
                let sync = false;
                cx.ask_disk(DiskRequest::Write { changes, sync }, Then::CopyOn(round));
            }
            Purpose::Bury(sweeper, round) => {
                cx.sync(
                    changes,
                    Then::Send(sweeper, Box::new(Message::Buried(round))),
                );
            }
            Purpose::Release(txn) => {
                let receipt = match cx.offers_version_2() {
                    true => self.staged.receipts.add(txn),
                    false => Vec::new(),
                };
                // A receipt takes the place of the staged record.
                changes.extend(receipt.is_empty().then_some(Change::Unstage(txn)));
                changes.extend(receipt);
                // No sync: if this is lost, the staged record comes back.
                cx.write(changes);
                for job in self.staged.remove(txn) {
                    self.run(cx, job);
                }
                self.release(cx, txn);
            }
        }
    }
}

impl Asker {
    pub(super) fn query(
        coordinator: NodeId,
        round: RoundId,
        watch: Option<WatchId>,
        is_brief: bool,
    ) -> Self {
        Self::Query {
            coordinator,
            round,
            watch,
            is_brief,
            waits: 0,
        }
    }

    /// Counts a wait for a staged write, unless there have been enough.
    fn waits_again(&mut self) -> bool {
        let Self::Query { waits, .. } = self else {
            return true;
        };
        *waits += 1;
        *waits <= RANGE_WAITS
    }
}
