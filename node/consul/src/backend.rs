//! What a gateway makes of its files: a client, and its side of TLS. Both follow the files.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use circlet_client::{Client, ClientConfig, ClientOptions, Error, NodeId, TlsFiles};
use circlet_http::{Pending, Tls};
use circlet_transport::pki::{Holder, Identity};
use circlet_transport::quic;
use rustls::ServerConfig;
use rustls::pki_types::CertificateDer;
use tokio::sync::watch;

use crate::{HttpConfig, Revoked};

const LOOK_EVERY: Duration = Duration::from_secs(2);

pub(crate) struct Backend {
    config: HttpConfig,
    revoked: Option<Revoked>,
    loaded: watch::Sender<Loaded>,
}

struct Loaded {
    client: Client,
    tls: Option<Arc<ServerConfig>>,
    nodes: BTreeMap<NodeId, String>,
    /// The certificates in use.
    certs: Vec<String>,
}

impl Loaded {
    fn read(config: &HttpConfig) -> Result<Self, Error> {
        let file = ClientConfig::load(&config.client)?;
        let credentials = file.tls.load_valid()?;
        let nodes = file.nodes.clone().into_iter().collect();
        let mut loaded = Self {
            client: Client::new(&credentials, nodes, ClientOptions::default())?,
            tls: None,
            nodes: file.nodes,
            certs: vec![credentials.cert],
        };
        if let Some(path) = &config.identity {
            let (ca, cert, key) = (file.tls.ca, path.clone(), path.clone());
            let server = TlsFiles { ca, cert, key }.load()?;
            let tls = quic::server_tls(&server).map_err(|error| Error::file(path, error))?;
            loaded.tls = Some(Arc::new(tls));
            loaded.certs.push(server.cert);
        }
        Ok(loaded)
    }
}

impl Backend {
    pub(crate) fn load(config: HttpConfig, revoked: Option<Revoked>) -> Result<Self, Error> {
        let loaded = watch::Sender::new(Loaded::read(&config)?);
        Ok(Self {
            config,
            revoked,
            loaded,
        })
    }

    pub(crate) fn client(&self) -> Client {
        self.loaded.borrow().client.clone()
    }

    pub(crate) fn addresses(&self) -> Vec<String> {
        self.loaded.borrow().nodes.values().cloned().collect()
    }

    pub(crate) fn is_secret(&self) -> bool {
        self.config.identity.is_some()
    }

    /// Takes up renewed certificates and other nodes. Bad files leave the old in use.
    pub(crate) async fn follow_files(self: Arc<Self>) {
        let mut last_problem = String::new();
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let config = self.config.clone();
            match tokio::task::spawn_blocking(move || Loaded::read(&config)).await {
                Ok(Ok(found)) => {
                    self.loaded.send_if_modified(|loaded| {
                        let differs =
                            (&found.nodes, &found.certs) != (&loaded.nodes, &loaded.certs);
                        if differs {
                            tracing::info!("the HTTP API took up its changed files");
                            *loaded = found;
                        }
                        differs
                    });
                }
                Ok(Err(error)) if error.to_string() != last_problem => {
                    tracing::error!(%error, "the HTTP API keeps its old files");
                    last_problem = error.to_string();
                }
                _ => {}
            }
        }
    }
}

impl Tls for Backend {
    fn config(&self) -> Arc<ServerConfig> {
        let tls = self.loaded.borrow().tls.clone();
        tls.expect("only a gateway with an identity serves TLS")
    }

    fn shuts_out(&self, client: &CertificateDer) -> Pending<()> {
        let is_client =
            |it: &Holder| matches!(it.identity, Identity::Client(_) | Identity::Admin(_));
        // A gateway that cannot tell who is revoked lets nobody in.
        match (Holder::of(client).filter(is_client), &self.revoked) {
            (Some(holder), Some(revoked)) => revoked(holder),
            _ => Box::pin(async {}),
        }
    }
}
