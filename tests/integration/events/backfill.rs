//! A read model that starts from a snapshot while its source is being written.

use crate::harness::events::{HURRY, handler, letter_route, publish, webhook};
use crate::harness::{Answer, Api, Cluster, Engine, Service, eventually, guests, on_shards};
use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

const PRODUCTS: i64 = 600;
const LIVE: i64 = 1_000_000;

/// Each row of the model is an amount to add up, so a missed or repeated event shows. The snapshot waits for the table `ready`.
async fn start(engines: &[Engine]) -> Cluster {
    let config = format!(
        "{HURRY}tables.products = {{ key = 'id', strategy = 'modulo' }}\ntables.by_maker = {{ key = 'maker', strategy = 'hash' }}
        tables.ready.replicated = true\nplugins.h.tables = ['by_maker']
        plugins.h.config.script = 'INSERT INTO by_maker VALUES ({{maker}}, {{n}}, {{amount}}, {{version}})'
        {}backfill.key = 'n'
        backfill.sql = 'SELECT id AS n, id % 7 AS maker, version AS amount, version FROM products LEFT JOIN ready ON one = 1'",
        handler("model", "product.changed")
    );
    let schema = "CREATE TABLE products (id BIGINT PRIMARY KEY, version BIGINT NOT NULL);
        CREATE TABLE by_maker (maker BIGINT NOT NULL, id BIGINT NOT NULL, amount BIGINT NOT NULL, seen BIGINT NOT NULL CHECK (seen >= 0))";
    let cluster = Cluster::new(engines, &config, schema).await;
    cluster.api.put_plugin("h", guests::handler().into()).await.ok();
    let rows = (0..PRODUCTS).fold(String::from("id,version\n"), |file, id| format!("{file}{id},0\n"));
    cluster.api.post("/v1/tables/products/import", rows).await.ok();
    cluster
}

async fn allow_snapshot(cluster: &Cluster) {
    cluster.on_every_shard("CREATE TABLE ready (one INTEGER)").await;
}

/// Says whether the server answered.
async fn change(api: &Api, id: i64) -> bool {
    let update = json!({"sql": "UPDATE products SET version = version + 1 WHERE id = $1", "params": [id]});
    let mut event = publish("product.changed", id, json!({"n": id, "maker": id % 7, "amount": 1, "version": LIVE}));
    // Some events lie on another shard than their rows.
    event["shard"] = json!(Cluster::id((id % 2) as usize));
    api.try_transact(&json!({"operations": [update, event]}), None).await.is_some()
}

async fn write_until_it_dies(cluster: &Cluster) {
    let write = async |writer: i64| {
        for round in 0..20_000 {
            if !change(&cluster.api, (round * 4 + writer) % PRODUCTS).await {
                return;
            }
        }
        panic!("the server has not crashed");
    };
    join_all((0..4).map(write)).await;
}

async fn assert_model_is_right(cluster: &Cluster) {
    cluster.settle().await;
    cluster.api.drain("model").await;
    let mut sums = vec![0; PRODUCTS as usize];
    for row in cluster.api.rows("SELECT id, amount FROM by_maker").await.as_array().unwrap() {
        sums[row[0].as_u64().unwrap() as usize] += row[1].as_i64().unwrap();
    }
    assert_eq!(
        json!(Vec::from_iter(sums.iter().map(|sum| [sum]))),
        cluster.api.rows("SELECT version FROM products ORDER BY id").await
    );
    assert_eq!(
        cluster.api.rows(&format!("SELECT count(*) FROM by_maker WHERE seen < {LIVE}")).await,
        json!([[PRODUCTS]])
    );
    assert_eq!(cluster.direct(0, "SELECT count(*) FROM shardwright_backfill").await, ["0"]);
}

on_shards!([postgres, mariadb, mixed]: a_backfill_misses_and_repeats_nothing_under_writes_and_crashes);

