//! `circlet kv watch`: the changes to a key or a prefix, as they come.

use std::collections::BTreeMap;
use std::ffi::OsString;

use anyhow::Result;
use circlet_admin::Contact;
use circlet_node::{ClientError, Item, Key, KeyRange, KeyWatch, RangeWatch};
use serde_json::json;

use super::output::{entry, line};
use super::words::bytes;
use crate::cli::{Exit, print_while_read};

#[derive(clap::Args)]
#[command(
    after_help = "It prints the present state first. Each line is `put KEY VALUE` or `delete KEY`, \
with tabs between. With --json each state is one line, whose `changes` happened together. Changes \
that follow each other closely may come as one. It outlasts any outage of the cluster.

Examples:
  circlet kv watch leader
  circlet kv watch app/ --prefix --json"
)]
pub(super) struct Watch {
    key: OsString,
    /// Follow all keys that begin with it
    #[arg(long)]
    prefix: bool,
    /// Stop after so many states beyond the first
    #[arg(long, value_name = "N")]
    changes: Option<u64>,
}

type State = BTreeMap<Key, Item>;

enum States {
    Key(Key, KeyWatch),
    Range(RangeWatch),
}

impl States {
    async fn next(&mut self) -> Result<State, ClientError> {
        Ok(match self {
            Self::Key(key, watch) => {
                let item = Some(watch.next().await?).filter(|item| item.value.is_some());
                item.map(|item| (key.clone(), item)).into_iter().collect()
            }
            Self::Range(watch) => watch.next().await?.entries.into_iter().collect(),
        })
    }
}

pub(super) async fn run(client: &Contact, args: Watch, as_json: bool) -> Result<Exit> {
    let key = bytes(args.key);
    let mut states = match args.prefix {
        true => States::Range(client.watch_range(KeyRange::prefix(key))),
        false => States::Key(key.clone(), client.watch(key)),
    };
    let mut before = State::new();
    for number in 0..=args.changes.unwrap_or(u64::MAX) {
        let state = loop {
            match states.next().await {
                Err(error) if number > 0 && error.allows_failover() => {
                    eprintln!("warning: changes may be late: {error}");
                }
                result => break client.explain(result).await?,
            }
        };
        if !print_while_read(describe(&before, &state, as_json).as_bytes())? {
            break;
        }
        before = state;
    }
    Ok(Exit::Valid)
}

fn describe(before: &State, after: &State, as_json: bool) -> String {
    let absent = Item::default();
    let gone = before.keys().filter(|key| !after.contains_key(*key));
    let mut changes: BTreeMap<_, _> = gone.map(|key| (key, &absent)).collect();
    changes.extend(
        after
            .iter()
            .filter(|(key, it)| before.get(*key) != Some(it)),
    );
    let changes = changes.into_iter();
    if as_json {
        let changes: Vec<_> = changes.map(|(key, it)| entry(key, it, true)).collect();
        return format!("{}\n", json!({ "changes": changes }));
    }
    let text = |(key, item): (&Key, &Item)| {
        let verb = item.value.as_ref().map_or("delete", |_| "put");
        format!("{verb}\t{}", line(key, item.value.clone()))
    };
    changes.map(text).collect()
}
