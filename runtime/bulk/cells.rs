//! Reads one cell as its column's type, exactly or not at all.

use super::settings::{DateOrder, DecimalMark, Escapes, Settings, flag};
use super::spreadsheet::{EXACT_NULL, unescaped, unguarded};
use super::{dates, escapes, numbers};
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
    escapes: Option<Escapes>,
    /// A database's client may have written the file, which has tabs between its cells or only one column.
    pub may_have_escapes: bool,
    /// The file is taken for Windows-1252.
    pub is_guessed: bool,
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
        Self {
            is_exact: exact,
            null,
            date_order,
            seen_order: None,
            decimal,
            may_be_european: false,
            guards_removed: 0,
            escapes: settings.escapes,
            may_have_escapes: false,
            is_guessed: false,
        }
    }

    /// Refuses the `Ã©` that an `é` becomes if only a part of the file is UTF-8.
    fn check_guess(&self, cell: &str) -> Result<()> {
        if !self.is_guessed || cell.is_ascii() || str::from_utf8(&encoding_rs::WINDOWS_1252.encode(cell).0).is_err() {
            return Ok(());
        }
        let remedy = format!("save the file as UTF-8, or give {}", flag("encoding", "NAME"));
        Err(Code::InvalidValue.error(format!("the text is neither all UTF-8 nor all Windows-1252; {remedy}")))
    }

    /// Refuses a cell that means one thing if a database's client has written it, and another if not.
    fn check_clear(&self, cell: &str) -> Result<()> {
        let remedy = match cell {
            _ if self.is_exact || self.escapes == Some(Escapes::None) => return Ok(()),
            "NULL" if self.null.is_none() && (self.may_have_escapes || self.escapes.is_some()) => {
                format!("NULL or text; give {} or {}", flag("null", "NULL"), flag("escapes", "none"))
            }
            _ if self.may_have_escapes
                && self.escapes.is_none()
                && cell.contains('\\')
                && escapes::resolved(cell).is_some() =>
            {
                format!(
                    "escaped, as `mariadb --batch` writes it; say which with {}",
                    flag("escapes", "backslash or none")
                )
            }
            _ => return Ok(()),
        };
        Err(Code::InvalidValue.error(format!("`{}` may be {remedy}", excerpt(cell))))
    }

    fn read_escaped(&mut self, field: &Field, cell: &str) -> Result<Value> {
        let unknown = || Code::InvalidValue.error(format!("`{}` has a backslash that starts no escape", excerpt(cell)));
        let text = escapes::resolved(cell).ok_or_else(unknown)?;
        match (field.column_type, text.strip_prefix("0x").and_then(|digits| hex::decode(digits).ok())) {
            (ColumnType::Bytes, Some(bytes)) if bytes.is_empty() && field.column.nullable => Err(Code::InvalidValue
                .error("`0x` may be NULL or no bytes, as `mariadb --binary-as-hex` writes both; export it without that option")),
            (ColumnType::Bytes, Some(bytes)) => Ok(Value::Bytes(bytes)),
            // Unless it is told to write digits, MySQL's client writes the bytes themselves.
            (ColumnType::Bytes, None) if !text.starts_with("\\x") && self.is_guessed => {
                Ok(Value::Bytes(encoding_rs::WINDOWS_1252.encode(&text).0.into()))
            }
            (ColumnType::Bytes, None) if !text.starts_with("\\x") => Ok(Value::Bytes(text.into())),
            _ => self.read_text(field, &text, true),
        }
    }

    /// Reads a cell of a CSV file. As for PostgreSQL, an empty cell in quotes is never NULL where it can be text.
    pub fn read(&mut self, field: &Field, cell: &str, is_quoted: bool) -> Result<Value> {
        let has_escapes = self.escapes == Some(Escapes::Backslash);
        if (self.null.as_deref() == Some(cell) && !(is_quoted && cell.is_empty()))
            || (has_escapes && cell == EXACT_NULL)
        {
            return Ok(Value::Null);
        }
        if cell == EXACT_NULL {
            let flags = format!("give --exact or {}", flag("null", "TEXT"));
            return Err(Code::InvalidValue.error(format!("`{cell}` may be NULL or text; {flags}")));
        }
        self.check_guess(cell)?;
        if !is_quoted {
            self.check_clear(cell)?;
        }
        if has_escapes {
            return self.read_escaped(field, cell);
        }
        let text = if self.is_exact { unescaped(cell) } else { unguarded(cell) };
        self.guards_removed += u64::from(!self.is_exact && text.len() < cell.len());
        self.read_text(field, text, is_quoted || self.null.is_some() || !field.column.nullable)
    }

    fn read_text(&mut self, field: &Field, text: &str, keeps_empty: bool) -> Result<Value> {
        match field.column_type {
            ColumnType::Text(_) | ColumnType::Bytes | ColumnType::Other if text.is_empty() && !keeps_empty => {
                Ok(Value::Null)
            }
            ColumnType::Text(most) if most.is_none_or(|most| text.len() <= most) => Ok(Value::Text(text.into())),
            ColumnType::Other if text.starts_with('[') && field.column.element.is_some() => {
                field.coerce(&serde_json::from_str(text).unwrap_or_else(|_| Param::text(text)))
            }
            ColumnType::Bytes if let Some(digits) = text.strip_prefix("\\x") => hex::decode(digits)
                .map(Value::Bytes)
                .map_err(|_| Code::InvalidValue.error(format!("`{}` is not pairs of hexadecimal digits", excerpt(text)))),
            ColumnType::Bytes if !self.is_exact && text.strip_prefix("0x").is_some_and(|digits| hex::decode(digits).is_ok()) => {
                let remedy = format!("for digits, as `mariadb --binary-as-hex` writes them, give {}", flag("escapes", "backslash"));
                Err(Code::InvalidValue.error(format!("`{}` may be base64 or hexadecimal; {remedy}", excerpt(text))))
            }
            ColumnType::Text(_) | ColumnType::Bytes | ColumnType::Other => field.coerce(&Param::text(text)),
            _ if trimmed(text).is_empty() => Ok(Value::Null),
            ColumnType::Json => serde_json::from_str(text)
                .map(Value::Json)
                .map_err(|_| Code::InvalidValue.error(format!("`{}` is not JSON", excerpt(text)))),
            ColumnType::Int { .. } | ColumnType::Decimal(_) if numbers::is_rounded(trimmed(text)) => Err(Code::InvalidValue.error(format!(
                "`{}` seems to have been rounded by a spreadsheet; format its column as text there, and export all the digits",
                excerpt(text)
            ))),
            _ => self.typed(field, trimmed(text)),
        }
    }

    /// Reads a value of a JSON row, where a string may still hold a date or a number as people write them.
    pub fn read_param(&mut self, field: &Field, param: &Param) -> Result<Value> {
        if let Param::Text(text) = param {
            self.check_guess(text)?;
        }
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
