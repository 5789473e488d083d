//! What §4 takes for granted: messages arrive once and in order, and failures are detected.
//!
//! A link joins one life of a site to one life of another. It numbers and repeats messages until
//! the peer falls silent, and then it is dropped for good: the peer has failed. Should the two
//! hear each other again, one of them must begin a new life and recover as §5.4 says.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::message::Message;
use crate::fenced::Charter;
use crate::locks::Timestamp;
use crate::node::Wire;
use crate::{Event, NodeId, NodeSet, Output};

/// A peer has failed when it is silent for more than this many of this site's heartbeats. Counting
/// those, and not time, keeps a site that was paused from blaming the others.
pub(super) const BEATS_A_TIMEOUT: u32 = 5;

/// The most messages that a link holds in each direction.
pub(super) const WINDOW: usize = 1 << 16;

/// The most messages that a link repeats with one heartbeat.
const REPEATS_A_BEAT: usize = 256;

const REMEMBERED_LIVES: usize = 256;

/// A site's time from one failure to the next: first failed, then working.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Life {
    process: u64,
    count: u64,
}

/// What goes on the wire.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Envelope {
    from: Life,
    to: Option<Life>,
    working: bool,
    clock: Timestamp,
    received: u64,
    body: Body,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
enum Body {
    Heartbeat {
        charter: Charter,
        /// The sites that the sender takes to be working.
        side: NodeSet,
        dropped: bool,
    },
    Numbered(u64, Message),
}

impl Envelope {
    pub(crate) fn is_heartbeat(&self) -> bool {
        matches!(self.body, Body::Heartbeat { .. })
    }

