//! How `circlet kv` and `circlet cluster` reach a cluster.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use circlet_node::{Client, ClientConfig, ClientError, ClientOptions, TxnError};

use super::cluster::folder::{DEFAULT_DIR, Folder};
use crate::cli::{parse_duration, usage};

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// The folder that `cluster up` or `cluster init` made
    #[arg(long, global = true, default_value = DEFAULT_DIR)]
    dir: PathBuf,

    /// A client.toml to use instead of one in that folder
    #[arg(long, global = true, value_name = "FILE")]
    client: Option<PathBuf>,

    /// How long to wait for an answer
    #[arg(long, global = true, value_name = "D", default_value = "5s", value_parser = parse_duration)]
    timeout: Duration,
}

impl Connection {
    /// Connects as `holder` of the folder, unless a file is given.
    pub(crate) fn open(&self, holder: &str) -> Result<Client> {
        let config = match &self.client {
            Some(file) => ClientConfig::load(file).map_err(usage)?,
            None => Folder::open(&self.dir)?.client_config(holder)?,
        };
        let mut options = ClientOptions::default();
        options.timeout = self.timeout;
        config.client(options).map_err(usage)
    }
}

pub(crate) fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime.context("cannot start the runtime")?.block_on(work)
}

/// Marks as bad usage an error that asking again would not cure.
pub(crate) fn classify(error: ClientError) -> anyhow::Error {
    match error {
        ClientError::Unreachable { .. } | ClientError::Txn(TxnError::Unavailable) => {
            anyhow::anyhow!("{error}. `circlet cluster status` tells more")
        }
        ClientError::Txn(TxnError::Overloaded) => error.into(),
        _ if error.is_definite() => usage(error),
        _ => error.into(),
    }
}
