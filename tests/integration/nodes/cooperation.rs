//! Every promise holds across nodes.

use crate::harness::Engine::{MariaDb, Postgres};
use crate::harness::events::{HURRY, webhook};
use crate::harness::open::{Open, add};
use crate::harness::sagas::{call, entry};
use crate::harness::traffic::Traffic;
use crate::harness::{Answer, Cut, Engine, Link, Nodes, Service, bank, eventually, on_shards, wasm};
use crate::transactions::interactive::balances;
use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

on_shards!([postgres, mariadb]:
    a_key_sent_to_all_nodes_at_once_applies_once,
    reads_on_any_node_are_whole,
    a_deadlock_between_nodes_is_broken,
);

/// On a busy test machine, a healthy node can be slow to show that it lives.
const PATIENT: &str = "log.node_timeout = '60s'\n";

async fn a_key_sent_to_all_nodes_at_once_applies_once(engines: &[Engine]) {
    let nodes = Nodes::bank(engines, PATIENT).await;
    let apis = nodes.apis();
    for round in 0..20 {
        let name = format!("t{round}");
        // Every other one stays within a shard.
        let request = bank::transfer(&name, round, round + 2 + round % 2, 1);
        let replies = join_all(apis.iter().map(|api| api.try_transact(&request, Some(&name)))).await;
        let ids = Vec::from_iter(replies.into_iter().map(|reply| reply.unwrap().ok()["id"].take()));
        assert!(ids.iter().all(|id| *id == ids[0]), "{ids:?}");
        assert_eq!(apis[round as usize % 3].state_of(&ids[0]).await, "committed");

        // No shard could tell that these have one key.
        let (key, different) =
            (format!("d{round}"), [0, 1, 2].map(|node| json!({"operations": [{"sql": add(node, 0)}]})));
        let replies = join_all(apis.iter().zip(&different).map(|(api, body)| api.try_transact(body, Some(&key)))).await;
        let mut statuses = Vec::from_iter(replies.into_iter().map(|reply| reply.unwrap().status));
        statuses.sort();
        assert_eq!(statuses, [200, 422, 422]);

        let name = format!("s{round}");
        let saga = json!({"type": "test", "steps": [entry(&name, 1, -2), entry(&name, 2, 2)]});
        let replies = join_all(apis.iter().map(|api| api.try_saga(&saga, &name))).await;
        let ids = Vec::from_iter(replies.into_iter().map(|reply| reply.unwrap().ok()["id"].take()));
        assert!(ids.iter().all(|id| *id == ids[0]), "{ids:?}");
    }
    assert_eq!(bank::audit(&nodes[0]).await.len(), 40);
}

async fn reads_on_any_node_are_whole(engines: &[Engine]) {
    let nodes = Nodes::bank(engines, PATIENT).await;
    let traffic = Traffic::start(nodes.apis());
    for way in 0..120 {
        assert_eq!(
            crate::transactions::whole_reads::read(&nodes[way % 3].api, way).await,
            bank::ACCOUNTS * bank::OPENING,
            "way {way}"
        );
    }
    traffic.goes_on(50).await;
    traffic.finish(&nodes[0]).await;
}

