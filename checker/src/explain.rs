//! Collects anomalies, and words the parts that all explanations share.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use crate::history::{History, Id, Object, Op, Result, brief, spell};
use crate::{Anomaly, Error, Level, Report, StableLatencies, Value, Verdict, Witness};

/// How many witnesses of each type a report holds.
pub(crate) const KEPT_PER_TYPE: usize = 8;

/// What a check has found so far.
#[derive(Default)]
pub(crate) struct Findings {
    by_name: BTreeMap<&'static str, (u64, Vec<Anomaly>)>,
    pub undecided: Option<String>,
    pub warnings: Vec<String>,
    /// The weakest levels that are broken, and the others.
    pub broken: (Vec<Level>, Vec<Level>),
    pub stable_latencies: Option<StableLatencies>,
}

impl Findings {
    /// Counts an anomaly. Only the first few of a type are explained.
    pub(crate) fn add(&mut self, name: &'static str, explain: impl FnOnce() -> Anomaly) {
        let (count, kept) = self.by_name.entry(name).or_default();
        *count += 1;
        if kept.len() < KEPT_PER_TYPE {
            kept.push(Anomaly {
                name: name.into(),
                ..explain()
            });
        }
    }

    /// Notes that a limit ran out. Any other error is handed back.
    pub(crate) fn give_up(&mut self, error: Error) -> Result<()> {
        if !error.is_limit() {
            return Err(error);
        }
        self.undecided.get_or_insert_with(|| error.to_string());
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    /// Makes a warning of the anomalies of one type.
    pub(crate) fn allow(&mut self, name: &str, why: &str) {
        if let Some((count, kept)) = self.by_name.remove(name) {
            let first = kept.first().map_or("", |anomaly| &anomaly.summary);
            self.warnings
                .push(format!("{why}, {count} times in all: {first}"));
        }
    }

    /// The same for another model. `rename` gets the witnesses of each type, and may change them.
    pub(crate) fn recast(
        self,
        rename: impl Fn(&'static str, &mut [Anomaly]) -> &'static str,
    ) -> Self {
        let mut recast = Self {
            undecided: self.undecided,
            ..Self::default()
        };
        for (name, (more, mut anomalies)) in self.by_name {
            let name = rename(name, &mut anomalies);
            anomalies.iter_mut().for_each(|it| it.name = name.into());
            let (count, kept) = recast.by_name.entry(name).or_default();
            *count += more;
            kept.extend(anomalies);
            kept.sort_by_key(|anomaly| anomaly.ops.len());
            kept.truncate(KEPT_PER_TYPE);
        }
        recast
    }

    pub(crate) fn witnesses(&self) -> impl Iterator<Item = &Anomaly> {
        self.by_name.values().flat_map(|(_, kept)| kept)
    }

    pub(crate) fn count(&self) -> u64 {
        self.by_name.values().map(|(count, _)| count).sum()
    }

    pub(crate) fn verdict(&self) -> Verdict {
        match (self.is_empty(), &self.undecided) {
            (false, _) => Verdict::Invalid,
            (true, Some(_)) => Verdict::Unknown,
            (true, None) => Verdict::Valid,
        }
    }

    pub(crate) fn merge(&mut self, other: Self) {
        for (name, (more, anomalies)) in other.by_name {
            let (count, kept) = self.by_name.entry(name).or_default();
            *count += more;
            kept.extend(anomalies);
            kept.truncate(KEPT_PER_TYPE);
        }
        self.undecided = self.undecided.take().or(other.undecided);
        // One key's remark stands for all.
        if self.warnings.is_empty() {
            self.warnings = other.warnings;
        }
    }

    pub(crate) fn into_report(self) -> Report {
        let mut report = Report {
            valid: self.verdict(),
            undecided: self.undecided,
            warnings: self.warnings,
            not: self.broken.0,
            also_not: self.broken.1,
            stable_latencies: self.stable_latencies,
            ..Report::default()
        };
        for (name, (count, kept)) in self.by_name {
            report.anomaly_types.push(name.into());
            report.anomaly_counts.insert(name.into(), count);
            report.anomalies.extend(kept);
        }
        report
    }
}

/// What to add to a read of `value`, which nobody wrote, if no write had finished before it.
/// A run shows it too, and has no such flag.
pub(crate) fn initial_value_hint(value: &Value) -> String {
    format!(
        "A register must start as nil (null in JSON), unless you pass --initial-value {} to `circlet check`",
        brief(value)
    )
}

pub(crate) fn duration(ns: u64) -> String {
    match ns {
        0..1_000 => format!("{ns} ns"),
        1_000..1_000_000 => format!("{:.1} µs", ns as f64 / 1e3),
        1_000_000..1_000_000_000 => format!("{:.1} ms", ns as f64 / 1e6),
        _ => format!("{:.2} s", ns as f64 / 1e9),
    }
}

/// How a history names its operations in an anomaly.
pub(crate) trait Explain {
    /// What sentences call an operation.
    fn label(&self, op: &Op) -> String;

    /// An anomaly among `ops`, whose lists keep the elements in `focus`. [`Findings::add`] names it.
    fn anomaly<'a>(
        &self,
        summary: String,
        key: Option<Value>,
        ops: impl IntoIterator<Item = &'a Op>,
        focus: &[Value],
    ) -> Anomaly;

    /// A read that began after `write` had finished, and does not show it. `saw` and `missed` are
    /// phrases such as "read 3" and "wrote 4".
    fn stale_read(
        &self,
        key: Option<Value>,
        read: (&Op, &str),
        write: (&Op, &str),
        focus: &[Value],
    ) -> Anomaly;
}

impl Explain for History {
    fn label(&self, op: &Op) -> String {
        format!("T{}", self.index(op))
    }

