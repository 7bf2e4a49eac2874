//! Which match an operation wants.

use std::cmp::Ordering;
use std::fmt;

use super::Seq;
use super::bucket::tags_of;
use super::store::Hits;
use crate::{Error, Limits, Matcher, Result, Template, Tuple};

/// A template, and which of its matches comes first.
///
/// A plain [`Template`] converts into one that prefers the oldest. [`Template::least`] and
/// [`Template::greatest`] make the others.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    pub(crate) template: Template,
    pub(crate) priority: Option<Priority>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Priority {
    pub field: usize,
    pub greatest: bool,
}

impl Template {
    /// Prefers the match that is least in `field`, counted from 0, and the oldest on a tie.
    ///
    /// Fields compare as [`Value`](crate::Value)s do. An operation refuses a `field` that the
    /// template lacks with [`Error::Invalid`].
    pub fn least(self, field: usize) -> Query {
        Query { template: self, priority: Some(Priority { field, greatest: false }) }
    }

    /// As [`least`](Self::least), but prefers the greatest.
    pub fn greatest(self, field: usize) -> Query {
        Query { template: self, priority: Some(Priority { field, greatest: true }) }
    }

    /// Whether the tags that its matches can have are listed in it, or they can have none.
    #[doc(hidden)]
    pub fn fixes_tags(&self) -> bool {
        tags_of(self).is_some()
    }

    pub(super) fn check_has_field(&self, field: usize) -> Result<()> {
        match self.fields() {
            Some(fields) if field < fields.len() => Ok(()),
            _ => Err(Error::Invalid(format!("the template {self} has no field {field}"))),
        }
    }
}

impl<T: Into<Template>> From<T> for Query {
    #[inline]
    fn from(template: T) -> Self {
        Self { template: template.into(), priority: None }
    }
}

impl Query {
    /// The same query on tuples that have the fields of `head` in front. A priority stays with its field.
    ///
    /// For a pattern that keeps its users' tuples under a tag of its own.
    ///
    /// ```
    /// use tuplespace::template;
    ///
    /// let cheapest = template![?str, 1..].least(1).prefixed(["offer"])?;
    /// assert_eq!(cheapest, template!["offer", ?str, 1..].least(2));
    /// # Ok::<(), tuplespace::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Invalid`] for [`Template::any`], and for a priority in a field that is not there.
    pub fn prefixed(self, head: impl IntoIterator<Item = impl Into<Matcher>>) -> Result<Self> {
        let Self { template, priority } = self;
        priority.map_or(Ok(()), |priority| template.check_has_field(priority.field))?;
        let Some(fields) = template.fields() else {
            return Err(Error::Invalid(format!(
                "a template of a set length is needed, not {template}"
            )));
        };
        let head = Vec::from_iter(head.into_iter().map(Into::into));
        Ok(Self {
            priority: priority.map(|old| Priority { field: old.field + head.len(), ..old }),
            template: head.into_iter().chain(fields.iter().cloned()).collect(),
        })
    }

    #[doc(hidden)]
    pub fn template(&self) -> &Template {
        &self.template
    }

    /// The template, if that is all there is to it.
    #[doc(hidden)]
    #[inline]
    pub fn into_plain(self) -> Result<Template, Self> {
        if self.priority.is_none() { Ok(self.template) } else { Err(self) }
    }

    #[inline]
    pub(super) fn validate(&self, limits: &Limits) -> Result<()> {
        self.template.check_size(limits.tuple_bytes)?;
        self.priority.map_or(Ok(()), |priority| self.template.check_has_field(priority.field))
    }

    /// Orders two matches, the preferred one first.
    pub(super) fn compare(&self, a: (Seq, &Tuple), b: (Seq, &Tuple)) -> Ordering {
        let by_field = self.priority.map_or(Ordering::Equal, |Priority { field, greatest }| {
            let order = a.1.fields()[field].cmp(&b.1.fields()[field]);
            if greatest { order.reverse() } else { order }
        });
        by_field.then(a.0.cmp(&b.0))
    }

    pub(super) fn keep_first(&self, hits: &mut Hits, limit: usize) {
        hits.sort_by(|a, b| self.compare(a.place(), b.place()));
        hits.truncate(limit);
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.template.fmt(f)?;
        self.priority.map_or(Ok(()), |Priority { field, greatest }| {
            write!(f, " {} in field {field}", if greatest { "greatest" } else { "least" })
        })
    }
}
