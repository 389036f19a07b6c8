//! Text forms of keys. These decide where rows live, so they must never change.

use crate::Value;
pub use crate::fold::fold;

/// The bytes that stand for a value: a folded string, a number's digits, or the bytes themselves.
pub fn identity(value: &Value) -> Vec<u8> {
    match value {
        Value::Boolean(flag) => flag.to_string().into(),
        Value::Integer(number) | Value::Timestamp(number) => number.to_string().into(),
        Value::Date(days) => days.to_string().into(),
        Value::Decimal(text) | Value::Uuid(text) => text.clone().into(),
        Value::Text(text) => fold(text).into(),
        Value::Bytes(bytes) => bytes.clone(),
    }
}
