//! `unique` holds over all shards.

use super::tenants::by_tenant;
use crate::harness::rebalancing::{THREE, TWO};
use crate::harness::{Api, Cluster, Engine, Nodes, Reply, eventually, on_shards};
use futures_util::future::join_all;
use serde_json::json;

on_shards!([sqlite, postgres, mariadb]:
    every_way_to_store_a_value_meets_the_row_that_has_it,
    it_is_built_for_stored_rows_and_follows_them,
    an_upsert_updates_the_row_that_one_database_would,
);
on_shards!([postgres, mariadb]: of_rivals_on_two_nodes_one_wins);
on_shards!([postgres]: nothing_stores_a_value_without_its_claim);

const UNIQUE: &str = ", unique = ['email', ['country', 'tax']]";

/// Each engine's own way to ignore case.
fn table(engine: Engine) -> String {
    let (before, email) = match engine {
        Engine::Postgres => ("CREATE EXTENSION IF NOT EXISTS citext;", "citext"),
        Engine::Sqlite => ("", "text COLLATE NOCASE"),
        _ => ("", "varchar(40) COLLATE utf8mb4_general_ci"),
    };
    format!(
        "{before} CREATE TABLE t (tenant int, id int, email {email} UNIQUE, country int, tax numeric(6, 2), PRIMARY KEY (tenant, id))"
    )
}

#[track_caller]
fn assert_duplicate(reply: Reply) {
    let error = &reply.body["error"];
    assert_eq!(
        (&error["code"], &error["sqlstate"]),
        (&json!("constraint_violation"), &json!("23505")),
        "{}",
        reply.text
    );
}

async fn state_is(api: &Api, state: &str) -> serde_json::Value {
    eventually(state, async || api.listed("tables", "t").await["unique"][0]["state"] == state).await;
    api.listed("tables", "t").await["unique"][0].take()
}

async fn every_way_to_store_a_value_meets_the_row_that_has_it(engines: &[Engine]) {
    let mut cluster = Cluster::new(engines, &by_tenant(UNIQUE), &table(engines[0])).await;
    let api = &cluster.api.clone();
    api.write("INSERT INTO t VALUES (0, 1, 'ada@x', 1, 1.5), (1, 1, 'bob@x', 1, NULL), (2, 1, NULL, 1, NULL), (2, 2, NULL, 2, 1.5)").await;
    for sql in [
        "INSERT INTO t (tenant, id, email) VALUES (1, 2, 'ADA@x')",
        "INSERT INTO t (tenant, id, email) VALUES (1, 2, 'new@x'), (2, 3, 'New@x')",
        "INSERT INTO t (tenant, id, email) SELECT tenant + 1, 9, email FROM t WHERE tenant = 0",
        "INSERT INTO t VALUES (0, 2, NULL, 2, 1.50)",
        "UPDATE t SET email = upper('ada@x') WHERE tenant = 1",
        "UPDATE t SET tax = 1.5 WHERE tenant = 1",
        "UPDATE t SET tenant = 2, id = 7, email = 'ada@x' WHERE tenant = 1",
    ] {
        assert_duplicate(api.sql(sql, json!([])).await);
    }
    assert_duplicate(api.post("/v1/tables/t/import", "tenant,id,email\n1,5,c@x\n2,5,Ada@X\n").await);
    // A value is free again as soon as its row has given it up, in the same transaction too.
    let steps = ["DELETE FROM t WHERE tenant = 0", "INSERT INTO t (tenant, id, email) VALUES (1, 2, 'Ada@x')"];
    api.transact(&json!({"operations": steps.map(|sql| json!({"sql": sql}))})).await.ok();
    api.write("UPDATE t SET email = 'robert@x' WHERE email = 'BOB@x'").await;
    api.post("/v1/tables/t/import", "tenant,id,email\n0,5,bob@x\n").await.ok();
    api.write("UPDATE t SET tenant = 5 WHERE email = 'ada@x'").await;
    assert_duplicate(api.sql("INSERT INTO t (tenant, id, email) VALUES (0, 6, 'ada@x')", json!([])).await);
    let upsert = match engines[0] {
        Engine::Postgres | Engine::Sqlite => "ON CONFLICT (email) DO UPDATE SET",
        _ => "ON DUPLICATE KEY UPDATE",
    };
    api.write(&format!("INSERT INTO t (tenant, id, email) VALUES (0, 6, 'ADA@x') {upsert} country = 9")).await;
    assert_eq!(api.rows("SELECT tenant, country FROM t WHERE email = 'ADA@X'").await, json!([[5, 9]]));
    api.assert_placed("t").await;

    // The claims are on `a`, and the row is on `c`.
    api.post("/admin/shards/b/drain", "").await.ok();
    assert_eq!(api.rows("SELECT tenant FROM t WHERE email = 'aDa@x'").await, json!([[5]]));
    assert_eq!(api.rows("SELECT tenant FROM t WHERE tax = 1.50 AND country = 2").await, json!([[2]]));
    assert_eq!(api.rows("SELECT count(*) FROM t WHERE email = 'nobody@x'").await, json!([[0]]));
    assert_eq!(api.query("SELECT tenant FROM t WHERE country = 2").await.status, 503);
    api.post("/admin/shards/b/resume", "").await.ok();

    // No claim keeps a value whose row has gone.
    api.write("DELETE FROM t WHERE tenant <> 5").await;
    cluster.restart().await;
    let list = match engines[0] {
        Engine::Sqlite => "SELECT name FROM sqlite_schema WHERE type = 'table' AND name LIKE 'shardwright_unique%'",
        _ => "SELECT table_name FROM information_schema.tables WHERE table_name LIKE 'shardwright_unique%'",
    };
    let tables = cluster.direct(0, list).await;
    let count = format!("SELECT (SELECT count(*) FROM {}) + (SELECT count(*) FROM {})", tables[0], tables[1]);
    eventually("only the last row's claim is left", async || cluster.direct(0, &count).await == ["1"]).await;
    cluster.change_to(&by_tenant("")).await;
    eventually("the claims are dropped", async || cluster.direct(0, list).await.is_empty()).await;
}

