//! The search for a linearization: Wing and Gong's, with Lowe's memo.
//!
//! An operation that returned is *required*. One that may or may not have happened is *optional*.
//! The *frontier* is the unplaced required operation that returns first, and anything invoked before
//! that return, the *horizon*, may be placed next. Four rules cut the search without losing an order:
//!
//! - A read that fits is placed at once, and no other choice is tried.
//! - Of equal optional operations, the one invoked first is spent first.
//! - An optional operation is spent only if that matters to the next operation.
//! - A point is skipped if it was reached before with fewer optional operations spent.

use rustc_hash::FxHashMap;

use super::StateMachine;
use super::memo::{Memo, Spent};
use crate::Limits;
use crate::error::Result;
use crate::history::{NEVER, Op, Position};

const UPDATES_SHOWN: usize = 3;
const STEPS_PER_LIMIT_CHECK: u64 = 1024;

/// An operation and its interval.
pub(super) struct Timed<T> {
    pub op: T,
    pub call: Position,
    /// [`NEVER`] if it is optional.
    pub ret: Position,
    /// Its place among the object's operations.
    pub source: usize,
}

impl<T> Timed<T> {
    pub(super) fn new(action: T, op: &Op, source: usize) -> Self {
        Self {
            op: action,
            call: op.call,
            ret: op.ret(),
            source,
        }
    }
}

pub(super) enum Outcome<S> {
    Linearizable,
    Stuck(Impasse<S>),
    OutOfSteps,
}

/// The furthest that any order got. Operations are named by [`Timed::source`].
pub(super) struct Impasse<S> {
    pub stuck: usize,
    pub state: S,
    /// The last few updates that led to the state.
    pub updates: Vec<usize>,
}

