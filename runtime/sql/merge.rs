//! Finds what would make the shards' results, put end to end, a wrong answer.

use super::analysis::function_name;
use super::functions::{FunctionKind, kind_of};
use sqlparser::ast::{self, Distinct, Expr, GroupByExpr, SetExpr};
use std::ops::ControlFlow;

/// The SELECT whose rows are the query's rows, or the construct that stands between them.
pub(super) fn plain_select(query: &ast::Query) -> Result<&ast::Select, String> {
    let select = match &*query.body {
        SetExpr::Select(select) => select,
        SetExpr::Query(inner) => plain_select(inner)?,
        SetExpr::SetOperation { op, .. } => return Err(op.to_string()),
        _ => return Err("VALUES".into()),
    };
    let grouped = !matches!(&select.group_by, GroupByExpr::Expressions(by, with) if by.is_empty() && with.is_empty());
    first([
        (grouped, "GROUP BY"),
        (select.having.is_some(), "HAVING"),
        (!matches!(select.distinct, None | Some(Distinct::All)), "DISTINCT"),
        (query.order_by.is_some(), "ORDER BY"),
        (query.limit_clause.is_some() || select.top.is_some(), "LIMIT or OFFSET"),
        (query.fetch.is_some(), "FETCH"),
    ])?;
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
    combining.break_value().map_or(Ok(select), Err)
}

pub(super) fn first<const N: usize>(constructs: [(bool, &str); N]) -> Result<(), String> {
    constructs.into_iter().find(|(present, _)| *present).map_or(Ok(()), |(_, name)| Err(name.into()))
}
