//! What `demo --serve` keeps doing, so that the console has something to show.

use super::client::Client;
use super::demo::{payment, transfer};
use serde_json::json;
use std::time::{Duration, Instant};

/// Starts a saga that gets stuck: its second step fails, and its first cannot be undone until account 7 exists.
async fn strand_a_saga(client: &Client) -> anyhow::Result<()> {
    let mut saga = payment(0, 1, 99);
    saga["type"] = json!("Refund");
    saga["steps"][0]["input"]["rollback"][0]["params"] = json!([0, 7]);
    client.post("/v1/sagas", &saga).await?.succeeded().map(drop)
}

/// Transfers, a few overdrafts, sagas and queries, in slow waves. It ends only if the server does.
pub async fn run(client: &Client) -> anyhow::Result<()> {
    strand_a_saga(client).await?;
    let start = Instant::now();
    loop {
        let (from, amount) = (rand::random_range(1..=6), rand::random_range(1..=9));
        let to = (from + rand::random_range(0..5)) % 6 + 1;
        match rand::random_range(0..40) {
            0 => client.post("/v1/transactions", &transfer(1000, from, to)).await?,
            1 => client.post("/v1/sagas", &payment(0, from, to)).await?,
            2..8 => client.post("/v1/query", &json!({"sql": "SELECT sum(balance) FROM accounts"})).await?,
            _ => client.post("/v1/transactions", &transfer(amount, from, to)).await?,
        };
        tokio::time::sleep(Duration::from_secs_f64(0.03 + 0.015 * (start.elapsed().as_secs_f64() / 7.0).sin())).await;
    }
}
