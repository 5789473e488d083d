//! What a node has heard from the others. Nothing here bears on safety.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::context::Context;
use super::message::{Heartbeat, Phase};
use crate::{Instant, NodeId, NodeSet};

#[derive(Clone, Debug, Hash)]
struct Peer {
    beat: Arc<Heartbeat>,
    heard: Instant,
    /// It has refused a request since that heartbeat.
    refused: bool,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Peers {
    peers: BTreeMap<NodeId, Peer>,
}

/// What a heartbeat told.
#[derive(PartialEq, Eq)]
pub(super) enum News {
    /// A later one has already arrived, or may have.
    Overtaken,
    Nothing,
    Change,
}

impl Peers {
    pub(super) fn hear(&mut self, cx: &Context, from: NodeId, beat: &Arc<Heartbeat>) -> News {
        let mut news = News::Change;
        let known = self.peers.get(&from);
        // A late heartbeat of a dead process would unseat the living one. A process that is alive
        // learns of this epoch, and is then believed.
        if known.is_some_and(|known| known.beat.process != beat.process)
            && beat.standing.epoch < cx.epoch()
        {
            return News::Overtaken;
        }
        if let Some(known) = known.filter(|known| known.beat.process == beat.process) {
            if known.beat.serial >= beat.serial {
                return News::Overtaken;
            }
            let was_prompt = cx.now().since(known.heard) < cx.timing.suspicion && !known.refused;
            if was_prompt && (known.beat.standing, known.beat.hears) == (beat.standing, beat.hears)
            {
                news = News::Nothing;
            }
        }
        let peer = Peer {
            beat: beat.clone(),
            heard: cx.now(),
            refused: false,
        };
        self.peers.insert(from, peer);
        news
    }

    pub(super) fn note_refusal(&mut self, from: NodeId) {
        if let Some(peer) = self.peers.get_mut(&from) {
            peer.refused = true;
        }
    }

    pub(super) fn beat(&self, id: NodeId) -> Option<&Heartbeat> {
        self.peers.get(&id).map(|peer| &*peer.beat)
    }

    /// The peers heard from within `span` before `now`.
    pub(super) fn heard_within(&self, now: Instant, span: Duration) -> NodeSet {
        let recent = self
            .peers
            .iter()
            .filter(|(_, peer)| now.since(peer.heard) < span);
        recent.map(|(id, _)| *id).collect()
    }

    /// The peers that should answer a request in this epoch.
    pub(super) fn usable(&self, cx: &Context) -> NodeSet {
        let usable = self.peers.iter().filter(|(id, peer)| {
            let standing = peer.beat.standing;
            (standing.epoch == cx.epoch() && standing.phase >= Phase::Ready && standing.leased)
                && cx.now().since(peer.heard) < cx.timing.suspicion
                && !peer.refused
                && cx.members.contains(**id)
        });
        usable.map(|(id, _)| *id).collect()
    }
}
