//! Resolves a statement's names against the catalog: which columns each source has, and which of them each name means.

use crate::engine::Dialect;
use crate::routing::placements::Placed;
use crate::shards::{Column, Objects, Table};
use crate::sql::{Arm, Call, FunctionKind, Outline, Output, Role, Script, SourceKind, Statement, kind_of};
use std::ops::Range;
use std::sync::Arc;

/// No engine allows more columns. Stars over joins of named queries could otherwise multiply without bound.
const MAX_COLUMNS: usize = 4096;

/// A source, and a position among its columns.
pub type Place = (usize, usize);

#[derive(Clone)]
pub struct Field {
    pub name: Option<String>,
    /// The token that spells the name, unless that is a table's own or a list has renamed it.
    pub token: Option<usize>,
    pub is_in_star: bool,
    pub content: Content,
}

#[derive(Clone, Copy)]
pub enum Content {
    /// A relation's column, by its position in the table.
    Stored(usize, usize),
    Name(usize),
    Place(Place),
    Computed,
}

#[derive(Clone, Default)]
pub struct Fields {
    pub list: Vec<Field>,
    /// There may be other columns, or the positions are not certain.
    pub is_open: bool,
}

impl Fields {
    fn find(&self, name: &str) -> Option<usize> {
        self.list.iter().position(|field| field.name.as_deref() == Some(name))
    }

    /// Quoted names may differ only in case, which the outline does not keep.
    pub fn has_twice(&self, name: &str) -> bool {
        self.list.iter().filter(|field| field.name.as_deref() == Some(name)).count() > 1
    }

    fn may_have_any_name(&self) -> bool {
        self.is_open || self.list.iter().any(|field| field.name.is_none())
    }
}

#[derive(Clone, Default)]
pub struct Meaning {
    /// The column, if no other is possible.
    pub sure: Option<Place>,
    /// Every source that the name may belong to.
    pub candidates: Vec<usize>,
    /// The name may stand for a whole row of its candidates.
    pub is_row: bool,
    /// The output whose alias it may be.
    pub alias: Option<usize>,
}

/// A statement, with all that the catalog says of it.
pub struct Resolved<'a> {
    pub statement: &'a Statement,
    pub outline: &'a Outline,
    pub script: &'a Script,
    pub placed: &'a [Arc<Placed>],
    pub tables: &'a [Arc<Table>],
    pub objects: &'a Objects,
    pub dialect: &'static Dialect,
    /// About how many rows each relation has. It is empty until that matters.
    pub estimates: Vec<u64>,
    /// The number of inputs that the statement can name already.
    pub inputs: usize,
    pub(super) fields: Vec<Fields>,
    pub(super) meanings: Vec<Meaning>,
}

/// Named queries may form a chain of any length, along which the planner recurses.
pub fn with_stack<T>(call: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(128 << 10, 2 << 20, call)
}

impl<'a> Resolved<'a> {
    pub fn new(
        statement: &'a Statement,
        (placed, tables): (&'a [Arc<Placed>], &'a [Arc<Table>]),
        (objects, dialect): (&'a Objects, &'static Dialect),
        inputs: usize,
    ) -> Self {
        let (outline, script, (estimates, fields, meanings)) =
            (&statement.outline, &statement.script, Default::default());
        let mut resolved =
            Self { statement, outline, script, placed, tables, objects, dialect, estimates, inputs, fields, meanings };
        let mut known = vec![None; outline.sources.len()];
        resolved.fields = (0..known.len()).map(|source| resolved.fields_of(source, &mut known)).collect();
        resolved.meanings = (0..outline.names.len()).map(|name| resolved.resolve(name)).collect();
        resolved
    }

    fn fields_of(&self, source: usize, known: &mut [Option<Fields>]) -> Fields {
        if let Some(fields) = &known[source] {
            return fields.clone();
        }
        // A query that leads back to itself finds this.
        let unknown = Fields { list: Vec::new(), is_open: true };
        known[source] = Some(unknown.clone());
        let mut fields = match self.outline.sources[source].kind {
            SourceKind::Relation(relation) => {
                let field = |(position, column): (usize, &Column)| Field {
                    name: Some(column.name.clone()),
                    token: None,
                    is_in_star: column.positional || (column.generated && self.dialect.semantics.star_shows_generated),
                    content: Content::Stored(relation, position),
                };
                Fields { list: self.tables[relation].columns.iter().enumerate().map(field).collect(), is_open: false }
            }
            SourceKind::Query(query) | SourceKind::Named(query) => {
                let first = self.first_block(query);
                let mut fields = self.expand(first, &mut |source| with_stack(|| self.fields_of(source, known)));
                if self.outline.queries[query].arms.len() > 1 {
                    fields.list.iter_mut().for_each(|field| field.content = Content::Computed);
                }
                if let Role::Named { columns, .. } = &self.outline.queries[query].role {
                    rename(&mut fields, columns);
                }
                fields
            }
            SourceKind::Other => unknown,
        };
        rename(&mut fields, &self.outline.sources[source].renames);
        known[source].insert(fields).clone()
    }

