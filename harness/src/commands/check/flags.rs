//! The flags that say what to check. The short ones are elle-cli's.

use std::num::NonZero;
use std::time::{Duration, Instant};

use circlet_checker::{Format, Level, Limits, Model, Options, Value};

use crate::cli::parse_duration;

#[derive(clap::Args)]
pub(super) struct CheckFlags {
    /// list-append, rw-register, cas-register, kv, mutex, bank, set, set-full, counter, long-fork,
    /// range, watch, lock, echo, unique-ids, broadcast, g-set, g-counter, pn-counter or kafka
    /// [default: from the history]
    #[arg(short, long, value_name = "NAME")]
    pub model: Option<Model>,
    /// edn, json or log [default: from the content]
    #[arg(short, long, value_name = "NAME")]
    pub format: Option<Format>,
    /// The levels that transactions must keep; for registers and sets, linearizable, sequential or
    /// eventual [default: strict-serializable]
    #[arg(short, long, value_name = "A,B", value_delimiter = ',')]
    consistency_models: Vec<Level>,
    /// Anomalies of transactions to forbid besides
    #[arg(short, long, value_name = "A,B", value_delimiter = ',')]
    anomalies: Vec<String>,
    /// Values are Jepsen's [key value] tuples, and each key is checked on its own
    #[arg(long)]
    pub independent: bool,
    /// What a register, a string or a counter holds at first, as EDN [default: nil, "" or 0]
    #[arg(long, value_name = "V", allow_negative_numbers = true, value_parser = str::parse::<Value>)]
    initial_value: Option<Value>,
    /// What gives the records' order in real time
    #[arg(long, value_enum, default_value_t = Order::File)]
    pub order: Order,
    /// cas-register: a read of nil matches every state, as in Knossos
    #[arg(long)]
    nil_matches_any: bool,
    /// cas-register: a failed cas ran and saw another value, as in Porcupine
    #[arg(long)]
    failed_cas_mismatch: bool,
    /// bank: accounts may be overdrawn
    #[arg(short = 'n', long)]
    allow_negative_balances: bool,
    /// bank: the total of all accounts [default: that of the first read]
    #[arg(short = 'o', long, value_name = "N", allow_negative_numbers = true)]
    total_amount: Option<i64>,
    /// long-fork: the number of keys in each read [default: any]
    #[arg(short, long, value_name = "N")]
    group_size: Option<usize>,
    /// set-full: forbid stale reads as well as lost elements
    #[arg(long)]
    linearizable: bool,
    /// The most time for each history, after which its verdict is unknown [default: none]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    time_limit: Option<Duration>,
    /// The most memory for each history, such as 500M or 8G [default: 3/4 of what is free]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory_limit: Option<u64>,
    /// The most milliseconds for each search for one type of cycle [default: none]
    #[arg(short = 's', long, value_name = "MS")]
    cycle_search_timeout: Option<u64>,
    /// How many keys to check at once [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<NonZero<usize>>,
    #[command(flatten)]
    _unused: Unused,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Order {
    /// Their order in the file
    File,
    /// Their `time` fields, as for logs that were joined
    Time,
}

/// elle-cli's flags that have no meaning here. Its command lines keep working.
#[derive(clap::Args)]
struct Unused {
    #[arg(short = 'p', long, hide = true)]
    plot_format: Option<String>,
    #[arg(short = 't', long, hide = true)]
    plot_timeout: Option<String>,
    #[arg(short = 'b', long, hide = true)]
    max_plot_bytes: Option<String>,
    #[arg(long, hide = true)]
    max_transfer: Option<String>,
}

impl CheckFlags {
    /// The limits for a history whose check starts now.
    pub(super) fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.deadline = self.time_limit.map(|limit| Instant::now() + limit);
        limits.threads = self
            .threads
            .or_else(|| std::thread::available_parallelism().ok())
            .map_or(1, usize::from);
        if let Some(bytes) = self.memory_limit.or_else(|| Some(free_bytes()? / 4 * 3)) {
            limits.memory_bytes = bytes;
        }
        limits
    }

    pub(super) fn apply(&self, options: &mut Options) {
        if !self.consistency_models.is_empty() {
            options
                .consistency_models
                .clone_from(&self.consistency_models);
        }
        // By default a set may have stale reads, but not if that is spelled out, beside any level.
        let is_set = matches!(options.model, Model::Set | Model::SetFull);
        if is_set && self.consistency_models.contains(&Level::StrictSerializable)
            || options.model == Model::SetFull && self.linearizable
        {
            options.consistency_models.insert(0, Level::Linearizable);
        }
        options.anomalies.clone_from(&self.anomalies);
        options.independent = self.independent;
        options.initial_value = self.initial_value.clone().unwrap_or_default();
        options.nil_matches_any = self.nil_matches_any;
        options.failed_cas_mismatch = self.failed_cas_mismatch;
        options.allow_negative_balances = self.allow_negative_balances;
        options.total_amount = self.total_amount;
        // Zero is elle-cli's default.
        options.group_size = self.group_size.filter(|&size| size > 0);
        options.linearizable |= self.linearizable;
        options.cycle_search_timeout = self.cycle_search_timeout.map(Duration::from_millis);
    }
}

/// The least of the machine's free memory and its container's limit, where Linux tells.
fn free_bytes() -> Option<u64> {
    let meminfo = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kib = meminfo
        .lines()
        .find_map(|line| line.strip_prefix("MemAvailable:"))?;
    let free = kib.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10;
    let container = std::fs::read_to_string("/sys/fs/cgroup/memory.max").ok();
    Some(
        container
            .and_then(|text| text.trim().parse().ok())
            .map_or(free, |limit| free.min(limit)),
    )
}

fn parse_size(text: &str) -> Result<u64, String> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let shift = match unit
        .to_lowercase()
        .trim_end_matches('b')
        .trim_end_matches('i')
    {
        "k" => Some(10),
        "m" => Some(20),
        "g" => Some(30),
        _ => None,
    };
    let size = text[..text.len() - unit.len()]
        .parse::<u64>()
        .ok()
        .zip(shift);
    size.and_then(|(count, shift)| count.checked_mul(1 << shift))
        .ok_or_else(|| format!("`{text}` is not a size such as 500M or 8G"))
}
