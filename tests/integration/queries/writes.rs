//! Writes that read, or whose keys are computed, do what they do on one database, and do it wholly or not at all.

use crate::harness::twins::{Comparison, Verdict};
use crate::harness::{Cluster, Engine, bank, on_shards, shop};
use serde_json::{Value, json};
use std::collections::BTreeSet;

on_shards!([sqlite, postgres, mariadb, mixed]: every_form_of_write_does_what_it_does_on_one_database, a_write_that_fails_leaves_nothing);
on_shards!([sqlite, postgres]: a_rows_address_counts_within_its_shard);
on_shards!([sqlite, postgres, mariadb]: workers_claim_each_job_once, a_write_stores_a_sum_from_one_snapshot);

async fn every_form_of_write_does_what_it_does_on_one_database(engines: &[Engine]) {
    let shop = shop::open(engines).await;
    let common = [
        "INSERT INTO archive SELECT * FROM orders WHERE oid < 4",
        "INSERT INTO archive (customer, oid, total) SELECT oid, 100 + customer, total * 2 FROM orders WHERE oid > $1 ORDER BY oid DESC RETURNING customer, oid",
        "INSERT INTO archive (oid, customer, day) SELECT 200, count(*), '2026-05-01' FROM orders",
        "INSERT INTO parts SELECT note, about FROM notes WHERE note <> $2 AND about <= $1",
        "INSERT INTO notes SELECT id, name FROM customers",
        "INSERT INTO countries SELECT DISTINCT country, 0 FROM customers WHERE country NOT IN (SELECT country FROM countries)",
        "INSERT INTO customers (id, name) VALUES (10 + $1, 'sum'), (abs(-13), 'abs'), (14, 'plain') RETURNING id, name",
        "INSERT INTO parts VALUES (lower('UP'), 1), (upper($2) || 'x', $1)",
        "INSERT INTO customers (id, name) VALUES ((SELECT max(oid) FROM orders) + 1, 'next'), (30, (SELECT min(code) FROM parts)) RETURNING id, name",
        "INSERT INTO customers (id, boss) VALUES (31, (SELECT count(*) FROM orders)), (32, NULL)",
        "UPDATE parts SET stock = (SELECT count(*) FROM orders WHERE part = code)",
        "UPDATE countries SET orders = (SELECT count(*) FROM customers JOIN orders ON customer = id WHERE customers.country = countries.country)",
        "UPDATE orders SET total = total + 1 WHERE part IN (SELECT code FROM parts WHERE stock > 4)",
        "UPDATE notes SET note = 'known' WHERE about IN (SELECT boss FROM customers)",
        "UPDATE archive SET customer = customer + 1 WHERE oid < 100 AND part IN (SELECT code FROM parts)",
        "DELETE FROM customers WHERE id > 20 AND id NOT IN (SELECT customer FROM archive)",
        "DELETE FROM archive WHERE total = (SELECT max(total) FROM orders)  OR oid IN (SELECT 100 + id FROM customers WHERE id = 3)",
    ];
    let own: &[_] = match engines {
        [Engine::Postgres, Engine::Postgres, ..] => &[
            "INSERT INTO customers (id, name) SELECT i, 'series' FROM generate_series(50, 40, -1) i RETURNING id",
            "INSERT INTO parts SELECT * FROM unnest(ARRAY['x', 'a', 'y', 'z', 'c', 'w'], ARRAY[1, 2, 3, 4, 5, 6]) ON CONFLICT DO NOTHING RETURNING *",
            "INSERT INTO parts VALUES ('k', 1), ('a', 1), ('l', 1), ('m', 1), ('n', 1), ('b', 1), ('o', 1) ON CONFLICT DO NOTHING RETURNING code",
            "INSERT INTO parts AS p SELECT part, count(*) FROM orders GROUP BY part ORDER BY 1 DESC ON CONFLICT (code) DO UPDATE SET stock = p.stock + excluded.stock RETURNING *",
            "INSERT INTO archive SELECT * FROM (VALUES (300, 5, NULL, 1.005, date '2026-01-01'), (301, 4, 'a', NULL, NULL)) v RETURNING total",
            "INSERT INTO archive SELECT 302, id, NULL, NULL, NULL FROM customers WHERE id < 4 ORDER BY id RETURNING customer",
            "WITH new (id) AS (VALUES (60), (61)) INSERT INTO customers SELECT id FROM new",
            "UPDATE orders o SET total = stock FROM parts p WHERE p.code = o.part AND p.stock > $1 RETURNING oid, p.code",
            "DELETE FROM archive USING parts WHERE code = part AND code = 'a' RETURNING oid, stock",
            "WITH moved AS (DELETE FROM orders WHERE oid > 17 RETURNING *) INSERT INTO archive SELECT * FROM moved ORDER BY oid RETURNING oid",
            "WITH c AS (INSERT INTO customers (id) VALUES (70) RETURNING id), o AS (INSERT INTO orders (oid, customer) SELECT 1, id FROM c) SELECT id, (SELECT count(*) FROM customers) AS before FROM c",
            "WITH u AS (UPDATE parts SET stock = 0 WHERE code = 'q' RETURNING *) INSERT INTO parts SELECT 'q', 0 WHERE NOT EXISTS (SELECT FROM u)",
            "WITH old AS (SELECT * FROM parts WHERE stock > 1), u AS (UPDATE parts SET stock = 1 WHERE code IN (SELECT code FROM old) RETURNING code, stock) SELECT * FROM old JOIN u USING (code)",
            "WITH n AS (DELETE FROM notes WHERE about = 77 RETURNING about) UPDATE countries SET orders = (SELECT sum(about) FROM n)",
            "WITH n AS (INSERT INTO notes VALUES (5, 'x') RETURNING about) UPDATE notes SET note = 'y' WHERE about IN (SELECT about FROM n)",
            "UPDATE orders SET part = 'z' WHERE (customer, oid) IN (SELECT customer, oid FROM orders ORDER BY oid LIMIT $1 FOR UPDATE SKIP LOCKED) RETURNING oid",
        ],
        [Engine::MariaDb, ..] => &[
            "INSERT INTO parts SELECT part, count(*) FROM orders GROUP BY part ON DUPLICATE KEY UPDATE stock = stock + VALUES(stock)",
            "INSERT IGNORE INTO parts SELECT concat(code, if(stock > 4, '', '2')), 1 FROM parts ORDER BY 1 RETURNING code",
            "REPLACE INTO customers SELECT customer, 'buyer', NULL, NULL FROM orders WHERE oid < 3",
            "INSERT INTO customers SET id = 20 * 4, name = 'set'",
            "UPDATE orders o JOIN parts p ON p.code = o.part SET o.total = p.stock WHERE p.stock > $1",
            "UPDATE orders JOIN customers ON id = customer SET part = country WHERE oid < 3",
            "UPDATE LOW_PRIORITY IGNORE customers c SET c.boss = 0 WHERE id > 8",
            "UPDATE customers c SET c.id = 90 WHERE c.id = 9",
            "DELETE a FROM archive a JOIN parts ON code = part WHERE code = 'a'",
            "DELETE FROM archive USING archive JOIN notes ON about = oid",
            "UPDATE orders SET total = 0 WHERE oid > $1 ORDER BY day DESC LIMIT 4",
            "DELETE FROM orders ORDER BY oid LIMIT $1 RETURNING oid",
        ],
        [Engine::Sqlite, ..] => &[
            "INSERT INTO parts SELECT value, key FROM json_each('[\"x\", \"a\", \"y\", \"z\", \"w\"]') WHERE true ON CONFLICT DO NOTHING RETURNING *",
            "INSERT OR REPLACE INTO parts SELECT part, count(*) FROM orders GROUP BY part",
            "WITH RECURSIVE n (i) AS (VALUES (50) UNION ALL SELECT i - 1 FROM n WHERE i > 40) INSERT INTO customers (id) SELECT i FROM n RETURNING id",
            "UPDATE orders SET total = stock FROM parts WHERE code = part AND stock > $1 RETURNING oid",
        ],
        _ => &[],
    };
    shop.assert_same(&[&common, own].concat()).await;
    shop.assert_same_tables(&shop::TABLES).await;
    if engines[0] == Engine::MariaDb {
        // Without ORDER BY, any rows will do.
        let deleted = shop.sharded.api.sql("DELETE FROM orders LIMIT 11", json!([])).await.ok();
        assert_eq!(deleted["results"][0]["rows_affected"], 11);
        assert_eq!(shop.sharded.api.rows("SELECT count(*) FROM orders").await, json!([[7]]));
    }
}

