//! Isolation of transactions, after Adya's thesis and Kingsbury and Alvaro's Elle.
//!
//! Each key's reads and writes show which transactions depend on which. Some anomalies show on one
//! key alone. The others are cycles in the graph of those dependencies.

mod access;
mod cycle;
mod dag;
mod graph;
mod level;
mod list;
mod order;
mod register;
mod search;
mod witness;

use self::access::Accesses;
use self::graph::{Arc, Arcs};
pub use self::level::Level;
use self::level::{Phenomena, Phenomenon, Scope, Shape};
use crate::error::Result;
use crate::explain::Findings;
use crate::history::Id;
use crate::{Anomaly, History, Model, Options};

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
    if let Err(error) = find(history, options, &mut found) {
        found.findings.give_up(error)?;
    }
    if !history.has_ok() {
        found.findings.undecided = Some("no transaction committed".into());
    }
    found.findings.broken = found.seen.broken_levels();
    Ok(found.findings)
}

fn find(history: &History, options: &Options, found: &mut Found) -> Result<()> {
    let is_list = options.model == Model::ListAppend;
    let accesses = Accesses::new(
        history,
        if is_list { Id::APPEND } else { Id::W },
        &options.limits,
    )?;
    let limits = options.limits.less(accesses.bytes());
    let mut arcs = Arcs::in_order(history);
    let (unordered, sentence): (_, fn(&Accesses<'_>, &Arc) -> String) = match is_list {
        true => (
            list::analyse(&accesses, &mut arcs, found, &limits)?,
            list::sentence,
        ),
        false => (
            register::analyse(&accesses, &mut arcs, found, &limits)?,
            register::sentence,
        ),
    };
    search::search(
        &arcs,
        options.cycle_search_timeout,
        &limits,
        found,
        |found, phenomenon, cycle| {
            let anomaly = witness::explain(&accesses, cycle, |hop| sentence(&accesses, hop));
            if !is_list
                && anomaly.key.is_some()
                && phenomenon == Phenomenon::Cycle(Shape::G0, Scope::Plain)
            {
                found.add_as("cyclic-versions", phenomenon, || anomaly.clone());
            }
            found.add(phenomenon, || anomaly);
        },
    )?;

    for level in &options.consistency_models {
        if !found.findings.is_empty() || found.findings.undecided.is_some() {
            break;
        }
        // Appends that nobody read fit any serial order, but under snapshot isolation may not overlap.
        let (shape, scope) = level.cycles();
        if (shape == Shape::Nonadjacent || shape == Shape::G2 && !is_list)
            && let Some(conflict) =
                order::solve(&accesses, &arcs, &unordered, (shape, scope), &limits)?
        {
            found.add_as(conflict.name, Phenomenon::Cycle(shape, scope), || {
                witness::explain_conflict(&accesses, &conflict, |hop| sentence(&accesses, hop))
            });
        }
    }
    Ok(())
}
