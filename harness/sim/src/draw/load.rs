//! What clients ask for.

use std::num::NonZeroU32;
use std::sync::LazyLock;

use circlet_checker::Value;
use circlet_core::{Key, KeyRange, NodeSet, Op, Txn, limits};
use circlet_workloads::{Generator, Workload};
use rand::RngExt;

use super::dice::Dice;
use super::{SPAN, micros};
use crate::audit::SHELF;
use crate::dialect::Dialect;
use crate::fault::Episode;
use crate::plan::{Call, Plan};

/// Every large value is a slice of this, so that it costs no more than a small one.
static BALLAST: LazyLock<circlet_core::Value> =
    LazyLock::new(|| vec![b'.'; limits::VALUE_BYTES].into());
/// Together they can hold more than a frame does.
const BULK_KEYS: usize = 12;

impl Dice {
    pub(super) fn calls(
        &mut self,
        generator: &mut Generator,
        count: usize,
        nodes: NodeSet,
    ) -> Vec<Call> {
        let nodes: Vec<_> = nodes.iter().collect();
        let (longest_burst, deletes) = (self.pick(&[1, 4, 12, 32]), self.pick(&[0.0, 0.3, 0.7]));
        let mut calls = Vec::with_capacity(count);
        while calls.len() < count {
            // Operations come in bursts, so that they conflict.
            let (start, width) = (
                SPAN.mul_f64(self.0.random()),
                self.span(micros(100), micros(30_000)),
            );
            for _ in 0..self.within(1..=longest_burst).min(count - calls.len()) {
                let mut op = generator.next_op();
                if op.f == "write" && self.chance(deletes) {
                    op.value = Value::Nil;
                }
                calls.push(Call {
                    at: start + width.mul_f64(self.0.random()),
                    node: self.pick(&nodes),
                    op,
                });
            }
        }
        calls.sort_by_key(|call| call.at);
        calls
    }

    pub(super) fn dialect(&mut self, workload: Workload) -> Dialect {
        use Workload::{ListAppend, Register, RwRegister};
        Dialect {
            twins: matches!(workload, ListAppend | Register | RwRegister) && self.chance(0.15),
            branches: self.chance(0.2),
            versions: workload == Register && self.chance(0.5),
            ranges: false,
        }
    }

    /// Rounds in which keys are made large one by one, and then read, grown or made small at once.
    pub(super) fn bulk(&mut self, plan: &mut Plan) {
        let nodes = plan.nodes();
        for round in 0..3 {
            let count = self.within(5..=BULK_KEYS);
            let keys: Vec<Key> = (0..count).map(|n| format!("{SHELF}.{n}").into()).collect();
            let all = |op: fn(Key) -> Op| Txn::new(keys.iter().cloned().map(op));
            let bytes = limits::VALUE_BYTES - self.pick(&[64, 64, 300_000, 950_000]);
            let large = |key: &Key| Txn::new([Op::Write(key.clone(), BALLAST.slice(..bytes))]);
            let mut txns: Vec<_> = keys.iter().map(large).collect();
            let steps: [fn(Key) -> Op; 3] = [
                Op::Delete,
                |key| Op::Write(key, "small".into()),
                |key| Op::Append(key, "+".into()),
            ];
            for _ in 0..self.pick(&[0, 1, 1, 2]) {
                txns.push(all(self.pick(&steps)));
                txns.extend(std::iter::repeat_n(all(Op::Read), 4));
            }
            let mut at = SPAN.mul_f64((f64::from(round) + self.0.random_range(0.0..0.5)) / 3.0);
            let pace = self.span(micros(3000), micros(60_000));
            // Some replicas keep the large values, and the search for the newest may be cut short.
            let shrunk = at + pace * count as u32 + pace / 2;
            let lost = [("learn", 1.0), (self.pick(&["read", "values"]), 0.2)];
            for (name, loss) in lost.into_iter().filter(|_| self.chance(0.6)) {
                let fault = plan.weather.losing(nodes, name, loss);
                plan.episodes.push(Episode::new(shrunk, pace * 8, fault));
            }
            for (turn, op) in txns.into_iter().enumerate() {
                at += pace;
                let node = self.one(nodes);
                if turn >= count - 1 {
                    let range = KeyRange::prefix(format!("{SHELF}."));
                    let limit = NonZeroU32::new([0, 0, 5][turn % 3]);
                    let (at, op) = (at + pace / 2, Txn::new([Op::List(range, limit)]));
                    plan.extras.push(Call { at, node, op });
                }
                plan.extras.push(Call { at, node, op });
            }
        }
    }
}
