//! From a seed to a plan.
//!
//! Each seed uses only a few kinds of fault, and has its own mix of operations and delays. That
//! reaches corners which an even mix of everything would hide.

use std::ops::RangeInclusive;
use std::time::Duration;

use circlet_checker::Value;
use circlet_core::{NodeId, NodeSet, Protocol, Ring, Settings, Spec};
use circlet_nemesis::shapes::Shape;
use circlet_workloads::{Generator, Workload};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, RngExt, SeedableRng};

use crate::clock::Rate;
use crate::cluster::{LEASE, first_nodes};
use crate::plan::{Call, Cue, Episode, Fault, Plan, Weather};

/// How long operations and faults keep coming.
const SPAN: Duration = Duration::from_secs(6);

/// The messages around which faults strike, beside the heartbeat.
const STEPS: &[&str] = &[
    "prepare", "promise", "accept", "accepted", "decided", "gather", "gathered", "copy", "page",
    "read", "values", "lock", "granted", "yield", "stage", "staged", "release", "learn", "bury",
];

/// The same for the published protocol.
const PUBLISHED_STEPS: &[&str] = &[
    "read",
    "values",
    "transaction",
    "reply",
    "cancel-reply",
    "summit",
    "commit-request",
    "commit",
    "committed",
    "restart",
    "take-over",
    "read-all",
    "all",
    "prepare-start",
    "start-data",
    "start",
];

fn steps(plan: &Plan) -> &'static [&'static str] {
    match plan.settings.protocol {
        Protocol::Published => PUBLISHED_STEPS,
        _ => STEPS,
    }
}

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

struct Dice(Xoshiro256PlusPlus);

impl Dice {
    fn chance(&mut self, p: f64) -> bool {
        self.0.random_bool(p)
    }

    fn within(&mut self, range: RangeInclusive<usize>) -> usize {
        self.0.random_range(range)
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices
            .choose(&mut self.0)
            .expect("there are choices")
            .clone()
    }

    /// Each order of magnitude is equally likely.
    fn span(&mut self, shortest: Duration, longest: Duration) -> Duration {
        let ratio = longest.as_secs_f64() / shortest.as_secs_f64();
        shortest.mul_f64(ratio.powf(self.0.random()))
    }

    fn some(&mut self, nodes: NodeSet, count: usize) -> Vec<NodeId> {
        let mut nodes: Vec<_> = nodes.iter().collect();
        nodes.shuffle(&mut self.0);
        nodes.truncate(count);
        nodes
    }

    fn one(&mut self, nodes: NodeSet) -> NodeId {
        self.some(nodes, 1)[0]
    }

    /// Mostly one node, and sometimes all.
    fn victims(&mut self, nodes: NodeSet) -> NodeSet {
        let any = self.within(1..=nodes.len());
        let count = self.pick(&[1, 1, 1, 2, any, nodes.len()]);
        self.some(nodes, count).into_iter().collect()
    }

    /// A system of any family, with a number of nodes in `sizes`.
    fn spec(&mut self, sizes: RangeInclusive<usize>) -> Spec {
        const FAMILIES: &[&str] = &[
            "alpha",
            "alpha",
            "alpha",
            "beta",
            "beta",
            "rowa",
            "majority",
            "grid",
            "diamond",
            "dspace",
            "generalized-grid",
            "multidim-grid",
        ];
        loop {
            let family = self.pick(FAMILIES);
            for _ in 0..200 {
                let (count, size) = (self.within(1..=9), self.within(1..=4));
                let arcs = match self.chance(0.6) {
                    true => format!("{count}x{size}"),
                    false => (0..count)
                        .map(|_| self.within(1..=3).to_string())
                        .collect::<Vec<_>>()
                        .join(","),
                };
                let text = match family {
                    "rowa" | "majority" => format!("{family}:{}", self.within(sizes.clone())),
                    "grid" | "diamond" | "dspace" => format!("{family}:{arcs}"),
                    _ => format!("{family}:{arcs}:{}", self.within(1..=count)),
                };
                if let Some(spec) = text
                    .parse()
                    .ok()
                    .filter(|spec: &Spec| sizes.contains(&spec.nodes()))
                {
                    return spec;
                }
            }
        }
    }

    fn ring(&mut self) -> Ring {
        let sizes = match self.within(1..=100) {
            1 => 16..=16,
            2..=12 => 7..=9,
            13..=15 => 2..=2,
            _ => 3..=6,
        };
        Ring::new(self.spec(sizes)).expect("a small system fits a ring")
    }

    fn weather(&mut self) -> Weather {
        let latency = self.span(micros(30), micros(3000));
        Weather {
            latency,
            jitter: latency.mul_f64(self.pick(&[0.1, 1.0, 5.0])),
            loss: self.pick(&[0.0, 0.0, 0.001, 0.02]),
            duplication: self.pick(&[0.0, 0.0, 0.01, 0.1]),
            laggards: self.pick(&[0.0, 0.0, 0.05, 0.2]),
            stragglers: self.pick(&[0.0, 0.0, 0.001, 0.01]),
        }
    }

    fn storm(&mut self) -> Weather {
        Weather {
            latency: self.span(micros(100), LEASE),
            jitter: self.span(micros(100), LEASE),
            loss: self.pick(&[0.0, 0.0, 0.1, 0.5, 1.0]),
            duplication: self.pick(&[0.0, 0.3]),
            laggards: 0.0,
            stragglers: self.pick(&[0.0, 0.1, 1.0]),
        }
    }

