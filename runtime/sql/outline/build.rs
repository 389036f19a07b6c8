//! Makes the outline of a syntax tree, in one walk.

use super::joins::Ranges;
use super::parts::{Block, Call, Name, Outline, Role, Subquery};
use crate::sql::filter::unwrapped;
use crate::sql::functions::function_name;
use crate::sql::script::Script;
use sqlparser::ast::{self, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, SetExpr, Visit, Visitor};
use std::collections::HashMap;
use std::ops::{ControlFlow, Range};

/// A query that the walk is within.
pub(super) struct Frame {
    pub query: usize,
    /// The block that the walk is within.
    pub block: usize,
    pub outer: Option<usize>,
}

pub(super) struct Builder<'a> {
    pub script: &'a Script,
    pub body: Range<usize>,
    /// Each relation, by the first token of its name.
    pub relations: &'a HashMap<usize, usize>,
    /// Every query of a WITH clause sees all the others, as if the clause were recursive.
    pub sees_all_named: bool,
    pub outline: Outline,
    pub frames: Vec<Frame>,
    pub queries: HashMap<*const ast::Query, usize>,
    pub blocks: HashMap<*const ast::Select, usize>,
    /// Each name, by its first token.
    pub names: HashMap<usize, usize>,
}

/// Gives `None` if some part's tokens cannot be found, in which case the tree is not to be trusted.
pub fn read(
    tree: &ast::Statement,
    (script, body): (&Script, Range<usize>),
    relations: &HashMap<usize, usize>,
    sees_all_named: bool,
) -> Option<Outline> {
    let (outline, frames, queries, blocks, names) = Default::default();
    let mut builder = Builder { script, body, relations, sees_all_named, outline, frames, queries, blocks, names };
    tree.visit(&mut builder).continue_value()?;
    Some(builder.outline)
}

pub(super) fn lower(ident: &ast::Ident) -> String {
    ident.value.to_lowercase()
}

pub(super) fn renames(alias: &ast::TableAlias) -> Vec<String> {
    alias.columns.iter().map(|column| lower(&column.name)).collect()
}

/// The one SELECT whose rows lead to the query's rows.
pub fn main_select(query: &ast::Query) -> Option<&ast::Select> {
    match &*query.body {
        SetExpr::Select(select) => Some(select),
        SetExpr::Query(inner) => main_select(inner),
        _ => None,
    }
}

pub(super) fn ordinal(expr: &Expr) -> Option<usize> {
    let Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) = expr else { return None };
    digits.parse::<usize>().ok()?.checked_sub(1)
}

