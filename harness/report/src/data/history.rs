//! The operations. One pass keeps a few numbers for each, and a second gets the text of those that
//! the page has room for.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use circlet_checker::{Format, Kind, Line, Value};

use crate::plot::shorten;

const MOST_ERRORS: usize = 10_000;
const MOST_KEYS: usize = 32;
const LONGEST_NAME: usize = 40;
const LONGEST_TEXT: usize = 200;
/// A clock that starts later than this counts from 1970, and not from the start of the run.
const LATEST_START_NS: u64 = 1 << 52;
/// The errors that are a system's answer, and not a failure to get one.
const REFUSALS: [&str; 2] = ["cas-mismatch", "insufficient-funds"];

pub(crate) struct Op {
    /// An operation that never completed ends with the history.
    pub(crate) span: Range<f64>,
    /// How long after it was due it began.
    pub(crate) lateness: f64,
    pub(crate) invoke_index: u64,
    pub(crate) index: u64,
    /// Its places in [`History::processes`] and [`History::nodes`].
    pub(crate) process: u32,
    pub(crate) node: Option<u32>,
    pub(crate) outcome: Kind,
    pub(crate) is_read: bool,
    pub(crate) is_answered: bool,
    pub(crate) is_complete: bool,
}

impl Op {
    pub(crate) fn length(&self) -> f64 {
        self.span.end - self.span.start
    }

    pub(crate) fn latency(&self) -> f64 {
        self.length() + self.lateness
    }

    /// 0 for a read, and 1 for a write.
    pub(crate) fn side(&self) -> usize {
        usize::from(!self.is_read)
    }

    /// 0 for ok, 1 for fail, and 2 for info.
    pub(crate) fn ending(&self) -> usize {
        match self.outcome {
            Kind::Ok => 0,
            Kind::Fail => 1,
            Kind::Info | Kind::Invoke => 2,
        }
    }
}

#[derive(Default)]
pub(crate) struct Detail {
    pub(crate) text: String,
    pub(crate) keys: Vec<String>,
    pub(crate) error: String,
}

/// A record of the nemesis.
pub(crate) struct Act {
    pub(crate) time: f64,
    pub(crate) f: String,
    pub(crate) value: String,
}

#[derive(Default)]
pub(crate) struct History {
    source: Source,
    /// If its records have no times, their places in the file stand in for them.
    pub(crate) is_timed: bool,
    pub(crate) span: Option<Range<f64>>,
    /// In the order of their invocations.
    pub(crate) ops: Vec<Op>,
    pub(crate) processes: Vec<String>,
    pub(crate) nodes: Vec<String>,
    pub(crate) nemesis: Vec<Act>,
    /// How often each error came, by its outcome and text.
    pub(crate) errors: HashMap<(Kind, String), u64>,
    pub(crate) warnings: Vec<String>,
}

#[derive(Default)]
struct Source {
    path: PathBuf,
    format: Option<Format>,
    /// Whether values are `[key value]` tuples.
    independent: bool,
}

/// What a record is to the operation with this number.
enum Role {
    Invokes(usize),
    Completes(usize),
    Aside,
}

impl Source {
    fn scan(&self, mut visit: impl FnMut(Role, &Value, &Line)) -> Result<Vec<String>> {
        let (mut open, mut count) = (HashMap::new(), 0);
        let pair = |line: &Line| {
            let process = line.process();
            let role = match line.kind() {
                _ if process.as_str() == Some("nemesis") => Role::Aside,
                Kind::Invoke => {
                    open.insert(process.clone(), count);
                    count += 1;
                    Role::Invokes(count - 1)
                }
                _ => open.remove(&process).map_or(Role::Aside, Role::Completes),
            };
            visit(role, &process, line);
        };
        let scan = || {
            anyhow::Ok(circlet_checker::scan(
                File::open(&self.path)?,
                self.format,
                pair,
            )?)
        };
        scan().with_context(|| format!("cannot read {}", self.path.display()))
    }
}

