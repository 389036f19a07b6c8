//! Plans a write to a replicated table that each copy would compute differently. The first copy then computes it, and the
//! others are given its rows.

use super::Router;
use super::describe::{restore_type, shapes_of};
use crate::error::{Code, Result};
use crate::routing::plan::{Combine, Copy, Target};
use crate::routing::receiver::Destination;
use crate::routing::statement::{Pieces, Routed, Stop};
use crate::shards::{Change, Column, Input, Objects, Query, slot};
use crate::sql::{Cell, NewValue, Row, TableName, Write};
use crate::value::ColumnType;
use std::sync::Arc;

impl Routed<'_> {
    /// Says whether the engine computes what is stored, so that two engines may differ on it.
    fn computes(&self) -> bool {
        let is_computed =
            |rows: &Vec<Row>| rows.iter().flat_map(|row| &row.cells).any(|cell| matches!(cell, Cell::Expression));
        self.statement.insert.as_ref().is_some_and(|insert| insert.rows.as_ref().is_none_or(is_computed))
            || self
                .statement
                .assignments
                .iter()
                .any(|set| matches!(set.value, NewValue::Arithmetic(_) | NewValue::Other))
    }

    /// Gives a query that locks the keys of an UPDATE's rows, their input, and an UPDATE of just those rows.
    async fn picked(&self, stop: &Stop, write: &Write, key: &[String]) -> Result<(Query, Arc<Input>, Query)> {
        let (body, outline, engine) = (&self.statement.body, &self.statement.outline, stop.shard.engine);
        let own = Vec::from_iter(key.iter().filter_map(|name| stop.tables[0].column(name)));
        let list = Vec::from_iter(own.iter().map(|column| engine.quote(&column.spelling))).join(", ");
        let select =
            Pieces::default().tokens(&(body.start..outline.queries[0].start)).text(format!("SELECT {list} FROM "));
        let select = select.tokens(&outline.sources[write.target].tokens).text(" ");
        let mut shapes = shapes_of(stop, &Query { writes: false, ..self.bind(stop, &select)? }, key.len()).await?;
        shapes.iter_mut().zip(&own).for_each(|(shape, column)| restore_type(shape, column, false));
        let columns = (0..key.len()).map(|at| Column::new(&slot(at), ColumnType::Other, "")).collect();
        let input = Input::new("shardwright_picks".into(), columns, shapes, engine);
        let select = select.tokens(&(write.condition.start..write.limit.end)).text(engine.dialect().syntax.lock_rows);
        let update = Pieces::default()
            .tokens(&(body.start..write.condition.start))
            .text(format!(" WHERE ({list}) IN (SELECT * FROM "));
        let update = update.input(&input).text(" AS shardwright_picks) ").tokens(&write.ordering);
        let select = Query { writes: false, read_as: Some(Vec::new()), ..self.bind(stop, &select)? };
        Ok((select, input.clone(), self.bind(stop, &update)?))
    }
}

impl Router {
    /// Refuses a trigger that leaves a column of another replicated table to a default that each copy computes anew.
    pub(super) async fn check_triggers_defaults(
        &self,
        routed: &Routed<'_>,
        objects: &Objects,
        stop: &Stop,
    ) -> Result<()> {
        for (trigger, routine, other) in routed.copies_written(objects, &stop.tables[0]) {
            let Some(table) = stop.shard.catalog.table(&TableName::unquoted(&other.name)).await? else { continue };
            let inserts = routine.inserted.contains(&table.name.to_lowercase());
            let varies = |column: &&Column| {
                (if inserts { column.varying_default } else { column.varies_on_update })
                    && !routine.words.contains(&column.name)
            };
            if let Some(column) = table.columns.iter().find(varies) {
                return Err(Code::Unsupported.error(format!(
                    "the trigger `{trigger}` writes the replicated table `{}`, whose copies would then differ in the default of `{}`",
                    other.name, column.name
                )));
            }
        }
        Ok(())
    }

