//! Faults that users of similar systems have reported. Each comment names the report.

use crate::harness::Engine::{self, MariaDb, Postgres, Sqlite};
use crate::harness::{Cluster, Reply};
use serde_json::{Value, json};

const CONFIG: &str = "tables.t = { key = 'id', strategy = 'modulo' }
    tables.o = { key = 'tid', strategy = 'modulo' }
    tables.r = { replicated = true }
    tables.u = { key = 'k', strategy = 'hash' }
    tables.names = { key = 'k', strategy = 'range', params = { ranges = [{ shard = 'a', to = 'a' }, { shard = 'b', from = 'a', to = 'n' }, { shard = 'c', from = 'n' }] } }
    tables.ev = { key = 'k', strategy = 'date-range', params = { ranges = [{ shard = 'a', to = 2026-01-01 }, { shard = 'b', from = 2026-01-01, to = 2026-02-01 }, { shard = 'c', from = 2026-02-01 }] } }";

const T: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT)";
const O: &str = "CREATE TABLE o (tid INT NOT NULL, q INT)";
const R: &str = "CREATE TABLE r (id INT PRIMARY KEY, s VARCHAR(60))";
const ROWS: &str = "INSERT INTO t VALUES (1,1),(2,1),(3,1)";

struct Case(Cluster);

impl Case {
    async fn on(engine: Engine) -> Self {
        Self(Cluster::new(&[engine; 3], CONFIG, "").await)
    }

    async fn send(&self, sql: &str, params: Value) -> Reply {
        let is_ddl = ["CREATE", "ALTER"].iter().any(|verb| sql.starts_with(verb));
        if is_ddl { self.0.api.schema(sql).await } else { self.0.api.sql(sql, params).await }
    }

    /// Drops the last case's tables, and runs steps that must succeed.
    async fn after(&self, steps: &[&str]) -> &Self {
        let drops = ["t", "o", "r", "u"].map(|table| format!("DROP TABLE IF EXISTS {table};")).concat();
        self.0.api.post("/admin/schema", json!({"sql": drops, "force": true})).await.ok();
        for step in steps {
            self.send(step, json!([])).await.ok();
        }
        self
    }

    /// The rows may come in any order.
    async fn gives(&self, sql: &str, params: Value, expected: Value) {
        let mut rows = self.send(sql, params).await.ok()["results"][0]["rows"].take();
        rows.as_array_mut().unwrap().sort_by_key(Value::to_string);
        assert_eq!(rows, expected, "{sql}");
    }

