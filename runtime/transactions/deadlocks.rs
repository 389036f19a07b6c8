//! Gathers who waits for whom on all shards, and aborts those that [`crate::protocol::deadlock`] chooses.
//!
//! The shards answer at different moments. So only waits and holds count that lasted, unchanged, from
//! before the first question until after the last answer: a cycle of those is a real one.
//!
//! Each node that has a transaction waiting gathers all nodes' claims, and aborts only its own. They all
//! choose the same victims, and each victim waits, so its node is among them.

use super::context::Context;
use crate::error::{Class, Code};
use crate::ids::{NodeId, ShardId};
use crate::nodes::Nodes;
use crate::nodes::Question;
use crate::protocol::deadlock::{Graph, victims};
use crate::shards::{Blocker, Claim, Claims, Rank, Shard, Shards, uptime};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

/// Shorter waits are not worth a question to the shards.
const SUSPECT_AFTER: Duration = Duration::from_millis(20);
/// The pause doubles while waits turn out to be harmless.
const SHORTEST_PAUSE: Duration = Duration::from_millis(30);
const LONGEST_PAUSE: Duration = Duration::from_millis(400);
/// Asked more often, MySQL repeats its last answer.
const MYSQL_PAUSE: Duration = Duration::from_millis(110);
const NODE_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    /// Another program's connection, or a schema change's.
    Other(ShardId, u64),
    Ours(Rank),
}

/// One node's claims on one shard.
#[derive(Serialize, Deserialize)]
pub struct Sight {
    pub claims: Claims,
    uptime: Duration,
    /// The sizes of the ordinary pool and of the exclusive one.
    pool_sizes: [usize; 2],
}

impl Sight {
    fn of(shard: &Shard) -> Self {
        Self {
            claims: shard.occupancy.claims(),
            uptime: uptime(),
            pool_sizes: [false, true].map(|kind| shard.connections.pool_size(kind)),
        }
    }

    fn suspects(&self) -> impl Iterator<Item = &Claim> {
        self.claims.values().filter(|claim| claim.waits_since.is_some_and(|since| since + SUSPECT_AFTER < self.uptime))
    }
}

#[derive(Serialize, Deserialize)]
struct AllClaims;

impl Question for AllClaims {
    const NAME: &str = "claims";
    type Answer = BTreeMap<ShardId, Sight>;
}

pub type Sights = BTreeMap<NodeId, Sight>;

/// What was seen of one shard.
struct View<'a> {
    shard: &'a Shard,
    before: Sights,
    lock_waits: Vec<(u64, Blocker)>,
    after: Sights,
}

impl View<'_> {
    fn lasting_of(&self, node: NodeId) -> impl Iterator<Item = &Claim> + Clone {
        let has_lasted = move |(number, claim): &(&u64, &Claim)| {
            self.after.get(&node).is_some_and(|after| after.claims.get(number) == Some(claim))
        };
        self.before[&node].claims.iter().filter(has_lasted).map(|(_, claim)| claim)
    }

    fn lasting(&self) -> impl Iterator<Item = &Claim> + Clone {
        self.before.keys().flat_map(|node| self.lasting_of(*node))
    }

    /// Gives a blocker's node in the graph, or `None` if the connection is ours and its claim has changed since.
    fn node(&self, blocker: &Blocker) -> Option<Node> {
        let is_it = |claim: &&Claim| match blocker {
            Blocker::Backend(backend) => claim.backend == Some(*backend),
            Blocker::Prepared(serial) => claim.serial.as_ref() == Some(serial),
        };
        let is_ours = || {
            self.before
                .values()
                .chain(self.after.values())
                .flat_map(|sight| sight.claims.values())
                .any(|claim| is_it(&claim))
        };
        match (self.lasting().find(is_it), blocker) {
            (Some(claim), _) => Some(Node::Ours(claim.rank)),
            (None, Blocker::Backend(backend)) if !is_ours() => Some(Node::Other(self.shard.id.clone(), *backend)),
            (None, _) => None,
        }
    }

    fn add_to(&self, graph: &mut Graph<Node>) {
        let is_idle =
            |backend| self.lasting().any(|claim| claim.backend == Some(backend) && claim.waits_since.is_none());
        for (waiter, blocker) in self.lock_waits.iter().filter(|(waiter, _)| !is_idle(*waiter)) {
            if let Some((waiter, blocker)) = self.node(&Blocker::Backend(*waiter)).zip(self.node(blocker)) {
                graph.entry(waiter).or_default().all.insert(blocker);
            }
        }
        for ((node, sight), is_exclusive) in self.before.iter().flat_map(|one| [(one, false), (one, true)]) {
            let claims = self.lasting_of(*node).filter(|claim| claim.is_exclusive == is_exclusive);
            let holders: Vec<_> =
                claims.clone().filter(|claim| claim.has_turn).map(|claim| Node::Ours(claim.rank)).collect();
            // Any other holder, such as clean-up, will let go by itself.
            if holders.len() >= sight.pool_sizes[usize::from(is_exclusive)] {
                for claim in claims.filter(|claim| !claim.has_turn && claim.waits_since.is_some()) {
                    graph.entry(Node::Ours(claim.rank)).or_default().any.extend(holders.iter().cloned());
                }
            }
        }
    }
}

