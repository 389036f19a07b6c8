//! Finishes what a crash or a lost answer has left, and keeps the markers and the log small.

mod cleanup;
mod sweep;

use super::context::Context;
use super::in_flight::InFlight;
use crate::config;
use crate::error::Result;
use crate::ids::Serial;
use crate::live::Live;
use crate::log::Log;
use crate::nodes::Nodes;
use crate::protocol::recovery::Serials;
use crate::shards::Shard;
use std::sync::Arc;

/// Looks after all the shards of this node.
pub struct Recovery {
    log: Arc<Log>,
    nodes: Arc<Nodes>,
    in_flight: Arc<InFlight>,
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
            settings: context.settings.clone(),
            amending: Default::default(),
        })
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
