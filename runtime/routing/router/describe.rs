//! Has a shard describe a statement's parameters and columns, without running it.

use super::Router;
use super::prepared::Prepared;
use super::scope::Scope;
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::routing::plan::Plan;
use crate::routing::planner::{Part, Purpose};
use crate::routing::statement::{Given, Routed, Stop, Typing};
use crate::shards::{Column, Description, Input, Query, ResultColumn, Shape, slot};
use crate::sql::{Explain, Statement};
use crate::value::{ColumnType, Param, TypeName};
use std::collections::BTreeSet;
use std::sync::Arc;

/// The longest name that every engine takes for a column.
const MAX_NAME_BYTES: usize = 63;

pub struct Described {
    /// `None` where only a value can tell.
    pub parameters: Vec<Option<TypeName>>,
    pub columns: Vec<ResultColumn>,
}

/// The columns of a plan's rows, on one engine.
pub struct Rows {
    headings: Vec<ResultColumn>,
    shapes: Vec<Shape>,
    engine: Engine,
}

/// Gives a value that MySQL sends as text the type that it has there.
pub fn restore_type(shape: &mut Shape, origin: &Column, builds_json: bool) {
    match origin.column_type {
        _ if shape.sql_type != "TEXT" => {}
        ColumnType::Json if builds_json => shape.sql_type = "JSON TEXT".into(),
        _ if ["uuid", "inet4", "inet6"].contains(&&*origin.sql_type) => shape.sql_type = origin.sql_type.to_uppercase(),
        _ => {}
    }
}

impl Rows {
    /// `reader` is the statement that the part was cut out of.
    pub fn into_input(self, part: &Part, reader: &Statement) -> Result<Arc<Input>> {
        let (builds_json, is_recursive) =
            (reader.builds_json(), reader.outline.queries.iter().any(|query| query.is_recursive));
        let (Self { headings, mut shapes, engine }, mut columns) = (self, Vec::<Column>::new());
        for (position, (heading, shape)) in headings.iter().zip(&mut shapes).enumerate() {
            if !shape.can_travel() {
                return Err(Code::Unsupported
                    .error(format!("{} has a row without a type, which cannot go to another shard", part.what)));
            }
            let (name, origin) = (&heading.name, part.origins.get(position).and_then(Option::as_ref));
            let is_usable = (1..=MAX_NAME_BYTES).contains(&name.len())
                && !name.ends_with(' ')
                && columns.iter().all(|other| {
                    other.spelling != *name
                        && (engine.dialect().syntax.folds_names || other.name != name.to_lowercase())
                });
            let name = if matches!(part.purpose, Purpose::Table) && is_usable { name.clone() } else { slot(position) };
            let named_type = heading.type_name.as_ref().map(|name| ColumnType::parse(name.as_str()));
            let mut column_type = Some(heading.declared)
                .filter(|declared| *declared != ColumnType::Other)
                .or(named_type)
                .unwrap_or(ColumnType::Other);
            if let Some(origin) = origin.filter(|_| engine.dialect().semantics.has_text_like_types) {
                restore_type(shape, origin, builds_json);
                column_type = origin.column_type;
            }
            // PostgreSQL wants the terms of a recursive query to agree even in their types' sizes.
            if let Some(exact) = origin.and_then(|origin| origin.exact_type.as_ref())
                && is_recursive
                && engine.dialect().syntax.types_parameters
            {
                shape.sql_type = exact.clone();
            }
            // In the INSERT itself, PostgreSQL would have read a bare literal as its column's type.
            if let Purpose::Rows(targets) = &part.purpose
                && let Some(target) = targets
                    .get(position)
                    .filter(|_| shape.sql_type == "text" && engine.dialect().syntax.types_parameters)
            {
                (*shape, column_type) =
                    (Shape { sql_type: target.sql_type.clone(), ..Shape::default() }, target.column_type);
            }
            columns.push(Column {
                sql_type: shape.sql_type.to_lowercase(),
                collation: origin.map_or(&shape.collation, |origin| &origin.collation).clone(),
                case_blind: origin.is_none_or(|origin| origin.case_blind),
                generated: origin.is_none(),
                ..Column::new(&name, column_type, "")
            });
        }
        Ok(Input::new(part.name.clone(), columns, shapes, engine))
    }
}

