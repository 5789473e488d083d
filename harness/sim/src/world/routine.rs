//! What clients may not notice in a calm cluster, such as a rolling restart or a slow disk.

use std::time::Duration;

use circlet_core::{Epoch, KeyRange, NodeId, NodeSet, Op, Txn};
use rand::seq::IteratorRandom;

use super::World;
use crate::cluster::LEASE;
use crate::fault::{Fault, links_of};
use crate::plan::{Routine, Weather};

/// The longest that a request may take meanwhile.
const STALL: Duration = LEASE.checked_div(10).unwrap();
/// How long the cluster has to pass a node over.
const GRACE: Duration = LEASE.saturating_mul(20);

impl World<'_> {
    pub(super) fn undergo(&mut self, routine: Routine) -> Result<(), String> {
        let nodes = self.ring().nodes();
        let spare = nodes.iter().filter(|node| self.can_spare(*node));
        let victims = spare
            .collect::<Vec<_>>()
            .into_iter()
            .sample(&mut self.rng, 2);
        let Some(&victim) = victims.first() else {
            return Ok(());
        };
        self.nemesis.calm_down();
        // Messages from before may take eight leases.
        self.pass(LEASE * 9);
        let borne = match routine {
            Routine::RollingRestart => victims.iter().try_for_each(|node| self.restart(*node)),
            Routine::BusyRange => self.use_busy_range(nodes),
            Routine::Loss(name) => {
                self.impose(Weather::CALM.losing(nodes, name, 0.04));
                self.probes.clear();
                self.load(nodes, LEASE / 10, 90);
                self.succeed_within(LEASE * 4)
            }
            Routine::LoneWrite(_) if self.plan.settings.sweep_interval > LEASE => Ok(()),
            Routine::LoneWrite(time) => {
                self.impose(Weather::CALM.losing(nodes, "learn", 1.0));
                self.nemesis.sync_time = time;
                self.load(nodes, LEASE * 2, 1);
                self.nemesis.calm_down();
                self.wait_for(|world| world.are_replicas_alike())
            }
            Routine::SlowDisk(time) => {
                let slow = NodeSet::of(victim);
                self.bear(slow, Fault::SlowSync(slow, time))
            }
            Routine::StuckLink { holds } => {
                let (none, some) = (NodeSet::EMPTY, nodes - NodeSet::of(victim));
                let one = some.iter().choose(&mut self.rng).map_or(none, NodeSet::of);
                let links = [(some, some), (some, none), (none, some), (one, none)];
                let (from, to) = links[self.plan.noise as usize % links.len()];
                let cut = links_of(victim, from, to);
                // Of a single link, either end may go.
                let ends = NodeSet::of(victim) | if from == one { one } else { none };
                if !ends.iter().all(|end| self.can_spare(end)) || ends == nodes {
                    return Ok(());
                }
                self.bear(ends, Fault::StuckLink { cut, holds })
            }
        };
        borne.map_err(|why| format!("in {routine:?} at {victim}, {why}"))?;
        self.heal();
        self.wait_for(|world| world.is_whole())
    }

    /// Neither the steps on a range starve, nor the writes in it.
    fn use_busy_range(&mut self, nodes: NodeSet) -> Result<(), String> {
        let range = KeyRange::prefix("busy/");
        self.nemesis.sync_time = LEASE / 100;
        self.probes.clear();
        // For longer than any of them may take.
        for turn in 0..300 {
            let op = match turn % 40 {
                9 | 19 => Op::List(range.clone(), None),
                29 => Op::Count(range.clone()),
                39 => Op::DeleteRange(range.clone()),
                _ => Op::Add(format!("busy/{}", turn % 23).into(), 1),
            };
            if let Some(node) = nodes.iter().choose(&mut self.rng) {
                self.probe(node, Txn::new([op]));
            }
            self.pass(LEASE / 300);
        }
        self.succeed_within(LEASE / 2)
    }

    fn can_spare(&self, node: NodeId) -> bool {
        let Some((_, view)) = self.cluster.auditor().latest_view() else {
            return false;
        };
        let rest = view.members - NodeSet::of(node);
        rest.len() >= self.plan.settings.min_copies
            && (view.ring.has_write_quorum(rest) || view.can_shrink_to(rest))
    }

    /// From its leaving until it is back, no request fails or stalls.
    fn restart(&mut self, node: NodeId) -> Result<(), String> {
        let (nodes, pace) = (self.ring().nodes(), LEASE / 25);
        let rest = nodes - NodeSet::of(node);
        self.probes.clear();
        self.load(nodes, Duration::from_micros(400), 6);
        self.impose(Fault::Leave(NodeSet::of(node)));
        self.load(rest, pace / 10, 10);
        self.load(rest, pace, 30);
        if self.cluster.is_running(node) {
            return Err(format!("{node} does not finish leaving"));
        }
        self.heal();
        for _ in 0..20 {
            self.load(rest, pace, 10);
            if self.is_whole().is_ok() {
                break;
            }
        }
        self.is_whole().and_then(|()| self.succeed_within(STALL))
    }

    /// Soon, requests at the other nodes are prompt again, and the view stays as it is.
    fn bear(&mut self, victims: NodeSet, fault: Fault) -> Result<(), String> {
        const PROBES: u32 = 60;
        let nodes = self.ring().nodes();
        self.impose(fault);
        self.load(nodes, GRACE / PROBES, PROBES);
        self.probes.clear();
        let before = self.latest_epoch();
        self.load(nodes - victims, GRACE / PROBES, PROBES * 2 / 3);
        self.succeed_within(STALL)?;
        // Nor does a hiccup of another disk unsettle it.
        let other = (nodes - victims).iter().choose(&mut self.rng);
        let other = other.map_or(NodeSet::EMPTY, NodeSet::of);
        self.inflict(Fault::SlowSync(other, LEASE * 3 / 4), LEASE / 4, &[]);
        self.load(other, LEASE / 4, 1);
        self.pass(LEASE * 4);
        // One change may be for the sake of tombstones, or the last of the passing over.
        match self.latest_epoch().0 - before.0 {
            0 | 1 => Ok(()),
            changes => Err(format!("the view still changes {changes} times")),
        }
    }

    fn latest_epoch(&self) -> Epoch {
        let latest = self.cluster.auditor().latest_view();
        latest.map_or(Epoch::default(), |(epoch, _)| epoch)
    }

    /// Two writes for each read, at random nodes.
    fn load(&mut self, nodes: NodeSet, pace: Duration, count: u32) {
        for turn in 0..count {
            // They sort before and after all other keys.
            let key = ["!probe", "~probe"][turn as usize % 2].into();
            let op = match turn % 3 {
                2 => Op::Read(key),
                _ => Op::Add(key, 1),
            };
            if let Some(node) = nodes.iter().choose(&mut self.rng) {
                self.probe(node, Txn::new([op]));
            }
            self.pass(pace);
        }
    }

    fn succeed_within(&mut self, limit: Duration) -> Result<(), String> {
        self.pass(limit);
        for (request, probe) in &self.probes {
            let ended = probe.ended.as_ref();
            if !ended.is_some_and(|(at, result)| result.is_ok() && *at - probe.began <= limit) {
                return Err(format!("request {} fails or stalls: {probe:?}", request.0));
            }
        }
        Ok(())
    }
}
