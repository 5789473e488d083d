//! The fate of each message.

use std::hash::BuildHasher;
use std::time::Duration;

use circlet_core::{Message, NodeId, NodeSet};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};
use rustc_hash::FxBuildHasher;

use super::{Happening, World};
use crate::cluster::LEASE;
use crate::fault::Fault;
use crate::plan::Weather;

impl Weather {
    /// The delay of one copy of a message, unless it is lost.
    fn delay(&self, rng: &mut impl Rng) -> Option<Duration> {
        let mut share = || rng.random::<f64>();
        let delay = self.latency + self.jitter.mul_f64(share());
        let luck = share();
        if luck < self.loss {
            None
        } else if luck < self.loss + self.stragglers {
            Some(delay + LEASE.mul_f64(8.0 * share().powi(3)))
        } else if luck < self.loss + self.stragglers + self.laggards {
            Some(delay + LEASE.mul_f64(share() / 16.0))
        } else {
            Some(delay)
        }
    }
}

impl World<'_> {
    pub(super) fn send(&mut self, from: NodeId, receivers: NodeSet, message: Message) {
        for to in (receivers & self.cluster.nodes()).iter() {
            let arrival = self.transmit(from, to, &message);
            self.note_fate(to, &message, arrival);
        }
    }

    /// Gives the time at which the first copy arrives, if any does.
    fn transmit(&mut self, from: NodeId, to: NodeId, message: &Message) -> Option<Duration> {
        let (mut weather, mut leaves) = (&self.nemesis.weather, self.cluster.now);
        for active in &self.nemesis.active {
            match &active.fault {
                Fault::StuckLink { .. } if message.is_urgent() => {}
                Fault::Partition { cut, holds } | Fault::StuckLink { cut, holds }
                    if cut.drops(from, to) =>
                {
                    match holds {
                        true => leaves = leaves.max(active.until),
                        false => return None,
                    }
                }
                Fault::Fog {
                    share,
                    heartbeat_share,
                    period,
                    ..
                } if message.is_urgent() => {
                    let (name, turn) = (
                        message.name(),
                        self.cluster.now.as_nanos() / period.as_nanos(),
                    );
                    let seed = FxBuildHasher.hash_one((self.plan.noise, from, to, name, turn));
                    let luck: f64 = Xoshiro256PlusPlus::seed_from_u64(seed).random();
                    let share = if name == "heartbeat" {
                        heartbeat_share
                    } else {
                        share
                    };
                    if luck < *share {
                        return None;
                    }
                }
                Fault::Storm(nodes, only, storm)
                    if (nodes.contains(from) || nodes.contains(to))
                        && only.is_none_or(|name| name == message.name()) =>
                {
                    weather = storm;
                }
                _ => {}
            }
        }
        let mut first = None;
        for _ in 0..1 + u8::from(self.rng.random::<f64>() < weather.duplication) {
            if let Some(delay) = weather.delay(&mut self.rng) {
                let arrival =
                    Happening::Arrival(from, self.cluster.starts(from), to, message.clone());
                self.agenda.add(leaves + delay, arrival);
                first = first.into_iter().chain([leaves + delay]).min();
            }
        }
        first
    }
}
