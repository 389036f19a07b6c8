//! What the coordinators on one log share, and tell each other.

use super::context::Context;
use crate::error::Result;
use crate::ids::ShardId;
use crate::log::Card;
use crate::log::Log;
use crate::nodes::Nodes;
use crate::nodes::Question;
use crate::shards::{Shard, Shards};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

const FORGET_INTERVAL: Duration = Duration::from_secs(5);
/// The leader looks for events by itself about this often.
const TELL_PATIENCE: Duration = Duration::from_secs(1);

/// Tells the leader that a commit has put events into this shard's outbox.
#[derive(Serialize, Deserialize)]
struct Published(ShardId);

impl Question for Published {
    const NAME: &str = "published";
    type Answer = ();
}

/// Tells a node that the schemas of these shards have changed.
#[derive(Serialize, Deserialize)]
struct Altered(Vec<ShardId>);

impl Question for Altered {
    const NAME: &str = "altered";
    type Answer = ();
}

/// Keeps this node's gates and catalog in step with the other nodes'.
pub struct Peers {
    log: Arc<Log>,
    nodes: Arc<Nodes>,
    shards: Arc<Shards>,
}

impl Peers {
    pub async fn new(context: &Context) -> Result<Arc<Self>> {
        let own =
            Arc::new(Self { log: context.log.clone(), nodes: context.nodes.clone(), shards: context.shards.clone() });
        own.meet_other_nodes().await?;
        Ok(own)
    }

    async fn meet_other_nodes(self: &Arc<Self>) -> Result<()> {
        self.nodes.answer(self, async |own, Published(shard)| {
            own.shards.get(shard).map(|shard| shard.published.notify_one())
        });
        self.nodes.answer(self, async |own, Altered(shards)| {
            shards.iter().flat_map(|shard| own.shards.get(shard)).for_each(|shard| shard.schema_changed());
            Ok(())
        });
        self.nodes.follow(self, async |own| own.read_gates().await).await
    }

    async fn read_gates(&self) -> Result<()> {
        let (drained, mut deferred) = tokio::try_join!(self.log.drained(), self.log.deferred())?;
        deferred.retain(|(_, serial)| serial.node() != self.nodes.own);
        for shard in self.shards.iter() {
            // Another node may have finished what this one has left to recovery.
            let left = shard.gate.deferred();
            if !left.is_empty() && !self.nodes.is_lone() {
                left.difference(&self.log.decisions(&shard.id).await?).for_each(|serial| shard.gate.settle(serial));
            }
            shard.gate.set_drained(drained.contains(&shard.id));
            shard.gate.set_deferred_elsewhere(deferred.iter().any(|(awaited, _)| *awaited == shard.id));
        }
        Ok(())
    }

    /// Announces this node, so that the other nodes include it from now on.
    pub async fn announce(self: &Arc<Self>, card: &Card) -> Result<()> {
        let Some(shared) = self.log.shared() else { return Ok(()) };
        self.nodes.check_ways(card).await?;
        let no_freeze = self.log.lock(super::freezing::FREEZE_LOCK).await?;
        shared.announce(card).await?;
        drop(no_freeze);
        self.nodes.catch_up().await?;
        self.shards.iter().for_each(|shard| drop(tokio::spawn(self.clone().tell_of_events(shard.clone()))));
        tokio::spawn(self.clone().forget_the_fenced());
        Ok(())
    }

    async fn tell_of_events(self: Arc<Self>, shard: Arc<Shard>) {
        let tell = async {
            loop {
                shard.published.notified().await;
                let leader = self.nodes.roster().members.leader();
                let _ = self.nodes.ask_within(TELL_PATIENCE, leader, &Published(shard.id.clone())).await;
            }
        };
        tokio::select! {
            () = self.nodes.until_leader() => {}
            () = tell => {}
        }
    }

    /// Has the other nodes forget all that depends on the shards' schemas. One that does not hear it soon notices by itself.
    pub async fn tell_of_schema_change(&self) {
        self.nodes.poll(TELL_PATIENCE, &Altered(self.shards.iter().map(|shard| shard.id.clone()).collect())).await;
    }

    async fn forget_once(&self) -> Result<()> {
        // The roster is read before the gates, because the gates close before a departure shows in the roster.
        let (roster, Some(shared)) = (self.nodes.roster(), self.log.shared()) else { return Ok(()) };
        if roster.departed.is_empty() {
            return Ok(());
        }
        for id in self.log.enrolled().await? {
            let is_fenced = match self.shards.get(&id) {
                Ok(shard) => shard.gate.was_swept(),
                Err(_) => self.log.is_retired(&id).await?,
            };
            if !is_fenced {
                return Ok(());
            }
        }
        for node in &roster.departed {
            shared.forget_departed(*node).await?;
        }
        Ok(())
    }

    async fn forget_the_fenced(self: Arc<Self>) {
        self.nodes.until_leader().await;
        loop {
            tokio::time::sleep(FORGET_INTERVAL).await;
            let _ = self.forget_once().await;
        }
    }
}
