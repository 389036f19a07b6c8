//! Which shards a statement reaches, and that the answer is what one database would give.

use crate::harness::{Cluster, Engine, on_shards};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::{Value, json};

const CONFIG: &str = "
tables.m = { key = 'id', strategy = 'modulo' }
tables.h = { key = 'id', strategy = 'hash' }
tables.r = { key = 'id', strategy = 'range', params = { ranges = [{ shard = 'a', to = 0 }, { shard = 'b', from = 0, to = 10 }], default = 'c' } }
tables.days = { key = 'at', strategy = 'date-range', params = { ranges = [{ shard = 'a', to = 2025-01-01 }, { shard = 'b', from = 2025-01-01, to = 2026-01-01 }] } }
tables.people = { key = 'country', strategy = 'property', params = { map = { DE = 'a', FR = 'b' }, default = 'c' } }
tables.codes = { replicated = true }
";

async fn start(engines: &[Engine]) -> Cluster {
    let numbered = ["m", "h", "r", "whole"]
        .map(|name| format!("CREATE TABLE {name} (id BIGINT PRIMARY KEY, n INTEGER);"))
        .concat();
    let others = "CREATE TABLE days (at TIMESTAMP NOT NULL, n INTEGER); CREATE TABLE codes (n INTEGER PRIMARY KEY, name VARCHAR(20));
        CREATE TABLE people (id INTEGER PRIMARY KEY, country VARCHAR(20));";
    let cluster = Cluster::new(engines, CONFIG, &(numbered + others)).await;
    let rows: Vec<_> = (-6_i32..18).map(|id| format!("({id}, {})", id.rem_euclid(4))).collect();
    for table in ["m", "h", "r", "whole"] {
        let reply = cluster.api.sql(&format!("INSERT INTO {table} VALUES {}", rows.join(", ")), json!([])).await.ok();
        assert_eq!(reply["results"][0]["rows_affected"], 24);
    }
    cluster.api.sql("INSERT INTO codes VALUES (0, 'zero'), (1, 'one')", json!([])).await.ok();
    cluster
}

fn shards(reply: &Value) -> String {
    reply["shards"].as_array().unwrap().iter().map(|shard| shard.as_str().unwrap()).collect()
}

fn sorted_rows(reply: &Value) -> Vec<String> {
    let mut rows: Vec<_> = reply["results"][0]["rows"].as_array().unwrap().iter().map(Value::to_string).collect();
    rows.sort();
    rows
}

on_shards!([sqlite, mixed]:
    a_statement_reaches_only_the_shards_that_its_keys_allow,
    any_condition_gives_the_rows_of_one_database,
    writes_go_where_their_rows_are,
    every_spelling_of_a_time_finds_its_row,
);

async fn a_statement_reaches_only_the_shards_that_its_keys_allow(engines: &[Engine]) {
    let cluster = start(engines).await;
    for (sql, params, expected, rows) in [
        ("SELECT * FROM m WHERE id = 4", json!([]), "b", 1),
        ("SELECT * FROM m WHERE 4 = m.id AND n >= 0", json!([]), "b", 1),
        ("SELECT * FROM \"m\" x WHERE (x.id = -1) -- why", json!([]), "c", 1),
        ("SELECT * FROM m WHERE id IN ($1, $2, $3);", json!([7, "7", 7.0]), "b", 1),
        ("SELECT * FROM m WHERE id IN (1, 3, 4)", json!([]), "ab", 3),
        ("SELECT * FROM m WHERE id = 3 OR id = $1", json!([5]), "ac", 2),
        ("SELECT * FROM m WHERE id = 3 OR n = 9", json!([]), "abc", 1),
        ("SELECT * FROM m WHERE NOT id = 3", json!([]), "abc", 23),
        ("SELECT * FROM m WHERE id BETWEEN 4 AND 5", json!([]), "bc", 2),
        ("SELECT * FROM m WHERE id = $1", json!([null]), "a", 0),
        ("SELECT * FROM r WHERE id >= 0 AND id < $1", json!([10]), "b", 10),
        ("SELECT * FROM r WHERE id >= 0 AND id <= 10", json!([]), "bc", 11),
        ("SELECT * FROM r WHERE 0 > id", json!([]), "a", 6),
        ("SELECT count(*) FROM r WHERE id > 12 GROUP BY n ORDER BY 1 LIMIT 2", json!([]), "c", 2),
        ("SELECT m.id, name FROM m LEFT JOIN codes ON codes.n = m.n", json!([]), "abc", 24),
        ("SELECT * FROM m JOIN r ON r.id = m.id WHERE m.id = 4 AND r.id = 4", json!([]), "b", 1),
        ("WITH one AS (SELECT * FROM m WHERE id = 2) SELECT max(n) FROM one", json!([]), "c", 1),
        ("SELECT * FROM whole WHERE id = 5", json!([]), "a", 1),
    ] {
        let reply = cluster.api.sql(sql, params).await.ok();
        assert_eq!((&*shards(&reply), sorted_rows(&reply).len()), (expected, rows), "{sql}");
    }
    let named = cluster.api.post("/v1/query", json!({"sql": "SELECT count(*) AS n FROM r", "shard": "b"})).await.ok();
    assert_eq!(named, json!({"columns": ["n"], "types": ["bigint"], "rows": [[10]]}));
    assert_eq!(
        cluster.api.query("SELECT id FROM m WHERE n = 9").await.ok(),
        json!({"columns": ["id"], "types": ["bigint"], "rows": []})
    );
}

