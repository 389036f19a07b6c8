//! Keeps a spreadsheet from taking text for a formula, a number, a date or NULL, with a prefix that an import removes
//! again.

use std::borrow::Cow;

pub const EXACT_NULL: &str = "\\N";
const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

fn would_be_converted(text: &str) -> bool {
    let trimmed = text.trim();
    let is_formula =
        trimmed.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) || text.starts_with(['\t', '\r']);
    let is_unit = |word: &str| {
        let is_month = |month: &&str| word.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(month));
        ["", "e", "am", "pm"].iter().any(|unit| word.eq_ignore_ascii_case(unit))
            || (word.len() <= 9 && MONTHS.iter().any(is_month))
    };
    let is_figure =
        || trimmed.contains(|c: char| c.is_ascii_digit()) && trimmed.split(|c: char| !c.is_alphabetic()).all(is_unit);
    is_formula
        || is_figure()
        || text == EXACT_NULL
        || ["true", "false"].iter().any(|word| trimmed.eq_ignore_ascii_case(word))
}

/// Text that already looks guarded gets a guard too, so that taking one off is always right.
pub fn guarded(text: &str) -> Cow<'_, str> {
    if would_be_converted(text.trim_start_matches('\'')) { format!("'{text}").into() } else { text.into() }
}

pub fn unguarded(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| would_be_converted(rest.trim_start_matches('\''))).unwrap_or(text)
}

fn is_like_null(text: &str) -> bool {
    text.starts_with('\\') && text.trim_start_matches('\\') == "N"
}

/// In an exact file, the text `\N` is `\\N`.
pub fn escaped(text: &str) -> Cow<'_, str> {
    if is_like_null(text) { format!("\\{text}").into() } else { text.into() }
}

pub fn unescaped(text: &str) -> &str {
    if is_like_null(text) { &text[1..] } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_spreadsheet_would_convert_is_guarded_and_comes_back() {
        let converted = [
            "=1+1",
            " @SUM(A1)",
            "-2",
            "+49 30",
            "\tx",
            "007",
            "1-2",
            "1e5",
            "SEPT2",
            "12:30 pm",
            "TRUE",
            "\\N",
            "'=x",
        ];
        for (texts, is_guarded) in [(&converted[..], true), (&["", "Ada", "'tis", "a=b", "Route 66", "May"], false)] {
            for text in texts {
                assert_eq!(guarded(text) != *text, is_guarded, "{text}");
                assert_eq!(unguarded(&guarded(text)), *text);
            }
        }
    }
}
