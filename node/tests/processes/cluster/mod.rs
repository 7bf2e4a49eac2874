//! Nodes with disks, alone and in clusters. `LONG=1` runs the long forms.

mod backups;
mod chaos;
mod disks;
mod failover;
mod folders;
mod history;
mod members;
#[cfg(target_os = "linux")]
mod power;
pub mod workload;
