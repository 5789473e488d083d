//! Seeded generators of operations, each paired with the check that judges it.
//!
//! A [`Generator`] is a pure value: it does no I/O, reads no clock and never sees a result, so the
//! same [`Settings`] always give the same operations.
//!
//! ```
//! use circlet_checker::{History, Kind, Verdict, check};
//! use circlet_workloads::{Generator, Settings, Workload};
//!
//! let mut settings = Settings::new(7);
//! settings.read_fraction = 0.0;
//! let mut generator = Generator::new(Workload::Register, &settings)?;
//! let write = generator.next_op();
//! let mut history = History::new();
//! history.push(&write.invoke(0).at(0, 100))?;
//! history.push(&write.complete(0, Kind::Ok, write.value.clone()).at(1, 200))?;
//! assert_eq!(check(&history, &generator.check_options())?.valid, Verdict::Valid);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod coordination;
mod generator;
mod keys;
mod ledger;
mod maelstrom;
mod offsets;

use std::fmt;
use std::str::FromStr;

use circlet_checker::{Kind, Model, Options, Process, Record, Value};

#[doc(hidden)]
pub use crate::coordination::{Group, KEYS_PER_GROUP, LOCK_TTL};
pub use crate::generator::Generator;
#[doc(hidden)]
pub use crate::ledger::Ledger;
#[doc(hidden)]
pub use crate::offsets::Offsets;

/// A name that is no workload's, or a setting out of range.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// A kind of load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Workload {
    /// Transactions that append unique numbers to lists and read them.
    #[default]
    ListAppend,
    /// `read`, `write` and `cas` on independent keys.
    Register,
    /// Transactions that write unique numbers to registers and read them.
    RwRegister,
    /// `transfer` between accounts, and `read` of them all.
    Bank,
    /// `add` and `read` on independent sets.
    Set,
    /// `add` and `read` on independent counters.
    Counter,
    /// Transactions that write one key once, or read a group of keys.
    LongFork,
    /// `echo` of a string.
    Echo,
    /// `generate` of an id.
    UniqueIds,
    /// `broadcast` of a message, and `read` of all that a node has.
    Broadcast,
    /// `add` and `read` on one set, which may lag.
    GSet,
    /// `add` and `read` on one counter, which may lag and only grows.
    GCounter,
    /// The same, but an `add` may be negative.
    PnCounter,
    /// `send`, `poll` and `assign` on logs.
    Kafka,
    /// Transactions that put keys, and scan, count and delete ranges of them.
    Range,
    /// Puts and deletes, and `watch` of their ranges.
    Watch,
    /// `acquire`, `renew` and `release` of locks that expire.
    Lock,
}

impl Workload {
    /// Every workload that a store of keys and values can run.
    pub const ALL: &[Self] = &[
        Self::ListAppend,
        Self::Register,
        Self::RwRegister,
        Self::Bank,
        Self::Set,
        Self::Counter,
        Self::LongFork,
    ];

    /// Those that need more of a store: ranges, watches, and keys that expire.
    pub const COORDINATION: &[Self] = &[Self::Range, Self::Watch, Self::Lock];

    /// The others, which are Maelstrom's. They need a program that was written for them.
    pub const MAELSTROM: &[Self] = &[
        Self::Echo,
        Self::UniqueIds,
        Self::Broadcast,
        Self::GSet,
        Self::GCounter,
        Self::PnCounter,
        Self::Kafka,
    ];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Register => "register",
            Self::Set => "set",
            Self::GCounter => "g-counter",
            other => other.model().name(),
        }
    }

    /// The check that judges it. It starts no threads and has no time limit.
    pub fn check_options(self) -> Options {
        let mut options = Options::new(self.model());
        options.linearizable = true;
        options
    }

    /// The model that judges it.
    pub fn model(self) -> Model {
        match self {
            Self::ListAppend => Model::ListAppend,
            Self::Register => Model::CasRegister,
            Self::RwRegister => Model::RwRegister,
            Self::Bank => Model::Bank,
            Self::Set => Model::SetFull,
            Self::Counter => Model::Counter,
            Self::LongFork => Model::LongFork,
            Self::Echo => Model::Echo,
            Self::UniqueIds => Model::UniqueIds,
            Self::Broadcast => Model::Broadcast,
            Self::GSet => Model::GSet,
            Self::GCounter | Self::PnCounter => Model::PnCounter,
            Self::Kafka => Model::Kafka,
            Self::Range => Model::Range,
            Self::Watch => Model::Watch,
            Self::Lock => Model::Lock,
        }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Workload {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        // Maelstrom's names.
        let name = match name {
            "lin-kv" => "register",
            "txn-list-append" => "list-append",
            "txn-rw-register" => "rw-register",
            name => name,
        };
        let all = || {
            Self::ALL
                .iter()
                .chain(Self::COORDINATION)
                .chain(Self::MAELSTROM)
        };
        let found = all().find(|workload| workload.name() == name);
        found.copied().ok_or_else(|| {
            let names: Vec<_> = all().map(|workload| workload.name()).collect();
            Error(format!(
                "there is no workload `{name}`; choose from {}",
                names.join(", ")
            ))
        })
    }
}

