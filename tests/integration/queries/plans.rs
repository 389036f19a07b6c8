//! What the planner leaves on the shards and what it fetches, how it shows that, and where it stops.

use crate::harness::rebalancing::about_to_grow;
use crate::harness::{Api, Engine, on_shards, shop};
use serde_json::{Value, json};

on_shards!([sqlite, postgres, mariadb]: a_statement_describes_its_parameters_and_columns_without_values);

/// Gives each row of a plan as its node, its step and its shard, such as `2 run a`. Skipped shards are left out.
async fn outline(api: &Api, sql: &str) -> String {
    let plan = api.rows(&format!("EXPLAIN {sql}")).await;
    let word = |cell: &Value| cell.as_str().unwrap_or_default().to_owned();
    let steps = plan.as_array().unwrap().iter().filter(|row| row[0] != "skip");
    Vec::from_iter(steps.map(|row| format!("{} {} {}", row[4], word(&row[0]), word(&row[1])).trim().to_owned()))
        .join(", ")
}

const ON_EACH: &str = "1 run a, 1 run b, 1 run c";

#[tokio::test]
async fn what_keeps_to_the_shard_key_stays_on_the_shards() {
    let shop = shop::open(&[Engine::Sqlite; 3]).await;
    for sql in [
        "SELECT id FROM customers WHERE NOT EXISTS (SELECT 1 FROM orders WHERE customer = id)",
        "SELECT id, (SELECT max(total) FROM orders WHERE customer = id) FROM customers",
        "SELECT * FROM customers WHERE id IN (SELECT customer FROM orders GROUP BY customer HAVING count(*) > 2)",
        "WITH s AS (SELECT customer AS c, count(*) AS n FROM orders GROUP BY c) SELECT * FROM s JOIN customers ON id = c",
        "SELECT * FROM (SELECT oid, rank() OVER (PARTITION BY customer ORDER BY oid) AS n FROM orders) WHERE n = 1",
        "SELECT customer, oid FROM orders EXCEPT SELECT customer, oid FROM archive",
        "SELECT oid FROM orders UNION ALL SELECT id FROM customers",
        "SELECT * FROM customers FULL JOIN orders ON id = customer",
        "SELECT * FROM large JOIN customers ON id = customer JOIN countries USING (country)",
        "INSERT INTO archive SELECT * FROM orders",
        "DELETE FROM orders WHERE customer IN (SELECT id FROM customers WHERE boss = 1)",
    ] {
        assert_eq!(outline(&shop.sharded.api, sql).await, ON_EACH, "{sql}");
    }
    for sql in [
        "SELECT * FROM large WHERE customer = 4",
        "WITH o AS (SELECT * FROM orders) SELECT count(*) FROM o JOIN customers ON customer = id WHERE id = 4",
        "SELECT count(*) FROM (SELECT oid FROM customers JOIN orders ON customer = id WHERE id = 4 LIMIT 2)",
        "INSERT INTO customers (id) VALUES (2 * 20)",
    ] {
        assert_eq!(outline(&shop.sharded.api, sql).await, "1 run b", "{sql}");
    }
}

#[tokio::test]
async fn a_subquery_runs_first_and_a_table_gives_only_what_is_needed() {
    let (shop, alone) = (
        shop::open(&[Engine::Sqlite; 3]).await,
        "SELECT oid FROM orders WHERE total > (SELECT avg(total) FROM orders)",
    );
    let api = &shop.sharded.api;
    assert_eq!(outline(api, alone).await, format!("2 input, 2 run a, 2 run b, 2 run c, 2 merge a, {ON_EACH}"));

    let gathering = "SELECT country, count(id) FROM countries k LEFT JOIN customers c USING (country) WHERE k.orders = 0 GROUP BY 1";
    let filtered = "SELECT k.country, id FROM countries k LEFT JOIN customers c ON c.country = k.country AND name LIKE 'n%' WHERE k.orders = 0";
    assert_eq!(outline(api, gathering).await, "2 input, 2 run a, 2 run b, 2 run c, 1 run a");
    let plan = api.query(&format!("EXPLAIN ANALYZE {filtered}")).await.ok();
    assert_eq!(plan["columns"], json!(["step", "shard", "why", "sql", "node", "parent", "rows", "ms"]));
    let rows = plan["rows"].as_array().unwrap();
    assert!(rows[0][2].as_str().unwrap().starts_with("the rows of `customers`"), "{}", rows[0]);
    let sent = "SELECT c.`id`, c.`country` FROM customers c WHERE (name LIKE 'n%') AND (c.`country`) IN (SELECT k.`country` FROM countries k WHERE (k.orders = 0))";
    assert_eq!((&rows[1][3], &rows[1][5]), (&json!(sent), &json!(1)));
    // Two of the nine customers are in a country that is not listed, and one country has none.
    let counts = Vec::from_iter(rows.iter().map(|row| row[6].as_u64()));
    assert_eq!((counts[1..4].iter().flatten().sum::<u64>(), counts[0], counts[4]), (7, None, Some(8)));
    assert!(rows[1..].iter().all(|row| row[7].as_f64().is_some()));
}

