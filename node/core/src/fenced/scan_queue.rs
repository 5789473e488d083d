//! The reads at a replica that are amid their scans, or wait for their turn.
//!
//! A coordinator repeats a read that takes long. If each repeat scanned too, and each read that has
//! timed out, a queue that is long would only grow longer.

use std::collections::{BTreeSet, VecDeque};

use super::context::Context;
use super::message::RoundId;
use super::replica::Asker;
use crate::claims::Claims;
use crate::locks::GrantId;
use crate::{Instant, NodeId, TxnId};

const MAX_WAITING_READS: usize = 16_384;

/// What a read and its repeats have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Name {
    Query(NodeId, RoundId),
    Update(TxnId, GrantId),
}

impl From<Asker> for Name {
    fn from(asker: Asker) -> Self {
        match asker {
            Asker::Query {
                coordinator, round, ..
            } => Self::Query(coordinator, round),
            Asker::Update(txn, grant) => Self::Update(txn, grant),
        }
    }
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct ScanQueue {
    names: BTreeSet<Name>,
    /// With the time at which each came.
    waiting: VecDeque<(Instant, Asker, Claims)>,
}

impl ScanQueue {
    pub(super) fn contains(&self, asker: Asker) -> bool {
        self.names.contains(&asker.into())
    }

    pub(super) fn has_room(&self) -> bool {
        self.waiting.len() < MAX_WAITING_READS
    }

    pub(super) fn begin_scan(&mut self, asker: Asker) {
        self.names.insert(asker.into());
    }

    pub(super) fn finish_scan(&mut self, asker: Asker) {
        self.names.remove(&asker.into());
    }

    pub(super) fn push(&mut self, cx: &Context, asker: Asker, claims: Claims) {
        self.names.insert(asker.into());
        self.waiting.push_back((cx.now(), asker, claims));
    }

    /// The first read that has half of its time left. One that is passed over is repeated if it
    /// still stands.
    pub(super) fn pop(&mut self, cx: &Context) -> Option<(Asker, Claims)> {
        loop {
            let (came, asker, claims) = self.waiting.pop_front()?;
            self.names.remove(&asker.into());
            if cx.now().since(came) < cx.timing.request / 2 {
                return Some((asker, claims));
            }
        }
    }
}
