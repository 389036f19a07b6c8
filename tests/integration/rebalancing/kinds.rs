//! Rebalancing of every kind of key, value and table.

use crate::harness::Engine::{MariaDb, Postgres, Sqlite};
use crate::harness::database::is_oracles;
use crate::harness::rebalancing::{THREE, TWO, hashed};
use crate::harness::{Cluster, Engine, on_shards};
use serde_json::{Value, json};

on_shards!([sqlite, postgres, mariadb, mixed]: every_kind_of_key_is_found_at_every_stage);
on_shards!([sqlite, postgres, mariadb]: moved_rows_keep_every_value, keys_with_spaces_at_their_end_move_when_their_routing_does);
on_shards!([sqlite, mixed]: an_unsharded_table_can_be_sharded, documents_follow_their_containers_placement, shards_in_table_mode_give_and_take_rows);

async fn every_kind_of_key_is_found_at_every_stage(engines: &[Engine]) {
    let accented = if is_oracles(engines[0]) {
        "VARCHAR(40) COLLATE utf8mb4_0900_as_cs"
    } else {
        "VARCHAR(40) COLLATE utf8mb4_uca1400_as_cs"
    };
    let is_mixed = engines[0] != engines[1];
    let by_engine = |postgres, mariadb, sqlite| match engines[0] {
        _ if is_mixed => "VARCHAR(40)",
        Postgres => postgres,
        MariaDb => mariadb,
        Sqlite => sqlite,
    };
    let word = |n: u32| json!(format!("{}{}{n}", ["a", "B", "é", "_", "Z ", "'"][n as usize % 6], n % 7));
    let time = |n: u32| json!(format!("2026-01-01T00:{:02}:{:02}.{}Z", n / 60, n % 60, n % 2 * 5));
    let uuid = |n: u32| json!(format!("{:08x}-{:04x}-1000-8000-{:012x}", n.wrapping_mul(0x9e37_79b9), n * 31, 300 - n));
    let kinds: [(&str, &dyn Fn(u32) -> Value); 6] = [
        (by_engine("TEXT COLLATE \"und-x-icu\"", accented, "TEXT"), &word),
        (by_engine("TIMESTAMPTZ", "DATETIME(6)", "TIMESTAMP"), &time),
        (by_engine("UUID", if is_oracles(engines[0]) { "CHAR(36)" } else { "UUID" }, "UUID"), &uuid),
        (by_engine("BYTEA", "VARBINARY(40)", "BLOB"), &|n| json!(format!("{:04}", n * 37))),
        (by_engine("CHAR(20)", "CHAR(20) COLLATE utf8mb4_bin", "CHAR(20)"), &|n| json!(format!("k{n}"))),
        ("DECIMAL(10, 2)", &|n| json!(format!("{}.{}", i64::from(n) - 100, n % 2 * 25))),
    ];
    let mut cluster = Cluster::new(engines, "", "").await;
    for (number, (declared, key)) in kinds.iter().enumerate() {
        let (table, is_pair) = (format!("t{number}"), number % 2 == 1);
        let config = |shards| {
            hashed(&[&format!("{table}.k")], shards).replace("'k'", if is_pair { "['g', 'k']" } else { "'k'" })
        };
        let schema = format!("CREATE TABLE {table} (g INTEGER NOT NULL, k {declared} NOT NULL, PRIMARY KEY (g, k))");
        let each = |sql: String| {
            Vec::from_iter((0..200).map(|n| json!({"sql": sql, "params": [n % 3, key(n)], "expect_rows": 1})))
        };
        cluster.change_to(&config(TWO)).await;
        cluster.api.apply(&schema).await;
        cluster.api.operations(each(format!("INSERT INTO {table} VALUES ($1, $2)"))).await.ok();
        cluster.change_to(&config("'c', 'b'")).await;
        cluster.api.apply(&schema).await;
        let find = each(format!("SELECT 1 FROM {table} WHERE g = $1 AND k = $2"));
        for rows in [15, 45] {
            cluster.api.rebalance_partly(&table, rows).await;
            cluster.api.operations(find.clone()).await.ok();
        }
        cluster.api.finish_rebalance(&table).await;
        cluster.api.operations(find).await.ok();
        assert_eq!(cluster.counts(&table).await[0], 0, "{declared}");
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn keys_that_a_collation_calls_equal_go_where_the_strategy_puts_each() {
    let property = |shard| {
        format!(
            "tables.p = {{ key = 'k', strategy = 'property', params = {{ default = 'a', map = {{ k1 = '{shard}', k7 = '{shard}' }} }} }}\n"
        )
    };
    let mut cluster = Cluster::new(&[MariaDb; 3], &(hashed(&["t.k"], TWO) + &property("a")), "").await;
    let schema = "CREATE TABLE t (k VARCHAR(9), KEY (k)); CREATE TABLE p (k VARCHAR(9), KEY (k))";
    cluster.api.apply(schema).await;
    for table in ["t", "p"] {
        cluster
            .api
            .insert(table, (0..200).flat_map(|n| [format!("('k{n}')"), format!("('K{n}')"), format!("('k{n} ')")]))
            .await;
    }
    cluster.change_to(&(hashed(&["t.k"], THREE) + &property("c"))).await;
    cluster.api.apply(schema).await;
    for (table, rate) in [("t", 40), ("p", 1)] {
        cluster.api.rebalance_partly_at(rate, table, 1).await;
        let find = |n| json!({"sql": format!("SELECT 1 FROM {table} WHERE k = $1"), "params": [format!("K{n}")], "expect_rows": 3});
        cluster.api.operations(Vec::from_iter((0..200).map(find))).await.ok();
        cluster.api.finish_rebalance(table).await;
        cluster.api.operations(Vec::from_iter((0..200).map(find))).await.ok();
    }
    assert_eq!(cluster.counts("p").await, [594, 0, 6]);
}

async fn moved_rows_keep_every_value(engines: &[Engine]) {
    let (columns, values, shown) = match engines[0] {
        Postgres => (
            "a NUMERIC, b FLOAT4, c JSON, d INT[], e INTERVAL, f TIMESTAMPTZ, g BYTEA, h BIGINT GENERATED ALWAYS AS IDENTITY, i INT GENERATED ALWAYS AS (id + 1) STORED",
            [
                "1.500, 0.1, '{\"b\": 1,  \"a\": 1e400}', '[0:1]={1,NULL}', '1 mon -2 s', 'infinity', '\\x00ff'",
                "'NaN', '-0', 'null', '{}', NULL, '2026-01-01 00:00:00.000001+05', ''",
            ],
            "t::text",
        ),
        MariaDb => (
            "a DECIMAL(40, 20), b FLOAT, c JSON, d BIT(9), e TIME(6), f DATETIME(6), g BLOB, h BIGINT UNSIGNED DEFAULT 18446744073709551615, i INT AS (id + 1)",
            [
                "1.5, 0.1, '{\"b\": 1,  \"a\": 2}', 257, '-838:00:00.5', '0000-00-00', x'00ff'",
                "NULL, 16777217, 'null', 0, NULL, '2026-01-01 00:00:00.000001', ''",
            ],
            "concat_ws('|', id, a, b, c, hex(d), e, f, hex(g), h, i)",
        ),
        Sqlite => (
            "a DECIMAL(10, 2), b REAL, c JSON, d BOOLEAN, e, f TIMESTAMP, g BLOB, h TEXT, i INT AS (id + 1)",
            [
                "0.1 + 0.2, 0.1, '{\"b\": 1,  \"a\": 2}', 7, 1.0, '2026-01-01T00:00:00+05:00', x'00ff'",
                "'text', 1e308, 'not json', 1, '1', 12345, ''",
            ],
            "concat_ws('|', id, quote(a), quote(b), quote(c), quote(d), quote(e), quote(f), quote(g), i)",
        ),
    };
    let mut cluster = Cluster::new(engines, &hashed(&["t.id"], "'a'"), "").await;
    let schema = format!("CREATE TABLE t (id INT PRIMARY KEY, {columns})");
    cluster.api.apply(&schema).await;
    for (id, values) in values.iter().enumerate() {
        cluster.direct(0, &format!("INSERT INTO t (id, a, b, c, d, e, f, g) VALUES ({id}, {values})")).await;
    }
    let show = format!("SELECT {shown} FROM t ORDER BY id");
    let before = cluster.direct(0, &show).await;
    cluster.change_to(&hashed(&["t.id"], "'c'")).await;
    cluster.api.apply(&schema).await;
    cluster.api.finish_rebalance("t").await;
    assert_eq!((before.len(), cluster.direct(2, &show).await), (2, before));
}

async fn an_unsharded_table_can_be_sharded(engines: &[Engine]) {
    let (mut cluster, schema) = (
        Cluster::new(engines, "", "").await,
        "CREATE TABLE t (id BIGINT PRIMARY KEY, at DATE, price DECIMAL(8, 2), paid BOOLEAN)",
    );
    cluster.api.apply(schema).await;
    cluster.api.insert("t", (0..300).map(|id| format!("({id}, '2026-02-03', 0.10, TRUE)"))).await;
    cluster.change_to("tables.t = { key = 'id', strategy = 'modulo' }").await;
    cluster.api.apply(schema).await;
    cluster.api.rebalance_partly("t", 10).await;
    let find = |id| json!({"sql": "SELECT 1 FROM t WHERE id = $1", "params": [id], "expect_rows": 1});
    cluster.api.operations(Vec::from_iter((0..300).map(find))).await.ok();
    cluster.api.finish_rebalance("t").await;
    assert_eq!(cluster.counts("t").await, [100; 3]);
    for id in 0..3 {
        assert_eq!(
            cluster.api.rows(&format!("SELECT * FROM t WHERE id = {id}")).await,
            json!([[id, "2026-02-03", "0.10", true]])
        );
    }
}

async fn documents_follow_their_containers_placement(engines: &[Engine]) {
    let config = |shards| format!("containers.'shop/orders' = {{ shards = [{shards}] }}");
    let mut cluster = Cluster::new(engines, &config(TWO), "").await;
    let each = async |cluster: &Cluster, kind: &str, verb: &str, status: u16| {
        let one = |n: u32| {
            let key = if n.is_multiple_of(2) { json!(n / 4) } else { json!([format!("k{}", n / 4), true]) };
            let mut one = json!({"operationType": verb, "databaseRid": "shop", "containerRid": "orders", "partitionKey": key, "id": n.to_string()});
            one["resourceBody"] = if kind == "Write" { json!({"n": n}) } else { Value::Null };
            one
        };
        let body = json!({"operationType": kind, "operations": Vec::from_iter((0..100).map(one))});
        let request = cluster
            .api
            .posting("/operations/dtc", body)
            .header("x-ms-idempotency-token", uuid::Uuid::from_u128(rand::random()).to_string());
        let reply = cluster.api.send(request).await.unwrap().ok();
        assert!(
            reply["operationResponses"].as_array().unwrap().iter().all(|one| one["statusCode"] == status),
            "{reply}"
        );
    };
    each(&cluster, "Write", "Create", 201).await;
    cluster.config = config("'b', 'c'");
    cluster.start().await;
    cluster.api.rebalance_partly("shop%2Forders", 5).await;
    each(&cluster, "Write", "Replace", 200).await;
    assert!(cluster.run(&["rebalance", "shop/orders", "--rate", "0"]).contains("done"));
    each(&cluster, "Read", "Read", 200).await;
    assert_eq!(cluster.counts("shardwright_doc_shop_orders_644f7b8cf5aca6ae").await[0], 0);
}

async fn shards_in_table_mode_give_and_take_rows(engines: &[Engine]) {
    let mut cluster = Cluster::prepare(engines, &hashed(&["t.id", "u.t"], "'a'")).await;
    cluster.shard_settings = vec!["table_pattern = '{table}_a'", "database = 'a'\ntable_pattern = '{table}_b'"];
    cluster.start().await;
    let schema =
        "CREATE TABLE t (id BIGINT PRIMARY KEY); CREATE TABLE u (t BIGINT NOT NULL, FOREIGN KEY (t) REFERENCES t (id))";
    cluster.api.apply(schema).await;
    for table in ["t", "u"] {
        cluster.api.insert(table, (0..300).map(|id| format!("({id})"))).await;
    }
    cluster.change_to(&hashed(&["t.id", "u.t"], THREE)).await;
    cluster.api.apply(schema).await;
    let joined = "SELECT count(*) FROM t JOIN u ON u.t = t.id";
    cluster.api.rebalance_partly("u", 10).await;
    assert_eq!(cluster.api.rows(joined).await, json!([[300]]));
    cluster.api.finish_rebalance("u").await;
    assert_eq!(cluster.api.rows(joined).await, json!([[300]]));
    assert_ne!(cluster.direct(0, "SELECT count(*) FROM u_b").await, ["0"]);
}

async fn keys_with_spaces_at_their_end_move_when_their_routing_does(engines: &[Engine]) {
    let config = |shard| hashed(&["t.k"], shard).replace("'k'", "['k', 'n']");
    let collation = match engines[0] {
        engine if is_oracles(engine) => "COLLATE utf8mb4_0900_bin",
        MariaDb => "COLLATE utf8mb4_nopad_bin",
        _ => "",
    };
    let schema = format!("CREATE TABLE t (k VARCHAR(9) {collation} NOT NULL, n INT NOT NULL, PRIMARY KEY (k, n))");
    let mut cluster = Cluster::new(&engines[..2], &config("'a'"), "").await;
    cluster.api.apply(&schema).await;
    let keys = || (0..200).map(|n| (["x", "x ", "x  "][n % 3], n));
    cluster.api.insert("t", keys().map(|(k, n)| format!("('{k}', {n})"))).await;
    cluster.change_to(&config("'b'")).await;
    cluster.api.apply(&schema).await;
    cluster.api.rebalance_partly("t", 1).await;
    let find = |(k, n)| json!({"sql": "SELECT 1 FROM t WHERE k = $1 AND n = $2", "params": [k, n], "expect_rows": 1});
    cluster.api.operations(Vec::from_iter(keys().map(find))).await.ok();
    cluster.api.finish_rebalance("t").await;
    assert_eq!(cluster.counts("t").await, [0, 200]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn an_unsharded_tables_sequences_go_on_where_its_rows_end() {
    let schema = "CREATE TABLE t (id SERIAL PRIMARY KEY, n BIGINT GENERATED ALWAYS AS IDENTITY)";
    let mut cluster = Cluster::new(&[Postgres; 2], "", "").await;
    cluster.api.apply(schema).await;
    cluster.api.insert("t", vec!["(DEFAULT, DEFAULT)".into(); 5]).await;
    cluster.change_to("tables.t = { replicated = true, shards = ['b'] }").await;
    cluster.api.apply(schema).await;
    cluster.run(&["rebalance", "t"]);
    assert_eq!(cluster.direct(1, "INSERT INTO t DEFAULT VALUES RETURNING id + n").await, ["12"]);
}
