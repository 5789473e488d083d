//! Isolation of transactions, after Adya's thesis and Kingsbury and Alvaro's Elle.
//!
//! Each key's reads and writes show which transactions depend on which. Some anomalies show on one
//! key alone. The others are cycles in the graph of those dependencies.

mod access;
mod cycles;
mod graph;
mod level;
mod list;
mod witness;

use self::access::Accesses;
use self::graph::Arcs;
pub use self::level::Level;
use self::level::{Phenomena, Phenomenon};
use crate::error::Result;
use crate::explain::Findings;
use crate::history::Id;
use crate::{Anomaly, History, Options};

/// The anomalies so far. Those that are allowed are only noted.
struct Found {
    forbidden: Phenomena,
    seen: Phenomena,
    findings: Findings,
}

impl Found {
    fn add(&mut self, phenomenon: Phenomenon, explain: impl FnOnce() -> Anomaly) {
        self.add_as(phenomenon.name(), phenomenon, explain);
    }

    fn add_stale_read(&mut self, explain: impl FnOnce() -> Anomaly) {
        self.add_as("stale-read", Phenomenon::STALE_READ, explain);
    }

    fn add_as(
        &mut self,
        name: &'static str,
        phenomenon: Phenomenon,
        explain: impl FnOnce() -> Anomaly,
    ) {
        self.seen = self.seen.with(phenomenon);
        if self.forbidden.has(phenomenon) {
            self.findings.add(name, explain);
        }
    }
}

pub(crate) fn check(history: &History, options: &Options) -> Result<Findings> {
    let mut found = Found {
        forbidden: Phenomena::forbidden(&options.consistency_models, &options.anomalies)?,
        seen: Phenomena::default(),
        findings: Findings::default(),
    };
    if let Err(error) = check_lists(history, options, &mut found) {
        found.findings.give_up(error)?;
    }
    found.findings.broken = found.seen.broken_levels();
    Ok(found.findings)
}

fn check_lists(history: &History, options: &Options, found: &mut Found) -> Result<()> {
    let accesses = Accesses::new(history, Id::APPEND, &options.limits)?;
    let limits = options.limits.less(accesses.bytes());
    let mut arcs = Arcs::in_order(history);
    list::analyse(&accesses, &mut arcs, found, &limits)?;
    cycles::search(
        arcs,
        options.cycle_search_timeout,
        &limits,
        found,
        |cycle| witness::explain(&accesses, cycle, |hop| list::sentence(&accesses, hop)),
    )
}
