//! A result says the type of each column, by PostgreSQL's name for it.

use crate::harness::Engine::{self, MariaDb, Postgres, Sqlite};
use crate::harness::database::direct;
use crate::harness::{Cluster, on_shards};
use serde_json::{Value, json};

const CONFIG: &str = "tables.t = { key = 'id', strategy = 'modulo' }";

/// A column's type on PostgreSQL, MariaDB and SQLite, a value for it, and the type that results give.
const COLUMNS: &[([&str; 3], &str, &str)] = &[
    (["BIGINT"; 3], "1", "bigint"),
    (["INTEGER", "INTEGER", ""], "1", "integer"),
    (["SMALLINT", "SMALLINT", ""], "1", "smallint"),
    (["", "", "INTEGER"], "1", "bigint"),
    (["", "INTEGER UNSIGNED", ""], "1", "bigint"),
    (["", "BIGINT UNSIGNED", ""], "1", "numeric"),
    (["NUMERIC(10,2)"; 3], "\"1.50\"", "numeric"),
    (["DOUBLE PRECISION"; 3], "0.5", "double precision"),
    (["REAL", "FLOAT", ""], "0.5", "real"),
    (["BOOLEAN"; 3], "true", "boolean"),
    (["TEXT"; 3], "\"a\"", "text"),
    (["VARCHAR(9)"; 3], "\"a\"", "character varying"),
    (["BYTEA", "BLOB", "BLOB"], "\"AA==\"", "bytea"),
    (["UUID", "", "UUID"], "\"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11\"", "uuid"),
    (["DATE"; 3], "\"2024-02-29\"", "date"),
    (["TIME"; 3], "\"10:00:00\"", "time without time zone"),
    (["TIMESTAMP", "DATETIME", "TIMESTAMP"], "\"2024-02-29T10:00:00\"", "timestamp without time zone"),
    (["TIMESTAMPTZ", "TIMESTAMP NULL", "TIMESTAMPTZ"], "\"2024-02-29T10:00:00Z\"", "timestamp with time zone"),
    (["JSON", "", "JSON"], "{\"a\": 1}", "json"),
    (["JSONB", "", ""], "{\"a\": 1}", "jsonb"),
    (["INTEGER[]", "", ""], "[1]", "integer[]"),
];

on_shards!([sqlite, postgres, mariadb]: a_column_has_its_type_however_it_is_read);

async fn a_column_has_its_type_however_it_is_read(engines: &[Engine]) {
    let engine = [Postgres, MariaDb, Sqlite].iter().position(|engine| *engine == engines[0]).unwrap();
    let columns = Vec::from_iter(COLUMNS.iter().filter(|(declared, ..)| !declared[engine].is_empty()));
    let declared =
        String::from_iter(columns.iter().enumerate().map(|(n, column)| format!(", c{n} {}", column.0[engine])));
    let cluster = Cluster::new(engines, CONFIG, &format!("CREATE TABLE t (id BIGINT PRIMARY KEY{declared})")).await;
    let (api, expected) =
        (&cluster.api, Value::from_iter(["bigint"].into_iter().chain(columns.iter().map(|column| column.2))));
    let check = async |when: &str| {
        for tail in ["WHERE id = 1", "", "ORDER BY id DESC LIMIT 2", "WHERE id = 7"] {
            let sql = format!("SELECT * FROM t {tail}");
            assert_eq!(api.query(&sql).await.ok()["types"], expected, "{sql}, {when}");
            assert_eq!(api.stream(json!({"sql": sql})).await.ok()["types"], expected, "streamed {sql}, {when}");
            assert_eq!(api.sql(&sql, json!([])).await.ok()["results"][0]["types"], expected, "{sql}, {when}");
        }
    };
    check("with no rows").await;
    api.sql("INSERT INTO t (id) VALUES (0)", json!([])).await.ok();
    check("with only NULLs").await;
    for id in [1, 2] {
        let values = columns.iter().map(|column| serde_json::from_str(column.1).unwrap());
        let places = String::from_iter((0..columns.len()).map(|n| format!(", ${}", n + 1)));
        let written =
            api.sql(&format!("INSERT INTO t VALUES ({id}{places})"), Value::Array(values.collect())).await.ok();
        assert_eq!(written["results"][0], json!({"rows_affected": 1}), "a statement without rows has no types");
    }
    check("with values").await;
}

