//! Locks that expire.
//!
//! A holder can count on its lock until it asks to release it, or until the TTL has passed since it
//! sent its last `acquire` or `renew` that succeeded. It cannot tell when it has stalled for longer,
//! so it goes on acting until its release. That is safe only if it has a fencing token, and tokens rise.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::explain::{Explain, Findings, duration, on_key};
use crate::history::{Id, Ids, Op, Position, Result, brief};
use crate::{History, Options, Value};

/// A time in nanoseconds. The order of the records decides between those of one time.
type Moment = (i64, Position);

/// One grant of a lock.
struct Hold<'a> {
    acquire: &'a Op,
    renewal: Option<&'a Op>,
    release: Option<&'a Op>,
    token: Option<i64>,
    ttl: i64,
    /// The grant came between these two.
    asked: Moment,
    granted: Moment,
    expires: Moment,
    released: Option<Moment>,
}

impl Hold<'_> {
    /// Until when nobody else may be granted the lock.
    fn promised(&self) -> Moment {
        self.expires.min(self.released.unwrap_or(self.expires))
    }

    /// Until when nothing keeps its holder from acting.
    fn unfenced(&self) -> Moment {
        (self.released.filter(|_| self.token.is_none())).unwrap_or(self.promised())
    }
}

pub(crate) fn check(history: &History, options: &Options) -> Result<Findings> {
    let mut findings = Findings::default();
    let locks = holds(history)?;
    if locks.values().all(|holds| holds.len() < 2) {
        findings.undecided = Some("no lock was granted twice".into());
    }
    for mut holds in locks.into_values() {
        options.limits.allow(size_of_val(&holds[..]))?;
        holds.sort_by_key(|hold| hold.granted);
        let mut lock = Lock {
            history,
            holds: &holds,
            findings: &mut findings,
        };
        lock.check_exclusion();
        lock.check_tokens();
    }
    Ok(findings)
}

/// The holds of each lock.
fn holds(history: &History) -> Result<BTreeMap<Id, Vec<Hold<'_>>>> {
    let time = |at| match history.stamp(at).time_ns {
        ..0 => Err(history.misfit(at, "a lock that expires needs the time of each record")),
        ns => Ok((ns, at)),
    };
    let expiry = |op: &Op, ttl| time(op.call).map(|(ns, _)| (ns.saturating_add(ttl), 0));
    let (mut locks, mut ids) = (BTreeMap::<_, Vec<_>>::new(), Ids::default());
    let mut open = FxHashMap::default();
    for op in &history.ops {
        let key = ids.of(history.node(op.key));
        let (holds, holder) = (locks.entry(key).or_default(), (op.process, key));
        match op.f {
            Id::ACQUIRE if op.is_ok() => {
                let [input, output] = [op.input, op.output].map(|at| history.node(at).value());
                let ttl = input.get("ttl-ms").and_then(Value::as_int);
                let ttl = ttl
                    .filter(|&ms| ms > 0)
                    .map(|ms| ms.saturating_mul(1_000_000));
                let ttl =
                    ttl.ok_or_else(|| history.misfit(op.call, "an acquire needs a :ttl-ms"))?;
                let token = match output.get("token") {
                    None | Some(Value::Nil) => None,
                    Some(&Value::Int(token)) => Some(token),
                    Some(other) => {
                        let cause = format!("the token {} is no integer", brief(other));
                        return Err(history.misfit(op.last, cause));
                    }
                };
                open.insert(holder, holds.len());
                holds.push(Hold {
                    acquire: op,
                    renewal: None,
                    release: None,
                    token,
                    ttl,
                    asked: time(op.call)?,
                    granted: time(op.last)?,
                    expires: expiry(op, ttl)?,
                    released: None,
                });
            }
            Id::RENEW if op.is_ok() => {
                let unheld = || history.misfit(op.last, "it renews a lock that it did not acquire");
                let hold = &mut holds[*open.get(&holder).ok_or_else(unheld)?];
                hold.renewal = Some(op);
                hold.expires = expiry(op, hold.ttl)?;
            }
            // Whatever comes of it, its holder has stopped.
            Id::RELEASE => {
                if let Some(place) = open.remove(&holder) {
                    holds[place].release = Some(op);
                    holds[place].released = Some(time(op.call)?);
                }
            }
            f if f.is_function() && f != Id::ACQUIRE => {
                return Err(history.unknown_f(op, "acquire, renew and release"));
            }
            _ => {}
        }
    }
    Ok(locks)
}

