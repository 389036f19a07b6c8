//! Changes of placement for tests to make, and the calls that follow them.

use super::{Api, Cluster, Engine, Reply, eventually};
use serde_json::{Value, json};

/// These tables by `hash` of their keys, each given as `TABLE.KEY`.
pub fn hashed(tables: &[&str], shards: &str) -> String {
    let line = |table: &&str| {
        let (name, key) = table.split_once('.').unwrap();
        format!("tables.{name} = {{ key = '{key}', strategy = 'hash', shards = [{shards}] }}\n")
    };
    tables.iter().map(line).collect()
}

pub const TWO: &str = "'a', 'b'";
pub const THREE: &str = "'a', 'b', 'c'";

/// The table `t`, with the ids below `rows` on the first two shards, and a pending third.
pub async fn about_to_grow(engines: &[Engine], rows: usize) -> Cluster {
    about_to_move(engines, TWO, THREE, rows).await
}

/// The table `t`, with the ids below `rows` on the shards `from`, and a pending change to the shards `to`.
pub async fn about_to_move(engines: &[Engine], from: &str, to: &str, rows: usize) -> Cluster {
    let schema = "CREATE TABLE t (id BIGINT PRIMARY KEY, n BIGINT NOT NULL)";
    let mut cluster = Cluster::new(engines, &hashed(&["t.id"], from), "").await;
    cluster.api.apply(schema).await;
    cluster.api.insert("t", (0..rows).map(|id| format!("({id}, 0)"))).await;
    cluster.change_to(&hashed(&["t.id"], to)).await;
    cluster.api.apply(schema).await;
    cluster
}

impl Api {
    /// As a file that can be run again.
    pub async fn apply(&self, schema: &str) {
        self.post("/admin/schema", json!({"sql": schema, "name": "schema.sql"})).await.ok();
    }

    pub async fn insert(&self, table: &str, rows: impl IntoIterator<Item = String>) {
        for rows in Vec::from_iter(rows).chunks(500) {
            self.sql(&format!("INSERT INTO {table} VALUES {}", rows.join(", ")), json!([])).await.ok();
        }
    }

    pub async fn rebalance(&self, table: &str, body: Value) -> Reply {
        self.post(&format!("/admin/tables/{table}/rebalance"), body).await
    }

    pub async fn steer_rebalance(&self, table: &str, action: &str, body: Value) -> Value {
        self.post(&format!("/admin/tables/{table}/rebalance/{action}"), body).await.ok()
    }

    pub async fn rebalance_once(&self, table: &str, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let mut view = Value::Null;
        eventually(&format!("the rebalancing {what}"), async || {
            view = self.get(&format!("/admin/tables/{table}/rebalance")).await.body;
            holds(&view)
        })
        .await;
        view
    }

    pub async fn rebalanced(&self, table: &str) -> Value {
        let is_over = |view: &Value| view["state"] == "done" || view["error"]["retryable"] == false;
        let view = self.rebalance_once(table, "has ended", is_over).await;
        assert_eq!(view["state"], "done", "{view}");
        view
    }

    /// Slowly, and only until so many rows have moved.
    pub async fn rebalance_partly(&self, table: &str, rows: u64) -> Value {
        self.rebalance_partly_at(40, table, rows).await
    }

    pub async fn rebalance_partly_at(&self, rate: u64, table: &str, rows: u64) -> Value {
        self.rebalance(table, json!({"rows_per_second": rate})).await.ok();
        self.rebalance_once(table, "has moved rows", |view| view["rows_moved"].as_u64() >= Some(rows)).await;
        let view = self.steer_rebalance(table, "pause", json!({})).await;
        assert_eq!(view["state"], "paused");
        view
    }

    pub async fn finish_rebalance(&self, table: &str) -> Value {
        self.rebalance(table, json!({"rows_per_second": 0})).await.ok();
        let view = self.rebalanced(table).await;
        self.assert_placed(table).await;
        view
    }

    pub async fn assert_placed(&self, table: &str) {
        let survey = self.post(&format!("/admin/tables/{table}/check"), "").await.ok()["survey"].take();
        assert_eq!((&survey["rows_to_move"], &survey["unplaceable_rows"]), (&json!(0), &json!(0)), "{survey}");
    }
}

impl Cluster {
    pub async fn change_to(&mut self, config: &str) {
        self.config = config.into();
        self.reload().await.ok();
    }

    pub async fn counts(&self, table: &str) -> Vec<u64> {
        self.on_every_shard(&format!("SELECT count(*) FROM {table}"))
            .await
            .concat()
            .iter()
            .map(|count| count.parse().unwrap())
            .collect()
    }

    /// Asserts that it fails, for this cause.
    #[track_caller]
    pub fn run_failing(&self, arguments: &[&str], cause: &str) -> String {
        let (succeeded, output) = self.cli(arguments);
        assert!(!succeeded && output.contains(cause), "{arguments:?}: {output}");
        output
    }
}