/// Gives each value a number, and keeps its name.
#[derive(Default)]
struct Names(HashMap<Value, u32>, Vec<String>);

impl Names {
    fn number(&mut self, value: &Value) -> u32 {
        if let Some(&number) = self.0.get(value) {
            return number;
        }
        self.0.insert(value.clone(), self.1.len() as u32);
        self.1.push(plain(value, LONGEST_NAME));
        self.1.len() as u32 - 1
    }
}

impl History {
    pub(super) fn read(path: &Path, format: Option<Format>, independent: bool) -> Result<Self> {
        let source = Source {
            path: path.into(),
            format,
            independent,
        };
        let mut origin_ns = None;
        let mut is_timed = true;
        let mut history = Self::read_with(&source, |line| {
            let Some(ns) = line.time_ns() else {
                is_timed &= line.process().as_str() == Some("nemesis");
                return None;
            };
            let origin_ns = *origin_ns.get_or_insert(if ns > LATEST_START_NS { ns } else { 0 });
            Some(super::seconds(ns.saturating_sub(origin_ns)))
        })?;
        history.is_timed = is_timed && history.span.as_ref().is_none_or(|span| !span.is_empty());
        if !history.is_timed {
            let mut places = (0u64..).map(|place| place as f64);
            history = Self::read_with(&source, |_| places.next())?;
        }
        Ok(Self { source, ..history })
    }

    fn read_with(source: &Source, mut clock: impl FnMut(&Line) -> Option<f64>) -> Result<Self> {
        let mut history = Self::default();
        let (mut processes, mut nodes, mut now) = (Names::default(), Names::default(), 0.0);
        let warnings = source.scan(|role, process, line| {
            if let Some(time) = clock(line) {
                now = time;
                let span = history.span.get_or_insert(now..now);
                *span = span.start.min(now)..span.end.max(now);
            }
            let node = Some(line.node())
                .filter(|node| *node != Value::Nil)
                .map(|node| nodes.number(&node));
            match role {
                Role::Invokes(_) => history.ops.push(Op {
                    span: now..now,
                    lateness: super::seconds(
                        line.time_ns()
                            .zip(line.due_ns())
                            .map_or(0, |(ns, due)| ns.saturating_sub(due)),
                    ),
                    invoke_index: line.index(),
                    index: line.index(),
                    process: processes.number(process),
                    node,
                    outcome: Kind::Info,
                    is_read: is_read(&line.f(), &line.value()),
                    is_answered: false,
                    is_complete: false,
                }),
                Role::Completes(number) => history.complete(number, line, now, node),
                Role::Aside if process.as_str() == Some("nemesis") => history.nemesis.push(Act {
                    time: now,
                    f: plain(&line.f(), LONGEST_NAME),
                    value: plain(&line.value(), LONGEST_TEXT),
                }),
                Role::Aside => {}
            }
        })?;
        let end = history.span.as_ref().map_or(0.0, |span| span.end);
        for op in history.ops.iter_mut().filter(|op| !op.is_complete) {
            op.span.end = end;
        }
        Ok(Self {
            processes: processes.1,
            nodes: nodes.1,
            warnings,
            ..history
        })
    }

    fn complete(&mut self, number: usize, line: &Line, time: f64, node: Option<u32>) {
        let op = &mut self.ops[number];
        let error = plain(&line.error(), LONGEST_TEXT);
        op.span.end = time.max(op.span.start);
        (op.index, op.outcome, op.node) = (line.index(), line.kind(), node.or(op.node));
        op.is_complete = true;
        op.is_answered = op.outcome == Kind::Ok
            || op.outcome == Kind::Fail
                && (REFUSALS.contains(&&*error)
                    || error.is_empty() && line.f().as_str() == Some("cas"));
        let key = (op.outcome, error);
        if op.outcome != Kind::Ok
            && (self.errors.len() < MOST_ERRORS || self.errors.contains_key(&key))
        {
            *self.errors.entry(key).or_default() += 1;
        }
    }

