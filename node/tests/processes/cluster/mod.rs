//! Nodes with disks, alone and in clusters. `LONG=1` runs the long forms.

mod backups;
mod disks;
mod failover;
mod folders;
mod history;
mod members;
pub mod workload;

// These preload a library into the nodes.
#[cfg(target_os = "linux")]
mod addresses;
#[cfg(target_os = "linux")]
mod chaos;
#[cfg(target_os = "linux")]
mod damage;
#[cfg(target_os = "linux")]
mod expiry;
#[cfg(target_os = "linux")]
mod hosts;
#[cfg(target_os = "linux")]
mod manual;
#[cfg(target_os = "linux")]
mod power;
#[cfg(target_os = "linux")]
mod uneven;
#[cfg(target_os = "linux")]
mod witness;
