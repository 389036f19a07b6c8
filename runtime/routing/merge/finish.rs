//! Splits a query in two. Each shard gives rows of *slots*, and the merge shard runs the query's own clauses on those.

use super::Merger;
use super::names::Meaning;
use super::split::{Halt, MAX_SLOTS, Split};
use crate::error::Result;
use crate::routing::plan::{Combine, Finish, Target};
use crate::shards::Query;
use crate::sql::{FunctionKind, ItemKind};
use std::ops::Range;

/// The longest query that is split, which bounds the time that planning takes.
const MAX_TOKENS: usize = 20_000;

impl Merger<'_> {
    /// Whether a value that a shard computes reaches the merge shard with all that the rest of the query may depend on.
    pub(super) fn check_travels(&self, value: &Range<usize>) -> Result<(), Halt> {
        let has = |sign| value.clone().any(|token| self.script.is(token, sign));
        let is_json = || self.script.words(value.clone()).any(|word| word.starts_with("json")) || has("->");
        let semantics = &self.engine.dialect().semantics;
        Err(Halt::NeedsRows(match () {
            _ if semantics.hides_quotient_digits && has("/") => {
                "a quotient, of which MySQL keeps more digits than it sends".into()
            }
            _ if semantics.collation_follows_expression && has("collate") => "COLLATE".into(),
            _ if semantics.has_json_as_text && is_json() && self.builds_json() => "JSON within JSON".into(),
            _ => return Ok(()),
        }))
    }

    /// The values that the shards can group by.
    fn groups(&self) -> Result<Vec<Range<usize>>, Halt> {
        let (select, needs) = (self.select, |what: &str| Halt::NeedsRows(what.into()));
        let has_star = select.items.iter().any(|item| matches!(item.kind, ItemKind::Star(_)));
        for (is_there, what) in [
            (select.terms.has_window, "a window function"),
            (!select.distinct_on.is_empty(), "DISTINCT ON"),
            (has_star, "`*`"),
        ] {
            if is_there {
                return Err(needs(what));
            }
        }
        if !select.having.is_empty() && select.grouping.is_empty() && select.terms.aggregates.is_empty() {
            return Err(needs("HAVING without groups"));
        }
        let written = select.group_by.as_ref().ok_or_else(|| needs("this form of GROUP BY"))?;
        let values: Option<Vec<_>> = match (select.is_grouped(), select.distinct.is_empty()) {
            (true, _) => written.iter().map(|group| self.grouped_value(group)).collect(),
            (false, false) => (0..self.headings.len()).map(|position| self.output(position)).collect(),
            (false, true) => return Err(needs("this ORDER BY or LIMIT")),
        };
        let values: Vec<_> = values.into_iter().flatten().map(|value| self.script.bare(value)).collect();
        for value in &values {
            let meanings =
                self.references_in(value).map(|reference| self.meaning(reference)).collect::<Result<Vec<_>>>()?;
            let is_volatile = self.routed.statement.calls(FunctionKind::Volatile).is_some()
                && self.script.volatile_in(value.clone()).is_some();
            if meanings.is_empty() || is_volatile || meanings.iter().any(|meaning| matches!(meaning, Meaning::Alias(_)))
            {
                return Err(needs("grouping by a constant, a changing value or an expression of aliases"));
            }
            self.check_travels(value)?;
        }
        Ok(values)
    }

    pub(super) async fn finish(&self) -> Result<(Vec<Target>, Combine)> {
        let (select, body) = (self.select, &self.routed.statement.body);
        // The merge shard runs its part outside the transaction, so that must name no table, nor a function that might.
        if let Some(name) = &select.terms.unknown {
            return Err(self.refuse(format!("{name}()")));
        }
        let outline = &self.routed.statement.outline;
        let is_in_merge =
            |tokens: &Range<usize>| !select.with.contains(&tokens.start) && !select.from.contains(&tokens.start);
        let reads_only_input = |tokens: &Range<usize>| {
            let is_input =
                |source| outline.relation_of(source).is_some_and(|relation| self.routed.input(relation).is_some());
            outline.names_within(tokens).next().is_none()
                && outline.calls_within(tokens).next().is_none()
                && outline.sources_within(tokens).all(is_input)
        };
        if !outline.queries[1..]
            .iter()
            .map(|query| &query.tokens)
            .filter(|tokens| is_in_merge(tokens))
            .all(reads_only_input)
        {
            return Err(self.refuse("a subquery outside FROM and WHERE, in a query that merges groups or columns,"));
        }
        if body.len() - select.with.len() - select.from.len() > MAX_TOKENS
            || select.group_by.as_ref().is_some_and(|all| all.len() > MAX_SLOTS)
        {
            return Err(self.refuse(format!(
                "a merge with over {MAX_SLOTS} groupings, or {MAX_TOKENS} tokens outside WITH, FROM and WHERE,"
            )));
        }
        if !self.select.locks.is_empty() {
            return Err(self.refuse("locking the rows of a query that merges groups or columns"));
        }
        let partial = async { self.split(Some(self.groups()?), "it combines the shards' groups".into()).await };
        let planned = match partial.await {
            Err(Halt::NeedsRows(cause)) => {
                self.split(None, format!("it needs every matching row, because of {cause}")).await
            }
            planned => planned,
        };
        planned.map_err(|halt| match halt {
            Halt::NeedsRows(cause) => self.refuse(cause),
            Halt::Refused(error) => error,
        })
    }

    async fn split(&self, groups: Option<Vec<Range<usize>>>, why: String) -> Result<(Vec<Target>, Combine), Halt> {
        let mut first = Split::new(self, groups.clone(), &[])?;
        first.final_query()?;
        let mut shapes = self.shapes(first.partial(true), first.slots.len()).await?;
        for (shape, slot) in shapes.iter_mut().zip(&first.slots) {
            self.retype(shape, slot.like, &slot.tokens)?;
        }
        let query = self.routed.bind(self.merge_shard, &Split::new(self, groups, &shapes)?.final_query()?)?;
        let query = Query { read_as: Some(self.headings.iter().map(|heading| heading.declared).collect()), ..query };
        // Within one engine, the values travel as they are stored.
        let is_one_engine = self.stops.iter().all(|stop| stop.shard.engine == self.engine);
        let targets =
            self.on_each(&first.partial(false), |query| Query { read_as: is_one_engine.then(Vec::new), ..query })?;
        let columns = self.headings.to_vec();
        Ok((
            targets,
            Combine::Finish(Box::new(Finish {
                merge_shard: self.merge_shard.shard.clone(),
                query,
                shapes,
                columns,
                why,
            })),
        ))
    }
}
