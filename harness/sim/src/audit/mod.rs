//! The fenced protocol's invariants, checked against what nodes put out and disks keep.
//!
//! The auditor keeps its own books. It believes no node's word on who is intact, or on what has
//! committed.

mod intents;
mod ledger;
mod owners;
mod shelf;
mod tenure;
mod votes;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use circlet_core::{Change, Epoch, Key, NodeId, NodeSet, NodeState, Ring, Status, TxnId};

pub(crate) use self::ledger::{Ledger, is_same};
pub(crate) use self::owners::{OWNED, tag, tagged};
pub(crate) use self::shelf::{SHELF, Shelf};
use self::tenure::Tenure;
use self::votes::{Tally, Votes};

/// Only a fence or an order to outrank skips more epochs than this.
const FENCE_LEAP: u64 = 1000;

/// A broken invariant, in words.
pub(crate) type Audit = Result<(), String>;

/// A view, as a node reported it.
#[derive(Clone, Debug)]
pub(crate) struct View {
    pub(crate) ring: Ring,
    pub(crate) members: NodeSet,
    pub(crate) readers: NodeSet,
}

impl View {
    /// Whether `nodes` have more than half of the members, or half with the lowest id.
    pub(crate) fn is_majority(&self, nodes: NodeSet) -> bool {
        let (present, twice) = (self.members & nodes, 2 * (self.members & nodes).len());
        twice > self.members.len()
            || (twice == self.members.len() && present.first() == self.members.first())
    }

    /// Whether `nodes` can go on from this view without being a write quorum.
    pub(crate) fn can_shrink_to(&self, nodes: NodeSet) -> bool {
        self.is_majority(nodes) && self.ring.has_read_quorum(self.readers & nodes)
    }

    /// Every member of a write quorum has synced an update, and every other write quorum meets them.
    fn check_copies(&self, synced_by: NodeSet) -> Audit {
        let Self { ring, members, .. } = self;
        let is_safe = ring.has_write_quorum(synced_by | (ring.nodes() - *members))
            && !ring.has_write_quorum(ring.nodes() - synced_by);
        match is_safe {
            true => Ok(()),
            false => Err(format!("only {synced_by} of {members} had synced it")),
        }
    }
}

/// What only the stored form of a view tells.
#[derive(Clone, Debug)]
struct Details {
    digest: u64,
    version: u32,
    next_ring: Option<Ring>,
}

#[derive(Clone, Debug)]
pub(crate) struct Auditor {
    views: BTreeMap<Epoch, View>,
    details: BTreeMap<Epoch, Details>,
    /// The latest view that has been active anywhere.
    pub(crate) active: Option<Epoch>,
    /// The latest version of the protocol that a node has stored.
    pub(crate) format: u32,
    /// The nodes that have entered the latest view.
    entered: NodeSet,
    votes: Votes,
    /// An operator has ordered a fence, which sets the rules of voting aside.
    pub(crate) is_forced: bool,
    /// The nodes that a fence has taken through a second view of an epoch.
    rivals: Vec<(NodeId, Epoch)>,
    pub(crate) tenure: Tenure,
    pub(crate) ledger: Ledger,
}

impl Auditor {
    pub(crate) fn new(founders: NodeSet) -> Self {
        Self {
            views: BTreeMap::new(),
            details: BTreeMap::new(),
            active: None,
            format: 1,
            entered: NodeSet::EMPTY,
            votes: Votes::default(),
            is_forced: false,
            rivals: Vec::new(),
            tenure: Tenure::new(founders),
            ledger: Ledger::default(),
        }
    }

    pub(crate) fn latest_view(&self) -> Option<(Epoch, &View)> {
        self.views
            .last_key_value()
            .map(|(epoch, view)| (*epoch, view))
    }

    pub(crate) fn view(&self, epoch: Epoch) -> &View {
        &self.views[&epoch]
    }

    /// The rings of which a write quorum is promised to be enough: one, unless it is changing.
    pub(crate) fn rings(&self) -> Vec<&Ring> {
        let since = self.active.unwrap_or_default();
        let next = self.details.range(since..);
        let next = next.filter_map(|(_, details)| details.next_ring.as_ref());
        let rings = self.views.range(since..).map(|(_, view)| &view.ring);
        rings.chain(next).collect()
    }

    /// Whether `node` was a member of all these views, as far as a fence leaves that clear.
    pub(crate) fn has_stayed(&self, node: NodeId, epochs: RangeInclusive<Epoch>) -> bool {
        let mut views = self
            .views
            .iter()
            .rev()
            .take_while(|(it, _)| *it >= epochs.start());
        self.is_forced
            || views.all(|(it, view)| !epochs.contains(it) || view.members.contains(node))
    }

    /// Says whether the view is news.
    pub(crate) fn viewed(&mut self, node: NodeId, epoch: Epoch, view: View) -> bool {
        let is_new = !self.views.contains_key(&epoch);
        self.views.entry(epoch).or_insert(view);
        if self.views.keys().next_back() == Some(&epoch) {
            self.entered = NodeSet::of(node) | if is_new { NodeSet::EMPTY } else { self.entered };
        }
        is_new
    }

    /// Whether enough nodes have entered the view of `epoch` to grant a lease in it.
    pub(crate) fn could_grant(&self, epoch: Epoch) -> bool {
        self.latest_view().is_none_or(|(latest, view)| {
            latest != epoch
                || view.is_majority(self.entered)
                || view.ring.has_write_quorum(self.entered)
        })
    }

