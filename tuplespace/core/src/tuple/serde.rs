//! Any serde type as a field, by way of ciborium's value tree, which unlike JSON's keeps bytes,
//! NaN and keys that are not strings.

use ciborium::Value as Tree;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::convert::narrow;
use super::print::Printable;
use super::{FromValue, IntoValue, Map, Tuple, Value};
use crate::limits::MAX_NESTING;
use crate::{Error, Limit, Result, tuple};

/// The key under which a map whose keys are not all strings keeps its entries.
const PAIRS: &str = "$pairs";

/// Carries a serde type wherever [`IntoValue`] or [`FromValue`] is asked for.
///
/// Structs become maps and sequences become tuples, so templates can look inside. An enum is its
/// variant's name, or a map from that name to its content. A map whose keys are not all strings is
/// `{"$pairs": ((key, value), ...)}`. `None` and `()` are both null, so `Some(None)` reads back as
/// `None`.
///
/// ```
/// use serde::{Deserialize, Serialize};
/// use tuplespace::{Serde, try_tuple};
///
/// #[derive(Debug, PartialEq, Serialize, Deserialize)]
/// struct Resize { width: u32 }
///
/// let job = try_tuple!["job", Serde(Resize { width: 80 })]?;
/// assert_eq!(job.to_string(), r#"("job", {"width": 80})"#);
/// let Serde(resize): Serde<Resize> = job.get(1)?;
/// assert_eq!(resize, Resize { width: 80 });
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Serde<T>(pub T);

impl<T: Serialize> IntoValue for Serde<T> {
    fn into_value(self) -> Result<Value> {
        from_tree(Tree::serialized(&self.0).map_err(cannot_convert)?, 0)
    }
}

impl<T: DeserializeOwned> FromValue<'_> for Serde<T> {
    fn from_value(value: &Value) -> Result<Self> {
        to_tree(value).deserialized().map(Self).map_err(cannot_convert)
    }
}

fn cannot_convert(ciborium::value::Error::Custom(cause): ciborium::value::Error) -> Error {
    Error::Convert(Printable(&cause).to_string())
}

fn from_tree(tree: Tree, depth: usize) -> Result<Value> {
    if depth > MAX_NESTING {
        return Err(Limit::Nesting.into());
    }
    let nested = |tree| from_tree(tree, depth + 1);
    Ok(match tree {
        Tree::Null => Value::Null,
        Tree::Bool(flag) => flag.into(),
        Tree::Integer(int) => Value::Int(narrow(i128::from(int))?),
        Tree::Float(float) => float.into(),
        Tree::Text(text) => text.into(),
        Tree::Bytes(bytes) => bytes.into(),
        Tree::Array(items) => items.into_iter().map(nested).collect::<Result<Tuple>>()?.into(),
        Tree::Map(entries) => {
            let pairs = entries.into_iter().map(|(key, value)| Ok((nested(key)?, nested(value)?)));
            from_pairs(pairs.collect::<Result<_>>()?).into()
        }
        _ => return Err(Error::Convert("an integer does not fit in i64".into())),
    })
}

fn from_pairs(mut pairs: Vec<(Value, Value)>) -> Map {
    let plain = pairs.iter().map(|(key, value)| match key {
        Value::Str(key) if key.as_str() != PAIRS => Some((key.clone(), value)),
        _ => None,
    });
    plain.collect::<Option<Map>>().unwrap_or_else(|| {
        // Sorted, so that equal hash maps make equal fields.
        pairs.sort();
        let pairs: Tuple = pairs.into_iter().map(|(key, value)| tuple![key, value]).collect();
        Map::from_iter([(PAIRS, pairs)])
    })
}

fn to_tree(value: &Value) -> Tree {
    match value {
        Value::Null => Tree::Null,
        Value::Bool(flag) => (*flag).into(),
        Value::Int(int) => (*int).into(),
        Value::Float(float) => (*float).into(),
        Value::Str(text) => text.as_str().into(),
        Value::Bytes(bytes) => (**bytes).into(),
        Value::Floats(floats) => Tree::Array(floats.iter().copied().map(Tree::Float).collect()),
        Value::Tuple(tuple) => Tree::Array(tuple.fields().iter().map(to_tree).collect()),
        Value::Map(map) => Tree::Map(to_pairs(map).unwrap_or_else(|| {
            map.iter().map(|(key, value)| (key.into(), to_tree(value))).collect()
        })),
    }
}

fn to_pairs(map: &Map) -> Option<Vec<(Tree, Tree)>> {
    let pairs = <&Tuple>::from_value(map.get(PAIRS).filter(|_| map.len() == 1)?).ok()?;
    let to_pair = |pair| {
        let (key, value) = <(&Value, &Value)>::from_value(pair).ok()?;
        Some((to_tree(key), to_tree(value)))
    };
    pairs.fields().iter().map(to_pair).collect()
}
