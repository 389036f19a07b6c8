//! No outcome is reported on less than proof.

use super::{bank_on_log, until_ready};
use crate::harness::Engine::{MariaDb, Postgres, Sqlite};
use crate::harness::Replication::Synchronous;
use crate::harness::bank::{self, transfer};
use crate::harness::{Pair, Reply, eventually};
use serde_json::json;
use std::collections::BTreeSet;
use tokio::task::JoinHandle;

/// Cancels a statement's wait for the standby, and sees that its caller has not been answered before the next wait.
async fn cancel_wait(pair: &Pair, statement: &str, request: &JoinHandle<Option<Reply>>) {
    pair.primary.run(&format!("SELECT pg_cancel_backend({})", pair.waiting(statement).await)).await;
    pair.waiting("pg_logical_emit_message").await;
    assert!(!request.is_finished());
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_commit_that_is_cancelled_too_late_is_not_called_rolled_back() {
    let mut cluster = bank::open(&[Postgres; 2], "").await;
    for (name, value) in [("commit_delay", "100000"), ("commit_siblings", "0"), ("log_min_duration_statement", "0")] {
        cluster.server(0).reload_with(name, value).await;
    }
    let cancel =
        "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE state = 'active' AND query LIKE 'SET %; COMMIT'";
    let (mut committed, mut doubts) = (BTreeSet::new(), 0);
    for number in 0..100 {
        let mut body = transfer(&format!("t{number}"), 0, 2, 1);
        body["max_attempts"] = json!(1);
        let request = cluster.api.launch(body, None);
        while !request.is_finished() {
            cluster.server(0).run(cancel).await;
        }
        let reply = request.await.unwrap().unwrap().body;
        doubts += usize::from(reply["state"] == "in_doubt" && reply["error"]["retryable"] == false);
        eventually("it is settled", async || cluster.api.state_of(&reply["id"]).await != "in_doubt").await;
        committed.extend((cluster.api.state_of(&reply["id"]).await == "committed").then(|| format!("t{number}")));
        if doubts == 3 {
            return assert_eq!(BTreeSet::from_iter(bank::audit(&cluster).await), committed);
        }
    }
    panic!("no cancel came late enough");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_warning_or_a_refusal_at_the_commit_leaves_no_doubt() {
    let cluster = bank::open(&[Postgres; 2], "").await;
    let trigger = "CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE WARNING 'noted'; \
            IF new.amount = 13 THEN RAISE 'unlucky' USING ERRCODE = 'ZZ013'; END IF; RETURN NULL; END $$; \
        CREATE CONSTRAINT TRIGGER late AFTER INSERT ON ledger INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late()";
    cluster.on_every_shard(trigger).await;
    for to in [2, 1] {
        cluster.api.transact(&transfer(&format!("to{to}"), 0, to, 1)).await.ok();
        let refused = cluster.api.transact(&transfer("unlucky", 0, to, 13)).await;
        assert_eq!(refused.refused(409, "statement_failed", "unlucky")["state"], "rolled_back");
    }
    assert_eq!(bank::audit(&cluster).await, ["to1", "to2"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_cancelled_wait_for_the_standby_is_not_taken_for_a_commit() {
    let mut pair = Pair::new(Postgres, Synchronous).await;
    let mut cluster = pair.bank("").await;
    let hasty = "CREATE FUNCTION hurry() RETURNS trigger LANGUAGE plpgsql \
            AS 'BEGIN SET LOCAL synchronous_commit = off; SET client_min_messages = error; RETURN new; END'; \
        CREATE TRIGGER hurry AFTER INSERT ON ledger FOR EACH ROW EXECUTE FUNCTION hurry()";
    cluster.direct(0, hasty).await;
    for (name, to, statement) in [("local", 2, "g; COMMIT"), ("across", 1, "PREPARE TRANSACTION")] {
        pair.cut_off_standby().await;
        let mut body = transfer(name, 0, to, 100);
        body["max_attempts"] = json!(1);
        let request = cluster.api.launch(body, None);
        cancel_wait(&pair, statement, &request).await;
        pair.fail_over().await;
        pair.serve(&mut cluster, 0);
        let reply = request.await.unwrap().unwrap().body;
        assert_eq!(reply["state"], if name == "local" { "in_doubt" } else { "rolled_back" });
        assert_eq!(bank::audit(&cluster).await, [""; 0]);
        assert_eq!(cluster.api.state_of(&reply["id"]).await, "rolled_back");
        pair.attach_standby().await;
    }
    cluster.api.all_clear().await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_decision_counts_only_once_the_logs_standby_has_it() {
    let mut log = Pair::new(Postgres, Synchronous).await;
    let mut node = bank_on_log(&log, 1).await.remove(0);
    node.start_at("before-decision=pause").await;
    until_ready(&node).await;
    let request = node.api.launch(transfer("t", 0, 1, 100), None);
    node.wait_for_log("paused at failpoint").await;
    log.cut_off_standby().await;
    node.signal(rustix::process::Signal::USR1);
    cancel_wait(&log, "shardwright_log_write_1", &request).await;
    assert_eq!(node.on_every_shard("SELECT transfer FROM ledger").await.concat(), [""; 0]);
    log.fail_over().await;
    let id = request.await.unwrap().unwrap().body["id"].clone();
    until_ready(&node).await;
    assert_eq!(bank::audit(&node).await, ["t"]);
    assert_eq!(node.api.state_of(&id).await, "committed");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_resend_is_not_answered_from_a_marker_that_the_standby_lacks() {
    let mut pair = Pair::new(Postgres, Synchronous).await;
    let mut cluster = pair.bank("").await;
    pair.cut_off_standby().await;
    let mut body = transfer("t", 0, 2, 100);
    body["timeout_ms"] = json!(2000);
    cluster.api.try_transact(&body, Some("k")).await.unwrap().refused(503, "in_doubt", "");
    eventually("it shows on the primary", async || cluster.direct(0, "SELECT 1 FROM ledger").await.len() == 2).await;
    for has_restarted in [false, true] {
        if has_restarted {
            cluster.start().await;
        }
        let resend = cluster.api.try_transact(&body, Some("k")).await.unwrap();
        assert!(resend.status != 200 && resend.body["state"] != "rolled_back", "{}", resend.text);
    }
    pair.fail_over().await;
    pair.serve(&mut cluster, 0);
    assert_eq!(bank::audit(&cluster).await, [""; 0]);
    cluster.api.try_transact(&body, Some("k")).await.unwrap().ok();
    assert_eq!(bank::audit(&cluster).await, ["t"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_shard_that_comes_back_as_a_standby_is_neither_swept_nor_read() {
    let mut cluster = bank::open(&[Postgres, Sqlite], "").await;
    cluster.start_at("after-decision=crash").await;
    assert!(cluster.api.try_transact(&transfer("t", 0, 1, 100), None).await.is_none());
    cluster.server(0).kill();
    cluster.server(0).write("data/standby.signal", "");
    cluster.server(0).start().await;
    cluster.start().await;
    assert!(cluster.api.problem("shard_down").await["summary"].as_str().unwrap().contains("standby"));
    cluster.api.query("SELECT sum(balance) FROM accounts").await.refused(503, "shard_unavailable", "standby");
    assert_eq!(cluster.api.get("/admin/shards/a").await.ok()["pending_transactions"], 1);
    cluster.server(0).run("SELECT pg_promote()").await;
    assert_eq!(bank::audit(&cluster).await, ["t"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_killed_wait_for_a_semi_synchronous_replica_is_not_taken_for_a_commit() {
    let mut pair = Pair::new(MariaDb, Synchronous).await;
    let mut cluster = pair.bank("").await;
    for (name, to, state) in [("across", 1, "rolled_back"), ("local", 2, "in_doubt")] {
        pair.cut_off_standby().await;
        let mut body = transfer(name, 0, to, 100);
        body["max_attempts"] = json!(1);
        let request = cluster.api.launch(body, None);
        // Recovery's own waits are cut short too, for a while.
        for _ in (0..).take_while(|round| *round < 10 || !request.is_finished()) {
            for id in pair
                .primary
                .run("SELECT id FROM information_schema.processlist WHERE state LIKE '%semi-sync ACK%'")
                .await
            {
                let _ = crate::harness::database::direct(&pair.primary.admin_url(), &format!("KILL QUERY {id}")).await;
            }
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
        let reply = request.await.unwrap().unwrap().body;
        assert_eq!([&reply["state"], &cluster.api.state_of(&reply["id"]).await], [state; 2], "{reply}");
        pair.fail_over().await;
        pair.serve(&mut cluster, 0);
        assert_eq!(bank::audit(&cluster).await, [""; 0]);
        pair.attach_standby().await;
    }
    pair.cut_off_standby().await;
    pair.primary.run("SET GLOBAL rpl_semi_sync_master_timeout = 100").await;
    cluster.api.transact(&transfer("unwaited", 0, 2, 1)).await.ok();
    assert!(cluster.api.problem("unsafe_setting").await["summary"].as_str().unwrap().contains("no longer wait"));
}
