//! Events under load, while the server, the receiver, NATS and a database are killed.

use crate::harness::events::{bank_with_handler, handler, publish, webhook};
use crate::harness::{Answer, Api, Engine, Nats, Service, bank, eventually};
use parking_lot::Mutex;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

const WRITERS: i64 = 4;

/// Each writer has one account, and numbers its transfers. Every fifth rolls back.
async fn write(api: Arc<Mutex<Option<Api>>>, writer: i64, answered: Arc<Mutex<usize>>) {
    for number in 0..100_000 {
        let Some(api) = api.lock().clone() else { return };
        let amount = if number % 5 == 4 { 1 << 40 } else { 0 };
        let mut transfer = bank::transfer(&format!("{writer}-{number}"), writer, 10 + number % 20, amount);
        transfer["operations"].as_array_mut().unwrap().insert(0, publish("moved", writer, json!({"number": number})));
        match api.try_transact(&transfer, None).await {
            Some(_) => *answered.lock() += 1,
            None => tokio::time::sleep(std::time::Duration::from_millis(20)).await,
        }
    }
}

/// The transfers' names, each at its first arrival, which must be in its writer's order.
fn arrivals(events: &[Value]) -> BTreeSet<String> {
    let (mut seen, mut last) = (BTreeSet::new(), BTreeMap::new());
    for event in events {
        let (writer, number) = (event["partitionkey"].as_str().unwrap(), event["data"]["number"].as_i64().unwrap());
        if seen.insert(format!("{writer}-{number}")) {
            assert!(last.insert(writer, number) < Some(number), "{writer}-{number} has come too late");
        }
    }
    seen
}

#[tokio::test]
#[ignore = "needs clang, nats-server and database servers: use tests/run"]
async fn every_committed_event_arrives_no_other_does_and_effects_apply_once() {
    let (mut nats, service) = (Nats::new().await, Service::start().await);
    nats.add_stream("MOVES", "moved").await;
    let config = format!(
        "events.max_attempts = 1000000\ntables.effects = {{ key = 'n', strategy = 'modulo' }}
        plugins.h.config.script = \"INSERT INTO effects VALUES ({{number}}, '{{key}}-{{number}}')\"
        {}{}timeout = '1s'\n[[subscriptions]]\nname = 'n'\ntopic = 'moved'\nnats = '{}'\ntimeout = '1s'",
        handler("h", "moved"),
        webhook("w", "moved", &service),
        nats.url()
    );
    let mut cluster = bank_with_handler(&[Engine::Postgres, Engine::MariaDb, Engine::Sqlite], &config).await;
    cluster.api.schema("CREATE TABLE effects (n BIGINT NOT NULL, name VARCHAR(40) NOT NULL)").await.ok();
    let (api, answered) = (Arc::new(Mutex::new(Some(cluster.api.clone()))), Arc::new(Mutex::new(0)));
    let writers = Vec::from_iter((0..WRITERS).map(|writer| tokio::spawn(write(api.clone(), writer, answered.clone()))));
    let work = async |count: usize| {
        let enough = *answered.lock() + count;
        eventually("the writers go on", async || *answered.lock() >= enough).await;
    };
    for round in 0..12 {
        work(40 + 7 * round).await;
        match round % 4 {
            0 => service.answer("/w", Answer::Hang),
            1 => nats.kill(),
            2 => cluster.server(round / 4 % 2).kill(),
            _ => {}
        }
        work(if round % 4 == 2 { 4 } else { 30 }).await;
        cluster.kill();
        match round % 4 {
            1 => nats.start().await,
            2 => cluster.server(round / 4 % 2).start().await,
            _ => service.answer("/w", Answer::Status(200)),
        }
        cluster.start().await;
        *api.lock() = Some(cluster.api.clone());
    }
    nats.start().await;
    work(50).await;
    *api.lock() = None;
    futures_util::future::try_join_all(writers).await.unwrap();

    let committed = BTreeSet::from_iter(bank::audit(&cluster).await);
    for name in ["h", "w", "n"] {
        cluster.api.drain(name).await;
    }
    assert!(committed.len() > 500, "only {} transfers have committed", committed.len());
    assert_eq!(arrivals(&service.take_events()), committed);
    let stored = Vec::from_iter(
        nats.messages("MOVES").await.iter().map(|message| serde_json::from_slice(&message.payload).unwrap()),
    );
    assert_eq!((arrivals(&stored), stored.len()), (committed.clone(), committed.len()));
    let mut effects = cluster.on_every_shard("SELECT name FROM effects").await.concat();
    effects.sort();
    assert_eq!(effects, Vec::from_iter(committed));
}
