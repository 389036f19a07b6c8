//! Splits the rows of an INSERT by shard.

use super::Router;
use crate::error::{Code, Result};
use crate::log::KeyType;
use crate::routing::placements::Placed;
use crate::routing::receiver::no_shard;
use crate::routing::statement::{MAX_KEY_BYTES, Reading, Routed, Shares, checks, read_key};
use crate::shards::{Health, Table};
use crate::sql::{Cell, Insert, Operand, Row, TableName};
use crate::value::{Key, KeyKind, Param};
use std::collections::BTreeMap;

fn key_operand(row: &Row, position: usize) -> Result<&Operand> {
    match row.cells.get(position) {
        Some(Cell::Operand(operand)) => Ok(operand),
        Some(Cell::Expression) => {
            Err(Code::Unsupported.error("it must be a parameter or a plain literal, not an expression"))
        }
        Some(Cell::Default) | None => Err(Code::MissingShardKey.error("it has no value")),
    }
}

fn key_of(operand: &Operand, params: &[Param], kind: KeyKind) -> Result<Key> {
    match (read_key(operand, params, kind)?, operand.value(params)) {
        (Reading::Key(key), _) => Ok(key),
        (Reading::Null, _) => Err(Code::MissingShardKey.error("it is NULL")),
        // Every engine stores a plain integer in a text column as its digits.
        (Reading::Unclear, Param::Number(digits))
            if kind == KeyKind::Text
                && operand.cast.is_none()
                && digits.parse::<i64>().is_ok_and(|n| n.to_string() == **digits) =>
        {
            Ok(Key::Text(digits.to_string()))
        }
        (Reading::Unclear, value) => {
            Err(Code::Unsupported.error(format!("engines read {value} differently here; pass it as a plain parameter")))
        }
    }
}

fn position_of(key: &str, insert: &Insert, table: Option<&Table>) -> Option<usize> {
    match table {
        Some(table) => table.positional_columns().position(|column| column.name == key),
        None => insert.columns.iter().position(|column| column == key),
    }
}

impl Router {
    pub(super) async fn split_insert(&self, routed: &Routed<'_>) -> Result<Shares> {
        let (table, name) = (&routed.tables[0], &routed.statement.relations[0].name);
        let (Some(insert), Some(types), Some(strategy)) = (&routed.statement.insert, table.key_types(), &table.rule)
        else {
            return Err(Code::Internal.error("the statement is no INSERT into a sharded table"));
        };
        let rows = insert.rows.as_ref().ok_or_else(|| {
            Code::Unsupported.error(format!(
                "INSERT … SELECT into the sharded table `{name}` is not supported; use VALUES, or name a `shard`"
            ))
        })?;
        let described = if insert.columns.is_empty() { Some(self.describe_on_any(table, name).await?) } else { None };
        let find = |key: &String| {
            if insert.columns.iter().filter(|column| *column == key).count() > 1 {
                return Err(Code::InvalidSql.error(format!("the column `{key}` is listed twice")));
            }
            position_of(key, insert, described.as_deref()).ok_or_else(|| {
                Code::MissingShardKey.error(format!("an INSERT into `{name}` must give its shard key `{key}`"))
            })
        };
        let positions = table.key().iter().map(find).collect::<Result<Vec<_>>>()?;
        let columns = || table.key().iter().zip(positions.iter().copied());

        let (mut keys, mut bytes) = (Vec::with_capacity(rows.len()), 0);
        for (index, row) in rows.iter().enumerate() {
            let read = |((key, position), key_type): (_, &KeyType)| {
                let read = key_operand(row, position).and_then(|operand| key_of(operand, routed.params, key_type.kind));
                read.map_err(|error| error.context(format!("the shard key `{key}` in row {}", index + 1)))
            };
            let key = columns().zip(types.iter()).map(read).collect::<Result<Vec<_>>>()?;
            bytes += key.iter().map(Key::size).sum::<usize>();
            if bytes > MAX_KEY_BYTES {
                return Err(
                    Code::LimitExceeded.error(format!("the rows' keys have more than {} MiB", MAX_KEY_BYTES >> 20))
                );
            }
            keys.push(key);
        }
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        for (index, shard) in strategy.route(keys).await?.into_iter().enumerate() {
            let Some(shard) = shard else {
                let (described, mut values) = (self.describe_on_any(table, name).await?, Vec::new());
                for (key, position) in columns() {
                    // A key that its column cannot hold is the likelier mistake.
                    routed.check_keys_fit(&described, &[index], key, position)?;
                    values.push(key_operand(&rows[index], position)?.value(routed.params).clone());
                }
                return Err(no_shard(table, &values));
            };
            shares.entry(shard).or_default().push(index);
        }
        Ok(Shares { rows: shares, key_positions: positions })
    }

    pub(super) async fn describe_on_any(&self, table: &Placed, name: &TableName) -> Result<std::sync::Arc<Table>> {
        let with_database = |id| Ok((id, self.shards.get(table.layout.database(id))?));
        let shards = table.layout.shards().iter().map(with_database).collect::<Result<Vec<_>>>()?;
        let best =
            shards.into_iter().min_by_key(|(_, shard)| (shard.gate.health().0 != Health::Up, shard.engine as u8));
        let (id, shard) = best.ok_or_else(|| Code::Internal.error("a placement has no shards"))?;
        checks::existing(shard, &table.name_on(id, name)).await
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
            fits.map_err(|error| error.context(format!("the shard key `{key}` in row {}", index + 1)))?;
        }
        Ok(())
    }
}
