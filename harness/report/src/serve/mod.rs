//! Serves a store over HTTP: a list of its runs, and the files in their folders.

mod index;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use circlet_http::header::{self, HeaderValue};
use circlet_http::{Body, Limits, Method, Request, StatusCode, response};
use percent_encoding::percent_decode_str;
use tokio::fs::File;
use tokio::net::TcpListener;

use super::html::Html;
use super::{FILE, Report, data};

const LIMITS: Limits = Limits {
    connections: 64,
    body_bytes: 1 << 10,
    keep_alive: None,
    request_time: Duration::from_secs(10),
    whole_time: Duration::from_secs(600),
};

const PAGE: &str = "text/html; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";
/// A page in the store may be anyone's, so it runs apart from the others and can load nothing.
const POLICY: &str = "sandbox allow-scripts allow-forms allow-downloads; default-src 'none'; \
    style-src 'unsafe-inline'; script-src 'unsafe-inline'; img-src data:; form-action 'self'";

/// Serves the store until the future is dropped. It only reads, and only within the store.
pub async fn serve(store: &Path, listener: TcpListener) -> io::Result<()> {
    let store = Arc::new(store.canonicalize()?);
    let is_private = listener.local_addr()?.ip().is_loopback();
    let handler = move |request, _| Box::pin(answer(request, store.clone(), is_private)) as _;
    circlet_http::serve(listener, LIMITS, None, Arc::new(handler)).await;
    Ok(())
}

enum Response {
    Page(Html),
    File(PathBuf),
    Error(StatusCode, String),
}

async fn answer(request: Request, store: Arc<PathBuf>, is_private: bool) -> circlet_http::Response {
    let found = if !matches!(request.method, Method::GET | Method::HEAD) {
        Response::Error(
            StatusCode::METHOD_NOT_ALLOWED,
            "only GET and HEAD are served".into(),
        )
    } else if is_private && circlet_http::has_foreign_host(&request, |_| true) {
        Response::Error(
            StatusCode::FORBIDDEN,
            "ask for localhost, or for an IP address".into(),
        )
    } else {
        let uri = request.uri;
        let found = tokio::task::spawn_blocking(move || {
            respond(&store, uri.path(), uri.query().unwrap_or_default())
        });
        let failed = |error| Response::Error(StatusCode::INTERNAL_SERVER_ERROR, format!("{error}"));
        found.await.unwrap_or_else(failed)
    };
    let mut response = match found {
        Response::Page(page) => response(StatusCode::OK, PAGE, page.as_str().to_owned()),
        Response::Error(status, text) => response(status, TEXT, text + "\n"),
        Response::File(path) => match open(&path).await {
            Ok(body) => response(
                StatusCode::OK,
                if path.ends_with(FILE) { PAGE } else { TEXT },
                body,
            ),
            Err(error) => response(StatusCode::FORBIDDEN, TEXT, format!("{error}\n")),
        },
    };
    let headers = [
        (header::ALLOW, "GET, HEAD"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    let headers = headers.map(|(name, value)| (name, HeaderValue::from_static(value)));
    response.headers_mut().extend(headers);
    response
}

async fn open(path: &Path) -> io::Result<Body> {
    let file = File::open(path).await?;
    let length = file.metadata().await?.len();
    Ok(Body::read_from(file, length))
}

fn respond(store: &Path, path: &str, query: &str) -> Response {
    let page = if path == "/" {
        let chosen = query
            .split('&')
            .filter_map(|pair| pair.strip_prefix("run="));
        index::page(
            store,
            &chosen
                .map(|name| decode(&name.replace('+', " ")))
                .collect::<Vec<_>>(),
        )
    } else {
        let asked = store.join(decode(path).trim_start_matches('/'));
        let folder = asked
            .parent()
            .filter(|_| asked.ends_with(FILE))
            .and_then(|dir| within(store, dir));
        match (within(store, &asked), folder) {
            (Some(file), _) if file.is_file() => return Response::File(file),
            // A run that crashed, or is still going, has no report yet.
            (None, Some(dir)) if data::is_run(&dir) && is_sealed(store, &dir) => {
                Report::of_folder(&dir).and_then(|report| report.page())
            }
            _ => {
                return Response::Error(StatusCode::NOT_FOUND, "the store has no such file".into());
            }
        }
    };
    page.map_or_else(
        |error| Response::Error(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}")),
        Response::Page,
    )
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into()
}

/// Where a path really leads, if that is in the store.
fn within(store: &Path, path: &Path) -> Option<PathBuf> {
    path.canonicalize()
        .ok()
        .filter(|real| real.starts_with(store))
}

/// Whether no link in a folder leads out of the store, so that its files can be read by name.
fn is_sealed(store: &Path, dir: &Path) -> bool {
    let is_inside = |entry: std::fs::DirEntry| {
        entry.file_type().is_ok_and(|kind| !kind.is_symlink())
            || within(store, &entry.path()).is_some()
    };
    dir.read_dir()
        .is_ok_and(|entries| entries.flatten().all(is_inside))
}
