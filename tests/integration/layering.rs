//! The rules of `docs/architecture.md` that the compiler does not enforce.

use std::path::{Path, PathBuf};

/// A module may use those in the rows below its own.
const LAYERS: [&[&str]; 14] = [
    &["cli"],
    &["http"],
    &["admin"],
    &["events"],
    &["bulk", "documents", "rebalance", "sagas", "schema"],
    &["transactions"],
    &["routing"],
    &["nodes"],
    &["log", "plugins", "shards"],
    &["protocol", "sql", "config"],
    &["envelope"],
    &["value"],
    &["engine", "disk", "failpoint", "live", "pinning", "telemetry"],
    &["error", "ids"],
];

fn sources(path: &Path) -> Vec<(PathBuf, String)> {
    if path.is_dir() {
        return std::fs::read_dir(path).unwrap().flat_map(|entry| sources(&entry.unwrap().path())).collect();
    }
    let is_source = path.extension().is_some_and(|extension| extension == "rs");
    let code =
        |text: String| text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n");
    is_source.then(|| (path.into(), code(std::fs::read_to_string(path).unwrap()))).into_iter().collect()
}

/// Each file's top-level module, path and code.
fn runtime() -> Vec<(String, PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("runtime");
    let module =
        |path: &Path| path.strip_prefix(&root).unwrap().iter().next().unwrap().to_str().unwrap().replace(".rs", "");
    let files = sources(&root).into_iter().map(|(path, code)| (module(&path), path, code));
    files.filter(|(module, ..)| module != "lib" && module != "main").collect()
}

fn layer(module: &str) -> usize {
    LAYERS.iter().position(|row| row.contains(&module)).unwrap_or_else(|| panic!("`{module}` has no layer"))
}

#[test]
fn modules_use_only_those_below_them() {
    let mut uses = 0;
    for (module, path, code) in runtime() {
        for rest in code.split("crate::").skip(1) {
            let list = rest
                .strip_prefix('{')
                .map_or(rest.split(|c: char| !c.is_alphanumeric()).next(), |list| list.split('}').next());
            for used in list.unwrap().split(',').map(|item| item.trim().split("::").next().unwrap()) {
                // An error names its shard, and an id that does not parse is an error.
                let allowed = used == module || layer(used) > layer(&module) || layer(used) == layer("error");
                assert!(allowed, "{} uses `{used}`", path.display());
                uses += 1;
            }
        }
    }
    assert!(uses > 100, "the search for imports is broken");
}

#[test]
fn each_library_stays_in_its_layer() {
    let homes: [(&str, &[&str]); 7] = [
        ("axum::", &["http"]),
        ("hyper::", &["http", "cli", "events", "plugins"]),
        ("async_nats::", &["events"]),
        ("sled::", &["log"]),
        ("wasmtime::", &["plugins"]),
        ("sqlparser::", &["sql", "schema"]),
        ("sqlx::", &["shards", "log", "cli"]),
    ];
    for (module, path, code) in runtime() {
        for (library, home) in homes {
            assert!(!code.contains(library) || home.contains(&&*module), "{} uses {library}", path.display());
        }
    }
}

#[test]
fn the_protocol_has_no_io_clock_or_randomness() {
    for (_, path, code) in runtime().into_iter().filter(|(module, path, _)| {
        module == "protocol" && !path.ancestors().any(|folder| folder.ends_with("protocol/tests"))
    }) {
        for impure in
            ["async", "tokio", "tracing", "chrono", "rand", "std::time", "std::fs", "std::io", "HashMap", "HashSet"]
        {
            assert!(!code.contains(impure), "{} has `{impure}`", path.display());
        }
    }
}
