//! Gives a shard the objects that it needs, from one that has them.

use super::drift::Definitions;
use super::journal::Journal;
use super::messages::{CopyRequest, Report, Request};
use super::{Copying, DEFAULT_TIMEOUT, Schema, dump};
use crate::error::{Code, Result};
use crate::routing::Placed;
use crate::transactions::time_limit;
use tokio::time::{Instant, timeout_at};

impl Schema {
    /// What the shard has already stays as it is, so a copy can be run again.
    pub async fn copy(&self, CopyRequest { from, to, timeout_ms }: &CopyRequest) -> Result<Report> {
        let (shards, placements) = (&self.coordinator.shards, &self.coordinator.router.placements);
        let (deadline, source, target) =
            (Instant::now() + time_limit(*timeout_ms, DEFAULT_TIMEOUT)?, shards.get(from)?, shards.get(to)?);
        if shards.profile(from)?.pattern.is_some() || shards.profile(to)?.pattern.is_some() {
            return Err(Code::Unsupported
                .error("a shard in table mode has its own names for its tables; apply the schema's files to it"));
        }
        if source.id == target.id {
            return Err(Code::InvalidRequest.error("`from` and `to` are the same database"));
        }
        if source.engine != target.engine {
            let (ours, theirs) = (source.engine, target.engine);
            return Err(Code::Unsupported.error(format!(
                "`{from}` is {ours} and `{to}` is {theirs}, and DDL is not translated; apply a file with --shard"
            )));
        }
        let _alone = self.alone(deadline).await?;
        let late = |_| Code::Timeout.error("the schema was not read in time");
        let sql = timeout_at(deadline, dump::of(source)).await.map_err(late)?.map_err(|error| error.on(&source.id))?;
        if sql.is_empty() {
            return Ok(Report::default());
        }
        let will_have = |table: &Placed| {
            let wanted = placements.pending(table).and_then(Result::ok);
            [&table.layout]
                .into_iter()
                .chain(&wanted)
                .any(|layout| !layout.key().is_empty() && layout.shards().contains(&target.id))
        };
        let tables = placements.list();
        let copying = Copying { to: target.id.clone(), is_spare: !tables.iter().any(|table| will_have(table)) };
        let request =
            Request { sql, name: format!("the schema of {from}"), shard: None, force: true, timeout_ms: None };
        let mut report = self.run(&request, Some(copying), deadline).await?;
        if report.error.is_none() {
            let both = [Definitions::read(source).await?, Definitions::read(target).await?];
            let names = tables.iter().map(|table| table.name.as_str()).chain([""]);
            let differences = Vec::from_iter(names.flat_map(|name| both[0].differences(&both[1], name)));
            if differences.iter().any(|difference| difference.is_serious) {
                report
                    .notes
                    .push(format!("`{to}` is behind `{from}`; apply the files that it lacks with --shard {to}"));
            } else {
                Journal(target).copy_from(source).await?;
            }
            report.notes.extend(differences.into_iter().map(|difference| difference.text));
        }
        Ok(report)
    }
}
