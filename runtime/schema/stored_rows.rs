//! Keeps an ALTER TABLE from changing stored keys, and from giving the copies of a replicated table different values.

use super::Run;
use super::alterations::Retyped;
use super::ddl::{Ddl, Kinship, Subject};
use super::journal::{ENTRIES, is_applied};
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::executor::Operation;
use crate::ids::Digest;
use crate::routing::Placed;
use crate::shards::{Budget, Query, Table, TableKind, mentions};
use crate::sql::{TableName, is_constant};
use crate::transactions::{Settings, Transaction};
use std::ops::Range;
use std::sync::Arc;

/// These make a column count, as a default would.
const COUNTERS: [&str; 5] = ["serial", "smallserial", "bigserial", "identity", "auto_increment"];

impl Run<'_> {
    fn varies(&self, definition: &Range<usize>) -> bool {
        let tokens = self.file.script.outermost(definition.clone());
        let ends = |token: &&usize| {
            ["check", "references", "constraint", "comment"].iter().any(|word| self.file.script.is(**token, word))
        };
        let default = tokens.iter().find(|token| self.file.script.is(**token, "default")).map(|start| {
            *start + 1..tokens.iter().filter(|token| *token > start).find(ends).copied().unwrap_or(definition.end)
        });
        default.is_some_and(|default| !is_constant(self.file.script.text(&default)))
            || self.file.script.words(definition.clone()).any(|word| COUNTERS.contains(&&*word))
    }

    /// Describes the table on a shard that has rows of it, if any has.
    async fn with_rows(&self, placed: &Placed, name: &TableName) -> Result<Option<Arc<Table>>> {
        for id in placed.layout.shards() {
            let (shard, name) = (self.coordinator.shards.get(placed.layout.database(id))?, placed.name_on(id, name));
            let Some(table) = shard.catalog.table(&name).await? else { continue };
            let query = Query::own(shard.engine, &format!("SELECT 1 FROM {} LIMIT 1", name.quoted(shard.engine)), &[]);
            if !shard.connections.look_up(&query).await?.is_empty() {
                return Ok(Some(table));
            }
        }
        Ok(None)
    }

    /// A dump drops each table before it makes it, and is easily given to the very database that it was made from.
    pub(super) async fn check_dump_drops_nothing(&self, ddl: &Ddl, name: &TableName) -> Result<()> {
        let placed = self.placed(name)?;
        let is_whole_run = self.named.is_none() && !self.request.force;
        if !is_whole_run
            || self.with_rows(&placed, name).await?.is_none_or(|table| matches!(table.kind, TableKind::View(_)))
        {
            return Ok(());
        }
        // A rerun drops nothing, since the journals have the statement.
        let (digest, mut is_rerun) = (self.digest(ddl), self.unnamed.is_none());
        for place in self.places_for(ddl)?.iter().filter(|place| !place.is_pending) {
            let entries =
                place.shard.connections.look_up(&Query::own(place.shard.engine, ENTRIES, &[digest.as_ref()])).await?;
            is_rerun &= is_applied(&entries, &Digest::of(format!("1 {}", self.request.name)));
        }
        let message = format!(
            "line {}: this dump would drop `{name}`, which has rows; use `schema copy` for a new shard, or give --force to drop it",
            ddl.line
        );
        if is_rerun { Ok(()) } else { Err(Code::WrongState.error(message)) }
    }

    /// Gives the table in which a statement may have stored values that lack their claims.
    pub(super) fn with_new_unique_values(&self, ddl: &Ddl) -> Result<Option<Arc<Placed>>> {
        let name = match (&ddl.subject, &ddl.kinship) {
            (_, Some(Kinship::Attached(_, parent))) => parent,
            (Subject::Table(name), _) => name,
            _ => return Ok(None),
        };
        let (placed, words) = (self.placed(name)?, Vec::from_iter(self.file.script.words(ddl.tokens.clone())));
        let text = self.file.script.text(&ddl.tokens).to_lowercase();
        let wanted = self.coordinator.router.placements.wanted_unique(&placed);
        let is_meant = wanted.iter().flatten().any(|column| mentions(&text, column))
            || words.iter().any(|word| ["partition", "inherit"].contains(&word.as_str()));
        Ok((is_meant && words.first().is_some_and(|verb| verb == "alter")).then_some(placed))
    }

    /// Refuses a new column that each shard would fill from its own counter.
    async fn check_new_counter(&self, ddl: &Ddl, placed: &Placed, name: &TableName) -> Result<()> {
        for (column, definition) in ddl.added.iter().filter(|_| placed.is_spread()) {
            if self
                .file
                .script
                .words(definition.clone())
                .any(|word| word != *column && (word == "nextval" || COUNTERS.contains(&&*word)))
                && self.with_rows(placed, name).await?.is_some_and(|table| table.column(column).is_none())
            {
                return Err(Code::Unsupported.error(format!(
                    "line {}: each shard would number its rows of `{name}` from 1; add `{column}` as a plain column, fill it, and \
                     then give it its counter",
                    ddl.line
                )));
            }
        }
        Ok(())
    }

    /// Stored rows are checked before a transaction, and copies are made alike after it. This refuses the statements in one
    /// that would come between.
    pub(super) fn check_order(&self, block: &[Ddl]) -> Result<()> {
        let uses = |other: &Ddl, column: &String| {
            matches!(other.subject, Subject::Rows | Subject::Code(_))
                && mentions(&self.file.script.text(&other.tokens).to_lowercase(), column)
        };
        for (position, ddl) in block.iter().enumerate() {
            let Subject::Table(name) = &ddl.subject else { continue };
            let placed = self.coordinator.router.placements.find(name)?;
            let added = ddl.added.iter().filter(|(_, definition)| placed.has_copies() && self.varies(definition));
            let mut added = added.map(|(column, _)| column);
            let mut keys =
                ddl.retyped.iter().map(|retyped| &retyped.column).filter(|column| placed.key().contains(column));
            let is_filled = block[..position].iter().any(|other| uses(other, &placed.name));
            let unsettled = added.find(|column| block[position..].iter().any(|other| uses(other, column)));
            if let Some(column) = unsettled.or(keys.find(|_| is_filled)) {
                return Err(Code::Unsupported.error(format!(
                    "line {}: this change of `{column}` cannot share a transaction with a backfill that depends on it",
                    ddl.line
                )));
            }
        }
        Ok(())
    }

    /// Refuses a change that would strand rows, or whose values could not be copied afterwards.
    pub(super) async fn check_stored_rows(&self, ddl: &Ddl) -> Result<()> {
        if let (Subject::Code(code), None, Some(place)) = (&ddl.subject, &self.named, self.places_for(ddl)?.first()) {
            let objects = place.shard.catalog.objects().await?;
            return super::code::check_calls(&self.coordinator.router.placements, &objects, code)
                .map_err(|error| error.context(format!("line {}", ddl.line)));
        }
        let Subject::Table(name) = &ddl.subject else { return Ok(()) };
        let placed = self.coordinator.router.placements.find(name)?;
        self.check_new_counter(ddl, &placed, name).await?;
        let key = ddl.retyped.iter().find(|retyped| placed.key().contains(&retyped.column));
        let using = ddl
            .retyped
            .iter()
            .find(|retyped| retyped.using.as_ref().is_some_and(|using| !is_constant(self.file.script.text(using))));
        let (using, added) = (
            using.filter(|_| placed.has_copies()),
            ddl.added.iter().find(|(_, definition)| placed.has_copies() && self.varies(definition)),
        );
        if key.is_none() && using.is_none() && added.is_none() {
            return Ok(());
        }
        let Some(table) = self.with_rows(&placed, name).await? else { return Ok(()) };
        let changes = |retyped: &&Retyped| {
            placed.key().contains(&retyped.column)
                && table
                    .column(&retyped.column)
                    .is_some_and(|old| !retyped.keeps_values(old.column_type, &old.sql_type))
        };
        let (code, problem) = match (ddl.retyped.iter().find(changes), using, added) {
            (Some(key), ..) => (
                Code::ShardKeyChange,
                format!(
                    "this would change the values of `{}`, the shard key of `{name}`, and the rows would not move; widen the column \
                     without USING, and then UPDATE it",
                    key.column
                ),
            ),
            (_, Some(retyped), _) => (
                Code::Unsupported,
                format!(
                    "USING could give each copy of `{name}` other values of `{}`; change the type first, and then UPDATE it",
                    retyped.column
                ),
            ),
            (.., Some((column, _))) if table.row_key().is_none() => (
                Code::Unsupported,
                format!(
                    "each copy of `{name}` would get other values of `{column}`, which cannot be copied without a primary key"
                ),
            ),
            _ => return Ok(()),
        };
        Err(code.error(format!("line {}: {problem}", ddl.line)))
    }

    /// Gives all copies of a replicated table the first one's values of the columns that each has filled by itself. A run
    /// that is repeated does this again, so a crash between the two leaves nothing behind for good.
    pub(super) async fn copy_new_values(&self, ddl: &Ddl) -> Result<()> {
        let Subject::Table(name) = &ddl.subject else { return Ok(()) };
        let (router, context) = (&self.coordinator.router, &self.coordinator.context);
        let added = &ddl.added;
        let placed = router.placements.find(name)?;
        if added.is_empty()
            || !placed.has_copies()
            || self.request.shard.is_some()
            || self.with_rows(&placed, name).await?.is_none()
        {
            return Ok(());
        }
        let receiver = router.receiver(name).await?;
        // Setting a column that has such a default is always computed on one copy.
        let columns = added
            .iter()
            .filter_map(|(column, _)| receiver.table.column(column))
            .filter(|column| column.varying_default);
        let settings =
            Vec::from_iter(columns.map(|column| format!("{0} = {0}", Engine::STANDARD.quote(&column.spelling))));
        if settings.is_empty() {
            return Ok(());
        }
        let update = Operation {
            sql: Some(format!("UPDATE {} SET {}", router.sql_name(&receiver), settings.join(", "))),
            ..Operation::default()
        };
        let mut transaction = Transaction::begin(context, Settings::own_work("schema"));
        let budget = Budget::new(context.limits.buffered_bytes);
        let late = |_| Code::Timeout.error("the schema change ran into its timeout");
        let copied = tokio::time::timeout_at(self.deadline, transaction.execute(&[update], &budget))
            .await
            .map_err(late)
            .flatten();
        let ended = transaction.end(copied.map(|_| Default::default()), self.deadline).await;
        ended.map(drop).map_err(|failure| {
            failure.error.context(format!("copying the new values of `{name}`; apply the file again"))
        })
    }
}
