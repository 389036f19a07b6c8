//! What each level keeps out, on every engine.

use crate::harness::open::{add, total};
use crate::harness::{Engine, Link, bank, on_shards};
use crate::transactions::interactive::balances;
use serde_json::json;

on_shards!([sqlite, mixed]:
    a_second_read_is_unchanged_from_repeatable_read_up_and_fresh_below,
    a_snapshot_never_overwrites_what_it_has_not_seen,
    a_read_only_transaction_refuses_writes,
    a_read_only_transaction_goes_on_from_a_savepoint,
    one_shots_commit_at_every_level_and_once_for_a_key,
);
on_shards!([sqlite, postgres, mariadb]: serializable_prevents_write_skew_where_the_manual_says);

const LEVELS: [&str; 5] = ["read_uncommitted", "read_committed", "repeatable_read", "snapshot", "serializable"];

async fn a_second_read_is_unchanged_from_repeatable_read_up_and_fresh_below(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let cases = [
        (json!({}), false),
        (json!({"isolation": "read_committed"}), false),
        (json!({"isolation": "repeatable_read"}), true),
        (json!({"isolation": "snapshot"}), true),
        (json!({"read_only": true}), true),
        (json!({"read_only": true, "isolation": "serializable"}), true),
    ];
    for (number, (options, is_frozen)) in (0..).zip(cases) {
        let (open, first) = (cluster.api.begin(options.clone()).await, 99 + 3 * number);
        open.balance(0).await;
        let insert = format!("INSERT INTO accounts VALUES ({first}, 1), ({}, 1), ({}, 1)", first + 1, first + 2);
        cluster.api.sql(&insert, json!([])).await.ok();
        let seen = open.sql(&format!("SELECT balance FROM accounts WHERE id >= {first}")).await.ok();
        assert_eq!(total(&seen["results"][0]), if is_frozen { 0 } else { 3 }, "{options}");
        open.end("commit").await.ok();
    }
}

