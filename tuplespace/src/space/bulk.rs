//! Reading, taking and counting many tuples at once.

use tuplespace_core::engine::{Command, Reply, Seq};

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
        Pages { space: self.clone(), template: template.into(), page_size, next: 0 }
    }

    /// Takes the first `limit` matches at one instant, or as many as there are. Does not wait.
    pub fn take_up_to(&self, query: impl Into<Query>, limit: usize) -> Op<'_, Vec<Tuple>> {
        self.op(Command::TakeMany { query: query.into(), limit }, reply::tuples)
    }

    /// The number of matches. Claimed and delayed tuples match nothing.
    pub fn count(&self, template: impl Into<Template>) -> Op<'_, usize> {
        self.op(Command::Count(template.into()), |_, reply| match reply {
            Reply::Count(count) => Ok(count),
            _ => Err(reply::unexpected()),
        })
    }
}

/// A position among the matches of a template, from [`Space::pages`].
///
/// Each page is read at an instant of its own. A tuple that stays in the space throughout is on
/// exactly one page, and any other on at most one.
#[derive(Debug)]
#[must_use = "pages are only read when asked for"]
pub struct Pages {
    space: Space,
    template: Template,
    page_size: usize,
    next: Seq,
}

impl Pages {
    /// The next page, or `None` after the last. Cancel safe.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the page size is zero, and as for any operation on a [`Space`].
    pub async fn next_page(&mut self) -> Result<Option<Vec<Tuple>>> {
        if self.page_size == 0 {
            return Err(Error::Invalid("the page size is zero".into()));
        }
        let (template, from, limit) = (self.template.clone(), self.next, self.page_size);
        let reply =
            self.space.op(Command::ReadPage { template, from, limit }, |_, reply| Ok(reply));
        let Reply::Page { tuples, next } = reply.await? else { return Err(reply::unexpected()) };
        self.next = next;
        Ok(Some(tuples).filter(|tuples| !tuples.is_empty()))
    }
}
