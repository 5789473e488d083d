//! Checks histories for linearizability and transactional anomalies.
//!
//! Build a [`History`] from [`Record`]s, and give it to [`check`].

mod error;
mod explain;
mod history;
mod linear;
mod objects;
mod options;
mod record;
mod report;
mod txn;
mod value;

pub use crate::error::Error;
use crate::explain::Findings;
pub use crate::history::History;
pub use crate::linear::StateMachine;
pub use crate::options::{Limits, Model, Options};
pub use crate::record::{Kind, Process, Record};
pub use crate::report::{Anomaly, Edge, Report, Verdict, Witness};
pub use crate::txn::Level;
pub use crate::value::Value;

/// Judges a history. It is an error if the history does not fit the model.
///
/// The verdict is unknown if no operation succeeded, or if a limit ran out before any anomaly was
/// found.
pub fn check(history: &History, options: &Options) -> Result<Report, Error> {
    judge(history, options, |options| match options.model {
        Model::ListAppend => txn::check(history, options),
        Model::CasRegister => objects::check_each(history, options, linear::register::check),
        other => Err(Error::new(format!("the model {other} has no check"))),
    })
}

/// What every check shares. `find` gets the limits that are left beside the history.
fn judge(
    history: &History,
    options: &Options,
    find: impl FnOnce(&Options) -> Result<Findings, Error>,
) -> Result<Report, Error> {
    let mut left = options.clone();
    left.limits = options.limits.less(history.bytes());
    let mut findings = Findings::default();
    match options
        .limits
        .allow(history.bytes())
        .and_then(|()| find(&left))
    {
        Ok(found) => findings = found,
        Err(error) => findings.give_up(error)?,
    }
    if history.is_empty() {
        findings.undecided = Some("the history is empty".into());
    } else if !history.ops.iter().any(|op| op.is_ok()) {
        findings.undecided = Some("no operation succeeded".into());
    }
    Ok(Report {
        warnings: history.warnings.clone(),
        ..findings.into_report()
    })
}
