//! `/metrics` and `/health`, over HTTP.

mod metrics;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc, oneshot};

pub(super) use self::metrics::Metrics;
use crate::{Config, Error, Status};

const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(5);

/// Asks the driver for the node's status.
pub(super) type Inquiry = oneshot::Sender<Status>;

/// Starts to serve, as the configuration says. `quic` is the address of the node's UDP socket.
pub(super) async fn start(
    config: &Config,
    quic: SocketAddr,
    metrics: Arc<Metrics>,
) -> Result<mpsc::Receiver<Inquiry>, Error> {
    let (inquire, inquiries) = mpsc::channel(MAX_CONNECTIONS);
    let listener = match config.metrics.as_deref() {
        Some(Config::METRICS_OFF) => None,
        Some(address) => Some(
            TcpListener::bind(address)
                .await
                .map_err(|cause| Error::system(format!("serve metrics on {address}"), cause))?,
        ),
        None => {
            let mut address = quic;
            if !address.ip().is_loopback() {
                address.set_ip(Ipv4Addr::LOCALHOST.into());
            }
            let bound = TcpListener::bind(address).await;
            bound
                .inspect_err(|cause| tracing::warn!(%address, %cause, "cannot serve metrics"))
                .ok()
        }
    };
    if let Some(listener) = listener {
        tokio::spawn(accept(listener, inquire, metrics));
    }
    Ok(inquiries)
}

async fn accept(listener: TcpListener, inquire: mpsc::Sender<Inquiry>, metrics: Arc<Metrics>) {
    let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(seat) = seats.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Perhaps out of file descriptors.
            tokio::time::sleep(TIMEOUT / 10).await;
            continue;
        };
        let (inquire, metrics) = (inquire.clone(), metrics.clone());
        tokio::spawn(async move {
            let _ = tokio::time::timeout(TIMEOUT, serve(stream, inquire, metrics)).await;
            drop(seat);
        });
    }
}

async fn serve(
    mut stream: TcpStream,
    inquire: mpsc::Sender<Inquiry>,
    metrics: Arc<Metrics>,
) -> io::Result<()> {
    let status = async || {
        let (inquiry, answer) = oneshot::channel();
        let _ = inquire.send(inquiry).await;
        answer.await.map_err(io::Error::other)
    };
    let (method, path) = read_request(&mut stream).await?.unwrap_or_default();
    let (code, body) = match (&*method, &*path) {
        ("GET" | "HEAD", "/health") => match ailment(&status().await?) {
            None => ("200 OK", "ok\n".into()),
            Some(reason) => ("503 Service Unavailable", reason + "\n"),
        },
        ("GET" | "HEAD", "/metrics") => {
            let status = status().await?;
            let text = tokio::task::spawn_blocking(move || metrics.render(&status));
            ("200 OK", text.await?)
        }
        ("GET" | "HEAD", _) => ("404 Not Found", "try /metrics or /health\n".into()),
        _ => (
            "400 Bad Request",
            "expected GET /metrics or /health\n".into(),
        ),
    };
    let mut response = format!(
        "HTTP/1.1 {code}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if method != "HEAD" {
        response += &body;
    }
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await
}

/// The method and the path without its query, if the request is well formed.
async fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let mut received = Vec::with_capacity(MAX_REQUEST_BYTES);
    while received.len() < MAX_REQUEST_BYTES && stream.read_buf(&mut received).await? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&received) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|path| path.split('?').next());
                let parts = request.method.zip(path);
                return Ok(parts.map(|(method, path)| (method.into(), path.into())));
            }
            Err(_) => break,
        }
    }
    Ok(None)
}

fn ailment(status: &Status) -> Option<String> {
    match (status.read_hindrance, status.write_hindrance) {
        (Some(hindrance), _) => Some(format!("the node cannot read: {hindrance}")),
        (_, Some(hindrance)) => Some(format!("the node cannot write: {hindrance}")),
        _ => (!status.serving).then(|| "the node is catching up, or has no lease".into()),
    }
}
