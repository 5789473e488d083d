//! `/metrics` and `/health`, over HTTP.

mod metrics;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use circlet_http::{Limits, Method, Request, Response, StatusCode};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};

pub(super) use self::metrics::Metrics;
use crate::{Config, Error, Status};

const LIMITS: Limits = Limits {
    connections: 32,
    body_bytes: 1 << 10,
    keep_alive: None,
    request_time: Duration::from_secs(5),
    whole_time: Duration::from_secs(5),
};

/// Asks the driver for the node's status.
pub(super) type Inquiry = oneshot::Sender<Status>;

/// Starts to serve, as the configuration says. `quic` is the address of the node's UDP socket.
pub(super) async fn start(
    config: &Config,
    quic: SocketAddr,
    metrics: Arc<Metrics>,
) -> Result<mpsc::Receiver<Inquiry>, Error> {
    let (inquire, inquiries) = mpsc::channel(LIMITS.connections);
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
        let handler =
            move |request, _| Box::pin(answer(request, inquire.clone(), metrics.clone())) as _;
        tokio::spawn(circlet_http::serve(
            listener,
            LIMITS,
            None,
            Arc::new(handler),
        ));
    }
    Ok(inquiries)
}

async fn answer(
    request: Request,
    inquire: mpsc::Sender<Inquiry>,
    metrics: Arc<Metrics>,
) -> Response {
    let status = async || {
        let (inquiry, answer) = oneshot::channel();
        let _ = inquire.send(inquiry).await;
        answer.await.ok()
    };
    let found = async {
        Some(match (request.method, request.uri.path()) {
            (Method::GET | Method::HEAD, "/health") => match ailment(&status().await?) {
                None => (StatusCode::OK, "ok\n".into()),
                Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
            },
            (Method::GET | Method::HEAD, "/metrics") => {
                let status = status().await?;
                let text = tokio::task::spawn_blocking(move || metrics.render(&status));
                (StatusCode::OK, text.await.ok()?)
            }
            (Method::GET | Method::HEAD, _) => {
                (StatusCode::NOT_FOUND, "try /metrics or /health\n".into())
            }
            _ => (
                StatusCode::BAD_REQUEST,
                "expected GET /metrics or /health\n".into(),
            ),
        })
    };
    let stopping = || {
        (
            StatusCode::SERVICE_UNAVAILABLE,
            "the node is stopping\n".into(),
        )
    };
    let (code, body) = found.await.unwrap_or_else(stopping);
    circlet_http::response(code, "text/plain; version=0.0.4; charset=utf-8", body)
}

fn ailment(status: &Status) -> Option<String> {
    match (status.read_hindrance, status.write_hindrance) {
        (Some(hindrance), _) => Some(format!("the node cannot read: {hindrance}")),
        (_, Some(hindrance)) => Some(format!("the node cannot write: {hindrance}")),
        _ => (!status.serving).then(|| "the node is catching up, or has no lease".into()),
    }
}
