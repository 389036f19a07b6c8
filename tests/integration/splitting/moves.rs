//! A row moves exactly as it is, or the dry run names the obstacle.

use crate::harness::rebalancing::{THREE, TWO, about_to_grow, hashed};
use crate::harness::{Cluster, Engine, PASSWORD, on_shards};
use serde_json::json;

on_shards!([sqlite, postgres, mariadb]:
    triggers_neither_fire_on_a_move_nor_block_it,
    a_view_with_its_own_section_follows_its_table,
    a_cancel_finishes_though_a_key_cannot_go_back,
);
on_shards!([sqlite, mariadb]: values_that_no_insert_would_take_move_as_they_are);
on_shards!([postgres]: the_dry_run_names_each_row_that_cannot_move);

/// Gives `t` these rows on `a` alone, with a pending change to all three shards.
async fn about_to_split(engines: &[Engine], tables: &[&str], schema: &str) -> Cluster {
    let mut cluster = Cluster::new(engines, &hashed(tables, "'a'"), "").await;
    cluster.direct(0, schema).await;
    cluster.change_to(&hashed(tables, THREE)).await;
    for to in ["b", "c"] {
        cluster.run(&["schema", "copy", "--from", "a", "--to", to]);
    }
    cluster
}

fn rows(row: impl Fn(usize) -> String) -> String {
    Vec::from_iter((0..30).map(row)).join(", ")
}

async fn triggers_neither_fire_on_a_move_nor_block_it(engines: &[Engine]) {
    let (engine, forget) = (engines[0], "INSERT INTO gone VALUES (OLD.id)");
    let triggers = match engine {
        Engine::Postgres => format!(
            "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.n := NEW.n + 1; RETURN NEW; END $$;
             CREATE FUNCTION g() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {forget}; RETURN NULL; END $$;
             CREATE TRIGGER f BEFORE INSERT OR UPDATE ON t FOR EACH ROW EXECUTE FUNCTION f();
             CREATE TRIGGER g AFTER DELETE ON t FOR EACH ROW EXECUTE FUNCTION g()"
        ),
        Engine::Sqlite => format!(
            "CREATE TRIGGER f AFTER INSERT ON t BEGIN UPDATE t SET n = n + 1 WHERE id = NEW.id; END;
             CREATE TRIGGER g AFTER DELETE ON t BEGIN {forget}; END"
        ),
        _ => format!(
            "CREATE TRIGGER IF NOT EXISTS f BEFORE INSERT ON t FOR EACH ROW SET NEW.n = NEW.n + 1; CREATE TRIGGER g AFTER DELETE ON t FOR EACH ROW {forget}"
        ),
    };
    let schema = format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int); CREATE TABLE gone (id int); {triggers}; INSERT INTO t VALUES {}",
        rows(|id| format!("({id}, 0)"))
    );
    let mut cluster = about_to_split(engines, &["t.id", "gone.id"], &schema).await;
    let definitions = "SELECT action_statement, definer, sql_mode FROM information_schema.triggers WHERE trigger_schema = database() ORDER BY 1";
    let is_mariadb = !matches!(engine, Engine::Postgres | Engine::Sqlite);
    let before = if is_mariadb { cluster.everywhere(definitions).await } else { Vec::new() };
    if engine == Engine::Postgres {
        cluster
            .direct(
                0,
                &format!("CREATE ROLE least LOGIN PASSWORD '{PASSWORD}' IN ROLE pg_read_all_data, pg_write_all_data"),
            )
            .await;
        cluster.urls.iter_mut().for_each(|url| *url = url.replace("//app:", "//least:"));
        cluster.restart().await;
        assert!(cluster.api.survey("t").await.0.contains("GRANT SET ON PARAMETER session_replication_role"));
        cluster.direct(0, "GRANT SET ON PARAMETER session_replication_role TO least").await;
    }
    cluster.api.rebalance_partly("t", 5).await;
    // Clients' writes set the triggers off throughout.
    cluster.api.write("INSERT INTO t VALUES (30, 0), (31, 0), (32, 0)").await;
    cluster.api.write("DELETE FROM t WHERE id = 0").await;
    cluster.api.finish_rebalance("t").await;
    assert_eq!(cluster.everywhere("SELECT n FROM t").await, ["1"; 32]);
    assert_eq!(cluster.everywhere("SELECT id FROM gone").await, ["0"]);
    if is_mariadb {
        assert_eq!(cluster.everywhere(definitions).await, before);
    }
}

async fn a_view_with_its_own_section_follows_its_table(engines: &[Engine]) {
    let schema = format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int); CREATE VIEW v AS SELECT id, n FROM t; INSERT INTO t VALUES {}",
        rows(|id| format!("({id}, 0)"))
    );
    let mut cluster = about_to_split(engines, &["t.id", "v.id"], &schema).await;
    assert_eq!(cluster.api.survey("v").await.0, "[]");
    assert_eq!(cluster.api.finish_rebalance("v").await["tables"], json!(["t", "v"]));
    // The view follows even if its own section has not changed.
    cluster.change_to(&(hashed(&["t.id"], TWO) + &hashed(&["v.id"], THREE))).await;
    cluster.api.finish_rebalance("t").await;
    cluster.api.rebalance("v", json!({})).await.refused(400, "placement_conflict", "follows its table");
    for id in 0..30 {
        assert_eq!(cluster.api.rows(&format!("SELECT n FROM v WHERE id = {id}")).await, json!([[0]]));
        if engines[0] != Engine::Sqlite {
            let update =
                json!({"operations": [{"sql": format!("UPDATE v SET n = 1 WHERE id = {id}"), "expect_rows": 1}]});
            cluster.api.transact(&update).await.ok();
        }
    }
}

