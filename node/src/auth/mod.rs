//! Credentials: who signs them, whom they name, what they allow, and for how long.

mod authority;
mod certificate;
mod grant;
mod identity;
mod keyring;
mod revocation;

pub use self::authority::Authority;
pub(crate) use self::certificate::Certificate;
pub(crate) use self::grant::Grant;
pub use self::identity::{Identity, Role};
pub(crate) use self::keyring::{Keyring, Keys};
pub use self::revocation::Revocation;
pub(crate) use self::revocation::Revocations;
