//! A replay must give exactly the rows that the transaction wrote.

use crate::harness::Cluster;
use crate::harness::Engine::Sqlite;
use serde_json::json;

const SCHEMA: &str = r#"
CREATE TABLE items (id INTEGER PRIMARY KEY AUTOINCREMENT, code TEXT UNIQUE, noise DEFAULT (random()), data BLOB, half AS (id / 2.0));
CREATE TABLE parts (item INTEGER REFERENCES items ON DELETE CASCADE, n REAL CHECK (n >= 0));
CREATE TABLE "odd `name" ("a b" TEXT COLLATE NOCASE, c INTEGER, v, PRIMARY KEY ("a b" COLLATE BINARY, c)) WITHOUT ROWID;
CREATE TABLE audit (rowid TEXT, at DEFAULT (random()));
CREATE TRIGGER logged AFTER UPDATE ON items BEGIN
    INSERT INTO audit (rowid) VALUES (CASE WHEN NEW.code = OLD.code THEN 'same' ELSE 'changed' END);
END;
"#;

async fn dump(cluster: &Cluster) -> Vec<Vec<String>> {
    let mut tables = Vec::new();
    for query in [
        "id, code, noise, hex(data), half FROM items",
        "rowid, item, n FROM parts",
        r#""a b", c, quote(v) FROM "odd `name""#,
        "_rowid_, rowid, at FROM audit",
        "* FROM sqlite_sequence",
    ] {
        tables.push(cluster.direct(0, &format!("SELECT {query} ORDER BY 1, 2")).await);
    }
    tables
}

#[tokio::test]
async fn a_replay_repeats_randomness_triggers_cascades_and_replacements_exactly() {
    let mut cluster = Cluster::new(&[Sqlite; 2], "tables.other = { replicated = true, shards = ['b'] }", SCHEMA).await;
    cluster.api.schema("CREATE TABLE other (n)").await.ok();
    let start = r#"INSERT INTO items (code) VALUES ('a'), ('b'), ('c'), ('d'), ('e'); INSERT INTO parts VALUES (1, 1.5), (2, 2.5), (5, 0);
        INSERT INTO "odd `name" VALUES ('k', 1, 1), ('k', 2, 2), ('K', 1, 3); PRAGMA ignore_check_constraints = ON; INSERT INTO parts VALUES (4, -1)"#;
    cluster.direct(0, start).await;
    cluster.start_at("after-first-commit=crash").await;
    for suffix in ["", "-wal"] {
        std::fs::copy(cluster.path(&format!("a.db{suffix}")), cluster.path(&format!("before{suffix}"))).unwrap();
    }
    let before = dump(&cluster).await;

    let operations = [
        "INSERT INTO items (code, data) VALUES ('new', randomblob(200000))",
        "DELETE FROM items WHERE code = 'a'",
        "INSERT OR REPLACE INTO items (code) VALUES ('b')",
        "INSERT OR REPLACE INTO items (code) VALUES ('e')",
        "DELETE FROM items WHERE code = 'e'",
        "UPDATE items SET code = 'swap' WHERE id = 3",
        "UPDATE items SET code = 'c' WHERE id = 4",
        "UPDATE items SET code = 'd', id = 40 WHERE id = 3",
        r#"UPDATE "odd `name" SET "a b" = 'K', c = c + 10, v = 1e100 WHERE v = 1"#,
        "UPDATE parts SET item = 40 WHERE n < 0",
        r#"INSERT INTO "odd `name" VALUES ('z', 1, x'00ff'), ('y', 1, NULL), ('x', 1, '007')"#,
        "INSERT INTO other VALUES (1)",
    ];
    let request = json!({"operations": operations.map(|sql| json!({"sql": sql}))});
    assert!(cluster.api.try_transact(&request, None).await.is_none());
    cluster.exit_status().await;
    let committed = dump(&cluster).await;
    assert!(before.iter().zip(&committed).all(|(before, after)| before != after), "{committed:?}");

    // Shard `a` committed first. Take that back, as if the kill had come a moment sooner.
    let _ = std::fs::remove_file(cluster.path("a.db-shm"));
    for suffix in ["", "-wal"] {
        std::fs::rename(cluster.path(&format!("before{suffix}")), cluster.path(&format!("a.db{suffix}"))).unwrap();
    }
    assert_eq!(dump(&cluster).await, before);
    cluster.start().await;
    cluster.settle().await;
    assert_eq!(dump(&cluster).await, committed);
    assert_eq!(cluster.direct(1, "SELECT n FROM other").await, ["1"]);
    for blobs in ["data/log/blobs", "data/log/notes/blobs"] {
        assert_eq!(std::fs::read_dir(cluster.path(blobs)).unwrap().count(), 0);
    }
}

#[tokio::test]
async fn a_write_waits_for_the_replay() {
    let mut cluster = Cluster::new(
        &[Sqlite; 2],
        "tables.t = { key = 'id', strategy = 'modulo' }",
        "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER)",
    )
    .await;
    cluster.start_at("after-decision=crash").await;
    assert!(
        cluster
            .api
            .try_transact(&json!({"operations": [{"sql": "INSERT INTO t VALUES (0, 5), (1, 5)"}]}), None)
            .await
            .is_none()
    );
    cluster.start_at("after-recovery-commit=pause").await;
    let write = cluster.api.launch(json!({"operations": [{"sql": "UPDATE t SET n = n * 2", "expect_rows": 2}]}), None);
    cluster.api.wait_for_active(1).await;
    cluster.signal(rustix::process::Signal::USR1);
    write.await.unwrap().unwrap().ok();
    assert_eq!(cluster.on_every_shard("SELECT n FROM t").await.concat(), ["10", "10"]);
}

#[tokio::test]
async fn what_cannot_be_replayed_or_has_rolled_itself_back_commits_nowhere() {
    let cluster = Cluster::new(
        &[Sqlite; 2],
        "tables.t = { key = 'id', strategy = 'modulo' }",
        "CREATE TABLE t (id INTEGER PRIMARY KEY)",
    )
    .await;
    cluster.direct(0, "CREATE VIRTUAL TABLE words USING fts5(word)").await;
    let both = json!({"sql": "INSERT INTO t VALUES (0), (1)"});
    let indexed = json!({"sql": "INSERT INTO words VALUES ('x')"});
    cluster.api.transact(&json!({"operations": [both, indexed]})).await.refused(400, "unsupported", "virtual table");
    let (conflict, later) =
        (json!({"sql": "INSERT OR ROLLBACK INTO t VALUES (0)"}), json!({"sql": "INSERT INTO t VALUES (2)"}));
    cluster.api.transact(&json!({"operations": [both, conflict, later]})).await.refused(
        409,
        "constraint_violation",
        "UNIQUE",
    );
    assert_eq!(cluster.on_every_shard("SELECT id FROM t").await.concat(), [""; 0]);

    cluster.api.transact(&json!({"operations": [indexed]})).await.ok();
    cluster.direct(1, "ALTER TABLE t ADD COLUMN added TEXT").await;
    cluster.api.sql("INSERT INTO t (id) VALUES (0), (1)", json!([])).await.ok();
}
