//! No setting of a server, database or role changes a result or weakens a commit.

use crate::harness::Engine::{MariaDb, Postgres, Sqlite};
use crate::harness::bank::{self, transfer};
use crate::harness::database::is_oracles;
use crate::harness::events::{HURRY, webhook};
use crate::harness::rebalancing::{THREE, TWO, about_to_grow, hashed};
use crate::harness::{Cluster, Engine, Nodes, Pair, Replication, Service, eventually, on_shards};
use serde_json::{Value, json};

on_shards!([postgres, mariadb]: results_are_the_same_under_any_inherited_settings, a_setting_that_cannot_be_pinned_is_rechecked_while_serving);

const ODD_POSTGRES: &str = "IntervalStyle=sql_standard DateStyle=German TimeZone=Japan extra_float_digits=-5 bytea_output=escape \
    array_nulls=off transform_null_equals=on quote_all_identifiers=on standard_conforming_strings=off xmlbinary=hex \
    xmloption=document timezone_abbreviations=Australia client_encoding=LATIN1 gin_fuzzy_search_limit=1";
const POSTGRES_RESULTS: [&str; 9] = [
    "(interval '-26 hours' - interval '1 day')::text",
    "(timestamptz '2026-03-04 05:06 EST')::text || (date '03/04/2026')::text",
    "(0.1::float8 + 0.2)::text",
    "convert_to('é', 'UTF8')::text",
    "cardinality(array_remove('{NULL}'::text[], NULL))",
    "count(*) FROM accounts WHERE nullif(id, id) = NULL",
    "length('a\\nb')",
    "'a<b/>'::xml::text",
    "pg_typeof(balance)::text, balance FROM accounts WHERE id = 0",
];
const ODD_MYSQL: &str = "sql_select_limit=1 sql_safe_updates=1 max_join_size=1 sql_auto_is_null=1 foreign_key_checks=0 \
    unique_checks=0 div_precision_increment=0 default_week_format=3 lc_time_names=de_DE group_concat_max_len=4 \
    max_sort_length=64 max_error_count=0 time_zone='+09:00' autocommit=0 completion_type=2 default_storage_engine=MyISAM";
const ODD_MARIADB: &str = "sql_mode='ORACLE,EMPTY_STRING_IS_NULL,PAD_CHAR_TO_FULL_LENGTH,HIGH_NOT_PRECEDENCE' \
    check_constraint_checks=0 max_recursive_iterations=1 default_regex_flags=UNGREEDY";
const MYSQL_RESULTS: [&str; 8] = [
    "id FROM accounts ORDER BY id",
    "avg(id), 1 / 3 FROM accounts",
    "week('2026-01-01'), monthname('2026-03-04'), from_unixtime(0)",
    "group_concat(id ORDER BY id) FROM accounts WHERE id IN (0, 2, 4, 6)",
    "'' IS NULL, concat('a', NULL), NOT 1 BETWEEN -5 AND 5",
    "regexp_substr('aaa', 'a+')",
    "count(*) FROM accounts a JOIN accounts b ON a.id = b.id",
    "count(*) FROM (WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 9) SELECT n FROM r) AS m",
];