    /// The block that gives a query's columns their names.
    pub fn first_block(&self, mut query: usize) -> usize {
        loop {
            match self.outline.queries[query].arms[0] {
                Arm::Block(block) => return block,
                Arm::Query(inner) => query = inner,
            }
        }
    }

    fn expand(&self, block: usize, fields_of: &mut dyn FnMut(usize) -> Fields) -> Fields {
        let (block, mut all) = (&self.outline.blocks[block], Fields::default());
        for output in &block.outputs {
            match output {
                Output::Value { label, token, name } => {
                    let content = name.map_or(Content::Computed, Content::Name);
                    all.list.push(Field { name: label.clone(), token: *token, is_in_star: true, content });
                }
                Output::Star(qualifier) => {
                    let is_named =
                        |source: &usize| qualifier.iter().all(|name| *name == self.outline.sources[*source].known_as);
                    let sources = Vec::from_iter(block.sources.iter().copied().filter(is_named));
                    all.is_open |= sources.is_empty() || (qualifier.is_none() && !block.merges.is_empty());
                    for source in sources {
                        let own = fields_of(source);
                        all.is_open |= own.is_open || all.list.len() > MAX_COLUMNS;
                        let shown = own.list.into_iter().enumerate().filter(|(_, field)| field.is_in_star);
                        // After a RIGHT or FULL JOIN, a merged column may be either side's.
                        let is_sure = !block.pads_left || block.merges.is_empty();
                        let content = |at| if is_sure { Content::Place((source, at)) } else { Content::Computed };
                        all.list.extend(shown.map(|(at, field)| Field { content: content(at), ..field }));
                        all.list.truncate(MAX_COLUMNS + 1);
                    }
                }
            }
        }
        all
    }

    /// A block's result columns, with each star spelt out.
    pub fn outputs(&self, block: usize) -> Fields {
        self.expand(block, &mut |source| self.fields[source].clone())
    }

    fn resolve(&self, name: usize) -> Meaning {
        let name = &self.outline.names[name];
        let (last, qualifier) = (&name.parts[name.parts.len() - 1], name.parts.iter().rev().nth(1));
        let is_star = self.script.next(name.tokens.end - 1).is_some_and(|next| self.script.is(next, "."));
        let own = &self.outline.blocks[name.block];
        let alias = own
            .outputs
            .iter()
            .position(|output| matches!(output, Output::Value { label: Some(label), .. } if label == last));
        let mut meaning = Meaning::default();
        let blocks = || std::iter::successors(Some(name.block), |block| self.outline.blocks[*block].outer);
        for id in blocks().filter(|_| !is_star) {
            let block = &self.outline.blocks[id];
            // A lateral query does not see its own columns.
            let is_around = |source| {
                self.outline.query_of(source).is_some_and(|query| {
                    matches!(self.outline.queries[query].role, Role::From { .. })
                        && self.outline.queries[query].tokens.contains(&name.tokens.start)
                })
            };
            let is_in_sight = |source: &usize| {
                !is_around(*source) && qualifier.is_none_or(|wanted| *wanted == self.outline.sources[*source].known_as)
            };
            let sources = Vec::from_iter(block.sources.iter().copied().filter(is_in_sight));
            let found =
                Vec::from_iter(sources.iter().filter_map(|source| Some((*source, self.fields[*source].find(last)?))));
            let is_system = self.dialect.semantics.system_columns.contains(&last.as_str());
            let may_have =
                |source: &usize| qualifier.is_some() || is_system || self.fields[*source].may_have_any_name();
            if let Some(first) = found.first() {
                // Several have it only if USING has merged their columns, and then it is the first one's.
                let is_sure =
                    meaning.candidates.is_empty() && meaning.alias.is_none() && (found.len() == 1 || !block.pads_left);
                let is_sure = is_sure && !self.fields[first.0].has_twice(last);
                meaning.sure = is_sure.then_some(*first);
                meaning.candidates.extend(found.iter().map(|(source, _)| source));
                return meaning;
            }
            meaning.candidates.extend(sources.iter().copied().filter(may_have));
            if !sources.is_empty() && (qualifier.is_some() || is_system) {
                // PostgreSQL takes `t.f` for a call of `f` with the whole row.
                meaning.is_row = !is_system;
                return meaning;
            }
            if id == name.block
                && qualifier.is_none()
                && !matches!(alias.map(|at| &own.outputs[at]), Some(Output::Value { name: Some(itself), .. }) if self.outline.names[*itself].tokens == name.tokens)
            {
                meaning.alias = alias;
            }
        }
        let mut sources = blocks().flat_map(|block| &self.outline.blocks[block].sources);
        if let Some(source) =
            sources.find(|source| self.outline.sources[**source].known_as == *last && (is_star || qualifier.is_none()))
        {
            meaning.candidates.push(*source);
            meaning.is_row = true;
        }
        meaning
    }

