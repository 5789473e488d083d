//! What the files of nodes and clients share.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Credentials, Error};

/// The mode of a file that holds a private key.
pub const SECRET: u32 = 0o600;
/// The mode of any other.
pub const PUBLIC: u32 = 0o644;

/// Where [`Credentials`] are kept, as PEM files.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsFiles {
    /// The certificate of the cluster's authority.
    pub ca: PathBuf,
    /// The holder's certificate.
    pub cert: PathBuf,
    /// The holder's private key.
    pub key: PathBuf,
}

impl TlsFiles {
    /// Reads the three files.
    pub fn load(&self) -> Result<Credentials, Error> {
        Ok(Credentials {
            ca: read(&self.ca)?,
            cert: read(&self.cert)?,
            key: read(&self.key)?,
        })
    }

    /// Reads them, and checks that the certificate is from the authority and has not expired.
    #[doc(hidden)]
    pub fn load_valid(&self) -> Result<Credentials, Error> {
        let credentials = self.load()?;
        let verdict = credentials.verify();
        verdict.map_err(|error| Error::file(&self.cert, error))?;
        Ok(credentials)
    }

    /// Makes relative paths start from the folder of `file`.
    #[doc(hidden)]
    pub fn start_beside(&mut self, file: &Path) {
        for path in [&mut self.ca, &mut self.cert, &mut self.key] {
            *path = file.with_file_name("").join(&path);
        }
    }
}

/// Refuses what is not `host:port`. `name` is its key in the file.
pub fn check_address(name: &str, address: &str) -> Result<(), String> {
    let is_host = |host: &str| match host.strip_prefix('[') {
        Some(ipv6) => ipv6.ends_with(']'),
        None => !host.is_empty() && !host.contains([':', '/', ' ']),
    };
    match address.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok() => Ok(()),
        _ => Err(format!(
            "{name} is {address:?}, which is not host:port or [IPv6]:port"
        )),
    }
}

/// Reads a TOML file.
pub fn parse<T: DeserializeOwned>(path: &Path) -> Result<T, Error> {
    toml::from_str(&read(path)?).map_err(|error| Error::file(path, error))
}

/// Readers see the old file or the new, and a crash leaves one of them.
pub fn replace_file(path: &Path, text: &str, mode: u32) -> io::Result<()> {
    let folder = Path::new(".").join(path.with_file_name(""));
    let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
    draft.write_all(text.as_bytes())?;
    let file = draft.as_file();
    file.set_permissions(Permissions::from_mode(mode))?;
    file.sync_all()?;
    draft.persist(path)?;
    File::open(folder)?.sync_all()
}

fn read(path: &Path) -> Result<String, Error> {
    let text = fs::read_to_string(path).map_err(|error| Error::file(path, error))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}
