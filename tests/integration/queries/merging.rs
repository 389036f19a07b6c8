//! Queries over several shards, by example. `differential` has the generated ones.

use crate::harness::database::is_oracles;
use crate::harness::{Cluster, Engine, on_shards};
use serde_json::{Value, json};

const CONFIG: &str = "tables.sales = { key = 'id', strategy = 'modulo' }
    tables.lines2 = { key = 'sale', strategy = 'modulo' }
    tables.items = { replicated = true }";

async fn start(engines: &[Engine]) -> Cluster {
    let blind = match engines {
        [Engine::Postgres, Engine::Postgres, ..] => "COLLATE blind",
        [Engine::Sqlite, ..] => "COLLATE NOCASE",
        _ => "",
    };
    let cluster = Cluster::new(engines, CONFIG, "").await;
    if blind == "COLLATE blind" {
        cluster
            .on_every_shard(
                "CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
            )
            .await;
    }
    let schema = format!(
        "CREATE TABLE sales (id INTEGER PRIMARY KEY, city VARCHAR(20) {blind}, total NUMERIC(12,2), paid BOOLEAN);
         CREATE TABLE lines2 (sale INTEGER NOT NULL, item INTEGER NOT NULL);
         CREATE TABLE items (item INTEGER PRIMARY KEY, name VARCHAR(20))"
    );
    cluster.api.schema(&schema).await.ok();
    // Rome is second on each shard, and first of all.
    let cities = [
        "Oslo", "Bern", "Graz", "Oslo", "Bern", "Graz", "Oslo", "Bern", "Graz", "Rome", "ROME", "rome", "Rome", "ROME",
        "rome",
    ];
    let sales: Vec<_> =
        cities.iter().enumerate().map(|(id, city)| format!("({id}, '{city}', {id}.10, {})", id % 2 == 0)).collect();
    for insert in [
        &format!("INSERT INTO sales VALUES {}", sales.join(", ")),
        "INSERT INTO lines2 VALUES (1, 1), (1, 2), (2, 1), (3, 1)",
        "INSERT INTO items VALUES (1, 'tea'), (2, 'jam')",
    ] {
        cluster.api.sql(insert, json!([])).await.ok();
    }
    cluster
}

on_shards!([sqlite, postgres, mariadb, mixed]: pages_groups_and_joins_apply_to_all_rows_once);
on_shards!([sqlite, postgres, mariadb]: a_case_blind_collation_makes_no_duplicate_groups);
on_shards!([postgres, mariadb, mixed]: money_is_summed_exactly);

async fn pages_groups_and_joins_apply_to_all_rows_once(engines: &[Engine]) {
    let cluster = start(engines).await;
    for (sql, params, expected) in [
        ("SELECT id FROM sales ORDER BY id LIMIT 5 OFFSET $1", json!([4]), json!([[4], [5], [6], [7], [8]])),
        ("SELECT id FROM sales WHERE id IN (1, 3, 4) ORDER BY total DESC", json!([]), json!([[4], [3], [1]])),
        (
            "SELECT lower(city), count(*) FROM sales GROUP BY 1 ORDER BY count(*) DESC LIMIT 1",
            json!([]),
            json!([["rome", 6]]),
        ),
        ("SELECT 1, count(*) FROM sales WHERE total < 0", json!([]), json!([[1, 0]])),
        ("SELECT max(id), count(DISTINCT city) FROM sales WHERE total < 0", json!([]), json!([[null, 0]])),
        ("SELECT paid, count(*) FROM sales GROUP BY paid ORDER BY paid", json!([]), json!([[false, 7], [true, 8]])),
        ("SELECT total FROM sales WHERE id < 2 GROUP BY total ORDER BY 1", json!([]), json!([["0.10"], ["1.10"]])),
        ("SELECT count(*) FROM (SELECT id FROM sales WHERE id > 4) s", json!([]), json!([[10]])),
        ("SELECT count(*) FROM sales WHERE id IN (SELECT sale FROM lines2)", json!([]), json!([[3]])),
        (
            "SELECT (SELECT max(item) FROM lines2 WHERE sale = sales.id) FROM sales WHERE id IN (1, 2)",
            json!([]),
            json!([[2], [1]]),
        ),
        ("SELECT -id AS id FROM sales ORDER BY id LIMIT 2", json!([]), json!([[-14], [-13]])),
        (
            "SELECT i.name, count(*) FROM lines2 l JOIN items i USING (item) GROUP BY i.item ORDER BY 2",
            json!([]),
            json!([["jam", 1], ["tea", 3]]),
        ),
        (
            "SELECT id, item FROM sales, lines2 WHERE sale = id ORDER BY id DESC, item",
            json!([]),
            json!([[3, 1], [2, 1], [1, 1], [1, 2]]),
        ),
        (
            "SELECT id, (SELECT max(l.item) FROM lines2 l WHERE l.sale = s.id) FROM sales s ORDER BY 1 LIMIT 2",
            json!([]),
            json!([[0, null], [1, 2]]),
        ),
    ] {
        assert_eq!(cluster.api.sql(sql, params).await.ok()["results"][0]["rows"], expected, "{sql}");
    }
    assert_eq!(cluster.api.rows("SELECT id FROM sales LIMIT 4 OFFSET 13").await.as_array().unwrap().len(), 2);
    let pruned = cluster
        .api
        .sql("SELECT count(*) FROM sales s JOIN lines2 l ON l.sale = s.id WHERE s.id = 1", json!([]))
        .await
        .ok();
    assert_eq!((&pruned["shards"], &pruned["results"][0]["rows"]), (&json!(["b"]), &json!([[2]])));

    let returning = if is_oracles(engines[0]) { "" } else { "RETURNING id" };
    let own_writes = json!({"operations": [
        {"sql": format!("DELETE FROM sales WHERE id > 3 {returning}"), "expect_rows": 11},
        {"sql": "SELECT count(*) FROM sales"},
        {"sql": "SELECT id FROM sales ORDER BY id DESC LIMIT 1 FOR UPDATE", "expect_rows": 1},
    ]});
    let results = cluster.api.transact(&own_writes).await.ok()["results"].take();
    assert_eq!((&results[1]["rows"], &results[2]["rows"]), (&json!([[4]]), &json!([[3]])));
}

