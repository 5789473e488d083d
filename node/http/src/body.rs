//! Responses and their bodies.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::StatusCode;
use hyper::body::{Frame, SizeHint};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;

use crate::CHUNK_BYTES;

/// A response, with its headers.
pub type Response = hyper::Response<Body>;

/// Bytes of a known length.
pub struct Body {
    source: Pin<Box<dyn AsyncRead + Send>>,
    bytes_left: u64,
    /// How much memory the source takes, until all of it is sent.
    pub(crate) bytes_held: usize,
    pub(crate) room: Option<OwnedSemaphorePermit>,
}

impl Body {
    /// The first `length` bytes of `source`.
    pub fn read_from(source: impl AsyncRead + Send + 'static, length: u64) -> Self {
        Self {
            source: Box::pin(source),
            bytes_left: length,
            bytes_held: 0,
            room: None,
        }
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        let length = bytes.len();
        Self {
            bytes_held: length,
            ..Self::read_from(io::Cursor::new(bytes), length as u64)
        }
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Bytes::from(text).into()
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let mut chunk = vec![0; self.bytes_left.min(CHUNK_BYTES as u64) as usize];
        let mut buffer = ReadBuf::new(&mut chunk);
        ready!(self.source.as_mut().poll_read(context, &mut buffer))?;
        let length = buffer.filled().len();
        chunk.truncate(length);
        self.bytes_left -= length as u64;
        Poll::Ready((length > 0).then(|| Ok(Frame::data(chunk.into()))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.bytes_left)
    }
}

/// A response with this status, content type and body.
pub fn response(status: StatusCode, kind: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let kind = HeaderValue::from_static(kind);
    response.headers_mut().insert(CONTENT_TYPE, kind);
    response
}
