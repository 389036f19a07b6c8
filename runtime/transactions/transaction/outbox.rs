//! The events that a transaction has published, until they go into its shards just before the commit.

use crate::envelope::{Event, Origin};
use crate::error::{Code, Result};
use crate::executor::{Branches, Needed, Operation, Step};
use crate::ids::ShardId;
use crate::routing::Placed;
use crate::shards::Shard;
use crate::transactions::context::Context;
use crate::transactions::event_tables::publish;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Default)]
pub struct Outbox {
    /// The events that have not been placed yet, each with the shard that its operation names.
    waiting: Vec<(Event, Option<Arc<Shard>>)>,
    /// The shards used, in the order of their first read and first write, each with whether that use was a write.
    used: Vec<(Arc<Shard>, bool)>,
    /// The tables that the transaction has written.
    tables: Vec<Arc<Placed>>,
    placed: BTreeMap<ShardId, (Arc<Shard>, Vec<Event>)>,
    bytes: usize,
}

/// How an outbox stood at a savepoint.
#[derive(Clone, Copy)]
pub struct Mark([usize; 4]);

impl Outbox {
    /// Call for all the transaction's operations, with their steps.
    pub fn note(&mut self, context: &Context, operations: &[Operation], steps: &[Step], origin: &Origin) -> Result<()> {
        for (index, (operation, Step { plan, .. })) in operations.iter().zip(steps).enumerate() {
            plan.each_node(&mut |plan| {
                for shard in plan.targets.iter().map(|target| &target.shard) {
                    if !self.used.iter().any(|(used, writes)| used.id == shard.id && *writes == plan.may_write) {
                        self.used.push((shard.clone(), plan.may_write));
                    }
                }
                let written = plan.tables.first().filter(|table| plan.may_write && table.is_sharded());
                self.tables
                    .extend(written.filter(|table| self.tables.iter().all(|known| known.name != table.name)).cloned());
            });
            self.add(context, operation, origin).map_err(|error| error.in_operation(index))?;
        }
        Ok(())
    }

    fn add(&mut self, context: &Context, operation: &Operation, origin: &Origin) -> Result<()> {
        let Some(publish) = &operation.publish else { return Ok(()) };
        let (event, shards) = (context.publisher.event(publish, origin)?, &context.shards);
        let named = operation.shard.as_ref().map(|name| shards.get(name)).transpose()?;
        named.map(|shard| shards.check_writable(&shard.id, false)).transpose()?;
        let most = context.limits.result_bytes;
        self.bytes += event.json.len();
        if self.bytes > most {
            return Err(
                Code::LimitExceeded.error(format!("the transaction's events exceed limits.result_bytes ({most})"))
            );
        }
        self.waiting.push((event, named.cloned()));
        Ok(())
    }

    pub fn mark(&self) -> Mark {
        Mark([self.waiting.len(), self.used.len(), self.tables.len(), self.bytes])
    }

    pub fn roll_back_to(&mut self, Mark([waiting, used, tables, bytes]): Mark) {
        self.waiting.truncate(waiting);
        self.used.truncate(used);
        self.tables.truncate(tables);
        self.bytes = bytes;
    }

    /// Chooses an event's shard. Where several would do, it takes the one that holds the event's key, so that a key's
    /// events stay on one shard.
    async fn choose(&self, context: &Context, event: &Event) -> Result<Arc<Shard>> {
        let usable = |writes: bool| {
            let is_usable = move |(shard, wrote): &&(Arc<Shard>, bool)| {
                *wrote == writes && context.shards.check_writable(&shard.id, false).is_ok()
            };
            self.used.iter().filter(is_usable).map(|(shard, _)| shard)
        };
        let writers: Vec<_> = usable(true).collect();
        if let Some(key) = event.key.as_ref().filter(|_| writers.len() > 1) {
            for table in &self.tables {
                let holder = table.database_of_text(key).await;
                if let Some(shard) = writers.iter().find(|shard| Some(&shard.id) == holder.as_ref()) {
                    return Ok((*shard).clone());
                }
            }
        }
        usable(true).chain(usable(false)).next().map_or_else(|| context.event_home(), Ok).cloned()
    }

    /// Gives each event its shard, by the operations since the last call. No savepoint may be used afterwards.
    pub async fn place(&mut self, context: &Context) -> Result<()> {
        for (event, named) in std::mem::take(&mut self.waiting) {
            let shard = match named {
                Some(shard) => shard,
                None => self.choose(context, &event).await?,
            };
            self.placed.entry(shard.id.clone()).or_insert_with(|| (shard, Vec::new())).1.push(event);
        }
        self.used.clear();
        self.tables.clear();
        Ok(())
    }

    pub fn add_shards_to(&self, needed: &mut Needed) {
        self.placed.values().for_each(|(shard, _)| needed.add(shard, true));
    }

    /// Stores the events in the order of the shards' ids, which is the order in which all transactions take the keys'
    /// locks.
    pub async fn store(&mut self, branches: &mut Branches) -> Result<()> {
        for (shard, (_, events)) in &std::mem::take(&mut self.placed) {
            let open = branches.get_mut(shard).filter(|open| open.writes);
            let open = open.ok_or_else(|| Code::Internal.error("an event's shard is not written"))?;
            publish(&mut open.branch, &Vec::from_iter(events)).await?;
        }
        Ok(())
    }
}
