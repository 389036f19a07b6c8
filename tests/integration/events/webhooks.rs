//! Subscriptions, with a webhook as their target: signatures, retries, dead letters and clean-up.

use crate::harness::events::{HURRY, column, letter_route, publish, webhook};
use crate::harness::{Answer, Cluster, Engine, Service, binary, eventually, on_shards};
use base64::{Engine as _, prelude::BASE64_STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};

const ONE: [Engine; 1] = [Engine::Sqlite];
const SECRET: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";

#[tokio::test]
async fn a_webhook_is_signed_with_its_secrets_or_with_one_that_lasts() {
    let service = Service::start().await;
    let given =
        format!("secret = ['{SECRET}', '{}']\nheaders = {{ X-Api-Key = 'k' }}\n", BASE64_STANDARD.encode([7; 32]));
    let config = [webhook("own", "a", &service), webhook("given", "b", &service), given].concat();
    let mut cluster = Cluster::new(&ONE, &config, "").await;
    let own = cluster.cli(&["events", "secret", "own"]).1;
    cluster.start().await;
    for (name, topic, secrets) in
        [("own", "a", vec![own.trim()]), ("given", "b", vec![SECRET, &BASE64_STANDARD.encode([7; 32])])]
    {
        cluster.api.publish(topic, 1, "é").await;
        cluster.api.drain(name).await;
        let request = service.take().pop().unwrap();
        let header = |name: &str| request.headers[name].to_str().unwrap();
        let sign = |secret: &&str| {
            let key = BASE64_STANDARD.decode(secret.trim_start_matches("whsec_")).unwrap();
            let signed = format!("{}.{}.{}", header("webhook-id"), header("webhook-timestamp"), request.body);
            let mac = Hmac::<sha2::Sha256>::new_from_slice(&key).unwrap().chain_update(signed).finalize();
            format!("v1,{}", BASE64_STANDARD.encode(mac.into_bytes()))
        };
        assert_eq!(header("webhook-signature"), Vec::from_iter(secrets.iter().map(sign)).join(" "));
        assert_eq!(serde_json::from_str::<Value>(&request.body).unwrap()["id"], header("webhook-id"));
        assert_eq!(
            (header("content-type"), request.headers.contains_key("x-api-key")),
            ("application/cloudevents+json", name == "given")
        );
    }
    assert!(!cluster.api.get("/admin/subscriptions").await.text.contains("whsec") && !cluster.log().contains("whsec"));
}

#[tokio::test]
async fn a_dead_subscription_holds_up_no_other_and_catches_up_in_order() {
    let service = Service::start().await;
    let names =
        ["hung", "down", "well"].map(|name| webhook(name, "t", &service) + "max_attempts = 1000000\ntimeout = '10m'\n");
    let mut cluster = Cluster::new(&ONE, &format!("{HURRY}{}", names.concat()), "").await;
    service.answer("/hung", Answer::Hang);
    service.answer("/down", Answer::Status(503));
    let operations = Vec::from_iter((0..600).map(|number| publish("t", number % 3, number)));
    cluster.api.operations(operations).await.ok();
    cluster.api.drain("well").await;
    let down = cluster.api.subscription_once("down", "state", "failing").await;
    assert!(down["backlog"] == 600 && down["error"]["message"].as_str().unwrap().contains("answered 503"), "{down}");

    cluster.signal(rustix::process::Signal::TERM);
    assert!(cluster.exit_status().await.success());
    let tried = service.take().into_iter().filter(|request| request.uri != "/well");
    assert!(
        tried
            .map(|request| serde_json::from_str::<Value>(&request.body).unwrap())
            .all(|event| event["data"].as_i64() < Some(3))
    );
    service.answer("/down", Answer::Status(204));
    cluster.config = cluster.config.replace(&service.url("/hung"), "http://127.0.0.1:1/");
    cluster.start().await;
    cluster.api.drain("down").await;
    let mut numbers = Vec::from_iter(service.take_events().iter().map(|event| event["data"].as_i64().unwrap()));
    numbers.sort_by_key(|number| number % 3);
    assert_eq!(numbers, Vec::from_iter((0..3).flat_map(|key| (key..600).step_by(3))), "and none for `well` again");
    assert_eq!(cluster.api.subscription("down").await["state"], "active");
}

