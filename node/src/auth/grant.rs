//! Who may do what. It is settled before an input is made, so that a log need not carry grants.

use tuplespace_core::engine::Command;
use tuplespace_core::wire::{Request, whole_of};
use tuplespace_core::{Error, Result};

/// What a client's credentials allow.
#[derive(Clone, Debug)]
pub(crate) struct Grant {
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
    pub(crate) fn check_space(&self, space: &str) -> Result<()> {
        if self.covers(space) {
            return Ok(());
        }
        let name = &self.name;
        Err(Error::Denied(format!("the credentials {name:?} do not cover the space {space:?}")))
    }

    /// Turns a request that is not allowed into one that will be refused.
    pub(crate) fn screen(&self, request: &mut Request) {
        let reason = match request.command() {
            Some(command) if !self.may_write && command.writes() => "may only read",
            Some(Command::Evict(_)) if !self.may_administer => {
                "are not an admin's, and may end no other session"
            }
            _ => return,
        };
        request.action = Err(Error::Denied(format!("the credentials {:?} {reason}", self.name)));
    }

    pub(crate) fn covers(&self, space: &str) -> bool {
        self.spaces.is_empty() || self.spaces.iter().any(|allowed| allowed == whole_of(space))
    }
}
