//! Finishes what a crash or a lost answer has left, and keeps the markers and the log small.

mod cleanup;
mod loss;
mod sweep;

use super::context::Context;
use super::in_flight::InFlight;
use super::snapshots::Snapshots;
use crate::config;
use crate::error::{Code, Result};
use crate::ids::Serial;
use crate::live::Live;
use crate::log::Log;
use crate::nodes::Nodes;
use crate::protocol::loss::Verdict;
use crate::protocol::recovery::Serials;
use crate::shards::{Enrolment, Loss, Shard};
use loss::Checked;
use std::sync::Arc;

/// Looks after all the shards of this node.
pub struct Recovery {
    log: Arc<Log>,
    nodes: Arc<Nodes>,
    in_flight: Arc<InFlight>,
    snapshots: Arc<Snapshots>,
    settings: Arc<Live<config::Transactions>>,
    /// Held while one shard's recovery adds to a transaction's history, which another shard's may want to do as well.
    amending: tokio::sync::Mutex<()>,
}

impl Recovery {
    pub fn new(context: &Context) -> Arc<Self> {
        Arc::new(Self {
            log: context.log.clone(),
            nodes: context.nodes.clone(),
            in_flight: context.in_flight.clone(),
            snapshots: context.snapshots.clone(),
            settings: context.settings.clone(),
            amending: Default::default(),
        })
    }

    /// Lets a shard that has lost commits be served again without them, and says what they were.
    pub async fn accept_loss(&self, shard: &Shard) -> Result<Loss> {
        let _alone = self.log.lock(format!("start/{}", shard.id)).await?;
        let no_loss = || Code::WrongState.error(format!("shard `{}` is not known to have lost anything", shard.id));
        shard.sync_points.loss.lock().as_ref().map(drop).ok_or_else(no_loss)?;
        shard.identity.verify(Enrolment::Known).await?;
        shard.sync_points.provide(false).await?;
        let checked = Checked::new(&self.log, shard).await?;
        let Verdict::Lost(missing) = &checked.verdict else { return Err(no_loss()) };
        // Such a transaction would leave its branch to recovery after the decision has gone.
        if !self.in_flight.serials().is_disjoint(&missing.commits) {
            return Err(Code::InProgress.error("a transaction that the shard has lost is still ending"));
        }
        let loss = checked.describe(missing).await?;
        checked.start_afresh(true).await?;
        tracing::warn!(shard = %shard.id, count = loss.count, "an operator has accepted the loss of commits");
        Ok(loss)
    }

    /// This node's transactions in flight, and those of `seen` that are another member's.
    pub async fn in_flight_among(&self, seen: impl Iterator<Item = &Serial>) -> Result<Serials> {
        self.nodes.catch_up().await?;
        let mut in_flight = self.in_flight.serials();
        in_flight.extend(seen.filter(|serial| self.nodes.is_other_member(serial.node())).cloned());
        Ok(in_flight)
    }

    /// As [`Self::in_flight_among`], less those whose branch on this shard their node has given up. That node may be
    /// the only one that cannot reach the shard.
    pub async fn owners_among(&self, shard: &Shard, seen: &Serials) -> Result<Serials> {
        let mut owners = self.in_flight_among(seen.iter()).await?;
        if !self.nodes.is_lone() {
            for (awaited, serial) in self.log.deferred().await? {
                if awaited == shard.id && serial.node() != self.nodes.own {
                    owners.remove(&serial);
                }
            }
        }
        Ok(owners)
    }
}
