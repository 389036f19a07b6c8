//! Chooses the next step for a statement: it can run on its shards, or something is to be cut out first.

use super::colocation::{Colocation, Fetch, Narrowing, Spread};
use super::names::Resolved;
use super::rewrite::Rewrite;
use crate::error::Result;
use crate::shards::Column;
use crate::sql::{Assignment, Call, FunctionKind, NewValue, kind_of};
use crate::value::ColumnType;

#[derive(Clone, Copy, PartialEq)]
pub enum Approach {
    /// As much as can be stays on the shards.
    PushDown,
    /// Every table that is not on all shards is gathered, and one database runs the rest.
    Gather,
    /// The statement gathers one table, and its shards apply that table's own conditions.
    Filter,
    /// Some shard's engine cannot apply those conditions, so all the table's rows are gathered for one that can.
    GatherUnfiltered,
    /// The statement gathers all of one table's rows.
    Scan,
    /// The statement is an INSERT whose rows must be known before their shards are.
    Stage,
    /// An earlier step has given each shard its own LIMIT.
    Limited,
}

impl Approach {
    /// The approach to take for a query that cannot be planned by this one.
    pub fn otherwise(self) -> Option<Self> {
        match self {
            Self::PushDown => Some(Self::Gather),
            Self::Filter => Some(Self::GatherUnfiltered),
            _ => None,
        }
    }

    /// The approach for what is cut out of a statement.
    pub fn of_parts(self) -> Self {
        match self {
            Self::Gather => Self::Filter,
            Self::GatherUnfiltered => Self::Scan,
            _ => Self::PushDown,
        }
    }
}

#[derive(Default)]
pub struct Analysis {
    pub narrowings: Vec<Narrowing>,
    /// The relations whose shards must run the statement. Without any, it gives the same on every shard.
    pub roots: Vec<usize>,
    /// The shards' results add up to the statement's, but for its ORDER BY and LIMIT.
    pub adds_up: bool,
    /// Only gathering gives the result, unless the roots are on one shard.
    pub defies_merging: bool,
    /// The step to take unless all the statement's rows are on one shard, or why there is none.
    pub rewrite: Option<Result<Rewrite>>,
    /// The choice of that step depends on the tables' sizes.
    pub wants_estimates: bool,
}

impl Resolved<'_> {
    /// The tables that some shard of the roots lacks.
    fn lacking(&self, roots: &[usize]) -> Vec<Fetch> {
        let real = (0..self.placed.len()).filter(|relation| !self.is_input(*relation));
        let needed: Vec<_> = match (roots, real.clone().next()) {
            ([], Some(first)) if self.statement.writes => self.placed[first].layout.databases().collect(),
            ([], Some(first)) => self.placed[first].layout.databases().take(1).collect(),
            _ => roots.iter().flat_map(|root| self.placed[*root].layout.databases()).collect(),
        };
        let lacks = |source: &usize| {
            let placed = self.outline.relation_of(*source).map(|relation| &self.placed[relation]);
            // Each copy of a written table would read the others at a moment of its own.
            let is_read_for_copies = self.statement.writes
                && self.placed[0].has_copies()
                && self.outline.relation_of(*source).is_some_and(|relation| relation > 0 && !self.is_input(relation));
            placed.is_some_and(|placed| {
                placed.is_distributed()
                    && !placed.is_sharded()
                    && (is_read_for_copies || !needed.iter().all(|id| placed.layout.shards().contains(id)))
            })
        };
        (0..self.outline.sources.len()).filter(lacks).map(Fetch::Source).collect()
    }

    /// Cuts out all the subqueries among the fetches, or else the smallest table, against which the next can be matched.
    fn cut(&self, fetches: &[Fetch], is_filtered: bool) -> Option<Result<Rewrite>> {
        let weight = |source: &usize| {
            let within = self.outline.sources_within(&self.tokens_of(Fetch::Source(*source))).collect::<Vec<_>>();
            self.weight(
                *source,
                &Vec::from_iter(within.into_iter().filter_map(|inner| self.outline.relation_of(inner))),
            )
        };
        let is_outermost = |source: &usize| {
            let own = self.tokens_of(Fetch::Source(*source));
            fetches.iter().map(|other| self.tokens_of(*other)).all(|other| other == own || !other.contains(&own.start))
        };
        let sources =
            fetches.iter().filter_map(|fetch| if let Fetch::Source(source) = fetch { Some(*source) } else { None });
        let smallest =
            || sources.filter(is_outermost).min_by_key(weight).map(|source| self.gather(source, is_filtered));
        self.cut_subqueries(fetches).transpose().or_else(smallest)
    }

    /// Says whether the result may show an input's decimals, which not every engine keeps exactly.
    fn joins_decimals(&self) -> bool {
        let conditions = || self.outline.blocks.iter().flat_map(|block| &block.conjuncts);
        let is_decimal = |column: &Column| matches!(column.column_type, ColumnType::Decimal(_));
        self.statement.relations.iter().zip(self.tables).any(|(relation, table)| {
            relation.is_input()
                && table.columns.iter().any(is_decimal)
                && !conditions().any(|condition| condition.tokens.contains(&relation.tokens.start))
        })
    }

    /// Says whether the outermost SELECT has an aggregate or a construct that no merge can take apart.
    fn defies_merging(&self) -> bool {
        let block = self.outline.queries[0].block;
        let is_foreign = |call: &Call| {
            let is_built_in = kind_of(&call.name) == FunctionKind::Aggregate && !self.objects.is_function(&call.name);
            call.name == "rownum"
                || (self.aggregates(call)
                    && (!is_built_in || call.block != block)
                    && self.aggregated_by(call).contains(&block))
        };
        self.outline.blocks[block].is_opaque || self.outline.calls.iter().any(is_foreign)
    }
}

