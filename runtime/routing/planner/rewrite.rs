//! One step of planning as text: the inputs that are cut out of a statement, and the rest that reads them.

use super::names::{Content, Meaning, Resolved};
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::shards::Column;
use crate::sql::{INPUT_PREFIX, Role, Script, SourceKind};
use std::ops::Range;

#[derive(Default)]
pub struct Rewrite {
    pub parts: Vec<Part>,
    pub rest: String,
}

/// The statement that gives one input.
pub struct Part {
    /// The name by which the rest reads it.
    pub name: String,
    pub sql: String,
    /// What it gives, for messages and for EXPLAIN.
    pub what: String,
    pub purpose: Purpose,
    /// The table's column that each of its columns comes from unchanged, as far as that is known.
    pub origins: Vec<Option<Column>>,
}

#[derive(Clone)]
pub enum Purpose {
    /// The rest refers to its columns by their names.
    Table,
    /// Only the positions of its columns count.
    Subquery,
    /// The rows that the rest inserts into these columns.
    Rows(Vec<Column>),
    /// The keys of the rows that the rest's LIMIT lets through. That LIMIT is a further parameter.
    Picks,
    /// It writes, and returns nothing.
    Effect,
}

pub fn quoted(name: &str) -> String {
    Engine::STANDARD.quote(name)
}

pub fn unsupported<T>(construct: impl std::fmt::Display) -> Result<T> {
    Err(Code::Unsupported.error(format!(
        "{construct} is not supported over several shards; limit the statement to one by its shard key, or split it up"
    )))
}

/// Changes to a statement's text. Each replaces some tokens, or with an empty range stands before a token.
#[derive(Default, Clone)]
pub struct Edits(Vec<(Range<usize>, String)>);

impl Edits {
    pub fn replace(&mut self, tokens: Range<usize>, text: impl Into<String>) {
        self.0.push((tokens, text.into()));
    }

    pub fn insert(&mut self, before: usize, text: impl Into<String>) {
        self.replace(before..before, text);
    }

    /// Gives the text of some tokens. An edit within another has no effect.
    pub fn apply(&self, script: &Script, tokens: &Range<usize>) -> String {
        let mut edits =
            Vec::from_iter(self.0.iter().filter(|(at, _)| tokens.start <= at.start && at.end <= tokens.end));
        edits.sort_by_key(|(at, _)| (at.start, !at.is_empty(), std::cmp::Reverse(at.end)));
        let (mut text, mut done) = (String::new(), tokens.start);
        for (at, new) in edits {
            if at.start >= done {
                text.extend([script.text(&(done..at.start)), " ", new, " "]);
                done = at.end;
            }
        }
        text + script.text(&(done..tokens.end))
    }
}

