//! Splits the rows of an INSERT by shard.

use super::Router;
use super::gaps::position_of;
use super::prepared::Prepared;
use crate::error::{Code, Error, Result};
use crate::routing::defaults::MAX_COMPUTED;
use crate::routing::operands::{Reading, read_key};
use crate::routing::placements::Placed;
use crate::routing::planner::{Approach, writes};
use crate::routing::receiver::no_shard;
use crate::routing::statement::{MAX_KEY_BYTES, Pieces, Routed, Shares, Stop, Supplied, checks};
use crate::shards::{Budget, Query, Table};
use crate::sql::{Call, Cell, FunctionKind, Insert, Operand, Row, TableName, kind_of};
use crate::value::{ColumnType, Key, KeyKind, Param, Value};
use std::collections::BTreeMap;
use std::sync::Arc;

pub enum Split {
    Shares(Shares),
    /// Another statement takes its place, with these further parameters.
    Instead(Arc<Prepared>, Vec<Param>),
}

fn key_operand(row: &Row, position: usize) -> Result<&Operand> {
    match row.cells.get(position) {
        Some(Cell::Operand(operand)) => Ok(operand),
        _ => Err(Code::MissingShardKey.error("it has no value")),
    }
}

/// Gives `None` if only the engine can tell what a cell holds.
fn key_of(row: &Row, position: usize, routed: &Routed, kind: KeyKind) -> Result<Option<Key>> {
    let params = routed.params;
    if matches!(row.cells.get(position), Some(Cell::Expression)) {
        return Ok(None);
    }
    let operand = key_operand(row, position)?;
    match (read_key(operand, params, kind), operand.value(params)) {
        (Ok(Reading::Key(key)), _) => Ok(Some(key)),
        (Ok(Reading::Null), _) => Err(Code::MissingShardKey.error("it is NULL")),
        // Every engine stores a plain integer in a text column as its digits.
        (Ok(Reading::Unclear), Param::Number(digits))
            if kind == KeyKind::Text
                && operand.cast.is_none()
                && digits.parse::<i64>().is_ok_and(|n| n.to_string() == **digits) =>
        {
            Ok(Some(Key::Text(digits.to_string())))
        }
        (Ok(Reading::Unclear), time) if kind.has_canonical_text() && operand.cast.is_none() && routed.is_mixed(0) => {
            kind.key(time)
        }
        (Ok(Reading::Unclear), _) => Ok(None),
        (Err(_), _) if operand.is_literal() && kind.has_canonical_text() && !routed.is_mixed(0) => Ok(None),
        (Err(error), _) => Err(error),
    }
}

fn in_row(key: &str, row: usize) -> impl Fn(Error) -> Error {
    move |error| error.context(format!("the shard key `{key}` in row {}", row + 1))
}

