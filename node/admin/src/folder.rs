//! A cluster's folder: the authority, and a folder to hand to each node and client.
//!
//! The administrator's `client.toml` is the roster of nodes.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use circlet_node::{
    Authority, ClientConfig, ClientOptions, Config, Credentials, NodeId, Spec, TlsFiles,
};
use circlet_transport::files::{self, PUBLIC, SECRET};
use circlet_transport::pki::Revocations;

use crate::roster::Roster;
use crate::{Contact, usage};

/// Where commands look for a cluster.
pub const DEFAULT_DIR: &str = "circlet-cluster";
/// The administrator's name, and that of its folder.
pub const ADMIN: &str = "admin";
/// The same for the first client.
pub const CLIENT: &str = "client";

/// With fewer, one lost disk loses acknowledged writes.
pub(crate) const USUAL_COPIES: usize = 2;

const AUTHORITY: &str = "authority.pem";
const CA: &str = "ca.pem";
/// A certificate with its key, so that one rename renews both.
const IDENTITY: &str = "identity.pem";
/// The same for an HTTPS server.
const SERVER: &str = "server.pem";
const NODE_FILE: &str = "node.toml";
const CLIENT_FILE: &str = "client.toml";

/// The files of one cluster.
pub struct Folder(PathBuf);

impl Folder {
    /// Refuses a path without a cluster.
    pub fn open(path: &Path) -> Result<Self> {
        if Self::is_vacant(path) {
            return Err(usage(format!(
                "there is no cluster in {}: make one with `circlet cluster up` or `circlet cluster \
                 init`, or give --dir",
                path.display()
            )));
        }
        Ok(Self(path.into()))
    }

    /// Whether a new cluster may go there.
    pub fn is_vacant(path: &Path) -> bool {
        fs::read_dir(path).map_or(!path.exists(), |mut entries| entries.next().is_none())
    }

    /// Writes a new cluster, whole or not at all. Nodes get the settings of `model`.
    pub fn create(
        path: &Path,
        authority: &Authority,
        model: &Config,
        roster: &Roster,
    ) -> Result<Self> {
        let create = || {
            anyhow::ensure!(
                Self::is_vacant(path),
                "it exists, and nothing is overwritten"
            );
            fs::create_dir_all(path)?;
            let draft = tempfile::tempdir_in(path)?;
            let folder = Self(draft.path().into());
            replace_file(&folder.path(AUTHORITY), &authority.to_pem(), SECRET)?;
            for id in roster.keys() {
                folder.write_node(authority, *id, model, roster)?;
            }
            for name in [ADMIN, CLIENT] {
                folder.write_client(authority, name, roster)?;
            }
            // A rename cannot replace a folder that holds anything, so of two runs one fails.
            let mut names = [ADMIN, AUTHORITY, CLIENT].map(String::from).to_vec();
            names.extend(roster.keys().map(NodeId::to_string));
            for name in names {
                fs::rename(folder.path(&name), path.join(name))?;
            }
            Ok(File::open(path)?.sync_all()?)
        };
        create()
            .with_context(|| format!("cannot make a cluster in {}", path.display()))
            .map_err(usage)?;
        Ok(Self(path.into()))
    }

    /// The settings that a new cluster's nodes start from.
    pub fn default_config(quorum: &Spec) -> Config {
        let first = NodeId::new(1).expect("ids begin at 1");
        let mut config = Config::new(first, String::new(), "data".into(), tls_files());
        (config.quorum, config.min_copies) = (quorum.clone(), quorum.nodes().min(USUAL_COPIES));
        config
    }

    /// A holder's folder, or another entry.
    pub fn path(&self, name: impl ToString) -> PathBuf {
        self.0.join(name.to_string())
    }

    pub(crate) fn node_file(&self, id: NodeId) -> PathBuf {
        self.path(id).join(NODE_FILE)
    }

    pub(crate) fn node_config(&self, id: NodeId) -> Result<Config> {
        Config::load(&self.node_file(id)).map_err(usage)
    }

    pub(crate) fn authority_file(&self) -> PathBuf {
        self.path(AUTHORITY)
    }

    pub(crate) fn identity_file(&self, holder: &str) -> PathBuf {
        self.path(holder).join(IDENTITY)
    }

    /// A client's `client.toml`.
    pub fn client_file(&self, name: &str) -> PathBuf {
        Self::client_file_in(&self.0, name)
    }

    /// The same for a cluster that may have yet to be made.
    pub fn client_file_in(dir: &Path, name: &str) -> PathBuf {
        dir.join(name).join(CLIENT_FILE)
    }

    /// What that file says.
    pub fn client_config(&self, name: &str) -> Result<ClientConfig> {
        ClientConfig::load(self.client_file(name)).map_err(usage)
    }

    /// The nodes, as the administrator knows them.
    pub fn roster(&self) -> Result<Roster> {
        Ok(self.client_config(ADMIN)?.nodes)
    }

    /// A client with its rights.
    pub fn admin(&self) -> Result<Contact> {
        Contact::new(&self.client_config(ADMIN)?, ClientOptions::default())
    }

    /// The cluster's authority, checked against the administrator's copy of its certificate.
    pub fn authority(&self) -> Result<Authority> {
        let load = || {
            let authority = Authority::from_pem(&fs::read_to_string(self.path(AUTHORITY))?)?;
            let known = fs::read_to_string(self.client_config(ADMIN)?.tls.ca)?;
            let own = authority.admin(ADMIN)?.ca;
            let same = known.split_whitespace().eq(own.split_whitespace());
            anyhow::ensure!(same, "it is another cluster's");
            Ok(authority)
        };
        load()
            .with_context(|| self.path(AUTHORITY).display().to_string())
            .map_err(usage)
    }

