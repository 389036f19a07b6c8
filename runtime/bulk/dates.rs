//! Dates and times as people write them. Where day and month could be swapped, only a setting decides.

use super::settings::{DateOrder, flag};
use chrono::{Month, NaiveDate, NaiveDateTime, NaiveTime};

/// `2026-01-31`, perhaps with ` 13:45:00` or `T13:45:00Z`. Most files have nothing else, and chrono's parser is slow.
pub fn plain(text: &str) -> Option<NaiveDateTime> {
    let bytes = text.as_bytes();
    let number = |at: usize, length: usize| {
        bytes[at..at + length].iter().try_fold(0, |number, byte| Some(10 * number + char::from(*byte).to_digit(10)?))
    };
    let time = match bytes {
        [_, _, _, _, b'-', _, _, b'-', _, _] => NaiveTime::MIN,
        [_, _, _, _, b'-', _, _, b'-', _, _, b' ' | b'T', _, _, b':', _, _, b':', _, _, zone @ ..]
            if zone.is_empty() || zone == b"Z" =>
        {
            NaiveTime::from_hms_opt(number(11, 2)?, number(14, 2)?, number(17, 2)?)?
        }
        _ => return None,
    };
    Some(NaiveDate::from_ymd_opt(number(0, 4)? as i32, number(5, 2)?, number(8, 2)?)?.and_time(time))
}

/// Rewrites a time of day with two digits for the hour, and without AM or PM.
pub fn clock(text: &str) -> String {
    let twelve = ["%I:%M:%S%.f %p", "%I:%M %p"].iter().find_map(|form| NaiveTime::parse_from_str(text, form).ok());
    twelve.map_or_else(
        || if text.find(':') == Some(1) { format!("0{text}") } else { text.into() },
        |time| time.to_string(),
    )
}

fn date(text: &str, order: Option<DateOrder>, seen: &mut Option<DateOrder>) -> Result<Option<NaiveDate>, String> {
    let parts: Vec<_> = text.split(['/', '.', '-', ' ', ',']).filter(|part| !part.is_empty()).collect();
    let make = |year: &str, month: &str, day: &str| {
        let month = month.parse().ok().or_else(|| Some(month.parse::<Month>().ok()?.number_from_month()))?;
        NaiveDate::from_ymd_opt(year.parse().ok()?, month, day.parse().ok()?)
    };
    let (first, second, year) = match parts[..] {
        [year, month, day] if year.len() == 4 && day.len() <= 2 => return Ok(make(year, month, day)),
        [first, second, year] if year.len() == 4 => (first, second, year),
        [_, _, year] if year.len() == 2 => {
            return Err("has no year of four digits, so its century and order are unknown".into());
        }
        _ => return Ok(None),
    };
    let has_name = text.contains(char::is_alphabetic);
    match (order.filter(|_| !has_name), make(year, second, first), make(year, first, second)) {
        (Some(DateOrder::Dmy), date, _) | (Some(DateOrder::Mdy), _, date) => Ok(date),
        (None, Some(one), Some(other)) if one != other => {
            Err(format!("may be {one} or {other}; say which with {}", flag("date_order", "dmy or mdy")))
        }
        (None, one, other) if has_name || one == other => Ok(one.or(other)),
        (None, one, other) => {
            let shown = if one.is_some() { DateOrder::Dmy } else { DateOrder::Mdy };
            let swapped = || "has its day and month in another order than an earlier date has".to_owned();
            (*seen.get_or_insert(shown) == shown).then_some(one.or(other)).ok_or_else(swapped)
        }
    }
}

/// Rewrites a text to begin as RFC 3339 does, if it begins with a date. `seen` is the order that the file has shown so
/// far.
pub fn standard(text: &str, order: Option<DateOrder>, seen: &mut Option<DateOrder>) -> Result<Option<String>, String> {
    let hour = text.find(':').map(|colon| text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len());
    let (day, time) = text.split_at(hour.unwrap_or(text.len()));
    let day = date(day.trim_end_matches('T'), order, seen)?;
    Ok(day.map(|day| {
        if time.is_empty() { day.to_string() } else { format!("{day} {}", clock(time.trim_end_matches(" UTC"))) }
    }))
}

#[cfg(test)]
mod tests {
    use super::{DateOrder::*, *};

    #[test]
    fn a_date_is_read_one_way_or_refused() {
        for (text, order, expected) in [
            ("31/01/2026", None, Some("2026-01-31")),
            ("1/31/2026 1:05 PM", None, Some("2026-01-31 13:05:00")),
            ("02.02.2026 7:05", None, Some("2026-02-02 07:05")),
            ("01/02/2026", Some(Dmy), Some("2026-02-01")),
            ("01/02/2026", Some(Mdy), Some("2026-01-02")),
            ("2026/1/2", Some(Dmy), Some("2026-01-02")),
            ("Jan 5, 2026", Some(Dmy), Some("2026-01-05")),
            ("June 5, 2026", None, Some("2026-06-05")),
            ("05-MARCH-2026", None, Some("2026-03-05")),
            ("31/01/2026", Some(Mdy), None),
            ("46023", None, None),
        ] {
            assert_eq!(standard(text, order, &mut None).unwrap().as_deref(), expected, "{text}");
        }
        assert!(standard("01/02/2026", None, &mut None).unwrap_err().contains("may be 2026-02-01 or 2026-01-02"));
        assert!(standard("01/02/26", Some(Dmy), &mut None).unwrap_err().contains("four digits"));
    }
}
