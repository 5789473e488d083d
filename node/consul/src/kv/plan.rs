//! What Consul's verbs mean, as one guarded transaction. This does no I/O.

use std::collections::BTreeMap;
use std::fmt;

use circlet_client::{Fate, Guard, Holding, Item, Key, KeyRange, Listing, Op, OwnerId, Txn};

use super::entry::{Extras, Fetch, bar, bar_key, barred_by, extras_key};
use super::step::{Step, Verb};
use crate::session::{Session, lives, shadow_of};

/// What the store is thought to hold. Whatever is not here is thought absent.
#[derive(Default)]
pub(super) struct Belief {
    pub(super) items: BTreeMap<Key, Item>,
    /// The bars under each prefix that is to be deleted.
    pub(super) bars: BTreeMap<Key, Listing>,
}

impl Belief {
    fn item(&self, key: &Key) -> Item {
        self.items.get(key).cloned().unwrap_or_default()
    }

    fn lives(&self, owner: OwnerId) -> bool {
        lives(&self.item(&owner.key()))
    }
}

/// Why a step cannot be done.
#[derive(Debug)]
pub(super) enum Refusal {
    Absent,
    Exists,
    StaleIndex,
    InvalidSession(String),
    Held,
    NotHeld,
    Delayed,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Absent => "it doesn't exist",
            Self::Exists => "it exists",
            Self::StaleIndex => "the index is stale",
            Self::InvalidSession(id) => return write!(f, "invalid session {id:?}"),
            Self::Held => "the lock is already held",
            Self::NotHeld => "the lock isn't held, or is held by another session",
            Self::Delayed => "the lock-delay of its last holder has not passed",
        })
    }
}

/// A key after the steps so far.
#[derive(Clone, Copy, Default)]
struct State {
    exists: bool,
    /// Nobody can know that of a key that this transaction has written.
    index: Option<u64>,
    holder: Option<(OwnerId, Fate)>,
    /// Who has a record on it, which outlasts a write by another kind of client.
    claimant: Option<OwnerId>,
    /// `None` without a record.
    extras: Option<Extras>,
    bar: Option<OwnerId>,
}

impl State {
    fn has_index(&self, index: u64) -> Result<(), Refusal> {
        (self.index == Some(index))
            .then_some(())
            .ok_or(Refusal::StaleIndex)
    }

    fn is_held_by(&self, session: &str) -> Result<(), Refusal> {
        let holder = self.holder.filter(|(id, _)| session.parse() == Ok(*id));
        holder.map(drop).ok_or(Refusal::NotHeld)
    }
}

pub(super) struct Plan<'a> {
    belief: &'a Belief,
    states: BTreeMap<Key, State>,
    /// What the plan depends on, for each key or record.
    guards: BTreeMap<Key, Guard>,
    /// The prefixes that have been deleted.
    felled: Vec<Key>,
    txn: Txn,
}

impl<'a> Plan<'a> {
    /// A deleted tree loses this many bars. Any others go by themselves, after their sessions.
    pub(super) const MOST_BARS: usize = 256;

    /// Gives the transaction, or the first step that cannot be done.
    pub(super) fn make(
        steps: &[Step],
        belief: &'a Belief,
        fetch: impl Fn(&Step) -> Option<Fetch>,
    ) -> Result<Txn, (usize, Refusal)> {
        let mut plan = Self {
            belief,
            states: BTreeMap::new(),
            guards: BTreeMap::new(),
            felled: Vec::new(),
            txn: Txn::default(),
        };
        for (place, step) in steps.iter().enumerate() {
            plan.take(step).map_err(|refusal| (place, refusal))?;
            plan.txn
                .then
                .extend(fetch(step).iter().flat_map(Fetch::ops));
        }
        plan.txn.guards.extend(plan.guards.into_values());
        Ok(plan.txn)
    }

    fn take(&mut self, step: &Step) -> Result<(), Refusal> {
        match step.verb {
            Verb::GetTree | Verb::GetOrEmpty => return Ok(()),
            Verb::DeleteTree => {
                self.delete_tree(&step.key);
                return Ok(());
            }
            _ => {}
        }
        let state = self.state(step);
        match &step.verb {
            Verb::Get if !state.exists => return Err(Refusal::Absent),
            Verb::CheckNotExists | Verb::Cas(0) if state.exists => return Err(Refusal::Exists),
            Verb::CheckIndex(index) => state.has_index(*index)?,
            Verb::CheckSession(session) => state.is_held_by(session)?,
            Verb::Set | Verb::Cas(0) => self.write(step, state, state.holder),
            Verb::Cas(index) => {
                state.has_index(*index)?;
                self.write(step, state, state.holder);
            }
            Verb::Lock(session) => self.lock(step, state, session)?,
            Verb::Unlock(session) => {
                state.is_held_by(session)?;
                let state = self.lift_bar(&step.key, state);
                self.write(step, state, None);
            }
            Verb::DeleteCas(index) if state.exists => {
                state.has_index(*index)?;
                self.delete(&step.key, state);
            }
            Verb::Delete => self.delete(&step.key, state),
            _ => {}
        }
        Ok(())
    }

