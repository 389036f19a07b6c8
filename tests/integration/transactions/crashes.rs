//! Kills the runtime and the databases, and then reads the shards themselves.

use crate::harness::bank::{self, ACCOUNTS, transfer};
use crate::harness::{Api, Engine, eventually, on_shards};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustix::process::Signal;
use serde_json::json;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

on_shards!([sqlite, postgres, mariadb, mixed]:
    a_kill_at_each_point_of_two_phase_commit_leaves_all_or_nothing,
    a_key_holds_across_a_kill_on_the_fast_path,
    random_kills_under_load_lose_nothing_and_double_nothing,
);

async fn a_kill_at_each_point_of_two_phase_commit_leaves_all_or_nothing(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let points = [
        ("before-prepare", false),
        ("after-first-prepare", false),
        ("before-decision", false),
        ("after-decision", true),
        ("after-first-commit", true),
        ("before-forget", true),
    ];
    for (point, decided) in points {
        for (from, to) in [(0, 1), (2, 1)] {
            let name = format!("{point}-{from}");
            let request = transfer(&name, from, to, 3);
            cluster.start_at(&format!("{point}=crash")).await;
            let answer = cluster.api.try_transact(&request, Some(&name)).await;
            assert!(answer.is_none() || point == "before-forget", "{answer:?}");
            assert!(!cluster.exit_status().await.success());
            if decided {
                cluster.crash_during_start("after-recovery-commit").await;
            }
            cluster.start().await;
            assert_eq!(bank::audit(&cluster).await.contains(&name), decided, "{name}");

            let resent = cluster.api.try_transact(&request, Some(&name)).await.unwrap().ok();
            assert_eq!(cluster.api.state_of(&resent["id"]).await, "committed");
            assert!(bank::audit(&cluster).await.contains(&name));
        }
    }
}

async fn a_key_holds_across_a_kill_on_the_fast_path(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    for (point, committed) in [
        ("before-local-commit", false),
        ("after-local-commit", true),
        ("after-reply", true),
        ("before-marker-delete", true),
    ] {
        for shard in 0..3 {
            let name = format!("{point}-{shard}");
            let request = transfer(&name, shard, shard + 3, 3);
            cluster.start_at(&format!("{point}=crash")).await;
            cluster.api.try_transact(&request, Some(&name)).await;
            cluster.exit_status().await;
            let marked = cluster.direct(shard as usize, "SELECT txn FROM shardwright_commits").await;
            assert_eq!(marked.len(), usize::from(committed), "{name}");

            cluster.start().await;
            let resent = cluster.api.try_transact(&request, Some(&name)).await.unwrap().ok();
            assert!(marked.iter().all(|id| resent["id"] == *id), "{name}: {resent}");
            assert_eq!(resent["results"][2], json!({"rows_affected": 2}));
            assert!(bank::audit(&cluster).await.contains(&name));
            assert_eq!(cluster.api.state_of(&resent["id"]).await, "committed");
        }
    }
}

#[derive(Default)]
struct Load {
    api: Mutex<Api>,
    stop: AtomicBool,
    acknowledged: Mutex<Vec<String>>,
    refused: Mutex<Vec<String>>,
}

/// Even clients resend with a key until they have an outcome. Odd ones send once.
async fn client(load: Arc<Load>, number: u64) {
    let mut random = StdRng::seed_from_u64(number);
    for round in (0..5000).take_while(|_| !load.stop.load(Ordering::Relaxed)) {
        let name = format!("c{number}-{round}");
        let request = transfer(
            &name,
            random.random_range(0..ACCOUNTS),
            random.random_range(0..ACCOUNTS),
            random.random_range(1..400),
        );
        let key = number.is_multiple_of(2).then_some(name.as_str());
        eventually("a transfer has an outcome", async || {
            let api = load.api.lock().clone();
            match api.try_transact(&request, key).await {
                Some(reply) if reply.status == 200 => load.acknowledged.lock().push(name.clone()),

                Some(reply) if reply.body["state"] == "rolled_back" => load.refused.lock().push(name.clone()),
                Some(reply) if reply.status != 503 => panic!("{reply:?}"),
                _ => {
                    tokio::time::sleep(std::time::Duration::from_millis(20)).await;
                    return key.is_none();
                }
            }
            true
        })
        .await;
    }
}

async fn random_kills_under_load_lose_nothing_and_double_nothing(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let load = Arc::new(Load { api: cluster.api.clone().into(), ..Load::default() });
    let clients = futures_util::future::join_all((0..8).map(|number| client(load.clone(), number)));
    let kills = async {
        let mut random = StdRng::seed_from_u64(1);
        for kill in 0..12_usize {
            let enough = load.acknowledged.lock().len() + random.random_range(5..40);
            eventually("transfers go through", async || load.acknowledged.lock().len() >= enough).await;
            // In turn: the runtime, a database, both, and the runtime again.
            let victim = (kill % 4 == 1 || kill % 4 == 2)
                .then_some(kill)
                .and_then(|kill| kill.checked_rem(cluster.servers.len()));
            victim.inspect(|server| cluster.servers[*server].kill());
            if victim.is_none() || kill % 4 == 2 {
                cluster.start().await;
                *load.api.lock() = cluster.api.clone();
            }
            if let Some(server) = victim {
                cluster.servers[server].start().await;
            }
        }
        load.stop.store(true, Ordering::Relaxed);
    };
    tokio::join!(clients, kills);

    let applied = bank::audit(&cluster).await;
    let (acknowledged, refused) = (load.acknowledged.lock(), load.refused.lock());
    assert!(acknowledged.len() >= 60);
    assert!(acknowledged.iter().all(|name| applied.contains(name)), "an acknowledged transfer is missing");
    assert!(refused.iter().all(|name| !applied.contains(name)), "a rolled-back transfer is there");
}

on_shards!([postgres, mariadb, mixed]: a_database_killed_in_phase_two_catches_up_before_it_serves);

async fn a_database_killed_in_phase_two_catches_up_before_it_serves(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    for (shard, id) in [(0, "a"), (1, "b")] {
        cluster.start_at("after-decision=pause").await;
        let request = cluster.api.launch(transfer(id, shard as i64, 2, 10), None);
        cluster.wait_for_log("paused").await;
        cluster.server(shard).kill();
        cluster.signal(Signal::USR1);
        let reply = request.await.unwrap().unwrap().ok();
        assert!(reply["pending_shards"].as_array().unwrap().contains(&json!(id)), "{reply}");
        let status = cluster.api.get(&format!("/v1/transactions/{}", reply["id"].as_str().unwrap())).await.ok();
        assert_eq!((&status["state"], &status["pending_shards"][0]), (&json!("committed"), &json!(id)));

        let read = format!("SELECT balance FROM accounts WHERE id = {shard}");
        cluster.api.query(&read).await.refused(503, "shard_unavailable", "");
        cluster.server(shard).start().await;
        eventually("the shard serves again", async || {
            let reply = cluster.api.query(&read).await;
            assert!(reply.status == 503 || reply.body["rows"] == json!([[990]]), "{reply:?}");
            reply.status == 200
        })
        .await;
        cluster.settle().await;
    }
    assert_eq!(bank::audit(&cluster).await, ["a", "b"]);
}
