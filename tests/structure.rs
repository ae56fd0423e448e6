//! The rule of the source's layout that the compiler does not enforce.

// This reads only the project's own files.
#![allow(clippy::disallowed_methods)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// Gives the code at or below `path`, without comments and tests.
fn code_in(path: &Path) -> String {
    if let Ok(entries) = fs::read_dir(path) {
        return entries.map(|entry| code_in(&entry.unwrap().path())).collect();
    }
    let text =
        if path.ends_with("tests.rs") { String::new() } else { fs::read_to_string(path).unwrap() };
    let lines = text.lines().take_while(|line| !line.ends_with("mod tests {"));
    lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// Gives each top-level module of a crate with those that it names, directly or through `lib.rs`.
fn imports(source: &Path) -> BTreeMap<String, BTreeSet<String>> {
    let paths = fs::read_dir(source).unwrap().map(|entry| entry.unwrap().path());
    let mut code: BTreeMap<String, String> = paths
        .map(|path| (path.file_stem().unwrap().to_string_lossy().into(), code_in(&path)))
        .collect();
    let root = code.remove("lib").unwrap();
    let mut homes: BTreeMap<&str, &str> = BTreeMap::new();
    for export in root.split("\npub use ").skip(1).filter_map(|rest| rest.split(';').next()) {
        let (module, names) = export.split_once("::").unwrap();
        homes.extend(words(names.rsplit("::").next().unwrap()).map(|name| (name, module)));
    }
    homes.extend(code.keys().map(|module| (&**module, &**module)));
    let named = |text: &str| -> BTreeSet<String> {
        let paths = text.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
            Some(list) => words(list.split('}').next().unwrap()).collect::<Vec<_>>(),
            None => words(rest).take(1).collect(),
        });
        paths.filter_map(|name| Some(homes.get(name)?.to_string())).collect()
    };
    code.iter().map(|(module, text)| (module.clone(), named(text))).collect()
}

#[test]
fn no_crates_top_level_modules_import_each_other_in_a_circle() {
    let crates = [
        "base",
        "lfs-ext",
        "transfer",
        "scheduler",
        "planner",
        "recovery-daemon",
        "nodes",
        "workflow",
        "simulator",
        ".",
    ];
    for name in crates {
        let mut left = imports(&Path::new(env!("CARGO_MANIFEST_DIR")).join(name).join("src"));
        assert!(left.values().any(|imports| !imports.is_empty()), "no import was found in {name}");
        // A module that imports none of the others is in no circle.
        while let Some(lowest) = left.keys().find(|module| {
            left[*module].iter().all(|other| other == *module || !left.contains_key(other))
        }) {
            left.remove(&lowest.clone());
        }
        assert!(left.is_empty(), "{name} has a circle among these: {left:#?}");
    }
}
