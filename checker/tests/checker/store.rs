//! Long histories of transactions, from a store with a chosen isolation. The benchmark uses it too.

use circlet_checker::{Kind, Model, Process, Record, Value};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

const CLIENTS: usize = 10;
const LIVE_KEYS: usize = 10;
const WRITES_PER_KEY: i64 = 32;
const MOST_STEPS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Isolation {
    Strict,
    /// Serializable, but a transaction that only reads may see the past.
    StaleReads,
    /// Reads see the store as it was at the invocation, and the first to commit a key wins.
    Snapshot,
    /// The same reads, but every commit goes through.
    LostUpdates,
}

struct Open {
    invoked_at: u64,
    /// Each step's key, and its value if it writes.
    steps: Vec<(usize, Option<i64>)>,
    /// The completion, once the transaction has run.
    result: Option<(Kind, Value)>,
}

/// Gives the records one at a time.
pub(crate) struct Store {
    model: Model,
    isolation: Isolation,
    txns_left: usize,
    rng: Xoshiro256PlusPlus,
    now: u64,
    clients: Vec<(u64, Option<Open>)>,
    /// The keys in use, and how many writes each has had.
    live: Vec<(usize, i64)>,
    /// For each key, the time and the value of each commit.
    commits: Vec<Vec<(u64, i64)>>,
    records: u64,
}

impl Store {
    pub(crate) fn new(model: Model, isolation: Isolation, txns: usize) -> Self {
        Self {
            model,
            isolation,
            txns_left: txns,
            rng: Xoshiro256PlusPlus::seed_from_u64(1),
            now: 0,
            clients: (0..CLIENTS as u64).map(|process| (process, None)).collect(),
            live: (0..LIVE_KEYS).map(|key| (key, 0)).collect(),
            commits: vec![Vec::new(); LIVE_KEYS],
            records: 0,
        }
    }

    fn draw_step(&mut self) -> (usize, Option<i64>) {
        let slot = &mut self.live[self.rng.random_range(0..LIVE_KEYS)];
        if self.rng.random() {
            return (slot.0, None);
        }
        if slot.1 == WRITES_PER_KEY {
            *slot = (self.commits.len(), 0);
            self.commits.push(Vec::new());
        }
        slot.1 += 1;
        (slot.0, Some(slot.1))
    }

    fn spell(&self, steps: &[(usize, Option<i64>)], read: impl Fn(usize) -> Value) -> Value {
        let write = if self.model == Model::ListAppend {
            "append"
        } else {
            "w"
        };
        Value::list(steps.iter().enumerate().map(|(i, &(key, written))| {
            let (f, value) = written.map_or_else(|| ("r", read(i)), |value| (write, value.into()));
            Value::list([Value::keyword(f), (key as i64).into(), value])
        }))
    }

    fn run(
        &mut self,
        Open {
            invoked_at, steps, ..
        }: &Open,
    ) -> (Kind, Value) {
        let writes = || steps.iter().filter_map(|&(key, value)| Some((key, value?)));
        let snapshot = match self.isolation {
            Isolation::StaleReads if writes().next().is_none() => {
                self.now.saturating_sub(self.rng.random_range(0..200))
            }
            Isolation::Strict | Isolation::StaleReads => self.now,
            Isolation::Snapshot | Isolation::LostUpdates => *invoked_at,
        };
        let value = self.spell(steps, |i| {
            let key = steps[i].0;
            let committed = self.commits[key]
                .iter()
                .filter(|commit| commit.0 < snapshot)
                .map(|commit| commit.1);
            let mut list = committed.chain(
                steps[..i]
                    .iter()
                    .filter(|step| step.0 == key)
                    .filter_map(|step| step.1),
            );
            if self.model == Model::ListAppend {
                Value::list(list)
            } else {
                list.next_back().into()
            }
        });
        let is_beaten = |(key, _): (usize, i64)| {
            self.commits[key]
                .last()
                .is_some_and(|commit| commit.0 > snapshot)
        };
        // A list read after its own append would show that the store is not even read-committed.
        let reads_own = (0..steps.len()).any(|i| {
            steps[i].1.is_none()
                && steps[..i]
                    .iter()
                    .any(|step| step.0 == steps[i].0 && step.1.is_some())
        });
        let aborts = (self.isolation != Isolation::LostUpdates || reads_own)
            && writes().any(is_beaten)
            || self.rng.random_bool(0.01);
        if !aborts {
            writes().for_each(|(key, value)| self.commits[key].push((self.now, value)));
        }
        match (self.rng.random_bool(0.005), aborts) {
            (false, false) => (Kind::Ok, value),
            (is_lost, _) => (
                if is_lost { Kind::Info } else { Kind::Fail },
                self.spell(steps, |_| Value::Nil),
            ),
        }
    }
}

impl Iterator for Store {
    type Item = Record;

    fn next(&mut self) -> Option<Record> {
        while self.txns_left > 0 || self.clients.iter().any(|client| client.1.is_some()) {
            self.now += 1;
            let client = self.rng.random_range(0..CLIENTS);
            let process = self.clients[client].0;
            let (kind, value) = match self.clients[client].1.take() {
                None if self.txns_left == 0 => continue,
                None => {
                    self.txns_left -= 1;
                    let steps: Vec<_> = (0..self.rng.random_range(1..=MOST_STEPS))
                        .map(|_| self.draw_step())
                        .collect();
                    let value = self.spell(&steps, |_| Value::Nil);
                    self.clients[client].1 = Some(Open {
                        invoked_at: self.now,
                        steps,
                        result: None,
                    });
                    (Kind::Invoke, value)
                }
                Some(Open {
                    result: Some(result),
                    ..
                }) => result,
                Some(open) => {
                    self.clients[client].1 = Some(Open {
                        result: Some(self.run(&open)),
                        ..open
                    });
                    continue;
                }
            };
            if kind == Kind::Info {
                self.clients[client].0 += CLIENTS as u64;
            }
            self.records += 1;
            return Some(
                Record::new(Process::Client(process), kind, "txn", value)
                    .at(self.records - 1, self.now * 100_003),
            );
        }
        None
    }
}
