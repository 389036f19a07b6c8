//! Keeps the meaning of MySQL's types that no input can have. An ENUM or SET arrives as its text, and a BIT as its number.

use super::names::{Content, Place, Resolved};
use super::rewrite::{Edits, quoted, unsupported};
use crate::error::Result;
use crate::shards::Column;
use crate::value::{ColumnType, Param};
use std::ops::Range;

const ARITHMETIC: [&str; 13] = ["+", "-", "*", "/", "%", "&", "|", "^", "~", "<<", ">>", "div", "mod"];
const COMPARISONS: [&str; 9] = ["=", "<>", "!=", "<", ">", "<=", ">=", "<=>", "between"];
const NUMERIC: [&str; 11] =
    ["abs", "avg", "bit_and", "bit_count", "bit_or", "bit_xor", "ceil", "floor", "mod", "round", "sum"];
/// These give the same for a number, however its column would spell it.
const BLIND_TO_SPELLING: [&str; 5] = ["count", "max", "min", "coalesce", "ifnull"];

/// Spells the number that stands behind an ENUM's or a SET's text.
fn as_number(column: &Column, value: &str) -> Option<String> {
    let literals = Vec::from_iter(column.members()?.iter().map(|member| format!("'{}'", member.replace('\'', "''"))));
    if column.sql_type.starts_with("enum") {
        return Some(format!("IF({value} IS NULL, NULL, FIELD({value}, {}))", literals.join(", ")));
    }
    let bit = |(position, member)| format!("((FIND_IN_SET({member}, {value}) > 0) << {position})");
    Some(format!("({})", Vec::from_iter(literals.iter().enumerate().map(bit)).join(" | ")))
}

