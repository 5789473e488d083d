//! Addresses for a cluster on this machine.

use std::net::{SocketAddr, TcpListener, UdpSocket};

use anyhow::{Context, Result};

use super::folder::Roster;

/// Below the ports that the kernel hands out, so they stay free while the cluster is down.
const PORTS: std::ops::Range<u16> = 20_000..32_000;

/// An address on loopback that is not in `roster`, and is free for both QUIC and metrics.
pub(super) fn free_address(roster: &Roster) -> Result<String> {
    let candidates = (0..1000).map(|_| format!("127.0.0.1:{}", rand::random_range(PORTS)));
    let mut unused = candidates.filter(|address| !roster.values().any(|other| other == address));
    unused
        .find(|address| UdpSocket::bind(address).is_ok() && TcpListener::bind(address).is_ok())
        .context("found no free port on 127.0.0.1")
}

pub(super) fn is_local(roster: &Roster) -> bool {
    roster.values().all(|address| match address.parse() {
        Ok::<SocketAddr, _>(address) => address.ip().is_loopback(),
        Err(_) => address.starts_with("localhost:"),
    })
}
