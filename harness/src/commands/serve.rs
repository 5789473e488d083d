//! `circlet serve`: shows a store's runs in a browser.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::Result;
use tokio::net::TcpListener;

use crate::cli::{Exit, print, usage};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  circlet serve\n  circlet serve --store results --port 9000")]
pub(crate) struct Args {
    /// The folder that holds the runs' folders
    #[arg(long, value_name = "DIR", default_value = "store")]
    store: PathBuf,
    /// The address to listen on. Whoever can reach it can read the whole store
    #[arg(short = 'b', long, value_name = "IP", default_value = "127.0.0.1")]
    host: IpAddr,
    /// The port to listen on. With 0, any that is free
    #[arg(short, long, default_value_t = 8080)]
    port: u16,
}

#[tokio::main(flavor = "current_thread")]
pub(crate) async fn run(args: Args) -> Result<Exit> {
    if !args.store.is_dir() {
        return Err(usage(format!(
            "there is no folder {}; name the store with --store",
            args.store.display()
        )));
    }
    let address = SocketAddr::new(args.host, args.port);
    let listener = TcpListener::bind(address)
        .await
        .map_err(|error| usage(format!("cannot listen on {address}: {error}")))?;
    print(format!("http://{}/", listener.local_addr()?))?;
    circlet::report::serve(&args.store, listener).await?;
    Ok(Exit::Valid)
}
