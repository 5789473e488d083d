//! Clients that list, guard, delete and watch ranges of the shelf.

use std::num::NonZeroU32;

use circlet_core::{Guard, Key, KeyRange, Op, Txn};
use rand::RngExt;

use super::dice::Dice;
use super::{SPAN, micros};
use crate::audit::SHELF;
use crate::cluster::LEASE;
use crate::plan::{Call, Plan, Subject, Watcher};

const CALLS: usize = 250;

fn key(place: usize) -> Key {
    format!("{SHELF}/{place:02}").into()
}

impl Dice {
    pub(super) fn shelf(&mut self, plan: &mut Plan) {
        // The most take several scans.
        let places = self.pick(&[3, 8, 20]);
        let (end, updates) = (plan.extras.len() + CALLS, self.pick(&[0.2, 0.5, 0.8]));
        while plan.extras.len() < end {
            let start = SPAN.mul_f64(self.0.random());
            let width = self.span(micros(300), micros(60_000));
            for _ in 0..self.within(1..=24) {
                let op = match self.chance(updates) {
                    true => self.shelf_update(places, plan.extras.len()),
                    false => Txn::new((0..self.within(1..=2)).map(|_| self.shelf_read(places))),
                };
                let (at, node) = (
                    start + width.mul_f64(self.0.random()),
                    self.one(plan.nodes()),
                );
                plan.extras.push(Call { at, node, op });
            }
        }
        for _ in 0..self.within(0..=3) {
            let (key, range) = (key(self.within(0..=places - 1)), self.range(places));
            let subjects = [
                Subject::Key(key),
                Subject::Range(range.clone()),
                Subject::Vacancy(range),
            ];
            let (subject, count) = (self.pick(&subjects), self.pick(&[1, 1, 3]));
            let nodes = self.some(plan.nodes(), count);
            // Those that are alike share their watches.
            for _ in 0..self.within(1..=3) {
                let longest = match subject {
                    Subject::Vacancy(_) => LEASE * 6,
                    _ => LEASE * 40,
                };
                let any = self.span(LEASE / 50, longest);
                plan.watchers.push(Watcher {
                    subject: subject.clone(),
                    nodes: nodes.clone(),
                    wait: self.pick(&[any, longest]),
                    pause: self.span(micros(100), LEASE / 5),
                });
            }
        }
    }

    fn range(&mut self, places: usize) -> KeyRange {
        let start = self.within(0..=places - 1);
        match self.chance(0.4) {
            true => KeyRange::prefix(format!("{SHELF}/")),
            false => KeyRange::new(key(start), key(self.within(start + 1..=places))),
        }
    }

    fn shelf_read(&mut self, places: usize) -> Op {
        let (range, limit) = (self.range(places), self.pick(&[0, 0, 1, 2, 5]));
        match self.within(0..=5) {
            0 => Op::Read(key(self.within(0..=places - 1))),
            1 => Op::Count(range),
            2 => Op::ListKeys(range, NonZeroU32::new(limit)),
            _ => Op::List(range, NonZeroU32::new(limit)),
        }
    }

    fn shelf_update(&mut self, places: usize, serial: usize) -> Txn {
        let mut txn = Txn::default();
        for _ in 0..self.within(1..=3) {
            let key = key(self.within(0..=places - 1));
            txn.then.push(match self.within(0..=11) {
                0 => Op::DeleteRange(self.range(places)),
                1 | 2 => Op::Delete(key),
                3 | 4 => self.shelf_read(places),
                _ => Op::Write(key, serial.to_string().into()),
            });
        }
        if self.chance(0.3) {
            let most = self.pick(&[0, 1, 2, 6]);
            txn.guards = vec![Guard::AtMostKeys(self.range(places), most)];
            txn.otherwise = vec![self.shelf_read(places)];
        }
        txn
    }
}
