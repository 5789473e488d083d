//! A session is an owner, whose note holds what Consul's clients said of it.
//!
//! One with a lock-delay has a second owner, its shadow, which outlives it by that long. The shadow
//! owns a [bar](crate::kv) on each key that the session locks.

use std::time::Duration;

use circlet_client::{Fate, Item, Op, OwnerId, OwnerRecord, Value};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::routes::NODE_NAME;

/// These begin the notes, and have the format's version.
const SESSION: &[u8] = b"consul-session-1 ";
const SHADOW: &[u8] = b"consul-shadow-1";

/// What a session was created with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub(super) name: String,
    pub(super) node: String,
    /// As the client wrote it.
    pub(super) ttl: String,
    pub(super) lock_delay: Duration,
    pub(super) deletes: bool,
}

/// One that lives.
#[derive(Clone, Debug)]
pub(crate) struct Session {
    pub(crate) id: OwnerId,
    pub(super) terms: Terms,
    index: u64,
}

pub(crate) fn shadow_of(id: OwnerId) -> OwnerId {
    (u128::from(id) ^ 1 << 127).into()
}

pub(crate) fn lives(record: &Item) -> bool {
    OwnerRecord::of(record).is_some_and(|record| !record.has_ended)
}

pub(super) fn begin_shadow(id: OwnerId, ttl: Option<Duration>) -> Op {
    Op::Begin(shadow_of(id), ttl, Value::from_static(SHADOW))
}

impl Terms {
    pub(super) fn note(&self) -> Value {
        [SESSION, json!(self).to_string().as_bytes()]
            .concat()
            .into()
    }
}

impl Session {
    /// An owner that another client has begun is a session too, without a name or a lock-delay.
    pub(crate) fn of(id: OwnerId, item: &Item) -> Option<Self> {
        let record = OwnerRecord::of(item).filter(|it| !it.has_ended && it.note != SHADOW)?;
        let note = record.note.strip_prefix(SESSION);
        let terms = note.and_then(|note| serde_json::from_slice(note).ok());
        let terms = terms.unwrap_or_else(|| Terms {
            name: String::new(),
            node: NODE_NAME.into(),
            ttl: record
                .ttl
                .map_or(String::new(), |ttl| format!("{}s", ttl.as_secs_f64())),
            lock_delay: Duration::ZERO,
            deletes: true,
        });
        Some(Self {
            id,
            terms,
            index: item.version.number(),
        })
    }

    pub(crate) fn fate(&self) -> Fate {
        if self.terms.deletes {
            Fate::Delete
        } else {
            Fate::Keep
        }
    }

    pub(crate) fn has_shadow(&self) -> bool {
        !self.terms.lock_delay.is_zero()
    }

    pub(super) fn to_json(&self) -> serde_json::Value {
        json!({
            "ID": self.id.to_string(),
            "Name": self.terms.name,
            "Node": self.terms.node,
            "LockDelay": self.terms.lock_delay.as_nanos() as u64,
            "Behavior": if self.terms.deletes { "delete" } else { "release" },
            "TTL": self.terms.ttl,
            "Checks": [],
            "NodeChecks": [],
            "ServiceChecks": null,
            "CreateIndex": self.index,
            "ModifyIndex": self.index,
        })
    }
}
