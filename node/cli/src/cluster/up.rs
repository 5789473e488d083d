//! `circlet cluster up`: every node of a cluster as a process on this machine.

use std::path::PathBuf;
use std::sync::OnceLock;

use anyhow::Result;
use circlet_admin::{CLIENT, DEFAULT_DIR, Folder, run_locally};
use circlet_node::{Gateway, HttpConfig, Serving, Spec, Status};
use tokio::signal::unix::{SignalKind, signal};

use crate::cli::{Exit, print, usage};

#[derive(clap::Args)]
#[command(
    after_help = "It prints one line when the cluster serves. It starts the nodes that \
`reconfigure` adds and `replace` empties, and leaves a node that was killed alone.

Examples:
  circlet cluster up
  circlet cluster up --quorum majority:3 --dir /tmp/three
  circlet cluster up --http 127.0.0.1:8500"
)]
pub(crate) struct Args {
    /// The quorum system of a new cluster [default: alpha:3x2:2]
    #[arg(long, value_name = "SPEC")]
    quorum: Option<Spec>,

    /// The cluster's folder. An empty or absent one gets a new cluster
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,

    /// Also serve Consul's KV, session and txn API in plain HTTP, at this address on loopback
    #[arg(long, value_name = "ADDRESS")]
    http: Option<String>,
}

pub(super) async fn run(args: Args) -> Result<Exit> {
    let client = Folder::client_file_in(&args.dir, CLIENT);
    let gateway = args
        .http
        .map(|address| Gateway::bind(HttpConfig::new(address, client)));
    let gateway = gateway.transpose().map_err(usage)?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let serving = OnceLock::<Serving>::new();
    let end = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        if let Some(serving) = serving.get() {
            serving.drain().await;
        }
    };
    let on_ready = |it: Status| {
        let mut line = format!("ready: {} on {}", it.ring.spec(), it.readers);
        if let Some(gateway) = gateway {
            line += &format!(", at http://{}", gateway.address());
            let _ = serving.set(gateway.start(None)?);
        }
        print(line)
    };
    run_locally(&args.dir, args.quorum, on_ready, end).await?;
    Ok(Exit::Valid)
}
