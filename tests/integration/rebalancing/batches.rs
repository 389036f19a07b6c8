//! One rebalancing, from its dry run to its end.

use crate::harness::Engine::Sqlite;
use crate::harness::events::column;
use crate::harness::rebalancing::{THREE, TWO, about_to_grow, hashed};
use crate::harness::{Api, Cluster, Engine, on_shards};
use rustix::process::Signal;
use serde_json::{Value, json};

on_shards!([sqlite, postgres, mariadb, mixed]: joined_tables_grow_to_a_third_shard_as_the_dry_run_says);
on_shards!([sqlite, mixed]:
    a_half_moved_table_serves_every_statement_and_can_go_back,
    a_kill_at_each_point_of_a_batch_loses_and_doubles_no_row,
    a_snapshot_never_meets_a_move,
);

const SHOP: &str = "CREATE TABLE currencies (code VARCHAR(3) PRIMARY KEY);
    CREATE TABLE customers (id BIGINT PRIMARY KEY, currency VARCHAR(3) NOT NULL, FOREIGN KEY (currency) REFERENCES currencies (code));
    CREATE TABLE orders (id BIGINT PRIMARY KEY, customer BIGINT NOT NULL, FOREIGN KEY (customer) REFERENCES customers (id));
    CREATE TABLE items (customer BIGINT NOT NULL, parent BIGINT NOT NULL, FOREIGN KEY (parent) REFERENCES orders (id) ON DELETE CASCADE)";

fn shop(shards: &str) -> String {
    hashed(&["items.customer", "customers.id", "orders.customer"], shards)
        + &format!("tables.currencies = {{ replicated = true, shards = [{shards}] }}")
}

async fn joined_tables_grow_to_a_third_shard_as_the_dry_run_says(engines: &[Engine]) {
    let mut cluster = Cluster::new(engines, &shop(TWO), "").await;
    cluster.api.apply(SHOP).await;
    cluster.api.insert("currencies", ["('EUR')".into()]).await;
    cluster.api.insert("customers", (0..600).map(|id| format!("({id}, 'EUR')"))).await;
    cluster.api.insert("orders", (0..1200).map(|id| format!("({id}, {})", id / 2))).await;
    cluster.api.insert("items", (0..2400).map(|id| format!("({}, {})", id / 4, id / 2))).await;
    cluster.change_to(&shop(THREE)).await;
    cluster.run_failing(
        &["rebalance", "orders", "--dry-run"],
        "shard `c` has no table `currencies`; run `shardwright schema apply`",
    );
    cluster.api.apply(SHOP).await;

    let survey = cluster.api.rebalance("orders", json!({"dry_run": true})).await.ok()["survey"].take();
    assert_eq!(column(&survey["tables"], "/name"), json!(["currencies", "customers", "orders", "items"]));
    assert_eq!(
        (cluster.counts("orders").await[2], &cluster.api.listed("tables", "orders").await["state"]),
        (0, &json!("pending"))
    );
    let output = cluster.run(&["rebalance", "orders"]);
    assert!(output.contains(&format!("done. Rows moved: {}.", survey["rows_to_move"])), "{output}");
    for table in survey["tables"].as_array().unwrap() {
        let name = table["name"].as_str().unwrap();
        assert_eq!(json!(cluster.counts(name).await), column(&table["spread"], "/after"), "{name}");
        assert_eq!(cluster.api.listed("tables", name).await["state"], "active");
    }
    assert!((150..250).contains(&cluster.counts("customers").await[2]));
    let joined = "SELECT count(*) FROM items i JOIN orders o ON o.id = i.parent AND o.customer = i.customer JOIN customers c ON c.id = o.customer";
    assert_eq!(cluster.api.rows(joined).await, json!([[2400]]));
    assert!(cluster.run(&["table", "check", "items"]).contains("Every row is on its shard"));
    assert!(cluster.run(&["rebalance", "orders"]).contains("has no pending placement"));
}

/// Finds each row by its key, and changes it.
async fn touch_each(api: &Api, ids: std::ops::Range<usize>) {
    let one = |id| json!({"sql": "UPDATE t SET n = n + 1 WHERE id = $1", "params": [id], "expect_rows": 1});
    api.operations(Vec::from_iter(ids.map(one))).await.ok();
}

