//! Writes a streamed result as a file, or as the lines of a streamed reply.

use super::settings::Format;
use super::spreadsheet::{EXACT_NULL, escaped, guarded};
use crate::error::{Code, Result};
use crate::shards::Rows;
use crate::sql::TableName;
use crate::transactions::{Admission, Coordinator, Operation, RowStream};
use crate::value::{Param, Value};
use schemars::JsonSchema;
use serde::Deserialize;
use serde::ser::{Serialize, SerializeMap, Serializer};
use std::borrow::Cow;
use std::sync::Arc;

#[derive(Deserialize, serde::Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `table` or `sql`")]
pub struct Export {
    pub table: Option<String>,
    pub sql: Option<String>,
    #[serde(default)]
    pub params: Vec<Param>,
    pub shard: Option<String>,
    pub valid_at: Option<String>,
    pub valid_between: Option<[String; 2]>,
    pub format: Option<Format>,
    #[serde(default)]
    pub exact: bool,
    pub timeout_ms: Option<u64>,
}

impl Export {
    pub async fn start(self, coordinator: &Arc<Coordinator>, admission: Admission) -> Result<(RowStream, Encoder)> {
        let Self { table, sql, params, shard, valid_at, valid_between, format, exact, timeout_ms } = self;
        let sql = match (table, sql) {
            (None, Some(sql)) => sql,
            (Some(name), None) => {
                let (router, table) =
                    (&coordinator.router, coordinator.router.describe(&TableName::written(&name)).await?);
                let columns: Vec<_> = table.table.columns.iter().map(|column| column.name.clone()).collect();
                format!("SELECT {} FROM {}", router.exact_list(&table, &columns, exact), router.sql_name(&table))
            }
            _ => return Err(Code::InvalidRequest.error("give either `table` or `sql`")),
        };
        let operation = Operation { sql: Some(sql), params, shard, valid_at, valid_between, ..Operation::default() };
        let style = if format == Some(Format::Ndjson) { Style::Objects } else { Style::Csv { is_exact: exact } };
        Ok((coordinator.stream(admission, operation, timeout_ms)?, Encoder { style, names: None, rows: 0 }))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Style {
    /// A line with the columns, an array for each row, and a line that says that there are no more.
    Reply,
    Objects,
    Csv {
        is_exact: bool,
    },
}

pub struct Encoder {
    style: Style,
    names: Option<Vec<String>>,
    rows: u64,
}

struct Object<'a>(&'a [String], &'a [Value]);

impl Serialize for Object<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut object = out.serialize_map(Some(self.0.len()))?;
        self.0.iter().zip(self.1).try_for_each(|(name, value)| object.serialize_entry(name, value))?;
        object.end()
    }
}

fn push_line(out: &mut Vec<u8>, line: &impl Serialize) -> Result<()> {
    serde_json::to_writer(&mut *out, line).map_err(|error| Code::Internal.error(error))?;
    out.push(b'\n');
    Ok(())
}

/// A spreadsheet may split at any of these, depending on its language.
fn push_cell(out: &mut Vec<u8>, text: &str, is_alone: bool) {
    if text.contains([',', ';', '\t', '"', '\r', '\n']) || (is_alone && text.is_empty()) {
        out.extend([b"\"", text.replace('"', "\"\"").as_bytes(), b"\""].concat());
    } else {
        out.extend_from_slice(text.as_bytes());
    }
}

fn cell(value: &Value, is_exact: bool) -> Cow<'_, str> {
    let protected = |text| if is_exact { escaped(text) } else { guarded(text) };
    match value {
        Value::Null => if is_exact { EXACT_NULL } else { "" }.into(),
        Value::Text(text) => protected(text),
        Value::Int(number) => number.to_string().into(),
        Value::Decimal(digits) => digits.into(),
        Value::Json(json) => json.get().into(),
        other => match other.to_param() {
            Param::Text(text) if matches!(other, Value::Bytes(_)) && !is_exact => guarded(&text).into_owned().into(),
            Param::Text(text) => text.to_string().into(),
            param => param.to_json().into(),
        },
    }
}

fn push_record(out: &mut Vec<u8>, row: &[Value], is_exact: bool) {
    for (position, value) in row.iter().enumerate() {
        out.extend((position > 0).then_some(b','));
        push_cell(out, &cell(value, is_exact), row.len() == 1);
    }
    out.push(b'\n');
}

impl Encoder {
    pub fn for_reply() -> Self {
        Self { style: Style::Reply, names: None, rows: 0 }
    }

    pub fn media_type(&self) -> &'static str {
        if matches!(self.style, Style::Csv { .. }) { "text/csv; charset=utf-8" } else { "application/x-ndjson" }
    }

    fn begin(&self, columns: &[String], out: &mut Vec<u8>) -> Result<()> {
        match self.style {
            Style::Reply => push_line(out, &serde_json::json!({ "columns": columns }))?,
            Style::Objects => {
                if let Some(twice) = (1..columns.len()).find(|index| columns[..*index].contains(&columns[*index])) {
                    return Err(Code::Unsupported
                        .error(format!("two columns are called `{}`; give one an alias", columns[twice])));
                }
            }
            Style::Csv { is_exact } => {
                // Without the mark, Excel does not read UTF-8.
                out.extend_from_slice(if is_exact { "" } else { "\u{feff}" }.as_bytes());
                push_record(out, &Vec::from_iter(columns.iter().cloned().map(Value::Text)), is_exact);
            }
        }
        Ok(())
    }

    pub fn encode(&mut self, Rows { columns, rows }: Rows) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        if self.names.is_none() {
            self.begin(&columns, &mut out)?;
        }
        let names = self.names.get_or_insert(columns);
        for row in &rows {
            match self.style {
                Style::Reply => push_line(&mut out, row)?,
                Style::Objects => push_line(&mut out, &Object(names, row))?,
                Style::Csv { is_exact } => push_record(&mut out, row, is_exact),
            }
        }
        self.rows += rows.len() as u64;
        Ok(out)
    }

    pub fn end(&self) -> Vec<u8> {
        if self.style == Style::Reply {
            format!("{{\"done\":true,\"rows\":{}}}\n", self.rows).into()
        } else {
            Vec::new()
        }
    }
}
