//! The clauses of a SELECT: which tokens are which clause, so that a merge can put other statements together from them.

use super::filter::Operand;
use super::script::Script;
use super::terms::{Finder, Terms};
use sqlparser::ast::{self, Distinct, Expr, GroupByExpr, LimitClause, OrderByKind, OrderBySort, SelectItem, Visit};
use std::ops::Range;

/// MySQL's words between SELECT and its list, none of which changes the rows.
const SELECT_MODIFIERS: [&str; 8] = [
    "high_priority",
    "sql_big_result",
    "sql_buffer_result",
    "sql_cache",
    "sql_calc_found_rows",
    "sql_no_cache",
    "sql_small_result",
    "straight_join",
];

pub struct Select {
    /// The WITH clause. Like the other clauses it has its keywords, and is empty if absent.
    pub with: Range<usize>,
    /// `DISTINCT` or `DISTINCT ON (…)`.
    pub distinct: Range<usize>,
    pub items: Vec<Item>,
    /// The FROM clause, together with WHERE.
    pub from: Range<usize>,
    pub grouping: Range<usize>,
    /// `None` with ROLLUP and its kin.
    pub group_by: Option<Vec<Range<usize>>>,
    pub having: Range<usize>,
    pub windows: Range<usize>,
    pub order_by: Vec<SortKey>,
    /// LIMIT, OFFSET and FETCH.
    pub paging: Range<usize>,
    /// `None` unless those are plain counts.
    pub page: Option<Page>,
    pub locks: Range<usize>,
    pub distinct_on: Vec<Range<usize>>,
    /// Each FROM item's name, and its relation if it is a table whose columns keep their names.
    pub sources: Vec<(String, Option<usize>)>,
    pub terms: Terms,
}

pub struct Item {
    /// The item's tokens, including its alias.
    pub tokens: Range<usize>,
    pub kind: ItemKind,
}

pub enum ItemKind {
    /// The alias is in lower case.
    Value { value: Range<usize>, alias: Option<String> },
    /// `*`, with its qualifier.
    Star(Option<String>),
}

pub struct SortKey {
    pub value: Range<usize>,
    /// `DESC`, `NULLS FIRST` and so on.
    pub options: Range<usize>,
    pub descending: bool,
    pub nulls_first: Option<bool>,
}

pub struct Page {
    pub limit: Option<Operand>,
    pub offset: Option<Operand>,
}

/// Gives a range without its last `count` tokens.
fn shortened(script: &Script, range: &Range<usize>, count: usize) -> Option<Range<usize>> {
    let tokens: Vec<_> = script.significant(range.clone()).collect();
    Some(range.start..tokens.iter().rev().nth(count)?.0 + 1)
}

fn item(script: &Script, tokens: Range<usize>, item: &SelectItem) -> Option<Item> {
    let kind = match item {
        SelectItem::UnnamedExpr(_) => ItemKind::Value { value: tokens.clone(), alias: None },
        SelectItem::ExprWithAlias { alias, .. } => {
            let value = shortened(script, &tokens, 1)?;
            let value = if script.is(value.end - 1, "as") { shortened(script, &value, 1)? } else { value };
            ItemKind::Value { value, alias: Some(alias.value.to_lowercase()) }
        }
        SelectItem::Wildcard(_) => ItemKind::Star(None),
        SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::ObjectName(name), _) => {
            ItemKind::Star(Some(name.0.last()?.as_ident()?.value.to_lowercase()))
        }
        _ => return None,
    };
    Some(Item { tokens, kind })
}

fn sort_key(script: &Script, tokens: Range<usize>, key: &ast::OrderByExpr) -> Option<SortKey> {
    let ast::OrderByOptions { sort, nulls_first } = &key.options;
    if matches!(sort, Some(OrderBySort::Using(_))) {
        return None;
    }
    let value = shortened(script, &tokens, usize::from(sort.is_some()) + 2 * usize::from(nulls_first.is_some()))?;
    let descending = matches!(sort, Some(OrderBySort::Desc));
    Some(SortKey { options: value.end..tokens.end, value, descending, nulls_first: *nulls_first })
}

fn page(query: &ast::Query) -> Option<Page> {
    let (limit, offset) = match &query.limit_clause {
        None => (None, None),
        Some(LimitClause::LimitOffset { limit, offset, .. }) => (limit.as_ref(), offset.as_ref().map(|by| &by.value)),
        Some(LimitClause::OffsetCommaLimit { offset, limit }) => (Some(limit), Some(offset)),
    };
    let one = Expr::value(ast::Value::Number("1".into(), false));
    let limit = match &query.fetch {
        Some(fetch) if fetch.with_ties || fetch.percent => return None,
        Some(fetch) => Some(fetch.quantity.as_ref().unwrap_or(&one)),
        None => limit,
    };
    let read = |count: Option<&Expr>| count.map_or(Some(None), |count| Operand::read(count).map(Some));
    Some(Page { limit: read(limit)?, offset: read(offset)? })
}

