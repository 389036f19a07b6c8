//! A database that has lost acknowledged commits is noticed, and is served again only once an operator accepts that.

use super::{bank_on_log, until_ready};
use crate::harness::Engine::{self, Postgres, Sqlite};
use crate::harness::Replication::Asynchronous;
use crate::harness::bank::{self, transfer};
use crate::harness::{Cluster, Nodes, Pair, eventually, on_shards};
use serde_json::{Value, json};
use std::process::Command;

on_shards!([postgres, mariadb]:
    a_decided_transfer_that_the_replica_lacks_is_named,
    a_lagging_replica_is_noticed_before_and_after_the_markers_are_deleted,
    a_replica_that_lacks_only_the_clean_up_has_lost_nothing,
);
on_shards!([sqlite, postgres, mariadb]: an_older_backup_of_a_shard_is_noticed);

async fn commit(cluster: &Cluster, name: &str, to: i64) -> Value {
    cluster.api.transact(&transfer(name, 0, to, 100)).await.ok()["id"].take()
}

/// Asserts that shard `a` is not served, and has lost just these transactions. Each comes with its other shards.
async fn assert_lost(cluster: &Cluster, lost: &[(&Value, Value)]) {
    let problem = cluster.api.problem("commits_lost").await;
    assert_eq!((&problem["severity"], &problem["subject"]), (&json!("critical"), &json!("a")));
    assert!(problem["summary"].as_str().unwrap().contains(lost[0].0.as_str().unwrap()), "{problem}");
    let named = Value::from_iter(lost.iter().map(|(id, others)| json!({"id": id, "other_shards": others})));
    assert_eq!(cluster.api.get("/admin/shards/a").await.ok()["loss"]["transactions"], named);
    cluster.api.query("SELECT balance FROM accounts WHERE id = 0").await.refused(
        503,
        "shard_unavailable",
        "lost commits",
    );
    cluster.api.transact(&transfer("refused", 0, 2, 1)).await.refused(503, "shard_unavailable", "lost commits");
    cluster.api.query("SELECT balance FROM accounts WHERE id = 1").await.ok();
    assert_eq!(cluster.api.get("/ready").await.status, 503);
}

async fn accept(cluster: &Cluster, lost: &Value) {
    let lost = lost.as_str().unwrap();
    assert!(cluster.run(&["shard", "loss", "a"]).contains(lost));
    cluster.api.post("/admin/shards/a/accept-loss", json!({"reason": " "})).await.refused(
        400,
        "invalid_request",
        "reason",
    );
    assert!(cluster.run(&["shard", "accept-loss", "a", "--reason", "the primary has burnt"]).contains(lost));
    let entry = cluster.api.items("audit").await.remove(0);
    assert_eq!(
        ["action", "reason", "outcome"].map(|field| &entry[field]),
        ["accept_loss", "the primary has burnt", "done"]
    );
    assert!(entry["detail"].as_str().unwrap().contains(lost), "{entry}");
    commit(cluster, "after", 1).await;
    cluster.settle().await;
    cluster.api.all_clear().await;
    cluster.run_failing(&["shard", "accept-loss", "a", "--reason", "again"], "not known to have lost");
}

async fn a_decided_transfer_that_the_replica_lacks_is_named(engines: &[Engine]) {
    let mut pair = Pair::new(engines[0], Asynchronous).await;
    let mut cluster = pair.bank("").await;
    cluster.start_at("after-decision=pause").await;
    until_ready(&cluster).await;
    pair.cut_off_standby().await;
    let request = cluster.api.launch(transfer("t", 0, 1, 100), None);
    cluster.wait_for_log("paused at failpoint").await;
    pair.fail_over().await;
    pair.serve(&mut cluster, 0);
    cluster.api.problem("commits_lost").await;
    cluster.run_failing(&["shard", "accept-loss", "a", "--reason", "early"], "still ending");
    cluster.signal(rustix::process::Signal::USR1);
    let id = request.await.unwrap().unwrap().ok()["id"].take();
    assert_lost(&cluster, &[(&id, json!(["b"]))]).await;
    assert!(!cluster.log().contains("finished a committed branch"));
    accept(&cluster, &id).await;
}

