//! Where the built-in strategies put each key. This must never change between releases.
//!
//! The hash vectors were computed from the rule in the manual with another xxHash implementation.

use crate::harness::Cluster;
use crate::harness::Engine::Sqlite;
use serde_json::{Value, json};

async fn check_vectors(rebuilt: Option<&str>) {
    let tables: Vec<Value> =
        include_str!("strategy_vectors.jsonl").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let mut cluster = Cluster::prepare(&[Sqlite; 3], "").await;
    let mut schema = String::new();
    for (number, table) in tables.iter().enumerate() {
        let [mut strategy, params, column] =
            ["strategy", "params", "column"].map(|field| table[field].as_str().unwrap().to_owned());
        if let Some(folder) = rebuilt {
            std::fs::copy(format!("{folder}/{strategy}.wasm"), cluster.path(&format!("plugins/new-{strategy}.wasm")))
                .unwrap();
            strategy = format!("new-{strategy}");
        }
        cluster.config +=
            &format!("tables.t{number} = {{ key = 'k', strategy = '{strategy}', params = {{ {params} }} }}\n");
        schema += &format!("CREATE TABLE t{number} (k {column});");
    }
    cluster.start().await;
    cluster.api.schema(&schema).await.ok();
    for (number, table) in tables.iter().enumerate() {
        for vector in table["keys"].as_array().unwrap() {
            let reply =
                cluster.api.post("/admin/route", json!({"table": format!("t{number}"), "key": vector[0]})).await;
            match &vector[1] {
                Value::Null => drop(reply.refused(400, "no_shard_for_key", "")),
                shard => assert_eq!(
                    reply.ok(),
                    json!({"shard": shard}),
                    "{} of {} {}",
                    table["strategy"],
                    table["column"],
                    vector[0]
                ),
            }
        }
    }
}

#[tokio::test]
async fn the_built_in_strategies_match_their_vectors() {
    check_vectors(None).await;
}

#[tokio::test]
#[ignore = "needs a wasm toolchain: use tests/run"]
async fn the_strategies_rebuilt_from_source_match_their_vectors() {
    check_vectors(Some(
        &std::env::var("REBUILT_PLUGINS")
            .expect("REBUILT_PLUGINS names the folder that `plugins/build --check` prints"),
    ))
    .await;
}

#[tokio::test]
async fn hash_ignores_shard_order_and_a_new_shard_takes_only_its_share() {
    let tables = [("three", "'a', 'b', 'c'"), ("reversed", "'c', 'b', 'a'"), ("four", "'a', 'b', 'c', 'd'")];
    let config = tables
        .map(|(name, shards)| format!("tables.{name} = {{ key = 'k', strategy = 'hash', shards = [{shards}] }}\n"))
        .concat();
    let cluster = Cluster::new(
        &[Sqlite; 4],
        &config,
        &tables.map(|(name, _)| format!("CREATE TABLE {name} (k INTEGER);")).concat(),
    )
    .await;
    let keys: Vec<_> = (0..4000).map(|key| format!("({key})")).collect();
    for (name, _) in tables {
        cluster.api.sql(&format!("INSERT INTO {name} VALUES {}", keys.join(",")), json!([])).await.ok();
    }
    for shard in 0..3 {
        let moved = "SELECT k FROM three EXCEPT SELECT k FROM reversed UNION ALL SELECT k FROM four WHERE k NOT IN (SELECT k FROM three)";
        assert_eq!(cluster.direct(shard, moved).await, [""; 0]);
    }
    for shard in 0..4 {
        assert!((900..1100).contains(&cluster.direct(shard, "SELECT k FROM four").await.len()));
    }
}

#[tokio::test]
async fn a_table_that_does_not_exist_yet_routes_by_a_guessed_type() {
    let config = "tables.m = { key = 'k', strategy = 'modulo' }
        tables.d = { key = 'k', strategy = 'date-range', params = { ranges = [{ shard = 'b', from = 2025-01-01 }] } }";
    let cluster = Cluster::new(&[Sqlite; 2], config, "").await;
    let route = async |table, key: Value| cluster.api.post("/admin/route", json!({"table": table, "key": key})).await;
    assert_eq!(route("m", json!("7")).await.ok(), json!({"shard": "b", "guessed_key_type": "number"}));
    assert_eq!(route("d", json!("2025-02-03")).await.ok(), json!({"shard": "b", "guessed_key_type": "timestamp"}));
    route("m", json!(null)).await.refused(400, "missing_shard_key", "NULL");
    route("nowhere", json!(1)).await.refused(400, "unknown_table", "nowhere");
}
