//! Functions, triggers, foreign keys and schema changes neither hide a sharded table nor change a key unseen.

use crate::harness::{Cluster, Engine, on_shards};
use serde_json::json;

const CONFIG: &str = "tables.t = { key = 'id', strategy = 'modulo' }\ntables.u = { key = 'id', strategy = 'modulo' }\ntables.r = { replicated = true }";

on_shards!([sqlite, postgres, mariadb]: no_foreign_key_or_trigger_changes_a_key_or_one_copy);
on_shards!([postgres, mariadb]: a_function_over_a_sharded_table_runs_only_under_a_key, a_trigger_may_set_a_key_that_stays_on_its_shard, no_schema_change_gives_rows_other_keys);

async fn start(engines: &[Engine], more: &str) -> Cluster {
    let schema = format!(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); CREATE TABLE r (id INTEGER PRIMARY KEY, n INTEGER); {more}"
    );
    let cluster = Cluster::new(engines, CONFIG, &schema).await;
    for table in ["t", "r"] {
        cluster.api.insert(table, (1..=3).map(|id| format!("({id}, {id})"))).await;
    }
    cluster
}

async fn a_function_over_a_sharded_table_runs_only_under_a_key(engines: &[Engine]) {
    let function = |name: &str, query: &str| match engines[0] {
        Engine::Postgres => {
            format!("CREATE FUNCTION {name}() RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN RETURN ({query}); END $$;")
        }
        _ => format!("CREATE FUNCTION {name}() RETURNS BIGINT RETURN ({query});"),
    };
    let functions = [
        ("total", "SELECT sum(n) FROM t"),
        ("twice", "SELECT 2 * total()"),
        ("viewed", "SELECT sum(n) FROM v"),
        ("codes", "SELECT count(*) FROM r"),
    ];
    let functions = functions.map(|(name, query)| function(name, query)).concat();
    let cluster = start(
        engines,
        &format!("CREATE VIEW v AS SELECT * FROM t; {functions} CREATE VIEW shown AS SELECT twice() AS n"),
    )
    .await;
    for sql in [
        "SELECT total()",
        "SELECT twice() FROM t WHERE id = 1",
        "SELECT viewed()",
        "SELECT * FROM shown",
        "UPDATE t SET n = total()",
    ] {
        cluster.api.sql(sql, json!([])).await.refused(400, "unsupported", "uses the sharded table `t`");
    }
    let under_key =
        cluster.api.post("/v1/query", json!({"sql": "SELECT twice()", "key": {"table": "t", "value": 2}})).await;
    assert_eq!(under_key.ok()["rows"], json!([[4]]));
    assert_eq!(cluster.api.rows("SELECT codes() + id FROM t ORDER BY id").await, json!([[4], [5], [6]]));
}

async fn no_foreign_key_or_trigger_changes_a_key_or_one_copy(engines: &[Engine]) {
    let trigger = |name: &str, event: &str, body: &str| match engines[0] {
        Engine::Postgres => format!(
            "CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN NULL; END $$;
            CREATE TRIGGER {name} AFTER {event} ON t FOR EACH ROW EXECUTE FUNCTION {name}();"
        ),
        _ => format!("CREATE TRIGGER {name} AFTER {event} ON t FOR EACH ROW BEGIN {body}; END;"),
    };
    let child = "CREATE TABLE u (id INTEGER, FOREIGN KEY (id) REFERENCES r (id) ON UPDATE CASCADE ON DELETE SET NULL);";
    let triggers = trigger("renumber", "UPDATE", "UPDATE u SET id = NEW.n")
        + &trigger("tally", "DELETE", "UPDATE r SET n = n - 1");
    let cluster = start(engines, &format!("{child} {triggers}")).await;
    cluster.api.sql("INSERT INTO u VALUES (1)", json!([])).await.ok();
    for (sql, code, cause) in [
        ("UPDATE r SET id = 5 WHERE id = 1", "shard_key_change", "a foreign key would carry this change of `r`"),
        ("DELETE FROM r WHERE id = 1", "shard_key_change", "the shard key `id` of `u`"),
        ("UPDATE t SET n = 2 WHERE id = 1", "shard_key_change", "the trigger `renumber`"),
        ("DELETE FROM t WHERE id = 1", "unsupported", "the trigger `tally` writes the replicated table `r`"),
    ] {
        cluster.api.sql(sql, json!([])).await.refused(400, code, cause);
    }
    cluster.api.sql("UPDATE r SET n = 9 WHERE id = 1", json!([])).await.ok();
    cluster.api.assert_placed("u").await;
    cluster.equal_copies("r").await;
}

async fn a_trigger_may_set_a_key_that_stays_on_its_shard(engines: &[Engine]) {
    let trigger = match engines[0] {
        Engine::Postgres => "CREATE FUNCTION shift() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.id := NEW.id + NEW.n; RETURN NEW; END $$;
            CREATE TRIGGER shift BEFORE INSERT ON u FOR EACH ROW EXECUTE FUNCTION shift()",
        _ => "CREATE TRIGGER shift BEFORE INSERT ON u FOR EACH ROW SET NEW.id = NEW.id + NEW.n",
    };
    let cluster = start(engines, &format!("CREATE TABLE u (id INTEGER, n INTEGER); {trigger}")).await;
    let run = async |sql: &str| cluster.api.sql(sql, json!([])).await;
    assert_eq!(run("INSERT INTO u VALUES (1, 3), (2, 0)").await.ok()["results"], json!([{"rows_affected": 2}]));
    assert_eq!(run("INSERT INTO u VALUES (5, 6) RETURNING n").await.ok()["results"][0]["rows"], json!([[6]]));
    for sql in
        ["INSERT INTO u VALUES (1, 3), (2, 1)", "INSERT INTO u SELECT * FROM t", "INSERT INTO u SELECT n + 1, 1 FROM t"]
    {
        run(sql).await.refused(400, "shard_key_change", "the trigger `shift`");
    }
    assert_eq!(cluster.api.rows("SELECT id FROM u ORDER BY id").await, json!([[2], [4], [11]]));
    cluster.api.assert_placed("u").await;
}

async fn no_schema_change_gives_rows_other_keys(engines: &[Engine]) {
    let cluster = start(engines, "CREATE TABLE u (id DECIMAL(6,2))").await;
    let (kept, changed): (&[_], &[_]) = match engines[0] {
        Engine::Postgres => (
            &[
                "ALTER TABLE t ALTER id TYPE bigint USING id::bigint",
                "ALTER TABLE t ALTER COLUMN n TYPE bigint USING n + 1",
                "ALTER TABLE u ALTER id TYPE numeric(9,3)",
            ],
            &[
                "ALTER TABLE t ADD c int, ALTER COLUMN id SET DATA TYPE bigint USING id + 1000",
                "ALTER TABLE u ALTER id TYPE numeric(9,1)",
            ],
        ),
        _ => (
            &["ALTER TABLE t MODIFY id BIGINT", "ALTER TABLE u MODIFY COLUMN id DECIMAL(9,3)"],
            &["ALTER TABLE u MODIFY id INT"],
        ),
    };
    cluster.api.sql("INSERT INTO u VALUES (7)", json!([])).await.ok();
    for sql in kept {
        cluster.api.schema(sql).await.ok();
    }
    for sql in changed {
        cluster.api.schema(sql).await.refused(400, "shard_key_change", "the rows would not move");
    }
    cluster.api.assert_placed("t").await;
}