async fn a_lagging_replica_is_noticed_before_and_after_the_markers_are_deleted(engines: &[Engine]) {
    for are_deleted in [false, true] {
        let mut pair = Pair::new(engines[0], Asynchronous).await;
        let mut cluster = pair.bank("").await;
        if !are_deleted {
            cluster.stop_clean_ups();
            cluster.reload().await.ok();
        }
        commit(&cluster, "kept", 1).await;
        pair.cut_off_standby().await;
        let (local, across) = (commit(&cluster, "local", 2).await, commit(&cluster, "across", 1).await);
        if are_deleted {
            cluster.settle().await;
        }
        pair.fail_over().await;
        pair.serve(&mut cluster, 0);
        // The first write to the new primary must not get through before the check.
        cluster.api.transact(&transfer("first", 0, 2, 1)).await.refused(503, "shard_unavailable", "");
        cluster.whole_config = None;
        for _ in ["before a restart", "after it"] {
            assert_lost(&cluster, &[(&across, json!(["b"])), (&local, json!([]))]).await;
            cluster.start().await;
        }
        cluster.api.problem("commits_lost").await;
        accept(&cluster, &across).await;
    }
}

async fn a_replica_that_lacks_only_the_clean_up_has_lost_nothing(engines: &[Engine]) {
    let mut pair = Pair::new(engines[0], Asynchronous).await;
    let mut cluster = pair.bank("").await;
    cluster.stop_clean_ups();
    cluster.start().await;
    commit(&cluster, "t", 1).await;
    pair.cut_off_standby().await;
    cluster.whole_config = None;
    cluster.start().await;
    cluster.settle().await;
    pair.fail_over().await;
    pair.serve(&mut cluster, 0);
    assert_eq!(bank::audit(&cluster).await, ["t"]);
    assert!(!cluster.log().contains("lost commits"));
}

/// Copies the files of shard `a`, or puts them back. The server is stopped meanwhile.
async fn copy_shard(cluster: &mut Cluster, name: &str, is_restore: bool) {
    cluster.kill();
    let copy = cluster.path(name);
    let (mut command, has_server) = (Command::new("sh"), cluster.engines[0] != Sqlite);
    match (has_server, is_restore) {
        (true, true) => cluster.server(0).copy_from(&copy),
        (true, false) => {
            cluster.server(0).kill();
            assert!(Command::new("cp").arg("-a").arg(cluster.server(0).data()).arg(&copy).status().unwrap().success());
        }
        (false, _) => {
            let script = if is_restore { "rm a.db* && cp $0/* ." } else { "mkdir $0 && cp a.db* $0" };
            assert!(command.args(["-c", script, name]).current_dir(cluster.folder.path()).status().unwrap().success());
        }
    }
    if has_server {
        cluster.server(0).start().await;
    }
    cluster.start().await;
}

