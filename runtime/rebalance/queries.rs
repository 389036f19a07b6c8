//! The statements with which rebalancing goes through one table on one shard, in the order of its keys.

use super::links::Referrer;
use crate::error::Result;
use crate::routing::{Draft, KeyRange, Part, Selection};
use crate::shards::{Column, Query, argument};
use crate::value::{ColumnType, Value};

impl Part {
    /// The key that is `rows` rows beyond the range's first. A strategy does not see spaces at the end of a key, so a
    /// range never ends at such a key.
    pub fn boundary(&self, range: KeyRange, rows: u64) -> Result<Query> {
        let (mut draft, columns) = (Draft::of(self), self.columns(&self.order)?);
        let (names, mut condition) = (draft.names(&columns), draft.condition(Selection { range, keys: None }, ">")?);
        for column in &columns {
            let (name, cast) = (draft.name(column), self.shard.engine.dialect().syntax.as_text);
            condition += &match column.column_type {
                ColumnType::Text(_) => format!(" AND {name}{cast} = rtrim({name}{cast})"),
                _ => format!(" AND {name} IS NOT NULL"),
            };
        }
        let sql =
            format!("SELECT {names} FROM {} WHERE {condition} ORDER BY {names} LIMIT 1 OFFSET {rows}", draft.from());
        Ok(draft.finish(sql))
    }

    /// These columns of the rows in a range, with or without their repeats.
    pub fn keys(&self, columns: &[String], range: KeyRange, is_distinct: bool) -> Result<Query> {
        let mut draft = Draft::of(self);
        let names = Vec::from_iter(self.columns(columns)?.iter().map(|column| draft.exactly(column))).join(", ");
        let (distinct, condition) =
            (if is_distinct { "DISTINCT" } else { "" }, draft.condition(Selection { range, keys: None }, ">=")?);
        let sql = format!("SELECT {distinct} {names} FROM {} WHERE {condition}", draft.from());
        Ok(draft.finish(sql))
    }

    /// The most rows that one key has.
    pub fn largest_key(&self) -> Result<Query> {
        let draft = Draft::of(self);
        let sql = format!(
            "SELECT count(*) FROM {} GROUP BY {} ORDER BY 1 DESC LIMIT 1",
            draft.from(),
            draft.names(&self.columns(&self.order)?)
        );
        Ok(draft.finish(sql))
    }

    /// Gives the statements that advance PostgreSQL's sequences, which do not notice the values in moved rows.
    pub fn sequences_catching_up(&self) -> Vec<Query> {
        let (engine, table) = (self.shard.engine, self.name.quoted(self.shard.engine));
        let catch_up = |column: &Column| {
            let mut draft = Draft::of(self);
            let names = [&table, &column.spelling].map(|name| Value::Text(name.clone()));
            draft.arguments.extend((1..).zip(&names).map(|(number, name)| argument(number, name, engine)));
            let sql = format!(
                "SELECT setval(seqrelid, most) FROM pg_sequence, (SELECT max({})::bigint AS most FROM {}) AS m \
                 WHERE seqrelid = pg_get_serial_sequence($1::text, $2::text)::regclass AND seqincrement > 0 \
                    AND most >= coalesce(pg_sequence_last_value(seqrelid), seqstart)",
                draft.name(column),
                draft.from()
            );
            draft.finish(sql)
        };
        let counts = |column: &&Column| column.varying_default && matches!(column.column_type, ColumnType::Int { .. });
        self.table
            .columns
            .iter()
            .filter(|_| engine.dialect().semantics.has_sequences)
            .filter(counts)
            .map(catch_up)
            .collect()
    }

    pub fn count(&self) -> Query {
        let draft = Draft::of(self);
        let sql = format!("SELECT count(*) FROM {}", draft.from());
        draft.finish(sql)
    }

    pub fn any_row(&self) -> Query {
        let draft = Draft::of(self);
        let sql = format!("SELECT 1 FROM {} LIMIT 1", draft.from());
        draft.finish(sql)
    }

    /// Selects rows. Unless they are read `as_stored`, SQLite's values are read as their columns declare.
    pub fn rows(&self, columns: &[String], selection: Selection, as_stored: bool, locks: bool) -> Result<Query> {
        let (mut draft, engine) = (Draft::of(self), self.shard.engine);
        let list = Vec::from_iter(
            self.columns(columns)?.iter().map(|column| draft.name(column) + column.exact_reading(engine)),
        );
        let lock = if locks { engine.dialect().syntax.lock_rows_briefly } else { "" };
        let condition = draft.condition(selection, ">=")?;
        let sql = format!("SELECT {} FROM {} WHERE {condition}{lock}", list.join(", "), draft.from());
        let query = draft.finish(sql);
        Ok(Query { read_as: query.read_as.clone().filter(|_| as_stored), ..query })
    }

    pub fn delete(&self, selection: Selection) -> Result<Query> {
        let mut draft = Draft::of(self);
        let (alias, condition) = (
            if self.shard.engine.dialect().syntax.names_alias_in_delete { "t" } else { "" },
            draft.condition(selection, ">=")?,
        );
        let sql = format!("DELETE {alias} FROM {} WHERE {condition}", draft.from());
        Ok(Query { writes: true, ..draft.finish(sql) })
    }

    /// Gives a row if a row of the referrer refers to one of these. With its `own_key`, only one whose key differs counts.
    pub fn referred_to(&self, referrer: &Referrer, own_key: Option<&[String]>, selection: Selection) -> Result<Query> {
        let (mut draft, engine) = (Draft::of(self), self.shard.engine);
        let equal = |own: &str, theirs: &str| format!("r.{} = t.{}", engine.quote(own), engine.quote(theirs));
        let joined = Vec::from_iter(referrer.columns.iter().map(|(own, theirs)| equal(own, theirs))).join(" AND ");
        let mut condition = draft.condition(selection, ">=")?;
        if let Some(own_key) = own_key {
            let same = own_key.iter().zip(self.columns(&self.order)?).map(|(own, theirs)| equal(own, &theirs.spelling));
            condition += &format!(" AND NOT ({})", Vec::from_iter(same).join(" AND "));
        }
        let sql = format!(
            "SELECT 1 FROM {} JOIN {} AS r ON {joined} WHERE {condition} LIMIT 1",
            draft.from(),
            referrer.table.quoted(engine)
        );
        Ok(draft.finish(sql))
    }
}
