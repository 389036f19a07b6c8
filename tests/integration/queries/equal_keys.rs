//! Keys that an engine calls equal are found and kept unique, wherever a strategy has put them.

use crate::harness::twins::{Comparison, Twins, Verdict};
use crate::harness::{Api, Cluster, Engine, on_shards};
use serde_json::{Value, json};

const CONFIG: &str = "tables.hashed = { key = 'k', strategy = 'hash' }
    tables.other = { key = 'k', strategy = 'hash' }
    tables.ranged = { key = 'k', strategy = 'range', params = { ranges = [{ shard = 'a', to = 'a' }, { shard = 'b', from = 'a', to = 'n' }], default = 'c' } }";

on_shards!([sqlite, postgres, mariadb]: a_unique_key_holds_across_its_spellings, racing_spellings_of_a_key_leave_one_row);

async fn start(engines: &[Engine]) -> Twins {
    let twins = Twins::new(engines, CONFIG, "CREATE TABLE unused (n INTEGER)").await;
    let collation = match engines[0] {
        Engine::Postgres => "blind",
        Engine::MariaDb => "utf8mb4_general_ci",
        Engine::Sqlite => "NOCASE",
    };
    for cluster in [&twins.sharded, &twins.whole].into_iter().filter(|_| engines[0] == Engine::Postgres) {
        cluster
            .on_every_shard(
                "CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level1', deterministic = false)",
            )
            .await;
    }
    let table = |name| format!("CREATE TABLE {name} (k VARCHAR(20) COLLATE {collation} PRIMARY KEY, n INTEGER);");
    twins.schema(&["hashed", "other", "ranged"].map(table).concat()).await;
    twins
}

async fn shards_asked(api: &Api, key: &str) -> usize {
    api.sql("SELECT * FROM hashed WHERE k = $1", json!([key])).await.ok()["shards"].as_array().unwrap().len()
}

async fn a_unique_key_holds_across_its_spellings(engines: &[Engine]) {
    let twins = start(engines).await;
    let upsert =
        if engines[0] == Engine::MariaDb { "ON DUPLICATE KEY UPDATE" } else { "ON CONFLICT (k) DO UPDATE SET" };
    twins
        .assert_same(&[
            "INSERT INTO ranged VALUES ('tom', 1), ('Ann', 1)",
            &format!("INSERT INTO ranged VALUES ('Tom', 2), ('bo', 2) {upsert} n = 5"),
        ])
        .await;
    for duplicate in
        ["VALUES ('TOM', 3)", "VALUES ('zed', 3), ('Zed', 3)", "SELECT lower(k), 3 FROM ranged WHERE k = 'ann'"]
    {
        let verdict = twins.judge(&format!("INSERT INTO ranged {duplicate}"), &json!([]), Comparison::default()).await;
        assert!(matches!(&verdict, Verdict::BothFail(error) if error.contains("23505")), "{verdict:?}");
    }
    twins.assert_same_tables(&["ranged"]).await;
}

