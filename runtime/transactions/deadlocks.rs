//! Gathers who waits for whom on all shards, and aborts those that [`crate::protocol::deadlock`] chooses.
//!
//! The shards answer at different moments. So only waits and holds count that lasted, unchanged, from
//! before the first question until after the last answer: a cycle of those is a real one.

use super::Coordinator;
use crate::engine::Engine;
use crate::error::Code;
use crate::ids::ShardId;
use crate::protocol::deadlock::{Graph, victims};
use crate::shards::{Blocker, Claim, Claims, Rank, Shard};
use futures_util::future::join_all;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

/// Shorter waits are not worth a question to the shards.
const SUSPECT_AFTER: Duration = Duration::from_millis(20);
/// The pause doubles while waits turn out to be harmless.
const SHORTEST_PAUSE: Duration = Duration::from_millis(30);
const LONGEST_PAUSE: Duration = Duration::from_millis(400);
/// Asked more often, MySQL repeats its last answer.
const MYSQL_PAUSE: Duration = Duration::from_millis(110);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    /// Another program's connection, or a schema change's.
    Other(ShardId, u64),
    Ours(Rank),
}

fn is_suspect(claim: &Claim) -> bool {
    claim.waits_since.is_some_and(|since| since.elapsed() > SUSPECT_AFTER)
}

/// What was seen of one shard.
struct View<'a> {
    shard: &'a Shard,
    before: Claims,
    lock_waits: Vec<(u64, Blocker)>,
    after: Claims,
}

impl View<'_> {
    fn lasting(&self) -> impl Iterator<Item = &Claim> + Clone {
        self.before.iter().filter(|(number, claim)| self.after.get(number) == Some(claim)).map(|(_, claim)| claim)
    }

    /// `None` if the connection is ours, and has moved on.
    fn node(&self, blocker: &Blocker) -> Option<Node> {
        let is_it = |claim: &&Claim| match blocker {
            Blocker::Backend(backend) => claim.backend == Some(*backend),
            Blocker::Prepared(serial) => claim.serial.as_ref() == Some(serial),
        };
        let is_ours = || self.before.values().chain(self.after.values()).any(|claim| is_it(&claim));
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
        for is_exclusive in [false, true] {
            let claims = self.lasting().filter(|claim| claim.is_exclusive == is_exclusive);
            let holders: Vec<_> =
                claims.clone().filter(|claim| claim.has_turn).map(|claim| Node::Ours(claim.rank)).collect();
            // Any other holder, such as clean-up, will let go by itself.
            if holders.len() >= self.shard.pool_size(is_exclusive) {
                for claim in claims.filter(|claim| !claim.has_turn && claim.waits_since.is_some()) {
                    graph.entry(Node::Ours(claim.rank)).or_default().any.extend(holders.iter().cloned());
                }
            }
        }
    }
}

impl Coordinator {
    pub(super) async fn detect_deadlocks(self: Arc<Self>) {
        let (mut pause, mut blind) = (SHORTEST_PAUSE, BTreeSet::new());
        loop {
            tokio::time::sleep(pause).await;
            let before: Vec<_> = self.shards.iter().map(|shard| (&**shard, shard.occupancy.claims())).collect();
            let suspects = before.iter().flat_map(|(_, claims)| claims.values()).filter(|claim| is_suspect(claim));
            if suspects.map(|claim| claim.rank).collect::<BTreeSet<_>>().len() < 2 {
                pause = SHORTEST_PAUSE;
                continue;
            }
            let (views, least) = look(before, &mut blind).await;
            pause = least.max(if break_cycles(&views) { SHORTEST_PAUSE } else { LONGEST_PAUSE.min(2 * pause) });
        }
    }
}

/// Also gives the least time until the next look. `blind` has the shards that were found not to tell.
async fn look<'a>(before: Vec<(&'a Shard, Claims)>, blind: &mut BTreeSet<ShardId>) -> (Vec<View<'a>>, Duration) {
    let (mut questions, mut least) = (Vec::new(), Duration::ZERO);
    for (shard, claims) in &before {
        let is_asked = claims.values().any(|claim| claim.backend.is_some() && is_suspect(claim));
        if is_asked && shard.engine == Engine::MySql {
            least = MYSQL_PAUSE;
        }
        questions.push(async move { if is_asked { shard.lock_waits().await } else { Ok(Vec::new()) } });
    }
    let answers = join_all(questions).await;
    let mut views = Vec::new();
    for ((shard, before), answer) in before.into_iter().zip(answers) {
        if let Err(error) = &answer
            && error.code != Code::ShardUnavailable
            && blind.insert(shard.id.clone())
        {
            tracing::warn!(shard = %shard.id, "cannot see lock waits, so deadlocks through them end only by timeouts: {error}");
        }
        views.push(View { shard, before, lock_waits: answer.unwrap_or_default(), after: shard.occupancy.claims() });
    }
    (views, least)
}

/// Says whether there were any.
fn break_cycles(views: &[View]) -> bool {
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
            shard.occupancy.stop(&Code::Conflict.error(&problem).on(&shard.id), |number, claim| {
                Node::Ours(claim.rank) == *victim && before.get(&number) == Some(claim)
            });
        }
    }
    !victims.is_empty()
}
