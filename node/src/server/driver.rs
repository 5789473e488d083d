//! The loop that feeds the core and carries out what it asks for.

use std::sync::Arc;

use circlet_core::{Event, Input, Instant, Message, Node, Output, RequestId};
use circlet_transport::call::{Call, CallId, Cut, Order, Reply};
use circlet_transport::{clock, frame};
use rustc_hash::FxHashMap;
use tokio::sync::mpsc::Receiver;
use tokio::sync::watch;

use super::clients::{Caller, Calls};
use super::monitor::{Inquiry, Metrics};
use super::peers::{Messages, Peers};
use super::snapshots::{Slot, Snapshots};
use super::stopping::Stage;
use crate::storage::Worker;
use crate::{Command, Config, Epoch, Key, NodeId, NodeSet, Outcome, Protocol, TxnError};

/// Batches taken from each source before the core's outputs are carried out.
const BATCHES_A_TURN: usize = 32;

/// What the driver takes its work from.
pub(super) struct Inbox {
    pub(super) messages: Receiver<Messages>,
    pub(super) calls: Receiver<Calls>,
    pub(super) inquiries: Receiver<Inquiry>,
    pub(super) stage: watch::Sender<Stage>,
}

/// Why the driver has stopped.
pub(super) enum Halt {
    StorageFailed,
    /// This call asks that the node start again from an empty store.
    Discard(Arc<Caller>, CallId),
}

/// A transaction that the core has yet to answer.
struct Open {
    caller: Arc<Caller>,
    id: CallId,
    is_query: bool,
    /// Its time says nothing of the node's speed.
    waits: bool,
    began: Instant,
}

pub(super) struct Driver {
    me: NodeId,
    protocol: Protocol,
    node: Node,
    peers: Arc<Peers>,
    metrics: Arc<Metrics>,
    /// Peers whose address is in the configuration, which overrules the view's.
    configured: NodeSet,
    open: FxHashMap<RequestId, Open>,
    requests_seen: u64,
    frame: Vec<u8>,
    /// The view that was reported last.
    view: Option<Cut>,
    snapshots: Snapshots,
    halt: Option<Halt>,
    has_left: bool,
}