    /// An epoch has one view, whose readers hold a read quorum or whose members a write quorum.
    /// `status` is that of a node with this state.
    pub(crate) fn stores(
        &mut self,
        node: NodeId,
        state: &NodeState,
        status: impl FnOnce() -> Status,
    ) -> Audit {
        let (epoch, digest) = state.view_digest();
        self.check_vote(node, epoch, state)?;
        self.format = self.format.max(state.format());
        match self.details.get(&epoch) {
            // Until its first view, a blank node only guesses.
            _ if epoch == Epoch::default() => return Ok(()),
            Some(known) if known.digest == digest => return Ok(()),
            Some(_) if self.is_forced => {
                self.rivals.push((node, epoch));
                return Ok(());
            }
            Some(_) => return Err(format!("epoch {epoch} has a second view, at {node}")),
            None => {}
        }
        let elects = |it: &Tally| it.digest == digest && self.is_quorum(it, it.voters);
        if !self.is_forced && !self.votes.tallies().any(elects) {
            return Err(format!(
                "{node} is in view {epoch}, which no quorum has accepted"
            ));
        }
        let (status, everyone) = (status(), self.tenure.owners());
        let latest = self.details.last_key_value();
        if latest.is_none_or(|(latest, _)| *latest < epoch) {
            let has_leapt = latest.is_some_and(|(latest, _)| epoch.0 > latest.0 + FENCE_LEAP);
            let kept = match status.version {
                1 => NodeSet::EMPTY,
                _ if has_leapt && self.is_forced => status.members,
                _ => status.seated(),
            };
            self.tenure.suspend(everyone - kept);
        }
        let Status {
            ring,
            members,
            readers,
            version,
            next_ring,
            ..
        } = status;
        if state.format() < version {
            return Err(format!(
                "{node} leaves view {epoch} open to a release that would misread it"
            ));
        }
        let details = Details {
            digest,
            version,
            next_ring,
        };
        self.details.insert(epoch, details);
        match ring.has_read_quorum(readers) || (version > 1 && ring.has_write_quorum(members)) {
            true => Ok(()),
            false => Err(format!("view {epoch} of {members} holds no quorum")),
        }
    }

    /// A second view of an epoch never becomes active.
    pub(crate) fn activates(&self, node: NodeId, epoch: Epoch) -> Audit {
        match self.rivals.contains(&(node, epoch)) {
            true => Err(format!(
                "a second view of epoch {epoch} is active at {node}"
            )),
            false => Ok(()),
        }
    }

    /// Once a view is chosen, no other is accepted under its ballot or a higher one.
    fn check_vote(&self, node: NodeId, epoch: Epoch, state: &NodeState) -> Audit {
        let (_, Some((ballot, digest))) = state.votes() else {
            return Ok(());
        };
        let owners = if self.is_latest_of_version_2(epoch) {
            self.tenure.owners()
        } else {
            NodeSet::EMPTY
        };
        let forbids = |it: &Tally| {
            (it.epoch == epoch && it.digest != digest)
                && (it.ballot == ballot || (it.ballot < ballot && self.is_quorum(it, owners)))
        };
        match !self.is_forced && self.votes.tallies().any(forbids) {
            true => Err(format!("{node} accepts a second successor of view {epoch}")),
            false => Ok(()),
        }
    }

    fn is_latest_of_version_2(&self, epoch: Epoch) -> bool {
        let latest = self.details.last_key_value();
        latest.is_some_and(|(latest, details)| *latest == epoch && details.version > 1)
    }

    /// Whether the votes choose a view, if only `owners` count towards a write quorum.
    fn is_quorum(&self, tally: &Tally, owners: NodeSet) -> bool {
        let (view, voters) = (self.view(tally.epoch), tally.voters);
        (view.is_majority(voters) && view.ring.has_read_quorum(voters & view.members))
            || view.ring.has_write_quorum(voters & owners)
    }

    pub(crate) fn synced(&mut self, node: NodeId, change: &Change) {
        match change {
            Change::Stage(txn, writes) if !writes.is_empty() => self.ledger.synced(node, *txn),
            Change::State(state) => {
                let (epoch, _) = state.view_digest();
                if let (_, Some((ballot, digest))) = state.votes() {
                    self.votes.cast(node, epoch, ballot, digest);
                }
                if self.is_latest_of_version_2(epoch) {
                    self.tenure.has_stored(node, &self.views[&epoch]);
                }
            }
            _ => {}
        }
    }

    /// The view of `epoch` is the latest to become active. `held` says which updates it has.
    pub(crate) fn seal(
        &mut self,
        now: Duration,
        epoch: Epoch,
        held: impl Fn(TxnId) -> bool,
    ) -> Audit {
        self.active = Some(epoch);
        self.ledger.seal(epoch, held);
        self.ledger.release_intents(now, &self.views[&epoch])
    }

    /// A node in this epoch acknowledges a write of `key`. Says whether its update has an intent.
    pub(crate) fn acknowledge(
        &mut self,
        now: Duration,
        epoch: Epoch,
        (txn, key): (TxnId, &Key),
    ) -> Result<bool, String> {
        let own_view = (txn.0 == epoch).then(|| &self.views[&epoch]);
        match self.ledger.acknowledge_intent(now, (txn, key), own_view)? {
            true => Ok(true),
            false => self.commit(now, epoch, txn).map(|()| false),
        }
    }

    /// An update is acknowledged or applied, at a node in this epoch.
    pub(crate) fn commit(&mut self, now: Duration, epoch: Epoch, txn: TxnId) -> Audit {
        self.ledger.commit(now, txn, &self.views[&epoch])
    }
}
