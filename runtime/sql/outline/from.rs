//! Outlines a FROM clause: its sources, and the conditions on them.

use super::build::{Builder, lower, renames};
use super::joins::{self, Condition, Constraint, Side, scope_of};
use super::parts::{Conjunct, Role, Source, SourceKind, Subquery};
use crate::sql::filter::Filter;
use crate::sql::functions::RANDOM;
use sqlparser::ast::{self, Expr, TableFactor, Visit, Visitor};
use std::ops::{ControlFlow, Range};

impl Builder<'_> {
    fn named_query(&self, name: &str, token: usize) -> Option<usize> {
        self.frames.iter().rev().find_map(|frame| {
            let with = &self.outline.queries[frame.query];
            with.named.iter().copied().find(|named| {
                let Subquery { role, tokens, .. } = &self.outline.queries[*named];
                let is_before = !tokens.is_empty() && tokens.end <= token;
                matches!(role, Role::Named { name: own, .. } if own == name) && (with.is_recursive || is_before)
            })
        })
    }

    fn add_source(
        &mut self,
        known_as: Option<&ast::Ident>,
        kind: SourceKind,
        tokens: Range<usize>,
        renames: Vec<String>,
    ) -> Side {
        let (block, id) = (self.block(), self.outline.sources.len());
        let name_token = known_as.and_then(|name| self.script.index_at(name.span.start));
        let known_as = known_as.map(lower).unwrap_or_default();
        let script = self.script;
        let twin = |other: &Source| {
            let (theirs, ours) = other.name_token.zip(name_token).filter(|_| other.known_as == known_as)?;
            let is_quoted = [theirs, ours].iter().any(|token| script.source(*token).starts_with(['"', '`']));
            let bare = |token: usize| script.source(token).trim_matches(['"', '`']);
            (bare(theirs) != bare(ours) && (is_quoted || other.block == block)).then_some((theirs, ours))
        };
        self.outline.case_twins = self.outline.case_twins.or_else(|| self.outline.sources.iter().find_map(twin));
        let source =
            Source { block, known_as, name_token, kind, tokens, renames, is_padded: false, filter: Filter::Any };
        self.outline.sources.push(source);
        self.outline.blocks[block].sources.push(id);
        vec![(id, false)]
    }

    pub(super) fn add_table(
        &mut self,
        name: &ast::ObjectName,
        alias: Option<&ast::Ident>,
        renames: Vec<String>,
    ) -> Option<Side> {
        let (first, last) = (name.0.first()?.as_ident()?, name.0.last()?.as_ident()?);
        let (script, known_as) = (self.script, alias.unwrap_or(last));
        let (start, named) = (script.index_at(first.span.start)?, script.index_at(known_as.span.start)?);
        let kind = match self.relations.get(&start) {
            Some(relation) => SourceKind::Relation(*relation),
            None => SourceKind::Named(self.named_query(&lower(last), start)?),
        };
        let start = script.previous(start).filter(|before| script.is(*before, "only")).unwrap_or(start);
        let rest = self.with_ranges(|ranges| ranges.item_from(named + 1));
        Some(self.add_source(Some(known_as), kind, start..if rest.is_empty() { named + 1 } else { rest.end }, renames))
    }

    fn add_factor<'t>(&mut self, factor: &'t TableFactor, conditions: &mut Vec<Condition<'t>>) -> Option<Side> {
        let mut side = Side::new();
        let (kind, alias, own_name) = match factor {
            TableFactor::Table { name, alias, args: None, .. } => {
                let renames = alias.as_ref().map(renames).unwrap_or_default();
                return self.add_table(name, alias.as_ref().map(|alias| &alias.name), renames);
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                side = self.add_joins(table_with_joins, conditions)?;
                if alias.is_none() {
                    return Some(side);
                }
                // The columns of the tables within now go by another name, so any of them may be needed.
                let block = self.block();
                self.outline.blocks[block].is_opaque = true;
                (SourceKind::Other, alias, None)
            }
            TableFactor::Derived { subquery, alias, lateral, .. } => {
                (SourceKind::Query(self.query_id(subquery, Role::From { is_lateral: *lateral })), alias, None)
            }
            TableFactor::Table { name, alias, .. } | TableFactor::Function { name, alias, .. } => {
                let token = self.script.index_at(name.0.last()?.as_ident()?.span.start)?;
                self.add_call(name, token..token + 1, 0, false);
                // Each shard would join its rows with other random values.
                let (call, block) = (token..self.script.enclosed(self.script.next(token)?)?.end, self.block());
                self.outline.blocks[block].is_opaque |= self.script.words(call).any(|word| RANDOM.contains(&&*word));
                (SourceKind::Other, alias, name.0.last()?.as_ident())
            }
            TableFactor::UNNEST { alias, .. } | TableFactor::JsonTable { alias, .. } => {
                (SourceKind::Other, alias, None)
            }
            _ => return None,
        };
        let known_as = alias.as_ref().map(|alias| &alias.name).or(own_name);
        // Any token of the block will do to say which queries the source is within.
        let start = self.outline.queries[self.frames.last()?.query].start;
        side.extend(self.add_source(known_as, kind, start..start, alias.as_ref().map(renames).unwrap_or_default()));
        Some(side)
    }

    fn add_joins<'t>(&mut self, from: &'t ast::TableWithJoins, conditions: &mut Vec<Condition<'t>>) -> Option<Side> {
        let first = self.add_factor(&from.relation, conditions)?;
        self.add_later_joins(first, from, conditions)
    }

    fn add_later_joins<'t>(
        &mut self,
        mut left: Side,
        from: &'t ast::TableWithJoins,
        conditions: &mut Vec<Condition<'t>>,
    ) -> Option<Side> {
        for join in &from.joins {
            let (right, block) = (self.add_factor(&join.relation, conditions)?, self.block());
            let (constraint, pads_left, pads_right) = joins::kind_of(join)?;
            let block = &mut self.outline.blocks[block];
            // An outer join without a constraint has its ON after a later join, to which the parser has given it.
            block.is_opaque |= (pads_left || pads_right) && *constraint == ast::JoinConstraint::None;
            block.is_full_join = pads_left && pads_right;
            block.pads_left |= pads_left;
            conditions.extend(joins::join(&mut left, right, join));
        }
        Some(left)
    }

    /// Adds the sources of a block, and its conditions. `all` are the sources that it has already.
    pub(super) fn add_from<'t>(
        &mut self,
        mut all: Side,
        list: impl IntoIterator<Item = &'t ast::TableWithJoins>,
        selection: Option<&'t Expr>,
    ) -> Option<()> {
        let (block, mut conditions) = (self.block(), Vec::new());
        for from in list {
            let side = self.add_joins(from, &mut conditions)?;
            // To SQLite, a comma is one more join.
            if from.joins.iter().filter_map(joins::kind_of).any(|(_, pads_left, _)| pads_left) {
                all.iter_mut().for_each(|(_, is_padded)| *is_padded = true);
            }
            all.extend(side);
        }
        let is_opaque = self.outline.blocks[block].is_opaque;
        for (source, is_padded) in &all {
            self.outline.sources[*source].is_padded = *is_padded || is_opaque;
        }
        self.outline.blocks[block].is_full_join &= all.len() == 2;
        let holds = |expr| Condition { constraint: Constraint::Holds(expr), scope: scope_of(&[&all]), left: 0..0 };
        conditions.extend(selection.map(holds));
        for Condition { constraint, scope, left } in conditions {
            let scope = if is_opaque { Conjunct::default() } else { scope };
            match constraint {
                Constraint::Using(columns) => self.outline.blocks[block].merges.push((columns, scope, left)),
                Constraint::Holds(condition) => self.add_condition(condition, &scope),
            }
        }
        Some(())
    }

    fn add_condition(&mut self, condition: &Expr, scope: &Conjunct) {
        // A column may be spelt as a word that would end the condition, so its names come first.
        let _ = condition.visit(&mut OwnNames { builder: self, depth: 0 });
        for (expr, tokens) in self.with_ranges(|ranges| ranges.conjuncts(condition)) {
            let equates = match expr {
                Expr::BinaryOp { left, op: ast::BinaryOperator::Eq, right } => self.name(left).zip(self.name(right)),
                _ => None,
            };
            let (conjunct, block) =
                (Conjunct { tokens, equates: equates.map(Into::into), ..scope.clone() }, self.block());
            self.outline.blocks[block].conjuncts.push(conjunct);
        }
        for source in scope.restricts.iter().copied() {
            if self.outline.query_of(source).is_some() {
                let Source { filter, known_as, .. } = &mut self.outline.sources[source];
                *filter = Filter::And(vec![std::mem::take(filter), Filter::read(condition, known_as)]);
            }
        }
    }
}

/// Notes the names of an expression, but not those of its subqueries.
struct OwnNames<'a, 'b> {
    builder: &'a mut Builder<'b>,
    depth: usize,
}

impl Visitor for OwnNames<'_, '_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        if self.depth == 0 {
            self.builder.name(expr);
        }
        ControlFlow::Continue(())
    }
}
