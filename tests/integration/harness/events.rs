//! Events for tests to publish, and the calls that follow them.

use super::{Api, Cluster, Reply, Service, bank, eventually, guests};
use serde_json::{Value, json};

/// Retries come quickly.
pub const HURRY: &str = "events.backoff = '10ms'\nevents.max_backoff = '50ms'\n";

pub fn publish(topic: &str, key: impl Into<Value>, payload: impl Into<Value>) -> Value {
    json!({"publish": {"topic": topic, "key": key.into(), "payload": payload.into()}})
}

/// It posts to `/NAME`. Put it last in a config, and add any further keys after it.
pub fn webhook(name: &str, topic: &str, service: &Service) -> String {
    format!("[[subscriptions]]\nname = '{name}'\ntopic = '{topic}'\nwebhook = '{}'\n", service.url(&format!("/{name}")))
}

/// With the plugin `h`, which is `guests/handler.c`.
pub fn handler(name: &str, topic: &str) -> String {
    format!("[[subscriptions]]\nname = '{name}'\ntopic = '{topic}'\nplugin = 'h'\n")
}

/// A bank with the plugin `h`, which may use every table and the topics under `made.`.
pub async fn bank_with_handler(engines: &[super::Engine], config: &str) -> Cluster {
    let cluster =
        bank::open(engines, &format!("{HURRY}plugins.h.tables = ['*']\nplugins.h.topics = ['made.*']\n{config}")).await;
    cluster.api.put_plugin("h", guests::handler().into()).await.ok();
    cluster
}

impl Service {
    /// Also forgets them.
    pub fn take_events(&self) -> Vec<Value> {
        self.take().iter().map(|request| serde_json::from_str(&request.body).unwrap()).collect()
    }

    pub fn take_payloads(&self) -> Value {
        self.take_events().iter().map(|event| event["data"].clone()).collect()
    }
}

impl Api {
    pub async fn operations(&self, operations: impl Into<Value>) -> Reply {
        self.transact(&json!({"operations": operations.into()})).await
    }

    pub async fn publish(&self, topic: &str, key: impl Into<Value>, payload: impl Into<Value>) -> Value {
        self.operations([publish(topic, key, payload)]).await.ok()["id"].take()
    }

    pub async fn delete(&self, path: &str) -> Reply {
        self.send(self.request(reqwest::Method::DELETE, path).bearer_auth(&self.token)).await.unwrap()
    }

    pub async fn subscription(&self, name: &str) -> Value {
        self.get(&format!("/admin/subscriptions/{name}")).await.ok()
    }

    pub async fn subscription_once(&self, name: &str, field: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        eventually(&format!("`{field}` of {name} is {value}"), async || self.subscription(name).await[field] == value)
            .await;
        self.subscription(name).await
    }

    /// Waits until the subscription has finished with all that has committed, and with all that this has set off.
    pub async fn drain(&self, name: &str) {
        let newest = async || self.get("/admin/events?limit=1").await.body["events"][0]["event"]["id"].clone();
        eventually(&format!("{name} has no backlog"), async || {
            let (before, view) = (newest().await, self.get(&format!("/admin/subscriptions/{name}")).await.body);
            view["backlog"] == 0 && view["backfill"]["finished"] != false && newest().await == before
        })
        .await;
    }

    pub async fn chain(&self, id: &Value) -> Value {
        self.get(&format!("/v1/events?correlation_id={}", id.as_str().unwrap())).await.ok()
    }

    pub async fn dead_letters(&self, name: &str) -> Vec<Value> {
        self.get(&format!("/admin/dead-letters?subscription={name}")).await.ok()["dead_letters"]
            .as_array()
            .unwrap()
            .clone()
    }
}

pub fn letter_route(letter: &Value, action: &str) -> String {
    format!("/admin/dead-letters/{}{action}", letter["id"].as_str().unwrap())
}

/// One field of each item.
pub fn column(items: &Value, pointer: &str) -> Value {
    items.as_array().unwrap().iter().map(|item| item.pointer(pointer).cloned().unwrap_or_default()).collect()
}
