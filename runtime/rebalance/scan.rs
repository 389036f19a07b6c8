//! Reads a table on one shard, outside any transaction of a rebalancing. The caller bounds each wait.

use crate::engine::Isolation;
use crate::error::Result;
use crate::ids::ShardId;
use crate::routing::{Part, Placed};
use crate::shards::{Branch, Budget, Query, Rank, Role, Rows};
use crate::value::Value;
use tokio::sync::mpsc;

async fn read(part: &Part, query: &Query, budget: Budget) -> Result<Vec<Vec<Value>>> {
    let mut branch =
        Branch::reserve(&part.shard, Role::Reader, Some(Isolation::ReadCommitted), Rank::yielding()).await?;
    let outcome = branch.run(query, &budget).await;
    branch.rollback().await;
    Ok(outcome?.rows.unwrap_or_default())
}

pub async fn first_row(part: &Part, query: &Query) -> Result<Option<Vec<Value>>> {
    Ok(read(part, query, Budget::new(1 << 20)).await?.pop())
}

/// Calls `visit` with each row of a query. With a `target`, the rows start with their shard keys, and each comes with the
/// shard that it belongs on there.
pub async fn scan(
    part: &Part,
    query: &Query,
    target: Option<&Placed>,
    mut visit: impl FnMut(Vec<Value>, Option<ShardId>),
) -> Result<()> {
    let (sender, mut parts) = mpsc::channel::<Rows>(1);
    let take = async {
        while let Some(Rows { rows, .. }) = parts.recv().await {
            let shards = match target {
                Some(target) => {
                    target.destinations_of(rows.iter().map(|row| &row[..target.key().len()]).collect()).await?
                }
                None => vec![None; rows.len()],
            };
            rows.into_iter().zip(shards).for_each(|(row, shard)| visit(row, shard));
        }
        Ok(())
    };
    tokio::try_join!(read(part, query, Budget::streaming(sender)), take).map(drop)
}
