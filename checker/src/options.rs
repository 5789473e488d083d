//! What to check, and within which limits.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::history::{Id, Result};
use crate::{Error, Level, Limits, Value};

/// What the operations of a history mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Model {
    /// Transactions that append to lists and read them.
    ListAppend,
    /// Transactions that write and read registers.
    RwRegister,
    /// A linearizable register with `read`, `write` and `cas`.
    CasRegister,
    /// Linearizable strings with `get`, `put` and `append`.
    Kv,
    /// A linearizable lock with `acquire` and `release`.
    Mutex,
    /// Accounts whose total never changes.
    Bank,
    /// A set that only grows, judged by its last read.
    Set,
    /// A set that only grows, judged by every read.
    SetFull,
    /// A counter with `add` and `read`.
    Counter,
    /// Keys that are written once, and reads that must agree on the order of the writes.
    LongFork,
    /// A counter that is only eventually consistent, judged by its final reads.
    PnCounter,
    /// Requests whose replies repeat them.
    Echo,
    /// Ids of which no two are equal.
    UniqueIds,
    /// Messages that must all reach every node in the end.
    Broadcast,
    /// The same for the elements of a set.
    GSet,
    /// Logs whose messages are sent, and then polled by their offsets.
    Kafka,
    /// Transactions that write keys, and scan, count and delete ranges of them.
    Range,
    /// Watchers of ranges, who are told of the writes in order.
    Watch,
    /// Locks that expire, with or without fencing tokens.
    Lock,
}

impl Model {
    /// Every model.
    pub const ALL: &[Self] = &[
        Self::ListAppend,
        Self::RwRegister,
        Self::CasRegister,
        Self::Kv,
        Self::Mutex,
        Self::Bank,
        Self::Set,
        Self::SetFull,
        Self::Counter,
        Self::LongFork,
        Self::PnCounter,
        Self::Echo,
        Self::UniqueIds,
        Self::Broadcast,
        Self::GSet,
        Self::Kafka,
        Self::Range,
        Self::Watch,
        Self::Lock,
    ];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::ListAppend => "list-append",
            Self::RwRegister => "rw-register",
            Self::CasRegister => "cas-register",
            Self::Kv => "kv",
            Self::Mutex => "mutex",
            Self::Bank => "bank",
            Self::Set => "set",
            Self::SetFull => "set-full",
            Self::Counter => "counter",
            Self::LongFork => "long-fork",
            Self::PnCounter => "pn-counter",
            Self::Echo => "echo",
            Self::UniqueIds => "unique-ids",
            Self::Broadcast => "broadcast",
            Self::GSet => "g-set",
            Self::Kafka => "kafka",
            Self::Range => "range",
            Self::Watch => "watch",
            Self::Lock => "lock",
        }
    }

    /// The `f` of each of its operations, unless it is a model of objects or of transactions.
    pub(crate) fn functions(self) -> Option<&'static [Id]> {
        match self {
            Self::Echo => Some(&[Id::ECHO]),
            Self::UniqueIds => Some(&[Id::GENERATE]),
            Self::Broadcast | Self::GSet => Some(&[Id::BROADCAST, Id::ADD, Id::READ]),
            Self::Kafka => Some(&[Id::SEND, Id::POLL, Id::ASSIGN, Id::CRASH]),
            Self::Watch => Some(&[Id::TXN, Id::WATCH]),
            Self::Lock => Some(&[Id::ACQUIRE, Id::RENEW, Id::RELEASE]),
            _ => None,
        }
    }

    /// Whether it is checked at a level of isolation.
    #[doc(hidden)]
    pub fn takes_isolation(self) -> bool {
        matches!(self, Self::ListAppend | Self::RwRegister | Self::Range)
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Model {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        // Older releases of elle-cli put the library's name first.
        let prefixes = ["elle-", "knossos-", "jepsen-"];
        let bare = prefixes
            .iter()
            .find_map(|p| name.strip_prefix(p))
            .unwrap_or(name);
        let bare = match bare {
            "register" | "lin-kv" => "cas-register",
            "txn-list-append" => "list-append",
            "txn-rw-register" => "rw-register",
            "g-counter" => "pn-counter",
            bare => bare,
        };
        let found = Self::ALL.iter().find(|model| model.name() == bare);
        found.copied().ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|model| model.name()).collect();
            Error::new(format!(
                "there is no model `{name}`; choose from {}",
                names.join(", ")
            ))
        })
    }
}

/// What to check. A field that has no meaning for the model is not read, but an `initial_value`
/// is refused.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// What the operations mean.
    pub model: Model,
    /// The levels that must be kept. The default, strict serializability, stands for the model's own
    /// check where there are no transactions. One that has no meaning for the model gets a warning.
    pub consistency_models: Vec<Level>,
    /// Anomalies to forbid besides, by name.
    pub anomalies: Vec<String>,
    /// Values are Jepsen's `[key value]` tuples. A `key` field needs no option, nor do tuples that
    /// can be nothing else.
    pub independent: bool,
    /// What a register, a string or a counter holds before any update. Nil is the model's default.
    pub initial_value: Value,
    /// A register's read of nil matches every state, as in Knossos.
    pub nil_matches_any: bool,
    /// A failed cas ran and saw another value, as in Porcupine.
    pub failed_cas_mismatch: bool,
    /// A bank's accounts may be overdrawn.
    pub allow_negative_balances: bool,
    /// A bank's total. The default is that of its `init`, or else of its first read.
    pub total_amount: Option<i64>,
    /// The number of keys in each read of `long-fork`. The default is to take any.
    pub group_size: Option<usize>,
    /// `set-full` forbids stale reads as well as lost elements.
    pub linearizable: bool,
    /// The test ended before its final reads, so a key's last read may only be stale.
    #[doc(hidden)]
    pub lacks_final_reads: bool,
    /// The most time for each search for cycles of one type.
    pub cycle_search_timeout: Option<Duration>,
    /// Time, memory and threads.
    pub limits: Limits,
}

/// The defaults for `list-append`.
impl Default for Options {
    fn default() -> Self {
        Self::new(Model::ListAppend)
    }
}

impl Options {
    /// The defaults for a model.
    pub fn new(model: Model) -> Self {
        Self {
            model,
            consistency_models: vec![Level::StrictSerializable],
            anomalies: Vec::new(),
            independent: false,
            initial_value: Value::Nil,
            nil_matches_any: false,
            failed_cas_mismatch: false,
            allow_negative_balances: false,
            total_amount: None,
            group_size: None,
            linearizable: false,
            lacks_final_reads: false,
            cycle_search_timeout: None,
            limits: Limits::default(),
        }
    }

    pub(crate) fn refuse_idle_initial_value(&self) -> Result<()> {
        use Model::{CasRegister, Counter, Kv, PnCounter, RwRegister};
        match self.model {
            CasRegister | RwRegister | Kv | Counter | PnCounter => Ok(()),
            _ if self.initial_value == Value::Nil => Ok(()),
            model => Err(Error::new(format!(
                "--initial-value has no meaning for {model}; it is for registers, strings and counters"
            ))),
        }
    }
}
