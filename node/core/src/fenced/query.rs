//! A node as the coordinator of queries.
//!
//! A round asks a read quorum and takes the highest version of each key. That is at least the
//! state when the first replica answered, and all of it is committed. So it is one true state if
//! there is one key, if all replicas agree, or if the round before gave the same versions.
//!
//! A range counts as all the keys that it could hold, as far as the shortest answer reaches. At
//! first only one replica sends its items, and the others a digest, since they mostly agree.

use std::collections::BTreeMap;

use super::context::Context;
use super::message::{Message, Refusal, RoundId};
use super::replica::Replica;
use super::request::{Detour, Request};
use crate::execute::Workspace;
use crate::planted::planted;
use crate::reading::{Merged, Merger, Reading, are_too_large};
use crate::table::Table;
use crate::time::Backoff;
use crate::{Fingerprint, Items, Mark, NodeId, NodeSet, TxnError};

/// After this many rounds or repeats, a multi-key query takes shared locks.
const PATIENCE: u8 = 3;

/// What a replica has read.
pub(super) enum Answer {
    Items(Reading),
    Digest(Fingerprint),
}

#[derive(Clone, Debug, Hash)]
struct Query {
    request: Request,
    asked: NodeSet,
    answered: NodeSet,
    merger: Merger,
    digests: BTreeMap<NodeId, Fingerprint>,
    /// What the round before gave.
    earlier: Option<Reading>,
    setbacks: u8,
    repeat: Backoff,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Queries {
    rounds: Table<RoundId, Query>,
}

impl Queries {
    pub(super) fn is_empty(&self) -> bool {
        self.rounds.is_empty()
    }

    /// A node that is a read quorum by itself needs no round, unless it has to wait for an item.
    pub(super) fn begin(&mut self, cx: &mut Context, replica: &mut Replica, request: Request) {
        let alone = cx.usable & cx.quorums.readers & NodeSet::of(cx.me());
        if cx.view().ring.has_read_quorum(alone)
            && request.watch().is_none()
            && let Ok(mut reading) = replica.read(cx, &request.claims, None)
        {
            cx.picker.count_read();
            reading.cut();
            let result = Workspace::of(&request.claims, reading).run(&request.txn, cx.epoch());
            return cx.answer(&request, result);
        }
        self.begin_round(cx, request, None, 0);
    }

    /// Takes a replica's answer.
    pub(super) fn receive(
        &mut self,
        cx: &mut Context,
        from: NodeId,
        round: RoundId,
        answer: Result<Answer, Refusal>,
    ) -> Option<Detour> {
        // An overdue round may hold a value whose tombstone has since been swept.
        let query = self.rounds.get_mut(&round);
        let query = query.filter(|query| cx.now() < query.request.deadline)?;
        match answer {
            Ok(Answer::Items(reading)) if reading.fits(&query.request.claims) => {
                query.merger.add(reading);
                query.count(from);
            }
            Ok(Answer::Digest(digest)) => {
                query.digests.insert(from, digest);
                query.count(from);
            }
            Err(Refusal::TooLarge) => {
                return Some(Detour::ReadRepair(self.rounds.remove(&round)?.request));
            }
            Err(Refusal::Busy) => return Some(Detour::Locks(self.rounds.remove(&round)?.request)),
            _ => {
                query.asked.remove(from);
                query.ask(cx, round);
            }
        }
        if !cx.quorums.hold_all(query.answered) {
            return None;
        }
        let query = self.rounds.remove(&round)?;
        if query.is_confirmed() {
            return self.conclude(cx, query);
        }
        cx.mark(Mark::DigestDiffered);
        self.begin_round(cx, query.request, None, query.setbacks);
        None
    }

    fn conclude(&mut self, cx: &mut Context, query: Query) -> Option<Detour> {
        let Query {
            mut request,
            answered,
            merger,
            earlier,
            setbacks,
            ..
        } = query;
        let Merged {
            highest,
            lacking,
            differs,
            is_stunted,
        } = merger.finish(&request.claims);
        if differs {
            // Each answer was small enough, but their merger must fit in a message too.
            if are_too_large(&highest.items) {
                cx.answer(&request, Err(TxnError::ReadTooLarge));
                return None;
            }
            // A replica that missed a write would otherwise cost a second round for ever.
            cx.mark(Mark::ReplicaRepaired);
            let keys = request.claims.keys.iter().map(|(key, _)| key.clone());
            let items: Items = keys.zip(highest.items.iter().cloned()).collect();
            for items in Some(items)
                .filter(|it| !it.is_empty())
                .into_iter()
                .chain(lacking)
            {
                cx.send_all(answered, Message::Learn(items));
            }
        }
        let is_repeat = || earlier.is_some_and(|earlier| earlier.has_versions_of(&highest));
        if request.claims.is_single() || !differs || is_repeat() || planted!(NoSecondRound) {
            let mut result = Workspace::of(&request.claims, highest).run(&request.txn, cx.epoch());
            if differs && request.tries_again(&mut result, is_stunted) {
                cx.mark(Mark::RangeReadAgain);
                self.begin_round(cx, request, None, setbacks);
            } else {
                cx.answer(&request, result);
            }
        } else if setbacks + 1 < PATIENCE {
            cx.mark(Mark::QueryReadAgain);
            self.begin_round(cx, request, Some(highest), setbacks + 1);
        } else {
            return Some(Detour::Locks(request));
        }
        None
    }

