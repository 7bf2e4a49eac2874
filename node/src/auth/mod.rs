//! Credentials: who signs them, whom they name, and what they allow.

mod authority;
mod grant;
mod identity;

pub use self::authority::Authority;
pub(crate) use self::grant::Grant;
pub use self::identity::{Identity, Role};
