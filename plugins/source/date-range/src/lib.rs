//! Half-open ranges of dates or instants, in UTC.

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};
use kit::{Bound, KeyRange, Placement, Strategy, Value, ranges::Ranges};

const DAY: i64 = 86_400_000_000;

/// Points are microseconds since 1970.
struct DateRange(Ranges<i64>);

fn parse_bound(text: String) -> Result<i64, String> {
    let instant = DateTime::parse_from_rfc3339(&text)
        .map(|instant| instant.naive_utc())
        .or_else(|_| text.replacen(' ', "T", 1).parse::<NaiveDateTime>())
        .or_else(|_| text.parse::<NaiveDate>().map(|date| date.and_time(NaiveTime::MIN)))
        .map_err(|_| format!("`{text}` is not a date such as 2026-01-31, or an RFC 3339 time"))?;
    Ok(instant.and_utc().timestamp_micros())
}

fn point(value: &Value) -> Result<i64, String> {
    match value {
        Value::Date(days) => Ok(i64::from(*days).saturating_mul(DAY)),
        Value::Timestamp(micros) => Ok(*micros),
        _ => Err("date-range needs a key column that is declared as a date or a timestamp".into()),
    }
}

impl Strategy for DateRange {
    fn new(placement: Placement) -> Result<Self, String> {
        Ranges::new(&placement, parse_bound).map(Self)
    }

    fn route(&self, key: &[Value]) -> Result<Option<&str>, String> {
        Ok(self.0.route(&point(kit::single(key)?)?))
    }

    fn narrow(&self, range: &KeyRange) -> Result<Vec<String>, String> {
        let lower = range.lower.as_ref().map(|bound| point(&bound.value));
        let upper = range.upper.as_ref().map(|Bound { value, inclusive }| point(value).map(|at| (at, *inclusive)));
        Ok(self.0.narrow(lower.transpose()?, upper.transpose()?))
    }
}

kit::export_strategy!(DateRange);
