//! Showing and revoking credentials.

use std::path::Path;

use futures_util::future::join_all;
use quinn::rustls::pki_types::CertificateDer;
use quinn::rustls::pki_types::pem::PemObject;
use tuplespace::{BoxError, Error, Map, Result, Tuple, Value, tuple};
use tuplespace_quic::with_pem_file;
use xxhash_rust::xxh3::xxh3_64;

use super::Admin;
use super::deployment::BRIEFLY;
use crate::auth::{Certificate, Revocation, Revocations};
use crate::cluster::messages::Order;

/// Gives `read` the certificates in a file, of which there is at least one.
fn with_certificates<T>(
    path: &Path,
    read: impl FnOnce(&[CertificateDer]) -> Result<T, BoxError>,
) -> Result<T> {
    with_pem_file(path, |pem| {
        match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
            Ok(certificates) if !certificates.is_empty() => read(&certificates),
            Ok(_) => Err("there is no certificate in PEM form".into()),
            Err(_) => Err("a certificate is damaged".into()),
        }
    })
}

/// A short name for an authority's key, by which a person can tell two apart. `None` for any other.
fn authority_name(der: &[u8]) -> Option<String> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    certificate.is_ca().then(|| format!("{:016x}", xxh3_64(certificate.public_key().raw)))
}

/// `("credentials", name, facts)`, or `("authority", name)`. Neither tells of a private key.
pub fn describe(path: &Path) -> Result<Tuple> {
    with_certificates(path, |certificates| {
        if let Some(name) = authority_name(&certificates[0]) {
            return Ok(tuple!["authority", name]);
        }
        let certificate = Certificate::from_der(&certificates[0])?;
        let mut trusts = Vec::from_iter(certificates.iter().filter_map(|der| authority_name(der)));
        trusts.dedup();
        let list = |names: &[String]| Value::from(Tuple::from_iter(names.iter().map(Value::from)));
        let facts = [
            ("role", certificate.identity.role.name().into()),
            ("spaces", list(&certificate.identity.spaces)),
            ("serial", certificate.serial.as_str().into()),
            ("expires", certificate.expiry().into()),
            ("expired", certificate.has_expired().into()),
            ("trusts", list(&trusts)),
        ];
        Ok(tuple!["credentials", certificate.identity.name, Map::from_iter(facts)])
    })
}

/// The revocation of the credentials in a file, which need not have their key.
pub fn revocation_of(path: &Path) -> Result<Revocation> {
    with_certificates(path, |certificates| match authority_name(&certificates[0]) {
        Some(_) => Err("an authority cannot be revoked, only replaced".into()),
        None => Ok(Revocation::Serial(Certificate::from_der(&certificates[0])?.serial)),
    })
}

impl Admin {
    /// Returns once the revocation is committed, with the names of the groups that did not answer. Those
    /// hear of it from the others.
    pub async fn revoke(&self, revocation: Revocation) -> Result<Vec<String>> {
        revocation.check()?;
        let (topology, mut silent) =
            (self.topology_of_many().await?.unwrap_or_default(), Vec::new());
        let groups = Vec::from_iter(
            topology.serving().map(|(_, group)| (&group.name, self.at(&group.nodes))),
        );
        // It would spread to a group whose own nodes it shuts out.
        let asking = groups
            .iter()
            .map(|(_, group)| group.ask::<()>(Order::MayRevoke(revocation.clone()), BRIEFLY));
        let mut willing = Vec::new();
        for ((name, group), answer) in groups.iter().zip(join_all(asking).await) {
            match answer {
                Ok(_) => willing.push((name, group)),
                Err(Error::Invalid(cause)) => {
                    return Err(Error::Invalid(format!("in the group {name}, {cause}")));
                }
                Err(_) => silent.push(name.to_string()),
            }
        }
        self.change::<()>(Order::Revoke(revocation.clone())).await.map_err(too_old)?;
        let revoking =
            willing.iter().map(|(_, group)| group.change::<()>(Order::Revoke(revocation.clone())));
        let failed = willing.iter().zip(join_all(revoking).await).filter(|(_, done)| done.is_err());
        silent.extend(failed.map(|((name, _), _)| name.to_string()));
        Ok(silent)
    }

    /// `("revoked", "serial" | "name", text)` for each.
    pub async fn revoked(&self) -> Result<Vec<Tuple>> {
        let revoked: Revocations = self.change(Order::ListRevoked).await.map_err(too_old)?;
        let lines = revoked.into_iter().map(|revocation| match revocation {
            Revocation::Serial(serial) => tuple!["revoked", "serial", serial],
            Revocation::Name(name) => tuple!["revoked", "name", name],
        });
        Ok(lines.collect())
    }
}

/// A node answers an order that it does not know with its decoder's complaint.
fn too_old(error: Error) -> Error {
    match error {
        Error::Unavailable(cause) if cause.contains("expected variant index") => {
            Error::Unavailable("the node's release cannot revoke credentials: upgrade it".into())
        }
        other => other,
    }
}
