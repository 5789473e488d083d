//! Other ways to spell a workload's transactions. They mean the same to the checker, and take the
//! store through its version guards, its `otherwise` branch, its ranges, and deletes among several
//! keys.

use std::num::NonZeroU32;

use circlet_core::{
    Guard, Item, Key, KeyRange, Listing, Op, Outcome, RequestId, Txn, Value, Version, limits,
};
use rustc_hash::FxHashMap;

/// Which spellings a run uses.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Dialect {
    /// Each key has a twin, which holds the last number written if that is odd, and is deleted if
    /// not. Only for workloads that do not add.
    pub(crate) twins: bool,
    /// Every other transaction does its work in `otherwise`, behind a guard that never holds.
    pub(crate) branches: bool,
    /// A cas names the version at which its value was read. Only where values are unique.
    pub(crate) versions: bool,
    /// Two transactions in three read, guard and delete ranges around their keys.
    pub(crate) ranges: bool,
}

/// What an outcome must be undone of.
#[derive(Clone, Debug)]
struct Spelling {
    /// The keys of the workload's reads.
    reads: Vec<Key>,
    /// The keys of the first reads, if those have become listings.
    listed: Vec<Key>,
    is_inverted: bool,
    /// The value that a cas expects. If it finds another, it reads it.
    expected: Option<Value>,
}

#[derive(Debug, Default)]
pub(crate) struct Translator {
    dialect: Dialect,
    open: FxHashMap<RequestId, Spelling>,
    versions: FxHashMap<(Key, Value), Version>,
}

fn twin(key: &Key) -> Key {
    [key, &b"'"[..]].concat().into()
}

fn is_odd(value: &[u8]) -> bool {
    let last_digit = value.iter().rfind(|byte| byte.is_ascii_digit());
    last_digit.is_some_and(|digit| digit % 2 == 1)
}

fn with_twin(op: Op) -> impl Iterator<Item = Op> {
    let second = match &op {
        Op::Read(key) => Some(Op::Read(twin(key))),
        Op::Write(key, value) | Op::Append(key, value) if is_odd(value) => {
            Some(Op::Write(twin(key), value.clone()))
        }
        Op::Write(key, _) | Op::Append(key, _) | Op::Delete(key) => Some(Op::Delete(twin(key))),
        _ => None,
    };
    std::iter::once(op).chain(second)
}

fn are_twins(item: &Item, twin: &Item) -> bool {
    let odd = item.value.as_ref().filter(|value| is_odd(value));
    match (odd, &twin.value) {
        (Some(value), Some(last)) => value.ends_with(last),
        (odd, last) => odd.is_none() && last.is_none(),
    }
}

fn range_of(key: &Key) -> KeyRange {
    KeyRange::new(key.clone(), [key, &[0][..]].concat())
}

/// Turns reads and deletes into steps on ranges, and gives the keys of the reads.
fn widen(ops: &mut [Op], turn: u64) -> Vec<Key> {
    let mut listed = Vec::new();
    for op in ops.iter_mut().take(limits::TXN_RANGES - 1) {
        *op = match &*op {
            Op::Read(key) => {
                listed.push(key.clone());
                // A page that begins at the key always reaches past it.
                let limit = NonZeroU32::new((turn % 4) as u32);
                Op::List(KeyRange::prefix(key.clone()), limit)
            }
            Op::Delete(key) => Op::DeleteRange(range_of(key)),
            _ => continue,
        };
    }
    listed
}

fn widen_guard(guard: &mut Guard) {
    *guard = match &*guard {
        Guard::Equals(key, None) => Guard::AtMostKeys(range_of(key), 0),
        Guard::Version(key, version) => {
            let (mut listing, version, value) = (Listing::default(), *version, None);
            listing.entries.push((key.clone(), Item { version, value }));
            Guard::Unchanged(range_of(key), listing.fingerprint())
        }
        _ => return,
    };
}

impl Translator {
    pub(crate) fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            ..Self::default()
        }
    }

    /// `has_ranges` says whether the node that gets it can take them.
    pub(crate) fn spell(
        &mut self,
        request: RequestId,
        mut txn: Txn,
        has_ranges: impl FnOnce() -> bool,
    ) -> Txn {
        let read = |op: &Op| match op {
            Op::Read(key) => Some(key.clone()),
            _ => None,
        };
        let mut spelling = Spelling {
            reads: txn.then.iter().filter_map(read).collect(),
            listed: Vec::new(),
            is_inverted: false,
            expected: None,
        };
        if self.dialect.twins {
            txn.then = txn.then.into_iter().flat_map(with_twin).collect();
        }
        let is_wide = self.dialect.ranges && !request.0.is_multiple_of(3) && has_ranges();
        if is_wide {
            spelling.listed = widen(&mut txn.then, request.0);
        }
        let first = txn.first_written().or(spelling.reads.first()).cloned();
        match (&txn.guards[..], first) {
            ([Guard::Equals(key, Some(value))], _) => {
                let (key, value) = (key.clone(), value.clone());
                if let Some(version) = self.versions.get(&(key.clone(), value.clone())) {
                    txn.guards = vec![Guard::Version(key.clone(), *version)];
                }
                if self.dialect.branches {
                    (txn.otherwise, spelling.expected) = (vec![Op::Read(key)], Some(value));
                }
            }
            ([], Some(key)) if self.dialect.branches && request.0 % 2 == 1 => {
                // Now and then a query so becomes an update that writes nothing.
                let is_harmful = !txn.is_query() || request.0 % 8 == 1;
                let harm = Vec::from_iter(is_harmful.then(|| Op::Delete(key.clone())));
                txn.otherwise = std::mem::replace(&mut txn.then, harm);
                txn.guards = vec![Guard::Equals(key, Some("never".into()))];
                spelling.is_inverted = true;
            }
            _ => {}
        }
        if is_wide {
            txn.guards.iter_mut().for_each(widen_guard);
        }
        self.open.insert(request, spelling);
        txn
    }

    /// Makes an outcome that of the workload's own transaction, or says why it cannot be.
    pub(crate) fn undo(&mut self, request: RequestId, outcome: &mut Outcome) -> Result<(), String> {
        let Some(spelling) = self.open.remove(&request) else {
            return Ok(());
        };
        if spelling.is_inverted && std::mem::replace(&mut outcome.guards_held, true) {
            return Err("a guard held for a value that nobody wrote".into());
        }
        if spelling.expected.is_some() && !outcome.guards_held {
            return match outcome.reads.pop() {
                Some(found) if found.value != spelling.expected => Ok(()),
                found => Err(format!("a guard failed, and `otherwise` read {found:?}")),
            };
        }
        for (key, read) in spelling.listed.iter().zip(&mut outcome.reads) {
            let listing = Listing::of(read).ok_or("a listing does not unpack")?;
            let own = listing.entries.into_iter().find(|(own, _)| own == key);
            *read = own.unwrap_or_default().1;
        }
        if self.dialect.twins {
            let (pairs, _) = outcome.reads.as_chunks();
            if let Some(pair) = pairs.iter().find(|[item, twin]| !are_twins(item, twin)) {
                return Err(format!("keys that change together were read as {pair:?}"));
            }
            outcome.reads = outcome.reads.drain(..).step_by(2).collect();
        }
        if self.dialect.versions {
            for (key, item) in spelling.reads.into_iter().zip(&outcome.reads) {
                let seen = item.value.clone().map(|value| ((key, value), item.version));
                self.versions.extend(seen);
            }
        }
        Ok(())
    }
}
