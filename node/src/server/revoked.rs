//! The revocations that a node knows of. It keeps them beside its store, where no transaction,
//! restore or rebuild reaches, and shares them with each peer.

use std::path::PathBuf;
use std::sync::Arc;

use circlet_transport::files::{PUBLIC, replace_file};
use circlet_transport::gossip;
use circlet_transport::pki::{Holder, Revocations};
use quinn::Connection;
use tokio::sync::{Mutex, watch};

use crate::{Config, Credentials, Error};

pub(super) struct Revoked {
    known: watch::Sender<Revocations>,
    /// What `file` holds.
    saved: Mutex<Revocations>,
    file: PathBuf,
    credentials: Credentials,
}

impl Revoked {
    /// From the data folder, and from the list that came with the node's certificates.
    pub(super) fn load(config: &Config, credentials: &Credentials) -> Result<Self, Error> {
        let file = config.data_dir.join(Revocations::FILE);
        let saved = Revocations::load(&file, credentials)?;
        let handed_out = config.tls.ca.with_file_name(Revocations::FILE);
        let mut known = Revocations::load(&handed_out, credentials)?;
        known.merge(saved.clone());
        Ok(Self {
            known: watch::Sender::new(known),
            saved: Mutex::new(saved),
            file,
            credentials: credentials.clone(),
        })
    }

    /// Ends as soon as the certificate is revoked.
    pub(super) fn strikes(&self, holder: Holder) -> impl Future<Output = ()> + use<> {
        let mut known = self.known.subscribe();
        async move {
            let _ = known.wait_for(|known| known.covers(&holder)).await;
        }
    }

    /// Keeps a peer up to date, until the connection ends.
    pub(super) async fn share(self: Arc<Self>, connection: Connection) {
        let tell = async {
            let mut known = self.known.subscribe();
            loop {
                let list = known.borrow_and_update().clone();
                if list != Revocations::default() {
                    // Its news comes by its own telling.
                    let _ = gossip::exchange(&connection, &list, &self.credentials).await;
                }
                let _ = known.changed().await;
            }
        };
        tokio::select! {
            () = tell => {}
            () = self.answer(&connection) => {}
        }
    }

    /// Takes what the other end tells. The answer is what is on disk.
    pub(super) async fn answer(&self, connection: &Connection) {
        while let Ok((ours, theirs)) = connection.accept_bi().await {
            match gossip::hear(theirs, &self.credentials).await {
                Ok(news) => drop(gossip::tell(ours, &self.learn(news).await).await),
                Err(error) => tracing::warn!(%error, "cannot read a list of revocations"),
            }
        }
    }

    async fn learn(&self, news: Revocations) -> Revocations {
        if self.known.send_if_modified(|known| known.merge(news)) {
            let names = self.known.borrow().entries().len();
            tracing::warn!(names, "learnt of revoked certificates");
        }
        let mut saved = self.saved.lock().await;
        let known = self.known.borrow().clone();
        if *saved != known {
            let (file, text) = (self.file.clone(), known.to_string());
            let save = tokio::task::spawn_blocking(move || replace_file(&file, &text, PUBLIC));
            match save.await.unwrap_or_else(|failed| Err(failed.into())) {
                Ok(()) => *saved = known,
                Err(error) => tracing::error!(%error, "cannot save the revocations"),
            }
        }
        saved.clone()
    }
}
