//! Applies a table's pending placement while the table is served, and moves rows that are on the wrong shard.
//!
//! A *watermark* goes through each old shard in the order of the keys. A key's rows are on its new shard if the watermark has
//! passed it, and on its old one if not, so a statement with a key still has one shard. A *batch* freezes the tables,
//! moves the rows of the next range of keys, and logs the new watermark with its decision. So routing and rows change
//! together or not at all, whatever is killed.
//!
//! Tables that are placed alike share one watermark, which keeps their joins and foreign keys within a shard.

mod carry;
mod colocation_group;
mod duplicates;
mod home;
mod links;
mod obstacles;
mod pace;
mod plan;
mod proof;
mod queries;
mod runner;
mod scan;
mod start;
mod steer;
mod survey;
mod suspension;
mod view;

pub use links::{LinkFinder, Reference, joins_keys};
pub use start::Start;
pub use steer::Steer;
pub use survey::Survey;
pub use view::{RebalanceState, View};

use crate::error::{Code, Result};
use crate::log::{Goal, Layout, Placement, RebalanceRecord};
use crate::nodes::Question;
use crate::routing::{OTHERS, Placed};
use crate::transactions::{Coordinator, SCHEMA_LOCK};
use colocation_group::ColocationGroup;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

/// The time limit for tables that move in one transaction.
const WHOLE_TIME: Duration = Duration::from_secs(120);
/// How long an operator's request may wait for a moment without transactions, schema changes and batches.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(500);

/// Asks a node to try out a placement. It answers once it could route by that placement.
#[derive(Serialize, Deserialize)]
struct Rehearse(String, Placement);

impl Question for Rehearse {
    const NAME: &str = "rehearse";
    type Answer = ();
}

#[derive(Default, Serialize, JsonSchema)]
#[schemars(rename = "RebalanceReport")]
pub struct Report {
    /// None if nothing is pending, or the table's rebalancing was under way.
    pub survey: Option<Survey>,
    /// None if nothing was started.
    pub rebalance: Option<View>,
}

pub struct Rebalancer {
    coordinator: Arc<Coordinator>,
    /// Held from reading a record until its change is in the log. Only the leader changes any.
    steering: tokio::sync::Mutex<()>,
    /// Wakes each runner, by the name of its record.
    running: Mutex<BTreeMap<String, Arc<Notify>>>,
    /// Once this is set, no further batch starts.
    pub stopping: CancellationToken,
}

fn new_record(tables: Vec<String>, goal: Goal, rows_to_move: u64, rows_per_second: Option<u64>) -> RebalanceRecord {
    let (paused, rows_moved, watermark, has_passed_all, finished_at, error) = Default::default();
    let started_at = chrono::Utc::now();
    RebalanceRecord {
        tables,
        goal,
        paused,
        rows_per_second,
        rows_to_move,
        rows_moved,
        watermark,
        has_passed_all,
        started_at,
        finished_at,
        error,
        only_key: None,
    }
}

/// Gives the tables to freeze. If one is unsharded, the default placement is frozen too, because the write that pinned
/// that table holds its table lock on the default placement.
fn to_freeze(group: &ColocationGroup) -> Vec<String> {
    let is_unsharded = group.0.iter().any(|member| matches!(member.from, Layout::Single { .. }));
    group.names().into_iter().chain(is_unsharded.then(|| OTHERS.into())).collect()
}

impl Rebalancer {
    pub fn open(coordinator: Arc<Coordinator>) -> Arc<Self> {
        let (steering, running, stopping) = Default::default();
        let rebalancer = Arc::new(Self { coordinator, steering, running, stopping });
        rebalancer.coordinator.nodes.answer(&rebalancer.coordinator, async |own, Rehearse(table, placement)| {
            own.router.placements.rehearsal(&table, placement).await.map(drop)
        });
        tokio::spawn(rebalancer.clone().resume_as_leader());
        rebalancer
    }

    async fn resume_as_leader(self: Arc<Self>) {
        self.coordinator.nodes.until_leader().await;
        let resume = async || {
            self.coordinator.nodes.catch_up().await?;
            let (_alone, records) = (self.steering.lock().await, self.coordinator.log.rebalances().await?);
            records.iter().filter(|record| record.finished_at.is_none()).for_each(|record| self.wake(record));
            Result::<_>::Ok(())
        };
        while resume().await.is_err() {
            sleep(RETRY).await;
        }
    }

    /// Gives the record of the latest rebalancing that the table has been part of.
    async fn record(&self, table: &str) -> Result<Option<RebalanceRecord>> {
        Ok(self
            .coordinator
            .log
            .rebalances()
            .await?
            .into_iter()
            .find(|record| record.tables.iter().any(|name| name == table)))
    }

    /// Shows a rebalancing. It counts as done only once routing has its placements, a moment after the log does.
    fn show(&self, record: RebalanceRecord) -> View {
        let placements = &self.coordinator.router.placements;
        let is_frozen = |name: &String| placements.get(name).is_some_and(|table| table.is_frozen());
        let finished_at = record.finished_at.filter(|_| !record.tables.iter().any(is_frozen));
        let left =
            |table: Arc<Placed>| Some(table.recorded.pins()?.keys.values().filter(|pin| pin.is_left_over).count());
        let keys_left =
            placements.get(&record.tables[0]).and_then(left).filter(|count| *count > 0 && record.goal == Goal::Undo);
        let mut view = View::from(RebalanceRecord { finished_at, ..record });
        view.keys_left = keys_left;
        view
    }

    pub async fn list(&self) -> Result<Vec<View>> {
        Ok(self.coordinator.log.rebalances().await?.into_iter().map(|record| self.show(record)).collect())
    }

    pub async fn view(&self, table: &str) -> Result<View> {
        let name = &plan::find(&self.coordinator, table)?.name;
        let never = || Code::NotFound.error(format!("`{name}` has not been rebalanced"));
        Ok(self.show(self.record(name).await?.ok_or_else(never)?))
    }

    /// Runs an operator's change to its end. It tries again while the tables' transactions do not end.
    async fn act<T: Send + 'static, Action: Future<Output = Result<T>> + Send>(
        self: &Arc<Self>,
        action: impl Fn(Arc<Self>) -> Action + Send + 'static,
    ) -> Result<T> {
        let (own, deadline) = (self.clone(), Instant::now() + PATIENCE);
        let acting = async move {
            loop {
                let busy = |_| Code::InProgress.error("a schema change or a large batch is still running");
                let no_ddl = timeout(PATIENCE, own.coordinator.log.lock(SCHEMA_LOCK)).await.map_err(busy)??;
                let alone = own.steering.lock().await;
                match action(own.clone()).await {
                    Err(error) if error.code == Code::Conflict && Instant::now() < deadline => drop((no_ddl, alone)),
                    done => return done,
                }
                sleep(RETRY).await;
            }
        };
        self.coordinator.tasks.carry_out(acting).await
    }
}
