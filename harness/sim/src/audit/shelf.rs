//! Every state that the keys on the shelf have had, and what a transaction must find in one.
//!
//! The checker knows single keys. This judges ranges and watches, by a model that shares no code
//! with the store's own.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use circlet_core::{
    Epoch, Guard, Item, Items, Key, KeyRange, Listing, NodeId, Op, Outcome, Txn, TxnId, Value,
    Version,
};

/// The keys that begin with this are on the shelf. Whatever writes one has no other keys.
pub(crate) const SHELF: &str = "shelf";
/// Of a write that has yet to be staged. It passes for any version.
pub(super) const DRAFTED: Version = Version(Epoch(u64::MAX), 0);

/// The keys that have values.
type State = BTreeMap<Key, Item>;

#[derive(Clone, Debug, Default)]
struct Edition {
    author: Option<TxnId>,
    committed: Duration,
    state: Rc<State>,
    /// What a coordinator's batch has made of it after each transaction.
    drafts: Vec<(NodeId, Rc<State>)>,
}

#[derive(Clone, Debug)]
pub(crate) struct Shelf {
    editions: Vec<Edition>,
}

/// One way in which a transaction may have come by its outcome.
pub(crate) struct Account {
    /// The edition on which its batch ran.
    edition: usize,
    pub(crate) written: Vec<Key>,
    state: Rc<State>,
}

impl Default for Shelf {
    fn default() -> Self {
        Self {
            editions: vec![Edition::default()],
        }
    }
}

impl Shelf {
    pub(crate) fn is_about<'a>(txn: &'a Txn) -> bool {
        let key = |op: &'a Op| match op {
            Op::Read(key) | Op::Write(key, _) | Op::Append(key, _) | Op::Delete(key) => Some(key),
            Op::List(range, _) | Op::ListKeys(range, _) => Some(range.start()),
            Op::Count(range) | Op::DeleteRange(range) => Some(range.start()),
            _ => None,
        };
        let mut keys = txn
            .then
            .iter()
            .chain(&txn.otherwise)
            .filter_map(key)
            .peekable();
        let is_on_shelf = |key: &Key| key.starts_with(SHELF.as_bytes());
        keys.peek().is_some() && keys.all(is_on_shelf)
    }

    /// The number of the present state.
    pub(crate) fn edition(&self) -> usize {
        self.editions.len() - 1
    }

    pub(super) fn commit(&mut self, now: Duration, txn: TxnId, writes: &Items) {
        let own = |(key, _): &&(Key, Item)| key.starts_with(SHELF.as_bytes());
        if !writes.iter().any(|write| own(&write)) {
            return;
        }
        let mut state = State::clone(&self.editions[self.edition()].state);
        for (key, item) in writes.iter().filter(own) {
            match item.value {
                Some(_) => state.insert(key.clone(), item.clone()),
                None => state.remove(key),
            };
        }
        self.editions.push(Edition {
            author: Some(txn),
            committed: now,
            state: Rc::new(state),
            drafts: Vec::new(),
        });
    }

    /// The ways in which `txn` gives `outcome`, in a state from edition `since` on.
    pub(crate) fn accounts(
        &self,
        coordinator: NodeId,
        since: usize,
        txn: &Txn,
        outcome: &Outcome,
    ) -> Vec<Account> {
        let mut accounts = Vec::new();
        for (number, edition) in self.editions.iter().enumerate().skip(since) {
            let drafts = edition.drafts.iter().filter(|it| it.0 == coordinator);
            let states = std::iter::once(&edition.state).chain(drafts.map(|it| &it.1));
            for (age, state) in states.rev().enumerate() {
                let mut state = state.clone();
                // A batch is answered in order, but a watch passes on its read only afterwards.
                let written =
                    replay(&mut state, txn, outcome).filter(|it| age == 0 || it.is_empty());
                accounts.extend(written.map(|written| Account {
                    edition: number,
                    written,
                    state,
                }));
            }
        }
        accounts
    }

    /// Whether `update` was the next to commit after the state of `account`, or may still be.
    pub(crate) fn leads_to(&self, account: &Account, update: TxnId) -> bool {
        let is_by_it = |edition: &Edition| edition.author == Some(update);
        match self.editions.get(account.edition + 1) {
            Some(next) => is_by_it(next),
            None => !self.editions.iter().any(is_by_it),
        }
    }

    /// Lets the rest of a batch see what one of its transactions wrote.
    pub(crate) fn draft(&mut self, coordinator: NodeId, account: Account) {
        self.editions[account.edition]
            .drafts
            .push((coordinator, account.state));
    }

    /// Since when the guards of `txn` have chosen a branch that does not wait, if they do now.
    pub(crate) fn ripe_since(&self, txn: &Txn) -> Option<Duration> {
        let is_ripe = |it: &&Edition| !txn.waits_if(guards_hold(&it.state, txn));
        let ripe = self.editions.iter().rev().take_while(is_ripe);
        ripe.last().map(|edition| edition.committed)
    }
}