impl Builder<'_> {
    pub(super) fn at(&self, token: &ast::helpers::attached_token::AttachedToken) -> Option<usize> {
        self.script.index_at(token.0.span.start)
    }

    pub(super) fn with_ranges<T>(&self, read: impl FnOnce(&Ranges) -> T) -> T {
        read(&Ranges { script: self.script, is_name: &|token| self.names.contains_key(&token) })
    }

    pub(super) fn block(&self) -> usize {
        self.frames.last().map_or(0, |frame| frame.block)
    }

    pub(super) fn query_id(&mut self, query: &ast::Query, role: Role) -> usize {
        *self.queries.entry(query).or_insert_with(|| {
            self.outline.queries.push(Subquery { role, ..Subquery::default() });
            self.outline.queries.len() - 1
        })
    }

    pub(super) fn new_block(&mut self, query: usize, outer: Option<usize>) -> usize {
        self.outline.blocks.push(Block { query, outer, ..Block::default() });
        self.outline.blocks.len() - 1
    }

    fn add_name(&mut self, parts: &[&ast::Ident]) -> Option<usize> {
        let at = |part: &&ast::Ident| self.script.index_at(part.span.start);
        let (tokens, block) = (at(parts.first()?)?..at(parts.last()?)? + 1, self.block());
        Some(*self.names.entry(tokens.start).or_insert_with(|| {
            self.outline.names.push(Name { tokens, block, parts: parts.iter().copied().map(lower).collect() });
            self.outline.names.len() - 1
        }))
    }

    pub(super) fn add_object_name(&mut self, name: &ast::ObjectName) -> Option<usize> {
        self.add_name(&Vec::from_iter(name.0.iter().filter_map(|part| part.as_ident())))
    }

    /// The name that an expression consists of.
    pub(super) fn name(&mut self, expr: &Expr) -> Option<usize> {
        match unwrapped(expr) {
            Expr::Identifier(name) => self.add_name(&[name]),
            Expr::CompoundIdentifier(parts) => self.add_name(&Vec::from_iter(parts)),
            _ => None,
        }
    }

    pub(super) fn names(&mut self, exprs: &[Expr]) -> Vec<usize> {
        exprs.iter().filter_map(|expr| self.name(expr)).collect()
    }

    pub(super) fn add_call(&mut self, name: &ast::ObjectName, tokens: Range<usize>, arguments: usize, is_window: bool) {
        self.outline.calls.push(Call { name: function_name(name), tokens, block: self.block(), arguments, is_window });
    }

    fn enter_call(&mut self, call: &ast::Function) -> Option<()> {
        let (script, mut arguments) = (self.script, 0);
        if let FunctionArguments::List(list) = &call.args {
            arguments = list.args.len();
            for argument in &list.args {
                if let FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(name)) = argument {
                    self.add_object_name(name)?;
                }
            }
        }
        if let Some(ast::WindowType::WindowSpec(spec)) = &call.over {
            self.add_window(spec);
        }
        let start = script.index_at(call.name.0.last()?.as_ident()?.span.start)?;
        let past = |end: usize, words: usize| {
            script.enclosed(script.significant(end..script.all().end).nth(words)?.0).map(|inside| inside.end + 1)
        };
        let mut end = past(start + 1, 0).unwrap_or(start + 1);
        for (is_there, words) in [(!call.within_group.is_empty(), 2), (call.filter.is_some(), 1)] {
            end = if is_there { past(end, words)? } else { end };
        }
        self.add_call(&call.name, start..end, arguments, call.over.is_some());
        Some(())
    }

    fn enter_expr(&mut self, expr: &Expr) -> Option<()> {
        match expr {
            Expr::Identifier(_) | Expr::CompoundIdentifier(_) => _ = self.name(expr)?,
            Expr::QualifiedWildcard(name, _) => _ = self.add_object_name(name)?,
            Expr::MatchAgainst { columns, .. } => {
                columns.iter().try_for_each(|name| self.add_object_name(name).map(drop))?
            }
            Expr::Function(call) => self.enter_call(call)?,
            Expr::Exists { subquery, .. } => _ = self.query_id(subquery, Role::Exists),
            Expr::In { expr, target: ast::InTarget::Subquery(query), .. } => {
                let subjects =
                    if let Expr::Tuple(values) = unwrapped(expr) { values } else { std::slice::from_ref(&**expr) };
                let role = Role::In(subjects.iter().map(|subject| self.name(subject)).collect());
                self.query_id(query, role);
            }
            _ => {}
        }
        Some(())
    }
}

fn flow(found: Option<()>) -> ControlFlow<()> {
    found.map_or(ControlFlow::Break(()), ControlFlow::Continue)
}

impl Visitor for Builder<'_> {
    type Break = ();

    fn pre_visit_statement(&mut self, statement: &ast::Statement) -> ControlFlow<()> {
        flow(if matches!(statement, ast::Statement::Query(_)) { Some(()) } else { self.enter_write(statement) })
    }

    fn post_visit_statement(&mut self, statement: &ast::Statement) -> ControlFlow<()> {
        flow(if matches!(statement, ast::Statement::Query(_)) { Some(()) } else { self.leave_write() })
    }

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<()> {
        flow(self.enter_query(query))
    }

    fn post_visit_query(&mut self, query: &ast::Query) -> ControlFlow<()> {
        flow(self.leave_query(query))
    }

    fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<()> {
        flow(self.enter_select(select))
    }

    fn post_visit_select(&mut self, select: &ast::Select) -> ControlFlow<()> {
        flow(self.leave_select(select))
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        flow(self.enter_expr(expr))
    }
}
