//! Half-open ranges of numbers, or of text in code point order.

use kit::{Bound, KeyRange, Placement, Strategy, Value, ranges::Ranges};
use std::cmp::Reverse;

/// The digit count of the whole part, then the digits: this sorts as the number does.
type Magnitude = (usize, String);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Number {
    Negative(Reverse<Magnitude>),
    NotNegative(Magnitude),
}

fn number(text: &str) -> Result<Number, String> {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    if whole.is_empty() || !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return Err(format!("`{text}` is not a plain number"));
    }
    let whole = whole.trim_start_matches('0');
    let digits = format!("{whole}{}", fraction.trim_end_matches('0'));
    Ok(if text.starts_with('-') && !digits.is_empty() {
        Number::Negative(Reverse((whole.len(), digits)))
    } else {
        Number::NotNegative((whole.len(), digits))
    })
}

/// The bounds read both ways, since only a key shows the column's type.
struct Range {
    numbers: Result<Ranges<Number>, String>,
    texts: Result<Ranges<String>, String>,
}

impl Range {
    fn numbers(&self) -> Result<&Ranges<Number>, String> {
        self.numbers.as_ref().map_err(|error| format!("the key is a number, but {error}"))
    }
}

fn key_number(value: &Value) -> Result<Number, String> {
    match value {
        Value::Integer(integer) => number(&integer.to_string()),
        Value::Decimal(text) => number(text),
        _ => Err("range needs a number, text or UUID key column; for dates use date-range".into()),
    }
}

impl Strategy for Range {
    fn new(placement: Placement) -> Result<Self, String> {
        use serde_json::Value as Json;
        let numbers = Ranges::new(&placement, |bound| match bound {
            Json::String(text) => number(&text),
            other => number(&other.to_string()),
        });
        let texts = Ranges::new(&placement, |bound| match bound {
            Json::String(text) => Ok(text),
            other => Err(format!("the bound {other} is not text")),
        });
        match (numbers, texts) {
            (Err(as_numbers), Err(as_texts)) => {
                Err(if as_numbers.ends_with("plain number") { as_texts } else { as_numbers })
            }
            (numbers, texts) => Ok(Self { numbers, texts }),
        }
    }

    fn route(&self, key: &[Value]) -> Result<Option<&str>, String> {
        match kit::single(key)? {
            Value::Text(text) | Value::Uuid(text) => {
                Ok(self.texts.as_ref().map_err(|error| format!("the key is text, but {error}"))?.route(text))
            }
            value => Ok(self.numbers()?.route(&key_number(value)?)),
        }
    }

    fn narrow(&self, range: &KeyRange) -> Result<Vec<String>, String> {
        let lower = range.lower.as_ref().map(|bound| key_number(&bound.value));
        let upper = range.upper.as_ref().map(|Bound { value, inclusive }| key_number(value).map(|at| (at, *inclusive)));
        Ok(self.numbers()?.narrow(lower.transpose()?, upper.transpose()?))
    }
}

kit::export_strategy!(Range);
