//! Nodes that die, freeze or lose the log.

use crate::harness::Engine::{MariaDb, Postgres};
use crate::harness::events::{HURRY, handler, publish, webhook};
use crate::harness::open::{Open, add};
use crate::harness::sagas::{call, entry};
use crate::harness::traffic::Traffic;
use crate::harness::{Answer, Cut, Engine, Link, Nodes, Service, bank, eventually, guests, on_shards};
use crate::transactions::interactive::balances;
use rustix::process::Signal;
use serde_json::json;

on_shards!([postgres, mariadb]:
    another_node_finishes_what_a_dead_one_has_begun,
    a_frozen_node_does_no_harm_when_it_returns,
);

async fn another_node_finishes_what_a_dead_one_has_begun(engines: &[Engine]) {
    let mut nodes = Nodes::bank(engines, "").await;
    let points = [
        ("before-decision", 1, false),
        ("after-decision", 1, true),
        ("after-first-commit", 1, true),
        ("after-local-commit", 3, true),
    ];
    for (point, to, is_committed) in points {
        let request = bank::transfer(point, 0, to, 3);
        nodes[1].start_at(&format!("{point}=crash")).await;
        assert!(nodes[1].api.try_transact(&request, Some(point)).await.is_none());
        nodes.count_is(0, 2).await;
        assert_eq!(bank::audit(&nodes[0]).await.contains(&point.into()), is_committed, "{point}");
        nodes[2].api.try_transact(&request, Some(point)).await.unwrap().ok();
        assert!(bank::audit(&nodes[0]).await.contains(&point.into()));
    }
}

async fn a_frozen_node_does_no_harm_when_it_returns(engines: &[Engine]) {
    let mut nodes = Nodes::bank(engines, "").await;
    for (point, to, is_committed) in
        [("before-decision", 1, false), ("after-decision", 1, true), ("before-local-commit", 3, false)]
    {
        nodes[1].start_at(&format!("{point}=pause")).await;
        let open = nodes[1].api.begin(json!({})).await;
        open.sql(&add(5, 100)).await.ok();
        let sent = nodes[1].api.launch(bank::transfer(point, 0, to, 3), None);
        nodes[1].wait_for_log("failpoint").await;
        nodes[1].signal(Signal::STOP);

        // These need the frozen node's locks.
        nodes[0].api.transact(&bank::transfer(&format!("{point}-other"), 0, 5, 1)).await.ok();
        let elsewhere = Open { api: nodes[2].api.clone(), id: open.id.clone() };
        elsewhere.end("commit").await.refused(404, "not_found", "");
        nodes[1].signal(Signal::USR1);
        nodes[1].signal(Signal::CONT);
        let reply = sent.await.unwrap();
        assert!(
            reply
                .as_ref()
                .is_none_or(|reply| reply.body["state"] != if is_committed { "rolled_back" } else { "committed" }),
            "{reply:?}"
        );
        nodes.count_is(0, 3).await;
        nodes[1].api.transact(&bank::transfer(&format!("{point}-again"), 0, 1, 1)).await.ok();
        assert_eq!(bank::audit(&nodes[0]).await.contains(&point.into()), is_committed, "{point}");
    }
    eventually("the departed are forgotten", async || {
        nodes.in_log("SELECT id FROM shardwright_log_nodes").await.len() == 3
    })
    .await;
}

