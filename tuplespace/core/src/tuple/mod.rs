//! Tuples, the templates that match them, and their text and JSON forms.

mod convert;
pub mod fallible;
mod footprint;
mod macros;
mod map;
mod matcher;
mod parse;
mod print;
mod range;
mod regex;
mod serde;
mod size;
mod template;
mod text;
mod value;

use std::sync::Arc;

pub use self::convert::{FromValue, IntoValue};
pub(crate) use self::footprint::Effort;
pub use self::map::Map;
pub use self::matcher::Matcher;
pub(crate) use self::matcher::Rule;
pub use self::print::Printable;
pub(crate) use self::range::{Range, ordinal};
pub(crate) use self::regex::Regex;
pub use self::serde::Serde;
pub use self::template::Template;
pub use self::text::Text;
pub use self::value::{Kind, Value};
use crate::{Error, Result};

/// An immutable list of fields, cheap to clone.
///
/// Build one with [`tuple!`](crate::tuple!), from a Rust tuple, from an iterator or from text.
///
/// ```
/// use tuplespace::{Tuple, tuple};
///
/// let job = tuple!["job", 7, 2.5];
/// assert_eq!(job, r#"("job", 7, 2.5)"#.parse()?);
/// assert_eq!(job, Tuple::from(("job", 7, 2.5)));
/// assert_eq!(job.get::<i64>(1)?, 7);
/// let (_, id, weight): (&str, u32, f64) = job.unpack()?;
/// assert_eq!((id, weight), (7, 2.5));
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tuple(Arc<[Value]>);

impl Tuple {
    /// The fields in order.
    #[inline]
    pub fn fields(&self) -> &[Value] {
        &self.0
    }

    /// The number of fields.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether this is `()`.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first field, if it is a string.
    #[inline]
    pub fn tag(&self) -> Option<&str> {
        match self.0.first() {
            Some(Value::Str(tag)) => Some(tag),
            _ => None,
        }
    }

    /// The field at `index`, counted from 0, as a Rust type.
    ///
    /// # Errors
    /// [`Error::Convert`] if there is no such field, or it is not a `T`.
    pub fn get<'a, T: FromValue<'a>>(&'a self, index: usize) -> Result<T> {
        let Some(field) = self.0.get(index) else {
            let len = self.len();
            return Err(Error::Convert(format!("no field {index} in a tuple of {len}")));
        };
        T::from_value(field).map_err(|error| convert::in_field(index, error))
    }

    /// All the fields as a Rust tuple.
    ///
    /// # Errors
    /// [`Error::Convert`] if the length or a field's type differs.
    pub fn unpack<'a, T: TryFrom<&'a Self, Error = Error>>(&'a self) -> Result<T> {
        T::try_from(self)
    }
}

impl<const N: usize> From<[Value; N]> for Tuple {
    #[inline]
    fn from(fields: [Value; N]) -> Self {
        Self(Arc::new(fields))
    }
}

impl From<Vec<Value>> for Tuple {
    fn from(fields: Vec<Value>) -> Self {
        Self(fields.into())
    }
}

impl<V: Into<Value>> FromIterator<V> for Tuple {
    fn from_iter<I: IntoIterator<Item = V>>(fields: I) -> Self {
        Self(fields.into_iter().map(Into::into).collect())
    }
}
