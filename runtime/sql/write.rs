//! What an INSERT or a SET list puts in the written table.

use super::filter::{Operand, column, unwrapped};
use super::hints::{ColumnName, Hint, Hints, Usage};
use super::script::Script;
use crate::error::{Code, Result};
use sqlparser::ast::{self, AssignmentTarget, ConflictTarget, Expr, OnConflictAction, OnInsert, SetExpr};
use sqlparser::tokenizer::Token;
use std::ops::Range;

pub struct Insert {
    /// The column names, in lower case. The list is empty if the statement has none.
    pub columns: Vec<String>,
    /// `None` if the rows come from a query.
    pub rows: Option<Vec<Row>>,
    pub upsert: Option<Upsert>,
    /// A conflict may leave a row out of the result.
    pub may_skip: bool,
    /// A conflict deletes the old row.
    pub replaces: bool,
}

pub struct Row {
    /// The row's tokens, including its parentheses. The range is empty where the statement's form allows only one row.
    pub tokens: Range<usize>,
    pub cells: Vec<Cell>,
    /// The cells' tokens, in that form.
    set: Vec<Range<usize>>,
}

impl Row {
    pub fn cell_tokens(&self, script: &Script) -> Vec<Range<usize>> {
        if self.tokens.is_empty() { self.set.clone() } else { script.items(self.tokens.start + 1..self.tokens.end - 1) }
    }
}

pub enum Cell {
    Operand(Operand),
    Default,
    Expression,
}

/// Which conflicts the statement handles rather than fails on.
pub enum Upsert {
    On(Vec<String>),
    Any,
}

pub struct Assignment {
    /// The column's name, in lower case.
    pub column: String,
    pub value: NewValue,
}

#[derive(PartialEq)]
pub enum NewValue {
    /// The column's own value, or that of the row being inserted.
    Same,
    Default,
    /// An arithmetic expression, with its tokens.
    Arithmetic(Range<usize>),
    Other,
}

fn stored(column: ColumnName) -> Hint {
    Hint { relations: vec![0], column, usage: Usage::Stored, cast: None }
}

/// Every part counts, since `a.b` is column `b` to MySQL and column `a` to PostgreSQL.
fn parts(name: &ast::ObjectName) -> impl Iterator<Item = String> {
    name.0.iter().filter_map(|part| part.as_ident()).map(|ident| ident.value.to_lowercase())
}

fn last_part(name: &ast::ObjectName) -> String {
    parts(name).last().unwrap_or_default()
}

fn is_new_value_of(expr: &Expr, name: &str) -> bool {
    match unwrapped(expr) {
        Expr::Function(function) => {
            let call = function.to_string().to_lowercase().replace(['`', '"'], "");
            call == format!("values({name})") || call == format!("value({name})")
        }
        other => {
            column(other).is_some_and(|(qualifier, found)| qualifier.as_deref() == Some("excluded") && found == name)
        }
    }
}

fn is_default(expr: &Expr) -> bool {
    matches!(expr, Expr::Identifier(ident) if ident.quote_style.is_none() && ident.value.eq_ignore_ascii_case("default"))
}

/// The tokens after the `=` that follows a target, up to the end of that item of the SET list.
fn value_tokens(script: &Script, target: &ast::ObjectName) -> Option<Range<usize>> {
    let name = script.index_at(target.0.last()?.as_ident()?.span.start)?;
    let mut tokens = script.significant(name + 1..script.all().end).skip(1).peekable();
    let (start, mut depth) = (tokens.peek()?.0, 0);
    let within = |(index, token): &(usize, &Token)| {
        depth += i32::from(**token == Token::LParen) - i32::from(**token == Token::RParen);
        let ends = [",", ";", "from", "where", "returning", "order", "limit", "on"];
        depth > 0 || (depth == 0 && !ends.iter().any(|end| script.source(*index).eq_ignore_ascii_case(end)))
    };
    Some(start..tokens.take_while(within).last()?.0 + 1)
}

impl Assignment {
    /// `qualifier` is the written table's name, on an engine where that may stand before a column.
    pub(super) fn read(
        assignments: &[ast::Assignment],
        upsert: bool,
        qualifier: Option<&String>,
        hints: &mut Hints,
    ) -> Vec<Self> {
        use ast::BinaryOperator::{Divide, Minus, Multiply, Plus};
        let mut all = Vec::new();
        for ast::Assignment { target, value } in assignments {
            let targets: Vec<_> = match (target, unwrapped(value)) {
                (AssignmentTarget::ColumnName(name), value) => vec![(name, Some(value))],
                (AssignmentTarget::Tuple(names), Expr::Tuple(values)) => {
                    names.iter().enumerate().map(|(index, name)| (name, values.get(index))).collect()
                }
                (AssignmentTarget::Tuple(names), _) => names.iter().map(|name| (name, None)).collect(),
            };
            for (name, value) in targets {
                value.inspect(|value| hints.apply(value, &stored(ColumnName::Named(last_part(name)))));
                let is_qualified = name.0.len() == 2 && parts(name).next().as_ref() == qualifier;
                all.extend(parts(name).skip(is_qualified.into()).map(|name_part| {
                    let is_same = |value| {
                        (upsert && is_new_value_of(value, &name_part))
                            || column(value) == Some((None, name_part.clone()))
                    };
                    let value = match (value, target) {
                        (Some(value), _) if is_same(value) => NewValue::Same,
                        (Some(value), _) if is_default(value) => NewValue::Default,
                        (
                            Some(Expr::BinaryOp { op: Plus | Minus | Multiply | Divide, .. }),
                            AssignmentTarget::ColumnName(_),
                        ) => value_tokens(hints.script, name).map_or(NewValue::Other, NewValue::Arithmetic),
                        _ => NewValue::Other,
                    };
                    Self { column: name_part, value }
                }));
            }
        }
        all
    }
}

