//! Who may do what. It is settled before an input is made, so that a log need not carry grants.

use std::time::Duration;

use tuplespace_core::wire::{Action, Hello, Request, check_lease, check_space_name};
use tuplespace_core::{Error, Result, Text};

use super::{Input, shortened};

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

/// A hello that its grant allows.
#[derive(Debug)]
pub struct Applicant {
    /// The name in the credentials and the token, so that a token is no use to anybody else.
    pub(crate) key: (Text, u128),
    pub(crate) resume: bool,
    pub(crate) space: Text,
    pub(crate) lease: Duration,
    pub(crate) label: Text,
}

impl Grant {
    /// The input for a hello from `origin`.
    pub fn admit(&self, hello: &Hello, origin: &str) -> Result<Input> {
        check_space_name(&hello.space)?;
        check_lease(hello.lease)?;
        if !self.covers(&hello.space) {
            return Err(Error::Denied(format!(
                "the credentials {:?} do not cover the space {:?}",
                self.name, hello.space
            )));
        }
        Ok(Input::Hello(Box::new(Applicant {
            key: (self.name[..].into(), hello.token),
            resume: hello.resume,
            space: hello.space[..].into(),
            lease: hello.lease,
            label: shortened(&format!("{}@{origin} {}", self.name, hello.process)),
        })))
    }

    /// Turns a request that is not allowed into one that will be refused.
    pub fn screen(&self, request: &mut Request) {
        if let (false, Ok(Action::Call { command, .. })) = (self.may_write, &request.action)
            && command.writes()
        {
            let reason = format!("the credentials {:?} may only read", self.name);
            request.action = Err(Error::Denied(reason));
        }
    }

    pub(super) fn covers(&self, space: &str) -> bool {
        self.spaces.is_empty() || self.spaces.iter().any(|allowed| allowed == space)
    }
}
