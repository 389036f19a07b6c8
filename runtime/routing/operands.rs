//! Reads a statement's operand as a key.

use crate::error::Result;
use crate::sql::Operand;
use crate::value::{ColumnType, Key, KeyKind, Param, time};

pub enum Reading {
    Key(Key),
    Null,
    /// Engines differ on what the operand means for this kind of key.
    Unclear,
}

/// What key an operand stands for.
pub fn read_key(operand: &Operand, params: &[Param], kind: KeyKind) -> Result<Reading> {
    let value = operand.value(params);
    let clear_literal = match (kind, value) {
        (_, Param::Null) => true,
        // PostgreSQL ignores the offset where the column has no zone.
        (KeyKind::Timestamp | KeyKind::Date, Param::Text(text)) => !time::has_offset(text),
        // MySQL compares text with a number as numbers, so that '07' = 7.
        (KeyKind::Text, Param::Number(_)) | (KeyKind::Boolean, Param::Text(_)) | (KeyKind::Bytes, _) => false,
        _ => true,
    };
    let keeps_value = |cast: ColumnType| {
        let same_kind = KeyKind::of(cast) == Some(kind) || (cast == ColumnType::Date && kind == KeyKind::Timestamp);
        same_kind && cast.coerce(value).is_ok()
    };
    if (operand.is_literal() && !clear_literal) || !operand.cast.is_none_or(keeps_value) {
        return Ok(Reading::Unclear);
    }
    Ok(kind.key(value)?.map_or(Reading::Null, Reading::Key))
}
