//! A data folder that is lost, or restored from an old copy, and the prepared branches that it leaves.

use crate::harness::bank::{self, transfer};
use crate::harness::operating::IMPATIENT;
use crate::harness::{Cluster, Engine, Reply, binary, eventually, on_shards};
use serde_json::{Value, json};
use std::process::Command;

async fn crash_at(cluster: &mut Cluster, point: &str) {
    cluster.start_at(&format!("{point}=crash")).await;
    assert!(cluster.api.try_transact(&transfer(point, 0, 1, 7), None).await.is_none());
    cluster.exit_status().await;
}

async fn lose_the_folder(cluster: &mut Cluster) -> Value {
    std::fs::remove_dir_all(cluster.path("data")).unwrap();
    cluster.start().await;
    let mut orphans = cluster.api.items("orphans").await;
    assert_eq!(orphans.len(), 1, "{orphans:?}");
    orphans.remove(0)
}

async fn resolve(cluster: &Cluster, orphan: &Value, outcome: &str, reason: &str) -> Reply {
    let route = format!("/admin/orphans/{}/resolve", orphan["id"].as_str().unwrap());
    cluster.api.post(&route, json!({"outcome": outcome, "reason": reason})).await
}

/// The lost log's markers stay, which `bank::audit` would wait for.
async fn transfers(cluster: &Cluster) -> Vec<String> {
    let own = cluster.api.get("/admin/status").await.ok()["log_id"].take();
    cluster
        .on_every_shard(&format!("DELETE FROM shardwright_commits WHERE log_id <> '{}'", own.as_str().unwrap()))
        .await;
    bank::audit(cluster).await
}

on_shards!([postgres, mariadb]: an_orphan_is_listed_with_its_age_and_forced_with_a_reason);

