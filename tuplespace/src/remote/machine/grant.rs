//! Who may do what.

use crate::{Error, Result};

/// What a client's credentials allow.
#[derive(Clone, Debug)]
pub struct Grant {
    /// The name in them.
    pub name: String,
    /// Whether it may change tuples.
    pub may_write: bool,
    /// Whether it may see more than its session's space.
    pub may_administer: bool,
    /// The spaces that it may use; all if this is empty.
    pub spaces: Vec<String>,
}

impl Grant {
    pub(super) fn check_space(&self, space: &str) -> Result<()> {
        if self.spaces.is_empty() || self.spaces.iter().any(|allowed| allowed == space) {
            return Ok(());
        }
        Err(Error::Denied(format!(
            "the credentials {:?} do not cover the space {space:?}",
            self.name
        )))
    }
}
