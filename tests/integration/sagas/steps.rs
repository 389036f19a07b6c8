//! What a saga does: its order, its values, its failures, and what is refused.

use crate::harness::Engine::Sqlite;
use crate::harness::sagas::{call, entry, states};
use crate::harness::{Answer, Cluster, Engine, Service, bank, eventually, on_shards};
use serde_json::{Value, json};

pub async fn start(config: &str) -> (Cluster, Service) {
    let service = Service::start().await;
    let grant = format!(
        "sagas.backoff = '5ms'\nplugins.http = {{ hosts = ['{}'], secrets.token = 'hunter2' }}\n",
        service.host
    );
    (bank::open(&[Sqlite; 3], &(grant + config)).await, service)
}

async fn balances(cluster: &Cluster) -> Vec<String> {
    cluster.on_every_shard("SELECT balance FROM accounts WHERE id < 3").await.concat()
}

on_shards!([sqlite, mixed]: a_saga_completes_or_is_undone_and_gives_the_original_error);

async fn a_saga_completes_or_is_undone_and_gives_the_original_error(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let done = cluster.api.saga(json!([entry("t", 0, -7), entry("t", 1, 3), entry("t", 2, 4)])).await.ok();
    assert_eq!((&done["state"], &done["steps"][0]["output"][0]), (&json!("completed"), &json!({"rows_affected": 1})));
    assert_eq!(cluster.api.get(&format!("/v1/sagas/{}", done["id"].as_str().unwrap())).await.ok(), done);

    let undone =
        cluster.api.saga(json!([entry("u", 0, 7), entry("u", 2, 1), entry("u", 1, -5000), entry("u", 0, 1)])).await;
    let undone = undone.refused(409, "constraint_violation", "");
    assert_eq!((&undone["state"], &undone["error"]["step"]), (&json!("compensated"), &json!("step3")));
    assert_eq!(states(&undone), "compensated compensated failed skipped");
    let failed =
        cluster.api.saga(json!([entry("v", 99, 1), entry("v", 0, 1)])).await.refused(409, "unexpected_row_count", "");
    assert_eq!(failed["state"], "failed");
    assert_eq!(balances(&cluster).await, ["993", "1003", "1004"]);
    cluster.settle().await;
}

#[tokio::test]
async fn a_type_in_the_config_binds_its_input_and_earlier_outputs() {
    let (cluster, _) = start(
        r#"sagas.types.sweep.steps = [
            { name = "read", operation = "sql", input.commit = [{ sql = "SELECT balance FROM accounts WHERE id = $1", params = [{ "$ref" = "input.account" }] }] },
            { operation = "sql", input.commit = [{ sql = "INSERT INTO ledger VALUES (0, $1, $2 + $3)", params = [{ "$ref" = "input.note" }, { "$ref" = "steps.read.0.rows.0.0" }, { "$ref" = "input.big", default = 0 }] }] },
        ]"#,
    )
    .await;
    let input = r#"{"account": 1, "note": "'); DROP TABLE ledger; --", "big": 9007199254740993}"#;
    let (succeeded, output) = cluster.cli(&["saga", "start", "sweep", input]);
    assert!(succeeded && output.contains("is completed"), "{output}");
    assert_eq!(
        cluster.direct(0, "SELECT transfer, amount FROM ledger").await,
        ["'); DROP TABLE ledger; -- 9007199254741993"]
    );
    assert!(cluster.cli(&["check"]).1.contains("sweep"));
    cluster.api.post("/v1/sagas", json!({"type": "sweep", "input": {"account": 1}})).await.refused(
        400,
        "invalid_saga",
        "input.note",
    );
}

