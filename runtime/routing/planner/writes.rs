//! Takes apart the writes that no shard can carry out from its own rows.

use super::colocation::{Colocation, Fetch, Spread};
use super::names::Resolved;
use super::rewrite::{Edits, Part, Purpose, Rewrite, quoted, unsupported};
use crate::error::{Code, Result};
use crate::shards::{Column, Table};
use crate::sql::{Cell, Insert, Role, Row, Source, SourceKind, Statement, Write};

/// The columns that an INSERT gives values to, or all that it could if it lists none.
pub fn inserted_columns<'a>(insert: &Insert, table: &'a Table) -> Result<Vec<&'a Column>> {
    if insert.columns.is_empty() {
        return Ok(table.positional_columns().collect());
    }
    let missing =
        |name| Code::DoesNotExist.error(format!("`{}` has no column `{name}`", table.name)).with_sqlstate(b"42703");
    insert.columns.iter().map(|name| table.column(name).ok_or_else(|| missing(name))).collect()
}

/// Puts further parameters in the place of these cells of an INSERT, each given by its row and its position.
pub fn with_parameters(statement: &Statement, cells: &[(usize, usize)], first: usize) -> Rewrite {
    let (mut edits, rows) =
        (Edits::default(), statement.insert.iter().flat_map(|insert| insert.rows.iter().flatten()).collect::<Vec<_>>());
    for (number, (row, position)) in (first + 1..).zip(cells) {
        edits.replace(rows[*row].cell_tokens(&statement.script)[*position].clone(), format!("${number}"));
    }
    Rewrite { parts: Vec::new(), rest: edits.apply(&statement.script, &statement.body) }
}

