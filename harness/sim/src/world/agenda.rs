//! What is to happen, in order of time and then of adding.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

pub(super) struct Agenda<T> {
    /// Nanoseconds, a serial number and a place in `entries`, which keeps the heap's moves small.
    order: BinaryHeap<Reverse<(u64, u32, u32)>>,
    entries: Vec<Option<T>>,
    vacant: Vec<u32>,
    serial: u32,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self {
            order: BinaryHeap::new(),
            entries: Vec::new(),
            vacant: Vec::new(),
            serial: 0,
        }
    }
}

impl<T> Agenda<T> {
    pub(super) fn add(&mut self, at: Duration, entry: T) {
        let place = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() as u32 - 1
        });
        self.entries[place as usize] = Some(entry);
        self.serial = self.serial.wrapping_add(1);
        self.order
            .push(Reverse((at.as_nanos() as u64, self.serial, place)));
    }

    /// The next entry, unless it is later than `end`.
    pub(super) fn next_by(&mut self, end: Duration) -> Option<(Duration, T)> {
        let Reverse((at, _, place)) = *self.order.peek()?;
        let at = Some(Duration::from_nanos(at)).filter(|at| *at <= end)?;
        self.order.pop();
        self.vacant.push(place);
        Some((at, self.entries[place as usize].take()?))
    }
}