async fn a_half_moved_table_serves_every_statement_and_can_go_back(engines: &[Engine]) {
    let mut cluster = about_to_grow(engines, 600).await;
    let paused = cluster.api.rebalance_partly("t", 20).await;
    cluster.start().await;
    let api = &cluster.api;
    assert_eq!(api.problem("rebalance_paused").await["subject"], "t");
    assert_eq!(api.listed("tables", "t").await["state"], "rebalancing");
    assert_eq!(json!(cluster.counts("t").await[2]), paused["rows_moved"]);

    touch_each(api, 0..600).await;
    api.insert("t", (-100..0).map(|id| format!("({id}, 1)"))).await;
    api.sql("UPDATE t SET id = id + 700 WHERE id < 0", json!([])).await.ok();
    for id in 0..30 {
        api.sql("INSERT INTO t VALUES ($1, 0)", json!([id * 20])).await.refused(409, "constraint_violation", "");
    }
    assert_eq!(
        api.rows("SELECT count(*), count(DISTINCT id), min(n) FROM t WHERE id >= 0").await,
        json!([[700, 700, 1]])
    );
    api.schema("DROP TABLE t").await.refused(400, "wrong_state", "is being rebalanced");
    api.schema("ALTER TABLE t ADD COLUMN note VARCHAR(10)").await.ok();
    api.sql("UPDATE t SET note = 'kept'", json!([])).await.ok();

    api.steer_rebalance("t", "cancel", json!({"rows_per_second": 4})).await;
    api.rebalance_once("t", "has taken rows back", |view| view["rows_moved"] != 0).await;
    touch_each(api, 0..700).await;
    assert!(cluster.run(&["rebalance", "t", "--rate", "0"]).contains("cancelled"));
    assert_eq!((cluster.counts("t").await[2], &api.listed("tables", "t").await["state"]), (0, &json!("pending")));
    api.assert_placed("t").await;

    api.finish_rebalance("t").await;
    assert_eq!(api.rows("SELECT count(note), min(n), max(n) FROM t").await, json!([[700, 2, 2]]));
}

async fn a_kill_at_each_point_of_a_batch_loses_and_doubles_no_row(engines: &[Engine]) {
    let mut cluster = about_to_grow(engines, 900).await;
    cluster.api.rebalance_partly("t", 1).await;
    let points = [
        "after-carrying",
        "after-first-prepare",
        "before-decision",
        "after-decision",
        "after-first-commit",
        "after-batch",
    ];
    for point in points {
        cluster.start_at(&format!("{point}=crash")).await;
        drop(cluster.api.send(cluster.api.posting("/admin/tables/t/rebalance/resume", "")).await);
        assert!(!cluster.exit_status().await.success());
        cluster.start().await;
        cluster.api.steer_rebalance("t", "pause", json!({})).await;
        touch_each(&cluster.api, 0..900).await;
        assert_eq!(cluster.api.rows("SELECT count(*) FROM t").await, json!([[900]]), "{point}");
    }
    let view = cluster.api.finish_rebalance("t").await;
    assert_eq!(
        (&view["rows_moved"], &view["rows_to_move"]),
        (&json!(cluster.counts("t").await[2]), &view["rows_moved"])
    );
    assert_eq!(cluster.api.rows("SELECT min(n), max(n) FROM t").await, json!([[6, 6]]));
}

#[tokio::test]
async fn a_rebalancing_is_not_done_before_its_placement_is_in_force() {
    let config = |shards| format!("tables.r = {{ replicated = true, shards = [{shards}] }}");
    let mut cluster = Cluster::new(&[Sqlite; 3], &config(TWO), "").await;
    let schema = "CREATE TABLE r (id INT PRIMARY KEY)";
    cluster.api.apply(schema).await;
    cluster.api.insert("r", ["(1)".into()]).await;
    cluster.config = config(THREE);
    cluster.start_at("after-batch=pause").await;
    cluster.api.apply(schema).await;
    let meanwhile = async {
        cluster.wait_for_log("paused").await;
        assert_eq!(cluster.api.get("/admin/tables/r/rebalance").await.ok()["state"], "running");
        cluster.signal(Signal::USR1);
    };
    let (report, ()) = tokio::join!(cluster.api.rebalance("r", json!({})), meanwhile);
    assert_eq!(report.ok()["rebalance"]["state"], "done");
}