impl Resolved<'_> {
    /// The name of the input that would be added to `rewrite` next.
    pub(super) fn next_input(&self, rewrite: &Rewrite) -> String {
        format!("{INPUT_PREFIX}{}", self.inputs + rewrite.parts.len())
    }

    pub(super) fn finish(&self, rewrite: Rewrite, edits: &Edits) -> Rewrite {
        Rewrite { rest: edits.apply(self.script, &self.statement.body), ..rewrite }
    }

    /// The tokens of a named query, from its name to its closing parenthesis.
    pub(super) fn definition(&self, named: usize) -> Range<usize> {
        let query = &self.outline.queries[named];
        let Role::Named { token, .. } = query.role else { return 0..0 };
        token..self.script.next(query.tokens.end - 1).map_or(query.tokens.end, |close| close + 1)
    }

    /// Spells the named queries that a part needs, or nothing. `own` is the part's query, whose WITH clause goes on from them.
    pub(super) fn with_clause(&self, needs: &[usize], own: Option<usize>) -> String {
        let own = own.map(|query| &self.outline.queries[query]);
        let all = Vec::from_iter(needs.iter().chain(own.iter().flat_map(|query| &query.named)));
        let is_recursive = self
            .outline
            .queries
            .iter()
            .any(|with| with.is_recursive && with.named.iter().any(|named| all.contains(&named)));
        let definitions =
            Vec::from_iter(all.iter().map(|named| self.script.text(&self.definition(**named)))).join(", ");
        if all.is_empty() {
            definitions
        } else {
            format!("WITH {}{definitions} ", if is_recursive { "RECURSIVE " } else { "" })
        }
    }

    /// Takes a query out of its WITH clause.
    pub(super) fn remove_named(&self, named: usize, edits: &mut Edits) {
        let Some(with) = self.outline.queries.iter().find(|with| with.named.contains(&named)) else { return };
        let (own, position) =
            (self.definition(named), with.named.iter().position(|other| *other == named).unwrap_or(0));
        let tokens = match (with.named.get(position + 1), position.checked_sub(1)) {
            (Some(next), _) => own.start..self.definition(*next).start,
            (None, Some(before)) => self.definition(with.named[before]).end..own.end,
            (None, None) => with.tokens.start..own.end,
        };
        edits.replace(tokens, "");
    }

    pub(super) fn has_distinct_names(&self, source: usize) -> bool {
        let fields = &self.fields[source];
        let names = Vec::from_iter(fields.list.iter().filter_map(|field| field.name.as_ref()));
        let is_distinct = names.iter().enumerate().all(|(position, name)| !names[..position].contains(name));
        !fields.is_open
            && names.len() == fields.list.len()
            && is_distinct
            && !self.outline.sources[source].known_as.is_empty()
    }

    /// The conditions that name this source and no other, and that may be applied to it alone.
    pub(super) fn own_conditions(&self, source: usize) -> Vec<Range<usize>> {
        let is_own = |tokens: &Range<usize>| {
            let is_inner = |other: &usize| tokens.contains(&self.outline.sources[*other].tokens.start);
            let meanings = Vec::from_iter(self.outline.names_within(tokens).map(|name| &self.meanings[name]));
            let is_its =
                |meaning: &&Meaning| meaning.sure.is_some_and(|(of, _)| of == source) && meaning.candidates.len() == 1;
            let is_everywhere = |inner: usize| match self.outline.sources[inner].kind {
                SourceKind::Relation(relation) => {
                    self.placed[relation].is_distributed() && !self.placed[relation].is_sharded()
                }
                kind => !matches!(kind, SourceKind::Named(_)),
            };
            meanings.iter().any(is_its)
                && meanings.iter().all(|meaning| {
                    is_its(meaning)
                        || (meaning.alias.is_none()
                            && !meaning.candidates.is_empty()
                            && meaning.candidates.iter().all(is_inner))
                })
                && self.outline.sources_within(tokens).all(is_everywhere)
        };
        let conjuncts = self.outline.blocks[self.outline.sources[source].block].conjuncts.iter();
        let applying = conjuncts.filter(|conjunct| conjunct.filters.contains(&source) && !conjunct.tokens.is_empty());
        applying.map(|conjunct| conjunct.tokens.clone()).filter(is_own).collect()
    }

    /// Guesses how many rows of these relations a source reads.
    pub(super) fn weight(&self, source: usize, relations: &[usize]) -> u64 {
        if self.estimates.is_empty() {
            return 0;
        }
        let share = |tokens: Range<usize>| {
            let is_lookup = self
                .script
                .outermost(tokens.clone())
                .into_iter()
                .any(|token| self.script.is(token, "=") || self.script.is(token, "in"));
            let is_selective =
                self.outline.names_within(&tokens).filter_map(|name| self.origin(Content::Name(name))).any(
                    |(relation, column)| {
                        let starts = |columns: &[String]| columns.first() == Some(&column.name);
                        starts(self.placed[relation].key())
                            || self.tables[relation].unique.iter().any(|columns| starts(columns))
                    },
                );
            match (is_lookup, is_selective) {
                (true, true) => 1000,
                (true, false) => 10,
                (false, _) => 2,
            }
        };
        let rows: u64 = relations.iter().map(|relation| self.estimates[*relation] + 1000).sum();
        self.own_conditions(source).into_iter().map(share).fold(rows, |rows, share| rows / share)
    }
}
