//! Every form of query gives what one database gives. `differential` has the generated ones.

use crate::harness::twins::Twins;
use crate::harness::{Engine, on_shards, shop};
use serde_json::json;

on_shards!([sqlite, postgres, mariadb, mixed]: every_form_of_query_gives_what_one_database_gives);

const NAMED_QUERIES: [&str; 7] = [
    "WITH spent AS (SELECT customer, sum(total) AS total FROM orders GROUP BY customer) SELECT name FROM customers JOIN spent ON customer = id WHERE total > 10",
    "WITH t AS (SELECT part, count(*) AS n FROM orders GROUP BY part) SELECT part FROM t WHERE n = (SELECT max(n) FROM t)",
    "WITH a AS (SELECT * FROM orders WHERE oid > $1), b (p, n) AS (SELECT part, count(*) FROM a GROUP BY part) SELECT oid, n FROM a JOIN b ON p = part",
    "WITH RECURSIVE chain AS (SELECT id, boss, 0 AS depth FROM customers WHERE id = 9 UNION ALL SELECT c.id, c.boss, depth + 1 FROM customers c JOIN chain ON c.id = chain.boss) SELECT * FROM chain ORDER BY depth",
    "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 9) SELECT i, count(oid) FROM n LEFT JOIN orders ON customer = i GROUP BY i",
    "WITH orders AS (SELECT id FROM customers WHERE id > 7) SELECT * FROM orders",
    "WITH unused AS (SELECT * FROM parts) SELECT count(*) FROM orders",
];
const SET_OPERATIONS: [&str; 6] = [
    "SELECT id FROM customers UNION SELECT about FROM notes ORDER BY 1",
    "SELECT code FROM parts EXCEPT SELECT part FROM orders",
    "SELECT id FROM customers INTERSECT SELECT customer FROM orders",
    "SELECT 'c' AS what, count(*) AS n FROM customers UNION ALL SELECT 'o', count(*) FROM orders",
    "SELECT NULL AS n FROM customers UNION SELECT stock FROM parts UNION SELECT 5",
    "SELECT oid FROM orders UNION ALL SELECT id FROM customers ORDER BY 1 DESC LIMIT 3 OFFSET 11",
];
const JOINS: [&str; 13] = [
    "SELECT a.id, b.id AS other, note FROM customers a JOIN (notes NATURAL JOIN customers b) ON a.boss = b.id",
    "SELECT oid, stock FROM orders JOIN parts ON code = part",
    "SELECT c.name, b.name AS boss FROM customers c LEFT JOIN customers b ON b.id = c.boss",
    "SELECT country, count(id) FROM countries LEFT JOIN customers USING (country) GROUP BY country",
    "SELECT code, oid FROM orders RIGHT JOIN parts ON code = part AND total > 6 WHERE oid IS NULL OR oid > $1",
    "SELECT * FROM customers NATURAL JOIN countries",
    "SELECT * FROM notes JOIN customers ON id = about",
    "SELECT note, oid FROM notes LEFT JOIN orders ON customer = about AND part <> $2 AND oid > $1",
    "SELECT count(*) FROM customers, parts, notes",
    "SELECT c.id, c.name, count(*) FROM customers c JOIN orders o ON o.oid % 9 = c.boss JOIN parts ON code = part GROUP BY c.id",
    "SELECT a.id, b.id AS other FROM customers a JOIN customers b ON a.id = b.id OR b.id = 1",
    "SELECT * FROM customers c JOIN (orders o JOIN parts p ON p.code = o.part) ON o.customer = c.id WHERE p.stock > 0",
    "SELECT name, stock FROM customers JOIN orders ON customer = id JOIN parts ON code = part WHERE id = $1",
];
const SUBQUERIES: [&str; 14] = [
    "SELECT id FROM customers WHERE NOT EXISTS (SELECT 1 FROM orders WHERE customer = id)",
    "SELECT oid FROM orders WHERE total > (SELECT avg(total) FROM orders)",
    "SELECT oid FROM orders o WHERE total = (SELECT max(total) FROM orders WHERE part = o.part)",
    "SELECT code FROM parts WHERE code NOT IN (SELECT part FROM orders WHERE oid > $1)",
    "SELECT count(*) FROM parts WHERE stock NOT IN (SELECT boss FROM customers)",
    "SELECT c.id FROM customers c LEFT JOIN orders o ON o.customer = c.id AND oid > 18 WHERE o.customer NOT IN (SELECT id FROM customers WHERE id = 1)",
    "SELECT (SELECT count(*) FROM orders), (SELECT count(*) FROM customers WHERE id > $1), EXISTS (SELECT * FROM parts) AND 1 = 1 IS NULL AS x",
    "SELECT country, (SELECT count(*) FROM customers c WHERE c.country = k.country) AS n FROM countries k",
    "SELECT part, count(*) FROM orders GROUP BY part HAVING count(*) > (SELECT count(*) FROM parts WHERE stock > 0)",
    "SELECT (SELECT sum(oid)) AS n FROM orders",
    "SELECT max(n) FROM (SELECT count(*) AS n FROM orders GROUP BY part) x",
    "SELECT name FROM (SELECT * FROM orders ORDER BY oid DESC LIMIT 3) x JOIN customers ON id = customer",
    "SELECT oid FROM (SELECT oid, row_number() OVER (PARTITION BY part ORDER BY oid) AS n FROM orders) x WHERE n = 1",
    "SELECT id FROM customers WHERE (id, country) IN (SELECT boss, country FROM customers)",
];
const VIEWS: [&str; 5] = [
    "SELECT * FROM large",
    "SELECT * FROM by_part ORDER BY part",
    "SELECT what, stock FROM popular JOIN parts ON code = what",
    "SELECT l.oid, n FROM large AS l JOIN by_part USING (part) WHERE customer = $1",
    "SELECT count(*) FROM customers WHERE id IN (SELECT customer FROM large)",
];

