//! Keeps imports pointing one way, between layers and between files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::support::*;

const LAYERS: [&str; 11] = [
    "cli", "check", "import", "proxy", "local", "client", "lambda", "api", "wire", "store",
    "domain",
];

/// Each file's text, by its module's path.
fn modules(folder: &Path, path: &str, found: &mut BTreeMap<String, String>) {
    for file in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = file.file_stem().unwrap().to_str().unwrap();
        let module = if name == "mod" { path.to_owned() } else { format!("{path}::{name}") };
        if file.is_dir() {
            modules(&file, &module, found);
        } else if file.extension().unwrap() == "rs" {
            found.insert(module, std::fs::read_to_string(file).unwrap());
        }
    }
}

/// The whole paths that a module's `use` lines name.
fn used_paths(module: &str, source: &str) -> Vec<String> {
    let parent = module.rsplit_once("::").unwrap().0;
    let mut paths = Vec::new();
    for rest in source.split("\nuse ").skip(1).chain(source.split("\npub use ").skip(1)) {
        let tree = rest.split_once(';').unwrap().0.replace([' ', '\n', '}'], "");
        let tree = tree.replace("super::", &format!("{parent}::"));
        let tree = tree.replace("self::", &format!("{module}::"));
        let (stem, leaves) = tree.split_once('{').unwrap_or((&tree, ""));
        paths.extend(leaves.split(',').map(|leaf| format!("{stem}{leaf}")));
    }
    paths
}

fn imports() -> BTreeMap<String, BTreeSet<String>> {
    let mut sources = BTreeMap::new();
    for layer in LAYERS {
        modules(&project_file("src").join(layer), &format!("crate::{layer}"), &mut sources);
    }
    let mut imports = BTreeMap::<_, BTreeSet<_>>::new();
    for (module, source) in &sources {
        for path in used_paths(module, source) {
            let owner =
                sources.keys().rfind(|name| format!("{path}::").starts_with(&format!("{name}::")));
            imports
                .entry(module.clone())
                .or_default()
                .extend(owner.filter(|name| *name != module).cloned());
        }
    }
    assert!(imports["crate::api::judge"].contains("crate::api::call"));
    imports
}

#[test]
fn no_layer_imports_one_above_it() {
    let layer =
        |module: &str| LAYERS.iter().position(|name| module.split("::").nth(1) == Some(name));
    for (module, imported) in imports() {
        for other in imported {
            assert!(layer(&module) <= layer(&other), "{module} imports {other}");
        }
    }
}

#[test]
fn no_files_import_each_other_even_through_others() {
    let mut left = imports();
    loop {
        let names: BTreeSet<String> = left.keys().cloned().collect();
        left.retain(|_, imported| !imported.is_disjoint(&names));
        if left.len() == names.len() {
            break;
        }
    }
    assert!(left.is_empty(), "these files are in a cycle, or import one: {:#?}", left.keys());
}
