//! Clients that watch the shelf, and the demand that they hear of a change promptly.
//!
//! A watch reads again by itself in the end, which would hide a missed wake-up. So whenever nothing
//! has stood in the way for a while, no query may wait for a change that has happened.

use std::collections::BTreeMap;
use std::time::Duration;

use circlet_core::{
    Guard, Input, Item, Listing, Message, NodeId, Op, Outcome, RequestId, Txn, TxnError,
};
use rand::RngExt;

use super::{Happening, World};
use crate::cluster::{LEASE, slot};
use crate::plan::Subject;

/// A message or a disk that takes longer stands in the way.
const PROMPT: Duration = LEASE.checked_div(8).unwrap();
/// How long a change may go unreported while nothing does.
const NOTICE: Duration = LEASE.saturating_mul(2);
/// By then a watch has read again by itself, even on a slow clock.
const REFRESH: Duration = LEASE.saturating_mul(22);

#[derive(Default)]
pub(super) struct Watchers {
    /// What each has last read, and how many queries it has sent.
    progress: Vec<(Item, usize)>,
    open: BTreeMap<RequestId, (usize, NodeId)>,
    hindered_until: Duration,
    are_done: bool,
}

impl Watchers {
    pub(super) fn note_delay(&mut self, now: Duration, delay: Duration) {
        if delay > PROMPT {
            self.hindered_until = self.hindered_until.max(now + delay);
        }
    }
}

impl Subject {
    /// The query that waits until the subject is no longer as `seen`.
    fn query(&self, seen: &Item, wait: Duration) -> Txn {
        let listing = || Listing::of(seen).unwrap_or_default();
        let (guard, read) = match self.clone() {
            Self::Key(key) => (Guard::Version(key.clone(), seen.version), Op::Read(key)),
            Self::Range(range) => (
                Guard::Unchanged(range.clone(), listing().fingerprint()),
                Op::List(range, None),
            ),
            Self::Vacancy(range) => (
                Guard::AtMostKeys(range.clone(), 0),
                Op::ListKeys(range, None),
            ),
        };
        let mut txn = Txn {
            guards: vec![guard],
            then: vec![Op::Wait(wait), read.clone()],
            otherwise: vec![read],
        };
        if matches!(self, Self::Vacancy(_)) && !listing().entries.is_empty() {
            std::mem::swap(&mut txn.then, &mut txn.otherwise);
        }
        txn
    }
}

impl World<'_> {
    pub(super) fn begin_watching(&mut self) {
        let count = self.plan.watchers.len();
        self.watchers.progress.resize_with(count, Default::default);
        (0..count).for_each(|index| self.after(Duration::ZERO, Happening::Watch(index)));
        if count > 0 {
            self.after(NOTICE, Happening::LookAtWaiters);
        }
    }

    pub(super) fn watch(&mut self, index: usize) {
        let (watcher, (seen, turn)) = (
            &self.plan.watchers[index],
            &mut self.watchers.progress[index],
        );
        *turn += 1;
        let node = watcher.nodes[*turn % watcher.nodes.len()];
        if self.watchers.are_done {
        } else if self.cluster.is_running(node) {
            let (request, txn) = (
                self.clients.unrecorded(),
                watcher.subject.query(seen, watcher.wait),
            );
            self.watchers.open.insert(request, (index, node));
            self.give(node, Input::Request(request, txn));
        } else {
            self.after(LEASE / 4, Happening::Watch(index));
        }
    }

    pub(super) fn watcher_answered(
        &mut self,
        request: RequestId,
        result: &Result<Outcome, TxnError>,
    ) {
        let Some((index, _)) = self.watchers.open.remove(&request) else {
            return;
        };
        let mut pause = LEASE / 4;
        if let Some(seen) = result.as_ref().ok().and_then(|it| it.reads.last()) {
            self.watchers.progress[index].0 = seen.clone();
            pause = self.plan.watchers[index].pause.mul_f64(self.rng.random());
        }
        self.after(pause, Happening::Watch(index));
    }

    pub(super) fn abandon_waiters_at(&mut self, node: NodeId) {
        let open = self.watchers.open.iter().filter(|(_, it)| it.1 == node);
        for request in open.map(|(request, _)| *request).collect::<Vec<_>>() {
            self.watcher_answered(request, &Err(TxnError::Unavailable));
        }
    }

    /// Takes the time at which a message will arrive, if it does.
    pub(super) fn note_fate(&mut self, to: NodeId, message: &Message, arrival: Option<Duration>) {
        let now = self.cluster.now;
        match (message.name(), arrival) {
            _ if message.is_urgent() => {}
            ("learn" | "pulse", _) => {}
            (_, Some(at)) => self.watchers.note_delay(now, at - now),
            ("changed", None) => self.drivers[slot(to)].may_miss_changes_until = now + REFRESH,
            (_, None) => self.watchers.hindered_until = self.watchers.hindered_until.max(now),
        }
    }

    pub(super) fn look_at_waiters(&mut self) {
        let (now, latest) = (self.cluster.now, self.cluster.auditor().latest_view());
        let Some((epoch, members)) = latest.map(|(epoch, view)| (epoch, view.members)) else {
            return;
        };
        let serves = |node| {
            let status = self.cluster.status(node).filter(|it| it.epoch == epoch);
            !self.nemesis.paused.contains(node) && status.is_some_and(|it| it.serving)
        };
        if !members.iter().all(serves) {
            self.watchers.hindered_until = self.watchers.hindered_until.max(now);
        }
        let late = self.cluster.ripe_waiters().find(|(node, _, ripe)| {
            let excused = self.drivers[slot(*node)].may_miss_changes_until;
            members.contains(*node)
                && now > excused.max(*ripe).max(self.watchers.hindered_until) + NOTICE
        });
        if let Some((node, RequestId(request), ripe)) = late {
            let what = format!("{node} holds request {request} back for a change at {ripe:?}");
            self.cluster.violate(what);
        } else if !(self.watchers.are_done && self.watchers.open.is_empty()) {
            self.after(LEASE / 4, Happening::LookAtWaiters);
        }
    }

    /// Changes what every watcher follows for a last time. All then get their answers.
    pub(super) fn finish_watching(&mut self) -> Result<(), String> {
        self.watchers.are_done = true;
        let keys = self.plan.watchers.iter().map(|it| match &it.subject {
            Subject::Key(key) => key,
            Subject::Range(range) | Subject::Vacancy(range) => range.start(),
        });
        let txn = Txn::new(keys.map(|key| Op::Write(key.clone(), "last".into())));
        if !txn.then.is_empty() {
            self.insist_on(self.ring().nodes(), &txn)?;
        }
        self.wait_for(|world| match world.watchers.open.first_key_value() {
            Some((request, (_, node))) => Err(format!("{node} never answers waiter {}", request.0)),
            None => Ok(()),
        })
    }
}
