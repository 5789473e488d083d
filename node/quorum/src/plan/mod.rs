//! Finds the quorum systems that suit a set of machines.
//!
//! Only α and β systems are tried: every other family has a subset of the quorums of one of them.
//!
//! ```
//! use circlet_quorum::plan::{Machine, Request, plan};
//!
//! let machines = vec![Machine::new("0.99".parse()?); 6];
//! let mut request = Request::new(machines, "0.9".parse()?);
//! request.failures = 2;
//! let best = &plan(&request)?.choices[0];
//! assert!(best.spec.resilience() >= 2);
//! # Ok::<(), circlet_quorum::Error>(())
//! ```

mod layouts;
mod zones;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::{Error, Family, NodeId, Probability, Spec};
use layouts::Layout;
use zones::Outages;

/// The most zones that a request may name. Every minority of them is tried as an outage.
pub const MAX_ZONES: usize = 16;

/// A machine that will run one node.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Machine {
    /// The probability that it is up.
    pub availability: Probability,
    /// The work that it can do, relative to the others.
    pub capacity: usize,
    /// Machines with the same number can fail together.
    pub zone: usize,
}

impl Machine {
    /// A machine of capacity 1 in zone 0.
    pub fn new(availability: Probability) -> Self {
        Self {
            availability,
            capacity: 1,
            zone: 0,
        }
    }
}

/// The machines, the workload, and the least that a system must offer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// Each gets a seat.
    pub machines: Vec<Machine>,
    /// The fraction of operations that are reads.
    pub read_fraction: Probability,
    /// The least [`Choice::read_capacity`].
    pub read_capacity: usize,
    /// The least [`Choice::failures`].
    pub failures: usize,
    /// The least [`Choice::zones`].
    pub zones: usize,
    /// The least [`Choice::read_availability`].
    pub read_availability: f64,
    /// The least [`Choice::write_availability`].
    pub write_availability: f64,
}

impl Request {
    /// A request with no constraints.
    pub fn new(machines: Vec<Machine>, read_fraction: Probability) -> Self {
        Self {
            machines,
            read_fraction,
            read_capacity: 0,
            failures: 0,
            zones: 0,
            read_availability: 0.0,
            write_availability: 0.0,
        }
    }

    fn check(&self) -> Result<(), Error> {
        let zones: BTreeSet<_> = self.machines.iter().map(|m| m.zone).collect();
        let capacities = 1..=Spec::MAX_CAPACITY;
        let rule = if !(1..=usize::from(NodeId::MAX)).contains(&self.machines.len()) {
            format!("a cluster has 1 to {} nodes", NodeId::MAX)
        } else if zones.len() > MAX_ZONES {
            format!("there may be at most {MAX_ZONES} zones")
        } else if !self
            .machines
            .iter()
            .all(|m| capacities.contains(&m.capacity))
        {
            format!("a capacity is between 1 and {}", capacities.end())
        } else {
            return Ok(());
        };
        Err(Error::Plan(rule))
    }

    fn admits(&self, choice: &Choice) -> bool {
        choice.read_capacity >= self.read_capacity
            && choice.failures >= self.failures
            && choice.zones >= self.zones
            && grade(choice.read_availability) >= grade(self.read_availability)
            && grade(choice.write_availability) >= grade(self.write_availability)
    }
}

/// A system, with a machine in each seat.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Choice {
    /// The system, with the capacity of each seat.
    pub spec: Spec,
    /// For `n1`, `n2`, ..., the index of its machine in the request.
    pub machines: Vec<usize>,
    /// [`Spec::load`].
    pub load: f64,
    /// The size of the smallest read quorum.
    pub min_read_quorum: usize,
    /// [`Spec::read_capacity`].
    pub read_capacity: usize,
    /// [`Spec::resilience`].
    pub failures: usize,
    /// The most zones whose loss leaves a read quorum and a majority, whichever are lost.
    pub zones: usize,
    /// The probability that some read quorum is up.
    pub read_availability: f64,
    /// The probability that some whole write quorum is up.
    pub write_availability: f64,
}

/// One respect in which a [`Choice`] can be better than another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Measure {
    /// A lower [`Choice::load`].
    Load,
    /// More [`Choice::zones`].
    Zones,
    /// More [`Choice::failures`].
    Failures,
    /// A higher [`Choice::write_availability`].
    WriteAvailability,
    /// A higher [`Choice::read_availability`].
    ReadAvailability,
    /// A higher [`Choice::read_capacity`].
    ReadCapacity,
    /// A smaller [`Choice::min_read_quorum`].
    ReadQuorum,
}

impl Measure {
    /// Every measure, in the order that breaks ties.
    pub const ALL: &[Self] = &[
        Self::Load,
        Self::Zones,
        Self::Failures,
        Self::WriteAvailability,
        Self::ReadAvailability,
        Self::ReadCapacity,
        Self::ReadQuorum,
    ];