async fn a_write_that_fails_leaves_nothing(engines: &[Engine]) {
    let shop = shop::open(engines).await;
    // The last row is the one that is there already.
    let mut failing = vec!["INSERT INTO customers (id) SELECT oid + 8 FROM orders ORDER BY 1 DESC"];
    if engines.iter().all(|engine| *engine == Engine::Postgres) {
        failing.push("WITH gone AS (DELETE FROM orders RETURNING *) INSERT INTO customers SELECT oid FROM gone");
    }
    for sql in failing {
        let verdict = shop.judge(sql, &json!([]), Comparison::default()).await;
        assert!(matches!(&verdict, Verdict::BothFail(error) if error.contains("23505")), "{verdict:?}");
    }
    let api = &shop.sharded.api;
    api.sql(
        "INSERT INTO archive SELECT oid, boss, part, total, day FROM orders JOIN customers ON id = customer",
        json!([]),
    )
    .await
    .refused(400, "missing_shard_key", "NULL");
    api.sql("INSERT INTO customers (id) SELECT total + 100 FROM orders", json!([])).await.refused(
        400,
        "invalid_value",
        "the shard key `id`",
    );
    shop.assert_same_tables(&shop::TABLES).await;
}

async fn workers_claim_each_job_once(engines: &[Engine]) {
    let schema = "CREATE TABLE jobs (id INTEGER PRIMARY KEY, worker INTEGER, claims INTEGER NOT NULL)";
    let cluster = Cluster::new(engines, "tables.jobs = { key = 'id', strategy = 'hash' }", schema).await;
    cluster.api.insert("jobs", (0..60).map(|id| format!("({id}, NULL, 0)"))).await;
    let next = "SELECT id FROM jobs WHERE worker IS NULL ORDER BY id LIMIT 4 FOR UPDATE SKIP LOCKED";
    // MariaDB takes a LIMIT only in a subquery of FROM.
    let next = if engines[0] == Engine::MariaDb { format!("SELECT id FROM ({next}) AS next") } else { next.into() };
    let claim = format!("UPDATE jobs SET worker = $1, claims = claims + 1 WHERE id IN ({next})");
    let work = async |worker: i64| {
        let mut claimed = 0;
        while cluster.api.rows("SELECT count(*) FROM jobs WHERE worker IS NULL").await != json!([[0]]) {
            let reply = cluster.api.sql(&claim, json!([worker])).await;
            if reply.body["error"]["code"] != "conflict" {
                let count = reply.ok()["results"][0]["rows_affected"].as_i64().unwrap();
                assert!(count <= 4);
                claimed += count;
            }
        }
        claimed
    };
    assert_eq!(futures_util::future::join_all((0..4).map(work)).await.iter().sum::<i64>(), 60);
    assert_eq!(cluster.api.rows("SELECT min(claims), max(claims) FROM jobs").await, json!([[1, 1]]));
}

