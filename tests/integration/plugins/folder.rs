//! Strategies from the plugin folder, good and bad.

use crate::harness::Engine::Sqlite;
use crate::harness::{Cluster, wasm};
use serde_json::json;

#[tokio::test]
async fn files_in_the_plugin_folder_load_at_start_and_a_bad_one_stops_nothing() {
    let config =
        "tables.fixed = { key = 'id', strategy = 'always-b' }\ntables.copied = { key = 'id', strategy = 'copy' }";
    let mut cluster = Cluster::prepare(&[Sqlite; 2], config).await;
    for (name, bytes) in [
        ("always-b.wasm", wasm::strategy('b', "")),
        ("copy.wasm", wasm::prebuilt("modulo")),
        ("cut.wasm", wasm::prebuilt("modulo")[..999].to_vec()),
        ("empty.wasm", wat::parse_str("(component)").unwrap()),
        ("hash.wasm", wasm::prebuilt("modulo")),
        ("text.wasm", b"hello".to_vec()),
        ("notes.txt", b"ignored".to_vec()),
    ] {
        std::fs::write(cluster.path("plugins").join(name), bytes).unwrap();
    }
    cluster.start().await;
    cluster.api.schema("CREATE TABLE fixed (id INTEGER); CREATE TABLE copied (id INTEGER)").await.ok();
    cluster.api.sql("INSERT INTO fixed VALUES (2)", json!([])).await.ok();
    cluster.api.sql("INSERT INTO copied VALUES (2), (3)", json!([])).await.ok();
    assert_eq!(
        cluster.on_every_shard("SELECT id FROM fixed UNION ALL SELECT id FROM copied").await,
        [vec!["2"], vec!["2", "3"]]
    );

    let list = async |state| {
        cluster.api.get(&format!("/admin/plugins?state={state}")).await.ok()["plugins"].as_array().unwrap().clone()
    };
    let active = list("active").await;
    let names: Vec<_> = active.iter().map(|plugin| &plugin["name"]).collect();
    assert_eq!(names, ["always-b", "copy", "date-range", "hash", "http", "modulo", "property", "range", "sql"]);
    assert!(active[1]["digest"] == active[5]["digest"] && active[0]["digest"] != active[1]["digest"]);
    let failed = list("failed").await;
    assert_eq!(failed.len(), 4);
    for (plugin, cause) in
        failed.iter().zip(["failed to parse", "does not export", "built-in", "not a WebAssembly file"])
    {
        assert!(plugin["error"].as_str().unwrap().contains(cause), "{plugin}");
    }
    let (succeeded, output) = cluster.cli(&["check"]);
    assert!(!succeeded && output.contains("found 4 problems"), "{output}");
}

#[tokio::test]
async fn a_trap_a_loop_a_leak_or_a_wrong_answer_fails_one_call() {
    let faults = [
        ("trap", 'b', "unreachable", "unreachable"),
        ("spin", 'b', "(loop $again (br $again))", "ran for more than 2s"),
        ("leak", 'b', "(loop $again (drop (memory.grow (i32.const 100))) (br $again))", "memory"),
        ("wild", 'b', "(return (i32.const 0x7ffffff0))", "out of bounds"),
        ("mute", 'b', "(return (i32.const 0))", "0 answers for 1 keys"),
        ("lost", 'z', "", "chose `z`"),
    ];
    let mut cluster = Cluster::prepare(&[Sqlite; 2], "limits.strategy_timeout = '2s'\n").await;
    for (name, shard, mischief, _) in faults {
        std::fs::write(cluster.path(&format!("plugins/{name}.wasm")), wasm::strategy(shard, mischief)).unwrap();
        cluster.config += &format!("tables.{name} = {{ key = 'id', strategy = '{name}' }}\n");
    }
    cluster.start().await;
    for (name, shard, _, cause) in faults {
        cluster.api.schema(&format!("CREATE TABLE {name} (id INTEGER)")).await.ok();
        let insert = format!("INSERT INTO {name} VALUES ($1)");
        assert_eq!(
            cluster.api.sql(&insert, json!([13])).await.refused(409, "plugin_failed", cause)["state"],
            "rolled_back"
        );
        let healthy = cluster.api.sql(&insert, json!([1])).await.status == 200;
        assert_eq!(healthy, shard == 'b');
        assert_eq!(
            cluster.on_every_shard(&format!("SELECT id FROM {name}")).await.concat(),
            Vec::from_iter(healthy.then_some("1"))
        );
    }
}
