//! What all subcommands share: exit codes, durations and standard output.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use circlet_admin::is_usage;
pub use circlet_admin::usage;
use circlet_core::NodeState;
use serde::Serialize;

/// For the end of a help text.
pub const EXIT_CODES: &str = "Exit codes: 0 valid, 1 invalid, 2 unknown, \
    254 bad usage or unreadable input, 255 the tool itself failed.";

const BAD_USAGE: u8 = 254;
const TOOL_FAILED: u8 = 255;

/// How a command ended. The worst of several is their `max`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exit {
    /// Also plain success, for a command without a verdict.
    Valid,
    /// Also a change that may or may not happen.
    Unknown,
    /// Also a condition that does not hold.
    Invalid,
}

impl Exit {
    /// The exit code.
    pub fn code(self) -> u8 {
        match self {
            Self::Valid => 0,
            Self::Invalid => 1,
            Self::Unknown => 2,
        }
    }
}

/// Reads `30` or `0.5` (seconds), `30s`, `500ms` or `2m`, up to ten years.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    let duration = duration.filter(|it| *it <= Duration::from_secs(10 * 365 * 86_400));
    duration.with_context(|| format!("`{text}` is not a duration such as 30, 30s or 500ms"))
}

/// The same, for a length that a lease may have.
pub fn parse_lease(text: &str) -> Result<Duration> {
    let lease = parse_duration(text)?;
    NodeState::check_lease(lease).map_err(anyhow::Error::msg)?;
    Ok(lease)
}

/// Parses the arguments, runs the command, and reports its error.
pub fn main<A: clap::Parser>(run: fn(A) -> Result<Exit>) -> ExitCode {
    let args = match A::try_parse() {
        Ok(args) => args,
        Err(error) => {
            let _ = match without_passwords(&error.to_string()) {
                Some(text) => write!(io::stderr(), "{text}"),
                None => error.print(),
            };
            return if error.use_stderr() { BAD_USAGE } else { 0 }.into();
        }
    };
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(args))) {
        Ok(Ok(exit)) => exit.code(),
        Ok(Err(error)) => {
            let text = format!("error: {error:#}");
            let _ = writeln!(io::stderr(), "{}", without_passwords(&text).unwrap_or(text));
            error_code(&error)
        }
        Err(_) => TOOL_FAILED,
    }
    .into()
}

/// The message without the logins of URLs, if it quotes an argument that may hold a password.
fn without_passwords(message: &str) -> Option<String> {
    let mut shown = message.to_owned();
    for argument in std::env::args_os() {
        let argument = argument.to_string_lossy();
        let Some((_, rest)) = argument.split_once("://") else {
            continue;
        };
        let has_one = rest.rsplit_once('@').is_some_and(|it| it.0.contains(':'));
        if has_one || rest.to_lowercase().contains("password=") {
            shown = shown.replace(rest, "...");
            // A flag that takes a list quotes only one item.
            let first = rest.split(',').next().unwrap_or(rest);
            if first != rest {
                shown = shown.replace(&format!("://{first}"), "://...");
            }
        }
    }
    (shown != message).then_some(shown)
}

fn error_code(error: &anyhow::Error) -> u8 {
    if is_usage(error) {
        BAD_USAGE
    } else {
        TOOL_FAILED
    }
}

/// Runs a command that waits, on this thread.
pub(crate) fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime.context("cannot start the runtime")?.block_on(work)
}

/// Writes a line to standard output. A reader that has gone away, as `head` does, is no error.
pub fn print(text: impl Display) -> Result<()> {
    print_bytes(format!("{text}\n").as_bytes())
}

/// The same, for any bytes and without a newline.
pub fn print_bytes(bytes: &[u8]) -> Result<()> {
    print_while_read(bytes).map(drop)
}

/// The same, and says whether the reader is still there.
pub(crate) fn print_while_read(bytes: &[u8]) -> Result<bool> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(error).context("cannot write to standard output"),
    }
}

/// Writes the one JSON value of `--json`.
pub fn print_json(value: &impl Serialize) -> Result<()> {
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
