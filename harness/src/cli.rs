//! What all subcommands share: exit codes, durations and standard output.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

pub(crate) const EXIT_CODES: &str = "Exit codes: 0 valid, 1 invalid, 2 unknown, \
    254 bad usage or unreadable input, 255 the tool itself failed.";

const BAD_USAGE: u8 = 254;
const TOOL_FAILED: u8 = 255;

/// How a command ended. The worst of several is their `max`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Exit {
    /// Also plain success, for a command without a verdict.
    Valid,
    Unknown,
    Invalid,
}

impl Exit {
    fn code(self) -> u8 {
        match self {
            Self::Valid => 0,
            Self::Invalid => 1,
            Self::Unknown => 2,
        }
    }
}

/// Bad usage or unreadable input, as opposed to a failure of the tool.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// An error that exits with 254, whatever context is added to it. Any other exits with 255.
pub(crate) fn usage(error: impl Display) -> anyhow::Error {
    Usage(format!("{error:#}")).into()
}

/// Parses the arguments, runs the command, and reports its error.
pub(crate) fn main<A: clap::Parser>(run: fn(A) -> Result<Exit>) -> ExitCode {
    let args = match A::try_parse() {
        Ok(args) => args,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() { BAD_USAGE } else { 0 }.into();
        }
    };
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(args))) {
        Ok(Ok(exit)) => exit.code(),
        Ok(Err(error)) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            error_code(&error)
        }
        Err(_) => TOOL_FAILED,
    }
    .into()
}

fn error_code(error: &anyhow::Error) -> u8 {
    if error.is::<Usage>() {
        BAD_USAGE
    } else {
        TOOL_FAILED
    }
}

/// Reads `30` or `0.5` (seconds), `30s`, `500ms` or `2m`. For clap's `value_parser`.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    // Longer ones overflow when they are added to an instant or counted in nanoseconds.
    const TEN_YEARS: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
    duration
        .filter(|duration| *duration <= TEN_YEARS)
        .ok_or_else(|| format!("`{text}` is not a duration such as 30, 30s or 500ms"))
}

/// Writes a line to standard output. A reader that has gone away, as `head` does, is no error.
pub(crate) fn print(text: impl Display) -> Result<()> {
    let mut out = io::stdout().lock();
    match writeln!(out, "{text}").and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

/// Writes the one JSON value of `--json`.
pub(crate) fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        for (text, ms) in [
            ("30", 30_000),
            ("0.5", 500),
            ("30s", 30_000),
            ("500ms", 500),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(ms)));
        }
        for text in ["", "-1", "nan", "inf", "1e18", "soon"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn bad_usage_keeps_its_code_under_context() {
        assert_eq!(error_code(&usage("no such file").context("in x")), 254);
        assert_eq!(error_code(&anyhow::anyhow!("disk full")), 255);
    }
}