on_shards!([sqlite, postgres, mariadb, mixed]: a_merged_count_is_a_bigint_also_in_a_replayed_reply);

async fn a_merged_count_is_a_bigint_also_in_a_replayed_reply(engines: &[Engine]) {
    let cluster = Cluster::new(engines, CONFIG, "CREATE TABLE t (id BIGINT PRIMARY KEY, born DATE)").await;
    let body = json!({"operations": [
        {"sql": "INSERT INTO t VALUES (0, '2024-02-29'), (1, '2024-02-29'), (2, NULL)"},
        {"sql": "SELECT born, count(*) AS n FROM t GROUP BY born"},
    ]});
    for _ in 0..2 {
        let reply = cluster.api.try_transact(&body, Some("key")).await.unwrap().ok();
        assert_eq!(reply["results"][1]["types"], json!(["date", "bigint"]));
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn merged_results_have_the_types_that_one_postgres_gives() {
    let schema = "CREATE TABLE t (id INTEGER PRIMARY KEY, small SMALLINT, ratio REAL, name VARCHAR(9), at TIMESTAMP, tz TIMESTAMPTZ)";
    let cluster = Cluster::new(&[Postgres; 3], CONFIG, schema).await;
    let rows = (0..6).map(|id| format!("({id}, 1, 0.5, 'a', '2024-02-29 10:00', '2024-02-29 10:00+02')"));
    cluster.api.sql(&format!("INSERT INTO t VALUES {}", Vec::from_iter(rows).join(", ")), json!([])).await.ok();
    for sql in [
        "SELECT count(*), sum(id) AS a, sum(small) AS b, avg(id), sum(ratio) AS c, avg(ratio) AS d FROM t",
        "SELECT min(at), max(tz), min(id) AS a, max(small) AS b, min(name) AS c FROM t",
        "SELECT name, at, tz, sum(id) > 3 AS is_many, count(DISTINCT small) FROM t GROUP BY 1, 2, 3",
        "SELECT id, row_number() OVER (ORDER BY id), tz FROM t",
        "SELECT DISTINCT small, tz FROM t ORDER BY 1",
    ] {
        let described = "SELECT format_type(atttypid, NULL) FROM pg_attribute WHERE attrelid = 'v'::regclass AND attnum > 0 ORDER BY attnum";
        let types = direct(&cluster.urls[0], &format!("CREATE TEMP VIEW v AS {sql}; {described}")).await.unwrap();
        assert_eq!(cluster.api.query(sql).await.ok()["types"], json!(types.concat()), "{sql}");
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn the_type_holds_the_values_of_every_shard() {
    let cluster = Cluster::new(&[Postgres, Sqlite], CONFIG, "CREATE TABLE t (id BIGINT PRIMARY KEY, n SMALLINT)").await;
    cluster.api.sql("INSERT INTO t VALUES (0, 1), (1, 30000)", json!([])).await.ok();
    for sql in ["SELECT n FROM t", "SELECT n FROM t ORDER BY id", "SELECT n + n AS m FROM t ORDER BY id"] {
        assert_eq!(cluster.api.query(sql).await.ok()["types"], json!(["bigint"]), "{sql}");
        assert_eq!(cluster.api.stream(json!({"sql": sql})).await.ok()["types"], json!(["bigint"]), "streamed {sql}");
    }
    assert_eq!(cluster.api.query("SELECT n + n AS m FROM t").await.ok()["types"], json!(["bigint"]));
}
