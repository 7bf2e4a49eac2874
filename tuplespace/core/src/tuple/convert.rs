//! Conversions between fields and Rust types.

use std::any::type_name;
use std::sync::Arc;

use super::{Kind, Map, Text, Tuple, Value};
use crate::{Error, Result};

/// A type that can be read from a field, perhaps borrowing from it.
///
/// Nothing is coerced: a float is no `i64`, and an int that does not fit is an error.
pub trait FromValue<'a>: Sized {
    /// Reads `value`.
    ///
    /// # Errors
    /// [`Error::Convert`] if the value is of another type or out of range.
    fn from_value(value: &'a Value) -> Result<Self>;
}

/// A type that can become a field, though perhaps not always.
///
/// Everything that is `Into<Value>` has it, as do `u64`, `usize` and [`Serde`](crate::Serde).
/// [`try_tuple!`](crate::try_tuple!) takes any of them.
pub trait IntoValue {
    /// Makes the field.
    ///
    /// # Errors
    /// [`Error::Convert`] if no field can hold the value, such as an integer outside `i64`.
    fn into_value(self) -> Result<Value>;
}

impl<T: Into<Value>> IntoValue for T {
    fn into_value(self) -> Result<Value> {
        Ok(self.into())
    }
}

fn wrong_kind(wanted: Kind, found: &Value) -> Error {
    Error::Convert(format!("expected {wanted}, found {}", found.kind()))
}

pub(super) fn in_field(index: usize, error: Error) -> Error {
    match error {
        Error::Convert(cause) => Error::Convert(format!("field {index}: {cause}")),
        other => other,
    }
}

pub(super) fn narrow<A: Copy + std::fmt::Display, B: TryFrom<A>>(int: A) -> Result<B> {
    B::try_from(int)
        .map_err(|_| Error::Convert(format!("{int} does not fit in {}", type_name::<B>())))
}

macro_rules! into_value {
    ($($variant:ident: $($source:ty),+;)*) => {$($(
        impl From<$source> for Value {
            #[inline]
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )+)*};
}

into_value! {
    Bool: bool;
    Int: i8, i16, i32, i64, u8, u16, u32;
    Float: f32, f64;
    Str: &str, String, Text;
    Bytes: &[u8], Vec<u8>, Arc<[u8]>;
    Tuple: Tuple, Vec<Value>;
    Map: Map;
    Floats: &[f64], Vec<f64>, Arc<[f64]>;
}

macro_rules! into_value_by_clone {
    ($($source:ty),*) => {$(
        impl From<&$source> for Value {
            #[inline]
            fn from(value: &$source) -> Self {
                value.clone().into()
            }
        }
    )*};
}

into_value_by_clone!(bool, i32, i64, f64, Text, Tuple, Map, Value);

impl From<&String> for Value {
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl<const N: usize> From<&[u8; N]> for Value {
    fn from(bytes: &[u8; N]) -> Self {
        bytes[..].into()
    }
}

macro_rules! strings_into_value {
    ($($source:ty),*) => {$(
        /// A nested tuple of strings.
        impl From<$source> for Value {
            fn from(texts: $source) -> Self {
                Self::Tuple(texts.iter().map(|text| &text[..]).collect())
            }
        }
    )*};
}

strings_into_value!(Vec<String>, &Vec<String>, &[String], Vec<&str>, &[&str]);

/// `None` is null.
impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

macro_rules! wide_into_value {
    ($($source:ty),*) => {$(
        impl IntoValue for $source {
            fn into_value(self) -> Result<Value> {
                narrow(self).map(Value::Int)
            }
        }
    )*};
}

wide_into_value!(u64, usize, isize, i128, u128);

macro_rules! from_value {
    ($($variant:ident($inner:ident): $($target:ty),+ => $convert:expr;)*) => {$($(
        impl<'a> FromValue<'a> for $target {
            fn from_value(value: &'a Value) -> Result<Self> {
                match value {
                    Value::$variant($inner) => $convert,
                    other => Err(wrong_kind(Kind::$variant, other)),
                }
            }
        }
    )+)*};
}

from_value! {
    Bool(flag): bool => Ok(*flag);
    Int(int): i8, i16, i32, i64, i128, isize, u8, u16, u32, u64, u128, usize => narrow(*int);
    Float(float): f64 => Ok(*float);
    Str(text): &'a str => Ok(text);
    Str(text): String => Ok(text.to_string());
    Str(text): Text => Ok(text.clone());
    Bytes(bytes): &'a [u8], Vec<u8> => Ok((**bytes).into());
    Bytes(bytes): Arc<[u8]> => Ok(Arc::clone(bytes));
    Tuple(tuple): &'a Tuple => Ok(tuple);
    Tuple(tuple): Tuple => Ok(tuple.clone());
    Tuple(tuple): Vec<String>, Vec<&'a str> => (0..tuple.len()).map(|at| tuple.get(at)).collect();
    Map(map): &'a Map => Ok(map);
    Map(map): Map => Ok(map.clone());
    Floats(floats): &'a [f64], Vec<f64> => Ok((**floats).into());
    Floats(floats): Arc<[f64]> => Ok(Arc::clone(floats));
}

impl FromValue<'_> for Value {
    fn from_value(value: &Value) -> Result<Self> {
        Ok(value.clone())
    }
}

impl<'a> FromValue<'a> for &'a Value {
    fn from_value(value: &'a Value) -> Result<Self> {
        Ok(value)
    }
}