fn condition(random: &mut StdRng, depth: u32, params: &mut Vec<i32>) -> String {
    if depth > 0 && random.random_bool(0.7) {
        let (left, right) = (condition(random, depth - 1, params), condition(random, depth - 1, params));
        return [
            format!("{left} AND {right}"),
            format!("{left} OR {right}"),
            format!("({left} OR {right})"),
            format!("NOT ({left}) AND {right}"),
        ]
        .choose(random)
        .unwrap()
        .clone();
    }
    let (shape, column) = (random.random_range(0..10), *["id", "id", "id", "n"].choose(random).unwrap());
    let mut value = || {
        let number = random.random_range(-8..20);
        if random.random_bool(0.5) {
            return number.to_string();
        }
        params.push(number);
        format!("${}", params.len())
    };
    match shape {
        0 => format!("{column} IN ({}, {})", value(), value()),
        1 => format!("{column} NOT IN ({})", value()),
        2 => format!("{column} BETWEEN {} AND {}", value(), value()),
        3 => format!("{} <= {column}", value()),
        4 => format!("{column} + 1 = {}", value()),
        _ => format!("{column} {} {}", ["=", "<", ">", "<=", "<>"][shape - 5], value()),
    }
}

async fn any_condition_gives_the_rows_of_one_database(engines: &[Engine]) {
    let cluster = start(engines).await;
    let (mut random, mut pruned) = (StdRng::seed_from_u64(7), 0);
    for _ in 0..150 {
        let mut params = Vec::new();
        let condition = condition(&mut random, 2, &mut params);
        let select = async |table| {
            cluster.api.sql(&format!("SELECT id, n FROM {table} WHERE {condition}"), json!(params)).await.ok()
        };
        let expected = sorted_rows(&select("whole").await);
        for table in ["m", "h", "r"] {
            let reply = select(table).await;
            assert_eq!(sorted_rows(&reply), expected, "{table} WHERE {condition} with {params:?}");
            pruned += usize::from(shards(&reply).len() < 3);
        }
    }
    assert!(pruned > 50, "only {pruned} statements were pruned");
}

async fn writes_go_where_their_rows_are(engines: &[Engine]) {
    let cluster = start(engines).await;
    let write = async |sql: &str, params| {
        let reply = cluster.api.sql(sql, params).await.ok();
        (shards(&reply), reply["results"][0]["rows_affected"].as_u64().unwrap())
    };
    let insert = "INSERT INTO people (country, id) VALUES ($1, 1), ('FR', $2), ('it''s', 3), ($1, 4) RETURNING id";
    let reply = cluster.api.sql(insert, json!(["de", 2])).await.ok();
    let integer = if engines.contains(&Engine::Sqlite) { "bigint" } else { "integer" };
    assert_eq!(
        reply["results"][0],
        json!({"rows_affected": 4, "columns": ["id"], "types": [integer], "rows": [[1], [2], [3], [4]]})
    );
    assert_eq!(
        cluster.on_every_shard("SELECT id, country FROM people ORDER BY id").await,
        [vec!["1 de", "4 de"], vec!["2 FR"], vec!["3 it's"]]
    );

    assert_eq!(write("UPDATE m SET n = 7 WHERE n = 1", json!([])).await, ("abc".into(), 6));
    assert_eq!(write("UPDATE m SET n = n WHERE id = $1", json!([4])).await, ("b".into(), 1));
    assert_eq!(write("DELETE FROM r WHERE id >= 10", json!([])).await, ("c".into(), 8));
    assert_eq!(write("DELETE FROM h", json!([])).await, ("abc".into(), 24));
    assert_eq!(
        write("UPDATE codes SET name = $1 WHERE n = 1", json!(["'; DROP TABLE m; --"])).await,
        ("abc".into(), 1)
    );
    assert_eq!(cluster.on_every_shard("SELECT name FROM codes WHERE n = 1").await.concat(), ["'; DROP TABLE m; --"; 3]);
    assert_eq!(cluster.api.query("SELECT count(*) FROM codes").await.ok()["rows"], json!([[2]]));

    cluster.direct(2, "DELETE FROM codes WHERE n = 0").await;
    cluster.api.sql("DELETE FROM codes", json!([])).await.refused(409, "replicas_differ", "2 rows on `a` and 1 on `c`");
}