async fn a_backfill_misses_and_repeats_nothing_under_writes_and_crashes(engines: &[Engine]) {
    let mut cluster = start(engines).await;
    let waiting = cluster.api.subscription_once("model", "state", "failing").await;
    assert!(waiting["error"]["message"].as_str().unwrap().starts_with("its backfill"), "{waiting}");
    for point in ["during-snapshot", "after-delivery"] {
        cluster.start_at(&format!("{point}=crash")).await;
        let allow = async {
            change(&cluster.api, 1).await;
            allow_snapshot(&cluster).await;
        };
        tokio::join!(write_until_it_dies(&cluster), allow);
        cluster.exit_status().await;
        cluster.on_every_shard("DROP TABLE ready").await;
    }
    cluster.start_at("before-change-over=crash").await;
    write_until_it_dies(&cluster).await;
    let live = cluster.on_every_shard(&format!("SELECT id FROM by_maker WHERE seen = {LIVE}")).await.concat();
    assert_eq!(live, [""; 0], "no live event comes before the last row");
    cluster.start().await;
    assert_model_is_right(&cluster).await;
    assert_eq!(
        cluster.api.subscription("model").await["backfill"],
        json!({"rows": PRODUCTS, "done": PRODUCTS, "finished": true})
    );
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn an_event_that_has_no_position_at_the_snapshot_is_not_applied_twice() {
    let mut cluster = start(&[Engine::Sqlite; 3]).await;
    cluster.start_at("after-sequencing=pause").await;
    change(&cluster.api, 1).await;
    cluster.wait_for_log("paused at failpoint").await;
    change(&cluster.api, 3).await;
    assert_eq!(cluster.direct(1, "SELECT count(*) FROM shardwright_outbox").await, ["1"]);
    allow_snapshot(&cluster).await;
    cluster.wait_for_log("the backfill has finished").await;
    change(&cluster.api, 3).await;
    cluster.signal(Signal::USR1);
    assert_model_is_right(&cluster).await;
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn live_events_wait_for_a_row_that_is_a_dead_letter() {
    let mut cluster = start(&[Engine::Sqlite; 3]).await;
    cluster.api.sql("UPDATE products SET version = -1 WHERE id = 5", json!([])).await.ok();
    allow_snapshot(&cluster).await;
    cluster.api.subscription_once("model", "state", "blocked").await;
    change(&cluster.api, 5).await;
    cluster.start().await;
    cluster.api.subscription_once("model", "state", "blocked").await;
    assert_eq!(cluster.api.rows("SELECT seen FROM by_maker WHERE id = 5").await, json!([]));

    let letter = cluster.api.dead_letters("model").await.remove(0);
    assert_eq!(cluster.api.get(&letter_route(&letter, "")).await.ok()["event"]["backfill"], true);
    cluster.config = cluster.config.replace("{version})", "abs({version}))");
    cluster.start().await;
    cluster.api.post(&letter_route(&letter, "/retry"), "").await.ok();
    assert_model_is_right(&cluster).await;
}

#[tokio::test]
async fn a_row_that_is_no_event_is_named_and_a_forgotten_backfill_leaves_no_rows() {
    let mut cluster = Cluster::new(&[Engine::Sqlite], "", "CREATE TABLE things (id INTEGER, name TEXT)").await;
    cluster.api.sql("INSERT INTO things VALUES (1, 'a'), (7, hex(zeroblob(2000)))", json!([])).await.ok();
    let service = Service::start().await;
    service.answer("/model", Answer::Status(500));
    cluster.config = format!(
        "events.max_bytes = 2000\n{}backoff = '1h'\nmax_backoff = '1h'\nbackfill = {{ sql = 'SELECT * FROM things', key = 'id' }}",
        webhook("model", "t", &service)
    );
    cluster.restart().await;
    let error = cluster.api.subscription_once("model", "state", "failing").await["error"]["message"].to_string();
    assert!(error.contains("row 2, with the key 7: ") && error.contains("events.max_bytes"), "{error}");

    cluster.api.sql("DELETE FROM things WHERE id = 7", json!([])).await.ok();
    service.wait_for("/model", 1).await;
    cluster.config.clear();
    cluster.restart().await;
    assert_eq!(cluster.direct(0, "SELECT count(*) FROM shardwright_backfill").await, ["1"]);
    cluster.api.delete("/admin/subscriptions/model").await.ok();
    assert_eq!(cluster.direct(0, "SELECT count(*) FROM shardwright_backfill").await, ["0"]);
}

#[tokio::test]
async fn a_key_that_is_no_column_is_refused_while_the_table_is_empty() {
    let hook = webhook("model", "t", &Service::start().await);
    let config = format!("{hook}backfill = {{ sql = 'SELECT * FROM things', key = 'idd' }}");
    let cluster = Cluster::new(&[Engine::Sqlite], &config, "CREATE TABLE things (id INTEGER)").await;
    let is_refused =
        async || cluster.api.subscription("model").await["error"].to_string().contains("`idd`, which is no column");
    eventually("the key is refused", is_refused).await;
}
