//! Rebalancing under transfers and kills, with the total checked throughout.

use crate::harness::Engine::{MariaDb, Postgres};
use crate::harness::rebalancing::{THREE, TWO, hashed};
use crate::harness::sagas::entry;
use crate::harness::traffic::Traffic;
use crate::harness::{Api, Cluster, Engine, Nodes, bank, guests, on_shards};
use rustix::process::Signal;
use serde_json::{Value, json};

on_shards!([sqlite, postgres, mixed]: a_bank_grows_to_three_shards_under_load_and_kills);

const TABLES: [&str; 2] = ["accounts.id", "ledger.account"];

async fn moves_more(api: &Api) -> Value {
    let before = api.rebalance_once("accounts", "shows", |view| !view["rows_moved"].is_null()).await;
    api.rebalance_once("accounts", "goes on", |view| {
        view["rows_moved"] != before["rows_moved"] || view["state"] == "done"
    })
    .await
}

/// Readers of every kind, and a saga.
async fn use_in_other_ways(api: &Api, round: usize) {
    for way in 0..7 {
        assert_eq!(crate::transactions::whole_reads::read(api, way).await, bank::ACCOUNTS * bank::OPENING, "way {way}");
    }
    assert_eq!(
        api.stream(json!({"sql": "SELECT id FROM accounts"})).await.ok()["rows"].as_array().unwrap().len() as i64,
        bank::ACCOUNTS
    );
    let step = |account| json!({"operation": "sql", "input": {"commit": [{"sql": "UPDATE accounts SET balance = balance + 0 WHERE id = $1", "params": [account], "expect_rows": 1}]}});
    api.saga(json!([step(round), step(round + 10)])).await.ok();
}

async fn rebalance_with_kills(cluster: &mut Cluster, traffic: &Traffic) {
    cluster.api.rebalance("accounts", json!({"rows_per_second": 10})).await.ok();
    for round in 0..4 {
        let view = moves_more(&cluster.api).await;
        assert!(round > 0 || view["state"] != "done", "{view}");
        use_in_other_ways(&cluster.api, round).await;
        traffic.goes_on(5).await;
        cluster.start().await;
        traffic.turn_to(vec![cluster.api.clone()]);
    }
    cluster.api.finish_rebalance("accounts").await;
    traffic.goes_on(10).await;
}

async fn a_bank_grows_to_three_shards_under_load_and_kills(engines: &[Engine]) {
    let mut cluster = Cluster::new(engines, &hashed(&TABLES, TWO), "").await;
    bank::fill(&cluster).await;
    let traffic = Traffic::start(vec![cluster.api.clone()]);
    traffic.goes_on(100).await;
    cluster.change_to(&hashed(&TABLES, THREE)).await;
    cluster.api.schema(bank::SCHEMA).await.ok();
    rebalance_with_kills(&mut cluster, &traffic).await;
    traffic.finish(&cluster).await;
    assert_ne!(cluster.counts("accounts").await[2], 0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs componentize-py and database servers: use tests/run"]
async fn hash_gives_way_to_a_python_strategy_under_load_and_kills() {
    let mut cluster = Cluster::new(&[Postgres, MariaDb, Postgres], &hashed(&TABLES, THREE), "").await;
    guests::shell(
        cluster.folder.path(),
        "shardwright plugin new own --lang python && shardwright plugin build own --out own.wasm",
    );
    cluster.api.put_plugin("own", std::fs::read(cluster.path("own.wasm")).unwrap()).await.ok();
    bank::fill(&cluster).await;
    let (before, traffic) = (
        cluster.on_every_shard("SELECT id FROM accounts ORDER BY id").await,
        Traffic::start(vec![cluster.api.clone()]),
    );
    traffic.goes_on(100).await;
    cluster.change_to(&hashed(&TABLES, THREE).replace("'hash'", "'own'")).await;
    rebalance_with_kills(&mut cluster, &traffic).await;
    traffic.finish(&cluster).await;
    assert_eq!(cluster.api.listed("tables", "ledger").await["strategy"], "own");
    assert_ne!(cluster.on_every_shard("SELECT id FROM accounts ORDER BY id").await, before);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs database servers: use tests/run"]
async fn three_nodes_gain_a_shard_by_a_rolling_restart_and_rebalance_through_a_kill_and_a_freeze() {
    let tables =
        "tables.accounts = { key = 'id', strategy = 'hash' }\ntables.ledger = { key = 'account', strategy = 'hash' }";
    let mut nodes = Nodes::around(Cluster::prepare(&[Postgres, MariaDb, Postgres], tables).await, 3).await;
    let third = nodes[0].urls[2].clone();
    nodes.all.iter_mut().for_each(|node| node.urls.truncate(2));
    nodes.start().await;
    nodes[0].api.schema(bank::SCHEMA).await.ok();
    nodes[0].api.insert("accounts", (0..bank::ACCOUNTS).map(|id| format!("({id}, {})", bank::OPENING))).await;
    let traffic = Traffic::start(nodes.apis());
    for (node, knows_third) in [(0, true), (1, true), (2, false), (0, true), (1, true), (2, true)] {
        traffic.goes_on(20).await;
        nodes[node].urls.truncate(2);
        nodes[node].urls.extend(knows_third.then(|| third.clone()));
        nodes[node].restart().await;
        if !knows_third {
            nodes[1].api.schema(bank::SCHEMA).await.ok();
            nodes[1].api.rebalance("accounts", json!({})).await.refused(400, "wrong_state", "is not in the config");
        }
    }
    nodes[2].api.rebalance("accounts", json!({"rows_per_second": 4})).await.ok();
    moves_more(&nodes[1].api).await;
    use_in_other_ways(&nodes[1].api, 0).await;

    assert_eq!(nodes.leader(2).await, 0);
    nodes[0].kill();
    nodes.count_is(2, 2).await;
    moves_more(&nodes[2].api).await;
    nodes[0].start().await;
    for frozen in [2, 1] {
        nodes[frozen].signal(Signal::STOP);
        nodes.count_is(0, 2).await;
        moves_more(&nodes[0].api).await;
        nodes[frozen].signal(Signal::CONT);
        nodes.count_is(0, 3).await;
        traffic.goes_on(10).await;
    }
    nodes[1].api.finish_rebalance("accounts").await;
    traffic.goes_on(10).await;
    traffic.finish(&nodes[0]).await;
    assert_ne!(nodes[0].counts("accounts").await[2], 0);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn other_nodes_wait_for_a_batch_whose_leader_has_died_in_its_commit() {
    let mut nodes = Nodes::around(Cluster::prepare(&[Postgres; 3], &hashed(&TABLES, TWO)).await, 2).await;
    nodes.start().await;
    bank::fill(&nodes[0]).await;
    for node in &mut nodes.all {
        node.config = node.config.replace(TWO, THREE);
        node.kill();
    }
    nodes[0].start_at("after-first-commit=crash").await;
    nodes[1].start().await;
    nodes.count_is(0, 2).await;
    nodes[0].api.schema(bank::SCHEMA).await.ok();
    drop(nodes[0].api.send(nodes[0].api.posting("/admin/tables/accounts/rebalance", "")).await);
    nodes[0].exit_status().await;
    let each = |id| entry("x", id, 0)["input"]["commit"][0].take();
    nodes[1].api.operations(Vec::from_iter((0..bank::ACCOUNTS).map(each))).await.ok();
    nodes[1].api.rebalanced("accounts").await;
    nodes[1].api.assert_placed("accounts").await;
}