/// Pairs a list's tokens with its parsed items.
fn each<T, U>(
    script: &Script,
    list: Range<usize>,
    parsed: &[T],
    read: impl Fn(&Script, Range<usize>, &T) -> Option<U>,
) -> Option<Vec<U>> {
    let items = Some(script.items(list)).filter(|items| items.len() == parsed.len())?;
    items.into_iter().zip(parsed).map(|(tokens, parsed)| read(script, tokens, parsed)).collect()
}

impl Select {
    /// `None` for a form that no merge handles.
    pub(super) fn read(
        script: &Script,
        body: Range<usize>,
        query: &ast::Query,
        sources: Vec<(String, Option<usize>)>,
    ) -> Option<Self> {
        let ast::SetExpr::Select(select) = &*query.body else { return None };
        let GroupByExpr::Expressions(groups, modifiers) = &select.group_by else { return None };
        let keys = match query.order_by.as_ref().map(|order| &order.kind) {
            Some(OrderByKind::All(_)) => return None,
            Some(OrderByKind::Expressions(keys)) => keys.as_slice(),
            None => &[],
        };
        if select.top.is_some() || select.qualify.is_some() {
            return None;
        }
        let finder = || Finder { script, terms: Terms::default(), depth: 0 };
        let (mut shaping, mut filtering) = (finder(), finder());
        let _ = (select.from.visit(&mut filtering), select.selection.visit(&mut filtering));
        select.distinct.visit(&mut shaping).continue_value()?;
        select.projection.visit(&mut shaping).continue_value()?;
        groups.visit(&mut shaping).continue_value()?;
        select.having.visit(&mut shaping).continue_value()?;
        select.named_window.visit(&mut shaping).continue_value()?;
        query.order_by.visit(&mut shaping).continue_value()?;
        let terms = shaping.terms;

        let start = script.index_at(select.select_token.0.span.start)?;
        let clauses: [(bool, &[&str]); _] = [
            (true, &["from"]),
            (!groups.is_empty(), &["group by"]),
            (select.having.is_some(), &["having"]),
            (!select.named_window.is_empty(), &["window"]),
            (!keys.is_empty(), &["order by"]),
            (query.limit_clause.is_some() || query.fetch.is_some(), &["limit", "offset", "fetch"]),
            (!query.locks.is_empty(), &["for update", "for share", "for no key", "for key", "lock in"]),
        ];
        let is_name = |token| terms.references.contains_key(&token) || filtering.terms.references.contains_key(&token);
        let (list, [from, grouping, having, windows, ordering, paging, locks]) =
            script.clauses(start + 1..body.end, clauses, is_name)?;
        let is_modifier =
            |(token, _): &(usize, &_)| !is_name(*token) && SELECT_MODIFIERS.iter().any(|word| script.is(*token, word));
        let modifiers_in = |range: &Range<usize>| script.significant(range.clone()).take_while(is_modifier).count();
        let list = script.trimmed(script.after(modifiers_in(&list), &list));
        let mut distinct_on = Vec::new();
        let items = match &select.distinct {
            None => list.clone(),
            Some(Distinct::All | Distinct::Distinct) => script.after(1, &list),
            Some(Distinct::On(_)) => {
                let values = script.enclosed(script.after(2, &list).start)?;
                distinct_on = script.items(values.clone());
                values.end + 1..list.end
            }
        };
        let is_set =
            |group: &Expr| matches!(group, Expr::Rollup(_) | Expr::Cube(_) | Expr::GroupingSets(_) | Expr::Tuple(_));
        let group_by =
            each(script, script.after(2, &grouping), groups, |_, tokens, group| (!is_set(group)).then_some(tokens));
        Some(Self {
            with: body.start..start,
            distinct: list.start..if select.distinct == Some(Distinct::All) { list.start } else { items.start },
            items: each(script, script.after(modifiers_in(&items), &items), &select.projection, item)?,
            group_by: group_by.filter(|_| modifiers.is_empty()),
            order_by: each(script, script.after(2, &ordering), keys, sort_key)?,
            page: page(query),
            distinct_on,
            from,
            grouping,
            having,
            windows,
            paging,
            locks,
            sources,
            terms,
        })
    }

    /// Says whether the query's rows are made from groups of rows, or from all rows together.
    pub fn is_grouped(&self) -> bool {
        !(self.grouping.is_empty() && self.having.is_empty() && self.terms.aggregates.is_empty())
    }

    /// Says whether the shards' results, put end to end, are the query's result.
    pub fn is_plain(&self) -> bool {
        let combines = self.is_grouped() || self.terms.has_window;
        !combines && self.distinct.is_empty() && self.order_by.is_empty() && self.paging.is_empty()
    }
}
