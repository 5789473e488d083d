//! `circlet kv`: transactions from the shell.

mod lock;
mod output;
mod ranges;
mod watch;
mod words;

use std::ffi::OsString;
use std::io::Read;

use anyhow::{Context, Result};
use circlet_admin::{CLIENT, Contact};
use circlet_node::{ClientError, Guard, Op, Outcome, Txn, Value, Version, limits};

use self::words::bytes;
use super::connection::Connection;
use crate::cli::{Exit, block_on, usage};

const HELP: &str = "Examples:
  circlet kv put greeting hello
  circlet kv get greeting --json

Exit codes: 0 done, 1 a key is absent or a guard did not hold, 2 the update may or may not take \
effect, 254 bad usage, 255 no effect because the cluster is unavailable.";

#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Args {
    #[command(subcommand)]
    command: Command,

    /// Print one JSON value, with versions
    #[arg(long, global = true)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Once(Once),
    /// Print the keys that begin with a prefix, in order, with their values
    List(ranges::List),
    /// Print the changes to a key or a prefix, as they come
    Watch(watch::Watch),
    /// Run a command while holding a lock
    Lock(lock::Lock),
}

/// The commands that are one transaction.
#[derive(clap::Subcommand)]
enum Once {
    /// Print the values of keys, all read at one instant
    #[command(
        after_help = "Examples:\n  circlet kv get a b\n  circlet kv get logo --raw > logo.png"
    )]
    Get {
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<OsString>,
        /// Print no newline after a value
        #[arg(long, conflicts_with = "json")]
        raw: bool,
    },
    /// Set a key
    #[command(
        allow_negative_numbers = true,
        after_help = "Examples:\n  circlet kv put a 1\n  circlet kv put logo --stdin < logo.png"
    )]
    Put {
        key: OsString,
        #[arg(required_unless_present = "stdin")]
        value: Option<OsString>,
        /// Read the value from standard input
        #[arg(long, conflicts_with = "value")]
        stdin: bool,
    },
    /// Remove keys, all at one instant
    #[command(
        after_help = "Examples:\n  circlet kv delete a b\n  circlet kv delete --prefix jobs/"
    )]
    Delete {
        #[arg(required_unless_present = "prefix", value_name = "KEY")]
        keys: Vec<OsString>,
        /// Remove the keys that begin with this. Over 4 MiB of them go in several steps
        #[arg(long, conflicts_with = "keys")]
        prefix: Option<OsString>,
    },
    /// Set a key only if it is as expected, and otherwise print what it holds
    #[command(
        allow_negative_numbers = true,
        override_usage = "circlet kv cas <KEY> <FROM | --absent | --version VERSION> <TO>",
        after_help = "Examples:
  circlet kv cas leader n1 n2
  circlet kv cas leader --absent n1
  circlet kv cas leader --version 3.14 n2"
    )]
    Cas {
        /// The key, the value that it must have unless a flag says otherwise, and its new value
        #[arg(required = true, num_args = 1..=3, value_name = "WORD")]
        words: Vec<OsString>,
        /// The key must have no value
        #[arg(long)]
        absent: bool,
        /// The key must have this version, as `get --json` shows it
        #[arg(long, conflicts_with = "absent", value_parser = words::version)]
        version: Option<Version>,
    },
    /// Run a transaction, and print what it reads
    #[command(allow_negative_numbers = true, after_help = format!("{}

Examples:
  circlet kv txn add visits 1 get visits
  circlet kv txn if at-least alice 10 then add alice -10 add bob 10 else get alice", words::GRAMMAR))]
    Txn {
        #[arg(required = true, value_name = "WORD")]
        words: Vec<OsString>,
    },
}

pub(crate) fn run(args: Args) -> Result<Exit> {
    let (json, connect) = (args.json, || args.connection.open(CLIENT));
    block_on(async {
        match args.command {
            Command::List(list) => ranges::list(&connect()?, list, json).await,
            Command::Watch(watch) => watch::run(&connect()?, watch, json).await,
            Command::Lock(lock) => lock::run(&connect()?, lock).await,
            Command::Once(Once::Delete {
                prefix: Some(prefix),
                ..
            }) => ranges::delete(&connect()?, prefix, json).await,
            Command::Once(command) => {
                let is_get = matches!(command, Once::Get { .. });
                let raw = matches!(command, Once::Get { raw: true, .. });
                let (txn, client) = (command.into_txn()?, connect()?);
                let result = client.execute(txn.clone()).await;
                let lacks = |it: &Outcome| it.reads.iter().any(|item| item.value.is_none());
                let is_missing = is_get && result.as_ref().is_ok_and(lacks);
                let exit = conclude(&client, &txn, result, json, if raw { "" } else { "\n" });
                let exit = exit.await?;
                Ok(if is_missing { Exit::Invalid } else { exit })
            }
        }
    })
}

/// Prints what came of a transaction.
async fn conclude(
    client: &Contact,
    txn: &Txn,
    result: Result<Outcome, ClientError>,
    as_json: bool,
    ending: &str,
) -> Result<Exit> {
    let is_definite = result.as_ref().is_err_and(ClientError::is_definite);
    let outcome = match client.explain(result).await {
        Ok(outcome) => outcome,
        Err(error) if is_definite => return Err(error),
        Err(error) => {
            eprintln!("error: {error}");
            return Ok(Exit::Unknown);
        }
    };
    if as_json {
        output::json(txn, &outcome)?;
    } else {
        output::text(txn, &outcome, ending)?;
    }
    Ok(if outcome.guards_held {
        Exit::Valid
    } else {
        Exit::Invalid
    })
}

impl Once {
    fn into_txn(self) -> Result<Txn> {
        Ok(match self {
            Self::Get { keys, .. } => Txn::new(keys.into_iter().map(bytes).map(Op::Read)),
            Self::Delete { keys, .. } => Txn::new(keys.into_iter().map(bytes).map(Op::Delete)),
            Self::Put { key, value, .. } => {
                let value = value.map(bytes).map_or_else(standard_input, Ok)?;
                Txn::new([Op::Write(bytes(key), value)])
            }
            Self::Cas {
                words,
                absent,
                version,
            } => {
                let words: Vec<_> = words.into_iter().map(bytes).collect();
                let key = || words[0].clone();
                let (guard, to) = match (&words[1..], absent, version) {
                    ([from, to], false, None) => (Guard::Equals(key(), Some(from.clone())), to),
                    ([to], true, _) => (Guard::Equals(key(), None), to),
                    ([to], _, Some(version)) => (Guard::Version(key(), version), to),
                    _ => {
                        return Err(usage(
                            "expected KEY FROM TO, or KEY TO with --absent or --version",
                        ));
                    }
                };
                Txn {
                    guards: vec![guard],
                    then: vec![Op::Write(key(), to.clone())],
                    otherwise: vec![Op::Read(key())],
                }
            }
            Self::Txn { words } => words::parse(words)
                .map_err(|problem| usage(format!("{problem}\n{}", words::GRAMMAR)))?,
        })
    }
}

/// Reads one byte past the limit at most, which is enough to be refused.
fn standard_input() -> Result<Value> {
    let mut value = Vec::new();
    let mut input = std::io::stdin().take(limits::VALUE_BYTES as u64 + 1);
    let read = input.read_to_end(&mut value);
    read.context("cannot read standard input").map_err(usage)?;
    Ok(value.into())
}
