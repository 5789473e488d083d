//! After healing: the cluster becomes whole, every operation finishes, and replicas converge.

use circlet_checker::Kind;
use circlet_core::{Input, Key, NodeId, NodeSet, Op, RequestId, Ring, Txn};
use circlet_workloads::Operation;

use super::World;
use crate::cluster::{LEASE, slot};
use crate::outcome::Failure;

/// How many leases the cluster gets for each thing that is asked of it.
const LEASES_ALLOWED: u32 = 60;
const LOOKS_A_LEASE: u32 = 10;

/// What is still amiss, in words.
type Look = Result<(), String>;

impl World<'_> {
    pub(super) fn recover(&mut self) -> Result<(), Failure> {
        let final_reads = self.plan.final_reads.clone();
        if !self.cluster.is_fenced() {
            // The published protocol may have lost any data, but must be working again.
            self.wait_for(|world| world.is_whole().and_then(|()| world.is_quiet()))?;
            return self.insist(final_reads);
        }
        let whole = self.wait_for(|world| world.is_whole().and_then(|()| world.is_quiet()));
        if whole.is_err() && !self.cluster.known_view().survives(self.cluster.blank()) {
            self.outcome.lost_quorum = true;
            return Ok(());
        }
        whole?;
        self.wait_for(|world| world.every_quorum_has_the_newest())?;
        self.insist(final_reads)?;
        self.wait_for(Self::converge)?;
        if self.plan.settings.sweep_interval <= LEASE {
            self.wait_for(|world| world.has_no_tombstones())?;
        }
        self.wait_for(|world| world.is_quiet())
    }

    /// Repeats each operation, at one node after another, until it succeeds.
    pub(super) fn insist(&mut self, mut ops: Vec<Operation>) -> Result<(), Failure> {
        let mut open: Vec<(RequestId, Operation)> = Vec::new();
        let mut turn = 0;
        self.wait_for(|world| {
            open.retain(|(request, op)| {
                let ending = world.clients.ending(*request);
                ops.extend(
                    ending
                        .filter(|record| record.kind != Kind::Ok)
                        .map(|_| op.clone()),
                );
                ending.is_none()
            });
            let seats = world.ring().seats().to_vec();
            while let Some(op) = ops.last() {
                turn += 1;
                let Some(request) = world.call_at(seats[turn % seats.len()], op) else {
                    break;
                };
                open.extend(ops.pop().map(|op| (request, op)));
            }
            match ops.first().or(open.first().map(|(_, op)| op)) {
                Some(op) => Err(format!("{} {} does not succeed", op.f, op.value)),
                None => Ok(()),
            }
        })
    }

    fn wait_for(&mut self, mut look: impl FnMut(&mut Self) -> Look) -> Result<(), Failure> {
        for _ in 1..LEASES_ALLOWED * LOOKS_A_LEASE {
            if look(self).is_ok() {
                return Ok(());
            }
            self.pass(LEASE / LOOKS_A_LEASE);
        }
        look(self).map_err(Failure::NoRecovery)
    }

    fn ring(&self) -> Ring {
        let latest = self.cluster.auditor().latest_view();
        latest
            .map_or(&self.plan.ring, |(_, view)| &view.ring)
            .clone()
    }

    fn is_whole(&self) -> Look {
        let ring = self.nemesis.ordered.cloned().unwrap_or_else(|| self.ring());
        for node in ring.nodes().iter() {
            let status = self
                .cluster
                .status(node)
                .ok_or_else(|| format!("{node} is down"))?;
            let has_ring = status.ring == ring && status.next_ring.is_none();
            let unhindered = status.read_hindrance.or(status.write_hindrance).is_none();
            if !(has_ring && status.readers == ring.nodes() && status.serving && unhindered) {
                return Err(format!(
                    "{node} should serve in {}, and has {status:?}",
                    ring.spec()
                ));
            }
        }
        Ok(())
    }

    fn is_quiet(&self) -> Look {
        let members = self.ring().nodes();
        for node in self.cluster.running().iter() {
            if let Some((request, since)) = self.drivers[slot(node)].owed.first() {
                return Err(format!(
                    "{node} has owed request {} an answer since {since:?}",
                    request.0
                ));
            }
            let status = self.cluster.status(node).filter(|_| members.contains(node));
            if let Some(status) = status.filter(|it| it.requests + it.locks + it.staged > 0) {
                return Err(format!("{node} is left with work: {status:?}"));
            }
        }
        Ok(())
    }

    fn has_no_tombstones(&self) -> Look {
        for node in self.ring().nodes().iter() {
            let mut items = self.cluster.disk(node).items().iter();
            if let Some((key, _)) = items.find(|(_, item)| item.value.is_none()) {
                return Err(format!("{node} keeps the tombstone of {key:?}"));
            }
        }
        Ok(())
    }

    /// The keys whose newest value some nodes lack, with those nodes.
    fn lags(&self) -> Vec<(Key, NodeSet)> {
        let nodes = self.ring().nodes();
        let lags = self.cluster.auditor().newest().iter().map(|(key, newest)| {
            let lags = |node: &NodeId| match self.cluster.disk(*node).items().get(key) {
                Some(item) if newest.value.is_some() => item != newest,
                Some(item) => item.value.is_some(),
                None => newest.value.is_some(),
            };
            (key.clone(), nodes.iter().filter(lags).collect::<NodeSet>())
        });
        lags.filter(|(_, nodes)| !nodes.is_empty()).collect()
    }

    fn every_quorum_has_the_newest(&self) -> Look {
        let ring = self.ring();
        match self
            .lags()
            .into_iter()
            .find(|(_, nodes)| ring.has_read_quorum(*nodes))
        {
            Some((key, nodes)) => Err(format!(
                "the read quorum in {nodes} lacks the newest value of {key:?}"
            )),
            None => Ok(()),
        }
    }

    /// A member outside a write quorum may miss a write, and gets it when it is next read. So
    /// this reads at each node what it lacks, until all hold the same.
    fn converge(&mut self) -> Look {
        let lags = self.lags();
        for node in self.cluster.running().iter() {
            let lacking = lags.iter().filter(|(_, nodes)| nodes.contains(node));
            let reads: Vec<_> = lacking
                .map(|(key, _)| Op::Read(key.clone()))
                .take(64)
                .collect();
            if !reads.is_empty() {
                let request = self.clients.unrecorded();
                self.give(node, Input::Request(request, Txn::new(reads)));
            }
        }
        match lags.first() {
            None => Ok(()),
            Some((key, nodes)) => Err(format!("{nodes} never get the newest value of {key:?}")),
        }
    }
}
