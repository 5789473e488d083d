//! A node as the coordinator of updates, and of queries that need locks.
//!
//! Requests wait in a queue and leave it in batches. Those on a busy key wait for its batch to
//! end and then go together, so a hot key costs one sync for many updates.

use std::collections::BTreeMap;
use std::time::Duration;

use super::batch::{Batch, Setback};
use super::context::Context;
use super::intent::{BATCH_SLOTS, batch_of};
use super::message::{Message, Refusal};
use super::queue::{Busy, Queue};
use super::receipts::SLOTS;
use super::replica::Replica;
use super::request::{Detour, Request};
use crate::locks::GrantId;
use crate::reading::Reading;
use crate::{Mark, NodeId, TxnError, TxnId};

/// Further requests wait while this many batches make headway, so that batches grow with load.
const LIVELY_BATCHES: usize = 4;
/// The most batches, counting those that are stuck.
const MAX_BATCHES: usize = BATCH_SLOTS as usize;

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Updates {
    queue: Queue,
    batches: BTreeMap<TxnId, Batch>,
    /// The claims of those batches.
    busy: Busy,
    /// Batches that were not harmless when their epoch ended.
    interrupted: BTreeMap<TxnId, Batch>,
    /// About the least time in which batches have lately got their locks.
    round_trip: Option<Duration>,
}

