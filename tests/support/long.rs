//! The short and long forms of a test. `.ci/long` runs the long ones.

/// `short`, unless `LONG` is set.
pub fn scale<T>(short: T, long: T) -> T {
    if std::env::var_os("LONG").is_some() { long } else { short }
}
