//! A request's query string. Whatever no handler takes from it is refused.

use std::collections::BTreeMap;

use crate::failure::{Failure, Result};

pub(crate) const DATACENTER: &str = "dc1";

pub(crate) struct Params {
    left: BTreeMap<String, String>,
    pub(crate) is_pretty: bool,
}

impl Params {
    pub(crate) fn of(query: &str) -> Result<Self> {
        let left = form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect();
        let mut params = Self {
            left,
            is_pretty: false,
        };
        params.is_pretty = params.flag("pretty");
        // Every read is consistent, which also does for one that may be stale. A token means
        // nothing, as at a Consul without ACLs.
        for name in ["consistent", "stale", "token"] {
            params.flag(name);
        }
        match params.text("dc").as_deref() {
            None | Some("" | DATACENTER) => Ok(params),
            Some(_) => Err(Failure::bad(format!("the only datacenter is {DATACENTER}"))),
        }
    }

    pub(crate) fn text(&mut self, name: &str) -> Option<String> {
        self.left.remove(name)
    }

    /// As in Consul, its value does not matter.
    pub(crate) fn flag(&mut self, name: &str) -> bool {
        self.text(name).is_some()
    }

    pub(crate) fn number(&mut self, name: &str) -> Result<Option<u64>> {
        let bad = |_| Failure::bad(format!("{name} must be an unsigned 64-bit integer"));
        self.text(name)
            .map(|text| text.parse().map_err(bad))
            .transpose()
    }

    pub(crate) fn finish(&self) -> Result<()> {
        match self.left.keys().next() {
            Some(name) => Err(Failure::bad(format!(
                "the parameter {name:?} is not supported here"
            ))),
            None => Ok(()),
        }
    }
}