impl Resolved<'_> {
    fn innermost_call(&self, tokens: &Range<usize>, block: usize) -> Option<&str> {
        let around =
            self.outline.calls.iter().filter(|call| call.block == block && call.tokens.contains(&tokens.start));
        around.max_by_key(|call| call.tokens.start).map(|call| call.name.as_str())
    }

    /// The items of an `IN (…)` that follows these tokens, and the tokens of all the items.
    fn list_after(&self, tokens: &Range<usize>) -> Option<(Vec<Range<usize>>, Range<usize>)> {
        let next = self.script.next(tokens.end - 1)?;
        let word = if self.script.is(next, "not") { self.script.next(next)? } else { next };
        let list = self.script.enclosed(self.script.next(word)?).filter(|_| self.script.is(word, "in"))?;
        Some((self.script.items(list.clone()), list))
    }

    /// Says whether MySQL would use the number of an ENUM or SET that stands here, as it does to compute and to sort.
    fn wants_number(&self, tokens: &Range<usize>, block: usize) -> bool {
        let script = self.script;
        let is_any = |token: Option<usize>, words: &[&str]| {
            token.is_some_and(|token| words.iter().any(|word| script.is(token, word)))
        };
        let is_numeric = |name| {
            let column = self.origin(Content::Name(name)).map(|(_, column)| column.column_type);
            matches!(column, Some(ColumnType::Int { .. } | ColumnType::Decimal(_) | ColumnType::Float { .. }))
        };
        let is_number = |token: Option<usize>| {
            let name = token.and_then(|at| self.outline.names.iter().position(|name| name.tokens.contains(&at)));
            matches!(token.and_then(|token| script.literal(token)), Some(Param::Number(_)))
                || name.is_some_and(is_numeric)
        };
        let (before, after) = (script.previous(tokens.start), script.next(tokens.end - 1));
        let (second_before, second_after) =
            (before.and_then(|at| script.previous(at)), after.and_then(|at| script.next(at)));
        let is_argument = is_any(before, &["(", ",", "distinct"]) && is_any(after, &[")", ",", "as"]);
        // The ORDER BY of a window or of an aggregate.
        let mut earlier = std::iter::successors(before, |at| script.previous(*at))
            .take_while(|at| !is_any(Some(*at), &["(", "select"]));
        let is_sort_key = is_any(before, &["by", ","])
            && is_any(after, &[")", ",", "asc", "desc", "rows", "range", "separator"])
            && earlier.any(|at| script.is(at, "order"));
        is_any(before, &ARITHMETIC)
            || is_any(after, &ARITHMETIC)
            || (is_any(before, &COMPARISONS) && is_number(second_before))
            || (is_any(after, &COMPARISONS) && is_number(second_after))
            || (is_any(after, &["as"])
                && is_any(second_after, &["signed", "unsigned", "int", "integer", "decimal", "double"]))
            || (is_argument && self.innermost_call(tokens, block).is_some_and(|name| NUMERIC.contains(&name)))
            || is_sort_key
    }

    /// Rewrites the uses of such columns of the relations that pass `is_fetched`, outside the tokens that go along with them.
    pub(super) fn keep_meanings(
        &self,
        is_fetched: impl Fn(usize) -> bool,
        gone: &[Range<usize>],
        edits: &mut Edits,
    ) -> Result<()> {
        if !self.dialect.semantics.has_text_like_types {
            return Ok(());
        }
        let is_gone = |tokens: &Range<usize>| gone.iter().any(|part| part.contains(&tokens.start));
        let origin =
            |content| self.origin(content).filter(|(relation, _)| is_fetched(*relation)).map(|(_, column)| column);
        for (id, block) in self.outline.blocks.iter().enumerate().filter(|(_, block)| !block.ordering.is_empty()) {
            let outputs = self.outputs(id);
            for (tokens, key) in block.ordering.iter().filter(|(tokens, _)| !is_gone(tokens)) {
                let named = |name: &usize| {
                    Some(&self.outline.names[*name].parts).filter(|parts| parts.len() == 1).map(|parts| &parts[0])
                };
                let output = match key {
                    Ok(name) => {
                        outputs.list.iter().find(|field| field.name.is_some() && field.name.as_ref() == named(name))
                    }
                    Err(position) => outputs.list.get(*position).filter(|_| !outputs.is_open),
                };
                let Some(content) = output.map(|field| field.content).or(key.ok().map(Content::Name)) else { continue };
                let value = match (content, self.place_of(content)) {
                    (Content::Name(name), _) => self.script.text(&self.outline.names[name].tokens).to_owned(),
                    (_, Some(place)) => self.spelling(place),
                    _ => continue,
                };
                edits.replace(
                    tokens.clone(),
                    origin(content)
                        .and_then(|column| as_number(column, &value))
                        .unwrap_or_else(|| self.script.text(tokens).into()),
                );
            }
        }
        for (id, name) in self.outline.names.iter().enumerate().filter(|(_, name)| !is_gone(&name.tokens)) {
            let Some(column) = origin(Content::Name(id)) else { continue };
            let is_key = self.outline.blocks[name.block].ordering.iter().any(|(tokens, _)| *tokens == name.tokens);
            if let Some(number) = as_number(column, self.script.text(&name.tokens))
                .filter(|_| !is_key && self.wants_number(&name.tokens, name.block))
            {
                edits.replace(name.tokens.clone(), number);
            }
            // Each item of a list is compared in its own way.
            if let Some((number, items, list)) = as_number(column, self.script.text(&name.tokens))
                .zip(self.list_after(&name.tokens))
                .map(|(number, (items, list))| (number, items, list))
            {
                let is_number = |item: &Range<usize>| matches!(self.script.literal(item.start), Some(Param::Number(_)));
                let test = |item: &Range<usize>| {
                    format!(
                        "{} = {}",
                        if is_number(item) { &number } else { self.script.text(&name.tokens) },
                        self.script.text(item)
                    )
                };
                let negation = if self.script.next(name.tokens.end - 1).is_some_and(|next| self.script.is(next, "not"))
                {
                    "NOT "
                } else {
                    ""
                };
                if items.iter().any(is_number) {
                    edits.replace(
                        name.tokens.start..list.end + 1,
                        format!("({negation}({}))", Vec::from_iter(items.iter().map(test)).join(" OR ")),
                    );
                }
            }
            let neighbours = [self.script.previous(name.tokens.start), self.script.next(name.tokens.end - 1)];
            let is_text = neighbours
                .into_iter()
                .flatten()
                .any(|token| ["||", "like", "regexp"].iter().any(|word| self.script.is(token, word)))
                || self
                    .innermost_call(&name.tokens, name.block)
                    .is_some_and(|call| !NUMERIC.contains(&call) && !BLIND_TO_SPELLING.contains(&call));
            if column.has_own_spelling() && is_text {
                return unsupported(format!("using the {} `{}` as text", column.sql_type, column.name));
            }
        }
        Ok(())
    }

    /// Spells a column with its source's name.
    pub(super) fn spelling(&self, (source, position): Place) -> String {
        let (own, field) = (&self.outline.sources[source], &self.fields[source].list[position]);
        let column = match field.content {
            Content::Stored(relation, at) if position >= own.renames.len() => {
                quoted(&self.tables[relation].columns[at].spelling)
            }
            _ if let Some(token) = field.token => self.script.source(token).into(),
            _ => match self.origin(field.content).filter(|(_, column)| Some(&column.name) == field.name.as_ref()) {
                Some((_, column)) => quoted(&column.spelling),
                None => quoted(field.name.as_deref().unwrap_or_default()),
            },
        };
        own.name_token.map_or(column.clone(), |token| format!("{}.{column}", self.script.source(token)))
    }
}