    /// Gives `None` if each copy can run the statement itself.
    pub(super) async fn plan_copy(
        &self,
        routed: &Routed<'_>,
        stops: &[Stop],
    ) -> Result<Option<(Vec<Target>, Combine)>> {
        let (statement, first, mut varying, mut trigger) = (routed.statement, &stops[0], None, None);
        for stop in stops {
            let objects = stop.shard.catalog.objects().await?;
            varying = varying.or_else(|| routed.what_varies(&objects, &stop.tables[0]));
            trigger = trigger.or_else(|| routed.varying_trigger(&objects, &stop.tables[0]));
        }
        let (table, change, engine) = (&first.tables[0], routed.changes()[0], first.shard.engine);
        let varying = varying.or(trigger.as_ref().map(|name| format!("the trigger `{name}`")));
        let objects = first.shard.catalog.objects().await?;
        let trigger = trigger.or_else(|| routed.rewriting_trigger(&objects, table));
        let follower = trigger.as_ref().and_then(|_| routed.copies_written(&objects, table).pop());
        let is_mixed = stops.iter().any(|stop| stop.shard.engine != engine);
        let upserts =
            statement.insert.as_ref().is_some_and(|insert| insert.replaces || !statement.assignments.is_empty());
        let key = table.row_key().unwrap_or_default().to_vec();
        let returns = change != Change::Update || engine.dialect().syntax.returns_updates;
        let obstacle =
            match statement.assignments.iter().find(|set| set.value != NewValue::Same && key.contains(&set.column)) {
                Some(set) => Some(format!("a write that changes `{}`", set.column)),
                // It would see each copy's own values, before the first copy's overrule them.
                None if let Some((follower, ..)) = follower => Some(format!("the trigger `{follower}`")),
                None if key.is_empty() && (change != Change::Insert || upserts || trigger.is_some()) => {
                    Some("a table without a primary key".into())
                }
                None => (statement.writes_join && !engine.dialect().syntax.returns_updates)
                    .then(|| "a write to a join".into()),
            };
        let why = match (varying, obstacle) {
            (Some(what), Some(obstacle)) => {
                return Err(Code::Unsupported.error(format!(
                    "{what} could differ between the copies of the replicated table `{}`, and the rows cannot be copied for \
                     {obstacle}; pass explicit values",
                    routed.tables[0].name
                )));
            }
            (Some(what), None) => format!("{what} could differ between the copies, so it gets the first copy's rows"),
            (None, None) if is_mixed && routed.computes() => {
                "engines compute differently, so it gets the first copy's rows".into()
            }
            (None, _) => return Ok(None),
        };

        let stored = Vec::from_iter(table.columns.iter().filter(|column| !column.generated));
        let may_change = |column: &&&Column| {
            let is_set = statement.assignments.iter().any(|set| set.column == column.name);
            is_set || (!key.contains(&column.name) && (column.varies_on_update || trigger.is_some() || upserts))
        };
        let changed = Vec::from_iter(stored.iter().filter(may_change).map(|column| column.name.clone()));
        let columns = if change == Change::Delete {
            key.clone()
        } else {
            stored.iter().map(|column| column.name.clone()).collect()
        };
        let write = statement.outline.queries[0]
            .write
            .as_ref()
            .ok_or_else(|| Code::Internal.error("the statement is no write"))?;
        let (query, picks) = if returns {
            let mut query = routed.bind(first, &routed.pieces_with(&[], first))?;
            // The client's own columns are read as their tables declare, and the others as they are stored.
            let own = if write.returning.is_empty() {
                Vec::new()
            } else {
                first.shard.merges.describe_query(&routed.describer(first)?).await?.headings.clone()
            };
            query.sql += &routed.further_returned(&columns, table, engine, false)?;
            query.read_as = (!is_mixed).then(|| own.iter().map(|heading| heading.declared).collect());
            query.is_verbatim = own.is_empty() && !is_mixed;
            (query, None)
        } else {
            let (select, input, update) = routed.picked(first, write, &key).await?;
            (update, Some((select, input)))
        };
        let name = &statement.relations[0].name;
        let copies = stops
            .iter()
            .map(|stop| Destination { shard: stop.shard.clone(), name: name.clone(), table: stop.tables[0].clone() })
            .collect();
        let replaces = statement.insert.as_ref().is_some_and(|insert| insert.replaces);
        let copy = Copy { change, upserts, replaces, copies, key, columns, changed, picks, trigger, why };
        Ok(Some((vec![first.target(query)], Combine::Copy(Box::new(copy)))))
    }
}
