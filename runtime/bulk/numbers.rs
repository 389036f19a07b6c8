//! Numbers as people write them. Where a mark could be read in two ways, only a setting decides.

use super::settings::{DecimalMark, flag};
use std::borrow::Cow;

/// These characters are only ever thousands separators.
const GAPS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Says whether the digits are grouped in thousands, as in `1.234` but not in `0.234` or `1234.567`.
fn is_grouped(text: &str, is_mark: impl Fn(char) -> bool) -> bool {
    let mut groups = text.split(is_mark);
    let first = groups.next().unwrap_or_default();
    let (lead, rest) = ((1..=3).contains(&first.len()) && !first.starts_with('0'), groups.collect::<Vec<_>>());
    lead && is_digits(first) && !rest.is_empty() && rest.iter().all(|group| group.len() == 3 && is_digits(group))
}

fn read_with(unsigned: &str, decimal: char, thousands: char) -> Option<String> {
    let (whole, fraction) = unsigned.split_once(decimal).map_or((unsigned, None), |(whole, rest)| (whole, Some(rest)));
    let is_mark = |c| c == thousands || GAPS.contains(&c);
    let is_whole = !whole.contains(is_mark) || is_grouped(whole, is_mark);
    (is_whole && !fraction.is_some_and(|fraction| fraction.contains(['.', ','])))
        .then(|| whole.replace(is_mark, "") + &fraction.map(|fraction| format!(".{fraction}")).unwrap_or_default())
}

/// Says whether a number is as a spreadsheet shows one of twelve digits or more, such as `1.23457E+15`, with its last digits
/// gone.
pub fn is_rounded(text: &str) -> bool {
    let Some((mantissa, exponent)) = text.split_once("E+") else { return false };
    exponent
        .parse()
        .is_ok_and(|exponent: usize| exponent >= 11 && mantissa.bytes().filter(u8::is_ascii_digit).count() <= exponent)
}

/// Rewrites a number with a decimal point and no other marks. Text that is no number comes back as it is.
/// `doubts_point` says that `1.234` may well be over a thousand here.
pub fn plain(text: &str, mark: Option<DecimalMark>, doubts_point: bool) -> Result<Cow<'_, str>, String> {
    let unsigned = text.strip_prefix(['-', '+', '−']).unwrap_or(text);
    let is_suspect = |text: &str| doubts_point && is_grouped(text, |c| c == '.');
    if text.is_ascii()
        && !unsigned.contains([',', ' ', '\''])
        && mark != Some(DecimalMark::Comma)
        && (mark.is_some() || !is_suspect(unsigned))
    {
        return Ok(text.into());
    }
    let (with_point, with_comma) = (read_with(unsigned, '.', ','), read_with(unsigned, ',', '.'));
    let is_numeric = unsigned.chars().all(|c| c.is_ascii_digit() || ".,eE+-".contains(c) || GAPS.contains(&c));
    let read = match (mark, with_point, with_comma) {
        _ if !is_numeric => return Ok(text.into()),
        (Some(DecimalMark::Point), read, _) | (Some(DecimalMark::Comma), _, read) => read,
        (None, Some(point), Some(comma)) if point != comma => {
            return Err(format!("may be {point} or {comma}; say which with {}", flag("decimal", "point or comma")));
        }
        (None, None, Some(_)) => {
            return Err(format!("seems to have a decimal comma; if so, give {}", flag("decimal", "comma")));
        }
        (None, point, _) => point,
    };
    let sign = if text.starts_with(['-', '−']) { "-" } else { "" };
    let misplaced = || {
        format!("is not a number with a decimal {}", if mark == Some(DecimalMark::Comma) { "comma" } else { "point" })
    };
    read.map(|digits| format!("{sign}{digits}").into()).ok_or_else(misplaced)
}

#[cfg(test)]
mod tests {
    use super::{DecimalMark::*, *};

    #[test]
    fn a_mark_is_read_one_way_or_refused() {
        for (text, mark, doubts_point, expected) in [
            ("1.234", None, false, Ok("1.234")),
            ("0.234", None, true, Ok("0.234")),
            ("1234.567", None, true, Ok("1234.567")),
            ("-1,234.50", None, false, Ok("-1234.50")),
            ("1,234,567", None, false, Ok("1234567")),
            ("−1\u{a0}234.5", None, false, Ok("-1234.5")),
            ("1.234,5", Some(Comma), false, Ok("1234.5")),
            ("1.234", Some(Comma), false, Ok("1234")),
            ("1,234", Some(Point), true, Ok("1234")),
            ("1,5E+3", Some(Comma), true, Ok("1.5E+3")),
            ("1.234", None, true, Err("may be 1.234 or 1234")),
            ("1,234", None, false, Err("may be 1234 or 1.234")),
            ("12,50", None, false, Err("--decimal comma")),
            ("12.50", Some(Comma), false, Err("decimal comma")),
            ("12,50", Some(Point), false, Err("decimal point")),
            ("1 2", None, false, Err("not a number")),
        ] {
            match (plain(text, mark, doubts_point), expected) {
                (Ok(read), Ok(expected)) => assert_eq!(read, expected, "{text}"),
                (Err(problem), Err(expected)) => assert!(problem.contains(expected), "{text}: {problem}"),
                (read, _) => panic!("{text}: {read:?}"),
            }
        }
    }
}
