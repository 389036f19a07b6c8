//! Reading the config again while the server runs.

use crate::harness::bank::{self, TABLES, transfer};
use crate::harness::events::{HURRY, bank_with_handler, handler, publish, webhook};
use crate::harness::{Answer, Cluster, Engine, Service, eventually, sagas};
use rustix::process::Signal;
use serde_json::json;

const SQLITE: &[Engine] = &[Engine::Sqlite; 3];

#[tokio::test]
async fn a_config_with_any_fault_changes_nothing() {
    let service = Service::start().await;
    let old = webhook("old", "t", &service);
    let mut cluster = bank::open(SQLITE, &old).await;
    let good = format!(
        "{TABLES}tokens.new = {{ secret = 'new-secret-0123456789', role = 'app' }}\ntables.fresh = {{ key = 'id', strategy = 'hash' }}\n"
    );
    let admin = format!("tokens.twin = {{ secret = '{}', role = 'app' }}", cluster.api.token);
    for (fault, cause) in [
        ("[[[", "line 8"),
        ("limits.body_byte = 1", "the nearest valid key is `body_bytes`"),
        ("tables.odd = { key = 'id', strategy = 'hahs' }", "there is no strategy `hahs`"),
        ("tables.odd = { key = 'id', strategy = 'range' }", "table `odd`"),
        ("tokens.lost = { secret_file = 'nowhere', role = 'app' }", "cannot read"),
        (&admin, "the same secret as the admin token"),
        ("sagas.types.odd.steps = []", "the saga type `odd`"),
        ("alerts = { webhook = 'http://127.0.0.1:1', headers = { Host = 'x' } }", "the header `Host`"),
        (&format!("{old}backfill = {{ sql = 'SELECT 1' }}"), "has started without a backfill"),
    ] {
        cluster.config = format!("{good}{fault}");
        let refusal = cluster.reload().await.refused(400, "invalid_config", cause);
        assert!(refusal["error"]["message"].as_str().unwrap().starts_with("nothing was changed"));
        cluster.api.with_token("new-secret-0123456789").query("SELECT 1").await.refused(401, "unauthorized", "");
        assert_eq!(
            (cluster.api.listed("tables", "fresh").await, &cluster.api.subscription("old").await["state"]),
            (json!(null), &json!("active"))
        );
    }
    cluster.signal(Signal::HUP);
    cluster.wait_for_log("cannot reload the config").await;
    cluster.config = good;
    cluster.write_config();
    cluster.signal(Signal::HUP);
    cluster.wait_for_log("keys applied: subscriptions, tables.fresh, tokens.new").await;
    eventually("it is audited", async || cluster.api.items("audit?token=SIGHUP").await[0]["outcome"] == "done").await;
}

#[tokio::test]
async fn new_tables_sagas_and_settings_apply_and_no_row_is_stranded() {
    let mut cluster = bank::open(SQLITE, "").await;
    cluster.api.schema("CREATE TABLE notes (id INTEGER)").await.ok();
    cluster.api.sql("INSERT INTO notes VALUES (1), (2)", json!([])).await.ok();
    let open = cluster.api.begin(json!({})).await;
    open.call("execute", json!({"operations": transfer("across", 1, 2, 1)["operations"]})).await.ok();
    cluster.config = format!(
        "{}tables.notes = {{ key = 'id', strategy = 'modulo' }}\ntables.fresh = {{ key = 'id', strategy = 'modulo' }}\ntransactions.timeout = '1s'\n\
         sagas.types.ping.steps = [{{ operation = 'sql', input = {{ commit = [{{ sql = 'SELECT 1' }}] }} }}]",
        TABLES.replacen("modulo", "hash", 1)
    );
    let applied = ["sagas.types", "tables.accounts", "tables.fresh", "tables.notes", "transactions.timeout"];
    assert_eq!(cluster.reload().await.ok(), json!({"applied": applied, "needs_restart": []}));
    open.end("commit").await.ok();
    assert_eq!(cluster.api.items("tables?state=pending").await.len(), 2);
    assert_eq!(cluster.api.rows("SELECT id FROM notes WHERE id = 1").await, json!([[1]]));
    cluster.api.schema("CREATE TABLE fresh (id INTEGER)").await.ok();
    cluster.api.sql("INSERT INTO fresh VALUES (0), (1), (2)", json!([])).await.ok();
    assert_eq!(cluster.on_every_shard("SELECT id FROM fresh").await, [["0"], ["1"], ["2"]]);
    cluster.api.post("/v1/sagas", json!({"type": "ping"})).await.ok();
    cluster
        .api
        .query("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n")
        .await
        .refused(503, "timeout", "1s");
    assert!(cluster.run(&["reload"]).contains("No key was applied"));
    cluster.start().await;
    assert_eq!(cluster.api.rows("SELECT id FROM fresh WHERE id = 2").await, json!([[2]]));
    assert_eq!(bank::audit(&cluster).await, ["across"]);
}

