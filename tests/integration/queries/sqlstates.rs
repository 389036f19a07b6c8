//! An error has the SQLSTATE that PostgreSQL gives for its cause, on every engine.

use crate::harness::database::direct;
use crate::harness::{Cluster, Engine, on_shards};
use serde_json::json;

const CONFIG: &str =
    "tables.t = { key = 'id', strategy = 'modulo' }\ntables.parts = { key = 'id', strategy = 'modulo' }";
const SCHEMA: &str = "CREATE TABLE t (id BIGINT PRIMARY KEY, n INTEGER NOT NULL CHECK (n >= 0), name VARCHAR(3));
    CREATE TABLE parts (id BIGINT PRIMARY KEY, FOREIGN KEY (id) REFERENCES t (id))";

const CASES: &[(&str, &str)] = &[
    ("INSERT INTO t VALUES (0, 1, 'a')", "23505"),
    ("INSERT INTO t VALUES (3, NULL, 'a')", "23502"),
    ("UPDATE t SET n = -1 WHERE id = 0", "23514"),
    ("INSERT INTO parts VALUES (3)", "23503"),
    ("DELETE FROM t WHERE id = 0", "23503"),
    ("SELECT * FROM absent", "42P01"),
    ("SELECT absent FROM t WHERE id = 0", "42703"),
    ("SELECT id FROM t JOIN parts ON t.id = parts.id WHERE t.id = 0", "42702"),
    ("SELECT absent(n) FROM t WHERE id = 0", "42883"),
    ("SELECT FROM WHERE", "42601"),
];

on_shards!([sqlite, postgres, mariadb]: each_cause_has_its_sqlstate);

async fn each_cause_has_its_sqlstate(engines: &[Engine]) {
    let cluster = Cluster::new(engines, CONFIG, SCHEMA).await;
    let api = &cluster.api;
    for sql in ["INSERT INTO t VALUES (0, 1, 'a')", "INSERT INTO parts VALUES (0)"] {
        api.sql(sql, json!([])).await.ok();
    }
    for (sql, sqlstate) in CASES {
        let reply = api.sql(sql, json!([])).await;
        assert_eq!(reply.body["error"]["sqlstate"], *sqlstate, "{sql}: {}", reply.text);
        if let Some(id) = reply.body["id"].as_str() {
            let status = api.get(&format!("/v1/transactions/{id}")).await.ok();
            assert_eq!(status["error"]["sqlstate"], *sqlstate, "the record of {sql}");
        }
        if engines[0] == Engine::Postgres {
            let own = direct(&cluster.urls[0], sql).await.unwrap_err();
            assert_eq!(own.as_database_error().unwrap().code().unwrap(), *sqlstate, "PostgreSQL itself, for {sql}");
        }
    }
    let unrouted = api.sql("INSERT INTO t (n) VALUES (1)", json!([])).await.refused(400, "missing_shard_key", "");
    assert_eq!(unrouted["error"]["sqlstate"], "23502");
}
