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
use super::statement::{Pieces, Routed, Shares, Stop, Typing, refuse};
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
    /// No group, window or set of equal rows has rows on two shards.
    adds_up: bool,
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
    adds_up: bool,
) -> Result<(Vec<Target>, Combine)> {
    let rank = |stop: &&Stop| {
        let profile = shards.profile(&stop.id).ok();
        (stop.shard.engine as u8, profile.map(|profile| (profile.tier, profile.priority)))
    };
    let merge_shard = stops.iter().min_by_key(rank).expect("a merge has several shards");
    let original = routed.bind(merge_shard, &routed.pieces_with(&[], merge_shard))?;
    let described = merge_shard.shard.merges.describe_query(&original).await?;
    let typing = &Typing { casts: routed.casts_for(&original, &described.parameters), ..routed.typing.clone() };
    let routed = &Routed { typing, tables: routed.tables.clone(), ..*routed };
    let headings = &described.headings;
    let is_uniform = stops.iter().all(|stop| are_alike(merge_shard, stop));
    let (script, engine) = (&routed.statement.script, merge_shard.shard.engine);
    let words_in_sources = script.words(select.with.clone()).chain(script.words(select.from.clone())).collect();
    Merger { routed, script, select, stops, merge_shard, engine, is_uniform, adds_up, headings, words_in_sources }
        .plan()
        .await
}

impl Merger<'_> {
    async fn plan(&self) -> Result<(Vec<Target>, Combine)> {
        let (select, terms) = (self.select, &self.select.terms);
        let combines = select.is_grouped() || terms.has_window || !select.distinct.is_empty();
        // Without ORDER BY, MariaDB takes the first groups in their own order.
        let needs_groups_in_order = select.is_grouped()
            && self.engine.dialect().semantics.sorts_groups
            && !select.paging.is_empty()
            && select.order_by.is_empty();
        if self.adds_up && (self.is_uniform || !combines) && !needs_groups_in_order {
            if select.order_by.is_empty() && select.paging.is_empty() {
                return self
                    .routed
                    .whole_on_each(self.stops, &Shares::whole(self.stops.iter().map(|stop| stop.id.clone())));
            }
            if select.distinct.is_empty()
                && let Some(planned) = self.sort().await?
            {
                return Ok(planned);
            }
        }
        self.finish().await
    }

    fn refuse(&self, construct: impl std::fmt::Display) -> Error {
        refuse(construct, self.stops.iter().map(|stop| &stop.id))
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
