//! Spells a statement for one shard, and pairs each placeholder with its value and type.

use super::mentions::Replacements;
use super::routed::{Routed, Shares, Stop};
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::routing::plan::{Combine, Target};
use crate::shards::{Argument, Column, INPUT_MARK, Input, Query, Table};
use crate::sql::{ColumnName, Hint, NewValue, Usage};
use crate::value::{ColumnType, KeyKind, Param};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone)]
enum Piece {
    Tokens(Range<usize>),
    Text(Cow<'static, str>),
    /// A column of a relation, with its qualifier, which each shard spells in its own way.
    Column(usize, String),
    Input(Arc<Input>),
    Argument(Argument),
}

/// SQL that is put together from the client's statement and our own words.
#[derive(Clone, Default)]
pub struct Pieces(Vec<Piece>);

impl Pieces {
    pub fn of(text: impl Into<Cow<'static, str>>) -> Self {
        Self::default().text(text)
    }

    fn with(mut self, piece: Piece) -> Self {
        self.0.push(piece);
        self
    }

    pub fn text(self, text: impl Into<Cow<'static, str>>) -> Self {
        self.with(Piece::Text(text.into()))
    }

    pub fn tokens(self, tokens: &Range<usize>) -> Self {
        self.with(Piece::Tokens(tokens.clone()))
    }

    pub fn column(self, relation: usize, name: &str) -> Self {
        self.with(Piece::Column(relation, name.into()))
    }

    pub fn input(self, input: &Arc<Input>) -> Self {
        self.with(Piece::Input(input.clone()))
    }

    pub fn argument(self, argument: Argument) -> Self {
        self.with(Piece::Argument(argument))
    }

    pub fn and(mut self, more: &Self) -> Self {
        self.0.extend_from_slice(&more.0);
        self
    }
}

/// The column that a value meets on this shard.
struct Meeting<'a> {
    hint: &'a Hint,
    relation: usize,
    column: &'a Column,
    /// If the column is a shard key with several spellings for a value, the key's type.
    spelt_key: Option<ColumnType>,
}

impl Meeting<'_> {
    fn spelling_type(&self, of: ColumnType) -> Option<ColumnType> {
        let spelt = self.hint.cast.unwrap_or(of).widened();
        (!matches!(self.hint.usage, Usage::Added { .. })).then_some(spelt)
    }

    /// A key is stored and compared in the spelling that was routed. MySQL and SQLite do not read
    /// every spelling of other columns' times and UUIDs either.
    fn literal(&self, value: &Param, engine: Engine) -> Option<String> {
        let of = self.spelt_key.or((!engine.dialect().syntax.types_parameters).then_some(self.column.column_type))?;
        self.spelling_type(of)?.coerce(value).ok()?.canonical_text()
    }

    fn argument(&self, param: &Param) -> Result<(Param, ColumnType)> {
        let Self { hint, column, .. } = self;
        let key_text =
            self.spelt_key.and_then(|key| self.spelling_type(key)).map(|key| key.coerce(param)).transpose()?;
        let param = key_text.and_then(|value| value.canonical_text()).map_or_else(|| param.clone(), Param::text);
        let as_given = hint
            .cast
            .is_none_or(|cast| KeyKind::of(cast).is_some_and(|kind| Some(kind) == KeyKind::of(column.column_type)));
        let bound_as = match (hint.usage, column.column_type) {
            (Usage::Added { stored: true }, ColumnType::Decimal(Some((digits, scale)))) if as_given => {
                ColumnType::Decimal(Some((digits + 1, scale))).coerce(&param)?;
                ColumnType::Decimal(None)
            }
            (Usage::Added { .. }, ColumnType::Decimal(_)) => ColumnType::Decimal(None),
            (Usage::Added { .. }, ColumnType::Int { .. }) => ColumnType::BIGINT,
            (Usage::Added { .. }, ColumnType::Float { .. }) => ColumnType::Float { single: false },
            (Usage::Added { .. }, _) => ColumnType::Other,
            (usage, declared) => {
                if usage == Usage::Stored && as_given {
                    column.check_fits(&param)?;
                }
                declared.widened()
            }
        };
        Ok((param, hint.cast.map_or(bound_as, ColumnType::widened)))
    }
}

