//! Splits a query in two. Each shard gives rows of *slots*, and the lead runs the query's own clauses on those.

use super::names::Meaning;
use super::{Combine, Merger, Pieces, Target};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::shards::{Column, Query, ROWS, Shape, Shard, slot};
use crate::sql::{FunctionKind, ItemKind};
use crate::value::ColumnType;
use std::ops::Range;
use std::sync::Arc;

/// Each slot is compared with each other one.
const MAX_SLOTS: usize = 500;

pub struct Finish {
    pub lead: Arc<Shard>,
    pub query: Query,
    pub shapes: Vec<Shape>,
    /// Of the result.
    pub names: Vec<String>,
    pub why: String,
}

pub(super) enum Halt {
    /// The shards cannot do the grouping, because of this.
    NeedsRows(String),
    Refused(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

#[derive(Clone, Default)]
pub(super) struct Slot<'a> {
    /// The same for each spelling of one value.
    pub identity: String,
    pub value: Pieces,
    /// What it is computed from.
    pub tokens: Range<usize>,
    /// It has this column's type and collation.
    pub like: Option<&'a Column>,
    /// What to probe in its place, for its collation.
    pub probe: Option<Pieces>,
    /// The shards group by it.
    pub is_key: bool,
}

pub(super) struct Split<'a> {
    pub merger: &'a Merger<'a>,
    /// What the query groups by, if the shards are to group too.
    groups: Option<Vec<Range<usize>>>,
    slots: Vec<Slot<'a>>,
    /// Keys that the final query must group by as well.
    final_keys: Vec<usize>,
    /// Empty in the first pass, which finds the slots to probe.
    pub shapes: &'a [Shape],
}

impl<'a> Merger<'a> {
    /// A value's tokens, each with a text that is the same for each way to write it.
    fn atoms(&self, tokens: &Range<usize>) -> Result<Vec<(Range<usize>, String)>> {
        let mut atoms = Vec::<(Range<usize>, String)>::new();
        for (token, _) in self.script.significant(tokens.clone()) {
            let reference = self.select.terms.references.get(&token);
            match reference.map(|reference| Ok::<_, Error>((reference, self.meaning(reference)?))).transpose()? {
                _ if atoms.last().is_some_and(|(last, _)| last.contains(&token)) => {}
                Some((reference, Meaning::Column(identity, _))) => {
                    atoms.push((reference.tokens.clone(), format!("[{identity}]")))
                }
                _ => atoms.push((
                    token..token + 1,
                    self.script.word(token).unwrap_or_else(|| self.script.source(token).into()),
                )),
            }
        }
        Ok(atoms)
    }

    pub(super) fn identity(&self, tokens: &Range<usize>) -> Result<String> {
        Ok(self
            .atoms(&self.script.bare(tokens.clone()))?
            .into_iter()
            .map(|(_, text)| text)
            .collect::<Vec<_>>()
            .join(" "))
    }

    /// It is one operand, whatever stands beside it.
    fn is_closed(&self, tokens: &Range<usize>) -> bool {
        let (outer, is) = (self.script.outermost(tokens.clone()), |token: &usize, word| self.script.is(*token, word));
        match outer.as_slice() {
            _ if self.reference(tokens).is_some() => true,
            [name, open, _] => {
                is(open, "(")
                    && self.script.word(*name).is_some()
                    && !["not", "binary"].iter().any(|word| is(name, word))
            }
            [first, middle @ .., last] => {
                is(first, "case") && is(last, "end") && !middle.iter().any(|token| is(token, "end"))
            }
            _ => false,
        }
    }

    /// The values that the shards can group by.
    fn groups(&self) -> Result<Vec<Range<usize>>, Halt> {
        let (select, needs) = (self.select, |what: &str| Halt::NeedsRows(what.into()));
        let has_star = select.items.iter().any(|item| matches!(item.kind, ItemKind::Star(_)));
        for (is_there, what) in
            [(select.terms.has_window, "a window function"), (select.is_distinct_on, "DISTINCT ON"), (has_star, "`*`")]
        {
            if is_there {
                return Err(needs(what));
            }
        }
        let written = select.group_by.as_ref().ok_or_else(|| needs("this form of GROUP BY"))?;
        let values: Option<Vec<_>> = match (select.is_grouped(), select.distinct.is_empty()) {
            (true, _) => written.iter().map(|group| self.grouped_value(group)).collect(),
            (false, false) => (0..self.headings.len()).map(|position| self.output(position)).collect(),
            (false, true) => return Err(needs("this ORDER BY or LIMIT")),
        };
        let values: Vec<_> = values.into_iter().flatten().map(|value| self.script.bare(value)).collect();
        for value in &values {
            let meanings =
                self.references_in(value).map(|reference| self.meaning(reference)).collect::<Result<Vec<_>>>()?;
            let is_volatile = self.routed.statement.calls(FunctionKind::Volatile).is_some()
                && self.script.volatile_in(value.clone()).is_some();
            if meanings.is_empty() || is_volatile || meanings.iter().any(|meaning| matches!(meaning, Meaning::Alias(_)))
            {
                return Err(needs("grouping by a constant, a changing value or an expression of aliases"));
            }
        }
        Ok(values)
    }