    /// Writes a node's folder, with the settings of `model` that are not tied to one machine.
    pub(crate) fn write_node(
        &self,
        authority: &Authority,
        id: NodeId,
        model: &Config,
        roster: &Roster,
    ) -> Result<()> {
        let mut config = model.clone();
        (config.id, config.listen, config.peers) = (id, roster[&id].clone(), roster.clone());
        (config.data_dir, config.tls, config.metrics) = ("data".into(), tls_files(), None);
        config.http = None;
        config.check().map_err(usage)?;
        let credentials = authority.node(id)?;
        self.write_credentials(id, &credentials)?;
        write_revocations(&self.path(id), &self.revocations(&credentials)?)?;
        replace_file(&self.node_file(id), &toml::to_string(&config)?, PUBLIC)
    }

    pub(crate) fn write_client(
        &self,
        authority: &Authority,
        name: &str,
        roster: &Roster,
    ) -> Result<()> {
        self.write_credentials(name, &client_credentials(authority, name)?)?;
        let config = ClientConfig::new(tls_files(), roster.clone());
        replace_file(&self.client_file(name), &toml::to_string(&config)?, PUBLIC)
    }

    /// Gives the file that holds the new certificate and key.
    pub(crate) fn write_credentials(
        &self,
        holder: impl ToString,
        credentials: &Credentials,
    ) -> Result<PathBuf> {
        let folder = self.path(holder);
        fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;
        replace_file(&folder.join(CA), &credentials.ca, PUBLIC)?;
        let identity = folder.join(IDENTITY);
        let pem = credentials.cert.clone() + &credentials.key;
        replace_file(&identity, &pem, SECRET)?;
        Ok(identity)
    }

    /// Renews the certificate of a node or a client, or makes a new client. Gives the new file.
    pub fn issue(&self, authority: &Authority, holder: &str) -> Result<PathBuf> {
        let roster = self.roster()?;
        Ok(match holder.parse::<NodeId>() {
            Ok(id) if roster.contains_key(&id) => {
                self.write_credentials(id, &authority.node(id)?)?
            }
            Ok(id) => {
                let hint = "add it with `circlet cluster reconfigure`";
                return Err(usage(format!("the cluster has no node {id}: {hint}")));
            }
            Err(_) if self.client_file(holder).exists() => {
                self.write_credentials(holder, &client_credentials(authority, holder)?)?
            }
            Err(_) => {
                self.write_client(authority, holder, &roster)?;
                self.client_file(holder)
            }
        })
    }

    /// Gives a client a certificate with which to serve HTTPS at `hosts`. Gives the new file.
    pub fn issue_server(
        &self,
        authority: &Authority,
        name: &str,
        hosts: &[String],
    ) -> Result<PathBuf> {
        let (server, file) = (
            authority.server(hosts).map_err(usage)?,
            self.path(name).join(SERVER),
        );
        replace_file(&file, &(server.cert + &server.key), SECRET)?;
        Ok(file)
    }

    pub(crate) fn revocations(&self, member: &Credentials) -> Result<Revocations> {
        Revocations::load(&self.path(Revocations::FILE), member).map_err(usage)
    }

    /// Each node's folder gets the list too, so that a node that is set up from it starts with it.
    pub(crate) fn set_revocations(&self, list: &Revocations) -> Result<()> {
        write_revocations(&self.0, list)?;
        let nodes = self.roster()?.into_keys().map(|id| self.path(id));
        nodes
            .filter(|folder| folder.is_dir())
            .try_for_each(|folder| write_revocations(&folder, list))
    }

    /// Tells every client in the folder where the nodes are.
    pub(crate) fn set_roster(&self, roster: &Roster) -> Result<()> {
        for entry in fs::read_dir(&self.0)? {
            let file = entry?.path().join(CLIENT_FILE);
            if file.exists() {
                let read = || anyhow::Ok(toml::from_str(&fs::read_to_string(&file)?)?);
                let mut config: ClientConfig =
                    read().with_context(|| file.display().to_string())?;
                if config.nodes != *roster {
                    config.nodes = roster.clone();
                    replace_file(&file, &toml::to_string(&config)?, PUBLIC)?;
                }
            }
        }
        Ok(())
    }
}

/// The name decides the role, so that a renewal cannot change it.
pub(crate) fn client_credentials(authority: &Authority, name: &str) -> Result<Credentials> {
    if name == ADMIN || name.starts_with("admin-") {
        authority.admin(name)
    } else {
        authority.client(name)
    }
    .map_err(usage)
}

fn tls_files() -> TlsFiles {
    TlsFiles {
        ca: CA.into(),
        cert: IDENTITY.into(),
        key: IDENTITY.into(),
    }
}

fn write_revocations(folder: &Path, list: &Revocations) -> Result<()> {
    if *list == Revocations::default() {
        return Ok(());
    }
    replace_file(&folder.join(Revocations::FILE), &list.to_string(), PUBLIC)
}

fn replace_file(path: &Path, text: &str, mode: u32) -> Result<()> {
    files::replace_file(path, text, mode)
        .with_context(|| format!("cannot write {}", path.display()))
}
