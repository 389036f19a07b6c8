//! The copies of a replicated table stay equal, whatever a write leaves to a clock, a counter or chance.

use crate::harness::{Cluster, Engine, on_shards};
use serde_json::json;

const CONFIG: &str = "tables.r = { replicated = true }\ntables.loose = { replicated = true }\ntables.t = { key = 'id', strategy = 'modulo' }";

on_shards!([sqlite, postgres, mariadb]: what_varies_is_computed_once, a_trigger_that_reads_a_clock_leaves_no_differing_copies);
on_shards!([postgres, mariadb]: each_copy_reads_the_same_rows_of_a_table_that_changes);

/// Gives a counter, a clock and chance in an engine's words.
fn words(engine: Engine) -> [&'static str; 3] {
    match engine {
        Engine::Postgres => ["serial PRIMARY KEY", "timestamptz DEFAULT clock_timestamp()", "gen_random_uuid()"],
        Engine::MariaDb => {
            ["INT AUTO_INCREMENT PRIMARY KEY", "TIMESTAMP(6) NOT NULL DEFAULT now(6) ON UPDATE now(6)", "uuid()"]
        }
        Engine::Sqlite => ["INTEGER PRIMARY KEY", "TEXT DEFAULT (hex(randomblob(4)))", "hex(randomblob(8))"],
    }
}

