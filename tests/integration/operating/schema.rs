//! `schema apply`.

use crate::harness::{Cluster, Engine, on_shards};
use serde_json::{Value, json};

const CONFIG: &str =
    "tables.spread = { key = 'id', strategy = 'modulo' }\ntables.few = { replicated = true, shards = ['b', 'c'] }";

/// For each statement, each shard and what became of it there.
fn states(report: &Value) -> Vec<String> {
    let shard = |shard: &Value| format!("{}:{}", shard["shard"].as_str().unwrap(), shard["state"].as_str().unwrap());
    let statement =
        |statement: &Value| statement["shards"].as_array().unwrap().iter().map(shard).collect::<Vec<_>>().join(" ");
    report["statements"].as_array().unwrap().iter().map(statement).collect()
}

on_shards!([sqlite, postgres, mariadb, mixed]: a_file_is_safe_to_run_again_after_a_partial_failure);

async fn a_file_is_safe_to_run_again_after_a_partial_failure(engines: &[Engine]) {
    let cluster = Cluster::new(engines, CONFIG, "").await;
    let file = "\u{feff}-- Notes; with a semicolon.\r\nDROP TABLE IF EXISTS spread;\r\nCREATE TABLE spread (id BIGINT, note VARCHAR(9) DEFAULT ';');\r\n\
        CREATE TABLE few (id BIGINT);\r\nALTER TABLE spread ADD COLUMN added INTEGER;\r\nCREATE INDEX by_note ON spread (note);\r\nCREATE TABLE plain (id BIGINT)";
    std::fs::write(cluster.path("schema.sql"), file).unwrap();
    cluster.direct(1, "CREATE TABLE few (in_the_way INTEGER)").await;

    let (succeeded, output) = cluster.cli(&["schema", "apply", "schema.sql"]);
    let on = |shard: &str, result: &str| {
        output.lines().filter(|line| line.contains(&format!("  {shard}      {result}"))).count()
    };
    assert!(!succeeded && output.contains("line 4"), "{output}");
    assert_eq!(
        (on("a", "applied"), on("b", "applied"), on("b", "failed"), on("b", "not run"), on("c", "applied")),
        (5, 2, 1, 2, 5),
        "{output}"
    );
    cluster.api.sql("INSERT INTO spread (id) VALUES (0), (1), (2)", json!([])).await.ok();

    cluster.direct(1, "DROP TABLE few").await;
    let (succeeded, output) = cluster.cli(&["schema", "apply", "schema.sql", "--json"]);
    assert!(succeeded, "{output}");
    let (done, late) =
        ("a:already_applied b:already_applied c:already_applied", "a:already_applied b:applied c:already_applied");
    assert_eq!(
        states(&serde_json::from_str(&output).unwrap()),
        [done, done, "b:applied c:already_applied", late, late, "a:already_applied"]
    );
    assert_eq!(
        cluster.api.query("SELECT * FROM spread").await.ok()["rows"],
        json!([[0, ";", null], [1, ";", null], [2, ";", null]])
    );

    // Connections and descriptions from before a change must not outlive it.
    cluster.api.schema("ALTER TABLE spread DROP COLUMN added").await.ok();
    assert_eq!(cluster.api.query("SELECT * FROM spread").await.ok()["columns"], json!(["id", "note"]));
    cluster.api.sql("INSERT INTO spread VALUES (3, 'x'), (4, 'y')", json!([])).await.ok();
}

on_shards!([mariadb]: a_statement_cut_off_before_its_journal_entry_is_recognised, a_trigger_keeps_its_body);

async fn a_statement_cut_off_before_its_journal_entry_is_recognised(engines: &[Engine]) {
    let cluster = Cluster::new(&engines[..1], "", "CREATE TABLE t (id INT)").await;
    for change in ["ALTER TABLE t ADD COLUMN n INT", "ALTER TABLE t DROP COLUMN n"] {
        cluster.api.schema(change).await.ok();
        cluster.direct(0, "UPDATE shardwright_schema SET state = 'started' WHERE state = 'applied'").await;
        assert_eq!(states(&cluster.api.schema(change).await.ok()), ["a:already_applied"]);
    }
}

async fn a_trigger_keeps_its_body(engines: &[Engine]) {
    let file = "CREATE TABLE t (n INT); CREATE TRIGGER clamp BEFORE INSERT ON t FOR EACH ROW BEGIN
        IF NEW.n > 9 THEN SET NEW.n = CASE WHEN NEW.n > 99 THEN 99 ELSE 9 END; END IF; END; CREATE TABLE u (n INT)";
    let cluster = Cluster::new(&engines[..1], "", file).await;
    cluster.api.sql("INSERT INTO t VALUES (50)", json!([])).await.ok();
    assert_eq!(cluster.direct(0, "SELECT n FROM t UNION SELECT n FROM u").await, ["9"]);
}

