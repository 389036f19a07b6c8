//! Handlers and sagas as targets: effects that apply once, poison, and chains.

use crate::harness::events::{bank_with_handler, column, handler, letter_route, publish};
use crate::harness::{Cluster, Engine, eventually, guests, on_shards};
use serde_json::{Value, json};

const SQLITE: [Engine; 3] = [Engine::Sqlite; 3];

/// A script that leaves a row each time that it commits.
fn noting(account: i64, name: &str) -> String {
    format!("INSERT INTO ledger VALUES ({account}, '{name}', 0)")
}

async fn notes(cluster: &Cluster) -> Vec<String> {
    let mut notes = cluster.on_every_shard("SELECT transfer FROM ledger").await.concat();
    notes.sort();
    notes
}

on_shards!([mixed]: a_handlers_effects_apply_once_wherever_the_server_dies);
on_shards!([postgres, mariadb, mixed]: a_poison_event_in_a_backlog_is_the_only_one_that_dies);

async fn a_handlers_effects_apply_once_wherever_the_server_dies(engines: &[Engine]) {
    let (mut cluster, mut expected) = (bank_with_handler(engines, &handler("h", "t")).await, Vec::new());
    for point in [
        "after-handler-call",
        "after-first-prepare",
        "before-decision",
        "after-decision",
        "after-first-commit",
        "after-delivery",
    ] {
        cluster.start_at(&format!("{point}=crash")).await;
        let script = format!("{};{};{};publish made.it", noting(2, point), noting(1, point), noting(0, point));
        let event = json!({"id": point, "topic": "t", "payload": script});
        cluster.api.send(cluster.api.posting("/v1/events", &event)).await;
        cluster.exit_status().await;
        cluster.start().await;
        assert_eq!(cluster.api.post("/v1/events", &event).await.ok()["duplicate"], true);
        cluster.api.drain("h").await;
        cluster.settle().await;
        expected.extend([point; 3]);
        expected.sort();
        assert_eq!(notes(&cluster).await, expected);
        assert_eq!(column(&cluster.api.chain(&json!(point)).await["events"], "/event/type"), json!(["t", "made.it"]));
    }
}