async fn a_snapshot_never_overwrites_what_it_has_not_seen(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    for account in 0..3 {
        for isolation in ["repeatable_read", "snapshot"] {
            let open = cluster.api.begin(json!({"isolation": isolation})).await;
            cluster.api.sql(&add(account, 1), json!([])).await.ok();
            let reply = open.sql(&format!("UPDATE accounts SET balance = 7 WHERE id = {account}")).await;
            assert_eq!(reply.refused(409, "conflict", "")["state"], "rolled_back");
        }
    }
    assert_eq!(balances(&cluster.api, &[0, 1, 2]).await, [1002; 3]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_snapshot_loses_no_update_on_a_server_that_would_allow_it() {
    let mut cluster = bank::open(&[Engine::MariaDb; 3], "").await;
    cluster.direct(0, "SET GLOBAL innodb_snapshot_isolation = OFF").await;
    Link::insert(&mut cluster, 0).await.misspell("innodb_snapshot_isolation");
    cluster.start().await;
    for is_overtaken in [true, false] {
        let open = cluster.api.begin(json!({"isolation": "snapshot"})).await;
        cluster.api.sql(&add(i64::from(!is_overtaken), 1), json!([])).await.ok();
        let reply = open.sql("UPDATE accounts SET balance = 7 WHERE id = 0").await;
        if is_overtaken {
            reply.refused(409, "conflict", "since the snapshot")
        } else {
            reply.ok()
        };
    }
}

async fn a_read_only_transaction_refuses_writes(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    for sql in [add(0, 1), add(1, 1), add(2, 1), "SELECT * FROM accounts WHERE id = 0 FOR UPDATE".into()] {
        let one_shot = json!({"read_only": true, "operations": [{"sql": sql}]});
        cluster.api.transact(&one_shot).await.refused(400, "read_only", "cannot write");
        cluster.api.begin(json!({"read_only": true})).await.sql(&sql).await.refused(400, "read_only", "cannot write");
    }
}

async fn one_shots_commit_at_every_level_and_once_for_a_key(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    for level in LEVELS {
        for (from, to) in [(0, 1), (1, 2), (0, 3), (1, 4), (2, 5)] {
            let name = format!("{level}-{from}-{to}");
            let mut body = bank::transfer(&name, from, to, 1);
            body["isolation"] = json!(level);
            body["operations"].as_array_mut().unwrap().push(json!({"sql": "SELECT balance FROM accounts"}));
            let first = cluster.api.try_transact(&body, Some(&name)).await.unwrap().ok();
            assert_eq!(total(&first["results"][3]), bank::ACCOUNTS * bank::OPENING);
            assert_eq!(cluster.api.try_transact(&body, Some(&name)).await.unwrap().ok(), first);
        }
    }
    assert_eq!(bank::audit(&cluster).await.len(), 25);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn each_level_reaches_the_database_and_does_not_outlast_its_transaction() {
    let cluster = bank::open(&[Engine::Postgres, Engine::MariaDb, Engine::Sqlite], "").await;
    let names = ["read uncommitted", "read committed", "repeatable read", "repeatable read", "serializable"];
    let cases = LEVELS.into_iter().zip(names).map(|(level, name)| (Some(level), [name; 2]));
    for (level, expected) in cases.chain([(None, ["read committed", "repeatable read"])]) {
        // That table is refreshed only after a rest.
        tokio::time::sleep(std::time::Duration::from_millis(150)).await;
        let ours = "FROM information_schema.innodb_trx WHERE trx_mysql_thread_id = connection_id()";
        let operations = json!([
            {"sql": "SELECT current_setting('transaction_isolation')", "shard": "a"},
            {"sql": "UPDATE accounts SET balance = balance WHERE id IN (0, 1)"},
            {"sql": format!("SELECT lower(trx_isolation_level) {ours}"), "shard": "b"},
        ]);
        let results =
            cluster.api.transact(&json!({"isolation": level, "operations": operations})).await.ok()["results"].take();
        assert_eq!([0, 2].map(|index| &results[index]["rows"][0][0]), expected, "{level:?}");
    }
}

/// Each of two transactions reads both accounts, and then empties its own.
async fn serializable_prevents_write_skew_where_the_manual_says(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    for (accounts, is_prevented) in [([0, 3], true), ([1, 2], engines[0] != Engine::Postgres)] {
        let both_read = std::sync::Arc::new(tokio::sync::Barrier::new(2));
        let withdraw = async |account: i64| {
            let open = cluster.api.begin(json!({"isolation": "serializable"})).await;
            let read =
                open.sql(&format!("SELECT balance FROM accounts WHERE id IN ({}, {})", accounts[0], accounts[1])).await;
            // SQLite lets the second read only once the first has ended.
            if engines[0] != Engine::Sqlite {
                both_read.wait().await;
            }
            if total(&read.ok()["results"][0]) == 2000 {
                open.sql(&add(account, -1000)).await;
            }
            open.end("commit").await;
        };
        tokio::join!(withdraw(accounts[0]), withdraw(accounts[1]));
        let left: i64 = balances(&cluster.api, &accounts).await.iter().sum();
        assert_eq!(left, if is_prevented { 1000 } else { 0 }, "{accounts:?}");
    }
}

async fn a_read_only_transaction_goes_on_from_a_savepoint(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let open = cluster.api.begin(json!({"read_only": true})).await;
    cluster.api.sql(&add(0, 1), json!([])).await.ok();
    open.savepoint("savepoint", "s").await.ok();
    assert_eq!(open.sql("SELECT nonsense FROM accounts").await.body["state"], "failed");
    open.savepoint("rollback", "s").await.ok();
    assert_eq!(open.balance(0).await, 1000);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn serializable_on_mixed_engines_shows_no_half_and_loses_no_hidden_write() {
    let cluster = bank::open(&[Engine::Postgres, Engine::MariaDb, Engine::Sqlite], "").await;
    let serializable = json!({"isolation": "serializable"});
    for other in [1, 2] {
        let open = cluster.api.begin(serializable.clone()).await;
        cluster.api.transact(&bank::transfer(&format!("t{other}"), 0, other, 5)).await.ok();
        open.balance(other).await;
        open.sql("SELECT balance FROM accounts WHERE id = 0").await.refused(409, "conflict", "since the snapshot");
    }

    cluster.direct(1, "CREATE TABLE audit (n INT)").await;
    cluster
        .direct(
            1,
            "CREATE FUNCTION note() RETURNS INT MODIFIES SQL DATA BEGIN INSERT INTO audit VALUES (1); RETURN 1; END",
        )
        .await;
    cluster.direct(1, "CREATE VIEW noted AS SELECT note() AS n").await;
    let operations = json!([{"sql": "SELECT n FROM noted", "shard": "b"}, {"sql": add(2, 0)}]);
    cluster.api.transact(&json!({"isolation": "serializable", "operations": operations})).await.ok();
    assert_eq!(cluster.direct(1, "SELECT n FROM audit").await, ["1"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_serializable_transaction_that_has_lost_its_read_locks_cannot_commit() {
    let mut cluster = bank::open(&[Engine::Sqlite, Engine::MariaDb, Engine::Sqlite], "").await;
    let open = cluster.api.begin(json!({"isolation": "serializable"})).await;
    open.balance(1).await;
    open.sql(&add(0, -5)).await.ok();
    cluster.server(1).kill();
    assert_eq!(open.end("commit").await.body["state"], "rolled_back");
}

#[tokio::test]
async fn a_snapshot_that_has_lost_one_of_its_shards_cannot_go_on() {
    let mut cluster = bank::open(&[Engine::Sqlite; 3], "").await;
    let identity = cluster.direct(1, "SELECT shard_id FROM shardwright_identity").await.remove(0);
    cluster.direct(1, "UPDATE shardwright_identity SET shard_id = 'other'").await;
    cluster.start().await;
    let open = cluster.api.begin(json!({"isolation": "snapshot"})).await;
    cluster.direct(1, &format!("UPDATE shardwright_identity SET shard_id = '{identity}'")).await;
    cluster.settle().await;
    open.savepoint("savepoint", "s").await.ok();
    cluster.api.sql(&add(0, 50), json!([])).await.ok();
    let reply = open.sql("UPDATE accounts SET balance = 7 WHERE id IN (0, 1)").await;
    assert_eq!(reply.refused(503, "shard_misconfigured", "took its snapshot")["state"], "rolled_back");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn serializable_does_not_overwrite_on_one_engine_what_its_snapshot_on_postgres_has_missed() {
    let cluster = bank::open(&[Engine::Postgres, Engine::MariaDb, Engine::Sqlite], "").await;
    for (account, reads_first) in [(1, true), (2, true), (1, false)] {
        let open = cluster.api.begin(json!({"isolation": "serializable"})).await;
        if reads_first {
            open.balance(0).await;
        }
        cluster.api.transact(&bank::transfer(&format!("t{account}{reads_first}"), 0, account, 5)).await.ok();
        let mut reply = open.sql(&format!("UPDATE accounts SET balance = 7 WHERE id = {account}")).await;
        if !reads_first {
            reply.ok();
            reply = open.sql("SELECT balance FROM accounts WHERE id = 0").await;
        }
        assert_eq!(reply.refused(409, "conflict", "since the snapshot")["state"], "rolled_back");
    }
    assert_eq!(bank::audit(&cluster).await.len(), 3);
}
