//! Splits a schema file into its statements, and those into the units that run together.

use super::client_script;
use super::ddl::{Ddl, Subject};
use super::reading::{self, keyword};
use crate::error::{Code, Error, Result, excerpt};
use crate::sql::Script;
use sqlparser::tokenizer::Token;
use std::ops::Range;

pub struct File {
    pub script: Script,
    pub statements: Vec<Ddl>,
    /// A program has written it from a database.
    pub is_dump: bool,
}

/// Passes over a command for psql, which ends with its line. Those that `pg_dump` writes only guard psql itself.
fn after_command(script: &Script, tokens: &[(usize, &Token)], position: usize) -> Result<usize> {
    let (line, name) =
        (script.line(tokens[position].0), tokens.get(position + 1).map_or("", |(index, _)| script.source(*index)));
    if !["restrict", "unrestrict"].contains(&name) {
        return Err(Code::Unsupported
            .error(format!("line {line}: `\\{}` is a command of psql, and no SQL; take it out", excerpt(name))));
    }
    Ok(position + tokens[position..].iter().take_while(|(index, _)| script.line(*index) == line).count())
}

/// Splits a script at semicolons, but not within parentheses, or within the `BEGIN … END` of a trigger or routine.
fn split(script: &Script) -> Result<Vec<Range<usize>>> {
    let tokens: Vec<_> = script.significant(script.all()).collect();
    let word = |position: usize| tokens.get(position).and_then(|(_, token)| keyword(token)).unwrap_or_default();
    let (mut statements, mut start, mut depth, mut has_body) = (Vec::new(), 0, 0_usize, None);
    let mut parentheses = 0_usize;
    for (position, (_, token)) in tokens.iter().enumerate().chain([(tokens.len(), &(0, &Token::EOF))]) {
        if position == start && **token == Token::Backslash {
            start = after_command(script, &tokens, position)?;
        }
        if position < start {
            continue;
        }
        let this = word(position);
        let is_column = position > 0 && *tokens[position - 1].1 == Token::Period;
        parentheses =
            (parentheses + usize::from(**token == Token::LParen)).saturating_sub(usize::from(**token == Token::RParen));
        match this.as_str() {
            "aggregate" if word(position + 1) == "function" => {}
            object if reading::is_object(object) && word(start) == "create" => {
                has_body.get_or_insert(["trigger", "function", "procedure", "event"].contains(&object));
            }
            _ if has_body != Some(true) || is_column => {}
            "begin" => depth += 1,
            "case" if word(position - 1) != "end" => depth += 1,
            "end" if !["if", "loop", "while", "repeat"].contains(&&*word(position + 1)) => {
                depth = depth.saturating_sub(1)
            }
            _ => {}
        }
        if (**token == Token::SemiColon && depth == 0 && parentheses == 0) || **token == Token::EOF {
            statements.extend((start < position).then(|| tokens[start].0..tokens[position - 1].0 + 1));
            (start, has_body) = (position + 1, None);
        }
    }
    Ok(statements)
}

impl File {
    /// With `runs_comments`, some of the file's shards would run what stands in a comment of MySQL's.
    pub fn read(text: &str, runs_comments: bool) -> Result<Self> {
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        let client = (runs_comments && client_script::is_one(text)).then(|| client_script::read(text)).transpose()?;
        let script = Script::new(client.as_ref().map_or(text, |client| &client.plain))?;
        let pieces = match &client {
            // Without a delimiter of its own, a body is known by its BEGIN and END.
            Some(client) if !client_script::has_delimiters(text) => {
                let around = |byte: usize| {
                    let position = client.statements.partition_point(|bytes| bytes.end <= byte);
                    client.statements.get(position).cloned().unwrap_or(byte..byte + 1)
                };
                let piece = |tokens: Range<usize>| {
                    let bytes = script.bytes(&tokens);
                    (tokens, Some(text[around(bytes.start).start..around(bytes.end - 1).end].trim_end().to_owned()))
                };
                split(&script)?.into_iter().map(piece).collect()
            }
            Some(client) => {
                let piece = |bytes: &Range<usize>| {
                    (script.trimmed(script.tokens_at(bytes)), Some(text[bytes.clone()].trim_end().to_owned()))
                };
                client.statements.iter().map(piece).filter(|(tokens, _)| !tokens.is_empty()).collect()
            }
            None => Vec::from_iter(split(&script)?.into_iter().map(|tokens| (tokens, None))),
        };
        let is_header = |line: &str| {
            ["-- PostgreSQL database dump", "-- MySQL dump", "-- MariaDB dump"]
                .iter()
                .any(|start| line.starts_with(start))
        };
        let (is_dump, mut schema, mut statements) = (text.lines().take(20).any(is_header), None, Vec::new());
        let mut lasting = None;
        for (tokens, verbatim) in pieces {
            let line = script.line(tokens.start);
            match reading::read(&script, tokens, verbatim, &mut schema) {
                // A dump of a shard has the runtime's own tables, which each shard makes for itself.
                Err(error) if error.code == Code::ReservedName && is_dump => {}
                statement => statements.push(statement.map_err(|error: Error| error.context(format!("line {line}")))?),
            }
            match statements.last().map(|statement| &statement.subject) {
                Some(Subject::Setting(Some(setting))) if setting.is_path() && !setting.is_local => {
                    lasting.clone_from(&schema)
                }
                Some(Subject::Commit) => schema.clone_from(&lasting),
                _ => {}
            }
        }
        if statements.is_empty() {
            return Err(Code::InvalidSql.error("there are no statements"));
        }
        Ok(Self { script, statements, is_dump })
    }

    /// Gives the positions of each statement that stands alone, and of the statements between each BEGIN and its COMMIT, with
    /// whether they are those.
    pub fn units(&self) -> Result<Vec<(Range<usize>, bool)>> {
        let (mut units, mut begun) = (Vec::new(), None);
        let refusal =
            |statement: &Ddl, problem: &str| Code::InvalidSql.error(format!("line {}: {problem}", statement.line));
        for (position, statement) in self.statements.iter().enumerate() {
            match (&statement.subject, begun) {
                (Subject::Begin, None) => begun = Some(position),
                (Subject::Begin, Some(_)) => {
                    return Err(refusal(statement, "the transaction before this BEGIN has no COMMIT"));
                }
                (Subject::Commit, None) => {
                    return Err(Code::ForbiddenStatement.error(refusal(statement, "this COMMIT has no BEGIN").message));
                }
                (Subject::Commit, Some(first)) => {
                    units.push((first + 1..position, true));
                    begun = None;
                }
                (_, None) => units.push((position..position + 1, false)),
                (_, Some(_)) if statement.concurrent => {
                    return Err(refusal(statement, "CONCURRENTLY cannot stand between BEGIN and COMMIT"));
                }
                (_, Some(_)) => {}
            }
        }
        begun.map_or(Ok(units), |first| Err(refusal(&self.statements[first], "this BEGIN has no COMMIT")))
    }
}
