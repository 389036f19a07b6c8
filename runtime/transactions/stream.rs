//! A query whose rows are passed on as they come. A slow reader slows the shards, and nothing piles up in between.

use super::combine::check_columns;
use super::event_tables::events_seen;
use super::execute::{self, Step};
use super::interleave::Interleaver;
use super::open::{self, Branches, Needed, Opener};
use super::options::time_limit;
use super::request::Operation;
use super::run::client_left;
use super::{Admission, Coordinator};
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::routing::{Combine, Plan, Sort, TableLocks};
use crate::shards::{Budget, Role, Rows};
use futures_util::stream::{FuturesUnordered, StreamExt};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

const DEFAULT_TIMEOUT: Duration = Duration::from_hours(1);
/// On one shard, for [`EventsSeen::waiting`].
const MAX_WAITING_EVENTS: usize = 5000;
/// How long the shards keep a snapshot for a client that reads nothing.
const STALL: Duration = Duration::from_secs(60);

/// The first part has the columns, perhaps without rows. The result is whole only once `Ok(None)` has come.
pub struct RowStream(mpsc::Receiver<Result<Option<Rows>>>);

impl RowStream {
    pub async fn next(&mut self) -> Result<Option<Rows>> {
        self.0
            .recv()
            .await
            .unwrap_or_else(|| Err(Code::Cancelled.error("the query ended while its rows were not read")))
    }
}

/// The events whose transactions a snapshot includes.
#[derive(Default)]
pub struct EventsSeen {
    pub through: BTreeMap<ShardId, u64>,
    /// The ids of those that had no position yet.
    pub waiting: BTreeSet<String>,
}

struct Outlet(mpsc::Sender<Result<Option<Rows>>>);

impl Outlet {
    async fn send(&self, part: Result<Option<Rows>>) -> Result<()> {
        let stalled = |_| Code::Timeout.error(format!("the client read nothing for {} s", STALL.as_secs()));
        self.0.send_timeout(part, STALL).await.map_err(stalled)
    }
}

async fn concatenate(plan: &Plan, branches: &mut Branches, outlet: &Outlet) -> Result<()> {
    let mut first = None;
    for target in &plan.targets {
        let (sender, mut parts) = mpsc::channel::<Rows>(1);
        let run =
            async { execute::run_query(&target.shard, &target.query, branches, &Budget::streaming(sender)).await };
        let pass_on = async {
            while let Some(part) = parts.recv().await {
                let (first, columns) = first.get_or_insert_with(|| (target, part.columns.clone()));
                check_columns((first, columns), (target, &part.columns))?;
                plan.check_current()?;
                outlet.send(Ok(Some(part))).await?;
            }
            Ok(())
        };
        tokio::try_join!(run, pass_on)?;
    }
    Ok(())
}

/// Each target has a branch of its own, in the same order.
async fn interleave(plan: &Plan, sort: &Sort, branches: &mut Branches, outlet: &Outlet) -> Result<()> {
    let (mut runs, mut sources) = (Vec::new(), Vec::new());
    for (target, open) in plan.targets.iter().zip(branches.values_mut()) {
        let (sender, parts) = mpsc::channel::<Rows>(1);
        runs.push(async move { open.branch.run(&target.query, &Budget::streaming(sender)).await });
        sources.push(parts);
    }
    let merge = async {
        let (mut interleaver, mut first) = (Interleaver::new(sort, sources.len()), None);
        loop {
            while let Some(shard) = interleaver.awaited() {
                let Some(Rows { columns, rows }) = sources[shard].recv().await else {
                    interleaver.close(shard);
                    continue;
                };
                let (first, names) = first.get_or_insert_with(|| (&plan.targets[shard], columns.clone()));
                check_columns((first, names), (&plan.targets[shard], &columns))?;
                interleaver.add(shard, rows)?;
            }
            plan.check_current()?;
            outlet.send(Ok(Some(Rows { columns: sort.names.clone(), rows: interleaver.take().await? }))).await?;
            if interleaver.is_done() {
                return Ok(());
            }
        }
    };
    // A shard that fails also closes its channel. The failure must be seen first, or its rows would seem to have ended.
    let failure = async {
        let mut runs = FuturesUnordered::from_iter(runs);
        loop {
            if let Err(error) = runs.next().await? {
                return Some(error);
            }
        }
    };
    tokio::select! {
        biased;
        Some(error) = failure => Err(error),
        merged = merge => merged,
    }
}

