//! The files of a folder do not import each other in circles. A subfolder counts as one file.

use super::source::{File, has_word, paths_from, runtime};
use std::collections::{BTreeMap, BTreeSet};

/// The rule holds in these folders and in all their subfolders.
const CHECKED: [&str; 8] = ["http", "transactions", "executor", "routing", "shards", "protocol", "sql", "engine"];

type Graph = BTreeMap<String, BTreeSet<String>>;

/// The paths that a file names, each from the root of the crate.
fn imports(file: &File) -> Vec<Vec<String>> {
    let mut paths =
        Vec::from_iter(paths_from("crate", file.production_code()).into_iter().map(|path| path[1..].to_vec()));
    for path in paths_from("super", file.production_code()) {
        let (module, ups) = (file.module(), path.iter().take_while(|name| *name == "super").count());
        paths.push([&module[..module.len().saturating_sub(ups)], &path[ups..]].concat());
    }
    paths
}

/// Who imports whom among the children of the folder whose `mod.rs` is `root`.
fn graph(root: &File, files: &[File]) -> Graph {
    let (folder, mut graph) = (root.module(), Graph::new());
    let within =
        Vec::from_iter(files.iter().filter(|file| file.module().starts_with(&folder) && file.path != root.path));
    let children = BTreeSet::from_iter(within.iter().map(|file| file.module()[folder.len()].clone()));

    // A name that `mod.rs` only passes on belongs to the child that defines it.
    let is_declaration = |statement: &&str| statement.trim_start().starts_with("pub") && statement.contains(" use ");
    let own_code = Vec::from_iter(root.production_code().split(';').filter(|one| !is_declaration(one))).join(";");
    let mut homes = BTreeMap::new();
    for child in &children {
        homes.insert(child.clone(), child);
        let names =
            Vec::from_iter(paths_from(child, root.production_code()).into_iter().flat_map(|mut path| path.pop()));
        if !paths_from(child, &own_code).is_empty()
            || names.iter().any(|name| name != child && has_word(&own_code, name))
        {
            graph.entry("mod".into()).or_default().insert(child.clone());
        }
        homes.extend(names.into_iter().map(|name| (name, child)));
    }
    for file in within {
        let child = file.module()[folder.len()].clone();
        for path in imports(file).iter().filter(|path| path.len() > folder.len() && path.starts_with(&folder)) {
            let home = homes.get(&path[folder.len()]).map_or("mod", |home| home.as_str());
            graph.entry(child.clone()).or_default().extend((home != child).then(|| home.to_owned()));
        }
    }
    graph
}

/// What remains once all who import nobody, or whom nobody imports, have been taken out again and again.
fn circles(mut graph: Graph) -> Graph {
    loop {
        let before = graph.clone();
        graph.values_mut().for_each(|used| used.retain(|name| before.contains_key(name)));
        graph.retain(|name, used| !used.is_empty() && before.values().any(|others| others.contains(name)));
        if graph == before {
            return graph;
        }
    }
}

#[test]
fn the_files_of_a_folder_do_not_import_each_other_in_circles() {
    let (files, mut found, mut edges) = (runtime(), Vec::new(), 0);
    for root in files.iter().filter(|file| file.is_under(&CHECKED) && file.path.ends_with("mod.rs")) {
        let graph = graph(root, &files);
        edges += graph.values().map(BTreeSet::len).sum::<usize>();
        found.extend(
            circles(graph).iter().map(|(name, used)| format!("{}/{name} uses {used:?}", root.module().join("/"))),
        );
    }
    assert!(found.is_empty(), "\n{}", found.join("\n"));
    assert!(edges > 100, "the search for imports is broken");
}

#[test]
fn a_circle_through_a_passed_on_name_is_found() {
    let file = |path: &str, code: &str| File { path: path.into(), code: code.into() };
    let files = [
        file("f/mod.rs", "mod a;\nmod b;\nmod c;\npub use a::A;"),
        file("f/a.rs", "use super::b::B;"),
        file("f/b/inner.rs", "use crate::f::{A, c};"),
        file("f/c.rs", ""),
    ];
    assert_eq!(Vec::from_iter(circles(graph(&files[0], &files)).into_keys()), ["a", "b"]);
}
