//! The answer to a request that was carried out.

use circlet_http::header::HeaderValue;
use circlet_http::{Bytes, Response, StatusCode, response};
use serde_json::Value;

pub(crate) struct Reply {
    status: StatusCode,
    content: Content,
    index: Option<u64>,
}

enum Content {
    Json(Value),
    Raw(Bytes),
}

impl Reply {
    pub(crate) fn json(value: impl Into<Value>) -> Self {
        Self::of(Content::Json(value.into()))
    }

    pub(crate) fn raw(bytes: Bytes) -> Self {
        Self::of(Content::Raw(bytes))
    }

    pub(crate) fn absent() -> Self {
        Self::raw(Bytes::new()).with_status(StatusCode::NOT_FOUND)
    }

    fn of(content: Content) -> Self {
        Self {
            status: StatusCode::OK,
            content,
            index: None,
        }
    }

    pub(crate) fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub(crate) fn at(self, index: u64) -> Self {
        Self {
            index: Some(index),
            ..self
        }
    }

    pub(crate) fn into_response(self, is_pretty: bool) -> Response {
        const JSON: &str = "application/json";
        let mut response = match self.content {
            Content::Json(value) if is_pretty => {
                response(self.status, JSON, format!("{value:#}\n"))
            }
            Content::Json(value) => response(self.status, JSON, value.to_string()),
            Content::Raw(bytes) => response(self.status, "text/plain", bytes),
        };
        let headers = response.headers_mut();
        headers.extend(self.index.map(|index| {
            (
                circlet_http::header::HeaderName::from_static("x-consul-index"),
                index.into(),
            )
        }));
        let fixed = [
            // Clients fail without these two.
            ("x-consul-knownleader", "true"),
            ("x-consul-lastcontact", "0"),
            // A stored value may be anyone's, so no browser may run it.
            ("x-content-type-options", "nosniff"),
            ("content-security-policy", "sandbox"),
        ];
        for (name, value) in fixed {
            headers.insert(name, HeaderValue::from_static(value));
        }
        response
    }
}
