//! A small shop with a table of each kind of placement, over three shards and on one database.

use super::Engine;
use super::twins::Twins;

pub const TABLES: [&str; 6] = ["customers", "orders", "archive", "parts", "countries", "notes"];

/// `customers`, `orders` and `archive` are placed alike, and `notes` is not sharded.
pub const CONFIG: &str = "tables.customers = { key = 'id', strategy = 'modulo' }
    tables.orders = { key = 'customer', strategy = 'modulo' }
    tables.archive = { key = 'customer', strategy = 'modulo' }
    tables.parts = { key = 'code', strategy = 'hash' }
    tables.countries = { replicated = true }
";

const SCHEMA: &str = "
    CREATE TABLE customers (id INTEGER PRIMARY KEY, name VARCHAR(20), country VARCHAR(2), boss INTEGER);
    CREATE TABLE orders (oid INTEGER NOT NULL, customer INTEGER NOT NULL, part VARCHAR(8), total NUMERIC(10,2), day DATE,
        PRIMARY KEY (customer, oid));
    CREATE TABLE archive (oid INTEGER NOT NULL, customer INTEGER NOT NULL, part VARCHAR(8), total NUMERIC(10,2), day DATE,
        PRIMARY KEY (customer, oid));
    CREATE TABLE parts (code VARCHAR(8) PRIMARY KEY, stock INTEGER);
    CREATE TABLE countries (country VARCHAR(2) PRIMARY KEY, orders INTEGER);
    CREATE TABLE notes (about INTEGER, note VARCHAR(20));
    CREATE VIEW large AS SELECT * FROM orders WHERE total > 5;
    CREATE VIEW by_part AS SELECT part, count(*) AS n, sum(total) AS total FROM orders GROUP BY part;
    CREATE VIEW popular (what) AS SELECT part FROM by_part WHERE n > 4";

pub async fn open(engines: &[Engine]) -> Twins {
    let twins = Twins::new(engines, CONFIG, SCHEMA).await;
    let customer = |id: usize| {
        let boss = if id == 1 { "NULL".into() } else { (id / 2).to_string() };
        format!("({id}, 'name {id}', '{}', {boss})", ["de", "fr", "us"][id % 5 % 3])
    };
    let order = |oid: usize| {
        format!(
            "({oid}, {}, '{}', {}.25, '2026-01-{:02}')",
            1 + oid % 7,
            ["a", "b", "c", "d"][oid * oid % 7 % 4],
            oid % 9,
            oid
        )
    };
    twins
        .assert_same(&[
            &format!("INSERT INTO customers VALUES {}", Vec::from_iter((1..=9).map(customer)).join(", ")),
            &format!("INSERT INTO orders VALUES {}", Vec::from_iter((1..=20).map(order)).join(", ")),
            "INSERT INTO parts VALUES ('a', 1), ('b', 0), ('c', 7), ('d', NULL), ('e', 2)",
            "INSERT INTO countries VALUES ('de', 0), ('fr', 0), ('jp', 0)",
            "INSERT INTO notes VALUES (1, 'first'), (2, 'b'), (2, 'again'), (77, 'stray')",
        ])
        .await;
    twins
}
