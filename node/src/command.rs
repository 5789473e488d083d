//! The command line of a node.

use std::path::PathBuf;

use rustix::process::{Signal, getpid, kill_process};

use crate::{Config, Error, own_name, server, storage};

/// A node's arguments.
#[derive(Clone, Debug, clap::Args)]
#[command(
    after_help = "Example:\n  circlet node --config n1.toml --init\n  circlet node --config n1.toml"
)]
#[non_exhaustive]
pub struct Args {
    /// The node's TOML file
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,

    /// Format the data folder to found a new cluster, and exit. A node that finds its folder
    /// empty without this joins an existing cluster and copies its data
    #[arg(long)]
    pub init: bool,

    /// The least severe events to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: tracing::Level,

    /// Stop when standard input ends, so as not to outlive the process that holds its other end
    #[arg(long, hide = true)]
    pub supervised: bool,
}

/// Runs a node until SIGTERM or SIGINT, logging JSON lines to standard error.
pub fn run(args: Args) -> Result<(), Error> {
    use tracing_subscriber::prelude::*;
    storage::listen_to_engine();
    let json = tracing_subscriber::fmt::layer()
        .json()
        .flatten_event(true)
        .with_target(false);
    let ours = tracing_subscriber::filter::Targets::new()
        .with_targets(["circlet_node", "circlet_consul"].map(|name| (name, args.log_level)));
    let log = tracing_subscriber::registry()
        .with(json.with_writer(std::io::stderr))
        .with(ours);
    // A program that embeds the node may have its own subscriber.
    let _ = log.try_init();

    let mut config = Config::load(&args.config)?;
    if args.init {
        return config.found();
    }
    if let Some(everywhere) = own_name::widen(&config.listen) {
        tracing::info!(
            listen = config.listen,
            "here that name means loopback, so the node listens on every address"
        );
        config.listen = everywhere.to_string();
    }
    if args.supervised {
        std::thread::spawn(|| {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            let _ = kill_process(getpid(), Signal::TERM);
        });
    }
    // One thread: the protocol core is sequential, and handing over between threads costs more
    // than it saves.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let runtime = runtime.map_err(|source| Error::system("start the runtime", source))?;
    runtime.block_on(server::serve(config))
}
