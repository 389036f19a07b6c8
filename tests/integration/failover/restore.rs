//! Backups and restore points that are taken while the server works.

use super::until_ready;
use crate::harness::Engine::{Postgres, Sqlite};
use crate::harness::bank::{self, transfer};
use crate::harness::traffic::Traffic;
use crate::harness::{Cluster, Nodes, Server, eventually, wasm};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::fs;

/// Keeps the write-ahead log where a restore can read it, as an archive would.
const KEEP_WAL: &str = "-c wal_keep_size=1GB";

/// Replays a server's write-ahead log into its base backup up to the restore point, and puts that in its place.
async fn restore(server: &mut Server, mut backup: Server, name: &str) {
    server.kill();
    fs::remove_file(backup.data().join("standby.signal")).unwrap();
    backup.write("data/recovery.signal", "");
    let wal = server.data().join("pg_wal");
    let target = format!("recovery_target_name = '{name}'\nrecovery_target_action = promote");
    backup.write("data/postgresql.auto.conf", &format!("restore_command = 'cp {}/%f %p'\n{target}", wal.display()));
    backup.port = server.port;
    backup.start().await;
    eventually("the restore has ended", async || backup.run("SELECT pg_is_in_recovery()").await == ["f"]).await;
    *server = backup;
}

fn replace_data_folder(cluster: &Cluster, backup: &Value) {
    fs::remove_dir_all(cluster.path("data")).unwrap();
    fs::rename(cluster.path(backup["folder"].as_str().unwrap()), cluster.path("data")).unwrap();
}

async fn a_whole_restore_keeps_the_total_and_applies_each_resent_key_once(is_shared: bool) {
    let (mut first, mut servers) = (Cluster::prepare(&[Sqlite; 2], bank::TABLES).await, Vec::new());
    for _ in 0..2 + usize::from(is_shared) {
        servers.push(Server::with_options(Postgres, KEEP_WAL).await);
    }
    (first.engines, first.urls) = (vec![Postgres; 2], servers[..2].iter().map(Server::admin_url).collect());
    first.direct_urls = first.urls.clone();
    let mut nodes = if is_shared { Nodes::on_log(first, 2, &servers[2].admin_url()).await } else { vec![first] };
    for node in &mut nodes {
        node.start().await;
    }
    bank::fill(&nodes[0]).await;
    let traffic = Traffic::start(nodes.iter().map(|node| node.api.clone()).collect());
    let backups = Vec::from_iter(servers.iter().map(Server::base_backup));
    traffic.goes_on(40).await;
    let before = traffic.committed();
    let point = nodes[0].api.post("/admin/restore-points", json!({"name": "nightly"})).await.ok();
    assert_eq!((point["log_lsn"].is_string(), point["folder"].is_string()), (is_shared, !is_shared));
    traffic.goes_on(40).await;
    let (sent, after) = (traffic.sent(), traffic.committed());
    drop(traffic);
    nodes.iter_mut().for_each(Cluster::kill);

    for (server, backup) in servers.iter_mut().zip(backups) {
        restore(server, backup, point["name"].as_str().unwrap()).await;
    }
    if !is_shared {
        replace_data_folder(&nodes[0], &point);
    }
    let node = &mut nodes[0];
    node.start().await;
    until_ready(node).await;
    let restored = BTreeSet::from_iter(bank::audit(node).await);
    assert!(restored.is_superset(&before) && !restored.is_superset(&after));
    for (name, body) in &sent {
        node.api.try_transact(body, Some(name)).await.unwrap().ok();
    }
    assert_eq!(BTreeSet::from_iter(bank::audit(node).await), sent.into_iter().map(|(name, _)| name).collect());
    node.api.all_clear().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs database servers: use tests/run"]
async fn a_lone_server_is_restored_whole_from_under_load() {
    a_whole_restore_keeps_the_total_and_applies_each_resent_key_once(false).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs database servers: use tests/run"]
async fn nodes_are_restored_whole_from_under_load() {
    a_whole_restore_keeps_the_total_and_applies_each_resent_key_once(true).await;
}

#[tokio::test]
async fn a_backup_of_the_data_folder_has_the_keys_the_token_and_the_plugins() {
    let mut cluster = bank::open(&[Sqlite; 2], "").await;
    cluster.api.put_plugin("own", wasm::prebuilt("modulo")).await.ok();
    let first = cluster.api.try_transact(&transfer("t", 0, 1, 5), Some("k")).await.unwrap().ok();
    cluster.settle().await;
    let (backup, token) =
        (serde_json::from_str(&cluster.run(&["backup", "--json"])).unwrap(), cluster.api.token.clone());
    let kept = |cluster: &Cluster| {
        BTreeSet::from_iter(cluster.path("data/components").read_dir().unwrap().map(|file| file.unwrap().path()))
    };
    let components = kept(&cluster);
    cluster.kill();
    replace_data_folder(&cluster, &backup);
    assert_eq!(kept(&cluster), components);
    cluster.start().await;
    assert_eq!(cluster.api.token, token);
    assert_eq!(cluster.api.try_transact(&transfer("t", 0, 1, 5), Some("k")).await.unwrap().ok()["id"], first["id"]);
    assert_eq!(bank::audit(&cluster).await, ["t"]);
}

#[tokio::test]
async fn a_backup_that_the_shards_have_outrun_is_not_served() {
    let mut cluster = bank::open(&[Sqlite; 2], "").await;
    assert!(cluster.run(&["restore-point"]).contains("not covered"));
    let backup = cluster.api.post("/admin/backups", "").await.ok();
    cluster.api.transact(&transfer("t", 0, 1, 5)).await.ok();
    cluster.settle().await;
    cluster.kill();
    replace_data_folder(&cluster, &backup);
    cluster.run_failing(&["serve"], "older copy");
    let mut adopting = crate::harness::cli_command(cluster.folder.path());
    cluster.start_with(adopting.args(["serve", "--adopt", "a", "--adopt", "b"])).await;
    assert_eq!(bank::audit(&cluster).await, ["t"]);
}

#[tokio::test]
async fn a_backup_with_a_bad_name_or_folder_is_refused_and_leaves_nothing() {
    let cluster = bank::open(&[Sqlite; 2], "").await;
    for (route, name) in [("backups", "../up"), ("restore-points", "it's"), ("backups", &"long".repeat(11))] {
        cluster.api.post(&format!("/admin/{route}"), json!({"name": name})).await.refused(
            400,
            "invalid_request",
            "not a name",
        );
    }
    assert_eq!(cluster.path("backups").read_dir().into_iter().flatten().count(), 0);
    let _ = fs::remove_dir(cluster.path("backups"));
    fs::write(cluster.path("backups"), "").unwrap();
    cluster.run_failing(&["backup"], "cannot write a backup in");
}
