//! Finds the conditions of a FROM clause and of WHERE, and which sources each of them restricts.

use super::parts::Conjunct;
use crate::sql::filter::has_bare_or;
use crate::sql::script::Script;
use sqlparser::ast::{self, BinaryOperator, Expr, JoinConstraint, JoinOperator, Visit, Visitor};
use sqlparser::tokenizer::Location;
use std::ops::{ControlFlow, Range};

/// The words that end a condition, or a table with its alias and hints.
const ENDS: [&str; 26] = [
    "cross",
    "except",
    "fetch",
    "for",
    "full",
    "group",
    "having",
    "inner",
    "intersect",
    "join",
    "left",
    "limit",
    "lock",
    "natural",
    "offset",
    "on",
    "order",
    "returning",
    "right",
    "set",
    "straight_join",
    "union",
    "using",
    "where",
    "window",
    ",",
];

/// A condition, before its names have been read.
pub struct Condition<'a> {
    pub constraint: Constraint<'a>,
    pub scope: Conjunct,
    /// The sources on the join's left side. The first on its right side follows them.
    pub left: Range<usize>,
}

pub enum Constraint<'a> {
    Holds(&'a Expr),
    Using(Option<Vec<String>>),
}

/// The sources of a join, each with whether the join or one within it pads that source.
pub type Side = Vec<(usize, bool)>;

pub fn scope_of(sides: &[&Side]) -> Conjunct {
    let all = || sides.iter().copied().flatten();
    Conjunct {
        restricts: all().map(|(source, _)| *source).collect(),
        filters: all().filter(|(_, is_padded)| !is_padded).map(|(source, _)| *source).collect(),
        ..Conjunct::default()
    }
}

/// Gives a join's constraint, and whether it pads its left side and its right side.
pub fn kind_of(join: &ast::Join) -> Option<(&JoinConstraint, bool, bool)> {
    use JoinOperator::*;
    Some(match &join.join_operator {
        Join(on) | Inner(on) | CrossJoin(on) | StraightJoin(on) => (on, false, false),
        Left(on) | LeftOuter(on) => (on, false, true),
        Right(on) | RightOuter(on) => (on, true, false),
        FullOuter(on) => (on, true, true),
        _ => return None,
    })
}

/// Joins `right` to `left`, and gives the join's condition.
pub fn join<'a>(left: &mut Side, mut right: Side, join: &'a ast::Join) -> Option<Condition<'a>> {
    let (constraint, pads_left, pads_right) = kind_of(join)?;
    let scope = match (pads_left, pads_right) {
        (false, false) => scope_of(&[left, &right]),
        (false, true) => scope_of(&[&right]),
        (true, false) => scope_of(&[left]),
        (true, true) => Conjunct::default(),
    };
    let [start, end] = [&*left, &right].map(|side| side.first().map_or(0, |(source, _)| *source));
    left.iter_mut().for_each(|(_, is_padded)| *is_padded |= pads_left);
    right.iter_mut().for_each(|(_, is_padded)| *is_padded |= pads_right);
    left.append(&mut right);
    let last_part = |name: &ast::ObjectName| Some(name.0.last()?.as_ident()?.value.to_lowercase());
    let constraint = match constraint {
        JoinConstraint::On(on) => Constraint::Holds(on),
        JoinConstraint::Using(names) | JoinConstraint::UsingAlias(names, _) => {
            Constraint::Using(Some(names.iter().filter_map(last_part).collect()))
        }
        JoinConstraint::Natural => Constraint::Using(None),
        JoinConstraint::None => return None,
    };
    Some(Condition { constraint, scope, left: start..end })
}

/// Reads ranges off the tokens, since the parser's own spans leave out too much.
pub struct Ranges<'a> {
    pub script: &'a Script,
    /// Says whether a token is a column's name, however it is spelt.
    pub is_name: &'a dyn Fn(usize) -> bool,
}

