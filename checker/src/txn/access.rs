//! The steps of all transactions, grouped by key.

use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::explain::{brief, on_key};
use crate::history::{Id, Ids, Node, Offset, Op};
use crate::{Anomaly, History, Kind, Limits, Value};

/// A transaction's place in [`History::ops`].
pub(super) type Txn = u32;

/// A place in [`Accesses::all`].
pub(super) type At = u32;

const ACCESSES_PER_LIMIT_CHECK: At = 16_384;
const TXNS_PER_LIMIT_CHECK: usize = 4096;

/// Whether the limits are to be looked at before a key's accesses are.
pub(super) fn limits_are_due(key: &Range<At>) -> bool {
    key.start / ACCESSES_PER_LIMIT_CHECK != key.end / ACCESSES_PER_LIMIT_CHECK
}

/// A write that was attempted, or a read whose result is known.
#[derive(Clone, Copy)]
pub(super) struct Access {
    pub txn: Txn,
    pub value: Offset,
    pub is_write: bool,
    pub outcome: Kind,
}

pub(super) struct Accesses<'a> {
    pub history: &'a History,
    /// By key, then by transaction, then in the transaction's own order.
    all: Vec<Access>,
    /// Each key, and where its accesses end.
    keys: Vec<(Offset, At)>,
}

impl std::ops::Index<At> for Accesses<'_> {
    type Output = Access;

    #[inline]
    fn index(&self, at: At) -> &Access {
        &self.all[at as usize]
    }
}

impl<'a> Accesses<'a> {
    /// `write` is the model's word for a write.
    pub(super) fn new(history: &'a History, write: Id, limits: &Limits) -> Result<Self> {
        let mut ids = Ids::default();
        let mut numbers = FxHashMap::default();
        let mut keys: Vec<(Offset, At)> = Vec::new();
        let mut unsorted = Vec::with_capacity(history.ops.len() * 2);
        for (txn, op) in history.ops.iter().enumerate() {
            if txn % TXNS_PER_LIMIT_CHECK == 0 {
                limits.allow(2 * size_of_val(&unsorted[..]))?;
            }
            history.each_step(op, write, &mut ids, |ids, is_write, key, value| {
                if is_write || op.is_ok() {
                    let number = *numbers.entry(ids.of(key)).or_insert_with(|| {
                        keys.push((key.at, 0));
                        keys.len() as u32 - 1
                    });
                    keys[number as usize].1 += 1;
                    unsorted.push((
                        number,
                        Access {
                            txn: txn as Txn,
                            value: value.at,
                            is_write,
                            outcome: op.outcome,
                        },
                    ));
                }
            })?;
        }
        let mut start = 0;
        for (_, count) in &mut keys {
            start += std::mem::replace(count, start);
        }
        let blank = Access {
            txn: 0,
            value: Offset::NIL,
            is_write: false,
            outcome: Kind::Ok,
        };
        let mut all = vec![blank; unsorted.len()];
        for (number, access) in unsorted {
            let next = &mut keys[number as usize].1;
            all[*next as usize] = access;
            *next += 1;
        }
        Ok(Self { history, all, keys })
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&self.all[..]) + size_of_val(&self.keys[..])
    }

    /// The accesses of each key.
    pub(super) fn keys(&self) -> impl Iterator<Item = Range<At>> {
        self.keys.iter().scan(0, |start, &(_, end)| {
            Some(std::mem::replace(start, end)..end)
        })
    }

    /// The accesses of each transaction to one key.
    pub(super) fn runs(&self, key: Range<At>) -> impl Iterator<Item = Range<At>> {
        let runs = self.all[key.start as usize..key.end as usize].chunk_by(|a, b| a.txn == b.txn);
        runs.scan(key.start, |start, run| {
            let end = *start + run.len() as At;
            Some(std::mem::replace(start, end)..end)
        })
    }

    pub(super) fn key(&self, at: At) -> Value {
        let number = self.keys.partition_point(|&(_, end)| end <= at);
        self.history.node(self.keys[number].0).value()
    }

    #[inline]
    pub(super) fn node(&self, at: At) -> Node<'a> {
        self.history.node(self[at].value)
    }

    #[inline]
    pub(super) fn op(&self, at: At) -> &'a Op {
        &self.history.ops[self[at].txn as usize]
    }

    /// What sentences call the transaction.
    pub(super) fn who(&self, at: At) -> String {
        self.history.label(self.op(at))
    }

    /// What sentences call the value.
    pub(super) fn what(&self, at: At) -> String {
        brief(&self.node(at).value())
    }

    /// An anomaly among accesses to one key. Long lists keep what is in `focus`, and what was written.
    pub(super) fn anomaly(&self, sentence: &str, among: &[At], focus: &[Value]) -> Anomaly {
        let key = self.key(among[0]);
        let summary = format!("{}{sentence}.", on_key(Some(&key)));
        let written = among
            .iter()
            .filter(|&&at| self[at].is_write)
            .map(|&at| self.node(at).value());
        let focus: Vec<_> = written.chain(focus.iter().cloned()).collect();
        self.history.anomaly(
            summary,
            Some(key),
            among.iter().map(|&at| self.op(at)),
            &focus,
        )
    }

    /// The error for a value that is written twice, so that a read cannot name its write.
    pub(super) fn written_twice(&self, first: At, second: At) -> crate::Error {
        let cause = format!(
            "{} is written to key {} here and on line {}, but the model needs each key's values to be unique",
            self.what(second),
            brief(&self.key(second)),
            self.history.stamp(self.op(first).call).line,
        );
        self.history.misfit(self.op(second).call, cause)
    }
}

impl History {
    /// Calls `visit(ids, is_write, key, value)` on each step of a transaction, and makes sure that
    /// its completion has the steps that were invoked.
    #[inline]
    pub(crate) fn each_step<'a>(
        &'a self,
        op: &Op,
        write: Id,
        ids: &mut Ids,
        mut visit: impl FnMut(&mut Ids, bool, Node<'a>, Node<'a>),
    ) -> Result<()> {
        let at = if op.is_ok() { op.last } else { op.call };
        let misfit = |node: Node<'_>, what: &str| {
            let forms = format!("[:r key value] or [{} key value]", self.name(write));
            self.misfit(at, format!("{} is not {what}{forms}", brief(&node.value())))
        };
        let changed = || {
            let line = self.stamp(op.call).line;
            self.misfit(
                at,
                format!("its steps differ from those of its invocation on line {line}"),
            )
        };
        let (value, input) = (self.node(op.value()), self.node(op.input));
        let steps = value.list().ok_or_else(|| misfit(value, "a list of "))?;
        let mut invoked = match op.is_ok() && !input.is_nil() {
            true => Some(input.list().ok_or_else(changed)?),
            false => None,
        };
        for step in steps {
            let [f, key, value] = step.tuple().ok_or_else(|| misfit(step, ""))?;
            let is_write = f.scalar() == Some(write);
            if !is_write && f.scalar() != Some(Id::R) {
                return Err(misfit(step, ""));
            }
            if let Some(invoked) = &mut invoked {
                let [old_f, old_key, old_value] =
                    invoked.next().and_then(Node::tuple).ok_or_else(changed)?;
                if old_f.scalar() != f.scalar()
                    || ids.of(old_key) != ids.of(key)
                    || is_write && ids.of(old_value) != ids.of(value)
                {
                    return Err(changed());
                }
            }
            visit(ids, is_write, key, value);
        }
        match invoked.and_then(|mut rest| rest.next()) {
            Some(_) => Err(changed()),
            None => Ok(()),
        }
    }
}
