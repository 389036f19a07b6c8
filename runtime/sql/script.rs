//! SQL text as tokens. Routing is safe only if a shard reads a statement as we did, so there is one
//! lexical standard, and what an engine would read differently is rewritten or refused.

use crate::engine::Engine;
use crate::error::{Code, Result, excerpt};
use crate::value::Param;
use sqlparser::dialect::Dialect;
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer, Whitespace};
use std::ops::Range;

/// Standard SQL, with PostgreSQL's operators and strings, and with backticks as well as double quotes.
#[derive(Debug)]
struct Lexicon;

impl Dialect for Lexicon {
    fn is_identifier_start(&self, c: char) -> bool {
        c.is_ascii_alphabetic() || c == '_' || !c.is_ascii()
    }

    fn is_identifier_part(&self, c: char) -> bool {
        self.is_identifier_start(c) || c.is_ascii_digit() || c == '$'
    }

    fn is_delimited_identifier_start(&self, c: char) -> bool {
        c == '"' || c == '`'
    }

    fn supports_nested_comments(&self) -> bool {
        true
    }

    fn supports_string_escape_constant(&self) -> bool {
        true
    }

    fn supports_geometric_types(&self) -> bool {
        true
    }

    fn supports_tilde_like_match_operator(&self) -> bool {
        true
    }
}

pub struct Script {
    text: String,
    tokens: Vec<TokenWithSpan>,
    /// Where each token starts in `text`, and then the end of the text.
    offsets: Vec<usize>,
}

fn offsets(text: &str, tokens: &[TokenWithSpan]) -> Vec<usize> {
    let mut starts = tokens.iter().map(|token| token.span.start).peekable();
    let (mut offsets, mut here) = (Vec::with_capacity(tokens.len() + 1), Location::new(1, 1));
    for (offset, c) in text.char_indices() {
        while starts.next_if(|start| *start <= here).is_some() {
            offsets.push(offset);
        }
        here = if c == '\n' { Location::new(here.line + 1, 1) } else { Location::new(here.line, here.column + 1) };
    }
    offsets.resize(tokens.len() + 1, text.len());
    offsets
}

impl Script {
    pub fn new(text: &str) -> Result<Self> {
        if text.contains('\0') {
            return Err(Code::InvalidSql.error("the SQL holds a NUL character"));
        }
        let tokens = Tokenizer::new(&Lexicon, text).tokenize_with_location();
        let tokens = tokens.map_err(|error| Code::InvalidSql.error(format!("cannot read the SQL: {error}")))?;
        Ok(Self { offsets: offsets(text, &tokens), text: text.to_owned(), tokens })
    }

    pub fn all(&self) -> Range<usize> {
        0..self.tokens.len()
    }

    pub(super) fn tokens(&self) -> &[TokenWithSpan] {
        &self.tokens
    }

    /// The tokens that are neither space nor comment, with their indexes.
    pub fn significant(&self, range: Range<usize>) -> impl Iterator<Item = (usize, &Token)> {
        range
            .map(|index| (index, &self.tokens[index].token))
            .filter(|(_, token)| !matches!(token, Token::Whitespace(_)))
    }

    /// Every name and keyword, in lower case.
    pub fn words(&self, range: Range<usize>) -> impl Iterator<Item = String> {
        self.significant(range).filter_map(|(_, token)| match token {
            Token::Word(word) => Some(word.value.to_lowercase()),
            _ => None,
        })
    }

    /// A name or keyword, in lower case.
    pub fn word(&self, index: usize) -> Option<String> {
        self.words(index..index + 1).next()
    }

    /// A name, in the case that `engine` reads it.
    pub fn name_in(&self, index: usize, engine: Engine) -> Option<String> {
        let Token::Word(word) = &self.tokens[index].token else { return None };
        Some(super::table_name::TableName(vec![(word.value.clone(), word.quote_style.is_some())]).resolve(engine).1)
    }

    pub fn source(&self, index: usize) -> &str {
        &self.text[self.offsets[index]..self.offsets[index + 1]]
    }

    /// The text of some tokens, as the client wrote it.
    pub fn text(&self, tokens: &Range<usize>) -> &str {
        &self.text[self.offsets[tokens.start]..self.offsets[tokens.end]]
    }

    /// The bytes of the text that some tokens stand at.
    pub fn bytes(&self, tokens: &Range<usize>) -> Range<usize> {
        self.offsets[tokens.start]..self.offsets[tokens.end]
    }

