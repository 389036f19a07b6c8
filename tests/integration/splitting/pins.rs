//! `move` takes one key to a shard, and the key stays there.

use crate::harness::operating::{TOKENS, VIEWER};
use crate::harness::rebalancing::{THREE, TWO};
use crate::harness::{Cluster, Engine, on_shards};
use serde_json::json;

on_shards!([sqlite, postgres, mariadb]: a_key_moves_in_all_its_tables_and_stays);
on_shards!([mariadb]: every_spelling_of_a_text_key_moves);

fn config(shards: &str, tables: &[&str]) -> String {
    let sections = String::from_iter(tables.iter().map(|table| format!("tables.{table}.placement = 'p'\n")));
    format!("placements.p = {{ key = 'k', strategy = 'modulo', shards = [{shards}] }}\n{sections}")
}

async fn a_key_moves_in_all_its_tables_and_stays(engines: &[Engine]) {
    let schema = "CREATE TABLE t (k int PRIMARY KEY); CREATE TABLE u (k int REFERENCES t (k), n int)";
    let mut cluster = Cluster::new(engines, &config(TWO, &["t", "u"]), schema).await;
    cluster.api.insert("t", (0..12).map(|k| format!("({k})"))).await;
    cluster.api.insert("u", (0..24).map(|n| format!("({}, {n})", n % 12))).await;
    assert!(cluster.run(&["move", "u", "4", "--to", "b", "--dry-run"]).contains("Rows that would move: 3."));
    cluster.start_at("after-batch=crash").await;
    cluster.api.send(cluster.api.posting("/admin/tables/u/move", json!({"key": 4, "to": "b"}))).await;
    cluster.exit_status().await;
    cluster.start().await;
    cluster.api.rebalanced("t").await;
    // A shard that the strategy does not know can take a key too.
    cluster.run_failing(&["move", "t", "7", "--to", "c"], "shard `c` has no table `t`");
    cluster.run(&["schema", "copy", "--from", "a", "--to", "c"]);
    assert!(cluster.run(&["move", "t", "7", "--to", "c"]).contains("done. Rows moved: 3."));
    assert_eq!(cluster.counts("u").await, [10, 12, 2]);
    assert_eq!(cluster.api.listed("tables", "u").await["state"], "active");
    assert_eq!(cluster.api.rows("SELECT count(*) FROM t JOIN u USING (k) WHERE k BETWEEN 4 AND 7").await, json!([[8]]));

    // A later table and a later rebalancing leave the keys where they are.
    cluster.change_to(&config(TWO, &["t", "u", "w"])).await;
    cluster.api.schema("CREATE TABLE w (k int REFERENCES t (k))").await.ok();
    cluster.api.write("INSERT INTO w SELECT k FROM t").await;
    cluster.change_to(&config(THREE, &["t", "u", "w"])).await;
    cluster.api.finish_rebalance("t").await;
    assert_eq!(cluster.direct(2, "SELECT k FROM w ORDER BY k").await, ["2", "5", "7", "8", "11"]);
    cluster.run(&["move", "w", "7", "--unpin"]);
    assert_eq!(cluster.direct(1, "SELECT k FROM w ORDER BY k").await, ["1", "4", "7", "10"]);
    cluster.run_failing(&["move", "t", "x", "--to", "a"], "\"x\" is not a number");
    cluster.run_failing(&["move", "t", "1", "--to", "nowhere"], "there is no shard `nowhere`");
}

#[tokio::test]
async fn a_move_counts_only_its_own_key_and_hides_it_from_a_viewer() {
    let cluster =
        Cluster::new(&[Engine::Sqlite; 2], &(TOKENS.to_owned() + &config(TWO, &["t"])), "CREATE TABLE t (k int)").await;
    cluster.api.insert("t", ["(7654321)".into()]).await;
    cluster.direct(1, "INSERT INTO t VALUES (30)").await;
    assert!(cluster.run(&["move", "t", "7654321", "--unpin"]).contains("Rows that would move: 0."));
    let shown = cluster.run(&["move", "t", "7654321", "--to", "a", "--dry-run"]);
    assert!(shown.contains("Rows that would move: 1."), "{shown}");
    let placement = shown.split_whitespace().last().unwrap();
    cluster.run_failing(&["move", "t", "1", "--to", "a", "--placement", placement], "make another dry run");
    cluster.run(&["move", "t", "7654321", "--to", "a", "--placement", placement]);
    for path in ["/admin/tables", "/admin/audit"] {
        assert!(cluster.api.get(path).await.text.contains("7654321"));
        assert!(!cluster.api.with_token(VIEWER).get(path).await.ok().to_string().contains("7654321"));
    }
}

async fn every_spelling_of_a_text_key_moves(engines: &[Engine]) {
    let schema = "CREATE TABLE t (k varchar(9) COLLATE utf8mb4_general_ci)";
    let cluster = Cluster::new(engines, "tables.t = { key = 'k', strategy = 'hash' }", schema).await;
    cluster.api.write("INSERT INTO t VALUES ('Café'), ('CAFE '), ('tea')").await;
    for to in 0..3 {
        cluster.run(&["move", "t", "cafe", "--to", &Cluster::id(to)]);
        assert_eq!(cluster.direct(to, "SELECT count(*) FROM t WHERE k = 'cafe'").await, ["2"]);
        assert_eq!(cluster.api.rows("SELECT count(*) FROM t WHERE k = 'CAFÉ'").await, json!([[2]]));
    }
}

#[tokio::test]
async fn a_named_placement_is_not_mixed_with_a_tables_own() {
    let mut cluster = Cluster::prepare(&[Engine::Sqlite; 2], "").await;
    for (tables, cause) in [
        ("tables.t.placement = 'q'", "there is no section [placements.q]"),
        ("tables.t = { placement = 'p', shards = ['a'] }", "beside `placement`"),
        ("tables.t = { replicated = true, unique = ['x'] }", "only a sharded table takes `unique`"),
        ("tables.t = { placement = 'p', unique = [['x', 'X']] }", "different columns"),
    ] {
        cluster.config = config(TWO, &[]) + tables;
        cluster.write_config();
        cluster.run_failing(&["check"], cause);
    }
}

#[tokio::test]
async fn tables_with_one_rule_have_one_set_of_pins() {
    let schema = "CREATE TABLE t (k int); CREATE TABLE u (k text)";
    let cluster = Cluster::new(&[Engine::Sqlite; 2], &config(TWO, &["t", "u"]).replace("modulo", "hash"), schema).await;
    cluster.run(&["move", "t", "2", "--to", "a"]);
    cluster.run_failing(&["move", "u", "acme", "--to", "a"], "`t` has the same strategy and shards");
}
