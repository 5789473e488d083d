//! One state of a search, and the events that can follow it.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::rc::Rc;
use std::time::Duration;

use circlet_checker::{Kind, Options, Verdict};
use circlet_core::{Command, DiskRequest, Input, Message, NodeId, NodeSet, RequestId};
use circlet_workloads::Workload;

use super::{Mishap, Model};
use crate::clients::Clients;
use crate::cluster::{Cluster, Effect, LEASE, slot};
use crate::{Failure, notation};

/// A run that has not ended by then never will.
const HORIZON: Duration = LEASE.saturating_mul(30);
/// Each node that is left ends the run with this.
const LAST_READ: &str = "read x, read y";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Submit(usize),
    Deliver(usize),
    Lose(usize),
    Sync(NodeId),
    Strike(Mishap, NodeId),
    Tick,
    ReadLast(NodeId),
}

#[derive(Debug)]
struct Letter {
    from: NodeId,
    to: NodeId,
    message: Message,
}

#[derive(Clone, Debug)]
pub(super) struct State {
    cluster: Cluster,
    /// Of each machine, until it changes.
    digests: Vec<Option<u64>>,
    /// Oldest first.
    mail: Vec<Rc<Letter>>,
    clients: Clients,
    /// The clients' names for the model's transactions and the last reads. Nodes know them by
    /// their place here, which does not depend on the order in which they began.
    requests: Vec<Option<RequestId>>,
    began: Duration,
    detours_left: u8,
    struck: bool,
    /// The node that has crashed for good or is cut off.
    gone: NodeSet,
}

