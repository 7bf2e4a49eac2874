//! The real `linda` binary, with clients in other processes and a faulty network between them.
#![cfg(unix)]

mod access;
mod cluster;
mod command_line;
mod faults;
mod files;
mod fleet;
mod greeting;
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
mod walkthrough;
mod working;
