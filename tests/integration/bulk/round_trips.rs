//! Imports and exports: all rows or none, batches that resume, and round trips.

use crate::harness::{Cluster, Engine, eventually, on_shards};
use serde_json::json;
use std::fs;
use tokio::io::AsyncWriteExt;

const CONFIG: &str = "tables.t = { key = 'id', strategy = 'modulo' }\ntables.copy = { key = 'id', strategy = 'hash' }\ntables.codes = { replicated = true }";
const SCHEMA: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER DEFAULT 7); CREATE TABLE codes (id INTEGER PRIMARY KEY, n INTEGER)";

fn numbered(ids: impl Iterator<Item = usize>) -> String {
    ids.fold("id,n\n".into(), |file, id| format!("{file}{id},1\n"))
}

async fn counts(cluster: &Cluster, table: &str) -> String {
    cluster.on_every_shard(&format!("SELECT count(*) FROM {table}")).await.concat().join(" ")
}

on_shards!([sqlite, postgres, mariadb, mixed]: an_import_loads_all_rows_or_none, every_value_survives_a_round_trip);
on_shards!([sqlite, mixed]: a_batched_import_resumes_where_it_stopped, a_crash_neither_loses_nor_repeats_a_batch);

async fn an_import_loads_all_rows_or_none(engines: &[Engine]) {
    let cluster = Cluster::new(engines, CONFIG, SCHEMA).await;
    let import = async |table: &str, file: &str| cluster.api.post(&format!("/v1/tables/{table}/import"), file).await;
    // More than one chunk.
    let file = (0..30_000).map(|id| format!("{id},1\n")).fold(String::from("id,n\n"), |file, row| file + &row);
    for last in ["9,1", "10,1", "11,1"] {
        import("t", &format!("{file}{last}")).await.refused(409, "constraint_violation", "line 30002:");
    }
    import("t", &format!("{file}30000,x")).await.refused(400, "invalid_value", "line 30002, column `n`");
    import("t", &format!("{file},1")).await.refused(400, "missing_shard_key", "line 30002");
    assert_eq!(counts(&cluster, "t").await, "0 0 0");

    let report = import("t", &file).await.ok();
    assert_eq!((&report["rows"], &report["shards"]), (&json!(30_000), &json!(["a", "b", "c"])));
    assert_eq!(cluster.on_every_shard("SELECT DISTINCT id % 3 FROM t").await, [["0"], ["1"], ["2"]]);
    import("t", r#"[{"id": -1}, {"N": null, "id": "-2"}]"#).await.ok();
    assert_eq!(cluster.api.rows("SELECT n FROM t WHERE id < 0 ORDER BY id").await, json!([[null], [7]]));
    import("codes", "{\"id\": 1, \"n\": 2}\n{\"id\": 2, \"n\": 3}\n").await.ok();
    assert_eq!(counts(&cluster, "codes").await, "2 2 2");
    if engines.contains(&Engine::Sqlite) {
        import("codes", "n\n1").await.refused(400, "unsupported", "the default of `id` could differ");
    }

    let changed = json!({"operations": [{"sql": "UPDATE t SET n = 2 WHERE id % 2 = 1"}, {"sql": "DELETE FROM t WHERE n = $1", "params": [1]}]});
    let results = cluster.api.transact(&changed).await.ok()["results"].take();
    assert_eq!(results, json!([{"rows_affected": 15_000}, {"rows_affected": 15_000}]));
    cluster.settle().await;
}

async fn a_batched_import_resumes_where_it_stopped(engines: &[Engine]) {
    let mut cluster = Cluster::new(engines, CONFIG, SCHEMA).await;
    let (path, good) = (cluster.path("rows.csv"), numbered(0..25));
    let import = |cluster: &Cluster, file: &str, flags: &[&str], wanted: &str| {
        fs::write(&path, file).unwrap();
        let (succeeded, shown) = cluster.cli(&[&["import", "t", "rows.csv", "--batch", "10"], flags].concat());
        assert!(shown.contains(wanted) && succeeded == wanted.starts_with("imported"), "{shown}");
    };
    import(&cluster, &good, &["--resume"], "nothing to resume");
    import(&cluster, &good.replace("22,1", "22,x"), &[], "line 24, column `n`: \"x\" is not an integer");
    assert_eq!(counts(&cluster, "t").await, "7 7 6");
    cluster.start().await;
    import(&cluster, &good, &[], "stopped after 20 rows; give --resume");
    import(&cluster, &good.replace("\n5,1", "\n5,2"), &["--resume"], "not those that were committed");
    import(&cluster, &good, &["--resume"], "imported 5 rows into t on a, b, c, after 20");
    import(&cluster, &good, &["--resume"], "imported 0 rows");
    import(&cluster, &good, &[], "has finished with 25 rows; give --restart");
    assert_eq!(counts(&cluster, "t").await, "9 8 8");
    cluster.api.schema("DROP TABLE t; CREATE TABLE t (id INTEGER, n INTEGER)").await.ok();
    import(&cluster, &good, &["--resume"], "nothing to resume");
    import(&cluster, &good, &[], "imported 25 rows");
    import(&cluster, &good, &["--restart"], "imported 25 rows");
}

async fn a_crash_neither_loses_nor_repeats_a_batch(engines: &[Engine]) {
    let mut cluster = Cluster::new(engines, CONFIG, "CREATE TABLE t (id INTEGER, n INTEGER)").await;
    let (route, file) = ("/v1/tables/t/import?batch=6&name=first", numbered(0..30));
    for (point, more, expected) in [
        ("before-decision", "", "0 0 0"),
        ("after-decision", "&resume=true", "2 2 2"),
        ("after-first-commit", "&resume=true", "4 4 4"),
    ] {
        cluster.start_at(&format!("{point}=crash")).await;
        assert!(cluster.api.send(cluster.api.posting(&format!("{route}{more}"), &file)).await.is_none());
        cluster.start().await;
        cluster.settle().await;
        assert_eq!(counts(&cluster, "t").await, expected, "{point}");
    }
    let report = cluster.api.post(&format!("{route}&resume=true"), &file).await.ok();
    assert_eq!(
        (&report["skipped"], &report["rows"], &*counts(&cluster, "t").await),
        (&json!(12), &json!(18), "10 10 10")
    );
}

#[tokio::test]
async fn an_import_that_is_sent_twice_or_cut_short_adds_no_rows() {
    let cluster = Cluster::new(&[Engine::Sqlite; 3], CONFIG, "CREATE TABLE t (id INTEGER, n INTEGER)").await;
    let api = &cluster.api;
    let send =
        async |file| api.send(api.posting("/v1/tables/t/import", file).header("idempotency-key", "k")).await.unwrap();
    assert_eq!(send(numbered(0..3)).await.ok()["rows"], 3);
    assert_eq!(send(numbered(0..3)).await.ok()["skipped"], 3);
    for other in [numbered(0..2), numbered(1..4), numbered(0..4)] {
        send(other).await.refused(422, "idempotency_key_reused", "3 other rows");
    }

    let file = format!("id,n\n{}", "1,1\n".repeat(100_000));
    // The second client has sent all, and leaves while its import waits for a shard.
    for length in [2 * file.len(), file.len()] {
        let holder = api.post("/v1/transactions/begin", json!({"shards": ["b"]})).await.ok()["id"].take();
        let mut socket = tokio::net::TcpStream::connect(&api.address).await.unwrap();
        let head = format!("POST /v1/tables/t/import HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {}", api.token);
        socket.write_all(format!("{head}\r\ncontent-length: {length}\r\n\r\n{file}").as_bytes()).await.unwrap();
        api.wait_for_active(2).await;
        drop(socket);
        api.post(&format!("/v1/transactions/{}/rollback", holder.as_str().unwrap()), json!({})).await.ok();
        api.wait_for_active(0).await;
    }
    eventually("the shard takes writes again", async || {
        api.sql("DELETE FROM t WHERE n = 0", json!([])).await.status == 200
    })
    .await;
    assert_eq!(counts(&cluster, "t").await, "1 1 1");
}

async fn every_value_survives_a_round_trip(engines: &[Engine]) {
    let cluster = Cluster::new(engines, CONFIG, "").await;
    for (shard, engine) in engines.iter().enumerate() {
        let (time, bytes) =
            [("TIMESTAMPTZ", "BYTEA"), ("DATETIME(6)", "BLOB"), ("TIMESTAMP", "BLOB")][*engine as usize];
        for table in ["t", "copy"] {
            let columns = format!(
                "id BIGINT, words TEXT, money NUMERIC(14,3), x DOUBLE PRECISION, at {time}, day DATE, yes BOOLEAN, doc JSON, data {bytes}"
            );
            cluster.direct(shard, &format!("CREATE TABLE {table} ({columns})")).await;
        }
    }
    let texts = ["=1+1", "007", "'=x", "\\N", "\\\\N", " a, \"b\";\r\n\tc\\.", "é😀", "NULL", "\\.", ""];
    for (id, text) in texts.iter().enumerate() {
        let params = json!([i64::MAX - id as i64, text, "-1.234", 1e-7, "1999-12-31T23:59:59.000001Z", "0987-06-05", true, {"a": [text]}, "+/8A"]);
        cluster.api.sql("INSERT INTO t VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)", params).await.ok();
    }
    cluster.api.sql("INSERT INTO t (id) VALUES (-5)", json!([])).await.ok();
    let original = cluster.api.rows("SELECT * FROM t ORDER BY id").await;
    for (file, flags) in [("rows.csv", &["--exact"][..]), ("rows.ndjson", &[]), ("sheet.csv", &[])] {
        for command in [&["export", "t", "--out", file][..], &["import", "copy", file]] {
            let (succeeded, shown) = cluster.cli(&[command, flags].concat());
            assert!(succeeded, "{shown}");
        }
        assert_eq!(cluster.api.rows("SELECT * FROM copy ORDER BY id").await, original, "{file}");
        cluster.api.sql("DELETE FROM copy", json!([])).await.ok();
    }
    let sheet = fs::read_to_string(cluster.path("sheet.csv")).unwrap();
    assert!(
        sheet.starts_with("\u{feff}id,words,") && sheet.contains(",'=1+1,-1.234,") && sheet.contains(",'007,"),
        "{sheet}"
    );
    let (succeeded, shown) = cluster.cli(&["import", "copy", "rows.csv"]);
    assert!(!succeeded && shown.contains("--exact") && shown.contains("nothing was imported"), "{shown}");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn the_types_that_only_postgres_has_survive_a_round_trip_and_a_move() {
    let columns = "(id INT GENERATED BY DEFAULT AS IDENTITY, \"Tags\" TEXT[], spot POINT, span INTERVAL, upto DATE, twice INT GENERATED ALWAYS AS (2 * id) STORED)";
    let cluster =
        Cluster::new(&[Engine::Postgres; 2], CONFIG, &format!("CREATE TABLE t {columns}; CREATE TABLE copy {columns}"))
            .await;
    cluster
        .api
        .sql(
            r#"INSERT INTO t VALUES (1, '{{"a,\"",NULL},{"",NULL}}', '(1,2)', '1 mon -2 days', 'infinity')"#,
            json!([]),
        )
        .await
        .ok();
    cluster.api.sql("UPDATE t SET id = id + 1", json!([])).await.ok();
    for file in ["rows.csv", "rows.ndjson"] {
        assert!(cluster.cli(&["export", "t", "--out", file]).0);
        let (succeeded, shown) = cluster.cli(&["import", "copy", file]);
        assert!(succeeded && shown.contains("`twice` were left out"), "{shown}");
    }
    let expected = r#"2 {{"a,\"",NULL},{"",NULL}} (1,2) 1 mon -2 days infinity 4"#;
    assert_eq!(cluster.on_every_shard("SELECT * FROM copy").await.concat(), [expected; 2]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn plain_types_reach_postgres_exactly_and_only_as_their_own_type() {
    let columns = "small SMALLINT, big BIGINT, exact NUMERIC, approximate FLOAT8, code CHAR(3), name UUID, day DATE, \
        at TIMESTAMPTZ, flag BOOLEAN, data BYTEA";
    let schema = format!("CREATE TABLE t (id INTEGER, {columns}); CREATE TABLE codes (id INTEGER, n BIGINT)");
    let cluster = Cluster::new(&[Engine::Postgres; 2], CONFIG, &schema).await;
    let file = "id,small,big,exact,approximate,code,name,day,at,flag,data\n\
        0,-32768,-9223372036854775808,-0012345.000678,0.1,é,00000000-0000-0000-0000-0000000000ff,1999-12-31,1969-07-20T22:17:40.000001+02:00,yes,AP8=\n\
        2,,,NaN,,,,,,,\n4,,,0,,,,,,,\n6,,,10000.5,,,,,,,\n";
    cluster.api.post("/v1/tables/t/import", file).await.ok();
    let shown = "SELECT concat_ws('|', small, big, exact, approximate, code, name, day, at AT TIME ZONE 'UTC', flag, data) \
        FROM t ORDER BY id";
    let first = "-32768|-9223372036854775808|-12345.000678|0.1|é  |00000000-0000-0000-0000-0000000000ff|1999-12-31|\
        1969-07-20 20:17:40.000001|t|\\x00ff";
    assert_eq!(cluster.on_every_shard(shown).await[0], [first, "NaN", "0", "10000.5"]);

    // The bytes of a BIGINT would pass for a FLOAT8 of another value.
    cluster.api.post("/v1/tables/codes/import", "id,n\n1,1").await.ok();
    cluster.on_every_shard("ALTER TABLE codes ALTER n TYPE FLOAT8").await;
    let (late, rows) =
        (cluster.api.post("/v1/tables/codes/import", "id,n\n2,2").await, "SELECT n::text FROM codes ORDER BY id");
    let expected = if late.status == 200 { vec!["1", "2"] } else { vec!["1"] };
    assert_eq!(cluster.on_every_shard(rows).await, [expected.clone(), expected]);
}
