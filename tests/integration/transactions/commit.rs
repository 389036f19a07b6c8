//! Commit, rollback and idempotency while nothing crashes.

use crate::harness::bank::{self, transfer};
use crate::harness::open::add;
use crate::harness::{Engine, on_shards};
use futures_util::future::join_all;
use serde_json::json;

on_shards!([sqlite, postgres, mariadb, mixed]:
    a_transaction_lands_on_all_its_shards_or_on_none,
    a_resent_key_applies_once,
    opposite_transfers_neither_deadlock_nor_meet_recovery,
);

async fn a_transaction_lands_on_all_its_shards_or_on_none(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let api = &cluster.api;

    let mut request = transfer("Pay", 0, 1, 10);
    let operations = request["operations"].as_array_mut().unwrap();
    operations.push(json!({"sql": "SELECT balance FROM accounts WHERE id = 2"}));
    operations.push(json!({"sql": "SELECT balance FROM accounts WHERE id = 1"}));
    let reply = api.transact(&request).await.ok();
    let read = |balance| json!({"columns": ["balance"], "types": ["bigint"], "rows": [[balance]]});
    assert_eq!(
        reply["results"],
        json!([{"rows_affected": 1}, {"rows_affected": 1}, {"rows_affected": 2}, read(1000), read(1010)])
    );
    assert_eq!((&reply["state"], &reply["shards"]), (&json!("committed"), &json!(["a", "b", "c"])));
    let id = reply["id"].as_str().unwrap();
    assert!(id.starts_with("XS-Pay-20") && cluster.log().contains(id), "{id}");
    let status = api.get(&format!("/v1/transactions/{id}")).await.ok();
    assert_eq!(status["votes"], json!({"a": "prepared", "b": "prepared", "c": "read_only"}));

    // The debit is on the last shard, so the credit has already run. The error is still the first operation's.
    let overdraft =
        api.transact(&transfer("Overdraft", 2, 0, 5000)).await.refused(409, "unexpected_row_count", "met 0");
    assert_eq!(
        (&overdraft["state"], &overdraft["error"]["operation"], &overdraft["error"]["shard"]),
        (&json!("rolled_back"), &json!(0), &json!("c"))
    );
    assert_eq!(api.state_of(&overdraft["id"]).await, "rolled_back");

    for failing in 0..3 {
        let mut request = transfer("Doomed", 3, 4, 1);
        request["operations"]
            .as_array_mut()
            .unwrap()
            .push(json!({"sql": "INSERT INTO accounts VALUES ($1, 1)", "params": [failing]}));
        let refusal = api.transact(&request).await.refused(409, "constraint_violation", "");
        assert_eq!(refusal["error"]["operation"], 3);
    }
    api.sql("INSERT INTO accounts VALUES (100, 1), (101, 1), (102, -1)", json!([])).await.refused(
        409,
        "constraint_violation",
        "",
    );

    api.transact(&transfer("Local", 1, 4, 5)).await.ok();
    assert_eq!(bank::audit(&cluster).await, ["Local", "Pay"]);
}

async fn a_resent_key_applies_once(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let requests = [("across", 0, 1), ("on-a", 0, 3), ("on-b", 1, 4), ("on-c", 2, 5)]
        .map(|(name, from, to)| (name, transfer(name, from, to, 7)));
    let mut first_replies = Vec::new();
    for (key, request) in &requests {
        let replies = join_all((0..8).map(|_| cluster.api.try_transact(request, Some(key)))).await;
        let replies: Vec<_> = replies.into_iter().map(|reply| reply.unwrap().ok()).collect();
        assert!(replies.iter().all(|reply| *reply == replies[0]), "{replies:?}");
        first_replies.push(replies[0].clone());
    }
    cluster.start().await;
    for ((key, request), first) in requests.iter().zip(&first_replies) {
        assert_eq!(cluster.api.try_transact(request, Some(key)).await.unwrap().ok(), *first);
        let other = cluster.api.try_transact(&transfer("other", 7, 8, 1), Some(key)).await.unwrap();
        other.refused(422, "idempotency_key_reused", "different request");
    }

    let api = &cluster.api;
    let retried = transfer("retried", 9, 10, 1500);
    api.try_transact(&retried, Some("again")).await.unwrap().refused(409, "unexpected_row_count", "");
    api.transact(&transfer("top-up", 11, 9, 600)).await.ok();
    api.try_transact(&retried, Some("again")).await.unwrap().ok();
    assert_eq!(bank::audit(&cluster).await, ["across", "on-a", "on-b", "on-c", "retried", "top-up"]);
}

