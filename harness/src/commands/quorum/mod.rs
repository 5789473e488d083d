//! `circlet quorum`: what quorum systems cost, and what they survive.

mod analysis;
mod analyze;
mod compare;
mod measure;
mod plan;
mod text;

use std::path::Path;

use anyhow::{Context, Result};

use crate::cli::{self, Exit};

const SPECS: &str = "\
Specs:
  alpha:ARCS:T, beta:ARCS:T     circular systems with T writing arcs
  rowa:N, majority:N
  grid:ARCS, diamond:ARCS, dspace:ARCS
  generalized-grid:ARCS:T, multidim-grid:ARCS:T
ARCS is a list of sizes (2,4,2), count x size (8x2), or both.
A spec may end in the relative capacity of each node (majority:3@2,1,1).";

fn help(example: &str) -> String {
    format!("Example:\n  circlet quorum {example}\n\n{SPECS}")
}

#[derive(clap::Args)]
#[command(after_help = help("analyze alpha:3x2:2"))]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print a system's quorum sizes, fault tolerance, read capacity, availability and load
    #[command(after_help = help("analyze alpha:3x2:2 --p 0.99"))]
    Analyze(analyze::Args),
    /// Set systems side by side in a table, CSV files and plots
    #[command(after_help = help("compare alpha:3x2:2 majority:6 rowa:6"))]
    Compare(compare::Args),
    /// List the best systems for a set of machines, and their trade-offs
    #[command(after_help = help("plan --nodes 9 --read-capacity 3 --survive 2"))]
    Plan(plan::Args),
    /// Simulate failures, and measure each protocol's availability beside the formulas
    #[command(after_help = help("measure alpha:3x2:2 --out study"))]
    Measure(measure::Args),
}

pub(crate) fn run(args: Args) -> Result<Exit> {
    match args.command {
        Command::Analyze(args) => analyze::run(&args),
        Command::Compare(args) => compare::run(&args),
        Command::Plan(args) => plan::run(&args),
        Command::Measure(args) => measure::run(&args),
    }
}

fn create_dir(dir: &Path) -> Result<()> {
    std::fs::create_dir_all(dir)
        .with_context(|| format!("cannot create {}", dir.display()))
        .map_err(cli::usage)
}

fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    std::fs::write(path, contents)
        .with_context(|| format!("cannot write {}", path.display()))
        .map_err(cli::usage)?;
    eprintln!("wrote {}", path.display());
    Ok(())
}