/// Null is `None`.
impl<'a, T: FromValue<'a>> FromValue<'a> for Option<T> {
    fn from_value(value: &'a Value) -> Result<Self> {
        match value {
            Value::Null => Ok(None),
            other => T::from_value(other).map(Some),
        }
    }
}

fn expect_len(tuple: &Tuple, wanted: usize) -> Result<()> {
    match tuple.len() {
        len if len == wanted => Ok(()),
        len => Err(Error::Convert(format!("expected {wanted} fields, found {len}"))),
    }
}

macro_rules! rust_tuples {
    ($($len:literal: $($field:ident $index:tt)*;)*) => {$(
        impl<$($field: Into<Value>),*> From<($($field,)*)> for Tuple {
            fn from(_fields: ($($field,)*)) -> Self {
                crate::tuple![$(_fields.$index.into()),*]
            }
        }

        impl<$($field: Into<Value>),*> From<($($field,)*)> for Value {
            fn from(fields: ($($field,)*)) -> Self {
                Self::Tuple(fields.into())
            }
        }

        impl<'a, $($field: FromValue<'a>),*> TryFrom<&'a Tuple> for ($($field,)*) {
            type Error = Error;

            fn try_from(tuple: &'a Tuple) -> Result<Self> {
                expect_len(tuple, $len)?;
                Ok(($(tuple.get::<$field>($index)?,)*))
            }
        }

        impl<$($field: for<'a> FromValue<'a>),*> TryFrom<Tuple> for ($($field,)*) {
            type Error = Error;

            fn try_from(tuple: Tuple) -> Result<Self> {
                tuple.unpack()
            }
        }

        impl<'a, $($field: FromValue<'a>),*> FromValue<'a> for ($($field,)*) {
            fn from_value(value: &'a Value) -> Result<Self> {
                <&Tuple>::from_value(value)?.unpack()
            }
        }
    )*};
}

rust_tuples! {
    0: ;
    1: A 0;
    2: A 0 B 1;
    3: A 0 B 1 C 2;
    4: A 0 B 1 C 2 D 3;
    5: A 0 B 1 C 2 D 3 E 4;
    6: A 0 B 1 C 2 D 3 E 4 F 5;
    7: A 0 B 1 C 2 D 3 E 4 F 5 G 6;
    8: A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7;
}