#[tokio::test]
async fn what_needs_a_restart_is_named_and_waits() {
    let mut cluster = Cluster::prepare(SQLITE, "").await;
    let third = cluster.urls.pop();
    cluster.start().await;
    cluster.urls.extend(third);
    cluster.config = "limits.operations = 1\ntables.fresh = { key = 'id', strategy = 'modulo' }\ntokens.new = { secret = 'a-$${secret}-0123456789', role = 'app' }".into();
    assert_eq!(
        cluster.reload().await.ok(),
        json!({"applied": ["tokens.new"], "needs_restart": ["limits.operations", "shards", "tables.fresh"]})
    );
    cluster
        .api
        .with_token("a-${secret}-0123456789")
        .operations([json!({"sql": "SELECT 1"}), json!({"sql": "SELECT 2"})])
        .await
        .ok();
    assert!(cluster.run(&["reload"]).contains("Only a restart applies: limits.operations, shards, tables.fresh"));
    cluster.api.problem("restart_needed").await;
    cluster.restart().await;
    assert_eq!(cluster.api.listed("tables", "fresh").await["shards"], json!(["a", "b", "c"]));
    cluster.api.all_clear().await;
}

#[tokio::test]
async fn a_corrected_grant_mends_a_stuck_saga_and_a_corrected_url_a_subscription() {
    let service = Service::start().await;
    let granted = format!("{TABLES}{HURRY}plugins.http.hosts = ['{}']\n", service.host);
    let mut cluster =
        bank::open(SQLITE, &format!("{}{}", &granted[TABLES.len()..], webhook("hook", "t", &service))).await;
    service.answer("/hook", Answer::Hang);
    service.answer("/undo-one", Answer::Status(400));
    cluster.api.publish("t", 1, "waited").await;
    let saga =
        cluster.api.saga(json!([sagas::call(&service, "one", json!({})), sagas::entry("fails", 0, -5000)])).await.body;
    let id = saga["id"].as_str().unwrap();
    assert_eq!(cluster.api.problem("saga_stuck").await["subject"], id);

    cluster.config = format!("{TABLES}{}", webhook("hook", "t", &service).replace("/hook", "/moved"));
    cluster.reload().await.ok();
    service.wait_for("/moved", 1).await;
    cluster.api.steer(id, "retry", json!({})).await.ok();
    let denied = async || cluster.api.saga_once(id, "stuck").await["stuck"].to_string().contains("hosts");
    eventually("the saga has lost its grant", denied).await;
    service.answer("/undo-one", Answer::Status(200));
    cluster.config = format!("{granted}{}", webhook("late", "t", &service));
    cluster.reload().await.ok();
    service.take();
    cluster.api.publish("t", 1, "new").await;
    cluster.api.drain("late").await;
    assert_eq!(
        (service.take_payloads(), &cluster.api.subscription("hook").await["state"]),
        (json!(["new"]), &json!("removed"))
    );
    cluster.api.steer(id, "retry", json!({})).await.ok();
    cluster.api.saga_once(id, "compensated").await;
    cluster.run(&["events", "forget", "hook"]);
    cluster.api.all_clear().await;
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_handler_that_is_restarted_by_reloads_under_load_applies_each_event_once() {
    let mut cluster = bank_with_handler(SQLITE, &handler("h", "t")).await;
    let (api, base) = (cluster.api.clone(), cluster.config.clone());
    let load = tokio::spawn(async move {
        for round in 0..60 {
            let event = |number: i64| {
                publish("t", number, format!("INSERT INTO ledger VALUES ({number}, '{round}-{number}', 0)"))
            };
            api.operations(Vec::from_iter((0..5).map(event))).await.ok();
        }
    });
    let mut reloads = 0;
    while !load.is_finished() || reloads < 5 {
        reloads += 1;
        cluster.config = format!("{base}concurrency = {}", 1 + reloads % 4);
        assert_eq!(cluster.reload().await.ok()["applied"], json!(["subscriptions"]));
        tokio::time::sleep(std::time::Duration::from_millis(30)).await;
    }
    load.await.unwrap();
    cluster.api.drain("h").await;
    assert_eq!(cluster.api.rows("SELECT count(*), count(DISTINCT transfer) FROM ledger").await, json!([[300, 300]]));
}

#[tokio::test]
async fn a_changed_environment_gives_a_plugin_a_new_version() {
    let mut cluster = Cluster::new(SQLITE, "tables.t = { key = 'id', strategy = 'mine' }\n", "").await;
    cluster.api.put_plugin("mine", crate::harness::wasm::RELEASED.into()).await.ok();
    let base = cluster.config.clone();
    cluster.config = format!("{base}plugins.mine.files = ['nowhere']");
    cluster.reload().await.refused(400, "invalid_config", "plugin `mine`");
    cluster.config = format!("{base}plugins.mine.env.A = 'b'\ntables.u = {{ key = 'id', strategy = 'mine' }}");
    cluster.reload().await.ok();
    let [old, new] = [cluster.api.listed("tables", "t").await, cluster.api.listed("tables", "u").await];
    assert_eq!(
        json!([old["state"], new["state"], new["grants"]]),
        json!(["pending", "active", old["pending"]["grants"]])
    );
}

#[tokio::test]
async fn a_raised_limit_on_dead_letters_unblocks_a_subscription() {
    let service = Service::start().await;
    service.answer("/hook", Answer::Status(500));
    let config = format!("events.max_dead_letters = 1\n{}max_attempts = 1", webhook("hook", "t", &service));
    let mut cluster = Cluster::new(&SQLITE[..1], &config, "").await;
    cluster.api.operations([publish("t", 1, 1), publish("t", 1, 2)]).await.ok();
    cluster.api.subscription_once("hook", "state", "blocked").await;
    cluster.api.subscription_once("hook", "backlog", 1).await;
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    cluster.config = config.replace("letters = 1", "letters = 5");
    assert_eq!(cluster.reload().await.ok()["applied"], json!(["events.max_dead_letters"]));
    cluster.api.subscription_once("hook", "dead_letters", 2).await;
}
