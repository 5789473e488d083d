//! Holds the check of watches to an oracle that tries every order of the writes.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::*;

/// A put, or without a value a delete, which found `found` if it was `ok`.
#[derive(Clone)]
struct Write {
    call: u64,
    end: u64,
    outcome: &'static str,
    key: i64,
    value: Option<i64>,
    found: Option<i64>,
}

/// A watcher's states, each with when it was returned.
type Heard = Vec<(u64, Rows)>;

struct Case {
    writes: Vec<Write>,
    /// The call, the end and the rows.
    scans: Vec<(u64, u64, Rows)>,
    watchers: Vec<Heard>,
    is_every_change: bool,
}

/// The states that some writes lead through, if they can come in this order.
fn log_of(order: &[&Write]) -> Option<Vec<Rows>> {
    let mut log = vec![Rows::new()];
    for (at, write) in order.iter().enumerate() {
        let mut state = log[at].clone();
        let found = match write.value {
            Some(value) => state.insert(write.key, value).and(None),
            None => state.remove(&write.key),
        };
        let is_late = order[..at].iter().any(|it| write.end < it.call);
        if write.outcome == "ok" && (is_late || found != write.found) {
            return None;
        }
        log.push(state);
    }
    Some(log)
}

impl Case {
    /// A sound store's history, with one thing changed at random.
    fn draw(rng: &mut Rng) -> Self {
        let (mut writes, mut log) = (Vec::<Write>::new(), vec![Rows::new()]);
        // The nth write takes effect at 100 n + 1000. No two records have one time.
        let mut digits: Vec<u64> = (1..50).collect();
        digits.shuffle(rng);
        let mut around = |rng: &mut Rng, n: usize| {
            let [early, late] = [(); 2].map(|()| 100 * rng.random_range(0..3));
            let (now, digit) = (100 * n as u64 + 1000, digits.pop().unwrap());
            (now - early - digit, now + late + digit)
        };
        for n in 1..=rng.random_range(2..=5) {
            let (key, mut state) = (rng.random_range(0..2), log[n - 1].clone());
            let is_deleted = writes.iter().any(|it| it.key == key && it.value.is_none());
            let value = (is_deleted || rng.random_bool(0.7)).then_some(n as i64);
            let outcome = ["ok", "ok", "ok", "info"][rng.random_range(0..4)];
            let found = match value {
                _ if outcome == "info" && rng.random() => None,
                Some(value) => state.insert(key, value).and(None),
                None => state.remove(&key),
            };
            let (call, end) = around(rng, n);
            writes.push(Write {
                call,
                end,
                outcome,
                key,
                value,
                found,
            });
            log.push(state);
        }
        let mut scans = Vec::new();
        for _ in 0..rng.random_range(0..3) {
            let n = rng.random_range(0..log.len());
            let (call, end) = around(rng, n);
            scans.push((call, end, log[n].clone()));
        }
        let (is_every_change, mut watchers) = (rng.random(), Vec::new());
        for _ in 0..rng.random_range(1..3) {
            let (mut heard, mut time) = (Heard::new(), 0);
            for (n, state) in log.iter().enumerate().skip(rng.random_range(0..3)) {
                if is_every_change || rng.random() {
                    time = around(rng, n).1.max(time);
                    heard.push((time, state.clone()));
                }
            }
            watchers.push(heard);
        }
        let (other, heard) = (
            log[rng.random_range(0..log.len())].clone(),
            &mut watchers[0],
        );
        let (state, write) = (
            rng.random_range(0..heard.len().max(1)),
            rng.random_range(0..writes.len()),
        );
        match rng.random_range(0..5) {
            0 if !scans.is_empty() => scans[0].2 = other,
            1 if !heard.is_empty() => heard[state].1 = other,
            2 if !heard.is_empty() => drop(heard.remove(state)),
            3 if writes[write].value.is_none() => {
                writes[write].found = other.get(&writes[write].key).copied()
            }
            _ => {}
        }
        Self {
            writes,
            scans,
            watchers,
            is_every_change,
        }
    }

