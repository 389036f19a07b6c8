//! Migration files as teams write them.

use super::tenants::by_tenant;
use crate::harness::{Cluster, Engine, Reply, on_shards};
use serde_json::json;

on_shards!([postgres]:
    what_stands_between_begin_and_commit_is_atomic,
    an_object_goes_where_its_parent_is,
    an_invalid_index_is_never_applied,
    code_runs_where_its_tables_are_or_is_refused,
    no_file_is_half_applied_in_silence,
    a_block_is_known_again_however_it_runs,
);
on_shards!([sqlite, postgres, mariadb]: a_backfill_is_routed_and_runs_once);

const TABLE: &str = "CREATE TABLE t (tenant int PRIMARY KEY, n int)";

async fn start(engines: &[Engine]) -> Cluster {
    let config = by_tenant("") + &by_tenant("").replace("tables.t ", "tables.p ") + "tables.r.replicated = true";
    let cluster = Cluster::new(engines, &config, TABLE).await;
    cluster.api.insert("t", (0..6).map(|tenant| format!("({tenant}, {tenant})"))).await;
    cluster
}

async fn apply(cluster: &Cluster, name: &str, sql: &str) -> Reply {
    cluster.api.post("/admin/schema", json!({"sql": sql, "name": name})).await
}

async fn has(cluster: &Cluster, relation: &str) -> Vec<String> {
    cluster.on_every_shard(&format!("SELECT count(to_regclass('{relation}'))")).await.concat()
}

async fn what_stands_between_begin_and_commit_is_atomic(engines: &[Engine]) {
    let mut cluster = start(engines).await;
    let migration = |last: &str| {
        format!(
            "SET lock_timeout = '5s';\nBEGIN;\nALTER TABLE t ADD twice int;\nCREATE TABLE r (id serial PRIMARY KEY, at timestamptz DEFAULT now());
             CREATE TABLE p (id serial, tenant int, n int);\nINSERT INTO r DEFAULT VALUES;
             UPDATE t SET twice = 2 * n + (SELECT count(*) FROM t);\nINSERT INTO p (tenant, n) SELECT tenant + 1, twice FROM t;
             ALTER TABLE t ADD CHECK ({last});\nCOMMIT;\nCREATE TABLE later (id int)"
        )
    };
    // Only one shard has a row that fails the check.
    let failed =
        apply(&cluster, "1.sql", &migration("twice <> 10")).await.refused(409, "constraint_violation", "line 9");
    assert_eq!(failed["statements"][0]["shards"][0]["state"], "rolled_back");
    assert_eq!([has(&cluster, "r").await, has(&cluster, "later").await], [["0"; 3]; 2]);

    // A crash after the decision leaves it to recovery, and a rerun then repeats nothing.
    cluster.start_at("after-first-commit=crash").await;
    let request = cluster.api.posting("/admin/schema", json!({"sql": migration("twice > 0"), "name": "1.sql"}));
    assert!(cluster.api.send(request).await.is_none());
    cluster.start().await;
    apply(&cluster, "1.sql", &migration("twice > 0")).await.ok();
    assert_eq!(cluster.api.rows("SELECT sum(n), count(DISTINCT id) FROM p").await, json!([[66, 6]]));
    assert_eq!(cluster.equal_copies("r").await.len(), 1);
    cluster.api.assert_placed("p").await;

    // A setting holds for its file, and for no client.
    let seen = "SET search_path = ''; SET lock_timeout = 1234; BEGIN; UPDATE public.t SET n = 0 WHERE current_setting('lock_timeout') = '1234ms'; END";
    apply(&cluster, "2.sql", seen).await.ok();
    assert_eq!(cluster.api.rows("SELECT max(n), current_setting('lock_timeout') FROM t").await, json!([[0, "0"]]));
    apply(&cluster, "3.sql", "CREATE ROLE x; SELECT 1").await.refused(
        400,
        "forbidden_statement",
        "run it on each server",
    );
    cluster.direct(0, "CREATE ROLE reader").await;
    apply(&cluster, "3.sql", "GRANT SELECT ON later, t TO reader; TRUNCATE later, p, r RESTART IDENTITY").await.ok();
    assert_eq!(
        cluster.everywhere("SELECT has_table_privilege('reader', 't', 'SELECT')::int, count(*) FROM p").await,
        ["1 0"; 3]
    );
    assert_eq!(cluster.api.write("INSERT INTO p (tenant) VALUES (2) RETURNING id").await, json!([[1]]));
    for (sql, code, cause) in [
        ("BEGIN; DROP TABLE t", "invalid_sql", "has no COMMIT"),
        ("BEGIN; CREATE INDEX CONCURRENTLY ON t (n); COMMIT", "invalid_sql", "CONCURRENTLY"),
        ("BEGIN; DROP TABLE t; ROLLBACK", "forbidden_statement", "ROLLBACK"),
        ("SET synchronous_commit = off", "forbidden_statement", "synchronous_commit"),
        ("\\connect other\nDROP TABLE t", "unsupported", "a command of psql"),
    ] {
        apply(&cluster, "4.sql", sql).await.refused(400, code, cause);
    }
}

