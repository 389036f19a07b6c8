//! Writes a streamed result as a file, or as the lines of a streamed reply.

use crate::bulk::{EXACT_NULL, Export, Format, escaped, guarded};
use crate::error::{Code, Result};
use crate::shards::{Rows, column_names, column_types};
use crate::value::{Param, TypeName, Value};
use serde::ser::{Serialize, SerializeMap, Serializer};
use std::borrow::Cow;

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

/// Writes a CSV cell. It is quoted if it has any character at which a spreadsheet may split, which depends on its
/// language. An empty cell is quoted if it `must_show`.
fn push_cell(out: &mut Vec<u8>, text: &str, must_show: bool) {
    if text.contains([',', ';', '\t', '"', '\r', '\n']) || (must_show && text.is_empty()) {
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
        push_cell(out, &cell(value, is_exact), row.len() == 1 || !(is_exact || matches!(value, Value::Null)));
    }
    out.push(b'\n');
}

impl Encoder {
    pub fn for_reply() -> Self {
        Self { style: Style::Reply, names: None, rows: 0 }
    }

    pub fn for_export(export: &Export) -> Self {
        let is_ndjson = export.format == Some(Format::Ndjson);
        Self {
            style: if is_ndjson { Style::Objects } else { Style::Csv { is_exact: export.exact } },
            names: None,
            rows: 0,
        }
    }

    pub fn media_type(&self) -> &'static str {
        if matches!(self.style, Style::Csv { .. }) { "text/csv; charset=utf-8" } else { "application/x-ndjson" }
    }

    fn begin(&self, first: &Rows, out: &mut Vec<u8>) -> Result<()> {
        let columns = column_names(&first.columns);
        match self.style {
            Style::Reply => {
                let types = column_types(&first.columns, &first.rows);
                let types = Vec::from_iter(types.iter().map(TypeName::as_str));
                push_line(out, &serde_json::json!({ "columns": columns, "types": types }))?
            }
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

    pub fn encode(&mut self, part: Rows) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        if self.names.is_none() {
            self.begin(&part, &mut out)?;
        }
        let (names, rows) = (self.names.get_or_insert_with(|| column_names(&part.columns)), part.rows);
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
