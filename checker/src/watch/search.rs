//! Searches for one order of a range's writes that explains everything that was seen of it.
//!
//! The other checks explain themselves better, but say nothing of writes that overlap. Here the writes
//! take effect one by one. Whatever only reads is passed as soon as it fits, which is never wrong.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::{FxHashMap, FxHashSet};

use super::{State, Watched, spell};
use crate::explain::{Explain, Findings};
use crate::history::{NEVER, Op, Position, Result};
use crate::{Limits, Value};

/// The rows of a state: each key's slot, and the task that put it.
type Shown = Vec<(usize, usize)>;

enum Effect {
    Put(usize),
    /// With the put that it found there, or nothing, if its outcome is known.
    Delete(usize, Option<Option<usize>>),
    Scan(Shown),
}

/// A write or a scan. One whose outcome is unknown has no deadline, and so may be left out.
struct Task<'a> {
    op: &'a Op,
    effect: Effect,
    /// Watchers, and how many states each had heard before it heard of this.
    after: Vec<(usize, usize)>,
    /// How many of the reads that are still to pass found it.
    readers: usize,
}

struct Listener<'a> {
    /// No two in a row are the same.
    states: Vec<(&'a Op, Shown)>,
    heard: usize,
    hears_every_change: bool,
}

#[derive(Clone, Default)]
struct Slot {
    put: Option<usize>,
    delete: Option<usize>,
    /// How many of the states that are still to pass have this key.
    holders: usize,
}

/// What can be undone.
enum Step {
    /// A task, and what its key held before.
    Did(usize, Option<usize>),
    Heard(usize),
    Unheard(usize),
}

/// An operation that could not pass, and the calls of the puts whose rows were there.
struct Stuck<'a> {
    op: &'a Op,
    puts: FxHashSet<Position>,
}

#[derive(Default)]
struct Search<'a> {
    /// In the order of their calls.
    tasks: Vec<Task<'a>>,
    listeners: Vec<Listener<'a>>,
    slots: Vec<Slot>,
    present: usize,
    states_left: usize,
    open: BTreeSet<usize>,
    deadlines: BTreeSet<(Position, usize)>,
    trail: Vec<Step>,
    /// Stands for the tasks that are done, the rows, and each watcher's place.
    hash: u128,
}

pub(super) fn check(watched: &Watched<'_>, limits: &Limits, findings: &mut Findings) -> Result<()> {
    let Some(stuck) = Search::new(watched, true).run(limits)? else {
        return Ok(());
    };
    let (name, how, stuck) = match Search::new(watched, false).run(limits) {
        Ok(Some(stuck)) => ("watch-order", "fits the states that were seen", stuck),
        _ => ("missed-event", "has its watchers hear every change", stuck),
    };
    findings.add(name, || {
        let (history, start, end) = (watched.history, watched.keys.start, watched.keys.end);
        let puts = (watched.writes.values()).filter(|it| stuck.puts.contains(&it.op.call));
        let rows = puts.clone().map(|it| (it.key, it.value.clone())).collect();
        let summary = format!(
            "No order of the writes to [{start} {end}] {how}. The best comes to {}, and cannot go on to {}.",
            spell(&rows),
            history.label(stuck.op)
        );
        let ops = [stuck.op].into_iter().chain(puts.map(|it| it.op));
        history.anomaly(summary, None, ops, &[])
    });
    Ok(())
}

/// A number that looks random, for one fact about the search.
fn mark(sort: u64, a: usize, b: usize) -> u128 {
    let mix = |mut x: u64| {
        x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        x ^ x >> 31
    };
    let half = |seed: u64| mix(mix(mix(seed) ^ a as u64) ^ b as u64);
    u128::from(half(2 * sort + 1)) << 64 | u128::from(half(2 * sort + 2))
}

impl<'a> Search<'a> {
    /// Every row that was seen must have a write that did not fail.
    fn new(watched: &'a Watched<'a>, heeds_promises: bool) -> Self {
        let states = (watched.watchers.iter().flat_map(|it| &it.states)).chain(&watched.scans);
        let found = (watched.writes.values()).filter_map(|it| Some((it.key, it.found.as_ref()?)));
        let rows = states.flat_map(|it| &it.rows).map(|(&key, it)| (key, it));
        let seen: BTreeSet<_> = rows.chain(found).collect();
        // A put of unknown outcome that nobody saw explains nothing.
        let writes = watched.writes.values().filter(|it| {
            let may_matter = it.value == Value::Nil || seen.contains(&(it.key, &it.value));
            it.op.is_ok() || may_matter && !it.op.failed()
        });
        let writes: Vec<_> = writes.collect();
        let ops = (writes.iter().map(|it| it.op)).chain(watched.scans.iter().map(|it| it.op));
        let mut calls: Vec<_> = ops.map(|op| op.call).collect();
        calls.sort_unstable();
        let task_of = |op: &Op| calls.partition_point(|&call| call < op.call);
        let mut slot_of = FxHashMap::default();
        for write in &writes {
            let next = slot_of.len();
            slot_of.entry(write.key).or_insert(next);
        }
        let origin = |key, value: &Value| {
            let writes: &BTreeMap<(i64, &Value), _> = &watched.writes;
            (writes.get(&(key, value))).map(|it| task_of(it.op))
        };
        let shown = |state: &State<'_>| -> Shown {
            let row = |(&key, value)| Some((slot_of[&key], origin(key, value)?));
            state.rows.iter().filter_map(row).collect()
        };

