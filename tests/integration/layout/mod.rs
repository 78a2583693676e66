//! Checks the dependency rules of `src`: layers import downward only, and folders form no cycles.

mod scanner;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use crate::support::project_file;

/// From top to bottom.
const LAYERS: &[&str] = &[
    "cli", "check", "billing", "import", "proxy", "local", "client", "lambda", "api", "service",
    "wire", "store", "domain",
];

/// Maps each module to what it depends on.
type Graph = BTreeMap<String, BTreeSet<String>>;

/// The paths that each file's non-test code refers to, those into other crates included.
static PATHS: LazyLock<Graph> = LazyLock::new(|| {
    let (mut paths, mut pending) = (Graph::new(), vec!["crate".to_owned()]);
    while let Some(module) = pending.pop() {
        let scanned = scanner::scan(&module, &read_source(&module));
        // The test harness is not a layer, and may import anything.
        pending.extend(scanned.submodules.into_iter().filter(|name| name != "crate::harness"));
        paths.insert(module, scanned.paths);
    }
    paths
});

/// The other files of this crate that each file imports from.
static IMPORTS: LazyLock<Graph> = LazyLock::new(|| {
    let imports_of = |module: &String| {
        let files = PATHS[module].iter().map(|path| file_of(module, path));
        files.filter(|file| file != module).collect()
    };
    PATHS.keys().map(|module| (module.clone(), imports_of(module))).collect()
});

fn read_source(module: &str) -> String {
    let stem = module.replacen("crate", "src", 1).replace("::", "/");
    let candidates = [".rs", "/mod.rs", "/lib.rs"].map(|end| project_file(&format!("{stem}{end}")));
    let file = candidates.iter().find(|file| file.is_file());
    std::fs::read_to_string(file.unwrap_or_else(|| panic!("{module} has no file"))).unwrap()
}

/// The file that `path` points into, as written in `module`. For a path that is local or belongs to
/// another crate, that is `module` itself.
fn file_of(module: &str, path: &str) -> String {
    let path = if is_within(path, "crate") { path.to_owned() } else { format!("{module}::{path}") };
    // A parent sorts before its children, so the last match is the innermost.
    PATHS.keys().rfind(|file| is_within(&path, file)).unwrap().clone()
}

fn is_within(module: &str, ancestor: &str) -> bool {
    module.strip_prefix(ancestor).is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
}

fn is_in_layers(module: &str, layers: &[&str]) -> bool {
    layers.iter().any(|layer| is_within(module, &format!("crate::{layer}")))
}

/// Asserts that `children` are all the children of `parent`, and that none imports an earlier one.
fn assert_layered(parent: &str, children: &[&str]) {
    let rank = |module: &str| {
        children.iter().position(|child| is_within(module, &format!("{parent}::{child}")))
    };
    let mut present = BTreeSet::new();
    for (module, imported) in IMPORTS.iter() {
        let Some(own_rank) = rank(module) else {
            assert!(!module.starts_with(&format!("{parent}::")), "{module} is not in {children:?}");
            continue;
        };
        present.insert(children[own_rank]);
        for other in imported.iter().filter(|other| is_within(other, parent)) {
            // The parent itself has no rank. It may re-export anything, so no child may import it.
            assert!(Some(own_rank) <= rank(other), "{module} imports {other}");
        }
    }
    assert_eq!(present, children.iter().copied().collect(), "a child of {parent} is missing");
}

/// The dependencies between sibling folders, at any depth. A folder is a module with submodules.
fn folder_graph(imports: &Graph) -> Graph {
    let is_folder = |name: &str| imports.keys().any(|file| file != name && is_within(file, name));
    let mut graph = Graph::new();
    for (module, imported) in imports {
        for other in imported {
            let segments = [module, other].map(|path| Vec::from_iter(path.split("::")));
            let Some(depth) = segments[0].iter().zip(&segments[1]).position(|(a, b)| a != b) else {
                continue;
            };
            let [from, to] = segments.map(|path| path[..=depth].join("::"));
            if is_folder(&from) && is_folder(&to) {
                graph.entry(from).or_default().insert(to);
            }
        }
    }
    graph
}