async fn results_are_the_same_under_any_inherited_settings(engines: &[Engine]) {
    let mut cluster = bank::open(&engines[..2], "").await;
    let selects = if engines[0] == Postgres { &POSTGRES_RESULTS[..] } else { &MYSQL_RESULTS };
    let results = async |cluster: &Cluster| {
        let mut results = Vec::new();
        for select in selects {
            results.push((select, cluster.api.rows(&format!("SELECT {select}")).await));
        }
        results
    };
    let usual = results(&cluster).await;
    if engines[0] == Postgres {
        for (name, value) in ODD_POSTGRES.split(' ').flat_map(|setting| setting.split_once('=')) {
            cluster.server(0).run(&format!("ALTER SYSTEM SET {name} = '{value}'")).await;
        }
        cluster.server(0).reload_with("IntervalStyle", "sql_standard").await;
        assert_eq!(results(&cluster).await, usual, "on open connections");
    } else {
        let odd = ODD_MYSQL.split(' ').chain(ODD_MARIADB.split(' ').filter(|_| !is_oracles(MariaDb)));
        cluster.server(0).run(&String::from_iter(odd.map(|setting| format!("SET GLOBAL {setting};")))).await;
    }
    cluster.start().await;
    assert_eq!(results(&cluster).await, usual);
    cluster
        .api
        .schema(
            "CREATE TABLE notes (account BIGINT, FOREIGN KEY (account) REFERENCES notes (id), id BIGINT PRIMARY KEY)",
        )
        .await
        .ok();
    for refused in ["INSERT INTO notes VALUES (7, 1)", "UPDATE accounts SET balance = -1"] {
        cluster.api.sql(refused, json!([])).await.refused(409, "constraint_violation", "");
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_select_limit_and_safe_updates_neither_lose_rows_nor_skip_events() {
    let service = Service::start().await;
    let mut cluster = about_to_grow(&[MariaDb; 3], 600).await;
    let config = |shards| {
        let copies = format!("tables.copies = {{ replicated = true, shards = [{shards}] }}\n");
        format!("{HURRY}{}{copies}{}", hashed(&["t.id"], THREE), webhook("w", "t", &service))
    };
    cluster.change_to(&config("'a'")).await;
    cluster.api.apply("CREATE TABLE copies (id BIGINT PRIMARY KEY)").await;
    cluster.api.insert("copies", (0..3000).map(|id| format!("({id})"))).await;
    cluster.server(0).run("SET GLOBAL sql_select_limit = 100, GLOBAL sql_safe_updates = 1").await;
    cluster.config = config("'b', 'c'");
    cluster.start().await;
    cluster.api.apply("CREATE TABLE copies (id BIGINT PRIMARY KEY)").await;
    cluster.api.rebalance("copies", json!({})).await.ok();
    cluster.api.rebalanced("copies").await;
    cluster.api.finish_rebalance("t").await;
    assert_eq!(cluster.counts("copies").await, [0, 3000, 3000]);
    assert_eq!(cluster.counts("t").await.iter().sum::<u64>(), 600);
    cluster
        .api
        .operations(Value::from_iter((0..300).map(|number| crate::harness::events::publish("t", "k", number))))
        .await
        .ok();
    cluster.api.drain("w").await;
    assert_eq!(service.take_payloads(), Value::from_iter(0..300));
}

#[tokio::test]
async fn a_copy_is_not_deleted_while_it_has_more_rows_than_those_that_stay() {
    let config = |shards| format!("tables.copies = {{ replicated = true, shards = [{shards}] }}");
    let mut cluster = Cluster::new(&[Sqlite; 2], &config(TWO), "CREATE TABLE copies (id BIGINT PRIMARY KEY)").await;
    cluster.api.insert("copies", (0..10).map(|id| format!("({id})"))).await;
    cluster.direct(0, "DELETE FROM copies WHERE id > 6").await;
    cluster.change_to(&config("'a'")).await;
    let reply = cluster.api.rebalance("copies", json!({})).await;
    let view = if reply.status == 200 {
        cluster.api.rebalance_once("copies", "fails", |view| view["error"].is_object()).await
    } else {
        reply.body
    };
    assert!(
        view["error"]["message"].as_str().unwrap().contains("has 10 rows on `b`, which it leaves, and only 7"),
        "{view}"
    );
    assert_eq!(cluster.counts("copies").await, [7, 10]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_moved_value_stays_the_same_or_does_not_move() {
    let schema = "CREATE TABLE t (id BIGINT PRIMARY KEY, span INTERVAL, rank grade)";
    let mut cluster = Cluster::new(&[Postgres; 2], &hashed(&["t.id"], "'a'"), "").await;
    // The two types have one name, and the second rounds what it is given.
    cluster
        .direct(
            0,
            &format!("CREATE TYPE grade AS (n numeric); {schema}; ALTER DATABASE a SET IntervalStyle = sql_standard"),
        )
        .await;
    cluster.direct(1, &format!("CREATE TYPE grade AS (n numeric(9, 0)); {schema}")).await;
    cluster.direct(0, "INSERT INTO t SELECT n, '-1 day -2 hours', '(1.5)' FROM generate_series(1, 20) n").await;
    cluster.start().await;
    cluster.change_to(&hashed(&["t.id"], "'b'")).await;
    cluster.api.rebalance("t", json!({})).await.ok();
    let view = cluster.api.rebalance_once("t", "fails", |view| view["error"].is_object()).await;
    assert!(view["error"]["message"].as_str().unwrap().contains("would not read the same on `b`"), "{view}");
    assert_eq!(cluster.counts("t").await, [20, 0]);
    cluster.direct(0, "UPDATE t SET rank = '(2)'").await;
    cluster.api.rebalance_once("t", "is done", |view| view["state"] == "done").await;
    assert_eq!(cluster.direct(1, "SELECT count(*) FROM t WHERE span = '-26 hours'").await, ["20"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_global_read_uncommitted_shows_no_marker_of_an_open_transaction() {
    let mut cluster = bank::open(&[MariaDb; 2], "").await;
    cluster.server(0).run("SET GLOBAL TRANSACTION ISOLATION LEVEL READ UNCOMMITTED").await;
    cluster.start().await;
    let id = json!("XS-20260101000000-00000000000000000000000000000001");
    let marker = format!(
        "BEGIN; INSERT INTO shardwright_commits SELECT log_id, 's', {id}, 'local', NULL FROM shardwright_identity"
    );
    let sweeps = async { (0..3).for_each(|_| drop(cluster.run(&["shard", "recover"]))) };
    crate::harness::database::direct_during(&cluster.direct_urls[0], &marker.replace('"', "'"), sweeps).await.unwrap();
    assert_ne!(cluster.api.state_of(&id).await, "committed");
    let open = cluster.api.begin(json!({})).await;
    open.sql("INSERT INTO ledger VALUES (0, 'dirty', 1)").await.ok();
    let seen = json!({"operations": [{"sql": crate::harness::open::add(0, 0)}, {"sql": "SELECT * FROM ledger WHERE account = 0"}]});
    assert_eq!(cluster.api.transact(&seen).await.ok()["results"][1]["rows"], json!([]));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn commits_on_shards_and_the_log_wait_for_the_standby_whatever_synchronous_commit_says() {
    let mut pair = Pair::new(Postgres, Replication::Synchronous).await;
    pair.primary.reload_with("synchronous_commit", "local").await;
    let cluster = pair.bank("").await;
    let first = Cluster::prepare(&[Postgres], "").await;
    let mut node = Nodes::on_log(first, 1, &pair.url().replace("/shard", "/postgres")).await.remove(0);
    node.start().await;
    pair.primary.reload_with("synchronous_commit", "off").await;
    pair.cut_off_standby().await;
    cluster.api.launch(transfer("t", 0, 2, 1), None);
    node.api.launch(json!({"operations": [{"sql": "SELECT 1"}]}), Some("k"));
    pair.waiting("g; COMMIT").await;
    pair.waiting("shardwright_log_write_1").await;
}

async fn a_setting_that_cannot_be_pinned_is_rechecked_while_serving(engines: &[Engine]) {
    let mut nodes = Nodes::around(Cluster::prepare(&engines[..1], "").await, 1).await;
    nodes.start().await;
    for is_safe in [false, true] {
        nodes.log.reload_with("fsync", if is_safe { "on" } else { "off" }).await;
        match nodes[0].server(0) {
            server if engines[0] == Postgres => server.reload_with("fsync", if is_safe { "on" } else { "off" }).await,
            server => {
                drop(server.run(&format!("SET GLOBAL innodb_flush_log_at_trx_commit = {}", u8::from(is_safe))).await)
            }
        }
        eventually("the problems follow the settings", async || {
            let problems = nodes[0].api.problems().await;
            let is_of_power = |problem: &&Value| {
                problem["kind"] == "unsafe_setting" && problem["summary"].to_string().contains("power cut")
            };
            problems.iter().filter(is_of_power).count() == if is_safe { 0 } else { 2 }
        })
        .await;
    }
}