async fn a_case_blind_collation_makes_no_duplicate_groups(engines: &[Engine]) {
    let cluster = start(engines).await;
    let counts = cluster.api.rows("SELECT count(*) FROM sales GROUP BY city ORDER BY city DESC").await;
    assert_eq!(counts, json!([[6], [3], [3], [3]]));
    assert_eq!(cluster.api.rows("SELECT count(DISTINCT city) FROM sales").await, json!([[4]]));
    assert_eq!(cluster.api.rows("SELECT id FROM sales ORDER BY city DESC, id LIMIT 3").await, json!([[9], [10], [11]]));
}

async fn money_is_summed_exactly(engines: &[Engine]) {
    let cluster = start(engines).await;
    cluster.api.sql("UPDATE sales SET total = 9999999999.99 WHERE id < 3", json!([])).await.ok();
    assert_eq!(cluster.api.rows("SELECT sum(total) FROM sales").await, json!([["30000000103.17"]]));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn mixed_engines_give_the_answer_of_postgres() {
    let cluster = start(&[Engine::MariaDb, Engine::Sqlite, Engine::Postgres]).await;
    cluster.api.sql("INSERT INTO sales (id, city) VALUES (15, 'ROME')", json!([])).await.ok();
    let groups = cluster.api.rows("SELECT city, count(*) FROM sales WHERE id > 8 GROUP BY city ORDER BY city").await;
    assert_eq!(groups, json!([["ROME", 3], ["Rome", 2], ["rome", 2]]));
    assert_eq!(cluster.api.rows("SELECT id FROM sales ORDER BY total DESC LIMIT 2").await, json!([[15], [14]]));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn each_engines_own_types_keep_their_order() {
    let postgres = "CREATE TYPE size AS ENUM ('small', 'large'); CREATE TABLE sales (id INT, size size, tags TEXT[], span INTERVAL, x REAL)";
    let mariadb = "CREATE TABLE sales (id INT, size ENUM('small', 'large'), token UUID, bits VARBINARY(4), at DATETIME(3), x FLOAT)";
    for (engine, schema, rows, queries) in [
        (Engine::Postgres, postgres, r#"(0, 'large', '{"a b",NULL}', '2 days', 0.1), (1, 'small', '{"\""}', '30 hours', 0.2), (2, 'large', '{}', '1 mon', 0.7)"#, &[
            "SELECT DISTINCT tags FROM sales ORDER BY 1",
                "SELECT DISTINCT ON (id) id / 2 AS id, x FROM sales ORDER BY id, x DESC",
                "SELECT abs(id - 1), count(*) FROM sales GROUP BY abs ORDER BY 1",
                "SELECT count(*) FROM sales WHERE id + 0.5 > $1 HAVING max(id) / $1 < 1",
                "SELECT id FROM sales WHERE id + 1.5 > $1 ORDER BY id / $1, id DESC",
            "SELECT avg(span), max(span), avg(x), bool_and(id > 0), stddev(id) FROM sales",
            "SELECT DISTINCT ON (size) size, id FROM sales ORDER BY size, span DESC",
            "SELECT size, string_agg(id::text, ',' ORDER BY span) FROM sales GROUP BY ROLLUP (size) ORDER BY 1",
            "SELECT id FROM sales ORDER BY size DESC FETCH FIRST 1 ROW WITH TIES",
        ][..]),
        (Engine::MariaDb, mariadb, "(0, 'large', '00000002-0000-1000-8000-000000000001', X'ff', '2026-01-01', 0.1),
            (1, 'small', '00000001-0000-1000-8000-000000000003', X'00', '2026-01-02', 0.2), (2, 'large', '00000003-0000-1000-8000-000000000002', X'ff', NULL, 0.7)", &[
            "SELECT id FROM sales ORDER BY token",
                "SELECT CASE WHEN id > 0 THEN $1 ELSE 10 END AS c, sum(id * $1), avg(1.5 * $1) FROM sales GROUP BY c ORDER BY c",
                "SELECT (id / 3) * 3 FROM sales GROUP BY id / 3 ORDER BY 1",
                "SELECT 1 AS one FROM sales HAVING one > 0",
                "SELECT id FROM sales GROUP BY id LIMIT 2",
                "SELECT s.size, o.size FROM sales s JOIN sales o ON o.id = s.id GROUP BY 1, 2 ORDER BY o.size, s.size",
            "SELECT max(token), concat(max(at)), max(x), sum(id / 3), group_concat(id ORDER BY id DESC) FROM sales",
            "SELECT bits, count(*) FROM sales GROUP BY bits WITH ROLLUP",
            "SELECT id FROM sales ORDER BY id DESC LIMIT 1, 1",
        ]),
    ] {
        let cluster = Cluster::new(&[engine; 3], CONFIG, schema).await;
        cluster.api.schema(&schema.rsplit(';').next().unwrap().replace("sales", "whole")).await.ok();
        for table in ["sales", "whole"] {
            cluster.api.sql(&format!("INSERT INTO {table} VALUES {rows}"), json!([])).await.ok();
        }
        let shared = ["SELECT * FROM sales ORDER BY size, id", "SELECT size, count(*) FROM sales GROUP BY size ORDER BY size"];
        for sql in shared.iter().chain(queries) {
            let params = if sql.contains("$1") { json!([2.25]) } else { json!([]) };
            let ask = async |sql: &str| cluster.api.post("/v1/query", json!({"sql": sql, "params": params})).await.ok();
            assert_eq!(ask(sql).await, ask(&sql.replace("sales", "whole")).await, "{sql}");
        }
    }
}

