//! The `circlet` command.

#[allow(dead_code)]
mod cli;
mod commands;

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
enum Command {}

impl Command {
    fn run(self) -> anyhow::Result<Exit> {
        match self {}
    }
}

fn main() -> ExitCode {
    cli::main(|cli: Cli| cli.command.run())
}
