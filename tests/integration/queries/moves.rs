//! An UPDATE of the shard key.

use crate::harness::database::is_oracles;
use crate::harness::{Cluster, Engine, eventually, on_shards};
use serde_json::json;

const CONFIG: &str = "tables.owners = { key = 'id', strategy = 'modulo' }
    tables.pets = { key = 'owner', strategy = 'modulo' }";

async fn start(engines: &[Engine]) -> Cluster {
    let schema = "CREATE TABLE owners (id INTEGER PRIMARY KEY);
        CREATE TABLE pets (owner INTEGER NOT NULL, name VARCHAR(20) NOT NULL, fee NUMERIC(8,2), born DATE, tame BOOLEAN, notes JSON,
            PRIMARY KEY (owner, name), FOREIGN KEY (owner) REFERENCES owners (id))";
    let cluster = Cluster::new(engines, CONFIG, schema).await;
    cluster.api.sql("INSERT INTO owners VALUES (0), (1), (2), (3), (4)", json!([])).await.ok();
    let insert = "INSERT INTO pets VALUES (0, 'Rex', 10.05, '2020-02-29', true, $1), (1, 'Rex', 2, NULL, false, 'null'), (2, $2, NULL, NULL, NULL, NULL)";
    cluster.api.sql(insert, json!([{"a": [1]}, "it's\\\t"])).await.ok();
    cluster
}

async fn owners_of_pets(cluster: &Cluster) -> String {
    cluster
        .on_every_shard("SELECT owner FROM pets ORDER BY owner")
        .await
        .iter()
        .map(|rows| rows.join(","))
        .collect::<Vec<_>>()
        .join("|")
}

on_shards!([sqlite, postgres, mariadb, mixed]: a_row_moves_whole_or_not_at_all);
on_shards!([sqlite, postgres, mariadb]: what_a_move_would_damage_is_refused);
on_shards!([sqlite, postgres, mariadb]: a_moved_row_has_the_values_that_a_plain_update_gives);
on_shards!([sqlite, mixed]: a_crash_leaves_the_row_on_one_shard);
on_shards!([postgres, mixed]: rows_that_move_at_once_are_never_lost_or_doubled);

async fn a_row_moves_whole_or_not_at_all(engines: &[Engine]) {
    let cluster = start(engines).await;
    let rest =
        "SELECT name, fee, born, tame, notes, CASE WHEN notes IS NULL THEN 1 ELSE 0 END FROM pets ORDER BY owner";
    let before = cluster.api.rows(rest).await;
    assert_eq!(
        cluster.api.sql("UPDATE pets SET owner = owner + 1", json!([])).await.ok()["results"][0],
        json!({"rows_affected": 3})
    );
    assert_eq!((owners_of_pets(&cluster).await, cluster.api.rows(rest).await), ("3|1|2".into(), before));

    cluster.api.sql("UPDATE pets SET owner = 2 WHERE owner = 1", json!([])).await.refused(
        409,
        "constraint_violation",
        "",
    );
    cluster.api.sql("UPDATE pets SET owner = owner + 2", json!([])).await.refused(409, "constraint_violation", "");
    cluster.api.sql("UPDATE pets SET owner = $1", json!([null])).await.refused(400, "missing_shard_key", "NULL");
    assert_eq!(owners_of_pets(&cluster).await, "3|1|2");

    let (returning, returned) =
        if is_oracles(engines[0]) { ("", json!(null)) } else { ("RETURNING owner, fee", json!([[0, "12.27"]])) };
    let moved = json!({"operations": [
        {"sql": "UPDATE pets SET fee = fee + 1 WHERE owner = 1"},
        {"sql": format!("UPDATE pets SET owner = $1, fee = fee * 1.11 WHERE owner = $2 {returning}"), "params": ["0", 1], "expect_rows": 1},
        {"sql": "SELECT fee FROM pets WHERE owner = 0"},
    ]});
    let reply = cluster.api.transact(&moved).await.ok();
    assert_eq!(reply["shards"], json!(["a", "b"]));
    assert_eq!((&reply["results"][1]["rows"], &reply["results"][2]["rows"]), (&returned, &json!([["12.27"]])));
    let same_shard = cluster.api.sql("UPDATE pets SET owner = 0 WHERE owner = 3", json!([])).await.ok();
    assert_eq!((&same_shard["shards"], &*owners_of_pets(&cluster).await), (&json!(["a"]), "0,0||2"));
}