/// Removes nodes without dependencies until none is left. What remains is in a cycle or imports one.
fn cyclic_part(mut graph: Graph) -> Graph {
    loop {
        let nodes: BTreeSet<String> = graph.keys().cloned().collect();
        graph.retain(|_, dependencies| {
            dependencies.retain(|node| nodes.contains(node));
            !dependencies.is_empty()
        });
        if graph.len() == nodes.len() {
            return graph;
        }
    }
}

/// If the scan found nothing, every rule below would pass.
#[test]
fn the_scan_finds_a_known_import() {
    let imported = &IMPORTS["crate::api::routes::verify"];
    assert!(imported.iter().any(|module| is_within(module, "crate::service")), "{imported:?}");
}

#[test]
fn no_layer_imports_one_above_it() {
    assert_layered("crate", LAYERS);
}

#[test]
fn clients_do_not_import_server_code() {
    for (module, imported) in IMPORTS.iter() {
        if is_in_layers(module, &["check", "billing", "import", "proxy", "client"]) {
            for other in imported {
                let is_server =
                    is_in_layers(other, &["local", "lambda", "api", "service", "store"]);
                assert!(!is_server, "{module} imports {other}: move what both sides need to wire");
            }
        }
    }
}

#[test]
fn the_service_layer_does_not_depend_on_http() {
    for (module, paths) in PATHS.iter().filter(|(module, _)| is_within(module, "crate::service")) {
        for path in paths {
            let is_http = ["axum", "http", "lambda_http"].iter().any(|name| is_within(path, name));
            assert!(!is_http, "{module} uses {path}: move HTTP handling to api");
        }
    }
}

#[test]
fn each_import_stage_uses_only_earlier_stages() {
    assert_layered("crate::import", &["apply", "plan", "rows", "mapping", "formats", "heuristics"]);
}

#[test]
fn store_layers_import_downward_only() {
    const ITEMS: &str = "crate::store::items";
    const DYNAMO: &str = "crate::store::dynamo";
    // The rest of the store is its top layer, the operations, which may use both.
    for (layer, allowed) in [(ITEMS, &[ITEMS, DYNAMO][..]), (DYNAMO, &[DYNAMO])] {
        let modules = Vec::from_iter(IMPORTS.iter().filter(|(module, _)| is_within(module, layer)));
        assert!(!modules.is_empty(), "{layer} is missing");
        for (module, imported) in modules {
            for other in imported.iter().filter(|other| is_within(other, "crate::store")) {
                let is_allowed = allowed.iter().any(|folder| is_within(other, folder));
                assert!(is_allowed, "{module} imports {other}");
            }
        }
    }
}

#[test]
fn sibling_folders_form_no_import_cycle() {
    let cyclic = cyclic_part(folder_graph(&IMPORTS));
    assert!(cyclic.is_empty(), "these folders are in a cycle, or import one: {cyclic:#?}");
}

#[test]
fn the_cycle_check_rejects_sibling_folders_and_allows_sibling_files() {
    let cyclic_folders = |edges: &[(&str, &str)]| {
        let imports = edges.iter().map(|&(from, to)| (from.to_owned(), [to.to_owned()].into()));
        Vec::from_iter(cyclic_part(folder_graph(&imports.collect())).into_keys())
    };
    assert_eq!(cyclic_folders(&[("p::a::x", "p::a::y"), ("p::a::y", "p::a::x")]), [""; 0]);
    let triangle = [("p::a::x", "p::b::x"), ("p::b::y", "p::c::x"), ("p::c::y", "p::a::y")];
    assert_eq!(cyclic_folders(&triangle[..2]), [""; 0]);
    assert_eq!(cyclic_folders(&triangle), ["p::a", "p::b", "p::c"]);
}
