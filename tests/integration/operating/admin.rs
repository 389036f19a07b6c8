//! Timelines, aborts, drains, recovery on demand, listings and the audit list.

use crate::harness::bank::{self, transfer};
use crate::harness::events::column;
use crate::harness::open::add;
use crate::harness::operating::{IMPATIENT, TOKENS};
use crate::harness::{Answer, Cluster, Cut, Engine, Link, Service, eventually, on_shards, sagas};
use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::{Value, json};

const SQLITE: &[Engine] = &[Engine::Sqlite; 3];

/// Shards answer in any order, so each phase is sorted.
fn story(transaction: &Value) -> String {
    let mut moments = transaction["timeline"].as_array().unwrap().clone();
    assert!(moments.is_sorted_by_key(|moment| moment["after_ms"].as_f64()), "{transaction}");
    moments
        .chunk_by_mut(|one, other| one["event"] == other["event"])
        .for_each(|phase| phase.sort_by_key(|moment| moment["shard"].to_string()));
    let words = |moment: &Value| {
        format!(
            "{}{}",
            moment["event"].as_str().unwrap(),
            moment["shard"].as_str().map(|shard| format!(":{shard}")).unwrap_or_default()
        )
    };
    Vec::from_iter(moments.iter().map(words)).join(" ")
}

on_shards!([sqlite, mixed]: a_timeline_has_each_shards_vote_and_outlasts_a_restart);
on_shards!([sqlite, postgres, mariadb]: an_operator_finds_the_blocker_and_aborts_it);

