//! The rules of `docs/architecture.md` that the compiler does not enforce.

mod circles;
mod source;

use source::{File, paths_from, runtime};

/// A module may use those in the rows below its own.
const LAYERS: [&[&str]; 18] = [
    &["cli"],
    &["http"],
    &["admin"],
    &["events"],
    &["bulk", "rebalance", "sagas", "uniqueness"],
    &["documents"],
    &["schema"],
    &["transactions"],
    &["executor"],
    &["routing"],
    &["nodes"],
    &["log", "plugins", "shards"],
    &["protocol", "servers", "sql", "config"],
    &["envelope"],
    &["engine"],
    &["value"],
    &["disk", "failpoint", "live", "pinning", "telemetry"],
    &["error", "ids"],
];

fn layer(module: &str) -> usize {
    LAYERS.iter().position(|row| row.contains(&module)).unwrap_or_else(|| panic!("`{module}` has no layer"))
}

/// Fails if a file outside `homes` has this text, or if no file has it, which would make the rule empty.
fn assert_only_in(text: &str, homes: &[&str], files: &[File]) {
    let users = Vec::from_iter(files.iter().filter(|file| file.production_code().contains(text)));
    let strays = Vec::from_iter(users.iter().filter(|file| !file.is_under(homes)).map(|file| &file.path));
    assert!(strays.is_empty(), "`{text}` belongs in {homes:?}, and is in {strays:?}");
    assert!(!users.is_empty(), "no file has `{text}`");
}

#[test]
fn modules_use_only_those_below_them() {
    let mut uses = 0;
    for file in runtime() {
        let module = &file.module()[0];
        for used in paths_from("crate", &file.code).iter().map(|path| &path[1]) {
            // An error names its shard, and an id that does not parse is an error.
            let allowed = used == module || layer(used) > layer(module) || layer(used) == layer("error");
            assert!(allowed, "{} uses `{used}`", file.path.display());
            uses += 1;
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
        ("sqlx::", &["shards", "log", "servers", "cli"]),
    ];
    for file in runtime() {
        for (library, home) in homes {
            assert!(!file.code.contains(library) || file.is_under(home), "{} uses {library}", file.path.display());
        }
    }
}

#[test]
fn the_protocol_has_no_io_clock_or_randomness() {
    for file in runtime().iter().filter(|file| file.is_under(&["protocol"]) && !file.is_under(&["protocol/tests"])) {
        for impure in
            ["async", "tokio", "tracing", "chrono", "rand", "std::time", "std::fs", "std::io", "HashMap", "HashSet"]
        {
            assert!(!file.code.contains(impure), "{} has `{impure}`", file.path.display());
        }
    }
}

#[test]
fn only_the_engines_own_code_names_an_engine() {
    let files = runtime();
    for engine in ["Engine::Postgres", "Engine::MySql", "Engine::Sqlite"] {
        assert_only_in(engine, &["engine", "shards/drivers", "config/shard_url.rs"], &files);
    }
}

#[test]
fn only_the_commit_driver_ends_a_transaction() {
    let files = runtime();
    for step in ["Commit::start(", ".submit_vote(", ".submit_commit(", ".decide("] {
        assert_only_in(step, &["transactions/commit"], &files);
    }
}

#[test]
fn the_core_passes_no_json() {
    let core = ["transactions", "executor", "protocol"];
    for file in runtime().iter().filter(|file| file.is_under(&core)) {
        // A reply that is kept for an idempotency key is a stored format, and plugins are spoken to in JSON.
        let is_format = file.is_under(&["transactions/idempotency.rs", "transactions/plugin_call.rs"]);
        assert!(is_format || !file.production_code().contains("serde_json"), "{} uses JSON", file.path.display());
    }
}

#[test]
fn a_central_type_has_its_methods_in_one_place() {
    let files = runtime();
    assert_only_in("impl Coordinator ", &["transactions/coordinator.rs"], &files);
    assert_only_in("impl Shard ", &["shards/shard.rs"], &files);
    assert_only_in("impl Branch ", &["shards/branch"], &files);
}
