//! What a client does with a lock once it has it.

use std::time::Duration;

use circlet_checker::{Kind, Value};
use circlet_workloads::{LOCK_TTL, Operation};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::worker::Worker;

/// Only one client in this many is ever slow, so that the others are there to take its lock.
const SLOW_CLIENT_INTERVAL: usize = 3;
/// Of this many holds, a slow client stalls in one, and renews another for longer than its TTL.
const ROUND: usize = 8;
const BRIEF_HOLD: Duration = Duration::from_millis(5);

pub(super) struct Holder {
    is_slow: bool,
    holds: usize,
}

impl Holder {
    /// For the client in this place among the workload's.
    pub(super) fn new(place: usize) -> Self {
        Self {
            is_slow: place.is_multiple_of(SLOW_CLIENT_INTERVAL),
            holds: place,
        }
    }

    /// Holds the lock that `acquire` got, and releases it.
    pub(super) async fn hold(
        &mut self,
        worker: &mut Worker,
        acquire: &Operation,
        stop: &CancellationToken,
    ) {
        let op = |f| Operation::new(acquire.workload, f, acquire.key, Value::Nil);
        self.holds += 1;
        let (pause, renewals) = match self.holds % ROUND {
            1 if self.is_slow => (2 * LOCK_TTL, 1),
            5 if self.is_slow => (LOCK_TTL / 3, 5),
            _ => (BRIEF_HOLD, 0),
        };
        if renewals == 0 {
            sleep(pause).await;
        }
        for _ in 0..renewals {
            if stop.run_until_cancelled(sleep(pause)).await.is_none() {
                break;
            }
            // After an `info` the client is gone, and leaves its lock to expire.
            if worker.perform_timed(&op("renew"), None).await == Kind::Info {
                return;
            }
        }
        worker.perform_timed(&op("release"), None).await;
    }
}
