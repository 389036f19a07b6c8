//! The server is killed, and each saga still ends completed or fully undone.

use crate::harness::sagas::{call, entry, states};
use crate::harness::{Answer, Api, Cluster, Engine, bank, eventually, on_shards};
use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::time::Duration;

on_shards!([sqlite, mixed]: a_kill_at_each_point_applies_each_step_once, random_kills_under_load_leave_no_saga_half_done);

/// Each saga's amounts in the ledger, sorted. It also checks that the balances agree with them.
async fn ledger(cluster: &Cluster) -> BTreeMap<String, Vec<i64>> {
    cluster.settle().await;
    let mut ledger = BTreeMap::<_, Vec<i64>>::new();
    for row in cluster.on_every_shard("SELECT transfer, amount FROM ledger").await.concat() {
        let (name, amount) = row.split_once(' ').unwrap();
        ledger.entry(name.to_owned()).or_default().push(amount.parse().unwrap());
    }
    let balances = cluster.on_every_shard("SELECT balance FROM accounts").await.concat();
    let total: i64 = balances.iter().map(|balance| balance.parse::<i64>().unwrap()).sum();
    assert_eq!(total, bank::ACCOUNTS * bank::OPENING + ledger.values().flatten().sum::<i64>());
    ledger.values_mut().for_each(|amounts| amounts.sort());
    ledger
}

/// The first step spans two shards. Unless it `fits`, the third fails.
fn transfer(name: &str, from: i64, fits: bool) -> (Value, Vec<i64>) {
    let steps =
        json!([entry(name, from, -7), entry(name, from + 1, 3), entry(name, if fits { from + 2 } else { 99 }, 4)]);
    (json!({"type": "transfer", "steps": steps}), if fits { vec![-7, 3, 4] } else { vec![-7, -3, 3, 7] })
}

on_shards!([sqlite, postgres]: steps_that_share_commits_apply_once_and_fail_alone);

async fn steps_that_share_commits_apply_once_and_fail_alone(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "sagas = { backoff = '10ms', max_attempts = 10000 }").await;
    let (mut expected, mut is_killed) = (BTreeMap::new(), false);
    for wave in 0.. {
        let saga = |number: i64| {
            let (name, fits) = (format!("t{wave}-{number}"), number % 50 != 49);
            // They share no row, since a group gives up when it waits for a lock.
            let note = |amount: i64, rows: u8| json!([{"sql": "INSERT INTO ledger VALUES (0, $1, $2)", "params": [name, amount], "expect_rows": rows}]);
            let step = |amount: i64, rows| json!({"operation": "sql", "input": {"commit": note(amount, rows), "rollback": note(-amount, 1)}});
            let steps = [step(-1, 1), step(1, if fits { 1 } else { 2 })];
            (name, json!({"type": "t", "steps": steps}), fits)
        };
        let sagas: Vec<_> = (0..200).map(saga).collect();
        let send = |api: Api| {
            let one = move |(name, body, _): (String, Value, bool)| {
                let api = api.clone();
                async move { api.try_saga(&body, &name).await }
            };
            tokio::spawn(join_all(sagas.iter().cloned().map(one)))
        };
        let (sent, was_killed) = (send(cluster.api.clone()), is_killed);
        let has_shared = || cluster.log().lines().any(|line| line.contains("XS-steps-") && line.contains("committed"));
        eventually("a group commits, or the wave ends", async || has_shared() || sent.is_finished()).await;
        if !is_killed {
            is_killed = has_shared();
            cluster.start().await;
        }
        for ((name, _, fits), reply) in sagas.iter().zip(send(cluster.api.clone()).await.unwrap()) {
            let saga = reply.unwrap().body;
            assert_eq!(states(&saga), if *fits { "completed completed" } else { "compensated failed" }, "{saga}");
            assert_eq!(saga["error"]["code"].as_str(), (!fits).then_some("unexpected_row_count"));
            expected.insert(name.clone(), vec![-1, 1]);
        }
        if was_killed {
            break;
        }
        assert!(wave < 5, "no group has formed");
    }
    assert_eq!(ledger(&cluster).await, expected);
}

