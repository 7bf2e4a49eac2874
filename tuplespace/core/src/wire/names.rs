//! What may name a space or a node, and how long a lease may be.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::{Error, Result};

const DEFAULT_PORT: u16 = 7401;

/// Names stay plain, since they appear in certificates, logs and labels.
pub fn check_space_name(name: &str) -> Result<()> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    if (1..=64).contains(&name.len()) && name.chars().all(is_plain) {
        return Ok(());
    }
    let start = &name[..name.floor_char_boundary(80)];
    Err(Error::Invalid(format!(
        "the name {start:?} is not 1 to 64 of A-Z, a-z, 0-9, '.', '_' and '-'"
    )))
}

/// Checks a node's address, and gives it the default port if it has none.
pub fn with_port(node: &str) -> Result<String> {
    let node = node.trim();
    if let Ok(ip) = node.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Ok(SocketAddr::new(ip, DEFAULT_PORT).to_string());
    }
    let (host, port) =
        node.rsplit_once(':').map_or((node, Ok(DEFAULT_PORT)), |(host, port)| (host, port.parse()));
    let is_plain = !host.is_empty()
        && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_:[]%".contains(c));
    match port {
        Ok(port @ 1..) if is_plain => Ok(format!("{host}:{port}")),
        _ => Err(Error::Invalid(format!("{node:?} is not a node's address, such as host:7401"))),
    }
}

pub fn check_lease(lease: Duration) -> Result<()> {
    if (Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&lease) {
        return Ok(());
    }
    Err(Error::Invalid(format!("a lease must be from 100ms to 1h, not {lease:?}")))
}
