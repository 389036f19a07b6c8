//! A changed config or plugin never strands a row.

use crate::harness::Engine::Sqlite;
use crate::harness::{Cluster, eventually, wasm};
use rustix::process::Signal;
use serde_json::json;

const RANGE: &str = "tables.t = { key = 'id', strategy = 'range', shards = ['a', 'b'], params = { default = 'b', ranges = [{ shard = 'a', to = 5 }] } }";

async fn assert_found(cluster: &Cluster, table: &str, ids: impl IntoIterator<Item = i64>) {
    for id in ids {
        assert_eq!(
            cluster.api.query(&format!("SELECT id FROM {table} WHERE id = {id}")).await.ok()["rows"],
            json!([[id]])
        );
    }
}

#[tokio::test]
async fn a_changed_strategy_parameter_key_or_shard_list_is_held_as_pending() {
    let mut cluster = Cluster::new(&[Sqlite; 3], RANGE, "CREATE TABLE t (id INTEGER, n INTEGER)").await;
    cluster.api.sql("INSERT INTO t (id) VALUES (1), (2), (7), (8)", json!([])).await.ok();
    for (config, field, wanted) in [
        (RANGE.replace("to = 5", "to = 2"), "params", json!({"default": "b", "ranges": [{"shard": "a", "to": 2}]})),
        (RANGE.replace("['a', 'b']", "['a', 'b', 'c']"), "shards", json!(["a", "b", "c"])),
        (RANGE.replace("'id'", "'n'"), "key", json!("n")),
        ("tables.t = { key = 'id', strategy = 'hash' }".into(), "strategy", json!("hash")),
        ("tables.t.replicated = true".into(), "kind", json!("replicated")),
        (String::new(), "kind", json!("single")),
    ] {
        cluster.config = config;
        cluster.start().await;
        let listed = cluster.api.listed("tables", "t").await;
        assert_eq!(
            (&listed["state"], &listed["strategy"], &listed["pending"][field]),
            (&json!("pending"), &json!("range"), &wanted)
        );
        assert!(cluster.log().contains("is pending"));
        assert_found(&cluster, "t", [1, 2, 7, 8]).await;
    }
    cluster.config = RANGE.into();
    cluster.start().await;
    assert_eq!(cluster.api.listed("tables", "t").await["pending"], json!(null));

    cluster.kill();
    cluster.config = "tables.t = { key = 'id', strategy = 'modulo' }".into();
    assert!(cluster.cli(&["check"]).1.contains("pending"));
    cluster.start().await;
    cluster.api.schema("DROP TABLE t; CREATE TABLE t (id INTEGER)").await.ok();
    assert_eq!(cluster.api.listed("tables", "t").await["state"], "active");
    assert_eq!(cluster.api.sql("INSERT INTO t VALUES (2)", json!([])).await.ok()["shards"], json!(["c"]));
}

#[tokio::test]
async fn a_replaced_or_deleted_plugin_file_moves_no_row() {
    let mut cluster = Cluster::prepare(&[Sqlite; 2], "tables.t = { key = 'id', strategy = 'mine' }").await;
    let file = cluster.path("plugins/mine.wasm");
    std::fs::write(&file, wasm::strategy('b', "")).unwrap();
    cluster.start().await;
    cluster.api.schema("CREATE TABLE t (id INTEGER)").await.ok();
    cluster.api.sql("INSERT INTO t VALUES (1)", json!([])).await.ok();

    std::fs::write(&file, wasm::strategy('a', "")).unwrap();
    cluster.start().await;
    let listed = cluster.api.listed("tables", "t").await;
    assert!(listed["pending"]["digest"].is_string() && listed["pending"]["digest"] != listed["digest"], "{listed}");
    assert_found(&cluster, "t", [1]).await;

    std::fs::remove_file(&file).unwrap();
    cluster.start().await;
    assert_eq!(cluster.api.listed("tables", "t").await["state"], "pending");
    assert_found(&cluster, "t", [1]).await;
}

#[tokio::test]
async fn a_new_version_of_its_strategy_takes_over_by_a_rebalancing() {
    let mut cluster = Cluster::prepare(&[Sqlite; 2], "tables.t = { key = 'id', strategy = 'mine' }").await;
    std::fs::write(cluster.path("plugins/mine.wasm"), wasm::strategy('b', "")).unwrap();
    cluster.start().await;
    cluster.api.schema("CREATE TABLE t (id INTEGER)").await.ok();
    cluster.api.sql("INSERT INTO t VALUES (1)", json!([])).await.ok();
    let uploaded = cluster.api.put_plugin("mine", wasm::strategy('a', "")).await.ok();
    assert_eq!(cluster.counts("t").await, [0, 1]);
    assert_eq!(cluster.api.finish_rebalance("t").await["rows_moved"], 1);
    cluster.start().await;
    let listed = cluster.api.listed("tables", "t").await;
    assert!(listed["digest"] == uploaded["digest"] && listed["pending"].is_null(), "{listed}");
    assert_eq!(cluster.counts("t").await, [1, 0]);
    assert_found(&cluster, "t", [1]).await;
}