#[tokio::test]
async fn exhausted_events_are_dead_letters_to_inspect_retry_or_drop() {
    let (service, elsewhere) = (Service::start().await, Service::start().await);
    let config = format!(
        "{HURRY}events.max_dead_letters = 3\nevents.retention = '1ms'\n{}max_attempts = 2",
        webhook("w", "t", &service)
    );
    let mut cluster = Cluster::new(&ONE, &config, "").await;
    service.answer("/w", Answer::Redirect(elsewhere.url("/")));
    cluster.api.operations(Vec::from_iter((1..=4).map(|number| publish("t", "k", number)))).await.ok();
    cluster.api.subscription_once("w", "state", "blocked").await;
    eventually("the dead events have left the shard", async || {
        cluster.direct(0, "SELECT pos FROM shardwright_events").await == ["4"]
    })
    .await;
    assert_eq!((service.take_payloads(), elsewhere.take().len()), (json!([1, 1, 2, 2, 3, 3]), 0));

    cluster.start().await;
    let letters = cluster.api.dead_letters("w").await;
    assert_eq!(column(&json!(letters), "/id"), json!(["w.a.1", "w.a.2", "w.a.3"]));
    let page = cluster.api.get("/admin/dead-letters?limit=1&after=w.a.1").await.ok();
    assert_eq!((&page["dead_letters"][0], &page["next"]), (&letters[1], &json!("w.a.2")));
    cluster.api.post(&letter_route(&letters[0], "/retry"), "").await.refused(409, "delivery_failed", "307");
    let shown = cluster.api.get(&letter_route(&letters[0], "")).await.ok();
    assert_eq!((&shown["event"]["data"], &shown["attempts"], &shown["topic"]), (&json!(1), &json!(3), &json!("t")));
    for (arguments, wanted) in
        [(&["list"][..], "w.a.3  t"), (&["show", "w.a.2"], r#""data":2}"#), (&["retry", "w.a.2"], "failed again")]
    {
        let (succeeded, output) = cluster.cli(&[&["events", "dead"], arguments].concat());
        assert!(output.contains(wanted) && succeeded == (arguments[0] != "retry"), "{output}");
    }

    service.answer("/w", Answer::Status(200));
    service.take();
    assert!(cluster.cli(&["events", "dead", "drop", "w.a.2"]).0);
    cluster.api.drain("w").await;
    // The service runs on this thread.
    let folder = cluster.folder.path().to_owned();
    let retried = tokio::task::spawn_blocking(move || {
        crate::harness::run_cli(&folder, &["events", "dead", "retry", "--all", "w"])
    });
    assert_eq!(retried.await.unwrap(), (true, "delivered 2\n".into()));
    assert_eq!(service.take_payloads(), json!([4, 1, 3]));
    cluster.api.delete(&letter_route(&letters[0], "")).await.refused(404, "not_found", "no dead letter");
    assert_eq!(cluster.api.subscription("w").await["dead_letters"], 0);
}

on_shards!([sqlite, postgres, mariadb]: only_delivered_events_are_cleaned_up);

async fn only_delivered_events_are_cleaned_up(engines: &[Engine]) {
    let service = Service::start().await;
    let kept = format!("events.retention = '1ms'\n{}", webhook("kept", "t", &service));
    let mut cluster = Cluster::new(&engines[..1], &format!("{kept}{}", webhook("gone", "t", &service)), "").await;
    let stored = async |cluster: &Cluster, count: &str| {
        let sql = "SELECT (SELECT count(*) FROM shardwright_events) + (SELECT count(*) FROM shardwright_inbox)";
        eventually(&format!("{count} rows are left"), async || cluster.direct(0, sql).await == [count]).await;
    };
    cluster.api.post("/v1/events", json!({"id": "1", "topic": "other"})).await.ok();
    cluster.api.drain("gone").await;
    assert!(cluster.cli(&["events", "pause", "gone"]).1.contains("paused"));
    cluster.start().await;
    cluster
        .api
        .operations(Vec::from_iter((0..2000).map(|number| publish(if number == 0 { "t" } else { "u" }, number, 0))))
        .await
        .ok();
    cluster.api.drain("kept").await;
    stored(&cluster, "2000").await;
    assert_eq!(service.take_paths(), "/kept");

    cluster.api.delete("/admin/subscriptions/gone").await.refused(400, "wrong_state", "in the config");
    cluster.config = kept + &webhook("new", "t", &service) + &webhook("old", "t", &service) + "start = 'earliest'";
    cluster.restart().await;
    cluster.api.drain("old").await;
    cluster.api.drain("new").await;
    assert_eq!((&*service.take_paths(), &cluster.api.subscription("gone").await["state"]), ("/old", &json!("removed")));
    stored(&cluster, "2000").await;
    assert!(cluster.cli(&["events", "forget", "gone"]).0);
    stored(&cluster, "0").await;

    // As after the restore of an older copy.
    cluster.kill();
    cluster.direct(0, "UPDATE shardwright_event_head SET pos = 5").await;
    cluster.start().await;
    cluster.api.publish("t", 1, 1).await;
    service.wait_for("/kept", 1).await;
}

#[tokio::test]
async fn an_https_receiver_must_have_a_trusted_certificate() {
    use tokio_rustls::rustls::{ServerConfig, pki_types::PrivatePkcs8KeyDer};
    let certificate = || rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (ours, stranger, service) = (certificate(), certificate(), Service::start().await);
    let key = PrivatePkcs8KeyDer::from(ours.signing_key.serialize_der()).into();
    #[expect(deprecated, reason = "it takes the one provider that is built in")]
    let tls =
        ServerConfig::builder().with_no_client_auth().with_single_cert(vec![ours.cert.der().clone()], key).unwrap();
    let (acceptor, host) = (tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(tls)), service.host.clone());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let config =
        webhook("w", "t", &service).replace(&service.url(""), &format!("https://{}", listener.local_addr().unwrap()));
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            if let Ok(mut secure) = acceptor.accept(socket).await {
                let _ = tokio::io::copy_bidirectional(
                    &mut secure,
                    &mut tokio::net::TcpStream::connect(&host).await.unwrap(),
                )
                .await;
            }
        }
    });
    let mut cluster = Cluster::prepare(&ONE, &config).await;
    let start = async |cluster: &mut Cluster, trusted: String| {
        std::fs::write(cluster.path("ca.pem"), trusted).unwrap();
        cluster.start_with(std::process::Command::new(binary()).arg("serve").env("SSL_CERT_FILE", "ca.pem")).await;
    };
    start(&mut cluster, stranger.cert.pem()).await;
    cluster.api.publish("t", 1, 1).await;
    let failing = cluster.api.subscription_once("w", "state", "failing").await;
    assert!(
        failing["error"]["message"].as_str().unwrap().contains("certificate") && service.take().is_empty(),
        "{failing}"
    );
    start(&mut cluster, ours.cert.pem()).await;
    service.wait_for("/w", 1).await;
}

