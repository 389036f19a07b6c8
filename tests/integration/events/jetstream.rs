//! NATS JetStream, as a target and as a source.

use crate::harness::events::{HURRY, column, letter_route, webhook};
use crate::harness::{Cluster, Engine, Nats, Service};
use async_nats::HeaderMap;
use serde_json::{Value, json};

#[tokio::test]
#[ignore = "needs nats-server: use tests/run"]
async fn jetstream_gets_each_event_once_though_it_is_sent_again() {
    let nats = Nats::new().await;
    let target = |name: &str| {
        format!("[[subscriptions]]\nname = '{name}'\ntopic = '*'\nnats = '{}'\nmax_attempts = 1000000\n", nats.url())
    };
    let mut cluster = Cluster::new(&[Engine::Sqlite], &format!("{HURRY}{}", target("plain")), "").await;
    cluster.api.publish("order.placed", 1, 1).await;
    let failing = cluster.api.subscription_once("plain", "state", "failing").await.to_string();
    assert!(
        failing.contains("no JetStream stream takes the subject `order.placed`") && !failing.contains("s3cret"),
        "{failing}"
    );

    cluster.kill();
    nats.add_stream("ORDERS", "order.>").await;
    cluster.crash_during_start("after-delivery").await;
    cluster.config += &(target("renamed") + "subject = 'order.copy.{topic}'\nstart = 'earliest'");
    cluster.start().await;
    cluster.api.publish("$JS.API.STREAM.DELETE.ORDERS", 2, 2).await;
    cluster.api.drain("plain").await;
    cluster.api.drain("renamed").await;
    assert!(cluster.api.dead_letters("plain").await[0]["error"]["message"].as_str().unwrap().contains("reserved"));
    let messages = nats.messages("ORDERS").await;
    let mut subjects = Vec::from_iter(messages.iter().map(|message| message.subject.as_str()));
    subjects.sort();
    assert_eq!(subjects, ["order.copy.$JS.API.STREAM.DELETE.ORDERS", "order.copy.order.placed", "order.placed"]);
    let event: Value = serde_json::from_slice(&messages[0].payload).unwrap();
    assert_eq!(event["id"], messages[0].headers.get("Nats-Msg-Id").unwrap().as_str());
}

#[tokio::test]
#[ignore = "needs nats-server: use tests/run"]
async fn a_stream_is_a_source_whose_messages_count_once_and_in_order() {
    let (mut nats, service) = (Nats::new().await, Service::start().await);
    let source = format!("[[sources]]\nname = 'in'\nnats = '{}'\nstream = 'IN'\n", nats.url());
    let echo = format!("[[subscriptions]]\nname = 'out'\ntopic = 'in.own'\nnats = '{}'\n", nats.url());
    let config = format!("events.max_bytes = 2000\n{source}{echo}{}concurrency = 1", webhook("all", "*", &service));
    let mut cluster = Cluster::new(&[Engine::Sqlite], &config, "").await;
    assert!(cluster.api.subscription_once("in", "state", "failing").await.to_string().contains("the stream `IN`"));
    cluster.kill();

    nats.add_stream("IN", "in.>").await;
    let send = async |nats: &Nats, headers: &[(&'static str, &str)], body: String| {
        let mut map = HeaderMap::new();
        headers.iter().for_each(|(name, value)| map.insert(*name, *value));
        nats.client().await.publish_with_headers("in.x", map, body.into()).await.unwrap().await.unwrap();
    };
    let structured =
        json!({"specversion": "1.0", "id": "1", "source": "/s", "type": "structured", "data": 1}).to_string();
    send(&nats, &[], structured.clone()).await;
    send(&nats, &[], structured.replace("1.0", "9")).await;
    send(&nats, &[("ce-specversion", "1.0"), ("ce-id", "2"), ("ce-source", "/s"), ("ce-type", "binary")], "2".into())
        .await;
    send(&nats, &[], json!("x".repeat(2000)).to_string()).await;
    send(&nats, &[], structured).await;
    send(&nats, &[], "3".into()).await;
    cluster.crash_during_start("after-local-commit").await;
    nats.start().await;
    send(&nats, &[], "4".into()).await;
    cluster.start().await;
    service.wait_for("/all", 4).await;
    cluster.api.publish("in.own", 1, 5).await;
    cluster.api.drain("out").await;
    nats.start().await;
    send(&nats, &[], "6".into()).await;
    service.wait_for("/all", 6).await;
    cluster.api.drain("all").await;
    let events = json!(service.take_events());
    assert_eq!(column(&events, "/data"), json!([1, 2, 3, 4, 5, 6]));
    assert_eq!(column(&events, "/type"), json!(["structured", "binary", "in.x", "in.x", "in.own", "in.x"]));

    let letters = cluster.api.dead_letters("in").await;
    assert_eq!(column(&json!(letters), "/error/code"), json!(["invalid_event", "event_too_large"]));
    cluster.config = cluster.config.replace("max_bytes = 2000", "max_bytes = 4000");
    cluster.restart().await;
    cluster.api.post(&letter_route(&letters[1], "/retry"), "").await.ok();
    service.wait_for("/all", 1).await;
}
