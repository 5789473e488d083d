//! `circlet completions`: a script that completes commands and flags.

use anyhow::Result;
use clap_complete::Shell;

use crate::cli::{Exit, print};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(circlet completions bash)
  circlet completions fish > ~/.config/fish/completions/circlet.fish")]
pub(crate) struct Args {
    shell: Shell,
}

pub(crate) fn run(args: &Args, mut command: clap::Command) -> Result<Exit> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "circlet", &mut script);
    print(String::from_utf8(script)?.trim_end())?;
    Ok(Exit::Valid)
}
