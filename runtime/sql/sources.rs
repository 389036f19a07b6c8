//! The walk over a FROM clause: each table, what its conditions say of it, and whether it drives the result.

use super::analysis::{MAX_TABLES_IN_FROM, Walk, pads_left, unsupported};
use super::filter::Filter;
use super::statement::Relation;
use super::table_name::TableName;
use crate::error::{Code, Result};
use sqlparser::ast::{self, Expr, JoinConstraint, JoinOperator, TableFactor, TableWithJoins};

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
        conditions: &[&Expr],
        drives: bool,
        is_target: bool,
    ) -> Result<()> {
        self.seen.insert(name);
        let part = |part: &ast::ObjectNamePart| {
            part.as_ident().map(|ident| (ident.value.clone(), ident.quote_style.is_some()))
        };
        let Some(parts) = name.0.iter().map(part).collect::<Option<Vec<_>>>() else {
            return unsupported("a computed table name");
        };
        let table = parts.last().map(|(part, _)| part.to_lowercase()).unwrap_or_default();
        if table.starts_with("pragma_") {
            self.call(name)?;
        }
        let known_as = alias.map_or(table.clone(), |alias| alias.name.value.to_lowercase());
        let (is_written, engine) = (drives && is_target, self.engine);
        let visible = self.withs.iter().rev().flat_map(|with| &with.queries[..with.visible]);
        let mut named =
            visible.filter(|(name, _)| parts.len() == 1 && !is_target && name.value.to_lowercase() == table);
        if let Some((named, _)) = named.next() {
            let named = TableName(vec![(named.value.clone(), named.quote_style.is_some())]);
            if engine.dialect().syntax.folds_names && named.resolve(engine) != TableName(parts).resolve(engine) {
                return unsupported(&format!("a WITH query `{named}` beside a table whose name differs only in case"));
            }
            return self.add_source(known_as, None);
        }
        let renames = alias.is_some_and(|alias| !alias.columns.is_empty());
        let filters =
            conditions.iter().filter(|_| !renames).map(|condition| Filter::read(condition, &known_as)).collect();
        let token = |part: Option<&ast::ObjectNamePart>| self.hints.script.index_at(part?.as_ident()?.span.start);
        let tokens = token(name.0.first()).zip(token(name.0.last())).map_or(0..0, |(first, last)| first..last + 1);
        let alias_token = alias.and_then(|alias| self.hints.script.index_at(alias.name.span.start));
        let qualifier = alias_token.unwrap_or(tokens.end.saturating_sub(1));
        let (name, filter, has_alias) = (TableName(parts), Filter::And(filters), alias.is_some());
        let relation = Relation { name, tokens, known_as: known_as.clone(), qualifier, has_alias, filter, drives };
        let index = if is_written { 0 } else { self.relations.len() };
        if is_written {
            self.relations[0] = relation;
        } else {
            self.relations.push(relation);
        }
        self.add_source(known_as, (!renames).then_some(index))
    }

    fn add_factor(&mut self, factor: &TableFactor, conditions: &[&Expr], drives: bool) -> Result<()> {
        let alias = match factor {
            TableFactor::Table { name, alias, args: None, sample, .. } => {
                return self.add_table(name, alias.as_ref(), conditions, drives && sample.is_none(), false);
            }
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                return self.add_joins(table_with_joins, conditions, drives);
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                self.add_joins(table_with_joins, &[], false)?;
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

    pub(super) fn add_joins(&mut self, from: &TableWithJoins, conditions: &[&Expr], drives: bool) -> Result<()> {
        use JoinOperator::*;
        // A LEFT JOIN without a constraint has its ON after a later join, and the parser has given it to that join.
        let is_misread = |join: &ast::Join| {
            matches!(join.join_operator, Left(JoinConstraint::None) | LeftOuter(JoinConstraint::None))
        };
        let drives = drives && !from.joins.iter().any(is_misread);
        let mut own = conditions.to_vec();
        if let Some(Right(JoinConstraint::On(on)) | RightOuter(JoinConstraint::On(on))) =
            from.joins.first().map(|join| &join.join_operator)
        {
            own.push(on);
        }
        self.add_factor(&from.relation, &own, drives && !from.joins.iter().any(pads_left))?;
        self.add_later_joins(from, conditions, drives)
    }

    fn add_later_joins(&mut self, from: &TableWithJoins, conditions: &[&Expr], drives: bool) -> Result<()> {
        use JoinOperator::*;
        for (position, join) in from.joins.iter().enumerate() {
            let (on, padded) = match &join.join_operator {
                Join(on) | Inner(on) | CrossJoin(on) | StraightJoin(on) => (Some(on), false),
                Left(on) | LeftOuter(on) => (Some(on), true),
                Right(_) | RightOuter(_) => (None, false),
                FullOuter(_) => (None, true),
                _ => return unsupported("this kind of join"),
            };
            let mut conditions = conditions.to_vec();
            if let Some(JoinConstraint::On(on)) = on {
                conditions.push(on);
            }
            let padded = padded || from.joins[position + 1..].iter().any(pads_left);
            self.add_factor(&join.relation, &conditions, drives && !padded)?;
        }
        Ok(())
    }

    /// The first of the tables is the one that is written.
    pub(super) fn add_written(
        &mut self,
        tables: &[&TableWithJoins],
        condition: Option<&Expr>,
        is_main: bool,
    ) -> Result<()> {
        let conditions = Vec::from_iter(condition);
        let [
            first @ TableWithJoins { relation: TableFactor::Table { name, alias, args: None, .. }, joins },
            others @ ..,
        ] = tables
        else {
            return unsupported("writing to anything but a table");
        };
        if joins.iter().any(pads_left) {
            return unsupported("writing to the optional side of an outer join");
        }
        self.writes_join |= !joins.is_empty();
        self.add_table(name, alias.as_ref(), &conditions, is_main, true)?;
        self.add_later_joins(first, &conditions, false)?;
        others.iter().try_for_each(|from| self.add_joins(from, &conditions, false))
    }
}