    /// The tokens that start within some bytes of the text.
    pub fn tokens_at(&self, bytes: &Range<usize>) -> Range<usize> {
        let first_from = |offset: usize| self.offsets.partition_point(|start| *start < offset).min(self.tokens.len());
        first_from(bytes.start)..first_from(bytes.end)
    }

    /// The value of a plain string or number.
    pub fn literal(&self, index: usize) -> Option<Param> {
        match &self.tokens[index].token {
            Token::SingleQuotedString(text) => Some(Param::text(text)),
            Token::Number(digits, _) => Some(Param::Number(digits.as_str().into())),
            _ => None,
        }
    }

    pub fn line(&self, index: usize) -> u64 {
        self.tokens[index].span.start.line
    }

    pub(super) fn index_at(&self, location: Location) -> Option<usize> {
        self.tokens.binary_search_by_key(&location, |token| token.span.start).ok()
    }

    /// Appends one token as `engine` must see it.
    pub fn render_token(&self, index: usize, engine: Engine, out: &mut String) -> Result<()> {
        let (source, syntax) = (self.source(index), &engine.dialect().syntax);
        let refuse = |why: &str| Err(Code::Unsupported.error(format!("`{}` on {engine}: {why}", excerpt(source))));
        let next = self.tokens.get(index + 1).map(|next| &next.token);
        match &self.tokens[index].token {
            Token::Word(word) if word.quote_style.is_some() => {
                // A space, so that two names in a row do not become one.
                let gap = if matches!(next, Some(Token::Word(_))) { " " } else { "" };
                out.extend([&engine.quote(&word.value), gap]);
            }
            Token::Whitespace(Whitespace::MultiLineComment(comment)) => match comment {
                _ if syntax.runs_comments && (comment.starts_with('!') || comment.starts_with("M!")) => {
                    return refuse("this comment would run as SQL");
                }
                _ if !syntax.nests_comments && comment.contains("/*") => return refuse("comments do not nest"),
                _ => out.push(' '),
            },
            Token::Whitespace(Whitespace::SingleLineComment { comment, .. }) => match comment {
                _ if syntax.needs_space_after_dashes
                    && comment.starts_with(|c: char| c.is_alphanumeric() || "$(".contains(c)) =>
                {
                    return refuse("`--` starts a comment only before a space");
                }
                _ => out.push(' '),
            },
            _ if syntax.reads_standard_tokens => out.push_str(source),
            Token::EscapedStringLiteral(_) | Token::DollarQuotedString(_) => {
                return refuse("this kind of string is PostgreSQL's own; pass the text as a parameter");
            }
            Token::SingleQuotedString(_) | Token::NationalStringLiteral(_) | Token::HexStringLiteral(_) => {
                if syntax.has_backslash_escapes
                    && source.split('\\').skip(1).any(|after| !after.starts_with(['_', '%']))
                {
                    return refuse("a backslash in a string would be read as an escape; pass the text as a parameter");
                }
                out.push_str(source);
            }
            Token::Word(_) => out.push_str(source),
            _ if source.contains(['#', '?', '@', ':', '[', ']', '{', '}', '$', '\\']) => {
                return refuse("variables and PostgreSQL's operators are not available; parameters are $1, $2…");
            }
            _ => out.push_str(source),
        }
        Ok(())
    }

    pub fn render(&self, range: Range<usize>, engine: Engine) -> Result<String> {
        let mut out = String::new();
        range.into_iter().try_for_each(|index| self.render_token(index, engine, &mut out))?;
        Ok(out)
    }

    /// Refuses any mention of the runtime's own tables.
    pub fn check_reserved(&self, range: Range<usize>) -> Result<()> {
        let is_unicode_escape = |index: usize| {
            index > 0
                && self.source(index - 1).eq_ignore_ascii_case("u")
                && self.text[self.offsets[index + 1]..].starts_with(['"', '\'', '`'])
        };
        for (index, token) in self.significant(range) {
            match token {
                Token::Word(word) => check_name(&word.value)?,
                Token::DollarQuotedString(body) if body.value.to_lowercase().contains(RESERVED) => {
                    check_name(RESERVED)?
                }
                // U&"…" can spell any name in escapes.
                Token::Ampersand if is_unicode_escape(index) => {
                    return Err(Code::Unsupported.error("U& escapes are not supported"));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

const RESERVED: &str = "shardwright_";

pub fn check_name(name: &str) -> Result<()> {
    if name.get(..RESERVED.len()).is_some_and(|start| start.eq_ignore_ascii_case(RESERVED)) {
        let message = format!("`{}`: names that start with `{RESERVED}` belong to Shardwright", excerpt(name));
        return Err(Code::ReservedName.error(message));
    }
    Ok(())
}
