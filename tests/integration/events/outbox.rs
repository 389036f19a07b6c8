//! An event exists if and only if its transaction commits, on a shard that the transaction has anyway.

use crate::harness::events::{HURRY, column, publish, webhook};
use crate::harness::open::add;
use crate::harness::{Cluster, Engine, Service, bank, eventually, on_shards};
use rustix::process::Signal;
use serde_json::{Value, json};

const TRACE: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

async fn start(engines: &[Engine], config: &str) -> (Cluster, Service) {
    let service = Service::start().await;
    (bank::open(engines, &format!("{HURRY}{config}\n{}", webhook("all", "*", &service))).await, service)
}

fn adding(account: i64) -> Value {
    json!({"sql": add(account, 1)})
}

on_shards!([sqlite, postgres, mariadb]: an_event_commits_and_rolls_back_with_its_transaction, an_interactive_transaction_publishes_what_its_savepoints_leave);
on_shards!([sqlite, mixed]: a_crash_keeps_an_event_exactly_if_it_keeps_its_rows, a_saga_step_publishes_once_in_each_direction);
on_shards!([postgres, mariadb]: a_late_commit_is_not_skipped_and_holds_back_only_its_key);

async fn an_event_commits_and_rolls_back_with_its_transaction(engines: &[Engine]) {
    let (cluster, service) = start(engines, "").await;
    let failing = json!({"sql": add(99, 1), "expect_rows": 1});
    cluster.api.operations([adding(1), publish("lost", 1, 0), failing]).await.refused(409, "unexpected_row_count", "");

    let payload = r#"{"cents":0.10000000000000000000001,"note":"it's \u0000 😀 ?"}"#;
    let body = format!(
        r#"{{"operations": [{{"publish": {{"topic": "a.b", "key": "é'", "payload": {payload}}}}}, {}]}}"#,
        adding(1)
    );
    let request =
        || cluster.api.posting("/v1/transactions", &body).header("traceparent", TRACE).header("idempotency-key", "k");
    let reply = cluster.api.send(request()).await.unwrap().ok();
    assert_eq!((&reply["shards"], &reply["results"]), (&json!(["b"]), &json!([{}, {"rows_affected": 1}])));
    assert_eq!(cluster.api.send(request()).await.unwrap().ok(), reply);
    cluster.api.drain("all").await;
    let [request] = &service.take()[..] else { panic!("not exactly one event") };
    assert!(request.body.ends_with(&format!("\"data\":{payload}}}")), "{}", request.body);
    let event: Value = serde_json::from_str(&request.body).unwrap();
    let names =
        ["specversion", "type", "subject", "partitionkey", "correlationid", "causationid", "traceparent", "hops"];
    assert_eq!(
        json!(names.map(|name| &event[name])),
        json!(["1.0", "a.b", "é'", "é'", reply["id"], reply["id"], TRACE, 0])
    );
    chrono::DateTime::parse_from_rfc3339(event["time"].as_str().unwrap()).unwrap();

    let read = json!({"sql": "SELECT balance FROM accounts WHERE id = 2"});
    let named = json!({"publish": {"topic": "t"}, "shard": "c"});
    for (operations, shards, holders) in [
        (json!([publish("t", 5, "x".repeat(100_000))]), json!(["a"]), json!(["a"])),
        (json!([read, publish("t", 5, 0)]), json!(["c"]), json!(["c"])),
        (json!([read, adding(1), publish("t", 5, 0)]), json!(["b", "c"]), json!(["b"])),
        (json!([adding(1), adding(2), publish("t", 5, 0)]), json!(["b", "c"]), json!(["c"])),
        (json!([adding(2), adding(1), publish("t", "x", 0)]), json!(["b", "c"]), json!(["c"])),
        (json!([adding(0), named]), json!(["a", "c"]), json!(["c"])),
    ] {
        let reply = cluster.api.operations(operations).await.ok();
        assert_eq!(
            (&reply["shards"], column(&cluster.api.chain(&reply["id"]).await["events"], "/shard")),
            (&shards, holders)
        );
    }
    cluster.api.drain("all").await;
    assert_eq!(service.take().len(), 6);
}

