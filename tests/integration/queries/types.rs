//! Values come back exactly as they went in, or are refused.

use crate::harness::Engine::{self, MariaDb, Postgres, Sqlite};
use crate::harness::database::is_oracles;
use crate::harness::{Cluster, on_shards};
use serde_json::json;

/// A column's type on PostgreSQL, MariaDB and SQLite; values that it keeps; values that it refuses. All are JSON text.
type Case = ([&'static str; 3], &'static [&'static str], &'static [&'static str]);

const CASES: &[Case] = &[
    (
        ["BIGINT"; 3],
        &["9223372036854775807", "-9223372036854775808", "9007199254740993", "0", "-1"],
        &["9223372036854775808", "1.5", "\"x\"", "[]"],
    ),
    (["SMALLINT", "SMALLINT", ""], &["-32768", "32767"], &["32768"]),
    (["", "BIGINT UNSIGNED", ""], &["18446744073709551615"], &["-1"]),
    (["", "MEDIUMINT", ""], &["-8388608"], &[]),
    (
        ["NUMERIC(10,2)"; 3],
        &["\"12345678.90\"", "\"-0.01\"", "\"0.00\"", "\"5.00\""],
        &["\"1.005\"", "1.005", "\"123456789\""],
    ),
    (
        ["NUMERIC(50,20)", "DECIMAL(50,20)", "TEXT"],
        &["\"123456789012345678901234567890.12345678901234567890\"", "\"-0.00000000000000000001\""],
        &["true"],
    ),
    (["", "", "NUMERIC(50,20)"], &[], &["\"123456789012345678901234567890.12345678901234567890\""]),
    (
        ["NUMERIC", "", ""],
        &["\"NaN\"", "\"-Infinity\"", "\"100000000000000000000000000000000000000000.000\"", "\"0.00001\""],
        &[],
    ),
    (
        ["DOUBLE PRECISION"; 3],
        &["0.1", "0.30000000000000004", "-1.7976931348623157e+308", "5e-324", "3.0"],
        &["1e999", "\"x\""],
    ),
    (["REAL", "FLOAT", ""], &["0.1", "-16777216.0"], &["0.123456789"]),
    (["FLOAT8", "", ""], &["\"NaN\"", "\"Infinity\""], &[]),
    (["BOOLEAN"; 3], &["true", "false"], &["2", "\"maybe\""]),
    (["TEXT"; 3], &["\"\"", "\"007\"", r#""it's \"q\" \\ \n\t; -- $1 ? é 東京 🙂 ""#], &["{}"]),
    (["VARCHAR(3)", "VARCHAR(3) COLLATE utf8mb4_bin", "VARCHAR(3)"], &["\"ééé\""], &["\"abcd\"", "\"abc \""]),
    (["BYTEA", "BLOB", "BLOB"], &["\"\"", "\"AP8nXAA=\""], &["\"not base64\""]),
    (["UUID"; 3], &["\"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11\""], &["\"a0eebc99\""]),
    (
        ["DATE"; 3],
        &["\"2024-02-29\"", "\"1000-01-01\"", "\"9999-12-31\""],
        &["\"2023-02-29\"", "\"2024-01-01T10:00:00Z\""],
    ),
    (["TIME", "TIME(6)", "TIME"], &["\"23:59:59.999999\"", "\"00:00:00\""], &["\"noon\""]),
    (
        ["TIMESTAMPTZ", "DATETIME(6)", "DATETIME"],
        &["\"2026-03-29T01:30:00.123456Z\"", "\"1901-01-01T00:00:00Z\""],
        &["\"2026-01-01T00:00:00.1234567Z\""],
    ),
    (
        ["TIMESTAMP(0)", "TIMESTAMP NULL", "TIMESTAMP(0)"],
        &["\"2026-01-01T12:00:00Z\""],
        &["\"2026-01-01T12:00:00.5Z\""],
    ),
    (
        ["JSON"; 3],
        &[r#"{"b":[1,2.50,null],"a":{"n":123456789012345678901234567890}}"#, "\"text\"", "[]", "true", "12"],
        &[],
    ),
    (["JSONB", "", ""], &[r#"{"n": 0.10000000000000000000001}"#], &[]),
    (["mood", "ENUM('ok', 'sad')", ""], &["\"sad\""], &[]),
    (["INT[]", "", ""], &["[]", "[1,null,3]", "[[1,2],[3,4]]"], &["[[1],[2,3]]", "[1.5]", "1"]),
    (["TEXT[]", "", ""], &[r#"["a,b","{\"}","NULL",null]"#], &[]),
    (["mood[]", "", ""], &[r#"["ok","sad"]"#], &[]),
    (["NUMERIC(4,1)[]", "", ""], &[r#"["1.5"]"#], &[r#"["1.55"]"#]),
    (["cents", "", ""], &["\"1.25\""], &["\"1.255\""]),
    (["INTERVAL", "", ""], &["\"P1Y2M3DT4H5M6.5S\"", "\"PT-1.000001S\"", "\"PT0S\""], &["\"1 day\""]),
    (["INET", "", ""], &["\"10.0.0.1\"", "\"2001:db8::/32\""], &[]),
    (["TIMETZ", "", ""], &["\"13:45:00-02:30\""], &[]),
    (["DATE", "", ""], &["\"infinity\""], &[]),
];

on_shards!([sqlite, postgres, mariadb]: every_type_round_trips_exactly_or_is_refused, decimal_arithmetic_keeps_its_cents);

async fn every_type_round_trips_exactly_or_is_refused(engines: &[Engine]) {
    let cluster = Cluster::new(&engines[..1], "", "").await;
    if engines[0] == Postgres {
        cluster.api.schema("CREATE TYPE mood AS ENUM ('ok', 'sad'); CREATE DOMAIN cents AS NUMERIC(8,2)").await.ok();
    }
    let returning = (!is_oracles(engines[0])).then_some("RETURNING v");
    let engine = [Postgres, MariaDb, Sqlite].iter().position(|engine| *engine == engines[0]).unwrap();
    let exists = |declared: &str| !(declared.is_empty() || declared == "UUID" && is_oracles(engines[0]));
    for (number, (types, kept, refused)) in CASES.iter().enumerate().filter(|(_, (types, ..))| exists(types[engine])) {
        let declared = types[engine];
        cluster.api.schema(&format!("CREATE TABLE t{number} (id INTEGER, v {declared})")).await.ok();
        let send = async |sql: String, value: &str| {
            cluster
                .api
                .post("/v1/transactions", format!(r#"{{"operations": [{{"sql": "{sql}", "params": [{value}]}}]}}"#))
                .await
        };
        for (id, value) in kept.iter().chain(&["null"]).enumerate() {
            let returned =
                send(format!("INSERT INTO t{number} VALUES ({id}, $1) {}", returning.unwrap_or_default()), value).await;
            let read = cluster.api.query(&format!("SELECT v AS renamed FROM t{number} WHERE id = {id}")).await;
            for reply in returning.map(|_| returned).into_iter().chain([read]) {
                assert!(
                    reply.text.contains(&format!(r#""rows":[[{value}]]"#)),
                    "{value} as {declared}: {}",
                    reply.text
                );
            }
            if *value != "null" && declared != "JSON" {
                let found = send(format!("SELECT id FROM t{number} WHERE v = $1"), value).await.ok();
                assert_eq!(found["results"][0]["rows"], json!([[id]]), "{value} as {declared}");
            }
        }
        for value in *refused {
            send(format!("INSERT INTO t{number} (v) VALUES ($1)"), value).await.refused(400, "invalid_value", "$1");
            send(format!("UPDATE t{number} SET v = $1"), value).await.refused(400, "invalid_value", "$1");
        }
        assert_eq!(cluster.direct(0, &format!("SELECT id FROM t{number}")).await.len(), kept.len() + 1);
    }
}

async fn decimal_arithmetic_keeps_its_cents(engines: &[Engine]) {
    let cluster = Cluster::new(&engines[..1], "", "CREATE TABLE t (amount NUMERIC(12,2))").await;
    cluster.api.sql("INSERT INTO t VALUES ($1)", json!(["1000000.10"])).await.ok();
    // One statement, with another JSON type each time.
    for step in [json!(1_000_000), json!(-0.1), json!("-0.10")] {
        cluster.api.sql("UPDATE t SET amount = amount - $1", json!([step])).await.ok();
    }
    cluster.api.sql("UPDATE t SET amount = amount - $1", json!(["0.005"])).await.refused(
        400,
        "invalid_value",
        "2 of them after the point",
    );
    assert_eq!(cluster.api.query("SELECT amount FROM t").await.ok()["rows"], json!([["0.30"]]));

    for amount in ["0.10", "0.20"] {
        let debit = cluster.api.sql("UPDATE t SET amount = amount - $1 WHERE amount >= $1", json!([amount])).await.ok();
        assert_eq!(debit["results"][0]["rows_affected"], 1, "{amount}");
    }
    cluster.api.sql("UPDATE t SET amount = amount + 100", json!([])).await.ok();
    for sql in [
        "SELECT 1 FROM t WHERE amount * 2 > $1",
        "SELECT 1 FROM t WHERE abs(amount) > $1",
        "SELECT 1 FROM t WHERE coalesce(amount, 0) > $1",
        "SELECT count(*) FROM t HAVING sum(amount) > $1",
        "WITH w AS (SELECT amount FROM t) SELECT 1 FROM w WHERE amount > $1",
    ] {
        assert_eq!(cluster.api.sql(sql, json!(["5.00"])).await.ok()["results"][0]["rows"], json!([[1]]), "{sql}");
    }
    let unknown =
        cluster.api.sql("SELECT 1 FROM (SELECT amount * 2 AS twice FROM t) d WHERE twice > $1", json!(["5.00"])).await;
    match engines[0] {
        Sqlite => drop(unknown.refused(400, "unsupported", "CAST")),
        _ => assert_eq!(unknown.ok()["results"][0]["rows"], json!([[1]])),
    }
}

on_shards!([mixed]: a_uuid_key_is_found_in_any_spelling_on_any_engine);

async fn a_uuid_key_is_found_in_any_spelling_on_any_engine(engines: &[Engine]) {
    let cluster = Cluster::new(engines, "tables.t = { key = 'id', strategy = 'hash' }", "").await;
    for (shard, declared) in ["UUID", "CHAR(36)", "TEXT"].into_iter().enumerate() {
        cluster.direct(shard, &format!("CREATE TABLE t (id {declared})")).await;
    }
    for number in 0..12 {
        let id = format!("a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a{number:02}");
        cluster.api.sql("INSERT INTO t VALUES ($1)", json!([id.to_uppercase().replace('-', "")])).await.ok();
        let found = cluster.api.query(&format!("SELECT id FROM t WHERE id = '{}'", id.to_uppercase())).await.ok();
        assert_eq!(found["rows"], json!([[id]]));
    }
    assert!(cluster.on_every_shard("SELECT id FROM t").await.iter().all(|rows| !rows.is_empty()));
}

#[tokio::test]
async fn a_literal_that_copies_would_round_differently_is_refused() {
    let cluster =
        Cluster::new(&[Sqlite; 2], "tables.rates.replicated = true", "CREATE TABLE rates (rate NUMERIC(4,2))").await;
    cluster.api.sql("INSERT INTO rates VALUES (1.005)", json!([])).await.refused(400, "invalid_value", "1.005");
    cluster.api.sql("INSERT INTO rates VALUES (1.05), (-2)", json!([])).await.ok();
}
