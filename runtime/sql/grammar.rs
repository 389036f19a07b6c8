//! Makes a syntax tree that says what an engine would make of the same tokens.
//!
//! The parser serves many engines, and knows keywords that none of ours has. It also takes most keywords for names
//! where that lets it go on, so a tree is trusted only if it has read the keywords as keywords.

use super::script::Script;
use crate::engine::{Engine, Grammar};
use crate::error::{Code, Result, shorten};
use sqlparser::ast::{self, Expr, Visit, Visitor};
use sqlparser::dialect::{Dialect, GenericDialect, MySqlDialect, PostgreSqlDialect, SQLiteDialect};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Whitespace};
use std::collections::HashSet;
use std::ops::{ControlFlow, Range};

pub const MAX_PARSER_RECURSION: usize = 256;

/// These are plain names to all our engines.
const FOREIGN_KEYWORDS: [&str; 14] = [
    "top",
    "qualify",
    "struct",
    "prewhere",
    "settings",
    "format",
    "pivot",
    "unpivot",
    "sample",
    "cluster",
    "distribute",
    "sort",
    "prior",
    "connect",
];
/// No engine takes these for names unless they are quoted or qualified.
const STRUCTURAL: [&str; 10] =
    ["from", "join", "where", "select", "union", "intersect", "except", "having", "on", "into"];
/// The parser knows only `FOR UPDATE` and `FOR SHARE`.
const LOCKS: [&[&str]; 3] =
    [&["for", "no", "key", "update"], &["for", "key", "share"], &["lock", "in", "share", "mode"]];
/// The parser lacks these, and none of them bears on routing.
const EXCLUSIONS: [&[&str]; 4] =
    [&["exclude", "current", "row"], &["exclude", "group"], &["exclude", "ties"], &["exclude", "no", "others"]];
/// MySQL's words after UPDATE or DELETE that the parser lacks. None changes which rows a statement meets.
const MODIFIERS: [&str; 3] = ["low_priority", "quick", "ignore"];

/// Gives the tokens that the parser is to see. Shards still get the original words.
fn respelt(script: &Script, body: Range<usize>, grammar: Grammar) -> Vec<TokenWithSpan> {
    let mut tokens = script.tokens()[body.clone()].to_vec();
    let words = Vec::from_iter(script.significant(body.clone()).map(|(index, _)| index));
    let (space, mut follows_verb) = (Token::Whitespace(Whitespace::Space), false);
    for (position, index) in words.iter().copied().enumerate() {
        let is_any = |list: &[&str]| list.iter().any(|word| script.is(index, word));
        let spells = |phrase: &&&[&str]| {
            phrase.iter().enumerate().all(|(at, word)| words.get(position + at).is_some_and(|at| script.is(*at, word)))
        };
        let is_plain_interval = || match (grammar, words.get(position + 1).map(|next| &script.tokens()[*next].token)) {
            (Grammar::Postgres, next) => {
                let is_type = position > 0 && ["::", "as"].iter().any(|word| script.is(words[position - 1], word));
                !is_type
                    && !matches!(
                        next,
                        Some(Token::SingleQuotedString(_) | Token::LParen | Token::DollarQuotedString(_))
                    )
            }
            (other, _) => other == Grammar::Sqlite,
        };
        let is_modifier = grammar == Grammar::MySql && ((follows_verb && is_any(&MODIFIERS)) || is_any(&["sql_cache"]));
        follows_verb = is_modifier || is_any(&["update", "delete"]);
        let before = position.checked_sub(1).map(|before| words[before]);
        let follows = |list: &[&str]| before.is_some_and(|before| list.iter().any(|word| script.is(before, word)));
        let closes = |count: usize| words.get(position + count).is_some_and(|at| script.is(*at, ")"));
        let skipped = match EXCLUSIONS.iter().find(spells) {
            Some(phrase) if closes(phrase.len()) => phrase.len(),
            _ if grammar == Grammar::MySql && is_any(&["charset"]) && follows(&["char", ")"]) && closes(2) => 2,
            _ => usize::from(
                is_modifier || (grammar == Grammar::Postgres && is_any(&["variadic"]) && follows(&["(", ","])),
            ),
        };
        if skipped > 0 {
            words[position..position + skipped].iter().for_each(|at| tokens[at - body.start].token = space.clone());
        } else if let Some(phrase) = LOCKS.iter().find(spells) {
            let plain = ["FOR", "UPDATE"].map(Token::make_keyword).into_iter().chain(std::iter::repeat(space.clone()));
            for (at, token) in words[position..position + phrase.len()].iter().zip(plain) {
                tokens[at - body.start].token = token;
            }
        } else if let Token::Word(word) = &mut tokens[index - body.start].token
            && (is_any(&FOREIGN_KEYWORDS) || (is_any(&["interval"]) && is_plain_interval()))
        {
            word.keyword = Keyword::NoKeyword;
        }
    }
    // The parser wants a DELETE's RETURNING before its ORDER BY and LIMIT, and MariaDB has it after them.
    if grammar == Grammar::MySql && script.is(body.start, "delete") {
        let find = |words: &[&str]| {
            script.outermost(body.clone()).into_iter().find(|token| words.iter().any(|word| script.is(*token, word)))
        };
        if let Some((paging, returning)) = find(&["order", "limit"]).zip(find(&["returning"])).filter(|(a, b)| a < b) {
            tokens[paging - body.start..].rotate_left(returning - paging);
        }
    }
    tokens
}

