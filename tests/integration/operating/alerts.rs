//! The problems that the status shows, and the webhook that is told of them.

use crate::harness::bank;
use crate::harness::events::{column, letter_route, webhook};
use crate::harness::open::add;
use crate::harness::operating::IMPATIENT;
use crate::harness::{Answer, Cluster, Engine, Service, eventually};
use serde_json::{Value, json};

#[tokio::test]
async fn stuck_work_is_alerted_until_the_webhook_takes_it_and_then_resolved() {
    let service = Service::start().await;
    service.answer("/alerts", Answer::Status(503));
    let alerts = format!(
        "alerts = {{ webhook = '{}', secret = 'whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw', headers = {{ X-Team = 'db' }} }}",
        service.url("/alerts")
    );
    let mut cluster = bank::open(&[Engine::Sqlite; 2], &format!("{IMPATIENT}{alerts}")).await;
    cluster.api.post("/admin/shards/a/drain", "").await.ok();
    let open = cluster.api.begin(json!({"name": "forgotten"})).await;
    open.sql(&add(1, 0)).await.ok();
    let is_about = |alert: &Value, list: &str| column(&alert[list], "/subject") == json!([open.id]);
    eventually("it is tried again", async || cluster.api.metric("alert_failures_total").await >= 2.0).await;
    service.answer("/alerts", Answer::Status(200));
    service.take();
    service.wait_for("/alerts", 1).await;
    let request = service.take().remove(0);
    let alert: Value = serde_json::from_str(&request.body).unwrap();
    assert!(
        is_about(&alert, "firing") && alert["text"].as_str().unwrap().contains("The transaction forgotten has run"),
        "{alert}"
    );
    assert_eq!(
        (&request.headers["content-type"], &request.headers["x-team"]),
        (&"application/json".parse().unwrap(), &"db".parse().unwrap())
    );
    assert!(request.headers["webhook-signature"].as_bytes().starts_with(b"v1,"));
    tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    assert_eq!(service.take_paths(), "", "it is not repeated within `repeat`");

    cluster.config = cluster.config.replace("{ webhook", "{ repeat = '1ms', webhook");
    cluster.reload().await.ok();
    service.wait_for("/alerts", 2).await;
    open.end("rollback").await.ok();
    eventually("it is resolved", async || service.take_events().iter().any(|alert| is_about(alert, "resolved"))).await;
}

#[tokio::test]
async fn each_state_of_a_subscription_plugin_or_table_that_needs_an_operator_shows() {
    let service = Service::start().await;
    service.answer("/dying", Answer::Status(500));
    service.answer("/failing", Answer::Status(500));
    service.answer("/slow", Answer::Hang);
    let hooks = [
        ("failing", "backoff = '1h'\nmax_backoff = '1h'"),
        ("slow", "timeout = '1h'"),
        ("paused", ""),
        ("dying", "max_attempts = 1"),
    ];
    let hooks = hooks.map(|(name, more)| format!("{}{more}\n", webhook(name, "t", &service))).concat();
    let config = format!(
        "{IMPATIENT}events.max_dead_letters = 2\nalerts.webhook = '{}'\ntables.t = {{ key = 'id', strategy = 'broken' }}\n{hooks}",
        service.url("/alerts")
    );
    let cluster = Cluster::new(&[Engine::Sqlite], &config, "").await;
    std::fs::write(cluster.path("plugins/<!here>.wasm"), "no").unwrap();
    std::fs::write(cluster.path("plugins/broken.wasm"), "(<!here> &").unwrap();
    cluster.api.post("/admin/subscriptions/paused/pause", "").await.ok();
    cluster.api.publish("t", 1, 1).await;
    assert_eq!(cluster.api.problem("dead_letters").await["summary"], "Subscription dying has 1 dead letter.");
    cluster.api.publish("t", 1, 2).await;
    let expected = [
        ("table_waiting", "t"),
        ("subscription_blocked", "dying"),
        ("subscription_failing", "failing"),
        ("subscription_behind", "slow"),
        ("plugin_failed", "broken"),
        ("subscription_paused", "paused"),
    ];
    let shown = async || {
        Vec::from_iter(cluster.api.problems().await.iter().map(|problem| json!([problem["kind"], problem["subject"]])))
    };
    let without_odd = async || json!(Vec::from_iter(shown().await.into_iter().filter(|pair| pair[1] != "<!here>")));
    eventually("all show, the worst first", async || without_odd().await == json!(expected)).await;
    let runbook = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/runbook.md")).unwrap();
    for kind in
        cluster.api.get("/openapi.json").await.ok()["components"]["schemas"]["ProblemKind"]["enum"].as_array().unwrap()
    {
        assert!(runbook.contains(&format!("\n## `{}`\n", kind.as_str().unwrap())), "the runbook lacks {kind}");
    }
    service.wait_for("/alerts", 1).await;
    let alerts = service.take().into_iter().filter(|request| request.uri == "/alerts");
    assert!(
        alerts
            .into_iter()
            .all(|alert| !serde_json::from_str::<Value>(&alert.body).unwrap()["text"].to_string().contains('<'))
    );

    for letter in cluster.api.dead_letters("dying").await {
        cluster.api.delete(&letter_route(&letter, "")).await.ok();
    }
    cluster.api.subscription_once("dying", "state", "active").await;
}
