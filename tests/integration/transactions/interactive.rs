//! Transactions over several requests.

use crate::harness::open::{Open, add, total};
use crate::harness::{Api, Cluster, Engine, bank, eventually, on_shards};
use rustix::process::Signal;
use serde_json::{Value, json};

on_shards!([sqlite, mixed]:
    it_sees_its_own_writes_and_others_see_them_at_the_commit,
    one_writer_commits_locally_and_the_shards_that_it_only_read_vote_read_only,
    a_failed_statement_rolls_it_back_and_a_commit_then_commits_nothing,
    an_abandoned_one_times_out_and_frees_its_locks,
    a_kill_during_its_commit_leaves_all_or_nothing,
);

const SQLITE: [Engine; 3] = [Engine::Sqlite; 3];

pub async fn balances(api: &Api, accounts: &[i64]) -> Vec<i64> {
    let mut balances = Vec::new();
    for account in accounts {
        balances.push(total(&api.query(&format!("SELECT balance FROM accounts WHERE id = {account}")).await.ok()));
    }
    balances
}

async fn move_money(open: &Open) {
    for (account, amount) in [(2, -2), (1, 1), (0, 1)] {
        open.sql(&add(account, amount)).await.ok();
    }
}

async fn it_sees_its_own_writes_and_others_see_them_at_the_commit(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let (api, open) = (&cluster.api, cluster.api.begin(json!({"name": "Pay"})).await);
    assert!(open.id.as_str().unwrap().starts_with("XS-Pay-"));
    move_money(&open).await;
    assert_eq!([open.balance(0).await, open.balance(1).await, open.balance(2).await], [1001, 1001, 998]);
    assert_eq!(balances(api, &[0, 1, 2]).await, [1000; 3]);
    let status = api.get(open.path("").trim_end_matches('/')).await.ok();
    assert_eq!(status["votes"], json!({"a": "pending", "b": "pending", "c": "pending"}));
    assert_eq!(status["state"], "active");

    let committed = open.end("commit").await.ok();
    assert_eq!(committed["votes"], json!({"a": "prepared", "b": "prepared", "c": "prepared"}));
    assert_eq!(balances(api, &[0, 1, 2]).await, [1001, 1001, 998]);
    assert_eq!(open.end("commit").await.ok(), committed);
    assert_eq!(open.sql(&add(0, 1)).await.refused(400, "wrong_state", "has committed")["state"], "committed");
    open.end("rollback").await.refused(400, "wrong_state", "has committed");

    let open = api.begin(json!({})).await;
    move_money(&open).await;
    assert_eq!(open.end("rollback").await.ok()["state"], "rolled_back");
    open.end("rollback").await.ok();
    assert_eq!(open.end("commit").await.refused(409, "cancelled", "has rolled back")["state"], "rolled_back");
    assert_eq!(balances(api, &[0, 1, 2]).await, [1001, 1001, 998]);
    cluster.settle().await;
}

async fn one_writer_commits_locally_and_the_shards_that_it_only_read_vote_read_only(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    for (writer, named, read) in [(0, 1, 2), (1, 2, 0), (2, 0, 1)] {
        cluster.start_at("after-local-commit=crash").await;
        let open = cluster.api.begin(json!({})).await;
        open.call("enlist", json!({"shards": [Cluster::id(named)]})).await.ok();
        open.balance(read as i64).await;
        let votes = open.sql(&add(writer as i64, 5)).await.ok()["votes"].clone();
        assert_eq!(
            [writer, named, read].map(|shard| &votes[Cluster::id(shard)]),
            ["pending", "read_only", "read_only"]
        );
        assert!(open.api.send(open.api.posting(&open.path("commit"), "")).await.is_none());
        cluster.start().await;
        cluster.settle().await;
        assert_eq!(Open { api: cluster.api.clone(), ..open }.end("commit").await.ok()["state"], "committed");
    }
    // SQLite's connection must have stopped recording rows.
    let open = cluster.api.begin(json!({})).await;
    open.sql(&add(2, 5)).await.ok();
    open.end("commit").await.ok();
    cluster.api.transact(&bank::transfer("after", 2, 0, 1)).await.ok();
    assert_eq!(balances(&cluster.api, &[0, 1, 2]).await, [1006, 1005, 1009]);
}

async fn a_failed_statement_rolls_it_back_and_a_commit_then_commits_nothing(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    for sql in [add(0, -5000), add(1, -5000), add(2, -5000), "UPDATE nonsense".into()] {
        let open = cluster.api.begin(json!({})).await;
        move_money(&open).await;
        assert_eq!(open.sql(&sql).await.body["state"], "rolled_back");
        for late in [open.sql(&add(0, 1)).await, open.end("commit").await] {
            assert_eq!((late.status, late.body["state"].as_str()), (409, Some("rolled_back")), "{}", late.text);
        }
        open.end("rollback").await.ok();
    }
    assert!(bank::audit(&cluster).await.is_empty());
}

