//! What a release has stored opens whole in this one.
//!
//! Each `released/stored-*.tar.gz` is the folder that [`leave_work_unfinished`] left with the binary of its day, with
//! a dump of each PostgreSQL database. Never change one. `NEW_FIXTURES=FOLDER` makes the `survives_a_restart` tests
//! write others in place of their restart.

use super::{dump, released};
use crate::harness::bank::{self, transfer};
use crate::harness::database::{direct, free_port};
use crate::harness::events::{HURRY, handler};
use crate::harness::sagas::{entry, states};
use crate::harness::{Cluster, Engine, Nodes, Server, guests, output_of, wasm};
use serde_json::{Value, json};
use std::process::Command;

/// So that nothing has aged out when a later release opens it.
fn config() -> String {
    let lasting =
        "transactions.key_retention transactions.history_retention sagas.timeout sagas.retention events.retention";
    let lasting = String::from_iter(lasting.split(' ').map(|key| format!("{key} = '3650d'\n")));
    format!(
        "{}{HURRY}plugins.h.tables = ['*']\n{lasting}sagas.max_attempts = 1000000\nsagas.max_backoff = '200ms'\nplugins.steps.tables = ['*']
        tables.by_plugin = {{ key = 'id', strategy = 'own' }}\ntables.by_hash = {{ key = 'id', strategy = 'hash' }}\n{}",
        bank::TABLES,
        handler("h", "t")
    )
}

fn saga() -> Value {
    let mut steps = [entry("saga", 0, -5), entry("saga", 2, 5)];
    steps.iter_mut().for_each(|step| step["operation"] = json!("steps"));
    json!({"type": "stored", "wait": false, "steps": steps})
}

/// Three empty shards, and a log in the data folder or in PostgreSQL.
struct Installation {
    name: &'static str,
    cluster: Cluster,
    shared_log: Option<Server>,
}

impl Installation {
    async fn new(name: &'static str) -> Self {
        let engine = if name == "sqlite" { Engine::Sqlite } else { Engine::Postgres };
        let cluster = Cluster::prepare(&[engine; 3], &config()).await;
        if name != "shared-log" {
            return Self { name, cluster, shared_log: None };
        }
        let Nodes { mut all, log } = Nodes::around(cluster, 1).await;
        Self { name, cluster: all.remove(0), shared_log: Some(log) }
    }

    /// Gives the URL of each PostgreSQL database, and the name of its dump.
    fn databases(&self) -> Vec<(String, String)> {
        let shards = self.cluster.urls.iter().enumerate().map(|(shard, url)| (url.clone(), Cluster::id(shard)));
        let all = shards.chain(self.shared_log.iter().map(|log| (log.admin_url(), "log".into())));
        all.filter(|(url, _)| url.starts_with("postgres")).map(|(url, name)| (url, format!("{name}.sql"))).collect()
    }

    fn tar(&self, arguments: &[&str]) {
        let (succeeded, output) = output_of(Command::new("tar").current_dir(&self.cluster.folder).args(arguments));
        assert!(succeeded, "{output}");
    }

    async fn save(&self, folder: &str) {
        for (url, file) in self.databases() {
            dump::save(&url, &self.cluster.path(&file)).await;
        }
        let file = format!("{folder}/stored-{}-new.tar.gz", self.name);
        let left_out = ["compiled", "granted", "admin-token", "address", "*.log", "*.toml", "*-shm"]
            .map(|name| format!("--exclude={name}"));
        let left_out = Vec::from_iter(left_out.iter().map(String::as_str));
        self.tar(&[&["-czf", &file, "--owner=0", "--group=0", "--numeric-owner"], &left_out[..], &["."]].concat());
    }

    async fn load(&self, fixture: &str) {
        self.tar(&["-xzf", fixture, "--no-same-owner"]);
        self.databases().iter().for_each(|(url, file)| dump::load(url, &self.cluster.path(file)));
        if let Some(log) = &self.shared_log {
            // The ports that the dead nodes had may belong to other programs by now.
            let sql = format!(
                r"UPDATE shardwright_log_nodes SET card = regexp_replace(card, '(?<=127.0.0.1:)\d+', '{}', 'g')",
                free_port()
            );
            direct(&log.admin_url(), &sql).await.unwrap();
        }
        for server in &self.cluster.servers {
            assert_eq!(server.prepared().await.len(), 2, "the decided transfer has a branch on two shards");
        }
    }
}

async fn leave_work_unfinished(cluster: &mut Cluster) {
    cluster.start().await;
    bank::fill(cluster).await;
    let api = &cluster.api;
    api.put_plugin("h", guests::handler().into()).await.ok();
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

async fn survives_a_restart(name: &'static str) {
    let mut installation = Installation::new(name).await;
    leave_work_unfinished(&mut installation.cluster).await;
    match std::env::var("NEW_FIXTURES") {
        Ok(folder) => installation.save(&folder).await,
        Err(_) => finish_the_work(&mut installation.cluster).await,
    }
}

async fn finishes_what_each_release_left(name: &'static str) {
    for fixture in released(&format!("stored-{name}-")) {
        let mut installation = Installation::new(name).await;
        installation.load(fixture.to_str().unwrap()).await;
        finish_the_work(&mut installation.cluster).await;
    }
}

#[tokio::test]
#[ignore = "needs a C compiler for wasm: use tests/run"]
async fn unfinished_work_survives_a_restart() {
    survives_a_restart("sqlite").await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn unfinished_work_on_postgres_survives_a_restart() {
    survives_a_restart("postgres").await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn unfinished_work_in_a_shared_log_survives_a_restart() {
    survives_a_restart("shared-log").await;
}

#[tokio::test]
async fn what_each_release_left_unfinished_is_finished() {
    finishes_what_each_release_left("sqlite").await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn what_each_release_left_on_postgres_is_finished() {
    finishes_what_each_release_left("postgres").await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn what_each_release_left_in_a_shared_log_is_finished() {
    finishes_what_each_release_left("shared-log").await;
}
