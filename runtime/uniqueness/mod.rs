//! Builds the indexes that are unique over all shards while their tables are served, and looks after them. `routing::unique`
//! explains their claims. All this runs on the leader.

mod build;
mod sweep;

use crate::error::{Code, Error, Result, printable};
use crate::log::{UniqueRecord, UniqueState, Wait};
use crate::nodes::Question;
use crate::routing::Placed;
use crate::shards::{Query, text};
use crate::transactions::Coordinator;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

const ROUND: Duration = Duration::from_secs(1);
/// How long a change of the schema or the config waits for its indexes. Those of empty tables are ready by then.
const PATIENCE: Duration = Duration::from_secs(2);
/// After a build that has not ended well, the next waits this many times as long as that took.
const REST: u32 = 10;

/// Asks a node whether its config wants these columns of a table to be unique.
#[derive(Serialize, Deserialize)]
struct Wants(String, Vec<String>);

impl Question for Wants {
    const NAME: &str = "wants-unique";
    type Answer = bool;
}

pub struct Uniqueness {
    coordinator: Arc<Coordinator>,
    woken: Notify,
    /// Counts the rounds that have ended.
    rounds: watch::Sender<u64>,
}

impl Uniqueness {
    pub fn open(coordinator: Arc<Coordinator>) -> Arc<Self> {
        coordinator.nodes.answer(&coordinator, async |own, Wants(table, columns)| {
            let placements = &own.router.placements;
            Ok(placements.get(&table).is_some_and(|placed| placements.wanted_unique(&placed).contains(&columns)))
        });
        let own = Arc::new(Self { coordinator, woken: Notify::new(), rounds: Default::default() });
        tokio::spawn(own.clone().keep());
        own
    }

    /// Gives the indexes a moment to follow a change of the schema or the config. Writes are checked whether they have or not.
    pub async fn catch_up(&self) {
        let placements = &self.coordinator.router.placements;
        if !self.coordinator.nodes.is_leader() || !placements.list().iter().any(|table| placements.has_unique(table)) {
            return;
        }
        // The round that is under way may have looked before the change.
        let two_rounds = async {
            for _ in 0..2 {
                let mut rounds = self.rounds.subscribe();
                self.woken.notify_one();
                let _ = rounds.changed().await;
            }
        };
        let _ = timeout(PATIENCE, two_rounds).await;
    }

    async fn keep(self: Arc<Self>) {
        self.coordinator.nodes.until_leader().await;
        tokio::spawn(sweep::keep(self.coordinator.clone()));
        let (placements, mut due, mut told) = (&self.coordinator.router.placements, BTreeMap::new(), BTreeMap::new());
        let mut known = BTreeSet::new();
        loop {
            let mut names = BTreeSet::from_iter(placements.unique_records().keys().cloned());
            names.extend(
                placements.list().iter().filter(|table| placements.has_unique(table)).map(|table| table.name.clone()),
            );
            for name in names {
                let start = Instant::now();
                if due.get(&name).is_some_and(|due| start < *due) {
                    continue;
                }
                match Box::pin(self.look_after(&name)).await {
                    Err(error) if error.code != Code::UnknownTable => {
                        due.insert(name.clone(), Instant::now() + ROUND.max(REST * start.elapsed()));
                        if told.insert(name.clone(), error.code) != Some(error.code) {
                            tracing::warn!(table = printable(&name), code = %error.code, "a unique index cannot be built yet");
                        }
                    }
                    _ => drop(told.remove(&name)),
                }
            }
            let in_use =
                BTreeSet::from_iter(placements.unique_records().values().flatten().map(|record| record.claims.clone()));
            if in_use == known || self.drop_unused().await.is_ok() {
                known = in_use;
            }
            self.rounds.send_modify(|rounds| *rounds += 1);
            tokio::select! {
                () = sleep(ROUND) => {}
                () = self.woken.notified() => {}
            }
        }
    }

    /// Drops the tables of claims that no index has.
    async fn drop_unused(&self) -> Result<()> {
        let _alone = self.coordinator.log.lock("unique").await?;
        let records = self.coordinator.log.unique_indexes().await?;
        for shard in self.coordinator.shards.iter().filter(|shard| shard.is_served()) {
            for row in shard
                .connections
                .look_up(&Query::own(shard.engine, shard.engine.dialect().catalog.visible_tables, &[]))
                .await?
            {
                let name = text(&row, 0);
                if name.starts_with("shardwright_unique_")
                    && records.values().flatten().all(|record| record.claims != name)
                {
                    // A user who may not drop tables leaves an unused one.
                    let _ = shard.connections.change_schema(&format!("DROP TABLE {}", shard.engine.quote(name))).await;
                    shard.schema_changed();
                }
            }
        }
        Ok(())
    }

    /// Puts another record in the place of one, or none, at a moment when no write uses the table.
    async fn replace(&self, table: &str, old: &UniqueRecord, new: Option<UniqueRecord>) -> Result<()> {
        let frozen = self.coordinator.freezer.freeze(&[table.into()]).await?;
        let records = self.coordinator.log.unique_indexes().await;
        if let Ok(all) = &records {
            let others = all.get(table).into_iter().flatten().filter(|record| record.claims != old.claims);
            let records = Vec::from_iter(others.cloned().chain(new));
            self.coordinator.log.write(Wait::Durable, |batch| batch.unique(table, &records)).await;
        }
        frozen.thaw().await;
        records.map(drop)
    }

    async fn is_wanted(&self, placed: &Placed, columns: &Vec<String>) -> Result<bool> {
        Ok(self.coordinator.router.placements.wanted_unique(placed).contains(columns)
            || self.coordinator.nodes.ask_all(&Wants(placed.name.clone(), columns.clone())).await?.contains(&true))
    }

    async fn look_after(&self, name: &str) -> Result<()> {
        let (placements, mut result) = (&self.coordinator.router.placements, Ok(()));
        let placed = placements.get(name).filter(|placed| placed.is_sharded() && placed.waiting.is_none());
        if let Some(placed) = &placed {
            result = placements.declare_unique(placed).await;
        }
        for record in placements.unique_records().get(name).cloned().unwrap_or_default() {
            let Some(placed) = &placed else {
                self.replace(name, &record, None).await?;
                continue;
            };
            if !self.is_wanted(placed, &record.columns).await? {
                self.replace(name, &record, None).await?;
            } else if placements.types_of(placed, &record.shard, &record.columns).await?.as_ref() != Some(&record.types)
            {
                // The columns have other types now, or the table has left the shard that has the claims.
                self.replace(name, &record, Some(placements.create_claims(placed, &record.columns).await?)).await?;
                self.woken.notify_one();
            } else if record.state != UniqueState::Ready {
                result = result.and(build::run(&self.coordinator, name, record).await);
            } else if let Err(Error { code: Code::PlacementConflict, .. }) =
                placements.check_collations(placed, &record.columns).await
            {
                placements.rebuild_unique(name).await?;
            }
        }
        result
    }
}
