//! Equalities between the columns of two tables. On their shard keys, they keep a join within each shard.

use super::filter::{column, conjuncts, unwrapped};
use sqlparser::ast::{
    BinaryOperator, Expr, JoinConstraint, ObjectName, Query, Select, SelectItem, SetExpr, TableFactor,
};

/// An equality between two tables' columns. It holds for each row of its own relation that affects the result.
pub struct Tie {
    /// The column's name is in lower case, as the other names are.
    pub column: String,
    pub other: Other,
    pub other_column: String,
    pub form: Form,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Equality,
    Using,
    /// `other_column IN (SELECT column …)`. For a NULL, that depends on whether there is any row at all.
    In,
}

pub enum Other {
    Named(String),
    /// The column has no qualifier. It belongs to whichever of these relations has it.
    Among(Vec<usize>),
}

#[derive(Clone, Copy)]
pub(super) enum Condition<'a> {
    Holds(&'a Expr),
    Using(&'a [ObjectName]),
}

impl<'a> Condition<'a> {
    pub fn of(constraint: &'a JoinConstraint) -> Option<Self> {
        match constraint {
            JoinConstraint::On(on) => Some(Self::Holds(on)),
            JoinConstraint::Using(names) => Some(Self::Using(names)),
            _ => None,
        }
    }

    /// Finds the ties of the table that is called `alias`. An unqualified name may also mean a column of the `earlier`
    /// relations.
    pub fn ties(self, alias: &str, earlier: &[usize]) -> Vec<Tie> {
        let tie = |own: &Expr, other: &Expr| {
            let ((qualifier, column), (other, other_column)) = (column(own)?, column(other)?);
            let is_own = qualifier.is_none_or(|qualifier| qualifier == alias);
            is_own.then(|| Tie {
                column,
                other: other.map_or_else(|| Other::Among(earlier.into()), Other::Named),
                other_column,
                form: Form::Equality,
            })
        };
        match self {
            Self::Holds(condition) => {
                let both_ways = |link| match unwrapped(link) {
                    Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => [tie(left, right), tie(right, left)],
                    _ => [None, None],
                };
                conjuncts(condition).into_iter().flat_map(both_ways).flatten().collect()
            }
            Self::Using(names) => {
                let names = names.iter().filter_map(|name| Some(name.0.last()?.as_ident()?.value.to_lowercase()));
                names
                    .map(|name| Tie {
                        column: name.clone(),
                        other: Other::Among(earlier.into()),
                        other_column: name,
                        form: Form::Using,
                    })
                    .collect()
            }
        }
    }
}

/// For `subject IN (query)`, where that gives one column of one table: its SELECT, and the tie of that table.
/// `sources` are the relations that an unqualified `subject` can belong to.
pub(super) fn of_in<'a>(subject: &Expr, query: &'a Query, sources: Vec<usize>) -> Option<(&'a Select, Tie)> {
    let SetExpr::Select(select) = &*query.body else { return None };
    let ([SelectItem::UnnamedExpr(item)], [from]) = (select.projection.as_slice(), select.from.as_slice()) else {
        return None;
    };
    let TableFactor::Table { name, alias, args: None, sample: None, .. } = &from.relation else { return None };
    let known_as = alias.as_ref().map(|alias| &alias.name).or(name.0.last()?.as_ident())?.value.to_lowercase();
    let ((qualifier, own), (other, other_column)) = (column(item)?, column(subject)?);
    let is_plain = from.joins.is_empty()
        && super::merge::obstacle(query).is_none()
        && qualifier.is_none_or(|name| name == known_as);
    is_plain.then(|| {
        (
            &**select,
            Tie { column: own, other: other.map_or(Other::Among(sources), Other::Named), other_column, form: Form::In },
        )
    })
}

/// Each table reads the whole condition, so this bounds the work.
pub(super) const MAX_TABLES_IN_FROM: usize = 64;

/// A condition, with the first of the scope's sources that it can see.
pub(super) type Scoped<'a> = (Condition<'a>, usize);

pub(super) fn in_where(condition: Option<&Expr>) -> Vec<Scoped<'_>> {
    Vec::from_iter(condition.map(|condition| (Condition::Holds(condition), 0)))
}

/// Whether a join keeps its right side's unmatched rows, and so pads everything to its left.
pub(super) fn pads_left(join: &sqlparser::ast::Join) -> bool {
    matches!(
        join.join_operator,
        sqlparser::ast::JoinOperator::Right(_)
            | sqlparser::ast::JoinOperator::RightOuter(_)
            | sqlparser::ast::JoinOperator::FullOuter(_)
    )
}
