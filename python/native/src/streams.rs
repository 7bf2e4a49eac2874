//! Watches and pages, which are read bit by bit.

use std::pin::pin;
use std::sync::Arc;

use futures_util::Stream;
use futures_util::future::{Either, select};
use pyo3::prelude::*;
use tokio::sync::{Mutex, Semaphore};
use tuplespace::{Error, Event};
use tuplespace_quic::Owned;

use crate::call::Call;
use crate::errors::inherited;
use crate::time::Deadline;
use crate::values::{Fields, listed};

#[pyclass(frozen, module = "tuplespace._native")]
pub struct Watch(Owned<Arc<Watching>>);

struct Watching {
    /// Empty once it has been closed.
    watch: Mutex<Option<tuplespace::Watch>>,
    /// It has no permits. Closing it ends a `recv` that another thread or task is in.
    closing: Semaphore,
}

#[pyclass(frozen, module = "tuplespace._native")]
pub struct Pages(Owned<Arc<Mutex<tuplespace::Pages>>>);

impl Watch {
    pub fn new(watch: tuplespace::Watch) -> Self {
        let closing = Semaphore::new(0);
        Self(Owned::new(Arc::new(Watching { watch: Mutex::new(Some(watch)), closing })))
    }
}

impl Watching {
    async fn recv(&self, deadline: Deadline) -> tuplespace::Result<Event> {
        let mut watch = self.watch.lock().await;
        let next = watch.as_mut().ok_or(Error::Closed)?.recv().deadline(deadline.0).into_future();
        let event = match select(pin!(self.closing.acquire()), next).await {
            Either::Left(_) => None,
            Either::Right((event, _)) => Some(event),
        };
        if self.closing.is_closed() {
            *watch = None;
        }
        event.unwrap_or(Err(Error::Closed))
    }
}

#[pymethods]
impl Watch {
    fn recv(&self, deadline: Deadline) -> PyResult<Call> {
        let watching = Arc::clone(self.0.get().ok_or_else(|| inherited("a watch"))?);
        Ok(Call::new(async move {
            let event = watching.recv(deadline).await?;
            let kind = match event {
                Event::Existing(_) => "existing",
                Event::Put(_) => "put",
                Event::Taken(_) => "taken",
                _ => "expired",
            };
            Ok((kind, Fields(event.tuple().clone())))
        }))
    }

    /// Whether the next `recv` must ask the space.
    #[getter]
    fn is_drained(&self) -> bool {
        let watch = self.0.get().and_then(|watching| watching.watch.try_lock().ok());
        watch.is_none_or(|watch| watch.as_ref().is_none_or(|watch| watch.size_hint().0 == 0))
    }

    #[getter]
    fn is_closed(&self) -> bool {
        self.0.get().is_some_and(|watching| watching.closing.is_closed())
    }

    fn close(&self) {
        let Some(watching) = self.0.get() else { return };
        watching.closing.close();
        if let Ok(mut watch) = watching.watch.try_lock() {
            *watch = None;
        }
    }
}

impl Pages {
    pub fn new(pages: tuplespace::Pages) -> Self {
        Self(Owned::new(Arc::new(Mutex::new(pages))))
    }
}

#[pymethods]
impl Pages {
    fn next_page(&self) -> PyResult<Call> {
        let pages = Arc::clone(self.0.get().ok_or_else(|| inherited("a reading of pages"))?);
        Ok(Call::new(async move { Ok(pages.lock().await.next_page().await?.map(listed)) }))
    }
}
