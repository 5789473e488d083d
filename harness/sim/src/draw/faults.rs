//! What goes wrong.

use std::time::Duration;

use circlet_core::{NodeId, NodeSet, Protocol, Ring};
use circlet_nemesis::Grudge;
use circlet_nemesis::shapes::Shape;
use rand::RngExt;

use super::dice::Dice;
use super::{SPAN, micros};
use crate::clock::Rate;
use crate::cluster::{LEASE, pare};
use crate::fault::{Blow, Cue, Episode, Fault, Link, links_of};
use crate::plan::{Plan, Routine, Stint};

/// The messages around which faults strike, beside the heartbeat.
const STEPS: &[&str] = &[
    "prepare", "promise", "accept", "accepted", "decided", "gather", "gathered", "copy", "page",
    "read", "values", "lock", "granted", "yield", "stage", "staged", "release", "learn", "bury",
    "remind", "pulse", "intend",
];

/// The same for the published protocol.
const PUBLISHED_STEPS: &[&str] = &[
    "read",
    "values",
    "transaction",
    "reply",
    "cancel-reply",
    "summit",
    "commit-request",
    "commit",
    "committed",
    "restart",
    "take-over",
    "read-all",
    "all",
    "prepare-start",
    "start-data",
    "start",
];

fn steps(plan: &Plan) -> &'static [&'static str] {
    match plan.settings.protocol {
        Protocol::Published => PUBLISHED_STEPS,
        _ => STEPS,
    }
}

/// The steps of a view change.
const VIEW_STEPS: &[Cue] = &[
    Cue::Sends("prepare"),
    Cue::Receives("promise"),
    Cue::Sends("accept"),
    Cue::Receives("accept"),
    Cue::Sends("accepted"),
    Cue::Receives("accepted"),
    Cue::Receives("decided"),
    Cue::EntersView,
    Cue::EntersView,
    Cue::Activates,
];

impl Dice {
    /// Now and then all but one write quorum.
    fn casualties(&mut self, plan: &Plan) -> NodeSet {
        let all = plan.nodes();
        if self.chance(0.75) {
            return self.victims(all);
        }
        let order = self.some(all, all.len());
        all - pare(all, order, |rest| plan.ring.has_write_quorum(rest))
    }

    fn cut(&mut self, plan: &Plan) -> Grudge<NodeId> {
        let all = plan.nodes();
        if self.chance(0.2) {
            let links = all
                .iter()
                .flat_map(|from| all.iter().map(move |to| (from, to)));
            let share = self.pick(&[0.1, 0.3]);
            return links.filter(|_| self.chance(share)).collect();
        } else if self.chance(0.1) {
            return links_of(self.one(all), self.subset(all), self.subset(all));
        }
        let arcs = plan.ring.arcs().iter().map(|arc| arc.iter().collect());
        let spares = (all - plan.ring.nodes()).iter().map(|spare| vec![spare]);
        let arcs: Vec<Vec<_>> = arcs.chain(spares).collect();
        self.pick(Shape::ALL).grudge(&arcs, &mut self.0)
    }

    fn fault(&mut self, kind: &str, plan: &Plan, drift: f64) -> Fault {
        let all = plan.nodes();
        match kind {
            "kill" => Fault::Kill(self.casualties(plan)),
            "power-cut" => Fault::PowerCut(self.casualties(plan)),
            "failed-sync" => Fault::FailedSync(self.one(all)),
            "wipe" if self.chance(0.2) => Fault::Reinit(self.one(plan.ring.nodes())),
            "wipe" => Fault::Wipe(self.one(all)),
            "leave" => Fault::Leave(self.victims(all)),
            "pause" => Fault::Pause(self.victims(all)),
            "partition" => Fault::Partition {
                cut: self.cut(plan),
                holds: self.chance(0.3),
            },
            "stuck-link" => Fault::StuckLink {
                cut: self.cut(plan),
                holds: self.chance(0.5),
            },
            "fog" => Fault::Fog {
                nodes: all,
                share: self.pick(&[0.2, 0.4, 0.6]),
                heartbeat_share: self.pick(&[0.0, 0.2, 0.4]),
                period: self.span(LEASE / 5, LEASE * 4),
            },
            "renew" => Fault::Renew(self.victims(all)),
            "storm" => {
                let only = self.chance(0.6).then(|| self.pick(steps(plan)));
                Fault::Storm(self.victims(all), only, self.storm())
            }
            "slow-sync" => Fault::SlowSync(self.victims(all), self.span(micros(5000), LEASE * 10)),
            "drift" => {
                let error = self.pick(&[drift, -drift]);
                Fault::Drift(self.victims(all), Rate::off_by(error), Rate::off_by(-error))
            }
            _ => {
                let spec = self.spec(1..=all.len().min(16));
                let nodes = self.some(all, spec.nodes());
                Fault::Reconfigure(Ring::with_nodes(spec, nodes).expect("each seat has a node"))
            }
        }
    }

