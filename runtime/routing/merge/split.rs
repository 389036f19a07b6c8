//! Rewrites a query's clauses over slots, and collects those slots.

use super::Merger;
use super::atoms::Grouped;
use super::names::Meaning;
use crate::engine::Engine;
use crate::error::Error;
use crate::error::Result;
use crate::routing::statement::Pieces;
use crate::shards::{Column, ROWS, Shape, slot};
use crate::sql::ItemKind;
use crate::value::ColumnType;
use std::ops::Range;

pub(super) enum Halt {
    /// The shards cannot do the grouping, for the reason given.
    NeedsRows(String),
    Refused(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

/// The number of slots is limited, because each slot is compared with every other.
pub(super) const MAX_SLOTS: usize = 500;

#[derive(Clone, Default)]
pub(super) struct Slot<'a> {
    /// This text is the same for each spelling of one value.
    pub identity: String,
    pub value: Pieces,
    /// What it is computed from.
    pub tokens: Range<usize>,
    /// The slot has this column's type and collation.
    pub like: Option<&'a Column>,
    /// What to probe in its place, for its collation.
    pub probe: Option<Pieces>,
    /// The shards group by this slot.
    pub is_key: bool,
}

pub(super) struct Split<'a> {
    pub merger: &'a Merger<'a>,
    /// What the query groups by, if the shards are to group too.
    groups: Option<Vec<Range<usize>>>,
    /// The values in `groups`, or else those that only the merge shard groups by.
    grouped: Grouped<'a>,
    pub slots: Vec<Slot<'a>>,
    /// Keys that the final query must group by as well.
    final_keys: Vec<usize>,
    /// Empty in the first pass, which finds the slots to probe.
    pub shapes: &'a [Shape],
}

impl<'a> Split<'a> {
    pub fn new(merger: &'a Merger<'a>, groups: Option<Vec<Range<usize>>>, shapes: &'a [Shape]) -> Result<Self> {
        let written = merger.select.group_by.iter().flatten().filter_map(|group| merger.grouped_value(group));
        let grouped = Grouped::new(merger, &groups.clone().unwrap_or_else(|| written.collect()))?;
        Ok(Self { merger, groups, grouped, slots: Vec::new(), final_keys: Vec::new(), shapes })
    }

    pub fn add(&mut self, new: Slot<'a>) -> Result<usize, Halt> {
        if let Some(known) = self.slots.iter().position(|slot| slot.identity == new.identity) {
            return Ok(known);
        }
        if self.slots.len() == MAX_SLOTS {
            return Err(self.merger.refuse(format!("merging more than {MAX_SLOTS} values of each row")).into());
        }
        self.slots.push(new);
        Ok(self.slots.len() - 1)
    }

    /// A value as it stands, which the shards group by if they group at all.
    pub fn add_value(&mut self, tokens: &Range<usize>) -> Result<usize, Halt> {
        let (merger, is_key) = (self.merger, self.groups.is_some());
        let column = merger.plain_column(tokens);
        let is_exact_text = |one: &Column, engine: Engine| {
            matches!(one.column_type, ColumnType::Text(_))
                && !one.case_blind
                && (engine.dialect().semantics.equates_text_exactly)(&one.collation)
        };
        if is_key
            && !merger.is_uniform
            && !column.is_some_and(|column| merger.orders_alike(column) || merger.is_everywhere(column, is_exact_text))
        {
            return Err(Halt::NeedsRows("a value that the shards' engines or collations may group differently".into()));
        }
        let (identity, value) = (merger.identity(tokens)?, Pieces::default().tokens(tokens));
        self.add(Slot {
            identity,
            value,
            tokens: tokens.clone(),
            like: column.map(|(_, column)| column),
            probe: None,
            is_key,
        })
    }