async fn racing_spellings_of_a_key_leave_one_row(engines: &[Engine]) {
    let twins = start(engines).await;
    for round in 0..8 {
        let insert = async |key: &str| {
            twins.sharded.api.sql("INSERT INTO ranged VALUES ($1, 0)", json!([format!("{key}{round}")])).await.status
        };
        let (one, other) = tokio::join!(insert("tom"), insert("Tom"));
        assert!(one != 200 || other != 200);
    }
    let counts = twins.sharded.api.rows("SELECT count(*), count(DISTINCT k) FROM ranged").await;
    assert!(counts[0][0] == counts[0][1] && counts[0][0] != 0, "{counts}");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn one_shard_is_asked_until_a_key_is_stored_that_folding_does_not_cover() {
    let mut twins = start(&[Engine::MariaDb; 3]).await;
    let names = Vec::from_iter((0..8).map(|number| format!("Weis{number}")));
    twins
        .assert_same(&[
            "INSERT INTO hashed VALUES ('José', 0), ('Weis', 0)",
            "SELECT * FROM hashed WHERE k = 'JOSE'",
            "SELECT * FROM hashed WHERE k = 'Weiß'",
        ])
        .await;
    assert_eq!(
        (shards_asked(&twins.sharded.api, "josé").await, shards_asked(&twins.sharded.api, "Weiß").await),
        (1, 3)
    );

    let rows = |spell: fn(&String) -> String| {
        Vec::from_iter(names.iter().map(|name| format!("('{}', 1)", spell(name)))).join(", ")
    };
    twins
        .assert_same(&[
            &format!("INSERT INTO hashed VALUES {}", rows(|name| name.replace('s', "ß"))),
            &format!("INSERT INTO other VALUES {}", rows(String::clone)),
        ])
        .await;
    twins.sharded.restart().await;
    assert_eq!(shards_asked(&twins.sharded.api, "jose").await, 3);
    for name in &names {
        twins.assert_same(&[&format!("UPDATE hashed SET n = n + 1 WHERE k = '{name}'")]).await;
        twins.sharded.api.sql("INSERT INTO hashed VALUES ($1, 0)", json!([name])).await.refused(
            409,
            "constraint_violation",
            "Duplicate",
        );
    }
    twins.assert_same(&["SELECT * FROM hashed JOIN other USING (k)"]).await;
    twins.assert_same_tables(&["hashed", "other"]).await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn keys_that_were_stored_before_are_looked_at() {
    let cluster = Cluster::new(&[Engine::MariaDb; 3], CONFIG, "CREATE TABLE hashed (k VARCHAR(20) PRIMARY KEY)").await;
    cluster.direct(1, "INSERT INTO hashed VALUES ('Weiß')").await;
    assert_eq!(shards_asked(&cluster.api, "Weis").await, 3);
}

/// Each text of one or two letters that the runtime trusts to folding must share a shard with all that equal it.
#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn the_collations_agree_with_folding_on_the_letters_that_are_trusted() {
    let letters = Vec::from_iter(('!'..='~').chain('À'..='ž').map(String::from));
    for collation in ["utf8mb4_general_ci", "utf8mb4_unicode_ci", "utf8mb4_unicode_520_ci", "utf8mb4_uca1400_ai_ci"] {
        let schema = format!(
            "CREATE TABLE hashed (k VARCHAR(4) COLLATE {collation}); CREATE TABLE every (k VARCHAR(4) COLLATE {collation}, shard CHAR(1))"
        );
        let cluster = Cluster::new(&[Engine::MariaDb; 3], CONFIG, &schema).await;
        let mut trusted = Vec::new();
        for key in letters.iter().cloned().chain(["ae", "ss", "oe", "ue", "ij"].map(String::from)) {
            if let [shard] = &cluster.api.sql("SELECT * FROM hashed WHERE k = $1", json!([key])).await.ok()["shards"]
                .as_array()
                .unwrap()[..]
            {
                trusted.push(json!({"sql": "INSERT INTO every VALUES ($1, $2)", "params": [key, shard]}));
            }
        }
        assert!(trusted.len() > 250, "{}", trusted.len());
        cluster.api.transact(&json!({"operations": trusted})).await.ok();
        let apart =
            cluster.api.rows("SELECT a.k, b.k FROM every a JOIN every b ON a.k = b.k AND a.shard <> b.shard").await;
        assert_eq!(apart, json!([]), "{collation}");
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_key_goes_where_its_stored_value_belongs() {
    let config = ["e", "s", "b"].map(|table| format!("tables.{table} = {{ key = 'k', strategy = 'hash' }}\n")).concat();
    let schema = "CREATE TABLE e (k ENUM('red', 'green', 'blue', '1')); CREATE TABLE s (k SET('z', 'a', 'm')); CREATE TABLE b (k BINARY(4))";
    let twins = Twins::new(&[Engine::MariaDb; 3], &config, schema).await;
    twins
        .assert_same(&[
            "INSERT INTO e VALUES (1), (2), (3), ('1'), ('2'), ('BLUE'), (1 + 1)",
            "INSERT INTO e SELECT 2 UNION ALL SELECT 3",
            "INSERT INTO s VALUES ('a,z'), ('m,a'), ('m,z,a'), (3), (6), ('a,a'), ('')",
            "INSERT INTO b VALUES (x'01'), (x'02'), ('ab'), (x'03000000'), (x'0405')",
            "SELECT count(*) FROM e WHERE k = 'green'",
            "SELECT count(*) FROM s WHERE k = 'z,a'",
        ])
        .await;
    for key in ["Bg==", "Bw==", "CAk="] {
        assert_eq!(
            twins.judge("INSERT INTO b VALUES ($1)", &json!([key]), Comparison::default()).await,
            Verdict::Same(1)
        );
    }
    twins.assert_same_tables(&["e", "s", "b"]).await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn postgres_reads_a_time_in_a_literal_by_its_own_rules() {
    let ranges = "strategy = 'date-range', params = { ranges = [{ shard = 'a', to = 2026-01-01 }], default = 'b' }";
    let config =
        ["plain", "zoned", "days"].map(|table| format!("tables.{table} = {{ key = 'k', {ranges} }}\n")).concat();
    let schema = "CREATE TABLE plain (k timestamp); CREATE TABLE zoned (k timestamptz); CREATE TABLE days (k date)";
    let twins = Twins::new(&[Engine::Postgres; 3], &config, schema).await;
    for table in ["plain", "zoned", "days"] {
        let rows = "('2026-01-01 01:00:00+02'), ('2025-12-31 23:00-03:00'), ('January 5, 2026'), ('2026-01-01 00:00+01'::timestamptz::date)";
        twins
            .assert_same(&[
                &format!("INSERT INTO {table} VALUES {rows}"),
                &format!("SELECT * FROM {table} WHERE k = '2026-01-01 01:00:00+02'"),
            ])
            .await;
    }
    twins.assert_same_tables(&["plain", "zoned", "days"]).await;
    let found: Value = twins.sharded.api.rows("SELECT count(*) FROM plain WHERE k >= '2026-01-01 00:30+02'").await;
    assert_eq!(found, json!([[2]]));
}
