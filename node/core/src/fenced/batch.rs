//! Updates that share one round of locks and one of staging.

use std::collections::BTreeMap;

use super::context::Context;
use super::intent::Intent;
use super::message::Message;
use super::request::Request;
use super::staged::Staged;
use crate::claims::Claims;
use crate::execute::Workspace;
use crate::locks::{GrantId, Timestamp};
use crate::planted::planted;
use crate::reading::{Merged, Merger, Reading, are_too_large};
use crate::time::Backoff;
use crate::{Instant, Items, Mark, NodeId, NodeSet, Outcome, TxnError, TxnId};

const BLIND_OUTCOME: Outcome = Outcome {
    guards_held: true,
    reads: Vec::new(),
};

#[derive(Clone, Debug, Hash)]
enum Step {
    Locking {
        merger: Merger,
        /// The last grant that was given back to each replica.
        yielded: BTreeMap<NodeId, GrantId>,
    },
    /// From here on only a view change can undo the batch.
    Staging {
        writes: Items,
        /// One for each request.
        results: Vec<Result<Outcome, TxnError>>,
    },
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Batch {
    id: TxnId,
    requests: Vec<Request>,
    pub(super) claims: Claims,
    pub(super) began: Instant,
    timestamp: Timestamp,
    quorum: NodeSet,
    /// The replicas that have yet to finish this step.
    pub(super) awaited: NodeSet,
    repeat: Backoff,
    step: Step,
    /// With one, only a view change can undo the batch even while it locks.
    intent: Option<Intent>,
}

/// Why a batch that has all its locks cannot run.
pub(super) enum Setback {
    /// The newest values of its keys, which may come from several replicas, are too large.
    TooLarge,
    /// It got too little of a range, but may get more if its requests try again, each alone.
    Shortfall,
}

impl Batch {
    /// Asks `quorum` for the locks of all `requests`.
    pub(super) fn begin(
        cx: &mut Context,
        id: TxnId,
        requests: Vec<Request>,
        quorum: NodeSet,
        may_intend: bool,
    ) -> Self {
        let claims = Claims::union(requests.iter().map(|request| &request.claims));
        let timestamps = requests.iter().map(|request| request.timestamp);
        let intent = may_intend.then(|| Intent::of(id, &requests, &claims, quorum));
        let batch = Self {
            id,
            intent: intent.flatten(),
            timestamp: timestamps.min().unwrap_or_default(),
            requests,
            began: cx.now(),
            quorum,
            awaited: quorum,
            repeat: cx.backoff(),
            step: Step::Locking {
                merger: Merger::default(),
                yielded: BTreeMap::new(),
            },
            claims,
        };
        batch.solicit(cx);
        if let Some(intent) = &batch.intent {
            cx.send_all(quorum, Message::Intend(id, intent.writes.clone()));
        }
        batch
    }

    pub(super) fn is_locking(&self) -> bool {
        matches!(self.step, Step::Locking { .. })
    }

    /// Whether it has left nothing at any replica that could take effect.
    pub(super) fn is_harmless(&self) -> bool {
        self.is_locking() && (self.intent.is_none() || planted!(IntentAborted))
    }

    pub(super) fn is_committed(&self, cx: &Context) -> bool {
        let enough = || cx.view().ring.has_read_quorum(self.quorum - self.awaited);
        !self.is_locking()
            && (self.awaited.is_empty() || (planted!(ReleaseBeforeAllStaged) && enough()))
    }

    pub(super) fn is_overdue(&self, now: Instant) -> bool {
        self.requests.iter().any(|request| now >= request.deadline)
    }

    pub(super) fn repeat_if_due(&mut self, cx: &mut Context) {
        if self.repeat.fire(cx.now()) {
            if self.is_locking() || !cx.view().is_version_2() {
                self.solicit(cx);
            } else {
                cx.send_all(self.awaited, Message::Remind(self.id));
            }
        }
    }

    /// Sends the writes again to a replica that never got them.
    pub(super) fn missing(&self, cx: &mut Context, from: NodeId) {
        if let Step::Staging { writes, .. } = &self.step
            && self.awaited.contains(from)
        {
            cx.mark(Mark::StageRepeated);
            cx.send(from, Message::Stage(self.id, writes.clone()));
        }
    }

    /// Counts a lock. With the last one, runs the transactions and stages their writes.
    pub(super) fn granted(
        &mut self,
        cx: &mut Context,
        from: NodeId,
        grant: GrantId,
        reading: Reading,
    ) -> Result<(), Setback> {
        let Step::Locking { merger, yielded } = &mut self.step else {
            return Ok(());
        };
        let given_back = yielded.get(&from).is_some_and(|last| grant <= *last);
        if given_back || !reading.fits(&self.claims) || !self.awaited.remove(from) {
            return Ok(());
        }
        // A member that is being rebuilt may hold keys that were deleted while it was away.
        if cx.quorums.intact.contains(from) {
            merger.add(reading);
        }
        if !self.awaited.is_empty() {
            return Ok(());
        }
        let Merged {
            highest,
            lacking,
            differs,
            is_stunted,
        } = std::mem::take(merger).finish(&self.claims);
        if are_too_large(&highest.items) {
            return Err(Setback::TooLarge);
        } else if let Some(lacking) = lacking {
            cx.send_all(self.quorum, Message::Learn(lacking));
        }
        let intended = self.intent.as_ref().map(|it| it.after(&highest.items));
        let mut workspace = Workspace::of(&self.claims, highest);
        let run = |request: &Request| workspace.run(&request.txn, cx.epoch());
        let mut results: Vec<_> = self.requests.iter().map(run).collect();
        let falls_short = match (&mut self.requests[..], &mut results[..]) {
            ([request], [result]) => differs && request.tries_again(result, is_stunted),
            (_, results) => results.contains(&Err(TxnError::RangeTooLarge)),
        };
        if falls_short {
            return Err(Setback::Shortfall);
        }
        let writes = intended.unwrap_or_else(|| workspace.into_writes().into());
        if !writes.is_empty() {
            (self.awaited, self.repeat) = (self.quorum, cx.backoff());
        }
        self.step = Step::Staging { writes, results };
        self.solicit(cx);
        self.answer_if_intended(cx);
        Ok(())
    }

