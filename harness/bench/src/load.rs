//! The load generator, which is the same for every system: one task for each client, on one thread.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use circlet_node::{Item, Listing, Outcome, Value};
use circlet_systems::Failure;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::mix::{Mix, Source};
use super::subject::{Target, keep_within_limits};
use super::tally::Tally;
use super::watchers::Watchers;

/// How hard a system is driven, and for how long.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// How many clients there are. Each has one operation under way at most.
    pub concurrency: usize,
    /// Operations a second, whatever the system does. Without it, clients never pause.
    pub rate: Option<f64>,
    /// How many watchers follow the keys meanwhile.
    pub watchers: usize,
    /// How long the load runs before it is measured.
    pub warm_up: Duration,
    /// How long it is measured.
    pub time_limit: Duration,
}

/// The timetable of an open loop. Latency counts from the time at which an operation was due, so a
/// stall is charged to all that it holds up.
struct Timetable {
    start: Instant,
    rate: f64,
    /// One permit for each operation that is due and has not begun. It closes at the end.
    due: Arc<Semaphore>,
    begun: Cell<u64>,
}

impl Timetable {
    fn start(start: Instant, end: Instant, rate: f64) -> Self {
        let due = Arc::new(Semaphore::new(0));
        let permits = due.clone();
        // The runtime's timers are up to a millisecond late, which would count as latency.
        std::thread::spawn(move || {
            let mut given = 0;
            while !permits.is_closed() && Instant::now() < end {
                let owed = (start.elapsed().as_secs_f64() * rate) as usize + 1;
                permits.add_permits(owed - std::mem::replace(&mut given, owed));
                let next = start + Duration::from_secs_f64(owed as f64 / rate);
                std::thread::sleep(next.min(end) - Instant::now());
            }
            permits.close();
        });
        Self {
            start,
            rate,
            due,
            begun: Cell::new(0),
        }
    }

    /// Waits for an operation to be due, and says when it was.
    async fn next(&self) -> Option<Instant> {
        self.due.acquire().await.ok()?.forget();
        let number = self.begun.replace(self.begun.get() + 1);
        Some(self.start + Duration::from_secs_f64(number as f64 / self.rate))
    }
}

impl Drop for Timetable {
    fn drop(&mut self) {
        self.due.close();
    }
}

/// What the clients share.
struct Clients {
    target: Rc<Target>,
    mix: Mix,
    end: Instant,
    timetable: Option<Timetable>,
    tally: RefCell<Tally>,
    watchers: Option<Rc<Watchers>>,
}

impl Load {
    /// Returns when the time is up and every operation under way has ended.
    pub(super) async fn drive(
        &self,
        target: &Rc<Target>,
        mix: &Mix,
        start: Instant,
        tally: Tally,
        watchers: Option<Rc<Watchers>>,
    ) -> Result<Tally> {
        let end = start + self.warm_up + self.time_limit;
        let clients = Rc::new(Clients {
            target: target.clone(),
            mix: mix.clone(),
            end,
            timetable: self.rate.map(|rate| Timetable::start(start, end, rate)),
            tally: RefCell::new(tally),
            watchers,
        });
        let (mut tasks, mut source) = (JoinSet::new(), Source::new(mix));
        for client in 0..self.concurrency {
            tasks.spawn_local(clients.clone().work(client, source.fork()));
        }
        while let Some(ended) = tasks.join_next().await {
            ended??;
        }
        let clients = Rc::into_inner(clients).context("a client has not ended")?;
        let mut tally = clients.tally.into_inner();
        tally.unstarted = clients
            .timetable
            .map_or(0, |it| it.due.available_permits() as u64);
        Ok(tally)
    }
}

impl Clients {
    async fn work(self: Rc<Self>, client: usize, mut source: Source) -> Result<()> {
        let mut now = Instant::now();
        loop {
            let due = match &self.timetable {
                Some(timetable) => timetable.next().await,
                None => (now < self.end).then_some(now),
            };
            let Some(due) = due else {
                return Ok(());
            };
            let mut txn = source.draw();
            if let Some(watchers) = &self.watchers {
                watchers.stamp(&mut txn, due);
            }
            let is_read = txn.is_query();
            let result = self.target.execute(client, txn).await;
            now = Instant::now();
            match result.and_then(|outcome| self.check(is_read, &outcome)) {
                Ok(()) => self.tally.borrow_mut().succeed(client, is_read, due, now)?,
                Err(error) => {
                    keep_within_limits(&error)?;
                    self.tally
                        .borrow_mut()
                        .fail(is_read, error.to_string(), now);
                    // An error may come without a wait, and the other clients need their turn.
                    tokio::task::yield_now().await;
                }
            }
        }
    }

    /// A read that finds nothing would be cheaper than the one that was asked for.
    fn check(&self, is_read: bool, outcome: &Outcome) -> Result<(), Failure> {
        let is_whole = |it: &Item| it.value.as_ref().map(Value::len) == Some(self.mix.value_size);
        let is_complete = || match self.mix.range_size {
            Some(size) => outcome
                .reads
                .first()
                .and_then(Listing::of)
                .is_some_and(|it| {
                    it.entries.iter().filter(|(_, item)| is_whole(item)).count() == size as usize
                }),
            None => outcome.reads.iter().filter(|it| is_whole(it)).count() == self.mix.keys_per_txn,
        };
        if is_read && !is_complete() {
            let error = "a read did not find a value of the size that was written";
            return Err(Failure::BadReply(error.into()));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn operations_stay_due_while_nobody_takes_them() {
        let start = Instant::now() - Duration::from_secs(2);
        let timetable = Timetable::start(start, start + Duration::from_secs(3600), 10.0);
        for tenths in 0..22 {
            let due = timetable.next().await.unwrap();
            assert_eq!(
                ((due - start).as_secs_f64() * 1e3).round(),
                f64::from(tenths * 100)
            );
            assert!(due <= Instant::now());
        }
    }
}
