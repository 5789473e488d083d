//! Requests that a replica refused as too large.
//!
//! The replica may only be out of date, with large values that have since been replaced. So the
//! coordinator asks all for their versions, and then the holders of the newest for the values. If
//! those are small enough, it passes them on and tries again.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::context::Context;
use super::message::{Message, Refusal, RoundId};
use super::request::Request;
use crate::claims::{Access, Claim};
use crate::reading::are_too_large;
use crate::{Instant, Item, Key, NodeId, NodeSet, TxnError};

#[derive(Clone, Debug, Hash)]
struct ReadRepair {
    request: Request,
    /// What each node that has yet to answer was asked.
    awaited: BTreeMap<NodeId, Arc<[Claim]>>,
    /// The newest item of each key so far, and who has it.
    newest: BTreeMap<Key, (Item, NodeSet)>,
    replicas: NodeSet,
    has_versions: bool,
    give_up: Instant,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct ReadRepairs {
    rounds: BTreeMap<RoundId, ReadRepair>,
}

impl ReadRepairs {
    pub(super) fn is_empty(&self) -> bool {
        self.rounds.is_empty()
    }

    pub(super) fn awaits(&self, round: RoundId) -> bool {
        self.rounds.contains_key(&round)
    }

    pub(super) fn begin(&mut self, cx: &mut Context, request: Request) {
        // A claim to write gives the version without the value.
        let read = request
            .claims
            .keys
            .iter()
            .filter(|(_, access)| access.reads());
        let claims: Arc<[_]> = read.map(|(key, _)| (key.clone(), Access::Write)).collect();
        let replicas = Some(cx.usable & cx.quorums.intact).filter(|it| cx.quorums.hold_all(*it));
        let replicas = replicas.unwrap_or_default();
        let repair = ReadRepair {
            give_up: request.deadline.min(cx.now() + cx.timing.lease),
            request,
            awaited: replicas.iter().map(|id| (id, claims.clone())).collect(),
            newest: BTreeMap::new(),
            replicas,
            has_versions: false,
        };
        self.ask(cx, repair);
    }

    /// Takes a replica's answer. Gives back a request that can be tried again.
    pub(super) fn receive(
        &mut self,
        cx: &mut Context,
        from: NodeId,
        round: RoundId,
        answer: Result<Vec<Item>, Refusal>,
    ) -> Option<Request> {
        let repair = self.rounds.get_mut(&round);
        let repair = repair.filter(|repair| cx.now() < repair.give_up)?;
        let claims = repair.awaited.get(&from)?.clone();
        let too_large = match answer {
            Ok(items) if items.len() == claims.len() => {
                repair.merge(from, &claims, items);
                are_too_large(repair.newest.values().map(|(item, _)| item))
            }
            Err(Refusal::TooLarge) => true,
            _ => return None,
        };
        if !too_large && !repair.awaited.is_empty() {
            return None;
        }
        let mut repair = self.rounds.remove(&round)?;
        if too_large {
            cx.answer(&repair.request, Err(TxnError::ReadTooLarge));
        } else if !std::mem::replace(&mut repair.has_versions, true) {
            repair.await_values(cx);
            self.ask(cx, repair);
        } else {
            return Some(repair.pass_on(cx));
        }
        None
    }

    /// Gives back the requests whose replicas have not answered.
    pub(super) fn take_overdue(&mut self, now: Instant) -> Vec<Request> {
        let rounds = std::mem::take(&mut self.rounds).into_iter();
        let overdue: BTreeMap<_, _>;
        (overdue, self.rounds) = rounds.partition(|(_, repair)| now >= repair.give_up);
        overdue.into_values().map(|it| it.request).collect()
    }

    pub(super) fn take_all(&mut self) -> Vec<Request> {
        let all = std::mem::take(&mut self.rounds).into_values();
        all.map(|repair| repair.request).collect()
    }

    fn ask(&mut self, cx: &mut Context, repair: ReadRepair) {
        let round = cx.next_round();
        for (replica, claims) in &repair.awaited {
            cx.send(*replica, Message::Read(round, claims.clone()));
        }
        self.rounds.insert(round, repair);
    }
}

impl ReadRepair {
    fn merge(&mut self, from: NodeId, claims: &[Claim], items: Vec<Item>) {
        self.awaited.remove(&from);
        for ((key, _), item) in claims.iter().zip(items) {
            let (newest, holders) = self.newest.entry(key.clone()).or_default();
            if item.version > newest.version {
                *holders = NodeSet::EMPTY;
            }
            // In the second step this replaces a bare version, even with a key that was swept.
            if item.version >= newest.version || self.has_versions {
                *newest = item;
                holders.insert(from);
            }
        }
    }

    fn await_values(&mut self, cx: &Context) {
        let mut claims = BTreeMap::<NodeId, Vec<Claim>>::new();
        for (key, (_, holders)) in &self.newest {
            let holder = match holders.first() {
                Some(first) if !holders.contains(cx.me()) => first,
                _ => cx.me(),
            };
            let claim = (key.clone(), Access::Read);
            claims.entry(holder).or_default().push(claim);
        }
        self.awaited = claims.into_iter().map(|(id, it)| (id, it.into())).collect();
    }

    fn pass_on(self, cx: &mut Context) -> Request {
        for replica in self.replicas {
            let lacking = self.newest.iter().filter(|(_, it)| !it.1.contains(replica));
            let items: Arc<[_]> = lacking
                .map(|(key, it)| (key.clone(), it.0.clone()))
                .collect();
            if !items.is_empty() {
                cx.send(replica, Message::Learn(items));
            }
        }
        self.request
    }
}
