//! The server against its own OpenAPI spec.

use crate::harness::bank::{self, transfer};
use crate::harness::events::{letter_route, webhook};
use crate::harness::{Answer, Cluster, Engine, Service, output_of, sagas};
use serde_json::json;
use std::process::Command;

/// Leaves one of everything, so that real replies are checked too. Gives each path's parameter.
async fn populate(cluster: &Cluster) -> toml::Table {
    let transaction = cluster.api.transact(&transfer("t", 0, 1, 1)).await.ok()["id"].take();
    let mut step = sagas::entry("s", 0, 1);
    step["input"]["rollback"][0]["expect_rows"] = json!(2);
    let saga = cluster.api.saga(json!([step, sagas::entry("fails", 0, -5000)])).await.body["id"].take();
    let event = cluster.api.chain(&cluster.api.publish("t", 1, 1).await).await["events"][0]["event"]["id"].take();
    cluster.api.subscription_once("hook", "dead_letters", 1).await;
    let letter = letter_route(&cluster.api.dead_letters("hook").await[0], "");
    let known = [
        ("/transactions/", "id", transaction.as_str().unwrap()),
        ("/sagas/", "id", saga.as_str().unwrap()),
        ("/events/", "id", event.as_str().unwrap()),
        ("/dead-letters/", "id", letter.rsplit('/').next().unwrap()),
        ("/subscriptions/", "name", "hook"),
        ("/shards/", "id", "a"),
        ("/admin/tables/", "name", "accounts"),
    ];
    let operations = known
        .map(|(path, name, value)| json!({"include-path-regex": path, "parameters": {format!("path.{name}"): value}}));
    toml::Table::try_from(json!({ "operations": operations })).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs schemathesis: use tests/run"]
async fn schemathesis_finds_nothing() {
    let service = Service::start().await;
    service.answer("/hook", Answer::Status(500));
    let config = format!(
        "tokens.fuzz = {{ secret = 'fuzz-secret-0123456789', role = 'admin' }}\ntransactions.timeout = '2s'\n\
         containers.'shop/orders' = {{ strategy = 'hash' }}\n{}max_attempts = 1",
        webhook("hook", "t", &service)
    );
    let cluster = bank::open(&[Engine::Sqlite; 2], &config).await;
    std::fs::write(cluster.path("known.toml"), populate(&cluster).await.to_string()).unwrap();
    // The shards' ids are short enough to be guessed.
    let elsewhere = "[[operations]]\ninclude-operation-id = 'drain_shard'\nparameters = { 'path.id' = 'nowhere' }";
    std::fs::write(cluster.path("guessed.toml"), elsewhere).unwrap();
    let examples = std::env::var("SCHEMATHESIS_EXAMPLES").unwrap_or("10".into());
    // The run with real ids leaves out the drain, after which other routes would answer 503.
    for (settings, choice) in [
        ("guessed.toml", &[][..]),
        ("known.toml", &["--include-path-regex", "[{]", "--exclude-operation-id", "drain_shard"]),
    ] {
        let mut run = Command::new("schemathesis");
        run.current_dir(cluster.folder.path()).env("NO_PROXY", "*").args([
            "--no-color",
            "--config-file",
            settings,
            "run",
        ]);
        run.arg(format!("http://{}/openapi.json", cluster.api.address))
            .args(["-H", "Authorization: Bearer fuzz-secret-0123456789"]);
        // No schema can say which text is SQL, or which names exist.
        run.args(["--checks", "all", "--exclude-checks", "positive_data_acceptance", "--phases", "coverage,fuzzing"]);
        let (succeeded, output) =
            output_of(run.args(["--generation-deterministic", "--max-examples", &examples]).args(choice));
        assert!(succeeded, "{output}");
    }
    assert!(!cluster.log().contains("panicked"));
}
