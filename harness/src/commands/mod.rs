//! One module for each subcommand, with its `Args` and `fn run(Args) -> anyhow::Result<Exit>`.

pub(crate) mod quorum;
