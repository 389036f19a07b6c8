//! The pieces of a statement about a range: columns, values, and comparisons of keys.

use super::part::{Part, Selection};
use crate::engine::Engine;
use crate::error::Result;
use crate::shards::{Argument, Column, Query, argument};
use crate::value::{ColumnType, Param, Value};

/// A statement in the making, in which the table is called `t`.
pub struct Draft<'a> {
    pub part: &'a Part,
    pub arguments: Vec<Argument>,
}

impl<'a> Draft<'a> {
    pub fn of(part: &'a Part) -> Self {
        Self { part, arguments: Vec::new() }
    }

    pub fn engine(&self) -> Engine {
        self.part.shard.engine
    }

    pub fn name(&self, column: &Column) -> String {
        format!("t.{}", self.engine().quote(&column.spelling))
    }

    pub fn names(&self, columns: &[&Column]) -> String {
        Vec::from_iter(columns.iter().map(|column| self.name(column))).join(", ")
    }

    /// Spells a column so that it equals only identical text, because a strategy may separate keys that a collation
    /// calls equal.
    pub fn exactly(&self, column: &Column) -> String {
        let name = self.name(column);
        let is_blind = column.case_blind && matches!(column.column_type, ColumnType::Text(_));
        if is_blind { (self.engine().dialect().syntax.compare_bytes)(&name) } else { name }
    }

    pub fn value(&mut self, column: &Column, value: &Value) -> String {
        self.arguments.push(argument(self.arguments.len() + 1, value, self.engine()));
        match self.engine().dialect().syntax.types_parameters {
            true => format!("${}::text::{}", self.arguments.len(), column.sql_type),
            false => "?".into(),
        }
    }

    pub fn param(&mut self, column: &Column, param: &Param) -> Result<String> {
        let value = self.part.read(column, param)?;
        Ok(self.value(column, &value))
    }

    /// Says whether the column may tell a text from the same text with trailing spaces.
    pub fn keeps_spaces(&self, column: &Column) -> bool {
        let declared = column.sql_type.to_lowercase();
        matches!(column.column_type, ColumnType::Text(_))
            && (self.engine().dialect().semantics.keeps_trailing_spaces)(&declared)
    }

    /// Spells a column without trailing spaces, as a strategy sees it. On SQLite this loses the column's collation.
    pub fn trimmed(&self, column: &Column) -> String {
        let name = self.name(column);
        match self.engine().dialect().syntax.types_parameters {
            _ if !self.keeps_spaces(column) => name,
            true => format!("rtrim({name}::text)::{}", column.sql_type),
            false => format!("rtrim({name})"),
        }
    }

    pub fn compare(&mut self, columns: &[&Column], sign: &str, key: &[Param]) -> Result<String> {
        self.compare_as(Self::name, columns, sign, key)
    }

    /// `sign` is `<`, `<=`, `>` or `>=`. MySQL uses no index for a comparison of rows.
    pub fn compare_as(
        &mut self,
        spell: fn(&Self, &Column) -> String,
        columns: &[&Column],
        sign: &str,
        key: &[Param],
    ) -> Result<String> {
        match (columns, key) {
            ([only], [value]) => Ok(format!("{} {sign} {}", spell(self, only), self.param(only, value)?)),
            ([first, others @ ..], [value, rest @ ..])
                if !self.engine().dialect().semantics.indexes_row_comparisons =>
            {
                let (name, strictly) = (spell(self, first), &sign[..1]);
                let (beyond, same) = (self.param(first, value)?, self.param(first, value)?);
                let others = self.compare_as(spell, others, sign, rest)?;
                Ok(format!("({name} {strictly} {beyond} OR {name} = {same} AND {others})"))
            }
            _ => {
                let names = Vec::from_iter(columns.iter().map(|column| spell(self, column))).join(", ");
                let values = columns
                    .iter()
                    .zip(key)
                    .map(|(column, value)| self.param(column, value))
                    .collect::<Result<Vec<_>>>()?;
                Ok(format!("({names}) {sign} ({})", values.join(", ")))
            }
        }
    }

