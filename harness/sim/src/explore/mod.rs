//! Model checking: every order of events in a small cluster of real cores.

mod state;

use std::fmt;

use circlet_core::{Protocol, Ring, Settings};
use circlet_workloads::Workload;
use rustc_hash::FxHashSet;

use self::state::{Action, State};
use crate::cluster::LEASE;
use crate::{Failure, Script};

/// A fault that may strike any node, once, between any two events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Mishap {
    /// A power cut, and an immediate restart.
    Restart,
    /// A crash for good.
    Crash,
    /// The node runs on, cut off from the rest.
    Isolation,
    /// The node hands over, and stops for good.
    Leave,
}

/// A cluster, its transactions, and the bounds of the search.
///
/// Transactions begin, their messages arrive and syncs finish in every possible order, and the
/// mishap strikes any node at any point. From then on events come in the order of their causes,
/// and time passes only when nothing else can happen. A run may take any other event, lose a
/// message or let time pass early, `detours` times.
#[derive(Clone, Debug)]
pub struct Model {
    spec: &'static str,
    /// Each with its coordinator.
    txns: &'static [(u16, &'static str)],
    mishaps: &'static [Mishap],
    /// This node was dropped before, and returns as the mishap strikes another.
    away: Option<u16>,
    detours: u8,
    /// Nodes draw their quorums at random, so the search begins from this many seeds.
    seeds: u64,
}

const WRITE_SKEW: &[(u16, &str)] = &[
    (1, "append x 1, read y"),
    (2, "append y 1, read x"),
    (3, "read x, read y"),
];
const CHAIN: &[(u16, &str)] = &[
    (2, "append x 1"),
    (3, "read x, append y 1"),
    (1, "read x, read y"),
];
const CLASH: &[(u16, &str)] = &[
    (1, "append x 1"),
    (2, "append x 2, append y 1"),
    (3, "read x, read y"),
];
const ONE_UPDATE: &[(u16, &str)] = &[(1, "append x 1, append y 1"), (3, "read x, read y")];
const TWO_KEYS: &[(u16, &str)] = &[(1, "append x 1, append y 1"), (2, "read x, read y")];
const ANY_MISHAP: &[Mishap] = &[Mishap::Restart, Mishap::Crash, Mishap::Isolation];

impl Model {
    /// The models that `circlet sim --explore` checks, the quickest first.
    pub const ALL: &[Self] = &[
        Self::of("majority:3", WRITE_SKEW, &[], 0, 1),
        Self::of("majority:3", CHAIN, &[], 0, 2),
        Self::of("majority:3", ONE_UPDATE, ANY_MISHAP, 0, 2),
        Self::of("majority:3", TWO_KEYS, ANY_MISHAP, 0, 2).without(3),
        Self::of("majority:3", ONE_UPDATE, &[Mishap::Leave], 0, 1),
        Self::of("rowa:3", WRITE_SKEW, &[], 0, 1),
        Self::of("beta:4x1:3", CHAIN, &[], 0, 1),
        Self::of("majority:3", ONE_UPDATE, &[Mishap::Restart], 1, 1),
        Self::of("majority:3", TWO_KEYS, &[Mishap::Crash], 1, 1).without(3),
        Self::of("majority:3", CLASH, ANY_MISHAP, 0, 1),
    ];

    const fn of(
        spec: &'static str,
        txns: &'static [(u16, &str)],
        mishaps: &'static [Mishap],
        detours: u8,
        seeds: u64,
    ) -> Self {
        Self {
            spec,
            txns,
            mishaps,
            away: None,
            detours,
            seeds,
        }
    }

    const fn without(mut self, node: u16) -> Self {
        self.away = Some(node);
        self
    }

    /// Searches until every state is seen, or one fails.
    pub fn explore(&self, protocol: Protocol) -> Exploration {
        let mut search = Search {
            model: self,
            seen: FxHashSet::default(),
            path: Vec::new(),
            found: Exploration::default(),
        };
        for seed in 0..self.seeds {
            let start = self.start(protocol, seed);
            if let Err(failure) = search.visit(start.clone()) {
                search.found.failure = Some(failure);
                search.found.trace = start.replay(self, &search.path);
                break;
            }
        }
        search.found
    }

    fn start(&self, protocol: Protocol, seed: u64) -> State {
        let mut settings = Settings::default();
        settings.protocol = protocol;
        let ring = self
            .spec
            .parse()
            .and_then(Ring::new)
            .expect("a model's spec is sound");
        let mut script = Script::with(ring, 0, settings, Workload::ListAppend, seed);
        if let Some(node) = self.away {
            script.crash(node);
            script.pass(LEASE * 4);
        }
        State::new(script.into_cluster(), self)
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.spec)?;
        for (node, txn) in self.txns {
            write!(f, "; n{node}: {txn}")?;
        }
        let mishaps: Vec<_> = self
            .mishaps
            .iter()
            .map(|it| format!("{it:?}").to_lowercase())
            .collect();
        if !mishaps.is_empty() {
            write!(f, "; one {}", mishaps.join(" or "))?;
        }
        if let Some(node) = self.away {
            write!(f, ", as n{node} returns")?;
        }
        write!(f, "; {} detours; {} seeds", self.detours, self.seeds)
    }
}

/// What a search found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Exploration {
    /// How many distinct states had a choice of what happens next.
    pub states: u64,
    /// How many events were carried out.
    pub steps: u64,
    /// How many runs were followed to their end, where the checker judged them.
    pub runs: u64,
    /// The first failure.
    pub failure: Option<Failure>,
    /// The events that lead to it.
    pub trace: String,
}

struct Search<'a> {
    model: &'a Model,
    /// 64-bit digests, which ten million states share with a chance of three in a million.
    seen: FxHashSet<u64>,
    path: Vec<(Action, u8)>,
    found: Exploration,
}

impl Search<'_> {
    fn visit(&mut self, mut state: State) -> Result<(), Failure> {
        let actions = loop {
            match &state.actions(self.model)[..] {
                [] => {
                    self.found.runs += 1;
                    return state.judge();
                }
                [only] => self.take(&mut state, *only)?,
                several => break several.to_vec(),
            }
        };
        if self.seen.insert(state.digest()) {
            self.found.states += 1;
            let depth = self.path.len();
            for action in actions {
                let mut next = state.clone();
                self.take(&mut next, action)?;
                self.visit(next)?;
                self.path.truncate(depth);
            }
        }
        Ok(())
    }

    fn take(&mut self, state: &mut State, action: (Action, u8)) -> Result<(), Failure> {
        self.path.push(action);
        self.found.steps += 1;
        state.take(self.model, action)
    }
}
