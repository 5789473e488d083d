//! A transaction while its coordinator works on it.

use super::context::Context;
use super::message::WatchId;
use crate::claims::Claims;
use crate::locks::Timestamp;
use crate::{Instant, OwnerId, RequestId, Txn};

/// Each try brings the replicas closer, so after these the range is too large indeed.
const MAX_SHORTFALLS: u8 = 3;

/// Who gets the answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Origin {
    Client(RequestId),
    Watch(WatchId),
    Reaper(OwnerId),
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Request {
    pub(super) origin: Origin,
    pub(super) txn: Txn,
    pub(super) claims: Claims,
    pub(super) bytes: usize,
    /// Kept over all attempts, so that the request ages and cannot starve.
    pub(super) timestamp: Timestamp,
    pub(super) deadline: Instant,
    /// Shares its rounds with no other request.
    pub(super) alone: bool,
    /// How often replicas that differed have left it with too little of a range.
    pub(super) shortfalls: u8,
}

/// A request that cannot go on as it began.
pub(super) enum Detour {
    /// A query that keeps meeting writes.
    Locks(Request),
    /// A replica holds too much under its keys.
    ReadRepair(Request),
}

impl Request {
    pub(super) fn new(cx: &mut Context, origin: Origin, txn: Txn, bytes: usize) -> Self {
        if !txn.is_query() {
            cx.lamport.0 = cx.lamport.0.saturating_add(1);
        }
        Self {
            origin,
            claims: txn.claims(),
            txn,
            bytes,
            timestamp: cx.lamport,
            deadline: cx.now() + cx.timing.request,
            alone: false,
            shortfalls: 0,
        }
    }

    pub(super) fn watch(&self) -> Option<WatchId> {
        match self.origin {
            Origin::Watch(watch) => Some(watch),
            _ => None,
        }
    }

    /// Asks for all of its ranges from now on, since a replica that is behind counts keys that are
    /// gone. Says whether another try is worth while.
    pub(super) fn widen(&mut self) -> bool {
        for claim in &mut self.claims.ranges {
            claim.extent.keys = u32::MAX;
        }
        self.shortfalls = self.shortfalls.saturating_add(1);
        self.shortfalls <= MAX_SHORTFALLS
    }
}
