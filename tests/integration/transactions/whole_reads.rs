//! A read across shards never sees half a transaction.

use crate::harness::open::{add, total};
use crate::harness::{Api, Cut, Engine, Link, bank, eventually, on_shards};
use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustix::process::Signal;
use serde_json::json;
use std::sync::atomic::{AtomicBool, Ordering};

on_shards!([sqlite, postgres, mariadb]: a_thousand_reads_under_transfers_give_one_total);
on_shards!([mixed]: ten_thousand_reads_under_transfers_give_one_total);
on_shards!([sqlite, mixed]:
    a_read_waits_for_a_commit_that_is_half_done_and_writers_go_on,
    a_commit_on_one_shard_is_never_seen_without_the_one_before_it,
    a_long_read_does_not_block_writers,
);

const ALL: &str = "SELECT balance FROM accounts";
const TOTAL: i64 = bank::ACCOUNTS * bank::OPENING;

/// Reads all balances in one of the ways that must be whole.
pub async fn read(api: &Api, way: usize) -> i64 {
    let halves = ["id IN (0, 3)", "id NOT IN (0, 3)"].map(|half| format!("{ALL} WHERE {half}"));
    let options = match way % 20 {
        0 => json!({"read_only": true}),
        1 => json!({"isolation": "snapshot"}),
        2 | 3 => {
            let body = json!({"read_only": way % 20 == 2, "operations": halves.map(|sql| json!({"sql": sql}))});
            return api.transact(&body).await.ok()["results"].as_array().unwrap().iter().map(total).sum();
        }
        4 => {
            let open = api.begin(json!({})).await;
            let sum = total(&open.sql(ALL).await.ok()["results"][0]);
            open.end("commit").await.ok();
            return sum;
        }
        5 => {
            let saga = api.saga(json!([{"operation": "sql", "input": {"commit": [{"sql": ALL}]}}])).await.ok();
            return total(&saga["steps"][0]["output"][0]);
        }
        _ => return total(&api.query(ALL).await.ok()),
    };
    let (open, mut sum) = (api.begin(options).await, 0);
    for half in halves {
        sum += total(&open.sql(&half).await.ok()["results"][0]);
    }
    open.end("commit").await.ok();
    sum
}

async fn reads_under_transfers(engines: &[Engine], reads: usize) {
    let cluster = bank::open(engines, "").await;
    let (api, is_done) = (&cluster.api, AtomicBool::new(false));
    let writer = async |client: u64| {
        let (mut random, mut count) = (StdRng::seed_from_u64(client), 0);
        while !is_done.load(Ordering::Relaxed) {
            let [from, to] = [(); 2].map(|()| random.random_range(0..bank::ACCOUNTS));
            let transfer = bank::transfer(&format!("t{client}-{count}"), from, to, random.random_range(1..10));
            count += usize::from(api.transact(&transfer).await.status == 200);
        }
        count
    };
    let reader = async |_| {
        for way in 0..reads / 10 {
            assert_eq!(read(api, way).await, TOTAL, "way {}", way % 20);
        }
    };
    let readers = async {
        join_all((0..10).map(reader)).await;
        is_done.store(true, Ordering::Relaxed);
    };
    let transfers: usize = tokio::join!(join_all((0..3).map(writer)), readers).0.iter().sum();
    assert!(transfers > reads / 100, "the readers starved the writers: {transfers} transfers");
    assert_eq!(bank::audit(&cluster).await.len(), transfers);
}

async fn a_thousand_reads_under_transfers_give_one_total(engines: &[Engine]) {
    reads_under_transfers(engines, 1000).await;
}

async fn ten_thousand_reads_under_transfers_give_one_total(engines: &[Engine]) {
    reads_under_transfers(engines, 10_000).await;
}

async fn a_read_waits_for_a_commit_that_is_half_done_and_writers_go_on(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    cluster.start_at("after-first-commit=pause").await;
    let transfer = cluster.api.launch(bank::transfer("half", 0, 1, 5), None);
    cluster.wait_for_log("paused at failpoint").await;
    let api = cluster.api.clone();
    let reads = tokio::spawn(async move { join_all((0..7).map(|way| read(&api, way))).await });
    cluster.api.post("/v1/query", json!({"sql": ALL, "timeout_ms": 300})).await.refused(503, "timeout", "");
    cluster.api.transact(&bank::transfer("beside", 2, 5, 1)).await.ok();
    assert!(!reads.is_finished());
    cluster.signal(Signal::USR1);
    assert_eq!(reads.await.unwrap(), [TOTAL; 7]);
    transfer.await.unwrap().unwrap().ok();
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_read_fails_while_a_shard_lacks_a_decided_commit() {
    let mut cluster = bank::open(&[Engine::Sqlite, Engine::Postgres, Engine::Sqlite], "").await;
    let link = Link::insert(&mut cluster, 1).await;
    link.keep_cutting("COMMIT PREPARED", Cut::LoseRequest);
    assert_eq!(cluster.api.transact(&bank::transfer("t", 0, 1, 5)).await.ok()["pending_shards"], json!(["b"]));
    cluster.api.query(ALL).await.refused(503, "shard_unavailable", "");
    let open = cluster.api.begin(json!({"isolation": "snapshot"})).await;
    assert_eq!(open.balance(0).await, 995);
    link.cut_at("nothing", Cut::LoseRequest);
    eventually("the shard has caught up", async || cluster.api.query(ALL).await.status == 200).await;
    open.sql(ALL).await.refused(503, "shard_unavailable", "took its snapshot");
    assert_eq!(read(&cluster.api, 6).await, TOTAL);
}

async fn a_commit_on_one_shard_is_never_seen_without_the_one_before_it(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let is_done = AtomicBool::new(false);
    let writer = async {
        for account in [0, 1, 2].repeat(100) {
            cluster.api.sql(&add(account, 1), json!([])).await.ok();
        }
        is_done.store(true, Ordering::Relaxed);
    };
    let reader = async {
        while !is_done.load(Ordering::Relaxed) {
            let rows =
                cluster.api.query("SELECT balance FROM accounts WHERE id IN (0, 1, 2)").await.ok()["rows"].take();
            let [a, b, c] = [0, 1, 2].map(|shard| rows[shard][0].as_i64().unwrap());
            assert!(a >= b && b >= c && c >= a - 1, "{rows}");
        }
    };
    tokio::join!(writer, reader);
}

async fn a_long_read_does_not_block_writers(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let open = cluster.api.begin(json!({"read_only": true})).await;
    let endless = "FROM accounts a, accounts b, accounts c, accounts d, accounts e, accounts f, accounts g, accounts h, \
        accounts i, accounts j, accounts k, accounts l WHERE a.balance + l.balance + f.balance > 0";
    let operations = ["a", "b", "c"].map(|shard| json!({"sql": format!("SELECT count(*) {endless}"), "shard": shard}));
    let slow = cluster.api.launch(json!({"operations": operations}), None);
    cluster.api.wait_for_active(2).await;
    for from in 0..6 {
        cluster.api.transact(&bank::transfer(&format!("t{from}"), from, from + 1, 5)).await.ok();
    }
    assert!(!slow.is_finished());
    slow.abort();
    assert_eq!(open.balance(0).await, 1000);
}
