//! One-shot transactions that share a commit behave as if each had its own.

use crate::harness::Engine::{Postgres, Sqlite};
use crate::harness::bank::{self, OPENING, transfer};
use crate::harness::{Cluster, Cut, Engine, Link, Reply, eventually, on_shards};
use futures_util::future::join_all;
use serde_json::{Value, json};
use std::collections::BTreeSet;

/// The slots of a queue that has not yet seen its shards slow.
const WIDTH: usize = 64;
const WAVE: usize = 20;
/// On a busy machine, a group may give up for being slow.
const MAX_WAVES: usize = 10;

/// Shard `a` has one connection, so that one open transaction keeps all others waiting.
async fn narrow_bank(engines: &[Engine], config: &str) -> Cluster {
    let mut cluster = Cluster::prepare(engines, &format!("{}{config}", bank::TABLES)).await;
    cluster.shard_settings = vec!["max_connections = 1"];
    cluster.start().await;
    bank::fill(&cluster).await;
    cluster
}

async fn active(cluster: &Cluster, name: &str) -> usize {
    let listed = cluster.api.items("transactions?state=active&limit=1000").await;
    listed.iter().filter(|one| one["id"].as_str().unwrap().starts_with(&format!("XS-{name}"))).count()
}

/// Makes them wait together in their queue, each with the key that [`key_of`] gives. The server must not have used that queue yet.
///
/// Fillers take all its slots while shard `a` is held. The first to be cancelled frees one, for the group.
async fn pile_up_and(cluster: &Cluster, bodies: &[Value], at_last: impl FnOnce()) -> Vec<Option<Reply>> {
    let holder = cluster.api.begin(json!({})).await;
    holder.sql("UPDATE accounts SET balance = balance WHERE id = 0").await.ok();
    let filler = json!({"name": "filler", "operations": bodies[0]["operations"]});
    let fillers = Vec::from_iter((0..WIDTH).map(|_| cluster.api.launch(filler.clone(), None)));
    eventually("the queue is full", async || cluster.api.items("shards").await[0]["waiting"] == WIDTH).await;
    let release = async {
        eventually("all are waiting", async || active(cluster, "t").await == bodies.len()).await;
        fillers[0].abort();
        eventually("a place is free", async || active(cluster, "filler").await < WIDTH).await;
        fillers.iter().for_each(|filler| filler.abort());
        eventually("the fillers are gone", async || active(cluster, "filler").await == 0).await;
        at_last();
        // A failpoint may kill the server before it answers.
        cluster.api.send(cluster.api.posting(&holder.path("rollback"), "")).await.map(Reply::ok);
    };
    tokio::join!(join_all(bodies.iter().map(|body| cluster.api.try_transact(body, key_of(body)))), release).0
}

async fn pile_up(cluster: &Cluster, bodies: &[Value]) -> Vec<Option<Reply>> {
    pile_up_and(cluster, bodies, || ()).await
}

fn key_of(body: &Value) -> Option<&str> {
    body["name"].as_str().filter(|name| *name != "t")
}

/// Gives the next wave's number, on a new start, until a group has had this outcome.
async fn until_group(cluster: &mut Cluster, outcome: &str, waves: &mut usize) -> Option<usize> {
    if has_group(cluster, outcome) {
        return None;
    }
    *waves += 1;
    assert!(*waves <= MAX_WAVES, "no group has had `{outcome}`");
    cluster.start().await;
    Some(*waves)
}

fn wave(number: usize, to: i64) -> Vec<Value> {
    (0..WAVE).map(|index| transfer(&format!("t{number}-{index}"), 3 * (index as i64 % 10), to, 1)).collect()
}

fn name_of(body: &Value) -> String {
    body["name"].as_str().unwrap().into()
}

fn has_group(cluster: &Cluster, outcome: &str) -> bool {
    cluster.log().lines().any(|line| line.contains("XS-convoy-") && line.contains(outcome))
}

