//! `circlet kv list`, and `delete --prefix`. Both go a page at a time where one would not do.

use std::ffi::OsString;
use std::num::NonZeroU32;

use anyhow::{Context, Result};
use circlet_admin::Contact;
use circlet_node::{ClientError, KeyRange, Listing, Op, Outcome, Txn, TxnError};
use serde_json::json;

use super::conclude;
use super::output::{encode, entry, line};
use super::words::bytes;
use crate::cli::{Exit, print, print_json, print_while_read, usage};

#[derive(clap::Args)]
#[command(
    after_help = "Each line has a key, a tab and the value, with backslash escapes. Up to \
4 MiB are read at one instant, and more in several pages.

Examples:
  circlet kv list app/
  circlet kv list --from a --to n --limit 10 --json
  circlet kv list jobs/ --count"
)]
pub(super) struct List {
    /// What the keys begin with. Without it, all keys are listed
    prefix: Option<OsString>,
    /// Leave out the keys before this one
    #[arg(long, value_name = "KEY")]
    from: Option<OsString>,
    /// Leave out this key, and those after it
    #[arg(long, value_name = "KEY")]
    to: Option<OsString>,
    /// List at most so many
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroU32>,
    /// Print no values
    #[arg(long)]
    keys: bool,
    /// Print only how many there are
    #[arg(long, conflicts_with = "keys")]
    count: bool,
}

pub(super) async fn list(client: &Contact, args: List, as_json: bool) -> Result<Exit> {
    let all = KeyRange::prefix(args.prefix.map(bytes).unwrap_or_default());
    let all = all.starting_at(args.from.map(bytes).unwrap_or_default());
    let end = args.to.map(bytes).filter(|to| to < all.end());
    let mut rest = KeyRange::new(all.start().clone(), end.unwrap_or(all.end().clone()));
    let with_values = !args.keys && !args.count;
    let (mut left, mut count, mut pages) = (args.limit, 0u64, 0u64);
    let mut entries = Vec::new();
    let last = loop {
        let page = page(client, &rest, left.unwrap_or(NonZeroU32::MAX), with_values).await?;
        (count, pages) = (count + page.entries.len() as u64, pages + 1);
        let shown = page.entries.iter().filter(|_| !args.count);
        if as_json {
            entries.extend(shown.map(|(key, item)| entry(key, item, with_values)));
        } else {
            let value = |item: &'_ circlet_node::Item| item.value.clone().filter(|_| with_values);
            let lines: String = shown.map(|(key, item)| line(key, value(item))).collect();
            if !print_while_read(lines.as_bytes())? {
                return Ok(Exit::Valid);
            }
        }
        let still = left.map(|left| left.get().saturating_sub(page.entries.len() as u32));
        match &page.next {
            Some(next) if still != Some(0) => rest = rest.starting_at(next.clone()),
            _ => break page,
        }
        left = still.and_then(NonZeroU32::new);
    };
    if as_json {
        let is_whole = pages == 1 && last.next.is_none();
        print_json(&json!({
            "count": count,
            "entries": entries,
            "next": last.next.as_deref().map(encode),
            "pages": pages,
            "fingerprint": is_whole.then(|| last.fingerprint().to_string()),
        }))?;
    } else if args.count {
        print(count)?;
    }
    if pages > 1 {
        eprintln!("note: this took {pages} pages, each read at an instant of its own");
    }
    Ok(Exit::Valid)
}

pub(super) async fn delete(client: &Contact, prefix: OsString, as_json: bool) -> Result<Exit> {
    if prefix.is_empty() {
        return Err(usage(
            "the prefix is empty. To delete all keys: circlet kv txn delete-prefix ''",
        ));
    }
    let range = KeyRange::prefix(bytes(prefix));
    let txn = Txn::new([Op::DeleteRange(range.clone())]);
    let mut result = client.execute(txn.clone()).await;
    if result == Err(ClientError::Txn(TxnError::RangeTooLarge)) {
        eprintln!("note: the keys are too many to go at one instant, and go in pages");
        match delete_in_pages(client, range).await {
            Ok(last) => result = Ok(last),
            Err(error) => {
                eprintln!("error: some of the keys may be gone: {error:#}");
                return Ok(Exit::Unknown);
            }
        }
    }
    conclude(client, &txn, result, as_json, "\n").await
}

async fn delete_in_pages(client: &Contact, mut rest: KeyRange) -> Result<Outcome> {
    loop {
        let next = page(client, &rest, DELETED_AT_ONCE, false).await?.next;
        let end = next.unwrap_or(rest.end().clone());
        let part = KeyRange::new(rest.start().clone(), end.clone());
        match client.execute(Txn::new([Op::DeleteRange(part)])).await {
            // Others have written to it since.
            Err(ClientError::Txn(TxnError::RangeTooLarge)) => {}
            Ok(_) if end != rest.end() => rest = rest.starting_at(end),
            result => return client.explain(result).await,
        }
    }
}

/// Few enough that other updates of the range do not wait long.
const DELETED_AT_ONCE: NonZeroU32 = NonZeroU32::new(10_000).unwrap();

async fn page(
    client: &Contact,
    range: &KeyRange,
    limit: NonZeroU32,
    with_values: bool,
) -> Result<Listing> {
    let op = if with_values { Op::List } else { Op::ListKeys };
    let result = client.execute(Txn::new([op(range.clone(), Some(limit))]));
    let outcome = client.explain(result.await).await?;
    let listing = outcome.reads.first().and_then(Listing::of);
    listing.context("a node's answer is no listing")
}
