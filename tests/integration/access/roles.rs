//! Tokens and roles.

use crate::harness::bank::{self, TABLES};
use crate::harness::events::{HURRY, webhook};
use crate::harness::operating::{APP, IMPATIENT, TOKENS, VIEWER};
use crate::harness::{Answer, Api, Cluster, Engine, Service, cli_command, on_shards, output_of};
use serde_json::{Value, json};
use std::collections::BTreeSet;

/// Each route's method, path and description.
async fn routes(api: &Api) -> Vec<(String, String, Value)> {
    let spec = api.get("/openapi.json").await.ok();
    let methods = |(path, item): (&String, &Value)| {
        Vec::from_iter(
            item.as_object()
                .unwrap()
                .iter()
                .map(|(method, route)| (method.to_uppercase(), path.clone(), route.clone())),
        )
    };
    spec["paths"].as_object().unwrap().iter().flat_map(methods).collect()
}

/// The rules of `docs/access.md`, apart from the code that enforces them.
fn allowed(method: &str, path: &str) -> &'static [&'static str] {
    match (method, path) {
        (_, "/health" | "/ready") => &["nobody", "stranger", "admin", "app", "viewer"],
        (_, "/openapi.json") => &["admin", "app", "viewer"],
        _ if path.starts_with("/v1/") || path.starts_with("/operations/") => &["admin", "app"],
        (_, "/admin/events" | "/admin/subscriptions/{name}/secrets") => &["admin"],
        ("GET", _) | (_, "/admin/route" | "/admin/health") => &["admin", "viewer"],
        _ => &["admin"],
    }
}

#[tokio::test]
async fn every_route_in_the_spec_admits_exactly_its_roles_and_every_action_is_audited() {
    let config = format!("{TOKENS}tokens.ada = {{ secret = 'ada-secret-0123456789', role = 'admin' }}");
    let cluster = Cluster::new(&[Engine::Sqlite], &config, "").await;
    let (routes, mut actions) = (routes(&cluster.api).await, BTreeSet::new());
    assert!(routes.len() > 60, "{}", routes.len());
    let callers = [
        ("nobody", None),
        ("stranger", Some("viewer-secret-012345678")),
        ("viewer", Some(VIEWER)),
        ("app", Some(APP)),
        ("admin", Some("ada-secret-0123456789")),
    ];
    for (method, path, route) in &routes {
        let (allowed, address) = (allowed(method, path), path.replace(['{', '}'], ""));
        assert_eq!(
            route["x-roles"],
            if allowed.contains(&"nobody") { json!(null) } else { json!(allowed) },
            "{method} {path}"
        );
        for (role, token) in callers {
            let request = cluster.api.request(method.parse().unwrap(), &address);
            let response =
                token.into_iter().fold(request, |request, token| request.bearer_auth(token)).send().await.unwrap();
            let (status, text) = (response.status().as_u16(), response.text().await.unwrap());
            match role {
                _ if allowed.contains(&role) => {
                    assert!(
                        ![401, 403, 405, 500].contains(&status) && !text.contains("no such route"),
                        "{role} {method} {path}: {status} {text}"
                    );
                }
                "nobody" | "stranger" => assert_eq!(status, 401, "{role} {method} {path}"),
                _ => assert_eq!(status, 403, "{role} {method} {path}"),
            }
        }
        actions.extend((allowed == ["admin"] && path != "/admin/events").then(|| route["operationId"].to_string()));
    }
    let audited = cluster.api.with_token(VIEWER).items("audit").await;
    assert!(audited.iter().all(|entry| entry["token"] == "ada"));
    assert_eq!(BTreeSet::from_iter(audited.iter().map(|entry| entry["action"].to_string())), actions);
    cluster.api.with_token("").get("/admin/nothing").await.refused(401, "unauthorized", "");
}

on_shards!([postgres]: a_viewer_sees_no_row_data_on_any_route);

