//! What a release has stored opens whole in this one.
//!
//! Each `released/stored-*.tar.gz` is the folder that [`leave_work_unfinished`] left with the binary of its day. Never
//! change one. `NEW_FIXTURE=FILE` makes the first test write another.

use crate::harness::bank::{self, transfer};
use crate::harness::events::{bank_with_handler, handler};
use crate::harness::sagas::{entry, states};
use crate::harness::{Cluster, Engine, output_of, wasm};
use serde_json::{Value, json};
use std::path::Path;
use std::process::Command;

/// So that nothing has aged out when a later release opens it.
fn config() -> String {
    let lasting =
        "transactions.key_retention transactions.history_retention sagas.timeout sagas.retention events.retention";
    let lasting = String::from_iter(lasting.split(' ').map(|key| format!("{key} = '3650d'\n")));
    format!(
        "{lasting}sagas.max_attempts = 1000000\nsagas.max_backoff = '200ms'\nplugins.steps.tables = ['*']
        tables.by_plugin = {{ key = 'id', strategy = 'own' }}\ntables.by_hash = {{ key = 'id', strategy = 'hash' }}\n{}",
        handler("h", "t")
    )
}

fn saga() -> Value {
    let mut steps = [entry("saga", 0, -5), entry("saga", 2, 5)];
    steps.iter_mut().for_each(|step| step["operation"] = json!("steps"));
    json!({"type": "stored", "wait": false, "steps": steps})
}

async fn leave_work_unfinished() -> Cluster {
    let mut cluster = bank_with_handler(&[Engine::Sqlite; 3], &config()).await;
    let api = &cluster.api;
    api.put_plugin("own", wasm::prebuilt("modulo")).await.ok();
    api.put_plugin("steps", wasm::prebuilt("sql")).await.ok();
    for table in ["by_plugin", "by_hash"] {
        api.schema(&format!("CREATE TABLE {table} (id BIGINT)")).await.ok();
        api.sql(&format!("INSERT INTO {table} VALUES (1), (2), (3), (4), (5), (6)"), json!([])).await.ok();
    }
    api.try_transact(&transfer("done", 0, 3, 1), Some("done")).await.unwrap().ok();
    api.post("/admin/subscriptions/h/pause", "").await.ok();
    api.publish("t", 1, "INSERT INTO ledger VALUES (4, 'event', 0), (5, 'event', 0)").await;
    api.post("/admin/shards/c/drain", "").await.ok();
    let id = api.try_saga(&saga(), "saga").await.unwrap().body["id"].take();
    let first_step = async || states(&api.saga_once(id.as_str().unwrap(), "running").await).starts_with("completed");
    crate::harness::eventually("the first step has committed", first_step).await;
    cluster.signal(rustix::process::Signal::TERM);
    cluster.exit_status().await;
    cluster.start_at("after-decision=crash").await;
    assert!(cluster.api.try_transact(&transfer("decided", 3, 1, 2), Some("decided")).await.is_none());
    cluster.exit_status().await;
    cluster
}

async fn finish_the_work(cluster: &mut Cluster) {
    cluster.start().await;
    let api = &cluster.api;
    for (name, body) in [("done", transfer("done", 0, 3, 1)), ("decided", transfer("decided", 3, 1, 2))] {
        let resent = api.posting("/v1/transactions", body).header("idempotency-key", name).send().await.unwrap();
        assert_eq!(resent.headers()["idempotent-replayed"], "true", "{name}");
        assert_eq!(api.state_of(&resent.json::<Value>().await.unwrap()["id"]).await, "committed");
    }
    let saga = api.try_saga(&saga(), "saga").await.unwrap().body;
    assert!(saga["state"] == "running" && states(&saga).starts_with("completed"), "{saga}");
    api.post("/admin/shards/c/resume", "").await.ok();
    api.saga_once(saga["id"].as_str().unwrap(), "completed").await;
    api.subscription_once("h", "backlog", 1).await;
    api.post("/admin/subscriptions/h/resume", "").await.ok();
    api.drain("h").await;
    for (table, id) in ["by_plugin", "by_hash"].into_iter().flat_map(|table| (1..=6).map(move |id| (table, id))) {
        assert_eq!(api.rows(&format!("SELECT id FROM {table} WHERE id = {id}")).await, json!([[id]]), "{table}");
    }
    assert_eq!(bank::audit(cluster).await, ["decided", "done", "event", "saga"]);
}

fn tar(cluster: &Cluster, arguments: &[&str]) {
    let (succeeded, output) = output_of(Command::new("tar").current_dir(cluster.folder.path()).args(arguments));
    assert!(succeeded, "{output}");
}

#[tokio::test]
#[ignore = "needs a C compiler for wasm: use tests/run"]
async fn unfinished_work_survives_a_restart() {
    let mut cluster = leave_work_unfinished().await;
    if let Ok(file) = std::env::var("NEW_FIXTURE") {
        let left_out = ["compiled", "granted", "admin-token", "address", "*.log", "*.toml", "*-shm"]
            .map(|name| format!("--exclude={name}"));
        let left_out = Vec::from_iter(left_out.iter().map(String::as_str));
        tar(&cluster, &[&["-czf", &file, "--owner=0", "--group=0", "--numeric-owner"], &left_out[..], &["."]].concat());
    }
    finish_the_work(&mut cluster).await;
}

#[tokio::test]
async fn what_each_release_left_unfinished_is_finished() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/integration/released");
    let files = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path().display().to_string());
    let fixtures = Vec::from_iter(files.filter(|path| path.ends_with(".tar.gz")));
    assert!(!fixtures.is_empty());
    for fixture in fixtures {
        let config = format!("{}plugins.h.tables = ['*']\n{}", bank::TABLES, config());
        let mut cluster = Cluster::prepare(&[Engine::Sqlite; 3], &config).await;
        tar(&cluster, &["-xzf", &fixture, "--no-same-owner"]);
        finish_the_work(&mut cluster).await;
    }
}
