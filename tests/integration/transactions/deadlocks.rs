//! Cycles of waits that no single database can see.

use crate::harness::open::{Open, add};
use crate::harness::{Engine, bank, on_shards};
use crate::transactions::interactive::balances;
use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::json;
use std::time::Duration;

on_shards!([sqlite, postgres, mariadb, mixed]:
    the_youngest_of_a_cycle_is_aborted_and_the_others_commit,
    transfers_both_ways_over_hot_rows_keep_flowing,
);
on_shards!([sqlite, mixed]: transactions_that_only_wait_long_are_left_alone, a_one_shot_victim_is_retried);

/// Each takes its own account, and then the next one's. Only the last may be aborted.
pub async fn ring(opens: &[Open], accounts: &[i64]) {
    for (open, account) in opens.iter().zip(accounts) {
        open.sql(&add(*account, -1)).await.ok();
    }
    let finish = async |(position, open): (usize, &Open)| {
        let reply = open.sql(&add(accounts[(position + 1) % accounts.len()], 1)).await;
        if position + 1 < opens.len() { open.end("commit").await } else { reply }
    };
    let mut replies = join_all(opens.iter().enumerate().map(finish)).await;
    let victim = replies.pop().unwrap().refused(409, "conflict", "deadlock");
    assert_eq!((&victim["state"], &victim["error"]["retryable"]), (&json!("rolled_back"), &json!(true)));
    replies.into_iter().for_each(|reply| drop(reply.ok()));
}

async fn the_youngest_of_a_cycle_is_aborted_and_the_others_commit(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    for accounts in [&[0, 1][..], &[5, 4], &[6, 7, 8]] {
        let mut opens = Vec::new();
        for _ in accounts {
            opens.push(cluster.api.begin(json!({})).await);
        }
        ring(&opens, accounts).await;
    }
    assert_eq!(balances(&cluster.api, &[0, 1, 5, 4, 6, 7, 8]).await, [999, 1001, 999, 1001, 999, 1000, 1001]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_cycle_through_the_last_pooled_connections_is_found() {
    let mut cluster = bank::open(&[Engine::Postgres; 3], "").await;
    let config = std::fs::read_to_string(cluster.path("shardwright.toml")).unwrap();
    cluster.whole_config = Some(config.replace("[[shards]]", "[[shards]]\nmax_connections = 2"));
    cluster.start().await;
    let mut opens = Vec::new();
    for shard in ["a", "a", "b", "b"] {
        opens.push(cluster.api.begin(json!({"shards": [shard]})).await);
    }
    let finish = async |(open, account): (&Open, i64)| {
        open.sql(&add(account, 1)).await;
        open.end("commit").await.status
    };
    assert_eq!(join_all(opens.iter().zip([1, 4, 0, 3]).map(finish)).await, [200, 200, 200, 409]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_cycle_through_a_prepared_branch_is_found() {
    let cluster = bank::open(&[Engine::Postgres; 3], "").await;
    cluster.direct(1, "CREATE TABLE names (name TEXT UNIQUE DEFERRABLE INITIALLY DEFERRED)").await;
    let (older, younger) = (cluster.api.begin(json!({})).await, cluster.api.begin(json!({})).await);
    for open in [&older, &younger] {
        open.call("execute", json!({"operations": [{"sql": "INSERT INTO names VALUES ('x')", "shard": "b"}]}))
            .await
            .ok();
    }
    younger.sql(&add(0, 1)).await.ok();
    let (waited, committed) = tokio::join!(older.launch(add(0, 5)), younger.end("commit"));
    committed.refused(409, "conflict", "deadlock");
    waited.unwrap().ok();
    older.end("commit").await.ok();
    assert_eq!(balances(&cluster.api, &[0]).await, [1005]);
}

async fn transactions_that_only_wait_long_are_left_alone(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let (mut opens, mut waiting) = (Vec::new(), Vec::new());
    for account in 0..4 {
        let open = cluster.api.begin(json!({})).await;
        if account < 3 {
            open.sql(&add(account, 1)).await.ok();
        }
        waiting.extend((account > 0).then(|| open.launch(add(account - 1, 1))));
        opens.push(open);
    }
    tokio::time::sleep(Duration::from_secs(3)).await;
    opens[0].end("commit").await.ok();
    for (open, waiting) in opens[1..].iter().zip(waiting) {
        waiting.await.unwrap().ok();
        open.end("commit").await.ok();
    }
    assert_eq!(balances(&cluster.api, &[0, 1, 2]).await, [1002; 3]);
}

async fn a_one_shot_victim_is_retried(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let older = cluster.api.begin(json!({})).await;
    older.sql(&add(1, 0)).await.ok();
    let transfer = cluster.api.launch(bank::transfer("t", 0, 1, 5), None);

    cluster.api.wait_for_active(2).await;
    let probe = json!({"operations": [{"sql": add(0, 0)}], "timeout_ms": 1000});
    crate::harness::eventually("the transfer has its first row", async || {
        cluster.api.transact(&probe).await.status != 200
    })
    .await;
    older.sql(&add(0, 0)).await.ok();
    older.end("commit").await.ok();
    assert_eq!(transfer.await.unwrap().unwrap().ok()["attempts"], 2);
    assert_eq!(bank::audit(&cluster).await, ["t"]);
}

async fn transfers_both_ways_over_hot_rows_keep_flowing(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let client = async |client: u64| {
        let (mut random, mut done) = (StdRng::seed_from_u64(client), 0);
        while done < 8 {
            let from = random.random_range(0..4);
            let transfer =
                bank::transfer(&format!("t{client}-{done}"), from, (from + random.random_range(1..4)) % 4, 1);
            let open = cluster.api.begin(json!({})).await;
            for operation in transfer["operations"].as_array().unwrap() {
                open.call("execute", json!({"operations": [operation]})).await;
            }
            match open.end("commit").await {
                reply if reply.status == 200 => done += 1,
                reply => drop(reply.refused(409, "conflict", "eadlock")),
            }
        }
    };
    join_all((0..6).map(client)).await;
    assert_eq!(bank::audit(&cluster).await.len(), 48);
}

/// MariaDB shows all transactions that have not written under one id.
#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_bystander_is_not_taken_for_the_holder_of_a_read_lock() {
    let cluster = bank::open(&[Engine::Postgres, Engine::MariaDb, Engine::Sqlite], "").await;
    let (reader, writer) =
        (cluster.api.begin(json!({"isolation": "serializable"})).await, cluster.api.begin(json!({})).await);
    let bystander = cluster.api.begin(json!({"isolation": "snapshot"})).await;
    reader.balance(1).await;
    writer.sql(&add(0, 1)).await.ok();
    let waiting = [writer.launch(add(1, 1)), bystander.launch(add(0, 1))];
    tokio::time::sleep(Duration::from_secs(2)).await;
    reader.end("commit").await.ok();
    let [written, bystood] = waiting;
    written.await.unwrap().ok();
    writer.end("rollback").await.ok();
    bystood.await.unwrap().ok();
}
