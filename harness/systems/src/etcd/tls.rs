//! One run's certificates. etcd wants its members' addresses in them.

use std::sync::Arc;

use anyhow::Result;
use circlet_hosts::Site;
use rcgen::{
    BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, PKCS_ECDSA_P256_SHA256,
};
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

/// The flags that make a member use the files of [`Authority::install`], with clients and peers.
pub(super) const FLAGS: [&str; 8] = [
    "--trusted-ca-file=ca.pem",
    "--cert-file=cert.pem",
    "--key-file=key.pem",
    "--client-cert-auth",
    "--peer-trusted-ca-file=ca.pem",
    "--peer-cert-file=cert.pem",
    "--peer-key-file=key.pem",
    "--peer-client-cert-auth",
];

pub(super) struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub(super) fn new() -> Result<Self> {
        let mut params = CertificateParams::default();
        let name = "Circlet test authority";
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        let issuer =
            CertifiedIssuer::self_signed(params, KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?)?;
        Ok(Self(issuer))
    }

    /// Every certificate names all the `addresses`, since a member checks its peer's against the
    /// address that the connection comes from.
    pub(super) async fn install(&self, site: &Site, addresses: Vec<String>) -> Result<()> {
        let (cert, key) = self.issue(addresses)?;
        let files = [
            ("ca.pem", self.0.pem()),
            ("cert.pem", cert.pem()),
            ("key.pem", key.serialize_pem()),
        ];
        for (name, text) in files {
            let path = format!("{}/{name}", site.dir());
            site.host().write(&path, text, false).await?;
        }
        Ok(())
    }

    pub(super) fn connector(&self) -> Result<TlsConnector> {
        let (cert, key) = self.issue(vec!["harness".into()])?;
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone())?;
        #[allow(deprecated, reason = "it only lacks post-quantum key exchange")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(vec![cert.into()], key.into())?;
        config.alpn_protocols = vec![b"h2".into()];
        Ok(Arc::new(config).into())
    }

    fn issue(&self, names: Vec<String>) -> Result<(Certificate, KeyPair)> {
        let (mut params, key) = (
            CertificateParams::new(names)?,
            KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?,
        );
        params.extended_key_usages = vec![
            ExtendedKeyUsagePurpose::ServerAuth,
            ExtendedKeyUsagePurpose::ClientAuth,
        ];
        Ok((params.signed_by(&key, &self.0)?, key))
    }
}