#[tokio::test]
async fn explain_analyze_runs_a_write_only_where_writes_may_run() {
    let (shop, sql) = (shop::open(&[Engine::Sqlite; 3]).await, "EXPLAIN ANALYZE DELETE FROM orders WHERE oid < 8");
    shop.sharded.api.query(sql).await.refused(400, "read_only", "cannot write");
    let plan = shop.sharded.api.sql(sql, json!([])).await.ok()["results"][0]["rows"].take();
    assert_eq!(Value::from_iter(plan.as_array().unwrap().iter().map(|row| row[6].clone())), json!([2, 3, 2]));
    assert_eq!(shop.sharded.api.rows("SELECT count(*) FROM orders").await, json!([[13]]));
}

#[tokio::test]
async fn gathering_stops_at_its_limit_and_says_what_to_do() {
    let mut shop = shop::open(&[Engine::Sqlite; 3]).await;
    shop.start(&format!("limits.gather_bytes = 400\n{}", shop::CONFIG)).await;
    let api = &shop.sharded.api;
    let join = "SELECT * FROM customers FULL JOIN orders ON oid = boss";
    let refusal = api.query(join).await.refused(413, "result_too_large", "exceeds limits.gather_bytes (400)");
    let message = refusal["error"]["message"].as_str().unwrap();
    assert!(message.starts_with("gathering the rows of `") && message.contains("join on the shard keys"), "{message}");
    // Neither the result nor what stays on the shards counts.
    shop.assert_same(&["SELECT * FROM orders JOIN parts ON code = part", "SELECT * FROM orders"]).await;
}

#[tokio::test]
async fn a_cached_plan_serves_other_values_and_follows_a_schema_change() {
    let shop = shop::open(&[Engine::Sqlite; 3]).await;
    let sql = "SELECT * FROM notes JOIN customers ON id = about WHERE id IN ($1, $2)";
    for (change, width) in
        [("", 6), ("ALTER TABLE notes ADD COLUMN extra INTEGER", 7), ("ALTER TABLE customers DROP COLUMN boss", 6)]
    {
        if !change.is_empty() {
            shop.schema(change).await;
        }
        for (params, count) in [(json!([1, 2]), 3), (json!([3, 6]), 0), (json!([2, 5]), 2)] {
            let result = shop.sharded.api.sql(sql, params).await.ok()["results"][0].take();
            assert_eq!(
                (result["columns"].as_array().unwrap().len(), result["rows"].as_array().unwrap().len()),
                (width, count)
            );
        }
    }
}

async fn a_statement_describes_its_parameters_and_columns_without_values(engines: &[Engine]) {
    let shop = shop::open(engines).await;
    let describe =
        async |sql: &str| shop.sharded.api.post("/v1/query", json!({"sql": sql, "describe": true})).await.ok();
    let described =
        describe("SELECT name, day FROM customers JOIN orders ON oid = boss WHERE day > $1 AND total < $2").await;
    let expected =
        json!({"columns": ["name", "day"], "types": ["character varying", "date"], "parameters": ["date", "numeric"]});
    assert_eq!(described, expected);
    assert_eq!(describe("DELETE FROM orders WHERE day = $1").await["parameters"], json!(["date"]));
    shop.assert_same_tables(&["orders"]).await;
}

#[tokio::test]
async fn a_key_to_run_under_follows_its_rows_through_a_rebalancing() {
    let cluster = about_to_grow(&[Engine::Sqlite; 3], 60).await;
    let under = |id: i64| json!({"table": "t", "value": id});
    let check = async || {
        for id in 0..60 {
            // The condition rules no shard out.
            let reply = cluster.api.transact(&json!({"operations": [{"sql": "UPDATE t SET n = n + 1 WHERE id + 0 = $1", "params": [id], "key": under(id), "expect_rows": 1}]})).await;
            assert_eq!(reply.ok()["shards"].as_array().unwrap().len(), 1);
        }
    };
    cluster.api.rebalance_partly("t", 5).await;
    check().await;
    cluster.api.finish_rebalance("t").await;
    check().await;

    let on_third = cluster.direct(2, "SELECT id FROM t").await;
    let (succeeded, shown) = cluster.cli(&["sql", "--key", "t", &on_third[0], "SELECT count(*) AS here FROM t"]);
    assert!(succeeded && shown.split_whitespace().any(|word| word == on_third.len().to_string()), "{shown}");
    let ask = async |request: Value| cluster.api.post("/v1/query", request).await;
    ask(json!({"sql": "SELECT 1", "key": under(1), "shard": "a"})).await.refused(400, "invalid_request", "not both");
    ask(json!({"sql": "SELECT 1", "key": {"table": "t", "value": "x"}})).await.refused(400, "invalid_value", "`key`");
    ask(json!({"sql": "SELECT 1", "key": {"table": "other", "value": 1}})).await.refused(
        400,
        "unknown_table",
        "not a sharded table",
    );
}
