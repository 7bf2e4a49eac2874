//! Compiles the patterns' source as part of this other crate, where `crate::` reaches only the
//! library's public API. If a pattern uses anything private, this fails to build.

pub use tuplespace::*;

#[path = "../tuplespace/src/patterns/mod.rs"]
pub mod patterns;

#[test]
fn a_pattern_built_outside_the_library_excludes_its_twin_inside() -> Result<()> {
    let space = Space::new();
    let _outside = patterns::mutex::Mutex::open(&space, "m").wait()?.lock().wait()?;
    let inside = tuplespace::patterns::mutex::Mutex::open(&space, "m").wait()?;
    assert!(inside.try_lock().wait()?.is_none());
    Ok(())
}
