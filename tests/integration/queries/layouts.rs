//! Groups, tiers, read-only shards and table mode.

use crate::harness::{Cluster, Engine, on_shards};
use serde_json::{Value, json};

const SQLITE: [Engine; 3] = [Engine::Sqlite; 3];

async fn start(engines: &[Engine], shards: &[&'static str], config: &str, schema: &str) -> Cluster {
    let mut cluster = Cluster::prepare(engines, config).await;
    cluster.shard_settings = shards.into();
    cluster.start().await;
    cluster.api.schema(schema).await.ok();
    cluster
}

async fn shards_of(cluster: &Cluster, sql: &str) -> Value {
    cluster.api.sql(sql, json!([])).await.ok()["shards"].take()
}

#[tokio::test]
async fn a_table_lives_on_the_shards_of_its_group() {
    let config =
        "tables.t = { key = 'id', strategy = 'property', group = 'eu', params = { map = { 1 = 'a' }, default = 'b' } }
        tables.codes = { replicated = true, group = 'eu' }
        tables.plain = { key = 'id', strategy = 'hash' }
        tables.notes = { group = 'eu' }";
    let schema =
        ["t", "codes", "plain", "notes", "other"].map(|name| format!("CREATE TABLE {name} (id INT);")).concat();
    let cluster = start(&SQLITE, &["group = 'eu'", "group = 'eu'"], config, &schema).await;
    let tables = "SELECT name FROM sqlite_schema WHERE tbl_name NOT LIKE 'shardwright%' ORDER BY 1";
    assert_eq!(
        cluster.on_every_shard(tables).await,
        [vec!["codes", "notes", "t"], vec!["codes", "t"], vec!["other", "plain"]]
    );
    assert_eq!(shards_of(&cluster, "INSERT INTO t VALUES (1), (2)").await, json!(["eu::a", "eu::b"]));
    assert_eq!(cluster.cli(&["route", "t", "2"]), (true, "eu::b\n".into()));
    assert_eq!(
        cluster.api.post("/v1/query", json!({"sql": "SELECT id FROM t", "shard": "eu::b"})).await.ok()["rows"],
        json!([[2]])
    );
    assert_eq!(cluster.api.get("/admin/shards").await.ok()["shards"][1]["group"], "eu");
    cluster.settle().await;
}

#[tokio::test]
async fn a_layout_that_cannot_work_stops_the_start() {
    let hashed = "tables.t = { key = 'id', strategy = 'hash' }";
    for (shards, config, cause) in [
        (
            &["group = 'eu'"][..],
            "tables.t = { key = 'id', strategy = 'hash', group = 'us' }",
            "there is no group `us`; the groups are: default, eu",
        ),
        (
            &["group = 'eu'"],
            "tables.t = { replicated = true, shards = ['eu::a', 'b'] }",
            "there is no shard `eu::b` in its group",
        ),
        (&["database = 'x'"], "", "`database` must name a shard that has a url"),
        (&["table_pattern = 'x; DROP {table}'"], "", "`table_pattern` must have"),
        (
            &["table_pattern = '{table}_1'", "database = 'a'\ntable_pattern = '{table}_1'"],
            hashed,
            "would be `t_1`, and so is",
        ),
        (&["tier = 'archive'\nread_only = false"], "", "always read-only"),
        (&["tier = 'tepid'"], "", "tepid"),
        (
            &[],
            "tables.t = { key = 'b', strategy = 'hash', temporal = { from = 'a', to = 'b' } }",
            "cannot be in the `key`",
        ),
    ] {
        let mut cluster = Cluster::prepare(&SQLITE, config).await;
        cluster.shard_settings = shards.into();
        let (succeeded, shown) = cluster.cli(&["serve"]);
        assert!(!succeeded && shown.contains(cause), "{shown}");
    }
}

#[tokio::test]
async fn a_read_only_shard_keeps_its_keys_and_is_still_read() {
    let config = "tables.t = { key = 'id', strategy = 'modulo' }\ntables.codes = { replicated = true }\ncontainers.'d/c' = { shards = ['b'] }";
    let mut cluster = start(&SQLITE, &[], config, "CREATE TABLE t (id INT, n INT); CREATE TABLE codes (id INT)").await;
    cluster.api.sql("INSERT INTO t VALUES (0, 0), (1, 1), (2, 2)", json!([])).await.ok();
    for (setting, cause) in [("read_only = true", "`b` is read-only"), ("tier = 'archive'", "`b` is an archive")] {
        cluster.shard_settings = vec!["", setting];
        cluster.start().await;
        for sql in [
            "INSERT INTO t VALUES (3, 0), (4, 0)",
            "UPDATE t SET n = 9",
            "DELETE FROM t WHERE id = 1",
            "UPDATE t SET id = 4 WHERE id = 0",
            "UPDATE t SET id = id + 1 WHERE id = 0",
            "UPDATE t SET id = 3 WHERE id = 1",
            "INSERT INTO codes VALUES (1)",
        ] {
            cluster.api.sql(sql, json!([])).await.refused(400, "shard_read_only", cause);
        }
        cluster.api.transact(&json!({"operations": [{"sql": "DELETE FROM t", "shard": "b"}]})).await.refused(
            400,
            "shard_read_only",
            cause,
        );
        cluster.api.post("/v1/tables/t/import", "id\n3\n4").await.refused(400, "shard_read_only", "line 3");
        for ddl in ["DROP TABLE t", "ALTER TABLE t DROP COLUMN n", "CREATE OR REPLACE TABLE t (id INT)"] {
            cluster.api.schema(ddl).await.refused(400, "shard_read_only", cause);
        }
        let removal =
            cluster.api.request(reqwest::Method::DELETE, "/admin/containers/d/c").bearer_auth(&cluster.api.token);
        cluster.api.send(removal).await.unwrap().refused(400, "shard_read_only", cause);
        cluster.api.sql("UPDATE t SET n = 2 WHERE n = 2", json!([])).await.ok();
        assert_eq!(cluster.api.rows("SELECT * FROM t ORDER BY id").await, json!([[0, 0], [1, 1], [2, 2]]));
        assert_eq!(
            (cluster.cli(&["route", "t", "4"]).1, cluster.api.listed("tables", "t").await["state"].take()),
            ("b\n".into(), json!("active"))
        );
    }
    for (settings, expected) in [
        (["tier = 'cold'", "tier = 'warm'", "tier = 'warm'\npriority = 1"], "c"),
        (["priority = 101", "", "tier = 'warm'\npriority = 1"], "b"),
    ] {
        cluster.shard_settings = settings.into();
        cluster.start().await;
        assert_eq!(shards_of(&cluster, "SELECT * FROM codes").await, json!([expected]));
    }
}

on_shards!([sqlite, postgres, mariadb]: shards_in_one_database_share_a_local_transaction);

async fn shards_in_one_database_share_a_local_transaction(engines: &[Engine]) {
    let config = "tables.t = { key = 'id', strategy = 'modulo' }\ntables.kids = { key = 'parent', strategy = 'modulo' }\ntables.codes = { replicated = true }";
    let schema = "CREATE TABLE codes (code INT PRIMARY KEY); CREATE TABLE t (id INT, n INT, CONSTRAINT t_key PRIMARY KEY (id));
        CREATE TABLE kids (parent INT, code INT, CONSTRAINT has_parent FOREIGN KEY (parent) REFERENCES t (id), FOREIGN KEY (code) REFERENCES codes (code));
        CREATE INDEX by_n ON t (n); ALTER TABLE t ADD COLUMN note VARCHAR(9)";
    let mut cluster =
        start(engines, &["mode = 'table'", "database = 'a'\ntable_pattern = 'old_{table}'"], config, schema).await;
    assert!(!cluster.api.schema(schema).await.text.contains("\"applied\""));
    cluster.api.sql("INSERT INTO codes VALUES (7)", json!([])).await.ok();
    assert_eq!(shards_of(&cluster, "INSERT INTO t (id, n) VALUES (0, 0), (1, 0), (2, 0)").await, json!(["a", "c"]));

    cluster.start_at("before-prepare=crash").await;
    assert_eq!(shards_of(&cluster, "INSERT INTO kids VALUES (0, 7), (1, 7)").await, json!(["a"]));
    cluster.api.sql("INSERT INTO t (id) VALUES (3), (1)", json!([])).await.refused(409, "constraint_violation", "");
    cluster
        .api
        .sql(
            "UPDATE t SET n = t.n + (SELECT count(*) FROM kids WHERE kids.parent = t.id) WHERE t.id IN (0, 1)",
            json!([]),
        )
        .await
        .ok();
    cluster.api.sql("UPDATE kids SET parent = 0 WHERE kids.parent = 1", json!([])).await.ok();
    cluster.api.post("/v1/tables/t/import", "id\n3\n4").await.ok();
    cluster.api.sql("DELETE FROM t WHERE t.id = 3", json!([])).await.ok();
    let stored = "SELECT 'a', id, n FROM t_a UNION ALL SELECT 'b', id, n FROM old_t UNION ALL SELECT 'k', parent, code FROM kids_a ORDER BY 1, 2";
    assert_eq!(cluster.direct(0, stored).await, ["a 0 1", "b 1 1", "b 4 NULL", "k 0 7", "k 0 7"]);
    assert_eq!(cluster.direct(2, "SELECT id FROM t").await, ["2"]);
    assert_eq!(
        cluster.api.post("/v1/query", json!({"sql": "SELECT max(t.id) FROM t", "shard": "b"})).await.ok()["rows"],
        json!([[4]])
    );
    cluster.api.sql("INSERT INTO old_t (id) VALUES (0)", json!([])).await.refused(
        400,
        "unsupported",
        "one shard of `t`",
    );
    cluster.api.schema("DROP TABLE old_t").await.refused(400, "unsupported", "one shard of `t`");
    let long = format!("CREATE INDEX IF NOT EXISTS {} ON t (n)", "x".repeat(62));
    cluster.api.schema(&long).await.refused(409, "limit_exceeded", "63 bytes");
    assert!(cluster.cli(&["check"]).0);

    cluster.shard_settings[1] = "database = 'a'";
    cluster.start().await;
    assert_eq!(cluster.api.listed("tables", "t").await["state"], "pending");
    assert_eq!(cluster.api.rows("SELECT id FROM t ORDER BY id").await, json!([[0], [1], [2], [4]]));
    cluster
        .api
        .schema(if engines[0] == Engine::MariaDb { "DROP INDEX by_n ON t" } else { "DROP INDEX by_n" })
        .await
        .ok();
    cluster.api.schema("DROP TABLE kids; DROP TABLE t; CREATE TABLE t (id INT)").await.ok();
    assert_eq!(cluster.direct(0, "SELECT count(*) FROM t_b").await, ["0"]);
}

#[tokio::test]
async fn a_shards_own_table_is_no_other_table_and_no_way_round_its_guard() {
    let shards = ["mode = 'table'", "database = 'a'\nread_only = true"];
    let schema = "CREATE TABLE t (id INT); CREATE TABLE notes_b (id INT)";
    let mut cluster = start(&SQLITE, &shards, "tables.t = { key = 'id', strategy = 'modulo' }", schema).await;
    let named = json!({"operations": [{"sql": "INSERT INTO t_b VALUES (1)", "shard": "a"}]});
    cluster.api.transact(&named).await.refused(400, "shard_read_only", "`b`");
    cluster.api.sql("INSERT INTO notes_b VALUES (0)", json!([])).await.ok();
    cluster.kill();
    cluster.config += "\ntables.notes = { key = 'id', strategy = 'modulo' }";
    let (succeeded, shown) = cluster.cli(&["serve"]);
    assert!(!succeeded && shown.contains("would be `notes_b` on shard `b`, and that is another table"), "{shown}");
}