async fn values_that_no_insert_would_take_move_as_they_are(engines: &[Engine]) {
    let (lenient, odd) = match engines[0] {
        Engine::Sqlite => ("PRAGMA ignore_check_constraints = ON", "text"),
        _ => ("SET sql_mode = 'ALLOW_INVALID_DATES', check_constraint_checks = 0, foreign_key_checks = 0", "enum('x')"),
    };
    let parent = if engines[0] == Engine::Sqlite { "" } else { "REFERENCES t (id)" };
    let schema = format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int CHECK (n > 0), kind {odd}, day date, parent int {parent}); {lenient}; INSERT INTO t VALUES {}",
        rows(|id| format!("({id}, -1, 'unknown', '0000-00-00', 99)"))
    );
    let cluster = about_to_split(engines, &["t.id"], &schema).await;
    let select = "SELECT id, n, concat(kind, '|', day), parent FROM t";
    let before = cluster.everywhere(select).await;
    cluster.api.finish_rebalance("t").await;
    assert_eq!(cluster.everywhere(select).await, before);
    // No client's connection is left with the move's settings.
    for id in 40..70 {
        cluster.api.sql(&format!("INSERT INTO t (id, n) VALUES ({id}, -1)"), json!([])).await.refused(
            409,
            "constraint_violation",
            "",
        );
    }
}

async fn the_dry_run_names_each_row_that_cannot_move(engines: &[Engine]) {
    let schema = format!(
        "CREATE DOMAIN small AS int; CREATE TABLE lookup (id int PRIMARY KEY);
         CREATE TABLE t (id int PRIMARY KEY, n int, m small, file oid, parent int, free text); INSERT INTO t VALUES {};
         ALTER TABLE t ADD CONSTRAINT positive CHECK (n > 0) NOT VALID, ADD FOREIGN KEY (parent) REFERENCES t NOT VALID;
         ALTER DOMAIN small ADD CONSTRAINT below_ten CHECK (VALUE < 10) NOT VALID;
         CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM 1 FROM lookup; RETURN NEW; END $$;
         CREATE TRIGGER looks BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION f()",
        rows(|id| format!("({id}, -1, 50, lo_from_bytea(0, 'x'), 99, NULL)"))
    );
    let cluster = about_to_split(engines, &["t.id"], &schema).await;
    cluster.direct(1, "ALTER TABLE t ALTER free SET NOT NULL").await;
    cluster.direct(2, "ALTER TABLE t ALTER free TYPE varchar(1)").await;
    cluster
        .direct(0, "SET session_replication_role = replica; UPDATE t SET free = 'long', n = 1 WHERE id % 2 = 0")
        .await;
    let obstacles = cluster.api.survey("t").await.0;
    for cause in [
        "would be refused by the check `positive`",
        "the check `below_ten` of the domain of `m`",
        "would leave behind a large object in `file`",
        "the NOT NULL of `free` on `b`",
        "would not fit the type of `free` on `c`",
        "the trigger `looks` of `t` uses `lookup`",
    ] {
        assert!(obstacles.contains(cause), "no {cause} in {obstacles}");
    }
    cluster.api.rebalance("t", json!({})).await.refused(400, "placement_conflict", "positive");
    cluster.api.schema("DROP TRIGGER looks ON t; UPDATE t SET n = 1, m = 1, file = NULL, free = 'x'").await.ok();
    // The rows that an unchecked foreign key would refuse move as they are.
    cluster.api.finish_rebalance("t").await;
    assert_eq!(cluster.everywhere("SELECT parent FROM t").await, ["99"; 30]);
}

async fn a_cancel_finishes_though_a_key_cannot_go_back(engines: &[Engine]) {
    let schema = format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int UNIQUE); INSERT INTO t VALUES {}",
        rows(|id| format!("({id}, {id})"))
    );
    let cluster = about_to_split(engines, &["t.id"], &schema).await;
    cluster.api.rebalance_partly_at(10, "t", 4).await;
    let [on_b, on_c] = [cluster.direct(1, "SELECT id FROM t").await, cluster.direct(2, "SELECT id FROM t").await];
    let moved = [on_b, on_c].concat().swap_remove(0);
    // The index holds within each shard only, so a row that has stayed can take the value of one that has left.
    cluster.api.write(&format!("UPDATE t SET n = {moved} WHERE id = 29")).await;
    let output = cluster.run(&["rebalance", "t", "--cancel", "--rate", "0"]);
    assert!(output.contains("pinned where they are: 1."), "{output}");
    assert_eq!(cluster.counts("t").await[0], 29);
    assert_eq!(cluster.api.rows(&format!("SELECT n FROM t WHERE id = {moved}")).await[0][0].to_string(), moved);
    cluster.api.assert_placed("t").await;
    cluster.api.write("UPDATE t SET n = 29 WHERE id = 29").await;
    cluster.api.finish_rebalance("t").await;
    assert!(cluster.api.listed("tables", "t").await["pins"].is_null());
}

#[tokio::test]
async fn a_start_from_a_dry_run_applies_that_placement_or_is_refused() {
    let mut cluster = about_to_grow(&[Engine::Sqlite; 3], 30).await;
    let placement = cluster.api.rebalance("t", json!({"dry_run": true})).await.ok()["survey"]["placement"].take();
    for other in ["'b', 'c'", TWO] {
        cluster.change_to(&hashed(&["t.id"], other)).await;
        cluster.api.rebalance("t", json!({"placement": placement})).await.refused(
            400,
            "wrong_state",
            "another dry run",
        );
    }
    assert_eq!(cluster.counts("t").await[2], 0);
    cluster.change_to(&hashed(&["t.id"], THREE)).await;
    assert!(cluster.run(&["rebalance", "t", "--placement", placement.as_str().unwrap()]).contains("done"));
}
