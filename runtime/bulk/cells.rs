//! Reads one cell as its column's type, exactly or not at all.

use super::settings::{DateOrder, DecimalMark, Settings, flag};
use super::spreadsheet::{EXACT_NULL, unescaped, unguarded};
use super::{dates, numbers};
use crate::error::{Code, Result, excerpt};
use crate::shards::Column;
use crate::value::{ColumnType, Param, Value};

/// A column that the file has values for.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub column: &'a Column,
    /// The type to read cells as. For a shard key it may be stricter than the column's own type.
    pub column_type: ColumnType,
}

pub struct Cells {
    is_exact: bool,
    null: Option<String>,
    date_order: Option<DateOrder>,
    seen_order: Option<DateOrder>,
    decimal: Option<DecimalMark>,
    /// The file may use decimal commas. A file that does has another delimiter than the comma.
    pub may_be_european: bool,
    pub guards_removed: u64,
}

impl Field<'_> {
    fn coerce(&self, param: &Param) -> Result<Value> {
        if self.column_type == self.column.column_type {
            self.column.read(param)
        } else {
            self.column_type.coerce(param)
        }
    }
}

/// Most cells have nothing to trim, which one look at each end shows.
pub fn trimmed(text: &str) -> &str {
    let is_solid = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_graphic);
    if is_solid(text.as_bytes().first()) && is_solid(text.as_bytes().last()) { text } else { text.trim() }
}

/// Says whether the text is a plain decimal number that clearly fits the size.
fn fits(text: &str, size: Option<(i64, i64)>) -> bool {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let (digits, scale) = size.unwrap_or((60, 30));
    (1..=digits - scale).contains(&(whole.len() as i64))
        && fraction.len() as i64 <= scale
        && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit())
}

impl Cells {
    pub fn new(settings: &Settings) -> Self {
        let Settings { exact, date_order, .. } = *settings;
        let (null, decimal) = if exact {
            (Some(EXACT_NULL.into()), Some(DecimalMark::Point))
        } else {
            (settings.null.clone(), settings.decimal)
        };
        Self { is_exact: exact, null, date_order, seen_order: None, decimal, may_be_european: false, guards_removed: 0 }
    }

    /// Reads a cell of a CSV file.
    pub fn read(&mut self, field: &Field, cell: &str) -> Result<Value> {
        if self.null.as_deref() == Some(cell) {
            return Ok(Value::Null);
        }
        if cell == EXACT_NULL {
            let flags = format!("give --exact or {}", flag("null", "TEXT"));
            return Err(Code::InvalidValue.error(format!("`{cell}` may be NULL or text; {flags}")));
        }
        let text = if self.is_exact { unescaped(cell) } else { unguarded(cell) };
        self.guards_removed += u64::from(!self.is_exact && text.len() < cell.len());
        let keeps_empty = self.null.is_some() || !field.column.nullable;
        match field.column_type {
            ColumnType::Text(_) | ColumnType::Bytes | ColumnType::Other if text.is_empty() && !keeps_empty => {
                Ok(Value::Null)
            }
            ColumnType::Text(most) if most.is_none_or(|most| text.len() <= most) => Ok(Value::Text(text.into())),
            ColumnType::Other if text.starts_with('[') && field.column.element.is_some() => {
                field.coerce(&serde_json::from_str(text).unwrap_or_else(|_| Param::text(text)))
            }
            ColumnType::Text(_) | ColumnType::Bytes | ColumnType::Other => field.coerce(&Param::text(text)),
            _ if trimmed(text).is_empty() => Ok(Value::Null),
            ColumnType::Json => serde_json::from_str(text)
                .map(Value::Json)
                .map_err(|_| Code::InvalidValue.error(format!("`{}` is not JSON", excerpt(text)))),
            _ => self.typed(field, trimmed(text)),
        }
    }

    /// Reads a value of a JSON row, where a string may still hold a date or a number as people write them.
    pub fn read_param(&mut self, field: &Field, param: &Param) -> Result<Value> {
        match (field.coerce(param), param) {
            (Ok(_), Param::Text(text)) if self.decimal == Some(DecimalMark::Comma) => self.typed(field, text),
            (Err(_), Param::Text(text)) => self.typed(field, text),
            (read, _) => read,
        }
    }

    fn typed(&mut self, field: &Field, text: &str) -> Result<Value> {
        let unclear = |problem: String| Code::InvalidValue.error(format!("`{}` {problem}", excerpt(text)));
        let standard = match field.column_type {
            ColumnType::Int { bits, signed } => {
                if let Ok(number) = text.parse::<i64>()
                    && if signed { matches!(number >> (bits - 1), 0 | -1) } else { number >> (bits - 1) == 0 }
                {
                    return Ok(Value::Int(number.into()));
                }
                numbers::plain(text, self.decimal, true).map_err(unclear)?
            }
            ColumnType::Decimal(size)
                if !self.may_be_european && self.decimal != Some(DecimalMark::Comma) && fits(text, size) =>
            {
                return Ok(Value::Decimal(text.into()));
            }
            ColumnType::Decimal(size) => {
                match numbers::plain(text, self.decimal, self.may_be_european).map_err(unclear)? {
                    digits if fits(&digits, size) => return Ok(Value::Decimal(digits.into_owned())),
                    other => other,
                }
            }
            ColumnType::Float { .. } => numbers::plain(text, self.decimal, self.may_be_european).map_err(unclear)?,
            ColumnType::Bool => match text.to_lowercase().as_str() {
                "true" | "t" | "yes" | "y" => "true".into(),
                "false" | "f" | "no" | "n" => "false".into(),
                _ => text.into(),
            },
            ColumnType::Date | ColumnType::Timestamp(..) => match (dates::plain(text), field.column_type) {
                (Some(instant), ColumnType::Timestamp(_, zone)) => return Ok(Value::Timestamp(instant, zone)),
                (Some(instant), _) if instant.time() == chrono::NaiveTime::MIN => {
                    return Ok(Value::Date(instant.date()));
                }
                _ if let Ok(value) = field.coerce(&Param::text(text)) => return Ok(value),
                _ => dates::standard(text, self.date_order, &mut self.seen_order)
                    .map_err(unclear)?
                    .map_or(text.into(), Into::into),
            },
            ColumnType::Time(_) => dates::clock(text).into(),
            _ => text.into(),
        };
        field.coerce(&Param::text(standard)).map_err(|error| match text.to_lowercase().as_str() {
            "null" | "n/a" | "na" | "none" | "nil" | "-" | "#n/a" => {
                Code::InvalidValue.error(format!("{error}; if it stands for no value, give {}", flag("null", text)))
            }
            _ => error,
        })
    }
}
