//! One statement that only reads.

use super::execute::{self, Branches, Step};
use super::{Coordinator, request};
use crate::error::{Code, Error, Result};
use crate::shards::{Budget, Outcome};
use crate::value::Param;
use std::collections::BTreeSet;
use tokio::time::Instant;

impl Coordinator {
    /// May be cancelled: its connections are then closed and their statements stopped.
    pub async fn query(
        &self,
        sql: &str,
        params: &[Param],
        shard: Option<&str>,
        timeout_ms: Option<u64>,
    ) -> Result<Outcome> {
        let timeout = request::time_limit(timeout_ms, self.settings.timeout)?;
        let mut branches = Branches::new();
        let read = async {
            let statement = self.router.parse(sql).await?;
            if statement.writes || statement.locks {
                return Err(
                    Code::ReadOnly.error("a query cannot write or lock rows; send this statement in a transaction")
                );
            }
            let steps = [Step {
                plan: self.router.plan(&statement, params, shard, &BTreeSet::new()).await?,
                expect_rows: None,
            }];
            execute::open(&steps, None, None, &mut branches).await?;
            execute::run(&steps, &mut branches, &Budget::new(self.limits.result_bytes)).await
        };
        let outcomes = self.until(Instant::now() + timeout, timeout, read).await;
        execute::abandon(branches).await;
        Ok(outcomes.map_err(|error| Error { operation: None, ..error })?.pop().unwrap_or_default())
    }
}
