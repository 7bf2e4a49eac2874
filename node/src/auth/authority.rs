//! Signing credentials.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, SanType,
};
use time::OffsetDateTime;
use tuplespace::{BoxError, Credentials, Error, Result};
use tuplespace_core::wire::check_space_name;
use tuplespace_quic::{BRIDGE_HEADER, NODE_NAME};

use super::identity::TEN_YEARS;
use super::{Identity, Role};

/// Credentials are valid from this long before they were made, for machines whose clocks are behind.
pub(super) const CLOCK_SKEW: Duration = Duration::from_secs(24 * 3600);

const CERTIFICATE_START: &str = "-----BEGIN CERTIFICATE-----";

/// The key that signs credentials. A node and its clients must all have theirs from the same one.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate: String,
}

impl Authority {
    /// A new authority, which no existing credentials trust.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the system gives no random numbers.
    pub fn generate() -> Result<Self> {
        explained("cannot make an authority", || {
            let key = KeyPair::generate()?;
            let params = authority_params()?;
            let certificate = params.self_signed(&key)?.pem();
            Ok(Self { issuer: Issuer::new(params, key), certificate })
        })
    }

    /// Reads what [`to_pem`](Self::to_pem) wrote.
    ///
    /// # Errors
    /// [`Error::Invalid`] unless it is one key and then one certificate.
    pub fn from_pem(pem: &str) -> Result<Self> {
        explained("this is not an authority", || {
            let (key, certificate) =
                pem.split_at(pem.find(CERTIFICATE_START).ok_or("there is no certificate")?);
            if certificate.matches(CERTIFICATE_START).count() > 1 {
                return Err("there is more than one certificate".into());
            }
            let issuer = Issuer::from_ca_cert_pem(certificate, KeyPair::from_pem(key)?)?;
            Ok(Self { issuer, certificate: certificate.into() })
        })
    }

    /// The private key and the certificate. Whoever has this can issue any credentials.
    pub fn to_pem(&self) -> String {
        self.issuer.key().serialize_pem() + &self.certificate
    }

    /// New credentials, with a key of their own.
    ///
    /// # Errors
    /// [`Error::Invalid`] for a bad name or space, or an expiry outside the years 1970 to 9999.
    pub fn issue(&self, identity: &Identity) -> Result<Credentials> {
        Credentials::from_pem(self.issue_pem(identity)?)
    }

    /// As [`issue`](Self::issue), but as the contents of a credentials file.
    ///
    /// # Errors
    /// As for [`issue`](Self::issue).
    pub fn issue_pem(&self, identity: &Identity) -> Result<String> {
        [&identity.name]
            .into_iter()
            .chain(&identity.spaces)
            .try_for_each(|name| check_space_name(name))?;
        explained("cannot issue credentials", || {
            let (key, mut params) =
                (KeyPair::generate()?, params(&identity.name, identity.expires)?);
            params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
            params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
            for uri in identity.uris() {
                params.subject_alt_names.push(SanType::URI(uri.try_into()?));
            }
            if identity.role == Role::Node {
                params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
                params.subject_alt_names.push(SanType::DnsName(NODE_NAME.try_into()?));
            }
            Ok(key.serialize_pem()
                + &params.signed_by(&key, &self.issuer)?.pem()
                + &self.certificate)
        })
    }

    /// As [`issue_pem`](Self::issue_pem), for a node that bridges a change of authority. It accepts
    /// the credentials of both this one and `other`, and those of both accept it.
    ///
    /// # Errors
    /// As for [`issue`](Self::issue).
    pub fn issue_bridge_pem(&self, identity: &Identity, other: &Self) -> Result<String> {
        let own = self.issue_pem(identity)?;
        explained("cannot bridge the authorities", || {
            let vouching = authority_params()?.signed_by(self.issuer.key(), &other.issuer)?.pem();
            Ok([BRIDGE_HEADER, &own, "\n", &vouching, &other.certificate].concat())
        })
    }
}

fn authority_params() -> Result<CertificateParams, BoxError> {
    let mut params = params("linda authority", SystemTime::now() + 10 * TEN_YEARS)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(params)
}

fn params(name: &str, expires: SystemTime) -> Result<CertificateParams, BoxError> {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    let seconds = expires.duration_since(UNIX_EPOCH)?.as_secs().try_into()?;
    params.not_after = OffsetDateTime::from_unix_timestamp(seconds)
        .map_err(|_| "the expiry is after the year 9999")?;
    params.not_before = params.not_after.min(OffsetDateTime::now_utc()) - CLOCK_SKEW;
    Ok(params)
}

fn explained<T>(what: &str, work: impl FnOnce() -> Result<T, BoxError>) -> Result<T> {
    work().map_err(|cause| Error::Invalid(format!("{what}: {cause}")))
}

impl fmt::Debug for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Authority").finish_non_exhaustive()
    }
}