/// Finds and breaks cycles of waits across shards and nodes.
pub struct DeadlockDetector {
    shards: Arc<Shards>,
    nodes: Arc<Nodes>,
}

impl DeadlockDetector {
    pub fn new(context: &Context) -> Arc<Self> {
        let own = Arc::new(Self { shards: context.shards.clone(), nodes: context.nodes.clone() });
        own.answer_about_claims();
        own
    }

    fn own_claims(&self) -> BTreeMap<ShardId, Sight> {
        self.shards.iter().map(|shard| (shard.id.clone(), Sight::of(shard))).collect()
    }

    fn answer_about_claims(self: &Arc<Self>) {
        self.nodes.answer(self, async |own, AllClaims| Ok(own.own_claims()));
    }

    /// Gathers the claims on each shard from the nodes that answer in time, and says whether all nodes answered.
    pub async fn claims(&self) -> (BTreeMap<ShardId, Sights>, bool) {
        let (mut all, others) = (BTreeMap::<_, Sights>::new(), self.nodes.poll(NODE_PATIENCE, &AllClaims).await);
        let is_whole = others.iter().all(|(_, answer)| answer.is_ok());
        for (node, claims) in others.into_iter().chain([(self.nodes.own, Ok(self.own_claims()))]) {
            claims
                .into_iter()
                .flatten()
                .for_each(|(shard, sight)| drop(all.entry(shard).or_default().insert(node, sight)));
        }
        (all, is_whole)
    }

    pub async fn run(self: Arc<Self>) {
        let (mut pause, mut blind) = (SHORTEST_PAUSE, BTreeSet::new());
        loop {
            tokio::time::sleep(pause).await;
            let own = self.own_claims();
            let suspects = BTreeSet::from_iter(own.values().flat_map(Sight::suspects).map(|claim| claim.rank));
            if suspects.len() < if self.nodes.peers().is_empty() { 2 } else { 1 } {
                pause = SHORTEST_PAUSE;
                continue;
            }
            let (views, least) = self.look(&mut blind).await;
            pause = least.max(if break_cycles(&views, self.nodes.own) {
                SHORTEST_PAUSE
            } else {
                LONGEST_PAUSE.min(2 * pause)
            });
        }
    }

    /// Asks the shards for their lock waits, and also gives the least time until the next look. `blind` holds the
    /// shards that were found not to report their waits.
    async fn look(&self, blind: &mut BTreeSet<ShardId>) -> (Vec<View<'_>>, Duration) {
        let (mut before, mut questions, mut least) = (self.claims().await.0, Vec::new(), Duration::ZERO);
        for shard in self.shards.iter() {
            let mut suspects = before[&shard.id].values().flat_map(Sight::suspects);
            let is_asked = suspects.any(|claim| claim.backend.is_some());
            if is_asked && shard.engine.dialect().transactions.caches_lock_waits {
                // MySQL needs a pause between the questions of all nodes together, so each node waits longer.
                least = MYSQL_PAUSE.mul_f64(1.0 + self.nodes.peers().len() as f64 * 4.0 * rand::random::<f64>());
            }
            questions.push(async move { if is_asked { shard.lock_waits.now().await } else { Ok(Vec::new()) } });
        }
        let (answers, mut after, mut views) = (join_all(questions).await, self.claims().await.0, Vec::new());
        for (shard, answer) in self.shards.iter().zip(answers) {
            if let Err(error) = &answer
                && error.code.class() != Class::Unavailable
                && blind.insert(shard.id.clone())
            {
                tracing::warn!(shard = %shard.id, "cannot see lock waits, so deadlocks through them end only by timeouts: {error}");
            }
            let [before, after] = [&mut before, &mut after].map(|sights| sights.remove(&shard.id).unwrap_or_default());
            views.push(View { shard, before, lock_waits: answer.unwrap_or_default(), after });
        }
        (views, least)
    }
}

/// Aborts this node's victims, and says whether there were any cycles.
fn break_cycles(views: &[View], own: NodeId) -> bool {
    let mut graph = Graph::new();
    views.iter().for_each(|view| view.add_to(&mut graph));
    let stoppable: BTreeSet<_> = views
        .iter()
        .flat_map(View::lasting)
        .filter(|claim| claim.can_stop)
        .map(|claim| Node::Ours(claim.rank))
        .collect();
    let victims = victims(graph, |node| stoppable.contains(node));
    for (victim, cycle) in &victims {
        let problem =
            format!("deadlock: it was the youngest of {} transactions that waited for each other", cycle.len());
        for View { shard, before, .. } in views {
            shard
                .occupancy
                .stop(&Code::Conflict.error(&problem).with_sqlstate(b"40P01").on(&shard.id), |number, claim| {
                    Node::Ours(claim.rank) == *victim && before[&own].claims.get(&number) == Some(claim)
                });
        }
    }
    !victims.is_empty()
}
