//! Deletes the claims whose rows have gone, so that they neither pile up nor keep a value that was meant to be erased.

use super::build::{Job, batch};
use crate::error::Result;
use crate::executor::CLAIM_ROWS;
use crate::log::{UniqueRecord, UniqueState};
use crate::routing::{Claim, UniqueIndex};
use crate::shards::{number, text};
use crate::transactions::Coordinator;
use crate::value::{Param, Value};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const INTERVAL: Duration = Duration::from_hours(1);
/// After each page, a sweep rests this many times as long as the page took.
const REST: u32 = 4;

async fn sweep(coordinator: &Coordinator, table: &str, record: &UniqueRecord) -> Result<()> {
    let mut after: Option<Vec<Param>> = None;
    while let Some(placed) = coordinator.router.placements.get(table) {
        let (start, index) = (Instant::now(), UniqueIndex::open(&coordinator.shards, &placed, record.clone()).await?);
        let page = index.claims.shard.connections.look_up_aside(&index.page(after.as_deref(), CLAIM_ROWS)?).await?;
        let width = record.columns.len();
        let claims = Vec::from_iter(
            page.iter().map(|row| Claim { values: row[..width].into(), owner: text(row, width).into() }),
        );
        let Some(last) = claims.last() else { break };
        after = Some(last.values.iter().map(Value::to_param).collect());
        let mut held = BTreeSet::new();
        for id in placed.layout.shards() {
            let rows = index.rows_on(&coordinator.shards, id).await?;
            let found = rows.shard.connections.look_up_aside(&index.found_in(&rows, &claims)?).await?;
            held.extend(found.iter().map(|row| number(row, 0) as usize));
        }
        let unheld = Vec::from_iter(
            claims.into_iter().enumerate().filter(|(position, _)| !held.contains(position)).map(|(_, claim)| claim),
        );
        if !unheld.is_empty() {
            batch(coordinator, (table, record), &unheld, Job::Verify).await?;
        }
        sleep(REST * start.elapsed()).await;
    }
    Ok(())
}

/// Sweeps each index that is ready, now and then once in each interval.
pub async fn keep(coordinator: Arc<Coordinator>) {
    loop {
        for (table, records) in coordinator.router.placements.unique_records().iter() {
            for record in records {
                if record.state == UniqueState::Ready
                    && let Err(error) = Box::pin(sweep(&coordinator, table, record)).await
                {
                    tracing::debug!(table, code = %error.code, "a sweep of claims has stopped");
                }
            }
        }
        sleep(INTERVAL).await;
    }
}
