//! Questions from one node to another, as JSON over HTTP. Nodes of two releases meet in a rolling upgrade, so a
//! question and its answer are a released format: add optional fields only.

use super::Nodes;
use crate::error::{Code, Error, Result};
use crate::ids::NodeId;
use crate::log::Card;
use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::future::{BoxFuture, try_join_all};
use parking_lot::{Mutex, RwLock};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

/// These two headers go with every request to another node. The second names the intended node, so that a later node at
/// the same address does not answer for it.
pub const SECRET: &str = "shardwright-secret";
pub const ADDRESSEE: &str = "shardwright-node";
/// Names a question's kind. A forwarded request never has it, so no client can pass one off as a question.
pub const QUESTION: &str = "shardwright-question";

const RETRY: Duration = Duration::from_millis(50);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How much longer to wait for an answer than it takes to expel a silent node.
const MORE_PATIENCE: Duration = Duration::from_secs(5);

/// A question to another node. It must be safe to ask twice.
pub trait Question: Serialize + DeserializeOwned + Send + Sync + 'static {
    const NAME: &str;
    type Answer: Serialize + DeserializeOwned + Send;
}

type Answerer = Arc<dyn Fn(&[u8]) -> BoxFuture<'static, Result<Vec<u8>>> + Send + Sync>;

#[derive(Default)]
pub(super) struct Desk {
    answerers: RwLock<HashMap<&'static str, Answerer>>,
    peers: Mutex<BTreeMap<NodeId, Peer>>,
}

/// The HTTP client and address by which to reach another node.
#[derive(Clone)]
pub struct Peer {
    http: reqwest::Client,
    base: Arc<str>,
}

impl Peer {
    fn new(node: NodeId, card: &Card, secret: &str) -> anyhow::Result<Self> {
        let certificate = card.certificate.as_ref().map(|text| BASE64_STANDARD.decode(text)).transpose()?;
        let base = format!("{}://{}", if certificate.is_some() { "https" } else { "http" }, card.peer_address).into();
        let headers = [(SECRET.parse()?, secret.parse()?), (ADDRESSEE.parse()?, node.0.into())];
        let http = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .tls_backend_preconfigured(crate::pinning::trusting(certificate.map(Into::into))?)
            .default_headers(headers.into_iter().collect())
            .connect_timeout(CONNECT_TIMEOUT)
            // This is shorter than the time for which a node keeps an idle connection.
            .pool_idle_timeout(Duration::from_secs(30));
        Ok(Self { http: http.build()?, base })
    }

    pub fn request(&self, method: reqwest::Method, path: &str) -> reqwest::RequestBuilder {
        self.http.request(method, format!("{}{path}", self.base))
    }

    /// The outer error is a failure to reach the node, and the inner one is the node's own answer.
    async fn ask<Q: Question>(&self, question: &Q) -> anyhow::Result<Result<Q::Answer>> {
        let response =
            self.request(reqwest::Method::POST, "/peer").header(QUESTION, Q::NAME).json(question).send().await?;
        Ok(response.error_for_status()?.json().await?)
    }
}

/// Asks a node to call the asker back at this card's address. It answers once it has got through.
#[derive(Serialize, Deserialize)]
pub(super) struct CallBack(NodeId, Card);

impl Question for CallBack {
    const NAME: &str = "call-back";
    type Answer = ();
}

impl Nodes {
    /// Has `answer` deal with a kind of question from now on.
    pub fn answer<T, Q, Answering>(
        &self,
        owner: &Arc<T>,
        answer: impl Fn(Arc<T>, Q) -> Answering + Send + Sync + 'static,
    ) where
        T: Send + Sync + 'static,
        Q: Question,
        Answering: Future<Output = Result<Q::Answer>> + Send + 'static,
    {
        let owner = owner.clone();
        let answerer: Answerer = Arc::new(move |json| {
            let answering = serde_json::from_slice(json).map(|question| answer(owner.clone(), question));
            Box::pin(async move {
                let answer = answering.map_err(|error| Code::InvalidJson.error(error))?.await;
                serde_json::to_vec(&answer).map_err(|error| Code::Internal.error(error))
            })
        });
        self.desk.answerers.write().insert(Q::NAME, answerer);
    }

    /// Gives another node's question its answer.
    pub async fn receive(&self, name: &str, question: &[u8]) -> Result<Vec<u8>> {
        let answerer = self.desk.answerers.read().get(name).cloned();
        answerer.ok_or_else(|| Code::NodeUnavailable.error("this node is starting, or of an older release"))?(question)
            .await
    }