    /// Gives the shards' query. With `is_probe`, the query is used only to find the slots' types.
    pub fn partial(&self, is_probe: bool) -> Pieces {
        let select = self.merger.select;
        let mut query = Pieces::default().tokens(&select.with).text("SELECT ");
        for (index, slot) in self.slots.iter().enumerate() {
            query = query
                .text(if index > 0 { ", " } else { "" })
                .and(slot.probe.as_ref().filter(|_| is_probe).unwrap_or(&slot.value));
        }
        let keys: Vec<_> =
            (1..).zip(&self.slots).filter(|(_, slot)| slot.is_key).map(|(number, _)| format!("{number}")).collect();
        query.text(" ").tokens(&select.from).text(if keys.is_empty() {
            String::new()
        } else {
            format!(" GROUP BY {}", keys.join(", "))
        })
    }

    /// The slots have no primary key, from which PostgreSQL could tell that one depends on another.
    fn needs_dependent_keys(&self) -> bool {
        self.groups.is_some()
            || (self.merger.engine.dialect().semantics.checks_grouping && self.merger.select.group_by.is_some())
    }

    /// An expression or clause of the query, over the slots.
    fn rewritten(&mut self, tokens: &Range<usize>) -> Result<Pieces, Halt> {
        let merger = self.merger;
        let (atoms, mut pieces, mut done) = (merger.atoms(tokens)?, Pieces::default(), tokens.start);
        for (at, (atom, text)) in atoms.iter().enumerate() {
            let aggregate = merger.select.terms.aggregates.get(&atom.start).filter(|_| self.groups.is_some());
            let meaning =
                merger.select.terms.references.get(&atom.start).map(|name| merger.meaning(name)).transpose()?;
            let grouped = self.groups.as_ref().and_then(|_| self.grouped.find(&atoms, at));
            let (end, index) = match (aggregate, grouped, meaning) {
                _ if atom.start < done => continue,
                (Some(call), ..) => {
                    pieces = pieces.tokens(&(done..atom.start)).text(self.aggregate(call)?);
                    done = call.tokens.end;
                    continue;
                }
                (_, Some((count, group)), _) => (atoms[at + count - 1].0.end, self.add_value(&group)?),
                (.., Some(Meaning::Column(_, column))) => {
                    let is_determined = !merger.select.grouping.is_empty()
                        && !merger.is_argument(atom.start)
                        && self.grouped.determines(text, column);
                    if self.groups.is_some() && !is_determined {
                        return Err(Halt::NeedsRows("a column that is not grouped by".into()));
                    }
                    let index = self.add_value(atom)?;
                    self.final_keys.extend((is_determined && self.needs_dependent_keys()).then_some(index));
                    (atom.end, index)
                }
                (.., meaning) => {
                    let is_name = matches!(meaning, Some(Meaning::Word))
                        || atoms.get(at + 1).is_some_and(|(_, next)| next == ".");
                    if is_name && (text == "rowid" || merger.select.sources.iter().any(|(source, _)| source == text)) {
                        return Err(merger.refuse(format!("`{text}` as a whole row, a row id or before a subscript, in a query that merges columns,")).into());
                    }
                    continue;
                }
            };
            if let Some(column) = self.slots[index].like.filter(|_| atoms.len() > 1) {
                merger.check_operand(column, &atoms[at + 1..])?;
            }
            pieces = pieces.tokens(&(done..atom.start)).text(format!(" {} ", slot(index)));
            done = end;
        }
        Ok(pieces.tokens(&(done..tokens.end)))
    }

    fn select_list(&mut self) -> Result<Pieces, Halt> {
        let (merger, mut list, mut count) = (self.merger, Pieces::default(), 0);
        for item in &merger.select.items {
            match &item.kind {
                ItemKind::Value { value, .. } => {
                    list = list
                        .text(if count > 0 { ", " } else { "" })
                        .and(&self.rewritten(value)?)
                        .tokens(&(value.end..item.tokens.end));
                    count += 1;
                }
                ItemKind::Star(qualifier) => {
                    for (relation, column) in merger.star(qualifier) {
                        let identity = merger.column_identity(relation, column);
                        let value = Pieces::default().column(relation, &column.name);
                        let index = self.add(Slot { identity, value, like: Some(column), ..Slot::default() })?;
                        self.final_keys.extend(self.needs_dependent_keys().then_some(index));
                        list = list.text(if count > 0 { ", " } else { "" }).text(slot(index));
                        count += 1;
                    }
                }
            }
        }
        let has_unknown_columns = merger.select.sources.iter().any(|(_, relation)| relation.is_none());
        let has_bare_star = merger.select.items.iter().any(|item| matches!(item.kind, ItemKind::Star(None)));
        if count != merger.headings.len() || (has_bare_star && has_unknown_columns) {
            return Err(merger
                .refuse("`*` over a subquery, USING or a NATURAL join in a query that merges columns")
                .into());
        }
        Ok(list)
    }