on_shards!([sqlite, postgres]:
    each_member_has_its_own_id_results_record_and_key,
    a_member_that_fails_takes_no_other_with_it,
    a_crash_at_each_point_of_a_group_applies_each_member_once,
);

async fn each_member_has_its_own_id_results_record_and_key(engines: &[Engine]) {
    for to in [3, 1] {
        let (mut cluster, mut names, mut members) = (narrow_bank(engines, "").await, Vec::new(), 0);
        let mut waves = 0;
        while let Some(number) = until_group(&mut cluster, "committed", &mut waves).await {
            let mut bodies = wave(number, to);
            let own_entry = json!("SELECT transfer FROM ledger WHERE account = $1 AND transfer = $2 AND amount > 0");
            for body in &mut bodies {
                let read = json!({"sql": own_entry, "params": [to, body["name"]]});
                body["operations"].as_array_mut().unwrap().push(read);
            }
            for (body, reply) in bodies.iter().zip(pile_up(&cluster, &bodies).await) {
                let (name, reply) = (name_of(body), reply.unwrap().ok());
                let changed = [1, 1, 2].map(|rows| json!({"rows_affected": rows}));
                assert_eq!(reply["results"].as_array().unwrap()[..3], changed);
                assert_eq!(reply["results"][3]["rows"], json!([[name]]));
                assert!(reply["id"].as_str().unwrap().starts_with(&format!("XS-{name}-")));
                let record = cluster.api.inspect(&reply["id"]).await;
                assert_eq!((&record["state"], &record["shards"]), (&json!("committed"), &reply["shards"]));
                if !record["commit_group"].is_null() {
                    members += 1;
                    assert_eq!(record["convoy"], record["commit_group"], "the field has its released name too");
                    assert_eq!(cluster.api.state_of(&record["commit_group"]).await, "committed");
                }
                assert_eq!(cluster.api.try_transact(body, Some(&name)).await.unwrap().ok(), reply);
                names.push(name);
            }
            assert_eq!(cluster.api.metric("transactions_committed_total").await, WAVE as f64);
        }
        assert!(members > 0);
        for name in ["commit_group", "convoy"] {
            let listed = cluster.api.get(&format!("/admin/transactions?state=committed&name={name}")).await.ok();
            assert!(listed["transactions"][0]["id"].as_str().unwrap().starts_with("XS-convoy-"), "{name}");
        }
        names.sort();
        assert_eq!(bank::audit(&cluster).await, names);
    }
}

async fn a_member_that_fails_takes_no_other_with_it(engines: &[Engine]) {
    for (to, code, step) in
        [(1, "unexpected_row_count", 7), (3, "unexpected_row_count", 7), (3, "constraint_violation", WAVE)]
    {
        let (mut cluster, mut names, mut waves) = (narrow_bank(engines, "").await, Vec::new(), 0);
        // Each wave is one group at first, so one that commits has started again.
        while let Some(number) = until_group(&mut cluster, "committed", &mut waves).await {
            let mut bodies = wave(number, to);
            for body in bodies.iter_mut().skip(1).step_by(step) {
                *body = transfer(&name_of(body), 0, to, 2 * OPENING);
                if code == "constraint_violation" {
                    body["operations"][0]["sql"] = json!("UPDATE accounts SET balance = balance - $1 WHERE id = $2");
                }
            }
            for (index, reply) in pile_up(&cluster, &bodies).await.into_iter().map(Option::unwrap).enumerate() {
                if index % step == 1 {
                    let cause = if code == "unexpected_row_count" { "the statement met 0" } else { "constraint" };
                    let refused = reply.refused(409, code, cause);
                    assert_eq!((&refused["error"]["operation"], &refused["attempts"]), (&json!(0), &Value::Null));
                    assert_eq!(cluster.api.state_of(&refused["id"]).await, "rolled_back");
                } else {
                    assert_eq!(reply.ok()["attempts"], Value::Null);
                    names.push(name_of(&bodies[index]));
                }
            }
        }
        assert!(has_group(&cluster, code));
        names.sort();
        assert_eq!(bank::audit(&cluster).await, names);
    }
}

