//! The authority's word that certificates no longer count.
//!
//! Each revocation is signed, and a list only grows. So it does not matter who passes one on, and
//! no holder of a certificate can forge one, or take one back.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::{Credentials, Identity, hex};
use crate::Error;

/// Begins each line, with the format's version. No certificate begins so, so a signature on the
/// one cannot pass for one on the other.
const FORMAT: &str = "circlet-revocation-1";

/// Begins a serial number that goes on with the time of issue. The first release made them of 20
/// bytes that look random.
const SERIAL_TAG: [u8; 4] = *b"CIR1";

/// When a certificate was issued, in microseconds since 1970. It is 0 for the first release's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Issued(u64);

impl Issued {
    pub fn now() -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self(now.as_micros() as u64)
    }

    pub(super) fn serial_number(self) -> Vec<u8> {
        [&SERIAL_TAG[..], &self.0.to_be_bytes()].concat()
    }

    fn of(cert: &CertificateDer) -> Option<Self> {
        let cert = webpki::EndEntityCert::try_from(cert).ok()?;
        let micros = cert.serial().strip_prefix(&SERIAL_TAG)?.try_into().ok()?;
        Some(Self(u64::from_be_bytes(micros)))
    }
}

impl fmt::Display for Issued {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Later times cannot be printed.
        let since_1970 = Duration::from_micros(self.0).min(Duration::from_secs(1 << 37));
        humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + since_1970).fmt(f)
    }
}

/// All that a revocation looks at in a certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    pub identity: Identity,
    pub issued: Issued,
}

impl Holder {
    /// It does not check the signature.
    pub fn of(cert: &CertificateDer) -> Option<Self> {
        Some(Self {
            identity: Identity::of(cert)?,
            issued: Issued::of(cert).unwrap_or_default(),
        })
    }

    /// The holder of the certificate in a PEM file, which must be from the cluster of `member`.
    pub fn in_file(path: &Path, member: &Credentials) -> Result<Self, Error> {
        let cert = CertificateDer::from_pem_file(path);
        let cert = cert.map_err(|error| Error::file(path, format!("no certificate: {error}")))?;
        let ca = member.ca_der()?;
        let anchor = webpki::anchor_from_trusted_cert(&ca).map_err(Error::certificate)?;
        // One that has expired may still be on a connection.
        let last_day =
            super::expiry(&cert).and_then(|at| at.duration_since(SystemTime::UNIX_EPOCH).ok());
        let at = rustls::pki_types::UnixTime::since_unix_epoch(last_day.unwrap_or_default());
        let holder = super::verify(&cert, &[anchor], at)
            .ok()
            .and(Self::of(&cert));
        holder.ok_or_else(|| Error::file(path, "this is no certificate of this cluster's"))
    }
}

/// For each name, the time up to which its certificates are revoked.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Revocations(BTreeMap<String, (Issued, String)>);

impl Revocations {
    /// The list's name in a cluster's folder, a node's folder and a data folder.
    pub const FILE: &str = "revoked.txt";
    /// What a node says as it hangs up on a revoked certificate.
    pub const REASON: &str = "the certificate is revoked";
    /// The most names in a list.
    pub const MOST: usize = 2048;
    /// No list is longer as text.
    pub const MOST_BYTES: usize = Self::MOST * 256;

    /// A list of one, for `holder` and the earlier certificates of its name.
    pub(super) fn signed(
        holder: &Holder,
        sign: impl FnOnce(&[u8]) -> Result<Vec<u8>, Error>,
    ) -> Result<Self, Error> {
        let name = holder.identity.to_string();
        let signature = hex(&sign(statement(&name, holder.issued).as_bytes())?);
        Ok(Self([(name, (holder.issued, signature))].into()))
    }

