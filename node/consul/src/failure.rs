//! Why a request was not carried out, and the status that says so.
//!
//! Consul's clients send a request again after 500 and after no other status. So 500 is for what is
//! safe and worth trying again, and an unknown outcome is 504.

use circlet_client::{ClientError, TxnError};
use circlet_http::header::HeaderValue;
use circlet_http::{Response, StatusCode, response};

pub(crate) type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Debug)]
pub(crate) struct Failure {
    status: StatusCode,
    text: String,
    may_take_effect: bool,
}

impl Failure {
    /// For a request that has had no effect.
    pub(crate) fn new(status: StatusCode, text: impl ToString) -> Self {
        Self {
            status,
            text: text.to_string(),
            may_take_effect: false,
        }
    }

    pub(crate) fn bad(text: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, text)
    }

    pub(crate) fn try_again(text: impl ToString) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, text)
    }

    /// For an update that does no harm if it happens twice.
    pub(crate) fn repeatable(error: ClientError) -> Self {
        let mut failure = Self::from(error);
        if failure.may_take_effect {
            failure.status = StatusCode::INTERNAL_SERVER_ERROR;
        }
        failure
    }

    pub(crate) fn into_response(self) -> Response {
        let mut response = response(self.status, "text/plain; charset=utf-8", self.text + "\n");
        let outcome = if self.may_take_effect {
            "unknown"
        } else {
            "none"
        };
        let headers = response.headers_mut();
        headers.insert("x-circlet-effect", HeaderValue::from_static(outcome));
        response
    }
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        use TxnError::*;
        match error {
            _ if !error.is_definite() => Self {
                status: StatusCode::GATEWAY_TIMEOUT,
                text: format!("outcome unknown: {error}"),
                may_take_effect: true,
            },
            ClientError::Txn(
                KeyTooLong | ValueTooLong | TxnTooLarge | ReadTooLarge | TooManyRanges
                | RangeTooLarge,
            ) => Self::new(StatusCode::PAYLOAD_TOO_LARGE, error),
            ClientError::Txn(Unsupported) => Self::new(StatusCode::NOT_IMPLEMENTED, error),
            _ => Self::try_again(error),
        }
    }
}
