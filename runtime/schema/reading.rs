//! Finds what a statement of a schema file is about. The engines' DDL differs too much for one parser, and only the first few
//! words matter here.

use super::ddl::{Ddl, Kinship, Subject};
use super::settings;
use crate::error::{Code, Result, excerpt};
use crate::sql::{Script, TableName, check_name};
use sqlparser::tokenizer::Token;
use std::ops::Range;

const OBJECTS: &str = "table index view trigger type domain extension function procedure sequence schema aggregate policy rule \
    statistics collation operator cast event search conversion language server wrapper mapping publication privileges routine \
    method transform package";
/// These belong to a whole server, or would bring rows in unrouted.
const SERVERS_OWN: [&str; 7] = ["role", "user", "group", "database", "tablespace", "system", "subscription"];

pub fn is_object(word: &str) -> bool {
    OBJECTS.split_whitespace().any(|object| object == word)
}

/// The lower-case text of an unquoted word.
pub fn keyword(token: &Token) -> Option<String> {
    match token {
        Token::Word(word) if word.quote_style.is_none() => Some(word.value.to_lowercase()),
        _ => None,
    }
}

struct Words<'a> {
    tokens: Vec<&'a Token>,
    /// Each token's index in the script.
    indexes: Vec<usize>,
    keywords: Vec<String>,
    /// The schema of the names that have none, if the file has set one.
    schema: Option<&'a str>,
}

impl<'a> Words<'a> {
    fn new(script: &'a Script, range: Range<usize>, schema: Option<&'a str>) -> Self {
        let (indexes, tokens): (Vec<_>, Vec<_>) = script.significant(range).unzip();
        Self {
            keywords: tokens.iter().map(|token| keyword(token).unwrap_or_default()).collect(),
            tokens,
            indexes,
            schema,
        }
    }

    fn at(&self, index: usize) -> &str {
        self.keywords.get(index).map_or("", String::as_str)
    }

    fn find(&self, keyword: &str, from: usize) -> Option<usize> {
        (from..self.keywords.len()).find(|index| self.at(*index) == keyword)
    }

    /// The name that starts at `index` or after an `IF NOT EXISTS` there, and the index after it.
    fn name(&self, mut index: usize) -> Result<(TableName, usize)> {
        while ["if", "not", "exists", "only", "concurrently"].contains(&self.at(index)) {
            index += 1;
        }
        let mut parts = Vec::new();
        loop {
            let Some(Token::Word(word)) = self.tokens.get(index) else {
                return Err(Code::InvalidSql.error("a table's name is missing"));
            };
            parts.push((word.value.clone(), word.quote_style.is_some()));
            if self.tokens.get(index + 1) != Some(&&Token::Period) {
                let schema = self.schema.filter(|_| parts.len() == 1).map(|schema| (schema.to_owned(), true));
                return Ok((TableName(schema.into_iter().chain(parts).collect()), index + 1));
            }
            index += 2;
        }
    }

    /// The table of a column whose name starts at `index`.
    fn table_of_column(&self, index: usize) -> Result<TableName> {
        let (TableName(mut parts), _) = self.name(index)?;
        parts.pop();
        let schema = self.schema.filter(|_| parts.len() == 1).map(|schema| (schema.to_owned(), true));
        Ok(TableName(schema.into_iter().chain(parts).collect()))
    }

    /// The list of tables that starts at `index`.
    fn tables(&self, mut index: usize) -> Result<Subject> {
        let mut tables = Vec::new();
        index += usize::from(self.at(index) == "table");
        loop {
            let (name, after) = self.name(index)?;
            tables.push((name, self.indexes[index]..self.indexes[after - 1] + 1));
            if self.tokens.get(after) != Some(&&Token::Comma) {
                return Ok(Subject::Tables(tables));
            }
            index = after + 1;
        }
    }

    fn follows(&self, first: &str, second: &str) -> Option<usize> {
        (0..self.tokens.len()).find(|index| (self.at(*index), self.at(index + 1)) == (first, second))
    }

