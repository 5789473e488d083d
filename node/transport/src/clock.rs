//! The clock that leases and owners run on.

use std::time::Duration;

use circlet_core::Instant;
use rustix::time::{ClockId, clock_gettime};

/// A lease must run out while the machine sleeps. Linux's monotonic clock stands still then, and
/// that of macOS does not.
#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::Monotonic;

pub fn now() -> Instant {
    Instant::after_origin(Duration::try_from(clock_gettime(CLOCK)).unwrap_or_default())
}
