//! `circlet cluster`: setting a cluster up, and operating it.

mod backup;
mod fence;
mod init;
mod issue;
mod reconfigure;
mod replace;
mod restore;
mod revoke;
mod salvage;
mod status;
mod up;
mod wait;

use anyhow::Result;

use crate::cli::{Exit, block_on};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  circlet cluster up\n  circlet cluster status")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run a cluster on this machine until Ctrl-C. It keeps its data between starts
    Up(up::Args),
    /// Write the configuration and certificates of a cluster on any machines
    Init(init::Args),
    /// Renew certificates, or make credentials for another client
    Issue(issue::Args),
    /// Shut out a client's or an administrator's certificate, or list those that are
    Revoke(revoke::Args),
    /// Show the view, leases and lag, and whether reads and writes are possible
    Status(status::Args),
    /// Change the quorum system, and add or remove nodes
    Reconfigure(reconfigure::Args),
    /// Rebuild a node from an empty disk
    Replace(replace::Args),
    /// State that nodes are dead, so that the rest go on without a majority
    Fence(fence::Args),
    /// Save a consistent snapshot to a file
    Backup(backup::Args),
    /// Load a backup into a cluster, or check the file
    Restore(restore::Args),
    /// Make a backup from the data folders that survive, with the nodes stopped
    Salvage(salvage::Args),
}

pub(crate) fn run(args: Args) -> Result<Exit> {
    block_on(async {
        match args.command {
            Command::Up(args) => up::run(args).await,
            Command::Init(args) => init::run(args),
            Command::Issue(args) => issue::run(args),
            Command::Revoke(args) => revoke::run(args).await,
            Command::Status(args) => status::run(args).await,
            Command::Reconfigure(args) => reconfigure::run(args).await,
            Command::Replace(args) => replace::run(args).await,
            Command::Fence(args) => fence::run(args).await,
            Command::Backup(args) => backup::run(args).await,
            Command::Restore(args) => restore::run(args).await,
            Command::Salvage(args) => salvage::run(args),
        }
    })
}
