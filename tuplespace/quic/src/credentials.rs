//! Who a client or node is, and whom it trusts.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, fmt};

use quinn::rustls::pki_types::pem::PemObject;
use quinn::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tuplespace_core::{BoxError, Error, Result};

const HEADER: &str = "linda credentials, format ";

/// The first line of credentials that bridge two authorities. Those of format 1 have none.
pub const BRIDGE_HEADER: &str = "linda credentials, format 2\n";

/// Far more than any credentials take.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// A private key, its certificate, and the certificate of the authority that signed it.
///
/// They are kept in that order in one PEM file, which `linda creds` writes.
#[derive(Clone)]
pub struct Credentials {
    pub(super) parts: Arc<Parts>,
    file: Option<Arc<Path>>,
}

#[derive(PartialEq)]
pub(super) struct Parts {
    pub key: PrivateKeyDer<'static>,
    /// Its own certificate, and for a bridge one in which the other authority vouches for its own.
    pub chain: Vec<CertificateDer<'static>>,
    pub authorities: Vec<CertificateDer<'static>>,
}

impl Credentials {
    /// Reads a credentials file.
    ///
    /// The file is read again for each new connection, so they can be renewed by replacing it. While it
    /// is missing or damaged, the earlier ones are used. To avoid all that, use [`from_pem`](Self::from_pem).
    ///
    /// # Errors
    /// [`Error::Invalid`], naming the file, if it cannot be read or lacks one of the three.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let parts = with_pem_file(path, |pem| Ok(Parts::parse(pem)?))?;
        // A pipe cannot be read twice, and the program may change its folder.
        let file = std::path::absolute(path).ok().filter(|path| path.is_file());
        Ok(Self { parts: parts.into(), file: file.map(Arc::from) })
    }

    /// Reads the contents of a credentials file.
    ///
    /// # Errors
    /// [`Error::Invalid`] if one of the three is missing.
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<Self> {
        let parts = Parts::parse(pem.as_ref());
        let parts = parts.map_err(|cause| Error::Invalid(format!("credentials: {cause}")))?;
        Ok(Self { parts: parts.into(), file: None })
    }
}

impl Parts {
    fn parse(pem: &[u8]) -> Result<Self, &'static str> {
        let pem = without_mark(pem)?;
        let mut lines = pem.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii);
        let header = lines.find(|line| line.starts_with(HEADER.as_bytes()));
        let is_bridge = header == Some(BRIDGE_HEADER.trim().as_bytes());
        if header.is_some() && !is_bridge {
            return Err("they have a newer format than this release reads");
        }
        let key = PrivateKeyDer::from_pem_slice(pem)
            .map_err(|_| "there is no private key in PEM form")?;
        let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
        let certificates = certificates.map_err(|_| "a certificate is damaged")?;
        let (chain, authorities) = match &certificates[..] {
            [own, authority] if !is_bridge => (vec![own], vec![authority]),
            [own, authority, vouching, other] if is_bridge => {
                (vec![own, vouching], vec![authority, other])
            }
            _ if is_bridge => return Err("a bridge must have four certificates"),
            _ => {
                return Err(
                    "there must be two certificates: the key's own, and then the authority's",
                );
            }
        };
        let [chain, authorities] =
            [chain, authorities].map(|all| all.into_iter().cloned().collect());
        Ok(Self { key, chain, authorities })
    }
}

/// An editor may have put a byte-order mark before the first line.
fn without_mark(pem: &[u8]) -> Result<&[u8], &'static str> {
    match pem {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Err("the text is UTF-16; save it as UTF-8"),
        _ => Ok(pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem)),
    }
}

/// Gives `parse` the text of a file of credentials.
///
/// # Errors
/// [`Error::Invalid`], naming the file, if it cannot be read or parsed.
pub fn with_pem_file<T>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, BoxError>,
) -> Result<T> {
    let attempt = || {
        let mut pem = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut pem)?;
        parse(without_mark(&pem)?)
    };
    attempt().map_err(|cause| Error::Invalid(format!("credentials {path:?}: {cause}")))
}

/// What the file of `credentials` holds now, if they came from one and it has changed. Blocks.
///
/// # Errors
/// As for [`Credentials::from_file`].
pub fn reread(credentials: &Credentials) -> Result<Option<Credentials>> {
    let fresh = credentials.file.as_ref().map(Credentials::from_file).transpose()?;
    Ok(fresh.filter(|fresh| fresh.parts != credentials.parts))
}

/// The certificates of the authorities that `credentials` trust.
pub fn authorities(credentials: &Credentials) -> &[CertificateDer<'static>] {
    &credentials.parts.authorities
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