#[tokio::test]
async fn a_subscription_that_is_out_of_the_config_is_owed_a_new_shards_events() {
    let service = Service::start().await;
    let mut cluster = Cluster::prepare(&[Engine::Sqlite; 2], &webhook("away", "t", &service)).await;
    let (second, subscribed) = (cluster.urls.pop(), cluster.config.clone());
    cluster.start().await;
    cluster.api.publish("t", 1, "before").await;
    cluster.api.drain("away").await;
    cluster.urls.extend(second);
    cluster.config.clear();
    cluster.restart().await;
    cluster.api.operations([json!({"publish": {"topic": "t", "payload": "meanwhile"}, "shard": "b"})]).await.ok();
    cluster.api.subscription_once("away", "backlog", 1).await;
    cluster.config = subscribed;
    cluster.restart().await;
    cluster.api.drain("away").await;
    assert_eq!(service.take_payloads(), json!(["before", "meanwhile"]));
}

#[tokio::test]
async fn an_event_that_is_listed_is_in_the_backlog_until_it_is_delivered() {
    let service = Service::start().await;
    let mut cluster = Cluster::prepare(&ONE, &webhook("w", "t", &service)).await;
    cluster.start_at("after-sequencing=pause").await;
    cluster.api.publish("t", "key", 1).await;
    cluster.wait_for_log("paused").await;
    assert_eq!(cluster.api.items("events").await.len(), 1);
    assert_eq!(cluster.api.subscription("w").await["backlog"], 1);
    cluster.signal(rustix::process::Signal::USR1);
    cluster.api.drain("w").await;
    assert_eq!(service.take_payloads(), json!([1]));
}