fn within<'a>(state: &'a State, range: &KeyRange) -> impl Iterator<Item = (&'a Key, &'a Item)> {
    state.range(range.start().clone()..range.end().clone())
}

fn guards_hold(state: &State, txn: &Txn) -> bool {
    let item = |key| state.get(key).cloned().unwrap_or_default();
    txn.guards.iter().all(|guard| match guard {
        Guard::Equals(key, value) => item(key).value == *value,
        Guard::Version(key, version) => item(key).version == *version,
        Guard::AtMostKeys(range, most) => within(state, range).count() <= *most as usize,
        Guard::Unchanged(range, fingerprint) => {
            let mut listing = Listing::default();
            let entries = within(state, range).map(|(key, item)| (key.clone(), item.clone()));
            listing.entries.extend(entries);
            listing.fingerprint() == *fingerprint
        }
        other => panic!("{other:?} has no place on the shelf"),
    })
}

/// Runs `txn`, and gives the keys that it writes, unless `outcome` is not what it finds.
fn replay(state: &mut Rc<State>, txn: &Txn, outcome: &Outcome) -> Option<Vec<Key>> {
    let branch = match (guards_hold(state, txn), outcome.guards_held) {
        (true, true) => &txn.then,
        (false, false) => &txn.otherwise,
        _ => return None,
    };
    let (mut reads, mut written) = (outcome.reads.iter(), Vec::new());
    for op in branch {
        let item = |key| state.get(key).cloned().unwrap_or_default();
        let mut writes: Vec<(Key, Option<Value>)> = Vec::new();
        let mut is_right = true;
        match op {
            Op::Read(key) => is_right = passes_for(reads.next()?, &item(key), true),
            Op::List(range, limit) | Op::ListKeys(range, limit) => {
                let (listing, values) = (Listing::of(reads.next()?)?, matches!(op, Op::List(..)));
                is_right = lists(state, range, &listing, values)
                    && match limit {
                        Some(limit) => listing.entries.len() <= limit.get() as usize,
                        None => listing.next.is_none(),
                    };
            }
            Op::Count(range) => {
                let count = within(state, range).count().to_string();
                is_right = reads.next()?.value == Some(count.into());
            }
            Op::Write(key, value) => writes.push((key.clone(), Some(value.clone()))),
            Op::Append(key, suffix) => {
                let value = [&item(key).value.unwrap_or_default()[..], suffix].concat();
                writes.push((key.clone(), Some(value.into())));
            }
            Op::Delete(key) => writes.push((key.clone(), None)),
            Op::DeleteRange(range) => {
                writes.extend(within(state, range).map(|(key, _)| (key.clone(), None)));
            }
            Op::Wait(_) => {}
            other => panic!("{other:?} has no place on the shelf"),
        }
        if !is_right {
            return None;
        }
        for (key, value) in writes {
            let (state, version) = (Rc::make_mut(state), DRAFTED);
            match value {
                Some(_) => state.insert(key.clone(), Item { version, value }),
                None => state.remove(&key),
            };
            written.push(key);
        }
    }
    reads.next().is_none().then_some(written)
}

/// Whether `listing` is all of `range` up to its next page, which makes headway.
fn lists(state: &State, range: &KeyRange, listing: &Listing, values: bool) -> bool {
    let end = listing.next.as_ref().unwrap_or(range.end());
    let own = within(state, range).take_while(|(key, _)| *key < end);
    let own: Vec<_> = own.collect();
    let mut pairs = listing.entries.iter().zip(&own);
    (listing.next.iter()).all(|next| next > range.start() && next <= range.end())
        && own.len() == listing.entries.len()
        && pairs.all(|((key, found), own)| key == own.0 && passes_for(found, own.1, values))
}

fn passes_for(found: &Item, own: &Item, values: bool) -> bool {
    (found.version == own.version || own.version == DRAFTED)
        && match values {
            true => found.value == own.value,
            false => found.value == Some(Value::new()),
        }
}
