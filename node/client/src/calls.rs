//! The calls that are open on one connection, and when each is given up.
//!
//! One periodic look at all of them costs far less than a timer for each.

use std::time::Duration;

use circlet_core::TxnError;
use circlet_transport::call::{CallId, Reply};
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;
use tokio::time::Instant;

/// The pause between two looks, while calls are open.
pub(super) const LOOK_EVERY: Duration = Duration::from_millis(10);

/// A living node acknowledges a packet within 25 ms, so an earlier ping would mostly be in vain.
const PING_AFTER: Duration = Duration::from_millis(30);

/// How long a call may wait.
#[derive(Clone, Copy)]
pub(super) struct Patience {
    pub(super) deadline: Instant,
    /// A call that has other nodes to turn to also ends when its node is silent.
    pub(super) silence: Option<Silence>,
}

/// How long a node may be silent.
#[derive(Clone, Copy)]
pub(super) struct Silence {
    /// Before a call that can safely go elsewhere does so.
    pub(super) failover: Duration,
    /// Before an update that it has got is given up.
    pub(super) abandon: Duration,
}

/// Time on a clock that stands still while this process does, since that is no node's silence.
type Watched = Duration;

struct Call {
    caller: oneshot::Sender<Reply>,
    patience: Patience,
    harmless: bool,
    sent: Watched,
}

#[derive(Default)]
pub(super) struct Calls {
    last_id: u64,
    open: FxHashMap<CallId, Call>,
    /// Queries that wait at the node. They end with the connection, or by their callers' timers.
    waiting: FxHashMap<CallId, oneshot::Sender<Reply>>,
    clock: Watched,
    answered: Watched,
    /// When the last packet came.
    heard: Watched,
    /// When the node was asked for a packet, if it has sent none since.
    pinged: Option<Watched>,
    is_deaf: bool,
    /// The node is stopping, and takes no more calls.
    pub(super) is_dismissed: bool,
}

/// What a look has found.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Findings {
    /// An update waits and no packet has come. Only a ping tells a slow round from a dead node.
    pub(super) must_ping: bool,
    /// The ping has had no effect, so further calls should go elsewhere.
    pub(super) is_deaf: bool,
}

impl Calls {
    /// A deaf node is watched without calls, so that it is tried last until it is heard again.
    pub(super) fn need_watching(&self) -> bool {
        !self.open.is_empty() || self.is_deaf
    }

    /// Whether the connection has served its purpose.
    pub(super) fn are_over(&self) -> bool {
        self.is_dismissed && self.open.is_empty() && self.waiting.is_empty()
    }

    /// The receiver fails when the call is given up.
    pub(super) fn add(
        &mut self,
        patience: Patience,
        harmless: bool,
    ) -> (CallId, oneshot::Receiver<Reply>) {
        self.last_id += 1;
        let (id, (caller, reply)) = (CallId(self.last_id), oneshot::channel());
        let call = Call {
            caller,
            patience,
            harmless,
            sent: self.clock,
        };
        self.open.insert(id, call);
        (id, reply)
    }

    pub(super) fn add_waiting(&mut self) -> (CallId, oneshot::Receiver<Reply>) {
        self.last_id += 1;
        let (id, (caller, reply)) = (CallId(self.last_id), oneshot::channel());
        self.waiting.insert(id, caller);
        (id, reply)
    }

    /// Gives the call's caller.
    pub(super) fn forget(&mut self, id: CallId) -> Option<oneshot::Sender<Reply>> {
        let open = self.open.remove(&id).map(|call| call.caller);
        open.or_else(|| self.waiting.remove(&id))
    }

    pub(super) fn answer(&mut self, id: CallId, reply: Reply) {
        if id != CallId::NONE {
            self.answered = self.clock;
        } else if matches!(reply, Reply::Failed(TxnError::Unavailable)) {
            self.is_dismissed = true;
        }
        if let Some(caller) = self.forget(id) {
            let _ = caller.send(reply);
        }
    }

