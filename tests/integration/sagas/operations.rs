//! Saga operations from the plugin folder: their data, their grants, their faults and their versions.

use crate::harness::sagas::{call, entry, states};
use crate::harness::{Answer, Cluster, Service, eventually, guests, wasm};
use serde_json::{Value, json};

async fn start(config: &str) -> (Cluster, Service) {
    let (cluster, service) = crate::sagas::steps::start(config).await;
    assert_eq!(cluster.api.put_plugin("op", guests::operation().into()).await.ok()["kinds"], json!(["operation"]));
    (cluster, service)
}

fn order(command: &str) -> Value {
    json!({"operation": "op", "input": command})
}

fn second_version() -> Vec<u8> {
    let mut code = guests::operation().to_vec();
    let position = code.windows(9).position(|window| window == b"version-1").unwrap();
    code[position + 8] = b'2';
    code
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_megabyte_of_rollback_data_comes_back_whole_after_a_kill() {
    let (mut cluster, _) = start("").await;
    cluster.start_at("after-step=crash").await;
    let body = json!({"type": "t", "steps": [order("data 1048576"), order("data 1048577")]});
    assert!(cluster.api.try_saga(&body, "k").await.is_none());
    cluster.start().await;
    let saga = cluster.api.try_saga(&body, "k").await.unwrap().refused(409, "limit_exceeded", "rollback data");
    assert_eq!(states(&saga), "compensated failed");
    let detail = cluster.api.saga_once(saga["id"].as_str().unwrap(), "compensated").await;
    assert!(detail["steps"][0]["rollback_data"].as_str().unwrap().starts_with("AAECAwQF"));
    for blobs in ["data/log/blobs", "data/log/notes/blobs"] {
        assert_eq!(std::fs::read_dir(cluster.path(blobs)).unwrap().count(), 0);
    }
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_plugin_sees_earlier_outputs_and_chooses_the_next_stage() {
    let (cluster, _) = start("").await;
    let saga = cluster.api.saga(json!([order("jump 3"), order("garble"), order("outputs")])).await.ok();
    assert_eq!(
        (&*states(&saga), &saga["steps"][2]["output"]),
        ("completed skipped completed", &json!({"step1": "version-1"}))
    );
    let saga = cluster.api.saga(json!([order("outputs"), order("jump 1")])).await.refused(
        409,
        "invalid_saga",
        "no stage 1 after",
    );
    assert_eq!((&saga["state"], &*states(&saga)), (&json!("failed"), "completed failed"));
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_steps_sql_is_one_transaction_on_its_own_tables() {
    let (cluster, _) = start("plugins.op = { tables = ['accounts'], timeout = '2s' }").await;
    let both = "SELECT * FROM accounts WHERE id = 0;UPDATE accounts SET balance = 1 WHERE id = 1;UPDATE accounts SET balance = 1 WHERE id = 0";
    for (verb, last, code, cause) in [
        ("sql", "trap", "plugin_failed", "unreachable"),
        ("sql", "loop", "timeout", "2s"),
        ("sql", "DELETE FROM ledger", "not_granted", r#"`tables = ["accounts", "ledger"]` under [plugins.op]"#),
        ("sql", "DELETE FROM shardwright_commits", "reserved_name", ""),
        ("sql", "COMMIT", "forbidden_statement", ""),
        ("careless", "UPDATE accounts SET balance = -1 WHERE id = 2", "constraint_violation", ""),
        ("careless", "DELETE FROM ledger", "not_granted", "ledger"),
    ] {
        let step = json!({"operation": "op", "input": format!("{verb} {both};{last}"), "max_attempts": 1});
        assert_eq!(cluster.api.saga(json!([step])).await.refused(409, code, cause)["state"], "failed");
        assert!(cluster.on_every_shard("SELECT id FROM accounts WHERE balance <> 1000").await.concat().is_empty());
    }
    cluster.api.saga(json!([order("garble")])).await.refused(409, "plugin_failed", "not JSON");
    let saga =
        cluster.api.saga(json!([order(&format!("sql {both};SELECT balance FROM accounts WHERE id = 1"))])).await.ok();
    assert_eq!(saga["steps"][0]["output"]["rows"], json!([[1]]));
    assert_eq!(cluster.on_every_shard("SELECT id FROM accounts WHERE balance = 1").await.concat(), ["0", "1"]);
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_plugin_gets_only_its_own_values_and_its_secrets_are_hidden() {
    let (cluster, _) = start("plugins.op = { config.colour = 'teal', secrets.pin = 'swordfish' }").await;
    for (name, cause) in
        [("colour", "teal"), ("pin", "[secret]"), ("token", r#"add `config.token = "value"` under [plugins.op]"#)]
    {
        let reply = cluster.api.saga(json!([order(&format!("blab {name}"))])).await;
        assert!(!reply.text.contains("swordfish"));
        reply.refused(409, "plugin_failed", cause);
    }
    assert!(cluster.log().contains("it is [secret]") && !cluster.log().contains("swordfish"));
    cluster.api.put_plugin("sql", guests::operation().into()).await.refused(
        400,
        "invalid_plugin",
        "built-in operation",
    );
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_saga_stays_on_its_version_until_an_operator_upgrades_it() {
    let (mut cluster, service) = start("").await;
    service.answer("/a", Answer::Hang);
    let old = cluster.api.start_saga(json!([call(&service, "a", json!({})), order("buggy"), entry("t", 99, 1)])).await;
    cluster.api.put_plugin("op", second_version()).await.ok();
    cluster.start().await;
    service.answer("/a", Answer::Status(200));
    assert_eq!(cluster.api.saga_once(&old, "stuck").await["steps"][1]["output"], "version-1");
    assert_eq!(cluster.api.saga(json!([order("")])).await.ok()["steps"][0]["output"], "version-2");
    let first = wasm::digest(guests::operation());
    assert_eq!(cluster.api.listed("plugins", "op").await["sagas"], json!([{"digest": first, "unfinished": 1}]));

    cluster.api.steer(&old, "retry", json!({})).await.ok();
    cluster.api.saga_once(&old, "stuck").await;
    assert!(cluster.cli(&["saga", "resume", &old, "--upgrade"]).0);
    cluster.api.saga_once(&old, "compensated").await;
    eventually("its copy is gone", async || !cluster.path(&format!("data/components/{first}.wasm")).exists()).await;
}

#[tokio::test]
#[ignore = "needs jco: use tests/run"]
async fn wasi_http_reaches_only_granted_hosts_even_through_a_redirect() {
    let (granted, other) = (Service::start().await, Service::start().await);
    let cluster =
        Cluster::new(&[crate::harness::Engine::Sqlite], &format!("plugins.op.hosts = ['{}']", granted.host), "").await;
    cluster.api.put_plugin("op", guests::fetching_operation()).await.ok();
    granted.answer("/near", Answer::Redirect(granted.url("/end")));
    granted.answer("/far", Answer::Redirect(other.url("/end")));
    assert_eq!(
        cluster.api.saga(json!([order(&granted.url("/near"))])).await.ok()["steps"][0]["output"],
        json!({"id": "ch 1/2"})
    );
    for url in [granted.url("/far"), other.url("/end")] {
        cluster.api.saga(json!([order(&url)])).await.refused(
            409,
            "plugin_failed",
            &format!("denied the host `{}`", other.host),
        );
    }
    assert_eq!((&*granted.take_paths(), &*other.take_paths()), ("/near /end /far", ""));
}

#[tokio::test]
async fn an_operation_built_against_a_released_wit_version_still_runs() {
    let cluster = crate::harness::bank::open(&[crate::harness::Engine::Sqlite], "plugins.old.tables = ['*']").await;
    cluster.api.put_plugin("old", include_bytes!("../released/sql-0.1.2.wasm").into()).await.ok();
    let mut step = entry("t", 1, 5);
    step["operation"] = json!("old");
    cluster.api.saga(json!([step])).await.ok();
    assert_eq!(cluster.direct(0, "SELECT balance FROM accounts WHERE id = 1").await, ["1005"]);
}
