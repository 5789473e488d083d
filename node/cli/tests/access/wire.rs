//! HTTP by hand, so that a test decides every byte, and which connection carries it.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

pub(crate) struct Wire(BufReader<Box<dyn Stream>>);

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) body: String,
}

impl Answer {
    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).expect(&self.body)
    }

    pub(crate) fn index(&self) -> u64 {
        self.headers["X-Consul-Index"].parse().unwrap()
    }
}

impl Wire {
    pub(crate) fn plain(address: &str) -> Self {
        Self(BufReader::new(Box::new(
            TcpStream::connect(address).unwrap(),
        )))
    }

    pub(crate) fn secret(address: &str, ca: &Path, identity: Option<&Path>) -> Self {
        let mut roots = RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_file(ca).unwrap())
            .unwrap();
        #[allow(deprecated, reason = "it takes the one provider that is built")]
        let config = ClientConfig::builder().with_root_certificates(roots);
        let config = match identity {
            None => config.with_no_client_auth(),
            Some(file) => {
                let chain = vec![CertificateDer::from_pem_file(file).unwrap()];
                let key = PrivateKeyDer::from_pem_file(file).unwrap();
                config.with_client_auth_cert(chain, key).unwrap()
            }
        };
        let tls = ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap());
        let stream = StreamOwned::new(tls.unwrap(), TcpStream::connect(address).unwrap());
        Self(BufReader::new(Box::new(stream)))
    }

    /// `request` is a method, and a path below `/v1/`.
    pub(crate) fn send(&mut self, request: &str, body: &str) -> io::Result<()> {
        let (request, length) = (request.replacen(' ', " /v1/", 1), body.len());
        self.write(&format!(
            "{request} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n{body}"
        ))
    }

    pub(crate) fn write(&mut self, text: &str) -> io::Result<()> {
        self.0.get_mut().write_all(text.as_bytes())
    }

    pub(crate) fn receive(&mut self) -> io::Result<Answer> {
        let mut lines = self.0.by_ref().lines();
        let status = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??[9..12]
            .parse()
            .unwrap();
        let mut headers = BTreeMap::<String, String>::new();
        while let Some((name, value)) = lines.next().unwrap()?.split_once(": ") {
            headers.insert(name.into(), value.into());
        }
        let mut body = vec![0; headers["Content-Length"].parse().unwrap()];
        self.0.read_exact(&mut body)?;
        let body = String::from_utf8(body).unwrap();
        Ok(Answer {
            status,
            headers,
            body,
        })
    }

    pub(crate) fn ask(&mut self, request: &str, body: &str) -> io::Result<Answer> {
        self.send(request, body)?;
        self.receive()
    }
}