    /// Also notes what the step depends on.
    fn state(&mut self, Step { key, verb, .. }: &Step) -> State {
        let records = [Holding::key(key), extras_key(key), bar_key(key)];
        let [holding, extras, bar] = records.each_ref().map(|key| self.belief.item(key));
        let item = self.belief.item(key);
        let exists = item.value.is_some();
        let mut state = State {
            exists,
            index: exists.then(|| item.version.number()),
            holder: Holding::of(&item, &holding).map(|it| (it.owner, it.fate)),
            claimant: Holding::decode(&holding).map(|it| it.owner),
            // Those of a key that another kind of client has deleted are void.
            extras: (extras.value.is_some()).then(|| {
                if exists {
                    Extras::of(&extras)
                } else {
                    Extras::default()
                }
            }),
            bar: barred_by(&bar),
        };
        // Other writes need not take turns.
        let depends_on_item = !matches!(verb, Verb::Set | Verb::Delete)
            || state.claimant.is_some()
            || Extras::of(&extras).lock_index > 0;
        for (key, record) in records.into_iter().zip([holding, extras, bar]) {
            self.guards
                .insert(key.clone(), Guard::Equals(key, record.value));
        }
        if let Some(state) = self.states.get(key) {
            return *state;
        } else if self.felled.iter().any(|prefix| key.starts_with(prefix)) {
            state = felled(state);
        } else if depends_on_item {
            self.guards
                .insert(key.clone(), Guard::Version(key.clone(), item.version));
        }
        state
    }

    fn lock(&mut self, step: &Step, mut state: State, name: &str) -> Result<(), Refusal> {
        let session = name
            .parse()
            .ok()
            .and_then(|id: OwnerId| Session::of(id, &self.belief.item(&id.key())));
        let session = session.filter(|it| !it.has_shadow() || self.belief.lives(shadow_of(it.id)));
        let session = session.ok_or_else(|| Refusal::InvalidSession(name.into()))?;
        match state.holder {
            Some((holder, _)) if holder != session.id => return Err(Refusal::Held),
            Some(_) => {}
            None if state.bar.is_some_and(|last| !self.belief.lives(last)) => {
                return Err(Refusal::Delayed);
            }
            None => state.extras.get_or_insert_default().lock_index += 1,
        }
        state = self.lift_bar(&step.key, state);
        if session.has_shadow() {
            let key = bar_key(&step.key);
            let own = Op::Own(key.clone(), shadow_of(session.id), Fate::Delete);
            self.txn.then.extend([Op::Write(key, bar(session.id)), own]);
            state.bar = Some(session.id);
        }
        self.write(step, state, Some((session.id, session.fate())));
        Ok(())
    }

    fn write(&mut self, step: &Step, mut state: State, holder: Option<(OwnerId, Fate)>) {
        let (key, record) = (&step.key, extras_key(&step.key));
        if state.claimant != holder.map(|(id, _)| id) {
            self.disown(key, state);
        }
        let extras = Extras {
            flags: step.flags,
            ..state.extras.unwrap_or_default()
        };
        let ops = &mut self.txn.then;
        ops.push(Op::Write(key.clone(), step.value.clone()));
        ops.extend(holder.map(|(id, fate)| Op::Own(key.clone(), id, fate)));
        if extras != Extras::default() {
            ops.push(Op::Write(record.clone(), extras.encode()));
            // The extras must go when the key does.
            let doomed = holder.filter(|(_, fate)| *fate == Fate::Delete);
            ops.extend(doomed.map(|(id, fate)| Op::Own(record, id, fate)));
        } else if state.extras.is_some() {
            ops.push(Op::Delete(record));
        }
        (state.exists, state.index, state.holder) = (true, None, holder);
        state.claimant = holder.map(|(id, _)| id);
        state.extras = Some(extras).filter(|it| *it != Extras::default());
        self.states.insert(key.clone(), state);
    }

    fn delete(&mut self, key: &Key, mut state: State) {
        self.disown(key, state);
        // A lock-delay that has begun goes on.
        if state.bar.is_some_and(|last| self.belief.lives(last)) {
            state = self.lift_bar(key, state);
        }
        self.txn.then.push(Op::Delete(key.clone()));
        self.txn
            .then
            .extend(state.extras.map(|_| Op::Delete(extras_key(key))));
        self.states.insert(
            key.clone(),
            State {
                bar: state.bar,
                ..State::default()
            },
        );
    }

    fn delete_tree(&mut self, prefix: &Key) {
        let bars = self.belief.bars.get(prefix).cloned().unwrap_or_default();
        let unchanged = Guard::Unchanged(KeyRange::prefix(bar_key(prefix)), bars.fingerprint());
        self.txn.guards.push(unchanged);
        for (key, record) in bars.entries.into_iter().take(Self::MOST_BARS) {
            if barred_by(&record).is_some_and(|last| self.belief.lives(last)) {
                self.txn.then.push(Op::Delete(key));
            }
        }
        let ranges = [prefix.clone(), extras_key(prefix)].map(KeyRange::prefix);
        self.txn.then.extend(ranges.map(Op::DeleteRange));
        for (_, state) in self
            .states
            .iter_mut()
            .filter(|(key, _)| key.starts_with(prefix))
        {
            *state = felled(*state);
        }
        self.felled.push(prefix.clone());
    }

    fn disown(&mut self, key: &Key, state: State) {
        if let Some(owner) = state.claimant {
            let keys = [key.clone(), extras_key(key)];
            self.txn.then.extend(keys.map(|key| Op::Disown(key, owner)));
        }
    }

    fn lift_bar(&mut self, key: &Key, mut state: State) -> State {
        if let Some(last) = state.bar.take() {
            let key = bar_key(key);
            self.txn
                .then
                .extend([Op::Disown(key.clone(), shadow_of(last)), Op::Delete(key)]);
        }
        state
    }
}

/// What is left of a key in a tree that is deleted.
fn felled(state: State) -> State {
    State {
        claimant: state.claimant,
        bar: state.bar,
        ..State::default()
    }
}