async fn an_orphan_is_listed_with_its_age_and_forced_with_a_reason(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "admin.stuck_after = '1h'").await;
    crash_at(&mut cluster, "before-decision").await;
    let orphan = lose_the_folder(&mut cluster).await;
    assert_eq!((&orphan["shards"], &orphan["outcome"]), (&json!(["a", "b"]), &Value::Null));
    let branches = cluster.api.items("branches?owner=other_log&shard=b").await;
    assert!(
        matches!(&branches[..], [only] if only["orphan"] == orphan["id"] && only["age_ms"].as_u64() > Some(0)),
        "{branches:?}"
    );
    assert_eq!(cluster.api.get("/admin/shards/a").await.ok()["orphans"], 1);
    resolve(&cluster, &orphan, "rollback", "early").await.refused(400, "wrong_state", "younger than admin.stuck_after");

    cluster.config = format!("{}{IMPATIENT}", bank::TABLES);
    cluster.reload().await.ok();
    assert_eq!(cluster.api.problem("orphan").await["subject"], orphan["id"]);
    resolve(&cluster, &orphan, "rollback", " ").await.refused(400, "invalid_request", "needs a `reason`");
    let id = orphan["id"].as_str().unwrap();
    cluster.api.post(&format!("/admin/orphans/{id}/resolve"), json!({"outcome": "commit"})).await.refused(
        400,
        "invalid_request",
        "reason",
    );
    assert!(
        cluster.run(&["shard", "orphans"]).contains(id)
            && cluster.run(&["shard", "branches", "a"]).contains("other_log")
    );
    assert_eq!(
        cluster.run(&["shard", "resolve", id, "rollback", "--reason", "no shard has it"]),
        "rolled back on a, b\n"
    );
    resolve(&cluster, &orphan, "commit", "again").await.refused(404, "not_found", "no shard has the orphan");
    let entry = cluster.api.items("audit?action=resolve_orphan").await.remove(1);
    assert_eq!(
        json!([entry["reason"], entry["detail"], entry["outcome"]]),
        json!(["no shard has it", r#"{"outcome":"rollback"}"#, "done"])
    );
    cluster.api.transact(&transfer("after", 0, 1, 1)).await.ok();
    assert_eq!(transfers(&cluster).await, ["after"]);
    cluster.api.all_clear().await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn an_orphan_that_has_committed_somewhere_cannot_be_rolled_back() {
    let mut cluster = bank::open(&[Engine::MariaDb, Engine::Postgres], IMPATIENT).await;
    crash_at(&mut cluster, "after-first-commit").await;
    let orphan = lose_the_folder(&mut cluster).await;
    assert_eq!(json!([orphan["shards"], orphan["committed_on"], orphan["outcome"]]), json!([["b"], ["a"], "commit"]));
    cluster.api.problem("orphan").await;
    resolve(&cluster, &orphan, "rollback", "wrong").await.refused(400, "wrong_state", "it has committed on a");
    cluster.server(0).kill();
    resolve(&cluster, &orphan, "rollback", "wrong").await.refused(503, "shard_unavailable", "every shard must answer");
    cluster.server(0).start().await;
    eventually("it commits", async || resolve(&cluster, &orphan, "commit", "a has it").await.status == 200).await;
    assert_eq!(transfers(&cluster).await, ["after-first-commit"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_forced_outcome_or_this_logs_own_binds_later_ones_and_other_programs_are_left_alone() {
    let mut cluster = bank::open(&[Engine::Postgres; 2], IMPATIENT).await;
    let prepare = async |cluster: &Cluster, name: &str| {
        drop(cluster.direct(1, &format!("BEGIN; PREPARE TRANSACTION '{name}'")).await)
    };
    let committed = cluster.api.transact(&transfer("t", 0, 1, 1)).await.ok()["id"].take();
    let (serial, log) =
        (&committed.as_str().unwrap()["XS-t-".len()..], cluster.api.get("/admin/status").await.ok()["log_id"].take());
    let [ours, theirs] = [log.as_str().unwrap(), "0123456789abcdef"]
        .map(|log| (format!("sw1:{log}:00000000000000aa:{serial}"), json!({"id": format!("{log}:{serial}")})));
    for name in [&ours.0, &theirs.0, "it''s <theirs>"] {
        prepare(&cluster, name).await;
    }
    assert_eq!(cluster.api.problem("old_branch").await["subject"], "b");
    assert_eq!(cluster.api.items("branches?owner=other_program").await[0]["name"], "it's <theirs>");
    let first = cluster.api.get("/admin/branches?limit=2").await.ok();
    assert_eq!(
        cluster.api.items(&format!("branches?after={}", first["next"].as_str().unwrap())).await[0]["owner"],
        "other_program"
    );

    resolve(&cluster, &ours.1, "rollback", "wrong").await.refused(400, "wrong_state", "this server's log says so");
    resolve(&cluster, &ours.1, "commit", "right").await.ok();
    resolve(&cluster, &theirs.1, "rollback", "first").await.ok();
    prepare(&cluster, &theirs.0).await;
    cluster.start().await;
    cluster.api.problem("orphan").await;
    resolve(&cluster, &theirs.1, "commit", "second").await.refused(
        400,
        "wrong_state",
        "an operator has chosen that before",
    );
    assert_eq!(cluster.server(1).prepared().await.len(), 2);
}

fn copy(cluster: &Cluster, from: &str, to: &str) {
    let _ = std::fs::remove_dir_all(cluster.path(to));
    assert!(Command::new("cp").args(["-a", from, to]).current_dir(cluster.folder.path()).status().unwrap().success());
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn an_old_copy_of_the_data_folder_rolls_no_committed_branch_back() {
    let mut cluster = bank::open(&[Engine::Postgres; 2], "").await;
    cluster.signal(rustix::process::Signal::TERM);
    cluster.exit_status().await;
    copy(&cluster, "data", "backup");
    crash_at(&mut cluster, "after-first-commit").await;
    copy(&cluster, "data", "newest");
    copy(&cluster, "backup", "data");
    for arguments in [&["serve"][..], &["serve"], &["serve", "--adopt", "b"]] {
        let (succeeded, output) = cluster.cli(arguments);
        assert!(!succeeded && output.contains("the data folder is an older copy"), "{output}");
    }
    assert_eq!(cluster.server(1).prepared().await.len(), 1);
    copy(&cluster, "newest", "data");
    cluster.start().await;
    assert_eq!(bank::audit(&cluster).await, ["after-first-commit"]);

    cluster.kill();
    copy(&cluster, "backup", "data");
    cluster.start_with(Command::new(binary()).args(["serve", "--adopt", "a", "--adopt", "b"])).await;
    cluster.api.transact(&transfer("adopted", 0, 1, 1)).await.ok();
    cluster.restart().await;
    assert_eq!(bank::audit(&cluster).await, ["adopted", "after-first-commit"]);
}

#[tokio::test]
async fn a_backup_of_a_stopped_server_with_its_shards_restores_whole() {
    let mut cluster = bank::open(&[Engine::Sqlite; 2], "").await;
    let first = cluster.api.try_transact(&transfer("kept", 0, 1, 1), Some("key")).await.unwrap().ok();
    cluster.signal(rustix::process::Signal::TERM);
    cluster.exit_status().await;
    let shell = |script: &str| {
        assert!(Command::new("sh").args(["-ec", script]).current_dir(cluster.folder.path()).status().unwrap().success())
    };
    shell("tar -cf backup.tar data *.db*");
    cluster.start().await;
    cluster.api.transact(&transfer("later", 0, 1, 1)).await.ok();
    cluster.kill();
    assert!(
        Command::new("sh")
            .args(["-ec", "rm -r data *.db*; tar -xf backup.tar"])
            .current_dir(cluster.folder.path())
            .status()
            .unwrap()
            .success()
    );
    cluster.start().await;
    assert_eq!(
        cluster.api.try_transact(&transfer("kept", 0, 1, 1), Some("key")).await.unwrap().ok()["id"],
        first["id"]
    );
    assert_eq!(bank::audit(&cluster).await, ["kept"]);
}

#[tokio::test]
async fn an_old_copy_with_row_images_cannot_be_adopted() {
    let mut cluster = bank::open(&[Engine::Sqlite; 2], "").await;
    crash_at(&mut cluster, "after-decision").await;
    copy(&cluster, "data", "backup");
    cluster.start().await;
    cluster.api.transact(&transfer("later", 0, 1, 1)).await.ok();
    cluster.settle().await;
    cluster.kill();
    copy(&cluster, "backup", "data");
    assert!(cluster.cli(&["serve", "--adopt", "a", "--adopt", "b"]).1.contains("it cannot be adopted"));
    assert_eq!(cluster.direct(0, "SELECT balance FROM accounts WHERE id = 0").await, ["992"]);
}

on_shards!([mariadb]: a_serializable_transaction_that_a_crash_left_prepared_holds_up_no_start);

async fn a_serializable_transaction_that_a_crash_left_prepared_holds_up_no_start(engines: &[Engine]) {
    let (mut cluster, mut request) = (bank::open(engines, "").await, transfer("locked", 0, 1, 1));
    request["isolation"] = json!("serializable");
    cluster.start_at("after-decision=crash").await;
    assert!(cluster.api.try_transact(&request, None).await.is_none());
    cluster.start().await;
    assert_eq!(bank::audit(&cluster).await, ["locked"]);
}
