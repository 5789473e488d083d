//! An HTTP/1 server with a bound on everything, for a node's metrics, for the store's HTTP API and
//! for `circlet serve`.

mod body;
mod exchange;
mod origin;

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

pub use bytes::Bytes;
pub use hyper::http::request::Parts as Request;
use hyper::server::conn::http1;
use hyper::service::service_fn;
pub use hyper::{Method, StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::CertificateDer;

pub use self::body::{Body, Response, response};
use self::exchange::Exchanges;
pub use self::origin::{has_foreign_host, has_foreign_origin};

const MOST_HEAD_BYTES: usize = 32 << 10;
const CHUNK_BYTES: usize = 64 << 10;

/// Work that is under way.
pub type Pending<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Answers a request, given its body. The work is dropped if the connection ends.
pub type Handler = Arc<dyn Fn(Request, Bytes) -> Pending<Response> + Send + Sync>;

/// What a server allows its clients.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Further connections wait.
    pub connections: usize,
    /// The longest body of a request.
    pub body_bytes: usize,
    /// The time in which each of a handshake, a request's head and its body must arrive.
    pub request_time: Duration,
    /// The time in which the head of a further request must arrive. Without it, a connection
    /// carries one request.
    pub keep_alive: Option<Duration>,
    /// The time from the start of its last request, after which a connection is closed in any case.
    pub whole_time: Duration,
}

/// Who may connect by TLS.
pub trait Tls: Send + Sync {
    /// For the next connection. It must ask for a client's certificate.
    fn config(&self) -> Arc<ServerConfig>;

    /// Ends when the holder of this certificate is to be shut out, which may be at once.
    fn shuts_out(&self, client: &CertificateDer) -> Pending<()>;
}

/// Serves until the future is dropped. A malformed request gets 400 without reaching `handler`.
pub async fn serve(
    listener: TcpListener,
    limits: Limits,
    tls: Option<Arc<dyn Tls>>,
    handler: Handler,
) {
    let seats = Arc::new(Semaphore::new(limits.connections));
    let exchanges = Arc::new(Exchanges::new(limits, handler));
    while let Ok(seat) = seats.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Perhaps out of file descriptors.
            sleep(Duration::from_millis(500)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let (tls, exchanges) = (tls.clone(), exchanges.clone());
        tokio::spawn(async move {
            match tls {
                Some(tls) => converse_in_secret(stream, &*tls, limits, &exchanges).await,
                None => converse(stream, limits, &exchanges).await,
            }
            drop(seat);
        });
    }
}

async fn converse_in_secret(
    stream: TcpStream,
    tls: &dyn Tls,
    limits: Limits,
    exchanges: &Exchanges,
) {
    let handshake = TlsAcceptor::from(tls.config()).accept(stream);
    let Ok(Ok(stream)) = timeout(limits.request_time, handshake).await else {
        return;
    };
    let Some([client, ..]) = stream.get_ref().1.peer_certificates() else {
        return;
    };
    let shut_out = tls.shuts_out(client);
    tokio::select! {
        biased;
        () = shut_out => {}
        () = converse(stream, limits, exchanges) => {}
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    limits: Limits,
    exchanges: &Exchanges,
) {
    let began = Notify::new();
    let service = service_fn(|request| {
        began.notify_one();
        exchanges.answer(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(limits.keep_alive.unwrap_or(limits.request_time))
        .max_buf_size(MOST_HEAD_BYTES)
        .keep_alive(limits.keep_alive.is_some())
        // Where answers can take long, a client that hangs up must free its seat.
        .half_close(limits.keep_alive.is_none())
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), service);
    let overdue = async {
        let mut allowed = limits.request_time;
        while timeout(allowed, began.notified()).await.is_ok() {
            allowed = limits.whole_time;
        }
    };
    tokio::select! {
        _ = connection => {}
        () = overdue => {}
    }
}