    /// Gives up the calls that have waited long enough. `got_packet` is since the last look.
    pub(super) fn look(&mut self, now: Instant, got_packet: bool) -> Findings {
        // All that was noted since the last look may have happened just now, so the clock moves on
        // only after this one.
        let clock = self.clock;
        self.clock += LOOK_EVERY;
        if got_packet {
            (self.heard, self.pinged, self.is_deaf) = (clock, None, false);
        }
        let mut must_ping = false;
        self.open.retain(|_, call| {
            let since = |time: Watched| clock - time.max(call.sent);
            let gives_up = match (call.patience.silence, self.pinged) {
                (None, _) => false,
                (Some(silence), _) if call.harmless => since(self.answered) >= silence.failover,
                (Some(silence), Some(pinged)) => {
                    self.is_deaf |= since(pinged) >= silence.failover;
                    since(pinged) >= silence.abandon
                }
                (Some(_), None) => {
                    must_ping |= since(self.heard) >= PING_AFTER;
                    false
                }
            };
            !gives_up && now < call.patience.deadline
        });
        if must_ping {
            self.pinged = Some(clock);
        }
        Findings {
            must_ping,
            is_deaf: self.is_deaf,
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot::error::TryRecvError;

    use super::*;

    const SILENCE: Silence = Silence {
        failover: Duration::from_millis(40),
        abandon: Duration::from_millis(500),
    };

    /// How many looks a call outlives, up to 100, and the first that finds the node deaf.
    fn looks(
        silence: Option<Silence>,
        harmless: bool,
        mut node: impl FnMut(&mut Calls, &Findings) -> bool,
    ) -> (u32, Option<u32>) {
        let (mut calls, start) = (Calls::default(), Instant::now());
        let deadline = start + LOOK_EVERY * 101;
        let (_, mut reply) = calls.add(Patience { deadline, silence }, harmless);
        let (mut findings, mut deaf) = (Findings::default(), None);
        for look in 0.. {
            let got_packet = node(&mut calls, &findings);
            findings = calls.look(start + LOOK_EVERY * (look + 1), got_packet);
            deaf = deaf.or(findings.is_deaf.then_some(look));
            if matches!(reply.try_recv(), Err(TryRecvError::Closed)) {
                return (look, deaf);
            }
        }
        unreachable!()
    }

    fn answers_pings(calls: &mut Calls, findings: &Findings) -> bool {
        if findings.must_ping {
            calls.answer(CallId::NONE, Reply::Taken);
        }
        findings.must_ping
    }

    #[test]
    fn a_query_leaves_a_node_that_answers_no_call() {
        assert_eq!(looks(Some(SILENCE), true, |_, _| false), (4, None));
        let answers_only_pings = |calls: &mut Calls, _: &Findings| {
            calls.answer(CallId::NONE, Reply::Taken);
            true
        };
        assert_eq!(looks(Some(SILENCE), true, answers_only_pings), (4, None));
        let answers_others = |calls: &mut Calls, _: &Findings| {
            calls.answer(CallId(7), Reply::Taken);
            true
        };
        assert_eq!(looks(Some(SILENCE), true, answers_others), (100, None));
    }

    #[test]
    fn an_update_waits_for_a_living_node_and_not_for_a_dead_one() {
        assert_eq!(looks(Some(SILENCE), false, answers_pings), (100, None));
        assert_eq!(looks(Some(SILENCE), false, |_, _| false), (53, Some(7)));
    }

    #[test]
    fn a_node_stays_deaf_after_its_calls_have_ended_until_a_packet_comes() {
        let (mut calls, now) = (Calls::default(), Instant::now());
        let (deadline, silence) = (now + LOOK_EVERY, Some(SILENCE));
        calls.add(Patience { deadline, silence }, false);
        for _ in 0..100 {
            calls.look(now, false);
        }
        assert!(calls.open.is_empty() && calls.need_watching());
        assert!(calls.look(now, false).is_deaf);
        assert!(!calls.look(now, true).is_deaf && !calls.need_watching());
    }

    #[test]
    fn a_call_to_one_node_waits_until_its_deadline() {
        for harmless in [false, true] {
            assert_eq!(looks(None, harmless, |_, _| false), (100, None));
        }
    }
}
