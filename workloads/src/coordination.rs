//! Draws the operations on ranges, watches and locks.

use std::ops::Range;
use std::time::Duration;

use circlet_checker::{RangeStep, Value};
use rand::{Rng, RngExt};

use crate::keys::Keys;
use crate::{Operation, Workload};

/// Keys come in groups of this many, and no transaction leaves its group.
pub const KEYS_PER_GROUP: i64 = 8;
/// The time to live of a lock. It is the least that etcd grants.
pub const LOCK_TTL: Duration = Duration::from_secs(2);
/// In `watch`, one update in this many is a delete.
const DELETE_INTERVAL: i64 = 4;

fn keys_of(group: i64) -> Range<i64> {
    group * KEYS_PER_GROUP..(group + 1) * KEYS_PER_GROUP
}

fn txn(workload: Workload, steps: impl IntoIterator<Item = RangeStep>) -> Operation {
    let steps = steps.into_iter().map(|step| step.with(Value::Nil));
    Operation::new(workload, "txn", None, Value::list(steps))
}

fn field(name: &'static str, value: Value) -> (Value, Value) {
    (Value::keyword(name), value)
}

pub(crate) fn scan(workload: Workload, group: i64) -> Operation {
    txn(workload, [RangeStep::Scan(keys_of(group))])
}

pub(crate) fn acquire(key: i64) -> Operation {
    let ttl = field("ttl-ms", (LOCK_TTL.as_millis() as i64).into());
    Operation::new(Workload::Lock, "acquire", Some(key), Value::Map(vec![ttl]))
}

/// `written` counts the values, each of which is written once.
pub(crate) fn range_txn(
    is_read: bool,
    most_steps: usize,
    written: &mut i64,
    keys: &mut Keys,
    rng: &mut impl Rng,
) -> Operation {
    let group = keys_of(match is_read {
        true => keys.to_read(rng),
        false => keys.for_update(rng).0,
    });
    let length = rng.random_range(1..=most_steps);
    let mut steps = Vec::new();
    while steps.len() < length {
        let [one, other] = [(); 2].map(|()| rng.random_range(group.clone()));
        let part = one.min(other)..one.max(other) + 1;
        let range = if rng.random() { group.clone() } else { part };
        let is_last = steps.len() + 1 == length;
        let has_written =
            (steps.iter()).any(|it| matches!(it, RangeStep::Put(..) | RangeStep::Delete(_)));
        if !is_read && (is_last && !has_written || rng.random_bool(0.5)) {
            *written += 1;
            steps.push(match rng.random_range(0..8) {
                0 => RangeStep::Delete(range),
                1 => RangeStep::Delete(one..one + 1),
                _ => RangeStep::Put(one, *written),
            });
        } else if steps.len() + 2 + usize::from(!is_read && !has_written) <= length && rng.random()
        {
            // Only a scan beside it shows which keys a count saw.
            let mut pair = [RangeStep::Count(range.clone()), RangeStep::Scan(range)];
            pair.rotate_left(rng.random_range(0..2));
            steps.extend(pair);
        } else {
            steps.push(RangeStep::Scan(range));
        }
    }
    txn(Workload::Range, steps)
}

/// A key is deleted once at most, so that its absence names the write.
pub(crate) fn watched_write(keys: &mut Keys, rng: &mut impl Rng) -> Operation {
    let (group, number) = keys.for_update(rng);
    let group = keys_of(group);
    let doomed = Some(group.start + (number - 1) / DELETE_INTERVAL).filter(|it| group.contains(it));
    let step = match doomed {
        Some(key) if number % DELETE_INTERVAL == 0 => RangeStep::Delete(key..key + 1),
        Some(key) if rng.random() => RangeStep::Put(key, number),
        _ => RangeStep::Put(rng.random_range(group), number),
    };
    txn(Workload::Watch, [step])
}

/// What a watcher follows.
#[derive(Clone, Copy, Debug)]
pub struct Group(pub(crate) i64);

impl Group {
    /// Asks for the states that the client has heard of since it was last asked.
    pub fn watch(self) -> Operation {
        let Range { start, end } = keys_of(self.0);
        let range = field("range", Value::list([start, end]));
        Operation::new(Workload::Watch, "watch", None, Value::Map(vec![range]))
    }

    /// Reads its present state.
    pub fn scan(self) -> Operation {
        scan(Workload::Watch, self.0)
    }
}

#[doc(hidden)]
impl Operation {
    /// Its steps, if it is a transaction of `range` or `watch`.
    pub fn range_steps(&self) -> Option<Vec<RangeStep>> {
        let has_ranges = matches!(self.workload, Workload::Range | Workload::Watch);
        let steps = RangeStep::all_of(has_ranges.then_some(&self.value)?)?;
        Some(steps.into_iter().map(|(step, _)| step).collect())
    }

    /// The keys that a `watch` follows.
    pub fn watched(&self) -> Option<Range<i64>> {
        RangeStep::range(self.value.get("range")?)
    }

    /// The value of a `watch` that has heard of these states.
    pub fn heard(&self, states: Vec<Value>, is_every_change: bool) -> Value {
        let mut fields = vec![
            field("range", self.value.get("range").cloned().into()),
            field("states", Value::List(states)),
        ];
        fields.extend(is_every_change.then(|| field("every-change", Value::Bool(true))));
        Value::Map(fields)
    }

    /// How long an `acquire` wants its lock to last.
    pub fn ttl(&self) -> Option<Duration> {
        let ms = self.value.get("ttl-ms")?.as_int()?;
        Some(Duration::from_millis(ms.try_into().ok()?))
    }

    /// The value of an `acquire` that got its lock.
    pub fn granted(&self, token: Option<i64>) -> Value {
        Value::Map(vec![
            field("ttl-ms", self.value.get("ttl-ms").cloned().into()),
            field("token", token.into()),
        ])
    }
}
