//! Isolation of transactions, after Adya's thesis, Kingsbury and Alvaro's Elle, and the axioms of
//! Cerone, Bernardi and Gotsman.
//!
//! Each key's reads and writes show which transactions depend on which ([`list`], [`register`]). Some
//! anomalies show on one key alone, and others are cycles of those dependencies ([`search`]). A level
//! holds if the writes that no read orders can be ordered without a cycle that it forbids. The weak
//! levels dictate that order ([`sight`]), and the others need a search for it ([`order`]).

mod access;
mod cycle;
mod demand;
mod found;
mod graph;
mod groups;
mod level;
mod list;
mod order;
mod phenomenon;
mod picks;
mod proof;
pub(crate) mod range;
mod register;
mod repeats;
mod search;
mod serial;
mod sight;
mod sort;
mod trial;
mod versions;
mod witness;

use self::access::Accesses;
use self::demand::Demand;
use self::found::Found;
pub use self::level::Level;
use self::phenomenon::{Phenomenon, Scope, Shape};
use self::picks::Picks;
use self::trial::Trial;
use crate::explain::Findings;
use crate::history::Result;
use crate::lost::{self, Losses};
use crate::{History, Model, Options, Verdict};

pub(crate) fn check(history: &History, options: &Options) -> Result<Findings> {
    let demand = Demand::new(&options.consistency_models, &options.anomalies)?;
    let accesses = Accesses::new(
        history,
        options.model == Model::ListAppend,
        &options.initial_value,
        &options.limits,
    )?;
    let (mut findings, mut broken) = judge(&accesses, options, &demand)?;
    if findings.verdict() == Verdict::Valid {
        look_further(&accesses, options, &demand, &mut findings, &mut broken)?;
    }
    if !history
        .ops
        .iter()
        .any(|op| op.is_ok() && history.is_transaction(op))
    {
        findings.undecided = Some("no transaction committed".into());
    }
    if let Some(mut losses) = Losses::beside(&findings, history, options, heeds_time(options)) {
        let mut of_key = Vec::new();
        for key in accesses.keys() {
            of_key.clear();
            of_key.extend(key.clone().map(|at| lost::Access {
                op: accesses.op(at),
                value: accesses.node(at),
                is_write: accesses[at].is_write,
            }));
            losses.search_key(|| Some(accesses.key(key.start)), &of_key);
        }
        losses.add_to(&mut findings);
    }
    findings.broken = Level::weakest_apart(&broken);
    Ok(findings)
}

/// An anomaly that is forbidden by name may hide in the order of the writes, which only the search for
/// a level brings out. Where that level also forbids what is allowed here, its breach proves nothing.
fn look_further(
    accesses: &Accesses<'_>,
    options: &Options,
    demand: &Demand,
    findings: &mut Findings,
    broken: &mut Vec<Level>,
) -> Result<()> {
    let doubt = |level: Level| -> Result<Option<String>> {
        let alone = Demand::new(&[level], &[])?;
        let found = judge(accesses, options, &alone)?.0;
        Ok(match found.is_empty() {
            true => found.undecided,
            false => Some(format!(
                "no forbidden anomaly shows, but as the history breaks {level}, one may hide in the order of the writes"
            )),
        })
    };
    let whole = demand.and(Level::ReadCommitted);
    if !demand.levels_of_names().is_empty() {
        findings.undecided = doubt(Level::ReadCommitted)?;
        if findings.undecided.is_none() {
            (*findings, *broken) = judge(accesses, options, &whole)?;
        }
    }
    // No level is defined by the cycles with one rw in real time.
    if findings.verdict() == Verdict::Valid
        && demand.named.has(Phenomenon::STALE_READ)
        && !whole.implies(Level::StrongSnapshotIsolation)
        && accesses.may_leave_order_open()
    {
        findings.undecided = doubt(Level::StrongSnapshotIsolation)?;
    }
    Ok(())
}

/// The findings, and the levels that they break.
fn judge(
    accesses: &Accesses<'_>,
    options: &Options,
    demand: &Demand,
) -> Result<(Findings, Vec<Level>)> {
    let trial = Trial {
        accesses,
        options,
        demand,
        is_brief: false,
    };
    let (mut found, doubts) = trial.run(&Picks::default())?;
    if !doubts.has_repeats {
        let broken = found.broken_levels();
        return Ok((found.findings, broken));
    }
    // Which origins are possible depends on the level, so each is judged alone, and says nothing of weaker ones.
    let level = match demand.levels[..] {
        [] => Level::ReadUncommitted,
        [level] => level,
        _ => {
            let (mut all, mut broken) = (Findings::default(), Vec::new());
            for &level in &demand.levels {
                if all.is_empty() {
                    let findings;
                    (findings, broken) = judge(
                        accesses,
                        options,
                        &Demand {
                            levels: vec![level],
                            named: demand.named,
                        },
                    )?;
                    all.merge(findings);
                }
            }
            return Ok((all, broken));
        }
    };
    if found.findings.is_empty() && !doubts.open.is_empty() {
        found = Found::default();
        match repeats::refute(accesses, options, level, demand.named) {
            Ok(Some(anomaly)) => found.findings.add(level.cycle_exists(), || anomaly),
            Ok(None) => {}
            Err(error) => found.findings.give_up(error)?,
        }
    }
    let is_broken = !found.findings.is_empty()
        && (demand.named.is_within(level.standard().forbids()) || found.breaks(level.standard()));
    let stronger = Level::ALL
        .iter()
        .copied()
        .filter(|other| is_broken && other.standard().implies(level.standard()));
    Ok((found.findings, stronger.collect()))
}

/// Whether the order in real time bears on the verdict.
pub(crate) fn heeds_time(options: &Options) -> bool {
    let demand = Demand::new(&options.consistency_models, &options.anomalies);
    demand.is_ok_and(|demand| {
        demand
            .forbidden()
            .has(Phenomenon::Cycle(Shape::G0, Scope::Realtime))
    })
}
