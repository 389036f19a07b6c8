//! The walk over a FROM clause: each table, what its conditions say of it, and whether it drives the result.

use super::analysis::{Walk, unsupported};
use super::filter::Filter;
use super::merge;
use super::script::check_name;
use super::statement::Relation;
use super::table_name::TableName;
use super::ties::{Condition, MAX_TABLES_IN_FROM, Scoped, in_where, pads_left};
use crate::error::{Code, Result};
use sqlparser::ast::{self, Expr, JoinConstraint, JoinOperator, TableFactor, TableWithJoins};
use std::ptr;

impl Walk<'_> {
    fn add_source(&mut self, name: String, relation: Option<usize>) -> Result<()> {
        let Some(scope) = self.scopes.last_mut().filter(|scope| scope.sources.len() < MAX_TABLES_IN_FROM) else {
            return Err(Code::LimitExceeded.error(format!("a FROM clause has more than {MAX_TABLES_IN_FROM} tables")));
        };
        self.source_names.push(name.clone());
        scope.sources.push((name, relation));
        Ok(())
    }

    /// `conditions` hold for each of the table's rows that counts.
    pub(super) fn add_table(
        &mut self,
        name: &ast::ObjectName,
        alias: Option<&ast::TableAlias>,
        conditions: &[Scoped],
        drives: bool,
    ) -> Result<()> {
        self.seen.insert(name);
        let part = |part: &ast::ObjectNamePart| {
            part.as_ident().map(|ident| (ident.value.clone(), ident.quote_style.is_some()))
        };
        let Some(parts) = name.0.iter().map(part).collect::<Option<Vec<_>>>() else {
            return unsupported("a computed table name");
        };
        // SQLite accepts a string as a table's name, so checking the words is not enough.
        parts.iter().try_for_each(|(part, _)| check_name(part))?;
        let table = parts.last().map(|(part, _)| part.to_lowercase()).unwrap_or_default();
        if table.starts_with("pragma_") {
            self.call(name)?;
        }
        let known_as = alias.map_or(table.clone(), |alias| alias.name.value.to_lowercase());
        let is_written = drives && self.writes();
        let mut visible = self.withs.iter().flat_map(|with| &with.queries[..with.visible]);
        if parts.len() == 1 && !is_written && visible.any(|(name, _)| *name == table) {
            return self.add_source(known_as, None);
        }
        let renames = alias.is_some_and(|alias| !alias.columns.is_empty());
        let conditions = conditions.iter().filter(|_| !renames);
        let (mut filters, mut ties) = (Vec::new(), Vec::new());
        for (condition, first_source) in conditions {
            let sources = self.scopes.last().and_then(|scope| scope.sources.get(*first_source..)).unwrap_or_default();
            ties.extend(
                condition.ties(&known_as, &Vec::from_iter(sources.iter().filter_map(|(_, relation)| *relation))),
            );
            if let Condition::Holds(condition) = condition {
                filters.push(Filter::read(condition, &known_as));
            }
        }
        let token = |part: Option<&ast::ObjectNamePart>| self.hints.script.index_at(part?.as_ident()?.span.start);
        let tokens = token(name.0.first()).zip(token(name.0.last())).map_or(0..0, |(first, last)| first..last + 1);
        let alias_token = alias.and_then(|alias| self.hints.script.index_at(alias.name.span.start));
        let qualifier = alias_token.unwrap_or(tokens.end.saturating_sub(1));
        let is_first = self.scopes.last().is_some_and(|scope| scope.sources.is_empty());
        let (name, filter, has_alias) = (TableName(parts), Filter::And(filters), alias.is_some());
        let relation =
            Relation { name, tokens, known_as: known_as.clone(), qualifier, has_alias, is_first, ties, filter, drives };
        let index = if is_written { 0 } else { self.relations.len() };
        if is_written {
            self.relations[0] = relation;
        } else {
            self.relations.push(relation);
        }
        self.add_source(known_as, (!renames).then_some(index))
    }

    fn add_factor(&mut self, factor: &TableFactor, conditions: &[Scoped], drives: bool) -> Result<()> {
        let alias = match factor {
            TableFactor::Table { name, alias, args: None, sample, .. } => {
                return self.add_table(name, alias.as_ref(), conditions, drives && sample.is_none());
            }
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                return self.add_joins(table_with_joins, conditions, drives);
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                self.add_joins(table_with_joins, &[], false)?;
                alias
            }
            // Each row of a derived table comes from one row of its own FROM clause.
            TableFactor::Derived { subquery, alias, lateral: false, sample: None, .. }
                if drives && merge::obstacle(subquery).is_none() =>
            {
                self.driving.extend(merge::main_select(subquery).map(ptr::from_ref));
                alias
            }
            TableFactor::Table { name, alias, .. } | TableFactor::Function { name, alias, .. } => {
                self.seen.insert(name);
                self.call(name)?;
                self.has_table_function = true;
                alias
            }
            TableFactor::Derived { alias, .. }
            | TableFactor::UNNEST { alias, .. }
            | TableFactor::JsonTable { alias, .. } => alias,
            _ => return unsupported("this kind of FROM item"),
        };
        self.add_source(alias.as_ref().map(|alias| alias.name.value.to_lowercase()).unwrap_or_default(), None)
    }

    pub(super) fn add_joins(&mut self, from: &TableWithJoins, conditions: &[Scoped], drives: bool) -> Result<()> {
        use JoinOperator::*;
        // A LEFT JOIN without a constraint has its ON after a later join, and the parser has given it to that join.
        let is_misread = |join: &ast::Join| {
            matches!(join.join_operator, Left(JoinConstraint::None) | LeftOuter(JoinConstraint::None))
        };
        let drives = drives && !from.joins.iter().any(is_misread);
        let first_source = self.scopes.last().map_or(0, |scope| scope.sources.len());
        let scoped = |constraint| Condition::of(constraint).map(|condition| (condition, first_source));
        let mut own = conditions.to_vec();
        if let Some(Right(on @ JoinConstraint::On(_)) | RightOuter(on @ JoinConstraint::On(_))) =
            from.joins.first().map(|join| &join.join_operator)
        {
            own.extend(scoped(on));
        }
        self.add_factor(&from.relation, &own, drives && !from.joins.iter().any(pads_left))?;
        for (position, join) in from.joins.iter().enumerate() {
            let (on, padded) = match &join.join_operator {
                Join(on) | Inner(on) | CrossJoin(on) | StraightJoin(on) => (Some(on), false),
                Left(on) | LeftOuter(on) => (Some(on), true),
                Right(_) | RightOuter(_) => (None, false),
                FullOuter(_) => (None, true),
                _ => return unsupported("this kind of join"),
            };
            let mut conditions = conditions.to_vec();
            conditions.extend(on.and_then(scoped));
            let padded = padded || from.joins[position + 1..].iter().any(pads_left);
            self.add_factor(&join.relation, &conditions, drives && !padded)?;
        }
        Ok(())
    }

    pub(super) fn add_written(
        &mut self,
        target: &[TableWithJoins],
        others: &[TableWithJoins],
        condition: Option<&Expr>,
    ) -> Result<()> {
        let conditions = in_where(condition);
        match target {
            [TableWithJoins { relation: TableFactor::Table { name, alias, args: None, .. }, joins }]
                if joins.is_empty() =>
            {
                self.add_table(name, alias.as_ref(), &conditions, true)?;
            }
            _ => return unsupported("writing to a join"),
        }
        others.iter().try_for_each(|from| self.add_joins(from, &conditions, false))
    }
}
