//! `POST /v1/events`, and the routes and commands that show events.

use crate::harness::events::{column, publish, webhook};
use crate::harness::{Cluster, Engine, Service, on_shards};
use futures_util::future::join_all;
use serde_json::{Value, json};

fn cloud_event(more: Value) -> Value {
    let mut event = json!({"specversion": "1.0", "id": "1", "source": "/shop", "type": "t"});
    event.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    event
}

async fn start(engines: &[Engine]) -> (Cluster, Service) {
    let service = Service::start().await;
    (Cluster::new(engines, &format!("events.max_bytes = 2000\n{}", webhook("all", "*", &service)), "").await, service)
}

on_shards!([sqlite, postgres, mariadb]: an_outside_event_is_taken_once);

async fn an_outside_event_is_taken_once(engines: &[Engine]) {
    let (mut cluster, service) = start(engines).await;
    let event = cloud_event(json!({"id": "é' ", "subject": "k", "data": 1, "tenant": "acme"}));
    let replies = join_all((0..6).map(|_| cluster.api.post("/v1/events", &event))).await;
    assert_eq!(replies.into_iter().map(|reply| reply.ok()).filter(|receipt| receipt["duplicate"] == false).count(), 1);
    cluster.api.drain("all").await;
    let delivered = service.take_events();
    assert_eq!(column(&json!(delivered), "/partitionkey"), json!(["k"]));
    assert!(event.as_object().unwrap().iter().all(|(name, value)| delivered[0][name] == *value), "{delivered:?}");

    cluster.restart().await;
    let own = cluster.api.chain(&cluster.api.publish("t", "k", 2).await).await["events"][0]["event"].take();
    let other = |id: &str, source: &str, data: i64| {
        cloud_event(json!({"id": id, "source": source, "subject": "k", "data": data}))
    };
    let batch = json!([event, own, other("é'", "/shop", 3), other("é' ", "/other", 4), other("é'", "/shop", 5)]);
    let receipts = cluster.api.post("/v1/events", batch).await.ok();
    assert_eq!(column(&receipts["events"], "/duplicate"), json!([true, true, false, false, true]));
    let many = Value::from_iter((0..999).map(|id| json!({"id": id.to_string(), "topic": "many", "key": id})));
    for duplicate in [false, true] {
        assert_eq!(
            column(&cluster.api.post("/v1/events", &many).await.ok()["events"], "/duplicate"),
            json!(vec![duplicate; 999])
        );
    }
    cluster.api.drain("all").await;
    let (many, few): (Vec<_>, Vec<_>) = service.take_events().into_iter().partition(|event| event["type"] == "many");
    assert_eq!((many.len(), column(&json!(few), "/data")), (999, json!([2, 3, 4])));
    assert_eq!(cluster.api.get("/v1/events/%C3%A9'").await.ok()["event"]["data"], 3);
}

#[tokio::test]
async fn an_event_may_come_in_binary_mode() {
    let (cluster, service) = start(&[Engine::Sqlite]).await;
    for (id, media_type, body) in
        [("1", "application/json", "[1]"), ("2", "text/plain", "[1"), ("3", "image/png", "[1")]
    {
        let headers = [
            ("ce-specversion", "1.0"),
            ("ce-id", id),
            ("ce-source", "/s"),
            ("ce-type", "t"),
            ("ce-subject", "caf%C3%A9"),
        ];
        let request = headers
            .iter()
            .fold(cluster.api.posting("/v1/events", body), |request, (name, value)| request.header(*name, *value));
        cluster.api.send(request.header("content-type", media_type)).await.unwrap().ok();
    }
    cluster.api.drain("all").await;
    let fields = |event: &Value| json!([event["subject"], event["data"], event["data_base64"]]);
    let expected = json!([["café", [1], null], ["café", "[1", null], ["café", null, "WzE="]]);
    assert_eq!(Value::from_iter(service.take_events().iter().map(fields)), expected);
}

