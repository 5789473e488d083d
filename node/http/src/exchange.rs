//! One request and its response, within the limits.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use hyper::body::{Body as _, Incoming};
use hyper::header::{CONNECTION, HeaderValue};
use hyper::{Method, StatusCode};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::{CHUNK_BYTES, Handler, Limits, Response, response};

/// The memory for all the bodies that are longer than a chunk, of requests and responses together.
const ROOM_BYTES: usize = 128 << 20;

pub(crate) struct Exchanges {
    limits: Limits,
    handler: Handler,
    room: Arc<Semaphore>,
}

enum Unread {
    TooLong,
    NoRoom,
    Broken,
}

impl Exchanges {
    pub(crate) fn new(limits: Limits, handler: Handler) -> Self {
        let room = Arc::new(Semaphore::new(ROOM_BYTES));
        Self {
            limits,
            handler,
            room,
        }
    }

    /// An error closes the connection.
    pub(crate) async fn answer(&self, request: hyper::Request<Incoming>) -> io::Result<Response> {
        let (head, body) = request.into_parts();
        let (body, room) = match timeout(self.limits.request_time, self.read(body)).await {
            Ok(Ok(read)) => read,
            Ok(Err(unread)) => return Ok(self.refuse(unread)),
            Err(_) => {
                return Ok(refusal(
                    StatusCode::REQUEST_TIMEOUT,
                    "the body came too slowly",
                ));
            }
        };
        let only_reads = matches!(head.method, Method::GET | Method::HEAD);
        let mut response = (self.handler)(head, body).await;
        drop(room);
        match self.room_for(response.body().bytes_held) {
            Ok(room) => response.body_mut().room = room,
            Err(unread) if only_reads => return Ok(self.refuse(unread)),
            // A refusal would say that it had no effect.
            Err(_) => return Err(io::ErrorKind::OutOfMemory.into()),
        }
        Ok(response)
    }

    async fn read(
        &self,
        mut body: Incoming,
    ) -> Result<(Bytes, Option<OwnedSemaphorePermit>), Unread> {
        let most = self.limits.body_bytes;
        let length = body.size_hint().exact().unwrap_or(most as u64);
        if length > most as u64 {
            return Err(Unread::TooLong);
        }
        let (mut bytes, room) = (Vec::new(), self.room_for(length as usize)?);
        while let Some(frame) = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {
            let data = frame
                .map_err(|_| Unread::Broken)?
                .into_data()
                .unwrap_or_default();
            if bytes.len() + data.len() > most {
                return Err(Unread::TooLong);
            }
            bytes.extend_from_slice(&data);
        }
        Ok((bytes.into(), room))
    }

    fn room_for(&self, bytes: usize) -> Result<Option<OwnedSemaphorePermit>, Unread> {
        if bytes <= CHUNK_BYTES {
            return Ok(None);
        }
        let room = self
            .room
            .clone()
            .try_acquire_many_owned(bytes.min(ROOM_BYTES) as u32);
        room.map(Some).map_err(|_| Unread::NoRoom)
    }

    fn refuse(&self, unread: Unread) -> Response {
        match unread {
            Unread::TooLong => refusal(
                StatusCode::PAYLOAD_TOO_LARGE,
                &format!("the body is longer than {} bytes", self.limits.body_bytes),
            ),
            Unread::NoRoom => refusal(
                StatusCode::TOO_MANY_REQUESTS,
                "too many long bodies are under way",
            ),
            Unread::Broken => refusal(
                StatusCode::BAD_REQUEST,
                "the body is malformed or cut short",
            ),
        }
    }
}

fn refusal(status: StatusCode, why: &str) -> Response {
    let mut response = response(status, "text/plain; charset=utf-8", format!("{why}\n"));
    let close = HeaderValue::from_static("close");
    response.headers_mut().insert(CONNECTION, close);
    response
}
