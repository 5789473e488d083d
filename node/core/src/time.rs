//! Time as the driver reports it.

use std::ops::Add;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A reading of one node's monotonic clock. Readings of different nodes do not compare.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Instant(u64);

impl Instant {
    /// The instant that lies `elapsed` after the clock's origin.
    pub fn after_origin(elapsed: Duration) -> Self {
        Self(0) + elapsed
    }

    /// The time since `earlier`, or zero if that is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    pub(crate) fn rounded_down(self, step: Duration) -> Self {
        let step = u64::try_from(step.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0 - self.0.checked_rem(step).unwrap_or(0))
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let nanos = u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos))
    }
}

/// When to repeat a message that got no answer. The wait doubles up to a limit.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Backoff {
    at: Instant,
    wait: Duration,
    longest: Duration,
}

impl Backoff {
    pub(crate) fn new(now: Instant, wait: Duration) -> Self {
        Self {
            at: now + wait,
            wait,
            longest: wait * 8,
        }
    }

    /// Whether it is time to repeat; if so, the next wait begins.
    pub(crate) fn fire(&mut self, now: Instant) -> bool {
        let due = now >= self.at;
        if due {
            self.wait = self.longest.min(self.wait * 2);
            self.at = now + self.wait;
        }
        due
    }
}