async fn a_deadlock_between_nodes_is_broken(engines: &[Engine]) {
    let nodes = Nodes::bank(engines, PATIENT).await;
    for accounts in [&[0, 1][..], &[6, 7, 8]] {
        let mut opens = Vec::new();
        for node in &nodes.all[..accounts.len()] {
            opens.push(node.api.begin(json!({})).await);
        }
        crate::transactions::deadlocks::ring(&opens, accounts).await;
    }
    assert_eq!(balances(&nodes[2].api, &[0, 1, 6, 7, 8]).await, [999, 1001, 999, 1000, 1001]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_read_waits_for_another_nodes_commit_that_is_half_done() {
    let mut nodes = Nodes::bank(&[Postgres; 2], PATIENT).await;
    nodes[1].start_at("after-first-commit=pause").await;
    let commit = nodes[1].api.launch(bank::transfer("half", 0, 1, 5), None);
    nodes[1].wait_for_log("failpoint").await;
    let read = json!({"sql": "SELECT sum(balance) FROM accounts", "timeout_ms": 700});
    nodes[2].api.post("/v1/query", &read).await.refused(503, "timeout", "");
    nodes[0].api.transact(&bank::transfer("other", 2, 3, 1)).await.ok();
    nodes[1].signal(Signal::USR1);
    commit.await.unwrap().unwrap().ok();
    assert_eq!(balances(&nodes[2].api, &[0, 1]).await, [995, 1005]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn no_node_reads_a_shard_that_lacks_an_acknowledged_commit() {
    let mut nodes = Nodes::bank(&[Postgres; 2], PATIENT).await;
    let (port, mut links) = (nodes[0].server(1).port, Vec::new());
    for node in 0..3 {
        links.push(Link::before(port, &mut nodes[node].urls[1]).await);
        nodes[node].start().await;
        links[node].keep_cutting("COMMIT PREPARED", Cut::LoseRequest);
    }
    assert_eq!(nodes[0].api.transact(&bank::transfer("late", 0, 1, 5)).await.ok()["pending_shards"], json!(["b"]));
    let read = "SELECT balance FROM accounts WHERE id = 1";
    nodes[1].api.query(read).await.refused(503, "shard_unavailable", "");
    // The transaction's own node stays cut off.
    links[1].cut_at("nothing", Cut::LoseRequest);
    assert_eq!(nodes[1].api.rows(read).await, json!([[1005]]));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_write_on_one_node_never_misses_a_row_that_another_moves() {
    let nodes = Nodes::bank(&[Postgres; 2], PATIENT).await;
    nodes[0].api.sql("INSERT INTO ledger VALUES (1, 'x', 0)", json!([])).await.ok();
    let mover = nodes[1].api.begin(json!({})).await;
    mover.sql("UPDATE ledger SET account = 0 WHERE account = 1").await.ok();
    let update = json!({"operations": [{"sql": "UPDATE ledger SET amount = 7 WHERE transfer = 'x'"}]});
    let update = nodes[2].api.launch(update, None);
    let waits = async || nodes[0].direct(0, "SELECT 1 FROM pg_locks WHERE NOT granted").await;
    eventually("the update waits for the row", async || !waits().await.is_empty()).await;
    mover.end("commit").await.ok();
    update.await.unwrap().unwrap().ok();
    assert_eq!(nodes[0].api.rows("SELECT account, amount FROM ledger").await, json!([[0, 7]]));
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn calls_on_a_transaction_or_a_saga_reach_its_node_from_any() {
    let service = Service::start().await;
    let nodes = Nodes::bank(&[Postgres, MariaDb], &format!("{PATIENT}plugins.http.hosts = ['{}']", service.host)).await;
    let open = nodes[1].api.begin(json!({})).await;
    let through = |node: usize| Open { api: nodes[node].api.clone(), id: open.id.clone() };
    through(0).sql(&add(0, -5)).await.ok();
    through(2).sql(&add(1, 5)).await.ok();
    assert_eq!((through(0).balance(1).await, nodes[2].api.state_of(&open.id).await), (1005, json!("active")));
    assert_eq!(nodes[0].api.items("transactions?state=active").await[0]["id"], open.id);
    assert_eq!(nodes[2].api.get("/admin/status").await.ok()["active_transactions"], 1);
    through(2).end("commit").await.ok();
    assert_eq!(balances(&nodes[0].api, &[0, 1]).await, [995, 1005]);

    let aborted = nodes[1].api.begin(json!({})).await;
    assert_eq!(nodes[2].api.abort(&aborted.id).await.ok()["state"], "rolled_back");

    service.answer("/wait", Answer::Status(503));
    let id = nodes[1].api.start_saga(json!([entry("undone", 3, 1), call(&service, "wait", json!({}))])).await;
    service.wait_for("/wait", 1).await;
    nodes[2].api.steer(&id, "cancel", json!({"reason": "test"})).await.ok();
    nodes[0].api.saga_once(&id, "compensated").await;
    assert_eq!(nodes[0].api.items("audit?action=cancel_saga").await.len(), 1);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn events_from_every_node_are_delivered_once_and_in_order() {
    let service = Service::start().await;
    let nodes = Nodes::bank(&[Postgres, MariaDb], &format!("{PATIENT}{HURRY}{}", webhook("w", "n", &service))).await;
    for number in 0..30 {
        nodes[number % 3].api.publish("n", "key", number).await;
    }
    nodes[2].api.drain("w").await;
    assert_eq!(service.take_payloads(), json!(Vec::from_iter(0..30)));
    nodes[1].api.post("/admin/subscriptions/w/pause", "").await.ok();
    assert_eq!(nodes[2].api.problem("subscription_paused").await["subject"], "w");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_plugin_reaches_every_node_from_an_upload_or_a_folder() {
    let config = format!("{PATIENT}tables.t = {{ key = 'id', strategy = 'own' }}");
    let mut nodes = Nodes::bank(&[Postgres; 2], &config).await;
    let (first, second) = (wasm::strategy('a', ""), wasm::strategy('b', ""));
    let digest = async |nodes: &Nodes, node: usize| nodes[node].api.listed("plugins", "own").await["digest"].clone();
    nodes[1].api.put_plugin("own", first.clone()).await.ok();
    for node in 0..3 {
        assert_eq!(digest(&nodes, node).await, wasm::digest(&first));
    }
    nodes[2].api.schema("CREATE TABLE t (id BIGINT)").await.ok();
    nodes[0].api.sql("INSERT INTO t VALUES (1)", json!([])).await.ok();

    std::fs::write(nodes[2].path("plugins/own.wasm"), &second).unwrap();
    eventually("the file has reached another node", async || digest(&nodes, 0).await == wasm::digest(&second)).await;
    std::fs::write(nodes[2].path("plugins/bad.wasm"), "no plugin").unwrap();
    assert_eq!(nodes[2].api.problem("plugin_failed").await["subject"], "bad");
    assert!(nodes[0].api.listed("plugins", "bad").await.is_null());

    // A new node has neither version, and its folder's old file does not come back.
    nodes[1].kill();
    std::fs::remove_dir_all(nodes[1].path("data/mirror")).unwrap();
    std::fs::write(nodes[1].path("plugins/own.wasm"), &first).unwrap();
    nodes[1].start().await;
    assert_eq!(digest(&nodes, 1).await, wasm::digest(&second));
    assert_eq!(nodes[1].api.rows("SELECT id FROM t WHERE id = 1").await, json!([[1]]));

    nodes[0].api.delete_plugin("own").await.ok();
    assert_eq!(nodes[2].api.listed("plugins", "own").await["state"], "retained");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn what_an_operator_does_on_one_node_holds_on_all() {
    let nodes = Nodes::bank(&[Postgres; 2], PATIENT).await;
    let open = nodes[2].api.begin(json!({"shards": ["b"]})).await;
    assert_eq!(nodes[0].api.post("/admin/shards/b/drain", "").await.ok()["state"], "draining");
    nodes[1].api.query("SELECT balance FROM accounts WHERE id = 1").await.refused(503, "shard_unavailable", "drained");
    open.end("rollback").await.ok();
    nodes[1].api.post("/admin/shards/b/resume", "").await.ok();

    assert_eq!(nodes[2].api.rows("SELECT * FROM accounts WHERE id = 1").await, json!([[1, 1000]]));
    nodes[0].api.schema("ALTER TABLE accounts ADD COLUMN note TEXT").await.ok();
    assert_eq!(nodes[2].api.rows("SELECT * FROM accounts WHERE id = 1").await, json!([[1, 1000, null]]));
    assert!(nodes[1].run(&["nodes"]).contains("leader"));

    let token = nodes[1].api.post("/admin/token/rotate", "").await.ok()["token"].take();
    for node in &nodes.all {
        assert_eq!(node.api.get("/admin/status").await.status, 401);
        node.api.with_token(token.as_str().unwrap()).get("/admin/status").await.ok();
        node.run(&["health"]);
    }
}