    pub(super) fn episodes(&mut self, kinds: &[&str], plan: &Plan, drift: f64) -> Vec<Episode> {
        let mut episodes: Vec<Episode> = Vec::new();
        for _ in 0..self.within(1..=14) {
            let kind = self.pick(kinds);
            let fault = self.fault(kind, plan, drift);
            // Many faults follow another closely, to fall within its view change or rejoin.
            let at = match episodes.last().filter(|_| self.chance(0.5)) {
                Some(last) => {
                    last.at
                        + self.pick(&[Duration::ZERO, LEASE, last.lasts])
                        + self.span(micros(100), LEASE)
                }
                None => SPAN.mul_f64(self.0.random_range(0.0..0.9)),
            };
            let (any, crucial) = (
                self.pick(steps(plan)),
                self.pick(&["lock", "stage", "accept"]),
            );
            let step = if steps(plan).contains(&crucial) {
                self.pick(&[any, crucial])
            } else {
                any
            };
            let cue = match fault {
                Fault::FailedSync(_) => Some(Cue::Syncs),
                _ if self.chance(0.5) => None,
                _ => Some(self.pick(&[
                    Cue::IsAboutToSend(step),
                    Cue::Sends(step),
                    Cue::Sends(step),
                    Cue::Receives(step),
                    Cue::EntersView,
                ])),
            };
            let shortest = self.pick(&[micros(500), LEASE / 2]);
            episodes.push(Episode {
                at: at.min(SPAN),
                cue,
                lasts: self.span(shortest, LEASE * 6),
                fault,
                chain: Vec::new(),
            });
        }
        episodes
    }

    /// A view change, and faults that each strike at a step of the change that the last one left.
    pub(super) fn chain(&mut self, plan: &Plan) -> Episode {
        let first = self.pick(&["renew", "renew", "kill", "partition", "leave"]);
        let at = SPAN.mul_f64(self.0.random_range(0.0..0.8));
        let mut episode = Episode::new(
            at,
            self.span(LEASE / 8, LEASE * 4),
            self.fault(first, plan, 0.0),
        );
        let is_relay = self.chance(0.5);
        if self.chance(0.4) {
            // A write that only its coordinator has, for the view changes to disagree on.
            let all = plan.nodes();
            episode.chain.push(Link {
                cue: Cue::IsAboutToSend("stage"),
                lasts: self.span(LEASE, LEASE * 5),
                blow: Blow::Cut(self.pick(&[all, NodeSet::EMPTY]), all),
                relieves: true,
            });
        }
        for _ in 0..self.within(2..=6) {
            let link = match is_relay {
                true => self.leg_of_relay(plan.nodes()),
                false => self.link(plan),
            };
            episode.chain.push(link);
        }
        episode
    }

    /// Takes out the node that is about to make a step count, and brings the last one back.
    fn leg_of_relay(&mut self, all: NodeSet) -> Link {
        let (promise, accepted) = (Cue::Receives("promise"), Cue::Receives("accepted"));
        let (cut, mute) = (Blow::Cut(all, all), Blow::Cut(NodeSet::EMPTY, all));
        Link {
            cue: self.pick(&[
                promise,
                promise,
                accepted,
                accepted,
                Cue::EntersView,
                Cue::Activates,
            ]),
            lasts: self.span(LEASE * 2, LEASE * 6),
            blow: self.pick(&[cut, mute, Blow::PowerCut]),
            relieves: true,
        }
    }

