//! What holders were promised: their time to live, their keys, and tokens that rise.

use std::collections::BTreeMap;
use std::time::Duration;

use circlet_core::{Item, Key, Op, Outcome, OwnerId, OwnerRecord, Txn, Value};

use super::Audit;

/// Only an owner's end deletes the keys that begin with this.
pub(crate) const OWNED: &str = "owned/";
/// The slowest that a holder's clock may run.
const SLOWEST_RATE: f64 = 0.95;

/// The value of a key that is deleted with `owner`. A key with any other value stays.
pub(crate) fn tag(owner: OwnerId) -> Value {
    owner.to_string().into()
}

/// The owner with which this item must go.
pub(crate) fn tagged(item: &Item) -> Option<OwnerId> {
    str::from_utf8(item.value.as_ref()?).ok()?.parse().ok()
}

#[derive(Clone, Debug, Default)]
struct Life {
    ttl: Duration,
    /// When the holder's own count runs out at the latest.
    promised: Duration,
    /// The holder has asked for its end.
    is_given_up: bool,
    ended: Option<Duration>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Owners {
    lives: BTreeMap<OwnerId, Life>,
    /// Those of each lock, with when they were answered.
    tokens: BTreeMap<Key, Vec<(Duration, u64)>>,
}

impl Owners {
    pub(crate) fn asked(&mut self, txn: &Txn) {
        for op in &txn.then {
            match op {
                Op::Begin(owner, ttl, _) => {
                    let life = self.lives.entry(*owner).or_default();
                    life.ttl = ttl.unwrap_or(Duration::from_secs(u32::MAX.into()));
                }
                Op::End(owner) => self.lives.entry(*owner).or_default().is_given_up = true,
                _ => {}
            }
        }
    }

    /// Takes the outcome of a transaction that was sent at `asked`.
    pub(crate) fn answered(
        &mut self,
        (asked, now): (Duration, Duration),
        txn: &Txn,
        outcome: &Outcome,
    ) -> Audit {
        match (&txn.then[..], &outcome.reads[..]) {
            ([Op::Begin(owner, ..) | Op::Renew(owner), ..], _) => {
                let life = self.lives.entry(*owner).or_default();
                life.promised = life.promised.max(asked + life.ttl.div_f64(SLOWEST_RATE));
                life.check(*owner)
            }
            ([.., Op::Own(key, ..), Op::Read(_)], [lock]) => {
                let (token, tokens) = (lock.version.number(), self.tokens.entry(key.clone()));
                let tokens = tokens.or_default();
                let outranks =
                    |(at, other): &&_| *other == token || (*at < asked && *other > token);
                if let Some((_, other)) = tokens.iter().find(outranks) {
                    return Err(format!("token {token} of {key:?} follows token {other}"));
                }
                tokens.push((now, token));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Takes a committed write. The records of an update must come before its other keys.
    pub(super) fn commit(
        &mut self,
        now: Duration,
        key: &Key,
        former: Option<&Item>,
        item: &Item,
    ) -> Audit {
        if let Some(owner) = OwnerId::of_key(key) {
            let life = self.lives.entry(owner).or_default();
            if OwnerRecord::of(item).is_none_or(|record| record.has_ended) {
                life.ended.get_or_insert(now);
            }
            return life.check(owner);
        }
        let is_deleted = key.starts_with(OWNED.as_bytes()) && item.value.is_none();
        let Some(former) = former.filter(|former| is_deleted && former.value.is_some()) else {
            return Ok(());
        };
        match tagged(former).and_then(|owner| self.lives.get(&owner)?.ended) {
            Some(_) => Ok(()),
            None => Err(format!("it deletes {key:?}, which no ended owner held")),
        }
    }
}

impl Life {
    fn check(&self, owner: OwnerId) -> Audit {
        match self.ended {
            Some(ended) if ended < self.promised && !self.is_given_up => Err(format!(
                "owner {owner} expires {:?} before its holder's count runs out",
                self.promised - ended
            )),
            _ => Ok(()),
        }
    }
}
