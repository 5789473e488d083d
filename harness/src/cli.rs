//! What all subcommands share: exit codes, durations and standard output.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use circlet_checker::Verdict;
use circlet_core::NodeState;
pub(crate) use circlet_nemesis::parse_duration;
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

impl From<Verdict> for Exit {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Valid => Self::Valid,
            Verdict::Unknown => Self::Unknown,
            Verdict::Invalid => Self::Invalid,
        }
    }
}

impl Exit {
    pub(crate) fn code(self) -> u8 {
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

pub(crate) fn parse_lease(text: &str) -> Result<Duration> {
    let lease = parse_duration(text)?;
    NodeState::check_lease(lease).map_err(anyhow::Error::msg)?;
    Ok(lease)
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

/// Writes a line to standard output. A reader that has gone away, as `head` does, is no error.
pub(crate) fn print(text: impl Display) -> Result<()> {
    print_bytes(format!("{text}\n").as_bytes())
}

/// The same, for any bytes and without a newline.
pub(crate) fn print_bytes(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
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
    fn bad_usage_keeps_its_code_under_context() {
        assert_eq!(error_code(&usage("no such file").context("in x")), 254);
        assert_eq!(error_code(&anyhow::anyhow!("disk full")), 255);
    }
}
