//! Plans a query whose result is more than its shards' results put end to end. There are three ways, cheapest first:
//!
//! 1. [`sort`]: each shard makes its own rows of the result, in order, and they are interleaved.
//! 2. [`finish`], from partial aggregates: each shard groups its rows, and one database groups those groups.
//! 3. [`finish`], from columns: the shards only filter and join, and one database does the rest.
//!
//! That database is the *merge shard*. Where the shards differ in engine, types or collations, they are left only the work that
//! all do alike, so that the answer is the merge shard's.

mod aggregates;
mod atoms;
mod finish;
mod names;
mod sort;
mod split;
mod text_like_types;

use super::plan::{Combine, Target};
use super::statement::{Pieces, Routed, Shares, Stop, refuse};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::shards::{Column, Query, ResultColumn, Shape, Shards};
use crate::sql::{Script, Select};
use crate::value::ColumnType;
use std::collections::HashSet;

struct Merger<'a> {
    routed: &'a Routed<'a>,
    script: &'a Script,
    select: &'a Select,
    stops: &'a [Stop],
    merge_shard: &'a Stop,
    /// The merge shard's engine.
    engine: Engine,
    /// Every shard would give the same answer on the same rows.
    is_uniform: bool,
    /// The result columns of the statement as the client sent it.
    headings: &'a [ResultColumn],
    /// The words that occur in WITH, FROM and WHERE.
    words_in_sources: HashSet<String>,
}

fn are_alike(ours: &Stop, theirs: &Stop) -> bool {
    let mut tables = ours.tables.iter().zip(&theirs.tables);
    ours.shard.engine == theirs.shard.engine
        && tables.all(|(ours, theirs)| {
            let same =
                |one: &Column, other: &Column| (&one.sql_type, &one.collation) == (&other.sql_type, &other.collation);
            ours.columns.iter().all(|one| theirs.column(&one.name).is_none_or(|other| same(one, other)))
        })
}

pub async fn plan_merge(
    shards: &Shards,
    routed: &Routed<'_>,
    select: &Select,
    stops: &[Stop],
) -> Result<(Vec<Target>, Combine)> {
    let rank = |stop: &&Stop| {
        let profile = shards.profile(&stop.id).ok();
        (stop.shard.engine as u8, profile.map(|profile| (profile.tier, profile.priority)))
    };
    let merge_shard = stops.iter().min_by_key(rank).expect("a merge has several shards");
    let original = routed.bind(merge_shard, &routed.pieces_with(&[]))?;
    let described = merge_shard.shard.merges.describe_query(&original).await?;
    let routed =
        &Routed { casts: routed.casts_for(&original, &described.parameters), tables: routed.tables.clone(), ..*routed };
    let headings = &described.headings;
    let is_uniform = stops.iter().all(|stop| are_alike(merge_shard, stop));
    let (script, engine) = (&routed.statement.script, merge_shard.shard.engine);
    let words_in_sources = script.words(select.with.clone()).chain(script.words(select.from.clone())).collect();
    Merger { routed, script, select, stops, merge_shard, engine, is_uniform, headings, words_in_sources }.plan().await
}

impl Merger<'_> {
    async fn plan(&self) -> Result<(Vec<Target>, Combine)> {
        let (select, terms) = (self.select, &self.select.terms);
        let has_whole_groups = self.has_whole_groups();
        if !has_whole_groups {
            self.check_known_functions()?;
        }
        // Without ORDER BY, MariaDB takes the first groups in their own order.
        let has_whole_groups = has_whole_groups
            && (!self.engine.dialect().semantics.sorts_groups
                || select.paging.is_empty()
                || !select.order_by.is_empty());
        if select.distinct.is_empty() && !terms.has_window && (has_whole_groups || !select.is_grouped()) {
            if select.order_by.is_empty() && select.paging.is_empty() {
                return self
                    .routed
                    .whole_on_each(self.stops, &Shares::whole(self.stops.iter().map(|stop| stop.id.clone())));
            }
            if let Some(planned) = self.sort().await? {
                return Ok(planned);
            }
        }
        self.finish().await
    }

    fn check_known_functions(&self) -> Result<()> {
        let terms = &self.select.terms;
        let has_unknown_columns = self.select.sources.iter().any(|(_, relation)| relation.is_none());
        let is_outer = |name: &String| has_unknown_columns || self.column_named(None, name).is_some();
        match (&terms.unknown, terms.inner_calls.iter().find(|(_, names)| names.iter().all(is_outer))) {
            (Some(name), _) => Err(self.refuse(format!("{name}(), which may be an aggregate,"))),
            (_, Some((name, _))) => Err(self
                .refuse(format!("{name}() in a subquery, unless its columns are qualified by the subquery's tables,"))),
            (None, None) => Ok(()),
        }
    }

    fn refuse(&self, construct: impl std::fmt::Display) -> Error {
        refuse(construct, self.stops.iter().map(|stop| &stop.id))
    }

    /// Says whether the query groups by a whole shard key, so that no group has rows on two shards.
    fn has_whole_groups(&self) -> bool {
        let groups = self.select.group_by.iter().flatten();
        let columns: Vec<_> = groups.filter_map(|group| self.plain_column(&self.grouped_value(group)?)).collect();
        let mut relations = self.routed.statement.relations.iter().zip(&self.routed.tables).enumerate();
        self.is_uniform
            && relations.any(|(index, (relation, table))| {
                let is_grouped = |key: &String| columns.iter().any(|(of, column)| *of == index && column.name == *key);
                relation.drives && table.keeps_equal_keys_together() && table.key().iter().all(is_grouped)
            })
    }

    /// Whether a column's type on every shard passes a test.
    fn is_everywhere(&self, (relation, column): (usize, &Column), test: impl Fn(&Column, Engine) -> bool) -> bool {
        let kind = |column: &Column| std::mem::discriminant(&column.column_type);
        self.stops.iter().all(|stop| {
            let theirs = stop.tables[relation].column(&column.name);
            theirs.is_some_and(|theirs| kind(theirs) == kind(column) && test(theirs, stop.shard.engine))
        })
    }

    /// Says whether every engine puts this column's values in the same order.
    fn orders_alike(&self, column: (usize, &Column)) -> bool {
        use ColumnType::*;
        self.is_everywhere(column, |one, _| {
            matches!(one.column_type, Bool | Int { .. } | Decimal(_) | Date | Timestamp(..))
        })
    }

    fn on_each(&self, pieces: &Pieces, change: impl Fn(Query) -> Query) -> Result<Vec<Target>> {
        let target =
            |stop: &Stop| Ok(stop.target(change(self.routed.bind(stop, pieces).map_err(|error| error.on(&stop.id))?)));
        self.stops.iter().map(target).collect()
    }

    async fn shapes(&self, query: Pieces, width: usize) -> Result<Vec<Shape>> {
        let probe = Query { read_as: Some(Vec::new()), ..self.routed.bind(self.merge_shard, &query.text(" LIMIT 0"))? };
        Ok(self.merge_shard.shard.merges.shapes(&probe, width).await?.to_vec())
    }
}
