//! The least privileges that `docs/operations.md` names are enough.

use crate::harness::bank::{self, transfer};
use crate::harness::database::is_oracles;
use crate::harness::events::{publish, webhook};
use crate::harness::open::add;
use crate::harness::{Cluster, Engine, PASSWORD, Service, on_shards, sagas};
use serde_json::json;

on_shards!([postgres, mariadb]: the_manuals_grants_are_enough);

async fn the_manuals_grants_are_enough(engines: &[Engine]) {
    let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/operations.md")).unwrap();
    let heading = if engines[0] == Engine::Postgres { "-- PostgreSQL" } else { "-- MariaDB" };
    let grants = manual.split("```").find(|block| block.contains(heading)).unwrap().trim_start_matches("sql");
    let service = Service::start().await;
    let mut cluster =
        Cluster::prepare(&engines[..2], &format!("{}{}", bank::TABLES, webhook("hook", "t", &service))).await;
    for shard in 0..2 {
        let rows =
            Vec::from_iter((shard as i64..bank::ACCOUNTS).step_by(2).map(|id| format!("({id}, {})", bank::OPENING)));
        cluster.direct(shard, "CREATE TABLE accounts (id BIGINT PRIMARY KEY, balance BIGINT)").await;
        cluster.direct(shard, "CREATE TABLE ledger (account BIGINT, transfer VARCHAR(40), amount BIGINT)").await;
        cluster.direct(shard, &format!("INSERT INTO accounts VALUES {}", rows.join(", "))).await;
        let (database, user) = (Cluster::id(shard), format!("least{shard}"));
        cluster
            .direct(
                shard,
                &grants.replace("shardwright", &user).replace("shop", &database).replace("PASSWORD_HERE", PASSWORD),
            )
            .await;
        cluster.urls[shard] = cluster.urls[shard].replace("//app:", &format!("//{user}:"));
    }
    if is_oracles(engines[0]) {
        cluster.start().await;
        cluster.wait_for_log("grant it XA_RECOVER_ADMIN").await;
        cluster.direct(0, "GRANT XA_RECOVER_ADMIN ON *.* TO least0, least1").await;
        cluster.direct(0, "GRANT SELECT ON performance_schema.* TO least0, least1").await;
    }
    cluster.start_at("after-first-commit=crash").await;
    let mut crashed = transfer("crashed", 0, 1, 1);
    crashed["operations"].as_array_mut().unwrap().push(publish("t", 1, 1));
    assert!(cluster.api.try_transact(&crashed, Some("key")).await.is_none());
    cluster.start().await;
    service.wait_for("/hook", 1).await;
    cluster.api.post("/admin/health", "").await.ok();
    cluster.api.saga(json!([sagas::entry("saga", 2, -1), sagas::entry("saga", 3, 1)])).await.ok();
    assert_eq!(
        cluster
            .api
            .rows("SELECT sum(balance) > 0 AS x FROM accounts GROUP BY id % 2 ORDER BY 1")
            .await
            .as_array()
            .unwrap()
            .len(),
        2
    );
    assert!(cluster.run(&["table", "spread", "accounts"]).contains("15"));

    let [one, other] = [cluster.api.begin(json!({})).await, cluster.api.begin(json!({})).await];
    one.sql(&add(0, 0)).await.ok();
    other.sql(&add(1, 0)).await.ok();
    let waiting = one.launch(add(1, 0));
    other.sql(&add(0, 0)).await.refused(409, "conflict", "deadlock");
    waiting.await.unwrap().ok();
    one.end("rollback").await.ok();
    assert_eq!(bank::audit(&cluster).await, ["crashed", "saga"]);
    assert!(!cluster.log().contains("WARN"), "{}", cluster.log());
}
