//! From text to a syntax tree: one data statement, of bounded depth.

use super::analysis;
use super::grammar::{MAX_PARSER_RECURSION, syntax_tree};
use super::script::{Script, check_name};
use super::statement::{Explain, Statement};
use crate::engine::Engine;
use crate::error::{Code, Result, excerpt};
use sqlparser::tokenizer::Token;
use std::collections::HashSet;
use std::ops::Range;

pub const MAX_NESTING: usize = 64;
/// `a + b + c` is a tree as deep as it is long, and walking a tree takes stack.
pub const MAX_DEPTH: usize = 20_000;

const DATA: [&str; 7] = ["select", "insert", "update", "delete", "replace", "with", "values"];
const SCHEMA: [&str; 6] = ["create", "alter", "drop", "rename", "comment", "truncate"];
const CONTROL: &str = "abort analyze attach backup begin checkpoint close cluster commit copy deallocate declare detach \
    discard do end execute fetch flush grant handler import install kill listen load lock move notify optimize pragma \
    prepare purge reassign refresh reindex release repair reset revoke rollback savepoint set shutdown start stop \
    uninstall unlisten unlock use vacuum xa";

/// Reads a client's statement as `engine` does.
pub fn parse(text: &str, engine: Engine) -> Result<Statement> {
    let script = Script::new(text)?;
    let (explain, rest) = explained(&script)?;
    let body = single_statement(&script, rest)?;
    script.check_reserved(body.clone())?;
    let statement = analyse(script, body, engine)?;
    // SQLite accepts a string as a table's name, so checking the words is not enough.
    statement.relations.iter().flat_map(|relation| &relation.name.0).try_for_each(|(part, _)| check_name(part))?;
    let used: HashSet<_> = statement.placeholders.values().copied().collect();
    if let Some(unused) = (0..used.len()).find(|index| !used.contains(index)) {
        return Err(Code::ParameterCount.error(format!("the SQL skips ${}", unused + 1)));
    }
    Ok(Statement { explain, ..statement })
}

/// Reads a statement that the planner has made from a client's. It may skip parameters, and name the planner's inputs.
pub async fn parse_own(text: String, engine: Engine) -> Result<Statement> {
    let parse = move || {
        let script = Script::new(&text)?;
        let body = single_statement(&script, script.all())?;
        analyse(script, body, engine)
    };
    tokio::task::spawn_blocking(parse).await.map_err(|error| Code::Internal.error(error))?
}

fn analyse(script: Script, body: Range<usize>, engine: Engine) -> Result<Statement> {
    let depth = depth(&script, body.clone())?;
    // The parser's frames are large, and larger still in a debug build.
    let stack = (1 << 20) + depth.min(MAX_PARSER_RECURSION) * (128 << 10) + depth * (16 << 10);
    stacker::maybe_grow(stack, stack, || {
        analysis::analyse(&syntax_tree(&script, body.clone(), engine)?, script, body, engine)
    })
}

/// Takes off `EXPLAIN`, `EXPLAIN ANALYZE` or `EXPLAIN (ANALYZE)`, and gives the rest.
fn explained(script: &Script) -> Result<(Option<Explain>, Range<usize>)> {
    let first =
        Vec::from_iter(script.significant(script.all()).take(4).map(|(token, _)| script.source(token).to_lowercase()));
    let options = ["verbose", "query", "format", "extended", "costs", "analyze", "analyse", "buffers"];
    let (explain, words) = match Vec::from_iter(first.iter().map(String::as_str))[..] {
        ["explain", "analyze" | "analyse", ..] => (Explain::Analyze, 2),
        ["explain", "(", "analyze" | "analyse", ")"] => (Explain::Analyze, 4),
        ["explain", ..] => (Explain::Plan, 1),
        _ => return Ok((None, script.all())),
    };
    let rest = script.after(words, &script.all());
    if script.words(rest.clone()).next().is_some_and(|word| options.contains(&&*word)) {
        return Err(Code::Unsupported.error("EXPLAIN takes no options but ANALYZE"));
    }
    Ok((Some(explain), rest))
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
