//! What a transaction touches.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::range::RESERVED;
use crate::{Guard, Holding, Key, KeyRange, Op, OwnerId, Txn, TxnError, Value, limits};

/// How a transaction uses a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Access {
    #[serde(rename = "r")]
    Read,
    /// Replaces the value without looking at it.
    #[serde(rename = "w")]
    Write,
    #[serde(rename = "m")]
    Modify,
}

impl Access {
    pub(crate) fn writes(self) -> bool {
        self != Self::Read
    }

    pub(crate) fn reads(self) -> bool {
        self != Self::Write
    }
}

/// A key and how it is used.
pub(crate) type Claim = (Key, Access);

/// How much of a range is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Extent {
    /// The range is needed up to this many keys that have values.
    #[serde(rename = "k")]
    pub(crate) keys: u32,
    #[serde(rename = "v")]
    pub(crate) values: bool,
}

impl Extent {
    pub(crate) const ALL_KEYS: Self = Self {
        keys: u32::MAX,
        values: false,
    };

    pub(crate) fn of_listing(limit: Option<NonZeroU32>, values: bool) -> Self {
        let keys = limit.map_or(u32::MAX, NonZeroU32::get);
        Self { keys, values }
    }

    /// Enough to tell whether there are more than `most` keys.
    pub(crate) fn beyond(most: u32) -> Self {
        let (keys, values) = (most.saturating_add(1), false);
        Self { keys, values }
    }

    pub(crate) fn includes(self, other: Self) -> bool {
        self.keys >= other.keys && self.values >= other.values
    }
}

/// A range and how it is used.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct RangeClaim {
    #[serde(rename = "r")]
    pub(crate) range: KeyRange,
    #[serde(rename = "e")]
    pub(crate) extent: Extent,
    #[serde(rename = "w")]
    pub(crate) writes: bool,
}

/// All that one or more transactions may touch.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Claims {
    /// Sorted, with one for each key.
    #[serde(rename = "k")]
    pub(crate) keys: Arc<[Claim]>,
    #[serde(rename = "r")]
    pub(crate) ranges: Vec<RangeClaim>,
}

impl From<Arc<[Claim]>> for Claims {
    fn from(keys: Arc<[Claim]>) -> Self {
        let ranges = Vec::new();
        Self { keys, ranges }
    }
}

impl Claims {
    pub(crate) fn union<'a>(all: impl Iterator<Item = &'a Self>) -> Self {
        let (mut keys, mut ranges) = (Vec::new(), Vec::new());
        for claims in all {
            keys.extend_from_slice(&claims.keys);
            ranges.extend_from_slice(&claims.ranges);
        }
        Self::merged(keys, ranges)
    }

    /// Whether its answer needs no more than one item.
    pub(crate) fn is_single(&self) -> bool {
        self.keys.len() <= 1 && self.ranges.is_empty()
    }

    /// Whether a range of these claims stands in the way of anything of `other`.
    pub(crate) fn has_range_against(&self, other: &Self) -> bool {
        self.ranges.iter().any(|own| {
            let keys = &other.keys[own.range.among(&other.keys)];
            let mut ranges = other.ranges.iter();
            keys.iter().any(|(_, access)| own.writes || access.writes())
                || ranges.any(|it| (own.writes || it.writes) && own.range.overlaps(&it.range))
        })
    }

    fn merged(mut keys: Vec<Claim>, mut ranges: Vec<RangeClaim>) -> Self {
        keys.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        keys.dedup_by(|next, kept| {
            let same_key = next.0 == kept.0;
            if same_key && next.1 != kept.1 {
                kept.1 = Access::Modify;
            }
            same_key
        });
        ranges.sort_unstable_by(|a, b| (&a.range, b.extent).cmp(&(&b.range, a.extent)));
        ranges.dedup_by(|next, kept| {
            let is_included = next.range == kept.range && kept.extent.includes(next.extent);
            kept.writes |= is_included && next.writes;
            is_included
        });
        let keys = keys.into();
        Self { keys, ranges }
    }
}

/// One thing that a guard or an operation touches.
enum Touch<'a> {
    /// With the value that comes with it.
    Key(&'a Key, Access, Option<&'a Value>),
    Range(&'a KeyRange, Extent, bool),
}

impl Txn {
    /// Whether no branch writes.
    pub fn is_query(&self) -> bool {
        self.first_written().is_none()
    }

    /// The first key that it may write, or `None` for a query. A range stands for its start, and one
    /// key stands for all owners.
    pub fn first_written(&self) -> Option<&Key> {
        static OWNERS: Key = Key::from_static(RESERVED);
        self.ops().find_map(|op| match op {
            Op::Read(_) | Op::List(..) | Op::ListKeys(..) | Op::Count(_) | Op::Wait(_) => None,
            Op::Write(key, _) | Op::Delete(key) | Op::Append(key, _) | Op::Add(key, _) => Some(key),
            Op::Own(key, ..) | Op::Disown(key, _) | Op::Reap(key, _) => Some(key),
            Op::DeleteRange(range) => Some(range.start()),
            Op::Begin(..) | Op::Renew(_) | Op::End(_) => Some(&OWNERS),
        })
    }