    fn kinship(&self, subject: &Subject) -> Option<Kinship> {
        let named = |index: usize| self.name(index).ok().map(|(name, _)| name);
        let object = (1..12).find(|index| is_object(self.at(*index)))?;
        match (self.at(0), self.at(object), subject) {
            ("create", "table", Subject::Table(parent)) => Some(Kinship::Created(named(object + 1)?, parent.clone())),
            ("alter", "table", Subject::Table(table)) => {
                let (attached, detached) = (self.follows("attach", "partition"), self.follows("detach", "partition"));
                match (attached, detached, self.find("inherit", object).filter(|at| at + 1 < self.tokens.len())) {
                    (Some(at), ..) => Some(Kinship::Attached(named(at + 2)?, table.clone())),
                    (_, Some(at), _) => Some(Kinship::Detached(named(at + 2)?, table.clone())),
                    (.., Some(at)) if at == self.name(object + 1).ok()?.1 => {
                        Some(Kinship::Attached(table.clone(), named(at + 1)?))
                    }
                    (.., Some(at)) if at == self.name(object + 1).ok()?.1 + 1 && self.at(at - 1) == "no" => {
                        Some(Kinship::Detached(table.clone(), named(at + 1)?))
                    }
                    _ => None,
                }
            }
            ("create" | "alter", "sequence", _) => {
                let owner = self.follows("owned", "by").filter(|at| self.at(at + 2) != "none")?;
                Some(Kinship::Owned(named(object + 1)?, self.table_of_column(owner + 2).ok()?))
            }
            _ => None,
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
            ("alter", None) if (self.at(after), self.at(after + 1)) == ("set", "schema") => {
                let (schema, _) = self.name(after + 2)?;
                let moved = TableName(schema.0.last().into_iter().chain(name.0.last()).cloned().collect());
                Subject::RenameTable(name, moved)
            }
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
            Subject::Tables(_) => self.at(0) == "truncate",
            Subject::CreateTable(_) => self.at(1) == "or",
            _ => self.at(0) == "alter" && (1..self.tokens.len()).any(removes),
        }
    }

    fn privilege(&self) -> Result<Subject> {
        let Some(on) = self.find("on", 1) else { return Ok(Subject::ServerObject) };
        let is_whole_database = self.tokens[on..].iter().take(4).any(|token| **token == Token::Mul);
        match self.at(on + 1) {
            "table" if !is_whole_database => self.tables(on + 1),
            "all" | "database" | "foreign" | "large" | "parameter" | "tablespace" => Ok(Subject::ServerObject),
            kind if is_whole_database || (is_object(kind) && !["to", "from"].contains(&self.at(on + 2))) => {
                Ok(Subject::ServerObject)
            }
            _ => self.tables(on + 1),
        }
    }

    /// The subject of CREATE, ALTER, DROP or COMMENT ON, if it is a known kind of object.
    fn object(&self) -> Result<Option<Subject>> {
        let (verb, first) = (self.at(0), if self.at(0) == "comment" { 2 } else { 1 });
        match (verb, self.at(first), self.at(first + 1)) {
            ("comment", "column", _) => return self.table_of_column(3).map(|table| Some(Subject::Table(table))),
            ("comment", "constraint", _) if self.follows("on", "domain").is_some() => {
                return Ok(Some(Subject::PostgresObject));
            }
            ("comment", "constraint", _) => {
                return Ok(Some(Subject::Table(self.name(self.find("on", 3).map_or(0, |on| on + 1))?.0)));
            }
            (_, "user", "mapping") => {}
            ("alter", "database", _) if self.follows("character", "set").is_some() => {
                return Ok(Some(Subject::ServerObject));
            }
            (_, kind, _) if SERVERS_OWN.contains(&kind) => {
                let message =
                    format!("`{verb} {kind}` is about more than one shard's database; run it on each server yourself");
                return Err(Code::ForbiddenStatement.error(message));
            }
            _ => {}
        }
        let Some(object) = (1..16).find(|index| is_object(self.at(*index))) else { return Ok(None) };
        if (1..object).any(|index| ["temp", "temporary"].contains(&self.at(index))) {
            return Err(Code::Unsupported.error("a temporary object would vanish with its connection"));
        }
        let table_after = |word| {
            self.find(word, object).map(|at| self.name(at + 1).map(|(name, _)| Subject::Table(name))).transpose()
        };
        Ok(Some(match (verb, self.at(object)) {
            (_, "table") => self.table(object)?,
            ("create", "rule") => return table_after("to"),
            ("create", "statistics") => return table_after("from"),
            (_, "index" | "trigger" | "policy" | "rule") if let Some(table) = table_after("on")? => table,
            ("create", "view") => Subject::View(self.name(object + 1)?.0),
            ("create", "sequence") => Subject::Sequence(self.name(object + 1)?.0),
            (_, "index" | "trigger" | "view") => Subject::WhereItExists,
            (_, "function" | "procedure" | "sequence" | "schema" | "package") => Subject::ServerObject,
            (_, "event") if self.at(object + 1) != "trigger" => Subject::ServerObject,
            (_, "aggregate") if self.at(object + 1) == "function" => Subject::ServerObject,
            _ => Subject::PostgresObject,
        }))
    }

