//! Backslash escapes, as `mariadb --batch`, `SELECT … INTO OUTFILE` and PostgreSQL's COPY write them.

/// Gives the text that a cell stands for, or `None` if it has a backslash that none of those would write.
pub fn resolved(cell: &str) -> Option<String> {
    let (mut text, mut rest) = (String::with_capacity(cell.len()), cell.chars());
    while let Some(next) = rest.next() {
        text.push(match (next == '\\').then(|| rest.next()) {
            None => next,
            Some(Some('\\')) => '\\',
            Some(Some('0')) => '\0',
            Some(Some('b')) => '\u{8}',
            Some(Some('f')) => '\u{c}',
            Some(Some('n')) => '\n',
            Some(Some('r')) => '\r',
            Some(Some('t')) => '\t',
            Some(Some('v')) => '\u{b}',
            Some(_) => return None,
        });
    }
    Some(text)
}