    fn anomaly<'a>(
        &self,
        summary: String,
        key: Option<Value>,
        ops: impl IntoIterator<Item = &'a Op>,
        focus: &[Value],
    ) -> Anomaly {
        let mut witnesses: Vec<Witness> = Vec::new();
        let (mut seen, focus) = (FxHashSet::default(), focus.iter().chain(&key).collect());
        for op in ops.into_iter().filter(|op| seen.insert(op.call)) {
            let is_update = op.f != Id::READ && op.f != Id::GET;
            let value = match self.node(op.value()) {
                node if node.is_nil() && is_update => self.node(op.input).value(),
                node => node.value(),
            };
            let shown = spell(&value, &focus, true);
            let f = self.name(op.f);
            let f = f.trim_start_matches(':');
            witnesses.push(Witness {
                index: self.index(op),
                invoke_index: self.stamp(op.call).index,
                process: self.tape.scalar(op.process),
                kind: op.outcome,
                text: match op.f {
                    Id::NIL | Id::TXN => shown,
                    Id::ACQUIRE if value.get("ttl-ms").is_some() => format!("{f} {shown}"),
                    Id::ACQUIRE | Id::RENEW | Id::RELEASE => f.to_owned(),
                    _ => format!("{f} {shown}"),
                },
            });
        }
        Anomaly {
            name: String::new(),
            summary,
            key,
            ops: witnesses,
            edges: Vec::new(),
            cases: Vec::new(),
            missed_by_ns: None,
        }
    }

    fn stale_read(
        &self,
        key: Option<Value>,
        (read, saw): (&Op, &str),
        (write, missed): (&Op, &str),
        focus: &[Value],
    ) -> Anomaly {
        let gap = self.gap_ns(write.last, read.call);
        let summary = format!(
            "{}{} {saw}, and missed {}, which {missed} and finished {}before the read began.",
            on_key(key.as_ref()),
            self.label(read),
            self.label(write),
            gap.map_or(String::new(), |ns| duration(ns) + " "),
        );
        Anomaly {
            missed_by_ns: gap,
            ..self.anomaly(summary, key, [read, write], focus)
        }
    }
}

pub(crate) trait ExplainKey {
    /// An anomaly whose `sentence` follows the name of the first of `ops`.
    fn anomaly(&self, ops: &[&Op], sentence: &str, focus: &[Value]) -> Anomaly;
}

impl ExplainKey for Object<'_> {
    fn anomaly(&self, ops: &[&Op], sentence: &str, focus: &[Value]) -> Anomaly {
        let key = self.key();
        let summary = format!(
            "{}{} {sentence}.",
            on_key(key.as_ref()),
            self.history.label(ops[0])
        );
        self.history
            .anomaly(summary, key, ops.iter().copied(), focus)
    }
}

/// The opening of a sentence about one key.
pub(crate) fn on_key(key: Option<&Value>) -> String {
    key.map_or(String::new(), |key| format!("On key {}, ", brief(key)))
}