    /// What the operations with these numbers did.
    pub(crate) fn details(&self, numbers: &[usize]) -> Result<HashMap<usize, Detail>> {
        let mut details: HashMap<_, _> = numbers
            .iter()
            .map(|&number| (number, Detail::default()))
            .collect();
        self.source.scan(|role, _, line| {
            let (Role::Invokes(number) | Role::Completes(number)) = role else {
                return;
            };
            let Some(detail) = details.get_mut(&number) else {
                return;
            };
            detail.error = plain(&line.error(), LONGEST_TEXT);
            let value = line.value();
            if line.kind() == Kind::Invoke || line.kind() == Kind::Ok && value != Value::Nil {
                let (f, key) = (plain(&line.f(), LONGEST_NAME), line.key());
                let text = match &key {
                    Value::Nil if steps(&value).is_some() => value.to_string(),
                    Value::Nil => format!("{f} {value}"),
                    key => format!("{f} key {key}: {value}"),
                };
                detail.text = shorten(&text, LONGEST_TEXT);
                let keys = keys(&key, &value, self.source.independent);
                if !keys.is_empty() {
                    detail.keys = keys;
                }
            }
        })?;
        Ok(details)
    }

    pub(crate) fn node_of(&self, op: &Op) -> Option<&str> {
        op.node.map(|node| self.nodes[node as usize].as_str())
    }

    /// How many operations ended in ok, fail and info.
    pub(crate) fn counts(&self) -> [u64; 3] {
        let mut counts = [0; 3];
        self.ops.iter().for_each(|op| counts[op.ending()] += 1);
        counts
    }

    /// The numbers of the operations whose invocations have these indices.
    pub(crate) fn find(&self, invoke_indices: impl Iterator<Item = u64>) -> HashMap<u64, usize> {
        let wanted: std::collections::HashSet<_> = invoke_indices.collect();
        let indices = self.ops.iter().map(|op| op.invoke_index);
        indices
            .zip(0..)
            .filter(|(index, _)| wanted.contains(index))
            .collect()
    }
}

/// A string without its quotes, and nil as nothing.
fn plain(value: &Value, most: usize) -> String {
    match (value, value.as_str()) {
        (Value::Nil, _) => String::new(),
        (_, Some(text)) => shorten(text, most),
        (other, None) => shorten(&other.to_string(), most),
    }
}

/// The function and the key of each step, if the value is a transaction.
fn steps(value: &Value) -> Option<Vec<(&str, &Value)>> {
    let steps = value.as_list().filter(|steps| !steps.is_empty())?.iter();
    steps
        .map(|step| match step.as_list()? {
            [f, key, _] => Some((f.as_str()?, key)),
            _ => None,
        })
        .collect()
}

fn is_read(f: &Value, value: &Value) -> bool {
    let reads = |name: &str| matches!(name, "r" | "read" | "get" | "scan" | "count");
    f.as_str()
        .is_some_and(|f| reads(f) || matches!(f, "poll" | "assign" | "watch"))
        || steps(value).is_some_and(|steps| steps.iter().all(|(f, _)| reads(f)))
}

fn keys(key: &Value, value: &Value, independent: bool) -> Vec<String> {
    let keys = match (key, value.as_list()) {
        (Value::Nil, Some([key, _])) if independent => vec![key],
        (Value::Nil, _) => steps(value)
            .into_iter()
            .flatten()
            .map(|(_, key)| key)
            .collect(),
        (key, _) => vec![key],
    };
    let mut keys: Vec<_> = keys
        .into_iter()
        .take(MOST_KEYS)
        .map(|key| plain(key, LONGEST_NAME))
        .collect();
    keys.sort();
    keys.dedup();
    keys
}