impl Coordinator {
    /// In table mode too, each target gets a connection, since all are read at once.
    async fn open_each(&self, plan: &Plan, opener: Opener, branches: &mut Branches) -> Result<()> {
        let mut by_database: Vec<_> = plan.targets.iter().collect();
        by_database.sort_by_key(|target| &target.shard.id);
        for targets in by_database.chunk_by(|one, other| one.shard.id == other.shard.id) {
            let (shard, count) = (&targets[0].shard, targets.len());
            if count > shard.connections.pool_size(false) {
                let message =
                    format!("a sorted stream over these {count} shards needs `max_connections` of at least {count}");
                return Err(Code::LimitExceeded.error(message).on(&shard.id));
            }
            for target in targets {
                let (mut needed, mut opened) = (Needed::default(), Branches::new());
                needed.add(shard, false);
                opener.begin(&needed, |_, _| Role::Reader, &mut opened).await?;
                branches.extend(opened.into_values().map(|open| (target.id.clone(), open)));
            }
        }
        Ok(())
    }

    async fn stream_to(
        &self,
        operation: Operation,
        seen: Option<oneshot::Sender<EventsSeen>>,
        branches: &mut Branches,
        outlet: &Outlet,
    ) -> Result<()> {
        let mut table_locks = TableLocks::default();
        let (steps, opener) =
            (self.plan(&[operation], BTreeSet::new(), true, &mut table_locks).await?, Opener::new(None));
        let Step { plan, .. } = &steps[0];
        let interleaves = matches!(plan.combine, Combine::Sort(_)) && seen.is_none();
        if interleaves {
            self.open_each(plan, opener, branches).await?;
        } else {
            let mut needed = execute::needed(&steps);
            // A row's event may be on any shard that its transaction wrote.
            self.shards.iter().filter(|_| seen.is_some()).for_each(|shard| needed.add(shard, false));
            opener.begin(&needed, |_, _| Role::Reader, branches).await?;
        }
        match Vec::from_iter(branches.values_mut()).as_mut_slice() {
            [only] => only.branch.snapshot().await?,
            _ => self.cut_readers(branches).await?,
        }
        // No later move shows in the snapshots.
        drop(table_locks);
        if let Some(answer) = seen {
            let mut seen = EventsSeen::default();
            for (shard, open) in branches.iter_mut() {
                let (head, waiting) = events_seen(&mut open.branch, MAX_WAITING_EVENTS).await?;
                seen.through.insert(shard.clone(), head);
                seen.waiting.extend(waiting);
            }
            let _ = answer.send(seen);
        }
        match &plan.combine {
            Combine::Concatenate => concatenate(plan, branches, outlet).await,
            Combine::Sort(sort) if interleaves => interleave(plan, sort, branches, outlet).await,
            _ => {
                let whole =
                    self.execute(&steps, branches, &Budget::new(self.limits.result_bytes)).await?.swap_remove(0);
                let (columns, rows) = (whole.columns.unwrap_or_default(), whole.rows.unwrap_or_default());
                outlet.send(Ok(Some(Rows { columns, rows }))).await
            }
        }
    }

    /// Dropping the stream stops the query.
    pub fn stream(
        self: &Arc<Self>,
        admission: Admission,
        operation: Operation,
        timeout_ms: Option<u64>,
    ) -> Result<RowStream> {
        crate::telemetry::METRICS.queries.inc();
        Ok(self.spawn_stream(admission, operation, time_limit(timeout_ms, DEFAULT_TIMEOUT)?, None))
    }

    /// Also tells, before the first rows, which events their snapshot includes.
    pub fn stream_with_events(
        self: &Arc<Self>,
        operation: Operation,
        timeout: Duration,
    ) -> Result<(RowStream, oneshot::Receiver<EventsSeen>)> {
        let (answer, seen) = oneshot::channel();
        Ok((self.spawn_stream(self.admit()?, operation, timeout, Some(answer)), seen))
    }

    fn spawn_stream(
        self: &Arc<Self>,
        admission: Admission,
        operation: Operation,
        timeout: Duration,
        seen: Option<oneshot::Sender<EventsSeen>>,
    ) -> RowStream {
        let ((sender, parts), coordinator) = (mpsc::channel(1), self.clone());
        self.track(async move {
            let (_admission, outlet, mut branches) = (admission, Outlet(sender), Branches::new());
            let streamed = tokio::select! {
                () = outlet.0.closed() => Err(client_left()),
                streamed = coordinator.until(Instant::now() + timeout, timeout, coordinator.stream_to(operation, seen, &mut branches, &outlet)) => streamed,
            };
            open::abandon(branches).await;
            let _ = outlet.send(streamed.map(|()| None).map_err(|error| Error { operation: None, ..error })).await;
        });
        RowStream(parts)
    }
}