impl Router {
    pub(super) async fn split_insert(&self, prepared: &Prepared, routed: &Routed<'_>) -> Result<Split> {
        let (table, name) = (&routed.tables[0], &routed.statement.relations[0].name);
        let (Some(insert @ Insert { rows: Some(rows), .. }), Some(types), Some(strategy)) =
            (&routed.statement.insert, table.key_types(), &table.rule)
        else {
            return Err(Code::Internal.error("the statement is no INSERT of VALUES into a sharded table"));
        };
        let mut described = self.describe_on_any(table, name).await?;
        if insert.columns.is_empty() && ![0, described.positional_columns().count()].contains(&rows[0].cells.len()) {
            described = Box::pin(self.describe_anew(table, name, &described)).await?;
        }
        let Some(gaps) = routed.gaps(insert, rows, &described) else {
            return Ok(Split::Instead(prepared.staged(), Vec::new()));
        };
        let gap_of = |key: &String| gaps.iter().find(|(column, ..)| column.name == *key);
        let find = |key: &String| {
            if insert.columns.iter().filter(|column| *column == key).count() > 1 {
                return Err(Code::InvalidSql.error(format!("the column `{key}` is listed twice")));
            }
            match position_of(key, insert, insert.columns.is_empty().then_some(&described)) {
                None if gap_of(key).is_none() => {
                    Err(Code::MissingShardKey.error(format!("an INSERT into `{name}` must give its shard key `{key}`")))
                }
                position => Ok(position),
            }
        };
        let positions = table.key().iter().map(find).collect::<Result<Vec<_>>>()?;
        let (mut keys, mut bytes, mut unclear) = (Vec::with_capacity(rows.len()), 0, Vec::new());
        for (index, row) in rows.iter().enumerate() {
            let mut key = Vec::with_capacity(positions.len());
            for ((name, position), key_type) in table.key().iter().zip(&positions).zip(types.iter()) {
                let Some(position) =
                    position.filter(|_| gap_of(name).is_none_or(|(.., is_left_out)| !is_left_out[index]))
                else {
                    // The supplied value takes this one's place.
                    key.push(key_type.kind.example());
                    continue;
                };
                let column = described.column(name).filter(|column| column.may_change_keys());
                let is_changed = |value: &Param| {
                    column.and_then(|column| column.stored_key(value)).is_some_and(|stored| stored != *value)
                };
                let read = key_of(row, position, routed, key_type.kind).map_err(in_row(name, index))?;
                match read.filter(|_| {
                    column.is_none()
                        || !key_operand(row, position).is_ok_and(|given| is_changed(given.value(routed.params)))
                }) {
                    Some(part) => key.push(part),
                    None => unclear.push((index, position)),
                }
                if gap_of(name).is_some() && unclear.is_empty() {
                    routed.check_keys_fit(&described, &[index], name, position)?;
                }
            }
            bytes += key.iter().map(Key::size).sum::<usize>();
            if bytes > MAX_KEY_BYTES {
                return Err(
                    Code::LimitExceeded.error(format!("the rows' keys have more than {} MiB", MAX_KEY_BYTES >> 20))
                );
            }
            keys.push(key);
        }
        if !unclear.is_empty() {
            return Box::pin(self.compute_keys(prepared, routed, unclear, &positions)).await;
        }
        let key_positions =
            Vec::from_iter(table.key().iter().zip(positions).map(|(key, at)| at.filter(|_| gap_of(key).is_none())));
        let may_meet_rivals = |index: &Vec<String>| table.may_split_rivals(index) || routed.follows_claims(index);
        if insert.upsert.is_some() && described.unique.iter().any(may_meet_rivals) {
            self.placements.note_keys(table, &keys).await?;
            return Ok(Split::Instead(prepared.staged(), Vec::new()));
        }
        let mut supplied = routed.fill(gaps).await?;
        for Supplied { column, values, .. } in &mut supplied {
            let Some(part) = table.key().iter().position(|key| key == column) else { continue };
            let receiver = self.receiver_of(routed, described.clone());
            for (index, value) in
                values.iter_mut().enumerate().filter_map(|(index, value)| Some((index, value.as_mut()?)))
            {
                *value = receiver.held_key(column, value).map_err(in_row(column, index))?;
                keys[index][part] = types[part].kind.key(&value.to_param())?.unwrap_or(types[part].kind.example());
            }
        }
        self.placements.note_keys(table, &keys).await?;
        if !table.keeps_equal_keys_together() && described.unique.iter().any(may_meet_rivals) {
            return Ok(Split::Instead(prepared.staged(), Vec::new()));
        }
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        for (index, shard) in strategy.route(keys).await?.into_iter().enumerate() {
            let Some(shard) = shard else {
                let mut values = Vec::new();
                for (key, position) in table.key().iter().zip(&key_positions) {
                    let own = supplied.iter().find(|one| one.column == *key).and_then(|one| one.values[index].as_ref());
                    values.extend(own.map(Value::to_param));
                    if let Some(position) = *position {
                        // A key that its column cannot hold is the likelier mistake.
                        routed.check_keys_fit(&described, &[index], key, position)?;
                        values.push(key_operand(&rows[index], position)?.value(routed.params).clone());
                    }
                }
                return Err(no_shard(table, &values));
            };
            shares.entry(shard).or_default().push(index);
        }
        Ok(Split::Shares(Shares { rows: shares, key_positions, supplied }))
    }

