//! A node as the coordinator of queries that wait.
//!
//! Equal ones form a watch, which reads for all of them and registers at its read quorum in the
//! same step. Every write quorum meets that one, so some replica reports the next change, and the
//! watch reads again. Each answer is thus that of an ordinary query.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::context::Context;
use super::message::WatchId;
use super::request::{Origin, Request};
use crate::planted::planted;
use crate::table::Table;
use crate::{Instant, Mark, Outcome, RequestId, Txn, TxnError, limits};

/// The most bytes of the transactions of all watches.
const MAX_BYTES: usize = 32 << 20;
/// What a step costs beside its keys and values.
const STEP_OVERHEAD_BYTES: usize = 160;
/// A view change makes all watches read, and they must not crowd out other work.
const MAX_READS: usize = 256;

#[derive(Clone, Copy, Debug, Hash)]
struct Waiter {
    id: RequestId,
    until: Instant,
}

#[derive(Clone, Copy, Debug, Hash)]
enum State {
    /// Registered, and due to read again at this time.
    Resting(Instant),
    Due,
    Reading {
        /// So many waiters came before the read began. It could take a later one back in time.
        served: usize,
        /// The read may leave the watch without a registration.
        is_stirred: bool,
    },
}

#[derive(Clone, Debug, Hash)]
struct Watch {
    /// With waits of no length.
    txn: Txn,
    bytes: usize,
    /// In order of arrival.
    waiters: Vec<Waiter>,
    state: State,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Watches {
    all: BTreeMap<WatchId, Watch>,
    by_txn: Table<Txn, WatchId>,
    resting: BTreeSet<(Instant, WatchId)>,
    due: VecDeque<WatchId>,
    reads: usize,
    pub(super) waiters: usize,
    bytes: usize,
}

impl Watches {
    pub(super) fn join(
        &mut self,
        cx: &mut Context,
        id: RequestId,
        mut txn: Txn,
        bytes: usize,
    ) -> Result<(), TxnError> {
        if self.waiters >= limits::WAITING_QUERIES || self.bytes >= MAX_BYTES {
            return Err(TxnError::Overloaded);
        }
        let until = cx.now() + txn.wait().unwrap_or_default().min(limits::WAIT);
        txn.set_wait(Duration::ZERO);
        let name = *self.by_txn.entry(txn).or_insert_with_key(|txn| {
            let name = WatchId(cx.next_serial());
            let watch = Watch {
                txn: txn.clone(),
                bytes: bytes + (txn.guards.len() + txn.ops().count()) * STEP_OVERHEAD_BYTES,
                waiters: Vec::new(),
                state: State::Due,
            };
            self.bytes += watch.bytes;
            self.all.insert(name, watch);
            self.due.push_back(name);
            name
        });
        let watch = self.all.get_mut(&name).expect("both maps have every watch");
        if !watch.waiters.is_empty() {
            cx.mark(Mark::WatchShared);
        }
        watch.waiters.push(Waiter { id, until });
        self.waiters += 1;
        if let State::Resting(at) = &mut watch.state
            && until < *at
        {
            self.resting.remove(&(std::mem::replace(at, until), name));
            self.resting.insert((until, name));
        }
        Ok(())
    }

    /// Makes a watch read again.
    pub(super) fn stir(&mut self, name: WatchId) {
        let Some(watch) = self.all.get_mut(&name) else {
            return;
        };
        match &mut watch.state {
            State::Resting(at) => {
                self.resting.remove(&(*at, name));
                watch.state = State::Due;
                self.due.push_back(name);
            }
            State::Reading { is_stirred, .. } => *is_stirred = !planted!(WatchMissesEarlyChange),
            State::Due => {}
        }
    }

    /// Registrations end with their epoch.
    pub(super) fn leave_epoch(&mut self) {
        if !planted!(WatchOutlivesView) {
            for name in self.all.keys().copied().collect::<Vec<_>>() {
                self.stir(name);
            }
        }
    }

    pub(super) fn wake_at(&self) -> Option<Instant> {
        self.resting.first().map(|(at, _)| *at)
    }

    /// The next read that should begin.
    pub(super) fn next_read(&mut self, cx: &mut Context) -> Option<Request> {
        while let Some(&(_, name)) = self.resting.first().filter(|(at, _)| cx.now() >= *at) {
            self.stir(name);
        }
        let name = (self.reads < MAX_READS).then(|| self.due.pop_front())??;
        let watch = self.all.get_mut(&name)?;
        watch.state = State::Reading {
            served: watch.waiters.len(),
            is_stirred: false,
        };
        self.reads += 1;
        let (origin, txn) = (Origin::Watch(name), watch.txn.clone());
        Some(Request::new(cx, origin, txn, watch.bytes))
    }

    /// Takes the result of a read.
    pub(super) fn read(
        &mut self,
        cx: &mut Context,
        name: WatchId,
        result: &Result<Outcome, TxnError>,
    ) {
        self.reads -= 1;
        let Some(watch) = self.all.get_mut(&name) else {
            return;
        };
        let State::Reading { served, is_stirred } = watch.state else {
            return;
        };
        let now = cx.now();
        let goes_on = (result.as_ref()).is_ok_and(|it| watch.txn.waits_if(it.guards_held));
        let served = match planted!(LateWatcherShares) {
            true => watch.waiters.len(),
            false => served,
        };
        for waiter in (watch.waiters).extract_if(..served, |it| !goes_on || now >= it.until) {
            self.waiters -= 1;
            cx.io.answer(waiter.id, result.clone());
        }
        let Some(first_end) = watch.waiters.iter().map(|waiter| waiter.until).min() else {
            self.bytes -= watch.bytes;
            self.by_txn.remove(&watch.txn);
            self.all.remove(&name);
            return;
        };
        if goes_on && !is_stirred {
            // On whole leases, so that idle watches read together.
            let at = (now + cx.timing.watch_refresh).rounded_down(cx.timing.lease);
            watch.state = State::Resting(at.min(first_end));
            self.resting.insert((at.min(first_end), name));
        } else {
            watch.state = State::Due;
            self.due.push_back(name);
        }
    }

    /// Sends all waiters to other nodes.
    pub(super) fn fail_all(&mut self, cx: &mut Context) {
        let Self { all, reads, .. } = std::mem::take(self);
        self.reads = reads;
        for waiter in all.into_values().flat_map(|watch| watch.waiters) {
            cx.io.answer(waiter.id, Err(TxnError::Unavailable));
        }
    }
}