    /// Each column of a `*`.
    fn star(&self, qualifier: &Option<String>) -> Vec<(usize, &'a Column)> {
        let sources =
            self.select.sources.iter().filter(|(name, _)| qualifier.as_ref().is_none_or(|wanted| wanted == name));
        let is_shown = |column: &&Column| column.positional || (column.generated && self.engine == Engine::Sqlite);
        let columns = |relation: usize| {
            self.lead.tables[relation].columns.iter().filter(is_shown).map(move |one| (relation, one))
        };
        sources.filter_map(|(_, relation)| *relation).flat_map(columns).collect()
    }

    pub(super) async fn finish(&self) -> Result<(Vec<Target>, Combine)> {
        if self.select.terms.has_subquery {
            return Err(self
                .refuse("a subquery in the select list, HAVING or ORDER BY of a query that merges groups or columns"));
        }
        if !self.select.locks.is_empty() {
            return Err(self.refuse("locking the rows of a query that merges groups or columns"));
        }
        let partial = async { self.split(Some(self.groups()?), "it combines the shards' groups".into()).await };
        let planned = match partial.await {
            Err(Halt::NeedsRows(cause)) => {
                self.split(None, format!("it needs every matching row, because of {cause}")).await
            }
            planned => planned,
        };
        planned.map_err(|halt| match halt {
            Halt::NeedsRows(cause) => self.refuse(cause),
            Halt::Refused(error) => error,
        })
    }

    async fn split(&self, groups: Option<Vec<Range<usize>>>, why: String) -> Result<(Vec<Target>, Combine), Halt> {
        let start =
            |shapes| Split { merger: self, groups: groups.clone(), slots: Vec::new(), final_keys: Vec::new(), shapes };
        let mut first = start(&[]);
        first.final_query()?;
        let mut shapes = self.shapes(first.partial(true), first.slots.len()).await?;
        for (shape, slot) in shapes.iter_mut().zip(&first.slots) {
            self.retype(shape, slot.like, &slot.tokens)?;
        }
        let query = self.routed.bind(self.lead, &start(&shapes).final_query()?)?;
        let query = Query { read_as: Some(self.headings.iter().map(|heading| heading.declared).collect()), ..query };
        // Within one engine, the values travel as they are stored.
        let is_one_engine = self.stops.iter().all(|stop| stop.shard.engine == self.engine);
        let targets =
            self.on_each(&first.partial(false), |query| Query { read_as: is_one_engine.then(Vec::new), ..query })?;
        let names = self.headings.iter().map(|heading| heading.name.clone()).collect();
        Ok((targets, Combine::Finish(Box::new(Finish { lead: self.lead.shard.clone(), query, shapes, names, why }))))
    }
}