async fn a_kill_at_each_point_applies_each_step_once(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let forwards = [
        "after-saga-start",
        "before-step",
        "after-step-call",
        "after-first-prepare",
        "before-decision",
        "after-decision",
        "after-first-commit",
        "after-step",
    ];
    let cases = forwards
        .map(|point| (point, true))
        .into_iter()
        .chain(["after-step", "before-compensation", "after-compensation"].map(|point| (point, false)));
    let mut expected = BTreeMap::new();
    for (number, (point, fits)) in (0..).zip(cases) {
        let name = format!("t{number}");
        let (body, amounts) = transfer(&name, number, fits);
        // A point that comes once for each step is met again after the restart, at the next step.
        let kills = match point {
            "after-step" | "after-decision" | "after-first-commit" => 2 + usize::from(fits),
            "after-compensation" => 2,
            _ => 1,
        };
        cluster.start_at(&format!("{point}=crash")).await;
        assert!(cluster.api.try_saga(&body, &name).await.is_none(), "{point}");
        for _ in 1..kills {
            cluster.crash_during_start(point).await;
        }
        cluster.start().await;
        let saga = cluster.api.try_saga(&body, &name).await.unwrap().body;
        assert_eq!(saga["state"], if fits { "completed" } else { "compensated" }, "{point}: {saga}");
        expected.insert(name, amounts);
    }
    assert_eq!(ledger(&cluster).await, expected);
}

async fn random_kills_under_load_leave_no_saga_half_done(engines: &[Engine]) {
    let mut cluster =
        bank::open(engines, "sagas = { backoff = '10ms', max_backoff = '100ms', max_attempts = 10000 }").await;
    let (mut random, mut sent) = (StdRng::seed_from_u64(4), Vec::new());
    for round in 0..8 {
        for client in 0..12 {
            let name = format!("t{round}-{client}");
            let (body, amounts) = transfer(&name, random.random_range(0..bank::ACCOUNTS - 2), random.random_bool(0.6));
            let (api, request, key) = (cluster.api.clone(), body.clone(), name.clone());
            tokio::spawn(async move { api.try_saga(&request, &key).await });
            sent.push((name, body, amounts));
        }
        let steps = random.random_range(1..30);
        eventually("some steps have run", async || cluster.log().matches("committed").count() >= steps.min(24)).await;
        tokio::time::sleep(Duration::from_millis(random.random_range(0..20))).await;
        if round % 3 == 2 && engines[round % 2] != Engine::Sqlite {
            cluster.server(round % 2).kill();
            cluster.server(round % 2).start().await;
        }
        cluster.start().await;
    }
    let mut expected = BTreeMap::new();
    for (name, body, amounts) in sent {
        eventually("the saga ends", async || cluster.api.try_saga(&body, &name).await.unwrap().status != 202).await;
        expected.insert(name, amounts);
    }
    assert_eq!(ledger(&cluster).await, expected);
}

