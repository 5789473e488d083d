//! `/v1/session/`.

mod record;

use std::ops::RangeInclusive;
use std::time::Duration;

use circlet_client::{
    Client, ClientError, Guard, KeyRange, Listing, Op, Outcome, OwnerId, Txn, TxnError,
};
use circlet_http::StatusCode;
use serde_json::{Value, json};

pub(crate) use self::record::{Session, lives, shadow_of};
use self::record::{Terms, begin_shadow};
use crate::blocking::Blocking;
use crate::duration;
use crate::failure::{Failure, Result};
use crate::json::Fields;
use crate::reply::Reply;
use crate::routes::NODE_NAME;

pub(crate) const TTLS: RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(86_400);
const USUAL_LOCK_DELAY: Duration = Duration::from_secs(15);
const LONGEST_LOCK_DELAY: Duration = Duration::from_secs(60);
const MOST_BODY_BYTES: usize = 4 << 10;

/// Consul lets a session live for twice its TTL, and Patroni counts on that for its safety. Nodes
/// add a ninth to an owner's time, which makes this twice.
const TTL_FACTOR: f64 = 1.8;

/// How long `destroy` waits for the nodes to see to the session's keys.
const REAPED_WITHIN: Duration = Duration::from_secs(5);

pub(crate) enum Selection {
    All,
    /// `None` for what cannot be an id.
    Id(Option<OwnerId>),
    Node(String),
}

pub(crate) async fn create(client: &Client, body: &[u8]) -> Result<Reply> {
    let (terms, ttl) = read_terms(body)?;
    let (id, ttl) = (
        OwnerId::from(rand::random::<u128>()),
        ttl.map(|ttl| ttl.mul_f64(TTL_FACTOR)),
    );
    let mut ops = vec![Op::Begin(id, ttl, terms.note())];
    if !terms.lock_delay.is_zero() {
        ops.push(begin_shadow(id, ttl.map(|ttl| ttl + terms.lock_delay)));
    }
    insist(client, Txn::new(ops))
        .await
        .map_err(Failure::repeatable)?;
    Ok(Reply::json(json!({"ID": id.to_string()})))
}

fn read_terms(body: &[u8]) -> Result<(Terms, Option<Duration>)> {
    if body.len() > MOST_BODY_BYTES {
        let why = format!("a session's description is longer than {MOST_BODY_BYTES} bytes");
        return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, why));
    }
    let body = if matches!(body.trim_ascii(), b"" | b"null") {
        b"{}"
    } else {
        body
    };
    let mut fields = Fields::of("the session", body)?;
    for name in ["Checks", "NodeChecks", "ServiceChecks"] {
        if fields
            .take::<Vec<Value>>(name)?
            .is_some_and(|checks| !checks.is_empty())
        {
            return Err(Failure::bad(
                "there are no health checks: give the session a TTL",
            ));
        }
    }
    let lock_delay = match fields.take("LockDelay")? {
        None => Some(USUAL_LOCK_DELAY),
        Some(Value::String(text)) => duration::parse(&text),
        // Consul's rule for a bare number.
        Some(number) => number.as_u64().map(|number| match number {
            ..1000 => Duration::from_secs(number),
            _ => Duration::from_nanos(number),
        }),
    };
    let lock_delay = lock_delay.filter(|delay| *delay <= LONGEST_LOCK_DELAY);
    let terms = Terms {
        name: fields.take("Name")?.unwrap_or_default(),
        node: fields
            .take("Node")?
            .filter(|it: &String| !it.is_empty())
            .unwrap_or(NODE_NAME.into()),
        ttl: fields.take("TTL")?.unwrap_or_default(),
        lock_delay: lock_delay.ok_or_else(|| Failure::bad("LockDelay must be from 0s to 60s"))?,
        deletes: match fields.take::<String>("Behavior")?.as_deref() {
            None | Some("" | "release") => false,
            Some("delete") => true,
            Some(_) => return Err(Failure::bad("Behavior must be release or delete")),
        },
    };
    fields.finish()?;
    match duration::parse(&terms.ttl) {
        _ if terms.ttl.is_empty() => Ok((terms, None)),
        Some(Duration::ZERO) => Ok((terms, None)),
        Some(ttl) if TTLS.contains(&ttl) => Ok((terms, Some(ttl))),
        _ => Err(Failure::bad(format!(
            "Invalid Session TTL {:?}: it must be from 1s to 24h",
            terms.ttl
        ))),
    }
}

