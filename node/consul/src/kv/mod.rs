//! `/v1/kv/` and `/v1/txn`.
//!
//! Keys and values are the store's own. What else Consul knows of a key is in up to three records
//! in the reserved part of the key space, of which a plain key has none:
//!
//! - the store's record of who holds it,
//! - its *extras*, which are its flags and how often it was locked, and
//! - its *bar*, which names the session that locked it last, and outlives that by the lock-delay.

mod commit;
mod entry;
mod plan;
mod step;

use circlet_client::{Client, Guard, Key, KeyRange, Listing, Op, Txn, Value, Version};
use circlet_http::StatusCode;
use serde_json::json;

use self::commit::{Answer, commit};
use self::entry::{Entry, Fetch};
use self::plan::Refusal;
use self::step::{Step, Verb};
use crate::blocking::Blocking;
use crate::failure::{Failure, Result};
use crate::params::Params;
use crate::reply::Reply;

/// It leaves room for the prefixes of a key's records, and of their owners' records of them.
const MOST_KEY_BYTES: usize = 4000;

/// The index of every key that has no value. No version has this number, and clients cannot use 0.
const ABSENT: u64 = 1;

/// Checks a key or a prefix.
pub(crate) fn key(bytes: Vec<u8>) -> Result<Key> {
    if bytes.len() > MOST_KEY_BYTES {
        let why = format!("a key is longer than {MOST_KEY_BYTES} bytes");
        return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, why));
    } else if !KeyRange::prefix("").contains(&bytes) {
        return Err(Failure::bad("this key is reserved for the store"));
    }
    Ok(bytes.into())
}

pub(crate) async fn get(
    client: &Client,
    key: Key,
    blocking: Blocking<'_>,
    params: &mut Params,
) -> Result<Reply> {
    let (recurse, separator) = (params.flag("recurse"), params.text("separator"));
    if params.flag("keys") {
        params.finish()?;
        return get_keys(client, key, &separator.unwrap_or_default(), blocking).await;
    } else if recurse {
        params.finish()?;
        return get_tree(client, key, blocking).await;
    }
    let is_raw = params.flag("raw");
    params.finish()?;
    let step = Step::new(Verb::Get, key)?;
    let (key, fetch) = (step.key.clone(), Fetch::Key(step.key));
    let seen = match blocking.index {
        0 => None,
        ABSENT => Some(Version::default()),
        index => Some(Version::from_number(index)),
    };
    let outcome = match seen {
        Some(seen) => {
            blocking
                .read_unless(client, Guard::Version(key, seen), &fetch.ops())
                .await?
        }
        None => client.execute(Txn::new(fetch.ops())).await?,
    };
    let Some(entry) = fetch.entries(&mut outcome.reads.into_iter()).pop() else {
        return Ok(Reply::absent().at(ABSENT));
    };
    let index = entry.index;
    Ok(if is_raw {
        Reply::raw(entry.value)
    } else {
        Reply::json([entry.to_json()])
    }
    .at(index))
}

async fn get_tree(client: &Client, prefix: Key, blocking: Blocking<'_>) -> Result<Reply> {
    let (range, fetch) = (KeyRange::prefix(prefix.clone()), Fetch::Tree(prefix));
    let (found, index) = blocking
        .read_range(client, &range, &fetch.ops(), digest)
        .await?;
    let entries = fetch.entries(&mut found.into_iter());
    Ok(listed(entries.iter().map(Entry::to_json).collect()).at(index))
}

async fn get_keys(
    client: &Client,
    prefix: Key,
    separator: &str,
    blocking: Blocking<'_>,
) -> Result<Reply> {
    let range = KeyRange::prefix(prefix.clone());
    let reads = [Op::ListKeys(range.clone(), None)];
    let (found, index) = blocking.read_range(client, &range, &reads, digest).await?;
    let listing = found.first().and_then(Listing::of).unwrap_or_default();
    let shorten = |key: &Key| {
        let mut ends =
            (prefix.len() + separator.len()..=key.len()).filter(|_| !separator.is_empty());
        let end = ends.find(|end| key[..*end].ends_with(separator.as_bytes()));
        String::from_utf8_lossy(&key[..end.unwrap_or(key.len())]).into()
    };
    let mut names: Vec<_> = listing
        .entries
        .iter()
        .map(|(key, _)| shorten(key))
        .collect();
    names.dedup();
    // Consul finds the root even when it is empty.
    let is_root = prefix.is_empty();
    Ok(if is_root {
        Reply::json(names)
    } else {
        listed(names)
    }
    .at(index))
}

/// A key's records change only when it does.
fn digest(listing: &Listing) -> u32 {
    u128::from(listing.fingerprint()) as u32
}

fn listed(found: Vec<serde_json::Value>) -> Reply {
    if found.is_empty() {
        Reply::absent()
    } else {
        Reply::json(found)
    }
}

pub(crate) async fn put(
    client: &Client,
    key: Key,
    value: Value,
    params: &mut Params,
) -> Result<Reply> {
    let verb = match (
        params.number("cas")?,
        params.text("acquire"),
        params.text("release"),
    ) {
        (None, None, None) => Verb::Set,
        (Some(index), None, None) => Verb::Cas(index),
        (None, Some(session), None) => Verb::Lock(session),
        (None, None, Some(session)) => Verb::Unlock(session),
        _ => return Err(Failure::bad("cas, acquire and release exclude each other")),
    };
    let flags = params.number("flags")?.unwrap_or(0);
    params.finish()?;
    update(
        client,
        Step {
            value,
            flags,
            ..Step::new(verb, key)?
        },
    )
    .await
}

pub(crate) async fn delete(client: &Client, key: Key, params: &mut Params) -> Result<Reply> {
    let verb = match (params.number("cas")?, params.flag("recurse")) {
        (None, false) => Verb::Delete,
        (Some(index), false) => Verb::DeleteCas(index),
        (None, true) => Verb::DeleteTree,
        (Some(_), true) => return Err(Failure::bad("cas and recurse exclude each other")),
    };
    params.finish()?;
    update(client, Step::new(verb, key)?).await
}

async fn update(client: &Client, step: Step) -> Result<Reply> {
    match commit(client, &[step], Answer::Nothing).await? {
        // Patroni knows it by this status, and by the text's start.
        Err((_, refusal @ Refusal::InvalidSession(_))) => Err(Failure::try_again(refusal)),
        verdict => Ok(Reply::json(verdict.is_ok())),
    }
}

pub(crate) async fn txn(client: &Client, body: &[u8]) -> Result<Reply> {
    let steps = Step::list(body)?;
    Ok(match commit(client, &steps, Answer::Entries).await? {
        Ok(entries) => {
            let results: Vec<_> = entries
                .iter()
                .map(|it| json!({"KV": it.to_json()}))
                .collect();
            Reply::json(json!({"Results": results, "Errors": null}))
        }
        Err((place, refusal)) => {
            let key = String::from_utf8_lossy(&steps[place].key);
            let error = json!({"OpIndex": place, "What": format!("key {key:?}: {refusal}")});
            Reply::json(json!({"Results": null, "Errors": [error]}))
                .with_status(StatusCode::CONFLICT)
        }
    })
}
