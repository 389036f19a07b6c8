//! Cuts out the rows and columns that a statement needs of one table.

use super::colocation::Fetch;
use super::names::{Content, Place, Resolved};
use super::rewrite::{Edits, Part, Purpose, Rewrite, unsupported};
use crate::error::Result;
use crate::sql::{Output, RANDOM, Role, SourceKind};
use crate::value::ColumnType;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// What the rest of a statement reads of a source.
#[derive(Default)]
struct Needed {
    columns: BTreeSet<usize>,
    /// The tokens that name system columns, by those names.
    system: BTreeMap<String, usize>,
    /// A star or a whole row shows every column that is there.
    is_shown: bool,
}

impl Resolved<'_> {
    fn needed(&self, source: usize, gone: &[Range<usize>]) -> Needed {
        let (own, fields, mut needed) = (&self.outline.sources[source], &self.fields[source].list, Needed::default());
        let block = &self.outline.blocks[own.block];
        let mut names = BTreeSet::new();
        for (name, meaning) in self.outline.names.iter().zip(&self.meanings) {
            if meaning.candidates.contains(&source) && !gone.iter().any(|part| part.contains(&name.tokens.start)) {
                let last = &name.parts[name.parts.len() - 1];
                needed.is_shown |= meaning.is_row;
                names.insert(last);
                if meaning.sure.is_none() && self.dialect.semantics.system_columns.contains(&last.as_str()) {
                    needed.system.insert(last.clone(), name.tokens.end - 1);
                }
            }
        }
        // The list of EXISTS is never computed.
        let is_listed = !matches!(self.outline.queries[block.query].role, Role::Exists)
            || self.outline.queries[block.query].arms.len() > 1
            || block.is_distinct;
        let is_star = |output: &Output| matches!(output, Output::Star(qualifier) if qualifier.iter().all(|name| *name == own.known_as));
        needed.is_shown |=
            (is_listed && block.outputs.iter().any(is_star)) || block.is_opaque || !own.renames.is_empty();
        needed.is_shown |= block.merges.iter().any(|(columns, ..)| columns.is_none());
        names.extend(block.merges.iter().flat_map(|(columns, ..)| columns.iter().flatten()));
        let is_needed = |at: &usize| {
            (needed.is_shown && fields[*at].is_in_star)
                || fields[*at].name.as_ref().is_some_and(|name| names.contains(name))
        };
        needed.columns = (0..fields.len()).filter(is_needed).collect();
        needed
    }

    /// Says whether two columns compare the same, whichever of them stands on the left.
    fn compare_alike(&self, places: [Place; 2]) -> bool {
        let [Some((_, ours)), Some((_, theirs))] = places.map(|place| self.origin(Content::Place(place))) else {
            return false;
        };
        let is_text = matches!(ours.column_type, ColumnType::Text(_) | ColumnType::Other);
        ours.column_type.widened() == theirs.column_type.widened()
            && (!is_text || ours.collation == theirs.collation)
            && ours.members().is_none()
    }

    /// Gives conditions that leave out the rows which match nothing in a table that every shard has. That table may be
    /// in the same block or in one around it.
    fn matches(&self, source: usize) -> Vec<String> {
        let mut pairs = BTreeMap::<usize, Vec<[Place; 2]>>::new();
        let conjuncts = self.outline.blocks[self.outline.sources[source].block].conjuncts.iter();
        for [left, right] in
            conjuncts.filter(|conjunct| conjunct.restricts.contains(&source)).filter_map(|conjunct| conjunct.equates)
        {
            let Some((left, right)) = self.meanings[left].sure.zip(self.meanings[right].sure) else { continue };
            let [own, other] = if left.0 == source { [left, right] } else { [right, left] };
            if own.0 == source && other.0 != source && self.compare_alike([own, other]) {
                pairs.entry(other.0).or_default().push([own, other]);
            }
        }
        let condition = |(other, pairs): (usize, Vec<[Place; 2]>)| {
            let relation =
                self.outline.relation_of(other).filter(|_| self.outline.sources[other].renames.is_empty())?;
            let is_steady = |tokens: &Range<usize>| {
                !tokens.contains(&self.tokens_of(Fetch::Source(source)).start)
                    && self.script.volatile_in(tokens.clone()).is_none()
                    && self
                        .outline
                        .calls_within(tokens)
                        .all(|call| !self.objects.is_function(&call.name) && !RANDOM.contains(&&*call.name))
                    && self.outline.queries_within(tokens).all(|query| !self.outline.queries[query].has_paging)
            };
            let own = Vec::from_iter(self.own_conditions(other).into_iter().filter(is_steady));
            let is_everywhere = self.placed[relation].is_distributed() && !self.placed[relation].is_sharded();
            let is_written = self.statement.writes && relation == 0;
            let is_sampled =
                self.script.words(self.outline.sources[other].tokens.clone()).any(|word| word == "tablesample");
            let is_few =
                if self.is_input(relation) { self.tables[relation].name.ends_with(FILTERED) } else { !own.is_empty() };
            let [ours, theirs] =
                [0, 1].map(|side| Vec::from_iter(pairs.iter().map(|pair| self.spelling(pair[side]))).join(", "));
            let table = self.script.text(&self.outline.sources[other].tokens);
            (is_everywhere && is_few && !is_written && !is_sampled)
                .then(|| format!("({ours}) IN (SELECT {theirs} FROM {table}{})", self.where_clause(&own, Vec::new())))
        };
        pairs.into_iter().filter_map(condition).collect()
    }

    fn where_clause(&self, own: &[Range<usize>], more: Vec<String>) -> String {
        let all = Vec::from_iter(own.iter().map(|tokens| format!("({})", self.script.text(tokens))).chain(more));
        if all.is_empty() { String::new() } else { format!(" WHERE {}", all.join(" AND ")) }
    }

    /// An input has no primary key, from which PostgreSQL could tell that the other columns depend on a grouped one.
    fn group_by_dependents(&self, source: usize, edits: &mut Edits) {
        let (id, fields) = (self.outline.sources[source].block, &self.fields[source].list);
        let (block, Some(relation)) = (&self.outline.blocks[id], self.outline.relation_of(source)) else { return };
        let grouped = Vec::from_iter(
            block.groups.iter().filter_map(|name| self.meanings[*name].sure).filter(|place| place.0 == source),
        );
        let is_grouped = |name: &String| grouped.iter().any(|(_, at)| fields[*at].name.as_ref() == Some(name));
        let is_key = |columns: &&Vec<String>| {
            columns.iter().all(|name| {
                is_grouped(name) && self.tables[relation].column(name).is_some_and(|column| !column.nullable)
            })
        };
        if !self.dialect.semantics.checks_grouping
            || !self.tables[relation].unique.iter().any(|columns| is_key(&columns))
        {
            return;
        }
        let aggregates = self
            .outline
            .calls
            .iter()
            .filter(|call| call.block == id && self.aggregates(call))
            .map(|call| call.tokens.clone());
        let before_groups =
            Vec::from_iter(aggregates.chain(block.conjuncts.iter().map(|conjunct| conjunct.tokens.clone())));
        for at in self.needed(source, &before_groups).columns.into_iter().filter(|at| !grouped.contains(&(source, *at)))
        {
            edits.insert(block.grouping.end, format!(", {}", self.spelling((source, at))));
        }
    }

    /// Without `is_filtered`, all the conditions stay in the rest of the statement.
    pub(super) fn gather(&self, source: usize, is_filtered: bool) -> Result<Rewrite> {
        let (own, tokens, script) = (&self.outline.sources[source], self.tokens_of(Fetch::Source(source)), self.script);
        let (conditions, matches) =
            if is_filtered { (self.own_conditions(source), self.matches(source)) } else { Default::default() };
        let (needed, alias) =
            (self.needed(source, &conditions), own.name_token.map_or("", |token| script.source(token)));
        let name = self
            .outline
            .relation_of(source)
            .map_or_else(|| own.known_as.clone(), |relation| self.statement.relations[relation].name.to_string());
        let is_hidden = |at: &usize| !self.fields[source].list[*at].is_in_star;
        if needed.is_shown && (!needed.system.is_empty() || needed.columns.iter().any(is_hidden)) {
            return unsupported(format!("`*` beside a system column or an invisible column of `{name}`"));
        }
        let searches = self.outline.names_within(&self.statement.body).any(|at| {
            self.meanings[at].candidates.contains(&source)
                && !conditions.iter().any(|part| part.contains(&self.outline.names[at].tokens.start))
                && script
                    .previous(self.outline.names[at].tokens.start)
                    .and_then(|open| script.previous(open))
                    .is_some_and(|word| script.is(word, "match"))
        });
        if searches {
            return unsupported(format!("MATCH on `{name}` outside a condition of its own"));
        }

        let mut list = Vec::from_iter(needed.columns.iter().map(|at| self.spelling((source, *at))));
        list.extend(needed.system.values().map(|token| format!("{alias}.{0} AS {0}", script.source(*token))));
        let list = if list.is_empty() {
            "1 AS shardwright_row".into()
        } else if own.renames.is_empty() {
            list.join(", ")
        } else {
            "*".to_owned()
        };
        let locks = script.trimmed(self.outline.queries[self.outline.blocks[own.block].query].locks.clone());
        // A clause that names tables cannot go along, and the rows that it leaves out are locked with the others.
        let locks =
            if script.words(locks.clone()).any(|word| word == "of") { "FOR UPDATE" } else { script.text(&locks) };
        let (mut rewrite, mut edits) = (Rewrite::default(), Edits::default());
        let input = self.next_input(&rewrite) + if conditions.is_empty() && matches.is_empty() { "" } else { FILTERED };
        let from = match own.kind {
            SourceKind::Relation(_) => {
                edits.replace(tokens.clone(), format!("{input} AS {alias}"));
                script.text(&tokens).to_owned()
            }
            _ => {
                edits.replace(tokens.clone(), format!("SELECT * FROM {input}"));
                format!("({}) AS {alias}", script.text(&tokens))
            }
        };
        let with = self
            .with_clause(&self.outline.query_of(source).and_then(|_| self.needs_of(&tokens)).unwrap_or_default(), None);
        rewrite.parts.push(Part {
            sql: format!("{with}SELECT {list} FROM {from}{} {locks}", self.where_clause(&conditions, matches)),
            what: format!("the rows of `{name}`"),
            purpose: Purpose::Table,
            origins: needed
                .columns
                .iter()
                .map(|at| Some(self.origin(Content::Place((source, *at)))?.1.clone()))
                .collect(),
            name: input,
        });

        // The database would guess that these conditions leave out most of the rows again, and join accordingly.
        conditions.iter().for_each(|tokens| edits.replace(tokens.clone(), "1 = 1"));
        for (name, _) in
            self.outline.names.iter().zip(&self.meanings).filter(|(_, meaning)| meaning.candidates.contains(&source))
        {
            // An input has no schema.
            let schema = name.tokens.start
                ..script
                    .significant(name.tokens.clone())
                    .nth(2 * name.parts.len().saturating_sub(2))
                    .map_or(0, |(at, _)| at);
            if !schema.is_empty() {
                edits.replace(schema, "");
            }
        }
        self.group_by_dependents(source, &mut edits);
        let gone = [&conditions[..], std::slice::from_ref(&tokens)].concat();
        self.keep_meanings(|relation| self.is_read_by(relation, std::slice::from_ref(&tokens)), &gone, &mut edits)?;
        Ok(self.finish(rewrite, &edits))
    }
}

/// Ends the name of an input that has only some of its table's rows, and so is worth matching other tables against.
const FILTERED: &str = "_filtered";
