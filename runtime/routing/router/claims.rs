//! Plans how a write learns the values that it must claim in the indexes that are unique over all shards.

use super::Router;
use crate::error::{Code, Result};
use crate::routing::placements::Placed;
use crate::routing::plan::{Claims, Combine, Target};
use crate::routing::planner::Approach;
use crate::routing::ranges::Part;
use crate::routing::receiver::Receiver;
use crate::routing::statement::{Pieces, Routed, Stop};
use crate::routing::unique::UniqueIndex;
use crate::shards::{Change, Objects, Query, Table};
use crate::sql::NewValue;

/// Says whether the database may store another value in a column than a write has given it.
fn is_computed(objects: &Objects, table: &Table, changes: &[Change], column: &String) -> bool {
    let (name, own) = (table.name.to_lowercase(), format!("new.{column}"));
    let sets = |trigger| objects.reached_from(trigger, false).iter().any(|routine| routine.assigned.contains(&own));
    table.column(column).is_some_and(|column| column.generated || column.varies_on_update)
        || objects.triggers_of(&name, changes).any(sets)
}

fn unsupported<T>(placed: &Placed, what: impl std::fmt::Display) -> Result<T> {
    Err(Code::Unsupported.error(format!(
        "`{}` has values that are unique over all shards, which cannot be kept with {what}",
        placed.name
    )))
}

impl Routed<'_> {
    /// Gives a query that locks an UPDATE's rows and gives their primary keys, and the table in the order of those.
    fn picks(&self, stop: &Stop, approach: Approach) -> Result<(Query, Part)> {
        let (statement, table, engine) = (self.statement, &stop.tables[0], stop.shard.engine);
        let is_set =
            |name: &String| statement.assignments.iter().any(|set| set.column == *name && set.value != NewValue::Same);
        let key = table.row_key().filter(|key| !key.iter().any(is_set));
        let write = statement.outline.queries[0].write.as_ref().filter(|write| {
            !statement.writes_join
                && approach != Approach::Limited
                && statement.script.volatile_in(write.condition.clone()).is_none()
        });
        let (Some(key), Some(write)) = (key, write) else {
            return unsupported(
                &self.tables[0],
                format!(
                    "this UPDATE on {engine}, which returns no rows: it must keep a primary key as it is, and have no join, no clock or randomness in WHERE, and no LIMIT over several shards"
                ),
            );
        };
        let name = self.tables[0].name_on(&stop.id, &statement.relations[0].name).into_owned();
        let part = Part { shard: stop.shard.clone(), name, table: table.clone(), order: key.into() };
        let list = Vec::from_iter(part.columns(key)?.iter().map(|column| engine.quote(&column.spelling))).join(", ");
        let select = Pieces::default()
            .tokens(&(statement.body.start..statement.outline.queries[0].start))
            .text(format!("SELECT {list} FROM "));
        let select = select.tokens(&statement.outline.sources[write.target].tokens).text(" ");
        let select = select.tokens(&(write.condition.start..write.limit.end)).text(engine.dialect().syntax.lock_rows);
        Ok((Query { writes: false, ..self.bind(stop, &select)? }, part))
    }
}

impl Router {
    pub(super) async fn plan_claims(
        &self,
        routed: &Routed<'_>,
        stops: &[Stop],
        (targets, combine): (&mut [Target], &Combine),
        approach: Approach,
    ) -> Result<Option<Box<Claims>>> {
        let (statement, placed, changes) = (routed.statement, &routed.tables[0], routed.changes());
        let Some(first) = stops.first().filter(|_| changes != [Change::Delete]) else { return Ok(None) };
        let (objects, table) = (first.shard.catalog.objects().await?, &first.tables[0]);
        let is_set = |column: &String| {
            statement.insert.is_some()
                || statement.assignments.iter().any(|set| set.column == *column && set.value != NewValue::Same)
                || is_computed(&objects, table, changes, column)
        };
        let (indexes, receiver) =
            (self.placements.unique_indexes(placed, is_set).await?, self.receiver_of(routed, table.clone()));
        let mut columns = placed.key().to_vec();
        for column in indexes.iter().flat_map(|index| &index.record.columns) {
            columns.extend((!columns.contains(column)).then(|| column.clone()));
        }
        let returns =
            statement.insert.is_some() || stops.iter().all(|stop| stop.shard.engine.dialect().syntax.returns_updates);
        let (mut returned, mut picks) = (0, Vec::new());
        match combine {
            _ if indexes.is_empty() => return Ok(None),
            Combine::Move(moved) => self.check_given(&receiver, &indexes, &moved.columns).await?,
            _ if returns => {
                for Target { query, shard, .. } in targets {
                    query.sql += &routed.further_returned(&columns, &query.tables[0], shard.engine, false)?;
                }
                returned = columns.len();
            }
            _ => picks = stops.iter().map(|stop| routed.picks(stop, approach)).collect::<Result<_>>()?,
        }
        Ok(Some(Box::new(Claims { indexes, columns, returned, picks })))
    }

    /// Refuses to insert rows with these columns unless their values are those that the indexes will have.
    async fn check_given(&self, receiver: &Receiver, indexes: &[UniqueIndex], given: &[String]) -> Result<()> {
        let (Receiver { placed, table, .. }, given) = (receiver, receiver.with_supplied(given));
        for index in indexes {
            let objects = index.claims.shard.catalog.objects().await?;
            let is_unknown = |name: &&String| {
                is_computed(&objects, table, &[Change::Insert], name)
                    || (!given.contains(name) && table.column(name).is_none_or(|column| !column.default.is_empty()))
            };
            if let Some(column) = index.record.columns.iter().find(is_unknown) {
                return unsupported(
                    placed,
                    format!("a value of `{column}` that the database computes; give it, or use INSERT"),
                );
            }
        }
        Ok(())
    }

    /// Gives the indexes in which rows with these columns must claim their values, once they have been inserted.
    pub async fn indexes_for(&self, receiver: &Receiver, columns: &[String]) -> Result<Vec<UniqueIndex>> {
        let indexes = self.placements.unique_indexes(&receiver.placed, |_| true).await?;
        self.check_given(receiver, &indexes, columns).await.map(|()| indexes)
    }
}