impl Resolved<'_> {
    /// Says whether each shard's own rows of an INSERT's query belong on that shard.
    pub(super) fn stays_put(&self, insert: &Insert, rows: usize, spread: &Spread) -> bool {
        let (target, outputs) = (&self.placed[0], self.outputs(self.first_block(rows)));
        let (Ok(columns), Some(key)) = (inserted_columns(insert, &self.tables[0]), &spread.key) else { return false };
        let is_given = |(name, showing): (&String, &Vec<usize>)| {
            showing.iter().any(|at| {
                let (column, from) =
                    (columns.get(*at), outputs.list.get(*at).and_then(|field| self.origin(field.content)));
                column.zip(from).is_some_and(|(column, (_, from))| {
                    column.name == *name && column.column_type == from.column_type && column.sql_type == from.sql_type
                })
            })
        };
        let is_one_term = self.outline.queries[rows].arms.len() == 1 || key.is_empty();
        spread.adds_up
            && is_one_term
            && target.key().iter().zip(key).all(is_given)
            && Colocation::are_colocated(target, &self.placed[spread.roots[0]])
    }

    /// Spells the rows of VALUES as a query, and gives the columns that they are for.
    fn values_as_query<'c>(&self, insert: &Insert, mut columns: Vec<&'c Column>) -> Result<(String, Vec<&'c Column>)> {
        let rows = insert.rows.as_deref().unwrap_or_default();
        columns.truncate(rows.first().map_or(0, |row| row.cells.len()));
        let is_default = |row: &Row, at: usize| matches!(row.cells.get(at), Some(Cell::Default) | None);
        let given = Vec::from_iter((0..columns.len()).filter(|at| !rows.iter().all(|row| is_default(row, *at))));
        if rows.iter().any(|row| row.cells.len() != columns.len() || given.iter().any(|at| is_default(row, *at))) {
            return unsupported("DEFAULT in only some of the rows of this INSERT");
        }
        let spell = |row: &Row| {
            let tokens = row.cell_tokens(self.script);
            let cell = |at: &usize| match self.dialect.syntax.types_parameters {
                true => format!("CAST(({}) AS {})", self.script.text(&tokens[*at]), columns[*at].sql_type),
                false => self.script.text(&tokens[*at]).to_owned(),
            };
            Vec::from_iter(given.iter().map(cell)).join(", ")
        };
        let rows = Vec::from_iter(rows.iter().map(spell));
        let sql = match self.dialect.syntax.row_list {
            "" => format!("SELECT {}", rows.join(" UNION ALL SELECT ")),
            _ => format!("VALUES ({})", rows.join("), (")),
        };
        Ok((sql, given.iter().map(|at| columns[*at]).collect()))
    }

    /// Makes an INSERT's rows an input, so that each can go to its own shard.
    pub(super) fn stage_rows(&self, insert: &Insert, write: &Write) -> Result<Rewrite> {
        let (script, columns) = (self.script, inserted_columns(insert, &self.tables[0])?);
        let start = self.outline.sources[write.target].tokens.end;
        let (mut part, columns, end) = match (write.rows, &insert.rows) {
            (Some(query), None) => (self.query_part(query), columns, self.outline.queries[query].tokens.end),
            (query, rows) => {
                let (sql, columns) = self.values_as_query(insert, columns)?;
                let needs =
                    query.and_then(|query| self.needs_of(&self.outline.queries[query].tokens)).unwrap_or_default();
                let last = rows
                    .iter()
                    .flatten()
                    .last()
                    .and_then(|row| row.cell_tokens(script).pop().map(|cell| cell.end.max(row.tokens.end)));
                let part = Part {
                    sql: self.with_clause(&needs, None) + &sql,
                    what: String::new(),
                    purpose: Purpose::Subquery,
                    origins: Vec::new(),
                    name: String::new(),
                };
                (part, columns, last.unwrap_or(start))
            }
        };
        let (mut rewrite, mut edits) = (Rewrite::default(), Edits::default());
        let is_listed = !insert.columns.is_empty() || insert.rows.is_some();
        let list = Vec::from_iter(columns.iter().map(|column| quoted(&column.spelling))).join(", ");
        let list = if is_listed { format!("({list})") } else { String::new() };
        let first_row = write.rows.map_or(start, |query| self.outline.queries[query].tokens.start);
        let clause = script.outermost(start..first_row).into_iter().find(|token| script.is(*token, "overriding"));
        let clause = clause.map_or("", |token| script.text(&(token..first_row)));
        (part.name, part.what) = (self.next_input(&rewrite), format!("the new rows of `{}`", self.tables[0].name));
        // Without a WHERE, SQLite would take an ON CONFLICT for the condition of a join.
        edits.replace(start..end, format!("{list} {clause} SELECT * FROM {} WHERE 1 = 1", part.name));
        rewrite.parts.push(Part { purpose: Purpose::Rows(columns.into_iter().cloned().collect()), ..part });
        Ok(self.finish(rewrite, &edits))
    }

    /// Finds the rows that the LIMIT of an UPDATE or DELETE lets through, so that each shard can be given its share.
    pub(super) fn pick_rows(&self, write: &Write, parameter: usize) -> Result<Rewrite> {
        // Such a row is stored beside the row whose key was equal to its own, so its key does not tell its shard.
        if self.tables[0].unique.iter().any(|index| self.placed[0].may_split_rivals(index)) {
            return unsupported(format!(
                "LIMIT on a write to `{}`, whose collation equates distant keys,",
                self.tables[0].name
            ));
        }
        let (script, mut rewrite, mut edits) = (self.script, Rewrite::default(), Edits::default());
        let key = Vec::from_iter(self.placed[0].key().iter().filter_map(|key| self.tables[0].column(key)));
        let list = Vec::from_iter(key.iter().map(|column| quoted(&column.spelling))).join(", ");
        let (table, clauses) = (
            script.text(&self.outline.sources[write.target].tokens),
            script.text(&(write.condition.start..write.limit.end)),
        );
        edits.replace(write.limit.clone(), format!("LIMIT ${}", parameter + 1));
        rewrite.parts.push(Part {
            sql: format!("{}SELECT {list} FROM {table} {clauses} FOR UPDATE", self.with_clause(&[], Some(0))),
            what: format!("the keys of the rows of `{}` within the LIMIT", self.tables[0].name),
            purpose: Purpose::Picks,
            origins: key.into_iter().cloned().map(Some).collect(),
            name: self.next_input(&rewrite),
        });
        Ok(self.finish(rewrite, &edits))
    }

    /// Takes the next step for a statement that has writes within WITH.
    ///
    /// All its parts see the tables as they were before it. So whatever else reads a written table is gathered first,
    /// and then the writes run in their order.
    pub(super) fn cut_write(&self, id: usize, write: &Write) -> Result<Rewrite> {
        let outline = self.outline;
        let table_of =
            |source: usize| outline.relation_of(source).map(|relation| self.tables[relation].name.to_lowercase());
        let (own, query) = (table_of(write.target), &outline.queries[id]);
        let others = (0..outline.sources.len()).filter(|source| {
            table_of(*source) == own && !query.tokens.contains(&outline.sources[*source].tokens.start)
        });
        for source in others {
            match outline.queries.iter().filter_map(|query| query.write.as_ref()).find(|other| other.target == source) {
                None => return self.gather(source, true),
                Some(later) if later.is_insert => {}
                Some(_) => {
                    return unsupported(format!(
                        "a write to `{}` within WITH beside an UPDATE or DELETE of that table",
                        own.unwrap_or_default()
                    ));
                }
            }
        }
        // A named query that the write reads must give the rest the same rows.
        let mut needs = Vec::new();
        let mut rest = vec![query.tokens.clone()];
        while let Some(tokens) = rest.pop() {
            for source in outline.sources_within(&tokens) {
                if let SourceKind::Named(named) = outline.sources[source].kind
                    && !tokens.contains(&outline.queries[named].tokens.start)
                    && !needs.contains(&named)
                {
                    needs.push(named);
                    rest.push(outline.queries[named].tokens.clone());
                }
            }
        }
        let is_shared = |named: &&usize| {
            let is_elsewhere = |source: &&Source| {
                source.kind == SourceKind::Named(**named) && !query.tokens.contains(&source.tokens.start)
            };
            let is_cut = outline
                .sources_within(&outline.queries[**named].tokens)
                .all(|source| outline.relation_of(source).is_some_and(|relation| self.is_input(relation)));
            let is_steady = is_cut && outline.calls_within(&outline.queries[**named].tokens).next().is_none();
            !is_steady
                && outline.sources.iter().any(|source| is_elsewhere(&source))
                && self.needs_of(&outline.queries[**named].tokens).is_some()
        };
        if let Some(named) = needs.iter().find(is_shared)
            && let Some(rewrite) = self.cut_subqueries(&[Fetch::Query(*named)])?
        {
            return Ok(rewrite);
        }
        needs.sort_by_key(|named| outline.queries[*named].tokens.start);

        let (mut rewrite, mut edits) = (Rewrite::default(), Edits::default());
        let Role::Named { name, .. } = &query.role else { return unsupported("a write outside WITH") };
        let (input, returns) = (self.next_input(&rewrite), !write.returning.is_empty());
        match returns {
            true => edits.replace(query.tokens.clone(), format!("SELECT * FROM {input}")),
            false => self.remove_named(id, &mut edits),
        }
        rewrite.parts.push(Part {
            sql: self.with_clause(&needs, Some(id)) + self.script.text(&(query.start..query.tokens.end)),
            what: format!("the write `{name}`"),
            purpose: if returns { Purpose::Table } else { Purpose::Effect },
            origins: self.origins_of(query.block),
            name: input,
        });
        Ok(self.finish(rewrite, &edits))
    }
}
