//! What an operator does.

use super::{Api, Cluster, Reply, eventually};
use serde_json::Value;

pub const VIEWER: &str = "viewer-secret-0123456789";
pub const APP: &str = "app-secret-0123456789";
pub const TOKENS: &str = "tokens.oncall = { secret = 'viewer-secret-0123456789', role = 'viewer' }\n\
    tokens.shop = { secret = 'app-secret-0123456789', role = 'app' }\n";
/// Problems show at once.
pub const IMPATIENT: &str = "admin.stuck_after = '100ms'\n";

pub fn http_client(trusted: impl IntoIterator<Item = reqwest::Certificate>) -> reqwest::Client {
    #[expect(deprecated, reason = "it is the one provider that is built in")]
    drop(rustls::crypto::ring::default_provider().install_default());
    // The server closes a connection that is idle for 75 seconds. A test that blocks on a long build would not notice.
    let client = reqwest::Client::builder().no_proxy().pool_idle_timeout(std::time::Duration::from_secs(30));
    client.tls_certs_only(trusted).build().unwrap()
}

impl Api {
    pub fn with_token(&self, token: &str) -> Self {
        Self { token: token.into(), ..self.clone() }
    }

    pub async fn items(&self, route: &str) -> Vec<Value> {
        let page = self.get(&format!("/admin/{route}")).await.ok();
        page.as_object().unwrap().values().next().unwrap().as_array().unwrap().clone()
    }

    pub async fn problems(&self) -> Vec<Value> {
        self.get("/admin/status").await.ok()["problems"].as_array().unwrap().clone()
    }

    /// Waits for one of this kind.
    pub async fn problem(&self, kind: &str) -> Value {
        let mut found = None;
        eventually(&format!("there is a problem of the kind {kind}"), async || {
            found = self.problems().await.into_iter().find(|problem| problem["kind"] == kind);
            found.is_some()
        })
        .await;
        found.unwrap()
    }

    pub async fn all_clear(&self) {
        eventually("nothing needs attention", async || self.problems().await.is_empty()).await;
    }

    pub async fn inspect(&self, id: &Value) -> Value {
        self.get(&format!("/admin/transactions/{}", id.as_str().unwrap())).await.ok()
    }

    pub async fn abort(&self, id: &Value) -> Reply {
        self.post(&format!("/admin/transactions/{}/abort", id.as_str().unwrap()), "").await
    }

    pub async fn metrics(&self) -> String {
        let response = self.request(reqwest::Method::GET, "/metrics").bearer_auth(&self.token).send().await.unwrap();
        response.error_for_status().unwrap().text().await.unwrap()
    }

    /// `series` is a name without its prefix, with any labels.
    pub async fn metric(&self, series: &str) -> f64 {
        let (page, start) = (self.metrics().await, format!("shardwright_{series} "));
        let value = page.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("no {series} in:\n{page}")).parse().unwrap()
    }
}

impl Cluster {
    pub async fn reload(&self) -> Reply {
        self.write_config();
        self.api.post("/admin/reload", "").await
    }

    /// What a command that succeeds prints.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        let (succeeded, output) = self.cli(arguments);
        assert!(succeeded, "{arguments:?}: {output}");
        output
    }
}