impl Driver {
    pub(super) fn new(
        node: Node,
        config: &Config,
        peers: Arc<Peers>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            me: config.id,
            protocol: config.protocol,
            node,
            peers,
            metrics,
            configured: config.peers.keys().copied().collect(),
            open: FxHashMap::default(),
            requests_seen: 0,
            frame: Vec::new(),
            view: None,
            snapshots: Snapshots::default(),
            halt: None,
            has_left: false,
        }
    }

    pub(super) async fn run(mut self, storage: &mut Worker, inbox: &mut Inbox) -> Halt {
        let mut timer = std::pin::pin!(tokio::time::sleep(Default::default()));
        let mut timer_at = None;
        let (mut from_storage, mut from_peers, mut from_clients) =
            (Vec::new(), Vec::new(), Vec::new());
        let mut stage = inbox.stage.subscribe();
        let mut told_to_leave = std::pin::pin!(async {
            let _ = stage.wait_for(|stage| *stage != Stage::Running).await;
        });
        let mut is_leaving = false;
        loop {
            tokio::select! {
                biased;
                () = &mut told_to_leave, if !is_leaving => {
                    is_leaving = true;
                    self.has_left = self.protocol != Protocol::Fenced;
                    self.node.handle(clock::now(), Input::Command(Command::Leave));
                }
                count = storage.replies.recv_many(&mut from_storage, usize::MAX) => if count == 0 {
                    return Halt::StorageFailed;
                },
                Some(inquiry) = inbox.inquiries.recv() => {
                    let _ = inquiry.send(self.node.status(clock::now()));
                }
                _ = inbox.messages.recv_many(&mut from_peers, BATCHES_A_TURN) => {}
                _ = inbox.calls.recv_many(&mut from_clients, BATCHES_A_TURN) => {}
                () = &mut timer => timer_at = None,
            }
            top_up(&mut from_peers, &mut inbox.messages);
            top_up(&mut from_clients, &mut inbox.calls);

            // Only now: a lease must hold at a time after the request arrived.
            let now = clock::now();
            for reply in from_storage.drain(..).flatten() {
                self.node.handle(now, Input::Disk(reply));
            }
            for (peer, batch) in from_peers.drain(..) {
                self.take_messages(now, peer, batch);
            }
            for (caller, batch) in from_clients.drain(..) {
                for (id, call) in batch {
                    self.take_call(now, &caller, id, call);
                }
            }
            if now >= self.node.wake_at() {
                self.node.handle(now, Input::Wake);
                self.snapshots.expire(now);
            }
            self.carry_out(now, storage);
            if let Some(halt) = self.halt.take() {
                self.give_up(now);
                return halt;
            } else if std::mem::take(&mut self.has_left) {
                inbox.stage.send_replace(Stage::Left);
            }

            let wake_at = self.node.wake_at();
            if timer_at.is_none_or(|at| wake_at < at) {
                timer_at = Some(wake_at);
                timer
                    .as_mut()
                    .reset(tokio::time::Instant::now() + wake_at.since(now));
            }
        }
    }

    fn take_messages(&mut self, now: Instant, peer: NodeId, batch: Vec<Message>) {
        for message in batch {
            self.node.handle(now, Input::Message(peer, message));
        }
    }

    fn take_call(&mut self, now: Instant, caller: &Arc<Caller>, id: CallId, call: Call) {
        match call {
            Call::Execute(txn) => {
                self.requests_seen += 1;
                let request = RequestId(self.requests_seen);
                let open = Open {
                    caller: caller.clone(),
                    id,
                    is_query: txn.is_query(),
                    waits: txn.wait().is_some(),
                    began: now,
                };
                self.open.insert(request, open);
                self.node.handle(now, Input::Request(request, txn));
            }
            Call::Status => caller.reply(id, Reply::Status(Box::new(self.node.status(now)))),
            Call::Order(_) if !caller.is_admin() => caller.reply(id, Reply::Denied),
            Call::Order(_) if self.protocol != Protocol::Fenced => {
                let reason = format!("the {} protocol takes no orders", self.protocol);
                caller.reply(id, Reply::Refused(reason));
            }
            Call::Order(order) => self.take_order(now, caller, id, *order),
        }
    }

    fn take_order(&mut self, now: Instant, caller: &Arc<Caller>, id: CallId, order: Order) {
        match order {
            Order::Command(Command::Leave) => {
                caller.reply(id, Reply::Refused("only SIGTERM stops a node".into()));
            }
            Order::Command(command) => {
                tracing::warn!(by = %caller.identity, ?command, "command");
                self.node.handle(now, Input::Command(command));
                caller.reply(id, Reply::Taken);
            }
            Order::Discard => self.halt = Some(Halt::Discard(caller.clone(), id)),
            Order::Freeze(snapshot, after) => {
                let cut = self.snapshots.want(snapshot, after, now);
                caller.reply(id, Reply::Frozen(cut.map(Box::new)));
            }
            Order::Page(snapshot, epoch, after) => {
                let (slot, caller) = (self.snapshots.get(snapshot, epoch, now), caller.clone());
                tokio::task::spawn_blocking(move || caller.reply(id, page(slot, after)));
            }
            Order::Release(snapshot) => {
                self.snapshots.release(snapshot);
                caller.reply(id, Reply::Taken);
            }
        }
    }

    fn carry_out(&mut self, now: Instant, storage: &Worker) {
        let (mut for_storage, mut bound) = (Vec::new(), None);
        while let Some(output) = self.node.poll_output() {
            match output {
                Output::Answer(request, result) => {
                    if let Some(open) = self.open.remove(&request) {
                        self.answer(now, open, result);
                    }
                }
                Output::Send(to, message) => {
                    self.frame.clear();
                    frame::encode(&message, &mut self.frame);
                    self.peers.send(to, &self.frame, message.is_urgent());
                }
                Output::Disk(request) => for_storage.push((request, bound.take())),
                Output::Event(Event::ScanBound(next)) => bound = Some(next),
                Output::Event(Event::Active(epoch)) => {
                    storage.submit(std::mem::take(&mut for_storage));
                    self.activated(epoch, storage);
                }
                Output::Event(event) => self.report(event),
            }
        }
        storage.submit(for_storage);
    }

    fn answer(&self, now: Instant, open: Open, mut result: Result<Outcome, TxnError>) {
        // A query has had no effect, so it can still be refused to a client that lags.
        if open.is_query && open.caller.is_congested() {
            result = Err(TxnError::Overloaded);
        }
        let took = (!open.waits).then(|| now.since(open.began));
        self.metrics.count(open.is_query, &result, took);
        let reply = result.map_or_else(Reply::Failed, Reply::Outcome);
        open.caller.reply(open.id, reply);
    }

    fn give_up(&mut self, now: Instant) {
        for open in std::mem::take(&mut self.open).into_values() {
            let error = if open.is_query {
                TxnError::Unavailable
            } else {
                TxnError::Indeterminate
            };
            self.answer(now, open, Err(error));
        }
    }

    /// Storage has been given all that came before the event, and nothing after.
    fn activated(&mut self, epoch: Epoch, storage: &Worker) {
        tracing::info!(epoch = epoch.0, "active");
        let Some(view) = self.view.as_ref().filter(|view| view.epoch == epoch) else {
            return;
        };
        if view.readers.contains(self.me) {
            storage.remove_discarded();
            if let Some(slot) = self.snapshots.activated(view) {
                storage.freeze(slot);
            }
        }
    }

    fn report(&mut self, event: Event) {
        match event {
            Event::View {
                epoch,
                ring,
                members,
                readers,
                addresses,
            } => {
                tracing::info!(epoch = epoch.0, %members, %readers, quorum = %ring.spec(), "view");
                for (peer, address) in &addresses {
                    if !self.configured.contains(*peer) {
                        self.peers.reach(*peer, address);
                    }
                }
                self.view = Some(Cut {
                    epoch,
                    ring,
                    readers,
                });
            }
            Event::Copied => tracing::info!("copied all data"),
            Event::Left => self.has_left = true,
            Event::ForeignPeer(peer) => {
                tracing::error!(%peer, "ignoring a peer of another cluster, or one that was founded with another quorum or lease");
            }
            Event::OutdatedPeer(peer) => {
                tracing::error!(%peer, "ignoring a peer until it is upgraded: the cluster runs a later version of the protocol");
            }
            Event::SlowDisk(true) => {
                tracing::warn!("syncs are slow, so this node asks to be passed over")
            }
            Event::SlowDisk(false) => tracing::info!("syncs are quick again"),
            Event::SlowLinks(true) => tracing::warn!(
                "round trips take too long for a lease, so this node asks to be passed over"
            ),
            Event::SlowLinks(false) => tracing::info!("round trips are quick again"),
            Event::StuckLink(peer, true) => {
                tracing::warn!(%peer, "a peer's heartbeats arrive, but its data does not")
            }
            Event::StuckLink(peer, false) => tracing::info!(%peer, "a peer's data arrives again"),
            Event::Working(nodes) => tracing::info!(%nodes, "working"),
            Event::Failed(cause) => tracing::warn!(%cause, "entered the failed state"),
            other => tracing::info!(?other, "event"),
        }
    }
}

fn page(slot: Option<Slot>, after: Option<Key>) -> Reply {
    match slot.as_ref().and_then(|slot| slot.get()) {
        Some(frozen) => frozen
            .page(after.as_ref())
            .map_or_else(|error| Reply::Refused(error.to_string()), Reply::Page),
        None => Reply::Refused("the node no longer holds the snapshot".into()),
    }
}

fn top_up<T>(batches: &mut Vec<T>, source: &mut Receiver<T>) {
    let room = BATCHES_A_TURN.saturating_sub(batches.len());
    batches.extend(std::iter::from_fn(|| source.try_recv().ok()).take(room));
}