async fn it_is_built_for_stored_rows_and_follows_them(engines: &[Engine]) {
    let config = |shards: &str, unique: &str| by_tenant(&format!(", shards = [{shards}]{unique}"));
    let mut cluster = Cluster::new(engines, &config(TWO, ""), &table(engines[0])).await;
    cluster.api.insert("t", (0..700).map(|id| format!("({}, {id}, 'u{id}@x', NULL, NULL)", id % 7))).await;
    cluster.api.write("INSERT INTO t (tenant, id, email) VALUES (1, 0, 'U0@x')").await;
    assert!(cluster.run(&["check"]).contains("give [tables.t] the line unique = [\"email\"]"));
    cluster.change_to(&config(TWO, ", unique = ['email']")).await;
    let message = state_is(&cluster.api, "has_duplicates").await["error"]["message"].to_string();
    assert!(message.to_lowercase().contains("several rows of `t` have (email)=(u0@x)"), "{message}");
    cluster.api.problem("unique_not_built").await;
    // Meanwhile no further duplicate gets in, and a look-up finds both rows.
    assert_duplicate(cluster.api.sql("INSERT INTO t (tenant, id, email) VALUES (1, -1, 'u2@x')", json!([])).await);
    assert_eq!(cluster.api.rows("SELECT count(*) FROM t WHERE email = 'u0@x'").await, json!([[2]]));
    cluster.api.write("DELETE FROM t WHERE tenant = 0 AND id = 0").await;
    state_is(&cluster.api, "ready").await;
    assert!(!cluster.run(&["check"]).contains("within each shard"));

    for shards in [THREE, "'b', 'c'"] {
        cluster.change_to(&config(shards, ", unique = ['email']")).await;
        cluster.run(&["schema", "copy", "--from", "b", "--to", "c"]);
        cluster.api.rebalance_partly_at(400, "t", 100).await;
        for id in 1..8 {
            let taken = format!("INSERT INTO t (tenant, id, email) VALUES ({}, -1, 'u{id}@x')", id + 1);
            assert_duplicate(cluster.api.sql(&taken, json!([])).await);
            assert_eq!(cluster.api.rows(&format!("SELECT id FROM t WHERE email = 'u{id}@x'")).await, json!([[id]]));
        }
        cluster.api.finish_rebalance("t").await;
    }
    eventually("the claims have left `a`", async || {
        cluster.api.listed("tables", "t").await["unique"][0]["shard"] == "b"
    })
    .await;
    state_is(&cluster.api, "ready").await;
    assert_eq!(cluster.api.rows("SELECT tenant FROM t WHERE email = 'u0@x'").await, json!([[1]]));
}

