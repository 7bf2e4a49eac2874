//! Imports point down only, as `docs/architecture.md` lists the modules.

use std::fs;
use std::path::Path;

/// Each crate's modules, from the top to the bottom.
const LAYERS: [(&str, &[&str]); 4] = [
    ("node/src/bin/linda", &["commands", "locks", "client", "process", "input", "output"]),
    (
        "node/src",
        &[
            "local",
            "builder",
            "node",
            "relief",
            "metrics",
            "admin",
            "serve",
            "groups",
            "cluster",
            "storage",
            "raft_types",
            "machine",
            "memory",
            "auth",
            "planted",
            "threads",
        ],
    ),
    ("tuplespace/src", &["patterns", "explore", "remote", "space", "failure"]),
    ("tuplespace/core/src", &["wire", "engine", "tuple", "error", "limits"]),
];

/// Those of `above` that `source` uses. A link in a comment may point anywhere.
fn upward<'a>(source: &str, above: &[&'a str]) -> Vec<&'a str> {
    let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    let code = String::from_iter(code);
    let is_used = |module: &&str| {
        ["::", ";"].iter().any(|next| code.contains(&format!("crate::{module}{next}")))
    };
    above.iter().copied().filter(is_used).collect()
}

fn check(path: &Path, above: &[&str]) {
    match fs::read_dir(path) {
        Ok(entries) => entries.for_each(|entry| check(&entry.unwrap().path(), above)),
        Err(_) if path.extension().is_some_and(|ending| ending == "rs") => {
            let used = upward(&fs::read_to_string(path).unwrap(), above);
            assert!(used.is_empty(), "{path:?} uses {used:?}, which stands above it");
        }
        Err(_) => {}
    }
}

#[test]
fn no_module_uses_one_above_it() {
    for (root, layers) in LAYERS {
        for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(root)).unwrap() {
            let path = entry.unwrap().path();
            let module = path.file_stem().unwrap().to_str().unwrap();
            if !["lib", "main", "bin"].contains(&module) {
                let place = layers.iter().position(|layer| *layer == module);
                check(&path, &layers[..place.unwrap_or_else(|| panic!("{path:?} has no layer"))]);
            }
        }
    }
}

#[test]
fn an_upward_import_is_caught() {
    assert_eq!(upward("use crate::cluster::NodeId;", &["serve", "cluster"]), ["cluster"]);
    assert!(upward("/// [`Node`](crate::node::Node)\nuse crate::nodes;", &["node"]).is_empty());
}
