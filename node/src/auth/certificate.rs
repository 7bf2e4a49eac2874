//! Reading a certificate.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use quinn::Connection;
use quinn::rustls::pki_types::CertificateDer;
use tuplespace::BoxError;

use super::authority::CLOCK_SKEW;
use super::{Identity, Role};

/// What a node needs of one.
#[derive(Clone, Debug)]
pub(crate) struct Certificate {
    pub identity: Identity,
    /// In hexadecimal, without leading zeros.
    pub serial: String,
    valid_from: SystemTime,
}

impl Certificate {
    /// Checks no signature.
    pub(crate) fn from_der(der: &[u8]) -> Result<Self, BoxError> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der)?;
        Ok(Self {
            identity: Identity::in_certificate(&certificate)?,
            serial: certificate.serial.to_str_radix(16),
            valid_from: certificate.validity().not_before.to_datetime().into(),
        })
    }

    pub(crate) fn of_peer(connection: &Connection) -> Result<Self, BoxError> {
        let chain = connection.peer_identity();
        let chain = chain.and_then(|chain| chain.downcast::<Vec<CertificateDer>>().ok());
        Self::from_der(
            chain.as_ref().and_then(|chain| chain.first()).ok_or("there is no certificate")?,
        )
    }

    /// What stands for one on the local socket. None can be issued in this name, or with this serial.
    pub(crate) fn of_own_user() -> Self {
        let identity = Identity::new("(local)", Role::Admin);
        Self { identity, serial: "none".into(), valid_from: UNIX_EPOCH }
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.time_left().is_zero()
    }

    pub(crate) fn time_left(&self) -> Duration {
        self.identity.expires.duration_since(SystemTime::now()).unwrap_or_default()
    }

    /// From when it was issued.
    pub(super) fn lifetime(&self) -> Duration {
        let valid = self.identity.expires.duration_since(self.valid_from).unwrap_or_default();
        valid.checked_sub(CLOCK_SKEW).unwrap_or(valid)
    }

    /// When it expires, as RFC 3339 has it.
    pub(crate) fn expiry(&self) -> String {
        humantime::format_rfc3339_seconds(self.identity.expires.max(UNIX_EPOCH)).to_string()
    }
}

#[cfg(test)]
mod tests {
    use quinn::rustls::pki_types::pem::PemObject;

    use super::*;

    #[test]
    fn a_certificate_of_the_first_format_keeps_its_meaning() {
        let der = CertificateDer::from_pem_slice(include_bytes!("certificate-v1.pem")).unwrap();
        let Identity { name, role, spaces, .. } = Certificate::from_der(&der).unwrap().identity;
        assert_eq!((&name[..], role, spaces), ("reader", Role::Read, vec!["jobs".into()]));
    }
}
