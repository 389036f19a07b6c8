//! One statement for one shard.

use super::input::Input;
use super::table::Table;
use crate::engine::Engine;
use crate::error::Error;
use crate::value::{ColumnType, Param};
use std::sync::Arc;

#[derive(Clone, Default)]
pub struct Query {
    /// The SQL text, in the engine's own dialect.
    pub sql: String,
    pub arguments: Vec<Argument>,
    /// The statement is an INSERT, UPDATE or DELETE.
    pub writes: bool,
    /// The tables that result columns may come from.
    pub tables: Vec<Arc<Table>>,
    /// What to read the result's columns as, in place of what those tables declare.
    pub read_as: Option<Vec<ColumnType>>,
    /// The input for each mark in the text, with the number of arguments that stand before it.
    pub inputs: Vec<(usize, Arc<Input>)>,
    /// The rows are for the same engine, so those values come as text of which a decoding would lose something.
    pub is_verbatim: bool,
}

#[derive(Clone)]
pub struct Argument {
    /// The parameter's number as the client wrote it, for use in messages.
    pub number: usize,
    pub param: Param,
    /// The type to bind the value as, on engines that do not describe their parameters.
    pub column: ColumnType,
}

impl Argument {
    pub fn text(text: String) -> Self {
        Self { number: 0, param: Param::Text(text.into()), column: ColumnType::Text(None) }
    }

    pub fn blame(&self, error: Error) -> Error {
        error.context(format!("${}", self.number))
    }
}

impl Query {
    /// One of the runtime's own statements, with a `?` for each text parameter.
    pub fn own(engine: Engine, sql: &str, params: &[&str]) -> Self {
        let mut sql = sql.to_owned();
        if engine.dialect().syntax.types_parameters {
            (1..=params.len()).for_each(|number| sql = sql.replacen('?', &format!("${number}"), 1));
        }
        let argument = |(number, text)| Argument { number, param: Param::text(text), column: ColumnType::Text(None) };
        Self { sql, arguments: (1..).zip(params).map(argument).collect(), ..Self::default() }
    }

    /// The declared type of a result column that is a table's column as it stands.
    pub fn declared(&self, column: &impl sqlx::Column) -> Option<ColumnType> {
        if let Some(types) = &self.read_as {
            return types.get(column.ordinal()).copied();
        }
        let origin = column.origin();
        let origin = origin.table_column()?;
        let is_origin = |table: &&Arc<Table>| {
            origin.table.rsplit('.').next().is_some_and(|name| name.eq_ignore_ascii_case(&table.name))
        };
        self.tables.iter().find(is_origin)?.column(&origin.name.to_lowercase()).map(|column| column.column_type)
    }
}