async fn what_a_move_would_damage_is_refused(engines: &[Engine]) {
    let cluster = start(engines).await;
    cluster.api.sql("UPDATE owners SET id = 7 WHERE id = 0", json!([])).await.refused(409, "constraint_violation", "");
    let cascading = "CREATE TABLE toys (owner INTEGER, name VARCHAR(20), FOREIGN KEY (owner, name) REFERENCES pets (owner, name) ON DELETE CASCADE)";
    cluster.api.schema(cascading).await.ok();
    cluster.api.sql("UPDATE pets SET owner = 4 WHERE owner = 0", json!([])).await.refused(
        400,
        "shard_key_change",
        "foreign key",
    );
    let named = json!({"operations": [{"sql": "UPDATE pets SET owner = 4", "shard": "b"}]});
    cluster.api.transact(&named).await.refused(400, "shard_key_change", "`shard`");
    assert_eq!(owners_of_pets(&cluster).await, "0|1|2");
}

async fn a_crash_leaves_the_row_on_one_shard(engines: &[Engine]) {
    let mut cluster = start(engines).await;
    for (point, expected) in [("before-decision", "0|1|2"), ("after-first-commit", "0|1,4|")] {
        cluster.start_at(&format!("{point}=crash")).await;
        assert!(
            cluster
                .api
                .try_transact(&json!({"operations": [{"sql": "UPDATE pets SET owner = 4 WHERE owner = 2"}]}), None)
                .await
                .is_none()
        );
        cluster.start().await;
        cluster.settle().await;
        assert_eq!(owners_of_pets(&cluster).await, expected, "{point}");
    }
}

async fn rows_that_move_at_once_are_never_lost_or_doubled(engines: &[Engine]) {
    let cluster = start(engines).await;
    cluster.api.sql("DELETE FROM pets WHERE owner <> 0", json!([])).await.ok();
    let mover = async || {
        let mut moved = 0;
        for _ in 0..10 {
            let reply = cluster.api.sql("UPDATE pets SET owner = (owner + 1) % 5, fee = fee + 1", json!([])).await;
            assert!(reply.status == 200 || reply.body["error"]["code"] == "conflict", "{}", reply.text);
            moved += reply.body["results"][0]["rows_affected"].as_u64().unwrap_or(0);
            assert_eq!(cluster.api.rows("SELECT count(*) FROM pets").await, json!([[1]]));
        }
        moved
    };
    let moved: u64 = futures_util::future::join_all([mover(), mover(), mover()]).await.iter().sum();
    assert!(moved > 0);
    assert_eq!(
        cluster.api.rows("SELECT owner, fee FROM pets").await,
        json!([[moved % 5, format!("{}.05", 10 + moved)]])
    );
}

