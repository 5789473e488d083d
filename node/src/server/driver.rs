//! The loop that feeds the core and carries out what it asks for.

use std::sync::Arc;

use circlet_core::{Event, Input, Instant, Message, Node, Output, RequestId};
use rustc_hash::FxHashMap;
use tokio::sync::mpsc::Receiver;

use super::clients::{Caller, Calls};
use super::clock;
use super::peers::{Messages, Peers};
use crate::net::call::{Call, CallId, Reply};
use crate::net::frame;
use crate::storage::Worker;
use crate::{NodeId, NodeSet};

/// Batches taken from each source before the core's outputs are carried out.
const BATCHES_A_TURN: usize = 32;

pub(super) struct Driver {
    node: Node,
    peers: Arc<Peers>,
    /// Peers whose address is in the configuration, which overrules the view's.
    configured: NodeSet,
    callers: FxHashMap<RequestId, (Arc<Caller>, CallId)>,
    requests_seen: u64,
    frame: Vec<u8>,
}

impl Driver {
    pub(super) fn new(node: Node, peers: Arc<Peers>, configured: NodeSet) -> Self {
        Self {
            node,
            peers,
            configured,
            callers: FxHashMap::default(),
            requests_seen: 0,
            frame: Vec::new(),
        }
    }

    /// Returns only when storage has failed.
    pub(super) async fn run(
        &mut self,
        storage: &mut Worker,
        mut messages: Receiver<Messages>,
        mut calls: Receiver<Calls>,
    ) {
        let mut timer = std::pin::pin!(tokio::time::sleep(Default::default()));
        let mut timer_at = None;
        let (mut from_storage, mut from_peers, mut from_clients) =
            (Vec::new(), Vec::new(), Vec::new());
        loop {
            tokio::select! {
                biased;
                count = storage.replies.recv_many(&mut from_storage, usize::MAX) => if count == 0 {
                    return;
                },
                _ = messages.recv_many(&mut from_peers, BATCHES_A_TURN) => {}
                _ = calls.recv_many(&mut from_clients, BATCHES_A_TURN) => {}
                () = &mut timer => timer_at = None,
            }
            top_up(&mut from_peers, &mut messages);
            top_up(&mut from_clients, &mut calls);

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
            }
            self.carry_out(storage);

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
                self.callers.insert(request, (caller.clone(), id));
                self.node.handle(now, Input::Request(request, txn));
            }
            Call::Status => caller.reply(id, Reply::Status(Box::new(self.node.status(now)))),
            Call::Command(command) if caller.is_admin() => {
                tracing::warn!(by = %caller.identity, ?command, "command");
                self.node.handle(now, Input::Command(*command));
                caller.reply(id, Reply::Taken);
            }
            Call::Command(_) => caller.reply(id, Reply::Denied),
        }
    }

    fn carry_out(&mut self, storage: &Worker) {
        let mut for_storage = Vec::new();
        while let Some(output) = self.node.poll_output() {
            match output {
                Output::Answer(request, result) => {
                    if let Some((caller, id)) = self.callers.remove(&request) {
                        caller.reply(id, result.map_or_else(Reply::Failed, Reply::Outcome));
                    }
                }
                Output::Send(to, message) => {
                    self.frame.clear();
                    frame::encode(&message, &mut self.frame);
                    self.peers.send(to, &self.frame, message.is_urgent());
                }
                Output::Disk(request) => for_storage.push(request),
                Output::Event(event) => self.report(event),
            }
        }
        if !for_storage.is_empty() {
            storage.submit(for_storage);
        }
    }

    fn report(&self, event: Event) {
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
            }
            Event::Active(epoch) => tracing::info!(epoch = epoch.0, "active"),
            Event::Copied => tracing::info!("copied all data"),
            Event::ForeignPeer(peer) => {
                tracing::error!(%peer, "ignoring a peer that was founded with another quorum or lease");
            }
            Event::Working(nodes) => tracing::info!(%nodes, "working"),
            Event::Failed(cause) => tracing::warn!(%cause, "entered the failed state"),
            Event::CommandIgnored => {
                tracing::error!("ignored a command: the published protocol has no views");
            }
            other => tracing::info!(?other, "event"),
        }
    }
}

fn top_up<T>(batches: &mut Vec<T>, source: &mut Receiver<T>) {
    let room = BATCHES_A_TURN.saturating_sub(batches.len());
    batches.extend(std::iter::from_fn(|| source.try_recv().ok()).take(room));
}
