//! From a seed to a plan.
//!
//! Each seed uses only a few kinds of fault, and has its own mix of operations and delays. That
//! reaches corners which an even mix of everything would hide.

mod dice;
mod faults;
mod load;
mod owners;
mod shelf;

use std::time::Duration;

use circlet_core::{NodeId, NodeSet, Protocol, Ring, Settings};
use circlet_workloads::{Generator, Workload};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};

use self::dice::Dice;
use crate::clock::Rate;
use crate::cluster::{LEASE, first_nodes};
use crate::fault::{Episode, Fault};
use crate::plan::{Plan, Routine, Stint};

/// How long operations and faults keep coming.
const SPAN: Duration = Duration::from_secs(6);

/// What is fixed for all seeds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Without one, the seed picks a system of 2 to 9 nodes, or now and then 16.
    pub quorum: Option<Ring>,
    /// The protocol.
    pub protocol: Protocol,
    /// Without one, the seed picks it.
    pub workload: Option<Workload>,
    /// How many operations each seed has.
    pub operations: usize,
    /// The most by which a clock is fast or slow, from 0 to 0.9. The protocol allows for 0.05.
    pub drift: f64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            quorum: None,
            protocol: Protocol::Fenced,
            workload: None,
            operations: 1000,
            drift: 0.05,
        }
    }
}

fn micros(count: u64) -> Duration {
    Duration::from_micros(count)
}

impl Plan {
    /// The plan of a seed.
    pub fn draw(seed: u64, options: &Options) -> Self {
        let dice = &mut Dice(Xoshiro256PlusPlus::seed_from_u64(seed));
        let fenced = options.protocol == Protocol::Fenced;
        let drift = options.drift.clamp(0.0, 0.9);
        let ring = options.quorum.clone().unwrap_or_else(|| dice.ring());

        let mut kinds = vec![
            "kill",
            "power-cut",
            "failed-sync",
            "pause",
            "partition",
            "partition",
            "storm",
            "slow-sync",
            "drift",
        ];
        // The paper has no rule for a lost disk, and its protocol takes no orders.
        let more = ["wipe", "reconfigure", "leave", "stuck-link", "fog", "renew"];
        kinds.extend(more.iter().filter(|_| fenced));
        kinds.shuffle(&mut dice.0);
        kinds.truncate(dice.within(1..=7));
        let room = usize::from(NodeId::MAX) - ring.nodes().len();
        let spares = if kinds.contains(&"reconfigure") {
            dice.within(0..=2).min(room)
        } else {
            0
        };
        let nodes = first_nodes(ring.nodes().len() + spares);

        let workload = options.workload.unwrap_or_else(|| {
            let any = dice.pick(Workload::ALL);
            dice.pick(&[
                Workload::ListAppend,
                Workload::ListAppend,
                Workload::Register,
                any,
            ])
        });
        let mut shape = circlet_workloads::Settings::new(dice.0.next_u64());
        shape.read_fraction = dice.pick(&[0.3, 0.5, 0.7, 0.9]);
        shape.key_count = dice.pick(&[2, 3, 5, 8, 16]);
        shape.max_writes_per_key = dice.pick(&[4, 16, 32]);
        let mut generator = Generator::new(workload, &shape).expect("the settings are in range");
        // A node without clients has only its own timers to wake it.
        let some = dice.victims(nodes);
        let served = dice.pick(&[nodes, nodes, nodes, nodes, some]);
        let calls = dice.calls(&mut generator, options.operations, served);

        let mut settings = Settings::default();
        settings.protocol = options.protocol;
        settings.cache_bytes = dice.pick(&[0, 2000, settings.cache_bytes]);
        settings.min_copies = dice
            .pick(&[1, 1, 1, 1, 1, 1, 2, 2, 3])
            .min(ring.nodes().len());
        settings.sweep_interval = dice.pick(&[LEASE / 5, LEASE, settings.sweep_interval]);
        if kinds.contains(&"reconfigure") {
            settings.min_copies = 1;
        }
        let mut plan = Self {
            noise: dice.0.next_u64(),
            settings,
            weather: dice.weather(),
            sync_time: dice.span(micros(50), micros(5000)),
            hiccups: dice.pick(&[0.0, 0.01, 0.1]),
            rates: nodes
                .iter()
                .map(|_| Rate::off_by(drift * dice.pick(&[-1.0, -0.3, 0.0, 0.6, 1.0])))
                .collect(),
            calls,
            ..Self::calm(seed, ring, workload, generator)
        };
        plan.episodes = dice.episodes(&kinds, &plan, drift);
        if fenced {
            plan.draw_for_fenced(dice);
            plan.draw_beyond_keys(dice);
        }
        plan
    }