    pub fn place_of(&self, content: Content) -> Option<Place> {
        match content {
            Content::Name(name) => self.meanings[name].sure,
            Content::Place(place) => Some(place),
            Content::Stored(..) | Content::Computed => None,
        }
    }

    /// The relation and the column that a value comes from unchanged, through any subqueries.
    pub fn origin(&self, mut content: Content) -> Option<(usize, &'a Column)> {
        for _ in 0..=self.fields.len() + 1 {
            if let Content::Stored(relation, position) = content {
                return Some((relation, &self.tables[relation].columns[position]));
            }
            let (source, position) = self.place_of(content)?;
            content = self.fields[source].list.get(position)?.content;
        }
        None
    }

    pub fn is_input(&self, relation: usize) -> bool {
        self.statement.relations[relation].is_input()
    }

    /// Says whether a block has `*` and USING, whose merged columns each engine puts in another place.
    pub fn stars_merged(&self, block: usize) -> bool {
        let block = &self.outline.blocks[block];
        !block.merges.is_empty() && block.outputs.iter().any(|output| matches!(output, Output::Star(None)))
    }

    /// Says whether a call aggregates rows, or may.
    pub fn aggregates(&self, call: &Call) -> bool {
        let name = call.name.rsplit('.').next().unwrap_or_default();
        // With several arguments, SQLite's `min` and `max` are not aggregates.
        let is_scalar =
            call.is_window || (["min", "max"].contains(&name) && call.arguments > 1 && !self.objects.is_function(name));
        let is_unlisted = kind_of(name) == FunctionKind::Unknown
            && !self.objects.is_function(name)
            && !self.dialect.semantics.lists_aggregates;
        // Only SQLite has an aggregate `total`, and users of the others give that name to their own functions.
        let is_built_in =
            kind_of(name) == FunctionKind::Aggregate && !(name == "total" && self.objects.is_function(name));
        !is_scalar && (is_built_in || self.objects.is_aggregate(name) || is_unlisted)
    }

    /// The blocks whose rows a call may aggregate: its own, or the innermost whose columns it names.
    pub fn aggregated_by(&self, call: &Call) -> Vec<usize> {
        let meanings = Vec::from_iter(self.outline.names_within(&call.tokens).map(|name| &self.meanings[name]));
        let block_of = |source: &usize| self.outline.sources[*source].block;
        if meanings.iter().any(|meaning| meaning.sure.is_some_and(|(source, _)| block_of(&source) == call.block)) {
            return vec![call.block];
        }
        let named = Vec::from_iter(meanings.iter().flat_map(|meaning| meaning.candidates.iter().map(block_of)));
        [call.block].into_iter().chain(named).collect()
    }

    /// Gives the named queries from outside that these tokens need, in their order. It is `None` if the tokens cannot
    /// run by themselves, because they or those queries name a column from outside.
    pub fn needs_of(&self, tokens: &Range<usize>) -> Option<Vec<usize>> {
        let (mut needs, mut rest) = (Vec::new(), vec![tokens.clone()]);
        while let Some(part) = rest.pop() {
            let is_within = |source: &usize| part.contains(&self.outline.sources[*source].tokens.start);
            let is_own = |name: usize| {
                let candidates = &self.meanings[name].candidates;
                candidates.iter().all(is_within)
                    && (self.outline.names[name].parts.len() == 1 || !candidates.is_empty())
            };
            self.outline.names_within(&part).all(is_own).then_some(())?;
            for source in self.outline.sources_within(&part) {
                let SourceKind::Named(named) = self.outline.sources[source].kind else { continue };
                let query = &self.outline.queries[named];
                if query.tokens.contains(&tokens.start) || query.write.is_some() {
                    return None;
                }
                if !part.contains(&query.tokens.start) && !needs.contains(&named) {
                    needs.push(named);
                    rest.push(query.tokens.clone());
                }
            }
        }
        needs.sort_by_key(|named| self.outline.queries[*named].tokens.start);
        (needs.is_empty() || !self.shadows_names()).then_some(needs)
    }

    /// Says whether some named query has another's name, or a table's. WITH clauses can then not be put together.
    fn shadows_names(&self) -> bool {
        let named = Vec::from_iter(self.outline.queries.iter().filter_map(|query| match &query.role {
            Role::Named { name, .. } => Some(name),
            _ => None,
        }));
        let is_table = |name: &String| self.tables.iter().any(|table| table.name.eq_ignore_ascii_case(name));
        named.iter().enumerate().any(|(at, name)| named[..at].contains(name) || is_table(name))
    }
}

fn rename(fields: &mut Fields, names: &[String]) {
    if fields.is_open && !names.is_empty() {
        fields.list.clear();
    }
    for (position, name) in names.iter().enumerate() {
        match fields.list.get_mut(position) {
            Some(field) => (field.name, field.token) = (Some(name.clone()), None),
            None => fields.list.push(Field {
                name: Some(name.clone()),
                token: None,
                is_in_star: true,
                content: Content::Computed,
            }),
        }
    }
}
