//! One module for each subcommand, with its `Args` and `fn run(Args) -> anyhow::Result<Exit>`.

pub(crate) mod bench;
pub(crate) mod check;
pub(crate) mod clean;
pub(crate) mod cluster;
pub(crate) mod completions;
mod connection;
pub(crate) mod echo;
mod host_flags;
pub(crate) mod kv;
pub(crate) mod node;
pub(crate) mod quorum;
pub(crate) mod report;
pub(crate) mod run;
pub(crate) mod serve;
pub(crate) mod sim;
pub(crate) mod vms;
