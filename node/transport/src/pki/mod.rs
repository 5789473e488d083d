//! Certificates, and who they say their holder is.
//!
//! A certificate has one name: `n1.node.circlet`, `NAME.client.circlet` or `NAME.admin.circlet`.
//! The authority itself calls on nodes as `authority.circlet`.

mod authority;
mod revocation;

use std::fmt;
use std::time::{Duration, SystemTime};

use circlet_core::NodeId;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, TrustAnchor, UnixTime};
use webpki::KeyUsage;

pub use self::authority::Authority;
pub use self::revocation::{Holder, Issued, Revocations};
use crate::Error;

/// Who holds a certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identity {
    Node(NodeId),
    Client(String),
    Admin(String),
    /// It only passes revocations on. It needs no seat, so no flood of clients keeps it out.
    Authority,
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(id) => write!(f, "{id}.node.circlet"),
            Self::Client(name) => write!(f, "{name}.client.circlet"),
            Self::Admin(name) => write!(f, "{name}.admin.circlet"),
            Self::Authority => f.write_str("authority.circlet"),
        }
    }
}

impl Identity {
    /// Reads the name, and does not check the signature.
    #[doc(hidden)]
    pub fn of(cert: &CertificateDer) -> Option<Self> {
        let cert = webpki::EndEntityCert::try_from(cert).ok()?;
        let names: Vec<_> = cert.valid_dns_names().collect();
        let [name] = names[..] else {
            return None;
        };
        match name.split_once('.')? {
            (id, "node.circlet") => id.parse().ok().map(Self::Node),
            (name, "client.circlet") => Some(Self::Client(name.into())),
            (name, "admin.circlet") => Some(Self::Admin(name.into())),
            ("authority", "circlet") => Some(Self::Authority),
            _ => None,
        }
    }
}

/// The SHA-256 digest, in hex, of the public key of a cluster's authority.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ClusterId(String);

/// What a node or a client needs to connect, as PEM text.
#[derive(Clone)]
pub struct Credentials {
    /// The certificate of the cluster's authority.
    pub ca: String,
    /// The holder's certificate.
    pub cert: String,
    /// The holder's private key.
    pub key: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

impl Credentials {
    /// When the holder's certificate expires.
    pub fn expires(&self) -> Result<SystemTime, Error> {
        expiry(&self.cert_der()?)
            .ok_or_else(|| Error::certificate("the holder's certificate cannot be read"))
    }

    /// Checks that the certificate is from the authority, and has not expired.
    pub(crate) fn verify(&self) -> Result<(), Error> {
        let ca = self.ca_der()?;
        let anchor = webpki::anchor_from_trusted_cert(&ca).map_err(Error::certificate)?;
        let problem = match verify(&self.cert_der()?, &[anchor], UnixTime::now()) {
            Ok(()) => return Ok(()),
            Err(webpki::Error::CertExpired { .. }) => format!(
                "this one expired on {}; renew it with `circlet cluster issue`",
                humantime::format_rfc3339_seconds(self.expires()?)
            ),
            Err(error) => format!("this one is not from the cluster's authority ({error})"),
        };
        Err(Error::certificate(problem))
    }

    pub(crate) fn ca_der(&self) -> Result<CertificateDer<'static>, Error> {
        parse(&self.ca, "the authority's certificate")
    }

    #[doc(hidden)]
    pub fn cert_der(&self) -> Result<CertificateDer<'static>, Error> {
        parse(&self.cert, "the holder's certificate")
    }

    pub(crate) fn key_der(&self) -> Result<PrivateKeyDer<'static>, Error> {
        parse(&self.key, "the private key")
    }

    #[doc(hidden)]
    pub fn cluster(&self) -> Result<ClusterId, Error> {
        let ca = self.ca_der()?;
        let anchor = webpki::anchor_from_trusted_cert(&ca).map_err(Error::certificate)?;
        let digest = ring::digest::digest(&ring::digest::SHA256, &anchor.subject_public_key_info);
        Ok(ClusterId(hex(digest.as_ref())))
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn parse<T: PemObject>(pem: &str, what: &str) -> Result<T, Error> {
    T::from_pem_slice(pem.as_bytes())
        .map_err(|error| Error::certificate(format!("{what} is not PEM: {error}")))
}

/// When a certificate expires. Its signature is not checked.
pub fn expiry(cert: &CertificateDer) -> Option<SystemTime> {
    // The verifier tells the date only as its reason to refuse a certificate.
    let end_of_time = UnixTime::since_unix_epoch(Duration::MAX);
    match verify(cert, &[], end_of_time) {
        Err(webpki::Error::CertExpired { not_after, .. }) => {
            SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(not_after.as_secs()))
        }
        _ => None,
    }
}

fn verify(cert: &CertificateDer, roots: &[TrustAnchor], at: UnixTime) -> Result<(), webpki::Error> {
    let (algorithms, usage) = (webpki::ALL_VERIFICATION_ALGS, KeyUsage::client_auth());
    let cert = webpki::EndEntityCert::try_from(cert)?;
    cert.verify_for_usage(algorithms, roots, &[], at, usage, None, None)
        .map(drop)
}