async fn a_poison_event_in_a_backlog_is_the_only_one_that_dies(engines: &[Engine]) {
    let config =
        format!("tables.counts = {{ key = 'id', strategy = 'modulo' }}\n{}max_attempts = 3", handler("h", "t"));
    let cluster = bank_with_handler(engines, &config).await;
    cluster.api.schema("CREATE TABLE counts (id BIGINT PRIMARY KEY, last BIGINT NOT NULL)").await.ok();
    cluster.api.sql("INSERT INTO counts VALUES (0, -1), (1, -1), (2, -1), (3, -1)", json!([])).await.ok();
    let endings = [
        (50, "trap"),
        (120, "refuse"),
        (121, "until 9"),
        (200, "careless SELECT nonsense FROM counts"),
        (250, "publish other"),
    ];
    let event = |number: i64| {
        let ending = endings.iter().find(|(at, _)| *at == number).map_or("publish made.it", |(_, ending)| ending);
        let ending = if number == 30 { "until 3" } else { ending };
        // An event out of order would leave 9999.
        let (key, name) = (number % 4, format!("{number:03}"));
        publish(
            "t",
            key,
            format!(
                "{};UPDATE counts SET last = CASE WHEN last < {number} THEN {number} ELSE 9999 END WHERE id = {key};{ending}",
                noting(number, &name)
            ),
        )
    };
    cluster.api.operations(Vec::from_iter((0..300).map(event))).await.ok();
    cluster.api.drain("h").await;
    let survivors = (0..300).filter(|number| endings.iter().all(|(at, _)| at != number));
    assert_eq!(notes(&cluster).await, Vec::from_iter(survivors.map(|number| format!("{number:03}"))));
    assert_eq!(cluster.api.rows("SELECT last FROM counts ORDER BY id").await, json!([[296], [297], [298], [299]]));
    let made = cluster.api.get("/admin/events?topic=made.it&limit=1000").await.ok();
    assert_eq!(made["events"].as_array().unwrap().len(), 294);

    let letters = cluster.api.dead_letters("h").await;
    assert_eq!(column(&json!(letters), "/attempts"), json!([1, 1, 3, 1, 1]));
    for (letter, cause) in
        letters.iter().zip(["unreachable", "it will not", "not yet", "nonsense", r#"topics = ["made.*", "other"]"#])
    {
        assert!(letter["error"]["message"].as_str().unwrap().contains(cause), "{letter}");
    }
    // A batch ends after a time, so how many events share one depends on the machine.
    let commits = cluster.log().lines().filter(|line| line.contains("XS-h-") && line.contains(": committed")).count();
    assert!((1..300 - endings.len()).contains(&commits), "{commits} commits, so none was shared");
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_subscription_waits_for_its_plugin_and_a_retried_letter_applies_once() {
    let config = format!("{}max_attempts = 1\ntimeout = '2s'", handler("h", "t"));
    let mut cluster = bank_with_handler(&SQLITE, &config).await;
    cluster.api.delete_plugin("h").await.ok();
    let (succeeded, output) = cluster.cli(&["check"]);
    assert!(!succeeded && output.contains("the plugin folder has no h.wasm"), "{output}");
    let id = cluster.api.publish("t", 1, format!("{};INSERT INTO later VALUES (1)", noting(1, "once"))).await;
    cluster.api.publish("t", 2, format!("{};loop", noting(2, "never"))).await;
    cluster.wait_for_log("subscription `h` is failing").await;
    assert!(cluster.cli(&["events", "subscriptions"]).1.contains("the plugin folder has no h.wasm"));
    assert_eq!(cluster.api.chain(&id).await["events"][0]["deliveries"], json!({"h": "pending"}));

    cluster.api.put_plugin("h", guests::handler().into()).await.ok();
    cluster.api.drain("h").await;
    let letters = cluster.api.dead_letters("h").await;
    assert_eq!(column(&json!(letters), "/error/code"), json!(["unknown_table", "timeout"]));
    assert_eq!(cluster.api.chain(&id).await["events"][0]["deliveries"], json!({"h": "dead"}));
    cluster.api.schema("CREATE TABLE later (n INTEGER)").await.ok();
    cluster.start_at("after-decision=crash").await;
    let retry = letter_route(&letters[0], "/retry");
    assert!(cluster.api.send(cluster.api.posting(&retry, "")).await.is_none());
    cluster.start().await;
    cluster.api.post(&retry, "").await.refused(404, "not_found", "");
    cluster.settle().await;
    assert_eq!(notes(&cluster).await, ["once"]);
    assert_eq!(cluster.api.chain(&id).await["events"][0]["deliveries"], json!({"h": "done"}));
}

#[tokio::test]
#[ignore = "needs clang and database servers: use tests/run"]
async fn a_shard_that_is_down_costs_an_event_no_attempts() {
    let engines = [Engine::Sqlite, Engine::Postgres];
    let mut cluster = bank_with_handler(&engines, &format!("{}max_attempts = 1", handler("h", "t"))).await;
    cluster.server(1).kill();
    cluster.api.operations([publish("t", 1, noting(1, "waited")), publish("t", 2, noting(0, "passed"))]).await.ok();
    cluster.wait_for_log("subscription `h` is failing").await;
    eventually("the other key is delivered", async || cluster.direct(0, "SELECT 1 FROM ledger").await.len() == 1).await;
    cluster.api.get("/admin/events").await.refused(503, "shard_unavailable", "");
    cluster.server(1).start().await;
    cluster.api.drain("h").await;
    assert_eq!(notes(&cluster).await, ["passed", "waited"]);
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_cycle_stops_at_the_hop_limit_and_reports_its_chain() {
    let cluster = bank_with_handler(&SQLITE, &format!("events.max_hops = 3\n{}", handler("h", "*"))).await;
    let id = cluster.api.publish("first", 1, "publish made.{topic}").await;
    let letter = cluster.api.subscription_once("h", "dead_letters", 1).await;
    cluster.api.drain("h").await;
    let error = cluster.api.dead_letters("h").await.remove(0)["error"].take();
    let path = "first → made.first → made.made.first → made.made.made.first → made.made.made.made.first";
    assert!(error["code"] == "hop_limit" && error["message"].as_str().unwrap().ends_with(path), "{error} {letter}");

    let events = cluster.api.chain(&id).await["events"].take();
    assert_eq!(column(&events, "/event/hops"), json!([0, 1, 2, 3, 4]));
    for pair in events.as_array().unwrap().windows(2) {
        let [cause, effect] = [&pair[0]["event"], &pair[1]["event"]];
        assert_eq!((&effect["causationid"], &effect["traceparent"]), (&cause["id"], &cause["traceparent"]));
    }
    let (_, tree) = cluster.cli(&["events", "chain", id.as_str().unwrap()]);
    assert!(tree.contains("\nfirst ") && tree.contains("\n    made.made.first ") && tree.contains("h: dead"), "{tree}");
}

#[tokio::test]
async fn an_event_starts_a_saga_once_and_its_chain_goes_on() {
    let step = json!({"commit": [
        {"sql": "INSERT INTO ledger VALUES (1, $1, 0)", "params": [{"$ref": "input.name"}]}, publish("shipped", 1, 0),
    ]});
    let input = toml::Value::try_from(step).unwrap();
    let config = format!(
        "sagas.types.ship.steps = [{{ operation = 'sql', input = {input} }}]\n[[subscriptions]]\nname = 's'\ntopic = 'paid'\nsaga = 'ship'"
    );
    let mut cluster = crate::harness::bank::open(&SQLITE, &config).await;
    cluster.start_at("after-saga-start=crash").await;
    cluster
        .api
        .send(cluster.api.posting("/v1/events", json!({"id": "e", "topic": "paid", "payload": {"name": "once"}})))
        .await;
    cluster.exit_status().await;
    cluster.start().await;
    cluster.api.drain("s").await;
    let chain = async || cluster.api.chain(&json!("e")).await;
    eventually("the saga completes", async || column(&chain().await["sagas"], "/state") == json!(["completed"])).await;
    let shown: Value = chain().await;
    assert_eq!(column(&shown["events"], "/event/causationid"), json!([null, "e"]));
    assert_eq!((notes(&cluster).await, &shown["sagas"][0]["causation_id"]), (vec!["once".into()], &json!("e")));
    assert!(cluster.cli(&["events", "chain", "e"]).1.contains("SG-ship-"));

    cluster.api.publish("paid", 1, json!({})).await;
    cluster.api.drain("s").await;
    assert!(cluster.api.dead_letters("s").await[0]["error"]["message"].as_str().unwrap().contains("input.name"));
}

#[tokio::test]
#[ignore = "needs clang and database servers: use tests/run"]
async fn a_read_of_several_shards_is_whole_in_a_backlog_too() {
    let cluster = bank_with_handler(&[Engine::Postgres; 2], &handler("h", "t")).await;
    let script = |number: i64| format!("SELECT sum(balance) FROM accounts;{}", noting(0, &format!("{number:02}")));
    cluster.api.operations(Vec::from_iter((0..40).map(|number| publish("t", 1, script(number))))).await.ok();
    cluster.api.drain("h").await;
    assert_eq!(notes(&cluster).await.len(), 40);
    let commits = cluster.direct(0, "SELECT count(DISTINCT xmin::text) FROM ledger").await;
    assert_eq!(commits, ["40"], "in a batch, the read would have had no consistent snapshot");
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_batch_that_hangs_lets_go_of_its_shards() {
    let cluster = bank_with_handler(&SQLITE, &format!("{}timeout = '1h'", handler("h", "t"))).await;
    cluster.api.publish("t", 1, noting(0, "first")).await;
    cluster.api.drain("h").await;
    cluster.api.operations([publish("t", 1, "loop"), publish("t", 1, noting(0, "later"))]).await.ok();
    // Some of these come while the batch holds the shard.
    for _ in 0..10 {
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        cluster.api.sql(&noting(0, "user"), json!([])).await.ok();
    }
    assert_eq!(notes(&cluster).await, [&["first"][..], &["user"; 10]].concat());
}

#[tokio::test]
#[ignore = "needs clang and database servers: use tests/run"]
async fn a_database_that_is_read_only_for_a_while_makes_no_dead_letters() {
    let config = format!("{}max_attempts = 1", handler("h", "t"));
    let cluster = bank_with_handler(&[Engine::Sqlite, Engine::Postgres], &config).await;
    cluster.direct(1, "ALTER SYSTEM SET default_transaction_read_only = on").await;
    cluster.direct(1, "SELECT pg_reload_conf()").await;
    let is_refused = async || cluster.api.sql("DELETE FROM ledger WHERE account = 1", json!([])).await.status != 200;
    eventually("the database is read-only", is_refused).await;
    cluster.api.publish("t", 1, noting(1, "waited")).await;
    cluster.wait_for_log("subscription `h` is failing").await;
    cluster.direct(1, "ALTER SYSTEM RESET default_transaction_read_only").await;
    cluster.direct(1, "SELECT pg_reload_conf()").await;
    cluster.api.drain("h").await;
    assert_eq!(notes(&cluster).await, ["waited"]);
}