#[tokio::test]
async fn a_table_that_the_config_did_not_name_stays_where_it_was_written() {
    let mut cluster = Cluster::new(&[Sqlite; 2], "", "CREATE TABLE plain (id INTEGER)").await;
    cluster.api.sql("INSERT INTO plain VALUES (1), (2)", json!([])).await.ok();
    cluster.config =
        "tables.plain = { key = 'id', strategy = 'modulo' }\n[[shards]]\nid = 'first'\nurl = 'sqlite://first.db'"
            .into();
    cluster.start().await;
    assert_eq!(cluster.api.listed("tables", "plain").await["state"], "pending");
    assert_eq!(cluster.api.listed("tables", "*").await["pending"]["shards"], json!(["first"]));
    assert_found(&cluster, "plain", [1, 2]).await;
}

#[tokio::test]
async fn a_shard_that_holds_rows_cannot_leave_the_config() {
    let mut cluster = Cluster::new(&[Sqlite; 2], "tables.t = { key = 'id', strategy = 'hash' }", "").await;
    cluster.kill();
    cluster.urls.pop();
    let (succeeded, output) = cluster.cli(&["serve"]);
    let says = ["shard `b` is not in the config", "holds rows of table `t`", "`shardwright shard retire b`"];
    assert!(!succeeded && says.iter().all(|part| output.contains(part)), "{output}");
}

#[tokio::test]
async fn a_key_column_of_another_type_is_refused() {
    let mut cluster =
        Cluster::new(&[Sqlite; 2], "tables.t = { key = 'id', strategy = 'hash' }", "CREATE TABLE t (id TEXT)").await;
    cluster.api.sql("INSERT INTO t VALUES ('007')", json!([])).await.ok();
    cluster.on_every_shard("DROP TABLE t; CREATE TABLE t (id INTEGER)").await;
    cluster.start().await;
    cluster.api.query("SELECT * FROM t WHERE id = 7").await.refused(400, "placement_conflict", "placed by a text key");
}

#[tokio::test]
async fn check_tells_of_a_key_that_the_strategy_cannot_take_and_of_a_local_unique_index() {
    let config = "tables.t = { key = 'id', strategy = 'modulo' }\ntables.u = { key = 'id', strategy = 'hash' }";
    let cluster =
        Cluster::new(&[Sqlite; 2], config, "CREATE TABLE t (id TEXT); CREATE TABLE u (id INTEGER, email TEXT UNIQUE)")
            .await;
    let (succeeded, output) = cluster.cli(&["check"]);
    assert!(
        !succeeded
            && output.contains("modulo needs an integer")
            && output.contains("(email) is unique within each shard only"),
        "{output}"
    );
}

/// Table `t` routes to `b`, and a version that routes to `a` is pending.
async fn with_pending_version() -> Cluster {
    let config = "tables.t = { key = 'id', strategy = 'mine' }";
    let cluster = Cluster::new(&[Sqlite; 2], config, "CREATE TABLE t (id INTEGER)").await;
    for shard in ['b', 'a'] {
        cluster.api.put_plugin("mine", wasm::strategy(shard, "")).await.ok();
    }
    cluster
}

#[tokio::test]
async fn a_statement_that_was_planned_before_its_table_was_dropped_strands_no_row() {
    let mut cluster = with_pending_version().await;
    cluster.start_at("after-planning=pause").await;
    let insert = json!({"operations": [{"sql": "INSERT INTO t VALUES (7)"}], "max_attempts": 1});
    let planned = cluster.api.launch(insert.clone(), None);
    cluster.wait_for_log("paused at failpoint").await;
    cluster.api.schema("DROP TABLE t; CREATE TABLE t (id INTEGER)").await.ok();
    cluster.signal(Signal::USR1);
    assert_eq!(
        planned.await.unwrap().unwrap().refused(409, "conflict", "just been dropped")["error"]["retryable"],
        true
    );
    cluster.api.transact(&insert).await.ok();
    assert_eq!(cluster.on_every_shard("SELECT id FROM t").await, [vec!["7"], vec![]]);
}

#[tokio::test]
async fn a_client_that_leaves_while_a_placement_changes_strands_no_row() {
    let mut cluster = with_pending_version().await;
    cluster.start_at("after-placement-logged=pause").await;
    tokio::select! {
        reply = cluster.api.schema("DROP TABLE t") => panic!("{reply:?}"),
        () = cluster.wait_for_log("paused at failpoint") => {}
    }
    // This waits until the server has given up the first request.
    cluster.api.post("/admin/schema", json!({"sql": "CREATE TABLE t (id INTEGER)", "force": true})).await.ok();
    let insert = async || cluster.api.sql("INSERT INTO t VALUES (7)", json!([])).await;
    cluster.signal(Signal::USR1);
    eventually("it is inserted", async || insert().await.status == 200).await;
    cluster.start().await;
    assert_found(&cluster, "t", [7]).await;
}
