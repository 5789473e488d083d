//! After healing: the cluster becomes whole, every operation finishes, and replicas converge.

use circlet_checker::Kind;
use circlet_core::{
    Guard, Input, Key, KeyRange, NodeId, NodeSet, Op, OwnerId, OwnerRecord, RequestId, Ring, Txn,
    limits,
};
use circlet_workloads::Operation;

use super::World;
use crate::audit::{OWNED, is_same, tagged};
use crate::cluster::{LEASE, slot};
use crate::fault::Fault;

/// How many leases the cluster gets for each thing that is asked of it.
const LEASES_ALLOWED: u32 = 60;
/// In a large cluster only so many nodes lock every key.
const MOST_LOCKERS: usize = 9;
const LOOKS_A_LEASE: u32 = 10;

/// What is still amiss, in words.
type Look = Result<(), String>;

impl World<'_> {
    pub(super) fn recover(&mut self) -> Look {
        let (nodes, final_reads) = (self.cluster.nodes(), self.plan.final_reads.clone());
        // A cluster that has lost its disks is watched for a while, for its safety.
        let leases = if self.must_stop() {
            LEASES_ALLOWED / 5
        } else {
            LEASES_ALLOWED
        };
        let look = |world: &mut Self| {
            world.upgrade_the_ignored();
            world.is_whole().and_then(|()| world.is_quiet())
        };
        let mut whole = self.wait_up_to(leases, look);
        if whole.is_err() && leases < LEASES_ALLOWED && !self.must_stop() {
            whole = self.wait_for(look);
        }
        if !self.cluster.is_fenced() {
            // The published protocol may have lost any data, but must be working again.
            return whole.and_then(|()| self.insist(nodes, final_reads));
        }
        if whole.is_err() && self.must_stop() {
            self.outcome.lost_quorum = true;
            return Ok(());
        }
        whole?;
        self.finish_watching()?;
        self.outlive_owners()?;
        let sweeps_often = self.plan.settings.sweep_interval <= LEASE;
        if sweeps_often && self.is_up_to_date() {
            self.wait_for(|world| world.are_replicas_alike())?;
        }
        self.insist(nodes, final_reads)?;
        self.wait_for(Self::converge_by_reading)?;
        self.lock_every_key_everywhere()?;
        if sweeps_often {
            self.wait_for(|world| world.has_no_tombstones())?;
        }
        self.wait_for(|world| world.is_quiet().and_then(|()| world.has_let_go()))?;
        self.cluster.audit(|cluster| cluster.check_durability());
        Ok(())
    }

    /// Ends the owners that would live for ever. All go then, with their keys and records.
    fn outlive_owners(&mut self) -> Look {
        let records = self.cluster.auditor().ledger.newest();
        let ends = records.filter_map(|(key, _, item)| {
            let is_immortal =
                OwnerRecord::of(item).is_some_and(|it| it.ttl.is_none() && !it.has_ended);
            OwnerId::of_key(key).filter(|_| is_immortal).map(Op::End)
        });
        let txn = Txn::new(ends);
        if !txn.then.is_empty() {
            self.insist_on(self.ring().nodes(), &txn)?;
        }
        let ordinary = KeyRange::prefix("");
        self.wait_for(|world| {
            let mut items = world.cluster.auditor().ledger.newest();
            let left = items.find(|(key, _, item)| match ordinary.contains(key) {
                true => key.starts_with(OWNED.as_bytes()) && tagged(item).is_some(),
                false => item.value.is_some(),
            });
            left.map_or(Ok(()), |(key, ..)| Err(format!("{key:?} never expires")))
        })
    }

    fn has_let_go(&self) -> Look {
        for node in self.ring().nodes().iter() {
            if let Some(status) =
                (self.cluster.status(node)).filter(|it| it.watchers + it.owners > 0)
            {
                return Err(format!("{node} keeps watchers or owners: {status:?}"));
            }
        }
        Ok(())
    }

    /// Whether wiped disks have left no write quorum, and too little of the last view as well.
    fn must_stop(&self) -> bool {
        let nodes = self.cluster.nodes();
        self.cluster.is_fenced()
            && !self.is_promised(nodes)
            && !self
                .cluster
                .known_view()
                .can_shrink_to(nodes - self.cluster.blank())
    }

    /// A cluster of version 2 ignores the first release, and its operator then sees to those nodes.
    fn upgrade_the_ignored(&mut self) {
        if self.cluster.auditor().format > 1 {
            for node in self.cluster.outdated().iter() {
                self.inflict(Fault::Upgrade(node), LEASE / 100, &[]);
            }
        }
    }

    /// Whether every node runs the present release.
    pub(super) fn is_up_to_date(&self) -> bool {
        self.cluster.outdated().is_empty()
    }

    /// No fault has left a key unfit for updates at any coordinator. These updates write nothing.
    fn lock_every_key_everywhere(&mut self) -> Look {
        let keys = self.cluster.auditor().ledger.newest();
        let deletes = keys.map(|(key, ..)| Op::Delete(key.clone()));
        let mut txn = Txn::new(deletes.take(limits::TXN_STEPS - 1));
        txn.guards = vec![Guard::Equals("unused".into(), Some("never".into()))];
        for node in self.ring().nodes().iter().take(MOST_LOCKERS) {
            let succeeded = self.insist_on(NodeSet::of(node), &txn);
            succeeded.map_err(|why| format!("at {node}, {why} on all keys"))?;
        }
        Ok(())
    }

    /// Tries an update at one of `nodes` after another, until it succeeds.
    pub(super) fn insist_on(&mut self, nodes: NodeSet, txn: &Txn) -> Look {
        self.probes.clear();
        let (mut turns, mut looks) = (nodes.iter().cycle(), 0);
        self.wait_for(|world| {
            let mut ends = world.probes.values().flat_map(|probe| &probe.ended);
            if ends.any(|(_, result)| result.is_ok()) {
                return Ok(());
            }
            if let Some(node) = (looks % 3 == 0).then(|| turns.next()).flatten() {
                world.probe(node, txn.clone());
            }
            looks += 1;
            Err("no update succeeds".into())
        })
    }

    /// Repeats each operation, at one of `nodes` after another, until it succeeds.
    pub(super) fn insist(&mut self, nodes: NodeSet, mut ops: Vec<Operation>) -> Look {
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
            let seats = Vec::from_iter((world.ring().nodes() & nodes).iter());
            while let Some(op) = ops.last() {
                turn += 1;
                let Some(request) = seats
                    .get(turn % seats.len().max(1))
                    .and_then(|node| world.call_at(*node, op))
                else {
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

    pub(super) fn wait_for(&mut self, look: impl FnMut(&mut Self) -> Look) -> Look {
        self.wait_up_to(LEASES_ALLOWED, look)
    }

    fn wait_up_to(&mut self, leases: u32, mut look: impl FnMut(&mut Self) -> Look) -> Look {
        for _ in 1..leases * LOOKS_A_LEASE {
            if look(self).is_ok() {
                return Ok(());
            }
            self.pass(LEASE / LOOKS_A_LEASE);
        }
        look(self)
    }

    pub(super) fn ring(&self) -> Ring {
        let latest = self.cluster.auditor().latest_view();
        latest
            .map_or(&self.plan.ring, |(_, view)| &view.ring)
            .clone()
    }

    pub(super) fn is_whole(&self) -> Look {
        let ring = self.nemesis.ordered.clone().unwrap_or_else(|| self.ring());
        for node in ring.nodes().iter() {
            let status = self
                .cluster
                .status(node)
                .filter(|_| !self.drivers[slot(node)].leaving)
                .ok_or_else(|| format!("{node} is down"))?;
            let has_ring = status.ring == ring && status.next_ring.is_none();
            let unhindered = status.read_hindrance.or(status.write_hindrance).is_none();
            let has_version =
                status.version > 1 || !(self.is_up_to_date() && self.cluster.is_fenced());
            if !(has_ring
                && has_version
                && status.readers == ring.nodes()
                && status.serving
                && unhindered)
            {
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
        self.cluster.unanswered().map_or(Ok(()), Err)?;
        for node in self.cluster.running().iter() {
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
        let lags = self
            .cluster
            .auditor()
            .ledger
            .newest()
            .map(|(key, _, newest)| {
                let lags = |node: &NodeId| match self.cluster.disk(*node).items().get(key) {
                    Some(item) if newest.value.is_some() => !is_same(item, newest),
                    Some(item) => item.value.is_some(),
                    None => newest.value.is_some(),
                };
                (key.clone(), nodes.iter().filter(lags).collect::<NodeSet>())
            });
        lags.filter(|(_, nodes)| !nodes.is_empty()).collect()
    }

    pub(super) fn are_replicas_alike(&self) -> Look {
        match self.lags().first() {
            None => Ok(()),
            Some((key, nodes)) => Err(format!("{nodes} never get the newest value of {key:?}")),
        }
    }

    /// A member outside a write quorum may miss a write, and gets it when it is next read. So
    /// this reads at each node what it lacks, until all hold the same.
    fn converge_by_reading(&mut self) -> Look {
        for (key, nodes) in self.lags() {
            for node in nodes.iter() {
                let (request, read) = (self.clients.unrecorded(), Op::Read(key.clone()));
                self.give(node, Input::Request(request, Txn::new([read])));
            }
        }
        self.are_replicas_alike()
    }
}
