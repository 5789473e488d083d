//! A register with `read`, `write` and `cas`.

use rustc_hash::FxHashMap;

use super::search::{Outcome, Timed, search};
use super::{StateMachine, conclude, steps};
use crate::Options;
use crate::error::Result;
use crate::explain::{Findings, brief, on_key};
use crate::history::{Id, Ids, NEVER, Node, Object, Offset, Position};

/// A value's number among those of one register.
type Number = usize;

const ABSENT: Number = 0;
/// Stands for every value that no operation looks for, as nothing can tell them apart.
const UNOBSERVED: Number = 1;

/// The steps for each operation that go into a better explanation, once the verdict is known.
const EXPLAINING_EFFORT: u64 = 64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Action {
    Read(Number),
    Write(Number),
    Cas(Number, Number),
    /// A cas that found another value.
    Mismatch(Number),
}

impl Action {
    fn needs(self) -> Option<Number> {
        match self {
            Self::Read(value) | Self::Cas(value, _) => Some(value),
            Self::Write(_) | Self::Mismatch(_) => None,
        }
    }

    fn writes(self) -> Option<Number> {
        match self {
            Self::Write(value) | Self::Cas(_, value) => Some(value),
            Self::Read(_) | Self::Mismatch(_) => None,
        }
    }
}

struct Register;

impl StateMachine for Register {
    type State = Number;
    type Op = Action;

    fn initial(&self) -> Number {
        ABSENT
    }

    fn step(&self, &state: &Number, op: &Action) -> Option<Number> {
        match *op {
            Action::Read(value) => (state == value).then_some(state),
            Action::Write(value) => Some(value),
            Action::Cas(from, to) => (state == from).then_some(to),
            Action::Mismatch(value) => (state != value).then_some(state),
        }
    }

    fn is_read(&self, op: &Action) -> bool {
        op.writes().is_none()
    }
}

/// How the operations use one value.
#[derive(Clone, Default)]
struct Uses {
    spelling: Option<Offset>,
    is_observed: bool,
    /// The call of each operation that may write it, with the latest return up to that one.
    writers: Vec<(Position, Position)>,
    /// The last call of a required operation that needs it.
    needed_until: Position,
    /// A required cas that replaces it.
    replaced_by: Option<usize>,
}

pub(crate) fn check(
    object: &Object<'_>,
    options: &Options,
    effort: u64,
) -> Result<Option<Findings>> {
    let (mut ops, mut values) = actions(object, options)?;
    for timed in &ops {
        if let Some(value) = timed.op.writes() {
            let writers = &mut values[value].writers;
            writers.push((
                timed.call,
                writers
                    .last()
                    .map_or(timed.ret, |last| last.1.max(timed.ret)),
            ));
        }
        if let Action::Read(value) | Action::Cas(value, _) | Action::Mismatch(value) = timed.op {
            values[value].is_observed = true;
        }
        if let Some(value) = timed.op.needs().filter(|_| timed.ret != NEVER) {
            values[value].needed_until = timed.call;
            if timed.op.writes().is_some() {
                values[value].replaced_by = Some(timed.source);
            }
        }
    }
    let spell = |value: Number| {
        brief(
            &object
                .history
                .node(values[value].spelling.unwrap_or(Offset::NIL))
                .value(),
        )
    };
    let findings = impossible_reads(object, &ops, &values, spell);
    if !findings.is_empty() {
        return Ok(Some(findings));
    }

    let written: Vec<_> = ops
        .iter()
        .map(|timed| (timed.source, timed.op.writes()))
        .collect();
    for timed in &mut ops {
        if let Action::Write(value) | Action::Cas(_, value) = &mut timed.op
            && !values[*value].is_observed
        {
            *value = UNOBSERVED;
        }
    }
    // A value that can never come back must stay until all that need it have had it.
    let viable = |&state: &Number, update: &Timed<Action>, horizon| {
        let uses = &values[state];
        uses.writers.len() + usize::from(state == ABSENT) != 1
            || uses.needed_until < horizon
                && uses.replaced_by.is_none_or(|cas| cas == update.source)
    };
    let mut outcome = search(
        &Register,
        &ops,
        viable,
        steps(&ops, effort),
        &options.limits,
    )?;
    if let Outcome::Stuck(_) = outcome {
        // Looking ahead stops the search at an update. Without it, the search gets to the read at fault.
        let plain = search(
            &Register,
            &ops,
            |_, _, _| true,
            steps(&ops, EXPLAINING_EFFORT),
            &options.limits,
        );
        if let Ok(stuck @ Outcome::Stuck(_)) = plain {
            outcome = stuck;
        }
    }
    Ok(conclude(object, outcome, |impasse| {
        let last = written
            .iter()
            .find(|(source, _)| impasse.updates.last() == Some(source));
        spell(last.and_then(|(_, value)| *value).unwrap_or(ABSENT))
    }))
}