/// How to bind a parameter that meets no known column.
fn free_type(hint: Option<&Hint>, param: &Param, engine: Engine) -> Result<ColumnType> {
    let reads_as = |column: ColumnType| matches!(param, Param::Text(_)) && column.coerce(param).is_ok();
    let (number, time) = (ColumnType::Decimal(None), ColumnType::TIMESTAMP);
    Ok(match hint {
        Some(Hint { cast: Some(cast), .. }) => cast.widened(),
        // Decimals travel as strings, and as text they would compare wrongly or become floats.
        Some(Hint { usage: Usage::Calculated | Usage::Added { .. }, .. }) if reads_as(number) => number,
        Some(Hint { usage: Usage::Compared, .. })
            if engine.dialect().semantics.is_dynamically_typed && (reads_as(number) || reads_as(time)) =>
        {
            let remedy =
                "SQLite would compare it as text; say what is meant, as in CAST($1 AS NUMERIC) or CAST($1 AS TEXT)";
            return Err(Code::Unsupported.error(format!("{param} meets a value of unknown type, and {remedy}")));
        }
        _ => ColumnType::Other,
    })
}

impl Routed<'_> {
    /// SQLite computes in floats and stores the result as it is, so that 0.30 - 0.10 would be less than
    /// 0.20. This gives the text that rounds such a value as the other engines do, by its token and whether it goes after that.
    fn roundings(&self, table: &Table) -> BTreeMap<(usize, bool), String> {
        let mut insertions = BTreeMap::new();
        for set in &self.statement.assignments {
            let column_type = table.column(&set.column).map(|column| column.column_type);
            // Beyond 15 whole digits, SQLite's integers are exact where round() is not.
            if let (NewValue::Arithmetic(tokens), Some(ColumnType::Decimal(Some((digits, scale @ 1..))))) =
                (&set.value, column_type)
                && digits - scale <= 15
            {
                insertions.extend([
                    ((tokens.start, false), "round(".into()),
                    ((tokens.end - 1, true), format!(", {scale})")),
                ]);
            }
        }
        insertions
    }

    fn bind_literal(&self, token: usize, meeting: Option<Meeting>, engine: Engine, sql: &mut String) -> Result<()> {
        let script = &self.statement.script;
        let Some((meeting, value)) = meeting.and_then(|meeting| Some((meeting, script.literal(token)?))) else {
            return script.render_token(token, engine, sql);
        };
        // Each engine rounds in its own way.
        if self.writes_every_copy() && meeting.hint.usage == Usage::Stored && meeting.hint.cast.is_none() {
            let column = meeting.column;
            if column.column_type.widened().coerce(&value).is_ok() {
                column.check_fits(&value).map_err(|error| error.context(format!("`{}`", column.name)))?;
            }
        }
        // PostgreSQL has its own rules for a time, as for an offset where the column has no zone.
        let is_its_own = engine.dialect().syntax.types_parameters
            && matches!(meeting.column.column_type, ColumnType::Timestamp(..) | ColumnType::Date)
            && !self.is_mixed(meeting.relation);
        match meeting.literal(&value, engine).filter(|_| !is_its_own) {
            Some(canonical) => sql.extend(["'", &canonical, "'"]),
            None => script.render_token(token, engine, sql)?,
        }
        Ok(())
    }

    fn meeting<'a>(&'a self, token: usize, described: &'a [Arc<Table>]) -> Option<Meeting<'a>> {
        let hint = self.statement.hints.get(&token)?;
        hint.relations.iter().find_map(|relation| {
            let (table, placed) = (described.get(*relation)?, self.tables.get(*relation)?);
            let column = match &hint.column {
                ColumnName::Named(name) => table.column(name),
                ColumnName::Position(position) => table.positional_columns().nth(*position),
            }?;
            let kind = placed.key_kind(&column.name).filter(|kind| kind.has_canonical_text());
            Some(Meeting { hint, relation: *relation, column, spelt_key: kind.map(KeyKind::column_type) })
        })
    }

    /// The whole statement, with only these `rows` if it is an INSERT and there are any.
    pub fn pieces_with(&self, rows: &[usize], stop: &Stop) -> Pieces {
        let (body, insert) = (&self.statement.body, self.statement.insert.as_ref());
        let (mut pieces, mut done) = (Pieces::default(), body.start);
        // The keys were found by the columns' order, which may have changed since it was read.
        if let (Some(first), Some(write)) = (
            insert
                .filter(|insert| insert.columns.is_empty() && !rows.is_empty())
                .and_then(|insert| insert.rows.as_ref()?.first()),
            &self.statement.outline.queries[0].write,
        ) {
            let (table, engine) = (&stop.tables[0], stop.shard.engine);
            // Only PostgreSQL takes fewer values than columns, and the others are to give their own error.
            let count = if engine.dialect().syntax.types_parameters { first.cells.len() } else { usize::MAX };
            let list =
                Vec::from_iter(table.positional_columns().take(count).map(|column| engine.quote(&column.spelling)));
            done = self.statement.outline.sources[write.target].tokens.end;
            pieces = pieces.tokens(&(body.start..done)).text(format!(" ({})", list.join(", ")));
        }
        if let Some(all @ [first, .., last]) = insert.and_then(|insert| insert.rows.as_deref())
            && !rows.is_empty()
            && rows.len() < all.len()
        {
            pieces = pieces.tokens(&(done..first.tokens.start));
            for (position, row) in rows.iter().enumerate() {
                pieces = pieces.text(if position > 0 { ", " } else { "" }).tokens(&all[*row].tokens);
            }
            done = last.tokens.end;
        }
        pieces.tokens(&(done..body.end))
    }

    /// Gives what must follow a write so that it returns these columns of its table too, after any that it does already.
    /// With `has_more`, the runtime has added others before.
    pub fn further_returned(
        &self,
        columns: &[String],
        table: &Table,
        engine: Engine,
        has_more: bool,
    ) -> Result<String> {
        let (relation, write) = (&self.statement.relations[0], self.statement.outline.queries[0].write.as_ref());
        let mut qualifier = String::new();
        // SQLite takes no alias there, and has only the written table in sight.
        if engine.dialect().syntax.types_parameters && write.is_some_and(|write| !write.others.is_empty()) {
            match relation.has_alias {
                true => self.statement.script.render_token(relation.qualifier, engine, &mut qualifier)?,
                false => qualifier = engine.quote(&table.name),
            }
            qualifier.push('.');
        }
        let spell = |name: &String| {
            qualifier.clone() + &engine.quote(table.column(name).map_or(name, |column| &column.spelling))
        };
        let start = if has_more || write.is_some_and(|write| !write.returning.is_empty()) { "," } else { " RETURNING" };
        Ok(format!("{start} {}", Vec::from_iter(columns.iter().map(spell)).join(", ")))
    }

    /// Spells a query with the same columns as the statement's result, which neither writes nor locks.
    pub fn describer(&self, stop: &Stop) -> Result<Query> {
        let (outline, mut pieces) = (&self.statement.outline, Pieces::default().tokens(&self.statement.body));
        if let Some(write) = &outline.queries[0].write {
            pieces = Pieces::default().tokens(&(self.statement.body.start..outline.queries[0].start));
            pieces = pieces
                .text("SELECT ")
                .tokens(&write.returning)
                .text(" FROM ")
                .tokens(&outline.sources[write.target].tokens);
            pieces = pieces.text(if write.others.is_empty() { "" } else { ", " }).tokens(&write.others);
        }
        let mut mentions = self.mentions(stop)?;
        mentions.extend(self.without_locks());
        Ok(Query { writes: false, ..self.bind_with(stop, &pieces, &mentions)? })
    }

    /// PostgreSQL types a parameter by its first use, and a merge takes the uses apart. `types` are those of `whole`.
    pub fn casts_for(&self, whole: &Query, types: &[String]) -> BTreeMap<usize, String> {
        let mut uses = vec![0_usize; self.params.len()];
        self.statement.placeholders.values().for_each(|index| uses[*index] += 1);
        let mut casts = BTreeMap::new();
        for (argument, cast) in whole.arguments.iter().zip(types).filter(|(argument, _)| uses[argument.number - 1] > 1)
        {
            // A parameter that is bound in two spellings counts as two parameters.
            if casts.remove(&(argument.number - 1)).is_none() {
                casts.insert(argument.number - 1, cast.clone());
            }
        }
        casts.extend(self.typing.casts.clone());
        casts
    }

    fn bind_token(&self, token: usize, stop: &Stop, bound: &mut Bound) -> Result<()> {
        let (Bound { sql, arguments, numbers, .. }, engine) = (bound, stop.shard.engine);
        let meeting = self.meeting(token, &stop.tables);
        let Some(&index) = self.statement.placeholders.get(&token) else {
            return self.bind_literal(token, meeting, engine, sql);
        };
        let given = &self.params[index];
        let (param, column) = match &meeting {
            Some(meeting) => meeting
                .argument(given)
                .map_err(|error| error.context(format!("${} for `{}`", index + 1, meeting.column.name)))?,
            None if let Some(whole) = self.typing.arguments.get(&index) => (whole.param.clone(), whole.column),
            None => (given.clone(), free_type(self.statement.hints.get(&token), given, engine)?),
        };
        let respelt = meeting.is_some_and(|meeting| meeting.spelt_key.is_some()) && param != *given;
        let mut add = || {
            arguments.push(Argument { number: index + 1, param: param.clone(), column });
            arguments.len()
        };
        if engine.dialect().syntax.types_parameters {
            let number = numbers.entry((index, respelt)).or_insert_with(add);
            let _ = match self.typing.casts.get(&index) {
                Some(cast) => write!(sql, "(${number}::{cast})"),
                None => write!(sql, "${number}"),
            };
        } else {
            add();
            sql.push('?');
        }
        Ok(())
    }

    /// Each shard runs the statement as it is, or with its own rows of an INSERT.
    pub fn whole_on_each(&self, stops: &[Stop], shares: &Shares) -> Result<(Vec<Target>, Combine)> {
        let mut parts = Vec::from_iter(stops.iter().zip(shares.rows.values().cloned()));
        let returns = self.statement.outline.queries[0].write.as_ref().is_some_and(|write| !write.returning.is_empty());
        // Nothing tells which rows an upsert has skipped, so only a statement for each run of rows keeps the others' order.
        if returns
            && parts.len() > 1
            && self.statement.insert.as_ref().is_some_and(|insert| insert.may_skip)
            && !parts[0].1.is_empty()
        {
            let mut rows = Vec::from_iter(parts.iter().flat_map(|(stop, rows)| rows.iter().map(|row| (*row, *stop))));
            rows.sort_by_key(|(row, _)| *row);
            let runs = rows.chunk_by(|(_, one), (_, other)| one.id == other.id);
            parts = runs.map(|run| (run[0].1, run.iter().map(|(row, _)| *row).collect())).collect();
        }
        let target = |(stop, rows): (&Stop, Vec<usize>)| {
            let pieces = match &self.statement.insert {
                Some(insert) if !shares.supplied.is_empty() => {
                    self.pieces_supplied(insert, &rows, &shares.supplied, stop)?
                }
                _ => self.pieces_with(&rows, stop),
            };
            let query = self.bind(stop, &pieces).map_err(|error| error.on(&stop.id))?;
            Ok(Target { rows, ..stop.target(query) })
        };
        let counts_agree = self.statement.insert.as_ref().is_none_or(|insert| insert.upsert.is_none());
        let combine = if self.writes_every_copy() { Combine::Copies { counts_agree } } else { Combine::Concatenate };
        Ok((parts.into_iter().map(target).collect::<Result<_>>()?, combine))
    }

    pub fn bind(&self, stop: &Stop, pieces: &Pieces) -> Result<Query> {
        self.bind_with(stop, pieces, &self.mentions(stop)?)
    }

    fn bind_with(&self, stop: &Stop, pieces: &Pieces, mentions: &Replacements) -> Result<Query> {
        let (statement, engine, mut bound) = (self.statement, stop.shard.engine, Bound::default());
        let on_sqlite = stop.tables.first().filter(|_| engine.dialect().semantics.is_dynamically_typed);
        let roundings = on_sqlite.map(|table| self.roundings(table)).unwrap_or_default();
        for piece in &pieces.0 {
            let Range { start: mut token, end } = match piece {
                Piece::Tokens(tokens) => tokens.clone(),
                Piece::Text(text) => {
                    bound.sql.push_str(text);
                    continue;
                }
                Piece::Input(input) => {
                    bound.sql.push(INPUT_MARK);
                    bound.inputs.push((bound.arguments.len(), input.clone()));
                    continue;
                }
                Piece::Argument(argument) => {
                    bound.arguments.push(argument.clone());
                    let _ = match engine.dialect().syntax.types_parameters {
                        true => write!(bound.sql, "${}", bound.arguments.len()),
                        false => write!(bound.sql, "?"),
                    };
                    continue;
                }
                Piece::Column(relation, name) => {
                    let spelling = stop.tables[*relation].column(name).map_or(name, |column| &column.spelling);
                    statement.script.render_token(statement.relations[*relation].qualifier, engine, &mut bound.sql)?;
                    bound.sql.extend([".", &engine.quote(spelling)]);
                    continue;
                }
            };
            while token < end {
                bound.sql.extend(roundings.get(&(token, false)).cloned());
                token = match mentions.get(&token) {
                    Some((after, text)) => {
                        if text.starts_with(INPUT_MARK) {
                            let relation =
                                statement.relations.iter().position(|relation| relation.tokens.start == token);
                            let input = relation.and_then(|relation| self.input(relation));
                            let input = input.ok_or_else(|| Code::Internal.error("an input is missing"))?;
                            bound.inputs.push((bound.arguments.len(), input.clone()));
                        }
                        bound.sql.push_str(text);
                        *after
                    }
                    None => self.bind_token(token, stop, &mut bound).map(|()| token + 1)?,
                };
                bound.sql.extend(roundings.get(&(token - 1, true)).cloned());
            }
        }
        // What is a closing comment to us, such as `--1`, may be part of the statement to this engine.
        statement.script.render(statement.body.end..statement.script.all().end, engine)?;
        let Bound { sql, arguments, inputs, .. } = bound;
        Ok(Query { sql, arguments, inputs, writes: statement.writes, tables: stop.tables.clone(), ..Query::default() })
    }
}

#[derive(Default)]
struct Bound {
    sql: String,
    arguments: Vec<Argument>,
    inputs: Vec<(usize, Arc<Input>)>,
    /// PostgreSQL gives a parameter one type wherever it stands, and needs the numbers without gaps.
    numbers: BTreeMap<(usize, bool), usize>,
}
