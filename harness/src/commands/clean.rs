//! `circlet clean`: removes what a crashed run left on its hosts.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use circlet::hosts;

use super::host_flags::HostFlags;
use crate::cli::{Exit, print};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  circlet clean\n  circlet clean --nodes vm1,vm2,vm3 --username debian"
)]
pub(crate) struct Args {
    /// The store of the crashed run, if its hosts were local or netns
    #[arg(long, value_name = "DIR", default_value = "store")]
    store: PathBuf,
    #[command(flatten)]
    hosts: HostFlags,
}

#[tokio::main(flavor = "current_thread")]
pub(crate) async fn run(args: Args) -> Result<Exit> {
    let results = match args.hosts.ssh()? {
        Some(ssh) => hosts::clean(&ssh, ssh.count()).await,
        None if !args.store.exists() => vec![Ok(format!(
            "there is no {}, and so no crashed run",
            args.store.display()
        ))],
        None => hosts::clean(&args.hosts.local(&args.store)?, 1).await,
    };
    let mut errors = String::new();
    for result in results {
        match result {
            Ok(report) => print(report)?,
            Err(error) => errors += &format!("\n  - {error:#}"),
        }
    }
    ensure!(errors.is_empty(), "not every host is clean:{errors}");
    Ok(Exit::Valid)
}