    /// Higher is better. Differences that are only numerical noise are rounded away.
    fn score(self, choice: &Choice) -> i64 {
        match self {
            Self::Load => -(choice.load.ln() * 1e6).round() as i64,
            Self::Zones => choice.zones as i64,
            Self::Failures => choice.failures as i64,
            Self::WriteAvailability => grade(choice.write_availability),
            Self::ReadAvailability => grade(choice.read_availability),
            Self::ReadCapacity => choice.read_capacity as i64,
            Self::ReadQuorum => -(choice.min_read_quorum as i64),
        }
    }
}

/// An availability to twelve decimal places.
fn grade(availability: f64) -> i64 {
    (availability * 1e12).round() as i64
}

type Scores = [i64; Measure::ALL.len()];

fn scores(choice: &Choice) -> Scores {
    std::array::from_fn(|i| Measure::ALL[i].score(choice))
}

fn at_least_as_good(a: &Scores, b: &Scores) -> bool {
    a.iter().zip(b).all(|(a, b)| a >= b)
}

/// What the search found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The systems that meet the request and that no other beats or equals in every [`Measure`],
    /// lowest load first.
    pub choices: Vec<Choice>,
    /// How many systems were tried.
    pub tried: usize,
    /// Whether those were all the α and β systems on these machines.
    pub exhaustive: bool,
}

impl Plan {
    /// The index of the choice that is best in one respect. Among equals, it has the lowest load.
    pub fn best_for(&self, measure: Measure) -> Option<usize> {
        (0..self.choices.len()).min_by_key(|&i| -measure.score(&self.choices[i]))
    }
}

/// Searches for the best systems.
pub fn plan(request: &Request) -> Result<Plan, Error> {
    request.check()?;
    let (layouts, exhaustive) = layouts::to_try(&request.machines);
    let mut candidates = Vec::new();
    for layout in &layouts {
        candidates.extend(systems_on(layout, request)?);
    }
    let tried = candidates.len();
    candidates.retain(|choice| request.admits(choice));
    candidates.sort_by_cached_key(|choice| scores(choice).map(|score| -score));

    // The exact load is the costly measure. A candidate that is beaten even with the lower bound
    // for its load does not need it.
    let mut front: Vec<(Scores, Choice)> = Vec::new();
    for mut choice in candidates {
        let beaten = |scores| {
            front
                .iter()
                .any(|(kept, _)| at_least_as_good(kept, &scores))
        };
        if beaten(scores(&choice)) {
            continue;
        }
        choice.load = choice.spec.load(request.read_fraction)?;
        let exact = scores(&choice);
        if !beaten(exact) {
            front.retain(|(kept, _)| !at_least_as_good(&exact, kept));
            front.push((exact, choice));
        }
    }
    front.sort_by_key(|(scores, _)| Reverse(*scores));
    Ok(Plan {
        choices: front.into_iter().map(|(_, choice)| choice).collect(),
        tried,
        exhaustive,
    })
}

/// Every system on these arcs, with a lower bound in place of its load.
fn systems_on(layout: &Layout, request: &Request) -> Result<Vec<Choice>, Error> {
    let sizes: Vec<_> = layout.iter().map(Vec::len).collect();
    let seats = layout.concat();
    let machine = |seat: usize| &request.machines[seats[seat]];
    let capacities: Vec<_> = (0..seats.len()).map(|s| machine(s).capacity).collect();
    let outages = Outages::new(layout, &request.machines);
    let (k, singletons) = (sizes.len(), sizes.len() == seats.len());

    // Betas come first, so that a system with two names gets the familiar one.
    let betas = (k / 2 + 1..=k).map(|t| match t {
        _ if singletons && t == k => (Family::Rowa, t),
        _ if singletons && t == k / 2 + 1 => (Family::Majority, t),
        _ => (Family::Beta, t),
    });
    let alphas = (1..k).map(|t| (Family::Alpha, t));
    let choices = betas.chain(alphas).map(|(family, t)| {
        let spec = Spec::checked(family, sizes.clone(), t, Some(capacities.clone()));
        let spec = spec.map_err(Error::Plan)?;
        let odds = spec.arc_odds(|seat| machine(seat).availability);
        Ok(Choice {
            machines: seats.clone(),
            load: spec.load_bound(request.read_fraction.get()),
            min_read_quorum: *spec.read_quorum_sizes().start(),
            read_capacity: spec.read_capacity(),
            failures: spec.resilience(),
            zones: outages.survived_by(&spec),
            read_availability: spec.read_availability_of(&odds),
            write_availability: spec.write_availability_of(&odds),
            spec,
        })
    });
    choices.collect()
}