async fn every_form_of_query_gives_what_one_database_gives(engines: &[Engine]) {
    let shop = shop::open(engines).await;
    let own: &[_] = match engines {
        [Engine::Postgres, Engine::Postgres, ..] => &[
            "SELECT id, oid FROM customers FULL JOIN orders ON customer = id AND oid > 15",
            "SELECT * FROM countries FULL JOIN customers USING (country)",
            "SELECT code, x.* FROM parts, LATERAL (SELECT oid FROM orders WHERE part = code ORDER BY oid LIMIT 2) x",
            "SELECT id, x.oid FROM customers LEFT JOIN LATERAL (SELECT oid FROM orders WHERE customer = id ORDER BY oid LIMIT 1) x ON true",
            "SELECT json_agg(c ORDER BY id) FROM customers c",
            "SELECT row_to_json(p.*), o FROM parts p JOIN orders o ON code = part",
            "SELECT count(DISTINCT (part, customer)) FROM orders",
            "SELECT r FROM (SELECT (part, count(*)) AS r FROM orders GROUP BY part) x",
            "SELECT ARRAY(SELECT id FROM customers ORDER BY name DESC)",
            "SELECT id FROM customers WHERE id > ALL (SELECT customer FROM orders)",
            "(SELECT id FROM customers ORDER BY id LIMIT 2) UNION ALL (SELECT oid FROM orders ORDER BY oid DESC LIMIT 2)",
            "SELECT id FROM customers ORDER BY id LIMIT (SELECT count(*) FROM parts)",
            "SELECT day, count(oid) FROM generate_series(date '2025-12-31', '2026-01-02', '1 day') d (day) LEFT JOIN orders USING (day) GROUP BY 1",
            "SELECT public.parts.code, x FROM public.parts JOIN orders AS o (x, y, z) ON z = public.parts.code",
            "SELECT DISTINCT ON (part) part, name FROM orders JOIN customers ON boss = oid ORDER BY part, name",
            "SELECT id FROM customers c WHERE EXISTS (SELECT FROM (countries JOIN notes ON true) c, customers x WHERE x.boss = c.about + 2)",
            "SELECT '2026-01-05' FROM customers WHERE id = 1 UNION SELECT day FROM orders",
            "SELECT c.id, b.id AS other FROM customers c, unnest(ARRAY[1, 2]) id JOIN customers b USING (id)",
            "WITH x AS (SELECT id FROM customers) SELECT * FROM (WITH x AS (SELECT id + 1 AS id FROM x) SELECT sum(id) FROM x) t",
            "SELECT oid, to_jsonb(t) FROM orders JOIN parts p ON code = part, LATERAL (SELECT p.*) t",
            "SELECT code, (SELECT row_to_json(t) FROM (SELECT o.*) t) FROM parts JOIN orders o ON code = part",
            "SELECT DISTINCT ON (customer) part AS customer FROM orders",
            r#"SELECT id, count(*) FROM (SELECT id AS "ID", boss AS id FROM customers) t GROUP BY id"#,
            "SELECT count(DISTINCT x) FROM customers, gen_random_uuid() x",
            "SELECT id, sum(id) OVER (ORDER BY id ROWS 2 PRECEDING EXCLUDE CURRENT ROW) FROM customers",
            "SELECT concat(VARIADIC ARRAY[name, country]) FROM customers",
            "SELECT interval FROM (SELECT id AS interval FROM customers) x",
        ],
        [Engine::MariaDb, ..] => &[
            "SELECT SQL_NO_CACHE * FROM customers",
            "SELECT DISTINCT SQL_CALC_FOUND_ROWS country FROM customers ORDER BY country LIMIT 2",
            "SELECT json_object('a', (SELECT json_object('n', count(*)) FROM parts), 'b', (SELECT count(*) > 1 FROM orders)) AS j",
            "WITH a AS (SELECT part, NULL AS n FROM orders GROUP BY part) SELECT * FROM a UNION ALL SELECT name, id FROM customers",
            "SELECT code, (SELECT avg(boss) FROM customers WHERE id < 5) * 300000 AS x FROM parts",
            "SELECT oid, stock FROM orders USE INDEX FOR GROUP BY (PRIMARY) JOIN parts FORCE INDEX FOR JOIN (PRIMARY) ON code = part",
            "SELECT DISTINCTROW country FROM customers",
            "SELECT STRAIGHT_JOIN oid, stock FROM orders USE INDEX (PRIMARY) JOIN parts FORCE INDEX (PRIMARY) ON code = part",
            "SELECT count(*) FROM customers WHERE rownum() <= 4",
            "SELECT country, bin(count(*)) FROM customers GROUP BY country",
            "SELECT id AS top FROM customers WHERE id > ALL (SELECT customer FROM orders)",
        ],
        [Engine::Sqlite, ..] => &[
            "SELECT * FROM countries FULL JOIN customers USING (country)",
            "SELECT id, oid FROM customers FULL JOIN orders ON customer = id AND oid > 15",
            "SELECT rowid, row_number() OVER (ORDER BY name) FROM customers",
            "SELECT name FROM customers ORDER BY 1 COLLATE NOCASE",
            "SELECT id FROM customers WHERE country IN (SELECT upper(country) COLLATE NOCASE FROM customers WHERE id = 1)",
            "WITH y AS (SELECT * FROM parts) SELECT * FROM (WITH parts AS (SELECT 1 AS n) SELECT count(*) FROM y, parts) t",
            "SELECT * FROM parts, countries RIGHT JOIN notes ON about = 77",
            "WITH c AS (SELECT 1 AS i UNION ALL SELECT i + 1 FROM c WHERE i < 3) SELECT name FROM c JOIN customers ON boss = i",
            "SELECT code FROM parts WHERE code IN (SELECT lower(part) FROM orders GROUP BY 1)",
        ],
        _ => &[],
    };
    let common = [&NAMED_QUERIES[..], &SET_OPERATIONS, &JOINS, &SUBQUERIES, &VIEWS].concat();
    shop.assert_same(&[&common, own].concat()).await;
}

