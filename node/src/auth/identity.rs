//! Who a certificate says that somebody is, and what that allows.
//!
//! The name is the subject's common name. The role and spaces are URIs among the alternative names,
//! such as `linda:v1:role:write` and `linda:v1:space:jobs`.

use std::time::{Duration, SystemTime};

use tuplespace::BoxError;
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;

use super::Grant;

const ROLE_PREFIX: &str = "linda:v1:role:";
const SPACE_PREFIX: &str = "linda:v1:space:";

/// How long credentials last unless told otherwise.
pub(crate) const TEN_YEARS: Duration = Duration::from_secs(3653 * 24 * 3600);

/// What credentials allow. Each role includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Reading, counting, watching and inspecting.
    Read,
    /// Also putting, taking, claiming and leasing.
    Write,
    /// Also seeing the other spaces in a status and, unless limited to some, changing the cluster
    /// and backing it up.
    Admin,
    /// Also being a node, and so one of its cluster. A client accepts no other role from the node that it connects to.
    Node,
}

impl Role {
    const NAMES: [(Self, &'static str); 4] = [
        (Self::Read, "read"),
        (Self::Write, "write"),
        (Self::Admin, "admin"),
        (Self::Node, "node"),
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }
}

/// Whom credentials are for, to be [issued](crate::Authority::issue).
#[derive(Clone, Debug)]
#[must_use]
pub struct Identity {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) spaces: Vec<String>,
    pub(crate) expires: SystemTime,
}

impl Identity {
    /// An identity for all spaces that lasts ten years. The name follows the rule for a
    /// [space's](tuplespace::Connect::space).
    pub fn new(name: &str, role: Role) -> Self {
        Self { name: name.into(), role, spaces: Vec::new(), expires: SystemTime::now() + TEN_YEARS }
    }

    /// Limits it to this space, and to any others named the same way.
    pub fn space(mut self, name: &str) -> Self {
        self.spaces.push(name.into());
        self
    }

    /// When it stops being accepted, to the second. Open connections end then too.
    pub fn expires(self, expires: SystemTime) -> Self {
        Self { expires, ..self }
    }

    pub(crate) fn uris(&self) -> impl Iterator<Item = String> {
        let role = format!("{ROLE_PREFIX}{}", self.role.name());
        [role].into_iter().chain(self.spaces.iter().map(|space| format!("{SPACE_PREFIX}{space}")))
    }

    pub(super) fn in_certificate(certificate: &X509Certificate) -> Result<Self, BoxError> {
        let name = certificate
            .subject()
            .iter_common_name()
            .next()
            .ok_or("the certificate has no name")?
            .as_str()?;
        let names =
            certificate.subject_alternative_name()?.map(|names| &names.value.general_names[..]);
        let with_prefix = |prefix| {
            names.unwrap_or_default().iter().filter_map(move |name| match name {
                GeneralName::URI(uri) => uri.strip_prefix(prefix),
                _ => None,
            })
        };
        let role = with_prefix(ROLE_PREFIX)
            .find_map(|role| Role::NAMES.iter().find(|known| known.1 == role));
        Ok(Self {
            name: name.into(),
            role: role.ok_or("the certificate names no role that this node knows")?.0,
            spaces: with_prefix(SPACE_PREFIX).map(String::from).collect(),
            expires: certificate.validity().not_after.to_datetime().into(),
        })
    }

    /// Whether it has `role` or a higher one, for every space.
    pub(crate) fn is_at_least(&self, role: Role) -> bool {
        self.role as u8 >= role as u8 && self.spaces.is_empty()
    }

    pub(crate) fn grant(&self) -> Grant {
        Grant {
            name: self.name.clone(),
            may_write: self.role != Role::Read,
            may_administer: matches!(self.role, Role::Admin | Role::Node),
            spaces: self.spaces.clone(),
        }
    }
}