async fn an_older_backup_of_a_shard_is_noticed(engines: &[Engine]) {
    let mut cluster = bank::open(&[engines[0], Sqlite], "").await;
    commit(&cluster, "kept", 1).await;
    copy_shard(&mut cluster, "old", false).await;
    // The log keeps fewer sync points than this.
    let mut lost = Vec::new();
    for number in 0..10 {
        lost.push(cluster.api.transact(&transfer(&format!("t{number}"), 0, 1, 1)).await.ok()["id"].take());
        cluster.settle().await;
    }
    let named = Vec::from_iter(lost.iter().map(|id| (id, json!(["b"]))));
    copy_shard(&mut cluster, "whole", false).await;
    copy_shard(&mut cluster, "old", true).await;
    assert_lost(&cluster, &named).await;

    copy_shard(&mut cluster, "whole", true).await;
    assert_eq!(bank::audit(&cluster).await.len(), 11);
    cluster.api.all_clear().await;

    copy_shard(&mut cluster, "old", true).await;
    assert_lost(&cluster, &named).await;
    accept(&cluster, &lost[0]).await;
    // What has been committed since the loss was accepted is missing from the database that was whole before.
    copy_shard(&mut cluster, "whole", true).await;
    cluster.api.problem("commits_lost").await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_restore_under_open_connections_stops_every_node_until_one_accepts_it() {
    let nodes = Nodes::bank(&[Postgres; 2], "").await;
    let tables = ["accounts", "ledger", "shardwright_commits", "shardwright_sync_points"];
    nodes[0].direct(0, &tables.map(|table| format!("CREATE TABLE old_{table} AS TABLE {table};")).concat()).await;
    let id = commit(&nodes[1], "t", 1).await;
    nodes[0].settle().await;
    let restore = tables.map(|table| format!("DELETE FROM {table}; INSERT INTO {table} TABLE old_{table};"));
    nodes[0].direct(0, &restore.concat()).await;
    for node in &nodes.all {
        assert_lost(node, &[(&id, json!(["b"]))]).await;
    }
    nodes[2].run(&["shard", "accept-loss", "a", "--reason", "restored"]);
    for node in &nodes.all {
        until_ready(node).await;
        commit(node, "after", 1).await;
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_lost_change_of_the_schema_is_noticed() {
    let mut pair = Pair::new(Postgres, Asynchronous).await;
    let mut cluster = pair.bank("").await;
    pair.cut_off_standby().await;
    let latest = "SELECT latest FROM shardwright_sync_points";
    let before = cluster.direct(0, latest).await;
    cluster.api.schema("ALTER TABLE accounts ADD note TEXT").await.ok();
    eventually("a sync point covers it", async || cluster.direct(0, latest).await != before).await;
    cluster.run(&["shard", "recover"]);
    pair.fail_over().await;
    pair.serve(&mut cluster, 0);
    assert!(cluster.api.problem("commits_lost").await["summary"].as_str().unwrap().contains("all else since"));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_log_that_has_lost_a_decision_stops_before_recovery_can_undo_it() {
    let mut log = Pair::new(Postgres, Asynchronous).await;
    let mut node = bank_on_log(&log, 1).await.remove(0);
    node.start_at("after-first-commit=pause").await;
    until_ready(&node).await;
    log.cut_off_standby().await;
    node.api.launch(transfer("t", 0, 1, 100), None);
    node.wait_for_log("paused at failpoint").await;
    log.fail_over().await;
    assert!(!node.exit_status().await.success() && node.log().contains("the log has lost writes"));
    assert_eq!(node.server(0).prepared().await.len(), 1);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_log_that_has_lost_writes_is_noticed_though_no_node_has_outlived_that() {
    let mut log = Pair::new(Postgres, Asynchronous).await;
    let mut node = bank_on_log(&log, 1).await.remove(0);
    log.cut_off_standby().await;
    commit(&node, "t", 1).await;
    node.settle().await;
    node.kill();
    log.fail_over().await;
    node.run_failing(&["serve"], "the log has lost writes");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_user_who_may_not_create_tables_can_accept_a_loss() {
    let mut cluster = bank::open(&[Postgres, Sqlite], "").await;
    cluster.kill();
    let user = "DROP TABLE shardwright_sync_points; CREATE ROLE plain LOGIN PASSWORD 'pw'; \
        GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO plain";
    cluster.direct(0, user).await;
    cluster.urls[0] = cluster.urls[0].replace(&format!("app:{}", crate::harness::PASSWORD), "plain:pw");
    cluster.start().await;
    assert!(
        cluster.api.problem("commits_lost").await["summary"].as_str().unwrap().contains("before its first sync point")
    );
    cluster.run(&["shard", "accept-loss", "a", "--reason", "the table was dropped"]);
    commit(&cluster, "t", 1).await;
    assert_eq!(bank::audit(&cluster).await, ["t"]);
}
