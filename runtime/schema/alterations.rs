//! Reads the clauses of an ALTER TABLE that give stored rows new values.

use crate::sql::Script;
use crate::value::ColumnType;
use std::ops::Range;

/// A column whose values are converted.
pub struct Retyped {
    /// The name is in lower case.
    pub column: String,
    /// The new type and what follows it, in lower case.
    pub new_type: String,
    /// The expression after USING, unless it is the column itself or a plain cast of it.
    pub using: Option<Range<usize>>,
}

/// A column that is added, in lower case, with the tokens of its definition.
pub type Added = (String, Range<usize>);

impl Retyped {
    /// Says whether each value of a column of this type stays what it is, or else makes the change fail.
    pub fn keeps_values(&self, old: ColumnType, old_spelling: &str) -> bool {
        use ColumnType::*;
        let new = ColumnType::parse(&self.new_type);
        let is_sized = self.new_type.split(' ').next().is_some_and(|name| name.contains('('));
        self.using.is_none()
            && match (old, new) {
                (Decimal(old), Int { .. }) => old.is_some_and(|(_, scale)| scale <= 0),
                (Decimal(old), Decimal(Some((_, scale)))) => old.is_some_and(|(_, old)| old <= scale),
                // Without a size, MySQL's DATETIME keeps whole seconds.
                (Timestamp(old, _), Timestamp(..)) if !is_sized && self.new_type.starts_with("datetime") => old == 0,
                (Timestamp(old, _), Timestamp(new, _)) => old <= new,
                (Bytes, Bytes) => !self.new_type.starts_with("binary") || self.new_type.starts_with(old_spelling),
                _ => true,
            }
    }
}

fn is_plain_cast(script: &Script, column: &str, using: &Range<usize>) -> bool {
    let tokens = script.outermost(script.bare(using.clone()));
    let is_column = |token: &usize| script.word(*token).is_some_and(|word| word == column);
    let is_type = |tokens: &[usize]| tokens.iter().all(|token| script.word(*token).is_some());
    match &tokens[..] {
        [only] => is_column(only),
        [own, cast, rest @ ..] if script.is(*cast, "::") => is_column(own) && is_type(rest),
        [cast, open, _] if script.is(*cast, "cast") => {
            let inside = script.enclosed(*open).map(|inside| script.outermost(inside)).unwrap_or_default();
            inside.first().is_some_and(is_column) && is_type(&inside)
        }
        _ => false,
    }
}

pub fn read(script: &Script, statement: &Range<usize>) -> (Vec<Retyped>, Vec<Added>) {
    let (mut retyped, mut added) = (Vec::new(), Vec::new());
    for (number, clause) in script.items(statement.clone()).into_iter().enumerate() {
        let tokens = script.outermost(clause.clone());
        let is_any = |token: usize, words: &[&str]| words.iter().any(|word| script.is(token, word));
        let Some(verb) = (usize::from(number == 0)..tokens.len())
            .find(|at| is_any(tokens[*at], &["add", "alter", "modify", "change"]))
        else {
            continue;
        };
        let mut rest =
            tokens[verb + 1..].iter().copied().skip_while(|token| is_any(*token, &["column", "if", "not", "exists"]));
        let Some((column, mut next)) = rest.next().and_then(|name| script.word(name)).zip(rest.next()) else {
            continue;
        };
        match script.word(tokens[verb]).unwrap_or_default().as_str() {
            "add" => {
                added.push((column, next..clause.end));
                continue;
            }
            "alter"
                if is_any(next, &["type"])
                    || (is_any(next, &["set"]) && rest.any(|token| is_any(token, &["type"]))) =>
            {
                next = rest.next().unwrap_or(next)
            }
            "alter" => continue,
            "change" => next = rest.next().unwrap_or(next),
            _ => {}
        }
        let using = rest.find(|token| is_any(*token, &["using"])).map(|token| token + 1..clause.end);
        let new_type = script.text(&(next..using.as_ref().map_or(clause.end, |using| using.start - 1))).to_lowercase();
        retyped.push(Retyped { using: using.filter(|using| !is_plain_cast(script, &column, using)), column, new_type });
    }
    (retyped, added)
}
