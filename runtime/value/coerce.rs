//! Reads a parameter as a column's type, exactly or not at all.

use super::{ColumnType, Param, Value, time};
use crate::error::{Code, Result};
use base64::{Engine, prelude::BASE64_STANDARD};
use bigdecimal::{BigDecimal, ToPrimitive, Zero};
use serde_json::value::RawValue;

/// PostgreSQL's widest NUMERIC has this many characters.
const MAX_NUMBER_LENGTH: usize = 131_072 + 16_383 + 2;
/// Covers every float, and keeps a few bytes of input from becoming megabytes of zeros.
const MAX_EXPONENT: u32 = 1000;

pub fn exact_number(text: &str) -> Option<BigDecimal> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let plain = unsigned.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    let bounded = text.len() <= MAX_NUMBER_LENGTH && exponent.parse::<i32>().ok()?.unsigned_abs() <= MAX_EXPONENT;
    (plain && bounded).then(|| text.parse().ok()).flatten()
}

fn integer(text: &str) -> Option<i128> {
    text.parse().ok().or_else(|| exact_number(text).filter(BigDecimal::is_integer)?.to_i128())
}

fn special_float(text: &str) -> Option<f64> {
    ["NaN", "Infinity", "-Infinity"].contains(&text).then(|| text.parse().ok()).flatten()
}

fn float(text: &str, single: bool) -> Option<f64> {
    if let Some(special) = special_float(text) {
        return Some(special);
    }
    let zero = exact_number(text)?.is_zero();
    let double = text.parse::<f64>().ok().filter(|double| double.is_finite() && (*double == 0.0) == zero)?;
    if !single {
        return Some(double);
    }
    let narrow = double as f32;
    let same = f64::from(narrow) == double || narrow.to_string().parse() == Ok(double);
    same.then_some(narrow.into())
}

fn decimal(text: &str, size: Option<(i64, i64)>) -> Option<String> {
    if special_float(text).is_some() {
        return Some(text.to_owned());
    }
    let number = exact_number(text)?;
    if let Some((precision, scale)) = size.filter(|_| !number.is_zero()) {
        let shortest = number.normalized();
        let after = shortest.fractional_digit_count();
        if after > scale || shortest.digits() as i64 - after > precision - scale {
            return None;
        }
    }
    Some(number.to_plain_string())
}

fn keeps(micros: i64, digits: u32) -> bool {
    micros % 10_i64.pow(6 - digits) == 0
}

impl ColumnType {
    pub fn coerce(self, param: &Param) -> Result<Value> {
        let unfit = || Code::InvalidValue.error(format!("{param} is not {self}")).with_sqlstate(self.sqlstate(param));
        self.read(param).ok_or_else(unfit)
    }

