//! What keeps rows from moving, and a shard from going.

use crate::harness::Engine::Sqlite;
use crate::harness::database::direct_during;
use crate::harness::events::{HURRY, webhook};
use crate::harness::rebalancing::{THREE, TWO, about_to_grow, hashed};
use crate::harness::sagas::call;
use crate::harness::{Answer, Cluster, Engine, Service, on_shards};
use serde_json::{Value, json};

on_shards!([sqlite, postgres, mariadb]: what_a_move_would_damage_is_refused_before_any_row_moves, a_batch_that_fails_changes_nothing_and_goes_on_once_mended,
    views_and_triggers_never_use_a_table_that_has_left, a_lock_of_another_program_is_a_conflict_and_earns_no_time);

async fn what_a_move_would_damage_is_refused_before_any_row_moves(engines: &[Engine]) {
    let cluster = about_to_grow(engines, 100).await;
    let refused = async |cause| {
        cluster.run_failing(&["rebalance", "t", "--dry-run"], cause);
        cluster.api.rebalance("t", json!({})).await.refused(400, "placement_conflict", cause);
    };
    let cases = [
        (2, "INSERT INTO t VALUES (1, 1)", "has 1 rows on `c`, which is new to it", "DELETE FROM t"),
        (2, "ALTER TABLE t ADD COLUMN more INT", "has other columns on `c`", "ALTER TABLE t DROP COLUMN more"),
        (
            0,
            "CREATE TABLE notes (t BIGINT, FOREIGN KEY (t) REFERENCES t (id) ON DELETE CASCADE)",
            "`notes` refers to `t` on `a`",
            "DROP TABLE notes",
        ),
    ];
    for (shard, cause, message, remedy) in cases {
        cluster.direct(shard, cause).await;
        refused(message).await;
        cluster.direct(shard, remedy).await;
    }
    assert_eq!(cluster.api.listed("tables", "t").await["state"], "pending");
    cluster.api.finish_rebalance("t").await;
}

async fn a_batch_that_fails_changes_nothing_and_goes_on_once_mended(engines: &[Engine]) {
    let cluster = about_to_grow(engines, 300).await;
    cluster.direct(2, "CREATE UNIQUE INDEX once ON t (n)").await;
    cluster.run_failing(&["rebalance", "t"], "cannot put rows of `t` on `c`");
    assert_eq!(cluster.api.problem("rebalance_failing").await["subject"], "t");
    assert_eq!((cluster.counts("t").await[2], cluster.api.rows("SELECT count(*) FROM t").await), (0, json!([[300]])));
    cluster.direct(2, if engines[0] == Engine::MariaDb { "DROP INDEX once ON t" } else { "DROP INDEX once" }).await;
    cluster.run(&["rebalance", "t"]);
    cluster.api.assert_placed("t").await;
}

#[tokio::test]
async fn rows_are_never_parted_from_those_that_they_refer_to() {
    let config = |shards| hashed(&["t.id", "u.k"], shards);
    let (mut cluster, schema) = (
        Cluster::new(&[Sqlite; 3], &config("'a'"), "").await,
        "CREATE TABLE t (id INT PRIMARY KEY); CREATE TABLE u (k INT, t INT REFERENCES t ON DELETE CASCADE)",
    );
    cluster.api.apply(schema).await;
    cluster.api.insert("t", (0..300).map(|id| format!("({id})"))).await;
    cluster.api.insert("u", ["(1, 2)".into()]).await;
    cluster.change_to(&config("'c'")).await;
    cluster.api.apply(schema).await;
    cluster.run_failing(&["rebalance", "t"], "refer to rows of `t` with another shard key");
    cluster.api.sql("DELETE FROM u", json!([])).await.ok();

    cluster.api.rebalance_partly("t", 1).await;
    cluster.api.insert("u", ["(9999, 150)".into()]).await;
    cluster.run_failing(&["rebalance", "t", "--rate", "40000"], "rows of `u` stay on `a`");
    assert_eq!(cluster.api.rows("SELECT count(*) FROM u").await, json!([[1]]));
}

#[tokio::test]
async fn a_change_that_rows_cannot_follow_applies_only_to_an_empty_table() {
    let mut cluster = about_to_grow(&[Sqlite; 3], 10).await;
    cluster
        .change_to("tables.t = { key = 'id', strategy = 'range', params = { ranges = [{ shard = 'a', to = 7 }] } }")
        .await;
    cluster.run_failing(&["rebalance", "t"], "has no shard for 3 rows");
    cluster.change_to("tables.t = { key = 'id', strategy = 'missing' }").await;
    cluster.run_failing(&["rebalance", "t"], "there is no strategy `missing`");
    cluster.change_to(&hashed(&["t.n"], THREE)).await;
    cluster.run_failing(&["rebalance", "t"], "export `t`, empty it");
    cluster.api.sql("DELETE FROM t", json!([])).await.ok();
    cluster.run(&["rebalance", "t"]);
    assert_eq!(cluster.api.listed("tables", "t").await["key"], "n");
    cluster.run_failing(&["rebalance", "nothing"], "no table `nothing` has a placement");
    cluster.run_failing(&["rebalance", "t", "--pause"], "is not being rebalanced");
}