    fn calls(&mut self, generator: &mut Generator, count: usize, nodes: NodeSet) -> Vec<Call> {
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

    fn fault(&mut self, kind: &str, plan: &Plan, drift: f64) -> Fault {
        let (founders, all) = (plan.ring.nodes(), plan.nodes());
        match kind {
            "kill" => Fault::Kill(self.victims(all)),
            "power-cut" => Fault::PowerCut(self.victims(all)),
            "failed-sync" => Fault::FailedSync(self.one(all)),
            "wipe" => Fault::Wipe(self.one(all)),
            "pause" => Fault::Pause(self.victims(all)),
            "partition" => {
                let arcs = plan.ring.arcs().iter().map(|arc| arc.iter().collect());
                let arcs: Vec<Vec<_>> = arcs
                    .chain((all - founders).iter().map(|spare| vec![spare]))
                    .collect();
                let cut = if self.chance(0.2) {
                    let links = all
                        .iter()
                        .flat_map(|from| all.iter().map(move |to| (from, to)));
                    let share = self.pick(&[0.1, 0.3]);
                    links.filter(|_| self.chance(share)).collect()
                } else {
                    self.pick(Shape::ALL).grudge(&arcs, &mut self.0)
                };
                Fault::Partition {
                    cut,
                    holds: self.chance(0.3),
                }
            }
            "storm" => {
                let only = self.chance(0.6).then(|| self.pick(steps(plan)));
                Fault::Storm(self.victims(all), only, self.storm())
            }
            "slow-sync" => Fault::SlowSync(self.victims(all), self.span(micros(5000), LEASE * 10)),
            "drift" => {
                let error = self.pick(&[drift, -drift]);
                Fault::Drift(self.victims(all), Rate::off_by(error), Rate::off_by(-error))
            }
            _ => {
                let spec = self.spec(1..=all.len().min(16));
                let nodes = self.some(all, spec.nodes());
                Fault::Reconfigure(Ring::with_nodes(spec, nodes).expect("each seat has a node"))
            }
        }
    }

    fn episodes(&mut self, kinds: &[&str], plan: &Plan, drift: f64) -> Vec<Episode> {
        let mut episodes: Vec<Episode> = Vec::new();
        for _ in 0..self.within(1..=14) {
            let kind = self.pick(kinds);
            let fault = self.fault(kind, plan, drift);
            // Many faults follow another closely, to fall within its view change or rejoin.
            let at = match episodes.last().filter(|_| self.chance(0.5)) {
                Some(last) => {
                    last.at
                        + self.pick(&[Duration::ZERO, LEASE, last.lasts])
                        + self.span(micros(100), LEASE)
                }
                None => SPAN.mul_f64(self.0.random_range(0.0..0.9)),
            };
            let (any, crucial) = (
                self.pick(steps(plan)),
                self.pick(&["lock", "stage", "accept"]),
            );
            let step = if steps(plan).contains(&crucial) {
                self.pick(&[any, crucial])
            } else {
                any
            };
            let cue = match fault {
                Fault::FailedSync(_) => Some(Cue::Syncs),
                _ if self.chance(0.5) => None,
                _ => Some(self.pick(&[
                    Cue::Sends(step),
                    Cue::Sends(step),
                    Cue::Receives(step),
                    Cue::EntersView,
                ])),
            };
            let shortest = self.pick(&[micros(500), LEASE / 2]);
            episodes.push(Episode {
                at: at.min(SPAN),
                cue,
                lasts: self.span(shortest, LEASE * 6),
                fault,
            });
        }
        episodes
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
        kinds.extend(["wipe", "reconfigure"].iter().filter(|_| fenced));
        kinds.shuffle(&mut dice.0);
        kinds.truncate(dice.within(1..=6));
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
        let calls = dice.calls(&mut generator, options.operations, nodes);

        let mut settings = Settings::default();
        settings.protocol = options.protocol;
        settings.cache_bytes = dice.pick(&[0, 2000, settings.cache_bytes]);
        settings.min_copies = dice.pick(&[1, 1, 1, 2]).min(ring.nodes().len());
        settings.sweep_interval = dice.pick(&[LEASE / 5, LEASE, settings.sweep_interval]);
        if kinds.contains(&"reconfigure") {
            settings.min_copies = 1;
        }
        let mut plan = Self {
            seed,
            noise: dice.0.next_u64(),
            settings,
            workload,
            final_reads: generator.final_reads(),
            generator,
            weather: dice.weather(),
            sync_time: dice.span(micros(50), micros(5000)),
            hiccups: dice.pick(&[0.0, 0.01, 0.1]),
            rates: nodes
                .iter()
                .map(|_| Rate::off_by(drift * dice.pick(&[-1.0, -0.3, 0.0, 0.6, 1.0])))
                .collect(),
            calls,
            episodes: Vec::new(),
            ring,
        };
        plan.episodes = dice.episodes(&kinds, &plan, drift);
        if fenced && dice.chance(0.5) {
            // Replicas that differ for long leave it all to the quorums.
            let storm = Weather {
                loss: dice.pick(&[0.5, 1.0]),
                ..plan.weather
            };
            let fault = Fault::Storm(nodes, Some("learn"), storm);
            plan.episodes.push(Episode {
                at: Duration::ZERO,
                cue: None,
                lasts: SPAN,
                fault,
            });
        }
        if fenced && dice.chance(0.1) {
            let count =
                dice.within(nodes.len() / 2..=nodes.len().saturating_sub(1).max(nodes.len() / 2));
            let fault = Fault::Fence(dice.some(nodes, count).into_iter().collect());
            let at = SPAN.mul_f64(dice.0.random_range(0.0..0.7));
            plan.episodes.push(Episode {
                at,
                cue: None,
                lasts: SPAN - at,
                fault,
            });
        }
        plan
    }
}
