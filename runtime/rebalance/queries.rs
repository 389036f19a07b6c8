//! The statements with which rebalancing goes through one table on one shard, in the order of its keys.

use super::links::{Reference, Referrer};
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

    /// Gives the statements that advance PostgreSQL's sequences, which do not notice the values in moved rows. Each keeps to its
    /// stripe. Unless `is_needed`, a column is passed over whose highest value would take a scan.
    pub fn sequences_catching_up(&self, is_needed: bool) -> Vec<Query> {
        let catch_up = |column: &Column| {
            let (mut draft, sequence) = (Draft::of(self), column.counter.as_ref()?.sequence.clone()?);
            draft.arguments.push(argument(1, &Value::Text(sequence), self.shard.engine));
            // A user who may only draw on the sequence uses up the values in between.
            let sql = format!(
                "WITH behind AS MATERIALIZED (SELECT seqrelid, seqincrement, most, nextval(seqrelid) AS drawn \
                 FROM pg_sequence, (SELECT max({})::bigint AS most FROM {}) AS m WHERE seqrelid = to_regclass($1::text) \
                 AND seqincrement > 0 AND most < seqmax AND CASE WHEN has_sequence_privilege(seqrelid, 'USAGE') \
                 THEN most > coalesce(pg_sequence_last_value(seqrelid), seqstart - 1) END) \
                 SELECT CASE WHEN has_sequence_privilege(seqrelid, 'UPDATE') THEN setval(seqrelid, most - (most - drawn) % seqincrement) \
                 WHEN $2::text = 'true' THEN (SELECT max(nextval(seqrelid) - step) FROM generate_series(drawn + seqincrement, most, seqincrement) step) END \
                 FROM behind WHERE drawn < most",
                draft.name(column),
                draft.from()
            );
            draft.arguments.push(argument(2, &Value::Bool(is_needed), self.shard.engine));
            Some(draft.finish(sql))
        };
        let is_indexed =
            |column: &Column| self.table.unique.iter().any(|index| index == std::slice::from_ref(&column.name));
        let counts = |column: &&Column| {
            matches!(column.column_type, ColumnType::Int { .. }) && (is_needed || is_indexed(column))
        };
        self.table.columns.iter().filter(counts).filter_map(catch_up).collect()
    }

    /// These columns of the selected rows for which a condition on `t` holds.
    pub fn meeting(&self, columns: &[String], selection: Selection, condition: &str) -> Result<Query> {
        let mut draft = Draft::of(self);
        let list = if columns.is_empty() { "1".into() } else { draft.names(&self.columns(columns)?) };
        let selected = draft.condition(selection, ">=")?;
        let sql = format!("SELECT {list} FROM {} WHERE {selected} AND ({condition})", draft.from());
        Ok(draft.finish(sql))
    }

    /// Spells the condition that the row `t` refers to a row which is not there.
    pub fn is_orphan(&self, Reference { table, columns, .. }: &Reference) -> String {
        let engine = self.shard.engine;
        let filled = columns.iter().map(|(own, _)| format!("t.{} IS NOT NULL", engine.quote(own)));
        let joined =
            columns.iter().map(|(own, theirs)| format!("p.{} = t.{}", engine.quote(theirs), engine.quote(own)));
        let (filled, joined) = (Vec::from_iter(filled).join(" AND "), Vec::from_iter(joined).join(" AND "));
        format!("{filled} AND NOT EXISTS (SELECT 1 FROM {} AS p WHERE {joined})", table.quoted(engine))
    }

    /// The columns of its order, as the database spells them.
    pub fn key_spellings(&self) -> Result<Vec<String>> {
        Ok(self.columns(&self.order)?.iter().map(|column| column.spelling.clone()).collect())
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