    /// A schedule of kills and restarts, and of nothing else. Whenever a write quorum is left up
    /// for long, it must commit.
    pub fn kills_and_restarts(seed: u64, ring: Ring) -> Self {
        let dice = &mut Dice(Xoshiro256PlusPlus::seed_from_u64(seed));
        let (workload, nodes) = (Workload::ListAppend, ring.nodes());
        let shape = circlet_workloads::Settings::new(dice.0.next_u64());
        let mut generator = Generator::new(workload, &shape).expect("the defaults are in range");
        let calls = dice.calls(&mut generator, 200, nodes);
        let mut up = nodes;
        let stint = |_| {
            let (one, any) = (NodeSet::of(dice.one(nodes)), dice.subset(nodes));
            up = dice.pick(&[up - one, up - one, up | one, up | any, any, nodes - up]);
            Stint {
                up: Some(up),
                cuts_off: false,
                hurry: dice.chance(0.25).then(|| dice.span(micros(500), LEASE * 2)),
            }
        };
        Self {
            calls,
            stints_at: LEASE,
            stints: (0..12).map(stint).collect(),
            ..Self::calm(seed, ring, workload, generator)
        }
    }

    /// Adds what the published protocol has no answer to.
    fn draw_for_fenced(&mut self, dice: &mut Dice) {
        let nodes = self.nodes();
        self.shunning = dice.pick(&[Duration::ZERO, LEASE / 2, LEASE / 2]);
        self.dialect = dice.dialect(self.workload);
        if dice.chance(0.12) {
            dice.bulk(self);
        }
        for _ in 0..dice.pick(&[0, 0, 0, 1, 2, 4]) {
            let chain = dice.chain(self);
            self.episodes.push(chain);
        }
        if dice.chance(0.4) {
            let pile = dice.pile(self);
            self.episodes.extend(pile);
        }
        if dice.chance(0.7) {
            // In the wake of the last fault, while views are small and operations still come.
            let last = self.episodes.iter().map(|episode| episode.at).max();
            self.stints_at = last.unwrap_or_default() + dice.span(LEASE / 8, LEASE * 4);
            self.stints = dice.stints();
            if dice.chance(0.4) {
                self.episodes.extend(dice.dwindling(nodes, self.stints_at));
            }
        }
        if dice.chance(0.15) {
            let some = dice.victims(nodes);
            self.outdated = dice.pick(&[nodes, nodes, some]);
            self.episodes.extend(dice.upgrades(self.outdated));
        }
        // Replicas that differ for long leave it all to the quorums, and writes that stay staged
        // leave it to the view changes.
        for (name, share) in [("learn", 0.45), ("release", 0.15)] {
            if dice.chance(share) {
                let some = dice.victims(nodes);
                let (nodes, loss) = dice.pick(&[(nodes, 0.5), (nodes, 1.0), (some, 1.0)]);
                let loss = if name == "learn" { loss } else { loss * 0.7 };
                let fault = self.weather.losing(nodes, name, loss);
                self.episodes
                    .push(Episode::new(Duration::ZERO, SPAN, fault));
            }
        }
        if dice.chance(0.1) {
            let count =
                dice.within(nodes.len() / 2..=nodes.len().saturating_sub(1).max(nodes.len() / 2));
            let fault = Fault::Fence(dice.some(nodes, count).into_iter().collect());
            let at = SPAN.mul_f64(dice.0.random_range(0.0..0.7));
            self.episodes.push(Episode::new(at, SPAN - at, fault));
        }
        // It is long and mostly idle, which costs a large cluster the most.
        let share = if nodes.len() <= 6 { 0.15 } else { 0.03 };
        self.routine = dice.chance(share).then(|| dice.routine());
    }

    /// Adds ranges, watches and owners.
    fn draw_beyond_keys(&mut self, dice: &mut Dice) {
        self.heeds_scan_bounds = dice.chance(0.5);
        self.dialect.ranges = dice.chance(0.2);
        if dice.chance(0.3) {
            dice.shelf(self);
        }
        if dice.chance(0.25) {
            dice.owners(self);
        }
        if self.routine.is_none() && dice.chance(0.03) {
            self.routine = Some(Routine::BusyRange);
        }
        // A fence cannot outrank such a view if it was chosen unseen.
        let is_fence = |episode: &Episode| matches!(episode.fault, Fault::Fence(_));
        self.outranks = dice.chance(0.3) && !self.episodes.iter().any(is_fence);
    }
}
