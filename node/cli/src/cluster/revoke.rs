//! `circlet cluster revoke`: shutting out a certificate that has leaked.

use std::path::PathBuf;

use anyhow::Result;
use circlet_admin::{DEFAULT_DIR, Folder, Standing, revoke};
use serde_json::{Value, json};

use crate::cli::{Exit, print, print_json};

#[derive(clap::Args)]
#[command(
    after_help = "It cannot be undone, but `circlet cluster issue` gives the name a new certificate.

Examples:
  circlet cluster revoke billing
  circlet cluster revoke old/identity.pem
  circlet cluster revoke --list

Exit codes: 0 every node enforces the list, 2 some node may not yet."
)]
pub(crate) struct Args {
    /// A client's or an administrator's name, for all its certificates so far. Or a certificate's
    /// file, for that one and the earlier ones of its name
    #[arg(required_unless_present = "list", value_name = "HOLDER")]
    holders: Vec<String>,

    /// Revoke nothing more. Show what is revoked, and tell the nodes that have missed some of it
    #[arg(long, conflicts_with = "holders")]
    list: bool,

    /// The cluster's folder
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,

    /// Print one JSON value
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(args: Args) -> Result<Exit> {
    let standing = revoke(&Folder::open(&args.dir)?, &args.holders).await?;
    if args.json {
        print_json(&to_json(&standing))?;
    } else {
        print(to_text(&standing))?;
    }
    let is_everywhere = standing.nodes.values().all(Result::is_ok);
    Ok(if is_everywhere {
        Exit::Valid
    } else {
        Exit::Unknown
    })
}

fn to_text(standing: &Standing) -> String {
    let mut lines = Vec::new();
    for (name, until) in &standing.revoked {
        lines.push(format!("revoked  {name}, as issued until {until}"));
    }
    if lines.is_empty() {
        lines.push("nothing is revoked".into());
    }
    for (node, verdict) in &standing.nodes {
        lines.push(match verdict {
            Ok(()) => format!("{node:8} enforces the list"),
            Err(why) => format!("{node:8} may not enforce the list, as {why}"),
        });
    }
    lines.join("\n")
}

fn to_json(standing: &Standing) -> Value {
    let revoked = standing.revoked.iter();
    let revoked = revoked.map(|(name, until)| json!({"name": name, "issued_until": until}));
    let nodes = standing.nodes.iter().map(|(node, verdict)| {
        json!({"node": node, "enforces": verdict.is_ok(), "error": verdict.as_ref().err()})
    });
    json!({"revoked": revoked.collect::<Vec<_>>(), "nodes": nodes.collect::<Vec<_>>()})
}
