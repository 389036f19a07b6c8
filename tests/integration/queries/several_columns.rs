//! Shard keys of several columns.

use crate::harness::{Cluster, Engine, on_shards};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::{Value, json};

const CONFIG: &str = "tables.t = { key = ['Tenant', 'id'], strategy = 'hash' }\n";

async fn start(engines: &[Engine]) -> Cluster {
    let schema = ["t", "whole"].map(|name| {
        format!(
            "CREATE TABLE {name} (id BIGINT, n INTEGER, tenant VARCHAR(10), PRIMARY KEY (tenant, id), UNIQUE (id, n));"
        )
    });
    let cluster = Cluster::new(engines, CONFIG, &schema.concat()).await;
    let rows: Vec<_> = (0..24).map(|n| format!("({}, {n}, 't{}')", n % 6, n / 6)).collect();
    for table in ["t", "whole"] {
        cluster.api.sql(&format!("INSERT INTO {table} VALUES {}", rows.join(", ")), json!([])).await.ok();
    }
    cluster
}

on_shards!([sqlite, mixed]: rows_are_placed_and_found_by_the_whole_key, any_condition_gives_the_rows_of_one_database);

async fn rows_are_placed_and_found_by_the_whole_key(engines: &[Engine]) {
    let mut cluster = start(engines).await;
    cluster.start().await;
    let listed = cluster.api.listed("tables", "t").await;
    assert_eq!((&listed["key"], &listed["key_type"]), (&json!(["tenant", "id"]), &json!(["text", "number"])));
    for (shard, rows) in cluster.on_every_shard("SELECT tenant, id FROM t").await.iter().enumerate() {
        assert!(!rows.is_empty());
        for (tenant, id) in rows.iter().flat_map(|row| row.split_once(' ')) {
            let route = cluster.api.post("/admin/route", json!({"table": "t", "key": [tenant, id]})).await.ok();
            assert_eq!(route, json!({"shard": Cluster::id(shard)}));
            let found =
                cluster.api.sql("SELECT n FROM t WHERE id = $2 AND tenant = $1", json!([tenant, id])).await.ok();
            assert_eq!(
                (&found["shards"], found["results"][0]["rows"].as_array().unwrap().len()),
                (&json!([route["shard"]]), 1)
            );
        }
    }
}

fn condition(random: &mut StdRng, depth: u32) -> String {
    if depth > 0 {
        let operator = ["AND", "AND", "OR"].choose(random).unwrap();
        return format!("({} {operator} {})", condition(random, depth - 1), condition(random, depth - 1));
    }
    let [a, b] = [0; 2].map(|_| random.random_range(0..5));
    let shapes = [
        format!("tenant = 't{a}'"),
        format!("tenant IN ('t{a}', 't{b}')"),
        format!("tenant > 't{a}'"),
        format!("id = {a}"),
        format!("id IN ({a}, {b}, NULL)"),
        format!("id >= {a}"),
        format!("(id = {a} AND tenant = 't{b}')"),
        format!("n <> {a}"),
    ];
    shapes.choose(random).unwrap().clone()
}

async fn any_condition_gives_the_rows_of_one_database(engines: &[Engine]) {
    let cluster = start(engines).await;
    let (mut random, mut pruned) = (StdRng::seed_from_u64(3), 0);
    for round in 0..200 {
        let condition = condition(&mut random, 1 + round % 2);
        let select = async |table| {
            let reply = cluster.api.sql(&format!("SELECT n FROM {table} WHERE {condition}"), json!([])).await.ok();
            let mut rows: Vec<_> =
                reply["results"][0]["rows"].as_array().unwrap().iter().map(Value::to_string).collect();
            rows.sort();
            (rows, reply["shards"].as_array().unwrap().len())
        };
        let (rows, shards) = select("t").await;
        assert_eq!(rows, select("whole").await.0, "{condition}");
        pruned += usize::from(shards < 3);
    }
    assert!(pruned > 40, "only {pruned} statements were pruned");
}

#[tokio::test]
async fn every_column_of_the_key_is_guarded() {
    let cluster = start(&[Engine::Sqlite; 3]).await;
    for (sql, code, cause) in [
        ("INSERT INTO t (tenant, n) VALUES ('x', 1)", "missing_shard_key", "`id`"),
        ("INSERT INTO t VALUES (NULL, 1, 'x')", "missing_shard_key", "`id` in row 1"),
        ("INSERT INTO t VALUES (1.5, 1, 'x')", "invalid_value", "`id` in row 1"),
        ("INSERT INTO t VALUES (1, 1, 'much too long')", "invalid_value", "`tenant` in row 1"),
        ("UPDATE t SET id = 9 WHERE n = random()", "shard_key_change", "`id` is in the shard key"),
        (
            "INSERT INTO t VALUES (1, 1, 'x') ON CONFLICT (id, n) DO NOTHING",
            "unsupported",
            "lacks the shard key `tenant`",
        ),
    ] {
        cluster.api.sql(sql, json!([])).await.refused(400, code, cause);
    }
    cluster.api.sql("INSERT INTO t VALUES (1, 1, 't0') ON CONFLICT (tenant, id) DO NOTHING", json!([])).await.ok();
    cluster.api.sql("UPDATE t SET id = id + 1000", json!([])).await.ok();
    for row in cluster.api.rows("SELECT tenant, id FROM t").await.as_array().unwrap() {
        let found = cluster.api.sql("SELECT 1 FROM t WHERE tenant = $1 AND id = $2", row.clone()).await.ok();
        assert_eq!((found["shards"].as_array().unwrap().len(), &found["results"][0]["rows"]), (1, &json!([[1]])));
    }
    cluster.api.schema("ALTER TABLE t RENAME COLUMN id TO other").await.refused(
        400,
        "unsupported",
        "`id` is the shard key",
    );
    cluster.api.post("/admin/route", json!({"table": "t", "key": "t0"})).await.refused(
        400,
        "invalid_value",
        "array of 2 values",
    );
    assert!(cluster.cli(&["check"]).1.contains("(id, n) is unique within each shard only"));
}

#[tokio::test]
async fn a_long_parameter_in_many_keys_is_not_copied_without_end() {
    let cluster = Cluster::new(&[Engine::Sqlite; 3], CONFIG, "CREATE TABLE t (tenant TEXT, id BIGINT)").await;
    let (long, ids) = (json!(["x".repeat(1_000_000)]), Vec::from_iter((0..5000).map(|id| id.to_string())));
    let select = format!("SELECT * FROM t WHERE tenant = $1 AND id IN ({})", ids.join(", "));
    assert_eq!(cluster.api.sql(&select, long.clone()).await.ok()["shards"], json!(["a", "b", "c"]));
    let insert = format!("INSERT INTO t VALUES ($1, {})", ids.join("), ($1, "));
    cluster.api.sql(&insert, long).await.refused(400, "limit_exceeded", "more than 32 MiB");
}