    /// Checks the transaction against [`limits`], and gives the bytes of its keys and values.
    pub fn checked_size(&self) -> Result<usize, TxnError> {
        let (mut bytes, mut ranges, mut error) = (0, 0, None);
        self.visit(|touch| {
            let (longest_key, value_bytes) = match touch {
                Touch::Key(key, _, value) => {
                    bytes += key.len();
                    (key.len(), value.map_or(0, Value::len))
                }
                Touch::Range(range, ..) => {
                    let lengths = (range.start().len(), range.end().len());
                    (bytes, ranges) = (bytes + lengths.0 + lengths.1, ranges + 1);
                    // A page may begin just after the longest key.
                    (lengths.0.max(lengths.1).saturating_sub(1), 0)
                }
            };
            bytes += value_bytes;
            if longest_key > limits::KEY_BYTES {
                error.get_or_insert(TxnError::KeyTooLong);
            } else if value_bytes > limits::VALUE_BYTES {
                error.get_or_insert(TxnError::ValueTooLong);
            }
        });
        let steps = self.guards.len() + self.then.len() + self.otherwise.len();
        match error {
            Some(error) => Err(error),
            None if steps > limits::TXN_STEPS => Err(TxnError::TxnTooLarge),
            None if bytes > limits::TXN_BYTES => Err(TxnError::TxnTooLarge),
            None if ranges > limits::TXN_RANGES => Err(TxnError::TooManyRanges),
            None if self.wait().is_some() && !self.is_query() => Err(TxnError::UpdateWaits),
            None => Ok(bytes),
        }
    }

    /// Whether it has only the steps on single keys that the first release knows.
    #[doc(hidden)]
    pub fn is_plain(&self) -> bool {
        let is_plain = |op: &Op| {
            use Op::{Add, Append, Delete, Read, Write};
            matches!(op, Read(_) | Write(..) | Delete(_) | Append(..) | Add(..))
        };
        let is_on_range = |it: &Guard| matches!(it, Guard::AtMostKeys(..) | Guard::Unchanged(..));
        self.ops().all(is_plain) && !self.guards.iter().any(is_on_range)
    }

    /// The longest [`Op::Wait`], unless that is no time at all.
    #[doc(hidden)]
    pub fn wait(&self) -> Option<Duration> {
        let spans = self.ops().filter_map(|op| match op {
            Op::Wait(span) => Some(*span).filter(|span| !span.is_zero()),
            _ => None,
        });
        spans.max()
    }

    /// Gives every [`Op::Wait`] this length.
    #[doc(hidden)]
    pub fn set_wait(&mut self, span: Duration) {
        for op in self.then.iter_mut().chain(&mut self.otherwise) {
            if let Op::Wait(own) = op {
                *own = span;
            }
        }
    }

    /// Whether the branch that runs then has an [`Op::Wait`].
    #[doc(hidden)]
    pub fn waits_if(&self, guards_held: bool) -> bool {
        let mut ops = self.branch(guards_held).iter();
        ops.any(|op| matches!(op, Op::Wait(_)))
    }

    pub(crate) fn branch(&self, guards_held: bool) -> &[Op] {
        match guards_held {
            true => &self.then,
            false => &self.otherwise,
        }
    }

    pub(crate) fn ops(&self) -> impl Iterator<Item = &Op> {
        self.then.iter().chain(&self.otherwise)
    }

    /// What either branch may touch.
    pub(crate) fn claims(&self) -> Claims {
        let (mut keys, mut ranges) = (Vec::new(), Vec::new());
        self.visit(|touch| match touch {
            Touch::Key(key, access, _) => keys.push((key.clone(), access)),
            Touch::Range(range, extent, writes) => ranges.push(RangeClaim {
                range: range.clone(),
                extent,
                writes,
            }),
        });
        Claims::merged(keys, ranges)
    }

    fn visit(&self, mut visit: impl FnMut(Touch)) {
        for guard in &self.guards {
            visit(match guard {
                Guard::Equals(key, value) => Touch::Key(key, Access::Read, value.as_ref()),
                Guard::Version(key, _) | Guard::AtLeast(key, _) => {
                    Touch::Key(key, Access::Read, None)
                }
                Guard::AtMostKeys(range, most) => Touch::Range(range, Extent::beyond(*most), false),
                Guard::Unchanged(range, _) => Touch::Range(range, Extent::ALL_KEYS, false),
            });
        }
        for op in self.ops() {
            let mut records = |key: &Key, owner: OwnerId, access| {
                visit(Touch::Key(&Holding::key(key), access, None));
                visit(Touch::Key(&owner.index_key(key), Access::Write, None));
            };
            match op {
                Op::Read(key) => visit(Touch::Key(key, Access::Read, None)),
                Op::Write(key, value) => visit(Touch::Key(key, Access::Write, Some(value))),
                Op::Delete(key) => visit(Touch::Key(key, Access::Write, None)),
                Op::Append(key, value) => visit(Touch::Key(key, Access::Modify, Some(value))),
                Op::Add(key, _) => visit(Touch::Key(key, Access::Modify, None)),
                Op::List(range, limit) | Op::ListKeys(range, limit) => {
                    let extent = Extent::of_listing(*limit, matches!(op, Op::List(..)));
                    visit(Touch::Range(range, extent, false));
                }
                Op::Count(range) => visit(Touch::Range(range, Extent::ALL_KEYS, false)),
                Op::DeleteRange(range) => visit(Touch::Range(range, Extent::ALL_KEYS, true)),
                Op::Wait(_) => {}
                Op::Begin(owner, _, note) => {
                    visit(Touch::Key(&owner.key(), Access::Modify, Some(note)));
                }
                Op::Renew(owner) | Op::End(owner) => {
                    visit(Touch::Key(&owner.key(), Access::Modify, None));
                }
                Op::Own(key, owner, _) => {
                    records(key, *owner, Access::Write);
                    visit(Touch::Key(key, Access::Read, None));
                    visit(Touch::Key(&owner.key(), Access::Read, None));
                }
                Op::Disown(key, owner) => records(key, *owner, Access::Modify),
                Op::Reap(key, owner) => {
                    records(key, *owner, Access::Modify);
                    visit(Touch::Key(key, Access::Modify, None));
                }
            }
        }
    }
}
