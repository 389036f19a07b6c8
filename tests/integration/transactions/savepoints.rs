//! Savepoints over several shards do what they do in one database.

use crate::harness::open::add;
use crate::harness::{Cluster, Engine, bank, on_shards};
use crate::transactions::interactive::balances;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, Connection, Executor, SqliteConnection};

on_shards!([sqlite, postgres, mariadb, mixed]: random_transactions_match_one_database);
on_shards!([sqlite, mixed]: after_a_failed_statement_only_a_rollback_is_accepted);

async fn after_a_failed_statement_only_a_rollback_is_accepted(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let (open, name) = (cluster.api.begin(json!({})).await, "it's; DROP TABLE accounts");
    open.sql(&add(0, 1)).await.ok();
    assert_eq!(open.savepoint("savepoint", name).await.ok()["savepoints"], json!([name]));
    for account in 0..3 {
        open.sql(&add(1, 1)).await.ok();
        assert_eq!(open.sql(&add(account, -5000)).await.refused(409, "constraint_violation", "")["state"], "failed");
        let calls = [open.sql("SELECT 1").await, open.end("commit").await, open.savepoint("release", name).await];
        for refused in calls {
            assert_eq!(refused.refused(409, "transaction_failed", "roll back")["state"], "failed");
        }
        let saved = open.savepoint("rollback", name).await.ok();
        assert_eq!([&saved["state"], &saved["votes"]["a"], &saved["votes"]["b"]], ["active", "pending", "read_only"]);
    }
    open.end("commit").await.ok();
    assert_eq!(balances(&cluster.api, &[0, 1, 2]).await, [1001, 1000, 1000]);
}

#[tokio::test]
async fn no_savepoint_survives_a_statement_that_ends_its_whole_branch() {
    let cluster = bank::open(&[Engine::Sqlite; 3], "").await;
    let open = cluster.api.begin(json!({})).await;
    open.sql("UPDATE accounts SET balance = 1").await.ok();
    open.savepoint("savepoint", "s").await.ok();
    open.sql("INSERT OR ROLLBACK INTO accounts VALUES (1, 1)").await.refused(409, "constraint_violation", "");
    assert_eq!(open.savepoint("rollback", "s").await.body["state"], "rolled_back");
    assert!(bank::audit(&cluster).await.is_empty());
}

async fn model_rows(model: &mut SqliteConnection) -> Vec<(i64, i64)> {
    sqlx::query_as("SELECT id, n FROM t ORDER BY id").fetch_all(model).await.unwrap()
}

fn sorted(result: &Value) -> Vec<(i64, i64)> {
    let mut rows: Vec<_> = serde_json::from_value(result["rows"].clone()).unwrap();
    rows.sort();
    rows
}

async fn random_transactions_match_one_database(engines: &[Engine]) {
    let schema = "CREATE TABLE t (id BIGINT PRIMARY KEY, n BIGINT NOT NULL CHECK (n < 30))";
    let cluster = Cluster::new(engines, "tables.t = { key = 'id', strategy = 'modulo' }", schema).await;
    let (mut model, mut random) = (SqliteConnection::connect(":memory:").await.unwrap(), StdRng::seed_from_u64(5));
    model.execute(schema).await.unwrap();
    let (mut rescues, mut commits) = (0, 0);
    for _ in 0..40 {
        let isolation = ["read_committed", "snapshot", "serializable"].choose(&mut random).unwrap();
        let open = cluster.api.begin(json!({"isolation": isolation})).await;
        model.execute("BEGIN").await.unwrap();
        let (mut state, mut trace) = (json!("active"), vec![isolation.to_string()]);
        while trace.len() < 25 && state != "rolled_back" {
            let (id, n, name) =
                (random.random_range(0..12), random.random_range(0..12), ["x", "y", "z"].choose(&mut random).unwrap());
            let (call, sql) = match if state == "failed" { 0 } else { random.random_range(0..11) } {
                0 => ("rollback", format!("ROLLBACK TO {name}")),
                1 => ("release", format!("RELEASE {name}")),
                2..=4 => ("savepoint", format!("SAVEPOINT {name}")),
                5 | 6 => ("", format!("INSERT INTO t VALUES ({id}, {n}), ({}, 0)", n + 12)),
                7 => ("", format!("UPDATE t SET n = n + {n} WHERE id = {id}")),
                8 => ("", format!("UPDATE t SET n = n + {n}")),
                _ => ("", format!("DELETE FROM t WHERE id IN ({id}, {})", n + 12)),
            };
            let reply = if call.is_empty() { open.sql(&sql).await } else { open.savepoint(call, name).await };
            let expected = model.execute(sqlx::raw_sql(AssertSqlSafe(sql.clone()))).await;
            trace.push(sql);
            assert_eq!(reply.status == 200, expected.is_ok(), "{trace:#?} {}", reply.text);
            rescues += usize::from(state == "failed" && reply.status == 200);
            state = reply.body["state"].clone();
            if state == "active" && random.random_bool(0.3) {
                let seen = sorted(&open.sql("SELECT id, n FROM t").await.ok()["results"][0]);
                assert_eq!(seen, model_rows(&mut model).await, "{trace:#?}");
            }
        }
        let end = if state == "active" && random.random_bool(0.8) { "commit" } else { "rollback" };
        commits += usize::from(end == "commit");
        open.end(end).await.ok();
        model.execute(end).await.unwrap();
        assert_eq!(
            sorted(&cluster.api.query("SELECT id, n FROM t").await.ok()),
            model_rows(&mut model).await,
            "{trace:#?}"
        );
    }
    assert!(rescues > 10 && commits > 10, "{rescues} rescues and {commits} commits");
}
