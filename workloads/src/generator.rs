//! Draws each workload's operations.

use circlet_checker::{Options, Value};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::coordination::{self, Group};
use crate::keys::Keys;
use crate::maelstrom::Draws;
use crate::{Error, Operation, Settings, Workload};

const OPENING_BALANCE: i64 = 10;
const MAX_AMOUNT: i64 = 5;
/// The keys in a group of `long-fork`.
const GROUP_SIZE: i64 = 3;
const KEYS_PER_FINAL_READ: usize = 16;

/// The operations of one run: [`setup`](Self::setup), then any number of
/// [`next_op`](Self::next_op), then [`final_reads`](Self::final_reads).
#[derive(Clone, Debug)]
pub struct Generator {
    workload: Workload,
    settings: Settings,
    rng: Xoshiro256PlusPlus,
    spare_rng: Xoshiro256PlusPlus,
    keys: Keys,
    draws: Draws,
    /// How many values `range` has written.
    written: i64,
}

fn step(f: &'static str, key: i64, value: impl Into<Value>) -> Value {
    Value::List(vec![Value::keyword(f), key.into(), value.into()])
}

fn read_step(key: i64) -> Value {
    step("r", key, Value::Nil)
}

impl Generator {
    /// Fails if a setting is out of range.
    pub fn new(workload: Workload, settings: &Settings) -> Result<Self, Error> {
        fn within<T: PartialOrd + std::fmt::Display>(
            name: &str,
            n: T,
            low: T,
            high: T,
        ) -> Result<(), Error> {
            match low <= n && n <= high {
                true => Ok(()),
                false => Err(Error(format!(
                    "the {name} must be from {low} to {high}, not {n}"
                ))),
            }
        }
        let (fewest_keys, most_keys) = match workload {
            Workload::Bank => (2, 256),
            Workload::Watch | Workload::Lock => (1, 256),
            _ => (1, 1_000_000),
        };
        within("read fraction", settings.read_fraction, 0.0, 1.0)?;
        within("key skew", settings.key_skew, 0.0, 10.0)?;
        within("key count", settings.key_count, fewest_keys, most_keys)?;
        within(
            "most writes per key",
            settings.max_writes_per_key,
            1,
            10_000,
        )?;
        within("longest transaction", settings.max_txn_length, 1, 256)?;
        let max_writes = match workload {
            Workload::LongFork => GROUP_SIZE,
            _ => settings.max_writes_per_key as i64,
        };
        Ok(Self {
            workload,
            settings: settings.clone(),
            rng: Xoshiro256PlusPlus::seed_from_u64(settings.seed),
            spare_rng: Xoshiro256PlusPlus::seed_from_u64(!settings.seed),
            keys: Keys::new(settings, max_writes)?,
            draws: Draws::default(),
            written: 0,
        })
    }

    /// The check that judges the history. It starts no threads and has no time limit.
    pub fn check_options(&self) -> Options {
        self.workload.check_options()
    }

    /// What must succeed before anything else is invoked. Record each try, and try until one is `ok`.
    pub fn setup(&self) -> Vec<Operation> {
        match self.workload {
            Workload::Bank => vec![self.op("init", None, self.accounts(OPENING_BALANCE.into()))],
            _ => Vec::new(),
        }
    }

    /// The next operation, for whichever client is free. Invoke it once at most.
    pub fn next_op(&mut self) -> Operation {
        let is_read = self.rng.random_bool(self.settings.read_fraction);
        self.draw(is_read)
    }

    /// A read of keys in use, which leaves the sequence of [`next_op`](Self::next_op) as it is.
    #[doc(hidden)]
    pub fn spare_read(&mut self) -> Operation {
        std::mem::swap(&mut self.rng, &mut self.spare_rng);
        let read = self.draw(true);
        std::mem::swap(&mut self.rng, &mut self.spare_rng);
        read
    }

    /// A group of keys that is in use. This too leaves the sequence as it is.
    #[doc(hidden)]
    pub fn group_to_watch(&mut self) -> Group {
        Group(self.keys.to_read(&mut self.spare_rng))
    }

    /// Whether no more writes will be drawn for a group.
    #[doc(hidden)]
    pub fn has_retired(&self, group: Group) -> bool {
        !self.keys.is_in_use(group.0)
    }

