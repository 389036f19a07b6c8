//! Several servers on one log, which is in a PostgreSQL server of its own.

use super::database::{direct, free_port};
use super::{Api, Cluster, Engine, Server, bank, eventually};
use serde_json::Value;

pub struct Nodes {
    /// The first has the shards' servers. Each keeps its port.
    pub all: Vec<Cluster>,
    pub log: Server,
}

impl std::ops::Index<usize> for Nodes {
    type Output = Cluster;

    fn index(&self, node: usize) -> &Cluster {
        &self.all[node]
    }
}

impl std::ops::IndexMut<usize> for Nodes {
    fn index_mut(&mut self, node: usize) -> &mut Cluster {
        &mut self.all[node]
    }
}

impl Nodes {
    /// Gives a server's config a shared log, and adds others like it. None is started.
    pub async fn around(first: Cluster, count: usize) -> Self {
        let log = Server::new(Engine::Postgres).await;
        Self { all: Self::on_log(first, count, &log.admin_url()).await, log }
    }

    /// The same for a log that the test has set up itself.
    pub async fn on_log(mut first: Cluster, count: usize, url: &str) -> Vec<Cluster> {
        first.config = format!("log.url = '{url}'\n{}", first.config);
        let mut all = vec![first];
        while all.len() < count {
            all.push(all[0].sibling().await);
        }
        all.iter_mut().for_each(|node| node.listen = format!("127.0.0.1:{}", free_port()));
        all
    }

    pub async fn start(&mut self) {
        for node in &mut self.all {
            node.start().await;
        }
    }

    pub async fn bank(engines: &[Engine], config: &str) -> Self {
        let mut nodes = Self::around(Cluster::prepare(engines, &format!("{}{config}", bank::TABLES)).await, 3).await;
        nodes.start().await;
        bank::fill(&nodes[0]).await;
        nodes
    }

    pub fn apis(&self) -> Vec<Api> {
        self.all.iter().map(|node| node.api.clone()).collect()
    }

    pub async fn in_log(&self, sql: &str) -> Vec<String> {
        direct(&self.log.admin_url(), sql).await.unwrap().concat()
    }

    /// Waits until this node sees so many, and all of them serve.
    pub async fn count_is(&self, node: usize, count: usize) {
        eventually(&format!("{count} nodes serve"), async || {
            let api = &self[node].api;
            let reply = api.send(api.request(reqwest::Method::GET, "/admin/nodes").bearer_auth(&api.token)).await;
            let nodes = reply.and_then(|reply| reply.body["nodes"].as_array().cloned()).unwrap_or_default();
            nodes.len() == count && nodes.iter().all(|node| node["state"] == "serving")
        })
        .await;
    }

    /// Gives the leader's position, as this node sees it.
    pub async fn leader(&self, asked: usize) -> usize {
        let listed = self[asked].api.items("nodes").await;
        let leader: &Value = listed.iter().find(|node| node["is_leader"] == true).unwrap();
        assert!(listed.iter().all(|node| node["is_lead"] == node["is_leader"]), "the released name says the same");
        self.all.iter().position(|node| leader["listen"] == *node.listen).unwrap()
    }
}