async fn a_moved_row_has_the_values_that_a_plain_update_gives(engines: &[Engine]) {
    let (first, extra, values) = match engines[0] {
        Engine::Postgres => ("CREATE DOMAIN code AS VARCHAR(3);", "c code, odd INT[]", "'[0:1]={1,2}'"),
        Engine::MariaDb => ("", "c VARCHAR(3), odd DATE", "'0000-00-00'"),
        Engine::Sqlite => ("", "c VARCHAR(3), odd TIMESTAMP", "'2026-1-1T00:00Z'"),
    };
    let columns = format!("(id INT, n INT, v NUMERIC(24,2), x DOUBLE PRECISION, {extra})");
    let cluster =
        Cluster::new(engines, CONFIG, &format!("{first} CREATE TABLE owners {columns}; CREATE TABLE whole {columns}"))
            .await;
    for set in [
        "v = '12345678901234567890.12'",
        "v = '1.005'",
        "v = 1.005",
        "v = 10.0 / 3",
        "v = '12,50'",
        "v = v / 0",
        "x = 1 / 3.0",
        "n = 2.6",
        "n = true",
        "n = CAST('12abc' AS INTEGER)",
        "c = 'abcdef'",
    ] {
        let mut outcomes = Vec::new();
        for table in ["whole", "owners"] {
            cluster.api.sql(&format!("DELETE FROM {table}"), json!([])).await.ok();
            cluster.api.sql(&format!("INSERT INTO {table} (id, v, odd) VALUES (1, 5, {values})"), json!([])).await.ok();
            let is_done = cluster
                .api
                .sql(&format!("UPDATE {table} AS a SET id = 3, {set} WHERE a.id = 1"), json!([]))
                .await
                .status
                == 200;
            let shard = usize::from(table == "owners" && !is_done);
            outcomes.push((is_done, cluster.direct(shard, &format!("SELECT * FROM {table}")).await));
        }
        assert_eq!(outcomes[0], outcomes[1], "{set}");
    }

    cluster.on_every_shard("ALTER TABLE owners ADD COLUMN credit INT DEFAULT 0").await;
    cluster.on_every_shard("UPDATE owners SET credit = 500").await;
    cluster.api.sql("UPDATE owners SET id = id + 1", json!([])).await.ok();
    assert_eq!(cluster.on_every_shard("SELECT credit FROM owners").await.concat(), ["500"]);
}

#[tokio::test]
async fn a_row_that_its_new_table_would_drop_stays_where_it_is() {
    let cluster =
        Cluster::new(&[Engine::Sqlite; 2], CONFIG, "CREATE TABLE owners (id INT PRIMARY KEY ON CONFLICT IGNORE)").await;
    cluster.api.sql("INSERT INTO owners VALUES (1), (2)", json!([])).await.ok();
    cluster.api.sql("UPDATE owners SET id = 2 WHERE id = 1", json!([])).await.refused(
        409,
        "constraint_violation",
        "dropped the new row",
    );
    cluster.api.post("/v1/tables/owners/import", "id\n2\n4").await.refused(409, "unexpected_row_count", "kept 1 of 2");
    assert_eq!(cluster.on_every_shard("SELECT id FROM owners").await, [["2"], ["1"]]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_row_is_not_rounded_by_another_engines_column() {
    let cluster =
        Cluster::new(&[Engine::Postgres, Engine::MariaDb], CONFIG, "CREATE TABLE owners (id INT, m NUMERIC)").await;
    cluster.api.sql("INSERT INTO owners VALUES (0, 12.49)", json!([])).await.ok();
    cluster.api.sql("UPDATE owners SET id = 1", json!([])).await.refused(400, "invalid_value", "column `m`");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_write_that_waits_for_a_moving_row_still_meets_it() {
    let cluster = start(&[Engine::Postgres; 3]).await;
    let id = cluster.api.post("/v1/transactions/begin", json!({})).await.ok()["id"].take();
    let call = async |call: &str, body| {
        cluster.api.post(&format!("/v1/transactions/{}/{call}", id.as_str().unwrap()), body).await.ok()
    };
    call("execute", json!({"operations": [{"sql": "UPDATE pets SET owner = 3 WHERE owner = 1"}]})).await;
    let raise =
        cluster.api.launch(json!({"operations": [{"sql": "UPDATE pets SET fee = fee + 5 WHERE NOT tame"}]}), None);
    let waits = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'";
    eventually("the write waits for the row", async || !cluster.direct(1, waits).await.is_empty()).await;
    call("commit", json!({})).await;
    assert_eq!(raise.await.unwrap().unwrap().ok()["results"][0]["rows_affected"], 1);
    assert_eq!(cluster.api.rows("SELECT fee FROM pets WHERE owner = 3").await, json!([["7.00"]]));
}
