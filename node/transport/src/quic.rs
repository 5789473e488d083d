//! QUIC with mutual TLS. Both ends must show a certificate from the cluster's authority.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use circlet_core::NodeId;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{Connection, Endpoint, EndpointConfig, MtuDiscoveryConfig, TransportConfig};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::server::WebPkiClientVerifier;

use crate::pki::Identity;
use crate::{Credentials, Error};

/// The wire versions, which TLS negotiates. The second adds ranges, waits and owners to the first.
const WIRE_1: &[u8] = b"circlet/1";
const WIRE_2: &[u8] = b"circlet/2";

/// Room for a burst while the process is not running. The kernel may allow less.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// Packets grow to this where the path allows. Ten of them must fit in one send of 64 KiB.
const MAX_PACKET_BYTES: u16 = 6000;

/// No connection outlasts this much silence.
pub const LONGEST_IDLE: Duration = Duration::from_secs(30);

/// How to dial. The connection ends after `idle` without a packet.
pub fn client_config(
    credentials: &Credentials,
    idle: Duration,
    keep_alive: Option<Duration>,
) -> Result<quinn::ClientConfig, Error> {
    let mut tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(Error::certificate)?
        .with_root_certificates(roots(credentials)?)
        .with_client_auth_cert(vec![credentials.cert_der()?], credentials.key_der()?)
        .map_err(Error::certificate)?;
    tls.alpn_protocols = vec![WIRE_2.into(), WIRE_1.into()];
    tls.resumption = rustls::client::Resumption::disabled();
    let tls = QuicClientConfig::try_from(tls).map_err(Error::certificate)?;
    let mut transport = transport(idle);
    transport.keep_alive_interval(keep_alive);
    let mut config = quinn::ClientConfig::new(Arc::new(tls));
    config.transport_config(Arc::new(transport));
    Ok(config)
}

/// TLS for any server of the cluster's.
pub fn server_tls(credentials: &Credentials) -> Result<rustls::ServerConfig, Error> {
    let verifier = WebPkiClientVerifier::builder_with_provider(roots(credentials)?, provider());
    let mut tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(Error::certificate)?
        .with_client_cert_verifier(verifier.build().map_err(Error::certificate)?)
        .with_single_cert(vec![credentials.cert_der()?], credentials.key_der()?)
        .map_err(Error::certificate)?;
    tls.send_tls13_tickets = 0;
    Ok(tls)
}

/// How to accept.
pub fn server_config(credentials: &Credentials) -> Result<quinn::ServerConfig, Error> {
    let mut tls = server_tls(credentials)?;
    tls.alpn_protocols = vec![WIRE_2.into(), WIRE_1.into()];
    let tls = QuicServerConfig::try_from(tls).map_err(Error::certificate)?;
    let mut server = quinn::ServerConfig::with_crypto(Arc::new(tls));
    // The dialler's shorter time-out is the one that counts.
    server.transport_config(Arc::new(transport(LONGEST_IDLE)));
    Ok(server)
}

/// A node's endpoint, which both accepts and dials.
pub fn listen(address: SocketAddr, credentials: &Credentials) -> Result<Endpoint, Error> {
    let server = server_config(credentials)?;
    // With the same secret after a restart, the node can tell its former peers and clients at
    // once that their connections are gone.
    let secret = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, credentials.key_der()?.secret_der());
    let mut config = EndpointConfig::new(Arc::new(secret));
    config.cid_generator(|| Box::new(quinn_proto::RandomConnectionIdGenerator::default()));
    let endpoint = bind(address, config, Some(server));
    endpoint.map_err(|cause| Error::system(format!("listen on {address}"), cause))
}

/// An endpoint from which a client can reach `target`.
pub fn endpoint_towards(target: SocketAddr) -> io::Result<Endpoint> {
    let local = match target {
        _ if target.ip().is_loopback() => target.ip(),
        SocketAddr::V4(_) => std::net::Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => std::net::Ipv6Addr::UNSPECIFIED.into(),
    };
    bind(SocketAddr::new(local, 0), EndpointConfig::default(), None)
}

/// The addresses of `host:port`, of which there is at least one.
pub async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    let found: Vec<_> = tokio::net::lookup_host(address).await?.collect();
    if found.is_empty() {
        return Err(io::Error::other("the name has no address"));
    }
    Ok(found)
}

/// Connects, and checks that it is `node` that answers.
pub async fn dial(
    endpoint: &Endpoint,
    config: &quinn::ClientConfig,
    node: NodeId,
    address: SocketAddr,
) -> io::Result<Connection> {
    let name = Identity::Node(node).to_string();
    let connecting = endpoint.connect_with(config.clone(), address, &name);
    Ok(connecting.map_err(io::Error::other)?.await?)
}

/// The other end's certificate, which TLS has verified.
pub fn certificate(connection: &Connection) -> Option<CertificateDer<'static>> {
    let chain = connection
        .peer_identity()?
        .downcast::<Vec<CertificateDer>>()
        .ok()?;
    chain.into_iter().next()
}

/// Whether the other end would hang up on a transaction that is not plain.
pub fn is_first_release(connection: &Connection) -> bool {
    let data = connection.handshake_data();
    let data = data.and_then(|it| it.downcast::<quinn::crypto::rustls::HandshakeData>().ok());
    data.is_some_and(|data| data.protocol.as_deref() == Some(WIRE_1))
}

fn bind(
    address: SocketAddr,
    mut config: EndpointConfig,
    server: Option<quinn::ServerConfig>,
) -> io::Result<Endpoint> {
    config
        .max_udp_payload_size(MAX_PACKET_BYTES)
        .map_err(io::Error::other)?;
    let socket = UdpSocket::bind(address)?;
    let _ = rustix::net::sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES);
    Endpoint::new(config, server, socket, Arc::new(quinn::TokioRuntime))
}

fn transport(idle: Duration) -> TransportConfig {
    let mut sizes = MtuDiscoveryConfig::default();
    sizes.upper_bound(MAX_PACKET_BYTES);
    let mut transport = TransportConfig::default();
    transport
        .mtu_discovery_config(Some(sizes))
        .max_idle_timeout(idle.try_into().ok())
        .initial_rtt(Duration::from_millis(20))
        .max_concurrent_bidi_streams(1u8.into())
        .max_concurrent_uni_streams(4u8.into())
        .receive_window((4u32 << 20).into())
        .send_window(4 << 20)
        .datagram_receive_buffer_size(None);
    transport
}

#[allow(
    deprecated,
    reason = "it only lacks post-quantum key exchange, and needs just a C compiler"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    use rustls::crypto::ring::{default_provider, kx_group};
    let mut provider = default_provider();
    // The quickest first.
    provider.kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    Arc::new(provider)
}

fn roots(credentials: &Credentials) -> Result<Arc<RootCertStore>, Error> {
    let mut roots = RootCertStore::empty();
    roots
        .add(credentials.ca_der()?)
        .map_err(Error::certificate)?;
    Ok(Arc::new(roots))
}
