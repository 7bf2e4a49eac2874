//! The real `linda` binary, with clients in other processes and a faulty network between them.
#![cfg(unix)]

/// Declares functions of a way to start a node as tests, over QUIC and by the local socket.
macro_rules! on_both_transports {
    (@$kind:ident, $serve:ident: $($test:ident,)*) => {
        mod $kind {
            $(#[test]
            fn $test() -> crate::site::Outcome {
                super::$test(crate::site::Site::$serve)
            })*
        }
    };
    ($($tests:tt)*) => {
        on_both_transports!(@over_quic, start: $($tests)*);
        on_both_transports!(@by_socket, local: $($tests)*);
    };
}

mod access;
mod callers;
mod cluster;
mod command_line;
mod deployment;
mod faults;
mod files;
mod fleet;
mod greeting;
mod groups;
mod hostile;
mod jobs;
mod locking;
mod memory;
mod monitoring;
mod neighbours;
mod patience;
mod relay;
mod releases;
mod site;
mod socket;
mod walkthrough;
mod working;