/// Searches `ops`, which are in the order of their calls. `viable(state, op, horizon)` may refuse
/// an update after which no order can be completed.
pub(super) fn search<M: StateMachine>(
    machine: &M,
    ops: &[Timed<M::Op>],
    viable: impl Fn(&M::State, &Timed<M::Op>, Position) -> bool,
    max_steps: u64,
    limits: &Limits,
) -> Result<Outcome<M::State>> {
    let mut required = Required::new(machine, ops);
    let mut optional = Optional::new(machine, ops);
    let mut memo = Memo::new(optional.count);
    let mut path: Vec<Frame<M::State>> = Vec::new();
    let mut choices: Vec<u32> = Vec::new();
    let (mut furthest, mut heap_bytes) = (None, 0);
    let mut impasse = Impasse {
        stuck: 0,
        state: machine.initial(),
        updates: Vec::new(),
    };
    let (mut state, mut spent, mut arrival) = (machine.initial(), Spent::NONE, Move::Start);

    for steps in 0..max_steps {
        if steps % STEPS_PER_LIMIT_CHECK == 0 {
            limits.allow(
                memo.bytes() + heap_bytes + size_of_val(&path[..]) + size_of_val(&choices[..]),
            )?;
        }
        let (placed, first_choice) = (required.trail.len(), choices.len());
        required.place_reads(|op| machine.step(&state, op).is_some(), &mut choices);
        let Some(next) = required.ops.get(required.frontier) else {
            return Ok(Outcome::Linearizable);
        };
        if furthest < Some(required.frontier) {
            furthest = Some(required.frontier);
            (impasse.stuck, impasse.state) = (next.timed.source, state.clone());
            let recent = path[path.len().saturating_sub(UPDATES_SHOWN - 1)..].iter();
            let moves = recent.map(|frame| frame.arrival).chain([arrival]);
            impasse.updates.clear();
            impasse.updates.extend(moves.filter_map(Move::source));
        }
        if memo.visit(required.frontier as u32, &required.ahead, &state, spent) {
            heap_bytes += machine.heap_bytes(&state);
            // The operation that returns first is tried first.
            choices[first_choice..].sort_unstable_by(|a, b| b.cmp(a));
            path.push(Frame {
                state,
                spent,
                arrival,
                unproven: matches!(arrival, Move::Optional { .. })
                    && required.trail.len() == placed,
                placed: required.trail.len(),
                first_choice,
                next_class: 0,
            });
        } else {
            choices.truncate(first_choice);
            if let Move::Optional { class, .. } = arrival {
                optional.classes[class].spent -= 1;
                memo.discard(spent);
            }
        }

        (state, spent, arrival) = 'choose: loop {
            let Some((frame, earlier)) = path.split_last_mut() else {
                return Ok(Outcome::Stuck(impasse));
            };
            required.undo_to(frame.placed);
            let horizon = required.horizon();
            let without = earlier.last().filter(|_| frame.unproven);
            let attempt = |timed: &Timed<M::Op>| {
                let after = machine.step(&frame.state, &timed.op)?;
                let same_without = |other: &Frame<M::State>| {
                    machine.step(&other.state, &timed.op).as_ref() == Some(&after)
                };
                (viable(&frame.state, timed, horizon) && !without.is_some_and(same_without))
                    .then_some(after)
            };
            while choices.len() > frame.first_choice {
                let rank = choices.pop().unwrap_or_default() as usize;
                let timed = required.ops[rank].timed;
                if let Some(after) = attempt(timed) {
                    required.place(rank);
                    break 'choose (
                        after,
                        frame.spent,
                        Move::Required {
                            source: timed.source,
                        },
                    );
                }
            }
            for (number, class) in optional
                .classes
                .iter_mut()
                .enumerate()
                .skip(frame.next_class)
            {
                if class.members[0].1.call > horizon {
                    break;
                }
                if let Some(&(bit, timed)) = class.members.get(class.spent)
                    && timed.call < horizon
                    && let Some(after) = attempt(timed).filter(|after| *after != frame.state)
                {
                    class.spent += 1;
                    frame.next_class = number + 1;
                    let arrival = Move::Optional {
                        source: timed.source,
                        class: number,
                    };
                    break 'choose (after, memo.with(frame.spent, bit), arrival);
                }
            }
            if let Move::Optional { class, .. } = frame.arrival {
                optional.classes[class].spent -= 1;
            }
            path.pop();
        };
    }
    Ok(Outcome::OutOfSteps)
}

#[derive(Clone, Copy)]
enum Move {
    Start,
    Required { source: usize },
    Optional { source: usize, class: usize },
}

impl Move {
    fn source(self) -> Option<usize> {
        match self {
            Self::Start => None,
            Self::Required { source } | Self::Optional { source, .. } => Some(source),
        }
    }
}

/// A point on the current path, and the choices that are left there.
struct Frame<S> {
    state: S,
    spent: Spent,
    arrival: Move,
    /// It was reached by an optional operation that nothing has observed yet.
    unproven: bool,
    placed: usize,
    first_choice: usize,
    next_class: usize,
}

struct Entry<'a, T> {
    timed: &'a Timed<T>,
    is_read: bool,
    is_placed: bool,
    /// Its bit in [`Required::ahead`], which no operation that overlaps it shares.
    slot: usize,
}

/// The required operations, ranked by their returns.
struct Required<'a, T> {
    ops: Vec<Entry<'a, T>>,
    /// A ring of the unplaced ones in the order of their calls. The last link is its head.
    links: Vec<(usize, usize)>,
    frontier: usize,
    /// The placed operations beyond the frontier.
    ahead: Vec<u64>,
    /// Each placement, with the frontier before it.
    trail: Vec<(usize, usize)>,
}

