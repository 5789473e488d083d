//! Certificates, and who they say their holder is.
//!
//! A certificate has one name: `n1.node.circlet`, `NAME.client.circlet` or `NAME.admin.circlet`.

use std::fmt;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::{Error, NodeId};

/// Who holds a certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Identity {
    Node(NodeId),
    Client(String),
    Admin(String),
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(id) => write!(f, "{id}.node.circlet"),
            Self::Client(name) => write!(f, "{name}.client.circlet"),
            Self::Admin(name) => write!(f, "{name}.admin.circlet"),
        }
    }
}

impl Identity {
    /// Reads the name, and does not check the signature.
    pub(crate) fn of(cert: &CertificateDer) -> Option<Self> {
        let cert = webpki::EndEntityCert::try_from(cert).ok()?;
        let names: Vec<_> = cert.valid_dns_names().collect();
        let [name] = names[..] else {
            return None;
        };
        match name.split_once('.')? {
            (id, "node.circlet") => id.parse().ok().map(Self::Node),
            (name, "client.circlet") => Some(Self::Client(name.into())),
            (name, "admin.circlet") => Some(Self::Admin(name.into())),
            _ => None,
        }
    }
}

/// The SHA-256 digest, in hex, of the public key of a cluster's authority.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct ClusterId(String);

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
    pub(crate) fn ca_der(&self) -> Result<CertificateDer<'static>, Error> {
        parse(&self.ca, "the authority's certificate")
    }

    pub(crate) fn cert_der(&self) -> Result<CertificateDer<'static>, Error> {
        parse(&self.cert, "the holder's certificate")
    }

    pub(crate) fn key_der(&self) -> Result<PrivateKeyDer<'static>, Error> {
        parse(&self.key, "the private key")
    }

    pub(crate) fn cluster(&self) -> Result<ClusterId, Error> {
        let ca = self.ca_der()?;
        let anchor = webpki::anchor_from_trusted_cert(&ca).map_err(Error::certificate)?;
        let digest = ring::digest::digest(&ring::digest::SHA256, &anchor.subject_public_key_info);
        Ok(ClusterId(
            digest
                .as_ref()
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect(),
        ))
    }
}

fn parse<T: PemObject>(pem: &str, what: &str) -> Result<T, Error> {
    T::from_pem_slice(pem.as_bytes())
        .map_err(|error| Error::certificate(format!("{what} is not PEM: {error}")))
}

/// A cluster's certificate authority. Whoever has its key can act as any node.
pub struct Authority {
    cert: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    /// Makes the authority of a new cluster.
    pub fn new() -> Result<Self, Error> {
        let key = KeyPair::generate().map_err(Error::certificate)?;
        let mut params = CertificateParams::default();
        params
            .distinguished_name
            .push(DnType::CommonName, "Circlet cluster authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let cert = params.self_signed(&key).map_err(Error::certificate)?.pem();
        let issuer = Issuer::new(params, key);
        Ok(Self { cert, issuer })
    }

    /// Credentials for a node.
    pub fn node(&self, id: NodeId) -> Result<Credentials, Error> {
        self.issue(Identity::Node(id))
    }

    /// Credentials for a program that runs transactions. `name` appears in the nodes' logs.
    pub fn client(&self, name: &str) -> Result<Credentials, Error> {
        self.issue(Identity::Client(label(name)?))
    }

    /// Credentials for an operator, who may also change the cluster.
    pub fn admin(&self, name: &str) -> Result<Credentials, Error> {
        self.issue(Identity::Admin(label(name)?))
    }

    fn issue(&self, identity: Identity) -> Result<Credentials, Error> {
        let key = KeyPair::generate().map_err(Error::certificate)?;
        let mut params =
            CertificateParams::new([identity.to_string()]).map_err(Error::certificate)?;
        params
            .distinguished_name
            .push(DnType::CommonName, identity.to_string());
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if matches!(identity, Identity::Node(_)) {
            params
                .extended_key_usages
                .push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        Ok(Credentials {
            ca: self.cert.clone(),
            cert: params
                .signed_by(&key, &self.issuer)
                .map_err(Error::certificate)?
                .pem(),
            key: key.serialize_pem(),
        })
    }
}

/// A name must be one DNS label, or it could pass for another kind of holder.
fn label(name: &str) -> Result<String, Error> {
    let plain = name
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    if plain && (1..=40).contains(&name.len()) && name.trim_matches('-') == name {
        return Ok(name.into());
    }
    let rule = "1 to 40 letters, digits and inner hyphens";
    Err(Error::certificate(format!(
        "the name {name:?} must have {rule}"
    )))
}
