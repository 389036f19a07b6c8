//! The benchmark's table: where it is, its rows, and whether they add up.

use super::work::{Books, OPENING_BALANCE, TURN};
use crate::cli::client::Client;
use crate::error::Code;
use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use serde::Deserialize;
use serde_json::{Value, json};

const TABLE: &str = "CREATE TABLE bench_accounts (id BIGINT PRIMARY KEY, balance BIGINT NOT NULL)";

pub struct Bank {
    pub client: Client,
    pub shards: Vec<String>,
    /// The config shards the table, so the statements need not name their shards.
    pub routed: bool,
}

#[derive(Deserialize)]
struct Rows<T> {
    rows: Vec<T>,
}

impl Bank {
    pub async fn find(client: Client) -> anyhow::Result<Self> {
        let tables: Value = client.get("/admin/tables?after=bench_account&limit=1000").await?.succeeded()?.parse()?;
        let table = tables["tables"]
            .as_array()
            .into_iter()
            .flatten()
            .find(|table| table["name"] == "bench_accounts" && table["kind"] != "single");
        let (shards, routed) = match table {
            Some(table) if table["strategy"] == "modulo" && table["key"] == "id" => (table["shards"].clone(), true),
            Some(_) => (Value::Null, true),
            None => {
                let listed: Value = client.get("/admin/shards?limit=2").await?.succeeded()?.parse()?;
                (json!([listed["shards"][0]["id"], listed["shards"][1]["id"]]), false)
            }
        };
        let shards = serde_json::from_value(shards).ok().filter(|shards: &Vec<String>| shards.len() > 1).context(
            "the benchmark needs two shards or more; if the config has `bench_accounts`, it must be modulo of `id`",
        )?;
        Ok(Self { client, shards, routed })
    }

    async fn on_each_shard(&self, ddl: &str) -> anyhow::Result<()> {
        for shard in &self.shards {
            self.client.post("/admin/schema", &json!({"sql": ddl,  "shard": shard})).await?.succeeded()?;
        }
        Ok(())
    }

    pub async fn open(&self, accounts: i64) -> anyhow::Result<()> {
        for shard in &self.shards {
            // A table of this name is the user's, or another run's. Neither is ours to empty.
            let probe = self
                .client
                .post("/v1/query", &json!({"sql": "SELECT 1 FROM bench_accounts WHERE 1 = 0", "shard": shard}))
                .await?;
            let is_there = probe.error.is_none_or(|error| error.code == Code::PlacementConflict);
            ensure!(!is_there, "shard `{shard}` already has a table `bench_accounts`; drop it first");
        }
        self.on_each_shard(TABLE).await?;
        for (first, shard) in (0..).zip(&self.shards) {
            let rows = (first..accounts).step_by(self.shards.len()).map(|id| format!("({id}, {OPENING_BALANCE})"));
            let sql = format!("INSERT INTO bench_accounts VALUES {}", Vec::from_iter(rows).join(","));
            self.client
                .post("/v1/transactions", &json!({"operations": [{"sql": sql, "shard": shard}]}))
                .await?
                .succeeded()?;
        }
        Ok(())
    }

    pub async fn close(&self) -> anyhow::Result<()> {
        self.on_each_shard("DROP TABLE bench_accounts").await
    }

    /// Reads all balances repeatedly for one turn. Each read must find the opening total.
    pub async fn read_balances(&self, per_second: u32, accounts: i64) -> anyhow::Result<()> {
        let read = async |number| {
            tokio::time::sleep(TURN * number / per_second).await;
            let query = json!({"sql": "SELECT balance FROM bench_accounts"});
            let Rows::<(i64,)> { rows } = self.client.post("/v1/query", &query).await?.succeeded()?.parse()?;
            let excess = rows.iter().map(|(balance,)| balance).sum::<i64>() - accounts * OPENING_BALANCE;
            ensure!(excess == 0, "a read of all balances was off by {excess}");
            Ok(())
        };
        try_join_all((0..per_second).map(read)).await.map(drop)
    }

    pub async fn audit(&self, accounts: i64, books: &Books) -> anyhow::Result<()> {
        let mut found = 0;
        for shard in &self.shards {
            let query = json!({"sql": "SELECT id, balance FROM bench_accounts", "shard": shard});
            let Rows::<(i64, i64)> { rows } = self.client.post("/v1/query", &query).await?.succeeded()?.parse()?;
            for (id, balance) in rows {
                let expected = OPENING_BALANCE + books.get(&id).unwrap_or(&0);
                ensure!(balance == expected, "account {id} on shard `{shard}` has {balance}, and not {expected}");
                found += 1;
            }
        }
        ensure!(found == accounts, "the shards have {found} accounts, and not {accounts}");
        Ok(())
    }
}
