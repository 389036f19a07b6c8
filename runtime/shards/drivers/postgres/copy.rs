//! COPY, in binary where all the columns have plain types, which spares the server its parsing.

use super::binary::{EPOCH_DAYS, EPOCH_MICROS};
use super::connection::Postgres;
use super::errors::{classify, copied_row};
use super::numeric;
use crate::engine::{Engine, push_input_text};
use crate::error::{Code, Result};
use crate::shards::data::Load;
use crate::value::Value;

/// The server holds each message whole.
const PIECE_BYTES: usize = 64 << 10;
/// The header of a binary COPY, with no flags and no extension.
const BINARY_START: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";

#[derive(Clone, Copy, PartialEq)]
enum Plain {
    Bool,
    /// An integer of this many bytes.
    Int(usize),
    Double,
    Numeric,
    Text,
    Bytes,
    Uuid,
    Date,
    Timestamp,
}

impl Plain {
    fn of(sql_type: &str) -> Option<Self> {
        Some(match sql_type {
            "boolean" => Self::Bool,
            "smallint" => Self::Int(2),
            "integer" => Self::Int(4),
            "bigint" => Self::Int(8),
            "double precision" => Self::Double,
            "numeric" => Self::Numeric,
            "text" | "character varying" | "bpchar" => Self::Text,
            "bytea" => Self::Bytes,
            "uuid" => Self::Uuid,
            "date" => Self::Date,
            "timestamp without time zone" | "timestamp with time zone" => Self::Timestamp,
            _ => return None,
        })
    }

    /// `None` for a value that is not of this type, such as an infinite date.
    fn push(self, out: &mut Vec<u8>, value: &Value) -> Option<()> {
        let start = out.len();
        out.extend_from_slice(&(-1_i32).to_be_bytes());
        match (self, value) {
            (_, Value::Null) => return Some(()),
            (Self::Bool, Value::Bool(flag)) => out.push((*flag).into()),
            (Self::Int(2), Value::Int(number)) => out.extend_from_slice(&i16::try_from(*number).ok()?.to_be_bytes()),
            (Self::Int(4), Value::Int(number)) => out.extend_from_slice(&i32::try_from(*number).ok()?.to_be_bytes()),
            (Self::Int(8), Value::Int(number)) => out.extend_from_slice(&i64::try_from(*number).ok()?.to_be_bytes()),
            (Self::Double, Value::Float(float)) => out.extend_from_slice(&float.to_be_bytes()),
            (Self::Numeric, Value::Decimal(digits)) => numeric::push(out, digits)?,
            (Self::Text, Value::Text(text)) => out.extend_from_slice(text.as_bytes()),
            (Self::Bytes, Value::Bytes(bytes)) => out.extend_from_slice(bytes),
            (Self::Uuid, Value::Uuid(uuid)) => out.extend_from_slice(uuid.as_bytes()),
            (Self::Date, Value::Date(date)) => {
                out.extend_from_slice(&(date.to_epoch_days() - EPOCH_DAYS).to_be_bytes())
            }
            (Self::Timestamp, Value::Timestamp(at, _)) => {
                out.extend_from_slice(&(at.and_utc().timestamp_micros() - EPOCH_MICROS).to_be_bytes());
            }
            _ => return None,
        }
        let length = i32::try_from(out.len() - start - 4).ok()?;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
        Some(())
    }
}

fn binary(load: &Load, types: &[Plain]) -> Option<Vec<u8>> {
    let (mut out, width) = (Vec::with_capacity(16 * load.values.len()), i16::try_from(types.len()).ok()?);
    out.extend_from_slice(BINARY_START);
    for row in load.values.chunks(types.len()) {
        out.extend_from_slice(&width.to_be_bytes());
        types.iter().zip(row).try_for_each(|(plain, value)| plain.push(&mut out, value))?;
    }
    out.extend_from_slice(&(-1_i16).to_be_bytes());
    Some(out)
}

fn textual(load: &Load) -> Vec<u8> {
    let mut out = String::new();
    for row in load.values.chunks(load.columns.len()) {
        for value in row {
            let start = out.len();
            push_input_text(&mut out, value);
            if matches!(value, Value::Null) {
                out.push_str("\\N");
            } else if out.as_bytes()[start..].iter().any(|byte| matches!(byte, b'\\' | b'\t' | b'\n' | b'\r')) {
                let text = out.split_off(start);
                out.push_str(
                    &text.replace('\\', "\\\\").replace('\t', "\\t").replace('\n', "\\n").replace('\r', "\\r"),
                );
            }
            out.push('\t');
        }
        out.pop();
        out.push('\n');
    }
    out.into()
}

/// Whether the columns have these types now. The table's description may be seconds old, and bytes for another type of the
/// same size would be read as another value.
async fn has_types(session: &mut Postgres, load: &Load<'_>, types: &[Plain]) -> Result<bool> {
    let sql = "SELECT attname::text, format_type(CASE t.typtype WHEN 'd' THEN t.typbasetype ELSE t.oid END, -1) \
        FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = to_regclass(?) AND attnum > 0";
    let columns = session.own(sql, &[&load.name.quoted(Engine::Postgres)]).await?;
    let is_same = |(position, plain): (usize, &Plain)| {
        let spelling = load.column(position).map(|column| column.spelling.as_str());
        columns.iter().any(|row| row[0].as_text() == spelling && row[1].as_text().and_then(Plain::of) == Some(*plain))
    };
    Ok(types.iter().enumerate().all(is_same))
}

pub(super) async fn copy(session: &mut Postgres, load: &Load<'_>) -> Result<()> {
    let types: Option<Vec<_>> = (0..load.columns.len()).map(|at| Plain::of(&load.column(at)?.sql_type)).collect();
    let in_binary = types.as_ref().and_then(|types| binary(load, types));
    let types = types.filter(|_| in_binary.is_some());
    let (format, data) = in_binary.map_or_else(|| ("text", textual(load)), |data| ("binary", data));
    let statement = format!("COPY {} FROM STDIN (FORMAT {format})", load.target(Engine::Postgres));
    let mut copy = session.connection.copy_in_raw(&statement).await.map_err(classify)?;
    for piece in data.chunks(PIECE_BYTES) {
        copy.send(piece).await.map_err(classify)?;
    }
    let blame = |error| load.blame(copied_row(&error).map_or(0..load.len(), |row| row..row + 1), classify(error));
    Load::check_count(copy.finish().await.map_err(blame)?, load.len())?;
    // The types are checked only now, when COPY's lock keeps the table from changing.
    match types {
        Some(types) if !has_types(session, load, &types).await? => {
            Err(Code::Conflict.error("the table's columns have just changed"))
        }
        _ => Ok(()),
    }
}
