//! Cuts out the subqueries that stand alone.

use super::colocation::Fetch;
use super::names::Resolved;
use super::rewrite::{Edits, Part, Purpose, Rewrite};
use crate::error::{Result, shorten};
use crate::shards::Column;
use crate::sql::{Role, Source, SourceKind};
use std::ops::Range;

impl Resolved<'_> {
    pub(super) fn tokens_of(&self, fetch: Fetch) -> Range<usize> {
        match fetch {
            Fetch::Query(query) => self.outline.queries[query].tokens.clone(),
            Fetch::Block(block) => self.outline.blocks[block].tokens.clone(),
            Fetch::Source(source) => match self.outline.sources[source].kind {
                SourceKind::Query(query) => self.outline.queries[query].tokens.clone(),
                _ => self.outline.sources[source].tokens.clone(),
            },
        }
    }

    pub(super) fn origins_of(&self, block: usize) -> Vec<Option<Column>> {
        let outputs = self.outputs(block);
        outputs
            .list
            .iter()
            .filter(|_| !outputs.is_open)
            .map(|field| Some(self.origin(field.content)?.1.clone()))
            .collect()
    }

    pub(super) fn query_part(&self, id: usize) -> Part {
        let query = &self.outline.queries[id];
        let with = self.with_clause(&self.needs_of(&query.tokens).unwrap_or_default(), Some(id));
        // One row is enough to tell that there are any.
        let is_test = matches!(query.role, Role::Exists) && !query.has_paging && query.locks.is_empty();
        let (what, purpose) = match &query.role {
            Role::Named { name, .. } => (format!("the WITH query `{name}`"), Purpose::Table),
            role => {
                let text = shorten(&Vec::from_iter(self.script.text(&query.tokens).split_whitespace()).join(" "), 60);
                (
                    format!("the subquery `{text}`"),
                    if matches!(role, Role::From { .. } | Role::Arm) { Purpose::Table } else { Purpose::Subquery },
                )
            }
        };
        Part {
            sql: format!(
                "{with}{}{}",
                self.script.text(&(query.start..query.tokens.end)),
                if is_test { " LIMIT 1" } else { "" }
            ),
            origins: if query.arms.len() == 1 { self.origins_of(self.first_block(id)) } else { Vec::new() },
            what,
            purpose,
            name: String::new(),
        }
    }

    /// Says whether a subquery's columns mean more where it stands than an input's would. Its tables are then gathered.
    pub(super) fn loses_meaning(&self, tokens: &Range<usize>) -> bool {
        let (script, semantics) = (self.script, &self.dialect.semantics);
        let is_any = |token: Option<usize>, words: &[&str]| {
            token.is_some_and(|token| words.iter().any(|word| script.is(token, word)))
        };
        let has = |tokens: &Range<usize>, words: &[&str]| tokens.clone().any(|token| is_any(Some(token), words));
        let from = script.outermost(tokens.clone()).into_iter().find(|token| script.is(*token, "from"));
        let list = tokens.start..from.unwrap_or(tokens.end);
        // A bare NULL takes its type from the other terms of a set operation.
        let is_bare_null = |token: usize| {
            script.is(token, "null")
                && is_any(script.previous(token), &["select", "distinct", "all", ",", "("])
                && !is_any(script.next(token), &["::"])
        };
        let has_terms = self.outline.queries.iter().any(|query| query.arms.len() > 1);
        // MySQL knows JSON and truth values only where they are computed.
        let builds_json = || {
            script.words(tokens.clone()).any(|word| word.starts_with("json_"))
                || has(&list, &["=", "<>", "!=", "<", ">", "<=", ">=", "is", "in", "like", "true", "false"])
        };
        let around = [
            script.previous(tokens.start).and_then(|open| script.previous(open)),
            script.next(tokens.end - 1).and_then(|close| script.next(close)),
        ];
        let is_operand = around.into_iter().any(|token| is_any(token, &["*", "/"]));
        (has_terms && tokens.clone().any(is_bare_null))
            || (has(&list, &["collate"]) && !self.dialect.syntax.types_parameters)
            || (semantics.has_json_as_text && self.statement.builds_json() && builds_json())
            || (semantics.hides_quotient_digits && is_operand && has(&list, &["avg", "/"]))
    }

    fn arm_part(&self, block: usize) -> Part {
        let tokens = &self.outline.blocks[block].tokens;
        let text = self.script.text(tokens);
        Part {
            sql: self.with_clause(&self.needs_of(tokens).unwrap_or_default(), None) + text,
            what: format!("the term `{}`", shorten(&Vec::from_iter(text.split_whitespace()).join(" "), 60)),
            purpose: Purpose::Table,
            origins: self.origins_of(block),
            name: String::new(),
        }
    }

    /// Cuts out those of the fetches that are subqueries, or gives `None` if there are none. A named query goes first
    /// and alone, since the others may read it.
    pub(super) fn cut_subqueries(&self, fetches: &[Fetch]) -> Result<Option<Rewrite>> {
        let is_inside = |fetch: &Fetch| {
            let own = self.tokens_of(*fetch);
            fetches.iter().map(|other| self.tokens_of(*other)).any(|other| other != own && other.contains(&own.start))
        };
        let mut chosen = Vec::from_iter(
            fetches.iter().copied().filter(|fetch| !matches!(fetch, Fetch::Source(_)) && !is_inside(fetch)),
        );
        chosen.sort_by_key(|fetch| self.tokens_of(*fetch).start);
        chosen.dedup();
        let is_named = |fetch: &&Fetch| matches!(fetch, Fetch::Query(query) if matches!(self.outline.queries[*query].role, Role::Named { .. }));
        let chosen = chosen.iter().find(is_named).map_or(&chosen[..], std::slice::from_ref);
        let (mut rewrite, mut edits) = (Rewrite::default(), Edits::default());
        for fetch in chosen {
            let name = self.next_input(&rewrite);
            edits.replace(self.tokens_of(*fetch), format!("SELECT * FROM {name}"));
            let part = match *fetch {
                Fetch::Query(query) => self.query_part(query),
                Fetch::Block(block) => self.arm_part(block),
                Fetch::Source(_) => continue,
            };
            rewrite.parts.push(Part { name, ..part });
        }
        let gone = Vec::from_iter(chosen.iter().map(|fetch| self.tokens_of(*fetch)));
        self.keep_meanings(|relation| self.is_read_by(relation, &gone), &gone, &mut edits)?;
        Ok((!chosen.is_empty()).then(|| self.finish(rewrite, &edits)))
    }

    pub(super) fn is_read_by(&self, relation: usize, parts: &[Range<usize>]) -> bool {
        parts.iter().any(|part| part.contains(&self.statement.relations[relation].tokens.start))
    }

    /// Takes out a named query that nothing reads, so that its tables do not count.
    pub(super) fn drop_unused(&self) -> Option<Rewrite> {
        let is_unused = |id: &usize| {
            let query = &self.outline.queries[*id];
            let uses =
                |source: &Source| source.kind == SourceKind::Named(*id) && !query.tokens.contains(&source.tokens.start);
            matches!(query.role, Role::Named { .. }) && query.write.is_none() && !self.outline.sources.iter().any(uses)
        };
        let mut edits = Edits::default();
        self.remove_named((0..self.outline.queries.len()).rfind(is_unused)?, &mut edits);
        Some(self.finish(Rewrite::default(), &edits))
    }
}
