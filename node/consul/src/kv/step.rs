//! One operation of a transaction. A plain PUT or DELETE is a transaction of one.

use base64::prelude::{BASE64_STANDARD, Engine};
use circlet_client::{Key, Value};
use circlet_http::StatusCode;
use serde_json::value::RawValue;

use super::entry::Fetch;
use crate::failure::{Failure, Result};
use crate::json::{self, Fields};

const MOST_STEPS: usize = 64;

/// Each has the index or the session that it needs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Verb {
    Set,
    Cas(u64),
    Lock(String),
    Unlock(String),
    Get,
    GetOrEmpty,
    GetTree,
    CheckIndex(u64),
    CheckSession(String),
    CheckNotExists,
    Delete,
    DeleteCas(u64),
    DeleteTree,
}

pub(super) struct Step {
    pub(super) verb: Verb,
    pub(super) key: Key,
    pub(super) value: Value,
    pub(super) flags: u64,
}

impl Step {
    pub(super) fn new(verb: Verb, key: Key) -> Result<Self> {
        let step = Self {
            verb,
            key,
            value: Value::new(),
            flags: 0,
        };
        if step.key.is_empty() && !step.is_on_tree() {
            return Err(Failure::bad("Missing key name"));
        }
        Ok(step)
    }

    /// Reads the body of `/v1/txn`.
    pub(super) fn list(body: &[u8]) -> Result<Vec<Self>> {
        let steps: Vec<&RawValue> = json::parse("the transaction", body)?;
        if steps.len() > MOST_STEPS {
            let why = format!("the transaction has more than {MOST_STEPS} operations");
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, why));
        }
        steps.into_iter().map(Self::parse).collect()
    }

    fn parse(json: &RawValue) -> Result<Self> {
        let mut outer = Fields::of("an operation", json.get().as_bytes())?;
        let inner: Option<&RawValue> = outer.take("KV")?;
        outer.finish()?;
        let inner = inner.ok_or_else(|| Failure::bad("an operation has no KV"))?;
        let mut fields = Fields::of("KV", inner.get().as_bytes())?;
        let index = fields.take("Index")?.unwrap_or(0);
        let session = fields.take("Session")?.unwrap_or_default();
        let verb = match &*fields.take::<String>("Verb")?.unwrap_or_default() {
            "set" => Verb::Set,
            "cas" => Verb::Cas(index),
            "lock" => Verb::Lock(session),
            "unlock" => Verb::Unlock(session),
            "get" => Verb::Get,
            "get-or-empty" => Verb::GetOrEmpty,
            "get-tree" => Verb::GetTree,
            "check-index" => Verb::CheckIndex(index),
            "check-session" => Verb::CheckSession(session),
            "check-not-exists" => Verb::CheckNotExists,
            "delete" => Verb::Delete,
            "delete-cas" => Verb::DeleteCas(index),
            "delete-tree" => Verb::DeleteTree,
            other => return Err(Failure::bad(format!("there is no verb {other:?}"))),
        };
        let key = super::key(fields.take::<String>("Key")?.unwrap_or_default().into())?;
        let value = BASE64_STANDARD.decode(fields.take::<String>("Value")?.unwrap_or_default());
        let value = value.map_err(|error| Failure::bad(format!("Value is not base64: {error}")))?;
        let flags = fields.take("Flags")?.unwrap_or(0);
        fields.finish()?;
        Ok(Self {
            value: value.into(),
            flags,
            ..Self::new(verb, key)?
        })
    }

    pub(super) fn is_on_tree(&self) -> bool {
        matches!(self.verb, Verb::GetTree | Verb::DeleteTree)
    }

    pub(super) fn writes(&self) -> bool {
        use Verb::*;
        matches!(
            self.verb,
            Set | Cas(_) | Lock(_) | Unlock(_) | Delete | DeleteCas(_) | DeleteTree
        )
    }

    /// What it adds to the results.
    pub(super) fn fetch(&self) -> Option<Fetch> {
        let key = self.key.clone();
        match self.verb {
            Verb::Get => Some(Fetch::Key(key)),
            Verb::GetOrEmpty => Some(Fetch::KeyOrEmpty(key)),
            Verb::GetTree => Some(Fetch::Tree(key)),
            Verb::CheckNotExists | Verb::Delete | Verb::DeleteCas(_) | Verb::DeleteTree => None,
            _ => Some(Fetch::WithoutValue(key)),
        }
    }
}