    pub(crate) fn name(&self) -> &'static str {
        match &self.body {
            Body::Heartbeat { .. } => "heartbeat",
            Body::Numbered(_, message) => message.name(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum State {
    /// The peer has yet to show that it knows this life of the site.
    Greeting,
    Open,
    Dropped,
}

#[derive(Clone, Debug, Hash)]
struct Link {
    life: Life,
    state: State,
    silent_beats: u32,
    acknowledged: u64,
    unacknowledged: VecDeque<Message>,
    /// How many had been sent at each of the last two heartbeats, the earlier first.
    sent_by_beat: [u64; 2],
    received: u64,
    arrived: BTreeMap<u64, Message>,
}

impl Link {
    fn new(life: Life, state: State) -> Self {
        Self {
            life,
            state,
            silent_beats: 0,
            acknowledged: 0,
            unacknowledged: VecDeque::new(),
            sent_by_beat: [0; 2],
            received: 0,
            arrived: BTreeMap::new(),
        }
    }

    fn sent(&self) -> u64 {
        self.acknowledged + self.unacknowledged.len() as u64
    }
}

/// Where envelopes go.
type Outputs = VecDeque<Output>;

#[derive(Clone, Debug, Hash)]
pub(super) struct Links {
    me: NodeId,
    peers: NodeSet,
    charter: Charter,
    pub(super) life: Life,
    /// The Lamport clock.
    pub(super) clock: Timestamp,
    /// The sites that this one takes to be working, itself among them if it is.
    pub(super) working: NodeSet,
    /// Peers that have failed since the protocol last looked.
    pub(super) lost: NodeSet,
    /// The site has learnt that it must give way and recover.
    pub(super) outlived: bool,
    links: BTreeMap<NodeId, Link>,
    dropped: VecDeque<Life>,
    foreign: NodeSet,
}

impl Links {
    pub(super) fn new(me: NodeId, sites: NodeSet, charter: Charter, process: u64) -> Self {
        Self {
            me,
            peers: sites - NodeSet::of(me),
            charter,
            life: Life { process, count: 0 },
            clock: Timestamp::default(),
            working: NodeSet::EMPTY,
            lost: NodeSet::EMPTY,
            outlived: false,
            links: BTreeMap::new(),
            dropped: VecDeque::new(),
            foreign: NodeSet::EMPTY,
        }
    }

    pub(super) fn is_working(&self) -> bool {
        self.working.contains(self.me)
    }

    /// This site and the peers that it has a link with, each with its life.
    pub(super) fn active(&self) -> impl Iterator<Item = (NodeId, Life)> {
        let open = self.links.iter().filter(|(_, l)| l.state == State::Open);
        open.map(|(id, link)| (*id, link.life))
            .chain([(self.me, self.life)])
    }

    /// Begins a new life, in the failed state.
    pub(super) fn renew(&mut self, out: &mut Outputs) {
        self.life.count += 1;
        (self.working, self.lost) = (NodeSet::EMPTY, NodeSet::EMPTY);
        self.outlived = false;
        self.links.clear();
        self.dropped.clear();
        self.announce(out);
    }

    pub(super) fn begin_working(&mut self, out: &mut Outputs) {
        self.working.insert(self.me);
        self.announce(out);
    }

    /// Takes the start coordinator's word that this life of `peer` is working.
    pub(super) fn presume_working(&mut self, peer: NodeId, life: Life) {
        if let Some(link) = self.meet(peer, life)
            && link.state != State::Dropped
        {
            link.state = State::Open;
            self.working.insert(peer);
        }
    }

    pub(super) fn send(&mut self, out: &mut Outputs, peer: NodeId, message: Message) {
        let link = self.links.get_mut(&peer);
        let Some(link) = link.filter(|link| link.state == State::Open) else {
            return;
        };
        if link.unacknowledged.len() >= WINDOW {
            return self.drop_link(peer);
        }
        let number = link.sent();
        link.unacknowledged.push_back(message.clone());
        self.post(out, peer, Body::Numbered(number, message));
    }

    /// Sends heartbeats, repeats what may be lost, and detects failures.
    pub(super) fn beat(&mut self, out: &mut Outputs) {
        for peer in self.peers {
            let link = self.links.get_mut(&peer);
            let Some(link) = link.filter(|link| link.state == State::Open) else {
                continue;
            };
            link.silent_beats += 1;
            if link.silent_beats > BEATS_A_TIMEOUT {
                self.drop_link(peer);
                continue;
            }
            let overdue = link.acknowledged..link.sent_by_beat[0];
            link.sent_by_beat = [link.sent_by_beat[1], link.sent()];
            let messages = link.unacknowledged.iter().take(REPEATS_A_BEAT).cloned();
            for (number, message) in overdue.zip(messages).collect::<Vec<_>>() {
                self.post(out, peer, Body::Numbered(number, message));
            }
        }
        self.announce(out);
    }

    /// Takes an envelope. Its message comes out of [`Self::next_from`] in its turn.
    pub(super) fn receive(&mut self, out: &mut Outputs, peer: NodeId, envelope: Envelope) {
        if matches!(envelope.body, Body::Heartbeat { charter, .. } if charter != self.charter) {
            if self.foreign.insert(peer) {
                out.push_back(Output::Event(Event::ForeignPeer(peer)));
            }
            return;
        }
        let standing = |links: &Self| links.links.get(&peer).map(|link| (link.life, link.state));
        let (before, for_this_life) = (standing(self), envelope.to == Some(self.life));
        let Some(link) = self.meet(peer, envelope.from) else {
            return;
        };
        match envelope.body {
            Body::Heartbeat { side, dropped, .. } if dropped && for_this_life => {
                self.drop_link(peer);
                // The larger side carries on.
                let rank = |side: NodeSet, id| (side.len(), Reverse(side.first()), Reverse(id));
                self.outlived |= !self.is_working()
                    || (envelope.working && rank(side, peer) > rank(self.working, self.me));
            }
            _ if link.state == State::Dropped => self.outlived |= !self.is_working(),
            _ if !for_this_life => {}
            body => {
                (link.state, link.silent_beats) = (State::Open, 0);
                while link.acknowledged < envelope.received
                    && link.unacknowledged.pop_front().is_some()
                {
                    link.acknowledged += 1;
                }
                if let Body::Numbered(number, message) = body
                    && (link.received..link.received + WINDOW as u64).contains(&number)
                {
                    link.arrived.insert(number, message);
                    self.clock = self
                        .clock
                        .max(Timestamp(envelope.clock.0.saturating_add(1)));
                }
                if envelope.working {
                    self.working.insert(peer);
                }
            }
        }
        if standing(self) != before {
            self.heartbeat(out, peer);
        }
    }

    pub(super) fn next_from(&mut self, peer: NodeId) -> Option<Message> {
        let link = self.links.get_mut(&peer)?;
        let message = link.arrived.remove(&link.received)?;
        link.received += 1;
        Some(message)
    }

    /// The link to this life of `peer`, unless a later one is known. Processes have no order, so
    /// a new one is believed only when the old one has fallen silent.
    fn meet(&mut self, peer: NodeId, life: Life) -> Option<&mut Link> {
        match self.links.get(&peer) {
            _ if !self.peers.contains(peer) => return None,
            Some(link) if link.life == life => return self.links.get_mut(&peer),
            Some(link) if link.life.process != life.process && link.state == State::Open => {
                return None;
            }
            Some(link) if link.life.process == life.process && link.life.count > life.count => {
                return None;
            }
            _ => self.drop_link(peer),
        }
        let state = if self.dropped.contains(&life) {
            State::Dropped
        } else {
            State::Greeting
        };
        self.links.insert(peer, Link::new(life, state));
        self.links.get_mut(&peer)
    }

    fn drop_link(&mut self, peer: NodeId) {
        let Some(link) = self.links.get_mut(&peer) else {
            return;
        };
        if link.state == State::Open {
            self.lost.insert(peer);
            self.dropped.push_front(link.life);
            self.dropped.truncate(REMEMBERED_LIVES);
        }
        self.working.remove(peer);
        *link = Link::new(link.life, State::Dropped);
    }

    fn announce(&self, out: &mut Outputs) {
        for peer in self.peers {
            self.heartbeat(out, peer);
        }
    }

    fn heartbeat(&self, out: &mut Outputs, peer: NodeId) {
        let link = self.links.get(&peer);
        let beat = Body::Heartbeat {
            charter: self.charter,
            side: self.working,
            dropped: link.is_some_and(|link| link.state == State::Dropped),
        };
        self.post(out, peer, beat);
    }

    fn post(&self, out: &mut Outputs, peer: NodeId, body: Body) {
        let link = self.links.get(&peer);
        let envelope = Envelope {
            from: self.life,
            to: link.map(|link| link.life),
            working: self.is_working(),
            clock: self.clock,
            received: link.map_or(0, |link| link.received),
            body,
        };
        let message = crate::Message(Wire::Published(Box::new(envelope)));
        out.push_back(Output::Send(NodeSet::of(peer), message));
    }
}
