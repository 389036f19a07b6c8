//! Text forms of dates and times. A time without a zone is in UTC, and nothing is finer than a microsecond.

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Timelike};

pub const SECOND: i64 = 1_000_000;

/// chrono also reads `21-1-2` as the year 21, where the engines read 2021.
fn starts_with_full_date(text: &str) -> bool {
    matches!(text.as_bytes(), [year @ .., b'-', _, _, b'-', _, _] if year.len() == 4 && year.iter().all(u8::is_ascii_digit))
}

/// chrono drops digits after the ninth.
fn fits_microseconds(text: &str) -> bool {
    let fraction = text.split_once('.').map_or("", |(_, fraction)| fraction);
    fraction.bytes().take_while(u8::is_ascii_digit).skip(6).all(|digit| digit == b'0')
}

pub fn parse_timestamp(text: &str) -> Option<NaiveDateTime> {
    if !text.get(..10).is_some_and(starts_with_full_date) || !fits_microseconds(text) {
        return None;
    }
    let text = text.replacen(' ', "T", 1);
    let instant = DateTime::parse_from_rfc3339(&text)
        .or_else(|_| DateTime::parse_from_str(&text, "%Y-%m-%dT%H:%M:%S%.f%#z"))
        .map(|instant| instant.naive_utc())
        .or_else(|_| text.parse::<NaiveDateTime>())
        .or_else(|_| NaiveDateTime::parse_from_str(&text, "%Y-%m-%dT%H:%M"))
        .or_else(|_| text.parse::<NaiveDate>().map(|date| date.and_time(NaiveTime::MIN)))
        .ok()?;
    let leap_second = instant.nanosecond() >= 1_000_000_000;
    (!leap_second).then_some(instant)
}

pub fn parse_date(text: &str) -> Option<NaiveDate> {
    parse_timestamp(text).filter(|instant| instant.time() == NaiveTime::MIN).map(|instant| instant.date())
}

/// `[-]H:MM[:SS[.ffffff]]`, in microseconds. The engine checks the range of the hours.
pub fn parse_time(text: &str) -> Option<i64> {
    let (sign, unsigned) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let (hours, rest) = unsigned.split_once(':').filter(|_| fits_microseconds(text))?;
    let rest: NaiveTime =
        format!("00:{rest}").parse().ok().filter(|time: &NaiveTime| time.nanosecond() < 1_000_000_000)?;
    Some(sign * (i64::from(hours.parse::<u16>().ok()?) * 3600 * SECOND + (rest - NaiveTime::MIN).num_microseconds()?))
}

pub fn format_time(micros: i64) -> String {
    let sign = if micros < 0 { "-" } else { "" };
    let (seconds, fraction) = ((micros / SECOND).abs(), (micros % SECOND).abs());
    let whole = format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    match fraction {
        0 => whole,
        _ if fraction % 1000 == 0 => format!("{whole}.{:03}", fraction / 1000),
        _ => format!("{whole}.{fraction:06}"),
    }
}

/// Says whether a timestamp's text ends in an offset other than zero.
pub fn has_offset(text: &str) -> bool {
    let offset = text.get(10..).and_then(|clock| clock.rsplit_once(['+', '-']));
    offset.is_some_and(|(_, offset)| offset.contains(|digit| ('1'..='9').contains(&digit)))
}