async fn an_abandoned_one_times_out_and_frees_its_locks(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let open = cluster.api.begin(json!({"timeout_ms": 5000})).await;
    move_money(&open).await;
    cluster.api.sql("UPDATE accounts SET balance = balance", json!([])).await.ok();
    assert_eq!(open.end("commit").await.refused(409, "timeout", "timeout of 5s")["state"], "rolled_back");
    assert!(bank::audit(&cluster).await.is_empty());
}

async fn a_kill_during_its_commit_leaves_all_or_nothing(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    for (point, commits) in [("before-decision", 0), ("after-decision", 1), ("after-first-commit", 2)] {
        cluster.start_at(&format!("{point}=crash")).await;
        let open = cluster.api.begin(json!({})).await;
        move_money(&open).await;
        open.savepoint("savepoint", "s").await.ok();
        open.sql("DELETE FROM accounts").await.ok();
        open.savepoint("rollback", "s").await.ok();
        assert!(open.api.send(open.api.posting(&open.path("commit"), "")).await.is_none());
        cluster.start().await;
        assert_eq!(
            balances(&cluster.api, &[0, 1, 2, 5]).await,
            [1000 + commits, 1000 + commits, 1000 - 2 * commits, 1000]
        );
    }
}

#[tokio::test]
async fn a_second_call_at_once_is_refused_and_a_client_that_leaves_mid_call_rolls_back() {
    let cluster = bank::open(&SQLITE, "").await;
    let (holder, open) = (cluster.api.begin(json!({"shards": ["a"]})).await, cluster.api.begin(json!({})).await);
    open.sql(&add(1, 1)).await.ok();
    let mut waiting = open.launch(add(0, 1));
    eventually("the call runs", async || {
        // It may itself have met one of the calls below.
        if waiting.is_finished() {
            waiting = open.launch(add(0, 1));
        }
        open.savepoint("release", "none").await.body["error"]["code"] == "transaction_busy"
    })
    .await;
    assert_eq!(open.end("commit").await.refused(409, "transaction_busy", "another call")["state"], "active");
    waiting.abort();
    eventually("it rolls back", async || cluster.api.state_of(&open.id).await == "rolled_back").await;
    holder.end("commit").await.ok();
    assert!(bank::audit(&cluster).await.is_empty());
}

#[tokio::test]
async fn only_the_token_that_began_it_can_drive_it() {
    let tokens = "tokens.one = { secret = 'the-secret-of-one', role = 'app' }\n\
        tokens.two = { secret = 'the-secret-of-two', role = 'app' }";
    let cluster = bank::open(&SQLITE, tokens).await;
    let with = |token: &str| Api { token: token.into(), ..cluster.api.clone() };
    let open = with("the-secret-of-one").begin(json!({})).await;
    for api in [with("the-secret-of-two"), cluster.api.clone()] {
        let other = Open { api, id: open.id.clone() };
        for reply in [other.sql(&add(0, 1)).await, other.end("commit").await, other.end("rollback").await] {
            reply.refused(403, "forbidden", "only the token that began");
        }
    }
    open.api.get("/admin/shards").await.refused(403, "forbidden", "role `admin`");
    open.end("commit").await.ok();
}

#[tokio::test]
async fn bad_calls_name_their_cause_and_leave_it_open() {
    let mut cluster = bank::open(&SQLITE, "limits.open_transactions = 1").await;
    let api = cluster.api.clone();
    for (options, code, cause) in [
        (json!({"isolation": "strict"}), "invalid_request", "`serializable`"),
        (json!({"preset": "quick"}), "invalid_request", "`short_lived`"),
        (json!({"max_attempts": 0}), "invalid_request", "`max_attempts`"),
        (json!({"operations": []}), "invalid_request", "/execute"),
        (json!({"shards": ["z"]}), "unknown_shard", "`z`"),
    ] {
        assert_eq!(api.post("/v1/transactions/begin", options).await.refused(400, code, cause)["id"], Value::Null);
    }
    let open = api.begin(json!({})).await;
    api.post("/v1/transactions/begin", "").await.refused(429, "overloaded", "limits.open_transactions");
    open.sql(&add(0, 1)).await.ok();
    open.call("rollback", json!({"to": "s"})).await.refused(400, "invalid_request", "`savepoint`");
    open.call("enlist", json!({"shards": ["z"]})).await.refused(400, "unknown_shard", "`z`");
    open.savepoint("rollback", "s").await.refused(400, "unknown_savepoint", "`s`");
    open.savepoint("savepoint", "").await.refused(400, "invalid_request", "1 to 200");
    open.end("finish").await.refused(404, "not_found", "commit");
    let keyed = api.posting(&open.path("execute"), "{}").header("idempotency-key", "k");
    api.send(keyed).await.unwrap().refused(400, "invalid_request", "Idempotency-Key");
    assert_eq!(open.balance(0).await, 1001);

    cluster.signal(Signal::TERM);
    assert!(cluster.exit_status().await.success());
    cluster.start().await;
    Open { api: cluster.api.clone(), ..open }.end("commit").await.refused(409, "cancelled", "shutting down");
    assert!(bank::audit(&cluster).await.is_empty());
}