    /// Several things go wrong for one node within a lease.
    pub(super) fn pile(&mut self, plan: &Plan) -> Vec<Episode> {
        let (all, node) = (plan.nodes(), self.one(plan.nodes()));
        let (it, mut at) = (
            NodeSet::of(node),
            SPAN.mul_f64(self.0.random_range(0.0..0.8)),
        );
        let missed = self.pick(&[
            "decided", "decided", "accept", "release", "gathered", "page",
        ]);
        let mut faults = vec![plan.weather.losing(it, missed, self.pick(&[0.8, 1.0]))];
        faults.extend(self.chance(0.5).then_some(Fault::Renew(all)));
        for _ in 0..self.within(1..=2) {
            let cut = links_of(node, self.subset(all), self.subset(all));
            let mute = links_of(node, NodeSet::EMPTY, all);
            let mute = Fault::Partition {
                cut: mute,
                holds: false,
            };
            faults.push(self.pick(&[
                mute.clone(),
                Fault::Leave(it),
                Fault::Leave(it),
                Fault::PowerCut(it),
                Fault::SlowSync(it, LEASE),
                mute,
                Fault::Partition {
                    cut: cut.clone(),
                    holds: false,
                },
                Fault::StuckLink { cut, holds: false },
            ]));
        }
        let episode = |fault: Fault| {
            at += self.span(LEASE / 50, LEASE / 2);
            let is_its_own = fault.nodes() == it && !matches!(fault, Fault::Storm(..));
            let lasts = self.span(if is_its_own { LEASE / 2 } else { LEASE * 2 }, LEASE * 5);
            let cue = self.pick(&[
                Cue::IsAboutToSend("stage"),
                Cue::Sends("stage"),
                Cue::Sends("stage"),
            ]);
            Episode {
                cue: (is_its_own && self.chance(0.75)).then_some(cue),
                ..Episode::new(at, lasts, fault)
            }
        };
        faults.into_iter().map(episode).collect()
    }

    fn link(&mut self, plan: &Plan) -> Link {
        let all = plan.nodes();
        let mut lasts = self.span(LEASE / 2, LEASE * 5);
        let blow = match self.within(0..=9) {
            0 | 1 => {
                lasts = self.pick(&[micros(500), lasts]);
                Blow::PowerCut
            }
            2 => Blow::Pause,
            3 => Blow::Cut(all, all),
            4 | 5 => {
                let (one, other) = (self.subset(all), self.subset(all));
                Blow::Cut(self.pick(&[one, other, NodeSet::EMPTY]), other)
            }
            6 => {
                let step = self.pick(&["decided", "decided", "accept", "accepted", "gathered"]);
                Blow::Regardless(plan.weather.losing(self.victims(all), step, 1.0))
            }
            _ => {
                let kind = self.pick(&["kill", "power-cut", "partition", "renew", "fog", "leave"]);
                Blow::Regardless(self.fault(kind, plan, 0.0))
            }
        };
        Link {
            cue: self.pick(VIEW_STEPS),
            lasts,
            blow,
            relieves: self.chance(0.2),
        }
    }

    /// Nodes die one by one up to `end`, so that the view is small by then.
    pub(super) fn dwindling(&mut self, nodes: NodeSet, end: Duration) -> Vec<Episode> {
        let count = self.within(1..=nodes.len().min(5));
        let order = self.some(nodes, count);
        let (mut at, mut episodes) = (end, Vec::new());
        for node in order {
            at = at.saturating_sub(self.span(LEASE, LEASE * 3));
            let fault = Fault::PowerCut(NodeSet::of(node));
            episodes.push(Episode::new(at, end - at + LEASE, fault));
        }
        episodes
    }

    /// Most nodes are upgraded, one after another.
    pub(super) fn upgrades(&mut self, nodes: NodeSet) -> Vec<Episode> {
        let count = nodes.len() - usize::from(self.chance(0.3));
        let pace = self.span(LEASE / 20, SPAN / 2 / nodes.len() as u32);
        let (order, start) = (
            self.some(nodes, count),
            self.pick(&[Duration::ZERO, SPAN / 2]),
        );
        let upgrade = |(turn, node)| {
            let lasts = self.span(micros(500), LEASE * 3);
            Episode::new(start + pace * turn, lasts, Fault::Upgrade(node))
        };
        (1..).zip(order).map(upgrade).collect()
    }

    /// Write quorums in turn, of which some are given no time to finish their view change.
    pub(super) fn stints(&mut self) -> Vec<Stint> {
        let count = self.pick(&[1, 1, 2, 3, 5]);
        let stint = |left| Stint {
            up: None,
            cuts_off: self.chance(0.3),
            hurry: (left > 0 && self.chance(0.7))
                .then(|| self.pick(&[Duration::ZERO, LEASE]) + self.span(micros(500), LEASE)),
        };
        (0..count).rev().map(stint).collect()
    }

    pub(super) fn routine(&mut self) -> Routine {
        match self.within(0..=5) {
            0 => Routine::RollingRestart,
            2 => Routine::LoneWrite(self.span(LEASE / 10, LEASE)),
            3 | 4 => Routine::Loss(self.pick(&[
                "read", "values", "lock", "granted", "stage", "staged", "release",
            ])),
            1 => Routine::SlowDisk(self.span(LEASE / 4, LEASE * 10)),
            _ => Routine::StuckLink {
                holds: self.chance(0.5),
            },
        }
    }
}