async fn an_interactive_transaction_publishes_what_its_savepoints_leave(engines: &[Engine]) {
    let (cluster, service) = start(engines, "").await;
    for isolation in ["read_committed", "repeatable_read", "serializable"] {
        let open = cluster.api.begin(json!({"isolation": isolation})).await;
        let run = async |operation: Value| open.call("execute", json!({"operations": [operation]})).await.ok();
        run(publish("t", "k", 1)).await;
        open.savepoint("savepoint", "s").await.ok();
        run(adding(2)).await;
        run(publish("t", "k", 2)).await;
        open.savepoint("rollback", "s").await.ok();
        run(adding(1)).await;
        run(publish("t", "k", 3)).await;
        assert_eq!(cluster.api.chain(&open.id).await["events"], json!([]));
        open.end("commit").await.ok();
        assert_eq!(column(&cluster.api.chain(&open.id).await["events"], "/shard"), json!(["b", "b"]));

        for (ending, payload) in [("rollback", 4), ("commit", 5)] {
            let open = cluster.api.begin(json!({"isolation": isolation})).await;
            open.call("execute", json!({"operations": [publish("t", "k", payload)]})).await.ok();
            cluster.api.drain("all").await;
            open.end(ending).await.ok();
        }
        cluster.api.drain("all").await;
        assert_eq!(service.take_payloads(), json!([1, 3, 5]), "{isolation}");
    }
}

async fn a_crash_keeps_an_event_exactly_if_it_keeps_its_rows(engines: &[Engine]) {
    let (mut cluster, service) = start(engines, "").await;
    for (point, to, commits) in [
        ("before-local-commit", 5, false),
        ("after-local-commit", 5, true),
        ("after-first-prepare", 0, false),
        ("before-decision", 1, false),
        ("after-decision", 0, true),
        ("after-first-commit", 1, true),
        ("after-sequencing", 0, true),
    ] {
        let mut transfer = bank::transfer(point, 2, to, 1);
        transfer["operations"].as_array_mut().unwrap().extend([publish("t", 2, point), publish("t", to, point)]);
        cluster.start_at(&format!("{point}=crash")).await;
        cluster.api.try_transact(&transfer, None).await;
        cluster.exit_status().await;
        cluster.start().await;
        assert_eq!(bank::audit(&cluster).await.contains(&point.to_owned()), commits, "{point}");
        cluster.api.drain("all").await;
        let ids = std::collections::BTreeSet::from_iter(
            service.take_events().iter().filter(|event| event["data"] == point).map(|event| event["id"].to_string()),
        );
        assert_eq!(ids.len(), if commits { 2 } else { 0 }, "{point}");
    }
}

async fn a_saga_step_publishes_once_in_each_direction(engines: &[Engine]) {
    let (mut cluster, service) = start(engines, "").await;
    let reference = json!({"$ref": "input.id"});
    let input = json!({"commit": [publish("held", reference.clone(), json!({"id": reference})), adding(2)], "rollback": [publish("freed", 7, 0)]});
    let failing = json!({"commit": [publish("never", 7, 0), {"sql": add(99, 1), "expect_rows": 1}]});
    let steps = json!([{"operation": "sql", "input": input}, {"operation": "sql", "input": failing}]);
    let request = json!({"type": "test", "input": {"id": 7}, "steps": steps});
    cluster.start_at("after-step-call=crash").await;
    let start = cluster.api.posting("/v1/sagas", &request).header("traceparent", TRACE).header("idempotency-key", "k");
    assert!(cluster.api.send(start).await.is_none());
    cluster.start().await;
    let saga = cluster.api.try_saga(&request, "k").await.unwrap().refused(409, "unexpected_row_count", "");
    assert_eq!(saga["steps"][0]["output"], json!([{}, {"rows_affected": 1}]));
    cluster.api.drain("all").await;
    let mut events = service.take_events();
    events.sort_by_key(|event| event["time"].to_string());
    let fields = |event: &Value| {
        json!(["type", "partitionkey", "data", "correlationid", "traceparent"].map(|name| &event[name]))
    };
    let expected = json!([["held", "7", {"id": 7}, saga["id"], TRACE], ["freed", "7", 0, saga["id"], TRACE]]);
    assert_eq!(Value::from_iter(events.iter().map(fields)), expected);

    let step = |operation: Value| json!([{"operation": "sql", "input": {"commit": [operation]}}]);
    cluster.api.saga(step(publish("a b", 1, 1))).await.refused(400, "invalid_event", "not a topic");
    cluster.api.saga(step(json!({"publish": {"topic": {"$ref": "input"}}}))).await.refused(
        400,
        "invalid_saga",
        "topic",
    );
}