    /// Gives a lock back, unless all were already granted.
    pub(super) fn recalled(&mut self, cx: &mut Context, from: NodeId, grant: GrantId) {
        let Step::Locking { yielded, .. } = &mut self.step else {
            return;
        };
        let last = yielded.entry(from).or_default();
        if grant > *last && self.quorum.contains(from) {
            cx.mark(Mark::LockYielded);
            *last = grant;
            if !planted!(YieldedLockCounts) {
                self.awaited.insert(from);
            }
            if let Some(intent) = &mut self.intent {
                intent.is_broken = !planted!(YieldedIntentCounts);
            }
        }
        cx.send(from, Message::Yield(self.id, grant));
    }

    /// `txn` is this batch or its intent.
    pub(super) fn staged(&mut self, cx: &mut Context, from: NodeId, txn: TxnId) {
        if let Some(intent) = self.intent.as_mut().filter(|it| it.id == txn) {
            intent.awaited.remove(from);
            self.answer_if_intended(cx);
        } else if txn == self.id && !self.is_locking() {
            self.awaited.remove(from);
        }
    }

    /// With all locks, and an intent on every disk, the batch will commit whatever happens.
    fn answer_if_intended(&mut self, cx: &mut Context) {
        let is_synced = |intent: &Intent| intent.awaited.is_empty() && !intent.is_broken;
        let is_open = !self.is_locking() && !self.requests.is_empty();
        if is_open && self.intent.as_ref().is_some_and(is_synced) {
            cx.mark(Mark::AnsweredInOneRound);
            self.answer(cx);
        }
    }

    /// Ends a batch whose epoch has ended, when `staged` has all that the next view releases. Gives
    /// back the requests that have had no effect.
    pub(super) fn settle(mut self, cx: &mut Context, staged: &Staged) -> Vec<Request> {
        let intent = self.intent.take().filter(|it| staged.contains(it.id));
        if intent.is_none() && !staged.contains(self.id) {
            cx.mark(Mark::InterruptedUpdateRetried);
            return self.abort(cx);
        }
        cx.mark(Mark::InterruptedUpdateCommitted);
        let mut hidden = Vec::new();
        if let Some(Intent { id, writes, .. }) = intent {
            cx.mark(Mark::IntentReleased);
            // The write that hides it may have been acknowledged before this one was asked for.
            let is_hidden = |request: &mut Request| {
                let key = request.txn.first_written();
                key.is_some_and(|key| staged.hides(id, key)) && !planted!(HiddenIntentCounts)
            };
            hidden.extend(self.requests.extract_if(.., is_hidden));
            let results = vec![Ok(BLIND_OUTCOME); self.requests.len()];
            self.step = Step::Staging { writes, results };
        }
        // Only this view's members are sure to have it.
        match cx.quorums.members.len() >= cx.min_copies() {
            true => self.answer(cx),
            false => self.despair(cx),
        }
        hidden
    }

    /// Answers the clients of a committed batch, and lets its writes be seen.
    pub(super) fn commit(mut self, cx: &mut Context) {
        self.answer(cx);
        cx.send_all(self.quorum, Message::Release(self.id));
        if let Step::Staging { writes, .. } = self.step
            && !writes.is_empty()
        {
            cx.send_all(cx.quorums.members - self.quorum, Message::Learn(writes));
        }
    }

    fn answer(&mut self, cx: &mut Context) {
        if let Step::Staging { results, .. } = &mut self.step {
            for (request, result) in self.requests.drain(..).zip(results.drain(..)) {
                cx.answer(&request, result);
            }
        }
    }

    /// Tells the clients of a batch that is not harmless that its fate is unknown. The batch goes on.
    pub(super) fn despair(&mut self, cx: &mut Context) {
        for request in self.requests.drain(..) {
            let harmless = request.txn.is_query();
            let error = if harmless {
                TxnError::Unavailable
            } else {
                TxnError::Indeterminate
            };
            cx.answer(&request, Err(error));
        }
    }

    /// Ends a batch that has had and will have no effect.
    pub(super) fn abort(self, cx: &mut Context) -> Vec<Request> {
        if self.id.0 == cx.epoch() {
            cx.send_all(self.quorum, Message::Release(self.id));
        }
        self.requests
    }

    fn solicit(&self, cx: &mut Context) {
        let message = match &self.step {
            Step::Locking { .. } => Message::lock(self.id, self.timestamp, &self.claims),
            Step::Staging { writes, .. } => Message::Stage(self.id, writes.clone()),
        };
        cx.send_all(self.awaited, message);
    }
}
