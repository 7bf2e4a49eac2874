//! The nodes that a client names.

use std::path::{self, Path};

use tuplespace_core::wire::with_port;
use tuplespace_core::{Error, Result};

const PREFIX: &str = "unix:";

/// The most that a socket's address holds on every system.
const MAX_PATH_BYTES: usize = 103;

/// The path in `unix:PATH`. With a number after the colon, that is a host and its port.
pub fn socket_path(node: &str) -> Option<&Path> {
    node.strip_prefix(PREFIX).filter(|rest| rest.parse::<u16>().is_err()).map(Path::new)
}

/// The address of the socket at `path`. It holds in any folder, if there is room for that.
///
/// # Errors
/// [`Error::Invalid`] if no address could name it.
pub fn socket_address(path: &Path) -> Result<String> {
    let invalid = |flaw| Err(Error::Invalid(format!("the socket's path {path:?} {flaw}")));
    let is_fit = |text: &&str| text.len() <= MAX_PATH_BYTES && !text.contains(',');
    let (absolute, in_this_folder) = (path::absolute(path), Path::new(".").join(path));
    let forms = [absolute.as_deref().unwrap_or(path), &in_this_folder];
    match (forms.into_iter().filter_map(Path::to_str).find(is_fit), path.to_str()) {
        (_, Some("")) => invalid("is empty"),
        (Some(fit), _) => Ok(format!("{PREFIX}{fit}")),
        (None, None) => invalid("is not UTF-8"),
        (None, Some(text)) if text.contains(',') => invalid("has a comma"),
        (None, Some(_)) => invalid("is too long: it may have about 100 bytes"),
    }
}

/// Checks each address in a list with commas, and completes it.
///
/// # Errors
/// [`Error::Invalid`] for the first that is none.
pub fn addresses(nodes: &str) -> Result<Vec<String>> {
    let complete =
        |node: &str| socket_path(node.trim()).map_or_else(|| with_port(node), socket_address);
    nodes.split(',').map(complete).collect()
}

/// Whether any of these [`addresses`] is reached over QUIC.
pub fn need_credentials(nodes: &[String]) -> bool {
    nodes.iter().any(|node| socket_path(node).is_none())
}
