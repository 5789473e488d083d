//! §5.2 and §5.3 at a participant: the transaction manager's priority queues, and the scheduler.
//!
//! An update leaves the priority queues at `summit` and joins the scheduler's queue. There it
//! waits for the conflicting updates before it, runs on the result of a query, and is written at
//! `commit`.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::context::{Context, Then};
use super::data::{DataManager, Hold};
use super::message::{Execution, Message, Progress, ReadSet, Update};
use super::query::{Poll, Purpose, Queries};
use crate::claims::Claim;
use crate::execute::Workspace;
use crate::locks::{GrantId, Locks, Notice, Timestamp};
use crate::table::Table;
use crate::{Epoch, Instant, Item, Key, NodeId, NodeSet, TxnError, TxnId};

/// How many ended updates a site remembers, so as not to run one again for a new coordinator.
const REMEMBERED_UPDATES: usize = 1 << 16;

/// A scheduler that has awaited one `commit` for this many time-outs has stopped working.
const TIMEOUTS_TO_A_STANDSTILL: u32 = 20;

/// The scheduler's highest priority, which restarted updates have.
const FRONT: Timestamp = Timestamp(0);

#[derive(Clone, Debug, Hash)]
struct Entry {
    update: Arc<Update>,
    claims: Arc<[Claim]>,
    progress: Progress,
    /// More than one only when a site was wrongly taken to have failed.
    coordinators: NodeSet,
    /// The participants that have not failed.
    sites: NodeSet,
    /// The update workspace, from the end of the run until `commit`.
    workspace: Option<(Instant, Vec<(Key, Item)>)>,
    /// For a restarted update, which reports its run only with `committed`.
    unreported: Option<Execution>,
    restarted: bool,
}

/// The other modules of the site.
pub(super) struct Modules<'a> {
    pub(super) cx: &'a mut Context,
    pub(super) queries: &'a mut Queries,
    pub(super) data: &'a mut DataManager,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Participant {
    entries: BTreeMap<TxnId, Entry>,
    priority_queues: Locks,
    /// Ordered by the time of `summit`.
    schedule: Locks,
    summits: u64,
    ended: Table<TxnId, Progress>,
    ended_order: VecDeque<TxnId>,
}

impl Participant {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Queues an update. If it comes from a site that took it over, says how far it has come.
    pub(super) fn enqueue(
        &mut self,
        cx: &mut Context,
        from: NodeId,
        update: Arc<Update>,
        sites: NodeSet,
    ) {
        let (id, timestamp) = (update.id, update.timestamp);
        let is_new = !self.entries.contains_key(&id);
        let Some(entry) = self.entry(cx, from, update, sites) else {
            return;
        };
        if from != id.1 || !is_new {
            cx.send(from, Message::Report(id, entry.progress, None));
        }
        if is_new {
            let claims = entry.claims.clone();
            let notices = self
                .priority_queues
                .request(id, timestamp, claims, cx.now());
            self.reply(cx, notices);
        }
    }

    pub(super) fn cancel_reply(&mut self, cx: &mut Context, id: TxnId, grant: GrantId) {
        if let Some(entry) = self.entries.get_mut(&id)
            && entry.progress == Progress::Cancelling(grant)
        {
            entry.progress = Progress::Queued;
            let notices = self.priority_queues.take_back(id, grant);
            self.reply(cx, notices);
        }
    }

    pub(super) fn summit(&mut self, site: &mut Modules, id: TxnId) {
        if let Some(entry) = self.entries.get_mut(&id)
            && entry.progress < Progress::Summitted
        {
            entry.progress = Progress::Summitted;
            self.summits += 1;
            self.submit(site, id, Timestamp(self.summits));
        }
    }

    pub(super) fn restart(&mut self, site: &mut Modules, from: NodeId, update: Arc<Update>) {
        let id = update.id;
        if let Some(entry) = self.entry(site.cx, from, update, NodeSet::EMPTY)
            && entry.progress < Progress::Committing
        {
            (entry.progress, entry.restarted) = (Progress::Committing, true);
            entry.workspace = None;
            site.queries.cancel(id);
            site.data
                .add_to_commit_set(id, Hold::Restarting, entry.claims.clone());
            let notices = self.schedule.release(id);
            self.run(site, notices);
            self.submit(site, id, FRONT);
        }
    }

    /// Runs an update on the result of its query.
    pub(super) fn execute(&mut self, site: &mut Modules, id: TxnId, poll: Result<Poll, TxnError>) {
        let Some(entry) = self.entries.get_mut(&id).filter(|entry| entry.must_run()) else {
            return;
        };
        let (mut writes, mut freshness) = (Vec::new(), 0);
        let result = poll.and_then(|poll| {
            let items = poll.into_items(entry.claims.iter().map(|(key, _)| key));
            let counts = items.iter().map(|item| item.version.1);
            freshness = counts.fold(0, u64::saturating_add);
            let mut workspace = Workspace::new(&*entry.claims, items);
            let result = workspace.run(&entry.update.txn, Epoch::default());
            writes = workspace.into_writes();
            result
        });
        entry.workspace = Some((site.cx.now(), writes));
        let execution = Some(Execution { result, freshness });
        if entry.restarted {
            entry.unreported = execution;
            self.commit(site, id);
        } else {
            entry.report(site.cx, Progress::Executed, execution);
        }
    }

