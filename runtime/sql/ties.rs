//! Equalities between the columns of two tables. On their shard keys, they keep a join within each shard.

use super::filter::{column, conjuncts, unwrapped};
use sqlparser::ast::{BinaryOperator, Expr, JoinConstraint, ObjectName};

/// It holds for each row of its own relation that affects the result.
pub struct Tie {
    /// In lower case, as the other names are.
    pub column: String,
    pub other: Other,
    pub other_column: String,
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

    /// For the table that is called `alias`. An unqualified name may also mean a column of the `earlier` relations.
    pub fn ties(self, alias: &str, earlier: &[usize]) -> Vec<Tie> {
        let tie = |own: &Expr, other: &Expr| {
            let ((qualifier, column), (other, other_column)) = (column(own)?, column(other)?);
            let is_own = qualifier.is_none_or(|qualifier| qualifier == alias);
            is_own.then(|| Tie {
                column,
                other: other.map_or_else(|| Other::Among(earlier.into()), Other::Named),
                other_column,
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
                    .map(|name| Tie { column: name.clone(), other: Other::Among(earlier.into()), other_column: name })
                    .collect()
            }
        }
    }
}
