//! What the names and numbers in a query's clauses stand for, by the rules that the engines share.

use super::Merger;
use crate::engine::Precedence;
use crate::error::Result;
use crate::shards::Column;
use crate::sql::{ItemKind, Reference};
use crate::value::Param;
use std::ops::Range;

pub(super) enum Meaning<'a> {
    /// A column, with a text that is the same for each way of naming it, and its relation if that is known.
    Column(String, Option<(usize, &'a Column)>),
    /// An alias, with the tokens of the select item that has it.
    Alias(Range<usize>),
    /// Any other word, such as the unit in `timestampdiff(day, a, b)`. If it is a mistake, the database says so.
    Word,
}

impl<'a> Merger<'a> {
    pub(super) fn references_in(&self, tokens: &Range<usize>) -> impl Iterator<Item = &'a Reference> + use<'a> {
        self.select.terms.references.range(tokens.clone()).map(|(_, reference)| reference)
    }

    /// The name that these tokens consist of.
    pub(super) fn reference(&self, tokens: &Range<usize>) -> Option<&'a Reference> {
        let bare = self.script.bare(tokens.clone());
        self.select.terms.references.get(&bare.start).filter(|reference| reference.tokens == bare)
    }

    pub(super) fn column_named(&self, qualifier: Option<&str>, name: &str) -> Option<Meaning<'a>> {
        let sources = self.select.sources.iter().filter(|(source, _)| qualifier.is_none_or(|wanted| wanted == source));
        let with_column = |(source, relation): &'a (String, Option<usize>)| {
            Some((source, ((*relation)?, self.merge_shard.tables[(*relation)?].column(name)?)))
        };
        let found: Vec<_> = sources.clone().filter_map(with_column).collect();
        // After USING, several tables have the column. The name then means the one that an outer join never pads.
        let drives = |(_, (relation, _)): &&(_, (usize, _))| self.routed.statement.relations[*relation].drives;
        match (found.iter().find(drives).or(found.first().filter(|_| found.len() == 1)), qualifier) {
            (Some((source, column)), _) => Some(Meaning::Column(format!("{source}.{name}"), Some(*column))),
            (None, Some(qualifier)) => Some(Meaning::Column(format!("{qualifier}.{name}"), None)),
            (None, None) => (!found.is_empty()).then(|| Meaning::Column(format!(".{name}"), None)),
        }
    }

    fn aliased(&self, name: &str) -> Option<Range<usize>> {
        self.select.items.iter().find_map(|item| match &item.kind {
            ItemKind::Value { value, alias: Some(alias) } if alias == name => Some(value.clone()),
            _ => None,
        })
    }

    /// A subquery's columns are named in its text or by a table, or else by a function or VALUES.
    fn may_come_from_a_subquery(&self, name: &str) -> bool {
        self.routed.statement.has_table_function
            || name.starts_with("column")
            || self.words_in_sources.contains(name)
            || self.merge_shard.tables.iter().any(|table| table.column(name).is_some())
    }

    /// Whether a token is within an aggregate's call.
    pub(super) fn is_argument(&self, token: usize) -> bool {
        self.select.terms.aggregates.range(..=token).next_back().is_some_and(|(_, call)| call.tokens.contains(&token))
    }

    pub(super) fn meaning(&self, reference: &Reference) -> Result<Meaning<'a>> {
        let (Reference { tokens, qualifier, name }, select) = (reference, self.select);
        let sees_aliases = qualifier.is_none() && tokens.start >= select.from.end;
        let is_itself = |value: &Range<usize>| self.reference(value).is_some_and(|value| value.name == *name);
        let alias = self.aliased(name).filter(|value| sees_aliases && !is_itself(value));
        let has_unknown_columns = select.sources.iter().any(|(_, relation)| relation.is_none());

        let column_wins = || match self.engine.dialect().semantics.column_before_alias {
            Precedence::Always => true,
            Precedence::InGroupsAndAggregates => {
                select.grouping.contains(&tokens.start) || self.is_argument(tokens.start)
            }
            Precedence::UnlessCollated => {
                !self.script.next(tokens.end - 1).is_some_and(|next| self.script.is(next, "collate"))
            }
        };
        match (self.column_named(qualifier.as_deref(), name), alias) {
            (Some(column), None) => Ok(column),
            (Some(column), Some(_)) if column_wins() => Ok(column),
            (None, Some(value)) if !(has_unknown_columns && self.may_come_from_a_subquery(name)) => {
                Ok(Meaning::Alias(value))
            }
            (_, Some(_)) => {
                Err(self.refuse(format!("`{name}` in an expression, where it may be a column or an alias,")))
            }
            (None, None) if has_unknown_columns => Ok(Meaning::Column(format!(".{name}"), None)),
            (None, None) => Ok(Meaning::Word),
        }
    }

    /// The column of a table that these tokens consist of.
    pub(super) fn plain_column(&self, tokens: &Range<usize>) -> Option<(usize, &'a Column)> {
        if let Ok(Meaning::Column(_, column)) = self.meaning(self.reference(tokens)?) { column } else { None }
    }

    /// The column of the result that a plain number stands for.
    fn ordinal(&self, tokens: &Range<usize>) -> Option<usize> {
        let bare = Some(self.script.bare(tokens.clone())).filter(|bare| bare.len() == 1)?;
        let Param::Number(digits) = self.script.literal(bare.start)? else { return None };
        digits.parse::<usize>().ok()?.checked_sub(1).filter(|position| *position < self.headings.len())
    }

    /// The tokens of a column of the result, unless it comes from a `*` or stands between two.
    pub(super) fn output(&self, position: usize) -> Option<Range<usize>> {
        let value = |item: &crate::sql::Item| match &item.kind {
            ItemKind::Value { value, .. } => Some(value.clone()),
            ItemKind::Star(_) => None,
        };
        let (items, from_end) = (&self.select.items, self.headings.len() - 1 - position);
        items.iter().map_while(value).nth(position).or_else(|| items.iter().rev().map_while(value).nth(from_end))
    }

    pub(super) fn output_column(&self, position: usize) -> Option<(usize, &'a Column)> {
        match (self.output(position), self.column_named(None, &self.headings[position].name.to_lowercase())) {
            (Some(value), _) => self.plain_column(&value),
            (None, Some(Meaning::Column(_, column))) => column,
            (None, _) => None,
        }
    }

    /// Each column of a `*`.
    pub(super) fn star(&self, qualifier: &Option<String>) -> Vec<(usize, &'a Column)> {
        let sources =
            self.select.sources.iter().filter(|(name, _)| qualifier.as_ref().is_none_or(|wanted| wanted == name));
        let is_shown = |column: &&Column| {
            column.positional || (column.generated && self.engine.dialect().semantics.star_shows_generated)
        };
        let columns = |relation: usize| {
            self.merge_shard.tables[relation].columns.iter().filter(is_shown).map(move |one| (relation, one))
        };
        sources.filter_map(|(_, relation)| *relation).flat_map(columns).collect()
    }

    /// Gives a column's identity in the form that [`Self::identity`] uses.
    pub(super) fn column_identity(&self, relation: usize, column: &Column) -> String {
        format!("[{}.{}]", self.routed.statement.relations[relation].known_as, column.name)
    }

    /// Gives the value that an item of GROUP BY groups by. A column takes precedence over an alias.
    pub(super) fn grouped_value(&self, group: &Range<usize>) -> Option<Range<usize>> {
        match (self.ordinal(group), self.reference(group).map(|reference| self.meaning(reference))) {
            (Some(position), _) => self.output(position),
            (_, Some(Ok(Meaning::Alias(value)))) => Some(value),
            (_, Some(Ok(Meaning::Word))) if let Some(named) = self.sorted_output(group) => self.output(named),
            _ => Some(group.clone()),
        }
    }

    /// Gives the result column that a key of ORDER BY names. A result column takes precedence over a table's column.
    pub(super) fn sorted_output(&self, key: &Range<usize>) -> Option<usize> {
        self.ordinal(key).or_else(|| {
            let reference = self.reference(key).filter(|reference| reference.qualifier.is_none())?;
            let spelt = self.script.name_in(reference.tokens.start, self.engine)?;
            let is_named =
                |position: &usize| match (&self.headings[*position].name, self.engine.dialect().syntax.folds_names) {
                    (name, true) => *name == spelt,
                    (name, _) => name.to_lowercase() == reference.name,
                };
            let is_alias = |position: &usize| {
                self.output(*position).is_some_and(|value| Some(value) == self.aliased(&reference.name))
            };
            let mut named = (0..self.headings.len()).filter(is_named);
            named.clone().find(is_alias).or_else(|| named.next())
        })
    }
}
