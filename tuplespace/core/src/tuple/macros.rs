//! `tuple!` and `template!`, and their forms that can fail.

/// Builds a [`Tuple`](crate::Tuple) from expressions that convert into [`Value`](crate::Value)s.
///
/// ```
/// use tuplespace::tuple;
///
/// let point = tuple!["point", 1, 2.5, tuple![true], vec![1.0, 2.0], None::<i64>];
/// assert_eq!(point.to_string(), r#"("point", 1, 2.5, (true), f64[1.0, 2.0], null)"#);
/// ```
#[macro_export]
macro_rules! tuple {
    ($($field:expr),* $(,)?) => {
        <$crate::Tuple as ::core::convert::From<[$crate::Value; _]>>::from([
            $($crate::Value::from($field)),*
        ])
    };
}

/// As [`tuple!`], and also takes fields that may not fit: a `u64`, a `usize`, a
/// [`Serde`](crate::Serde), or anything else that is [`IntoValue`](crate::IntoValue).
///
/// ```
/// use tuplespace::{try_tuple, tuple};
///
/// let words = ["to", "be"];
/// assert_eq!(try_tuple!["words", words.len()]?, tuple!["words", 2]);
/// assert!(try_tuple!["too large", u64::MAX].is_err());
/// # Ok::<(), tuplespace::Error>(())
/// ```
///
/// # Errors
/// [`Error::Convert`](crate::Error::Convert), which names the first field that does not fit.
#[macro_export]
macro_rules! try_tuple {
    ($($field:expr),* $(,)?) => {
        $crate::fallible::tuple([$($crate::IntoValue::into_value($field)),*])
    };
}

/// Builds a [`Template`](crate::Template).
///
/// | Field | Matches |
/// |---|---|
/// | `_` or `?` | anything |
/// | `?bool` `?i64` `?f64` `?String` `?Tuple` `?Map` | any value of that type |
/// | `?int` `?float` `?str` `?bytes` `?tuple` `?map` `?floats` | likewise, as named in text |
/// | `a \| b` | what either matches; put a bitwise or in parentheses |
/// | an expression | as its [`Matcher`](crate::Matcher): a value, range, nested template, ... |
///
/// ```
/// use tuplespace::template;
///
/// let id = 7;
/// let wanted = template!["get" | "put", id + 1, ..0.5, ?i64, template![_, ?str]];
/// assert_eq!(wanted.to_string(), r#"("get" | "put", 8, ..0.5, ?int, (?, ?str))"#);
/// ```
#[macro_export]
macro_rules! template {
    ($($tokens:tt)*) => { $crate::__template!([] [] [] $($tokens)*) };
}

/// As [`template!`], and also takes the fields that [`try_tuple!`] does, and ranges of `u64` or
/// `usize`.
///
/// ```
/// use tuplespace::{template, try_template};
///
/// let (id, free): (u64, usize) = (7, 512);
/// assert_eq!(try_template!["job", id, ..=free, _]?, template!["job", 7, ..=512, _]);
/// # Ok::<(), tuplespace::Error>(())
/// ```
///
/// # Errors
/// As for [`try_tuple!`].
#[macro_export]
macro_rules! try_template {
    ($($tokens:tt)*) => { $crate::__template!([try] [] [] $($tokens)*) };
}

/// Splits at `,` and `|`. The state is: finished fields, this field's options, this option's tokens.
#[doc(hidden)]
#[macro_export]
macro_rules! __template {
    ([try $([$($options:tt)*])*] [] []) => {
        $crate::fallible::template([$($crate::fallible::one_of([$($crate::__try_matcher! $options),*])),*])
    };
    ([$($fields:tt)*] [] []) => {
        $crate::Template::from([$($crate::__matcher! $fields),*] as [$crate::Matcher; _])
    };
    ([$($fields:tt)*] [$($options:tt)*] [$($tokens:tt)+] $(, $($rest:tt)*)?) => {
        $crate::__template!([$($fields)* [$($options)* [$($tokens)+]]] [] [] $($($rest)*)?)
    };
    ($fields:tt [$($options:tt)*] [$($tokens:tt)+] | $($rest:tt)*) => {
        $crate::__template!($fields [$($options)* [$($tokens)+]] [] $($rest)*)
    };
    // A shortcut for one-token fields, which keeps long templates within the recursion limit.
    ([$($fields:tt)*] [] [] $only:tt, $($rest:tt)*) => {
        $crate::__template!([$($fields)* [[$only]]] [] [] $($rest)*)
    };
    ($fields:tt $options:tt [$($tokens:tt)*] $next:tt $($rest:tt)*) => {
        $crate::__template!($fields $options [$($tokens)* $next] $($rest)*)
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __matcher {
    ([_]) => { $crate::Matcher::any() };
    ([?]) => { $crate::Matcher::any() };
    ([? $kind:ident]) => { $crate::Matcher::from($crate::__kind!($kind)) };
    ([$field:expr]) => { $crate::Matcher::from($field) };
    ($first:tt $($more:tt)+) => {
        $crate::Matcher::one_of([$crate::__matcher!($first), $($crate::__matcher!($more)),+])
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __try_matcher {
    (_) => { $crate::Result::Ok($crate::Matcher::any()) };
    (? $($kind:ident)?) => { $crate::Result::Ok($crate::__matcher!([? $($kind)?])) };
    ($field:expr) => {{
        #[allow(unused_imports)]
        use $crate::fallible::TryMatcher as _;
        $crate::fallible::Field($field).try_matcher()
    }};
}

#[doc(hidden)]
#[macro_export]
macro_rules! __kind {
    (bool) => {
        $crate::Kind::Bool
    };
    (i64) => {
        $crate::Kind::Int
    };
    (int) => {
        $crate::Kind::Int
    };
    (f64) => {
        $crate::Kind::Float
    };
    (float) => {
        $crate::Kind::Float
    };
    (String) => {
        $crate::Kind::Str
    };
    (str) => {
        $crate::Kind::Str
    };
    (bytes) => {
        $crate::Kind::Bytes
    };
    (Tuple) => {
        $crate::Kind::Tuple
    };
    (tuple) => {
        $crate::Kind::Tuple
    };
    (Map) => {
        $crate::Kind::Map
    };
    (map) => {
        $crate::Kind::Map
    };
    (floats) => {
        $crate::Kind::Floats
    };
    ($other:ident) => {
        ::core::compile_error!(
            "a formal is ?bool, ?i64, ?f64, ?str, ?bytes, ?tuple, ?map or ?floats"
        )
    };
}
