//! The part of a condition that can rule shards out. What is not understood rules out nothing.

use crate::value::{ColumnType, Param};
use sqlparser::ast::{self, BinaryOperator as Op, CastKind, DataType, Expr, InTarget, UnaryOperator, Visit, Visitor};
use std::ops::ControlFlow;

/// The deepest nesting of ANDs and ORs that is read. Pruning recurses this deep on a task's own stack.
const MAX_DEPTH: usize = 8;

/// Every comparison here is false for NULL, so a filter also holds on the nullable side of an outer join.
#[derive(Debug, Default)]
pub enum Filter {
    #[default]
    Any,
    And(Vec<Filter>),
    Or(Vec<Filter>),
    /// The column's name is in lower case.
    Column(String, Comparison),
}

#[derive(Debug)]
pub enum Comparison {
    In(Vec<Operand>),
    /// `= ANY($1)`.
    InArray(usize),
    Above(Operand, bool),
    /// The flag says whether the bound is inclusive.
    Below(Operand, bool),
}

/// A literal or a parameter.
#[derive(Debug)]
pub struct Operand {
    source: Source,
    pub cast: Option<ColumnType>,
}

#[derive(Debug)]
enum Source {
    Literal(Param),
    Parameter(usize),
}

pub(super) fn parameter_index(placeholder: &str) -> Option<usize> {
    let digits = placeholder.strip_prefix('$').filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()))?;
    digits.parse::<usize>().ok()?.checked_sub(1)
}

impl Operand {
    pub(super) fn read(expr: &Expr) -> Option<Self> {
        let (source, cast) = match unwrapped(expr) {
            Expr::Value(value) => (Source::read(&value.value, "")?, None),
            Expr::UnaryOp { op: op @ (UnaryOperator::Minus | UnaryOperator::Plus), expr } => match unwrapped(expr) {
                Expr::Value(ast::ValueWithSpan { value: number @ ast::Value::Number(..), .. }) => {
                    (Source::read(number, &op.to_string())?, None)
                }
                _ => return None,
            },
            Expr::TypedString(typed) => (Source::read(&typed.value.value, "")?, Some(exact_cast(&typed.data_type)?)),
            Expr::Cast { kind, expr, data_type, .. } => {
                let (inner, cast) = (Self::read(expr).filter(|inner| inner.cast.is_none())?, exact_cast(data_type)?);
                // `::` runs only on PostgreSQL. Elsewhere CAST may round a decimal or turn a date into a number.
                if *kind != CastKind::DoubleColon && !matches!(cast, ColumnType::Int { .. }) {
                    return None;
                }
                (inner.source, Some(cast))
            }
            _ => return None,
        };
        Some(Self { source, cast })
    }

    pub fn value<'a>(&'a self, params: &'a [Param]) -> &'a Param {
        match &self.source {
            Source::Literal(value) => value,
            Source::Parameter(index) => params.get(*index).unwrap_or(&Param::Null),
        }
    }

    pub fn of(value: Param) -> Self {
        Self { source: Source::Literal(value), cast: None }
    }

    pub fn is_literal(&self) -> bool {
        matches!(self.source, Source::Literal(_))
    }
}

fn exact_cast(data_type: &DataType) -> Option<ColumnType> {
    let cast = ColumnType::parse(&data_type.to_string());
    // A bare CHAR is CHAR(1), which cuts text short.
    (!matches!(cast, ColumnType::Text(_)) || matches!(data_type, DataType::Text | DataType::Varchar(_))).then_some(cast)
}

impl Source {
    fn read(value: &ast::Value, sign: &str) -> Option<Self> {
        Some(Self::Literal(match value {
            ast::Value::Placeholder(name) => return parameter_index(name).map(Self::Parameter),
            // Some engines read these as floats, and so as another number.
            ast::Value::Number(digits, _) if digits.contains(['.', 'e', 'E']) && digits.len() > 16 => return None,
            ast::Value::Number(digits, false) => Param::Number(format!("{sign}{digits}").into()),
            ast::Value::SingleQuotedString(text) => Param::text(text),
            ast::Value::Boolean(flag) => Param::Bool(*flag),
            ast::Value::Null => Param::Null,
            _ => return None,
        }))
    }
}