    async fn has_equal_copies(&self) {
        assert_eq!(self.0.equal_copies("r").await.len(), 1);
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_statement_is_read_as_its_engine_reads_it() {
    // Vitess 3904.
    let mariadb = Case::on(MariaDb).await;
    mariadb.after(&[T, ROWS]).await;
    mariadb.gives("SELECT SQL_CALC_FOUND_ROWS * FROM t WHERE id = 1 LIMIT 1", json!([]), json!([[1, 1]])).await;
    mariadb.gives("SELECT SQL_NO_CACHE * FROM t", json!([]), json!([[1, 1], [2, 1], [3, 1]])).await;
    mariadb.gives("SELECT SQL_NO_CACHE n FROM t ORDER BY n", json!([]), json!([[1], [1], [1]])).await;
    mariadb.send("UPDATE IGNORE t SET n = 0 WHERE id = 1", json!([])).await.ok();
    // Citus 8087.
    mariadb.send("UPDATE t x SET x.id = 5 WHERE x.id = 1", json!([])).await.ok();
    mariadb.gives("SELECT * FROM t WHERE id = 5", json!([]), json!([[5, 0]])).await;
    mariadb.gives("SELECT SQL_CACHE * FROM t", json!([]), json!([[2, 1], [3, 1], [5, 0]])).await;

    let postgres = Case::on(Postgres).await;
    postgres.after(&["CREATE TABLE t (id INT PRIMARY KEY, \"interval\" INT)", ROWS]).await;
    postgres.gives("SELECT id, interval FROM t WHERE id = $1", json!([1]), json!([[1, 1]])).await;
    for case in [postgres, Case::on(Sqlite).await] {
        case.after(&["CREATE TABLE t (id INT PRIMARY KEY, top INT)", ROWS]).await;
        case.gives("SELECT top FROM t WHERE id = 1", json!([]), json!([[1]])).await;
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn the_copies_of_a_replicated_table_are_equal() {
    let postgres = Case::on(Postgres).await;
    // Citus 2149.
    let column = "ALTER TABLE r ADD COLUMN c uuid NOT NULL DEFAULT gen_random_uuid()";
    postgres.after(&[R, "INSERT INTO r VALUES (1,'a')", column]).await.has_equal_copies().await;
    // PgDog 1521.
    let stamped = "CREATE TABLE r (id INT PRIMARY KEY, c timestamptz DEFAULT now())";
    postgres.after(&[stamped, "INSERT INTO r SELECT 1"]).await.has_equal_copies().await;
    let stamped = "CREATE TABLE r (id INT PRIMARY KEY, c TIMESTAMP(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6))";
    Case::on(MariaDb).await.after(&[stamped, "INSERT INTO r VALUES (1, NULL)"]).await.has_equal_copies().await;
    // HASH 1945.
    let steps = [
        "CREATE TABLE r (id INT PRIMARY KEY, s TEXT, c timestamptz)",
        "CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.c = now(); RETURN NEW; END $$",
        "CREATE TRIGGER touch BEFORE UPDATE ON r FOR EACH ROW EXECUTE FUNCTION touch()",
        "INSERT INTO r VALUES (1,'a')",
        "UPDATE r SET s = 'b'",
    ];
    postgres.after(&steps).await.has_equal_copies().await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn keys_that_the_engine_finds_equal_are_treated_as_one() {
    // Vitess 7254.
    let mariadb = Case::on(MariaDb).await;
    mariadb
        .after(&[
            "CREATE TABLE u (k VARCHAR(20) COLLATE utf8mb4_general_ci PRIMARY KEY)",
            "INSERT INTO u VALUES ('Weiß')",
        ])
        .await;
    mariadb.gives("SELECT k FROM u WHERE k = $1", json!(["Weis"]), json!([["Weiß"]])).await;
    mariadb.send("INSERT INTO u VALUES ('Weis')", json!([])).await.refused(409, "constraint_violation", "Duplicate");
    mariadb
        .after(&[
            "CREATE TABLE u (k VARCHAR(20) COLLATE utf8mb4_unicode_ci)",
            "INSERT INTO u VALUES ('ひらがな'), ('ヒラガナ')",
        ])
        .await;
    mariadb.gives("SELECT count(*) FROM u GROUP BY k", json!([]), json!([[2]])).await;
    // Citus 2907.
    mariadb.after(&["CREATE TABLE names (k VARCHAR(20) PRIMARY KEY)", "INSERT INTO names VALUES ('tom')"]).await;
    mariadb.send("INSERT INTO names VALUES ('Tom')", json!([])).await.refused(409, "constraint_violation", "Duplicate");
    // Vitess 15782.
    mariadb
        .after(&["CREATE TABLE u (k ENUM('red','green','blue') NOT NULL)", "INSERT INTO u VALUES (1), (2), (3)"])
        .await;
    mariadb.gives("SELECT count(*) FROM u WHERE k = 'green'", json!([]), json!([[1]])).await;
    // Vitess 9275.
    for case in [mariadb, Case::on(Sqlite).await] {
        case.after(&["CREATE TABLE u (k VARBINARY(8) PRIMARY KEY)", "INSERT INTO u VALUES (x'A1')"]).await;
        case.gives("SELECT k FROM u WHERE k = $1", json!(["oQ=="]), json!([["oQ=="]])).await;
    }
    // Citus 2040.
    let postgres = Case::on(Postgres).await;
    let row = "INSERT INTO ev VALUES ('2026-01-01 01:00:00+02', '2026-01-01 01:00:00+02')";
    postgres.after(&["CREATE TABLE ev (k TIMESTAMP NOT NULL, c TIMESTAMP)", row]).await;
    postgres
        .gives("SELECT k, c, k = c FROM ev", json!([]), json!([["2026-01-01T01:00:00Z", "2026-01-01T01:00:00Z", true]]))
        .await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn no_key_changes_unseen() {
    // R2DBC PostgreSQL 382.
    let postgres = Case::on(Postgres).await;
    let shifted = postgres
        .after(&[T, ROWS])
        .await
        .send("ALTER TABLE t ALTER COLUMN id TYPE bigint USING id + 1000", json!([]))
        .await;
    shifted.refused(400, "shard_key_change", "the shard key of `t`");
    postgres.after(&["CREATE TABLE t (a INT, id INT PRIMARY KEY, n INT)", "INSERT INTO t VALUES (9, 1, 1)"]).await;
    postgres.0.on_every_shard("ALTER TABLE t DROP COLUMN a").await;
    postgres.send("INSERT INTO t VALUES (5, 6)", json!([])).await.ok();
    postgres.gives("SELECT * FROM t WHERE id = 5", json!([]), json!([[5, 6]])).await;
    // PgDog 750.
    let child = "CREATE TABLE o (tid INT, FOREIGN KEY (tid) REFERENCES r (id) ON UPDATE CASCADE)";
    postgres.after(&[R, child, "INSERT INTO r VALUES (1)", "INSERT INTO o VALUES (1)"]).await;
    postgres.send("UPDATE r SET id = 5 WHERE id = 1", json!([])).await.refused(
        400,
        "shard_key_change",
        "a foreign key",
    );
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_function_hides_no_table_and_a_merge_changes_no_type() {
    // Citus's documentation, 227.
    let (postgres, function) = (
        Case::on(Postgres).await,
        "CREATE FUNCTION total_n() RETURNS bigint LANGUAGE sql AS $$ SELECT sum(n) FROM t $$",
    );
    postgres.after(&[T, function, ROWS]).await.send("SELECT total_n()", json!([])).await.refused(
        400,
        "unsupported",
        "total_n()",
    );
    // Vitess 20620.
    let mariadb = Case::on(MariaDb).await;
    mariadb
        .after(&[
            "CREATE TABLE t (id INT PRIMARY KEY, f BIT(1), s SET('z','a','m'))",
            "INSERT INTO t VALUES (1,1,'a'),(2,0,'m')",
        ])
        .await;
    mariadb.gives("SELECT count(*) FROM t HAVING max(f) = 1", json!([]), json!([[2]])).await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn ordinary_statements_are_not_refused() {
    let postgres = Case::on(Postgres).await;
    postgres.after(&[T, O, R, ROWS, "INSERT INTO r VALUES (1,'a')"]).await;
    for (sql, rows) in [
        // ShardingSphere 34281.
        ("SELECT id FROM t WHERE NOT EXISTS (SELECT 1 FROM o WHERE tid = id)", json!([[1], [2], [3]])),
        // Vitess 19545.
        ("SELECT r.s, count(t.id) FROM r LEFT JOIN t ON t.n = r.id GROUP BY r.s", json!([["a", 3]])),
        // Vitess 19693.
        (
            "SELECT * FROM (SELECT q, row_number() OVER (PARTITION BY tid ORDER BY q) AS k FROM o) x WHERE k = 1",
            json!([]),
        ),
        // Citus 2017.
        ("SELECT count(DISTINCT (id, n)) FROM t", json!([[3]])),
    ] {
        postgres.gives(sql, json!([]), rows).await;
    }
    // Citus 6798.
    postgres.send("INSERT INTO o SELECT id, n FROM t WHERE id = 1", json!([])).await.ok();
    postgres.gives("SELECT * FROM o WHERE tid = 1", json!([]), json!([[1, 1]])).await;
}