async fn a_timeline_has_each_shards_vote_and_outlasts_a_restart(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let mut ids = Vec::new();
    for (to, amount) in [(1, 5), (3, 5), (1, 5000)] {
        ids.push(cluster.api.transact(&transfer("t", 0, to, amount)).await.body["id"].take());
    }
    cluster.restart().await;
    let whole = cluster.api.inspect(&ids[0]).await;
    assert_eq!(story(&whole), "began executed prepared:a prepared:b decided committed:a committed:b");
    assert_eq!((&whole["votes"], &whole["can_abort"]), (&json!({"a": "prepared", "b": "prepared"}), &json!(false)));
    assert_eq!(story(&cluster.api.inspect(&ids[1]).await), "began executed committed:a");
    assert_eq!(story(&cluster.api.inspect(&ids[2]).await), "began failed rolled_back:a rolled_back:b");
    assert!(cluster.run(&["tx", "show", ids[0].as_str().unwrap()]).contains("votes: a prepared, b prepared"));

    cluster.start_at("after-decision=crash").await;
    cluster.api.try_transact(&transfer("crashed", 0, 1, 1), None).await;
    cluster.start().await;
    cluster.settle().await;
    let crashed = cluster.api.inspect(&cluster.api.items("transactions?name=crashed").await[0]["id"]).await;
    assert_eq!(story(&crashed), "began executed prepared:a prepared:b decided recovered:a recovered:b");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_no_vote_and_a_stuck_decision_show_and_recovery_runs_on_demand() {
    let mut cluster = bank::open(&[Engine::Postgres, Engine::Sqlite], IMPATIENT).await;
    let link = Link::insert(&mut cluster, 0).await;
    link.cut_at("PREPARE TRANSACTION", Cut::LoseRequest);
    cluster.api.transact(&transfer("twice", 0, 1, 1)).await.ok();
    let refused = cluster.api.items("transactions?name=twice&state=rolled_back").await.remove(0);
    let refused = cluster.api.inspect(&refused["id"]).await;
    assert!(
        story(&refused).contains("refused:a") && refused["votes"] == json!({"a": "abort", "b": "prepared"}),
        "{refused}"
    );

    link.keep_cutting("COMMIT PREPARED", Cut::LoseRequest);
    let id = cluster.api.transact(&transfer("stuck", 0, 1, 1)).await.ok()["id"].take();
    assert_eq!(cluster.api.problem("unfinished_decision").await["subject"], "a");
    assert_eq!(column(&json!(cluster.api.items("transactions?pending=true").await), "/id"), json!([id]));
    assert!(cluster.api.metric(r#"oldest_unfinished_decision_age_seconds{shard="a"}"#).await >= 0.1);
    cluster.api.abort(&id).await.refused(400, "wrong_state", "it has committed");
    let branch = cluster.api.items("branches").await.remove(0);
    assert_eq!((&branch["owner"], &branch["orphan"]), (&json!("this_log"), &Value::Null));
    let own = format!(
        "{}:{}",
        cluster.api.get("/admin/status").await.ok()["log_id"].as_str().unwrap(),
        &id.as_str().unwrap()["XS-stuck-".len()..]
    );
    let forced = cluster
        .api
        .post(&format!("/admin/orphans/{own}/resolve"), json!({"outcome": "rollback", "reason": "no"}))
        .await;
    assert!(forced.status == 404 || forced.status == 503, "{forced:?}");

    // From here on, only a request starts a sweep.
    cluster.write_config();
    cluster.stop_clean_ups();
    cluster.reload().await.ok();
    assert_eq!(
        cluster.api.post("/admin/recover", json!({"shard": "a"})).await.ok()["shards"][0]["pending_transactions"],
        1
    );
    link.cut_at("no such statement", Cut::LoseRequest);
    let recovered = cluster.api.post("/admin/recover", "").await.ok();
    assert_eq!(column(&recovered["shards"], "/pending_transactions"), json!([0, 0]));
    let told = story(&cluster.api.inspect(&id).await);
    assert!(told.contains("deferred:a") && told.ends_with("recovered:a"), "{told}");
    assert_eq!(cluster.api.rows("SELECT balance FROM accounts WHERE id = 0").await, json!([[998]]));
}

async fn an_operator_finds_the_blocker_and_aborts_it(engines: &[Engine]) {
    let cluster = bank::open(engines, IMPATIENT).await;
    let blocker = cluster.api.begin(json!({"name": "blocker"})).await;
    blocker.sql(&add(1, 500)).await.ok();
    let (victim, patient) =
        (cluster.api.launch(transfer("victim", 0, 1, 1), None), cluster.api.launch(transfer("patient", 1, 2, 1), None));
    cluster.api.wait_for_active(3).await;
    assert_eq!(cluster.api.problem("long_transaction").await["subject"], blocker.id);
    let id = cluster.api.items("transactions?name=victim").await[0]["id"].take();
    let is_blamed = async || {
        cluster.api.inspect(&id).await["branches"].to_string().contains("XS-blocker-")
            || cluster.api.inspect(&id).await["branches"].to_string().contains("XS-patient-")
    };
    eventually("the blocker shows", is_blamed).await;
    assert_eq!(column(&cluster.api.inspect(&blocker.id).await["branches"], "/state"), json!(["idle"]));

    assert_eq!(cluster.api.abort(&id).await.ok()["state"], "rolled_back");
    let refusal = victim.await.unwrap().unwrap().refused(409, "cancelled", "an operator aborted it");
    assert_eq!(refusal["error"]["retryable"], false);
    assert!(
        cluster.run(&["tx", "abort", blocker.id.as_str().unwrap(), "--reason", "it blocks"]).contains("is rolled_back")
    );
    patient.await.unwrap().unwrap().ok();
    blocker.end("commit").await.refused(409, "cancelled", "an operator aborted it");
    assert_eq!(bank::audit(&cluster).await, ["patient"]);
    cluster.api.all_clear().await;
}

#[tokio::test]
async fn an_abort_is_refused_from_the_first_prepare_on() {
    let mut cluster = bank::open(SQLITE, "").await;
    let points = ["after-decision", "after-first-commit", "before-decision", "before-prepare"];
    for point in points {
        cluster.start_at(&format!("{point}=pause")).await;
        let request = cluster.api.launch(transfer(point, 0, 1, 1), None);
        cluster.wait_for_log("paused at failpoint").await;
        let id = cluster.api.items(&format!("transactions?name={point}")).await[0]["id"].take();
        cluster.api.abort(&id).await.refused(400, "wrong_state", "cannot abort");
        cluster.signal(Signal::USR1);
        request.await.unwrap().unwrap().ok();
    }
    assert_eq!(bank::audit(&cluster).await, points);
}

#[tokio::test]
async fn an_abort_that_races_a_commit_succeeds_only_if_it_rolls_back() {
    let cluster = bank::open(SQLITE, "").await;
    let mut committed = Vec::new();
    for round in 0..60 {
        let (open, name) = (cluster.api.begin(json!({})).await, format!("{round:02}"));
        open.call("execute", json!({"operations": transfer(&name, 0, 1, 1)["operations"]})).await.ok();
        let commit = async {
            tokio::time::sleep(std::time::Duration::from_micros(round * 200)).await;
            open.end("commit").await
        };
        let (commit, abort) = tokio::join!(commit, cluster.api.abort(&open.id));
        assert_ne!(commit.status == 200, abort.status == 200, "{commit:?} {abort:?}");
        committed.extend((commit.status == 200).then_some(name));
    }
    assert_eq!(bank::audit(&cluster).await, committed);
}

#[tokio::test]
async fn an_aborted_saga_step_is_tried_again_and_applies_once() {
    let cluster = bank::open(SQLITE, "").await;
    let holder = cluster.api.begin(json!({})).await;
    holder.sql(&add(1, 0)).await.ok();
    let saga = cluster.api.start_saga(json!([sagas::entry("once", 1, 5)])).await;
    cluster.api.wait_for_active(2).await;
    cluster.api.abort(&cluster.api.items("transactions?state=active").await[0]["id"]).await.ok();
    holder.end("rollback").await.ok();
    let attempts = cluster.api.saga_once(&saga, "completed").await["steps"][0]["attempts"].take();
    assert_eq!(column(&attempts, "/error/code"), json!(["cancelled", null]));
    assert_eq!(cluster.direct(1, "SELECT transfer FROM ledger").await, ["once"]);
}

#[tokio::test]
async fn an_aborted_import_leaves_no_rows() {
    let cluster = bank::open(SQLITE, "").await;
    let rows = futures_util::stream::iter([Ok::<_, std::io::Error>(format!(
        "account,transfer,amount\n{}",
        "1,x,0\n".repeat(50_000)
    ))]);
    let endless = reqwest::Body::wrap_stream(futures_util::StreamExt::chain(rows, futures_util::stream::pending()));
    let import = cluster.api.posting("/v1/tables/ledger/import", "").body(endless).send();
    let abort = async {
        let has_rows = async || cluster.api.items("transactions?name=import&shard=b").await.len() == 1;
        eventually("the import has reached its shard", has_rows).await;
        cluster.api.abort(&cluster.api.items("transactions?name=import").await[0]["id"]).await.ok()
    };
    let (import, aborted) = tokio::join!(import, abort);
    assert_eq!((import.unwrap().status().as_u16(), &aborted["state"]), (409, &json!("rolled_back")));
    assert_eq!(bank::audit(&cluster).await, [""; 0]);
}

#[tokio::test]
async fn a_drained_shard_finishes_its_work_takes_no_more_and_stays_so() {
    let mut cluster = bank::open(SQLITE, "tables.codes = { replicated = true, shards = ['b', 'c'] }").await;
    cluster.api.schema("CREATE TABLE codes (id INTEGER)").await.ok();
    let open = cluster.api.begin(json!({})).await;
    open.sql(&add(1, 0)).await.ok();
    assert_eq!(cluster.api.post("/admin/shards/b/drain", json!({"reason": "disk"})).await.ok()["state"], "draining");
    assert!(cluster.cli(&["shard", "drain", "b", "--wait", "10ms"]).1.contains("the shard still has work"));
    cluster.api.transact(&transfer("refused", 0, 1, 1)).await.refused(503, "shard_unavailable", "drained");
    cluster.api.query("SELECT count(*) FROM accounts").await.refused(503, "shard_unavailable", "drained");
    assert_eq!(cluster.api.rows("SELECT count(*) FROM codes").await, json!([[0]]));
    cluster.api.transact(&transfer("elsewhere", 0, 2, 1)).await.ok();
    open.call("execute", json!({"operations": transfer("begun", 1, 4, 1)["operations"]})).await.ok();
    open.end("commit").await.ok();
    assert!(cluster.run(&["shard", "drain", "b"]).contains("drained"));

    cluster.start().await;
    assert_eq!(column(&json!(cluster.api.items("shards?state=drained").await), "/id"), json!(["b"]));
    assert_eq!(cluster.api.get("/ready").await.ok()["shards"]["drained"], 1);
    assert_eq!(cluster.api.post("/admin/health", "").await.ok()["shards"], json!(["a", "c"]));
    assert_eq!(cluster.api.problem("shard_drained").await["severity"], "notice");
    cluster.run(&["shard", "resume", "b"]);
    cluster.api.transact(&transfer("resumed", 0, 1, 1)).await.ok();
    cluster.api.post("/admin/shards/z/drain", "").await.refused(404, "not_found", "the shards are: a, b, c");
    assert_eq!(bank::audit(&cluster).await, ["begun", "elsewhere", "resumed"]);
}

on_shards!([mixed]: shards_show_their_latency_pools_and_rows);

async fn shards_show_their_latency_pools_and_rows(engines: &[Engine]) {
    let mut cluster = Cluster::new(
        engines,
        "tables.Invoice = { key = 'id', strategy = 'modulo' }",
        "CREATE TABLE Invoice (id BIGINT)",
    )
    .await;
    cluster.api.sql("INSERT INTO Invoice VALUES (0), (1), (4), (2), (5), (8)", json!([])).await.ok();
    let open = cluster.api.begin(json!({})).await;
    open.sql("DELETE FROM Invoice WHERE id = 0").await.ok();
    let shards = json!(cluster.api.items("shards").await);
    assert!(
        column(&shards, "/latency_ms").as_array().unwrap().iter().all(|latency| latency.as_f64().unwrap() > 0.0),
        "{shards}"
    );
    assert_eq!((&shards[0]["pools"][0]["in_use"], &shards[2]["pools"][1]["name"]), (&json!(1), &json!("writer")));
    assert_eq!(
        column(&cluster.api.get("/admin/tables/invoice/spread").await.ok()["shards"], "/rows"),
        json!([1, 2, 3])
    );
    assert!(
        cluster.run(&["table", "spread", "Invoice"]).contains("50.0%")
            && cluster.run(&["table", "list"]).contains("modulo")
    );

    cluster.server(1).kill();
    assert_eq!(cluster.api.problem("shard_down").await["subject"], "b");
    let spread = cluster.api.get("/admin/tables/invoice/spread").await.ok()["shards"].take();
    assert_eq!(
        (column(&spread, "/rows"), &spread[1]["error"]["code"]),
        (json!([1, null, 3]), &json!("shard_unavailable"))
    );
    assert_eq!(cluster.api.get("/admin/branches").await.ok()["unreachable"], json!(["b"]));
    let (succeeded, output) = cluster.cli(&["status"]);
    assert!(!succeeded && output.contains("CRITICAL shard_down b") && output.contains("NOT ready"), "{output}");
    assert!(cluster.run(&["shard", "list"]).contains("down") && !cluster.cli(&["shard", "recover"]).0);
}

#[tokio::test]
async fn operators_are_served_while_the_server_is_full() {
    let cluster = bank::open(SQLITE, "limits.requests_in_flight = 2").await;
    let holder = cluster.api.begin(json!({})).await;
    holder.sql(&add(0, 0)).await.ok();
    let waiting = ["one", "two"].map(|name| cluster.api.launch(transfer(name, 0, 1, 1), None));
    cluster.api.wait_for_active(3).await;
    cluster.api.query("SELECT 1").await.refused(429, "overloaded", "");
    assert_eq!(cluster.api.metric("requests_in_flight").await, 2.0);
    cluster.api.abort(&holder.id).await.ok();
    join_all(waiting).await.into_iter().for_each(|reply| drop(reply.unwrap().unwrap().ok()));
}

#[tokio::test]
async fn listings_are_filtered_and_paged() {
    let cluster = bank::open(SQLITE, "").await;
    for (name, amount) in [("x", 1), ("y", 1), ("x", 5000), ("x", 1)] {
        cluster.api.transact(&transfer(name, 0, 1, amount)).await;
        cluster.api.post("/admin/recover", "").await.ok();
    }
    for (route, count) in [
        ("transactions?name=x", 3),
        ("transactions?name=x&state=committed", 2),
        ("shards?", 3),
        ("tables?shard=c", 2),
        ("plugins?state=active", 7),
        ("audit?action=run_recovery", 4),
    ] {
        let (whole, mut paged, mut after) = (cluster.api.items(route).await, Vec::new(), Some(String::new()));
        while let Some(suffix) = after {
            let page = cluster.api.get(&format!("/admin/{route}&limit=1{suffix}")).await.ok();
            paged.extend(page[route.split('?').next().unwrap()].as_array().unwrap().clone());
            after = page["next"].as_str().map(|next| format!("&after={next}"));
        }
        let key = if whole[0]["id"].is_null() { "/name" } else { "/id" };
        assert_eq!((paged.len(), column(&json!(paged), key)), (count, column(&json!(whole), key)), "{route}");
    }
    assert_eq!(cluster.run(&["tx", "list", "--name", "x", "--state", "rolled_back"]).lines().count(), 3);
    cluster.api.get("/admin/audit?limit=0").await.refused(400, "invalid_request", "from 1 to 1000");
    cluster.api.get("/admin/shards?state=fine").await.refused(400, "invalid_request", "`recovering`");
}

#[tokio::test]
async fn the_audit_list_has_who_what_why_and_how_it_ended() {
    let service = Service::start().await;
    let config = format!(
        "{TOKENS}tokens.ada = {{ secret = 'ada-secret-0123456789', role = 'admin' }}\nplugins.http.hosts = ['{}']",
        service.host
    );
    let mut cluster = bank::open(SQLITE, &config).await;
    let ada = cluster.api.with_token("ada-secret-0123456789");
    ada.post("/admin/shards/a/drain", json!({"reason": "disk\u{1b}[2J swap"})).await.ok();
    ada.post("/admin/shards/a/resume", json!({"reason": "x".repeat(1001)})).await.refused(
        400,
        "invalid_request",
        "1000 characters",
    );
    cluster.run(&["shard", "resume", "a"]);
    std::fs::write(cluster.path("mine.wasm"), crate::harness::wasm::RELEASED).unwrap();
    cluster.run(&["plugin", "upload", "mine.wasm", "--reason", "a & b"]);
    assert!(cluster.run(&["plugin", "delete", "mine"]).contains("is deleted"));
    service.answer("/slow", Answer::Hang);
    let saga = cluster.api.start_saga(json!([sagas::call(&service, "slow", json!({}))])).await;
    ada.steer(&saga, "pause", json!({"reason": "wait"})).await.ok();

    cluster.start().await;
    let entries = json!(cluster.api.items("audit").await);
    let actions =
        ["pause_saga", "delete_plugin", "upload_plugin", "resume_shard", "resume_shard", "drain_shard", "apply_schema"];
    assert_eq!(column(&entries, "/action"), json!(actions));
    assert_eq!(
        column(&json!(cluster.api.items("audit?token=ada").await), "/error"),
        json!([null, "invalid_request", null])
    );
    assert_eq!(
        (&entries[0]["reason"], &entries[2]["reason"], &entries[4]["outcome"]),
        (&json!("wait"), &json!("a & b"), &json!("failed"))
    );
    assert_eq!(
        (&entries[5]["request"], &entries[5]["outcome"]),
        (&json!("POST /admin/shards/a/drain"), &json!("done"))
    );
    assert!(
        entries[2]["detail"].as_str().unwrap().ends_with(&crate::harness::wasm::digest(crate::harness::wasm::RELEASED))
    );
    assert!(cluster.run(&["audit"]).contains(r"disk\u{1b}[2J swap"));

    cluster.config = format!("admin.audit_retention = '1ms'\n{config}");
    cluster.start().await;
    eventually("old entries are gone", async || cluster.api.items("audit").await.is_empty()).await;
}

#[tokio::test]
async fn an_action_that_a_crash_cuts_short_is_in_the_audit_list() {
    let mut cluster = bank::open(SQLITE, "").await;
    cluster.start_at("after-placement-logged=crash").await;
    cluster.config += "tables.late = { key = 'id', strategy = 'hash' }";
    cluster.write_config();
    assert!(cluster.api.send(cluster.api.posting("/admin/reload", "")).await.is_none());
    cluster.start().await;
    assert_eq!(cluster.api.items("audit?action=reload_config").await[0]["outcome"], "unknown");
}
