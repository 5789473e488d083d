//! A node as the holder of data: it answers reads, grants locks, and stages and applies writes.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use super::context::{Context, Then};
use super::message::{Message, Refusal, RoundId};
use crate::cache::{Cache, Pinned};
use crate::execute::Claim;
use crate::locks::{GrantId, Locks, Notice, Timestamp};
use crate::planted::planted;
use crate::table::Table;
use crate::{Change, DiskRequest, Epoch, Item, Items, Key, Mark, NodeId, Page, TxnId, limits};

/// The most reads that may wait for staged writes.
const MAX_WAITING_READS: usize = 16_384;

/// Work that needs its keys in the cache.
#[derive(Clone, Debug, Hash)]
pub(super) enum Job {
    Answer(Asker, Arc<[Claim]>),
    Store(Purpose, Items),
}

#[derive(Clone, Copy, Debug, Hash)]
pub(super) enum Asker {
    Query(NodeId, RoundId),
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
}

/// Why items cannot be read now.
pub(super) enum Obstacle<'a> {
    Staged(&'a Key),
    NotCached,
    NoLease,
    TooLarge,
}

#[derive(Clone, Debug, Hash)]
struct StagedWrite {
    writes: Items,
    durable: bool,
}

/// A key with staged writes, and the reads that wait for them.
#[derive(Clone, Debug, Default, Hash)]
struct StagedKey {
    writes: usize,
    waiting: Vec<Job>,
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Replica {
    cache: Cache,
    locks: Locks,
    staged: BTreeMap<TxnId, StagedWrite>,
    staged_keys: Table<Key, StagedKey>,
    waiting_reads: usize,
    pub(super) reads_served: u64,
}

impl Replica {
    pub(super) fn new(cache_bytes: usize, staged: Vec<(TxnId, Items)>) -> Self {
        let mut replica = Self {
            cache: Cache::new(cache_bytes),
            locks: Locks::default(),
            staged: BTreeMap::new(),
            staged_keys: Table::default(),
            waiting_reads: 0,
            reads_served: 0,
        };
        for (txn, writes) in staged {
            replica.hold(txn, writes);
        }
        replica
    }

    pub(super) fn lock_count(&self) -> usize {
        self.locks.len()
    }

    pub(super) fn staged_count(&self) -> usize {
        self.staged.len()
    }

    pub(super) fn has_staged(&self, txn: TxnId) -> bool {
        self.staged.contains_key(&txn)
    }

    /// Whether storage has been given every write from before this epoch.
    pub(super) fn is_settled(&self, cx: &Context) -> bool {
        self.staged
            .keys()
            .next()
            .is_none_or(|oldest| oldest.0 >= cx.epoch())
    }

    /// Drops the locks and waiting reads of the epoch that has ended.
    pub(super) fn leave_epoch(&mut self) {
        self.locks = Locks::default();
        self.staged_keys
            .values_mut()
            .for_each(|key| key.waiting.clear());
        self.waiting_reads = 0;
    }

    /// Forgets all staged writes: the cluster settled their fate without this node.
    pub(super) fn drop_staged(&mut self) -> Vec<Change> {
        self.staged_keys.clear();
        std::mem::take(&mut self.staged)
            .into_keys()
            .map(Change::Unstage)
            .collect()
    }

    pub(super) fn release_all(&mut self, cx: &mut Context) {
        for txn in self.staged.keys().copied().collect::<Vec<_>>() {
            self.release(cx, txn);
        }
    }

    /// One page of staged writes, for a member that gathers them.
    pub(super) fn staged_after(&self, after: Option<TxnId>) -> Message {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let mut rest = self.staged.range((start, Bound::Unbounded)).peekable();
        let (mut staged, mut bytes) = (Vec::new(), 0);
        while let Some((txn, write)) = rest.next_if(|_| bytes < Page::BYTES) {
            let sizes = write
                .writes
                .iter()
                .map(|(key, item)| key.len() + item.value_bytes() + 32);
            bytes += sizes.sum::<usize>();
            staged.push((*txn, write.writes.clone()));
        }
        let more = rest.peek().is_some();
        Message::Gathered {
            after,
            staged,
            more,
        }
    }

    /// Marks writes as staged. Gives the change for storage, unless they already were.
    pub(super) fn hold(&mut self, txn: TxnId, writes: Items) -> Option<Change> {
        if self.has_staged(txn) {
            return None;
        }
        for (key, _) in writes.iter() {
            self.staged_keys.entry(key.clone()).or_default().writes += 1;
        }
        let change = Change::Stage(txn, writes.clone());
        let durable = false;
        self.staged.insert(txn, StagedWrite { writes, durable });
        Some(change)
    }

    pub(super) fn lock(
        &mut self,
        cx: &mut Context,
        txn: TxnId,
        at: Timestamp,
        claims: Arc<[Claim]>,
    ) {
        cx.lamport = cx.lamport.max(at);
        if !self.has_staged(txn) {
            let notices = self.locks.request(txn, at, claims, cx.now());
            self.notify(cx, notices);
        }
    }

    pub(super) fn take_back(&mut self, cx: &mut Context, txn: TxnId, grant: GrantId) {
        let notices = self.locks.take_back(txn, grant);
        self.notify(cx, notices);
    }

