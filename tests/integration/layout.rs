//! Keeps imports pointing one way, between layers and between files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::support::*;

const LAYERS: [&str; 12] = [
    "cli", "check", "billing", "import", "proxy", "local", "client", "lambda", "api", "wire",
    "store", "domain",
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

/// The paths that code spells out in place, such as `crate::api::router(app)`, outside its tests.
fn spelt_paths(module: &str, source: &str) -> Vec<String> {
    let parent = module.rsplit_once("::").unwrap().0;
    let code = source.split("#[cfg(test)]").next().unwrap();
    // `pub(in crate::store)` names a module without using it.
    let code = code.replace("pub(in ", "pub(in_");
    let lines = code.lines().filter(|line| line.starts_with(' ') && !line.trim().starts_with("//"));
    lines
        .flat_map(|line| line.split(|mark: char| !mark.is_alphanumeric() && !"_:".contains(mark)))
        .filter(|word| word.starts_with("crate::") || word.starts_with("super::"))
        .map(|path| path.replace("super::", &format!("{parent}::")))
        .collect()
}

fn imports() -> BTreeMap<String, BTreeSet<String>> {
    let mut sources = BTreeMap::new();
    for layer in LAYERS {
        modules(&project_file("src").join(layer), &format!("crate::{layer}"), &mut sources);
    }
    let mut imports = BTreeMap::<_, BTreeSet<_>>::new();
    for (module, source) in &sources {
        for path in [used_paths(module, source), spelt_paths(module, source)].concat() {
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

fn is_within(module: &str, folder: &str) -> bool {
    format!("{module}::").starts_with(&format!("{folder}::"))
}

/// Checks that, among these children of `parent`, none imports one that is listed before it.
fn assert_one_way(parent: &str, children: &[&str]) {
    let rank = |module: &str| {
        children.iter().position(|child| is_within(module, &format!("{parent}::{child}")))
    };
    let mut seen = BTreeSet::new();
    for (module, imported) in imports() {
        let Some(own) = rank(&module) else {
            assert!(!module.starts_with(&format!("{parent}::")), "{module} is not in {children:?}");
            continue;
        };
        seen.insert(children[own]);
        for other in imported.iter().filter(|other| is_within(other, parent)) {
            // The parent itself has no rank. It may re-export anything, so no child may import it.
            assert!(Some(own) <= rank(other), "{module} imports {other}");
        }
    }
    assert_eq!(seen, children.iter().copied().collect(), "a child of {parent} is missing");
}

#[test]
fn no_layer_imports_one_above_it() {
    assert_one_way("crate", &LAYERS);
}

#[test]
fn clients_import_neither_the_server_nor_its_store() {
    let is_in = |module: &str, layers: &[&str]| {
        layers.iter().any(|layer| is_within(module, &format!("crate::{layer}")))
    };
    for (module, imported) in imports() {
        if is_in(&module, &["check", "billing", "import", "proxy", "client"]) {
            for other in imported {
                let is_server = is_in(&other, &["local", "lambda", "api", "store"]);
                assert!(!is_server, "{module} imports {other}: what both sides need goes in wire");
            }
        }
    }
}

#[test]
fn each_stage_of_the_import_uses_only_earlier_stages() {
    assert_one_way("crate::import", &["send", "plan", "read", "mapping", "source", "meaning"]);
}

#[test]
fn the_stores_lower_layers_use_only_those_below_them() {
    const ITEMS: &str = "crate::store::items";
    const DYNAMO: &str = "crate::store::dynamo";
    let imports = imports();
    // The rest of the store is the top layer, which routes call, and may use both.
    for (layer, allowed) in [(ITEMS, &[ITEMS, DYNAMO][..]), (DYNAMO, &[DYNAMO])] {
        let modules = Vec::from_iter(imports.iter().filter(|(module, _)| is_within(module, layer)));
        assert!(!modules.is_empty(), "{layer} is missing");
        for (module, imported) in modules {
            for other in imported.iter().filter(|other| is_within(other, "crate::store")) {
                assert!(allowed.iter().any(|it| is_within(other, it)), "{module} imports {other}");
            }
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
