//! Rows that a statement reads as if they were a table of its own database.

use super::shape::Shape;
use super::table::{Column, Table};
use crate::engine::Engine;
use crate::value::Value;
use parking_lot::Mutex;
use std::sync::Arc;

/// Stands for an input in a query's text, until a driver spells it as a subquery. No client's SQL can hold it.
pub const INPUT_MARK: char = '\0';

/// Its columns are known when a statement is planned, and its rows are set before the statement runs.
pub struct Input {
    pub table: Arc<Table>,
    /// The columns' types and collations, as `engine` spells them.
    pub shapes: Vec<Shape>,
    pub engine: Engine,
    rows: Mutex<Arc<Vec<Vec<Value>>>>,
}

impl Input {
    pub fn new(name: String, columns: Vec<Column>, shapes: Vec<Shape>, engine: Engine) -> Arc<Self> {
        Arc::new(Self { table: Arc::new(Table::of_columns(name, columns)), shapes, engine, rows: Mutex::default() })
    }

    pub fn fill(&self, rows: Vec<Vec<Value>>) {
        *self.rows.lock() = rows.into();
    }

    pub fn rows(&self) -> Arc<Vec<Vec<Value>>> {
        self.rows.lock().clone()
    }

    /// Gives each column with its shape on `engine`. `nearest` chooses one for a column that another engine has described.
    pub fn columns_on(&self, engine: Engine, nearest: fn(&Column) -> Shape) -> Vec<(&Column, Shape)> {
        let shaped = |(column, shape): (_, &Shape)| {
            (column, if engine == self.engine { shape.clone() } else { nearest(column) })
        };
        self.table.columns.iter().zip(&self.shapes).map(shaped).collect()
    }
}

/// Puts each of the subqueries in the place of one [`INPUT_MARK`].
pub fn with_subqueries(sql: &str, subqueries: impl IntoIterator<Item = String>) -> String {
    let endings = subqueries.into_iter().map(|subquery| format!("({subquery})")).chain([String::new()]);
    sql.split(INPUT_MARK).zip(endings).flat_map(|(text, ending)| [text.to_owned(), ending]).collect()
}