async fn of_rivals_on_two_nodes_one_wins(engines: &[Engine]) {
    let mut nodes = Nodes::around(Cluster::prepare(engines, &by_tenant(", unique = ['email']")).await, 2).await;
    nodes.start().await;
    nodes[0].api.schema(&table(engines[0])).await.ok();
    state_is(&nodes[0].api, "ready").await;
    let apis = nodes.apis();
    for round in 0..30 {
        // In later rounds the rivals meet a claim whose row has gone.
        apis[0].write("DELETE FROM t").await;
        let insert = async |tenant: usize| {
            let sql = format!("INSERT INTO t (tenant, id, email) VALUES ({tenant}, 1, 'same{}@x')", round % 10);
            apis[tenant % 2].sql(&sql, json!([])).await
        };
        let (won, lost): (Vec<_>, Vec<_>) =
            join_all((0..3).map(insert)).await.into_iter().partition(|reply| reply.status == 200);
        assert_eq!((won.len(), nodes[0].counts("t").await.iter().sum::<u64>()), (1, 1), "{lost:?}");
        lost.into_iter().for_each(assert_duplicate);
    }
    // A look-up finds a row that keeps changing its shard.
    let pass_on = async {
        for _ in 0..40 {
            apis[0].write("UPDATE t SET tenant = tenant + 1").await;
        }
    };
    let look = async {
        loop {
            assert_eq!(apis[1].rows("SELECT id FROM t WHERE email = 'same9@x'").await, json!([[1]]));
        }
    };
    tokio::select! {
        () = pass_on => {}
        () = look => {}
    }
}

#[tokio::test]
async fn rows_of_another_program_get_their_claims_at_the_split_and_in_a_repair() {
    let config = |shards: &str| by_tenant(&format!(", shards = [{shards}], unique = ['email']"));
    let mut cluster = Cluster::new(&[Engine::Sqlite; 2], &config("'a'"), &table(Engine::Sqlite)).await;
    state_is(&cluster.api, "ready").await;
    cluster.direct(0, "INSERT INTO t (tenant, id, email) VALUES (1, 1, 'early')").await;
    cluster.change_to(&config(TWO)).await;
    cluster.run(&["schema", "copy", "--from", "a", "--to", "b"]);
    cluster.api.finish_rebalance("t").await;
    assert_eq!(cluster.api.rows("SELECT id FROM t WHERE email = 'early'").await, json!([[1]]));
    cluster.direct(1, "INSERT INTO t (tenant, id, email) VALUES (1, 2, 'late')").await;
    cluster.run(&["table", "check", "t", "--move"]);
    assert_eq!(cluster.api.listed("tables", "t").await["unique"][0]["state"], "ready");
    assert_duplicate(cluster.api.sql("INSERT INTO t (tenant, id, email) VALUES (0, 3, 'late')", json!([])).await);
}

async fn an_upsert_updates_the_row_that_one_database_would(engines: &[Engine]) {
    let cluster = Cluster::new(engines, &by_tenant(", unique = ['email']"), &table(engines[0])).await;
    let (api, insert) = (&cluster.api, "INSERT INTO t (tenant, id, email) VALUES");
    let (by_key, by_email, new) = match engines[0] {
        Engine::MariaDb => ("ON DUPLICATE KEY UPDATE", "ON DUPLICATE KEY UPDATE", "VALUES(email)"),
        _ => ("ON CONFLICT (tenant, id) DO UPDATE SET", "ON CONFLICT (email) DO UPDATE SET", "excluded.email"),
    };
    api.write(&format!("{insert} (1, 1, 'a'), (2, 1, 'b')")).await;
    api.write(&format!("{insert} (1, 1, 'b') {by_key} country = 7")).await;
    assert_eq!(api.rows("SELECT tenant FROM t WHERE country = 7").await, json!([[1]]));
    // The second row follows its value to another shard, where the first has just taken that away.
    let passed_on = format!("{insert} (2, 1, 'b'), (1, 2, 'b') {by_email} email = CASE WHEN {new} = 'b' THEN 'c' END");
    api.sql(&passed_on, json!([])).await.refused(400, "unsupported", "send them one by one");
    api.assert_placed("t").await;
}

