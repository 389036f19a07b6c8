//! Retries of one-shot transactions, and the breaker that cuts a shard off.

use crate::harness::open::add;
use crate::harness::{Cluster, Cut, Engine, Link, bank, eventually, on_shards};
use crate::transactions::interactive::balances;
use futures_util::future::join_all;
use serde_json::{Value, json};

on_shards!([postgres, mariadb]:
    a_transient_failure_is_retried_and_an_unknown_outcome_is_not,
    a_hung_shard_is_cut_off_and_the_others_keep_serving,
);

fn with(mut body: Value, field: &str, value: Value) -> Value {
    body[field] = value;
    body
}

async fn a_transient_failure_is_retried_and_an_unknown_outcome_is_not(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "transactions.backoff = '1ms'").await;
    let link = Link::insert(&mut cluster, 1).await;
    link.cut_at("PREPARE", Cut::LoseAnswer);
    assert_eq!(cluster.api.transact(&bank::transfer("again", 0, 1, 5)).await.ok()["attempts"], 2);

    link.keep_cutting("PREPARE", Cut::LoseRequest);
    for (field, value, attempts) in [
        ("preset", json!("default"), json!(3)),
        ("preset", json!("short_lived"), json!(2)),
        ("preset", json!("long_running"), json!(5)),
        ("max_attempts", json!(1), Value::Null),
    ] {
        let reply = cluster.api.transact(&with(bank::transfer("never", 0, 1, 5), field, value)).await;
        assert_eq!(reply.refused(503, "shard_unavailable", "")["attempts"], attempts);
    }
    let lasting = cluster.api.transact(&bank::transfer("poor", 0, 1, 5000)).await;
    assert_eq!(lasting.refused(409, "unexpected_row_count", "")["attempts"], Value::Null);
    assert_eq!(bank::audit(&cluster).await, ["again"]);

    link.cut_at("COMMIT", Cut::LoseAnswer);
    assert_eq!(cluster.api.sql(&add(4, 1), json!([])).await.refused(503, "in_doubt", "")["attempts"], Value::Null);
    assert_eq!(balances(&cluster.api, &[4]).await, [1001]);
}

async fn breaker(cluster: &Cluster) -> Value {
    cluster.api.get("/admin/shards").await.ok()["shards"][1]["breaker"].take()
}

async fn a_hung_shard_is_cut_off_and_the_others_keep_serving(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "transactions.breaker_timeout = '4s'").await;
    let link = Link::insert(&mut cluster, 1).await;
    cluster.api.transact(&bank::transfer("before", 0, 1, 1)).await.ok();
    link.freeze(true);
    // More than shard a has connections, each with a timeout that the test would not outlast.
    let doomed = with(bank::transfer("doomed", 0, 1, 1), "timeout_ms", json!(3_600_000));
    for reply in join_all((0..30).map(|_| cluster.api.transact(&doomed))).await {
        reply.refused(503, "shard_unavailable", "");
    }
    assert_eq!(breaker(&cluster).await, "open");
    assert_eq!(
        cluster.api.transact(&doomed).await.refused(503, "shard_unavailable", "breaker")["attempts"],
        Value::Null
    );
    cluster.api.transact(&bank::transfer("beside", 0, 2, 1)).await.ok();
    link.freeze(false);
    eventually("the breaker closes", async || breaker(&cluster).await == "closed").await;
    cluster.api.transact(&bank::transfer("after", 0, 1, 1)).await.ok();
    assert_eq!(bank::audit(&cluster).await, ["after", "before", "beside"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_dead_shard_is_cut_off_and_serves_as_soon_as_it_is_back() {
    let mut cluster = bank::open(&[Engine::Sqlite, Engine::Postgres, Engine::Sqlite], "").await;
    cluster.api.begin(json!({"shards": ["b"]})).await;
    cluster.server(1).kill();
    let transfer = bank::transfer("t", 0, 1, 1);
    eventually("the breaker opens", async || cluster.api.transact(&transfer).await.text.contains("breaker")).await;
    assert_eq!(breaker(&cluster).await, "open");
    cluster.server(1).start().await;
    cluster.api.transact(&transfer).await.ok();
}

#[tokio::test]
async fn requests_behind_one_lock_cannot_fill_the_server() {
    let config = "limits.requests_in_flight = 8\ntransactions.breaker_timeout = '1s'";
    let cluster = bank::open(&[Engine::Sqlite; 3], config).await;
    let holder = cluster.api.begin(json!({"shards": ["a"]})).await;
    let waiting: Vec<_> =
        (0..8).map(|_| cluster.api.launch(json!({"operations": [{"sql": add(0, 1)}]}), None)).collect();
    eventually("most are shed", async || waiting.iter().filter(|request| request.is_finished()).count() >= 6).await;
    cluster.api.sql(&add(1, 1), json!([])).await.ok();
    holder.end("rollback").await.ok();
    let statuses: Vec<_> = join_all(waiting).await.into_iter().map(|reply| reply.unwrap().unwrap().status).collect();
    assert!(statuses.contains(&200) && statuses.iter().all(|status| [200, 429].contains(status)), "{statuses:?}");
}

#[tokio::test]
async fn a_full_server_still_lets_the_holder_of_a_lock_end() {
    let cluster = bank::open(&[Engine::Sqlite; 3], "limits.requests_in_flight = 2").await;
    let holder = cluster.api.begin(json!({"shards": ["a"]})).await;
    let waiting = [(); 3].map(|()| cluster.api.launch(json!({"operations": [{"sql": add(0, 1)}]}), None));
    eventually("one is turned away", async || waiting.iter().any(|request| request.is_finished())).await;
    holder.end("commit").await.ok();
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_probe_whose_connection_alone_stalls_opens_no_breaker() {
    let mut cluster = bank::open(&[Engine::Postgres; 3], "transactions.breaker_timeout = '6s'").await;
    let link = Link::insert(&mut cluster, 1).await;
    link.cut_at("SELECT 'probe'", Cut::Stall);
    eventually("the probe stalls", async || link.has_cut()).await;
    tokio::time::sleep(std::time::Duration::from_secs(7)).await;
    assert!(!cluster.log().contains("breaker"));
}
