//! How the command ends, if not well.

use std::io;

use tuplespace::Error;

pub type Outcome<T = ()> = Result<T, Exit>;

/// An exit status, and what to say on standard error.
#[derive(Clone, Debug)]
pub struct Exit {
    pub status: u8,
    pub message: Option<String>,
}

impl Exit {
    pub const NO_MATCH: Self = Self { status: 1, message: None };

    pub fn bad_input(message: impl ToString) -> Self {
        Self { status: 2, message: Some(message.to_string()) }
    }

    pub fn not_applied(message: impl ToString) -> Self {
        Self { status: 3, message: Some(message.to_string()) }
    }

    pub fn unknown(message: impl ToString) -> Self {
        Self { status: 4, message: Some(message.to_string()) }
    }

    /// As a shell reports a program that the signal ended.
    pub fn signalled(signal: u8) -> Self {
        Self { status: 128 + signal, message: None }
    }

    /// A failure part-way cannot be called "not applied".
    pub fn after_some_work(self) -> Self {
        Self { status: if self.status == 3 { 4 } else { self.status }, ..self }
    }

    pub fn cannot_print(error: &io::Error) -> Self {
        let exit = Self::not_applied(format!("cannot write to standard output: {error}"));
        // A reader such as `head` has had enough, which is no news.
        Self { message: exit.message.filter(|_| error.kind() != io::ErrorKind::BrokenPipe), ..exit }
    }
}

impl From<Error> for Exit {
    fn from(error: Error) -> Self {
        match error {
            Error::Timeout => Self { message: Some(error.to_string()), ..Self::NO_MATCH },
            Error::Invalid(cause) => Self::bad_input(cause),
            Error::Parse(_) | Error::Convert(_) => Self::bad_input(error),
            Error::OutcomeUnknown(_) => Self::unknown(error),
            Error::Unavailable(ref cause) if cause.starts_with("no answer from") => {
                Self::not_applied(format!(
                    "{error}\nhint: start a node there with `linda serve`, or name another with --nodes or LINDA_NODES"
                ))
            }
            _ => Self::not_applied(error),
        }
    }
}
