//! Outlines an INSERT, UPDATE or DELETE.

use super::build::{Builder, Frame};
use super::joins::Side;
use super::parts::{Arm, Role, Subquery, Write};
use crate::sql::write::deleted_from;
use sqlparser::ast;

impl Builder<'_> {
    pub(super) fn enter_write(&mut self, statement: &ast::Statement) -> Option<()> {
        if self.frames.is_empty() {
            let (block, tokens, start) = (self.new_block(0, None), self.body.clone(), self.body.start);
            self.outline.queries.push(Subquery { tokens, start, arms: vec![Arm::Block(block)], ..Subquery::default() });
            self.frames.push(Frame { query: 0, block, outer: None });
        }
        let (query, target) = (self.frames.last()?.query, self.outline.sources.len());
        let mut write = Write { target, ..Write::default() };
        let returning = match statement {
            ast::Statement::Insert(insert @ ast::Insert { table: ast::TableObject::TableName(name), .. }) => {
                let alias = insert.table_alias.as_ref().map(|alias| &alias.alias);
                self.add_table(name, alias, Vec::new())?;
                let last = self.script.index_at(alias.or(name.0.last()?.as_ident())?.span.start)?;
                self.outline.sources[target].tokens.end = last + 1;
                write.rows = insert.source.as_ref().map(|rows| self.query_id(rows, Role::Rows));
                write.is_insert = true;
                &insert.returning
            }
            ast::Statement::Update(update) => {
                use ast::UpdateTableFromKind::{AfterSet, BeforeSet};
                let others = update.from.iter().flat_map(|(AfterSet(from) | BeforeSet(from))| from);
                self.add_from(Side::new(), [&update.table].into_iter().chain(others), update.selection.as_ref())?;
                &update.returning
            }
            ast::Statement::Delete(delete) => {
                self.add_from(Side::new(), deleted_from(delete)?, delete.selection.as_ref())?;
                &delete.returning
            }
            _ => return None,
        };
        self.add_outputs(returning.as_deref().unwrap_or_default());
        self.outline.queries[query].write = Some(write);
        Some(())
    }

    pub(super) fn leave_write(&mut self) -> Option<()> {
        let (query, script) = (self.frames.last()?.query, self.script);
        let Subquery { write, tokens, .. } = &self.outline.queries[query];
        let (write, end) = (write.as_ref()?, tokens.end);
        let from = write
            .rows
            .map_or(self.outline.sources[write.target].tokens.end, |rows| self.outline.queries[rows].tokens.end);
        let words: [&[&str]; 5] = [&["from", "using"], &["where"], &["order"], &["limit"], &["returning"]];
        let (mut starts, mut after) = ([None; 5], from);
        for (start, words) in starts.iter_mut().zip(words).skip(if write.is_insert { 4 } else { 0 }) {
            let rest = script.outermost(after..end);
            *start = self.with_ranges(|ranges| rest.into_iter().find(|token| ranges.is_keyword(*token, words)));
            after = start.unwrap_or(after);
        }
        let next = |clause: usize| starts[clause..].iter().flatten().next().copied().unwrap_or(end);
        let [others, condition, ordering, limit, returning] = std::array::from_fn(|at| next(at)..next(at + 1));
        let write = self.outline.queries[query].write.as_mut()?;
        (write.others, write.returning) = (script.after(1, &others), script.after(1, &returning));
        (write.condition, write.ordering, write.limit) = (condition, ordering, limit);
        Some(())
    }
}