/// Gives the types and collations of a query's columns.
pub async fn shapes_of(stop: &Stop, query: &Query, width: usize) -> Result<Vec<Shape>> {
    let slots = Vec::from_iter((0..width).map(slot)).join(", ");
    let sql = format!("WITH shardwright_probe ({slots}) AS ({}) SELECT * FROM shardwright_probe LIMIT 0", query.sql);
    Ok(stop.shard.merges.shapes(&Query { sql, read_as: Some(Vec::new()), ..query.clone() }, width).await?.to_vec())
}

impl Router {
    /// Describes a statement on the best shard that has all its tables, if any has.
    pub(super) async fn describe_whole(
        &self,
        routed: &Routed<'_>,
        scope: Scope<'_>,
    ) -> Result<Option<(Query, Arc<Description>)>> {
        let tables = &routed.tables;
        let id = match (scope.given.shard, tables.iter().find(|table| table.is_sharded()).or(tables.first())) {
            (Some(named), _) => Some(self.shards.profile(named)?.id.clone()),
            (None, Some(first)) => {
                self.best_of(first, first.layout.shards().iter().filter(|id| self.has_all(tables, id))).cloned()
            }
            (None, None) => Some(self.placements.home()),
        };
        let Some(id) = id else { return Ok(None) };
        let stop = match self.stop(routed, &id).await {
            // A view may be on other shards only.
            Err(error) if error.code == Code::UnknownTable => return Ok(None),
            stop => stop?,
        };
        let query = routed.bind(&stop, &routed.pieces_with(&[], &stop))?;
        let description = stop.shard.merges.describe_query(&query).await.map_err(|error| error.on(&id))?;
        Ok(Some((query, description)))
    }

    /// Describes the rows of a plan that gives an input. A query that has inputs is prepared in any case, since it may
    /// fail for a type that it has lost with them, and can then be planned in another way.
    pub(super) async fn describe_rows(
        &self,
        routed: &Routed<'_>,
        plan: &Plan,
        is_input: bool,
        has_inputs: bool,
    ) -> Result<Option<Rows>> {
        let Some(own) = plan
            .targets
            .iter()
            .min_by_key(|target| target.shard.engine as u8)
            .filter(|_| is_input || (has_inputs && !routed.statement.writes))
        else {
            return Ok(None);
        };
        // The preferred engine describes the rows even if this time it has none of them.
        let sharded = routed.tables.iter().find(|table| table.is_sharded() && !routed.explicit);
        let best = sharded.and_then(|table| {
            self.best_of(table, table.layout.shards().iter().filter(|id| self.has_all(&routed.tables, id)))
        });
        let is_better =
            |id: &&ShardId| self.shards.get(id).is_ok_and(|shard| (shard.engine as u8) < own.shard.engine as u8);
        let stop = self.stop(routed, best.filter(is_better).unwrap_or(&own.id)).await?;
        let query = routed.describer(&stop)?;
        let headings = stop.shard.merges.describe_query(&query).await?.headings.clone();
        if !is_input {
            return Ok(None);
        }
        Ok(Some(Rows { shapes: shapes_of(&stop, &query, headings.len()).await?, headings, engine: stop.shard.engine }))
    }

    /// Gives the types of a statement's parameters and its columns, which need no values.
    pub async fn describe_statement(&self, prepared: &Prepared, shard: Option<&str>) -> Result<Described> {
        let statement = &*prepared.statement;
        let (params, in_use, typing) =
            (vec![Param::Null; statement.parameter_count], &BTreeSet::new(), &Typing::default());
        let given = Given { params: &params, shard, ..Given::default() };
        let scope = Scope {
            given,
            pinned: None,
            in_use,
            typing,
            inputs: &[],
            host: None,
            depth: 0,
            is_explained: false,
            look_ups: None,
        };
        let routed = self.routed(statement, scope).await?;
        let Some((query, description)) = self.describe_whole(&routed, scope).await? else {
            return Err(Code::Unsupported.error("a statement can be described only if some shard has all its tables"));
        };
        let mut parameters = vec![None; params.len()];
        for (position, argument) in query.arguments.iter().enumerate() {
            let described =
                description.parameters.get(position).map(|name| TypeName::new(name.replace("bpchar", "character")));
            let known = &mut parameters[argument.number - 1];
            *known = known.take().or(described).or(TypeName::of_column(argument.column));
        }
        let mut columns = description.headings.clone();
        if let Some(explain) = statement.explain {
            columns = Plan::nothing().explain(explain == Explain::Analyze).columns.unwrap_or_default();
        }
        Ok(Described { parameters, columns })
    }
}