async fn nothing_stores_a_value_without_its_claim(engines: &[Engine]) {
    let sections = ["v", "grand", "parent", "source", "child", "ruled"];
    let sections = sections.map(|name| by_tenant("").replace("tables.t ", &format!("tables.{name} ")));
    let schema = "CREATE TABLE grand (tenant int, code text, PRIMARY KEY (tenant, code));
        CREATE TABLE parent (tenant int, code text, PRIMARY KEY (tenant, code), FOREIGN KEY (tenant, code) REFERENCES grand ON UPDATE CASCADE);
        CREATE TABLE t (tenant int, email text, code text, FOREIGN KEY (tenant, code) REFERENCES parent ON UPDATE CASCADE);
        CREATE VIEW v AS SELECT * FROM t; CREATE TABLE source (tenant int PRIMARY KEY);
        CREATE TABLE child (tenant int REFERENCES source ON DELETE CASCADE); CREATE TABLE ruled (tenant int);
        CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO t VALUES (0, 'x'); RETURN NULL; END $$;
        CREATE TRIGGER copies AFTER INSERT OR DELETE ON child FOR EACH ROW EXECUTE FUNCTION f();
        CREATE RULE also_t AS ON INSERT TO ruled DO ALSO INSERT INTO t VALUES (new.tenant, 'x')";
    let cluster =
        Cluster::new(engines, &(by_tenant(", unique = ['email', 'code']") + &sections.concat()), schema).await;
    let api = &cluster.api;
    state_is(api, "ready").await;
    for (sql, cause) in [
        ("INSERT INTO v VALUES (1, 'x')", "`v` would store"),
        ("UPDATE grand SET code = 'x' WHERE tenant = 1", "a foreign key would store `code`"),
        ("DELETE FROM source", "`copies` would store"),
        ("INSERT INTO ruled VALUES (1)", "`also_t` would store"),
    ] {
        api.sql(sql, json!([])).await.refused(400, "unsupported", cause);
    }
    api.post("/v1/tables/child/import", "tenant\n1\n").await.refused(400, "unsupported", "`copies` would store");

    api.write("INSERT INTO t VALUES (1, 'Ada')").await;
    api.apply("DROP VIEW v; DROP TABLE ruled; ALTER TABLE t ALTER email TYPE text USING lower(email)").await;
    assert_eq!(api.rows("SELECT tenant FROM t WHERE email = 'ada'").await, json!([[1]]));
    assert_duplicate(api.sql("INSERT INTO t VALUES (2, 'ada')", json!([])).await);
    // The old claim is taken over while the transaction has the table locked.
    api.apply("BEGIN; TRUNCATE t; INSERT INTO t VALUES (2, 'ada'); COMMIT").await;
    let upsert = "INSERT INTO t VALUES (0, 'ada') ON CONFLICT (email) DO NOTHING";
    api.apply(&format!("BEGIN; ALTER TABLE t ADD UNIQUE (email); {upsert}; COMMIT")).await;
    assert_eq!(api.rows("SELECT tenant FROM t WHERE email = 'ada'").await, json!([[2]]));
}

#[tokio::test]
async fn shards_that_differ_on_equal_texts_are_all_asked() {
    let mut cluster = Cluster::new(&[Engine::Sqlite; 3], &by_tenant(""), "").await;
    for (shard, collation) in ["NOCASE", "BINARY", "BINARY"].iter().enumerate() {
        cluster.direct(shard, &format!("CREATE TABLE t (tenant int, email text COLLATE {collation} UNIQUE)")).await;
    }
    cluster.change_to(&by_tenant(", unique = ['email']")).await;
    cluster.api.write("INSERT INTO t VALUES (1, 'ada')").await;
    assert!(cluster.api.problem("unique_not_built").await.to_string().contains("other collations"));
    cluster.api.write("INSERT INTO t VALUES (2, 'ADA')").await;
    assert_eq!(cluster.api.rows("SELECT tenant FROM t WHERE email = 'ada'").await, json!([[1]]));
    assert_duplicate(cluster.api.sql("INSERT INTO t VALUES (0, 'ada')", json!([])).await);
}
