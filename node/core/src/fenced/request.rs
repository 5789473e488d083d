//! A transaction while its coordinator works on it.

use super::context::Context;
use super::message::WatchId;
use crate::claims::Claims;
use crate::locks::Timestamp;
use crate::{Instant, Outcome, OwnerId, RequestId, Txn, TxnError};

/// Each try brings the replicas closer, but may carry megabytes.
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
    /// Replicas have been asked for it before, so digests did not do.
    pub(super) was_asked: bool,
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
            was_asked: false,
            shortfalls: 0,
        }
    }

    pub(super) fn watch(&self) -> Option<WatchId> {
        match self.origin {
            Origin::Watch(watch) => Some(watch),
            _ => None,
        }
    }

    /// Takes a result from replicas that differed, and says whether another try is worth while.
    /// That asks for all of its ranges, since a replica that is behind counts keys that are gone.
    /// If the last try `is_stunted` too, the replicas are at fault and not the range.
    pub(super) fn tries_again(
        &mut self,
        result: &mut Result<Outcome, TxnError>,
        is_stunted: bool,
    ) -> bool {
        if *result != Err(TxnError::RangeTooLarge) {
            return false;
        } else if self.shortfalls == MAX_SHORTFALLS {
            if is_stunted {
                *result = Err(TxnError::Unavailable);
            }
            return false;
        }
        for claim in &mut self.claims.ranges {
            claim.extent.keys = u32::MAX;
        }
        self.shortfalls += 1;
        true
    }
}
