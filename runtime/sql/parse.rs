//! From text to a syntax tree: one data statement, of bounded depth.

use super::analysis;
use super::script::Script;
use super::statement::Statement;
use crate::error::{Code, Result, excerpt, shorten};
use sqlparser::ast;
use sqlparser::dialect::{Dialect, GenericDialect, MySqlDialect, PostgreSqlDialect, SQLiteDialect};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan, Whitespace};
use std::ops::Range;

pub const MAX_NESTING: usize = 64;
/// `a + b + c` is a tree as deep as it is long, and walking a tree takes stack.
pub const MAX_DEPTH: usize = 20_000;
const MAX_PARSER_RECURSION: usize = 4 * MAX_NESTING;

const DATA: [&str; 7] = ["select", "insert", "update", "delete", "replace", "with", "values"];
const SCHEMA: [&str; 6] = ["create", "alter", "drop", "rename", "comment", "truncate"];
const CONTROL: &str = "abort analyze attach backup begin checkpoint close cluster commit copy deallocate declare detach \
    discard do end execute fetch flush grant handler import install kill listen load lock move notify optimize pragma \
    prepare purge reassign refresh reindex release repair reset revoke rollback savepoint set shutdown start stop \
    uninstall unlisten unlock use vacuum xa";

pub fn parse(text: &str) -> Result<Statement> {
    let script = Script::new(text)?;
    let first = script.significant(script.all()).next().map(|(first, _)| first);
    let explain = first.filter(|first| script.is(*first, "explain"));
    let body = match explain {
        Some(explain) => explained(&script, explain + 1..script.all().end)?,
        None => single_statement(&script, script.all())?,
    };
    script.check_reserved(body.clone())?;
    let depth = depth(&script, body.clone())?;
    // The parser's frames are large, and larger still in a debug build.
    let stack = (1 << 20) + depth.min(MAX_PARSER_RECURSION) * (128 << 10) + depth * (16 << 10);
    let analyse = || analysis::analyse(&syntax_tree(&script.tokens()[body.clone()])?, script, body);
    Ok(Statement { is_explained: explain.is_some(), ..stacker::maybe_grow(stack, stack, analyse)? })
}

fn explained(script: &Script, rest: Range<usize>) -> Result<Range<usize>> {
    match script.words(rest.clone()).next() {
        Some(word) if ["analyze", "analyse", "verbose", "query", "format", "extended", "costs"].contains(&&*word) => {
            Err(Code::Unsupported.error("EXPLAIN takes no options: it shows the shards, and runs nothing"))
        }
        _ => single_statement(script, rest),
    }
}

/// The statement's tokens, without the semicolon that may end it.
fn single_statement(script: &Script, within: Range<usize>) -> Result<Range<usize>> {
    let mut tokens = script.significant(within).skip_while(|(_, token)| **token == Token::SemiColon);
    let (first, _) = tokens.next().ok_or_else(|| Code::InvalidSql.error("the SQL is empty"))?;
    let last = tokens.by_ref().take_while(|(_, token)| **token != Token::SemiColon).last();
    let verb = script.source(first).to_lowercase();
    let shown = excerpt(&verb).to_uppercase();
    if CONTROL.split(' ').any(|control| control == verb) {
        let why = "Shardwright controls transactions and connections itself";
        return Err(Code::ForbiddenStatement.error(format!("{shown} is not allowed: {why}")));
    }
    if SCHEMA.contains(&&*verb) {
        let instead = if verb == "truncate" { "use DELETE" } else { "use `shardwright schema apply`" };
        return Err(Code::ForbiddenStatement.error(format!("{shown} cannot be part of a transaction; {instead}")));
    }
    if !DATA.contains(&&*verb) && verb != "(" {
        let known = ["call", "describe", "explain", "merge", "show", "table"].contains(&&*verb);
        let code = if known { Code::Unsupported } else { Code::InvalidSql };
        return Err(code.error(format!("a statement starts with SELECT, INSERT, UPDATE, DELETE or WITH, not {shown}")));
    }
    if tokens.any(|(_, token)| *token != Token::SemiColon) {
        return Err(Code::InvalidSql.error("there is more than one statement; send each as its own operation"));
    }
    Ok(first..last.map_or(first, |(index, _)| index) + 1)
}

