//! Sagas for tests to run, and the calls that run them.

use super::{Api, Reply, Service, eventually};
use serde_json::{Value, json};

/// Adds to an account and notes it in the ledger, in both directions.
pub fn entry(name: &str, account: i64, amount: i64) -> Value {
    let statements = |amount: i64| {
        json!([
            {"sql": "UPDATE accounts SET balance = balance + $1 WHERE id = $2", "params": [amount, account], "expect_rows": 1},
            // An amount of 7 is noted on the next shard, so that the step spans two.
            {"sql": "INSERT INTO ledger VALUES ($1, $2, $3)", "params": [account + i64::from(amount.abs() == 7), name, amount]},
        ])
    };
    json!({"operation": "sql", "input": {"commit": statements(amount), "rollback": statements(-amount)}})
}

/// Posts to `/NAME`, and to `/undo-NAME` to compensate. `more` has further fields of the step.
pub fn call(service: &Service, name: &str, more: Value) -> Value {
    let input = json!({"commit": {"url": service.url(&format!("/{name}"))}, "rollback": {"url": service.url(&format!("/undo-{name}"))}});
    let mut step = json!({"name": name, "operation": "http", "input": input});
    step.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    step
}

pub fn states(saga: &Value) -> String {
    saga["steps"].as_array().unwrap().iter().map(|step| step["state"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

impl Api {
    pub async fn saga(&self, steps: Value) -> Reply {
        self.post("/v1/sagas", json!({"type": "test", "steps": steps})).await
    }

    /// Gives its id at once.
    pub async fn start_saga(&self, steps: Value) -> String {
        let reply = self.post("/v1/sagas", json!({"type": "test", "steps": steps, "wait": false})).await;
        reply.body["id"].as_str().unwrap_or_else(|| panic!("{}", reply.text)).into()
    }

    pub async fn try_saga(&self, body: &Value, key: &str) -> Option<Reply> {
        self.send(self.posting("/v1/sagas", body).header("idempotency-key", key)).await
    }

    pub async fn saga_once(&self, id: &str, state: &str) -> Value {
        let detail = async || self.get(&format!("/admin/sagas/{id}")).await.ok();
        eventually(&format!("the saga is {state}"), async || detail().await["state"] == state).await;
        detail().await
    }

    pub async fn steer(&self, id: &str, action: &str, body: Value) -> Reply {
        self.post(&format!("/admin/sagas/{id}/{action}"), body).await
    }
}