fn actions(object: &Object<'_>, options: &Options) -> Result<(Vec<Timed<Action>>, Vec<Uses>)> {
    let history = object.history;
    let mut ids = Ids::default();
    let mut values = vec![Uses::default(); 2];
    let mut numbers = FxHashMap::from_iter([(Id::NIL, ABSENT)]);
    let mut number = |ids: &mut Ids, node: Node<'_>| {
        *numbers.entry(ids.of(node)).or_insert_with(|| {
            values.push(Uses {
                spelling: Some(node.at),
                ..Uses::default()
            });
            values.len() - 1
        })
    };
    let mut ops = Vec::with_capacity(object.ops.len());
    for (source, op) in object.ops.iter().enumerate() {
        let (action, ret) = match op.f {
            Id::READ => {
                if !options.independent
                    && history
                        .node(op.input)
                        .tuple()
                        .is_some_and(|[_, value]| value.is_nil())
                {
                    let cause =
                        "a read is invoked with [key nil]; for independent keys pass --independent";
                    return Err(history.misfit(op.call, cause));
                }
                let value = history.node(op.output);
                if !op.is_ok() || options.nil_matches_any && value.is_nil() {
                    continue;
                }
                (Action::Read(number(&mut ids, value)), op.ret())
            }
            Id::WRITE if op.failed() => continue,
            Id::WRITE => {
                let value = history.argument(op, &mut ids)?;
                (Action::Write(number(&mut ids, value)), op.ret())
            }
            Id::CAS => {
                let value = history.argument(op, &mut ids)?;
                let Some(pair) = value.tuple::<2>() else {
                    let value = brief(&value.value());
                    return Err(
                        history.misfit(op.call, format!("a cas takes [from to], not {value}"))
                    );
                };
                let [from, to] = pair.map(|node| number(&mut ids, node));
                match (op.failed(), options.failed_cas_mismatch) {
                    (false, _) => (Action::Cas(from, to), op.ret()),
                    (true, true) => (Action::Mismatch(from), op.last),
                    (true, false) => continue,
                }
            }
            _ => return Err(history.unknown_f(op, "read, write and cas")),
        };
        ops.push(Timed {
            op: action,
            call: op.call,
            ret,
            source,
        });
    }
    Ok((ops, values))
}

/// Finds the reads that need no search: of a value that was not there to be read, or that was
/// written for the last time before an update began that finished before the read began.
fn impossible_reads(
    object: &Object<'_>,
    ops: &[Timed<Action>],
    values: &[Uses],
    spell: impl Fn(Number) -> String,
) -> Findings {
    let is_update = |timed: &&Timed<Action>| timed.ret != NEVER && timed.op.writes().is_some();
    let mut updates: Vec<_> = ops.iter().filter(is_update).collect();
    updates.sort_by_key(|timed| timed.ret);
    // An update that began before one that finished earlier adds nothing.
    updates.dedup_by(|later, kept| later.call < kept.call);

    let mut findings = Findings::default();
    for read in ops {
        let Some(value) = read.op.needs().filter(|_| read.ret != NEVER) else {
            continue;
        };
        let writers = &values[value].writers;
        let written_by = match writers.partition_point(|&(call, _)| call < read.ret) {
            0 if value == ABSENT => None,
            0 => {
                findings.add(
                    if writers.is_empty() {
                        "garbage-read"
                    } else {
                        "future-read"
                    },
                    || {
                        let (key, read) = (object.key(), &object.ops[read.source]);
                        let remark = if writers.is_empty() {
                            "nobody wrote (a failed write does not count)"
                        } else {
                            "no update had yet begun to write"
                        };
                        let summary = format!(
                            "{}{} found {}, which {remark}.",
                            on_key(key.as_ref()),
                            object.history.label(read),
                            spell(value)
                        );
                        object.history.anomaly(summary, key, [read], &[])
                    },
                );
                continue;
            }
            count => Some(writers[count - 1].1),
        };
        let newer = updates.partition_point(|update| Some(update.call) < written_by);
        if let Some(missed) = updates.get(newer).filter(|update| update.ret < read.call) {
            findings.add("stale-read", || {
                let wrote = format!("wrote {}", spell(missed.op.writes().unwrap_or(ABSENT)));
                object.history.stale_read(
                    object.key(),
                    (&object.ops[read.source], &format!("read {}", spell(value))),
                    (&object.ops[missed.source], &wrote),
                    &[],
                )
            });
        }
    }
    findings
}