async fn a_viewer_sees_no_row_data_on_any_route(engines: &[Engine]) {
    const CANARY: &str = "canary";
    let service = Service::start().await;
    service.answer("/hook", Answer::Status(400));
    let alerts = format!("alerts.webhook = '{}'\n", service.url("/alerts"));
    let hook = webhook("hook", "t", &service).replace("/hook", "/hook?canary");
    let moving = "tables.m = { key = 'id', strategy = 'hash', shards = ['a'] }\n";
    let mut cluster =
        bank::open(engines, &format!("{moving}{TOKENS}{IMPATIENT}{HURRY}{alerts}{hook}max_attempts = 1")).await;
    cluster.direct(0, "CREATE TABLE m (id INT, v TEXT); INSERT INTO m VALUES (1, 'canary')").await;
    cluster.direct(1, "CREATE TABLE m (id INT, v TEXT); CREATE INDEX ON m ((v::int))").await;
    cluster.change_to(&cluster.config.replace("shards = ['a']", "shards = ['b']")).await;
    cluster.run_failing(&["rebalance", "m"], CANARY);
    let bad = json!({"sql": "SELECT CAST($1::text AS integer)", "params": [CANARY]});
    let failed = cluster.api.operations([json!({"sql": "DELETE FROM ledger"}), bad.clone()]).await.refused(
        409,
        "data_error",
        CANARY,
    );
    let step = json!({"operation": "sql", "input": {"commit": [{"sql": "SELECT $1::text", "params": [CANARY]}], "rollback": [bad]}});
    let steps = json!([step, {"operation": "sql", "input": {"commit": [bad]}}]);
    let saga = cluster.api.post("/v1/sagas", json!({"type": "test", "input": CANARY, "steps": steps})).await.body;
    cluster.api.publish("t", CANARY, CANARY).await;
    cluster.api.subscription_once("hook", "dead_letters", 1).await;
    let letter = cluster.api.dead_letters("hook").await.remove(0);
    let secret = cluster.api.get("/admin/subscriptions/hook/secrets").await.ok()["secrets"][0].take();

    let text = async |token: &str, path: &str| {
        let response = cluster.api.request(reqwest::Method::GET, path).bearer_auth(token).send().await.unwrap();
        response.error_for_status().unwrap().text().await.unwrap()
    };
    let mut shown_to_admins = BTreeSet::new();
    for (_, path, _) in routes(&cluster.api)
        .await
        .iter()
        .filter(|(method, path, _)| method == "GET" && allowed(method, path).contains(&"viewer"))
    {
        let (id, name) = match path.split('/').nth(2) {
            Some("transactions") => (&failed["id"], ""),
            Some("sagas") => (&saga["id"], ""),
            Some("dead-letters") => (&letter["id"], ""),
            Some("tables") => (&json!(""), "m"),
            _ => (&json!("a"), "hook"),
        };
        let address = path.replace("{id}", id.as_str().unwrap()).replace("{name}", name);
        let seen = text(VIEWER, &address).await;
        // The last is in the reply of the webhook's receiver.
        for hidden in [CANARY, "rollback_data\":\"", secret.as_str().unwrap(), "s3cret-pw", "ch 1/2"] {
            assert!(!seen.contains(hidden), "{address} shows {hidden}: {seen}");
        }
        shown_to_admins.extend(text(&cluster.api.token, &address).await.contains(CANARY).then(|| path.clone()));
    }
    let with_data = [
        "dead-letters/{id}",
        "rebalances",
        "tables/{name}/rebalance",
        "sagas",
        "sagas/{id}",
        "status",
        "transactions",
        "transactions/{id}",
    ];
    assert_eq!(shown_to_admins, BTreeSet::from(with_data.map(|path| format!("/admin/{path}"))));
    service.wait_for("/alerts", 1).await;
    assert!(service.take().iter().filter(|request| request.uri == "/alerts").all(|alert| !alert.body.contains(CANARY)));
}

#[tokio::test]
async fn tokens_rotate_without_a_restart_or_a_gap() {
    let mut cluster =
        Cluster::prepare(&[Engine::Sqlite], "tokens.shop = { secret_file = 'shop.token', role = 'app' }").await;
    let (old, new, file) = ("old-secret-0123456789", "new-secret-0123456789", cluster.path("shop.token"));
    std::fs::write(&file, format!("\u{feff}{old}\r\n")).unwrap();
    cluster.start().await;
    let open = cluster.api.with_token(old).begin(json!({})).await;
    for (secrets, statuses) in [(format!("{old}\n{new}\n"), [200, 200]), (new.into(), [401, 200])] {
        std::fs::write(&file, secrets).unwrap();
        cluster.reload().await.ok();
        for (token, status) in [old, new].into_iter().zip(statuses) {
            assert_eq!(cluster.api.with_token(token).query("SELECT 1").await.status, status);
        }
    }
    cluster.api.with_token(new).post(&open.path("commit"), "").await.ok();
    cluster.config = format!("{TABLES}tokens.shop = {{ secret = ['{old}', '{new}'], role = 'viewer' }}");
    cluster.reload().await.ok();
    cluster.api.with_token(new).query("SELECT 1").await.refused(403, "forbidden", "`admin` or `app`");
    let as_viewer =
        |command: &str| output_of(cli_command(cluster.folder.path()).env("SHARDWRIGHT_TOKEN", old).arg(command));
    assert!(as_viewer("status").0 && as_viewer("reload").1.contains("which token `shop` lacks"));

    assert!(cluster.run(&["rotate-token"]).contains("no longer works"));
    cluster.api.get("/admin/status").await.refused(401, "unauthorized", "the token is wrong");
    let rotated = std::fs::read_to_string(cluster.path("data/admin-token")).unwrap();
    assert!(!cluster.run(&["audit"]).contains(&rotated) && !cluster.log().contains(&rotated));
    cluster.start().await;
    assert_eq!(cluster.api.token, rotated);
}

#[tokio::test]
async fn the_console_needs_no_token_and_comes_with_its_policy() {
    let cluster = Cluster::new(&[Engine::Sqlite], "", "").await;
    let page = cluster.api.request(reqwest::Method::GET, "/").send().await.unwrap().error_for_status().unwrap();
    let policy = page.headers()["content-security-policy"].to_str().unwrap();
    assert!(
        policy.starts_with("default-src 'none'") && !policy.contains("unsafe") && !policy.contains("http"),
        "{policy}"
    );
    assert!(!page.text().await.unwrap().contains(&cluster.api.token));
    cluster.api.get("/console/%2e%2e%2fmod.rs").await.refused(404, "not_found", "no such file");
}