impl Updates {
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.batches.is_empty() && self.interrupted.is_empty()
    }

    pub(super) fn enqueue(&mut self, request: Request) {
        self.queue.push(request);
    }

    /// Begins as many batches as may run.
    pub(super) fn flush(&mut self, cx: &mut Context, sync_time: Duration) {
        while self.queue.has_untried() && self.has_room(cx) {
            let requests = self.queue.take_batch(&self.busy, cx.can_write());
            if requests.is_empty() {
                return;
            }
            let only_reads = requests.iter().all(|request| request.txn.is_query());
            let Some(quorum) = (if only_reads {
                cx.pick_read()
            } else {
                cx.pick_write()
            }) else {
                return self.queue.postpone(requests);
            };
            let id = TxnId(
                cx.epoch(),
                cx.me(),
                cx.next_serial() * SLOTS + self.free_slot(),
            );
            // An intent saves a round trip, and costs a sync.
            let may_intend =
                cx.view().is_version_2() && self.round_trip.is_none_or(|it| it >= sync_time);
            let batch = Batch::begin(cx, id, requests, quorum, may_intend);
            self.busy.add(&batch.claims);
            self.batches.insert(id, batch);
        }
    }

    pub(super) fn granted(
        &mut self,
        cx: &mut Context,
        from: NodeId,
        txn: TxnId,
        grant: GrantId,
        answer: Result<Reading, Refusal>,
    ) -> Option<Detour> {
        let batch = self.batch_or_release(cx, from, txn)?;
        match answer {
            _ if !batch.is_locking() => {}
            // The earlier grants may hold a value whose tombstone has since been swept.
            Ok(_) if batch.is_overdue(cx.now()) => {}
            Ok(reading) => match batch.granted(cx, from, grant, reading) {
                Ok(()) if batch.is_locking() => {}
                Ok(()) => {
                    let took = cx.now().since(batch.began);
                    self.note_round_trip(took);
                    self.commit_if_staged(cx, txn);
                }
                Err(Setback::Shortfall) => {
                    cx.mark(Mark::RangeReadAgain);
                    let lone = self.split(cx, txn);
                    self.queue.put_back(Vec::from_iter(lone));
                }
                Err(Setback::TooLarge) => {
                    let request = self.split(cx, txn)?;
                    cx.answer(&request, Err(TxnError::ReadTooLarge));
                }
            },
            Err(_) if !batch.is_harmless() => {}
            Err(Refusal::NotNow | Refusal::Busy) => self.retry(cx, txn),
            Err(Refusal::TooLarge) => return self.split(cx, txn).map(Detour::ReadRepair),
        }
        None
    }

    pub(super) fn missing(&mut self, cx: &mut Context, from: NodeId, txn: TxnId) {
        if let Some(batch) = self.batches.get(&txn) {
            batch.missing(cx, from);
        }
    }

    pub(super) fn recalled(&mut self, cx: &mut Context, from: NodeId, txn: TxnId, grant: GrantId) {
        if let Some(batch) = self.batch_or_release(cx, from, txn) {
            batch.recalled(cx, from, grant);
        }
    }

    pub(super) fn staged(&mut self, cx: &mut Context, from: NodeId, txn: TxnId) {
        if let Some(batch) = self.batches.get_mut(&batch_of(txn)) {
            batch.staged(cx, from, txn);
            self.commit_if_staged(cx, txn);
        }
    }

    /// A batch of this epoch that is no longer known has committed, or ended before it staged.
    /// Either way the replica that still asks after it should release it.
    pub(super) fn batch_or_release(
        &mut self,
        cx: &mut Context,
        replica: NodeId,
        txn: TxnId,
    ) -> Option<&mut Batch> {
        let batch = self.batches.get_mut(&txn);
        if batch.is_none() && txn.1 == cx.me() {
            cx.mark(Mark::OrphanReleased);
            cx.send(replica, Message::Release(txn));
        }
        batch
    }

    /// Moves batches that await locks from unusable members to other quorums.
    pub(super) fn adapt(&mut self, cx: &mut Context) {
        for txn in self.harmless(|batch| !batch.awaited.is_subset(cx.usable)) {
            cx.mark(Mark::UpdateChangedQuorum);
            self.retry(cx, txn);
        }
        self.queue.reconsider();
    }

    /// Repeats and gives up.
    pub(super) fn tick(&mut self, cx: &mut Context) {
        let now = cx.now();
        for txn in self.harmless(|batch| batch.is_overdue(now)) {
            self.retry(cx, txn);
        }
        self.batches
            .values_mut()
            .for_each(|batch| batch.repeat_if_due(cx));
        let staging = self
            .batches
            .values_mut()
            .chain(self.interrupted.values_mut());
        staging
            .filter(|batch| batch.is_overdue(now))
            .for_each(|batch| batch.despair(cx));
        for request in self.queue.extract_if(|request| now >= request.deadline) {
            cx.answer(&request, Err(TxnError::Unavailable));
        }
    }

    /// Fails every request, as the node cannot finish any soon.
    pub(super) fn fail_all(&mut self, cx: &mut Context) {
        for txn in self.harmless(|_| true) {
            self.retry(cx, txn);
        }
        self.batches
            .values_mut()
            .for_each(|batch| batch.despair(cx));
        self.give_up_interrupted(cx);
        for request in self.queue.extract_if(|_| true) {
            cx.answer(&request, Err(TxnError::Unavailable));
        }
    }

    /// Called once the node is in the next epoch.
    pub(super) fn leave_epoch(&mut self, cx: &mut Context, still_a_member: bool) {
        for txn in self.harmless(|_| true) {
            self.retry(cx, txn);
        }
        self.interrupted.append(&mut self.batches);
        self.busy.clear();
        self.queue.reconsider();
        if !still_a_member {
            self.give_up_interrupted(cx);
        }
    }

    /// Called as a view becomes active, when `replica` holds the staged writes of all members.
    /// This node has been a member all along and has not released these batches, so one that is
    /// not among them is lost for good and can safely run again.
    pub(super) fn settle_interrupted(&mut self, cx: &mut Context, replica: &Replica) {
        for batch in std::mem::take(&mut self.interrupted).into_values() {
            self.queue.put_back(batch.settle(cx, &replica.staged));
        }
    }

    fn give_up_interrupted(&mut self, cx: &mut Context) {
        for mut batch in std::mem::take(&mut self.interrupted).into_values() {
            batch.despair(cx);
        }
    }

    /// The estimate falls at once and rises slowly, since a wait for a lock says nothing of the links.
    fn note_round_trip(&mut self, took: Duration) {
        let least = self.round_trip.unwrap_or(took).min(took);
        let rise = (took - least).min(least + Duration::from_millis(1));
        self.round_trip = Some(least + rise / 16);
    }

    /// The lowest, so that few slots are ever used and few receipts kept.
    fn free_slot(&self) -> u64 {
        let used = self.batches.keys().map(|txn| 1u64 << (txn.2 % SLOTS));
        used.fold(0, |all, slot| all | slot).trailing_ones().into()
    }

    /// Ends a batch that reads too much, and lets its requests try singly. Gives back a lone one.
    fn split(&mut self, cx: &mut Context, txn: TxnId) -> Option<Request> {
        let mut requests = self.abort(cx, txn);
        if requests.len() == 1 {
            return requests.pop();
        }
        requests.iter_mut().for_each(|request| request.alone = true);
        self.queue.put_back(requests);
        None
    }

    fn has_room(&self, cx: &Context) -> bool {
        let lively = |batch: &&Batch| cx.now().since(batch.began) < cx.timing.retry;
        self.batches.len() < MAX_BATCHES
            && self.batches.values().filter(lively).count() < LIVELY_BATCHES
    }

    fn harmless(&self, chosen: impl Fn(&Batch) -> bool) -> Vec<TxnId> {
        let batches = self
            .batches
            .iter()
            .filter(|(_, batch)| batch.is_harmless() && chosen(batch));
        batches.map(|(txn, _)| *txn).collect()
    }

    fn commit_if_staged(&mut self, cx: &mut Context, txn: TxnId) {
        if self
            .batches
            .get(&txn)
            .is_some_and(|batch| batch.is_committed(cx))
            && let Some(batch) = self.remove(txn)
        {
            batch.commit(cx);
        }
    }

    fn retry(&mut self, cx: &mut Context, txn: TxnId) {
        let requests = self.abort(cx, txn);
        self.queue.put_back(requests);
    }

    fn abort(&mut self, cx: &mut Context, txn: TxnId) -> Vec<Request> {
        self.remove(txn).map_or(Vec::new(), |batch| batch.abort(cx))
    }

    fn remove(&mut self, txn: TxnId) -> Option<Batch> {
        let batch = self.batches.remove(&txn)?;
        let others = self.batches.values().map(|other| &other.claims);
        self.busy.remove(&batch.claims, others);
        self.queue.reconsider();
        Some(batch)
    }
}