    fn draw(&mut self, is_read: bool) -> Operation {
        match self.workload {
            Workload::ListAppend => self.txn(is_read, "append"),
            Workload::RwRegister => self.txn(is_read, "w"),
            Workload::Range => {
                let (most_steps, written) = (self.settings.max_txn_length, &mut self.written);
                coordination::range_txn(is_read, most_steps, written, &mut self.keys, &mut self.rng)
            }
            Workload::Watch if !is_read => {
                coordination::watched_write(&mut self.keys, &mut self.rng)
            }
            // A lock never retires, as it must be wanted for longer than its TTL.
            Workload::Lock => coordination::acquire(self.keys.to_read(&mut self.rng)),
            workload if Workload::MAELSTROM.contains(&workload) => {
                (self.draws).draw(workload, is_read, &mut self.keys, &mut self.rng)
            }
            _ if is_read => {
                let key = self.keys.to_read(&mut self.rng);
                self.read(key)
            }
            Workload::Bank => self.transfer(),
            _ => self.update(),
        }
    }

    /// Reads of every key so far, for the end of a run. They may run at once, and be tried again.
    /// In `lock` they take each lock once more.
    pub fn final_reads(&self) -> Vec<Operation> {
        let keys = 0..self.keys.issued();
        match self.workload {
            Workload::Bank => vec![self.read(0)],
            Workload::ListAppend | Workload::RwRegister => {
                let batch = |first| (first..keys.end).take(KEYS_PER_FINAL_READ).map(read_step);
                let firsts = keys.clone().step_by(KEYS_PER_FINAL_READ);
                firsts
                    .map(|first| self.op("txn", None, Value::list(batch(first))))
                    .collect()
            }
            // Kafka's final polls depend on what was acknowledged.
            Workload::Echo | Workload::UniqueIds | Workload::Kafka => Vec::new(),
            Workload::Broadcast | Workload::GSet | Workload::GCounter | Workload::PnCounter => {
                vec![self.op("read", None, Value::Nil)]
            }
            _ => keys.map(|key| self.read(key)).collect(),
        }
    }

    fn op(&self, f: &'static str, key: Option<i64>, value: Value) -> Operation {
        Operation::new(self.workload, f, key, value)
    }

    fn accounts(&self, balance: Value) -> Value {
        Value::Map(
            (0..self.keys.issued())
                .map(|k| (k.into(), balance.clone()))
                .collect(),
        )
    }

    fn txn(&mut self, is_read: bool, write: &'static str) -> Operation {
        let length = self.rng.random_range(1..=self.settings.max_txn_length);
        let certain_write = self.rng.random_range(0..length);
        let steps = Value::list((0..length).map(|i| {
            if !is_read && (i == certain_write || self.rng.random_bool(0.5)) {
                let (key, number) = self.keys.for_update(&mut self.rng);
                step(write, key, number)
            } else {
                read_step(self.keys.to_read(&mut self.rng))
            }
        }));
        self.op("txn", None, steps)
    }

    fn read(&self, key: i64) -> Operation {
        match self.workload {
            Workload::Bank => self.op("read", None, self.accounts(Value::Nil)),
            Workload::Range | Workload::Watch => coordination::scan(self.workload, key),
            Workload::Lock => coordination::acquire(key),
            Workload::LongFork => {
                let group = (0..GROUP_SIZE).map(|i| read_step(key * GROUP_SIZE + i));
                self.op("txn", None, Value::list(group))
            }
            _ => self.op("read", Some(key), Value::Nil),
        }
    }

    fn update(&mut self) -> Operation {
        let (key, number) = self.keys.for_update(&mut self.rng);
        match self.workload {
            Workload::LongFork => {
                let write = step("w", key * GROUP_SIZE + number - 1, 1);
                self.op("txn", None, Value::list([write]))
            }
            Workload::Set => self.op("add", Some(key), number.into()),
            Workload::Counter => {
                let amount = self.rng.random_range(1..=MAX_AMOUNT);
                self.op("add", Some(key), amount.into())
            }
            // Values are unique, so a read names its write. A cas expects one of the last two.
            _ if number > 1 && self.rng.random_bool(0.5) => {
                let from = (number - self.rng.random_range(1..=2)).max(1);
                self.op("cas", Some(key), Value::list([from, number]))
            }
            _ => self.op("write", Some(key), number.into()),
        }
    }

    fn transfer(&mut self) -> Operation {
        let accounts = self.keys.issued();
        let one = self.keys.to_read(&mut self.rng);
        let other = (one + self.rng.random_range(1..accounts)) % accounts;
        // Either way round, or skew would drain the popular accounts.
        let (from, to) = if self.rng.random() {
            (one, other)
        } else {
            (other, one)
        };
        let amount = self.rng.random_range(1..=MAX_AMOUNT);
        let fields = [("from", from), ("to", to), ("amount", amount)];
        let fields = fields.map(|(name, n)| (Value::keyword(name), n.into()));
        self.op("transfer", None, Value::Map(fields.into()))
    }
}