#[tokio::test]
async fn explain_shows_the_shards_the_reason_and_each_ones_sql() {
    let cluster = start(&[Engine::Sqlite; 3]).await;
    let explain = async |sql: &str| cluster.api.rows(&format!("EXPLAIN {sql}")).await;
    let (why, sql) = (
        "the conditions on `id` leave 2 of the 3 shards of `sales`",
        "SELECT city, count(*) FROM sales WHERE id IN (1, 2) GROUP BY 1",
    );
    let plan = explain("SELECT city, count(*) FROM sales WHERE id IN (1, 2) GROUP BY city").await;
    let squeezed = |row: &Value| row.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    assert_eq!(squeezed(&plan[0]), json!(["run", "b", why, sql, 1, null]).to_string());
    assert_eq!(
        (&plan[1][1], &plan[2][0], &plan[2][1], &plan[3][0]),
        (&json!("c"), &json!("skip"), &json!("a"), &json!("merge"))
    );
    assert!(
        squeezed(&explain("SELECT id FROM sales ORDER BY total LIMIT 2 OFFSET 3").await[0])
            .contains("ORDER BY 2 LIMIT 5\",")
    );
    let by_key = explain("SELECT id, count(*) FROM sales GROUP BY id HAVING count(*) > 1").await;
    assert!(by_key.as_array().unwrap().iter().all(|row| row[3].as_str().unwrap().contains("HAVING")));
    assert!(
        explain("SELECT group_concat(city) FROM sales").await[3][2]
            .as_str()
            .unwrap()
            .contains("because of group_concat()")
    );
    assert_eq!(
        explain("INSERT INTO sales (id) VALUES (30), (31), (33)").await[0][3],
        "INSERT INTO sales (id) VALUES (30), (33)"
    );

    let (succeeded, shown) = cluster.cli(&["sql", "EXPLAIN DELETE FROM sales WHERE id = $1", "4"]);
    assert!(succeeded && shown.contains("DELETE FROM sales WHERE id = ?") && shown.contains("skip"), "{shown}");
    assert_eq!(cluster.api.sql("EXPLAIN DELETE FROM sales", json!([])).await.ok()["results"][0]["columns"][2], "why");
    assert_eq!(cluster.api.rows("SELECT count(*) FROM sales").await, json!([[15]]));
    cluster.api.query("EXPLAIN VERBOSE DELETE FROM sales").await.refused(400, "unsupported", "no options");
}

#[tokio::test]
async fn a_merge_is_bounded_and_only_pulls_rows_when_it_must() {
    let mut cluster = start(&[Engine::Sqlite; 3]).await;
    cluster.config += "\nlimits.result_bytes = 200";
    cluster.start().await;
    assert_eq!(cluster.api.rows("SELECT sum(id) FROM sales").await, json!([[105]]));
    cluster.api.query("SELECT group_concat(city) FROM sales").await.refused(
        413,
        "result_too_large",
        "limits.result_bytes",
    );
}

#[tokio::test]
async fn check_warns_of_a_unique_index_without_the_key() {
    let cluster =
        Cluster::new(&[Engine::Sqlite; 2], CONFIG, "CREATE TABLE sales (id INTEGER PRIMARY KEY, email TEXT UNIQUE)")
            .await;
    let (succeeded, shown) = cluster.cli(&["check"]);
    assert!(
        succeeded
            && shown
                .lines()
                .any(|line| line.contains(" warning ") && line.contains("(email) is unique within each shard only")),
        "{shown}"
    );
}
