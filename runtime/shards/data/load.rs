//! Rows on their way into one table, by the engine's fastest path.

use super::query::{Argument, Query};
use super::table::{Column, Table};
use crate::engine::Engine;
use crate::error::{Code, Error, Result};
use crate::sql::TableName;
use crate::value::{ColumnType, Param, Value};
use std::ops::Range;
use std::sync::Arc;

/// The most values in one INSERT. This is well below the parameter limits of MySQL and SQLite, and keeps a packet
/// small.
const MAX_VALUES: usize = 8192;
const MAX_STATEMENT_BYTES: usize = 1 << 20;

pub struct Load<'a> {
    pub name: &'a TableName,
    pub table: &'a Table,
    /// The column names, in lower case.
    pub columns: &'a [String],
    /// The values of all rows, one row after another.
    pub values: &'a [Value],
    /// Each row's line in its file, if there is a file.
    pub lines: &'a [u64],
    /// The rows are stored elsewhere already, so none may replace another, whatever the table's ON CONFLICT clause says.
    pub is_move: bool,
    /// What each INSERT starts with, such as the settings of the counters that its triggers draw on.
    pub preamble: &'a str,
}

impl Load<'_> {
    pub fn len(&self) -> usize {
        self.values.len() / self.columns.len()
    }

    pub fn rows(&self, rows: Range<usize>) -> &[Value] {
        &self.values[rows.start * self.columns.len()..rows.end * self.columns.len()]
    }

    pub fn column(&self, position: usize) -> Option<&Column> {
        self.table.column(&self.columns[position % self.columns.len()])
    }

    /// Spells the target of an INSERT as `table (a, b)`.
    pub fn target(&self, engine: Engine) -> String {
        let spell = |name: &String| engine.quote(self.table.column(name).map_or(name, |column| &column.spelling));
        format!("{} ({})", self.name.quoted(engine), self.columns.iter().map(spell).collect::<Vec<_>>().join(", "))
    }

    pub fn insert(&self, engine: Engine, rows: usize) -> String {
        let row = format!("({})", vec!["?"; self.columns.len()].join(", "));
        let insert = if self.is_move { engine.dialect().syntax.strict_insert } else { "INSERT" };
        format!("{}{insert} INTO {} VALUES {}", self.preamble, self.target(engine), vec![row; rows].join(", "))
    }

    /// The rows of each INSERT. Their numbers are powers of two, so that few statements are prepared.
    pub fn statements(&self) -> Vec<Range<usize>> {
        let (mut statements, mut start) = (Vec::new(), 0);
        while start < self.len() {
            let mut count = 1 << (self.len() - start).min(MAX_VALUES / self.columns.len()).max(1).ilog2();
            let bytes = |count| self.rows(start..start + count).iter().map(Value::size).sum::<usize>();
            while count > 1 && bytes(count) > MAX_STATEMENT_BYTES {
                count /= 2;
            }
            statements.push(start..start + count);
            start += count;
        }
        statements
    }

    /// Whether the rows of a failed INSERT are worth trying one by one, to find the line at fault.
    pub fn may_narrow(&self, rows: &Range<usize>, error: &Error) -> bool {
        let is_rows_fault = matches!(error.code, Code::ConstraintViolation | Code::DataError | Code::InvalidValue);
        is_rows_fault && rows.len() > 1 && !self.lines.is_empty()
    }

    pub fn check_count(stored: u64, sent: usize) -> Result<()> {
        let dropped = || format!("a trigger or an ON CONFLICT clause of the table kept {stored} of {sent} rows");
        if stored == sent as u64 { Ok(()) } else { Err(Code::UnexpectedRowCount.error(dropped())) }
    }

    pub fn blame(&self, rows: Range<usize>, error: Error) -> Error {
        match self.lines.get(rows) {
            Some([only]) => error.context(format!("line {only}")),
            Some([first, .., last]) => error.context(format!("lines {first} to {last}")),
            _ => error,
        }
    }
}