/// Recovery runs every 50 ms in these tests.
async fn opposite_transfers_neither_deadlock_nor_meet_recovery(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let client = async |client: i64| {
        for round in 0..25 {
            let from = (client + round) % 3;
            let request = transfer(&format!("t{client}-{round}"), from, (from + 1 + client % 2) % 3, 1);
            assert_eq!(cluster.api.transact(&request).await.ok()["pending_shards"], json!(null));
        }
    };
    join_all((0..8).map(client)).await;
    assert_eq!(bank::audit(&cluster).await.len(), 200);
    assert!(!cluster.log().contains("a branch") && !cluster.log().contains("committed branch"), "{}", cluster.log());
}

on_shards!([sqlite, postgres]: a_deferred_constraint_is_a_no_vote);

async fn a_deferred_constraint_is_a_no_vote(engines: &[Engine]) {
    let cluster = bank::open(engines, "tables.cards = { key = 'account', strategy = 'modulo' }").await;
    cluster
        .api
        .schema("CREATE TABLE cards (account BIGINT REFERENCES accounts DEFERRABLE INITIALLY DEFERRED)")
        .await
        .ok();
    let orphan = json!({"sql": "INSERT INTO cards VALUES (1001)"});
    let mut request = transfer("doomed", 0, 1, 1);
    request["operations"].as_array_mut().unwrap().push(orphan.clone());
    let refusal = cluster.api.transact(&request).await.refused(409, "constraint_violation", "");
    let status = cluster.api.get(&format!("/v1/transactions/{}", refusal["id"].as_str().unwrap())).await.ok();
    assert_eq!(status["votes"], json!({"a": "prepared", "b": "prepared", "c": "abort"}));

    let alone = cluster.api.transact(&json!({"operations": [orphan]})).await.refused(409, "constraint_violation", "");
    assert_eq!(alone["state"], "rolled_back");
    cluster.api.transact(&transfer("next", 0, 1, 1)).await.ok();
    assert_eq!(bank::audit(&cluster).await, ["next"]);
}

#[tokio::test]
async fn a_key_and_an_outcome_are_dropped_after_their_retention() {
    let cluster =
        bank::open(&[Engine::Sqlite; 2], "transactions.key_retention = '1s'\ntransactions.history_retention = '1s'")
            .await;
    let request = json!({"operations": [{"sql": "SELECT 1"}]});
    let first = cluster.api.try_transact(&request, Some("k")).await.unwrap().ok();
    let path = format!("/v1/transactions/{}", first["id"].as_str().unwrap());
    crate::harness::eventually("both are gone", async || {
        cluster.api.get(&path).await.status == 404
            && cluster.api.try_transact(&request, Some("k")).await.unwrap().ok()["id"] != first["id"]
    })
    .await;
}

#[tokio::test]
async fn transactions_are_listed_newest_first_in_pages() {
    let cluster = bank::open(&[Engine::Sqlite; 3], "").await;
    let mut ids = Vec::new();
    for amount in [1, 5000, 2, 3, 6000] {
        ids.push(cluster.api.transact(&transfer("t", 0, 1, amount)).await.body["id"].clone());
    }
    let list = async |query: &str| {
        let page = cluster.api.get(&format!("/admin/transactions?{query}")).await.ok();
        (
            page["transactions"].as_array().unwrap().iter().map(|item| item["id"].clone()).collect::<Vec<_>>(),
            page["next"].clone(),
        )
    };
    assert_eq!(list("state=rolled_back").await, (vec![ids[4].clone(), ids[1].clone()], json!(null)));
    assert_eq!(list("state=committed&limit=2").await, (vec![ids[3].clone(), ids[2].clone()], ids[2].clone()));
    assert_eq!(list(&format!("limit=2&after={}", ids[2].as_str().unwrap())).await.0, [ids[1].clone(), ids[0].clone()]);
    assert_eq!(list("shard=c").await.0.len(), 1);
    cluster.api.get("/admin/transactions?state=done").await.refused(400, "invalid_request", "done");
    cluster.api.get("/admin/shards?limit=0").await.refused(400, "invalid_request", "limit");
    assert_eq!(cluster.api.get("/admin/shards?after=a&limit=1").await.ok()["next"], "b");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_failed_guard_stops_the_later_statements_of_another_shard() {
    let cluster = bank::open(&[Engine::Postgres; 3], "").await;
    let holder = cluster.api.begin(json!({})).await;
    holder.sql(&add(4, 0)).await.ok();
    // The guard fails while the other shard is busy. Its next statement would then wait for the holder's lock.
    let request = json!({"timeout_ms": 20_000, "operations": [
        {"sql": "SELECT id FROM accounts WHERE id = 0 AND balance < 0", "expect_rows": 1},
        {"sql": "UPDATE accounts SET balance = balance + length(pg_sleep(2)::text) WHERE id = 1"},
        {"sql": add(4, 1)},
    ]});
    let refusal = cluster.api.transact(&request).await.refused(409, "unexpected_row_count", "");
    assert_eq!(refusal["error"]["operation"], 0);
}
