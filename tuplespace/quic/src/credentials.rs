//! Who a client or node is, and whom it trusts.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, fmt, fs};

use quinn::rustls::pki_types::pem::PemObject;
use quinn::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tuplespace_core::{Error, Result};

/// A private key, its certificate, and the certificate of the authority that signed it.
///
/// They are kept in that order in one PEM file, which `linda creds` writes.
#[derive(Clone)]
pub struct Credentials(pub(super) Arc<Parts>);

pub(super) struct Parts {
    pub key: PrivateKeyDer<'static>,
    pub certificate: CertificateDer<'static>,
    pub authority: CertificateDer<'static>,
}

impl Credentials {
    /// Reads a credentials file.
    ///
    /// # Errors
    /// [`Error::Invalid`], naming the file, if it cannot be read or lacks one of the three.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let pem = fs::read(path).map_err(|error| error.to_string());
        let parsed = pem.and_then(|pem| Ok(Self::parse(&pem)?));
        parsed.map_err(|cause| Error::Invalid(format!("credentials {path:?}: {cause}")))
    }

    /// Reads the contents of a credentials file.
    ///
    /// # Errors
    /// [`Error::Invalid`] if one of the three is missing.
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<Self> {
        Self::parse(pem.as_ref()).map_err(|cause| Error::Invalid(format!("credentials: {cause}")))
    }

    fn parse(pem: &[u8]) -> Result<Self, &'static str> {
        // An editor may have put a byte-order mark before the first line.
        let pem = pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem);
        let key = PrivateKeyDer::from_pem_slice(pem)
            .map_err(|_| "there is no private key in PEM form")?;
        let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
        let certificates = certificates.map_err(|_| "a certificate is damaged")?.try_into();
        let [certificate, authority] = certificates.map_err(
            |_| "there must be two certificates: the key's own, and then the authority's",
        )?;
        Ok(Self(Arc::new(Parts { key, certificate, authority })))
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

/// Where `linda serve` keeps the credentials that it makes for this user.
pub fn default_credentials_folder() -> Option<PathBuf> {
    Some(dirs::config_dir()?.join("linda"))
}

/// The file that `LINDA_CREDS` names, or else those that `linda serve` made for this user.
///
/// # Errors
/// [`Error::Denied`] if there are none, and as for [`Credentials::from_file`].
pub fn default_credentials() -> Result<Credentials> {
    if let Some(path) = env::var_os("LINDA_CREDS").filter(|path| !path.is_empty()) {
        return Credentials::from_file(path);
    }
    match default_credentials_folder().map(|folder| folder.join("admin.pem")) {
        Some(path) if path.exists() => Credentials::from_file(path),
        _ => Err(Error::Denied(
            "there are no credentials: run `linda serve` as this user once, or set LINDA_CREDS"
                .into(),
        )),
    }
}
