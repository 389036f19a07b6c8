//! Standbys that are promoted, primaries that are demoted, and databases that go back in time.

mod following;
mod loss;
mod proof;
mod restore;
mod soak;

use crate::harness::{Cluster, Engine, Nodes, Pair, bank, eventually};

async fn until_ready(cluster: &Cluster) {
    eventually("the server is ready", async || cluster.api.get("/ready").await.status == 200).await;
}

/// Nodes whose log is on this pair, with a bank on two PostgreSQL shards.
async fn bank_on_log(log: &Pair, count: usize) -> Vec<Cluster> {
    let first = Cluster::prepare(&[Engine::Postgres; 2], bank::TABLES).await;
    let mut nodes = Nodes::on_log(first, count, &log.url()).await;
    for node in &mut nodes {
        node.start().await;
    }
    bank::fill(&nodes[0]).await;
    nodes
}
