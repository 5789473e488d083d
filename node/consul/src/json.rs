//! Reading JSON objects as Consul does, where the case of a field's name does not matter.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::failure::{Failure, Result};

/// The fields that have yet to be taken, by their names in lower case.
pub(crate) struct Fields<'a>(BTreeMap<String, &'a RawValue>);

pub(crate) fn parse<'a, T: Deserialize<'a>>(what: &str, json: &'a [u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(|error| Failure::bad(format!("{what}: {error}")))
}

impl<'a> Fields<'a> {
    pub(crate) fn of(what: &str, json: &'a [u8]) -> Result<Self> {
        let fields = parse::<BTreeMap<String, &RawValue>>(what, json)?.into_iter();
        Ok(Self(
            fields
                .map(|(name, value)| (name.to_lowercase(), value))
                .collect(),
        ))
    }

    /// Null is the same as absent.
    pub(crate) fn take<T: Deserialize<'a>>(&mut self, name: &str) -> Result<Option<T>> {
        let value = self.0.remove(&name.to_lowercase());
        value.map_or(Ok(None), |value| parse(name, value.get().as_bytes()))
    }

    /// Refuses the other fields, but for empty ones, which clients send for what they do not use.
    pub(crate) fn finish(self) -> Result<()> {
        let is_empty = |value: &RawValue| {
            let text: String = value.get().split_whitespace().collect();
            matches!(&*text, "null" | "\"\"" | "[]" | "{}" | "0")
        };
        match self.0.iter().find(|(_, value)| !is_empty(value)) {
            Some((name, _)) => Err(Failure::bad(format!("the field {name:?} is not supported"))),
            None => Ok(()),
        }
    }
}