#[tokio::test]
async fn a_saga_stays_aborted_though_its_failed_step_would_now_succeed() {
    let (mut cluster, service) = crate::sagas::steps::start("").await;
    service.answer("/b", Answer::Status(402));
    cluster.start_at("before-compensation=crash").await;
    let mut first = call(&service, "a", json!({}));
    first["input"]["rollback"]["body"] = json!({"$ref": "input"});
    let body = json!({"type": "t", "input": {"cents": 5}, "steps": [first, call(&service, "b", json!({}))]});
    assert!(cluster.api.try_saga(&body, "k").await.is_none());
    service.answer("/b", Answer::Status(200));
    cluster.start().await;
    cluster.api.try_saga(&body, "k").await.unwrap().refused(409, "plugin_failed", "402");
    let seen: Vec<_> = service.take().into_iter().map(|request| request.uri + &request.body).collect();
    assert_eq!(seen, ["/a", "/b", r#"/undo-a{"cents":5}"#]);
}

#[tokio::test]
async fn a_request_that_was_in_flight_at_a_kill_is_compensated_and_one_that_was_never_sent_is_not() {
    let (mut cluster, service) = crate::sagas::steps::start("").await;
    service.answer("/a", Answer::Hang);
    for (point, expected, paths) in [("", "compensated", "/a /undo-a"), ("before-step=pause", "skipped", "")] {
        cluster.start_at(point).await;
        let id = cluster.api.start_saga(json!([call(&service, "a", json!({}))])).await;
        if point.is_empty() {
            service.wait_for("/a", 1).await
        } else {
            cluster.wait_for_log("paused at failpoint").await
        }
        cluster.api.steer(&id, "cancel", json!({})).await.ok();
        cluster.start().await;
        let saga = cluster.api.saga_once(&id, if paths.is_empty() { "failed" } else { "compensated" }).await;
        assert_eq!((&*states(&saga), &*service.take_paths()), (expected, paths));
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_step_that_is_held_up_past_its_timeout_never_lands_after_the_compensation() {
    use sqlx::{Connection, Executor};
    let cluster = bank::open(&[Engine::Postgres; 3], "").await;
    cluster.api.saga(json!([entry("warm", 0, 1)])).await.ok();
    let mut holder = sqlx::PgConnection::connect(&cluster.urls[1]).await.unwrap();
    holder.execute("BEGIN; SELECT * FROM accounts WHERE id = 1 FOR UPDATE").await.unwrap();
    let body = json!({"type": "t", "timeout_ms": 3000, "steps": [entry("t", 0, -5), entry("t", 1, 5)]});
    assert_eq!(states(&cluster.api.post("/v1/sagas", body).await.refused(409, "timeout", "")), "compensated failed");
    holder.execute("COMMIT").await.unwrap();
    // This waits for the row, and so for anything that still waits before it.
    cluster.api.sql("UPDATE accounts SET balance = balance WHERE id = 1", json!([])).await.ok();
    assert_eq!(ledger(&cluster).await["t"], [-5, 5]);
    assert_eq!(cluster.direct(1, "SELECT balance FROM accounts WHERE id = 1").await, ["1000"]);
}

/// Starts the steps as sagas, behind enough others that they wait in the shard's queue and leave it together.
async fn in_one_group(cluster: &Cluster, steps: &[Value]) -> Vec<String> {
    cluster.api.saga(json!([entry("warm", 0, 1)])).await.ok();
    let holder = cluster.api.begin(json!({})).await;
    holder.sql("UPDATE accounts SET balance = balance WHERE id = 0").await.ok();
    for _ in 0..90 {
        cluster.api.start_saga(json!([entry("ahead", 0, 1)])).await;
    }
    let mut ids = Vec::new();
    for step in steps {
        ids.push(cluster.api.start_saga(json!([step])).await);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    holder.end("rollback").await.ok();
    ids
}

#[tokio::test]
async fn a_step_never_fails_for_rows_that_another_in_its_group_did_not_commit() {
    let cluster = bank::open(&[Engine::Sqlite; 3], "sagas.group_commit_size = 100").await;
    let step = |sql: &str, path: &str| {
        let rollback = json!([{"sql": "DELETE FROM accounts WHERE id = $1", "params": [{"$ref": path}]}]);
        json!({"operation": "sql", "input": {"commit": [{"sql": format!("{sql} WHERE id = 3 RETURNING id")}], "rollback": rollback}})
    };
    let steps = [
        step("DELETE FROM accounts", "steps.step1.9"),
        step("UPDATE accounts SET balance = 1", "steps.step1.0.rows.0.0"),
    ];
    let ids = in_one_group(&cluster, &steps).await;
    cluster.api.saga_once(&ids[0], "failed").await;
    cluster.api.saga_once(&ids[1], "completed").await;
    assert!(cluster.log().lines().any(|line| line.contains("XS-steps-") && line.contains("rolled back")));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn steps_that_fire_a_trigger_each_have_their_own_transaction() {
    let mut cluster = bank::open(&[Engine::Postgres; 3], "sagas.convoy_size = 100").await;
    let audit = "CREATE TABLE audit (txn BIGINT); \
        CREATE FUNCTION note() RETURNS trigger AS 'BEGIN INSERT INTO audit VALUES (txid_current()); RETURN NULL; END' LANGUAGE plpgsql; \
        CREATE TRIGGER note AFTER INSERT ON ledger EXECUTE FUNCTION note()";
    cluster.direct(0, audit).await;
    cluster.start().await;
    in_one_group(&cluster, &[]).await;
    eventually("all have run", async || cluster.direct(0, "SELECT count(*) FROM audit").await == ["91"]).await;
    assert_eq!(cluster.direct(0, "SELECT count(DISTINCT txn) FROM audit").await, ["91"]);
}
