//! From one server to several.

use crate::harness::Engine::{Postgres, Sqlite};
use crate::harness::events::{HURRY, webhook};
use crate::harness::operating::http_client;
use crate::harness::sagas::{call, entry};
use crate::harness::{Answer, Cluster, Nodes, Service, bank, wasm};
use serde_json::json;

#[tokio::test]
async fn a_bad_log_section_is_refused_with_its_cause() {
    let mut cluster = Cluster::prepare(&[Sqlite], "log.url = 'postgres://app:hidden@127.0.0.1:1/log'").await;
    cluster.run_failing(&["serve"], "shard `a` is a SQLite file");
    cluster.urls[0] = "postgres://127.0.0.1:1/a".into();
    cluster.run_failing(&["serve"], "cannot join the log at 127.0.0.1:1/log");
    cluster.run_failing(&["log", "move"], "has no log to move");
    assert!(!cluster.cli(&["check"]).1.contains("hidden"));
    cluster.config += "\nlog.node_timeout = '5ms'";
    cluster.run_failing(&["serve"], "from 1 s to 10 min");
    cluster.config = "log.url = 'mysql://127.0.0.1:1/log'".into();
    cluster.run_failing(&["serve"], "starts with postgres://");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_moved_log_keeps_its_decisions_keys_sagas_placements_and_events() {
    let service = Service::start().await;
    ["/w", "/wait"].into_iter().for_each(|path| service.answer(path, Answer::Status(503)));
    let config = format!(
        "{HURRY}events.max_attempts = 100000\nsagas.max_attempts = 100000\nsagas.max_backoff = '100ms'
        tables.t = {{ key = 'id', strategy = 'own' }}\nplugins.http.hosts = ['{}']\n{}",
        service.host,
        webhook("w", "n", &service)
    );
    let mut lone = bank::open(&[Postgres; 2], &config).await;
    lone.api.put_plugin("own", wasm::strategy('b', "")).await.ok();
    lone.api.schema("CREATE TABLE t (id BIGINT)").await.ok();
    lone.api.sql("INSERT INTO t VALUES (1)", json!([])).await.ok();
    lone.api.put_plugin("own", wasm::strategy('a', "")).await.ok();
    lone.api.publish("n", "key", 7).await;
    let saga = lone
        .api
        .start_saga(json!([entry("saga", 2, -1), call(&service, "wait", json!({})), entry("saga", 3, 1)]))
        .await;
    service.wait_for("/wait", 1).await;
    let (request, token, alone) = (bank::transfer("decided", 0, 1, 3), lone.api.token.clone(), lone.config.clone());
    lone.start_at("after-decision=crash").await;
    assert!(lone.api.try_transact(&request, Some("key")).await.is_none());

    let mut nodes = Nodes::around(lone, 2).await;
    nodes[0].run_failing(&["serve"], "run `shardwright log move`");
    assert!(nodes[0].run(&["log", "move"]).contains("Moved"));
    assert!(nodes[0].run(&["log", "move"]).contains("already"));
    let shared = std::mem::replace(&mut nodes[0].config, alone);
    nodes[0].run_failing(&["serve"], "has been moved to 127.0.0.1");
    nodes[0].config = shared;
    nodes.start().await;
    nodes[1].run(&["check"]);
    assert_eq!(nodes[1].api.token, token);

    service.take();
    ["/w", "/wait"].into_iter().for_each(|path| service.answer(path, Answer::Status(200)));
    nodes[1].api.saga_once(&saga, "completed").await;
    nodes[1].api.drain("w").await;
    assert!(service.take_paths().contains("/w"));
    nodes[1].api.try_transact(&request, Some("key")).await.unwrap().ok();
    assert_eq!(bank::audit(&nodes[0]).await, ["decided", "saga"]);
    assert_eq!(nodes[1].api.rows("SELECT id FROM t WHERE id = 1").await, json!([[1]]));
    assert_eq!(nodes[1].api.listed("tables", "t").await["state"], "pending");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_node_serves_no_other_log_than_its_own() {
    let mut nodes = Nodes::around(Cluster::prepare(&[Postgres], "").await, 1).await;
    nodes.start().await;
    nodes[0].run_failing(&["serve"], "a data folder of its own");
    nodes[0].kill();
    let config = std::mem::take(&mut nodes[0].config);
    nodes[0].run_failing(&["serve"], "put [log] back");
    nodes.in_log("CREATE DATABASE other").await;
    nodes[0].config = config.replace("/postgres'", "/other'");
    nodes[0].run_failing(&["serve"], "does not hold the log that this node had before");
    nodes.in_log("UPDATE shardwright_log_state SET format = 2").await;
    nodes[0].config = config;
    nodes[0].run_failing(&["serve"], "newer release");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn the_port_for_nodes_has_tls_and_takes_no_token() {
    let config = "tls = { cert = 'cert.pem', key = 'key.pem' }\ntables.t = { key = 'id', strategy = 'hash' }";
    let mut nodes = Nodes::around(Cluster::prepare(&[Postgres; 2], config).await, 2).await;
    let clients = Vec::from_iter(nodes.all.iter().map(|node| crate::access::tls::write_certificate(node, "127.0.0.1")));
    nodes.start().await;
    std::fs::write(nodes[0].path("schema.sql"), "CREATE TABLE t (id BIGINT)").unwrap();
    nodes[0].run(&["schema", "apply", "schema.sql"]);
    nodes[1].run(&["sql", "SELECT count(*) FROM t"]);
    let listed: serde_json::Value = serde_json::from_str(&nodes[0].run(&["--json", "nodes"])).unwrap();
    let address = listed["nodes"][1]["peer_address"].as_str().unwrap();
    let refused =
        clients[1].get(format!("https://{address}/admin/status")).bearer_auth(&nodes[1].api.token).send().await;
    assert_eq!(refused.unwrap().status(), 401);
    assert!(http_client([]).get(format!("http://{address}/health")).send().await.is_err());
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_node_that_the_others_cannot_reach_does_not_start() {
    let mut nodes = Nodes::around(Cluster::prepare(&[Postgres; 2], "").await, 2).await;
    nodes[0].start().await;
    let closed = format!("127.0.0.1:{}", crate::harness::database::free_port());
    nodes[1].config.insert_str(0, &format!("log.peer_address = '{closed}'\n"));
    nodes[1].run_failing(&["serve"], &format!("cannot reach the new node at {closed}"));
    nodes.count_is(0, 1).await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_forwarded_path_means_the_same_on_the_other_node() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let mut nodes = Nodes::around(Cluster::prepare(&[Postgres], "").await, 2).await;
    nodes.start().await;
    for name in [r"..\status", "..", "%2e%2E", r"..\..\peer"] {
        // An HTTP client would tidy the path.
        let (mut stream, mut reply) = (tokio::net::TcpStream::connect(&nodes[1].listen).await.unwrap(), String::new());
        let (host, token) = (&nodes[1].listen, &nodes[1].api.token);
        let request = format!(
            "GET /admin/subscriptions/{name} HTTP/1.1\r\nhost: {host}\r\nauthorization: Bearer {token}\r\nconnection: close\r\n\r\n"
        );
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.read_to_string(&mut reply).await.unwrap();
        assert!(
            reply.starts_with("HTTP/1.1 404") && (reply.contains("subscription") || reply.contains("is named")),
            "{reply}"
        );
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn an_expelled_node_starts_the_program_that_has_replaced_its_own() {
    let mut nodes = Nodes::around(Cluster::prepare(&[Postgres], "").await, 2).await;
    nodes.start().await;
    let (built, folder) =
        (env!("CARGO_BIN_EXE_shardwright"), tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
    let program = folder.path().join("shardwright");
    std::fs::hard_link(built, &program).unwrap();
    let mut command = std::process::Command::new(&program);
    command.current_dir(nodes[1].path("")).arg("serve");
    nodes[1].start_with(&mut command).await;
    std::fs::remove_file(&program).unwrap();
    std::fs::hard_link(built, &program).unwrap();
    nodes.in_log("UPDATE shardwright_log_nodes SET is_member = false WHERE id = 3").await;
    nodes[1].wait_for_log("this is node 4").await;
    nodes.count_is(0, 2).await;
}
