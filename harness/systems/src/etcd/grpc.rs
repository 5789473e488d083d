//! gRPC calls to one member, multiplexed on one HTTP/2 connection.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use bytes::{BufMut, Bytes, BytesMut};
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use http::uri::{Authority, Scheme};
use http::{HeaderMap, HeaderValue, Request, Uri};
use parking_lot::Mutex;
use prost::Message;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::Failure;

const WINDOW_BYTES: u32 = 16 << 20;
const MOST_REPLY_BYTES: usize = 16 << 20;
/// A flag for compression, and the length.
const PREFIX_BYTES: usize = 5;

/// The errors that etcd gives before it proposes a request, or when it changes nothing. Any other
/// may follow a commit, even [`OVER_QUOTA`].
const REFUSALS: [&str; 5] = [
    "etcdserver: requested lease not found",
    "etcdserver: no leader",
    "etcdserver: too many requests",
    "etcdserver: duplicate key given in txn request",
    "etcdserver: key is not provided",
];
/// These too, each with the flag that raises its limit.
const LIMITS: [(&str, &str); 2] = [
    ("etcdserver: request is too large", "--max-request-bytes"),
    (
        "etcdserver: too many operations in txn request",
        "--max-txn-ops",
    ),
];
const OVER_QUOTA: &str = "etcdserver: mvcc: database space exceeded";

pub(super) struct Channel {
    /// Where it connects, which may be a tunnel's entrance.
    entrance: SocketAddr,
    member: SocketAddr,
    authority: Authority,
    tls: Option<TlsConnector>,
    sender: Mutex<Option<SendRequest<Bytes>>>,
    connecting: tokio::sync::Mutex<()>,
}

impl Channel {
    pub(super) fn new(
        entrance: SocketAddr,
        member: SocketAddr,
        tls: Option<TlsConnector>,
    ) -> Result<Self> {
        Ok(Self {
            entrance,
            member,
            authority: member.to_string().parse()?,
            tls,
            sender: Mutex::default(),
            connecting: Default::default(),
        })
    }

    /// With `needs_leader`, a member that knows no leader refuses at once.
    pub(super) async fn call<R: Message + Default>(
        &self,
        path: &'static str,
        message: &impl Message,
        needs_leader: bool,
    ) -> Result<R, Failure> {
        let (response, _) = self.send(path, message, needs_leader, true).await?;
        let (status, reply) = receive(response).await.map_err(unknown)?;
        judge(&status)?;
        unframe(reply).map_err(|error| Failure::BadReply(format!("{path}: {error:#}")))
    }

    /// A call with any number of replies. It ends when its member loses its leader.
    pub(super) async fn stream(
        &self,
        path: &'static str,
        message: &impl Message,
    ) -> Result<Replies, Failure> {
        let (response, _requests) = self.send(path, message, true, false).await?;
        let body = response
            .await
            .map_err(|error| unknown(error.into()))?
            .into_body();
        Ok(Replies {
            body,
            unread: BytesMut::new(),
            _requests,
        })
    }

    async fn send(
        &self,
        path: &'static str,
        message: &impl Message,
        needs_leader: bool,
        is_last: bool,
    ) -> Result<(ResponseFuture, SendStream<Bytes>), Failure> {
        let unsent = |error| Failure::Definite(format!("{error:#}"));
        let request = self.request(path, needs_leader).map_err(unsent)?;
        let body = frame(message).map_err(unsent)?;
        let mut sender = self.sender().await.map_err(unsent)?;
        let sent = sender.send_request(request, false);
        let (response, mut stream) = sent.map_err(|error| unsent(error.into()))?;
        // If this fails, the response says why.
        let _ = stream.send_data(body, is_last);
        Ok((response, stream))
    }

    fn request(&self, path: &'static str, needs_leader: bool) -> Result<Request<()>> {
        let uri = Uri::builder()
            .scheme(self.tls.as_ref().map_or(Scheme::HTTP, |_| Scheme::HTTPS))
            .authority(self.authority.clone())
            .path_and_query(path);
        let mut request = Request::post(uri.build()?)
            .header("content-type", HeaderValue::from_static("application/grpc"))
            .header("te", HeaderValue::from_static("trailers"));
        if needs_leader {
            request = request.header("hasleader", HeaderValue::from_static("true"));
        }
        Ok(request.body(())?)
    }

    async fn sender(&self) -> Result<SendRequest<Bytes>> {
        if let Some(sender) = self.live_sender().await {
            return Ok(sender);
        }
        let _alone = self.connecting.lock().await;
        if let Some(sender) = self.live_sender().await {
            return Ok(sender);
        }
        let sender = self.connect().await.context("cannot connect")?;
        Ok(self.sender.lock().insert(sender).clone())
    }

    async fn live_sender(&self) -> Option<SendRequest<Bytes>> {
        let sender = self.sender.lock().clone()?;
        sender.ready().await.ok()
    }