pub(crate) async fn renew(client: &Client, name: &str) -> Result<Reply> {
    let gone = || {
        Failure::new(
            StatusCode::NOT_FOUND,
            format!("Session id '{name}' not found"),
        )
    };
    let id: OwnerId = name.parse().map_err(|_| gone())?;
    let (shadow, alone) = (shadow_of(id), vec![Op::Renew(id), Op::Read(id.key())]);
    let txn = Txn {
        guards: vec![Guard::Equals(shadow.key(), None)],
        otherwise: [&alone[..], &[Op::Renew(shadow)]].concat(),
        then: alone,
    };
    let outcome = match insist(client, txn).await {
        Err(ClientError::Txn(TxnError::OwnerEnded)) => return Err(gone()),
        result => result.map_err(Failure::repeatable)?,
    };
    let session = outcome
        .reads
        .first()
        .and_then(|record| Session::of(id, record));
    match session {
        // One whose shadow has gone had run out of time, and was about to be ended.
        Some(session) if session.has_shadow() != outcome.guards_held => {
            Ok(Reply::json([session.to_json()]))
        }
        _ => Err(gone()),
    }
}

pub(crate) async fn destroy(client: &Client, name: &str) -> Result<Reply> {
    let id: OwnerId = name.parse().map_err(Failure::bad)?;
    let mut record = client.execute(Txn::new([Op::Read(id.key())])).await?.reads;
    let record = record.pop().unwrap_or_default();
    if let Some(session) = Session::of(id, &record) {
        let mut then = vec![Op::End(id)];
        if session.has_shadow() {
            // The shadow keeps its keys, and from now on has only the delay to live.
            let shadow = begin_shadow(id, Some(session.terms.lock_delay));
            then.extend([Op::Delete(shadow_of(id).key()), shadow]);
        }
        // A renewal leaves the value as it is.
        let guards = vec![Guard::Equals(id.key(), record.value)];
        let txn = Txn {
            guards,
            then,
            otherwise: Vec::new(),
        };
        insist(client, txn).await.map_err(Failure::repeatable)?;
    } else if lives(&record) {
        // It is a shadow, which no client may cut short.
        return Ok(Reply::json(true));
    }
    // In Consul its keys are free by the time of the answer. The session is over in any case.
    let reaped = Txn {
        guards: vec![Guard::Equals(id.key(), None)],
        then: Vec::new(),
        otherwise: vec![Op::Wait(REAPED_WITHIN)],
    };
    let _ = client.execute(reaped).await;
    Ok(Reply::json(true))
}

pub(crate) async fn list(
    client: &Client,
    selection: Selection,
    blocking: Blocking<'_>,
) -> Result<Reply> {
    let range = match &selection {
        Selection::Id(Some(id)) => KeyRange::prefix(id.key()),
        Selection::Id(None) => KeyRange::new("", ""),
        _ => OwnerId::all(),
    };
    let sessions = |listing: &Listing| -> Vec<Session> {
        let all = listing.entries.iter();
        all.filter_map(|(key, record)| Session::of(OwnerId::of_key(key)?, record))
            .filter(|it| !matches!(&selection, Selection::Node(node) if *node != it.terms.node))
            .collect()
    };
    // Of the ids alone, since a renewal is no change.
    let digest = |listing: &Listing| {
        let ids = sessions(listing)
            .into_iter()
            .flat_map(|it| u128::from(it.id).to_be_bytes());
        xxhash_rust::xxh3::xxh3_64(&ids.collect::<Vec<_>>()) as u32
    };
    let reads = [Op::List(range.clone(), None)];
    let (found, index) = blocking.read_range(client, &range, &reads, digest).await?;
    let found = sessions(&found.first().and_then(Listing::of).unwrap_or_default());
    Ok(Reply::json(found.iter().map(Session::to_json).collect::<Value>()).at(index))
}

/// For an update that may happen twice. A holder that is told of a doubt gives its locks up, so the
/// loss of one node must not cause that.
async fn insist(client: &Client, txn: Txn) -> Result<Outcome, ClientError> {
    let doubt = match client.execute(txn.clone()).await {
        Err(error) if !error.is_definite() => error,
        result => return result,
    };
    client.execute(txn).await.map_err(|error| match error {
        ClientError::Txn(TxnError::OwnerEnded) => error,
        _ => doubt,
    })
}
