//! Finds the column that each parameter or string meets. MySQL and SQLite do not describe their
//! parameters, and PostgreSQL does not say how many digits a column keeps.

use super::filter::{column, unwrapped};
use super::script::Script;
use crate::value::ColumnType;
use sqlparser::ast::{self, BinaryOperator as Op, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, InTarget};
use std::collections::BTreeMap;

#[derive(Clone, Debug)]
pub enum ColumnName {
    /// A column's name, in lower case.
    Named(String),
    /// A column's position, in an INSERT without a column list.
    Position(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Usage {
    Compared,
    Stored,
    /// A term of a sum, which is then stored or not.
    Added {
        stored: bool,
    },
    /// It meets a computed number, whatever the column.
    Calculated,
}

#[derive(Clone, Debug)]
pub struct Hint {
    /// The column belongs to the first of these relations that has it.
    pub relations: Vec<usize>,
    pub column: ColumnName,
    pub usage: Usage,
    /// The type that the value is cast to first.
    pub cast: Option<ColumnType>,
}

pub(super) struct Hints<'a> {
    pub script: &'a Script,
    pub found: BTreeMap<usize, Hint>,
}

/// Functions that return one of their arguments.
const CHOOSERS: [&str; 7] = ["coalesce", "ifnull", "nullif", "greatest", "least", "min", "max"];
const CALCULATORS: [&str; 11] =
    ["abs", "avg", "ceil", "count", "floor", "length", "mod", "power", "round", "sum", "total"];

fn arguments_of<'a>(expr: &'a Expr, functions: &[&str]) -> Option<impl Iterator<Item = &'a Expr> + use<'a>> {
    let Expr::Function(ast::Function { name, args: FunctionArguments::List(list), .. }) = expr else { return None };
    let plain = |argument: &'a FunctionArg| {
        if let FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) = argument { Some(expr) } else { None }
    };
    functions.contains(&&*name.to_string().to_lowercase()).then(|| list.args.iter().filter_map(plain))
}

fn is_calculation(expr: &Expr) -> bool {
    matches!(
        expr,
        Expr::BinaryOp { op: Op::Plus | Op::Minus | Op::Multiply | Op::Divide | Op::Modulo, .. }
            | Expr::UnaryOp { op: ast::UnaryOperator::Minus, .. }
            | Expr::Ceil { .. }
            | Expr::Floor { .. }
    ) || arguments_of(expr, &CALCULATORS).is_some()
}

impl Hint {
    fn without_column(usage: Usage) -> Self {
        Self { relations: Vec::new(), column: ColumnName::Position(0), usage, cast: None }
    }
}

impl Hints<'_> {
    /// Applies `hint` to the values that `expr` passes on. The first hint for a token wins.
    pub fn apply(&mut self, expr: &Expr, hint: &Hint) {
        let cast =
            |data_type: &ast::DataType| Hint { cast: Some(ColumnType::parse(&data_type.to_string())), ..hint.clone() };
        match unwrapped(expr) {
            Expr::Value(value) => self.note(value, hint.clone()),
            Expr::TypedString(typed) => self.note(&typed.value, cast(&typed.data_type)),
            Expr::Cast { expr, data_type, .. } => {
                if let Expr::Value(value) = unwrapped(expr) {
                    self.note(value, cast(data_type));
                }
            }
            Expr::BinaryOp { left, op: Op::Plus | Op::Minus, right } => {
                let stored = matches!(hint.usage, Usage::Stored | Usage::Added { stored: true });
                let term = Hint { usage: Usage::Added { stored }, ..hint.clone() };
                [left, right].into_iter().for_each(|side| self.apply(side, &term));
            }
            Expr::Case { conditions, else_result, .. } => {
                let results = conditions.iter().map(|when| &when.result).chain(else_result.as_deref());
                results.for_each(|result| self.apply(result, hint));
            }
            other => {
                arguments_of(other, &CHOOSERS).into_iter().flatten().for_each(|argument| self.apply(argument, hint))
            }
        }
    }

    fn note(&mut self, value: &ast::ValueWithSpan, hint: Hint) {
        let is_stored_number = matches!(value.value, ast::Value::Number(..)) && hint.usage == Usage::Stored;
        if (is_stored_number || matches!(value.value, ast::Value::Placeholder(_) | ast::Value::SingleQuotedString(_)))
            && let Some(token) = self.script.index_at(value.span.start)
        {
            self.found.entry(token).or_insert(hint);
        }
    }

    /// Looks at one node. `candidates` gives the relations that a column with some qualifier may belong to.
    pub fn examine(&mut self, expr: &Expr, candidates: &dyn Fn(Option<&str>) -> Vec<usize>) {
        let mut pair = |subject, other, usage| self.pair(subject, other, usage, candidates);
        match expr {
            Expr::BinaryOp { left, op, right } => {
                let usage = match op {
                    Op::Eq | Op::NotEq | Op::Lt | Op::LtEq | Op::Gt | Op::GtEq | Op::Spaceship => Usage::Compared,
                    Op::Plus | Op::Minus => Usage::Added { stored: false },
                    Op::Multiply | Op::Divide | Op::Modulo => Usage::Calculated,
                    _ => return,
                };
                pair(left, right, usage);
                pair(right, left, usage);
            }
            Expr::IsDistinctFrom(left, right) | Expr::IsNotDistinctFrom(left, right) => {
                pair(left, right, Usage::Compared);
                pair(right, left, Usage::Compared);
            }
            Expr::In { expr, target: InTarget::List(list), .. } => {
                list.iter().for_each(|item| pair(expr, item, Usage::Compared));
            }
            Expr::Between { expr, low, high, .. } => {
                for bound in [low, high] {
                    pair(expr, bound, Usage::Compared);
                    pair(bound, expr, Usage::Compared);
                }
            }
            Expr::Cast { .. } => self.apply(expr, &Hint::without_column(Usage::Compared)),
            _ => {}
        }
    }

    fn pair(&mut self, subject: &Expr, other: &Expr, usage: Usage, candidates: &dyn Fn(Option<&str>) -> Vec<usize>) {
        match (unwrapped(subject), unwrapped(other)) {
            (Expr::Tuple(subjects), Expr::Tuple(others)) => {
                subjects.iter().zip(others).for_each(|(subject, other)| self.pair(subject, other, usage, candidates));
            }
            // A nested sum gets its own visit. Walking it from each of its parents would take quadratic time.
            (_, Expr::BinaryOp { .. }) if usage != Usage::Compared => {}
            (subject, _) if usage == Usage::Calculated || is_calculation(subject) => {
                self.apply(other, &Hint::without_column(Usage::Calculated));
            }
            (Expr::Subquery(_), _) => self.apply(other, &Hint::without_column(usage)),
            (subject, _) => match column(subject) {
                Some((qualifier, name)) => {
                    let relations = candidates(qualifier.as_deref());
                    self.apply(other, &Hint { relations, column: ColumnName::Named(name), usage, cast: None });
                }
                None => {
                    if let Some(first) = arguments_of(subject, &CHOOSERS).and_then(|mut arguments| arguments.next()) {
                        self.pair(first, other, usage, candidates);
                    }
                }
            },
        }
    }
}
