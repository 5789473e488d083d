//! One node of a Circlet cluster.

use std::process::ExitCode;

use clap::Parser;

/// Runs one node of a Circlet cluster.
#[derive(Parser)]
#[command(name = "circlet-node", version)]
struct Cli {
    #[command(flatten)]
    args: circlet_node::Args,
}

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { 254 } else { 0 });
        }
    };
    match circlet_node::run(cli.args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(if error.is_usage() { 254 } else { 255 })
        }
    }
}