async fn a_backfill_is_routed_and_runs_once(engines: &[Engine]) {
    let cluster = start(engines).await;
    let file = "BEGIN; ALTER TABLE t ADD m int; UPDATE t SET n = n + 10, m = 1; COMMIT; INSERT INTO t VALUES (7, 0, 1), (8, 0, 1)";
    for _ in 0..2 {
        let report = apply(&cluster, "1.sql", file).await.ok();
        assert_eq!(report["notes"].to_string().contains("one by one"), engines[0] != Engine::Postgres);
        assert_eq!(cluster.api.rows("SELECT count(m), max(n) FROM t").await, json!([[8, 15]]));
    }
    cluster.api.assert_placed("t").await;
    let failing = "BEGIN; DELETE FROM t WHERE tenant = 0; INSERT INTO t VALUES (1, 0, 0); COMMIT";
    apply(&cluster, "2.sql", failing).await.refused(409, "constraint_violation", "");
    assert_eq!(cluster.counts("t").await.iter().sum::<u64>(), 8);
}

async fn an_object_goes_where_its_parent_is(engines: &[Engine]) {
    let cluster = start(engines).await;
    let partitions =
        "CREATE TABLE p (tenant int, y int) PARTITION BY LIST (y); CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
        CREATE TABLE p2 (LIKE p); ALTER TABLE p ATTACH PARTITION p2 FOR VALUES IN (2); CREATE TABLE loose (LIKE p)";
    apply(&cluster, "1.sql", partitions).await.ok();
    cluster.api.write("INSERT INTO p SELECT tenant, y FROM t, generate_series(1, 2) y").await;
    apply(&cluster, "2.sql", "CREATE INDEX first ON p1 (y); ALTER TABLE p1 RENAME TO old").await.ok();
    assert_eq!([has(&cluster, "first").await, has(&cluster, "old").await], [["1"; 3]; 2]);
    apply(&cluster, "3.sql", "DROP TABLE old; ALTER TABLE p DETACH PARTITION p2").await.ok();
    assert_eq!(cluster.api.rows("SELECT (SELECT count(*) FROM p), count(*) FROM p2").await, json!([[0, 6]]));
    apply(&cluster, "4.sql", "DROP TABLE p2").await.ok();
    assert_eq!([has(&cluster, "old").await, has(&cluster, "p2").await], [["0"; 3]; 2]);
    let attach = "ALTER TABLE p ATTACH PARTITION loose FOR VALUES IN (3)";
    apply(&cluster, "5.sql", attach).await.refused(400, "unsupported", "`loose` is not placed as `p` is");
    apply(&cluster, "5.sql", "ALTER TABLE t ADD FOREIGN KEY (n) REFERENCES nowhere").await.refused(
        409,
        "does_not_exist",
        "replicate that",
    );
}

async fn an_invalid_index_is_never_applied(engines: &[Engine]) {
    let cluster = start(engines).await;
    cluster.api.write("UPDATE t SET n = 1 WHERE tenant = 4").await;
    let (file, indexes) = (
        "CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS i ON t (n)",
        "SELECT indisvalid::int FROM pg_index WHERE indexrelid = to_regclass('i')",
    );
    // An earlier release has left such an index behind.
    assert!(crate::harness::database::direct(&cluster.direct_urls[1], file).await.is_err());
    for _ in 0..2 {
        apply(&cluster, "1.sql", file).await.refused(409, "constraint_violation", "");
        assert_eq!(cluster.everywhere(indexes).await, ["1"; 2]);
    }
    cluster.api.write("UPDATE t SET n = 4 WHERE tenant = 4").await;
    apply(&cluster, "1.sql", file).await.ok();
    assert_eq!(cluster.everywhere(indexes).await, ["1"; 3]);
}