#[tokio::test]
async fn values_are_escaped_in_urls_and_refused_in_headers() {
    let (cluster, service) = start("").await;
    let value = json!({"$ref": "input"});
    let request = json!({"method": "put", "url": service.url("/p?k=1"), "path": [value], "query": {"q": value}, "body": [value], "secret_headers": {"X-Token": "token"}});
    let undo = json!({"url": service.url("/refunds"), "path": [{"$ref": "steps.pay.body.id"}]});
    let steps = json!([{"name": "pay", "operation": "http", "input": {"commit": request, "rollback": undo}}, entry("x", 99, 1)]);
    let run = async |input: &str, steps: &Value| {
        cluster.api.post("/v1/sagas", json!({"type": "t", "input": input, "steps": steps})).await
    };
    assert_eq!(run("../a?b&c#\"", &steps).await.body["state"], "compensated");
    let [sent, undone] = &service.take()[..] else { panic!() };
    assert_eq!((sent.method.as_str(), &*sent.uri), ("PUT", "/p/..%2Fa%3Fb%26c%23%22?k=1&q=..%2Fa%3Fb%26c%23%22"));
    assert_eq!((&*sent.body, &sent.headers["x-token"]), (r#"["../a?b&c#\""]"#, &"hunter2".parse().unwrap()));
    assert_eq!(
        (&*undone.uri, &undone.headers["compensates"]),
        ("/refunds/ch%201%2F2", &sent.headers["idempotency-key"])
    );

    run("..", &steps).await.refused(409, "plugin_failed", "cannot be a part of a path");
    let header =
        json!([{"operation": "http", "input": {"commit": {"url": service.url("/"), "headers": {"x-note": value}}}}]);
    run("a\r\nx-admin: 1", &header).await.refused(409, "plugin_failed", "not valid");
    assert!(service.take().is_empty());
}

#[tokio::test]
async fn a_stage_runs_at_once_and_compensation_goes_by_priority_and_then_backwards() {
    let (cluster, service) = start("").await;
    service.answer("/a", Answer::Hang);
    service.answer("/e", Answer::Status(402));
    let step = |name, more| call(&service, name, more);
    let steps = json!([
        step("c", json!({"stage": 5})),
        step("a", json!({"stage": 1})),
        step("b", json!({"stage": 1, "rollback_priority": 1})),
        step("d", json!({"compensate": false})),
        step("e", json!({})),
    ]);
    let id = cluster.api.start_saga(steps).await;
    let shown = async || states(&cluster.api.get(&format!("/v1/sagas/{id}")).await.ok());
    eventually("b ends while a runs", async || shown().await == "pending running completed pending pending").await;
    service.wait_for("/a", 1).await;
    assert_eq!(service.take().len(), 2);
    service.answer("/a", Answer::Status(200));
    let saga = cluster.api.saga_once(&id, "compensated").await;
    assert_eq!(service.take_paths(), "/c /d /e /undo-b /undo-c /undo-a");
    assert!(saga["error"]["message"].as_str().unwrap().contains("answered 402"));
}

#[tokio::test]
async fn conditions_and_jumps_choose_the_steps() {
    let (cluster, service) = start("").await;
    let steps = json!([
        call(&service, "gift", json!({"when": {"$ref": "input.gift"}})),
        call(&service, "post", json!({"when": {"$ref": "input.by", "equals": "post"}, "next_stage": 4})),
        call(&service, "courier", json!({})),
        call(&service, "plain", json!({"when": {"$ref": "steps.gift", "not": true}, "next_stage": "end"})),
        call(&service, "card", json!({})),
    ]);
    for (input, paths) in
        [(json!({"gift": true, "by": "post"}), "/gift /post /card"), (json!({"gift": false}), "/courier /plain")]
    {
        let saga = cluster.api.post("/v1/sagas", json!({"type": "t", "input": input, "steps": steps})).await.ok();
        assert_eq!((&*service.take_paths(), states(&saga).contains("pending")), (paths, false));
    }
}

#[tokio::test]
async fn a_condition_compares_nulls_and_numbers_by_value() {
    let (cluster, _) = start("").await;
    for (equals, input, state) in [
        ("null", "null", "completed"),
        ("null", "\"x\"", "skipped"),
        ("1", "1.0", "completed"),
        ("1", "\"1\"", "skipped"),
    ] {
        let step = format!(
            r#"{{"operation": "sql", "input": {{"commit": [{{"sql": "SELECT 1"}}]}}, "when": {{"$ref": "input", "equals": {equals}}}}}"#
        );
        let saga = cluster
            .api
            .post("/v1/sagas", format!(r#"{{"type": "t", "input": {input}, "steps": [{step}]}}"#))
            .await
            .ok();
        assert_eq!(states(&saga), state, "{input} equals {equals}");
    }
}

#[tokio::test]
async fn a_step_does_nothing_that_its_compensation_could_not_undo() {
    let (cluster, service) = start("").await;
    let mut pay = call(&service, "pay", json!({"max_attempts": 1}));
    pay["input"]["rollback"]["path"] = json!([{"$ref": "input"}]);
    cluster.api.post("/v1/sagas", json!({"type": "t", "input": "", "steps": [pay]})).await.refused(
        409,
        "plugin_failed",
        "path",
    );
    let mut debit = entry("t", 0, -5);
    debit["input"]["rollback"][0]["params"][0] = json!({"$ref": "steps.step1.0.nothing"});
    assert_eq!(cluster.api.saga(json!([debit])).await.refused(409, "invalid_saga", "no value at")["state"], "failed");
    assert_eq!((&*service.take_paths(), &*balances(&cluster).await[0]), ("", "1000"));

    // After an unknown outcome there is no output, and nothing is made up for it.
    service.answer("/pay", Answer::Status(500));
    pay["input"]["rollback"]["path"] = json!([{"$ref": "steps.pay.body.id"}]);
    assert_eq!(cluster.api.saga(json!([pay])).await.body["state"], "stuck");
    pay["input"]["rollback"]["path"][0]["default"] = json!("unknown");
    assert_eq!(cluster.api.saga(json!([pay])).await.body["state"], "compensated");
    pay["input"].as_object_mut().unwrap().remove("rollback");
    assert_eq!(cluster.api.saga(json!([pay])).await.body["state"], "failed");
    assert_eq!(service.take_paths(), "/pay /pay /undo-pay/unknown /pay");
}

#[tokio::test]
async fn a_service_that_hangs_holds_up_no_other_type_of_saga() {
    let (mut cluster, service) = start("sagas.step_timeout = '1h'").await;
    service.answer("/slow", Answer::Hang);
    service.answer("/other", Answer::Hang);
    for _ in 0..140 {
        cluster.api.start_saga(json!([call(&service, "slow", json!({}))])).await;
    }
    let other = json!({"type": "other", "wait": false, "steps": [call(&service, "other", json!({}))]});
    let other = cluster.api.post("/v1/sagas", other).await.body["id"].as_str().unwrap().to_owned();
    cluster.kill();
    service.answer("/other", Answer::Status(200));
    cluster.start().await;
    cluster.api.saga_once(&other, "completed").await;
}

#[tokio::test]
async fn a_retry_keeps_its_key_and_one_that_hangs_is_timed_out() {
    let (cluster, service) = start("sagas.max_attempts = 1000\nsagas.max_backoff = '20ms'").await;
    service.answer("/a", Answer::Status(503));
    let id = cluster
        .api
        .start_saga(json!([call(&service, "a", json!({"timeout_ms": 1000})), call(&service, "b", json!({}))]))
        .await;
    service.wait_for("/a", 2).await;
    service.answer("/a", Answer::Hang);
    let timed_out =
        async || cluster.api.get(&format!("/v1/sagas/{id}")).await.ok()["steps"][0]["error"]["code"] == "timeout";
    eventually("an attempt times out", timed_out).await;
    service.answer("/a", Answer::Status(200));
    let saga = cluster.api.saga_once(&id, "completed").await;
    let mut keys: Vec<_> = service.take().iter().map(|request| request.headers["idempotency-key"].clone()).collect();
    assert!(keys.len() >= 5 && saga["steps"][0]["attempts"].as_array().unwrap().len() >= 4);
    keys.dedup();
    assert_eq!(keys.len(), 2);
}

#[tokio::test]
async fn a_step_is_compensated_if_its_outcome_is_unknown_and_not_if_it_was_refused() {
    let (cluster, service) = start("").await;
    let steps = json!([entry("t", 0, -5), call(&service, "pay", json!({"max_attempts": 2}))]);
    for (answer, code, paths) in [
        (Answer::Hang, "timeout", "/pay /undo-pay"),
        (Answer::Status(500), "plugin_unavailable", "/pay /pay /undo-pay"),
        (Answer::Redirect(service.url("/elsewhere")), "plugin_failed", "/pay /undo-pay"),
        (Answer::Status(429), "plugin_unavailable", "/pay /pay"),
        (Answer::Status(402), "plugin_failed", "/pay"),
    ] {
        let timeout = if matches!(answer, Answer::Hang) { 4000 } else { 60_000 };
        service.answer("/pay", answer);
        let saga = cluster.api.post("/v1/sagas", json!({"type": "t", "steps": steps, "timeout_ms": timeout})).await;
        assert_eq!((&saga.refused(409, code, "")["state"], &*service.take_paths()), (&json!("compensated"), paths));
    }
    assert_eq!(balances(&cluster).await, ["1000"; 3]);
}

#[tokio::test]
async fn a_key_starts_one_saga_until_that_is_purged() {
    let (mut cluster, _) = start("").await;
    let body = json!({"type": "t", "steps": [entry("t", 0, 5)]});
    let replies = futures_util::future::join_all((0..8).map(|_| cluster.api.try_saga(&body, "k"))).await;
    let ids: std::collections::BTreeSet<_> =
        replies.into_iter().map(|reply| reply.unwrap().ok()["id"].to_string()).collect();
    assert_eq!((ids.len(), &*balances(&cluster).await[0]), (1, "1005"));
    let other = json!({"type": "t", "steps": [entry("t", 0, 6)]});
    cluster.api.try_saga(&other, "k").await.unwrap().refused(422, "idempotency_key_reused", "different saga");

    cluster.config += "sagas.retention = '1ms'";
    cluster.start().await;
    eventually("it is purged", async || cluster.api.get("/admin/sagas").await.ok()["sagas"] == json!([])).await;
    cluster.api.get(&format!("/v1/sagas/{}", ids.first().unwrap().trim_matches('"'))).await.refused(
        404,
        "not_found",
        "retention",
    );
    cluster.api.try_saga(&other, "k").await.unwrap().ok();
}

#[tokio::test]
async fn a_bad_saga_is_refused_before_any_step_runs() {
    let (cluster, service) = start("plugins.sql.tables = ['Accounts', 'ledger']").await;
    let sql = |statement: Value| json!({"operation": "sql", "input": {"commit": [statement]}});
    let http = |request: Value| json!({"operation": "http", "input": {"commit": request}});
    let (reference, with) = (json!({"$ref": "input"}), |more| call(&service, "b", more));
    for (step, code, cause) in [
        (json!({"operation": "nope"}), "unknown_operation", "`nope`"),
        (json!({"operation": "hash"}), "unknown_operation", "`hash`"),
        (json!({"operation": "sql", "stge": 1}), "invalid_request", "stge"),
        (json!({"operation": "sql", "input": {"comit": []}}), "invalid_saga", "comit"),
        (sql(json!({"sql": "SELEC 1"})), "invalid_sql", "step `step2`"),
        (sql(json!({"sql": "SELECT $1"})), "parameter_count", "takes 1"),
        (
            sql(json!({"sql": "SELECT * FROM accounts WHERE id IN (SELECT id FROM secrets)"})),
            "not_granted",
            r#"tables = ["Accounts", "ledger", "secrets"]"#,
        ),
        (sql(json!({"sql": reference})), "invalid_saga", "expected a string"),
        (sql(reference.clone()), "invalid_saga", "$ref"),
        (http(json!({"url": reference})), "invalid_saga", "expected a string"),
        (http(json!({"url": service.url("/"), "headers": reference})), "invalid_saga", "written out"),
        (http(json!({"url": "http://127.0.0.1:9/"})), "not_granted", r#""127.0.0.1:9"]` under [plugins.http]"#),
        (http(json!({"url": format!("http://{}@127.0.0.1:9/", service.host)})), "not_granted", "no user name"),
        (http(json!({"url": service.url("/"), "query": reference})), "invalid_saga", "written out"),
        (http(json!({"url": service.url("/"), "headers": {"host": "x"}})), "invalid_saga", "cannot set `host`"),
        (http(json!({"url": service.url("/"), "body": {"$ref": "steps.step2"}})), "invalid_saga", "its own output"),
        (sql(json!(["SELECT 1", [], null, reference])), "invalid_saga", "expected a string"),
        (sql(json!({"sql": "SELECT 1", "shard": "z"})), "unknown_shard", "`z`"),
        (
            sql(json!({"sql": "WITH \"SECRETS\" AS (SELECT 1) SELECT * FROM secrets", "shard": "a"})),
            "not_granted",
            "WITH",
        ),
        (sql(json!({"sql": "SELECT name FROM dbstat('main')"})), "not_granted", "dbstat"),
        (with(json!({"name": "a"})), "invalid_saga", "two steps"),
        (with(json!({"name": "a.b"})), "invalid_saga", "letters"),
        (with(json!({"next_stage": 1})), "invalid_saga", "no stage 1 after"),
        (with(json!({"stage": 1, "when": {"$ref": "steps.a"}})), "invalid_saga", "earlier stage"),
        (with(json!({"timeout_ms": 0})), "invalid_request", "timeout_ms"),
        (with(json!({"input": "x".repeat(1 << 20)})), "limit_exceeded", "its input"),
    ] {
        cluster.api.saga(json!([call(&service, "a", json!({})), step])).await.refused(400, code, cause);
    }
    let steps = json!([call(&service, "a", json!({}))]);
    for (body, code, cause) in [
        (json!({"type": "t"}), "invalid_saga", "no saga type `t`"),
        (json!({"type": "t", "steps": []}), "invalid_saga", "1 to 100 steps"),
        (json!({"type": "t", "steps": steps, "input": "x".repeat(1 << 20)}), "limit_exceeded", "saga's input"),
        (json!({"type": "t", "steps": steps, "wait": "long"}), "invalid_request", "`wait`"),
    ] {
        cluster.api.post("/v1/sagas", body).await.refused(400, code, cause);
    }
    assert!(service.take().is_empty() && cluster.api.get("/admin/sagas").await.ok()["sagas"] == json!([]));
}
