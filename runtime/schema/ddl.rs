//! Splits a schema file into statements, and finds what each is about. The engines' DDL differs too
//! much for one parser, and only the first few words matter here.

use super::alterations::Retyped;
use crate::error::{Code, Result, excerpt};
use crate::sql::{Script, TableName, check_name};
use sqlparser::tokenizer::Token;
use std::ops::Range;

pub struct Ddl {
    pub tokens: Range<usize>,
    pub subject: Subject,
    pub concurrent: bool,
    /// `CREATE OR REPLACE`, of anything but a table, which is safe to repeat.
    pub replaces: bool,
    /// It drops or replaces a table, or drops a column or a partition.
    pub removes_rows: bool,
    /// The columns that it drops or renames, and their new names, in lower case.
    pub moved_columns: Vec<String>,
    pub retyped: Vec<Retyped>,
    /// The clauses of an ALTER TABLE that add a column, each with the column's name in lower case.
    pub added: Vec<(String, Range<usize>)>,
}

pub enum Subject {
    CreateTable(TableName),
    DropTable(TableName),
    RenameTable(TableName, TableName),
    /// A table, or an index or trigger on it.
    Table(TableName),
    View,
    /// An index, trigger or view, named without its table.
    WhereItExists,
    /// A type, domain or extension.
    PostgresObject,
    /// A function, procedure, sequence or schema.
    ServerObject,
}

impl Subject {
    pub fn removes(&self, table: &TableName) -> bool {
        matches!(self, Self::DropTable(name) | Self::RenameTable(name, _) if name.to_string().eq_ignore_ascii_case(&table.to_string()))
    }
}

const OBJECTS: [&str; 11] =
    ["table", "index", "view", "trigger", "type", "domain", "extension", "function", "procedure", "sequence", "schema"];

/// The lower-case text of an unquoted word.
fn keyword(token: &Token) -> Option<String> {
    match token {
        Token::Word(word) if word.quote_style.is_none() => Some(word.value.to_lowercase()),
        _ => None,
    }
}

struct Words<'a> {
    tokens: Vec<&'a Token>,
    keywords: Vec<String>,
}

impl<'a> Words<'a> {
    fn new(script: &'a Script, range: Range<usize>) -> Self {
        let tokens: Vec<_> = script.significant(range).map(|(_, token)| token).collect();
        Self { keywords: tokens.iter().map(|token| keyword(token).unwrap_or_default()).collect(), tokens }
    }

    fn at(&self, index: usize) -> &str {
        self.keywords.get(index).map_or("", String::as_str)
    }

    fn find(&self, keyword: &str, from: usize) -> Option<usize> {
        (from..self.keywords.len()).find(|index| self.at(*index) == keyword)
    }

    /// The name that starts at `index` or after an `IF NOT EXISTS` there, and the index after it.
    fn name(&self, mut index: usize) -> Result<(TableName, usize)> {
        while ["if", "not", "exists", "only"].contains(&self.at(index)) {
            index += 1;
        }
        let mut parts = Vec::new();
        loop {
            let Some(Token::Word(word)) = self.tokens.get(index) else {
                return Err(Code::InvalidSql.error("a table's name is missing"));
            };
            parts.push((word.value.clone(), word.quote_style.is_some()));
            if self.tokens.get(index + 1) != Some(&&Token::Period) {
                return Ok((TableName(parts), index + 1));
            }
            index += 2;
        }
    }

    fn table(&self, object: usize) -> Result<Subject> {
        let (name, after) = self.name(object + 1)?;
        let renames = (after..self.tokens.len()).find(|index| {
            self.at(*index) == "rename"
                && (["to", "as"].contains(&self.at(index + 1)) || self.tokens.len() == index + 2)
        });
        Ok(match (self.at(0), renames) {
            ("create", _) if self.find("select", after).is_some() => {
                return Err(Code::Unsupported.error("CREATE TABLE … AS SELECT would not route its rows"));
            }
            // A child table lives with its parent.
            ("create", _) if (self.at(after), self.at(after + 1)) == ("partition", "of") => {
                Subject::Table(self.name(after + 2)?.0)
            }
            ("create", _) => match self.find("inherits", after) {
                Some(inherits) => Subject::Table(self.name(inherits + 2)?.0),
                None => Subject::CreateTable(name),
            },
            ("drop", _) if self.tokens.get(after) == Some(&&Token::Comma) => {
                return Err(Code::Unsupported.error("drop one table in each statement"));
            }
            ("drop", _) => Subject::DropTable(name),
            (_, Some(rename)) => Subject::RenameTable(name, self.name((rename + 2).min(self.tokens.len() - 1))?.0),
            (_, None) => Subject::Table(name),
        })
    }

    fn moved_columns(&self) -> Vec<String> {
        let mut columns = Vec::new();
        for verb in (1..self.tokens.len())
            .filter(|index| self.at(0) == "alter" && ["rename", "drop", "change"].contains(&self.at(*index)))
        {
            let names = (verb + 1..self.tokens.len())
                .filter(|index| !["column", "if", "exists", "to"].contains(&self.at(*index)));
            let name = |index: usize| {
                if let Token::Word(word) = self.tokens[index] { Some(word.value.to_lowercase()) } else { None }
            };
            columns.extend(names.take(if self.at(verb) == "drop" { 1 } else { 2 }).map_while(name));
        }
        columns
    }

