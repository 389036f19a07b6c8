//! What operators see of sagas, and what they can do to them.

use crate::harness::sagas::{call, entry, states};
use crate::harness::{Answer, eventually};
use crate::sagas::steps::start;
use serde_json::{Value, json};

#[tokio::test]
async fn a_compensation_that_keeps_failing_is_stuck_until_an_operator_acts() {
    let (mut cluster, service) = start("sagas.max_attempts = 3").await;
    service.answer("/undo-b", Answer::Status(500));
    let steps = json!([call(&service, "a", json!({})), call(&service, "b", json!({})), entry("t", 99, 1)]);
    let mut ids = Vec::new();
    for _ in 0..2 {
        let reply = cluster.api.saga(steps.clone()).await;
        assert_eq!((reply.status, &*states(&reply.body)), (202, "compensating stuck failed"));
        assert_eq!([&reply.body["error"]["step"], &reply.body["stuck"]["step"]], ["step3", "b"]);
        assert_eq!(service.take_paths(), "/a /b /undo-b /undo-b /undo-b");
        ids.push(reply.body["id"].as_str().unwrap().to_owned());
    }
    assert!(cluster.log().contains("the saga is stuck"));

    cluster.start().await;
    let (_, listed) = cluster.cli(&["saga", "list", "--state", "stuck"]);
    let (_, shown) = cluster.cli(&["saga", "show", &ids[0]]);
    assert!(ids.iter().all(|id| listed.contains(id)) && shown.matches("answered 500").count() == 4, "{listed}{shown}");
    assert!(shown.contains("cannot compensate `b`") && listed.trim_end().ends_with(" b"), "{listed}{shown}");

    cluster.api.steer(&ids[0], "resolve", json!({"step": "b"})).await.refused(400, "invalid_request", "reason");
    cluster.api.steer(&ids[0], "resolve", json!({"step": "step3", "reason": "x"})).await.refused(
        400,
        "wrong_state",
        "await",
    );
    assert!(cluster.cli(&["saga", "resolve", &ids[0], "b", "--reason", "refunded by phone"]).0);
    let resolved = cluster.api.saga_once(&ids[0], "compensated").await;
    assert_eq!(
        (&*states(&resolved), &resolved["actions"][0]["reason"]),
        ("compensated resolved failed", &json!("refunded by phone"))
    );
    assert_eq!(service.take_paths(), "/undo-a");

    service.answer("/undo-b", Answer::Status(200));
    assert!(cluster.cli(&["saga", "retry", &ids[1]]).0);
    assert_eq!(cluster.api.saga_once(&ids[1], "compensated").await["error"]["code"], "unexpected_row_count");
    assert_eq!(service.take_paths(), "/undo-b /undo-a");
    cluster.api.steer(&ids[1], "cancel", json!({})).await.refused(400, "wrong_state", "has ended");
}

#[tokio::test]
async fn a_saga_is_paused_resumed_hurried_and_cancelled() {
    let (mut cluster, service) = start("").await;
    cluster.config = cluster
        .config
        .replace("sagas.backoff = '5ms'", "sagas = { backoff = '10h', max_backoff = '10h', timeout = '20h' }");
    cluster.start().await;
    service.answer("/a", Answer::Hang);
    service.answer("/b", Answer::Status(429));
    service.answer("/c", Answer::Hang);
    let id = cluster
        .api
        .start_saga(Value::from_iter(["a", "b", "c", "d"].map(|name| call(&service, name, json!({})))))
        .await;
    service.wait_for("/a", 1).await;
    assert_eq!(cluster.api.steer(&id, "pause", json!({})).await.ok()["state"], "paused");
    service.answer("/a", Answer::Status(200));
    let shown = async |api: &crate::harness::Api| api.get(&format!("/v1/sagas/{id}")).await.ok();
    eventually("a ends", async || states(&shown(&cluster.api).await).starts_with("completed")).await;
    cluster.start().await;
    assert_eq!((&shown(&cluster.api).await["state"], &*service.take_paths()), (&json!("paused"), "/a"));

    assert!(cluster.cli(&["saga", "resume", &id]).0);
    eventually("b waits", async || shown(&cluster.api).await["steps"][1]["retry_at"].is_string()).await;
    service.answer("/b", Answer::Status(200));
    cluster.api.post(&format!("/admin/sagas/{id}/retry"), "").await.ok();
    service.wait_for("/c", 1).await;

    // The compensation must not overtake the step that is still running.
    assert_eq!(cluster.api.steer(&id, "cancel", json!({"reason": "fraud"})).await.ok()["state"], "compensating");
    assert_eq!(service.take_paths(), "/b /b /c");
    service.answer("/c", Answer::Status(200));
    assert_eq!(cluster.api.saga_once(&id, "compensated").await["error"]["code"], "cancelled");
    assert_eq!(service.take_paths(), "/undo-c /undo-b /undo-a");
}

#[tokio::test]
async fn sagas_are_listed_newest_first_in_filtered_pages_and_their_number_is_bounded() {
    let (cluster, service) = start("sagas.max_unfinished = 2").await;
    service.answer("/a", Answer::Hang);
    let mut ids = vec![cluster.api.start_saga(json!([call(&service, "a", json!({}))])).await];
    for (kind, account) in [("x", 0), ("y", 99), ("x", 99)] {
        let reply = cluster.api.post("/v1/sagas", json!({"type": kind, "steps": [entry("t", account, 1)]})).await;
        ids.push(reply.body["id"].as_str().unwrap().into());
    }
    let after = format!("limit=2&after={}", ids[2]);
    for (query, expected) in [
        ("", &[3, 2, 1, 0][..]),
        ("limit=2", &[3, 2]),
        (&after, &[1, 0]),
        ("type=x", &[3, 1]),
        ("state=running", &[0]),
        ("state=failed&type=y", &[2]),
    ] {
        let page = cluster.api.get(&format!("/admin/sagas?{query}")).await.ok();
        let found =
            page["sagas"].as_array().unwrap().iter().map(|saga| ids.iter().position(|id| saga["id"] == *id).unwrap());
        assert_eq!((&*Vec::from_iter(found), page["next"].is_string()), (expected, query == "limit=2"), "{query}");
    }
    cluster.api.get("/admin/sagas?state=odd").await.refused(400, "invalid_request", "odd");
    cluster.api.steer(&ids[0].replace("test", "other"), "pause", json!({})).await.refused(404, "not_found", "unknown");
    cluster.api.start_saga(json!([call(&service, "a", json!({}))])).await;
    cluster.api.saga(json!([entry("t", 0, 1)])).await.refused(429, "overloaded", "max_unfinished");
}
