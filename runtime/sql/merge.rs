//! Finds what would make the shards' results, put end to end, a wrong answer.

use super::functions::{FunctionKind, function_name, kind_of};
use sqlparser::ast::{self, Distinct, Expr, GroupByExpr, SetExpr};
use std::ops::ControlFlow;

/// The one SELECT whose rows lead to the query's rows.
pub(super) fn main_select(query: &ast::Query) -> Option<&ast::Select> {
    match &*query.body {
        SetExpr::Select(select) => Some(select),
        SetExpr::Query(inner) => main_select(inner),
        _ => None,
    }
}

/// For a query without an outline: the construct that stands between a SELECT's rows and the query's.
pub(super) fn obstacle(query: &ast::Query) -> Option<String> {
    let select = match &*query.body {
        SetExpr::Select(select) => select,
        SetExpr::Query(inner) => {
            return obstacle(inner).or_else(|| arranges(query)).map(|what| what + " with parentheses around the query");
        }
        SetExpr::SetOperation { op, .. } => return Some(op.to_string()),
        _ => return Some("VALUES".into()),
    };
    let grouped = !matches!(&select.group_by, GroupByExpr::Expressions(by, with) if by.is_empty() && with.is_empty());
    let combining = ast::visit_expressions(&select.projection, |expr| {
        let Expr::Function(function) = expr else { return ControlFlow::Continue(()) };
        let name = function_name(&function.name);
        ControlFlow::Break(match kind_of(&name) {
            _ if function.over.is_some() => format!("the window function {name}()"),
            FunctionKind::Aggregate => format!("the aggregate {name}()"),
            FunctionKind::Unknown => format!("{name}(), which may be an aggregate,"),
            _ => return ControlFlow::Continue(()),
        })
    });
    let clause = first([
        (grouped, "GROUP BY"),
        (select.having.is_some(), "HAVING"),
        (select.qualify.is_some(), "QUALIFY"),
        (!matches!(select.distinct, None | Some(Distinct::All)), "DISTINCT"),
        (select.top.is_some(), "TOP"),
    ]);
    clause.or_else(|| arranges(query)).or(combining.break_value()).map(|what| format!("this form of {what}"))
}

fn arranges(query: &ast::Query) -> Option<String> {
    first([
        (query.order_by.is_some(), "ORDER BY"),
        (query.limit_clause.is_some(), "LIMIT or OFFSET"),
        (query.fetch.is_some(), "FETCH"),
    ])
}

pub(super) fn first<const N: usize>(constructs: [(bool, &str); N]) -> Option<String> {
    constructs.into_iter().find(|(present, _)| *present).map(|(_, name)| name.into())
}