/// What shapes a workload.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// Fixes every choice.
    pub seed: u64,
    /// The share of operations that only read. The default is 0.5.
    pub read_fraction: f64,
    /// Zipf's exponent: 0 spreads operations evenly over the keys in use. The default is 0.5.
    pub key_skew: f64,
    /// How many keys are in use at once; in `bank` accounts, in `long-fork`, `range` and `watch` groups.
    /// The default is 8.
    pub key_count: usize,
    /// After this many updates a key gives way to a fresh one, which keeps values short and checks
    /// quick. The default is 32.
    pub max_writes_per_key: usize,
    /// The most steps in a transaction. The default is 4.
    pub max_txn_length: usize,
}

impl Settings {
    /// The defaults, with a seed.
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            read_fraction: 0.5,
            key_skew: 0.5,
            key_count: 8,
            max_writes_per_key: 32,
            max_txn_length: 4,
        }
    }
}

/// What a client is to do, in the terms of a history.
///
/// | Workload | `f` | `key` | `value` | `value` of an `ok` |
/// |---|---|---|---|---|
/// | list-append | `txn` | | `[[:append k v] [:r k nil]]` | each read holds its list |
/// | rw-register, long-fork | `txn` | | `[[:w k v] [:r k nil]]` | each read holds its number or nil |
/// | register | `read`, `write`, `cas` | k | nil, v, `[from to]` | a read's is its number or nil |
/// | set | `read`, `add` | k | nil, v | a read's is its list |
/// | counter | `read`, `add` | k | nil, v | a read's is its number |
/// | bank | `init`, `read`, `transfer` | | `{k balance}`, `{k nil}`, `{:from k :to k :amount v}` | a read's is `{k balance}` |
/// | echo | `echo` | | a string | `{:echo string}` |
/// | unique-ids | `generate` | | nil | the id |
/// | broadcast, g-set | `read`, `broadcast` or `add` | | nil, v | a read's is its list |
/// | g-counter, pn-counter | `read`, `add` | | nil, v | a read's is its number |
/// | kafka | `send`, `poll`, `assign` | | `[[:send k v]]`, `[[:poll]]`, `[k]` | `[[:send k [offset v]]]`, `[[:poll {k [[offset v]]}]]`, `{k committed}` |
/// | range, watch | `txn` | | `[[:w k v] [:scan [from to] nil]]`, also `:count` and `:delete` | a count holds its number, the others `[[k v]]` |
/// | watch | `watch` | | `{:range [from to]}` | also `:states`, each `[[k v]]`, and `:every-change` if that is promised |
/// | lock | `acquire`, `renew`, `release` | k | `{:ttl-ms n}`, nil, nil | an acquire's also has `:token` |
///
/// Every key and value is an integer, but kafka's keys are strings of digits.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Operation {
    /// The workload that it belongs to.
    pub workload: Workload,
    /// The function.
    pub f: &'static str,
    /// The key, in a workload of independent keys.
    pub key: Option<i64>,
    /// The arguments.
    pub value: Value,
}

impl Operation {
    /// An operation that no generator drew. It must have a form from the table above.
    pub fn new(workload: Workload, f: &'static str, key: Option<i64>, value: Value) -> Self {
        Self {
            workload,
            f,
            key,
            value,
        }
    }

    /// Whether it changes no data, so that any error may be recorded as `fail`.
    pub fn is_read(&self) -> bool {
        Self::only_reads(self.f, &self.value)
    }

    /// The same, for the `f` and the `value` of a record.
    pub fn only_reads(f: &str, value: &Value) -> bool {
        let reads = |step: &Value| {
            let f = step.as_list().and_then(|s| s.first()?.as_str());
            matches!(f, Some("r" | "scan" | "count"))
        };
        match (f, value.as_list()) {
            ("txn", Some(steps)) => steps.iter().all(reads),
            (f, _) => matches!(f, "read" | "poll" | "assign" | "watch"),
        }
    }

    /// The record of its invocation. [`Record::at`] gives it an index and a time.
    pub fn invoke(&self, process: u64) -> Record {
        self.complete(process, Kind::Invoke, self.value.clone())
    }

    /// The record of its completion. A `fail` or an `info` repeats [`Operation::value`].
    pub fn complete(&self, process: u64, kind: Kind, value: Value) -> Record {
        let mut record = Record::new(Process::Client(process), kind, self.f, value);
        record.key = self.key.map(Value::Int);
        record
    }
}