pub(super) fn unwrapped(mut expr: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

/// A column's qualifier, if it has one, and its name, in lower case.
pub(super) fn column(expr: &Expr) -> Option<(Option<String>, String)> {
    let lower = |ident: &ast::Ident| ident.value.to_lowercase();
    match unwrapped(expr) {
        Expr::Identifier(name) => Some((None, lower(name))),
        Expr::CompoundIdentifier(parts) => match parts.as_slice() {
            [.., qualifier, name] => Some((Some(lower(qualifier)), lower(name))),
            _ => None,
        },
        _ => None,
    }
}

/// The operands of a chain of one operator, through parentheses and without recursion.
fn chain<'a>(expr: &'a Expr, operator: &Op) -> Vec<&'a Expr> {
    let (mut links, mut rest) = (Vec::new(), vec![expr]);
    while let Some(expr) = rest.pop() {
        match expr {
            Expr::BinaryOp { left, op, right } if op == operator => rest.extend([&**right, &**left]),
            Expr::Nested(inner) if *operator == Op::Or || !has_bare_or(inner) => rest.push(inner),
            link => links.push(link),
        }
    }
    links
}

/// Whether an OR stands in `expr` outside all brackets. The parser then bound it more tightly than
/// the surrounding AND, and an engine that ranks operators differently may not.
pub(super) fn has_bare_or(expr: &Expr) -> bool {
    struct Search(usize);
    fn encloses(expr: &Expr) -> usize {
        use Expr::*;
        matches!(expr, Nested(_) | Function(_) | Case { .. } | Subquery(_) | Exists { .. }).into()
    }
    impl Visitor for Search {
        type Break = ();

        fn pre_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
            self.0 += 1;
            ControlFlow::Continue(())
        }

        fn post_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
            self.0 -= 1;
            ControlFlow::Continue(())
        }

        fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
            self.0 += encloses(expr);
            let found = self.0 == 0 && matches!(expr, Expr::BinaryOp { op: Op::Or | Op::Xor, .. });
            if found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        }

        fn post_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
            self.0 -= encloses(expr);
            ControlFlow::Continue(())
        }
    }
    expr.visit(&mut Search(0)).is_break()
}

impl Filter {
    /// What `condition` says of the table that is called `alias` in it.
    pub(super) fn read(condition: &Expr, alias: &str) -> Self {
        Self::read_to(MAX_DEPTH, condition, alias)
    }

    fn read_to(depth: usize, condition: &Expr, alias: &str) -> Self {
        let Some(depth) = depth.checked_sub(1) else { return Self::Any };
        let condition = unwrapped(condition);
        let each = |links: Vec<&Expr>| links.into_iter().map(|link| Self::read_to(depth, link, alias)).collect();
        match condition {
            Expr::BinaryOp { op: Op::Or, .. } => Self::Or(each(chain(condition, &Op::Or))),
            Expr::BinaryOp { op: Op::And, .. } if has_bare_or(condition) => Self::Any,
            Expr::BinaryOp { op: Op::And, .. } => Self::And(each(chain(condition, &Op::And))),
            _ => Self::comparison(condition, alias).unwrap_or(Self::Any),
        }
    }

    fn comparison(condition: &Expr, alias: &str) -> Option<Self> {
        let on = |expr: &Expr, comparison: Comparison| {
            let (qualifier, name) = column(expr)?;
            qualifier.is_none_or(|qualifier| qualifier == alias).then_some(Self::Column(name, comparison))
        };
        match condition {
            Expr::BinaryOp { left, op, right } => {
                let flipped = column(left).is_none();
                let (subject, operand) =
                    if flipped { (right, Operand::read(left)?) } else { (left, Operand::read(right)?) };
                let inclusive = matches!(op, Op::LtEq | Op::GtEq);
                on(
                    subject,
                    match (op, flipped) {
                        (Op::Eq, _) => Comparison::In(vec![operand]),
                        (Op::Gt | Op::GtEq, false) | (Op::Lt | Op::LtEq, true) => Comparison::Above(operand, inclusive),
                        (Op::Gt | Op::GtEq, true) | (Op::Lt | Op::LtEq, false) => Comparison::Below(operand, inclusive),
                        _ => return None,
                    },
                )
            }
            Expr::In { expr, target: InTarget::List(list), negated: false, .. } => {
                on(expr, Comparison::In(list.iter().map(Operand::read).collect::<Option<_>>()?))
            }
            Expr::AnyOp { left, compare_op: Op::Eq, right, .. } => match Operand::read(right)? {
                Operand { source: Source::Parameter(index), cast: None } => on(left, Comparison::InArray(index)),
                _ => None,
            },
            Expr::Between { expr, negated: false, low, high } => Some(Self::And(vec![
                on(expr, Comparison::Above(Operand::read(low)?, true))?,
                on(expr, Comparison::Below(Operand::read(high)?, true))?,
            ])),
            _ => None,
        }
    }
}
