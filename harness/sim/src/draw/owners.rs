//! Holders that renew their owners for a while, give them keys, and contend for a lock.

use std::time::Duration;

use circlet_core::{Fate, Guard, Key, Op, OwnerId, Txn};
use rand::RngExt;

use super::SPAN;
use super::dice::Dice;
use crate::audit::{OWNED, tag};
use crate::cluster::LEASE;
use crate::plan::{Call, Plan};

impl Dice {
    pub(super) fn owners(&mut self, plan: &mut Plan) {
        let lock = Key::from(format!("{OWNED}lock"));
        for _ in 0..self.within(2..=10) {
            let owner = OwnerId::from(self.0.random::<u128>());
            let (born, ttl) = (
                SPAN.mul_f64(self.0.random()),
                self.span(LEASE / 4, LEASE * 8),
            );
            let life = (SPAN - born).mul_f64(self.0.random());
            let begin = Op::Begin(owner, self.chance(0.9).then_some(ttl), "note".into());
            let mut txns = vec![(Duration::ZERO, Txn::new([begin]))];
            // At the slowest pace, renewals race with the expiry.
            let pace = ttl.mul_f64(self.pick(&[0.33, 0.33, 0.9, 1.2]));
            let renewals = (1..).map(|turn| pace * turn).take_while(|at| *at < life);
            txns.extend(renewals.map(|at| (at, Txn::new([Op::Renew(owner)]))));
            for _ in 0..self.within(2..=12) {
                // Some come after its end.
                let at = (life + ttl * 2).min(SPAN - born).mul_f64(self.0.random());
                txns.push((at, self.owner_step(owner, &lock)));
            }
            if self.chance(0.3) {
                let unlock = [Op::Reap(lock.clone(), owner), Op::End(owner)];
                txns.push((life, Txn::new(unlock)));
            }
            for (age, op) in txns {
                let (at, node) = (born + age, self.one(plan.nodes()));
                plan.extras.push(Call { at, node, op });
            }
        }
    }

    fn owner_step(&mut self, owner: OwnerId, lock: &Key) -> Txn {
        let key = Key::from(format!("{OWNED}{}", self.within(0..=5)));
        let own = |key: &Key, fate| Op::Own(key.clone(), owner, fate);
        let stays = Op::Write(key.clone(), "stays".into());
        let goes = |key: &Key| vec![Op::Write(key.clone(), tag(owner)), own(key, Fate::Delete)];
        Txn::new(match self.within(0..=8) {
            0 | 1 => vec![stays],
            2 => vec![stays, own(&key, Fate::Keep)],
            3 => vec![stays, own(&key, Fate::Delete), Op::Disown(key, owner)],
            4..=6 => goes(&key),
            _ => {
                let mut take = Txn::new(goes(lock).into_iter().chain([Op::Read(lock.clone())]));
                take.guards.push(Guard::Equals(lock.clone(), None));
                return take;
            }
        })
    }
}
