//! What a transaction read, as text or JSON.

use anyhow::{Context, Result};
use circlet_node::{Item, Key, Listing, Op, Outcome, Txn};
use serde_json::{Value, json};

use crate::cli::{print, print_bytes, print_json};

/// What one operation read.
enum Found<'a> {
    Item(&'a Key, &'a Item),
    /// With its prefix.
    Listing(&'a Key, Listing),
    Count(&'a Key, u64),
}

/// Each value as it is, and then `ending`. An absent one is empty, and noted on standard error.
pub(super) fn text(txn: &Txn, outcome: &Outcome, ending: &str) -> Result<()> {
    if !outcome.guards_held {
        eprintln!("a guard did not hold");
    }
    for found in reads(txn, outcome)? {
        match found {
            Found::Item(key, item) => {
                if item.value.is_none() {
                    eprintln!("{:?} has no value", String::from_utf8_lossy(key));
                }
                // With several keys, the lines must still match them.
                if item.value.is_some() || outcome.reads.len() > 1 {
                    let value = item.value.as_deref().unwrap_or_default();
                    print_bytes(&[value, ending.as_bytes()].concat())?;
                }
            }
            Found::Listing(_, listing) => {
                let lines = (listing.entries.into_iter()).map(|(key, it)| line(&key, it.value));
                print_bytes(lines.collect::<String>().as_bytes())?;
            }
            Found::Count(_, count) => print(count)?,
        }
    }
    Ok(())
}

pub(super) fn json(txn: &Txn, outcome: &Outcome) -> Result<()> {
    let describe = |found| match found {
        Found::Item(key, item) => entry(key, item, true),
        Found::Count(prefix, count) => json!({ "prefix": encode(prefix), "count": count }),
        Found::Listing(prefix, listing) => {
            let entries = listing.entries.iter();
            json!({
                "prefix": encode(prefix),
                "entries": Vec::from_iter(entries.map(|(key, item)| entry(key, item, true))),
                "fingerprint": listing.fingerprint().to_string(),
            })
        }
    };
    let reads: Vec<_> = reads(txn, outcome)?.into_iter().map(describe).collect();
    print_json(&json!({ "guards_held": outcome.guards_held, "reads": reads }))
}

pub(super) fn entry(key: &Key, item: &Item, with_value: bool) -> Value {
    let mut entry = json!({ "key": encode(key), "version": item.version.to_string() });
    if with_value {
        entry["value"] = item.value.as_deref().map(encode).into();
    }
    entry
}

/// A string if it is UTF-8, and otherwise an array of bytes.
pub(super) fn encode(bytes: &[u8]) -> Value {
    str::from_utf8(bytes).map_or_else(|_| json!(bytes), Value::from)
}

/// A key, and after a tab its value, as one line whatever they hold.
pub(super) fn line(key: &Key, value: Option<circlet_node::Value>) -> String {
    let mut line = String::new();
    escape(key, &mut line);
    if let Some(value) = value {
        line.push('\t');
        escape(&value, &mut line);
    }
    line + "\n"
}

fn escape(bytes: &[u8], line: &mut String) {
    let escaped = |bytes: &[u8]| bytes.escape_ascii().to_string();
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter.is_control() || letter == '\\' {
                true => *line += &escaped(letter.encode_utf8(&mut [0; 4]).as_bytes()),
                false => line.push(letter),
            }
        }
        *line += &escaped(chunk.invalid());
    }
}

fn reads<'a>(txn: &'a Txn, outcome: &'a Outcome) -> Result<Vec<Found<'a>>> {
    let branch = if outcome.guards_held {
        &txn.then
    } else {
        &txn.otherwise
    };
    let mut items = outcome.reads.iter();
    let count = |item: &Item| str::from_utf8(item.value.as_ref()?).ok()?.parse().ok();
    let found = branch.iter().filter_map(|op| {
        Some(match op {
            Op::Read(key) => items.next().map(|item| Found::Item(key, item)),
            Op::List(range, _) => {
                (items.next().and_then(Listing::of)).map(|it| Found::Listing(range.start(), it))
            }
            Op::Count(range) => {
                (items.next().and_then(count)).map(|it| Found::Count(range.start(), it))
            }
            _ => return None,
        })
    });
    let found: Option<_> = found.collect();
    found.context("a node's answer does not fit the transaction")
}