    fn spell(&self) -> String {
        let mut ops = Vec::new();
        for Write {
            call,
            end,
            outcome,
            key,
            value,
            found,
        } in &self.writes
        {
            let found = rows(&found.iter().map(|it| (*key, *it)).collect(), 0..2);
            let step = match value {
                Some(value) => format!(":w {key} {value}"),
                None => format!(":delete [{key} {}] {found}", key + 1),
            };
            ops.push(format!(
                "{} {call}-{end} {outcome} txn [[{step}]]",
                ops.len()
            ));
        }
        for (call, end, state) in &self.scans {
            let found = rows(state, 0..2);
            ops.push(format!(
                "{} {call}-{end} ok txn [[:scan [0 2] {found}]]",
                ops.len()
            ));
        }
        for (process, heard) in (100..).zip(&self.watchers) {
            let (range, promise) = (":range [0 2]", self.is_every_change);
            ops.push(format!("{process} 0-0 fail watch {{{range}}}"));
            for (time, state) in heard {
                let fields = format!(":states [{}] :every-change {promise}", rows(state, 0..2));
                ops.push(format!(
                    "{process} {time}-{time} ok watch {{{range}}} => {{{fields}}}"
                ));
            }
        }
        ops.join(";")
    }

    /// Whether some order that begins with this one explains everything.
    fn is_right<'a>(&'a self, order: &mut Vec<&'a Write>) -> bool {
        let Some(log) = log_of(order) else {
            return false;
        };
        let is_left = |it: &&Write| order.iter().all(|done| done.call != it.call);
        let left: Vec<_> = self.writes.iter().filter(is_left).collect();
        left.iter().all(|it| it.outcome != "ok") && self.fits(order, &log, &mut Vec::new())
            || left.into_iter().any(|write| {
                order.push(write);
                let is_right = self.is_right(order);
                order.pop();
                is_right
            })
    }

    /// Tries every place in the log for each watcher's states, and then for each scan. `placed` has
    /// the place and the end of those so far, and the call if it is a scan.
    fn fits(&self, order: &[&Write], log: &[Rows], placed: &mut Vec<(usize, u64, u64)>) -> bool {
        let states = self.watchers.iter().flat_map(|heard| {
            (heard.iter().enumerate()).map(|(nth, (end, state))| (nth > 0, 0, *end, state))
        });
        let scans = (self.scans.iter()).map(|(call, end, state)| (false, *call, *end, state));
        let Some((follows, call, end, state)) = states.chain(scans).nth(placed.len()) else {
            return true;
        };
        (0..log.len()).filter(|&at| log[at] == *state).any(|at| {
            let is_in_time = order[..at].iter().all(|it| it.call < end)
                && order[at..]
                    .iter()
                    .all(|it| it.outcome != "ok" || call < it.end)
                && (placed.iter())
                    .all(|it| (it.0 <= at || call < it.1) && (at <= it.0 || it.2 < end));
            let is_next = placed.last().filter(|_| follows).is_none_or(|&(last, ..)| {
                let changes = || {
                    log[last..=at]
                        .windows(2)
                        .filter(|it| it[0] != it[1])
                        .count()
                };

                last <= at && (!self.is_every_change || changes() <= 1)
            });
            placed.push((at, end, call));
            let fits = is_in_time && is_next && self.fits(order, log, placed);
            placed.pop();
            fits
        })
    }
}

#[test]
fn the_check_agrees_with_trying_every_order() {
    let mut wrong = 0;
    for seed in 0..4000 {
        let case = Case::draw(&mut Rng::seed_from_u64(seed));
        let (ops, is_right) = (case.spell(), case.is_right(&mut Vec::new()));
        let report = judge(&spelled(&ops), Model::Watch, Level::StrictSerializable);
        assert_eq!(
            report.valid != Verdict::Invalid,
            is_right,
            "{seed}: {ops}\n{report}"
        );
        wrong += usize::from(!is_right);
    }
    assert!((200..2000).contains(&wrong), "{wrong}");
}