async fn a_write_stores_a_sum_from_one_snapshot(engines: &[Engine]) {
    let cluster = bank::open(engines, "tables.sums = { key = 'id', strategy = 'modulo' }").await;
    cluster.api.schema("CREATE TABLE sums (id INTEGER PRIMARY KEY, total BIGINT)").await.ok();
    let is_done = std::cell::Cell::new(false);
    let transfer = async |from: i64| {
        for round in (0..).take_while(|_| !is_done.get()) {
            let (from, to) = if round % 2 == 0 { (from, from + 1) } else { (from + 1, from) };
            cluster.api.transact(&bank::transfer("move", from, to, 1)).await;
        }
    };
    let read = async {
        let mut seen = BTreeSet::new();
        for id in 0..40 {
            cluster.api.sql("INSERT INTO sums SELECT $1, sum(balance) FROM accounts", json!([id])).await.ok();
            // The two parts of this query run one after the other.
            let parts = "SELECT (SELECT sum(balance) FROM accounts WHERE id % 2 = 0) + (SELECT sum(balance) FROM accounts WHERE id % 2 = 1)";
            seen.insert(cluster.api.rows(parts).await.to_string());
        }
        is_done.set(true);
        seen
    };
    let (seen, ..) = tokio::join!(read, transfer(0), transfer(2), transfer(4));
    assert_eq!(seen.len(), 1, "{seen:?}");
    let stored: Value = cluster.api.rows("SELECT count(DISTINCT total), count(*) FROM sums").await;
    assert_eq!(stored, json!([[1, 40]]));
}