    /// Says why a parameter does not fit, in PostgreSQL's terms.
    fn sqlstate(self, param: &Param) -> &'static [u8; 5] {
        let (Param::Number(text) | Param::Text(text)) = param else { return b"22P02" };
        match self {
            Self::Text(Some(_)) => b"22001",
            Self::Int { .. } if exact_number(text).is_some_and(|number| number.is_integer()) => b"22003",
            Self::Decimal(_) | Self::Float { .. } if exact_number(text).is_some() => b"22003",
            Self::Date | Self::Time(_) | Self::Timestamp(..) => b"22007",
            _ => b"22P02",
        }
    }

    fn read(self, param: &Param) -> Option<Value> {
        use Param::{Bool, Json, Null, Number, Text};
        Some(match (self, param) {
            (_, Null) => Value::Null,
            (Self::Json, param) => Value::Json(RawValue::from_string(param.to_json()).ok()?),
            (Self::Bool | Self::Other, Bool(flag)) => Value::Bool(*flag),
            (Self::Bool, Number(text) | Text(text)) => Value::Bool(match &**text {
                "true" | "1" => true,
                "false" | "0" => false,
                _ => return None,
            }),
            (Self::Int { bits, signed }, Number(text) | Text(text)) => {
                let range = if signed { -(1 << (bits - 1))..1 << (bits - 1) } else { 0..1 << bits };
                Value::Int(integer(text).filter(|number| range.contains(number))?)
            }
            (Self::Decimal(size), Number(text) | Text(text)) => Value::Decimal(decimal(text, size)?),
            (Self::Float { single }, Number(text) | Text(text)) => Value::Float(float(text, single)?),
            (Self::Text(Some(most)), Number(text) | Text(text)) if text.chars().count() > most => return None,
            (Self::Text(_), Number(text) | Text(text)) | (Self::Other, Text(text) | Json(text)) => {
                Value::Text(text.to_string())
            }
            (Self::Bytes, Text(text)) => Value::Bytes(BASE64_STANDARD.decode(&**text).ok()?),
            (Self::Uuid, Text(text)) => Value::Uuid(text.parse().ok()?),
            (Self::Date, Text(text)) => Value::Date(time::parse_date(text)?),
            (Self::Time(digits), Text(text)) => Value::Time(time::parse_time(text).filter(|at| keeps(*at, digits))?),
            (Self::Timestamp(digits, zone), Text(text)) => Value::Timestamp(
                time::parse_timestamp(text).filter(|at| keeps(at.and_utc().timestamp_micros(), digits))?,
                zone,
            ),
            (Self::Other, Number(text)) => match text.parse::<i64>() {
                Ok(number) => Value::Int(number.into()),
                Err(_) if text.contains(['e', 'E']) => Value::Float(float(text, false)?),
                Err(_) => Value::Decimal(decimal(text, None)?),
            },
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(declared: &str, json: &str) -> Option<String> {
        let value = ColumnType::parse(declared).read(&serde_json::from_str(json).unwrap())?;
        Some(serde_json::to_string(&value).unwrap())
    }

    #[test]
    fn a_value_that_fits_is_kept_exactly() {
        for (declared, json, expected) in [
            ("bigint", "-9223372036854775808", "-9223372036854775808"),
            ("bigint(20) unsigned", "18446744073709551615", "18446744073709551615"),
            ("int", r#""7""#, "7"),
            ("int", "70e-1", "7"),
            ("numeric(5,2)", "999.990", r#""999.990""#),
            ("numeric(2,2)", "0", r#""0""#),
            ("numeric", "0.10000000000000000000001", r#""0.10000000000000000000001""#),
            ("double", "5e-324", "5e-324"),
            ("varchar(2)", r#""éé""#, r#""éé""#),
            ("uuid", r#""0A0A0A0A0A0A0A0A0A0A0A0A0A0A0A0A""#, r#""0a0a0a0a-0a0a-0a0a-0a0a-0a0a0a0a0a0a""#),
            ("timestamp", r#""2026-01-01T01:00:00.5+02:00""#, r#""2025-12-31T23:00:00.500Z""#),
            ("timestamp", r#""2026-01-01 01:00:00+02""#, r#""2025-12-31T23:00:00Z""#),
            ("datetime(0)", r#""2026-01-01""#, r#""2026-01-01T00:00:00Z""#),
            ("time", r#""-838:59:59.000001""#, r#""-838:59:59.000001""#),
            ("json", r#""text""#, r#""text""#),
        ] {
            assert_eq!(read(declared, json).as_deref(), Some(expected), "{json} as {declared}");
        }
    }

    #[test]
    fn a_value_that_would_change_is_refused() {
        for (declared, json) in [
            ("bigint", "9223372036854775808"),
            ("int unsigned", "-1"),
            ("int", "1.5"),
            ("int", r#""1_0""#),
            ("int", r#""""#),
            ("int", "true"),
            ("numeric", "1e999999999"),
            ("numeric", r#"".""#),
            ("numeric(5,2)", "1.005"),
            ("numeric(5,2)", "1000"),
            ("double", "1e400"),
            ("double", "1e-400"),
            ("varchar(2)", r#""ab ""#),
            ("text", "{}"),
            ("blob", r#""not base64""#),
            ("date", r#""2026-02-30""#),
            ("date", r#""26-01-02""#),
            ("date", r#""2026-01-02T03:00:00Z""#),
            ("datetime(0)", r#""2026-01-01T00:00:00.5Z""#),
            ("timestamp", r#""2026-01-01T00:00:00.0000000001Z""#),
            ("timestamp", r#""2016-12-31T23:59:60Z""#),
        ] {
            assert_eq!(read(declared, json), None, "{json} as {declared}");
        }
        assert_eq!(float("16777217", true), None);
    }
}