#[tokio::test]
async fn a_malformed_event_is_refused_with_its_cause() {
    let (cluster, _service) = start(&[Engine::Sqlite]).await;
    for (event, cause) in [
        (json!({}), "needs `specversion`"),
        (json!({"topic": "t"}), "it has no `id`"),
        (json!({"id": "1", "topic": "t", "paylod": 1}), "unknown field `paylod`"),
        (cloud_event(json!({"specversion": "0.3"})), "`specversion` must be"),
        (cloud_event(json!({"id": 7})), "`id` must be a string"),
        (cloud_event(json!({"id": "a\u{0}"})), "no control character"),
        (cloud_event(json!({"source": null})), "it has no `source`"),
        (cloud_event(json!({"type": "Order Placed"})), "not a topic"),
        (cloud_event(json!({"time": "yesterday"})), "RFC 3339"),
        (cloud_event(json!({"Tenant": "x"})), "`Tenant` is not lower-case"),
        (cloud_event(json!({"payload": {}})), "put it in `data`"),
        (cloud_event(json!({"data": 1, "data_base64": "AA=="})), "both"),
        (cloud_event(json!({"data_base64": "?"})), "not base64"),
        (cloud_event(json!({"hops": -1})), "not a count"),
        (json!([cloud_event(json!({})), 5]), "event 1: an event must be a JSON object"),
    ] {
        cluster.api.post("/v1/events", event).await.refused(400, "invalid_event", cause);
    }
    cluster.api.post("/v1/events", "{").await.refused(400, "invalid_json", "");
    cluster.api.post("/v1/events", cloud_event(json!({"data": "x".repeat(2000)}))).await.refused(
        413,
        "event_too_large",
        "2000",
    );
    cluster.api.post("/v1/events", json!(vec![0; 1001])).await.refused(400, "limit_exceeded", "1000");
    cluster.api.get("/v1/events/1").await.refused(404, "not_found", "");
    assert_eq!(cluster.api.get("/admin/events").await.ok()["events"], json!([]));
}

#[tokio::test]
async fn events_are_listed_in_pages_across_shards_and_shown_as_they_are() {
    let cluster = Cluster::new(&[Engine::Sqlite; 3], "", "").await;
    for number in 0..10 {
        let mut operation = publish("t", 1, number);
        operation["shard"] = json!(Cluster::id(number % 3));
        cluster.api.operations([operation]).await.ok();
    }
    let (mut seen, mut after) = (Vec::new(), Some(String::new()));
    while let Some(cursor) = after {
        let page = cluster.api.get(&format!("/admin/events?limit=3&after={cursor}")).await.ok();
        seen.extend(page["events"].as_array().unwrap().iter().map(|view| view["event"]["data"].as_u64().unwrap()));
        after = page["next"].as_str().map(String::from);
    }
    seen.sort();
    assert_eq!(seen, Vec::from_iter(0..10));

    assert!(!cluster.cli(&["events", "publish", "odd", "{\"a\": "]).0);
    assert!(cluster.cli(&["events", "publish", "odd", "[1e400, \"\u{9b}\"]", "--key", "-1"]).0);
    let (_, list) = cluster.cli(&["events", "list", "--topic", "odd"]);
    let (_, shown) = cluster.cli(&["events", "show", &list.lines().nth(2).unwrap()[..36]]);
    assert!(shown.contains(r#""data":[1e400,"\u{9b}"]"#) && shown.contains(r#""partitionkey":"-1""#), "{shown}");
}

#[tokio::test]
async fn an_own_event_that_comes_back_after_it_was_deleted_is_still_a_duplicate() {
    let cluster = Cluster::new(&[Engine::Sqlite], "", "").await;
    let own = cluster.api.chain(&cluster.api.publish("t", "k", 1).await).await["events"][0]["event"].take();
    cluster.direct(0, "DELETE FROM shardwright_events").await;
    let receipt = cluster.api.post("/v1/events", &own).await.ok();
    assert_eq!(receipt, json!({"id": own["id"], "source": own["source"], "duplicate": true}));
    cluster.api.get("/admin/events?topic=t.*").await.refused(400, "invalid_event", "");
}