impl<'a> Split<'a> {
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
        let is_exact_text = |one: &Column, engine| {
            matches!(one.column_type, ColumnType::Text(_))
                && !one.case_blind
                && (engine == Engine::Postgres || (engine == Engine::Sqlite && one.collation.is_empty()))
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

    /// The shards' query. As a probe, it is for the types of the slots.
    fn partial(&self, is_probe: bool) -> Pieces {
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
        self.groups.is_some() || (self.merger.engine == Engine::Postgres && self.merger.select.group_by.is_some())
    }

    /// Whether a column that is not grouped by has one value in each group.
    fn is_determined(&self, identity: &str, column: Option<(usize, &Column)>) -> Result<bool> {
        let merger = self.merger;
        let groups: Vec<_> =
            merger.select.group_by.iter().flatten().filter_map(|group| merger.grouped_value(group)).collect();
        // PostgreSQL has accepted the query, so the column is in a grouped value, or else depends on a grouped key.
        if merger.engine == Engine::Postgres {
            let atoms = groups.iter().map(|group| merger.atoms(group)).collect::<Result<Vec<_>>>()?;
            return Ok(atoms.iter().flatten().all(|(_, atom)| atom != identity));
        }
        let Some((relation, _)) = column else { return Ok(false) };
        let grouped: Vec<_> = groups.iter().filter_map(|group| merger.plain_column(group)).collect();
        let is_grouped = |name: &String| {
            grouped.iter().any(|(of, column)| {
                *of == relation && column.name == *name && (!column.nullable || column.counts_on_null)
            })
        };
        Ok(merger.lead.tables[relation].unique.iter().any(|columns| columns.iter().all(is_grouped)))
    }

    /// How many of `atoms`, from `at`, spell a grouped value, and that value.
    fn grouped_at(
        &self,
        atoms: &[(Range<usize>, String)],
        at: usize,
        groups: &[(Range<usize>, Vec<String>)],
    ) -> Option<(usize, Range<usize>)> {
        let is_edge = |atom: Option<&(_, String)>, bracket| atom.is_none_or(|(_, text)| text == bracket || text == ",");
        groups.iter().find_map(|(group, wanted)| {
            let is_spelt = atoms.get(at..at + wanted.len())?.iter().map(|(_, text)| text).eq(wanted);
            let stands_apart = is_edge(at.checked_sub(1).map(|before| &atoms[before]), "(")
                && is_edge(atoms.get(at + wanted.len()), ")");
            (is_spelt && (stands_apart || self.merger.is_closed(group))).then(|| (wanted.len(), group.clone()))
        })
    }

    /// An expression or clause of the query, over the slots.
    fn rewritten(&mut self, tokens: &Range<usize>) -> Result<Pieces, Halt> {
        let (merger, mut groups) = (self.merger, Vec::new());
        for group in self.groups.iter().flatten() {
            groups.push((group.clone(), Vec::from_iter(merger.atoms(group)?.into_iter().map(|(_, text)| text))));
        }
        groups.sort_by_key(|(_, atoms)| std::cmp::Reverse(atoms.len()));
        let (atoms, mut pieces, mut done) = (merger.atoms(tokens)?, Pieces::default(), tokens.start);
        for (at, (atom, text)) in atoms.iter().enumerate() {
            let aggregate = merger.select.terms.aggregates.get(&atom.start).filter(|_| self.groups.is_some());
            let meaning =
                merger.select.terms.references.get(&atom.start).map(|name| merger.meaning(name)).transpose()?;
            let (end, index) = match (aggregate, self.grouped_at(&atoms, at, &groups), meaning) {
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
                        && self.is_determined(text, column)?;
                    if self.groups.is_some() && !is_determined {
                        return Err(Halt::NeedsRows("a column that is not grouped by".into()));
                    }
                    let index = self.add_value(atom)?;
                    self.final_keys.extend((is_determined && self.needs_dependent_keys()).then_some(index));
                    (atom.end, index)
                }
                _ => continue,
            };
            self.check_enumerated(index, &atoms[at + 1..], atoms.len() == 1)?;
            pieces = pieces.tokens(&(done..atom.start)).text(format!(" {} ", slot(index)));
            done = end;
        }
        Ok(pieces.tokens(&(done..tokens.end)))
    }

    /// In the final query an ENUM is text, which will do only where it is shown, grouped by or compared with text.
    fn check_enumerated(&self, index: usize, next: &[(Range<usize>, String)], is_alone: bool) -> Result<()> {
        let Some(column) = self.slots[index].like.filter(|column| !is_alone && self.merger.is_enumerated(column))
        else {
            return Ok(());
        };
        match next.iter().take(3).map(|(_, text)| text.as_str()).collect::<Vec<_>>()[..] {
            ["is", ..] => Ok(()),
            ["=" | "<>" | "!=" | "like", text, ..] | ["in", "(", text] if text.starts_with('\'') => Ok(()),
            _ => Err(self.merger.refuse(format!("this use of the ENUM or SET `{}`", column.name))),
        }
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
                        let identity =
                            format!("[{}.{}]", merger.routed.statement.relations[relation].known_as, column.name);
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

    fn ordering(&mut self) -> Result<Pieces, Halt> {
        let (merger, mut ordering) = (self.merger, Pieces::default());
        for (position, key) in merger.select.order_by.iter().enumerate() {
            let output = merger.sorted_output(key);
            let column = output.map_or_else(|| merger.plain_column(&key.value), |output| merger.output_column(output));
            let value = match (output, column.filter(|(_, column)| merger.is_enumerated(column))) {
                (_, Some((_, column))) => {
                    let index = self.slots.iter().position(|slot| {
                        slot.is_key == self.groups.is_some() && slot.like.is_some_and(|like| std::ptr::eq(like, column))
                    });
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

    fn final_query(&mut self) -> Result<Pieces, Halt> {
        let select = self.merger.select;
        for group in self.groups.clone().iter().flatten() {
            let index = self.add_value(group)?;
            self.final_keys.push(index);
        }
        let list = Pieces::of("SELECT ").and(&self.rewritten(&select.distinct)?).text(" ").and(&self.select_list()?);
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