async fn a_rows_address_counts_within_its_shard(engines: &[Engine]) {
    let (shop, address) = (shop::open(engines).await, if engines[0] == Engine::Sqlite { "rowid" } else { "ctid" });
    shop.assert_same(&[
        &format!("DELETE FROM orders WHERE {address} IN (SELECT {address} FROM orders ORDER BY oid LIMIT 2)"),
        &format!("UPDATE orders SET total = 0 WHERE {address} IN (SELECT o.{address} FROM orders o WHERE o.oid = 7)"),
    ])
    .await;
    let doubles =
        format!("DELETE FROM orders WHERE {address} NOT IN (SELECT min({address}) FROM orders GROUP BY part)");
    shop.sharded.api.sql(&doubles, json!([])).await.refused(400, "unsupported", "counts within one shard");
    shop.assert_same_tables(&["orders"]).await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn on_mariadb_no_update_is_lost_between_a_writes_input_and_a_later_write() {
    let config = "tables.t = { key = 'id', strategy = 'modulo' }\ntables.u = { key = 'id', strategy = 'hash' }";
    let schema = "CREATE TABLE t (id INT PRIMARY KEY, n INT); CREATE TABLE u (id INT PRIMARY KEY, n INT)";
    let cluster = Cluster::new(&[Engine::MariaDb; 3], config, schema).await;
    cluster.api.sql("INSERT INTO t VALUES (1, 0)", json!([])).await.ok();
    let count = async || {
        for _ in 0..60 {
            cluster.api.sql("UPDATE t SET n = n + 1 WHERE id = 1", json!([])).await.ok();
        }
    };
    let collect = async {
        for round in 0..40 {
            let copy = json!({"sql": "INSERT INTO u SELECT id + $1, n FROM t WHERE id = 1", "params": [round]});
            let reply =
                cluster.api.transact(&json!({"operations": [copy, {"sql": "UPDATE t SET n = 0 WHERE id = 1"}]})).await;
            assert!(reply.status == 200 || reply.body["error"]["code"] == "conflict", "{}", reply.text);
        }
    };
    tokio::join!(count(), count(), collect);
    let total =
        cluster.api.rows("SELECT CAST(sum(n) AS SIGNED) FROM (SELECT n FROM t UNION ALL SELECT n FROM u) x").await;
    assert_eq!(total, json!([[120]]));
}