    /// The values of DISTINCT ON are named as those of ORDER BY are.
    fn distinct(&mut self) -> Result<Pieces, Halt> {
        let (select, mut pieces) = (self.merger.select, Pieces::default());
        let mut done = select.distinct.start;
        for value in &select.distinct_on {
            let output = self.merger.sorted_output(value).map(|output| Ok(Pieces::of((output + 1).to_string())));
            pieces = pieces.tokens(&(done..value.start)).and(&output.unwrap_or_else(|| self.rewritten(value))?);
            done = value.end;
        }
        Ok(pieces.tokens(&(done..select.distinct.end)))
    }

    fn ordering(&mut self) -> Result<Pieces, Halt> {
        let (merger, mut ordering) = (self.merger, Pieces::default());
        for (position, key) in merger.select.order_by.iter().enumerate() {
            let output = merger.sorted_output(&key.value);
            let column = output.map_or_else(|| merger.plain_column(&key.value), |output| merger.output_column(output));
            let value = match (output, column.filter(|(_, column)| merger.is_enumerated(column))) {
                (_, Some((relation, column))) => {
                    let identity = merger.column_identity(relation, column);
                    let index = self.slots.iter().position(|slot| slot.identity == identity);
                    let (Some(index), Some(members)) = (index, column.sql_type.strip_prefix("enum(")) else {
                        return Err(merger
                            .refuse(format!("ORDER BY the SET or unselected ENUM `{}`", column.name))
                            .into());
                    };
                    Pieces::of(format!("FIELD({}, {members}", slot(index)))
                }
                (Some(output), None) => Pieces::of((output + 1).to_string()),
                (None, None) => self.rewritten(&key.value)?,
            };
            ordering = ordering.text(if position == 0 { " ORDER BY " } else { ", " }).and(&value).tokens(&key.options);
        }
        Ok(ordering)
    }

    pub fn final_query(&mut self) -> Result<Pieces, Halt> {
        let select = self.merger.select;
        for group in self.groups.clone().iter().flatten() {
            let index = self.add_value(group)?;
            self.final_keys.push(index);
        }
        let list = Pieces::of("SELECT ").and(&self.distinct()?).text(" ").and(&self.select_list()?);
        let condition = self.merger.script.after(1, &select.having);
        let having =
            Pieces::default().tokens(&(select.having.start..condition.start)).and(&self.rewritten(&condition)?);
        let (windows, ordering) = (self.rewritten(&select.windows)?, self.ordering()?);
        let grouping = match (&self.groups, &select.group_by) {
            _ if select.grouping.is_empty() => Pieces::default(),
            (Some(_), _) => Pieces::of(format!(
                "GROUP BY {}",
                self.final_keys.iter().map(|key| slot(*key)).collect::<Vec<_>>().join(", ")
            )),
            (None, None) => self.rewritten(&select.grouping)?,
            (None, Some(groups)) => {
                let mut grouping = Pieces::of("GROUP BY ");
                for (position, group) in groups.iter().enumerate() {
                    grouping = grouping.text(if position > 0 { ", " } else { "" }).and(&self.rewritten(group)?);
                }
                self.final_keys.iter().fold(grouping, |grouping, key| grouping.text(format!(", {}", slot(*key))))
            }
        };
        if self.slots.is_empty() {
            let value = Pieces::of(if self.groups.is_some() { "count(*)" } else { "1" });
            self.add(Slot { value, ..Slot::default() })?;
        }
        let clauses = grouping.text(" ").and(&having).text(" ").and(&windows).and(&ordering);
        Ok(list.text(format!(" FROM {ROWS} ")).and(&clauses).text(" ").tokens(&select.paging))
    }
}