    fn subject(&self) -> Result<Subject> {
        let code = self.tokens.iter().find_map(|token| match token {
            Token::DollarQuotedString(code) => Some(code.value.clone()),
            Token::SingleQuotedString(code) => Some(code.clone()),
            _ => None,
        });
        let is_bare = self.tokens.len() <= 1 + usize::from(["transaction", "work"].contains(&self.at(1)));
        let known = match self.at(0) {
            "create" | "alter" | "drop" | "comment" => self.object()?,
            "grant" | "revoke" => Some(self.privilege()?),
            "truncate" | "analyze" | "analyse" => Some(self.tables(1)?),
            "lock" if self.at(1) != "tables" => Some(self.tables(1)?),
            "refresh" => Some(Subject::PostgresObject),
            "do" | "select" if self.keywords.iter().take(4).any(|word| word == "setval") => Some(Subject::ServerObject),
            "do" => code.map(Subject::Code),
            "insert" | "update" | "delete" | "replace" | "with" => Some(Subject::Rows),
            "begin" | "start" if is_bare => Some(Subject::Begin),
            "commit" | "end" if is_bare => Some(Subject::Commit),
            _ => None,
        };
        known.ok_or_else(|| {
            let start: Vec<_> = self.tokens.iter().take(2).map(|token| excerpt(&token.to_string())).collect();
            let hint = match self.at(0) {
                "copy" | "lock" => "; dump the schema alone, and load the rows with `shardwright import`",
                "use" => "; dump one database, without --databases",
                _ => "",
            };
            Code::ForbiddenStatement.error(format!("`{}` cannot be in a schema file{hint}", start.join(" ")))
        })
    }
}

/// `schema` is where names without one are found, which a setting may change.
pub fn read(
    script: &Script,
    tokens: Range<usize>,
    mut verbatim: Option<String>,
    schema: &mut Option<String>,
) -> Result<Ddl> {
    script.check_reserved(tokens.clone())?;
    // SQLite takes a string for a name.
    for (_, token) in script.significant(tokens.clone()) {
        if let Token::SingleQuotedString(text) = token {
            check_name(text)?;
        }
    }
    let before = schema.clone();
    let words = Words::new(script, tokens.clone(), before.as_deref());
    let (verb, text) = (words.at(0), || verbatim.clone().unwrap_or_else(|| script.text(&tokens).into()));
    let subject = match verb {
        "set" | "reset" => Subject::Setting(settings::read(script, &tokens, text(), schema)?),
        "select" if words.find("set_config", 0).is_some_and(|at| at < 4) => {
            Subject::Setting(settings::read(script, &tokens, text(), schema)?)
        }
        _ => words.subject()?,
    };
    if matches!(subject, Subject::Rows) && before.is_some() {
        return Err(Code::Unsupported
            .error("rows are routed by their tables' own names, so `search_path` must be reset before this"));
    }
    // A dump names its own database here, and without a name the statement is about the shard's.
    if let Some(at) = words.follows("character", "set").filter(|_| (verb, words.at(1)) == ("alter", "database")) {
        verbatim = Some(format!("ALTER DATABASE {}", script.text(&(words.indexes[at]..tokens.end))));
    }
    let is_index = verb == "create" && [words.at(1), words.at(2)].contains(&"index");
    let named =
        |at: usize| words.name(at + 1).ok().filter(|(_, after)| words.at(after - 1) != "on").map(|(name, _)| name);
    let (retyped, added) = if verb == "alter" { super::alterations::read(script, &tokens) } else { Default::default() };
    Ok(Ddl {
        line: script.line(tokens.start),
        kinship: words.kinship(&subject),
        concurrent: verb != "refresh" && words.find("concurrently", 0).is_some(),
        new_index: is_index.then(|| words.find("index", 0).and_then(named)),
        replaces: (words.at(1), words.at(2)) == ("or", "replace") && !matches!(subject, Subject::CreateTable(_)),
        removes_rows: words.removes_rows(&subject),
        names_role: ["grant", "revoke"].contains(&verb)
            || words.follows("owner", "to").or(words.follows("default", "privileges")).is_some(),
        moved_columns: words.moved_columns(),
        tokens,
        verbatim,
        subject,
        retyped,
        added,
    })
}
