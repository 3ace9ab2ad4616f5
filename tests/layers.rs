//! Keeps the modules in layers: each may import only those in the layers below its own.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

use std::path::{Path, PathBuf};

/// Lowest first. The modules of one layer do not import each other.
type Layers = &'static [&'static str];

const CRATE: Layers = &[
    "encoding memory metrics outbound process time workload",
    "settings throttle",
    "shard",
    "tokens",
    "api data",
    "acme admin cluster web signaling leases mailbox gateway parley turn peerjs y_webrtc",
    "config lease",
    "relay server tunnel",
    "cli",
];
const SHARD: Layers = &[
    "rules callbacks commit queues workers",
    "budget partitions payloads subscribers time_limit",
    "backend",
    "per_core",
    "local",
];
const CLUSTER: Layers = &[
    "deadline error messages settings",
    "tasks",
    "nats router sealed",
    "hold link log roster",
    "channel",
    "backend bulk_cache",
    "context forwarding",
    "keys node",
    "backup import salvage status thread",
];

fn sources(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.extension().filter(|kind| *kind == "rs").map(|_| path.into())),
    }
}

/// What is in a list whose opening brace has been taken off, each with all that follows it.
fn items(list: &str) -> Vec<&str> {
    let (mut items, mut depth) = (vec![list], 0);
    for (at, character) in list.char_indices() {
        match (character, depth) {
            ('}', 0) => break,
            ('}', _) => depth -= 1,
            ('{', _) => depth += 1,
            (',', 0) => items.push(&list[at + 1..]),
            _ => {}
        }
    }
    items
}

/// The name after each `prefix` in `code`, or each of the names in braces there.
fn imports<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let name =
        |text: &'a str| text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
    let names = |rest: &'a str| match rest.strip_prefix('{') {
        Some(list) => items(list).into_iter().map(name).collect(),
        None => vec![name(rest)],
    };
    code.split(prefix).skip(1).flat_map(names).filter(|name| !name.is_empty()).collect()
}

/// What breaks the `layers` of the module whose folder is `root`, and whose path begins with `prefix`.
fn violations(root: &Path, prefix: &str, layers: Layers) -> Vec<String> {
    let layer = |module: &str| layers.iter().position(|layer| layer.split(' ').any(|name| name == module));
    let mut found = Vec::new();
    for file in sources(root) {
        let path = file.strip_prefix(root).unwrap().with_extension("");
        let module = path.iter().next().unwrap().to_str().unwrap();
        if ["lib", "main", "mod", "bench", "tests"].contains(&module) {
            continue;
        }
        let text = std::fs::read_to_string(&file).unwrap();
        // A file's own tests come last, and may use anything.
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let code: String = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        // A macro names its own module's public path, for its callers.
        let code = code.replace(&format!("${prefix}"), "");
        let parent = "super::".repeat(path.iter().filter(|part| *part != "mod").count());
        found.extend(layer(module).is_none().then(|| format!("{module} is in no layer")));
        for import in [imports(&code, prefix), imports(&code, &parent)].concat() {
            // A name that is in no layer is reached through the parent, which is above them all.
            let is_below = layer(import).is_some_and(|theirs| Some(theirs) < layer(module));
            if !is_below && ![module, "seeded"].contains(&import) {
                found.push(format!("{} imports {import}", path.display()));
            }
        }
    }
    found
}

#[test]
fn no_layer_imports_a_higher_one() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let found = [
        violations(&src, "crate::", CRATE),
        violations(&src.join("shard"), "crate::shard::", SHARD),
        violations(&src.join("cluster"), "crate::cluster::", CLUSTER),
    ];
    assert_eq!(found.concat(), [""; 0]);
}

#[test]
fn an_import_from_above_or_beside_is_found_however_it_is_written() {
    let root = tempfile::tempdir().unwrap();
    std::fs::create_dir(root.path().join("low")).unwrap();
    for (file, code) in [
        ("high.rs", "use crate::{low, side};"),
        ("low/mod.rs", "use crate::high::Thing;"),
        ("low/part.rs", "use super::Own; use super::super::side;"),
        ("side.rs", "use crate::{\n    side::{A, B},\n    high,\n};"),
        ("stray.rs", ""),
    ] {
        std::fs::write(root.path().join(file), code).unwrap();
    }
    let mut found = violations(root.path(), "crate::", &["low side", "high"]);
    found.sort();
    assert_eq!(
        found,
        ["low/mod imports high", "low/part imports side", "side imports high", "stray is in no layer"]
    );
}