async fn code_runs_where_its_tables_are_or_is_refused(engines: &[Engine]) {
    let cluster = start(engines).await;
    let file = "DO $$ BEGIN CREATE TYPE mood AS ENUM ('ok'); EXCEPTION WHEN duplicate_object THEN NULL; END $$;
        DO $$ BEGIN ALTER TABLE t ADD IF NOT EXISTS mood mood; UPDATE t SET mood = 'ok'; END $$;
        DO $$ BEGIN CREATE TABLE IF NOT EXISTS own (n int); INSERT INTO own VALUES (1); END $$";
    apply(&cluster, "1.sql", file).await.ok();
    assert_eq!(cluster.api.rows("SELECT count(mood), (SELECT count(*) FROM own) FROM t").await, json!([[6, 1]]));
    assert_eq!(has(&cluster, "own").await, ["1", "0", "0"]);
    for (code, cause) in [
        ("INSERT INTO t VALUES (9)", "without routing them"),
        ("UPDATE t SET tenant = tenant + 10", "without routing them"),
        ("INSERT INTO own SELECT count(*) FROM t", "from one shard's rows"),
        ("ALTER TABLE t ADD x int; ALTER TABLE own ADD x int", "give each its own block"),
    ] {
        apply(&cluster, "2.sql", &format!("DO $$ BEGIN {code}; END $$")).await.refused(400, "unsupported", cause);
    }
}

async fn no_file_is_half_applied_in_silence(engines: &[Engine]) {
    let cluster = start(engines).await;
    let function = "CREATE FUNCTION add_row() RETURNS void LANGUAGE sql AS 'INSERT INTO t VALUES (50)'";
    apply(&cluster, "0.sql", &format!("CREATE TABLE rates (r int); CREATE TABLE r (id int PRIMARY KEY); {function}"))
        .await
        .ok();
    let code = |body| format!("DO $$ BEGIN {body}; END $$");
    let reply =
        apply(&cluster, "1.sql", &format!("BEGIN; {}; COMMIT", code("UPDATE t SET n = (SELECT r FROM rates)"))).await;
    reply.refused(409, "does_not_exist", "rates");
    for (sql, cause) in [
        (code("PERFORM add_row()"), "through add_row()"),
        (code("MERGE INTO t USING rates ON false WHEN NOT MATCHED THEN INSERT VALUES (r)"), "without routing"),
        (code("EXECUTE format('INSERT INTO %I VALUES (50)', 't')"), "does not name"),
        (code("ALTER TABLE t RENAME COLUMN tenant TO other"), "without routing"),
        ("SET TIME ZONE 'Asia/Tokyo'; UPDATE t SET n = 0".into(), "in UTC"),
        (
            "BEGIN; ALTER TABLE r ADD x float DEFAULT random(); UPDATE t SET n = (SELECT x FROM r); COMMIT".into(),
            "cannot share",
        ),
    ] {
        apply(&cluster, "2.sql", &sql).await.refused(400, "unsupported", cause);
    }
    let named =
        cluster.api.post("/admin/schema", json!({"sql": "UPDATE t SET n = 0", "name": "3.sql", "shard": "a"})).await;
    named.refused(409, "unsupported", "without --shard");
    assert_eq!(cluster.api.rows("SELECT count(*), sum(n) FROM t").await, json!([[6, 15]]));
    apply(&cluster, "4.sql", "BEGIN; SET LOCAL search_path = other; COMMIT; ALTER TABLE t ADD y int").await.ok();

    let index = "CREATE UNIQUE INDEX CONCURRENTLY once ON t ((n * 0))";
    crate::harness::database::direct(&cluster.direct_urls[0], index).await.unwrap_err();
    apply(&cluster, "5.sql", "BEGIN; CREATE UNIQUE INDEX IF NOT EXISTS once ON t (n); COMMIT").await.ok();
    assert_eq!(cluster.everywhere("SELECT count(*) FROM pg_index WHERE NOT indisvalid").await, ["0"; 3]);
}

async fn a_block_is_known_again_however_it_runs(engines: &[Engine]) {
    let mut cluster =
        Cluster::new(&[engines[0], engines[0], Engine::Sqlite], &by_tenant(", shards = ['a', 'b']"), TABLE).await;
    cluster.api.insert("t", ["(0, 1)".into(), "(1, 1)".into()]).await;
    let block = |name| format!("BEGIN; CREATE INDEX {name} ON t (n); UPDATE t SET n = 10 * n; COMMIT");
    for name in ["one", "other"] {
        apply(&cluster, "1.sql", &block(name)).await.ok();
    }
    // With a shard of another engine, the statements run one by one.
    cluster.change_to(&by_tenant("")).await;
    cluster.direct(2, TABLE).await;
    apply(&cluster, "1.sql", &block("other")).await.ok();
    assert_eq!(cluster.api.rows("SELECT sum(n) FROM t").await, json!([[20]]));
}
