//! The `circlet` command.

#[allow(dead_code)]
mod cli;
mod commands;
mod plot;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::cli::Exit;

/// A transactional store on circular quorum systems, and a harness that tests it under faults.
#[derive(Parser)]
#[command(name = "circlet", version, after_help = cli::EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Analyse, compare and plan quorum systems
    Quorum(commands::quorum::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<Exit> {
        match self {
            Self::Quorum(args) => commands::quorum::run(args),
        }
    }
}

fn main() -> ExitCode {
    cli::main(|cli: Cli| cli.command.run())
}