    /// Has a shard compute these cells of an INSERT's keys, so that the rows still go to their own shards alone. A cell
    /// that needs the transaction, as a subquery or a user's function does, makes the rows an input instead.
    async fn compute_keys(
        &self,
        prepared: &Prepared,
        routed: &Routed<'_>,
        cells: Vec<(usize, usize)>,
        positions: &[Option<usize>],
    ) -> Result<Split> {
        let (statement, placed) = (routed.statement, &routed.tables[0]);
        let rows = statement.insert.as_ref().and_then(|insert| insert.rows.as_deref()).unwrap_or_default();
        let (id, written) = (
            self.best_of(placed, placed.layout.shards()).unwrap_or(&placed.layout.shards()[0]),
            &statement.relations[0].name,
        );
        let shard = self.shards.get(placed.layout.database(id))?.clone();
        let (table, objects) =
            (checks::existing(&shard, &placed.name_on(id, written)).await?, shard.catalog.objects().await?);
        let tokens =
            |(row, position): &(usize, usize)| rows[*row].cell_tokens(&statement.script).swap_remove(*position);
        let needs_transaction = |cell: &(usize, usize)| {
            let is_foreign =
                |call: &Call| kind_of(&call.name) == FunctionKind::Unknown || objects.is_function(&call.name);
            statement.outline.queries_within(&tokens(cell)).next().is_some()
                || statement.outline.calls_within(&tokens(cell)).any(is_foreign)
        };
        if cells.iter().any(needs_transaction) {
            return Ok(Split::Instead(prepared.staged(), Vec::new()));
        }
        let key_at =
            |position: usize| &placed.key()[positions.iter().position(|own| *own == Some(position)).unwrap_or(0)];
        let (receiver, has_types) =
            (self.receiver_of(routed, table.clone()), shard.engine.dialect().syntax.types_parameters);
        // The cells name no table, so the written one stands in for any other.
        let stop = Stop { id: id.clone(), shard, tables: vec![table.clone(); routed.tables.len()] };
        let mut keys = Vec::new();
        for chunk in cells.chunks(MAX_COMPUTED) {
            let mut select = Pieces::of("SELECT 0");
            for cell in chunk {
                let value = Pieces::of("(").tokens(&tokens(cell)).text(")");
                // A number is left as it is, since a cast would round it.
                select = match table
                    .column(key_at(cell.1))
                    .filter(|column| has_types && !matches!(column.column_type, ColumnType::Int { .. }))
                {
                    Some(column) => select.text(", CAST(").and(&value).text(format!(" AS {})", column.sql_type)),
                    None => select.text(", ").and(&value),
                };
            }
            let query = Query { writes: false, read_as: Some(Vec::new()), ..routed.bind(&stop, &select)? };
            let values =
                stop.shard.merges.evaluate(&query, &Budget::new(MAX_KEY_BYTES)).await?.rows.unwrap_or_default();
            let [values] = &values[..] else {
                return Err(Code::Unsupported.error("a shard key must have one value, and not a set"));
            };
            for ((row, position), value) in chunk.iter().zip(&values[1..]) {
                keys.push(
                    receiver
                        .held_key(key_at(*position), value)
                        .as_ref()
                        .map(Value::to_param)
                        .map_err(Clone::clone)
                        .map_err(in_row(key_at(*position), *row))?,
                );
            }
        }
        let known = prepared.with_keys.lock().clone().filter(|(same, _)| *same == cells);
        let rest = match known {
            Some((_, rest)) => rest,
            None => {
                prepared
                    .derive(&writes::with_parameters(statement, &cells, routed.params.len()).rest, Approach::PushDown)
                    .await?
            }
        };
        *prepared.with_keys.lock() = Some((cells, rest.clone()));
        Ok(Split::Instead(rest, keys))
    }

    pub(super) async fn describe_on_any(&self, table: &Placed, name: &TableName) -> Result<Arc<Table>> {
        let id = self
            .best_of(table, table.layout.shards())
            .ok_or_else(|| Code::Internal.error("a placement has no shards"))?;
        checks::existing(self.shards.get(table.layout.database(id))?, &table.name_on(id, name)).await
    }

    /// Reads a table's description again, since an INSERT suggests that its columns have changed.
    async fn describe_anew(&self, table: &Placed, name: &TableName, known: &Arc<Table>) -> Result<Arc<Table>> {
        let id = self
            .best_of(table, table.layout.shards())
            .ok_or_else(|| Code::Internal.error("a placement has no shards"))?;
        let now = self.shards.get(table.layout.database(id))?.catalog.table_now(&table.name_on(id, name)).await?;
        if now.is_some_and(|now| now.fingerprint() == known.fingerprint()) {
            return Ok(known.clone());
        }
        table.layout.databases().flat_map(|id| self.shards.get(id)).for_each(|shard| shard.catalog.clear());
        self.describe_on_any(table, name).await
    }
}

impl Routed<'_> {
    /// A key that the shard would round or cut is not the key that was routed.
    pub(super) fn check_keys_fit(&self, table: &Table, rows: &[usize], key: &str, position: usize) -> Result<()> {
        let Some(insert @ Insert { rows: Some(all), .. }) = &self.statement.insert else { return Ok(()) };
        let kind = self.tables[0].key_kind(key);
        let column = table
            .column(key)
            .filter(|_| position_of(key, insert, insert.columns.is_empty().then_some(table)) == Some(position));
        let column = column.ok_or_else(|| {
            Code::Unsupported.error("the shards order this table's columns differently; list the columns")
        })?;
        for index in rows {
            let value = key_operand(&all[*index], position)?.value(self.params);
            let canonical = kind.and_then(|kind| kind.column_type().coerce(value).ok()?.canonical_text());
            let fits = column.column_type.coerce(&canonical.map_or_else(|| value.clone(), Param::text));
            fits.map_err(in_row(key, *index))?;
        }
        Ok(())
    }
}