    /// Asks further replicas for queries that the usable ones no longer cover.
    pub(super) fn adapt(&mut self, cx: &mut Context) {
        for (round, query) in self.rounds.iter_mut() {
            query.ask(cx, *round);
        }
    }

    /// Answers from an epoch that has ended count for nothing in the next.
    pub(super) fn leave_epoch(&mut self, cx: &mut Context) {
        for (_, query) in std::mem::take(&mut self.rounds).drain() {
            self.begin_round(cx, query.request, None, 0);
        }
    }

    pub(super) fn fail_all(&mut self, cx: &mut Context) {
        for (_, query) in self.rounds.drain() {
            cx.answer(&query.request, Err(TxnError::Unavailable));
        }
    }

    /// Repeats and gives up. Gives back the requests that must go on under locks.
    pub(super) fn tick(&mut self, cx: &mut Context) -> Vec<Request> {
        let now = cx.now();
        let overdue = self.rounds.extract_if(|round, query| {
            if now >= query.request.deadline {
                return true;
            }
            if !query.asked.is_empty() && query.repeat.fire(now) {
                cx.mark(Mark::QueryHedged);
                cx.slow |= query.asked - query.answered;
                query.asked = query.answered;
                query.ask(cx, *round);
                query.setbacks = query.setbacks.saturating_add(1);
            }
            // A replica says so if a range is busy. Under locks a slow scan would only hold up the
            // writers, and a watch would never come to rest.
            let claims = &query.request.claims;
            query.setbacks >= PATIENCE && !claims.is_single() && claims.ranges.is_empty()
        });
        let mut requests: Vec<_> = overdue.map(|(_, query)| query.request).collect();
        for request in requests.extract_if(.., |request| now >= request.deadline) {
            cx.answer(&request, Err(TxnError::Unavailable));
        }
        requests
    }

    fn begin_round(
        &mut self,
        cx: &mut Context,
        request: Request,
        earlier: Option<Reading>,
        setbacks: u8,
    ) {
        let mut query = Query {
            request,
            asked: NodeSet::EMPTY,
            answered: NodeSet::EMPTY,
            merger: Merger::default(),
            digests: BTreeMap::new(),
            earlier,
            setbacks,
            repeat: cx.backoff(),
        };
        let round = cx.next_round();
        query.ask(cx, round);
        self.rounds.insert(round, query);
    }
}

impl Query {
    fn count(&mut self, replica: NodeId) {
        self.answered.insert(replica);
        self.asked.insert(replica);
    }

    /// Whether the replicas that sent only digests have the same as all the others.
    fn is_confirmed(&self) -> bool {
        let agree = |own| self.digests.values().all(|it| *it == own) || planted!(DigestsIgnored);
        self.digests.is_empty() || self.merger.digest().is_some_and(agree)
    }

    /// Sees to it that those who have answered or are likely to hold a read quorum.
    fn ask(&mut self, cx: &mut Context, round: RoundId) {
        let expected = self.answered | (self.asked & cx.usable);
        if !expected.is_empty() && cx.quorums.hold_all(expected) {
            return;
        }
        if let Some(quorum) = cx.share_read() {
            let mut whole = quorum - self.asked;
            let (claims, watch) = (&self.request.claims, self.request.watch());
            if !self.request.was_asked && !claims.ranges.is_empty() {
                let own = Some(cx.me()).filter(|me| whole.contains(*me));
                let brief = whole - own.or(whole.first()).into_iter().collect();
                cx.send_all(brief, Message::BriefRead(round, claims.clone(), watch));
                whole -= brief;
            }
            cx.send_all(whole, Message::read(round, claims, watch));
            self.request.was_asked = true;
            self.asked |= quorum;
        }
    }
}