    pub(super) fn commit(&mut self, site: &mut Modules, id: TxnId) {
        if let Some(entry) = self.entries.get_mut(&id)
            && let Some((_, writes)) = entry.workspace.take()
        {
            entry.progress = Progress::Committing;
            site.data
                .add_to_commit_set(id, Hold::Writing, entry.claims.clone());
            site.data.write(site.cx, writes, Then::Committed(id));
        }
    }

    pub(super) fn withdraw(&mut self, site: &mut Modules, id: TxnId) {
        let entry = self.entries.get(&id);
        if entry.is_some_and(|entry| entry.progress == Progress::Executed) {
            self.end(site, id, Progress::Withdrawn);
        }
    }

    pub(super) fn end(&mut self, site: &mut Modules, id: TxnId, fate: Progress) {
        let Some(mut entry) = self.entries.remove(&id) else {
            return;
        };
        let execution = entry.unreported.take();
        entry.report(site.cx, fate, execution);
        self.ended.insert(id, fate);
        self.ended_order.push_back(id);
        if self.ended_order.len() > REMEMBERED_UPDATES {
            self.ended_order
                .pop_front()
                .map(|old| self.ended.remove(&old));
        }
        site.data.remove_from_commit_set(site.cx, id);
        let notices = self.schedule.release(id);
        self.run(site, notices);
    }

    /// Turns to the lowest working participant wherever the coordinator is among the `lost`.
    pub(super) fn lose(&mut self, cx: &mut Context, lost: NodeSet) {
        for entry in self.entries.values_mut() {
            entry.sites -= lost;
            entry.coordinators -= lost;
            if entry.coordinators.is_empty()
                && entry.progress < Progress::Committing
                && let Some(lowest) = entry.sites.first()
            {
                entry.coordinators.insert(lowest);
                cx.send(lowest, Message::TakeOver(entry.update.clone(), entry.sites));
            }
        }
    }

    /// Wrong verdicts of failure can leave two schedulers each waiting for the other.
    pub(super) fn is_at_a_standstill(&self, cx: &Context) -> bool {
        let mut waiting = self.entries.values().flat_map(|entry| &entry.workspace);
        waiting.any(|(since, _)| cx.now().since(*since) > cx.timeout * TIMEOUTS_TO_A_STANDSTILL)
    }

    /// The update's entry, with `from` as a coordinator. If it has ended, `from` is told so.
    fn entry(
        &mut self,
        cx: &mut Context,
        from: NodeId,
        update: Arc<Update>,
        sites: NodeSet,
    ) -> Option<&mut Entry> {
        if let Some(fate) = self.ended.get(&update.id) {
            cx.send(from, Message::Report(update.id, *fate, None));
            return None;
        }
        let entry = self.entries.entry(update.id).or_insert_with(|| Entry {
            claims: update.txn.claims().keys,
            update,
            progress: Progress::Queued,
            coordinators: NodeSet::EMPTY,
            sites: sites & cx.working(),
            workspace: None,
            unreported: None,
            restarted: false,
        });
        entry.coordinators.insert(from);
        Some(entry)
    }

    fn reply(&mut self, cx: &mut Context, notices: Vec<Notice>) {
        for notice in notices {
            let (id, progress) = match notice {
                Notice::Granted(id, _) => (id, Progress::Replied),
                Notice::Recalled(id, grant) => (id, Progress::Cancelling(grant)),
            };
            if let Some(entry) = self.entries.get_mut(&id) {
                entry.report(cx, progress, None);
            }
        }
    }

    /// Moves an update from the priority queues to a place in the scheduler's.
    fn submit(&mut self, site: &mut Modules, id: TxnId, place: Timestamp) {
        let notices = self.priority_queues.release(id);
        self.reply(site.cx, notices);
        let claims = self.entries[&id].claims.clone();
        let notices = self.schedule.request(id, place, claims, site.cx.now());
        self.run(site, notices);
    }

    /// Starts the updates whose turn has come, and stops those that a restart has overtaken.
    fn run(&mut self, site: &mut Modules, notices: Vec<Notice>) {
        for notice in notices {
            match notice {
                Notice::Recalled(id, grant) => {
                    site.queries.cancel(id);
                    let notices = self.schedule.take_back(id, grant);
                    self.run(site, notices);
                }
                Notice::Granted(id, _) => {
                    let entry = &self.entries[&id];
                    if entry.must_run() {
                        let read_set = if entry.restarted {
                            ReadSet::KeysToRestart(entry.claims.clone())
                        } else {
                            ReadSet::Keys(entry.claims.clone())
                        };
                        site.queries.begin(site.cx, Purpose::Update(id), read_set);
                    }
                }
            }
        }
    }
}

impl Entry {
    fn must_run(&self) -> bool {
        self.progress == Progress::Summitted || (self.restarted && self.unreported.is_none())
    }

    fn report(&mut self, cx: &mut Context, progress: Progress, execution: Option<Execution>) {
        self.progress = progress;
        let report = Message::Report(self.update.id, progress, execution);
        cx.multicast(self.coordinators, &report);
    }
}