impl<'a, T> Required<'a, T> {
    fn new<M: StateMachine<Op = T>>(machine: &M, all: &'a [Timed<T>]) -> Self {
        let entry = |timed: &'a Timed<T>| Entry {
            timed,
            is_read: machine.is_read(&timed.op),
            is_placed: false,
            slot: 0,
        };
        let mut ops: Vec<_> = all
            .iter()
            .filter(|timed| timed.ret != NEVER)
            .map(entry)
            .collect();
        ops.sort_by_key(|entry| entry.timed.ret);
        let head = ops.len();
        let mut by_call: Vec<_> = (0..head).collect();
        by_call.sort_by_key(|&rank| ops[rank].timed.call);

        let mut links = vec![(head, head); head + 1];
        let (mut free, mut slots, mut returned, mut previous) = (Vec::new(), 0, 0, head);
        for rank in by_call {
            while ops[returned].timed.ret < ops[rank].timed.call {
                free.push(ops[returned].slot);
                returned += 1;
            }
            ops[rank].slot = free.pop().unwrap_or(slots);
            slots = slots.max(ops[rank].slot + 1);
            (links[previous].1, links[rank].0) = (rank, previous);
            previous = rank;
        }
        links[head].0 = previous;
        Self {
            ops,
            links,
            frontier: 0,
            ahead: vec![0; slots.div_ceil(64)],
            trail: Vec::with_capacity(head),
        }
    }

    fn horizon(&self) -> Position {
        self.ops
            .get(self.frontier)
            .map_or(NEVER, |entry| entry.timed.ret)
    }

    fn flip(&mut self, rank: usize) {
        let slot = self.ops[rank].slot;
        self.ahead[slot / 64] ^= 1 << (slot % 64);
    }

    fn place(&mut self, rank: usize) {
        self.trail.push((rank, self.frontier));
        let (before, after) = self.links[rank];
        (self.links[before].1, self.links[after].0) = (after, before);
        self.ops[rank].is_placed = true;
        self.flip(rank);
        while self
            .ops
            .get(self.frontier)
            .is_some_and(|entry| entry.is_placed)
        {
            self.flip(self.frontier);
            self.frontier += 1;
        }
    }

    fn undo_to(&mut self, placed: usize) {
        while self.trail.len() > placed {
            let (rank, frontier) = self.trail.pop().unwrap_or_default();
            while self.frontier > frontier {
                self.frontier -= 1;
                self.flip(self.frontier);
            }
            self.flip(rank);
            self.ops[rank].is_placed = false;
            let (before, after) = self.links[rank];
            (self.links[before].1, self.links[after].0) = (rank, rank);
        }
    }

    /// Places every read that `fits`, and lists the updates that could come next.
    fn place_reads(&mut self, fits: impl Fn(&T) -> bool, updates: &mut Vec<u32>) {
        let mut rank = self.links[self.ops.len()].1;
        while let Some(entry) = self
            .ops
            .get(rank)
            .filter(|entry| entry.timed.call < self.horizon())
        {
            if !entry.is_read {
                updates.push(rank as u32);
            } else if fits(&entry.timed.op) {
                self.place(rank);
            }
            rank = self.links[rank].1;
        }
    }
}

/// Optional operations that are equal, each with its number among all the optional ones.
struct Class<'a, T> {
    members: Vec<(usize, &'a Timed<T>)>,
    spent: usize,
}

struct Optional<'a, T> {
    /// In the order of their first calls.
    classes: Vec<Class<'a, T>>,
    count: usize,
}

impl<'a, T: Eq + std::hash::Hash> Optional<'a, T> {
    fn new<M: StateMachine<Op = T>>(machine: &M, all: &'a [Timed<T>]) -> Self {
        let (mut classes, mut count) = (Vec::new(), 0);
        let mut numbers = FxHashMap::default();
        for timed in all
            .iter()
            .filter(|timed| timed.ret == NEVER && !machine.is_read(&timed.op))
        {
            let number = *numbers.entry(&timed.op).or_insert(classes.len());
            if number == classes.len() {
                classes.push(Class {
                    members: Vec::new(),
                    spent: 0,
                });
            }
            classes[number].members.push((count, timed));
            count += 1;
        }
        Self { classes, count }
    }
}
