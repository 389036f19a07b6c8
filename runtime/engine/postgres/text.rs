//! Values as PostgreSQL's input functions read them.

use crate::value::{Value, time};
use chrono::{Datelike, NaiveDate, Timelike};
use std::fmt::Write;

/// Far faster than the formatting machinery, which a bulk load would spend most of its time in.
fn push_digits(out: &mut String, mut number: u64, width: usize) {
    let (mut digits, mut start) = ([b'0'; 20], 20);
    while number > 0 {
        start -= 1;
        digits[start] += (number % 10) as u8;
        number /= 10;
    }
    out.extend(digits[start.min(20 - width)..].iter().map(|digit| char::from(*digit)));
}

/// Returns what must follow the time of day.
fn push_date(out: &mut String, date: NaiveDate) -> &'static str {
    let (is_common_era, year) = date.year_ce();
    push_digits(out, year.into(), 4);
    for part in [date.month(), date.day()] {
        out.push('-');
        push_digits(out, part.into(), 2);
    }
    if is_common_era { "" } else { " BC" }
}

/// Writes nothing for NULL.
pub fn push_input_text(out: &mut String, value: &Value) {
    match value {
        Value::Null => {}
        Value::Bool(flag) => out.push_str(if *flag { "true" } else { "false" }),
        Value::Int(number) => match u64::try_from(*number) {
            Ok(number) => push_digits(out, number, 1),
            Err(_) => _ = write!(out, "{number}"),
        },
        Value::Float(float) => _ = write!(out, "{float:?}"),
        Value::Decimal(text) | Value::Text(text) => out.push_str(text),
        Value::Bytes(bytes) => out.extend(["\\x", &hex::encode(bytes)]),
        Value::Uuid(uuid) => out.push_str(uuid.hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer())),
        Value::Date(date) => {
            let era = push_date(out, *date);
            out.push_str(era);
        }
        Value::Time(micros) => out.push_str(&time::format_time(*micros)),
        Value::Timestamp(instant, _) => {
            let era = push_date(out, instant.date());
            for (mark, part) in [(' ', instant.hour()), (':', instant.minute()), (':', instant.second())] {
                out.push(mark);
                push_digits(out, part.into(), 2);
            }
            if instant.nanosecond() > 0 {
                out.push('.');
                push_digits(out, (instant.nanosecond() / 1000).into(), 6);
            }
            out.push_str(era);
        }
        Value::Json(json) => out.push_str(json.get()),
        Value::Array(items) => {
            out.push('{');
            for (position, item) in items.iter().enumerate() {
                out.push_str(if position > 0 { "," } else { "" });
                match item {
                    Value::Null => out.push_str("NULL"),
                    Value::Array(_) => push_input_text(out, item),
                    _ => out.extend(["\"", &input_text(item).replace('\\', "\\\\").replace('"', "\\\""), "\""]),
                }
            }
            out.push('}');
        }
    }
}

pub fn input_text(value: &Value) -> String {
    let mut text = String::new();
    push_input_text(&mut text, value);
    text
}