#[tokio::test]
#[ignore = "needs clang and database servers: use tests/run"]
async fn sagas_and_deliveries_pass_to_the_next_leader_and_apply_once() {
    let service = Service::start().await;
    let config = format!(
        "{HURRY}events.max_attempts = 100000\nsagas.max_attempts = 100000\nsagas.max_backoff = '100ms'\nplugins.h.tables = ['*']
        plugins.h.config.script = 'INSERT INTO effects VALUES ({{number}})'\nplugins.http.hosts = ['{}']\n{}{}", service.host, handler("h", "n"),
        webhook("w", "n", &service)
    );
    let mut nodes = Nodes::bank(&[Postgres, MariaDb], &config).await;
    nodes[2].api.schema("CREATE TABLE effects (n BIGINT)").await.ok();
    nodes[2].api.put_plugin("h", guests::handler().into()).await.ok();
    ["/w", "/wait"].into_iter().for_each(|path| service.answer(path, Answer::Status(503)));
    let mut sagas = Vec::new();
    for number in 0..30 {
        let (api, name) = (&nodes[number % 3].api, format!("s{number}"));
        sagas.push(
            api.start_saga(json!([entry(&name, 0, -1), call(&service, "wait", json!({})), entry(&name, 1, 1)])).await,
        );
        api.operations([publish("n", "key", json!({"number": number}))]).await.ok();
    }
    nodes[0].signal(Signal::STOP);
    nodes.count_is(2, 2).await;
    nodes[1].kill();
    nodes.count_is(2, 1).await;
    assert_eq!(nodes.leader(2).await, 2);
    nodes[0].signal(Signal::CONT);
    ["/w", "/wait"].into_iter().for_each(|path| service.answer(path, Answer::Status(200)));
    for id in &sagas {
        nodes[2].api.saga_once(id, "completed").await;
    }
    nodes.count_is(2, 2).await;
    for name in ["h", "w"] {
        nodes[0].api.drain(name).await;
        assert_eq!(nodes[0].api.subscription(name).await["dead_letters"], 0);
    }
    assert_eq!(nodes[0].api.rows("SELECT count(*), count(DISTINCT n) FROM effects").await, json!([[30, 30]]));
    assert_eq!(bank::audit(&nodes[0]).await.len(), 30);
    assert_eq!(nodes[0].api.get("/admin/status").await.ok()["unfinished_sagas"], 0);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_node_that_has_lost_the_log_refuses_work_and_says_why() {
    let mut nodes = Nodes::bank(&[Postgres; 2], "").await;
    let link = Link::before(nodes.log.port, &mut nodes.all[1].config).await;
    nodes[1].start_at("before-decision=pause").await;
    let sent = nodes[1].api.launch(bank::transfer("cut-off", 0, 1, 3), Some("key"));
    nodes[1].wait_for_log("failpoint").await;
    link.freeze(true);
    nodes[1].signal(Signal::USR1);
    let doubted = sent.await.unwrap().unwrap().refused(503, "in_doubt", "cannot use the log");
    assert_eq!((&doubted["state"], &doubted["error"]["retryable"]), (&json!("in_doubt"), &json!(true)));
    let api = &nodes[1].api;
    api.query("SELECT 1").await.refused(503, "log_unavailable", "cannot use the log at 127.0.0.1");
    assert!(api.problem("log_unavailable").await["summary"].as_str().unwrap().contains("no answer"));
    assert_eq!((api.get("/ready").await.body["log"].clone(), api.metric("ready").await), (json!(false), 0.0));

    nodes.count_is(0, 2).await;
    nodes[0].api.try_transact(&bank::transfer("cut-off", 0, 1, 3), Some("key")).await.unwrap().ok();
    link.freeze(false);
    nodes.count_is(0, 3).await;
    assert_eq!(balances(&nodes[1].api, &[0, 1]).await, [997, 1003]);
    assert_eq!(bank::audit(&nodes[0]).await, ["cut-off"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_decision_whose_answer_is_lost_is_written_once_and_honoured() {
    let mut nodes = Nodes::bank(&[Postgres; 2], "log.node_timeout = '60s'").await;
    let link = Link::before(nodes.log.port, &mut nodes.all[1].config).await;
    nodes[1].start().await;
    for (name, cut) in [("request", Cut::LoseRequest), ("answer", Cut::LoseAnswer)] {
        link.cut_at("decision/a/2", cut);
        nodes[1].api.transact(&bank::transfer(name, 0, 1, 3)).await.ok();
        assert!(link.has_cut());
    }
    assert_eq!(bank::audit(&nodes[0]).await, ["answer", "request"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn all_nodes_stop_for_good_if_the_log_has_lost_writes() {
    let mut nodes = Nodes::bank(&[Postgres; 2], "").await;
    nodes.in_log("UPDATE shardwright_log_nodes SET written = written - 2 WHERE id = 2").await;
    assert!(nodes[1].api.try_transact(&bank::transfer("lost", 0, 1, 3), None).await.is_none());
    assert!(!nodes[1].exit_status().await.success());
    assert!(nodes[1].log().contains("has lost writes"));
    nodes[1].run_failing(&["serve"], "has lost writes");
    nodes[0].wait_for_log("has lost writes").await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn others_finish_a_branch_whose_node_cannot_reach_its_shard() {
    let mut nodes = Nodes::bank(&[Postgres; 2], "").await;
    let port = nodes[0].server(1).port;
    let link = Link::before(port, &mut nodes.all[1].urls[1]).await;
    nodes[1].start_at("after-decision=pause").await;
    let sent = nodes[1].api.launch(bank::transfer("cut-off", 0, 1, 3), None);
    nodes[1].wait_for_log("failpoint").await;
    link.refuse_new(true);
    link.keep_cutting("COMMIT PREPARED", Cut::LoseRequest);
    nodes[1].signal(Signal::USR1);
    assert_eq!(sent.await.unwrap().unwrap().body["pending_shards"], json!(["b"]));
    let sql = "SELECT balance FROM accounts WHERE id IN (0, 1) ORDER BY id";
    eventually("it is whole", async || nodes[0].api.query(sql).await.body["rows"] == json!([[997], [1003]])).await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_dead_nodes_last_commit_is_found_behind_many_markers_of_a_living_one() {
    let mut nodes = Nodes::bank(&[Postgres; 2], "").await;
    nodes[0].settle().await;
    nodes[2].start_at("before-marker-delete=pause").await;
    let earlier = nodes[2].api.transact(&bank::transfer("earlier", 0, 2, 1)).await.ok();
    let id = earlier["id"].as_str().unwrap();
    let copies = format!(
        "INSERT INTO shardwright_commits (log_id, slot, txn, kind) SELECT log_id, lpad(n::text, 64, '0'), txn, kind \
         FROM shardwright_commits, generate_series(1, 12000) n WHERE txn = '{id}' RETURNING 1"
    );
    assert_eq!(nodes[0].direct(0, &copies).await.len(), 12000);
    nodes[1].start_at("after-local-commit=crash").await;
    assert!(nodes[1].api.try_transact(&bank::transfer("last", 0, 2, 1), None).await.is_none());
    let ids = format!("SELECT txn FROM shardwright_commits WHERE txn <> '{id}' ORDER BY slot DESC LIMIT 1");
    let last = nodes[0].direct(0, &ids).await.remove(0);
    eventually("it is known", async || nodes[0].api.state_of(&json!(last)).await == "committed").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs database servers: use tests/run"]
async fn three_nodes_under_load_survive_kills_freezes_a_restart_of_the_log_and_a_rolling_restart() {
    let mut nodes = Nodes::bank(&[Postgres, MariaDb, Postgres], "").await;
    let traffic = Traffic::start(nodes.apis());
    for node in [1, 0] {
        traffic.goes_on(40).await;
        nodes[node].kill();
        nodes.count_is(2, 2).await;
        traffic.goes_on(20).await;
        nodes[node].start().await;
    }
    for node in [2, 0] {
        traffic.goes_on(40).await;
        nodes[node].signal(Signal::STOP);
        nodes.count_is(1, 2).await;
        traffic.goes_on(10).await;
        nodes[node].signal(Signal::CONT);
        nodes.count_is(1, 3).await;
    }
    for _ in 0..2 {
        traffic.goes_on(40).await;
        nodes.log.kill();
        nodes[0].api.problem("log_unavailable").await;
        nodes.log.start().await;
    }
    for node in 0..3 {
        traffic.goes_on(40).await;
        nodes[node].restart().await;
    }
    traffic.goes_on(40).await;
    traffic.finish(&nodes[0]).await;
    nodes[2].api.all_clear().await;
    let left = "SELECT key FROM shardwright_log WHERE key ~ '^(decision|deferred|doubt)/' UNION ALL SELECT name FROM shardwright_log_locks";
    eventually("the log has nothing unfinished", async || nodes.in_log(left).await.is_empty()).await;
}