async fn a_snapshot_never_meets_a_move(engines: &[Engine]) {
    let cluster = about_to_grow(engines, 300).await;
    let (api, count) = (&cluster.api, "SELECT count(*) FROM t");
    let early = api.begin(json!({"read_only": true})).await;
    let moved = api.rebalance_partly("t", 1).await["rows_moved"].take();
    early.sql(count).await.refused(409, "conflict", "since the transaction began");

    let late = api.begin(json!({"read_only": true})).await;
    api.steer_rebalance("t", "resume", json!({"rows_per_second": 0})).await;
    let held = api.rebalance_once("t", "waits", |view| view["state"] == "failing").await;
    assert!(held["error"]["message"].as_str().unwrap().contains("open transactions"));
    assert_eq!(held["rows_moved"], moved);
    touch_each(api, 0..300).await;
    assert_eq!(late.sql("SELECT count(*), max(n) FROM t").await.ok()["results"][0]["rows"], json!([[300, 0]]));
    late.end("commit").await.ok();
    api.finish_rebalance("t").await;
}

#[tokio::test]
async fn a_plan_from_before_a_move_is_made_again() {
    let mut cluster = about_to_grow(&[Sqlite; 3], 300).await;
    cluster.start_at("after-planning=pause").await;
    let one = |id| json!({"sql": "UPDATE t SET n = 1 WHERE id = $1", "params": [id], "expect_rows": 1});
    let update = cluster.api.launch(json!({"operations": Vec::from_iter((0..300).map(one))}), None);
    cluster.wait_for_log("failpoint").await;
    let (api, body) = (cluster.api.clone(), json!({}));
    let start = tokio::spawn(async move { api.rebalance("t", body).await.ok() });
    assert_eq!(cluster.api.rows("SELECT count(*) FROM t").await, json!([[300]]));
    cluster.signal(Signal::USR1);
    update.await.unwrap().unwrap().ok();
    start.await.unwrap();
    cluster.api.rebalanced("t").await;
    assert_eq!(cluster.api.rows("SELECT sum(n) FROM t").await, json!([[300]]));
}

#[tokio::test]
async fn a_change_that_moves_no_row_copies_none() {
    let range = |bound| {
        format!(
            "tables.t = {{ key = 'id', strategy = 'range', params = {{ default = 'b', ranges = [{{ shard = 'a', to = {bound} }}] }} }}"
        )
    };
    let mut cluster = Cluster::new(&[Sqlite; 2], &range(50), "CREATE TABLE t (id BIGINT)").await;
    cluster.api.insert("t", ["(1)".into(), "(100)".into()]).await;
    // It would be an obstacle, and would fail any copying.
    cluster.api.schema("CREATE TRIGGER no BEFORE DELETE ON t BEGIN SELECT RAISE(FAIL, 'no'); END").await.ok();
    cluster.change_to(&range(70)).await;
    assert!(cluster.run(&["rebalance", "t", "--dry-run"]).contains("Rows that would move: 0"));
    let report: Value = serde_json::from_str(&cluster.run(&["--json", "rebalance", "t"])).unwrap();
    assert_eq!((&report["rebalance"]["state"], &report["rebalance"]["rows_moved"]), (&json!("done"), &json!(0)));
    assert!(cluster.run(&["route", "t", "60"]).contains('a'));
}

#[tokio::test]
async fn the_check_finds_an_adopted_databases_misplaced_rows_and_moves_them() {
    let mut cluster = Cluster::prepare(
        &[Sqlite; 2],
        "tables.t = { key = 'id', strategy = 'modulo' }\ntables.u = { key = 't', strategy = 'modulo' }",
    )
    .await;
    let schema = "CREATE TABLE T (id INTEGER PRIMARY KEY); CREATE TABLE u (t INTEGER REFERENCES T)";
    for (shard, rows) in ["(0), (1), (2), (3)", "(4), (5)"].iter().enumerate() {
        std::fs::File::create(cluster.path(&format!("{}.db", Cluster::id(shard)))).unwrap();
        cluster
            .direct(shard, &format!("{schema}; INSERT INTO t VALUES {rows}; INSERT INTO u VALUES {rows}, (NULL)"))
            .await;
    }
    cluster.start().await;
    let output = cluster.run_failing(&["table", "check", "t"], "6 rows are on the wrong shard");
    assert!(output.contains("2 from a to b") && output.contains("1 from b to a"), "{output}");
    cluster.run_failing(&["table", "check", "t", "--move"], "no shard takes the keys of 2 rows");
    assert_eq!(
        cluster.on_every_shard("SELECT id FROM t JOIN u ON u.t = id ORDER BY 1").await,
        [["0", "2", "4"], ["1", "3", "5"]]
    );
    cluster.api.sql("DELETE FROM u WHERE t IS NULL", json!([])).await.ok();
    cluster.run(&["table", "check", "u"]);
}