async fn a_crash_at_each_point_of_a_group_applies_each_member_once(engines: &[Engine]) {
    let (mut cluster, mut names, mut waves) = (narrow_bank(engines, "").await, BTreeSet::new(), 0..);
    let two_phase = ["before-prepare", "before-decision", "after-decision", "after-first-commit", "before-forget"];
    let local = ["before-local-commit", "after-local-commit"];
    for (point, to) in two_phase.map(|point| (point, 1)).into_iter().chain(local.map(|point| (point, 3))) {
        let mut sent = Vec::new();
        for number in waves.by_ref().take(MAX_WAVES) {
            cluster.start_at(&format!("{point}=crash")).await;
            let bodies = wave(number, to);
            let replies = pile_up(&cluster, &bodies).await;
            sent.extend(bodies.into_iter().zip(replies));
            if has_group(&cluster, "crashing at failpoint") {
                break;
            }
        }
        assert!(has_group(&cluster, "crashing at failpoint"), "no group has reached {point}");
        cluster.start().await;
        for (body, first) in sent {
            let again = cluster.api.try_transact(&body, Some(&name_of(&body))).await.unwrap().ok();
            assert!(first.is_none_or(|first| first.ok() == again), "{point}: {again}");
            assert_eq!(cluster.api.state_of(&again["id"]).await, "committed");
            assert_eq!(again["results"][2], json!({"rows_affected": 2}));
            names.insert(name_of(&body));
        }
        assert_eq!(bank::audit(&cluster).await, Vec::from_iter(names.iter().cloned()), "{point}");
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn each_member_of_a_local_commit_without_an_answer_is_in_doubt_until_its_marker_tells() {
    for (cut, state) in [(Cut::LoseAnswer, "committed"), (Cut::LoseRequest, "rolled_back")] {
        let mut cluster = narrow_bank(&[Postgres, Sqlite, Sqlite], "").await;
        let (link, mut waves, mut names, mut doubted) = (Link::insert(&mut cluster, 0).await, 0, Vec::new(), 0);
        while let Some(number) = until_group(&mut cluster, "in doubt", &mut waves).await {
            // Half have no key.
            let mut bodies = wave(number, 3);
            let all = Vec::from_iter(bodies.iter().map(name_of));
            bodies.iter_mut().step_by(2).for_each(|body| body["name"] = json!("t"));
            let replies = pile_up_and(&cluster, &bodies, || link.cut_at("SAVEPOINT g; COMMIT", cut)).await;
            doubted = 0;
            for ((body, reply), name) in bodies.iter().zip(replies.into_iter().map(Option::unwrap)).zip(all) {
                let mut is_applied = reply.status == 200;
                if !is_applied {
                    let failure = reply.refused(503, "in_doubt", "");
                    assert_eq!(failure["error"]["retryable"], key_of(body).is_some());
                    eventually("it is settled", async || cluster.api.state_of(&failure["id"]).await == state).await;
                    assert_eq!(cluster.api.inspect(&failure["id"]).await["pending_shards"], Value::Null);
                    (doubted, is_applied) = (doubted + 1, state == "committed");
                    if key_of(body).is_some() {
                        let again = cluster.api.try_transact(body, key_of(body)).await.unwrap().ok();
                        assert_eq!(again["id"] == failure["id"], std::mem::replace(&mut is_applied, true));
                    }
                }
                names.extend(is_applied.then_some(name));
            }
        }
        names.sort();
        assert_eq!((doubted > 1, bank::audit(&cluster).await), (true, names));
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn members_wait_for_a_slow_local_commit_as_long_as_they_would_alone() {
    let mut cluster = narrow_bank(&[Postgres, Sqlite, Sqlite], "").await;
    // The runtime does not look for triggers on its own tables.
    let slow =
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(6); RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON shardwright_commits INITIALLY DEFERRED
        FOR EACH ROW WHEN (NEW.txn LIKE 'XS-convoy-%') EXECUTE FUNCTION slow()";
    cluster.direct(0, slow).await;
    let mut waves = 0;
    while let Some(number) = until_group(&mut cluster, "committed", &mut waves).await {
        pile_up(&cluster, &wave(number, 3)).await.into_iter().for_each(|reply| drop(reply.unwrap().ok()));
    }
    assert_eq!(bank::audit(&cluster).await.len(), waves * WAVE);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_key_that_only_a_marker_holds_is_not_applied_again_in_a_group() {
    // The log forgets each key at once, and its record after it.
    let forgetful = "transactions.key_retention = '1s'\ntransactions.history_retention = '1s'";
    let mut cluster = narrow_bank(&[Postgres, Sqlite, Sqlite], forgetful).await;
    cluster.stop_clean_ups();
    let mut expected = 0;
    let mut waves = 0;
    while let Some(number) = until_group(&mut cluster, "constraint_violation", &mut waves).await {
        let (bodies, mut last) = (wave(number, 3), Value::Null);
        for mut body in bodies.iter().step_by(5).cloned() {
            // This keeps it out of the queue, and is no part of its fingerprint.
            body["isolation"] = json!("read_committed");
            last = cluster.api.try_transact(&body, body["name"].as_str()).await.unwrap().ok();
        }
        eventually("the log has forgotten them", async || cluster.api.state_of(&last["id"]).await.is_null()).await;
        pile_up(&cluster, &bodies).await.into_iter().for_each(|reply| drop(reply.unwrap().ok()));
        expected += 2 * WAVE;
    }
    assert_eq!(cluster.direct(0, "SELECT count(*) FROM ledger").await, [expected.to_string()]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_group_on_one_shard_commits_on_a_server_that_cannot_prepare() {
    let mut cluster = narrow_bank(&[Postgres, Sqlite, Sqlite], "").await;
    cluster.direct(0, "CHECKPOINT").await;
    let server = cluster.server(0);
    server.options = vec!["--max_prepared_transactions=0".into()];
    server.kill();
    server.start().await;
    let mut count = 0;
    let mut waves = 0;
    while let Some(number) = until_group(&mut cluster, "committed", &mut waves).await {
        pile_up(&cluster, &wave(number, 3)).await.into_iter().for_each(|reply| drop(reply.unwrap().ok()));
        count += WAVE;
    }
    assert_eq!(bank::audit(&cluster).await.len(), count);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn an_upsert_on_a_key_with_a_clock_and_a_read_of_a_rows_version_keep_their_own_transactions() {
    let mut cluster = narrow_bank(&[Postgres, Sqlite, Sqlite], "").await;
    cluster.api.schema("CREATE TABLE visits (at TIMESTAMPTZ PRIMARY KEY DEFAULT now(), n INT)").await.ok();
    for sql in [
        "INSERT INTO visits (n) VALUES (1) ON CONFLICT DO NOTHING RETURNING at",
        "UPDATE visits SET n = 2 WHERE at = (SELECT min(at) FROM visits) RETURNING \"xmin\"::text",
        "UPDATE visits SET at = DEFAULT WHERE at = (SELECT min(at) FROM visits) RETURNING at",
    ] {
        cluster.start().await;
        let body = |index| json!({"name": format!("t{}-{index}", sql.len()), "operations": [{"sql": sql}]});
        let replies = pile_up(&cluster, &Vec::from_iter((0..WAVE).map(body))).await.into_iter();
        let values = replies.map(|reply| reply.unwrap().ok()["results"][0]["rows"][0][0].as_str().unwrap().to_owned());
        assert_eq!(BTreeSet::from_iter(values).len(), WAVE, "{sql}");
    }
}

#[tokio::test]
async fn transactions_stay_apart_with_a_level_a_short_timeout_a_clock_or_a_group_size_of_one() {
    let clock = "UPDATE accounts SET balance = balance + $1 WHERE id = $2 AND CURRENT_TIMESTAMP IS NOT NULL";
    let changes = [
        ("", ("/isolation", json!("read_committed"))),
        ("", ("/timeout_ms", json!(4990))),
        ("", ("/operations/1/sql", json!(clock))),
        ("transactions.group_commit_size = 1", ("/timeout_ms", Value::Null)),
        ("transactions.convoy_size = 1", ("/timeout_ms", Value::Null)),
    ];
    for (config, (pointer, value)) in changes {
        let (cluster, mut bodies) = (narrow_bank(&[Sqlite; 3], config).await, wave(0, 3));
        for body in &mut bodies {
            (body["isolation"], body["timeout_ms"]) = Default::default();
            *body.pointer_mut(pointer).unwrap() = value.clone();
        }
        let replies = pile_up(&cluster, &bodies).await.into_iter().flatten();
        let committed = replies.filter(|reply| reply.status == 200).count();
        assert!(committed > 0 && !has_group(&cluster, ""), "{}", bodies[0]);
        assert_eq!(bank::audit(&cluster).await.len(), committed);
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn values_that_share_a_round_trip_are_stored_as_they_would_be_alone() {
    let mut cluster = narrow_bank(&[Postgres, Sqlite, Sqlite], "").await;
    let columns =
        "(n INT, t TEXT, v VARCHAR(300), c CHAR(3), d NUMERIC, b BOOLEAN, u UUID, i BIGINT, at TIMESTAMPTZ, y BYTEA)";
    cluster.api.schema(&format!("CREATE TABLE alone {columns}; CREATE TABLE shared {columns}")).await.ok();
    let texts =
        ["", "'); DELETE FROM shared; --", "\\", "\\'\\U00000041 $1", "é😀\u{10ffff}\r\n\t ", "NULL", &"é".repeat(200)];
    let bytes = ["", "AFwn/w==", "XHgwMA=="];
    let decimals = [
        json!("0.10"),
        json!("-1e-7"),
        json!("1.50e3"),
        json!(1e30),
        json!("NaN"),
        json!("-0.0"),
        json!(null),
        json!(7),
    ];
    let insert = |table: &str, n: usize| {
        let (text, at) = (texts[n % texts.len()], n.is_multiple_of(11).then_some("2026-01-01T00:00:00.5+02:00"));
        let params = json!([
            n,
            text,
            text,
            "a ",
            decimals[n % decimals.len()],
            n.is_multiple_of(2),
            "0F8FAD5B-D9CB-469F-A165-70867728950E",
            i64::MIN,
            at,
            bytes[n % bytes.len()]
        ]);
        json!({"sql": format!("INSERT INTO {table} VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) -- note"), "params": params, "expect_rows": 1})
    };
    let mut waves = 0;
    while let Some(number) = until_group(&mut cluster, "committed", &mut waves).await {
        let rows = number * WAVE..(number + 1) * WAVE;
        cluster.api.operations(Vec::from_iter(rows.clone().map(|n| insert("alone", n)))).await.ok();
        let bodies =
            Vec::from_iter(rows.map(|n| json!({"name": format!("t{n}"), "operations": [insert("shared", n)]})));
        pile_up(&cluster, &bodies).await.into_iter().for_each(|reply| drop(reply.unwrap().ok()));
    }
    // The shard's one connection has run them all, with their markers and replies, and the groups' own markers.
    let named = cluster.api.rows("SELECT count(*) FROM pg_prepared_statements WHERE from_sql").await;
    assert!(named == json!([[4]]), "{named}");
    let rows = async |table| cluster.direct(0, &format!("SELECT {table}::text FROM {table} ORDER BY n")).await;
    assert_eq!(rows("shared").await, rows("alone").await);
}