    pub(super) fn stage(&mut self, cx: &mut Context, txn: TxnId, writes: Items) {
        // Without the lock, this repeats a message that arrived before the release.
        if self.locks.held(txn).is_none() {
            return;
        }
        match self.hold(txn, writes) {
            Some(change) if planted!(AckBeforeSync) => {
                cx.write(vec![change]);
                self.acknowledge(cx, txn);
            }
            Some(change) => cx.sync(vec![change], Then::Acknowledge(txn)),
            None if self.staged[&txn].durable => self.acknowledge(cx, txn),
            None => {}
        }
    }

    pub(super) fn acknowledge(&mut self, cx: &mut Context, txn: TxnId) {
        if let Some(staged) = self.staged.get_mut(&txn) {
            staged.durable = true;
            cx.send(txn.1, Message::Staged(txn));
        }
    }

    pub(super) fn release(&mut self, cx: &mut Context, txn: TxnId) {
        match self.staged.get(&txn) {
            Some(staged) => self.run(cx, Job::Store(Purpose::Release(txn), staged.writes.clone())),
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
            Job::Answer(asker, claims) => self.answer(cx, asker, claims),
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

    pub(super) fn trim_cache(&mut self) {
        self.cache.trim();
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
                        self.answer(cx, Asker::Update(txn, grant), claims.clone());
                    }
                }
            }
        }
    }

    /// The items, if this is an instant when no key has a staged write, all are cached, and the
    /// lease holds.
    pub(super) fn read<'a>(
        &mut self,
        cx: &Context,
        claims: &'a [Claim],
        for_query: bool,
    ) -> Result<Vec<Item>, Obstacle<'a>> {
        let staged = claims
            .iter()
            .find(|(key, _)| self.staged_keys.contains_key(key));
        if let Some((key, _)) = staged.filter(|_| !planted!(ReadIgnoresStaged)) {
            return Err(Obstacle::Staged(key));
        }
        let mut items = Vec::with_capacity(claims.len());
        for (key, access) in claims {
            let item = self.cache.get(key).ok_or(Obstacle::NotCached)?;
            let value = item.value.as_ref().filter(|_| access.reads()).cloned();
            items.push(Item { value, ..*item });
        }
        if !cx.is_leased() {
            return Err(Obstacle::NoLease);
        } else if items.iter().map(Item::value_bytes).sum::<usize>() > limits::READ_BYTES {
            return Err(Obstacle::TooLarge);
        }
        self.reads_served += u64::from(for_query);
        Ok(items)
    }

    /// Answers as soon as the items can be read.
    fn answer(&mut self, cx: &mut Context, asker: Asker, claims: Arc<[Claim]>) {
        let reply = match self.read(cx, &claims, matches!(asker, Asker::Query(..))) {
            Ok(items) => Ok(items),
            Err(Obstacle::Staged(key)) if self.waiting_reads < MAX_WAITING_READS => {
                cx.mark(Mark::ReadWaitedForRelease);
                self.waiting_reads += 1;
                let waiting = &mut self.staged_keys.entry(key.clone()).or_default().waiting;
                return waiting.push(Job::Answer(asker, claims));
            }
            Err(Obstacle::NotCached) if !cx.io.disk_is_backed_up() => {
                let keys = claims.iter().map(|(key, _)| key.clone()).collect();
                return self.fetch(cx, keys, Job::Answer(asker, claims));
            }
            Err(Obstacle::Staged(_) | Obstacle::NotCached) => Err(Refusal::NotNow),
            Err(Obstacle::NoLease) => {
                cx.mark(Mark::RefusedWithoutLease);
                Err(Refusal::NotNow)
            }
            Err(Obstacle::TooLarge) => Err(Refusal::TooLarge),
        };
        asker.reply(cx, reply);
    }

    fn store(&mut self, cx: &mut Context, purpose: Purpose, items: &Items) {
        if matches!(purpose, Purpose::Release(txn) if !self.has_staged(txn)) {
            return;
        }
        let mut changes = Vec::with_capacity(items.len() + 1);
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
            changes.extend(change);
        }
        match purpose {
            Purpose::Learn | Purpose::Purge => cx.write(changes),
            Purpose::Adopt(round, _) => cx.sync(changes, Then::CopyOn(round)),
            Purpose::Bury(sweeper, round) => {
                cx.sync(
                    changes,
                    Then::Send(sweeper, Box::new(Message::Buried(round))),
                );
            }
            Purpose::Release(txn) => {
                // No sync: if this is lost, the staged record comes back in its place.
                changes.push(Change::Unstage(txn));
                cx.write(changes);
                self.unstage(cx, txn, items);
            }
        }
    }

    fn unstage(&mut self, cx: &mut Context, txn: TxnId, writes: &Items) {
        self.staged.remove(&txn);
        let mut woken = Vec::new();
        for (key, _) in writes.iter() {
            if let Some((key, mut staged)) = self.staged_keys.remove_entry(key) {
                staged.writes -= 1;
                if staged.writes == 0 {
                    woken.append(&mut staged.waiting);
                } else {
                    self.staged_keys.insert(key, staged);
                }
            }
        }
        self.waiting_reads -= woken.len();
        for job in woken {
            self.run(cx, job);
        }
        self.release(cx, txn);
    }
}

impl Asker {
    fn reply(self, cx: &mut Context, items: Result<Vec<Item>, Refusal>) {
        match self {
            Self::Query(coordinator, round) => cx.send(coordinator, Message::Values(round, items)),
            Self::Update(txn, grant) => cx.send(txn.1, Message::Granted(txn, grant, items)),
        }
    }
}