/// An upper bound on the depth of the syntax tree.
fn depth(script: &Script, body: Range<usize>) -> Result<usize> {
    #[derive(Default)]
    struct Level {
        /// Tokens in the list item being read, and the deepest group within it.
        item: (usize, usize),
        deepest_item: usize,
        /// Set operators are counted apart, because their chains run across commas.
        set_operators: usize,
    }
    impl Level {
        fn depth(&self) -> usize {
            self.set_operators + self.deepest_item.max(self.item.0 + self.item.1)
        }
    }
    let (mut outer, mut level) = (Vec::new(), Level::default());
    let (mut previous, mut open_cases, mut prefixes) = (&Token::EOF, 0_usize, 0);
    for (index, token) in script.significant(body) {
        // Each `[]` of a type is a level, and one with large frames.
        level.item.0 += if *token == Token::LBracket { 8 } else { 1 };
        match token {
            Token::LParen | Token::LBracket | Token::LBrace => outer.push(std::mem::take(&mut level)),
            Token::RParen | Token::RBracket | Token::RBrace => {
                let inner = level.depth();
                level = outer.pop().ok_or_else(|| Code::InvalidSql.error(format!("`{token}` closes nothing")))?;
                level.item.1 = level.item.1.max(inner);
            }
            Token::Comma => {
                level.deepest_item = level.deepest_item.max(level.item.0 + level.item.1);
                level.item = (0, 0);
            }
            Token::Word(word) => {
                let joins_sets = |name: &str| word.value.eq_ignore_ascii_case(name);
                level.set_operators +=
                    usize::from(["union", "except", "intersect", "minus"].into_iter().any(joins_sets));
            }
            Token::Question
                if !matches!(
                    previous,
                    Token::Word(_) | Token::RParen | Token::SingleQuotedString(_) | Token::Placeholder(_)
                ) =>
            {
                return Err(Code::InvalidSql.error("`?`: parameters are $1, $2…"));
            }
            // PostgreSQL and MySQL would join these into one value, each by its own rule.
            Token::SingleQuotedString(_) if matches!(previous, Token::SingleQuotedString(_)) => {
                return Err(Code::InvalidSql.error(format!("{} follows another string", excerpt(script.source(index)))));
            }
            _ => {}
        }
        let is = |word: &str| script.source(index).eq_ignore_ascii_case(word);
        open_cases = (open_cases + usize::from(is("case"))).saturating_sub(is("end").into());
        prefixes = if ["not", "-", "+", "~"].into_iter().any(is) { prefixes + 1 } else { 0 };
        if outer.len().max(open_cases).max(prefixes) > MAX_NESTING {
            return Err(
                Code::LimitExceeded.error(format!("the SQL nests more than {MAX_NESTING} parentheses, CASEs or NOTs"))
            );
        }
        previous = token;
    }
    if !outer.is_empty() {
        return Err(Code::InvalidSql.error("a parenthesis or bracket is not closed"));
    }
    if level.depth() > MAX_DEPTH {
        return Err(Code::LimitExceeded.error(format!("an expression in the SQL is longer than {MAX_DEPTH} tokens")));
    }
    Ok(level.depth())
}

/// The parser knows only `FOR UPDATE` and `FOR SHARE`. Shards still get the original words.
fn with_plain_locks(tokens: &[TokenWithSpan]) -> Vec<TokenWithSpan> {
    let mut plain = tokens.to_vec();
    let words: Vec<_> =
        (0..tokens.len()).filter(|index| !matches!(tokens[*index].token, Token::Whitespace(_))).collect();
    let spells = |at: &[usize], phrase: &[&str]| {
        let is_word = |(index, word): (&usize, &&str)| matches!(&tokens[*index].token, Token::Word(found) if found.quote_style.is_none() && found.value.eq_ignore_ascii_case(word));
        at.len() >= phrase.len() && at.iter().zip(phrase).all(is_word)
    };
    for at in (0..words.len()).map(|start| &words[start..]) {
        for phrase in [&["for", "no", "key", "update"][..], &["for", "key", "share"], &["lock", "in", "share", "mode"]]
        {
            if spells(at, phrase) {
                let replacement = ["FOR", "UPDATE"]
                    .map(Token::make_keyword)
                    .into_iter()
                    .chain(std::iter::repeat(Token::Whitespace(Whitespace::Space)));
                at[..phrase.len()].iter().zip(replacement).for_each(|(index, token)| plain[*index].token = token);
            }
        }
    }
    plain
}

/// A statement may be meant for any engine. Each shard judges for itself whether it can run it.
fn syntax_tree(tokens: &[TokenWithSpan]) -> Result<ast::Statement> {
    let attempt = |dialect: &dyn Dialect| {
        let parser = Parser::new(dialect).with_recursion_limit(MAX_PARSER_RECURSION);
        let mut parser = parser.with_tokens_with_locations(with_plain_locks(tokens));
        let statement = parser.parse_statement()?;
        match parser.peek_token() {
            end if end.token == Token::EOF => Ok(statement),
            other => parser.expected("the end of the statement", other),
        }
    };
    attempt(&PostgreSqlDialect {}).or_else(|error| match error {
        ParserError::RecursionLimitExceeded => Err(Code::LimitExceeded.error("the SQL nests too deeply")),
        ParserError::ParserError(problem) | ParserError::TokenizerError(problem) => attempt(&MySqlDialect {})
            .or_else(|_| attempt(&SQLiteDialect {}))
            .or_else(|_| attempt(&GenericDialect {}))
            .map_err(|_| Code::InvalidSql.error(format!("cannot parse the SQL: {}", shorten(&problem, 300)))),
    })
}
