//! Reading, taking and counting many tuples at once.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use tuplespace_core::engine::{Command, Seq};

use super::fetch::Fetch;
use super::{Op, Space, reply};
use crate::{Error, Query, Result, Template, Tuple};

impl Space {
    /// Every match at one instant, each tag's oldest first. See also [`pages`](Self::pages).
    pub fn read_all(&self, template: impl Into<Template>) -> Op<'_, Vec<Tuple>> {
        let command = Command::ReadPage { template: template.into(), from: 0, limit: usize::MAX };
        self.op(command, reply::tuples)
    }

    /// Reads the matches `page_size` at a time, so that a large result holds nobody up.
    pub fn pages(&self, template: impl Into<Template>, page_size: usize) -> Pages {
        let cursor = Cursor { space: self.clone(), template: template.into(), page_size, from: 0 };
        Pages { cursor, fetch: Fetch::new() }
    }

    /// Takes the first `limit` matches at one instant, or as many as there are. Does not wait.
    ///
    /// In a [partitioned](Self::partitions) space it takes from one partition that has any.
    pub fn take_up_to(&self, query: impl Into<Query>, limit: usize) -> Op<'_, Vec<Tuple>> {
        self.op(Command::TakeMany { query: query.into(), limit }, reply::tuples)
    }

    /// The number of matches. Claimed and delayed tuples match nothing.
    pub fn count(&self, template: impl Into<Template>) -> Op<'_, usize> {
        self.op(Command::Count(template.into()), reply::count)
    }

    /// As [`count`](Self::count), with the matches that are claimed or [rest](crate::Claim::release_after),
    /// at one instant. It stops counting at `enough`. Delayed tuples are still left out.
    ///
    /// # Errors
    /// [`Error::Denied`] on a node that is older than format 3.
    pub fn count_unfinished(&self, template: impl Into<Template>, enough: usize) -> Op<'_, usize> {
        self.op(Command::CountUnfinished { template: template.into(), enough }, reply::count)
    }
}

/// A position among the matches of a template, from [`Space::pages`].
///
/// Each page is read at an instant of its own. A tuple that stays in the space throughout is on
/// exactly one page, and any other on at most one.
///
/// It is also a [`Stream`] of the pages, which ends after the last or after its first error.
#[derive(Debug)]
#[must_use = "pages are only read when asked for"]
pub struct Pages {
    cursor: Cursor,
    fetch: Fetch<Page>,
}

#[derive(Clone, Debug)]
struct Cursor {
    space: Space,
    template: Template,
    page_size: usize,
    from: Seq,
}

/// Some tuples, and where the next page starts.
type Page = (Vec<Tuple>, Seq);

impl Cursor {
    async fn read(self) -> Result<Page> {
        let Self { space, template, page_size, from } = self;
        if page_size == 0 {
            return Err(Error::Invalid("the page size is zero".into()));
        }
        space.op(Command::ReadPage { template, from, limit: page_size }, reply::page).await
    }

    fn pass(&mut self, (tuples, next): Page) -> Option<Vec<Tuple>> {
        self.from = next;
        Some(tuples).filter(|tuples| !tuples.is_empty())
    }
}

impl Pages {
    /// The next page, or `None` after the last. Cancel safe.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the page size is zero, and as for any operation on a [`Space`].
    pub async fn next_page(&mut self) -> Result<Option<Vec<Tuple>>> {
        self.fetch.cancel();
        let page = self.cursor.clone().read().await?;
        Ok(self.cursor.pass(page))
    }
}

impl Stream for Pages {
    type Item = Result<Vec<Tuple>>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { cursor, fetch } = self.get_mut();
        let page = ready!(fetch.poll(cx, || cursor.clone().read())?);
        Poll::Ready(page.and_then(|page| cursor.pass(page)).map(Ok))
    }
}