/// Finds the places of the words that a tree has as names of columns and of tables.
#[derive(Default)]
struct Names {
    all: HashSet<Location>,
    /// The first parts of the names of tables, functions and columns. Aliases are not among them.
    used: HashSet<Location>,
}

impl Visitor for Names {
    type Break = ();

    fn pre_visit_ident(&mut self, ident: &ast::Ident) -> ControlFlow<()> {
        self.all.insert(ident.span.start);
        ControlFlow::Continue(())
    }

    fn pre_visit_relation(&mut self, name: &ast::ObjectName) -> ControlFlow<()> {
        self.used.extend(name.0.first().and_then(|part| part.as_ident()).map(|ident| ident.span.start));
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        match expr {
            Expr::Identifier(first) => _ = self.used.insert(first.span.start),
            Expr::CompoundIdentifier(parts) => self.used.extend(parts.first().map(|first| first.span.start)),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

/// Finds a keyword that the tree has as a name, or a name after FROM or JOIN that it has as a mere alias. Either would
/// hide a table.
fn misread(tree: &ast::Statement, script: &Script, body: Range<usize>) -> Option<String> {
    let mut names = Names::default();
    let _ = tree.visit(&mut names);
    let is_misread = |token: &usize| {
        let (place, before) = (script.tokens()[*token].span.start, script.previous(*token));
        let is_after = |words: &[&str]| before.is_some_and(|at| words.iter().any(|word| script.is(at, word)));
        let is_call = script.next(*token).is_some_and(|next| script.is(next, "(") || script.is(next, "."));
        names.all.contains(&place)
            && match STRUCTURAL.iter().any(|word| script.is(*token, word)) {
                true => !is_after(&[".", "as"]),
                false => is_after(&["from", "join"]) && !names.used.contains(&place) && !is_call,
            }
    };
    body.into_iter().find(is_misread).map(|token| format!("`{}` is out of place", script.source(token)))
}

fn attempt(
    script: &Script,
    body: Range<usize>,
    grammar: Grammar,
    dialect: &dyn Dialect,
) -> Result<ast::Statement, ParserError> {
    let parser = Parser::new(dialect).with_recursion_limit(MAX_PARSER_RECURSION);
    let mut parser = parser.with_tokens_with_locations(respelt(script, body.clone(), grammar));
    let tree = parser.parse_statement()?;
    match parser.peek_token() {
        end if end.token == Token::EOF => {
            misread(&tree, script, body).map_or(Ok(tree), |why| Err(ParserError::ParserError(why)))
        }
        other => parser.expected("the end of the statement", other),
    }
}

/// Parses as `engine` does. The parser lacks some of each engine's syntax and has it for another, so those are tried
/// next. Each shard judges for itself whether it can run the statement.
pub fn syntax_tree(script: &Script, body: Range<usize>, engine: Engine) -> Result<ast::Statement> {
    let mut problem = None;
    let others = Engine::ALL.into_iter().filter(|other| *other != engine);
    for (reader, is_generic) in [engine].into_iter().chain(others).map(|one| (one, false)).chain([(engine, true)]) {
        let grammar = reader.dialect().syntax.grammar;
        let dialect: &dyn Dialect = match grammar {
            _ if is_generic => &GenericDialect {},
            Grammar::Postgres => &PostgreSqlDialect {},
            Grammar::MySql => &MySqlDialect {},
            Grammar::Sqlite => &SQLiteDialect {},
        };
        match attempt(script, body.clone(), grammar, dialect) {
            Ok(tree) => return Ok(tree),
            Err(ParserError::RecursionLimitExceeded) => {
                return Err(Code::LimitExceeded.error("the SQL nests too deeply"));
            }
            Err(ParserError::ParserError(why) | ParserError::TokenizerError(why)) => _ = problem.get_or_insert(why),
        }
    }
    Err(Code::InvalidSql.error(format!("cannot parse the SQL: {}", shorten(&problem.unwrap_or_default(), 300))))
}
