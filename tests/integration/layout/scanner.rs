//! Finds the paths that a Rust source file refers to outside its tests.

use std::collections::BTreeSet;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, ImplItem, Item, Meta, UseTree};

/// What a file's non-test code refers to.
#[derive(Default)]
pub struct ScannedFile {
    /// Every imported or qualified path. `self` and `super` are resolved to `crate::…`.
    pub paths: BTreeSet<String>,
    /// The full paths of the modules that it declares with `mod name;`.
    pub submodules: Vec<String>,
}

/// Scans the source of the module whose full path is `module`.
pub fn scan(module: &str, source: &str) -> ScannedFile {
    let file = syn::parse_file(source).unwrap_or_else(|error| panic!("{module}: {error}"));
    let module = module.split("::").map(str::to_owned).collect();
    let mut scanner = Scanner { module, output: ScannedFile::default() };
    scanner.visit_file(&file);
    scanner.output
}

struct Scanner {
    /// The segments of the current module's path, inline modules included.
    module: Vec<String>,
    output: ScannedFile,
}

impl Scanner {
    fn add_path(&mut self, segments: &[String]) {
        let is_relative = matches!(segments[0].as_str(), "self" | "super");
        let mut resolved = if is_relative { self.module.clone() } else { Vec::new() };
        for segment in segments {
            match segment.as_str() {
                "self" => {}
                "super" => drop(resolved.pop()),
                _ => resolved.push(segment.clone()),
            }
        }
        self.output.paths.insert(resolved.join("::"));
    }

    /// Outside a `use`, a single segment is a local name and not a reference to a module.
    fn add_if_qualified(&mut self, segments: &[String]) {
        if segments.len() > 1 {
            self.add_path(segments);
        }
    }

    fn add_use_tree(&mut self, parents: &[String], tree: &UseTree) {
        let join = |name: &syn::Ident| [parents, &[name.to_string()]].concat();
        match tree {
            UseTree::Path(path) => self.add_use_tree(&join(&path.ident), &path.tree),
            UseTree::Name(name) => self.add_path(&join(&name.ident)),
            UseTree::Rename(rename) => self.add_path(&join(&rename.ident)),
            UseTree::Glob(_) => self.add_path(parents),
            UseTree::Group(group) => {
                group.items.iter().for_each(|item| self.add_use_tree(parents, item));
            }
        }
    }

    /// `syn` leaves the arguments of macros and attributes unparsed, so look for `a::b` in them.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let (mut segments, mut colons) = (Vec::new(), 0);
        for token in tokens {
            if matches!(&token, TokenTree::Punct(punct) if punct.as_char() == ':') {
                colons += 1;
                continue;
            }
            let continues_path = colons == 2 && matches!(token, TokenTree::Ident(_));
            if !continues_path {
                self.add_if_qualified(&std::mem::take(&mut segments));
            }
            colons = 0;
            match token {
                TokenTree::Ident(name) => segments.push(name.to_string()),
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                TokenTree::Punct(_) | TokenTree::Literal(_) => {}
            }
        }
        self.add_if_qualified(&segments);
    }
}

fn has_cfg_test(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| match &attribute.meta {
        Meta::List(list) => list.path.is_ident("cfg") && list.tokens.to_string() == "test",
        _ => false,
    })
}

impl Visit<'_> for Scanner {
    fn visit_item(&mut self, item: &Item) {
        let attributes: &[Attribute] = match item {
            Item::Const(item) => &item.attrs,
            Item::Enum(item) => &item.attrs,
            Item::Fn(item) => &item.attrs,
            Item::Impl(item) => &item.attrs,
            Item::Macro(item) => &item.attrs,
            Item::Mod(item) => &item.attrs,
            Item::Static(item) => &item.attrs,
            Item::Struct(item) => &item.attrs,
            Item::Trait(item) => &item.attrs,
            Item::Type(item) => &item.attrs,
            Item::Use(item) => &item.attrs,
            _ => &[],
        };
        if !has_cfg_test(attributes) {
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        if !matches!(item, ImplItem::Fn(method) if has_cfg_test(&method.attrs)) {
            visit::visit_impl_item(self, item);
        }
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        self.module.push(item.ident.to_string());
        match item.content {
            Some(_) => visit::visit_item_mod(self, item),
            None => self.output.submodules.push(self.module.join("::")),
        }
        self.module.pop();
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use_tree(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let segments = path.segments.iter().map(|segment| segment.ident.to_string());
        self.add_if_qualified(&Vec::from_iter(segments));
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, invocation: &syn::Macro) {
        self.visit_path(&invocation.path);
        self.add_tokens(invocation.tokens.clone());
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.visit_path(&list.path);
        self.add_tokens(list.tokens.clone());
    }

    /// `pub(in crate::store)` names a module without depending on it.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

fn paths_in(source: &str) -> Vec<String> {
    scan("crate::outer::file", source).paths.into_iter().collect()
}

#[test]
fn skips_test_code_and_reads_the_code_after_it() {
    let source = "
        use crate::before::A;

        #[cfg(test)]
        mod tests {
            use crate::test_only::B;
        }

        #[cfg(test)]
        mod fixtures;
        mod child;

        impl A {
            #[cfg(test)]
            fn sample() { crate::test_only::sample() }

            #[cfg(not(test))]
            fn run() { crate::after::run() }
        }
    ";
    assert_eq!(paths_in(source), ["crate::after::run", "crate::before::A"]);
    assert_eq!(scan("crate::outer::file", source).submodules, ["crate::outer::file::child"]);
}

#[test]
fn expands_nested_use_trees() {
    let source = "pub(crate) use crate::{a::{self, b::{C, D as E}}, f::*}; use axum::Router;";
    let expected = ["axum::Router", "crate::a", "crate::a::b::C", "crate::a::b::D", "crate::f"];
    assert_eq!(paths_in(source), expected);
}

#[test]
fn resolves_self_and_super() {
    let source = "use self::a::A; use super::super::b::B; mod inline { use super::c::C; }";
    let expected = ["crate::b::B", "crate::outer::file::a::A", "crate::outer::file::c::C"];
    assert_eq!(paths_in(source), expected);
}

#[test]
fn reads_signatures_macros_and_attributes_but_not_comments_strings_or_visibility() {
    let source = r#"
        /// See [`crate::comment::A`].
        #[route(body = crate::attribute::B)]
        pub(in crate::outer) fn run(list: Vec<crate::signature::C>) {
            json!({"crate::string::D": [crate::argument::e(list)], label: crate::value::F});
        }
    "#;
    let expected =
        ["crate::argument::e", "crate::attribute::B", "crate::signature::C", "crate::value::F"];
    assert_eq!(paths_in(source), expected);
}
