//! ORDER BY, LIMIT and OFFSET over rows that each shard can make by itself.

use super::Merger;
use super::names::Meaning;
use crate::engine::NoLimit;
use crate::error::Result;
use crate::routing::plan::{Combine, Order, Sort, Target};
use crate::routing::statement::Pieces;
use crate::shards::{Column, ROWS, slot};
use crate::sql::{Operand, SortKey};
use crate::value::{ColumnType, Param};
use std::ops::Range;

impl Order {
    /// Spells a sort key that places NULLs, in syntax that every engine has.
    fn nulls(&self, value: &Pieces) -> Pieces {
        Pieces::of("(").and(value).text(if self.nulls_first { ") IS NULL DESC, " } else { ") IS NULL, " })
    }

    fn direction(&self) -> &'static str {
        if self.descending { " DESC" } else { "" }
    }
}

/// One key of ORDER BY.
struct Key<'a> {
    /// The key's position in the result, if it is a result column.
    output: Option<usize>,
    column: Option<(usize, &'a Column)>,
    /// Empty for a column of `*`.
    tokens: Range<usize>,
    value: Pieces,
}

impl<'a> Merger<'a> {
    /// Gives `None` for a count that only the database can evaluate.
    fn count(&self, operand: &Option<Operand>) -> Option<Option<u64>> {
        match operand.as_ref().map(|operand| operand.value(self.routed.params)) {
            None => Some(None),
            Some(Param::Null) if self.engine.dialect().semantics.no_limit == NoLimit::Null => Some(None),
            Some(Param::Number(digits))
                if &**digits == "-1" && self.engine.dialect().semantics.no_limit == NoLimit::MinusOne =>
            {
                Some(None)
            }
            Some(Param::Number(digits) | Param::Text(digits)) => digits.parse().ok().map(Some),
            Some(_) => None,
        }
    }

    /// Replaces aliases with their values, because the select list cannot refer to aliases.
    fn without_aliases(&self, tokens: &Range<usize>) -> Result<Pieces> {
        let (mut pieces, mut done) = (Pieces::default(), tokens.start);
        for reference in self.references_in(tokens) {
            if let Meaning::Alias(value) = self.meaning(reference)? {
                pieces = pieces.tokens(&(done..reference.tokens.start)).text("(").tokens(&value).text(")");
                done = reference.tokens.end;
            }
        }
        Ok(pieces.tokens(&(done..tokens.end)))
    }

    fn key(&self, key: &SortKey) -> Result<Key<'a>> {
        let Some(position) = self.sorted_output(&key.value) else {
            // An engine may still read the key as a column's position, as SQLite does with `1 COLLATE NOCASE`.
            let mut words = self.script.words(key.value.clone()).take_while(|word| word != "collate");
            if words.next().is_none() {
                return Err(self.refuse("ORDER BY a constant or a parameter"));
            }
            let (column, value) = (self.plain_column(&key.value), self.without_aliases(&key.value)?);
            return Ok(Key { output: None, column, tokens: key.value.clone(), value });
        };
        let (tokens, column) = (self.output(position), self.output_column(position));
        let value = match (&tokens, column) {
            (None, Some((relation, column))) => Pieces::default().column(relation, &column.name),
            _ => Pieces::default().tokens(&tokens.clone().unwrap_or_default()),
        };
        Ok(Key { output: Some(position), column, tokens: tokens.unwrap_or_default(), value })
    }

    /// Plans a merge of sorted rows, or gives `None` if the shards cannot be relied on to sort alike.
    pub(super) async fn sort(&self) -> Result<Option<(Vec<Target>, Combine)>> {
        let select = self.select;
        let page = select.page.as_ref().and_then(|page| Some((self.count(&page.limit)?, self.count(&page.offset)?)));
        let Some((limit, offset)) = page else { return Ok(None) };
        let keys = select.order_by.iter().map(|key| self.key(key)).collect::<Result<Vec<_>>>()?;
        if !self.is_uniform && !keys.iter().all(|key| key.column.is_some_and(|column| self.orders_alike(column))) {
            return Ok(None);
        }

        let mut list = Pieces::default().tokens(&(select.with.start..select.from.start));
        let (mut width, mut orders) = (self.headings.len(), Vec::new());
        let (mut ordering, mut ranking) =
            (Pieces::default(), Pieces::of(format!("SELECT {} FROM {ROWS} ORDER BY ", slot(keys.len()))));
        for (index, (key, written)) in keys.iter().zip(&select.order_by).enumerate() {
            // The values that the client gets for these types are not the values that they are ordered by.
            let stored = key.column.and_then(|(_, column)| match column.column_type {
                ColumnType::Json if self.engine.dialect().semantics.is_dynamically_typed => {
                    Some(Pieces::of("+").and(&key.value))
                }
                _ => self.is_enumerated(column).then(|| key.value.clone().text(" + 0")),
            });
            let column = key.output.filter(|_| stored.is_none()).unwrap_or(width);
            if column == width {
                list = list.text(", ").and(stored.as_ref().unwrap_or(&key.value)).text(format!(" AS {} ", slot(width)));
                width += 1;
            }
            let nulls_first =
                written.nulls_first.unwrap_or(written.descending == self.engine.dialect().semantics.sorts_nulls_last);
            let order = Order { column, descending: written.descending, nulls_first };
            ordering = ordering.text(if index == 0 { " ORDER BY " } else { ", " });
            ordering = match self.is_uniform {
                true => ordering.text((column + 1).to_string()).tokens(&written.options),
                false => ordering.and(&order.nulls(&key.value)).text(format!("{}{}", column + 1, order.direction())),
            };
            ranking = ranking.and(&order.nulls(&Pieces::of(slot(index)))).text(format!(
                "{}{}, ",
                slot(index),
                order.direction()
            ));
            orders.push(order);
        }
        let rest = select.from.start..select.windows.end;
        let mut shapes = Vec::new();
        if !keys.is_empty() {
            let all = self.shapes(list.clone().text(", 1 ").tokens(&rest), width + 1).await?;
            shapes.extend(
                orders.iter().map(|order| order.column).chain([width]).filter_map(|column| all.get(column).cloned()),
            );
        }
        for (shape, key) in shapes.iter_mut().zip(&keys) {
            self.retype(shape, key.column.map(|(_, column)| column), &key.tokens)?;
        }

        let offset = offset.unwrap_or(0);
        let enough = limit.map(|limit| format!(" LIMIT {} ", limit.saturating_add(offset).min(i64::MAX as u64)));
        let query = list.tokens(&rest).and(&ordering).text(enough.unwrap_or(" ".into())).tokens(&select.locks);
        let sort = Sort {
            keys: orders,
            offset,
            limit,
            names: self.headings.iter().map(|heading| heading.name.clone()).collect(),
            merge_shard: self.merge_shard.shard.clone(),
            ranking: self.routed.bind(self.merge_shard, &ranking.text(slot(keys.len())))?,
            shapes,
        };
        Ok(Some((self.on_each(&query, |query| query)?, Combine::Sort(Box::new(sort)))))
    }
}