async fn a_late_commit_is_not_skipped_and_holds_back_only_its_key(engines: &[Engine]) {
    let (mut cluster, service) = start(engines, "").await;
    cluster.start_at("before-local-commit=pause").await;
    let late = cluster.api.launch(json!({"operations": [publish("t", "k", "late")]}), None);
    cluster.wait_for_log("paused at failpoint").await;
    let next = cluster.api.launch(json!({"operations": [publish("t", "k", "next")]}), None);
    let waits = match engines[0] {
        Engine::Postgres => "SELECT 1 FROM pg_locks WHERE NOT granted",
        _ => "SELECT 1 FROM information_schema.processlist WHERE info LIKE 'SELECT 1 FROM shardwright_event_locks%'",
    };
    eventually("the second of the key waits", async || !cluster.direct(0, waits).await.is_empty()).await;
    cluster.api.publish("t", "other", "early").await;
    cluster.api.drain("all").await;
    cluster.signal(Signal::USR1);
    for transaction in [late, next] {
        transaction.await.unwrap().unwrap().ok();
    }
    cluster.api.drain("all").await;
    assert_eq!(service.take_payloads(), json!(["early", "late", "next"]));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn nobody_hears_of_an_event_while_half_of_its_transaction_is_missing() {
    let (mut cluster, service) = start(&[Engine::Postgres; 3], "").await;
    cluster.start_at("after-first-commit=pause").await;
    let spread = cluster.api.launch(json!({"operations": [adding(0), adding(1), publish("t", 0, "spread")]}), None);
    cluster.wait_for_log("paused at failpoint").await;
    eventually("it has its position", async || cluster.direct(0, "SELECT pos FROM shardwright_events").await == ["1"])
        .await;
    cluster.api.operations([adding(2), publish("t", 2, "beside")]).await.ok();
    service.wait_for("/all", 1).await;
    cluster.signal(Signal::USR1);
    spread.await.unwrap().unwrap().ok();
    cluster.api.drain("all").await;
    assert_eq!(service.take_payloads(), json!(["beside", "spread"]));
}

#[tokio::test]
async fn a_bad_event_is_refused_with_its_cause_and_nothing_commits() {
    let (cluster, service) = start(&[Engine::Sqlite; 2], "events.max_bytes = 2000").await;
    for (operation, status, code, cause) in [
        (publish("", 1, 1), 400, "invalid_event", "not a topic"),
        (publish("order.*", 1, 1), 400, "invalid_event", "`order.*` is not a topic"),
        (publish("a..b", 1, 1), 400, "invalid_event", "both sides of each dot"),
        (publish("t", json!([1]), 1), 400, "invalid_event", "`key` must be a string or a number"),
        (publish("t", "a\nb", 1), 400, "invalid_event", "no control character"),
        (publish("t", "k".repeat(256), 1), 400, "invalid_event", "1 to 255 bytes"),
        (publish("t", 1, "x".repeat(2000)), 413, "event_too_large", "events.max_bytes is 2000"),
        (json!({"publish": {"topic": "t", "data": 1}}), 400, "invalid_request", "unknown field `data`"),
        (json!({"publish": {"key": 1}}), 400, "invalid_request", "missing field `topic`"),
        (json!({"publish": {"topic": "t"}, "sql": "SELECT 1"}), 400, "invalid_request", "only `shard` beside it"),
        (json!({"publish": {"topic": "t"}, "shard": "z"}), 400, "unknown_shard", "`z`"),
    ] {
        cluster.api.operations([adding(1), publish("t", 1, 1), operation]).await.refused(status, code, cause);
    }
    let read_only = json!({"read_only": true, "operations": [publish("t", 1, 1)]});
    cluster.api.transact(&read_only).await.refused(400, "read_only", "cannot publish");
    cluster.api.drain("all").await;
    assert!(service.take().is_empty() && bank::audit(&cluster).await.is_empty());
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn shards_from_before_events_get_their_tables_at_the_next_start() {
    let engines = [Engine::Postgres, Engine::MariaDb, Engine::Sqlite];
    let mut cluster = bank::open(&engines, "").await;
    cluster.kill();
    for table in ["outbox", "events", "inbox", "backfill", "event_head", "event_locks"] {
        cluster.on_every_shard(&format!("DROP TABLE IF EXISTS shardwright_{table}")).await;
    }
    cluster.start().await;
    let operations = Vec::from_iter((0..3).flat_map(|account| [adding(account), publish("t", account, 0)]));
    let id = cluster.api.operations(operations).await.ok()["id"].take();
    assert_eq!(cluster.api.chain(&id).await["events"].as_array().unwrap().len(), 3);

    cluster.direct(2, "UPDATE shardwright_event_head SET format = 2").await;
    cluster.start().await;
    cluster.api.operations([adding(2)]).await.refused(503, "shard_misconfigured", "newer release");
}