#[tokio::test]
async fn the_first_shard_can_go_once_it_holds_nothing() {
    let service = Service::start().await;
    service.answer("/w", Answer::Status(503));
    let config = |shards: &[&str]| {
        let sections = shards.iter().map(|id| format!("[[shards]]\nid = '{id}'\nurl = 'sqlite://{id}.db'\n"));
        let listed = if shards[0] == "a" { TWO } else { "'b', 'c'" };
        let tables = hashed(&["t.id"], listed) + &format!("tables.r = {{ replicated = true, shards = [{listed}] }}\n");
        Some(format!(
            "server.listen = '127.0.0.1:0'\n{HURRY}events.max_attempts = 1000000\n{tables}{}{}",
            webhook("w", "n", &service),
            String::from_iter(sections)
        ))
    };
    let mut cluster = Cluster::prepare(&[Sqlite; 3], "").await;
    cluster.whole_config = config(&["a", "b"]);
    cluster.start().await;
    let schema = "CREATE TABLE r (id INT PRIMARY KEY); CREATE TABLE t (id INT, r INT REFERENCES r); \
        CREATE TABLE plain (id INT PRIMARY KEY, boss INT REFERENCES plain); CREATE TABLE unwritten (id INT)";
    cluster.api.apply(schema).await;
    cluster.api.insert("r", ["(1)".into()]).await;
    cluster.api.insert("t", (0..100).map(|id| format!("({id}, 1)"))).await;
    cluster.api.insert("plain", ["(1, 2)".into(), "(2, NULL)".into()]).await;
    cluster.direct(0, "INSERT INTO unwritten VALUES (5)").await;
    cluster.api.publish("n", "key", 1).await;

    cluster.kill();
    cluster.whole_config = config(&["b", "c"]);
    cluster.run_failing(&["serve"], "run `shardwright rebalance '*'`");
    cluster.whole_config = config(&["b", "c", "a"]);
    cluster.start().await;
    cluster.api.apply(schema).await;
    cluster.run_failing(&["rebalance", "r"], "rows of `t` stay on `a`");
    for table in ["*", "plain", "t", "r"] {
        cluster.run_failing(&["shard", "retire", "a"], "shard `a` holds rows of");
        cluster.run(&["rebalance", table]);
        cluster.api.apply(schema).await;
    }
    cluster.run_failing(&["shard", "retire", "a"], "subscription `w` has not had all the events");
    cluster.kill();
    cluster.whole_config = config(&["b", "c"]);
    cluster.run_failing(&["serve"], "run `shardwright shard retire a`");

    service.answer("/w", Answer::Status(200));
    cluster.whole_config = config(&["b", "c", "a"]);
    cluster.start().await;
    cluster.api.drain("w").await;
    cluster.run(&["shard", "retire", "a"]);
    cluster.whole_config = config(&["b", "c"]);
    cluster.restart().await;
    for (table, count) in [("t JOIN r ON r.id = t.r", 100), ("plain", 2), ("unwritten", 1)] {
        assert_eq!(cluster.api.rows(&format!("SELECT count(*) FROM {table}")).await, json!([[count]]));
    }
}

#[tokio::test]
async fn a_shard_cannot_go_while_a_saga_or_a_transaction_needs_it() {
    let service = Service::start().await;
    let config = format!("plugins.http.hosts = ['{}']", service.host);
    let cluster = Cluster::new(&[Sqlite; 3], &config, "").await;
    let (api, on_c) = (&cluster.api, json!([{"shard": "c", "sql": "SELECT 1"}]));
    service.answer("/first", Answer::Hang);
    let later = json!({"operation": "sql", "input": {"commit": on_c, "rollback": on_c}});
    let saga = api.start_saga(json!([call(&service, "first", json!({})), later])).await;
    cluster.run_failing(&["shard", "retire", "c"], &format!("the saga {saga} has a step that names `c`"));
    service.answer("/first", Answer::Status(200));
    api.saga_once(&saga, "completed").await;

    let open = api.begin(json!({"isolation": "repeatable_read", "timeout_ms": 60_000})).await;
    open.call("execute", json!({"operations": on_c})).await.ok();
    cluster.run_failing(&["shard", "retire", "c"], "`c` has transactions to finish");
    api.operations(on_c).await.ok();
    open.end("commit").await.ok();
    cluster.run(&["shard", "retire", "c"]);
}

