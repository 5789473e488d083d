//! Telling the requests that a web page has made a browser send.

use std::net::IpAddr;

use hyper::header::{HOST, ORIGIN};

use crate::Request;

/// Whether it asks for a host other than localhost or an IP address that `is_ours`. A name could be a web
/// site's, pointed at this machine so that the site's scripts may read the answer.
pub fn has_foreign_host(request: &Request, is_ours: fn(IpAddr) -> bool) -> bool {
    let is_local = |host: &str| {
        let name = without_port(host);
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse().is_ok_and(is_ours)
    };
    let headers = request.headers.get_all(HOST).iter();
    let mut hosts = headers.map(|host| host.to_str().unwrap_or_default());
    !(hosts.all(is_local) && request.uri.host().is_none_or(is_local))
}

/// Whether a page from another server has sent it.
pub fn has_foreign_origin(request: &Request) -> bool {
    let host = request.headers.get(HOST).and_then(|it| it.to_str().ok());
    request.headers.get_all(ORIGIN).iter().any(|origin| {
        let origin = origin.to_str().ok().and_then(|it| it.split_once("://"));
        origin.is_none_or(|(_, origin)| Some(origin) != host)
    })
}

fn without_port(host: &str) -> &str {
    let parts = host
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'));
    parts.map_or(host, |(name, _)| name)
}
