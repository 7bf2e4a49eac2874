//! Handles that each process opens for itself, so that a forked child never speaks in its parent's session.

use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use pyo3::IntoPyObject;
use tuplespace::{Result, Space};
use tuplespace_quic::PerProcess;

use crate::call::Call;

/// A `T` that is opened on its first use in each process.
pub struct Reopened<T> {
    open: Box<dyn Fn() -> BoxFuture<'static, Result<T>> + Send + Sync>,
    opened: PerProcess<OnceLock<T>>,
}

/// Where a Python handle's tuples are.
pub type Place = Arc<Reopened<Space>>;

impl<T: Clone + Send + Sync + 'static> Reopened<T> {
    pub fn new<F>(open: impl Fn() -> F + Send + Sync + 'static) -> Arc<Self>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        Arc::new(Self { open: Box::new(move || Box::pin(open())), opened: PerProcess::new() })
    }

    /// Something that is opened in the space of `place`.
    pub fn within<F>(
        place: &Place,
        open: impl FnOnce(Space) -> F + Clone + Send + Sync + 'static,
    ) -> Arc<Self>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let place = Arc::clone(place);
        Self::new(move || {
            let (place, open) = (Arc::clone(&place), open.clone());
            async move { open(place.get().await?).await }
        })
    }

    /// This process's, which is empty until it has been opened.
    pub fn here(&self) -> &OnceLock<T> {
        self.opened.get()
    }

    pub async fn get(&self) -> Result<T> {
        let here = self.here();
        if let Some(opened) = here.get() {
            return Ok(opened.clone());
        }
        let opened = (self.open)().await?;
        Ok(here.get_or_init(|| opened).clone())
    }

    /// The call that runs `operation` on it.
    pub fn call<F, R>(self: &Arc<Self>, operation: impl FnOnce(T) -> F + Send + 'static) -> Call
    where
        F: Future<Output = Result<R>> + Send,
        R: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let this = Arc::clone(self);
        Call::new(async move { operation(this.get().await?).await })
    }
}
