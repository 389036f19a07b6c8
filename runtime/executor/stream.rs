//! Passes a query's rows on as they come. A slow reader slows the shards, and nothing piles up in between.

use super::Executor;
use super::branches::Branches;
use super::combine::{check_columns, sorted_columns, with_headings};
use super::interleave::Interleaver;
use super::single::run_query;
use super::step::Step;
use crate::error::{Code, Result};
use crate::routing::{Combine, Plan, Sort};
use crate::shards::{Budget, Rows, typed_by_rows, widen_columns};
use futures_util::future::join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use std::time::Duration;
use tokio::sync::mpsc;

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

/// The sending end of a [`RowStream`].
pub struct Outlet(mpsc::Sender<Result<Option<Rows>>>);

impl Outlet {
    pub fn new() -> (Self, RowStream) {
        let (sender, parts) = mpsc::channel(1);
        (Self(sender), RowStream(parts))
    }

    /// Returns once the stream has been dropped.
    pub async fn closed(&self) {
        self.0.closed().await
    }

    pub async fn send(&self, part: Result<Option<Rows>>) -> Result<()> {
        let stalled = |_| Code::Timeout.error(format!("the client read nothing for {} s", STALL.as_secs()));
        self.0.send_timeout(part, STALL).await.map_err(stalled)
    }
}

async fn concatenate(plan: &Plan, branches: &mut Branches, outlet: &Outlet) -> Result<()> {
    // The columns' types go out with the first shard's rows, so the other shards describe theirs beforehand. A shard
    // that cannot do so gives its error when its turn comes.
    let described = plan
        .targets
        .iter()
        .skip(1)
        .filter(|_| plan.headings.is_none())
        .map(|target| target.shard.merges.describe_query(&target.query));
    let later = Vec::from_iter(join_all(described).await.into_iter().flatten());
    let mut first = None;
    for target in &plan.targets {
        let (sender, mut parts) = mpsc::channel::<Rows>(1);
        let run = async { run_query(&target.shard, &target.query, branches, &Budget::streaming(sender)).await };
        let pass_on = async {
            while let Some(mut part) = parts.recv().await {
                if first.is_none() {
                    part.columns = typed_by_rows(&part.columns, &part.rows);
                    later.iter().for_each(|description| widen_columns(&mut part.columns, &description.headings));
                }
                let (first, columns) = first.get_or_insert_with(|| (target, part.columns.clone()));
                check_columns((first, columns), (target, &part.columns))?;
                plan.check_current()?;
                outlet.send(Ok(Some(Rows { columns: with_headings(plan, part.columns)?, ..part }))).await?;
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
                widen_columns(names, &typed_by_rows(&columns, &rows));
                interleaver.add(shard, rows)?;
            }
            plan.check_current()?;
            let columns = first.as_ref().map(|(_, given)| sorted_columns(sort, given)).unwrap_or_default();
            let columns = with_headings(plan, columns)?;
            outlet.send(Ok(Some(Rows { columns, rows: interleaver.take().await? }))).await?;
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

impl Executor {
    /// Runs one query, and sends its rows to `outlet`. Sorted rows flow only if there is a branch for each target.
    /// Otherwise, and if a database must merge them, they are gathered first.
    pub async fn stream(
        &self,
        step: &Step,
        has_branch_each: bool,
        branches: &mut Branches,
        outlet: &Outlet,
    ) -> Result<()> {
        // The branches have their snapshots by now.
        if !step.plan.look_ups.is_empty() {
            Box::pin(self.check_look_ups(&step.plan)).await?;
        }
        match &step.plan.combine {
            Combine::Concatenate if !step.is_analysed => {
                self.feed(&step.plan, branches, &Budget::new(self.limits.gather_bytes)).await?;
                concatenate(&step.plan, branches, outlet).await
            }
            Combine::Sort(sort) if has_branch_each => interleave(&step.plan, sort, branches, outlet).await,
            _ => {
                let budget = Budget::new(self.limits.result_bytes);
                let whole = self.execute(std::slice::from_ref(step), branches, &budget).await?.swap_remove(0);
                let (columns, rows) = (whole.columns.unwrap_or_default(), whole.rows.unwrap_or_default());
                outlet.send(Ok(Some(Rows { columns, rows }))).await
            }
        }
    }
}