async fn views_and_triggers_never_use_a_table_that_has_left(engines: &[Engine]) {
    let (mut cluster, table) = (Cluster::new(engines, "", "").await, "CREATE TABLE t (n INT)");
    cluster.api.apply(&format!("{table}; CREATE TABLE o (n INT); CREATE VIEW v AS SELECT count(*) AS n FROM t")).await;
    cluster.api.insert("t", ["(1)".into()]).await;
    assert_eq!(cluster.api.rows("SELECT n FROM v").await, json!([[1]]));
    let trigger = match engines[0] {
        Engine::Postgres => {
            "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO t VALUES (2); RETURN NEW; END'; \
            CREATE TRIGGER copies AFTER INSERT ON o FOR EACH ROW EXECUTE FUNCTION f()"
        }
        Engine::MariaDb => "CREATE TRIGGER copies AFTER INSERT ON o FOR EACH ROW INSERT INTO t VALUES (2)",
        Sqlite => "CREATE TRIGGER copies AFTER INSERT ON o BEGIN INSERT INTO t VALUES (2); END",
    };
    cluster.direct(0, trigger).await;
    cluster.change_to("tables.t = { replicated = true, shards = ['b'] }").await;
    cluster.direct(1, table).await;
    cluster.run_failing(&["rebalance", "t"], "the trigger `copies` on `a` names `t`");
    cluster
        .direct(0, if engines[0] == Engine::Postgres { "DROP TRIGGER copies ON o" } else { "DROP TRIGGER copies" })
        .await;
    cluster.run(&["rebalance", "t"]);
    cluster.api.insert("t", ["(2)".into()]).await;
    assert_eq!(cluster.api.rows("SELECT n FROM v").await, json!([[2]]));
}

async fn a_lock_of_another_program_is_a_conflict_and_earns_no_time(engines: &[Engine]) {
    let cluster = about_to_grow(engines, 300).await;
    cluster.api.rebalance_partly("t", 1).await;
    let meanwhile = async {
        cluster.api.rebalance("t", json!({"rows_per_second": 0})).await.ok();
        let fails_on_b = |view: &Value| view["error"].is_object() && view["shards_done"] == json!(["a"]);
        let view = cluster.api.rebalance_once("t", "waits", fails_on_b).await;
        assert_eq!((&view["error"]["code"], &view["error"]["shard"]), (&json!("conflict"), &json!("b")));
    };
    direct_during(&cluster.urls[1], "BEGIN; UPDATE t SET n = 1", meanwhile).await.unwrap();
    cluster.api.finish_rebalance("t").await;
}

#[tokio::test]
async fn a_moved_row_replaces_no_other() {
    let schema = "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT UNIQUE ON CONFLICT REPLACE)";
    let mut cluster = Cluster::new(&[Sqlite; 2], "tables.t = { key = 'id', strategy = 'modulo' }", schema).await;
    let twins = ["(1002, 'x')".to_owned(), "(1003, 'x')".into()];
    cluster.api.insert("t", (0..300).map(|id| format!("({id}, 'n{id}')")).chain(twins.clone())).await;
    cluster.change_to("tables.t = { key = 'id', strategy = 'modulo', shards = ['a'] }").await;
    cluster.run_failing(&["rebalance", "t"], "duplicates of the unique (name)");
    cluster.api.sql("DELETE FROM t WHERE name = 'x'", json!([])).await.ok();
    cluster.api.rebalance_partly("t", 1).await;
    cluster.api.insert("t", twins).await;
    cluster.run_failing(&["rebalance", "t", "--rate", "40000"], "cannot put rows of `t` on `a`");
    assert_eq!(cluster.counts("t WHERE name = 'x'").await, [1, 1]);
}

#[tokio::test]
async fn a_new_shard_must_have_the_same_kind_of_key() {
    let cluster = about_to_grow(&[Sqlite; 3], 50).await;
    cluster.direct(2, "DROP TABLE t; CREATE TABLE t (id TEXT PRIMARY KEY, n BIGINT NOT NULL)").await;
    cluster.run_failing(&["rebalance", "t"], "on `c` it is a text");
}

#[tokio::test]
async fn a_key_that_a_cancel_would_leave_without_a_shard_is_refused_until_the_end() {
    let ranges =
        |ranges| format!("tables.t = {{ key = 'id', strategy = 'range', params = {{ ranges = [{ranges}] }} }}");
    let mut cluster = Cluster::new(&[Sqlite; 2], &ranges("{ shard = 'a', to = 300 }"), "CREATE TABLE t (id INT)").await;
    cluster.api.insert("t", (0..300).map(|id| format!("({id})"))).await;
    cluster.change_to(&ranges("{ shard = 'b' }")).await;
    cluster.api.rebalance_partly("t", 1).await;
    cluster.api.sql("INSERT INTO t VALUES (500)", json!([])).await.refused(400, "no_shard_for_key", "500");
    cluster.api.finish_rebalance("t").await;
    cluster.api.insert("t", ["(500)".into()]).await;
}
