//! A machine's clock, which runs at its own rate from its own origin.

use std::time::Duration;

use circlet_core::Instant;

const MILLION: u128 = 1_000_000;

/// How fast a clock runs, in millionths of true time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Rate(pub(crate) u32);

impl Rate {
    pub(crate) const TRUE: Self = Self(MILLION as u32);

    /// `error` is the share by which the clock is fast, or slow if negative.
    pub(crate) fn off_by(error: f64) -> Self {
        Self((((1.0 + error) * MILLION as f64) as u32).max(1))
    }
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct Clock {
    /// The true time at which the clock showed `shown`.
    set_at: Duration,
    shown: Instant,
    rate: Rate,
}

impl Clock {
    pub(crate) fn new() -> Self {
        Self {
            set_at: Duration::ZERO,
            shown: Instant::default(),
            rate: Rate::TRUE,
        }
    }

    pub(crate) fn read(&self, now: Duration) -> Instant {
        let nanos = (now - self.set_at).as_nanos() * u128::from(self.rate.0) / MILLION;
        self.shown + Duration::from_nanos(nanos as u64)
    }

    /// The first true time at which the clock shows `reading`, unless its rate changes.
    pub(crate) fn reaches(&self, reading: Instant) -> Duration {
        let nanos = (reading.since(self.shown).as_nanos() * MILLION).div_ceil(self.rate.0.into());
        self.set_at + Duration::from_nanos(nanos as u64)
    }

    pub(crate) fn set_rate(&mut self, now: Duration, rate: Rate) {
        (self.shown, self.set_at, self.rate) = (self.read(now), now, rate);
    }

    /// After a reboot, readings have nothing to do with earlier ones.
    pub(crate) fn reboot(&mut self, now: Duration, uptime: Duration) {
        (self.shown, self.set_at) = (Instant::after_origin(uptime), now);
    }
}
