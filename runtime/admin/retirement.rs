//! Lets a shard leave the config only when nothing would be lost with it.

use super::{Admin, ShardState, ShardView};
use crate::error::{Code, Result};
use crate::events::EventStore;
use crate::ids::ShardId;
use crate::log::{BackfillRecord, FeedId, Wait};
use crate::routing::shard_is_needed;
use crate::shards::Shard;
use crate::transactions::{Context, Coordinator};
use std::sync::Arc;
use std::time::Duration;

const DRAIN_WAIT: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(50);
const PAGE: usize = 1000;

/// Each subscription that reads the shard's events, with the position up to which it has finished.
async fn readers(Context { log, .. }: &Context, shard: &ShardId) -> Result<Vec<(String, u64)>> {
    let mut readers = Vec::new();
    for (name, record) in log.subscriptions().await? {
        let has_rows =
            matches!(&record.backfill, BackfillRecord::Taken { shard: holder, finished: false, .. } if holder == shard);
        let progress = log.progress(&FeedId { name: name.clone(), shard: Some(shard.clone()) }).await?;
        readers.extend(progress.map(|progress| (name, if has_rows { 0 } else { progress.done.reach(0) })));
    }
    Ok(readers)
}

/// Placements and unfinished transactions have had their own checks by now. Events are known only to the shard itself.
pub(super) async fn check_removed_shards(coordinator: &Coordinator) -> anyhow::Result<()> {
    for id in coordinator.log.enrolled().await? {
        let is_gone = coordinator.shards.iter().all(|shard| shard.id != id);
        if is_gone
            && !coordinator.log.is_retired(&id).await?
            && let Some((name, _)) = readers(coordinator, &id).await?.first()
        {
            anyhow::bail!(
                "shard `{id}` is not in the config, and may hold events that subscription `{name}` has not had; put it back, \
                 run `shardwright shard retire {id}`, and then take it out"
            );
        }
    }
    Ok(())
}

fn unfinished(problem: String) -> Result<()> {
    Err(Code::WrongState.error(problem))
}

impl Admin {
    async fn check_no_saga_names(&self, id: &ShardId) -> Result<()> {
        let (log, named, mut before) = (&self.coordinator.log, format!(r#""shard":"{id}""#), None);
        while let page @ [.., last] = &log.sagas_before(false, before.as_ref(), PAGE).await?[..] {
            before = Some(last.id.serial());
            for record in page {
                let names_it = |step: &crate::log::StepRecord| {
                    step.input.to_json().replace(char::is_whitespace, "").contains(&named)
                };
                if log.saga(&record.id).await?.steps.iter().any(names_it) {
                    return unfinished(format!(
                        "the saga {} has a step that names `{id}`; let it end, or cancel it",
                        record.id
                    ));
                }
            }
        }
        Ok(())
    }

    async fn check_nothing_left(&self, shard: &Shard) -> Result<()> {
        let (id, placements) = (&shard.id, &self.coordinator.router.placements);
        let mut tables = placements.list().into_iter().chain([placements.others()]);
        if let Some(table) = tables.find(|table| table.layout.databases().any(|held| held == id)) {
            return Err(shard_is_needed(id, self.documents.container_in(&table.name).unwrap_or(&table.name)));
        }
        let (head, has_outbox) = EventStore(shard).event_head().await?;
        if let Some((name, _)) =
            readers(&self.coordinator, id).await?.iter().find(|(_, done)| has_outbox || *done < head)
        {
            return unfinished(format!(
                "subscription `{name}` has not had all the events on `{id}`; let it catch up, or forget it"
            ));
        }
        self.check_no_saga_names(id).await
    }

    async fn until_idle(&self, shard: &Shard) -> Result<()> {
        let idle = async {
            while self.shard(shard.id.as_ref()).await?.state != ShardState::Drained
                || !shard.prepared.own().await?.is_empty()
            {
                tokio::time::sleep(POLL).await;
            }
            Ok(())
        };
        let busy = || unfinished(format!("`{}` has transactions to finish; see `shardwright tx list`", shard.id));
        tokio::time::timeout(DRAIN_WAIT, idle).await.unwrap_or_else(|_| busy())
    }

    /// Leaves the shard drained, and free to go.
    pub async fn retire(self: &Arc<Self>, id: &str) -> Result<ShardView> {
        let (admin, id) = (self.clone(), self.shard(id).await?.id);
        let retire = async move {
            let shard = admin.coordinator.shards.get(&id)?.clone();
            let was_drained = shard.gate.is_drained();
            admin.check_nothing_left(&shard).await?;
            admin.set_drained(id.as_ref(), true).await?;
            let checked = async { admin.until_idle(&shard).await.and(admin.check_nothing_left(&shard).await) }.await;
            match &checked {
                Ok(()) => admin.coordinator.log.write(Wait::Durable, |batch| batch.set_retired(&id, true)).await,
                Err(_) => drop(admin.set_drained(id.as_ref(), was_drained).await?),
            }
            checked.and(admin.shard(id.as_ref()).await)
        };
        self.coordinator.tasks.carry_out(retire).await
    }
}
