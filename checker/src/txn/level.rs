//! Isolation levels, and the anomalies that each forbids.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::error::Result;

/// The dependencies in a cycle. A level that forbids one shape forbids those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Shape {
    /// Only ww.
    G0,
    /// Some wr, and no rw.
    G1c,
    /// One rw.
    Single,
    /// Several rw, no two in a row.
    Nonadjacent,
    /// Two rw in a row.
    G2,
}

/// The order that a cycle needs besides its dependencies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    Plain,
    Process,
    Realtime,
}

impl Shape {
    pub(super) const ALL: [Self; 5] = [
        Self::G0,
        Self::G1c,
        Self::Single,
        Self::Nonadjacent,
        Self::G2,
    ];
}

impl Scope {
    pub(super) const ALL: [Self; 3] = [Self::Plain, Self::Process, Self::Realtime];
}

/// A kind of anomaly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phenomenon {
    GarbageRead,
    DuplicateElements,
    G1a,
    G1b,
    DirtyUpdate,
    IncompatibleOrder,
    FutureRead,
    Internal,
    LostUpdate,
    Cycle(Shape, Scope),
}

use Phenomenon::*;

const WITHOUT_CYCLE: [(Phenomenon, &str); 9] = [
    (GarbageRead, "garbage-read"),
    (DuplicateElements, "duplicate-elements"),
    (G1a, "G1a"),
    (G1b, "G1b"),
    (DirtyUpdate, "dirty-update"),
    (IncompatibleOrder, "incompatible-order"),
    (FutureRead, "future-read"),
    (Internal, "internal"),
    (LostUpdate, "lost-update"),
];

const CYCLE_NAMES: [[&str; 3]; 5] = [
    ["G0", "G0-process", "G0-realtime"],
    ["G1c", "G1c-process", "G1c-realtime"],
    [
        "G-single-item",
        "G-single-item-process",
        "G-single-item-realtime",
    ],
    [
        "G-nonadjacent-item",
        "G-nonadjacent-item-process",
        "G-nonadjacent-item-realtime",
    ],
    ["G2-item", "G2-item-process", "G2-item-realtime"],
];

impl Phenomenon {
    /// A stale read is a cycle of one rw edge and one in real time.
    pub(super) const STALE_READ: Self = Cycle(Shape::Single, Scope::Realtime);

    fn all() -> impl Iterator<Item = Self> {
        let cycles = Shape::ALL
            .into_iter()
            .flat_map(|shape| Scope::ALL.map(|scope| Cycle(shape, scope)));
        WITHOUT_CYCLE
            .into_iter()
            .map(|(phenomenon, _)| phenomenon)
            .chain(cycles)
    }

    fn number(self) -> usize {
        match self {
            GarbageRead => 0,
            DuplicateElements => 1,
            G1a => 2,
            G1b => 3,
            DirtyUpdate => 4,
            IncompatibleOrder => 5,
            FutureRead => 6,
            Internal => 7,
            LostUpdate => 8,
            Cycle(shape, scope) => WITHOUT_CYCLE.len() + shape as usize * 3 + scope as usize,
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Cycle(shape, scope) => CYCLE_NAMES[shape as usize][scope as usize],
            other => WITHOUT_CYCLE[other.number()].1,
        }
    }
}

/// A set of phenomena.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Phenomena(u32);

impl Phenomena {
    /// What the levels forbid, with the named anomalies and whatever implies one of those.
    pub(super) fn forbidden(levels: &[Level], names: &[String]) -> Result<Self> {
        let mut set = Self::default().with(GarbageRead);
        for level in levels {
            set.0 |= level.forbids().0;
        }
        for name in names {
            let bare = |name: &str| {
                name.trim_start_matches(':')
                    .replace("-item", "")
                    .to_lowercase()
            };
            set = match &*bare(name) {
                "g1" => set
                    .with(G1a)
                    .with(G1b)
                    .with_cycles(Shape::G1c, Scope::Plain),
                "stale-read" => set.with_cycles(Shape::Single, Scope::Realtime),
                "cyclic-versions" => set.with_cycles(Shape::G0, Scope::Plain),
                wanted => match Phenomenon::all().find(|p| bare(p.name()) == wanted) {
                    Some(Cycle(shape, scope)) => set.with_cycles(shape, scope),
                    Some(other) => set.with(other),
                    None => {
                        let names: Vec<_> = Phenomenon::all().map(Phenomenon::name).collect();
                        let names = names.join(", ");
                        return Err(Error::new(format!(
                            "there is no anomaly `{name}`; choose from {names}"
                        )));
                    }
                },
            };
        }
        Ok(set)
    }

    pub(super) fn with(self, phenomenon: Phenomenon) -> Self {
        Self(self.0 | 1 << phenomenon.number())
    }

    fn with_cycles(self, shape: Shape, scope: Scope) -> Self {
        Phenomenon::all()
            .filter(|p| matches!(*p, Cycle(a, b) if a <= shape && b <= scope))
            .fold(self, Self::with)
    }

