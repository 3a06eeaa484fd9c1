//! The folders of `src` build on each other: no chain of imports leads from a folder back to itself.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A module or an item, by its path from the crate's root.
type ItemPath = Vec<String>;
/// The code of each module, without comments.
type Modules = BTreeMap<ItemPath, String>;

fn read_modules(folder: &Path, module: &[String], modules: &mut Modules) {
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        // Tests may use the whole crate.
        if name.ends_with("tests") {
            continue;
        }
        let own = if ["mod", "lib"].contains(&&*name) { module.to_vec() } else { [module, &[name]].concat() };
        if path.is_dir() {
            read_modules(&path, &own, modules);
        } else {
            let text = std::fs::read_to_string(path).unwrap();
            let code = text.lines().take_while(|line| *line != "mod tests {");
            modules.insert(own, code.map(|line| line.split("//").next().unwrap()).collect::<Vec<_>>().join("\n"));
        }
    }
}

/// The paths in a tree such as `a::{b, c::d}` at the beginning of `text`.
fn expand(text: &mut &str) -> Vec<ItemPath> {
    *text = text.trim_start();
    if let Some(rest) = text.strip_prefix('{') {
        let mut paths = Vec::new();
        *text = rest;
        while !text.starts_with('}') {
            paths.extend(expand(text).into_iter().filter(|path| !path[0].is_empty()));
            *text = text[text.find([',', '}']).unwrap()..].trim_start_matches(',');
        }
        *text = &text[1..];
        return paths;
    }
    let (name, rest) = text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len()));
    *text = rest.strip_prefix("::").unwrap_or(rest);
    let tails = if rest.starts_with("::") { expand(text) } else { vec![Vec::new()] };
    tails.into_iter().map(|tail| [vec![name.to_owned()], tail].concat()).collect()
}

/// Every path of several segments in the code of `module`, from the root. Those into other crates lead nowhere.
fn paths_in(modules: &Modules, module: &[String]) -> Vec<ItemPath> {
    let (mut text, mut paths) = (modules[module].as_str(), Vec::new());
    while let Some(start) = text.find(char::is_alphabetic) {
        text = &text[start..];
        paths.extend(expand(&mut text).into_iter().filter(|path| path.len() > 1).map(|path| {
            path.into_iter().fold(module.to_vec(), |mut absolute, segment| {
                match &*segment {
                    "crate" => absolute.clear(),
                    "super" => drop(absolute.pop()),
                    "self" => {}
                    _ => absolute.push(segment),
                }
                absolute
            })
        }));
    }
    paths
}

/// The module that defines the item at `path`, behind any re-exports.
fn home(imports: &BTreeMap<ItemPath, Vec<ItemPath>>, path: &[String]) -> ItemPath {
    let depth = (0..=path.len()).rev().find(|&depth| imports.contains_key(&path[..depth])).unwrap();
    let module = &path[..depth];
    let is_export = |other: &&ItemPath| {
        other.last() == path.get(depth)
            && other.starts_with(module)
            && other.len() > depth + 1
            && imports.contains_key(&other[..=depth])
    };
    imports[module].iter().find(is_export).map_or(module.to_vec(), |source| home(imports, source))
}

/// The folders that import themselves by way of their siblings, each with the siblings that it imports.
fn circles(modules: &Modules) -> Vec<String> {
    let imports: BTreeMap<_, _> = modules.keys().map(|module| (module.clone(), paths_in(modules, module))).collect();
    let mut uses: BTreeMap<ItemPath, BTreeSet<ItemPath>> = BTreeMap::new();
    for (from, paths) in &imports {
        for to in paths.iter().map(|path| home(&imports, path)) {
            if let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) {
                uses.entry(from[..=fork].to_vec()).or_default().insert(to[..=fork].to_vec());
            }
        }
    }
    let is_in_circle = |folder: &ItemPath| {
        let (mut reached, mut open) = (BTreeSet::new(), vec![folder]);
        while let Some(next) = open.pop() {
            open.extend(uses.get(next).into_iter().flatten().filter(|&used| reached.insert(used)));
        }
        reached.contains(folder)
    };
    let is_folder =
        |module: &ItemPath| modules.keys().any(|other| other.len() > module.len() && other.starts_with(module));
    let names = |used: &BTreeSet<ItemPath>| used.iter().map(|path| path.join("/")).collect::<Vec<_>>().join(", ");
    let found = uses.iter().filter(|(module, _)| is_folder(module) && is_in_circle(module));
    found.map(|(folder, used)| format!("{} imports {}", folder.join("/"), names(used))).collect()
}

#[test]
fn no_folder_is_in_a_circle_of_imports() {
    let mut modules = Modules::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut modules);
    assert_eq!(circles(&modules), [""; 0]);
}

#[test]
fn a_circle_is_found_through_groups_and_re_exports() {
    let with = |code_of_low: &str| {
        let files = [
            ("", "pub use high::{Other, Top};"),
            ("high", "pub use top::Top;"),
            ("high/top", "use crate::{low::{self, Base}};"),
            ("low", "pub use base::Base;"),
            ("low/base", code_of_low),
        ];
        let path = |name: &str| name.split_terminator('/').map(String::from).collect();
        circles(&files.into_iter().map(|(name, code)| (path(name), code.to_owned())).collect())
    };
    assert_eq!(with("use std::fmt; use super::Base;"), [""; 0]);
    for code in ["use crate::Top;", "fn f() { super::super::high::Top::new(); }", "use crate::{low::Base, high::*};"] {
        assert_eq!(with(code), ["high imports low", "low imports high"], "{code}");
    }
}
