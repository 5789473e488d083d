//! Callers that do not keep to the wire's rules.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use circlet_node::{Authority, Credentials, Op, Txn, limits};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{Connection, ConnectionError, Endpoint};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::fixture::{Cluster, eventually, n, soon};
use crate::service::write;

const VERSION: &str = "circlet/1";

#[allow(deprecated, reason = "the node has the same provider")]
async fn connect(
    cluster: &Cluster,
    holder: Option<&Credentials>,
    version: &str,
) -> Result<Connection, ConnectionError> {
    let cert = |pem: &str| CertificateDer::from_pem_slice(pem.as_bytes()).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(cert(&cluster.authority.to_pem())).unwrap();
    let tls = rustls::ClientConfig::builder().with_root_certificates(roots);
    let mut tls = match holder {
        None => tls.with_no_client_auth(),
        Some(holder) => {
            let key = PrivateKeyDer::from_pem_slice(holder.key.as_bytes()).unwrap();
            tls.with_client_auth_cert(vec![cert(&holder.cert)], key)
                .unwrap()
        }
    };
    tls.alpn_protocols = vec![version.into()];
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
    let endpoint = Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = cluster.addresses[0].1.parse().unwrap();
    let connecting = endpoint.connect_with(config, address, "n1.node.circlet");
    connecting.unwrap().await
}

fn frame(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), body].concat()
}

#[tokio::test]
async fn a_bad_handshake_is_refused_and_the_node_goes_on() {
    let cluster = Cluster::found("rowa:1").await;
    let good = cluster.authority.client("app").unwrap();
    let foreign = Authority::new().unwrap().client("app").unwrap();
    let hasty = Authority::from_pem(&cluster.authority.to_pem()).unwrap();
    let hasty = hasty.valid_for(Duration::ZERO);
    let expired = hasty.client("app").unwrap();
    let past = expired.expires().unwrap() + Duration::from_secs(1);
    eventually("it expires", async || SystemTime::now() > past).await;

    let cases = [
        (None, VERSION, "no certificates"),
        (Some(&foreign), VERSION, "BadSignature"),
        (Some(&expired), VERSION, "expired"),
        (Some(&good), "circlet/9", "protocol"),
    ];
    for (holder, version, reason) in cases {
        let refusal = match connect(&cluster, holder, version).await {
            Ok(connection) => soon(connection.accept_bi()).await.unwrap_err(),
            Err(error) => error,
        };
        assert!(refusal.to_string().contains(reason), "{refusal}");
        write(&cluster.client(), "key", "value").await;
    }
    let connection = connect(&cluster, Some(&good), VERSION).await.unwrap();
    connection.accept_bi().await.unwrap();

    cluster.install(n(1), hasty.node(n(1)).unwrap());
    let refused = async || String::from_utf8(cluster.run(n(1), &[]).stderr).unwrap();
    eventually("a start fails", async || {
        refused().await.contains("expired on")
    })
    .await;
}

#[tokio::test]
async fn a_malformed_frame_ends_only_its_own_connection() {
    let cluster = Cluster::found("rowa:1").await;
    let (client, peer) = (
        cluster.authority.client("app"),
        cluster.authority.node(n(2)),
    );
    let (client, peer) = (client.unwrap(), peer.unwrap());
    let bystander = cluster.client();
    let cases = [
        (frame(b"\xff\xff"), "malformed"),
        (frame(&[0x81; 100_000]), "malformed"),
        (frame(b""), "malformed"),
        (u32::MAX.to_le_bytes().into(), "longer than the limit"),
    ];
    for (bytes, reason) in cases {
        for is_peer in [false, true] {
            let holder = if is_peer { &peer } else { &client };
            let connection = connect(&cluster, Some(holder), VERSION).await.unwrap();
            let mut stream = match is_peer {
                true => connection.open_uni().await.unwrap(),
                false => {
                    let (calls, replies) = connection.accept_bi().await.unwrap();
                    // Dropping it would end the connection first.
                    std::mem::forget(replies);
                    calls
                }
            };
            stream.write_all(&bytes).await.unwrap();
            let refusal = soon(connection.closed()).await.to_string();
            assert!(refusal.contains(reason), "{refusal}");
            write(&bystander, "key", "value").await;
        }
    }
}

#[tokio::test]
async fn the_node_checks_the_limits_for_a_client_that_does_not() {
    #[derive(serde::Serialize)]
    enum Call {
        #[serde(rename = "t")]
        Execute(Txn),
    }
    let cluster = Cluster::found("rowa:1").await;
    let holder = cluster.authority.client("app").unwrap();
    let connection = connect(&cluster, Some(&holder), VERSION).await.unwrap();
    let (mut calls, mut replies) = connection.accept_bi().await.unwrap();
    let txn = Txn::new(vec![Op::Read("".into()); limits::TXN_STEPS + 1]);
    let mut body = Vec::new();
    ciborium::into_writer(&(1, Call::Execute(txn)), &mut body).unwrap();
    calls.write_all(&frame(&body)).await.unwrap();
    let mut received = Vec::new();
    while !String::from_utf8_lossy(&received).contains("TxnTooLarge") {
        let chunk = soon(replies.read_chunk(1000, true)).await;
        received.extend(chunk.unwrap().unwrap().bytes);
    }
}