    pub(super) fn has(self, phenomenon: Phenomenon) -> bool {
        self.with(phenomenon) == self
    }

    /// The levels that these phenomena break: the weakest, and the others.
    pub(super) fn broken_levels(self) -> (Vec<Level>, Vec<Level>) {
        if self.0 == 0 {
            return Default::default();
        }
        let all = Level::ALL.iter().map(|&level| (level, level.forbids().0));
        let broken: Vec<_> = all.filter(|(_, forbids)| forbids & self.0 != 0).collect();
        let implies_another = |level: Level, forbids: u32| {
            broken
                .iter()
                .any(|&(other, less)| less & !forbids == 0 && (less != forbids || other < level))
        };
        let (mut weakest, mut others) = (Vec::new(), Vec::new());
        for &(level, forbids) in &broken {
            match implies_another(level, forbids) {
                true => others.push(level),
                false => weakest.push(level),
            }
        }
        (weakest, others)
    }
}

macro_rules! levels {
    ($($level:ident $name:literal $(| $alias:literal)*: $shape:ident $scope:ident $($also:ident)*;)*) => {
        /// An isolation level, or in Elle's words a consistency model.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Level {
            $(#[doc = concat!("`", $name, "`")] #[serde(rename = $name)] $level),*
        }

        impl Level {
            /// Every level.
            pub const ALL: &[Self] = &[$(Self::$level),*];

            /// Its name on the command line.
            pub fn name(self) -> &'static str {
                match self { $(Self::$level => $name),* }
            }

            fn named(name: &str) -> Option<Self> {
                match name { $($name $(| $alias)* => Some(Self::$level),)* _ => None }
            }

            fn rules(self) -> (Shape, Scope, &'static [Phenomenon]) {
                match self { $(Self::$level => (Shape::$shape, Scope::$scope, &[$($also),*])),* }
            }
        }
    };
}

// Each level's names, the most that its forbidden cycles may hold, and what else it forbids.
levels! {
    ReadUncommitted "read-uncommitted" | "pl-1": G0 Plain;
    ReadCommitted "read-committed" | "pl-2": G1c Plain;
    MonotonicAtomicView "monotonic-atomic-view": G1c Plain;
    CursorStability "cursor-stability" | "pl-cs": G1c Plain LostUpdate;
    ReadAtomic "read-atomic": G1c Plain Internal;
    CausalCerone "causal-cerone": G1c Plain Internal;
    Prefix "prefix": G1c Plain Internal;
    UpdateAtomic "update-atomic": G1c Plain Internal LostUpdate;
    ParallelSnapshotIsolation "parallel-snapshot-isolation": G1c Plain Internal LostUpdate;
    ConsistentView "consistent-view" | "pl-2+": Single Plain LostUpdate;
    RepeatableRead "repeatable-read" | "pl-2.99": G2 Plain LostUpdate;
    SnapshotIsolation "snapshot-isolation" | "pl-si": Nonadjacent Plain Internal LostUpdate;
    Serializable "serializable" | "pl-3": G2 Plain Internal LostUpdate;
    StrongSessionReadUncommitted "strong-session-read-uncommitted": G0 Process;
    StrongSessionReadCommitted "strong-session-read-committed": G1c Process;
    StrongSessionSnapshotIsolation "strong-session-snapshot-isolation": Nonadjacent Process Internal LostUpdate;
    StrongSessionSerializable "strong-session-serializable": G2 Process Internal LostUpdate;
    StrongReadUncommitted "strong-read-uncommitted": G0 Realtime;
    StrongReadCommitted "strong-read-committed": G1c Realtime;
    StrongSnapshotIsolation "strong-snapshot-isolation": Nonadjacent Realtime Internal LostUpdate;
    StrictSerializable "strict-serializable" | "strong-serializable" | "pl-ss": G2 Realtime Internal LostUpdate;
}

impl Level {
    /// The most that the cycles which it forbids may hold.
    pub(super) fn cycles(self) -> (Shape, Scope) {
        let (shape, scope, _) = self.rules();
        (shape, scope)
    }

    fn forbids(self) -> Phenomena {
        let (shape, scope, also) = self.rules();
        let dirty: &[_] = match shape {
            Shape::G0 => &[],
            _ => &[G1a, G1b, DirtyUpdate, IncompatibleOrder, FutureRead],
        };
        let all = [GarbageRead, DuplicateElements]
            .iter()
            .chain(dirty)
            .chain(also);
        all.copied()
            .fold(Phenomena::default(), Phenomena::with)
            .with_cycles(shape, scope)
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Level {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        Self::named(&name.trim().trim_start_matches(':').to_lowercase()).ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|level| level.name()).collect();
            Error::new(format!(
                "`{name}` is no level that forbids an anomaly of transactions; choose from {}",
                names.join(", ")
            ))
        })
    }
}
