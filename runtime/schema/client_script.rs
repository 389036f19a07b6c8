//! Splits a script for MySQL's command-line client, such as `mysqldump` writes.
//!
//! Such a script has its own delimiters, strings with backslashes, and comments that the server runs. Its statements go to the
//! server as they stand. Only to learn what each is about, a copy is made of it that the usual tokenizer can read.

use crate::error::{Code, Result};
use std::ops::Range;

/// No server has this version. MariaDB's dumps give it to a command for the client.
const NEVER: &str = "/*M!999999";

pub struct ClientScript {
    /// The text with each byte in its place, but with spaces for all that the server does not run, and for the marks around
    /// what it runs of a comment.
    pub plain: String,
    /// The bytes of each statement.
    pub statements: Vec<Range<usize>>,
}

pub fn is_one(text: &str) -> bool {
    text.contains("/*!") || text.contains("/*M!") || has_delimiters(text)
}

pub fn has_delimiters(text: &str) -> bool {
    text.lines().any(|line| delimiter_in(line).is_some())
}

fn delimiter_in(line: &str) -> Option<&str> {
    let mut words = line.split_whitespace();
    words.next().filter(|word| word.eq_ignore_ascii_case("delimiter"))?;
    words.next().filter(|mark| !mark.starts_with(char::is_alphabetic) && words.next().is_none())
}

/// Gives the length of the string or quoted name that some text starts with.
fn quoted(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    while *text.get(at)? != text[0] {
        at += 1 + usize::from(text[at] == b'\\' && text[0] != b'`');
    }
    Some(at + 1)
}

pub fn read(text: &str) -> Result<ClientScript> {
    let (mut plain, mut statements, mut delimiter) = (text.as_bytes().to_vec(), Vec::new(), ";");
    let (mut at, mut start, mut is_in_comment) = (0, None, false);
    while let Some(first) = text[at..].chars().next() {
        let rest = &text[at..];
        let line = || &rest[..rest.find('\n').unwrap_or(rest.len())];
        let unclosed = |what| {
            Code::InvalidSql.error(format!("line {}: {what} is not closed", text[..at].matches('\n').count() + 1))
        };
        // Each piece is given by its length, the part of it to blank, and whether it belongs to a statement.
        let (length, blank, is_run) = if let Some(mark) = start.is_none().then(|| delimiter_in(line())).flatten() {
            delimiter = mark;
            (line().len(), 0..line().len(), false)
        } else if rest.starts_with(delimiter) && !is_in_comment {
            statements.extend(start.take().map(|start| start..at));
            (delimiter.len(), if delimiter == ";" { 0..0 } else { 0..delimiter.len() }, false)
        } else if first == '#'
            || rest.strip_prefix("--").is_some_and(|after| after.is_empty() || after.starts_with(char::is_whitespace))
        {
            (line().len(), 0..line().len(), false)
        } else if let Some(after) =
            rest.strip_prefix("/*!").or(rest.strip_prefix("/*M!")).filter(|_| !rest.starts_with(NEVER))
        {
            let length = rest.len() - after.trim_start_matches(|c: char| c.is_ascii_digit()).len();
            is_in_comment = true;
            (length, 0..length, true)
        } else if let Some(comment) = rest.strip_prefix("/*") {
            let length = comment.find("*/").ok_or_else(|| unclosed("a comment"))? + 4;
            (length, 0..length, false)
        } else if rest.starts_with("*/") && std::mem::take(&mut is_in_comment) {
            (2, 0..2, true)
        } else if ['\'', '"', '`'].contains(&first) {
            let length = quoted(rest.as_bytes()).ok_or_else(|| unclosed("a quote"))?;
            (length, if first != '`' && rest[..length].contains('\\') { 1..length - 1 } else { 0..0 }, true)
        } else {
            // To the tokenizer, these would start an operator or a string of PostgreSQL's.
            (
                first.len_utf8(),
                0..usize::from(['@', '$'].contains(&first) && !text[..at].ends_with(char::is_alphanumeric)),
                !first.is_whitespace(),
            )
        };
        plain[at..][blank].iter_mut().filter(|byte| **byte != b'\n').for_each(|byte| *byte = b' ');
        start = start.or(is_run.then_some(at));
        at += length;
    }
    if is_in_comment {
        return Err(Code::InvalidSql.error("a comment is not closed"));
    }
    statements.extend(start.map(|start| start..text.len()));
    Ok(ClientScript { plain: String::from_utf8(plain).map_err(|error| Code::Internal.error(error))?, statements })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_ends_only_at_its_own_delimiter() {
        let text = "/*M!999999\\- sandbox */\n-- a; b\n/*!40101 SET a = 'é\\';' */;\nDELIMITER ;;\n\
                    /*!50003 CREATE*/ /*!50003 TRIGGER t BEGIN x; /* c */ END */;;\nDELIMITER ;\nDROP VIEW `a;b` # c;\n";
        let ClientScript { plain, statements } = read(text).unwrap();
        let words = |bytes: &Range<usize>| Vec::from_iter(plain[bytes.clone()].split_whitespace()).join(" ");
        assert_eq!(
            Vec::from_iter(statements.iter().map(words)),
            ["SET a = ' '", "CREATE TRIGGER t BEGIN x; END", "DROP VIEW `a;b`"]
        );
        assert_eq!(&text[statements[0].clone()], "/*!40101 SET a = 'é\\';' */");
        assert!(read("/*!40101 SET a = 'b */;").is_err_and(|error| error.message.contains("line 1: a quote")));
    }
}
