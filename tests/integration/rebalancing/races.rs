//! A rebalancing meets other work at the worst moment.

use crate::harness::Engine::Postgres;
use crate::harness::database::direct_during;
use crate::harness::rebalancing::{THREE, TWO, about_to_grow, about_to_move, hashed};
use crate::harness::{Cluster, Cut, Link, Nodes, eventually, wasm};
use rustix::process::Signal;
use serde_json::json;
use std::time::Duration;
use tokio::time::sleep;

const SCHEMA: &str = "CREATE TABLE t (id BIGINT PRIMARY KEY, n BIGINT NOT NULL)";
/// For a request to get as far as it can. On a slower machine, a test only misses its race.
const HEAD_START: Duration = Duration::from_millis(250);

/// As [`about_to_grow`] with even ids, on two nodes that are then stopped.
async fn nodes_about_to_grow() -> Nodes {
    let mut nodes = Nodes::around(Cluster::prepare(&[Postgres; 3], &hashed(&["t.id"], TWO)).await, 2).await;
    nodes[0].start().await;
    nodes[0].api.apply(SCHEMA).await;
    nodes[0].api.insert("t", (0..100).map(|id| format!("({}, 0)", 2 * id))).await;
    nodes.all.iter_mut().for_each(|node| node.config = node.config.replace(TWO, THREE));
    nodes[0].restart().await;
    nodes[0].api.apply(SCHEMA).await;
    nodes[0].signal(Signal::TERM);
    nodes[0].exit_status().await;
    nodes
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_key_that_was_in_doubt_holds_after_its_row_has_moved() {
    let mut cluster = about_to_grow(&[Postgres; 3], 100).await;
    let link = Link::insert(&mut cluster, 0).await;
    cluster.stop_clean_ups();
    cluster.start().await;
    let mut doubted = Vec::new();
    for id in cluster.direct(0, "SELECT id FROM t ORDER BY id LIMIT 12").await {
        let request = json!({"operations": [{"sql": format!("UPDATE t SET n = n + 1 WHERE id = {id}")}]});
        cluster.api.rows("SELECT count(*) FROM t").await;
        link.cut_at("COMMIT", Cut::LoseAnswer);
        let doubt = cluster.api.try_transact(&request, Some(&id)).await.unwrap().refused(503, "in_doubt", "");
        eventually("it is settled", async || cluster.api.state_of(&doubt["id"]).await == "committed").await;
        doubted.push((id, request));
    }
    cluster.api.finish_rebalance("t").await;
    assert!(!cluster.direct(2, "SELECT id FROM t WHERE n = 1").await.is_empty());
    for (key, request) in &doubted {
        cluster.api.try_transact(request, Some(key)).await.unwrap().ok();
    }
    assert_eq!(cluster.api.rows("SELECT count(*), max(n) FROM t WHERE n > 0").await, json!([[12, 1]]));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_row_stays_with_its_marker_until_the_log_has_the_key() {
    let mut cluster = about_to_move(&[Postgres; 2], "'a'", "'b'", 1).await;
    let link = Link::insert(&mut cluster, 0).await;
    cluster.stop_clean_ups();
    cluster.start_at("after-reply=pause").await;
    let request = json!({"operations": [{"sql": "UPDATE t SET n = n + 1 WHERE id = 0"}]});
    cluster.api.try_transact(&request, Some("once")).await.unwrap().ok();
    cluster.wait_for_log("paused at failpoint").await;
    // It may be refused, or go on waiting.
    cluster.api.rebalance("t", json!({})).await;
    sleep(4 * HEAD_START).await;

    // Only the marker knows the key now, and its shard is out of reach.
    link.refuse_new(true);
    cluster.start().await;
    cluster.api.try_transact(&request, Some("once")).await.unwrap().refused(503, "shard_unavailable", "");
    link.refuse_new(false);
    cluster.start().await;
    cluster.api.finish_rebalance("t").await;
    cluster.api.try_transact(&request, Some("once")).await.unwrap().ok();
    assert_eq!(cluster.direct(1, "SELECT n FROM t").await, ["1"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_batch_waits_for_a_branch_that_another_node_has_just_left_to_recovery() {
    let mut nodes = nodes_about_to_grow().await;
    let port = nodes[0].server(0).port;
    let link = Link::before(port, &mut nodes.all[1].urls[0]).await;
    // Each sweep would catch up too.
    nodes[0].stop_clean_ups();
    nodes[0].start().await;
    nodes[1].start_at("after-decision=pause").await;
    nodes[0].api.rebalance_partly_at(4, "t", 1).await;
    let rows = Vec::from_iter((0..100).map(|id| format!("({}, 0)", 2 * id + 1))).join(", ");
    let sent = nodes[1].api.launch(json!({"operations": [{"sql": format!("INSERT INTO t VALUES {rows}")}]}), None);
    nodes[1].wait_for_log("paused at failpoint").await;
    link.keep_cutting("COMMIT PREPARED", Cut::LoseRequest);
    nodes[0].api.rebalance("t", json!({"rows_per_second": 0})).await.ok();
    sleep(HEAD_START).await;
    nodes[1].signal(Signal::USR1);
    assert_eq!(sent.await.unwrap().unwrap().ok()["pending_shards"], json!(["a"]));
    nodes[0].api.rebalanced("t").await;
    nodes[0].whole_config = None;
    nodes[0].restart().await;
    nodes[0].settle().await;
    nodes[0].api.assert_placed("t").await;
    assert_eq!(nodes[0].counts("t").await.iter().sum::<u64>(), 200);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn the_leader_catches_up_and_serves_other_tables_during_a_long_batch() {
    let mut nodes = nodes_about_to_grow().await;
    nodes[0].start_at("after-carrying=pause").await;
    nodes[1].start().await;
    nodes[0].api.rebalance("t", json!({})).await.ok();
    nodes[0].wait_for_log("paused at failpoint").await;
    nodes[1].api.put_plugin("news", wasm::prebuilt("modulo")).await.ok();
    assert_eq!(nodes[0].api.rows("SELECT 1").await, json!([[1]]));
    nodes[0].signal(Signal::USR1);
    nodes[0].api.finish_rebalance("t").await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_table_that_is_made_after_its_plan_keeps_its_rows() {
    let mut cluster = Cluster::new(&[Postgres; 3], &hashed(&["t.id"], "'a'"), "CREATE TABLE held (n BIGINT)").await;
    cluster.change_to(&hashed(&["t.id"], "'b'")).await;
    let (api, mut waiting) = (cluster.api.clone(), None);
    let meanwhile = async {
        let other = api.clone();
        tokio::spawn(async move { other.schema("ALTER TABLE held ADD m BIGINT").await });
        let blocked = "SELECT 1 FROM pg_locks WHERE NOT granted";
        eventually("the schema is changing", async || !cluster.direct(0, blocked).await.is_empty()).await;
        waiting = Some(tokio::spawn(async move { api.rebalance("t", json!({})).await }));
        sleep(HEAD_START).await;
        cluster.direct(0, &format!("{SCHEMA}; INSERT INTO t VALUES (1, 0)")).await;
    };
    direct_during(&cluster.direct_urls[0], "BEGIN; LOCK TABLE held IN ACCESS SHARE MODE", meanwhile).await.unwrap();
    assert_ne!(waiting.unwrap().await.unwrap().status, 200);
    assert_eq!(cluster.api.rows("SELECT n FROM t WHERE id = 1").await, json!([[0]]));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn departed_nodes_are_forgotten_after_a_shard_has_left_the_config() {
    let mut nodes = Nodes::around(Cluster::prepare(&[Postgres; 2], "").await, 1).await;
    nodes.start().await;
    nodes[0].settle().await;
    nodes[0].api.post("/admin/shards/b/retire", json!({})).await.ok();
    nodes[0].urls.pop();
    nodes[0].restart().await;
    let known = async || nodes.in_log("SELECT id FROM shardwright_log_nodes").await.len();
    eventually("only the living one is known", async || known().await == 1).await;
}