    fn removes_rows(&self, subject: &Subject) -> bool {
        let harmless =
            ["constraint", "index", "key", "primary", "foreign", "check", "default", "not", "identity", "expression"];
        let removes = |index: usize| {
            self.at(index) == "truncate" || (self.at(index) == "drop" && !harmless.contains(&self.at(index + 1)))
        };
        match subject {
            Subject::DropTable(_) => true,
            Subject::CreateTable(_) => self.at(1) == "or",
            _ => self.at(0) == "alter" && (1..self.tokens.len()).any(removes),
        }
    }

    fn subject(&self) -> Result<Subject> {
        let verb = self.at(0);
        if (verb, self.at(1), self.at(2)) == ("comment", "on", "column") {
            let (mut name, _) = self.name(3)?;
            name.0.pop();
            return Ok(Subject::Table(name));
        }
        let object = (1..12).find(|index| OBJECTS.contains(&self.at(*index)));
        let Some(object) = object.filter(|_| ["create", "alter", "drop", "comment"].contains(&verb)) else {
            let start: Vec<_> = self.tokens.iter().take(2).map(|token| excerpt(&token.to_string())).collect();
            let message = format!(
                "`{}` cannot be in a schema file, which holds only CREATE, ALTER, DROP and COMMENT ON",
                start.join(" ")
            );
            return Err(Code::ForbiddenStatement.error(message));
        };
        if (1..object).any(|index| ["temp", "temporary"].contains(&self.at(index))) {
            return Err(Code::Unsupported.error("a temporary object would vanish with its connection"));
        }
        Ok(match (self.at(object), self.find("on", object)) {
            ("table", _) => self.table(object)?,
            ("index" | "trigger", Some(on)) => Subject::Table(self.name(on + 1)?.0),
            ("view", _) if verb == "create" => Subject::View,
            ("index" | "trigger" | "view", _) => Subject::WhereItExists,
            ("type" | "domain" | "extension", _) => Subject::PostgresObject,
            _ => Subject::ServerObject,
        })
    }
}

/// Splits a script at semicolons, but not within the `BEGIN … END` of a trigger or routine.
fn split(script: &Script) -> Vec<Range<usize>> {
    let tokens: Vec<_> = script.significant(script.all()).collect();
    let word = |position: usize| tokens.get(position).and_then(|(_, token)| keyword(token)).unwrap_or_default();
    let (mut statements, mut start, mut depth, mut has_body) = (Vec::new(), 0, 0_usize, None);
    for (position, (_, token)) in tokens.iter().enumerate().chain([(tokens.len(), &(0, &Token::EOF))]) {
        let this = word(position);
        let is_column = position > 0 && *tokens[position - 1].1 == Token::Period;
        match this.as_str() {
            object if OBJECTS.contains(&object) => {
                has_body.get_or_insert(["trigger", "function", "procedure"].contains(&object));
            }
            _ if has_body != Some(true) || is_column => {}
            "begin" => depth += 1,
            "case" if word(position - 1) != "end" => depth += 1,
            "end" if !["if", "loop", "while", "repeat"].contains(&&*word(position + 1)) => {
                depth = depth.saturating_sub(1)
            }
            _ => {}
        }
        if (**token == Token::SemiColon && depth == 0) || **token == Token::EOF {
            statements.extend((start < position).then(|| tokens[start].0..tokens[position - 1].0 + 1));
            (start, has_body) = (position + 1, None);
        }
    }
    statements
}

pub fn read(script: &Script) -> Result<Vec<Ddl>> {
    let read_one = |tokens: &Range<usize>| {
        script.check_reserved(tokens.clone())?;
        // SQLite takes a string for a name.
        for (_, token) in script.significant(tokens.clone()) {
            if let Token::SingleQuotedString(text) = token {
                check_name(text)?;
            }
        }
        let words = Words::new(script, tokens.clone());
        let subject = words.subject()?;
        let replaces = (words.at(1), words.at(2)) == ("or", "replace") && !matches!(subject, Subject::CreateTable(_));
        let removes_rows = words.removes_rows(&subject);
        let (concurrent, moved_columns) = (words.find("concurrently", 0).is_some(), words.moved_columns());
        let (retyped, added) =
            if words.at(0) == "alter" { super::alterations::read(script, tokens) } else { Default::default() };
        Ok(Ddl { tokens: tokens.clone(), subject, concurrent, replaces, removes_rows, moved_columns, retyped, added })
    };
    let located = |tokens: Range<usize>| {
        read_one(&tokens)
            .map_err(|error: crate::error::Error| error.context(format!("line {}", script.line(tokens.start))))
    };
    let statements: Vec<_> = split(script).into_iter().map(located).collect::<Result<_>>()?;
    if statements.is_empty() {
        return Err(Code::InvalidSql.error("there are no statements"));
    }
    Ok(statements)
}
