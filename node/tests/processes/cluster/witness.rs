//! A healthy client, whose lease is the shortest that a cluster promises to keep.

use std::pin::Pin;
use std::time::Duration;

use tuplespace::{Error, Space, Step, Wait};

use crate::fleet::Fleet;
use crate::site::{poll, start};

pub const LEASE: Duration = Duration::from_secs(5);

pub struct Witness {
    /// Ends if the session does.
    lost: Pin<Box<dyn Future<Output = Error>>>,
    space: Space,
}

impl Witness {
    pub fn of(fleet: &Fleet) -> Self {
        Self::with(fleet, LEASE)
    }

    pub fn with(fleet: &Fleet, lease: Duration) -> Self {
        let space = fleet.connect_to(&fleet.nodes()).space("witness").lease(lease).wait().unwrap();
        let lease = space.lease().wait().unwrap();
        Self { lost: start(async move { lease.lost().await }), space }
    }

    /// Waits for nothing.
    pub fn glance(&mut self) -> Result<(), String> {
        match poll(&mut self.lost) {
            std::task::Poll::Ready(error) => {
                Err(format!("a healthy client lost its lease: {error}"))
            }
            std::task::Poll::Pending => Ok(()),
        }
    }

    /// Waits until the cluster has committed a call of this client's.
    pub fn check(&mut self) -> Result<(), String> {
        self.glance()?;
        let step = self.space.step(Step::new().clear(tuplespace::template!["nothing"])).wait();
        self.glance().and(step.map(drop).map_err(|error| format!("a healthy client got {error}")))
    }
}
