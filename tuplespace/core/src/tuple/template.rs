//! What an operation asks for.

use std::sync::Arc;

use super::matcher::all_match;
use super::{Matcher, Tuple};

/// A test on tuples: it matches those of its length whose fields match one by one.
///
/// Build one with [`template!`](crate::template!), from [`Matcher`]s, from a tuple or from text.
///
/// ```
/// use tuplespace::{Template, template, tuple};
///
/// let wanted = template!["job", 1..10, _];
/// assert_eq!(wanted, r#"("job", 1..10, ?)"#.parse::<Template>()?);
/// assert!(wanted.matches(&tuple!["job", 3, "x"]));
/// assert!(!wanted.matches(&tuple!["job", 3.0, "x"]));
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Template(Option<Arc<[Matcher]>>);

impl Template {
    /// The template that matches every tuple of any length. Its text is `?tuple`.
    pub fn any() -> Self {
        Self(None)
    }

    /// Whether `tuple` matches.
    #[inline]
    pub fn matches(&self, tuple: &Tuple) -> bool {
        self.fields().is_none_or(|fields| all_match(fields, tuple))
    }

    /// `None` for [`Template::any`].
    #[doc(hidden)]
    #[inline]
    pub fn fields(&self) -> Option<&[Matcher]> {
        self.0.as_deref()
    }

    pub(super) fn into_fields(self) -> Option<Arc<[Matcher]>> {
        self.0
    }
}

impl<const N: usize> From<[Matcher; N]> for Template {
    #[inline]
    fn from(fields: [Matcher; N]) -> Self {
        Self(Some(Arc::new(fields)))
    }
}

impl<M: Into<Matcher>> FromIterator<M> for Template {
    fn from_iter<I: IntoIterator<Item = M>>(fields: I) -> Self {
        Self(Some(fields.into_iter().map(Into::into).collect()))
    }
}

impl From<&Tuple> for Template {
    fn from(tuple: &Tuple) -> Self {
        tuple.fields().iter().collect()
    }
}

impl From<Tuple> for Template {
    fn from(tuple: Tuple) -> Self {
        Self::from(&tuple)
    }
}

impl From<&Template> for Template {
    fn from(template: &Template) -> Self {
        template.clone()
    }
}
