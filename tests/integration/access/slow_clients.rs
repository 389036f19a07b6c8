//! Clients that send nothing, send slowly, or send too much.

use crate::harness::operating::http_client;
use crate::harness::{Api, Cluster, Engine, allow_many_files, eventually};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

async fn send(api: &Api, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(&api.address).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

fn head(api: &Api, length: usize) -> String {
    format!(
        "POST /v1/query HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {}\r\nContent-Length: {length}\r\n\r\n",
        api.token
    )
}

#[tokio::test]
async fn more_idle_and_slow_connections_than_there_is_room_for_lock_nobody_out() {
    allow_many_files();
    // That leaves room for 512 connections.
    let cluster = Cluster::new(&[Engine::Sqlite], "limits.requests_in_flight = 2", "").await;
    let endless = json!({"operations": [{"sql": "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n"}]});
    let working = cluster.api.launch(endless, None);
    cluster.api.wait_for_active(1).await;
    let mut held = Vec::new();
    for text in ["", "GET /health HTTP/1.1\r\nHost", &(head(&cluster.api, 100) + "{")] {
        for _ in 0..520 {
            held.push(send(&cluster.api, text).await);
        }
        let newcomer = Api { http: http_client([]), ..cluster.api.clone() };
        newcomer.query("SELECT 1").await.ok();
    }
    let api = Api { http: http_client([]), ..cluster.api.clone() };
    assert!(api.metric("http_connections_evicted_total").await >= 1000.0);
    api.abort(&api.items("transactions?state=active").await[0]["id"]).await.ok();
    working.await.unwrap().expect("a connection that is being served stays").refused(409, "cancelled", "an operator");
}

#[tokio::test]
async fn when_places_are_short_a_reply_closes_its_connection() {
    allow_many_files();
    let cluster = Cluster::new(&[Engine::Sqlite], "limits.requests_in_flight = 2", "").await;
    let closes = async || {
        let api = Api { http: http_client([]), ..cluster.api.clone() };
        let response = api.posting("/v1/query", json!({"sql": "SELECT 1"})).send().await.unwrap();
        assert_eq!(response.status(), 200);
        response.headers().get("connection").is_some_and(|value| value == "close")
    };
    assert!(!closes().await);
    let mut held = Vec::new();
    for _ in 0..400 {
        held.push(send(&cluster.api, "").await);
    }
    assert!(closes().await);
    drop(held);
    eventually("connections are kept again", async || !closes().await).await;
    assert_eq!(cluster.api.metric("http_connections_evicted_total").await, 0.0);
}

#[tokio::test]
async fn large_bodies_share_a_bound_and_leave_room_for_small_ones() {
    let cluster =
        Cluster::new(&[Engine::Sqlite], "limits.body_bytes = 1000000\nlimits.buffered_bytes = 1000000", "").await;
    let large = json!({"sql": "SELECT length($1)", "params": ["x".repeat(900_000)]});
    let mut stalled = Vec::new();
    eventually("the bound is reached", async || {
        stalled.push(send(&cluster.api, &(head(&cluster.api, 1_000_000) + &" ".repeat(500_000))).await);
        cluster.api.post("/v1/query", &large).await.status == 429
    })
    .await;
    cluster.api.query("SELECT 1").await.ok();
    drop(stalled);
    eventually("there is room again", async || cluster.api.post("/v1/query", &large).await.status == 200).await;
}

#[tokio::test]
async fn oversized_headers_are_refused() {
    let cluster = Cluster::new(&[Engine::Sqlite], "", "").await;
    let (mut stream, mut status) =
        (send(&cluster.api, &format!("GET /health HTTP/1.1\r\nX: {}", "x".repeat(66_000))).await, [0; 12]);
    stream.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 431");
}

#[tokio::test]
async fn a_large_reply_is_in_flight_until_its_client_has_read_it() {
    let cluster = Cluster::new(&[Engine::Sqlite], "", "").await;
    let request = cluster.api.posting("/v1/query", json!({"sql": "SELECT hex(zeroblob(12000000)) AS x"}));
    let unread = request.send().await.unwrap();
    assert_eq!(cluster.api.metric("requests_in_flight").await, 1.0);
    assert_eq!(unread.content_length(), Some(24_000_048));
    assert_eq!(unread.bytes().await.unwrap().len(), 24_000_048);
    eventually("its slot is free", async || cluster.api.metric("requests_in_flight").await == 0.0).await;
}