impl Ranges<'_> {
    /// The token of some name or value within an expression.
    fn token_in(&self, expr: &Expr) -> Option<usize> {
        struct First;
        impl Visitor for First {
            type Break = Location;

            fn pre_visit_ident(&mut self, ident: &ast::Ident) -> ControlFlow<Location> {
                ControlFlow::Break(ident.span.start)
            }

            fn pre_visit_value(&mut self, value: &ast::ValueWithSpan) -> ControlFlow<Location> {
                ControlFlow::Break(value.span.start)
            }

            fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<Location> {
                ControlFlow::Break(select.select_token.0.span.start)
            }
        }
        self.script.index_at(expr.visit(&mut First).break_value()?)
    }

    pub fn is_keyword(&self, token: usize, words: &[&str]) -> bool {
        let script = self.script;
        let is_after = |word| script.previous(token).is_some_and(|before| script.is(before, word));
        let is_call = ["left", "right"].iter().any(|word| script.is(token, word))
            && script.next(token).is_some_and(|next| script.is(next, "("));
        words.iter().any(|word| script.is(token, word))
            && !((self.is_name)(token) || is_call || [".", "as", "distinct", "within"].into_iter().any(is_after))
    }

    /// The tokens from `start` up to the first of these words, or to the end of what encloses them.
    pub fn until(&self, start: usize, words: &[&str]) -> Range<usize> {
        let end = self.script.end_of_level(start, |token| self.is_keyword(token, words));
        self.script.trimmed(start..end)
    }

    pub fn item_from(&self, start: usize) -> Range<usize> {
        let script = self.script;
        let follows = |token: usize, words: &[&str]| {
            script.previous(token).filter(|before| words.iter().any(|word| script.is(*before, word)))
        };
        // MySQL has hints such as `USE INDEX FOR ORDER BY (…)`.
        let is_hint = |token: usize| {
            let before = follows(follows(token, &["for"]).unwrap_or(token), &["index", "key"]);
            before.is_some_and(|before| follows(before, &["use", "force", "ignore"]).is_some())
        };
        script.trimmed(start..script.end_of_level(start, |token| self.is_keyword(token, &ENDS) && !is_hint(token)))
    }

    /// The tokens of the whole condition of a WHERE or ON.
    fn condition(&self, expr: &Expr) -> Option<Range<usize>> {
        let (mut token, mut depth) = (self.token_in(expr)?, 0_usize);
        while depth > 0 || !self.is_keyword(token, &["on", "where"]) {
            token = self.script.previous(token)?;
            depth = (depth + usize::from(self.script.is(token, ")"))).saturating_sub(self.script.is(token, "(").into());
        }
        Some(self.item_from(token + 1))
    }

    /// Splits a range at each AND that belongs to no BETWEEN or CASE.
    fn split(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let (mut pieces, mut start, mut cases, mut betweens) = (Vec::new(), range.start, 0_usize, 0_usize);
        for token in self.script.outermost(range.clone()) {
            let is = |word| self.is_keyword(token, &[word]);
            cases = (cases + usize::from(is("case"))).saturating_sub(is("end").into());
            if cases == 0 && is("between") {
                betweens += 1;
            } else if cases == 0 && is("and") && betweens > 0 {
                betweens -= 1;
            } else if cases == 0 && is("and") {
                pieces.push(self.script.trimmed(start..token));
                start = token + 1;
            }
        }
        pieces.push(self.script.trimmed(start..range.end));
        pieces
    }

    /// Gives the parts of a condition that must each hold, with their tokens where the tree and the tokens agree.
    pub fn conjuncts<'e>(&self, condition: &'e Expr) -> Vec<(&'e Expr, Range<usize>)> {
        let (mut found, mut rest) = (Vec::new(), vec![(condition, self.condition(condition).unwrap_or_default())]);
        while let Some((mut expr, mut tokens)) = rest.pop() {
            while let Expr::Nested(inner) = expr {
                (expr, tokens) = (inner, self.script.bare(tokens));
            }
            let mut links = Vec::new();
            let mut left = expr;
            while let Expr::BinaryOp { left: before, op: BinaryOperator::And, right } = left {
                links.push(&**right);
                left = before;
            }
            if links.is_empty() || has_bare_or(expr) {
                found.push((expr, tokens));
                continue;
            }
            links.push(left);
            let pieces = self.split(&tokens);
            let holds =
                |(link, piece): (&&Expr, &Range<usize>)| self.token_in(link).is_some_and(|at| piece.contains(&at));
            let agrees = pieces.len() == links.len() && links.iter().zip(pieces.iter().rev()).all(holds);
            let pieces = pieces.into_iter().rev().filter(|_| agrees).chain(std::iter::repeat(0..0));
            rest.extend(links.into_iter().zip(pieces));
        }
        found
    }
}