async fn every_spelling_of_a_time_finds_its_row(engines: &[Engine]) {
    let cluster = start(engines).await;
    let insert = "INSERT INTO days VALUES ('2025-01-01T01:00:00+02:00', 1), ($1, 2), ('2025-06-01', 3)";
    cluster.api.sql(insert, json!(["2024-12-31T23:00:00-02:00"])).await.ok();
    assert_eq!(cluster.on_every_shard("SELECT n FROM days ORDER BY n").await, [vec!["1"], vec!["2", "3"], vec![]]);
    for (condition, params, expected, rows) in [
        ("at = '2024-12-31 23:00:00'", json!([]), "a", r#"["2024-12-31T23:00:00Z"]"#),
        ("at = $1", json!(["2025-01-01T03:00:00+02:00"]), "b", r#"["2025-01-01T01:00:00Z"]"#),
        ("at >= $1 AND at < '2026-01-01'", json!(["2025-06-01"]), "b", r#"["2025-06-01T00:00:00Z"]"#),
    ] {
        let reply = cluster.api.sql(&format!("SELECT at FROM days WHERE {condition}"), params).await.ok();
        assert_eq!((&*shards(&reply), sorted_rows(&reply)), (expected, vec![rows.to_owned()]), "{condition}");
    }
    cluster.api.sql("INSERT INTO days VALUES ('2030-01-01', 4)", json!([])).await.refused(
        400,
        "no_shard_for_key",
        "2030",
    );
}

#[tokio::test]
async fn what_would_strand_a_row_or_miss_one_is_refused_by_name() {
    let cluster = start(&[Engine::Sqlite; 3]).await;
    cluster.api.schema("CREATE VIEW v AS SELECT * FROM m; CREATE VIEW w AS SELECT * FROM v").await.ok();
    let before = cluster.on_every_shard("SELECT * FROM m UNION ALL SELECT * FROM codes").await;
    for (sql, cause) in [
        ("SELECT * FROM m FULL JOIN h ON false ORDER BY m.rowid", "`*` beside a system column"),
        ("WITH m AS (SELECT 1) SELECT * FROM w", "a WITH query `m` beside the view `w`"),
        ("DELETE FROM v", "view"),
        ("SELECT * FROM other.m", "may be the table"),
        ("SELECT last_insert_rowid()", "RETURNING"),
        ("INSERT INTO people VALUES (1, 'DE') ON CONFLICT (id) DO NOTHING", "upsert"),
        ("REPLACE INTO people VALUES (1, 'DE')", "upsert"),
        ("REPLACE INTO people SELECT id, 'DE' FROM m", "upsert"),
        ("UPDATE codes SET n = random()", "a write that changes `n`"),
    ] {
        cluster.api.sql(sql, json!([])).await.refused(400, "unsupported", cause);
    }
    for sql in [
        "UPDATE m SET id = 100 WHERE id = abs(random())",
        "UPDATE m SET (n, ID) = (1, 2)",
        "UPDATE m SET rowid = 100 WHERE id = 1",
        "INSERT INTO m VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET id = 50",
    ] {
        cluster.api.sql(sql, json!([])).await.refused(400, "shard_key_change", "`id`");
        assert_eq!(shards(&cluster.api.sql("SELECT * FROM m WHERE id = 2", json!([])).await.ok()), "c");
    }
    assert_eq!(cluster.on_every_shard("SELECT * FROM m UNION ALL SELECT * FROM codes").await, before);

    let upsert =
        "INSERT INTO m VALUES (1, 50), (102, 60) ON CONFLICT (id) DO UPDATE SET id = excluded.id, n = excluded.n";
    cluster.api.sql(upsert, json!([])).await.ok();
    assert_eq!(cluster.on_every_shard("SELECT id FROM m WHERE n >= 50").await, [vec!["102"], vec!["1"], vec![]]);
}

#[tokio::test]
async fn shards_whose_columns_differ_are_not_concatenated() {
    let cluster = Cluster::new(&[Engine::Sqlite; 2], "tables.t = { key = 'id', strategy = 'modulo' }", "").await;
    cluster.direct(0, "CREATE TABLE t (id INTEGER, n INTEGER)").await;
    cluster.direct(1, "CREATE TABLE t (n INTEGER, id INTEGER)").await;
    cluster.api.query("SELECT * FROM t").await.refused(400, "unsupported", "columns differ");
    cluster.api.sql("INSERT INTO t VALUES (1, 2)", json!([])).await.refused(400, "unsupported", "list the columns");
}

#[tokio::test]
async fn a_case_blind_key_is_found_whatever_the_strategy() {
    let config = "tables.hashed = { key = 'name', strategy = 'hash' }
        tables.ranged = { key = 'name', strategy = 'range', params = { ranges = [{ shard = 'a', to = 'a' }], default = 'b' } }";
    let schema = "CREATE TABLE hashed (name TEXT COLLATE NOCASE); CREATE TABLE ranged (name TEXT COLLATE NOCASE)";
    let cluster = Cluster::new(&[Engine::Sqlite; 2], config, schema).await;
    for table in ["hashed", "ranged"] {
        cluster.api.sql(&format!("INSERT INTO {table} VALUES ('bo'), ('BO'), ('Bo'), ('bO')"), json!([])).await.ok();
        assert_eq!(
            sorted_rows(&cluster.api.sql(&format!("SELECT * FROM {table} WHERE name = 'bo'"), json!([])).await.ok())
                .len(),
            4
        );
    }
}