        let mut search = Self {
            slots: vec![Slot::default(); slot_of.len()],
            ..Self::default()
        };
        let task = |op, effect| Task {
            op,
            effect,
            after: Vec::new(),
            readers: 0,
        };
        for write in writes {
            let slot = slot_of[&write.key];
            let effect = if write.value == Value::Nil {
                search.slots[slot].delete = Some(task_of(write.op));
                let put = |it: &Value| origin(write.key, it).filter(|_| *it != Value::Nil);
                Effect::Delete(slot, write.found.as_ref().map(put))
            } else {
                Effect::Put(slot)
            };
            search.tasks.push(task(write.op, effect));
        }
        let scans = (watched.scans.iter()).map(|it| task(it.op, Effect::Scan(shown(it))));
        search.tasks.extend(scans);
        search.tasks.sort_by_key(|it| it.op.call);
        for at in 0..search.tasks.len() {
            search.set_open(at, true);
        }
        for (watcher, at) in watched.watchers.iter().zip(0..) {
            let mut states: Vec<_> = watcher.states.iter().map(|it| (it.op, shown(it))).collect();
            states.dedup_by(|later, earlier| later.1 == earlier.1);
            for (heard, (_, rows)) in states.iter().enumerate() {
                search.count(rows, true);
                for &(_, put) in rows {
                    let after = &mut search.tasks[put].after;
                    if after.last().is_none_or(|it| it.0 != at) {
                        after.push((at, heard));
                    }
                }
            }
            search.listeners.push(Listener {
                states,
                heard: 0,
                hears_every_change: heeds_promises && watcher.hears_every_change,
            });
        }
        search
    }

    /// How far the best order comes, if none fits.
    fn run(mut self, limits: &Limits) -> Result<Option<Stuck<'a>>> {
        let (mut tried, mut best) = (FxHashSet::default(), None::<(usize, Stuck<'a>)>);
        // For each choice, the length of the trail before it, and the writes that are left to try.
        let mut choices = Vec::<(usize, Vec<usize>)>::new();
        loop {
            self.settle();
            let Some(due) = self.due() else {
                return Ok(None);
            };
            limits.allow(tried.capacity() * 3 * size_of::<u128>())?;
            if tried.insert(self.hash) {
                let mut writes: Vec<_> = self.begun(due.last).collect();
                writes.sort_by_key(|&it| std::cmp::Reverse(self.tasks[it].op.ret()));
                choices.push((self.trail.len(), writes));
            }
            loop {
                let Some((length, writes)) = choices.last_mut() else {
                    return Ok(best.map(|(_, stuck)| stuck));
                };
                let (length, next) = (*length, writes.pop());
                self.undo(length);
                match next {
                    Some(write) if self.write(write) => break,
                    Some(_) => {}
                    None => {
                        if best.as_ref().is_none_or(|it| it.0 < length) {
                            let puts = self.slots.iter().filter_map(|it| it.put);
                            let puts = puts.map(|it| self.tasks[it].op.call).collect();
                            let op = self.due().unwrap_or(due);
                            best = Some((length, Stuck { op, puts }));
                        }
                        choices.pop();
                    }
                }
            }
        }
    }

    /// The first to return of the operations that are still to pass.
    fn due(&self) -> Option<&'a Op> {
        let task = self.deadlines.first().map(|it| self.tasks[it.1].op);
        let states = (self.listeners.iter()).filter_map(|it| Some(it.states.get(it.heard)?.0));
        states.chain(task).min_by_key(|op| op.last)
    }

    fn begun(&self, by: Position) -> impl Iterator<Item = usize> {
        (self.open.iter().copied()).take_while(move |&it| self.tasks[it].op.call < by)
    }

    fn shows(&self, rows: &Shown) -> bool {
        rows.len() == self.present && rows.iter().all(|it| self.slots[it.0].put == Some(it.1))
    }

    fn hears_next(&self, listener: &Listener<'_>) -> bool {
        (listener.states.get(listener.heard)).is_some_and(|it| self.shows(&it.1))
    }

    /// Takes the steps that rule no order out.
    fn settle(&mut self) {
        loop {
            for at in 0..self.listeners.len() {
                if self.hears_next(&self.listeners[at]) {
                    self.set_heard(at, true);
                    self.trail.push(Step::Heard(at));
                }
            }
            let Some(due) = self.due() else { return };
            let is_unwatched = !self.listeners.iter().any(Listener::is_owed_next_change);
            let is_harmless = |&at: &usize| match self.tasks[at].effect {
                Effect::Scan(ref rows) => self.shows(rows),
                Effect::Delete(slot, found) => {
                    found == Some(None) && self.slots[slot].put.is_none()
                }
                // Nobody saw it, or what it replaces.
                Effect::Put(slot) => {
                    is_unwatched && self.tasks[at].readers == 0 && !self.is_read(slot)
                }
            };
            let Some(at) = self.begun(due.last).find(is_harmless) else {
                return;
            };
            self.perform(at);
        }
    }

    fn awaits_delete(&self, slot: usize) -> bool {
        (self.slots[slot].delete).is_some_and(|it| self.open.contains(&it))
    }

    /// Whether something that is still to pass may have found a key as it is now.
    fn is_read(&self, slot: usize) -> bool {
        match self.slots[slot].put {
            Some(put) => self.tasks[put].readers > 0,
            None => self.slots[slot].holders < self.states_left || self.awaits_delete(slot),
        }
    }

    /// Says whether the write can come next. If not, what it did must be undone.
    fn write(&mut self, at: usize) -> bool {
        let task = &self.tasks[at];
        let fits = match task.effect {
            Effect::Scan(_) => false,
            // Only an absence can come back.
            Effect::Put(slot) => {
                !self.is_read(slot) || self.slots[slot].put.is_none() && self.awaits_delete(slot)
            }
            Effect::Delete(slot, found) => self.slots[slot].put.is_some_and(|put| {
                found.is_none_or(|it| it == Some(put))
                    && self.tasks[put].readers == usize::from(found.is_some())
            }),
        };
        if !fits || (task.after.iter()).any(|&(it, heard)| self.listeners[it].heard < heard) {
            return false;
        }
        self.perform(at);
        for at in 0..self.listeners.len() {
            let listener = &self.listeners[at];
            if listener.is_owed_next_change() && !self.hears_next(listener) {
                // It may open later, when a delete has brought its first state back.
                if listener.heard > 1 || !self.is_all_open_after(listener.states[0].0.last) {
                    return false;
                }
                self.set_heard(at, false);
                self.trail.push(Step::Unheard(at));
            }
        }
        true
    }

    fn is_all_open_after(&self, moment: Position) -> bool {
        let first = self.tasks.partition_point(|it| it.op.call < moment);
        self.open.len() - self.open.range(..first).count() == self.tasks.len() - first
    }

    fn perform(&mut self, at: usize) {
        let before = match self.tasks[at].effect {
            Effect::Put(slot) => self.set_put(slot, Some(at)),
            Effect::Delete(slot, _) => self.set_put(slot, None),
            Effect::Scan(_) => None,
        };
        self.set_open(at, false);
        self.trail.push(Step::Did(at, before));
    }

    fn undo(&mut self, length: usize) {
        for step in self.trail.split_off(length).into_iter().rev() {
            match step {
                Step::Did(at, before) => {
                    if let Effect::Put(slot) | Effect::Delete(slot, _) = self.tasks[at].effect {
                        self.set_put(slot, before);
                    }
                    self.set_open(at, true);
                }
                Step::Heard(at) => self.set_heard(at, false),
                Step::Unheard(at) => self.set_heard(at, true),
            }
        }
    }

    /// Returns what was there.
    fn set_put(&mut self, slot: usize, put: Option<usize>) -> Option<usize> {
        let before = std::mem::replace(&mut self.slots[slot].put, put);
        self.present = self.present + usize::from(put.is_some()) - usize::from(before.is_some());
        for put in before.into_iter().chain(put) {
            self.hash ^= mark(0, put, 0);
        }
        before
    }

    fn set_open(&mut self, at: usize, is_open: bool) {
        self.hash ^= mark(1, at, 0);
        let deadline = (self.tasks[at].op.ret(), at);
        if is_open {
            self.open.insert(at);
            (self.deadlines).extend((deadline.0 != NEVER).then_some(deadline));
        } else {
            self.open.remove(&at);
            self.deadlines.remove(&deadline);
        }
        match self.tasks[at].effect {
            Effect::Scan(ref rows) => self.count(&rows.clone(), is_open),
            Effect::Delete(_, Some(Some(put))) => tally(&mut self.tasks[put].readers, is_open),
            _ => {}
        }
    }

    /// Moves a watcher one state on, or back.
    fn set_heard(&mut self, at: usize, is_on: bool) {
        let listener = &mut self.listeners[at];
        let state = listener.heard - usize::from(!is_on);
        tally(&mut listener.heard, is_on);
        self.hash ^= mark(2, at, state);
        let rows = listener.states[state].1.clone();
        self.count(&rows, !is_on);
    }

    fn count(&mut self, rows: &Shown, is_to_pass: bool) {
        tally(&mut self.states_left, is_to_pass);
        for &(slot, put) in rows {
            tally(&mut self.slots[slot].holders, is_to_pass);
            tally(&mut self.tasks[put].readers, is_to_pass);
        }
    }
}

impl Listener<'_> {
    fn is_owed_next_change(&self) -> bool {
        self.hears_every_change && (1..self.states.len()).contains(&self.heard)
    }
}

fn tally(count: &mut usize, is_up: bool) {
    *count = if is_up { *count + 1 } else { *count - 1 };
}