impl Insert {
    pub(super) fn read(insert: &ast::Insert, hints: &mut Hints) -> Result<(Self, Vec<Assignment>)> {
        let mut columns: Vec<_> = insert.columns.iter().map(last_part).collect();
        let (mut values, mut set) = (Vec::new(), Vec::new());
        for assignment in &insert.assignments {
            if let AssignmentTarget::ColumnName(name) = &assignment.target {
                columns.push(last_part(name));
                values.push(assignment.value.clone());
                set.push(value_tokens(hints.script, name).unwrap_or_default());
            }
        }
        let script = hints.script;
        let mut cells = |values: &[Expr]| {
            let cell = |(position, value): (usize, &Expr)| {
                hints.apply(
                    value,
                    &stored(columns.get(position).cloned().map_or(ColumnName::Position(position), ColumnName::Named)),
                );
                if is_default(value) {
                    Cell::Default
                } else {
                    Operand::read(value).map_or(Cell::Expression, Cell::Operand)
                }
            };
            values.iter().enumerate().map(cell).collect()
        };
        let rows = match insert.source.as_deref().map(|source| (source, &*source.body)) {
            None => Some(vec![Row { tokens: 0..0, cells: cells(&values), set }]),
            Some((
                ast::Query { with: None, order_by: None, limit_clause: None, fetch: None, .. },
                SetExpr::Values(list),
            )) => {
                let mut rows = Vec::with_capacity(list.rows.len());
                for row in &list.rows {
                    let ends =
                        [&row.opening_token, &row.closing_token].map(|token| script.index_at(token.0.span.start));
                    let ([Some(open), Some(close)], false) = (ends, list.explicit_row) else {
                        return Err(Code::Unsupported.error("write each row of VALUES in plain parentheses"));
                    };
                    rows.push(Row { tokens: open..close + 1, cells: cells(&row.content), set: Vec::new() });
                }
                Some(rows)
            }
            Some((_, body)) => {
                if let SetExpr::Select(select) = body {
                    use ast::SelectItem::{ExprWithAlias, UnnamedExpr};
                    let items = select.projection.iter().map_while(|item| match item {
                        UnnamedExpr(expr) | ExprWithAlias { expr, .. } => Some(expr.clone()),
                        _ => None,
                    });
                    cells(&items.collect::<Vec<_>>());
                }
                None
            }
        };

        use ast::SqliteOnConflict::{Ignore, Replace};
        let lenient = insert.ignore || insert.replace_into || matches!(insert.or, Some(Ignore | Replace));
        let (target, assignments) = match &insert.on {
            Some(OnInsert::DuplicateKeyUpdate(assignments)) => (None, assignments.as_slice()),
            Some(OnInsert::OnConflict(ast::OnConflict { conflict_target, action })) => match action {
                OnConflictAction::DoUpdate(update) => (conflict_target.as_ref(), update.assignments.as_slice()),
                OnConflictAction::DoNothing => (conflict_target.as_ref(), &[][..]),
            },
            Some(_) => return Err(Code::Unsupported.error("this ON clause is not supported")),
            None => (None, &[][..]),
        };
        let upsert = match target {
            Some(ConflictTarget::Columns { columns, .. }) if !lenient => {
                Some(Upsert::On(columns.iter().map(|column| column.value.to_lowercase()).collect()))
            }
            _ => (lenient || insert.on.is_some()).then_some(Upsert::Any),
        };
        let may_skip = insert.ignore
            || insert.or == Some(Ignore)
            || matches!(&insert.on, Some(OnInsert::OnConflict(ast::OnConflict { action, .. }))
                if !matches!(action, OnConflictAction::DoUpdate(ast::DoUpdate { selection: None, .. })));
        let replaces = insert.replace_into || insert.or == Some(Replace);
        Ok((Self { columns, rows, upsert, may_skip, replaces }, Assignment::read(assignments, true, None, hints)))
    }
}

/// Gives all the tables of a DELETE, or `None` unless it deletes from the first of them alone. MySQL names that table
/// twice, as in `DELETE t FROM t JOIN u` and `DELETE FROM t USING t JOIN u`.
pub(super) fn deleted_from(delete: &ast::Delete) -> Option<Vec<&ast::TableWithJoins>> {
    let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) = &delete.from;
    let known_as = |table: &ast::TableWithJoins| match &table.relation {
        ast::TableFactor::Table { alias: Some(alias), .. } => Some(alias.name.value.to_lowercase()),
        ast::TableFactor::Table { name, .. } => Some(last_part(name)),
        _ => None,
    };
    match (delete.tables.as_slice(), from.as_slice(), delete.using.as_deref().unwrap_or_default()) {
        ([], [only], using @ [first, ..]) if known_as(only) == known_as(first) => Some(using.iter().collect()),
        ([], [only], using) if only.joins.is_empty() => Some(from.iter().chain(using).collect()),
        ([only], [first, ..], []) if Some(last_part(only)) == known_as(first) => Some(from.iter().collect()),
        _ => None,
    }
}
