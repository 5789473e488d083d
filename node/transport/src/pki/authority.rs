//! Issuing certificates.

use std::time::{Duration, SystemTime};

use circlet_core::NodeId;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SigningKey,
};
use rustls::pki_types::ServerName;

use super::{Credentials, Holder, Identity, Issued, Revocations};
use crate::Error;

const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// On P-256, since a handshake with rcgen's usual P-384 takes ten times as long.
fn new_key() -> Result<KeyPair, Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(Error::certificate)
}

/// A cluster's certificate authority. Whoever has its key can act as any node.
///
/// Its own certificate does not expire, as its key is what identifies the cluster.
pub struct Authority {
    cert: String,
    issuer: Issuer<'static, KeyPair>,
    validity: Duration,
}

impl Authority {
    /// Makes the authority of a new cluster.
    pub fn new() -> Result<Self, Error> {
        let key = new_key()?;
        let cert = own_params().self_signed(&key).map_err(Error::certificate)?;
        Ok(Self::with(cert.pem(), key))
    }

    /// Takes up an authority again, from the text of [`Self::to_pem`].
    pub fn from_pem(pem: &str) -> Result<Self, Error> {
        let section = |label: &str| {
            let end = format!("-----END {label}-----");
            let start = pem.find(&format!("-----BEGIN {label}-----"));
            let body = start.and_then(|start| pem[start..].split_once(&end));
            body.map(|(body, _)| format!("{body}{end}\n"))
                .ok_or_else(|| Error::certificate(format!("the authority has no {label}")))
        };
        let key = KeyPair::from_pem(&section("PRIVATE KEY")?).map_err(Error::certificate)?;
        let authority = Self::with(section("CERTIFICATE")?, key);
        // This fails if the key is not the certificate's.
        authority.client("probe")?.verify()?;
        Ok(authority)
    }

    /// The certificate and the private key. Keep it secret.
    pub fn to_pem(&self) -> String {
        self.cert.clone() + &self.issuer.key().serialize_pem()
    }

    /// Sets how long the certificates that it issues last. The default is two years.
    #[must_use]
    pub fn valid_for(self, validity: Duration) -> Self {
        let validity = validity.min(YEAR * 100);
        Self { validity, ..self }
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

    /// For an HTTPS server at these host names or IP addresses. It can pass for no node or client.
    #[doc(hidden)]
    pub fn server(&self, hosts: &[String]) -> Result<Credentials, Error> {
        let is_plain = |host: &str| {
            let host = host.to_ascii_lowercase();
            let is_ours = host.trim_end_matches('.').rsplit('.').next() == Some("circlet");
            !is_ours && ServerName::try_from(host).is_ok()
        };
        if let Some(host) = hosts.iter().find(|host| !is_plain(host)) {
            let rule = "an IP address, or a host's name that does not end in .circlet";
            return Err(Error::certificate(format!("{host:?} must be {rule}")));
        }
        let mut params = CertificateParams::new(hosts).map_err(Error::certificate)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        // Strict verifiers, such as Python's, ask for it.
        params.use_authority_key_identifier_extension = true;
        self.sign("Circlet HTTPS server", params)
    }

    /// With which the authority tells nodes of revocations.
    #[doc(hidden)]
    pub fn own_credentials(&self) -> Result<Credentials, Error> {
        self.issue(Identity::Authority)
    }

    /// Revokes a certificate, and those that were issued to its name before it.
    #[doc(hidden)]
    pub fn revoke(&self, holder: &Holder) -> Result<Revocations, Error> {
        if !matches!(holder.identity, Identity::Client(_) | Identity::Admin(_)) {
            return Err(Error::certificate(
                "only a client's or an administrator's can be revoked. If a node's key has \
                 leaked, restore a backup into a new cluster",
            ));
        }
        let sign = |text: &[u8]| self.issuer.key().sign(text).map_err(Error::certificate);
        Revocations::signed(holder, sign)
    }

    fn with(cert: String, key: KeyPair) -> Self {
        Self {
            cert,
            issuer: Issuer::new(own_params(), key),
            validity: YEAR * 2,
        }
    }

    fn issue(&self, identity: Identity) -> Result<Credentials, Error> {
        let name = identity.to_string();
        let mut params = CertificateParams::new([name.clone()]).map_err(Error::certificate)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if matches!(identity, Identity::Node(_)) {
            params
                .extended_key_usages
                .push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        self.sign(&name, params)
    }

    fn sign(&self, name: &str, mut params: CertificateParams) -> Result<Credentials, Error> {
        let key = new_key()?;
        params.distinguished_name.push(DnType::CommonName, name);
        params.serial_number = Some(Issued::now().serial_number().into());
        // The start stays far in the past, so a clock that is behind locks nobody out.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        params.not_after = rcgen::date_time_ymd(1970, 1, 1) + now + self.validity;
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

/// Stored authorities are taken up with these too, so the name must never change.
fn own_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params
        .distinguished_name
        .push(DnType::CommonName, "Circlet cluster authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_authority_issues_certificates_of_the_same_cluster() {
        let first = Authority::new().unwrap();
        let again = Authority::from_pem(&first.to_pem().replace('\n', "\r\n")).unwrap();
        let mut issued = again.valid_for(YEAR).client("app").unwrap();
        issued.ca = first.cert.clone();
        issued.verify().unwrap();
        let left = issued.expires().unwrap().duration_since(SystemTime::now());
        assert!(left.unwrap().abs_diff(YEAR) < Duration::from_secs(600));

        let stranger = Authority::new().unwrap().issuer.key().serialize_pem();
        assert!(Authority::from_pem(&(first.cert.clone() + &stranger)).is_err());
        assert!(Authority::from_pem(&first.cert).is_err());
    }
}
