//! Outlines a query's WITH clause, its terms, and what follows them.

use super::build::{Builder, Frame, lower, ordinal, renames};
use super::parts::{Arm, Output, Role, Subquery};
use sqlparser::ast::{self, Expr, SetExpr};
use std::ptr;

impl Builder<'_> {
    fn start_of(&self, mut body: &SetExpr) -> Option<usize> {
        while let SetExpr::SetOperation { left, .. } = body {
            body = left;
        }
        match body {
            SetExpr::Select(select) => self.at(&select.select_token),
            SetExpr::Query(inner) => self.script.previous(match &inner.with {
                Some(with) => self.at(&with.with_token)?,
                None => self.start_of(&inner.body)?,
            }),
            SetExpr::Values(values) => {
                let before = self.script.previous(self.at(&values.rows.first()?.opening_token)?)?;
                if values.explicit_row { self.script.previous(before) } else { Some(before) }
            }
            SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write) => self.verb_of(write),
            _ => None,
        }
    }

    fn verb_of(&self, write: &ast::Statement) -> Option<usize> {
        match write {
            ast::Statement::Insert(insert) => self.at(&insert.insert_token),
            ast::Statement::Update(update) => self.at(&update.update_token),
            ast::Statement::Delete(delete) => self.at(&delete.delete_token),
            _ => None,
        }
    }

    pub(super) fn enter_query(&mut self, query: &ast::Query) -> Option<()> {
        let (is_new, script) = (!self.queries.contains_key(&ptr::from_ref(query)), self.script);
        let id = self.query_id(query, if self.frames.is_empty() { Role::Statement } else { Role::Value });
        let role = self.outline.queries[id].role.clone();
        let outer = self.frames.last().and_then(|frame| match role {
            Role::Named { .. } | Role::Arm | Role::Rows | Role::From { is_lateral: false } => frame.outer,
            _ => Some(frame.block),
        });
        if let Some(block) = outer.filter(|_| is_new || matches!(role, Role::Exists | Role::In(_))) {
            self.outline.blocks[block].subqueries.push(id);
        }
        let start = self.start_of(&query.body)?;
        let first = query.with.as_ref().map_or(Some(start), |with| self.at(&with.with_token))?;
        let ends_rows = |token| {
            let is_next = |word| script.next(token).is_some_and(|next| script.is(next, word));
            script.is(token, "returning") || (script.is(token, "on") && (is_next("conflict") || is_next("duplicate")))
        };
        let end = script.end_of_level(first, |token| matches!(role, Role::Rows) && ends_rows(token));
        let tokens = script.trimmed(first..end.min(self.body.end));

        let mut named = Vec::new();
        for cte in query.with.iter().flat_map(|with| &with.cte_tables) {
            let (name, token) = (lower(&cte.alias.name), script.index_at(cte.alias.name.span.start)?);
            named.push(self.query_id(&cte.query, Role::Named { name, token, columns: renames(&cte.alias) }));
        }
        let (mut arms, mut compares_arms, mut rest) = (Vec::new(), false, vec![&*query.body]);
        while let Some(part) = rest.pop() {
            match part {
                SetExpr::SetOperation { left, op, set_quantifier, right } => {
                    compares_arms |= (op, set_quantifier) != (&ast::SetOperator::Union, &ast::SetQuantifier::All);
                    rest.extend([&**right, &**left]);
                }
                SetExpr::Query(inner) => arms.push(Arm::Query(self.query_id(inner, Role::Arm))),
                other => {
                    let block = self.new_block(id, outer);
                    if let SetExpr::Select(select) = other {
                        self.blocks.insert(&**select, block);
                    } else if let SetExpr::Values(values) = other {
                        let unknown = |_| Output::Value { label: None, token: None, name: None };
                        self.outline.blocks[block].outputs = values.rows.first()?.content.iter().map(unknown).collect();
                    }
                    arms.push(Arm::Block(block));
                }
            }
        }
        let block = if let [Arm::Block(only)] = arms[..] { only } else { self.new_block(id, outer) };
        self.outline.queries[id] = Subquery {
            is_recursive: query.with.as_ref().is_some_and(|with| with.recursive || self.sees_all_named),
            has_order: query.order_by.is_some(),
            has_paging: query.limit_clause.is_some() || query.fetch.is_some(),
            locks: tokens.end..tokens.end,
            write: None,
            tokens,
            role,
            named,
            start,
            arms,
            compares_arms,
            block,
        };
        self.frames.push(Frame { query: id, block, outer });
        Some(())
    }

    pub(super) fn leave_query(&mut self, query: &ast::Query) -> Option<()> {
        let Frame { query: id, block, .. } = *self.frames.last()?;
        if let Some(ast::OrderByKind::Expressions(keys)) = query.order_by.as_ref().map(|order| &order.kind) {
            for ast::OrderByExpr { expr, .. } in keys {
                let key = match (self.name(expr), ordinal(expr), expr) {
                    (Some(name), ..) => (self.outline.names[name].tokens.clone(), Ok(name)),
                    (_, Some(output), Expr::Value(value)) => {
                        let token = self.script.index_at(value.span.start)?;
                        (token..token + 1, Err(output))
                    }
                    _ => continue,
                };
                self.outline.blocks[block].ordering.push(key);
            }
        }
        if !query.locks.is_empty() {
            let start = self.outline.queries[id].start;
            let before = self.with_ranges(|ranges| ranges.until(start, &["for", "lock"]));
            self.outline.queries[id].locks.start = before.end;
        }
        self.frames.pop();
        // An ORDER BY after the parentheses belongs to the query within them.
        if let Some(frame) = self.frames.last_mut()
            && matches!(self.outline.queries[frame.query].arms[..], [Arm::Query(only)] if only == id)
        {
            frame.block = block;
        }
        Some(())
    }
}