    /// How long to wait for another node: until well after it would have been expelled.
    pub fn patience(&self) -> Duration {
        self.shared.as_ref().map(|shared| shared.node_timeout).unwrap_or_default() + MORE_PATIENCE
    }

    /// The other nodes that serve.
    pub fn peers(&self) -> Vec<NodeId> {
        self.roster.borrow().cards.keys().copied().filter(|node| *node != self.own).collect()
    }

    pub fn peer(&self, node: NodeId) -> anyhow::Result<Peer> {
        let (roster, mut peers) = (self.roster(), self.desk.peers.lock());
        if let Some(peer) = peers.get(&node) {
            return Ok(peer.clone());
        }
        let (Some(card), Some(shared)) = (roster.cards.get(&node), &self.shared) else {
            anyhow::bail!("it is starting")
        };
        peers.retain(|node, _| roster.cards.contains_key(node));
        Ok(peers.entry(node).or_insert(Peer::new(node, card, &shared.secret)?).clone())
    }

    pub fn unreachable(&self, node: NodeId, cause: &anyhow::Error) -> Error {
        let address =
            self.roster().cards.get(&node).map(|card| format!(" at {}", card.peer_address)).unwrap_or_default();
        Code::NodeUnavailable.error(format!("node {node} does not answer{address}: {}", cause.root_cause()))
    }

    pub async fn departure_of(&self, node: NodeId) {
        drop(self.rosters().wait_for(|roster| roster.members.has_departed(node)).await);
    }

    /// Asks a node, and gives `None` if it departs before it answers.
    pub async fn ask_within<Q: Question>(
        &self,
        patience: Duration,
        node: NodeId,
        question: &Q,
    ) -> Result<Option<Q::Answer>> {
        let mut cause = anyhow::anyhow!("nothing came within {}", humantime::format_duration(patience));
        let answered = async {
            loop {
                match async { self.peer(node)?.ask(question).await }.await {
                    Ok(answer) => return answer.map_err(|error| error.context(format!("node {node}"))),
                    Err(problem) => cause = problem,
                }
                tokio::time::sleep(RETRY).await;
            }
        };
        tokio::select! {
            biased;
            answer = answered => return answer.map(Some),
            () = self.departure_of(node) => return Ok(None),
            () = tokio::time::sleep(patience) => {}
        }
        Err(self.unreachable(node, &cause))
    }

    pub async fn ask<Q: Question>(&self, node: NodeId, question: &Q) -> Result<Option<Q::Answer>> {
        self.ask_within(self.patience(), node, question).await
    }

    /// The answers of all others that serve, but for those that depart first.
    pub async fn ask_all<Q: Question>(&self, question: &Q) -> Result<Vec<Q::Answer>> {
        if self.is_lone() {
            return Ok(Vec::new());
        }
        let answers = try_join_all(self.peers().into_iter().map(|node| self.ask(node, question)));
        Ok(Box::pin(answers).await?.into_iter().flatten().collect())
    }

    pub(super) async fn call_back(&self, CallBack(node, card): CallBack) -> Result<()> {
        let secret = self.shared.as_ref().map_or("", |shared| &shared.secret);
        let called = async {
            tokio::time::timeout(2 * CONNECT_TIMEOUT, Peer::new(node, &card, secret)?.ask(&super::CatchUp)).await?
        };
        let unreached = |cause: anyhow::Error| {
            let (address, cause) = (&card.peer_address, cause.root_cause());
            Code::NodeUnavailable.error(format!("cannot reach the new node at {address}: {cause}"))
        };
        called.await.map_err(unreached)?
    }

    /// Checks that the other nodes can reach this one, because an unreachable node that serves would hold up their
    /// reads.
    pub async fn check_ways(&self, card: &Card) -> Result<()> {
        self.catch_up().await?;
        let advice = "nodes must reach each other; check `peer_listen` and `peer_address` in [log], and the firewall";
        self.ask_all(&CallBack(self.own, card.clone())).await.map(drop).map_err(|error| error.context(advice))
    }

    /// Gives what each node has answered within `patience`, since a status view must not wait for a node that has died.
    pub async fn poll<Q: Question>(&self, patience: Duration, question: &Q) -> Vec<(NodeId, Result<Q::Answer>)> {
        let peers = self.peers();
        let answers =
            futures_util::future::join_all(peers.iter().map(|node| self.ask_within(patience, *node, question))).await;
        peers.into_iter().zip(answers).filter_map(|(node, answer)| Some((node, answer.transpose()?))).collect()
    }
}
