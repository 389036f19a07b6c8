//! Puts a view's definition in the place of its name, so that the planner sees the tables under it.

use super::rewrite::{Edits, Rewrite, quoted, unsupported};
use crate::error::Result;
use crate::shards::Table;
use crate::sql::{Script, Statement};

/// MySQL's catalog escapes with backslashes, and joins two minus signs. It has a question mark for each byte of a character
/// outside the Basic Multilingual Plane.
pub fn unescaped(definition: &str) -> Result<String> {
    let (mut text, mut quote, mut characters) = (String::new(), None, definition.chars());
    while let Some(character) = characters.next() {
        match (quote, character) {
            (Some('\''), '\\') => match characters.next() {
                Some('\'') => text.push_str("''"),
                Some('n') => text.push('\n'),
                Some('r') => text.push('\r'),
                Some('\\') => text.push('\\'),
                _ => return unsupported("a control character in a view's string"),
            },
            (Some('\''), '?') if text.ends_with("???") => {
                return unsupported("an emoji or the like in a view's string");
            }
            (None, '-') if text.ends_with('-') => text.push_str(" -"),
            _ => text.push(character),
        }
        if ['\'', '`', '"'].contains(&character) && quote.is_none_or(|open| open == character) {
            quote = quote.xor(Some(character));
        }
    }
    Ok(text)
}

/// Gives the query of a definition as a catalog has it, without the database's own name before its tables.
fn query_in(definition: &str, database: &str, view: &Table) -> Result<String> {
    let (script, mut edits) = (Script::new(definition)?, Edits::default());
    let tokens = script.outermost(script.all());
    let end = tokens.last().filter(|last| script.is(**last, ";")).copied().unwrap_or(script.all().end);
    for token in script.all().filter(|token| script.word(*token).is_some_and(|word| word == database.to_lowercase())) {
        // A table may have the database's name, but then at most one more part follows it, unless it is a FROM item.
        let later = Vec::from_iter(script.significant(token + 1..end).take(3).map(|(at, _)| at));
        let is_dot = |at: usize| later.get(at).is_some_and(|at| script.is(*at, "."));
        let mut earlier = std::iter::successors(script.previous(token), |at| script.previous(*at))
            .skip_while(|at| script.is(*at, "("));
        let is_item =
            earlier.next().is_some_and(|at| ["from", "join", "straight_join"].iter().any(|word| script.is(at, word)));
        if is_dot(0) && (is_dot(2) || is_item) && !script.previous(token).is_some_and(|at| script.is(at, ".")) {
            edits.replace(token..later[0] + 1, "");
        }
    }
    // SQLite keeps the whole CREATE VIEW, whose list of columns may rename those of the query.
    let Some(before) =
        tokens.iter().position(|token| script.is(*token, "as")).filter(|_| script.is(tokens[0], "create"))
    else {
        return Ok(edits.apply(&script, &script.trimmed(0..end)));
    };
    let query = edits.apply(&script, &script.trimmed(tokens[before] + 1..end));
    if !script.is(tokens[before - 1], ")") {
        return Ok(query);
    }
    let columns = Vec::from_iter(view.columns.iter().map(|column| quoted(&column.spelling))).join(", ");
    Ok(format!("WITH shardwright_view ({columns}) AS ({query}) SELECT * FROM shardwright_view"))
}

/// Each of `views` is a relation, with its description, its definition and its database's name.
pub fn expand(statement: &Statement, views: &[(usize, &Table, (String, String))]) -> Result<Rewrite> {
    let (script, mut edits) = (&statement.script, Edits::default());
    for (relation, view, (definition, database)) in views {
        let (relation, query) = (&statement.relations[*relation], query_in(definition, database, view)?);
        if let Some(name) = statement
            .named_queries
            .iter()
            .find(|name| *name != "shardwright_view" && view.is_view_of(name) && **name != view.name.to_lowercase())
        {
            return unsupported(format!(
                "a WITH query `{name}` beside the view `{}`, which uses that name,",
                view.name
            ));
        }
        let alias =
            if relation.has_alias { String::new() } else { format!(" AS {}", script.source(relation.qualifier)) };
        edits.replace(relation.tokens.clone(), format!("({query}){alias}"));
    }
    Ok(Rewrite { parts: Vec::new(), rest: edits.apply(script, &statement.body) })
}