/// A value that a database gave, to be stored as it is.
pub fn argument(number: usize, value: &Value, engine: Engine) -> Argument {
    let text = |text: &str| (Param::text(text), ColumnType::Text(None));
    let (param, column) = match value {
        Value::Null => (Param::Null, ColumnType::Other),
        _ if let Some(spell) = engine.dialect().syntax.input_text => text(&spell(value)),
        Value::Json(json) => text(json.get()),
        Value::Int(number) => (value.to_param(), ColumnType::Int { bits: 64, signed: *number < 0 }),
        Value::Float(_) => (value.to_param(), ColumnType::Float { single: false }),
        Value::Decimal(_) => (value.to_param(), ColumnType::Decimal(None)),
        Value::Bytes(_) => (value.to_param(), ColumnType::Bytes),
        _ => value.canonical_text().map_or_else(|| (value.to_param(), ColumnType::Other), |spelt| text(&spelt)),
    };
    Argument { number, param, column }
}

impl Query {
    /// `ending` is a RETURNING clause.
    pub fn insert_row(
        engine: Engine,
        (name, table): (&TableName, &Arc<Table>),
        columns: &[String],
        row: &[Value],
        ending: Option<Self>,
    ) -> Result<Self> {
        let load = Load { name, table, columns, values: row, lines: &[], is_move: false, preamble: "" };
        let (ending, mut arguments) = ending.map(|ending| (ending.sql, ending.arguments)).unwrap_or_default();
        let values = (1..).zip(row).map(|(number, value)| argument(number, value, engine));
        let sql = if engine.dialect().syntax.types_parameters {
            let cast = |(number, name): (usize, &String)| {
                let missing = || Code::DoesNotExist.error(format!("`{}` has no column `{name}`", table.name));
                Ok(format!("${number}::text::{}", table.column(name).ok_or_else(missing)?.sql_type))
            };
            let casts = (arguments.len() + 1..).zip(columns).map(cast).collect::<Result<Vec<_>>>()?;
            arguments.extend(values);
            format!(
                "INSERT INTO {}{} VALUES ({}) {ending}",
                load.target(engine),
                engine.dialect().syntax.override_identity,
                casts.join(", ")
            )
        } else {
            arguments.splice(..0, values);
            format!("{} {ending}", load.insert(engine, 1))
        };
        Ok(Self { sql, arguments, writes: true, tables: vec![table.clone()], ..Self::default() })
    }
}

/// What to do with the row that has some key.
pub enum ByKey<'a> {
    Read(&'a [String]),
    Update(&'a [String]),
    Delete,
}

impl Query {
    /// `value_of` gives the row's value in each column that is needed.
    pub fn by_key(
        engine: Engine,
        (name, table): (&TableName, &Arc<Table>),
        (action, key): (ByKey, &[String]),
        value_of: impl Fn(&str) -> Value,
    ) -> Result<Self> {
        let mut query = Self { writes: true, tables: vec![table.clone()], ..Self::default() };
        let find = |name: &String| {
            table
                .column(name)
                .ok_or_else(|| Code::DoesNotExist.error(format!("`{}` has no column `{name}`", table.name)))
        };
        let mut equate = |columns: &[String], between: &str| {
            let mut terms = Vec::new();
            for column in columns.iter().map(find) {
                let (column, number) = (column?, query.arguments.len() + 1);
                query.arguments.push(argument(number, &value_of(&column.name), engine));
                let value = if engine.dialect().syntax.types_parameters {
                    format!("${number}::text::{}", column.sql_type)
                } else {
                    "?".into()
                };
                terms.push(format!("{} = {value}", engine.quote(&column.spelling)));
            }
            Result::<_>::Ok(terms.join(between))
        };
        let name = name.quoted(engine);
        let start = match action {
            ByKey::Update(columns) => format!("UPDATE {name} SET {}", equate(columns, ", ")?),
            ByKey::Delete => format!("DELETE FROM {name}"),
            ByKey::Read(columns) => {
                let list =
                    columns.iter().map(|name| Ok(engine.quote(&find(name)?.spelling))).collect::<Result<Vec<_>>>()?;
                format!("SELECT {} FROM {name}", list.join(", "))
            }
        };
        query.sql = format!("{start} WHERE {}", equate(key, " AND ")?);
        if let ByKey::Read(_) = action {
            // Only a read that locks sees the latest row on every engine.
            query.sql += engine.dialect().syntax.lock_rows;
            (query.writes, query.read_as, query.is_verbatim) = (false, Some(Vec::new()), true);
        }
        Ok(query)
    }
}
