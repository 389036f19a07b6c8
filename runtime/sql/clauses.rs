//! Finds clauses and list items among tokens. The parser's own spans leave out too much, and its printer changes strings.

use super::script::Script;
use sqlparser::tokenizer::Token;
use std::ops::Range;

impl Script {
    /// The tokens outside all brackets, and the outermost brackets themselves.
    pub fn outermost(&self, range: Range<usize>) -> Vec<usize> {
        let mut depth = 0_usize;
        let is_outermost = |(index, token): (usize, &Token)| {
            depth = depth.saturating_sub(matches!(token, Token::RParen | Token::RBracket | Token::RBrace).into());
            let found = (depth == 0).then_some(index);
            depth += usize::from(matches!(token, Token::LParen | Token::LBracket | Token::LBrace));
            found
        };
        self.significant(range).filter_map(is_outermost).collect()
    }

    /// Whether a token is this unquoted word or sign.
    pub fn is(&self, index: usize, word: &str) -> bool {
        self.source(index).eq_ignore_ascii_case(word)
    }

    pub fn is_any(&self, index: usize, words: &[&str]) -> bool {
        words.iter().any(|word| self.is(index, word))
    }

    pub fn next(&self, after: usize) -> Option<usize> {
        self.significant(after + 1..self.all().end).next().map(|(index, _)| index)
    }

    pub fn previous(&self, before: usize) -> Option<usize> {
        (0..before).rev().find(|index| self.significant(*index..index + 1).next().is_some())
    }

    /// The first token from `start` on that closes what encloses `start`, or that is outside all further brackets and
    /// passes `ends`.
    pub(super) fn end_of_level(&self, start: usize, ends: impl Fn(usize) -> bool) -> usize {
        let mut depth = 0;
        let is_end = |(index, token): &(usize, &Token)| {
            let is_outside = depth == 0;
            depth += i32::from(matches!(token, Token::LParen | Token::LBracket | Token::LBrace));
            depth -= i32::from(matches!(token, Token::RParen | Token::RBracket | Token::RBrace));
            depth < 0 || (is_outside && (**token == Token::SemiColon || ends(*index)))
        };
        self.significant(start..self.all().end).find(is_end).map_or(self.all().end, |(index, _)| index)
    }

    pub fn trimmed(&self, range: Range<usize>) -> Range<usize> {
        let mut tokens = self.significant(range.clone()).map(|(index, _)| index);
        tokens.next().map_or(range.end..range.end, |first| first..tokens.last().unwrap_or(first) + 1)
    }

    /// Gives a range without the parentheses around the whole of it.
    pub fn bare(&self, range: Range<usize>) -> Range<usize> {
        let mut range = self.trimmed(range);
        while let [open, close] = self.outermost(range.clone())[..]
            && self.is(open, "(")
        {
            range = self.trimmed(open + 1..close);
        }
        range
    }

    /// The items between the commas.
    pub fn items(&self, range: Range<usize>) -> Vec<Range<usize>> {
        let commas: Vec<_> = self.outermost(range.clone()).into_iter().filter(|index| self.is(*index, ",")).collect();
        let starts = std::iter::once(range.start).chain(commas.iter().map(|comma| comma + 1));
        let items = starts.zip(commas.iter().copied().chain([range.end])).map(|(start, end)| self.trimmed(start..end));
        items.filter(|item| !item.is_empty()).collect()
    }

    /// What is inside the parentheses that open at a token.
    pub fn enclosed(&self, open: usize) -> Option<Range<usize>> {
        let mut depth = 0;
        let close = self.significant(open..self.all().end).find(|(_, token)| {
            depth += i32::from(**token == Token::LParen) - i32::from(**token == Token::RParen);
            depth == 0
        });
        close.filter(|_| self.is(open, "(")).map(|(close, _)| open + 1..close)
    }

    /// Splits `range` at the first of each clause's opening words, for the clauses that are present. The first piece is
    /// what precedes them all. `is_name` tells a column or alias from the keyword that it is spelt as.
    pub(super) fn clauses<const N: usize>(
        &self,
        range: Range<usize>,
        clauses: [(bool, &[&str]); N],
        is_name: impl Fn(usize) -> bool,
    ) -> Option<(Range<usize>, [Range<usize>; N])> {
        let tokens = self.outermost(range.clone());
        let (mut starts, mut from) = ([None; N], 0);
        for (start, (_, openings)) in starts.iter_mut().zip(clauses).filter(|(_, (is_present, _))| *is_present) {
            let opens = |position: &usize| {
                let spells = |phrase: &&str| {
                    phrase
                        .split(' ')
                        .zip(*position..)
                        .all(|(word, at)| tokens.get(at).is_some_and(|at| self.is(*at, word)))
                };
                let before = position.checked_sub(1).map(|before| tokens[before]);
                let is_operand = before
                    .is_some_and(|before| ["distinct", ".", "as", "for"].iter().any(|word| self.is(before, word)));
                openings.iter().any(spells) && !is_operand && !is_name(tokens[*position])
            };
            from = (from..tokens.len()).find(opens)?;
            *start = Some(tokens[from]);
            from += 1;
        }
        let next = |clause: usize| starts[clause..].iter().flatten().next().copied().unwrap_or(range.end);
        Some((range.start..next(0), std::array::from_fn(|clause| next(clause)..next(clause + 1))))
    }

    /// A clause without its first `words`.
    pub fn after(&self, words: usize, clause: &Range<usize>) -> Range<usize> {
        self.significant(clause.clone()).nth(words).map_or(clause.end, |(index, _)| index)..clause.end
    }
}