    async fn connect(&self) -> Result<SendRequest<Bytes>> {
        let stream = TcpStream::connect(self.entrance).await?;
        stream.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => handshake(tls.connect(self.member.ip().into(), stream).await?).await,
            None => handshake(stream).await,
        }
    }
}

pub(super) struct Replies {
    body: RecvStream,
    unread: BytesMut,
    /// The call is cancelled when this is dropped.
    _requests: SendStream<Bytes>,
}

impl Replies {
    pub(super) async fn next<R: Message + Default>(&mut self) -> Result<R, Failure> {
        let frame = self.frame().await.map_err(unknown)?;
        unframe(frame).map_err(|error| Failure::BadReply(format!("a stream: {error:#}")))
    }

    async fn frame(&mut self) -> Result<Bytes> {
        loop {
            if let Some(&[_, a, b, c, d]) = self.unread.first_chunk() {
                let length = PREFIX_BYTES + u32::from_be_bytes([a, b, c, d]) as usize;
                ensure!(length <= MOST_REPLY_BYTES, "the reply is too long");
                if length <= self.unread.len() {
                    return Ok(self.unread.split_to(length).freeze());
                }
            }
            let chunk = self.body.data().await.context("the stream has ended")??;
            self.body.flow_control().release_capacity(chunk.len())?;
            self.unread.put(chunk);
        }
    }
}

fn unknown(error: anyhow::Error) -> Failure {
    Failure::Indefinite(format!("{error:#}"))
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<SendRequest<Bytes>> {
    let (sender, connection) = h2::client::Builder::new()
        .initial_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .enable_push(false)
        .handshake(stream)
        .await?;
    // It ends with the last sender, and its errors reach the calls.
    tokio::spawn(connection);
    Ok(sender)
}

fn frame(message: &impl Message) -> Result<Bytes> {
    let length = message.encoded_len();
    let mut bytes = BytesMut::with_capacity(PREFIX_BYTES + length);
    bytes.put_u8(0);
    bytes.put_u32(length.try_into()?);
    message.encode(&mut bytes)?;
    Ok(bytes.freeze())
}

fn unframe<R: Message + Default>(bytes: Bytes) -> Result<R> {
    let (&[0, a, b, c, d], rest) = bytes.split_first_chunk().context("no message")? else {
        anyhow::bail!("a compressed message");
    };
    let length = u32::from_be_bytes([a, b, c, d]);
    ensure!(length as usize == rest.len(), "not one message");
    Ok(R::decode(bytes.slice(PREFIX_BYTES..))?)
}

/// The headers that hold the call's status, and the body.
async fn receive(response: ResponseFuture) -> Result<(HeaderMap, Bytes)> {
    let (head, mut stream) = response.await?.into_parts();
    let mut body = BytesMut::new();
    while let Some(chunk) = stream.data().await {
        let chunk = chunk?;
        stream.flow_control().release_capacity(chunk.len())?;
        body.put(chunk);
        ensure!(body.len() <= MOST_REPLY_BYTES, "the reply is too long");
    }
    let status = stream.trailers().await?.unwrap_or(head.headers);
    Ok((status, body.freeze()))
}

fn judge(status: &HeaderMap) -> Result<(), Failure> {
    let text = |name| status.get(name).and_then(|value| value.to_str().ok());
    let message = text("grpc-message").unwrap_or("");
    if let Some((_, flag)) = LIMITS.iter().find(|limit| limit.0 == message) {
        return Err(Failure::Unsupported(format!(
            "{message} (see etcd's {flag})"
        )));
    }
    match (text("grpc-status"), message) {
        (Some("0"), _) => Ok(()),
        (Some(_), OVER_QUOTA) => Err(Failure::OverQuota(format!(
            "{message} (see etcd's --quota-backend-bytes)"
        ))),
        (Some(_), message) if REFUSALS.contains(&message) => Err(Failure::Definite(message.into())),
        (Some(code), message) => Err(Failure::Indefinite(format!("{message} (status {code})"))),
        (None, _) => Err(Failure::Indefinite("the reply has no status".into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_errors_from_before_a_proposal_are_definite() {
        let is_definite = |code, message| {
            let mut status = HeaderMap::new();
            status.insert("grpc-status", HeaderValue::from_static(code));
            status.insert("grpc-message", HeaderValue::from_static(message));
            matches!(judge(&status).unwrap_err(), Failure::Definite(_))
        };
        assert!(is_definite("14", "etcdserver: no leader"));
        assert!(is_definite("8", "etcdserver: too many requests"));
        assert!(!is_definite("14", "etcdserver: request timed out"));
        assert!(!is_definite("14", "etcdserver: leader changed"));
        assert!(!is_definite(
            "8",
            "etcdserver: mvcc: database space exceeded"
        ));
        assert!(judge(&HeaderMap::new()).is_err());
    }
}