struct Lock<'a> {
    history: &'a History,
    /// By when they were granted.
    holds: &'a [Hold<'a>],
    findings: &'a mut Findings,
}

impl<'a> Lock<'a> {
    /// For each hold, one that was granted earlier, if neither can have ended before the other's grant.
    fn overlaps(&self, end: fn(&Hold<'a>) -> Moment) -> Vec<(&'a Hold<'a>, &'a Hold<'a>)> {
        let (mut longest, mut pairs) = (Vec::<&Hold<'_>>::new(), Vec::new());
        for (place, hold) in self.holds.iter().enumerate() {
            let before = self.holds[..place].partition_point(|it| it.granted < end(hold));
            let rival = longest[..before].last().filter(|it| end(it) > hold.granted);
            pairs.extend(rival.map(|&rival| (rival, hold)));
            let so_far = longest.last().filter(|it| end(it) > end(hold));
            longest.push(so_far.copied().unwrap_or(hold));
        }
        pairs
    }

    fn check_exclusion(&mut self) {
        let early = self.overlaps(Hold::promised);
        for &(first, second) in &early {
            self.add_early(first, second);
        }
        for (first, second) in self.overlaps(Hold::unfenced) {
            if early.is_empty() {
                let rest = format!(
                    "acted as its holder for {} more. That one had outlived its TTL, and no token fences it off",
                    duration(first.unfenced().0.abs_diff(second.granted.0))
                );
                self.add("two-holders", second, "got the lock, while", first, &rest);
            }
        }
    }

    fn add_early(&mut self, first: &Hold<'_>, second: &Hold<'_>) {
        let left = duration(first.expires.0.abs_diff(second.granted.0));
        let rest = format!("had not released it, and had {left} of its TTL left");
        self.add("early-expiry", second, "got the lock, while", first, &rest);
    }

    /// The order of the tokens must be one in which the lock can have passed from hand to hand.
    fn check_tokens(&mut self) {
        let with_token = |hold: &'a Hold<'a>| Some((hold.token?, hold));
        let mut holds: Vec<_> = self.holds.iter().filter_map(with_token).collect();
        holds.sort_by_key(|&(token, _)| token);
        let mut latest: Option<(i64, &Hold<'_>)> = None;
        for (place, &(token, hold)) in holds.iter().enumerate() {
            let got = |token| format!("got the token {token}, but");
            if let Some(&(_, twin)) = holds[..place].last().filter(|it| it.0 == token) {
                self.add("stale-token", hold, &got(token), twin, "had got the same");
            } else if let Some((lower, late)) = latest.filter(|it| it.1.promised() > hold.granted) {
                // If neither can have come first, the tokens are not to blame.
                if hold.promised() <= late.granted || hold.granted < late.asked {
                    let rest = format!("held the lock before it, with {token}");
                    self.add("stale-token", late, &got(lower), hold, &rest);
                }
            }
            if latest.is_none_or(|it| it.1.promised() < hold.promised()) {
                latest = Some((token, hold));
            }
        }
    }

    fn add(
        &mut self,
        name: &'static str,
        hold: &Hold<'_>,
        did: &str,
        other: &Hold<'_>,
        rest: &str,
    ) {
        let history = self.history;
        self.findings.add(name, || {
            let key = Some(history.node(hold.acquire.key).value()).filter(|it| *it != Value::Nil);
            let [who, whom] = [hold, other].map(|it| history.label(it.acquire));
            let summary = format!("{}{who} {did} {whom} {rest}.", on_key(key.as_ref()));
            let ops = [hold.acquire, other.acquire].into_iter();
            history.anomaly(
                summary,
                key,
                ops.chain(other.renewal).chain(other.release),
                &[],
            )
        });
    }
}