    /// Reads what `Display` wrote, and checks it against the authority of `member`.
    pub fn parse(text: &str, member: &Credentials) -> Result<Self, Error> {
        let ca = member.ca_der()?;
        let ca = webpki::EndEntityCert::try_from(&ca).map_err(Error::certificate)?;
        let read = |line: &str| {
            let [FORMAT, name, issued, signature] = line.split(' ').collect::<Vec<_>>()[..] else {
                return None;
            };
            let (issued, signed) = (Issued(issued.parse().ok()?), unhex(signature)?);
            let statement = statement(name, issued);
            let mut algorithms = webpki::ALL_VERIFICATION_ALGS.iter();
            algorithms.find(|it| {
                ca.verify_signature(**it, statement.as_bytes(), &signed)
                    .is_ok()
            })?;
            Some(Self([(name.into(), (issued, signature.into()))].into()))
        };
        let mut list = Self::default();
        for (number, line) in (1..).zip(text.lines()) {
            let problem = || format!("line {number} is no revocation by this cluster's authority");
            list.merge(read(line).ok_or_else(|| Error::certificate(problem()))?);
        }
        Ok(list)
    }

    /// The same from a file. One that is absent is empty.
    pub fn load(path: &Path, member: &Credentials) -> Result<Self, Error> {
        match std::fs::read_to_string(path) {
            Ok(text) => Self::parse(&text, member).map_err(|error| Error::file(path, error)),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(Error::file(path, error)),
        }
    }

    /// Says whether `other` had any news.
    pub fn merge(&mut self, other: Self) -> bool {
        let mut has_news = false;
        for (name, entry) in other.0 {
            if self.0.get(&name).is_none_or(|known| known.0 < entry.0) {
                self.0.insert(name, entry);
                has_news = true;
            }
        }
        has_news
    }

    /// Whether this revokes all that `other` does.
    pub fn includes(&self, other: &Self) -> bool {
        !self.clone().merge(other.clone())
    }

    pub fn covers(&self, holder: &Holder) -> bool {
        let entry = self.0.get(&holder.identity.to_string());
        entry.is_some_and(|(until, _)| holder.issued <= *until)
    }

    /// Each name as it was given at its issue, with the time up to which it is revoked.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = (&str, Issued)> {
        self.0.iter().map(|(name, (until, _))| {
            (
                name.split_once('.').map_or(&**name, |(name, _)| name),
                *until,
            )
        })
    }
}

impl fmt::Display for Revocations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, (until, signature))| {
            writeln!(f, "{} {signature}", statement(name, *until))
        })
    }
}

fn statement(name: &str, until: Issued) -> String {
    format!("{FORMAT} {name} {}", until.0)
}

fn unhex(text: &str) -> Option<Vec<u8>> {
    let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
    (0..text.len()).step_by(2).map(byte).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Authority;

    #[test]
    fn a_revocation_covers_earlier_certificates_and_cannot_be_forged_or_taken_back() {
        let authority = Authority::new().unwrap();
        let member = authority.client("other").unwrap();
        let holder = |it: Credentials| Holder::of(&it.cert_der().unwrap()).unwrap();
        let [first, second, third] = [(); 3].map(|()| holder(authority.client("app").unwrap()));
        let text = authority.revoke(&second).unwrap().to_string();
        let mut list = Revocations::parse(&text, &member).unwrap();
        assert!(list.covers(&first) && list.covers(&second) && !list.covers(&third));
        assert!(!list.covers(&holder(member.clone())));
        let of_the_first_release = Holder {
            issued: Issued::default(),
            ..third
        };
        assert!(list.covers(&of_the_first_release));

        assert!(!list.merge(authority.revoke(&first).unwrap()) && list.covers(&second));
        let foreign = Authority::new().unwrap().revoke(&second).unwrap();
        for forged in [
            text.replace("app", "other"),
            foreign.to_string(),
            "é é é é".into(),
        ] {
            assert!(Revocations::parse(&forged, &member).is_err(), "{forged}");
        }
    }
}