#[tokio::test]
async fn an_index_is_dropped_where_it_is() {
    let cluster =
        Cluster::new(&[Engine::Sqlite; 3], CONFIG, "CREATE TABLE few (id INT); CREATE INDEX i ON few (id)").await;
    assert_eq!(states(&cluster.api.schema("DROP INDEX i").await.ok()), ["a:not_there b:applied c:applied"]);
    cluster.api.schema("DROP INDEX never").await.refused(409, "does_not_exist", "never");
}

#[tokio::test]
async fn a_file_with_a_statement_that_is_refused_changes_nothing() {
    let cluster = Cluster::new(&[Engine::Sqlite; 3], CONFIG, "").await;
    for (statement, code, cause) in [
        ("CREATE DATABASE other", "forbidden_statement", "line 2"),
        ("COMMIT", "forbidden_statement", "COMMIT"),
        ("DROP TABLE shardwright_commits", "reserved_name", "shardwright_commits"),
        ("CREATE VIEW v AS SELECT * FROM 'shardwright_commits'", "reserved_name", "shardwright_commits"),
        ("CREATE TEMP TABLE x (y)", "unsupported", "temporary"),
        ("CREATE TABLE few AS SELECT * FROM spread", "unsupported", "AS SELECT"),
        ("ALTER TABLE spread RENAME TO other", "unsupported", "strand"),
        ("ALTER TABLE spread RENAME COLUMN id TO old", "unsupported", "shard key"),
        ("ALTER TABLE spread DROP COLUMN id", "unsupported", "shard key"),
        ("CREATE TYPE mood AS ENUM ('ok')", "unsupported", "engine"),
        ("CREATE TABLE", "invalid_sql", "name"),
    ] {
        cluster.api.schema(&format!("CREATE TABLE spread (id INT);\n{statement}")).await.refused(400, code, cause);
    }
    assert_eq!(cluster.on_every_shard("SELECT name FROM sqlite_schema WHERE name = 'spread'").await.concat(), [""; 0]);
}

#[tokio::test]
async fn the_journal_skips_only_what_is_a_rerun() {
    let cluster = Cluster::new(&[Engine::Sqlite], "", "").await;
    let apply = async |name: &str, sql: &str| {
        states(&cluster.api.post("/admin/schema", json!({"name": name, "sql": sql})).await.ok())
    };
    let (create, index) = ("CREATE TABLE t (id INT)", "CREATE UNIQUE INDEX i ON t (id)");
    for sql in [create, index, "DROP TABLE t"].repeat(2) {
        assert_eq!(apply("", sql).await, ["a:applied"], "{sql}");
    }
    for _ in 0..2 {
        assert_eq!([apply("1.sql", create).await, apply("2.sql", index).await].concat(), ["a:applied"; 2]);
        cluster.direct(0, "DROP TABLE t").await;
    }
    let rename = "CREATE TABLE new (id INT); DROP TABLE IF EXISTS kept; ALTER TABLE new RENAME TO kept";
    assert_eq!(
        [apply("3.sql", rename).await, apply("3.sql", rename).await],
        [["a:applied"; 3], ["a:already_applied"; 3]]
    );
}

#[tokio::test]
async fn dropping_a_table_deletes_no_rows_of_another() {
    let schema = "CREATE TABLE parent (id INTEGER PRIMARY KEY); CREATE TABLE child (id INTEGER REFERENCES parent ON DELETE CASCADE)";
    let cluster = Cluster::new(&[Engine::Sqlite], "", schema).await;
    cluster.direct(0, "INSERT INTO parent VALUES (1); INSERT INTO child VALUES (1)").await;
    cluster.api.schema("DROP TABLE parent").await.refused(409, "statement_failed", "`child`");
    assert_eq!(cluster.direct(0, "SELECT id FROM child").await, ["1"]);
}

on_shards!([sqlite, postgres, mariadb]: a_change_by_another_program_never_gives_a_wrong_result);

async fn a_change_by_another_program_never_gives_a_wrong_result(engines: &[Engine]) {
    let cluster = Cluster::new(&engines[..1], "", "CREATE TABLE t (id INT, old INT)").await;
    cluster.api.sql("INSERT INTO t VALUES (1, 2)", json!([])).await.ok();
    for (change, columns, row) in [
        ("SELECT 1", json!(["id", "old"]), json!([1, 2])),
        ("ALTER TABLE t ADD COLUMN added INT DEFAULT 3", json!(["id", "old", "added"]), json!([1, 2, 3])),
        ("ALTER TABLE t DROP COLUMN old", json!(["id", "added"]), json!([1, 3])),
    ] {
        cluster.direct(0, change).await;
        let mut reply = cluster.api.query("SELECT * FROM t").await;
        if reply.body["error"]["retryable"] == true {
            reply = cluster.api.query("SELECT * FROM t").await;
        }
        let integer = if engines[0] == Engine::Sqlite { "bigint" } else { "integer" };
        let types = vec![integer; columns.as_array().unwrap().len()];
        assert_eq!(reply.ok(), json!({"columns": columns, "types": types, "rows": [row]}));
    }
}