fn digest(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

impl State {
    pub(super) fn new(cluster: Cluster, model: &Model) -> Self {
        Self {
            digests: vec![None; cluster.nodes().len()],
            mail: Vec::new(),
            clients: Clients::default(),
            requests: vec![None; model.txns.len()],
            began: cluster.now,
            detours_left: model.detours,
            struck: false,
            gone: cluster.nodes() - cluster.running(),
            cluster,
        }
    }

    /// What may happen next, each with the detours that it takes.
    pub(super) fn actions(&self, model: &Model) -> Vec<(Action, u8)> {
        let nodes = self.cluster.nodes();
        let deliveries = (0..self.mail.len()).map(Action::Deliver);
        let syncs = nodes
            .iter()
            .filter(|node| self.cluster.disk(*node).must_sync())
            .map(Action::Sync);
        let unsent = (0..model.txns.len()).filter(|txn| self.requests[*txn].is_none());
        let ready: Vec<_> = deliveries
            .chain(syncs)
            .chain(unsent.map(Action::Submit))
            .collect();
        let last_reads = self.requests.len() - model.txns.len();

        let usual = match (
            self.mail
                .iter()
                .position(|letter| letter.message.is_urgent()),
            ready.first(),
        ) {
            (Some(about_views), _) => vec![Action::Deliver(about_views)],
            (None, Some(_))
                if !self.struck && last_reads == 0 && self.cluster.now == self.began =>
            {
                ready.clone()
            }
            (None, Some(first)) => vec![*first],
            (None, None) if !self.is_calm() => vec![Action::Tick],
            (None, None) => Vec::from_iter(nodes.iter().nth(last_reads).map(Action::ReadLast)),
        };
        let mut actions: Vec<_> = usual.iter().map(|action| (*action, 0)).collect();
        if last_reads > 0 {
            return actions;
        }
        if self.detours_left > 0 && !ready.is_empty() {
            let losses = (0..self.mail.len()).map(Action::Lose);
            let others = ready.into_iter().chain(losses).chain([Action::Tick]);
            actions.extend(
                others
                    .filter(|action| !usual.contains(action))
                    .map(|action| (action, 1)),
            );
        }
        if !self.struck {
            let strikes = |mishap| {
                (nodes - self.gone)
                    .iter()
                    .map(move |node| (Action::Strike(mishap, node), 0))
            };
            actions.extend(model.mishaps.iter().copied().flat_map(strikes));
        }
        actions
    }

    pub(super) fn take(
        &mut self,
        model: &Model,
        (action, detours): (Action, u8),
    ) -> Result<(), Failure> {
        self.detours_left -= detours;
        match action {
            Action::Submit(txn) => {
                let (node, text) = model.txns[txn];
                self.submit(txn, NodeId::new(node).expect("a model's nodes exist"), text);
            }
            Action::ReadLast(node) => {
                self.requests.push(None);
                self.submit(self.requests.len() - 1, node, LAST_READ);
            }
            Action::Deliver(index) => {
                let letter = self.mail.remove(index);
                self.step(
                    letter.to,
                    Input::Message(letter.from, letter.message.clone()),
                );
            }
            Action::Lose(index) => drop(self.mail.remove(index)),
            Action::Sync(node) => self.serve_disk(node),
            Action::Strike(mishap, node) => self.strike(mishap, node),
            Action::Tick => {
                let wakes = self
                    .cluster
                    .nodes()
                    .iter()
                    .filter_map(|id| Some((self.cluster.wake_at(id)?, id)));
                let (at, node) = wakes.min().expect("a mishap stops only one node");
                self.cluster.now = at;
                self.step(node, Input::Wake);
            }
        }
        match self.cluster.violation.take() {
            Some(what) => Err(Failure::Invariant(what)),
            None if self.cluster.now > self.began + HORIZON => Err(Failure::NoRecovery(format!(
                "it is still busy after {HORIZON:?}"
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn judge(&self) -> Result<(), Failure> {
        let report = self
            .clients
            .check(&Options::new(Workload::ListAppend.model()));
        let succeeded = |node: &NodeId| {
            let request = self.requests[self.requests.len() - self.digests.len() + slot(*node)];
            request
                .and_then(|request| self.clients.ending(request))
                .is_some_and(|end| end.kind == Kind::Ok)
        };
        match (self.cluster.nodes() - self.gone)
            .iter()
            .find(|node| !succeeded(node))
        {
            _ if report.valid != Verdict::Valid => Err(Failure::History(Box::new(report))),
            Some(node) => Err(Failure::NoRecovery(format!(
                "the last read at {node} failed"
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn replay(mut self, model: &Model, path: &[(Action, u8)]) -> String {
        self.cluster.trace = Some(String::new());
        let _ = path.iter().try_for_each(|action| self.take(model, *action));
        self.cluster.trace.unwrap_or_default()
    }

    /// The same for states that have the same future and the same verdict.
    pub(super) fn digest(&mut self) -> u64 {
        for node in self.cluster.nodes().iter() {
            self.digests[slot(node)].get_or_insert_with(|| digest(self.cluster.machine(node)));
        }
        let (mut unordered, mut ordered) = (0u64, 0);
        for Letter { from, to, message } in self.mail.iter().map(Rc::as_ref) {
            // Once the order is no longer free, it is part of the state.
            match self.struck || self.cluster.now > self.began || message.is_urgent() {
                true => ordered = digest((ordered, from, to, message)),
                false => unordered = unordered.wrapping_add(digest((from, to, message))),
            }
        }
        // All that counts in a history is what each operation did, and which had ended before it.
        let (mut ended, mut begun) = (0u64, 0u64);
        for record in &self.clients.records {
            let own = digest((record.kind, &record.value, &record.extra));
            match record.kind {
                Kind::Invoke => begun = begun.wrapping_add(digest((own, ended))),
                _ => ended = ended.wrapping_add(own),
            }
        }
        let submitted: Vec<_> = self.requests.iter().map(Option::is_some).collect();
        let bounds = (
            self.cluster.now,
            self.detours_left,
            self.struck,
            self.gone,
            submitted,
        );
        digest((&self.digests, unordered, ordered, ended, begun, bounds))
    }

    /// Whether every request has ended, and the nodes that are left serve in a view of their own.
    fn is_calm(&self) -> bool {
        let left = self.cluster.nodes() - self.gone;
        let serves = |node| {
            let status = self.cluster.status(node);
            status.is_some_and(|it| it.serving && it.readers == left && it.read_hindrance.is_none())
        };
        self.clients.are_idle() && left.iter().all(serves)
    }

    fn submit(&mut self, place: usize, node: NodeId, text: &str) {
        let op = notation::operation(Workload::ListAppend, text);
        let (request, txn) = self.clients.invoke(self.cluster.now, node, op);
        self.requests[place] = Some(request);
        match self.cluster.is_running(node) {
            true => self.step(node, Input::Request(RequestId(place as u64), txn)),
            false => self.clients.abandon_at(self.cluster.now, node),
        }
    }

    fn strike(&mut self, mishap: Mishap, node: NodeId) {
        self.struck = true;
        self.digests[slot(node)] = None;
        for away in std::mem::take(&mut self.gone).iter() {
            self.cluster.start(away);
            self.step(away, Input::Wake);
        }
        if mishap == Mishap::Leave {
            return self.step(node, Input::Command(Command::Leave));
        }
        self.take_out(mishap, node);
    }

    fn take_out(&mut self, mishap: Mishap, node: NodeId) {
        self.mail.retain(|letter| letter.to != node);
        if mishap != Mishap::Isolation {
            self.cluster.crash(node, usize::MAX);
            self.clients.abandon_at(self.cluster.now, node);
        }
        if mishap == Mishap::Restart {
            self.cluster.start(node);
            self.step(node, Input::Wake);
        } else {
            self.cluster.log(format_args!("{node} is cut off"));
            self.gone.insert(node);
        }
    }

    fn serve_disk(&mut self, node: NodeId) {
        if let Some(reply) = self.cluster.serve_disk(node) {
            self.step(node, Input::Disk(reply));
        }
    }

    fn step(&mut self, from: NodeId, input: Input) {
        self.digests[slot(from)] = None;
        self.cluster.handle(from, input);
        while let Some(effect) = self.cluster.poll(from) {
            match effect {
                Effect::Send(receivers, message) if !self.gone.contains(from) => {
                    let letter = |to| {
                        Rc::new(Letter {
                            from,
                            to,
                            message: message.clone(),
                        })
                    };
                    self.mail.extend((receivers - self.gone).iter().map(letter));
                }
                Effect::Answer(RequestId(place), result) => {
                    if let Some(request) = self.requests[place as usize] {
                        self.clients.complete(self.cluster.now, request, &result);
                    }
                }
                Effect::Left => self.take_out(Mishap::Crash, from),
                _ => {}
            }
        }
        // Only a sync takes time.
        let is_quick =
            |request: &DiskRequest| !matches!(request, DiskRequest::Write { sync: true, .. });
        if self
            .cluster
            .disk(from)
            .requests()
            .front()
            .is_some_and(is_quick)
        {
            self.serve_disk(from);
        }
    }
}