/// `parameters` is the number of parameters so far. `is_uniform` says that all the statement's shards have one engine.
pub fn analyse(resolved: &Resolved, approach: Approach, parameters: usize, is_uniform: bool) -> Analysis {
    let (statement, outline) = (resolved.statement, resolved.outline);
    let step = |rewrite| Analysis { rewrite: Some(rewrite), ..Analysis::default() };
    if let Some(rewrite) = resolved.drop_unused() {
        return step(Ok(rewrite));
    }
    if let Some((query, write)) = outline.inner_writes().min_by_key(|(query, _)| outline.queries[*query].tokens.start) {
        return step(resolved.cut_write(query, write));
    }
    let mut colocation = Colocation::new(resolved, is_uniform);
    let changes_key = |set: &Assignment| set.value != NewValue::Same && resolved.placed[0].key().contains(&set.column);
    colocation.is_move = statement.assignments.iter().any(changes_key);
    let mut spread = colocation.statement();
    let write = outline.queries[0].write.as_ref();

    if let (Some(insert), Some(write)) = (&statement.insert, write) {
        let fetched = colocation.fetches.len();
        let rows = write.rows.and_then(|rows| Some((rows, colocation.rows(rows, write.target)?)));
        let stays = match (&insert.rows, &rows) {
            _ if approach == Approach::Stage => false,
            (Some(_), _) => true,
            (None, None) => statement.staged_input().is_some() || !resolved.placed[0].is_sharded(),
            (None, Some((rows, own))) => colocation.fetches.len() == fetched && resolved.stays_put(insert, *rows, own),
        };
        if !stays {
            return Analysis { narrowings: colocation.narrowings, ..step(resolved.stage_rows(insert, write)) };
        }
        spread = rows.map(|(_, own)| own).or(spread);
    }

    let Colocation { mut fetches, unsteady, narrowings, .. } = colocation;
    let (roots, adds_up) = spread.map_or((Vec::new(), true), |Spread { roots, adds_up, .. }| (roots, adds_up));
    if !(roots.is_empty() && fetches.is_empty()) {
        fetches.extend(unsteady);
    }
    // Where the engines differ, one of them is to make all the comparisons between tables.
    let joins = fetches.iter().all(|fetch| matches!(fetch, Fetch::Source(_)))
        && (!fetches.is_empty() || resolved.joins_decimals());
    let gathers = matches!(approach, Approach::Gather | Approach::GatherUnfiltered) || (!is_uniform && joins);
    if gathers && !statement.writes {
        let is_spread = |source: &usize| {
            outline.relation_of(*source).is_some_and(|relation| {
                resolved.placed[relation].is_sharded() || !resolved.placed[relation].is_distributed()
            })
        };
        fetches = (0..outline.sources.len()).filter(is_spread).map(Fetch::Source).collect();
    }
    if fetches.is_empty() {
        fetches = resolved.lacking(&roots);
    }
    if !fetches.is_empty()
        && let Some(paired) = resolved.pair_addresses()
    {
        return Analysis { narrowings, ..step(paired) };
    }
    let limited = write
        .filter(|write| !write.limit.is_empty() && resolved.placed[0].is_sharded() && approach != Approach::Limited);
    let rewrite = resolved
        .cut(&fetches, approach != Approach::GatherUnfiltered)
        .or_else(|| limited.map(|write| resolved.pick_rows(write, parameters)));
    let wants_estimates = fetches.iter().any(|fetch| matches!(fetch, Fetch::Source(_)));
    Analysis {
        narrowings,
        roots,
        adds_up,
        defies_merging: !adds_up
            && (resolved.defies_merging() || (!is_uniform && resolved.stars_merged(outline.queries[0].block))),
        rewrite,
        wants_estimates,
    }
}
