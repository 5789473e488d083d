//! `circlet report`: writes a run's report again.

use std::path::PathBuf;

use anyhow::Result;
use circlet::report::Report;

use crate::cli::{Exit, print, usage};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  circlet report store/latest\n  circlet report store/latest --output bug.html"
)]
pub(crate) struct Args {
    /// A run's folder
    #[arg(value_name = "RUN_DIR")]
    dir: PathBuf,
    /// Where to write the page [default: report.html in the folder]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> Result<Exit> {
    let path = args.output.unwrap_or_else(|| args.dir.join("report.html"));
    Report::of_folder(&args.dir).map_err(usage)?.write(&path)?;
    print(path.display())?;
    Ok(Exit::Valid)
}