    /// Routing compares a key without the spaces at its end, so a range must too. Such a key sorts before the bound's
    /// text with a digit added, which lets an index serve, unless that text has a character that sorts before a space.
    pub fn before(&mut self, columns: &[&Column], bound: &[Param]) -> Result<String> {
        let Some(at) = columns.iter().position(|column| self.keeps_spaces(column)) else {
            return self.compare(columns, "<", bound);
        };
        let near = match &bound[at] {
            Param::Text(text) if !text.contains(char::is_control) => {
                self.compare(&columns[..=at], "<=", &[&bound[..at], &[Param::text(format!("{text}0"))]].concat())?
            }
            _ => "1 = 1".into(),
        };
        let stored = self.compare(columns, "<", bound)?;
        let trimmed = if self.engine().dialect().semantics.collation_follows_expression {
            // The first term has no rows, and gives the second its columns' collations.
            let own = Vec::from_iter(columns.iter().map(|column| self.trimmed(column))).join(", ");
            let row = format!("SELECT {} FROM {} WHERE 1 = 0 UNION ALL SELECT {own}", self.names(columns), self.from());
            format!("EXISTS (SELECT 1 FROM ({row}) AS t WHERE {})", self.compare(columns, "<", bound)?)
        } else {
            self.compare_as(Self::trimmed, columns, "<", bound)?
        };
        let spaced = columns.iter().filter(|column| self.keeps_spaces(column));
        let spaced = Vec::from_iter(spaced.map(|column| format!("{} LIKE '% '", self.name(column)))).join(" OR ");
        Ok(format!("{near} AND ({stored} OR ({spaced}) AND {trimmed})"))
    }

    pub fn condition(&mut self, selection: Selection, from_sign: &str) -> Result<String> {
        self.condition_by(Self::exactly, selection, from_sign)
    }

    /// As [`Self::condition`], but the keys are compared by their collations, so that an index serves.
    pub fn condition_as_equal(&mut self, selection: Selection) -> Result<String> {
        self.condition_by(Self::name, selection, ">=")
    }

    fn condition_by(
        &mut self,
        spell: fn(&Self, &Column) -> String,
        Selection { range, keys }: Selection,
        from_sign: &str,
    ) -> Result<String> {
        let (columns, mut terms) = (self.part.columns(&self.part.order)?, vec!["1 = 1".to_owned()]);
        terms.extend(range.from.map(|key| self.compare(&columns, from_sign, key)).transpose()?);
        terms.extend(range.before.map(|key| self.before(&columns, key)).transpose()?);
        if let Some(keys) = keys {
            // The list is padded to a power of two, so that few distinct statements are prepared.
            let mut lists = Vec::new();
            for key in keys.iter().cycle().take(keys.len().next_power_of_two()) {
                let values = Vec::from_iter(columns.iter().zip(key).map(|(column, value)| self.value(column, value)));
                lists.push(if let [only] = &values[..] { only.clone() } else { format!("({})", values.join(", ")) });
            }
            let rows = if columns.len() > 1 { self.engine().dialect().syntax.row_list } else { "" };
            let names = Vec::from_iter(columns.iter().map(|column| spell(self, column))).join(", ");
            terms.push(format!("({names}) IN ({rows}{})", lists.join(", ")));
        }
        Ok(terms.join(" AND "))
    }

    pub fn from(&self) -> String {
        format!("{} AS t", self.part.name.quoted(self.engine()))
    }

    /// SQLite's values come as it holds them, whatever their columns declare.
    pub fn finish(self, sql: String) -> Query {
        let (tables, read_as) =
            (vec![self.part.table.clone()], self.engine().dialect().semantics.is_dynamically_typed.then(Vec::new));
        Query { sql, arguments: self.arguments, tables, read_as, ..Query::default() }
    }
}
