//! Checks histories for linearizability and transactional anomalies.
//!
//! [Read](History::read) a [`History`] or build it from [`Record`]s, and give it to [`check`]. For
//! a model of your own there is [`check_linearizable`].
//!
//! ```
//! use circlet_checker::{History, Model, Options, Verdict, check};
//!
//! let history: History = "
//!     {:process 0, :type :invoke, :f :write, :value 7}
//!     {:process 0, :type :ok,     :f :write, :value 7}
//!     {:process 1, :type :invoke, :f :read}
//!     {:process 1, :type :ok,     :f :read,  :value nil}"
//!     .parse()?;
//! let report = check(&history, &Options::new(Model::CasRegister))?;
//! assert_eq!(report.valid, Verdict::Invalid);
//! assert_eq!(report.anomaly_types, ["stale-read"]);
//! # Ok::<(), circlet_checker::Error>(())
//! ```

mod advice;
mod consistency;
mod detect;
mod explain;
mod invariant;
mod linear;
mod lock;
mod lost;
mod maelstrom;
mod objects;
mod options;
mod plain;
mod range_step;
mod report;
mod txn;
mod watch;

use circlet_history::parts as history;
pub use circlet_history::{
    Error, Format, History, Kind, Limits, Line, MAX_DEPTH, MAX_RECORD_BYTES, Process, Progress,
    Record, Value, scan,
};

use crate::explain::Findings;
use crate::history::{Inits, Object};
pub use crate::linear::{Call, StateMachine, check_linearizable};
use crate::lost::Losses;
pub use crate::options::{Model, Options};
#[doc(hidden)]
pub use crate::range_step::RangeStep;
pub use crate::report::{Anomaly, Edge, Report, StableLatencies, Verdict, Witness};
pub use crate::txn::Level;

/// Judges a history. It is an error if the history does not fit the model.
///
/// The verdict is unknown if the history is empty, or if a limit ran out before any anomaly was
/// found.
pub fn check(history: &History, options: &Options) -> Result<Report, Error> {
    options.refuse_idle_initial_value()?;
    let (levels, idle_levels) = options.levels()?;
    let options = &Options {
        consistency_models: levels,
        ..options.clone()
    };
    let is_of_transactions = options.model.takes_isolation() || options.model == Model::LongFork;
    let mut warnings = Vec::from_iter(advice::unused(history, options.model, is_of_transactions)?);
    warnings.extend(idle_levels);
    let heeds_time = match options.model {
        model if model.takes_isolation() => txn::heeds_time(options),
        Model::Bank | Model::LongFork | Model::Echo | Model::UniqueIds => false,
        _ => options.consistency_models != [Level::Sequential],
    };
    let is_of_objects = !is_of_transactions && options.model.functions().is_none();
    let has_tuples = is_of_objects && !options.independent && history.has_tuples();
    if has_tuples {
        warnings.push("the values are [key value] tuples, so each key is checked on its own, as with --independent".into());
    }
    let mut report = judge(history, options, heeds_time, |options| {
        options.independent |= has_tuples;
        match options.model {
            Model::ListAppend | Model::RwRegister => txn::check(history, options),
            Model::Range => txn::range::check(history, options),
            Model::Watch => watch::check(history, options),
            Model::Lock => lock::check(history, options),
            Model::LongFork => invariant::long_fork::check(history, options),
            Model::Echo => maelstrom::echo::check(history, options),
            Model::UniqueIds => maelstrom::unique_ids::check(history, options),
            Model::Broadcast | Model::GSet => maelstrom::broadcast::check(history, options),
            Model::Kafka => maelstrom::kafka::check(history, options),
            _ => check_objects(history, options),
        }
    })?;
    let has_losses = report.anomaly_counts.contains_key("lost-write");
    if report.valid == Verdict::Invalid && !has_tuples && !has_losses {
        warnings.extend(advice::other_reading(history, options));
    }
    report.warnings.extend(warnings);
    Ok(report)
}

/// Checks the levels in turn, until one is broken.
fn check_objects(history: &History, options: &Options) -> Result<Findings, Error> {
    let (mut findings, mut heeds_time) = (Findings::default(), false);
    for &level in &options.consistency_models {
        if findings.is_empty() {
            findings.merge(check_objects_at(level, history, options)?);
            heeds_time |= !matches!(level, Level::Sequential | Level::Eventual);
        }
    }
    if !matches!(options.model, Model::Bank | Model::Kv | Model::Mutex)
        && let Some(mut losses) = Losses::beside(&findings, history, options, heeds_time)
        && losses.search_objects().is_ok()
    {
        losses.add_to(&mut findings);
    }
    Ok(findings)
}

fn check_objects_at(level: Level, history: &History, options: &Options) -> Result<Findings, Error> {
    use consistency::{eventual, sequential};
    use invariant::{bank, counter, pn_counter, set};
    let search = |check: fn(&Object<'_>, &Options, u64) -> _| {
        objects::check_either_way(history, options, check)
    };
    let each = |check| invariant::check_each(history, options, check);
    match (options.model, level) {
        (_, Level::Sequential) => sequential::check(history, options),
        (Model::CasRegister, Level::Eventual) => each(eventual::register),
        (Model::CasRegister, _) => search(linear::register::check),
        (Model::Kv, _) => search(linear::kv::check),
        (Model::Mutex, _) => {
            objects::check_each(history, options, Inits::Ignored, linear::mutex::check)
        }
        (Model::Bank, _) => each(bank::check),
        (Model::Counter, Level::Eventual) => each(eventual::counter),
        (Model::PnCounter, _) => each(pn_counter::check),
        (Model::Counter, _) => each(counter::check),
        (_, Level::Eventual) => each(eventual::set),
        (_, Level::Linearizable) => {
            let mut options = options.clone();
            options.linearizable = true;
            invariant::check_each(history, &options, set::check_every_read)
        }
        (Model::Set, _) => each(set::check_last_read),
        _ => each(set::check_every_read),
    }
}

/// What every check shares. `find` gets the limits that are left beside the history.
fn judge(
    history: &History,
    options: &Options,
    heeds_time: bool,
    find: impl FnOnce(&mut Options) -> Result<Findings, Error>,
) -> Result<Report, Error> {
    let mut left = options.clone();
    left.limits = options.limits.less(history.bytes());
    let mut findings = Findings::default();
    match options
        .limits
        .allow(history.bytes())
        .and_then(|()| find(&mut left))
    {
        Ok(found) => findings = found,
        Err(error) => findings.give_up(error)?,
    }
    if history.records == 0 {
        findings.undecided = Some("the history is empty".into());
    }
    let mut report = findings.into_report();
    report
        .warnings
        .splice(..0, history.warnings.iter().cloned());
    if report.valid == Verdict::Valid && !history.has_ok() {
        report.warnings = [
            &history.warnings[..],
            &["no operation succeeded, so the verdict says little".into()],
        ]
        .concat();
    }
    if !report.anomalies.is_empty() {
        report.warnings.extend(history.numbering.warning());
    }
    if heeds_time {
        report
            .warnings
            .extend(history.time_warning(report.valid == Verdict::Invalid));
    }
    Ok(report)
}
