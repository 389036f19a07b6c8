//! Results that are larger than any buffer.

use crate::harness::{Cluster, Engine, eventually, on_shards};
use serde_json::{Value, json};

const ROWS: usize = 6000;
/// Its result is 120 MB, which no socket holds.
const WIDE: &str = "SELECT id, repeat(name, 1000) FROM t";

async fn start(engines: &[Engine]) -> Cluster {
    let config = "tables.t = { key = 'id', strategy = 'modulo' }\nlimits.result_bytes = 10000";
    let cluster = Cluster::new(engines, config, "CREATE TABLE t (id INTEGER PRIMARY KEY, name VARCHAR(120))").await;
    let rows: String = (0..ROWS).map(|id| format!("{id},n{:019}\n", ROWS - id)).collect();
    cluster.api.post("/v1/tables/t/import", format!("id,name\n{rows}")).await.ok();
    cluster
}

/// Reads on to the end. Gives the last line, and whether the transfer was whole.
async fn finish(mut response: reqwest::Response) -> (Value, bool) {
    let mut tail = Vec::new();
    let is_whole = loop {
        match response.chunk().await {
            Ok(Some(piece)) => tail = [&tail[tail.len().saturating_sub(2000)..], &piece].concat(),
            ended => break ended.is_ok(),
        }
    };
    (serde_json::from_str(String::from_utf8_lossy(&tail).lines().last().unwrap()).unwrap(), is_whole)
}

on_shards!([sqlite, postgres, mariadb]: a_stream_has_every_row_in_order);

async fn a_stream_has_every_row_in_order(engines: &[Engine]) {
    let cluster = start(engines).await;
    cluster.api.query("SELECT * FROM t").await.refused(413, "result_too_large", "stream");
    let ids = async |tail: &str| {
        let rows = cluster
            .api
            .stream(json!({"sql": format!("SELECT id, name, name, name, name, name FROM t {tail}")}))
            .await
            .ok()["rows"]
            .take();
        rows.as_array().unwrap().iter().map(|row| row[0].as_u64().unwrap() as usize).collect::<Vec<_>>()
    };
    let mut unordered = ids("").await;
    unordered.sort();
    assert_eq!(unordered, Vec::from_iter(0..ROWS));
    assert_eq!(ids("ORDER BY id LIMIT 3000 OFFSET 2500").await, Vec::from_iter(2500..5500));
    assert_eq!(ids("ORDER BY name").await, Vec::from_iter((0..ROWS).rev()));
    assert_eq!(ids("WHERE id < 0 ORDER BY name").await, [0; 0]);
    cluster.api.stream(json!({"sql": "SELECT absent FROM t"})).await.refused(400, "does_not_exist", "absent");
    cluster.api.stream(json!({"sql": "DELETE FROM t"})).await.refused(400, "read_only", "");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_slow_client_holds_the_shards_back_and_sees_one_snapshot() {
    let cluster = start(&[Engine::Postgres; 3]).await;
    let is_waiting = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'ClientWrite' AND query LIKE '%repeat%'";
    let response = cluster.api.posting("/v1/query", json!({"sql": WIDE, "stream": true})).send().await.unwrap();
    eventually("the shard waits to write", async || !cluster.direct(0, is_waiting).await.is_empty()).await;
    cluster.api.sql("DELETE FROM t WHERE id % 2 = 0", json!([])).await.ok();
    assert_eq!(finish(response).await, (json!({"done": true, "rows": ROWS}), true));

    drop(cluster.api.posting("/v1/query", json!({"sql": WIDE, "stream": true})).send().await.unwrap());
    let is_open = "SELECT 1 FROM pg_stat_activity WHERE xact_start IS NOT NULL AND query LIKE '%repeat(name%' AND pid <> pg_backend_pid()";
    eventually("a client that leaves ends its query", async || cluster.direct(0, is_open).await.is_empty()).await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_shard_that_fails_is_an_error_and_never_missing_rows() {
    let mut cluster = start(&[Engine::MariaDb, Engine::MariaDb, Engine::Postgres]).await;
    let mut responses = Vec::new();
    for sql in [WIDE.to_owned(), format!("{WIDE} ORDER BY id")] {
        responses.push(cluster.api.posting("/v1/query", json!({"sql": sql, "stream": true})).send().await.unwrap());
    }
    cluster.server(2).kill();
    for response in responses {
        let (last, is_whole) = finish(response).await;
        assert_eq!(
            (&last["error"]["code"], &last["error"]["shard"], is_whole),
            (&json!("shard_unavailable"), &json!("c"), false)
        );
    }
    cluster.api.stream(json!({"sql": "SELECT id FROM t"})).await.refused(503, "shard_unavailable", "");
    cluster.api.query("SELECT count(*) FROM t").await.refused(503, "shard_unavailable", "");
}

#[tokio::test]
async fn an_export_that_breaks_off_leaves_no_file() {
    let cluster = start(&[Engine::Sqlite; 3]).await;
    let failing = "SELECT name, CASE WHEN id = 5999 THEN json(name) END FROM t";
    let (succeeded, shown) = cluster.cli(&["export", "--sql", failing, "--out", "rows.csv"]);
    assert!(!succeeded && shown.contains("broke off") && shown.contains("malformed JSON"), "{shown}");
    assert!(!cluster.path("rows.csv").exists());
}
