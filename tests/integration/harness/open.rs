//! An interactive transaction, from its client's side.

use super::{Api, Reply};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

#[derive(Clone)]
pub struct Open {
    pub api: Api,
    pub id: Value,
}

impl Api {
    pub async fn begin(&self, options: Value) -> Open {
        Open { api: self.clone(), id: self.post("/v1/transactions/begin", options).await.ok()["id"].clone() }
    }
}

pub fn add(account: i64, amount: i64) -> String {
    format!("UPDATE accounts SET balance = balance + {amount} WHERE id = {account}")
}

/// Of a result's first column.
pub fn total(result: &Value) -> i64 {
    result["rows"].as_array().unwrap().iter().map(|row| row[0].as_i64().unwrap()).sum()
}

impl Open {
    pub fn path(&self, call: &str) -> String {
        format!("/v1/transactions/{}/{call}", self.id.as_str().unwrap())
    }

    pub async fn call(&self, call: &str, body: Value) -> Reply {
        self.api.post(&self.path(call), body).await
    }

    pub async fn sql(&self, sql: &str) -> Reply {
        self.call("execute", json!({"operations": [{"sql": sql}]})).await
    }

    /// In the background.
    pub fn launch(&self, sql: String) -> JoinHandle<Reply> {
        let open = self.clone();
        tokio::spawn(async move { open.sql(&sql).await })
    }

    pub async fn balance(&self, account: i64) -> i64 {
        total(&self.sql(&format!("SELECT balance FROM accounts WHERE id = {account}")).await.ok()["results"][0])
    }

    pub async fn savepoint(&self, call: &str, name: &str) -> Reply {
        self.call(call, json!({"savepoint": name})).await
    }

    pub async fn end(&self, call: &str) -> Reply {
        self.api.post(&self.path(call), "").await
    }
}
