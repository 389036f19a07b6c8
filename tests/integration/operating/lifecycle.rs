//! Timeouts, departing clients, overload and shutdown.

use crate::harness::bank::{self, transfer};
use crate::harness::{Cluster, Engine, eventually, on_shards};
use rustix::process::Signal;
use serde_json::{Value, json};

/// A transfer from account 0 to account 1, which then runs for hours on the shard of account 1.
fn endless(engines: &[Engine], timeout_ms: u64) -> Value {
    let sql = match engines[1] {
        Engine::Postgres => "SELECT pg_sleep(10000)",
        Engine::MariaDb => "SELECT sleep(10000)",
        Engine::Sqlite => "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n",
    };
    let mut request = transfer("endless", 0, 1, 1);
    request["operations"].as_array_mut().unwrap().push(json!({"sql": sql, "shard": "b"}));
    request["timeout_ms"] = json!(timeout_ms);
    request
}

/// Waits until a transaction holds account 1, as seen from outside.
async fn wait_until_locked(cluster: &Cluster) {
    let mut probe = transfer("probe", 1, 1, 1_000_000);
    probe["operations"] = json!([{"sql": "UPDATE accounts SET balance = balance WHERE id = 1"}]);
    probe["timeout_ms"] = json!(300);
    eventually("account 1 is locked", async || cluster.api.transact(&probe).await.body["error"]["code"] == "timeout")
        .await;
}

on_shards!([sqlite, postgres, mariadb]: a_timeout_frees_the_locks, a_client_that_leaves_frees_the_locks);

async fn a_timeout_frees_the_locks(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    for round in 0..2 {
        let late = cluster.api.transact(&endless(engines, 1000)).await.refused(409, "timeout", "1s");
        assert_eq!((&late["state"], &late["error"]["retryable"]), (&json!("rolled_back"), &json!(true)));
        cluster.direct(1, "UPDATE accounts SET balance = balance WHERE id = 1").await;
        cluster.api.transact(&transfer(&format!("after-{round}"), 0, 1, 1)).await.ok();
    }
    let mut query = endless(engines, 1)["operations"][3].clone();
    query["timeout_ms"] = json!(200);
    cluster.api.post("/v1/query", query).await.refused(503, "timeout", "200ms");
    assert_eq!(bank::audit(&cluster).await, ["after-0", "after-1"]);
}

async fn a_client_that_leaves_frees_the_locks(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let request = cluster.api.launch(endless(engines, 3_600_000), None);
    wait_until_locked(&cluster).await;
    request.abort();
    cluster.api.transact(&transfer("after", 0, 1, 1)).await.ok();
    cluster.wait_for_log("the client went away").await;
    assert_eq!(bank::audit(&cluster).await, ["after"]);
}

const SQLITE: &[Engine] = &[Engine::Sqlite; 3];

#[tokio::test]
async fn the_config_sets_the_default_timeout() {
    let mut cluster = bank::open(SQLITE, "").await;
    cluster.config += "transactions.timeout = '300ms'";
    cluster.start().await;
    let mut request = endless(SQLITE, 1);
    request["timeout_ms"] = Value::Null;
    cluster.api.transact(&request).await.refused(409, "timeout", "300ms");
}

#[tokio::test]
async fn sigterm_lets_a_running_transaction_finish() {
    let mut cluster = bank::open(SQLITE, "").await;
    cluster.start_at("before-prepare=pause").await;
    let request = cluster.api.launch(transfer("draining", 0, 1, 1), None);
    cluster.wait_for_log("paused").await;
    cluster.signal(Signal::TERM);
    cluster.wait_for_log("draining\n").await;
    assert!(
        cluster.api.try_transact(&transfer("too-late", 2, 5, 1), None).await.is_none_or(|reply| reply.status == 503)
    );
    cluster.signal(Signal::USR1);
    let reply = request.await.unwrap().unwrap().ok();
    assert!(cluster.exit_status().await.success());
    cluster.start().await;
    assert_eq!(cluster.api.state_of(&reply["id"]).await, "committed");
    assert_eq!(bank::audit(&cluster).await, ["draining"]);
}

#[tokio::test]
async fn sigterm_rolls_back_what_outlasts_the_drain() {
    let mut cluster = bank::open(SQLITE, "server.drain_timeout = '100ms'").await;
    let request = cluster.api.launch(endless(SQLITE, 3_600_000), None);
    wait_until_locked(&cluster).await;
    cluster.signal(Signal::TERM);
    assert_eq!(request.await.unwrap().unwrap().refused(503, "shutting_down", "")["state"], "rolled_back");
    assert!(cluster.exit_status().await.success());
    cluster.start().await;
    assert_eq!(bank::audit(&cluster).await, [""; 0]);
}

#[tokio::test]
async fn requests_beyond_the_limit_are_refused_and_a_busy_key_waits() {
    let cluster = bank::open(SQLITE, "limits.requests_in_flight = 2").await;
    let first = cluster.api.launch(endless(SQLITE, 3_600_000), Some("busy"));
    cluster.api.wait_for_active(1).await;
    cluster.api.try_transact(&endless(SQLITE, 100), Some("busy")).await.unwrap().refused(
        503,
        "in_progress",
        "still running",
    );

    let mut second = cluster.api.launch(endless(SQLITE, 3_600_000), None);
    eventually("the server is full", async || {
        if second.is_finished() {
            second = cluster.api.launch(endless(SQLITE, 3_600_000), None);
        }
        cluster.api.query("SELECT 1").await.body["error"]["code"] == "overloaded"
    })
    .await;
    assert_eq!(cluster.api.get("/health").await.ok(), json!({"status": "ok"}));
    first.abort();
    second.abort();
    eventually("there is room again", async || cluster.api.query("SELECT 1").await.status == 200).await;
}

#[tokio::test]
async fn a_second_server_on_one_data_folder_is_refused() {
    let cluster = bank::open(SQLITE, "").await;
    let (succeeded, output) = cluster.cli(&["serve"]);
    assert!(!succeeded && output.contains("another shardwright process"), "{output}");
    cluster.api.transact(&transfer("still", 0, 1, 1)).await.ok();
}

#[tokio::test]
async fn an_emptied_or_swapped_database_is_refused_until_adopted() {
    let mut cluster = bank::open(SQLITE, "").await;
    cluster.urls.swap(0, 1);
    cluster.urls[2] += ".new";
    cluster.start().await;
    cluster.api.query("SELECT * FROM accounts WHERE id = 0").await.refused(
        503,
        "shard_misconfigured",
        "database of shard `b`",
    );
    cluster.api.query("SELECT * FROM accounts WHERE id = 2").await.refused(503, "shard_misconfigured", "--adopt c");

    cluster.urls.swap(0, 1);
    cluster.start_with(std::process::Command::new(crate::harness::binary()).args(["serve", "--adopt", "c"])).await;
    cluster.api.query("SELECT * FROM accounts WHERE id = 2").await.refused(400, "unknown_table", "accounts");
    cluster.api.transact(&transfer("back", 0, 1, 1)).await.ok();
}

#[tokio::test]
async fn sqlite_shards_are_not_served_with_a_new_data_folder() {
    let mut cluster = bank::open(SQLITE, "").await;
    cluster.kill();
    std::fs::remove_dir_all(cluster.path("data")).unwrap();
    cluster.start().await;
    cluster.api.transact(&transfer("t", 0, 1, 1)).await.refused(503, "shard_misconfigured", "another data folder");
}
