//! Finding the primary among a url's hosts, and following it.

use super::until_ready;
use crate::harness::Engine::{self, MariaDb, Postgres, Sqlite};
use crate::harness::Replication::{Asynchronous, Synchronous};
use crate::harness::bank::{self, transfer};
use crate::harness::open::add;
use crate::harness::{Cluster, Link, Pair, eventually, on_shards};
use serde_json::json;

on_shards!([postgres, mariadb]: a_demoted_primary_gets_no_commit_and_is_not_ready, a_decided_branch_is_finished_on_the_promoted_standby);

async fn until_primary_is(cluster: &Cluster, pair: &Pair) {
    eventually("the shard is served by the new primary", async || {
        let shard = cluster.api.get("/admin/shards/a").await.ok();
        shard["state"] == "up" && shard["primary"] == format!("127.0.0.1:{}", pair.primary.port)
    })
    .await;
}

async fn a_demoted_primary_gets_no_commit_and_is_not_ready(engines: &[Engine]) {
    let mut pair = Pair::new(engines[0], Asynchronous).await;
    let mut cluster = pair.bank("").await;
    assert!(cluster.run(&["check"]).contains(&format!("whose primary is 127.0.0.1:{}", pair.primary.port)));
    let open = cluster.api.begin(json!({})).await;
    open.sql(&add(0, 5)).await.ok();
    if engines[0] == Postgres {
        pair.primary.reload_with("default_transaction_read_only", "on").await;
        cluster.api.problem("shard_down").await;
    } else {
        // The commit comes before any probe can have noticed, and its user may write despite the setting.
        pair.primary.run("SET GLOBAL read_only = ON").await;
    }
    assert_eq!(open.end("commit").await.refused(503, "shard_unavailable", "")["state"], "rolled_back");
    cluster.api.problem("shard_down").await;
    assert_eq!(cluster.api.get("/ready").await.status, 503);
    cluster.api.transact(&transfer("refused", 0, 2, 1)).await.refused(
        503,
        "shard_unavailable",
        "no host is the primary",
    );
    assert_eq!(cluster.direct(0, "SELECT balance FROM accounts WHERE id = 0").await, ["1000"]);

    pair.catch_up().await;
    pair.promote().await;
    if engines[0] == Postgres {
        pair.primary.reload_with("default_transaction_read_only", "off").await;
    }
    pair.serve(&mut cluster, 0);
    until_primary_is(&cluster, &pair).await;
    cluster.api.transact(&transfer("t", 0, 1, 1)).await.ok();
    assert_eq!(bank::audit(&cluster).await, ["t"]);
}

async fn a_decided_branch_is_finished_on_the_promoted_standby(engines: &[Engine]) {
    let mut pair = Pair::new(engines[0], Synchronous).await;
    let mut cluster = pair.bank("").await;
    cluster.start_at("after-decision=pause").await;
    let request = cluster.api.launch(transfer("t", 0, 1, 100), None);
    cluster.wait_for_log("paused at failpoint").await;
    pair.fail_over().await;
    pair.serve(&mut cluster, 0);
    until_primary_is(&cluster, &pair).await;
    cluster.signal(rustix::process::Signal::USR1);
    assert_eq!(request.await.unwrap().unwrap().ok()["pending_shards"], json!(["a"]));
    assert_eq!(bank::audit(&cluster).await, ["t"]);
    assert!(pair.primary.prepared().await.is_empty());
    cluster.api.all_clear().await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_promotion_is_followed_while_the_old_primary_hangs_or_still_takes_writes() {
    let mut pair = Pair::new(Postgres, Asynchronous).await;
    let mut cluster = pair.bank("").await;
    let link = Link::before(pair.primary.port, &mut cluster.urls[0]).await;
    cluster.start().await;
    until_ready(&cluster).await;
    pair.catch_up().await;
    link.freeze(true);
    let request = cluster.api.launch(transfer("waiting", 0, 1, 1), None);
    pair.promote().await;
    pair.serve(&mut cluster, 0);
    request.await.unwrap().unwrap().ok();

    // The old primary is on an earlier timeline, which also counts for a server that has just started.
    link.freeze(false);
    cluster.start().await;
    until_primary_is(&cluster, &pair).await;
    cluster.api.transact(&transfer("later", 0, 1, 1)).await.ok();
    assert_eq!(bank::audit(&cluster).await, ["later", "waiting"]);

    pair.primary.kill();
    cluster.api.transact(&transfer("refused", 0, 2, 1)).await.refused(503, "shard_unavailable", "has been promoted");
    pair.primary.start().await;
    assert_eq!(bank::audit(&cluster).await, ["later", "waiting"]);
    assert!(!cluster.log().contains("lost commits"));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_writable_replica_is_passed_over_and_two_primaries_are_refused() {
    let mut pair = Pair::new(MariaDb, Asynchronous).await;
    pair.standby.run("SET GLOBAL read_only = OFF").await;
    let mut cluster = pair.bank("").await;
    until_primary_is(&cluster, &pair).await;
    pair.catch_up().await;
    pair.promote().await;
    cluster.api.problem("shard_down").await;
    cluster.api.transact(&transfer("t", 0, 2, 1)).await.refused(503, "shard_unavailable", "take writes");
    pair.standby.kill();
    pair.serve(&mut cluster, 0);
    until_primary_is(&cluster, &pair).await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_read_only_shard_may_be_a_standby() {
    let pair = Pair::new(Postgres, Asynchronous).await;
    let mut cluster = pair.bank("").await;
    cluster.kill();
    pair.catch_up().await;
    (cluster.urls[0], cluster.shard_settings) = (pair.standby.url("shard"), vec!["read_only = true"]);
    cluster.start().await;
    until_ready(&cluster).await;
    assert_eq!(cluster.api.rows("SELECT count(*) FROM accounts").await, json!([[bank::ACCOUNTS]]));
}

#[tokio::test]
async fn a_url_whose_hosts_are_all_down_names_each() {
    let mut cluster = Cluster::prepare(&[Sqlite], "").await;
    let [one, other] = [(); 2].map(|()| format!("127.0.0.1:{}", crate::harness::database::free_port()));
    cluster.urls[0] = format!("postgres://app:hunter2@{one},{other}/shop");
    let output = cluster.run_failing(&["check"], "no host is the primary");
    assert!(
        output.contains(&format!("({one}: "))
            && output.contains(&format!("; {other}: "))
            && !output.contains("hunter2")
    );
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn clean_up_is_replicated_as_rows_unless_the_server_logs_only_statements() {
    let pair = Pair::new(MariaDb, Asynchronous).await;
    let mut cluster = pair.bank("").await;
    let events = pair.primary.run("SHOW BINLOG EVENTS").await;
    let deletes = Vec::from_iter(events.windows(4).filter(|cells| cells[3].contains("DELETE shardwright_commits")));
    assert!(!deletes.is_empty() && deletes.iter().all(|cells| cells[0] == "Annotate_rows"), "{deletes:?}");
    pair.primary.run("SET GLOBAL binlog_format = STATEMENT").await;
    cluster.start().await;
    cluster.api.transact(&transfer("t", 0, 1, 1)).await.ok();
    assert_eq!(bank::audit(&cluster).await, ["t"]);
}
