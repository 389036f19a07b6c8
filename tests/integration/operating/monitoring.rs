//! Metrics, readiness, the deep check and the JSON log.

use crate::harness::bank::{self, transfer};
use crate::harness::events::{column, webhook};
use crate::harness::open::add;
use crate::harness::{Answer, Cluster, Cut, Engine, Link, Service, binary, eventually, on_shards, sagas, wasm};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::process::Command;

const SQLITE: &[Engine] = &[Engine::Sqlite; 3];

fn in_repository(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

#[tokio::test]
async fn metrics_count_what_happened_and_the_manual_lists_them() {
    let service = Service::start().await;
    service.answer("/hook", Answer::Status(500));
    let config = format!(
        "tables.t = {{ key = 'id', strategy = 'risky' }}\n{}backoff = '1h'\nmax_backoff = '1h'",
        webhook("hook", "t", &service)
    );
    let mut cluster = bank::open(SQLITE, &config).await;
    cluster.api.put_plugin("risky", wasm::strategy('a', "unreachable")).await.ok();
    cluster.api.schema("CREATE TABLE t (id BIGINT)").await.ok();
    cluster.restart().await;
    let api = &cluster.api;
    api.transact(&transfer("two", 0, 1, 1)).await.ok();
    api.publish("t", 1, 1).await;
    api.transact(&transfer("overdraft", 0, 1, 5000)).await.refused(409, "unexpected_row_count", "");
    api.sql("SELEC", json!([])).await.refused(400, "invalid_sql", "");
    api.begin(json!({})).await.end("rollback").await.ok();
    let holder = api.begin(json!({})).await;
    holder.sql(&add(1, 0)).await.ok();
    api.transact(&json!({"operations": [{"sql": add(1, 1)}], "timeout_ms": 50})).await.refused(409, "timeout", "");
    api.post("/admin/route", json!({"table": "t", "key": 13})).await.refused(400, "plugin_failed", "unreachable");
    api.rows("SELECT 1").await;
    service.wait_for("/hook", 1).await;
    eventually("the event waits", async || api.metric(r#"outbox_lag_seconds{subscription="hook"}"#).await > 0.05).await;
    for (series, expected) in [
        ("transactions_started_total", 7),
        ("transactions_committed_total", 2),
        ("transactions_rolled_back_total", 3),
        ("transactions_failed_total", 1),
        ("transactions_timed_out_total", 1),
        ("transactions_discarded_total", 1),
        ("transactions_active", 1),
        ("transaction_duration_seconds_count", 5),
        ("transaction_shards_sum", 5),
        (r#"transaction_errors_total{code="timeout"}"#, 1),
        ("queries_total", 1),
        (r#"plugin_traps_total{plugin="risky"}"#, 1),
        (r#"plugin_calls_total{plugin="risky"}"#, 2),
        (r#"outbox_backlog{subscription="hook"}"#, 1),
        (r#"deliveries_total{outcome="failed",subscription="hook"}"#, 1),
        (r#"http_requests_total{route="run_transaction",status="409"}"#, 2),
        (r#"pool_in_use{pool="writer",shard="b"}"#, 1),
    ] {
        assert_eq!(api.metric(series).await, f64::from(expected), "{series}");
    }
    assert!(api.metric("log_sync_duration_seconds_sum").await > 0.0);
    let committed = async || column(&api.get("/admin/traffic").await.ok()["samples"], "/committed");
    eventually("the traffic has them", async || {
        committed().await.as_array().unwrap().iter().filter_map(Value::as_u64).sum::<u64>() == 2
    })
    .await;
    holder.end("rollback").await.ok();

    let mut step = sagas::entry("s", 0, 1);
    step["input"]["rollback"][0]["expect_rows"] = json!(2);
    assert_eq!(api.saga(json!([step, sagas::entry("fails", 0, -5000)])).await.body["state"], "stuck");
    assert_eq!(api.metric("sagas_stuck").await, 1.0);
    let series = async || api.metrics().await.lines().count();
    let mut counts = Vec::new();
    for number in 0..20 {
        api.transact(&transfer(&format!("name{number}"), 0, 1, 1)).await.ok();
        api.get(&format!("/admin/shards/x{number}")).await.refused(404, "not_found", "");
        api.get(&format!("/path{number}")).await.refused(404, "not_found", "");
        counts.push(series().await);
    }
    assert_eq!(counts[0], counts[19], "no label holds a client's text");

    let names = |text: &str, before: &str| {
        let name = |rest: &str| rest.split(|c: char| !c.is_ascii_lowercase() && c != '_').next().unwrap().to_owned();
        BTreeSet::from_iter(text.split(before).skip(1).map(name))
    };
    let served = names(&api.metrics().await, "# TYPE shardwright_");
    let manual = std::fs::read_to_string(in_repository("docs/monitoring.md")).unwrap();
    let table = manual.split("\n## ").find(|section| section.starts_with("Metrics")).unwrap();
    let firsts = table.lines().filter(|line| line.starts_with("| `")).map(|line| line.split('|').nth(1).unwrap());
    assert_eq!(names(&String::from_iter(firsts), " `"), served);
    let rules = std::fs::read_to_string(in_repository("examples/monitoring/alerts.yml")).unwrap();
    for used in names(&rules, "shardwright_") {
        assert!(served.contains(used.trim_end_matches("_bucket")), "the alert rules use {used}");
    }
    cluster.start().await;
    assert_eq!(cluster.api.metric("sagas_stuck").await, 1.0);
}

#[tokio::test]
#[ignore = "needs promtool: use tests/run"]
async fn prometheus_accepts_the_page_and_the_example_rules_fire() {
    let cluster = bank::open(SQLITE, "").await;
    std::fs::write(cluster.path("metrics"), cluster.api.metrics().await).unwrap();
    let mut check = Command::new("promtool");
    let mut test = Command::new("promtool");
    check.args(["check", "metrics"]).stdin(std::fs::File::open(cluster.path("metrics")).unwrap());
    test.args(["test", "rules", &in_repository("examples/monitoring/alerts.test.yml")]);
    for command in [&mut check, &mut test] {
        let (succeeded, output) = crate::harness::output_of(command);
        assert!(succeeded, "{output}");
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn readiness_follows_the_shards_and_retries_and_doubts_are_counted() {
    let mut cluster = bank::open(&[Engine::Postgres, Engine::Sqlite], "").await;
    let link = Link::insert(&mut cluster, 0).await;
    let ready = async |cluster: &Cluster, query: &str| cluster.api.with_token("").get(&format!("/ready{query}")).await;
    let shards = json!({"up": 2, "recovering": 0, "down": 0, "drained": 0});
    assert_eq!(ready(&cluster, "").await.ok(), json!({"ready": true, "log": true, "recovery": true, "shards": shards}));
    link.cut_at("PREPARE TRANSACTION", Cut::LoseRequest);
    assert_eq!(cluster.api.transact(&transfer("retried", 0, 1, 1)).await.ok()["attempts"], 2);
    cluster.settle().await;
    link.cut_at("COMMIT", Cut::LoseAnswer);
    cluster.api.transact(&transfer("doubted", 0, 2, 1)).await.refused(503, "in_doubt", "");
    assert_eq!(
        [
            cluster.api.metric("transaction_retries_total").await,
            cluster.api.metric("transactions_in_doubt_total").await
        ],
        [1.0; 2]
    );

    cluster.server(0).kill();
    eventually("it is not ready", async || ready(&cluster, "").await.status == 503).await;
    assert_eq!(
        (
            ready(&cluster, "?shards=any").await.ok()["shards"]["down"].as_u64(),
            cluster.api.metric(r#"shard_up{shard="a"}"#).await
        ),
        (Some(1), 0.0)
    );
    cluster.api.post("/admin/health", "").await.refused(503, "shard_unavailable", "");
    cluster.server(0).start().await;
    eventually("it is ready", async || ready(&cluster, "").await.status == 200).await;
}

#[tokio::test]
async fn it_is_not_ready_until_recovery_has_caught_up() {
    let mut cluster = bank::open(SQLITE, "").await;
    cluster.start_at("after-decision=crash").await;
    cluster.api.try_transact(&transfer("crashed", 0, 1, 1), None).await;
    cluster.start_at("after-recovery-commit=pause").await;
    let reply = cluster.api.get("/ready").await;
    assert_eq!((reply.status, &reply.body["recovery"]), (503, &json!(false)));
    cluster.signal(Signal::USR1);
    eventually("it is ready", async || cluster.api.get("/ready").await.status == 200).await;
}

#[tokio::test]
#[ignore = "needs strace: use tests/run"]
async fn a_log_whose_disk_hangs_is_not_ready_and_says_so() {
    let mut cluster = bank::open(SQLITE, "").await;
    let mut strace = Command::new("strace");
    strace.args([
        "-f",
        "-o",
        "/dev/null",
        "-e",
        "trace=fdatasync",
        "-e",
        "inject=fdatasync:delay_enter=12s:when=60",
        "-P",
    ]);
    cluster.start_with(strace.arg(cluster.path("data/log/notes/db")).args([binary(), "serve"])).await;
    let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", cluster.pid())).unwrap();
    let api = cluster.api.clone();
    let load = tokio::spawn(async move {
        for _ in 0..60 {
            api.transact(&transfer("t", 0, 1, 1)).await.ok();
        }
    });
    let problem = cluster.api.problem("log_stalled").await;
    let (ready, stall) = (cluster.api.get("/ready").await, cluster.api.metric("log_stall_seconds").await);
    let finished = load.await;
    let later = cluster.api.get("/ready").await;
    kill_process(Pid::from_raw(children.trim().parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    assert_eq!((ready.status, &ready.body["log"], &problem["severity"]), (503, &json!(false), &json!("critical")));
    assert!(stall >= 5.0 && finished.is_ok() && later.status == 200);
}

on_shards!([mixed]: the_deep_check_is_a_real_commit_that_leaves_nothing);

async fn the_deep_check_is_a_real_commit_that_leaves_nothing(engines: &[Engine]) {
    let mut cluster = Cluster::new(engines, "", "").await;
    cluster.start_at("after-decision=pause").await;
    let api = cluster.api.clone();
    let check = tokio::spawn(async move { api.post("/admin/health", "").await.ok() });
    cluster.wait_for_log("paused at failpoint").await;
    assert_eq!([cluster.server(0).prepared().await.len(), cluster.server(1).prepared().await.len()], [1, 1]);
    cluster.signal(Signal::USR1);
    assert_eq!(check.await.unwrap()["shards"], json!(["a", "b", "c"]));
    assert!(cluster.run(&["health"]).starts_with("committed on a, b, c in "));
    cluster.settle().await;

    cluster.direct(0, "CHECKPOINT").await;
    cluster.server(0).kill();
    cluster.server(0).options = vec!["-cmax_prepared_transactions=0".into()];
    cluster.server(0).start().await;
    eventually("it is ready", async || {
        cluster.api.get("/ready").await.status == 200 && cluster.api.query("SELECT 1").await.status == 200
    })
    .await;
    cluster.api.post("/admin/health", "").await.refused(503, "shard_misconfigured", "max_prepared_transactions");
}

#[tokio::test]
async fn the_json_log_has_one_object_on_each_line() {
    let mut cluster = bank::open(SQLITE, "").await;
    cluster.start_with(Command::new(binary()).args(["serve", "--log-format", "json"])).await;
    let id = cluster.api.transact(&transfer("logged", 0, 1, 1)).await.ok()["id"].take();
    cluster.api.post("/admin/recover", json!({"reason": "two\nlines"})).await.ok();
    let lines = Vec::from_iter(cluster.log().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    let commit = lines.iter().find(|line| line["message"] == "committed").unwrap();
    assert_eq!(json!([commit["level"], commit["shards"], commit["spans"][0]["id"]]), json!(["INFO", "a, b", id]));
    assert_eq!(lines.last().unwrap()["reason"], "two\nlines");
    cluster.config = "nonsense = 1".into();
    let (succeeded, output) = cluster.cli(&["serve", "--log-format", "json"]);
    assert!(!succeeded && serde_json::from_str::<Value>(&output).unwrap()["level"] == "ERROR", "{output}");
}