async fn what_varies_is_computed_once(engines: &[Engine]) {
    let [counter, clock, chance] = words(engines[0]);
    let schema = format!("CREATE TABLE r (id {counter}, name VARCHAR(9) UNIQUE, s VARCHAR(60), at {clock}); CREATE TABLE loose (s VARCHAR(60));
        CREATE TABLE t (id INTEGER PRIMARY KEY)");
    let cluster = Cluster::new(engines, CONFIG, &schema).await;
    let run = async |sql: &str| {
        let result = cluster.api.sql(sql, json!([])).await.ok()["results"][0].take();
        cluster.equal_copies("r").await;
        result
    };
    let upsert =
        if engines[0] == Engine::MariaDb { "ON DUPLICATE KEY UPDATE" } else { "ON CONFLICT (name) DO UPDATE SET" };
    run("INSERT INTO t VALUES (1), (2), (3)").await;
    assert_eq!(run("INSERT INTO r (name) VALUES ('a'), ('b') RETURNING id").await["rows"], json!([[1], [2]]));
    assert_eq!(run(&format!("UPDATE r SET s = {chance}")).await, json!({"rows_affected": 2}));
    run("UPDATE r SET s = 'plain' WHERE id = 1").await;
    run(&format!("INSERT INTO r (name) VALUES ('b'), ('c') {upsert} s = {chance}")).await;
    run(&format!("INSERT INTO r (name, s) SELECT id, {chance} FROM t")).await;
    run(&format!("DELETE FROM r WHERE id = (SELECT id FROM (SELECT id FROM r ORDER BY {chance} LIMIT 1) AS one)"))
        .await;
    match engines[0] {
        Engine::Postgres => _ = run("UPDATE r SET at = $$now$$").await,
        _ => _ = run(&format!("REPLACE INTO r (name, s) VALUES ('a', {chance}), ('b', 'x')")).await,
    }
    // SQLite adds no column with such a default.
    if engines[0] != Engine::Sqlite {
        cluster.api.schema(&format!("ALTER TABLE r ADD COLUMN token VARCHAR(60) DEFAULT {chance}")).await.ok();
        assert_eq!(
            cluster.api.rows("SELECT count(DISTINCT token) = count(*) FROM r").await[0][0]
                .to_string()
                .replace("true", "1"),
            "1"
        );
    }
    assert!(cluster.equal_copies("r").await.len() >= 5);

    // Without a primary key, only new rows can be copied.
    run(&format!("INSERT INTO loose VALUES ({chance})")).await;
    cluster.api.sql(&format!("UPDATE loose SET s = {chance}"), json!([])).await.refused(
        400,
        "unsupported",
        "without a primary key",
    );
    cluster.api.schema(&format!("ALTER TABLE loose ADD COLUMN token VARCHAR(60) DEFAULT ({chance})")).await.refused(
        400,
        "unsupported",
        "without a primary key",
    );
    assert_eq!(cluster.equal_copies("loose").await.len(), 1);
}

async fn a_trigger_that_reads_a_clock_leaves_no_differing_copies(engines: &[Engine]) {
    let trigger = match engines[0] {
        Engine::Postgres => "CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.s = clock_timestamp(); RETURN NEW; END $$;
            CREATE TRIGGER touch BEFORE UPDATE ON r FOR EACH ROW EXECUTE FUNCTION touch()",
        Engine::MariaDb => "CREATE TRIGGER touch BEFORE UPDATE ON r FOR EACH ROW SET NEW.s = now(6)",
        Engine::Sqlite => "CREATE TRIGGER touch AFTER UPDATE OF n ON r BEGIN UPDATE r SET s = random() WHERE id = NEW.id; END",
    };
    let cluster = Cluster::new(
        engines,
        CONFIG,
        &format!("CREATE TABLE r (id INTEGER PRIMARY KEY, n INTEGER, s VARCHAR(60)); {trigger}"),
    )
    .await;
    cluster.api.sql("INSERT INTO r VALUES (1, 0, NULL), (2, 0, NULL)", json!([])).await.ok();
    let mut stamps = Vec::new();
    for _ in 0..2 {
        cluster.api.sql("UPDATE r SET n = n + 1", json!([])).await.ok();
        stamps.push(cluster.api.rows("SELECT s FROM r WHERE id = 1").await);
        assert_eq!(cluster.equal_copies("r").await.len(), 2);
    }
    // The trigger has run both times, so it was turned on again.
    assert!(stamps[0] != stamps[1] && stamps[0] != json!([[null]]), "{stamps:?}");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn copies_on_different_engines_get_one_engines_result() {
    let schema = "CREATE TABLE r (id INTEGER PRIMARY KEY, n INTEGER, m INTEGER)";
    let cluster = Cluster::new(&[Engine::Postgres, Engine::MariaDb, Engine::Sqlite], CONFIG, schema).await;
    cluster.api.sql("INSERT INTO r VALUES (1, 7 / 2, length('é'))", json!([])).await.ok();
    cluster.api.sql("UPDATE r SET n = n + m, m = n", json!([])).await.ok();
    assert_eq!(cluster.equal_copies("r").await, ["[1,4,3]"]);
}

async fn each_copy_reads_the_same_rows_of_a_table_that_changes(engines: &[Engine]) {
    let schema = "CREATE TABLE r (id INT PRIMARY KEY, n INT); CREATE TABLE loose (id INT, n INT)";
    let cluster = Cluster::new(engines, CONFIG, schema).await;
    cluster.api.sql("INSERT INTO r VALUES (1, 0)", json!([])).await.ok();
    let repeat = async |sql: &str| {
        for round in 0..50 {
            let body = json!({"operations": [{"sql": sql, "params": [round]}], "isolation": "read_committed"});
            cluster.api.transact(&body).await.ok();
        }
    };
    tokio::join!(repeat("UPDATE r SET n = $1"), repeat("INSERT INTO loose SELECT $1, n FROM r"));
    assert_eq!(cluster.equal_copies("loose").await.len(), 50);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn no_trigger_domain_or_cascade_makes_postgres_copies_differ() {
    let schema = "CREATE DOMAIN token AS uuid DEFAULT gen_random_uuid();
        CREATE TABLE r (id int PRIMARY KEY, n int, token token, above int REFERENCES r ON DELETE CASCADE);
        CREATE TABLE loose (n int, at timestamptz DEFAULT clock_timestamp()); CREATE TABLE t (id int PRIMARY KEY)";
    let cluster = Cluster::new(&[Engine::Postgres; 3], CONFIG, schema).await;
    let with_trigger = async |event: &str, body: &str, sql: &str| {
        let trigger = format!(
            "CREATE OR REPLACE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN NEW; END $$;
            CREATE OR REPLACE TRIGGER f {event} ON r FOR EACH ROW EXECUTE FUNCTION f()"
        );
        cluster.api.schema(&trigger).await.ok();
        cluster.api.sql(sql, json!([])).await
    };
    with_trigger("BEFORE INSERT", "NEW.n = NEW.n * 100", "INSERT INTO r (id, n, above) VALUES (1, 5, NULL), (2, 6, 1)")
        .await
        .ok();
    cluster.api.schema("ALTER TABLE r ADD COLUMN other token").await.ok();
    assert!(cluster.equal_copies("r").await[0].starts_with("[1,500,"));

    let insert = "INSERT INTO r VALUES (3, 0, NULL, 1, NULL)";
    for (event, body, sql, cause) in [
        (
            "BEFORE DELETE",
            "UPDATE r SET token = gen_random_uuid() WHERE id = OLD.id",
            "DELETE FROM r",
            "would then differ",
        ),
        ("AFTER INSERT", "UPDATE r SET token = gen_random_uuid() WHERE id = NEW.above", insert, "would then differ"),
        ("AFTER INSERT", "INSERT INTO loose (n) VALUES (NEW.n)", insert, "the default of `at`"),
        ("AFTER INSERT", "INSERT INTO t VALUES (NEW.id)", insert, "into every shard of `t`"),
    ] {
        with_trigger(event, body, sql).await.refused(400, "unsupported", cause);
    }
    cluster.api.sql("DELETE FROM r WHERE now() > '2000-01-01'", json!([])).await.ok();
    assert_eq!(cluster.equal_copies("r").await.len(), 0);
}
