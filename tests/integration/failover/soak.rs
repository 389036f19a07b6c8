//! Transfers through promotions of standbys, on the shards and on the log. `SOAK_SECONDS` makes it longer.

use super::until_ready;
use crate::harness::Engine::{MariaDb, Postgres, Sqlite};
use crate::harness::Replication::{Asynchronous, Synchronous};
use crate::harness::bank::{self, transfer};
use crate::harness::traffic::Traffic;
use crate::harness::{Cluster, Nodes, Pair, eventually};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};
use tokio::time::sleep;

/// Counts from 0, for at least three rounds.
fn rounds() -> impl Iterator<Item = usize> {
    let seconds = std::env::var("SOAK_SECONDS").map_or(0, |seconds| seconds.parse().unwrap());
    let start = Instant::now();
    (0..).take_while(move |round| *round < 3 || start.elapsed().as_secs() < seconds)
}

/// The median and the longest.
fn spread(mut times: Vec<Duration>) -> [Duration; 2] {
    times.sort();
    [times[times.len() / 2], times[times.len() - 1]]
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs database servers: use tests/run"]
async fn promotions_of_synchronous_standbys_lose_and_double_nothing() {
    let mut pairs = Vec::new();
    for engine in [Postgres, MariaDb, Postgres] {
        pairs.push(Pair::new(engine, Synchronous).await);
    }
    let mut first = Cluster::prepare(&[Sqlite; 2], bank::TABLES).await;
    (0..2).for_each(|shard| pairs[shard].serve(&mut first, shard));
    let mut nodes = Nodes::on_log(first, 2, &pairs[2].url()).await;
    for node in &mut nodes {
        node.start().await;
    }
    bank::fill(&nodes[0]).await;
    let (traffic, mut pauses) = (Traffic::start(nodes.iter().map(|node| node.api.clone()).collect()), BTreeMap::new());
    let touch = json!({"operations": [{"sql": "UPDATE accounts SET balance = balance WHERE id IN (0, 1)"}]});
    for round in rounds() {
        traffic.goes_on(30).await;
        let (pair, name) = (&mut pairs[round % 3], ["PostgreSQL shard", "MariaDB shard", "log"][round % 3]);
        let killed = Instant::now();
        pair.fail_over().await;
        let promoted = Instant::now();
        eventually("a write commits", async || nodes[0].api.transact(&touch).await.status == 200).await;
        let (since_kill, since_promotion): &mut (Vec<_>, Vec<_>) = pauses.entry(name).or_default();
        since_kill.push(killed.elapsed());
        since_promotion.push(promoted.elapsed());
        pair.attach_standby().await;
    }
    traffic.goes_on(30).await;
    (0..2).for_each(|shard| pairs[shard].serve(&mut nodes[0], shard));
    let transfers = traffic.committed().len();
    traffic.finish(&nodes[0]).await;
    for node in &nodes {
        node.api.all_clear().await;
        assert!(!node.log().contains("lost commits"), "{}", node.log());
    }
    for pair in &pairs {
        assert!(pair.primary.prepared().await.is_empty());
    }
    println!("{transfers} transfers. The median and the longest pause of writes:");
    for (name, (since_kill, since_promotion)) in pauses {
        let (count, since_kill, since_promotion) = (since_kill.len(), spread(since_kill), spread(since_promotion));
        println!("{name}, {count} times: {since_kill:.2?} from the kill, {since_promotion:.2?} from the promotion");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs database servers: use tests/run"]
async fn each_loss_under_asynchronous_replication_is_reported_with_just_its_transfers() {
    let mut pairs = [Pair::new(Postgres, Asynchronous).await, Pair::new(MariaDb, Asynchronous).await];
    let mut cluster = Cluster::prepare(&[Sqlite; 2], bank::TABLES).await;
    (0..2).for_each(|shard| pairs[shard].serve(&mut cluster, shard));
    cluster.start().await;
    bank::fill(&cluster).await;
    let (random, mut reported) = (&mut StdRng::seed_from_u64(1), Vec::new());
    for round in rounds() {
        let (shard, id, stop) = (round % 2, Cluster::id(round % 2), tokio::sync::watch::Sender::new(false));
        // Each client gives the names of its transfers that were acknowledged, and that wrote the shard.
        let clients = tokio::task::JoinSet::from_iter((0..4).map(|client| {
            let (api, stop, mut random) =
                (cluster.api.clone(), stop.subscribe(), StdRng::seed_from_u64(random.random()));
            async move {
                let mut acknowledged = Vec::new();
                for number in (0..).take_while(|_| !*stop.borrow()) {
                    let (name, accounts) = (
                        format!("{round}_{client}_{number}"),
                        [(); 2].map(|()| random.random_range(0..bank::ACCOUNTS)),
                    );
                    let reply = api.transact(&transfer(&name, accounts[0], accounts[1], 1)).await;
                    let has_written = accounts.iter().any(|account| *account as usize % 2 == shard);
                    acknowledged.extend((reply.status == 200 && has_written).then_some(name));
                }
                acknowledged
            }
        }));
        sleep(Duration::from_millis(300)).await;
        // Without this, the standby lags only by what is on its way.
        if round % 3 != 2 {
            pairs[shard].cut_off_standby().await;
            sleep(Duration::from_millis(random.random_range(0..800))).await;
        }
        pairs[shard].primary.kill();
        stop.send_replace(true);
        let acknowledged = BTreeSet::from_iter(clients.join_all().await.concat());
        pairs[shard].promote().await;
        pairs[shard].serve(&mut cluster, shard);
        let mut view = json!({});
        eventually("the new primary is checked", async || {
            view = cluster.api.get(&format!("/admin/shards/{id}")).await.ok();
            view["state"] == "up" || view["loss"].is_object()
        })
        .await;
        let name = |lost: &serde_json::Value| lost["id"].as_str().unwrap().split('-').nth(1).unwrap().to_owned();
        let named = BTreeSet::from_iter(view["loss"]["transactions"].as_array().into_iter().flatten().map(name));
        if view["loss"].is_object() {
            cluster.run(&["shard", "accept-loss", &id, "--reason", "soak"]);
        }
        until_ready(&cluster).await;
        cluster.settle().await;
        let kept = BTreeSet::from_iter(cluster.direct(shard, "SELECT transfer FROM ledger").await);
        assert!(named.is_superset(&(&acknowledged - &kept)) && named.is_disjoint(&kept), "round {round}: {view}");
        reported.push((view["loss"].is_object(), named.len()));
        pairs[shard].attach_standby().await;
    }
    let (losses, named) =
        (reported.iter().filter(|(is_lost, _)| *is_lost).count(), reported.iter().map(|(_, named)| named));
    let without_names = reported.iter().filter(|report| **report == (true, 0)).count();
    println!(
        "{} promotions, {losses} losses ({without_names} with no transfer), {} transfers named",
        reported.len(),
        named.sum::<usize>()
    );
    assert!(losses > without_names);
}
