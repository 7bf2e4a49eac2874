//! Credentials that are shut out before they expire.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use tuplespace_core::wire::check_space_name;
use tuplespace_core::{Error, Result};

use super::Certificate;

/// A cluster's list only grows.
pub(crate) type Revocations = BTreeSet<Revocation>;

/// Whom to shut out.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Revocation {
    /// The certificate with this serial number, in hexadecimal. Its hash would not do, since anybody
    /// can turn an ECDSA signature into another that is as valid.
    Serial(String),
    /// All credentials of this name, also those that are issued later.
    Name(String),
}

impl Revocation {
    /// Takes a serial number as `linda creds show` or `openssl x509 -serial` prints it.
    ///
    /// # Errors
    /// [`Error::Invalid`] unless it is hexadecimal.
    pub fn serial(text: &str) -> Result<Self> {
        let serial = Self::Serial(text.replace(':', "").trim_start_matches('0').to_lowercase());
        serial.check().map(|()| serial)
    }

    /// Those that would shut `certificate` out.
    pub(crate) fn each_of(certificate: &Certificate) -> [Self; 2] {
        [Self::Serial(certificate.serial.clone()), Self::Name(certificate.identity.name.clone())]
    }

    pub(crate) fn check(&self) -> Result<()> {
        match self {
            Self::Name(name) => check_space_name(name),
            Self::Serial(digits) => {
                let is_hex = digits.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
                if is_hex && (1..=64).contains(&digits.len()) {
                    return Ok(());
                }
                Err(Error::Invalid(format!("{digits:?} is not a serial number in hexadecimal")))
            }
        }
    }
}

impl fmt::Display for Revocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(serial) => write!(f, "the credentials with the serial number {serial}"),
            Self::Name(name) => write!(f, "all credentials of the name {name:?}"),
        }
    }
}