const SPREAD: &str = "tables.t = { key = 'id', strategy = 'modulo' }\ntables.u = { key = 'id', strategy = 'hash' }";

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn postgres_gathers_any_type_and_runs_users_aggregates() {
    let schema = "CREATE TYPE pair AS (a int, b text); CREATE TYPE size AS ENUM ('small', 'large'); CREATE DOMAIN positive AS int CHECK (VALUE > 0);
        CREATE TABLE t (id int PRIMARY KEY, words tsvector, p pair, at point, size size, n positive, a int[], j json, c char(4), b bit(3), m money);
        CREATE TABLE u (id int PRIMARY KEY, other int, size size);
        CREATE FUNCTION label(t) RETURNS text LANGUAGE sql AS $$ SELECT $1.size::text $$";
    let twins = Twins::new(&[Engine::Postgres; 3], SPREAD, schema).await;
    let aggregates = "CREATE AGGREGATE mid (int) (sfunc = int4pl, stype = int); CREATE AGGREGATE product (int) (sfunc = int4mul, stype = int)";
    twins.sharded.on_every_shard(aggregates).await;
    twins.whole.on_every_shard(aggregates).await;
    // A schema change makes the shards read their catalogs again.
    twins.schema("CREATE INDEX ON u (other)").await;
    twins
        .assert_same(&[
            r#"INSERT INTO t VALUES (1, 'cat:1 dog', '(1,"x y")', '(1,2)', 'large', 1, '[0:1]={1,2}', ' {"a": 1} ', 'a', '101', 1.5),
                (2, 'dog', '(,)', NULL, 'small', 2, '{}', 'null', 'b c', '001', 2), (3, NULL, NULL, '(0,0.5)', NULL, 3, NULL, NULL, NULL, NULL, NULL)"#,
            "INSERT INTO u VALUES (1, 2, 'small'), (2, 3, 'large'), (3, 1, 'small'), (4, 9, NULL)",
            "SELECT * FROM t",
            "SELECT * FROM t ORDER BY p DESC, words",
            "SELECT * FROM u FULL JOIN t ON t.id = u.other ORDER BY t.size, u.id",
            "SELECT (p).b, p IS NULL, a[0], j::text, octet_length(c), label(t), t.label FROM u LEFT JOIN t ON t.id = other AND words @@ 'dog'",
            "SELECT words, count(*) FROM t GROUP BY words",
            "SELECT id FROM u WHERE size > (SELECT min(size) FROM t)",
            "SELECT mid(id) FROM t",
            "SELECT size, product(other) FROM u GROUP BY size ORDER BY 1",
            "SELECT id, (SELECT product(n) FROM t WHERE t.id <= u.id) FROM u",
        ])
        .await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn mariadb_keeps_the_meaning_of_its_own_types_and_runs_users_aggregates() {
    let schema = "CREATE TABLE t (id INT PRIMARY KEY, size ENUM('small', 'large'), tags SET('z', 'a'), f BIT(8), token UUID, ip INET6, j JSON, ok BOOLEAN, y YEAR, at TIME(3));
        CREATE TABLE u (id INT PRIMARY KEY, other INT);
        CREATE AGGREGATE FUNCTION product (x INT) RETURNS INT BEGIN DECLARE p INT DEFAULT 1;
            DECLARE CONTINUE HANDLER FOR NOT FOUND RETURN p; LOOP FETCH GROUP NEXT ROW; SET p = p * x; END LOOP; END";
    let twins = Twins::new(&[Engine::MariaDb; 3], SPREAD, schema).await;
    let joined = "FROM u LEFT JOIN t ON t.id = other";
    twins
        .assert_same(&[
            r#"INSERT INTO t VALUES (1, 'large', 'a', 49, '00000002-0000-1000-8000-000000000001', '::10', '{"a": 1}', true, 2001, '-1:00:00.5'),
                (2, 'small', 'z', 5, '00000001-0000-1000-8000-000000000003', '::9', '[]', false, 1999, '30:00:00'),
                (3, 'large', 'a,z', 200, NULL, NULL, NULL, NULL, NULL, NULL)"#,
            "INSERT INTO u VALUES (1, 2), (2, 3), (3, 1), (4, 9)",
            &format!("SELECT * {joined}"),
            &format!("SELECT u.id {joined} ORDER BY size, tags DESC"),
            &format!("SELECT size AS s, count(*) {joined} GROUP BY size ORDER BY s DESC"),
            &format!("SELECT u.id, size + 0 AS a, tags & 2 AS b, size = 2 AS c, size IN ('small', 2) AS d, f + 1 AS e {joined}"),
            &format!("SELECT group_concat(u.id ORDER BY size, u.id), sum(size), max(size), max(f), min(ip), max(token) {joined}"),
            &format!("SELECT u.id {joined} ORDER BY token, ip, u.id"),
            &format!("SELECT json_type(json_extract(json_object('k', j), '$.k')) {joined}"),
            "SELECT id FROM (SELECT * FROM t) s ORDER BY size, id",
            "SELECT id FROM (SELECT * FROM t ORDER BY id LIMIT 3) s ORDER BY size, id",
            "SELECT id FROM (SELECT id, token AS x FROM t) s ORDER BY x",
            "SELECT size FROM t GROUP BY size HAVING size IN ('x', 1)",
            "SELECT max(f), min(f), bit_or(f) FROM t",
            "SELECT count(*) FROM t HAVING max(f) = 200",
            "SELECT f FROM t GROUP BY f ORDER BY f",
            "SELECT product(other) FROM u",
        ])
        .await;
    assert_eq!(twins.sharded.api.rows("SELECT max(f), min(f) FROM t").await, serde_json::json!([[200, 5]]));
    twins.sharded.api.query(&format!("SELECT concat(f) {joined}")).await.refused(400, "unsupported", "bit(8) `f`");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn an_exact_decimal_does_not_pass_through_sqlite() {
    let schema = "CREATE TABLE t (id INT PRIMARY KEY); CREATE TABLE rates (id INT PRIMARY KEY, rate DECIMAL(30,10))";
    let twins = Twins::new(&[Engine::Postgres, Engine::MariaDb, Engine::Sqlite], SPREAD, schema).await;
    twins
        .assert_same(&[
            "INSERT INTO t VALUES (1), (2), (3)",
            "INSERT INTO rates VALUES (1, 12345678901234567890.0123456789)",
            "SELECT t.id, most FROM t, (SELECT max(rate) AS most FROM rates) x",
            "SELECT t.id, (SELECT max(rate) FROM rates) AS most FROM t",
            "SELECT t.id, rate FROM t, rates",
        ])
        .await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_plan_has_a_bounded_depth() {
    let twins = Twins::new(&[Engine::Postgres; 3], SPREAD, "CREATE TABLE t (id INT PRIMARY KEY)").await;
    let nest =
        |depth| (0..depth).fold("0".to_owned(), |inner, _| format!("(SELECT min(id) FROM t WHERE id > {inner})"));
    let rows = Vec::from_iter((1..=50).map(|id| format!("({id})"))).join(", ");
    twins.assert_same(&[&format!("INSERT INTO t VALUES {rows}"), &format!("SELECT {} AS n", nest(30))]).await;
    let deeper = twins.sharded.api.sql(&format!("SELECT {}", nest(36)), json!([])).await;
    deeper.refused(400, "limit_exceeded", "more than 32 levels");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn mariadb_keeps_geometries_enums_and_the_strings_of_views() {
    let schema = r"CREATE TABLE t (id INT PRIMARY KEY, at POINT, e ENUM('z', 'a'), s VARCHAR(9)) CHARSET utf8mb4;
        CREATE VIEW spelt AS SELECT - -id AS n, 'it''s' AS q, CAST(id AS CHAR) AS c FROM t WHERE s LIKE '%\_';
        CREATE VIEW smiling AS SELECT id FROM t WHERE s = '😀'";
    let twins = Twins::new(&[Engine::MariaDb; 3], SPREAD, schema).await;
    twins
        .assert_same(&[
            "INSERT INTO t VALUES (1, ST_GeomFromText('POINT(1 2)', 4326), 'z', 'a_'), (2, NULL, 'a', '😀'), (3, point(0, 1), 'z', 'b_')",
            "SELECT ST_AsText(a.at) AS a, ST_AsText(b.at) AS b, ST_SRID(a.at) + 2 * ST_SRID(b.at) AS n FROM t a, t b",
            "SELECT a.id, b.id AS other, a.e = b.id AS x FROM t a, t b WHERE b.e = a.id",
            "SELECT * FROM spelt",
        ])
        .await;
    twins.sharded.api.sql("SELECT * FROM smiling", json!([])).await.refused(400, "unsupported", "emoji");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn names_that_differ_only_in_case_are_not_confused() {
    let schema = r#"CREATE TABLE t (id int PRIMARY KEY, n int); CREATE TABLE u (id int PRIMARY KEY, "Id" int)"#;
    let twins = Twins::new(&[Engine::Postgres; 3], SPREAD, schema).await;
    for sql in [r#"SELECT * FROM t "A" JOIN t a ON a.id = "A".n WHERE a.id = 1"#, r#"SELECT * FROM u WHERE "Id" = 2"#] {
        twins.sharded.api.sql(sql, json!([])).await.refused(400, "unsupported", "differ only in case");
    }
}
