//! `circlet cluster issue`: new certificates for a cluster that exists.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use circlet_admin::{DEFAULT_DIR, Folder};
use circlet_node::Authority;

use crate::cli::{Exit, parse_duration, print};

#[derive(clap::Args)]
#[command(
    after_help = "Copy a renewed identity.pem over the holder's. A running node takes it up \
within seconds, and keeps its connections.

Examples:
  circlet cluster issue n2
  circlet cluster issue billing admin-ana --valid-for 90d
  circlet cluster issue gateway --serves db1.example,192.0.2.1"
)]
pub(crate) struct Args {
    /// A node, or a client's name. `admin` and names that begin with `admin-` are administrators
    #[arg(required = true, value_name = "HOLDER")]
    holders: Vec<String>,

    /// Also write server.pem, with which to serve HTTPS at these names or IP addresses
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    serves: Vec<String>,

    /// The cluster's folder
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,

    #[command(flatten)]
    validity: Validity,
}

#[derive(clap::Args)]
pub(super) struct Validity {
    /// How long the certificates last
    #[arg(long, value_name = "D", default_value = "730d", value_parser = parse_duration)]
    valid_for: Duration,
}

impl Validity {
    pub(super) fn apply(&self, authority: Authority) -> Authority {
        authority.valid_for(self.valid_for)
    }
}

pub(super) fn run(args: Args) -> Result<Exit> {
    let folder = Folder::open(&args.dir)?;
    let authority = args.validity.apply(folder.authority()?);
    for holder in &args.holders {
        print(folder.issue(&authority, holder)?.display())?;
        if !args.serves.is_empty() {
            print(
                folder
                    .issue_server(&authority, holder, &args.serves)?
                    .display(),
            )?;
        }
    }
    Ok(Exit::Valid)
}
