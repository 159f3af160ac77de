//! Modules depend downward only: among the files and subfolders of any source folder, there is no cycle.
//!
//! Paths are followed through re-exports, to the module that defines the item. A folder's own `mod.rs`
//! or `lib.rs` is not one of its children, and test-only modules are left out.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use syn::{ItemMod, ItemUse, UseTree, visit::Visit};

type ModulePath = Vec<String>;

#[derive(Default)]
struct Module {
    children: Vec<String>,
    /// What each imported name stands for.
    imports: BTreeMap<String, ModulePath>,
    paths: Vec<ModulePath>,
}

impl Module {
    fn add_use(&mut self, mut path: ModulePath, tree: &UseTree) {
        let (item, name) = match tree {
            UseTree::Path(next) => {
                path.push(next.ident.to_string());
                return self.add_use(path, &next.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(path.clone(), tree));
            }
            UseTree::Glob(_) => return self.paths.push(path),
            UseTree::Name(item) => (&item.ident, &item.ident),
            UseTree::Rename(item) => (&item.ident, &item.rename),
        };
        path.push(item.to_string());
        self.imports.insert(name.to_string(), path.clone());
        self.paths.push(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item_mod(&mut self, item: &ItemMod) {
        let is_conditional = item.attrs.iter().any(|attribute| attribute.path().is_ident("cfg"));
        if item.content.is_none() && !is_conditional {
            self.children.push(item.ident.to_string());
        }
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        self.add_use(Vec::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.paths.push(path.segments.iter().map(|part| part.ident.to_string()).collect());
        }
        syn::visit::visit_path(self, path);
    }
}

#[derive(Default)]
struct Crate(BTreeMap<ModulePath, Module>);

impl Crate {
    fn load(&mut self, source: &Path, path: ModulePath) {
        let base = source.join(path.join("/"));
        let files = ["mod.rs", "lib.rs", "main.rs"].map(|name| base.join(name));
        let file = files.into_iter().find(|file| file.exists());
        let text = fs::read_to_string(file.unwrap_or(base.with_extension("rs"))).unwrap();
        let mut module = Module::default();
        module.visit_file(&syn::parse_file(&text).unwrap());
        for child in &module.children {
            self.load(source, [&path[..], std::slice::from_ref(child)].concat());
        }
        self.0.insert(path, module);
    }

    /// The module that defines what `path` names in module `at`. `None` if that is in another crate.
    fn resolve(&self, mut at: ModulePath, path: &[String]) -> Option<ModulePath> {
        for (index, part) in path.iter().enumerate() {
            let module = &self.0[&at];
            match part.as_str() {
                "crate" => at.clear(),
                "super" => _ = at.pop(),
                "self" => {}
                _ if module.children.contains(part) => at.push(part.clone()),
                _ if index == 0 => return None,
                _ => match module.imports.get(part) {
                    Some(import) => return self.resolve(at, import),
                    None => break,
                },
            }
        }
        Some(at)
    }

    /// The modules that are in a cycle with their siblings.
    fn cycles(&self) -> Vec<String> {
        let mut edges = BTreeSet::new();
        for (from, module) in &self.0 {
            for to in module.paths.iter().filter_map(|path| self.resolve(from.clone(), path)) {
                if let Some(depth) = from.iter().zip(&to).position(|(a, b)| a != b) {
                    edges.insert((from[..=depth].join("::"), to[..=depth].join("::")));
                }
            }
        }
        // An edge is on no cycle if nothing leads to its start, or nothing leaves its end.
        loop {
            let before = edges.clone();
            edges.retain(|(from, to)| {
                before.iter().any(|edge| edge.1 == *from) && before.iter().any(|edge| edge.0 == *to)
            });
            if edges == before {
                return edges.iter().map(|(from, to)| format!("{from} -> {to}")).collect();
            }
        }
    }
}

fn cycles_in(source: &Path) -> Vec<String> {
    let mut modules = Crate::default();
    modules.load(source, Vec::new());
    modules.cycles()
}

#[test]
fn no_crate_has_a_cycle_of_modules() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let crates = fs::read_dir(root.join("crates")).unwrap().map(|entry| entry.unwrap().path());
    for folder in crates.chain([root.to_owned()]) {
        let mut cycles = cycles_in(&folder.join("src"));
        // `Client` makes its handles, and each handle has a `Client`.
        if folder.ends_with("client") {
            cycles.retain(|edge| !edge.starts_with("api::"));
        }
        assert_eq!(cycles, [""; 0], "in {}", folder.display());
    }
}

#[test]
fn a_cycle_through_a_re_export_and_a_subfolder_is_found() {
    let source = tempfile::tempdir().unwrap();
    fs::create_dir(source.path().join("high")).unwrap();
    for (name, text) in [
        ("lib.rs", "mod high; mod low; mod top; pub use high::Thing;"),
        ("top.rs", "use crate::low;"),
        ("high/mod.rs", "mod inner; pub use inner::Thing;"),
        ("high/inner.rs", "pub struct Thing; fn call() { crate::low::work() }"),
        ("low.rs", "use crate::{Thing as Renamed}; pub fn work() {}"),
    ] {
        fs::write(source.path().join(name), text).unwrap();
    }
    assert_eq!(cycles_in(source.path()), ["high -> low", "low -> high"]);
}
