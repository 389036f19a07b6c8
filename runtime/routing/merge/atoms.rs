//! Tells where a query repeats a value that it groups by. It compares tokens, with each column under one name.

use super::Merger;
use super::names::Meaning;
use crate::error::{Error, Result};
use crate::shards::Column;
use std::collections::HashSet;
use std::ops::Range;

/// Some tokens, and their text.
pub(super) type Atom = (Range<usize>, String);

/// The values that a query's rows are grouped by.
pub(super) struct Grouped<'a> {
    merger: &'a Merger<'a>,
    /// The values' tokens and spellings, longest first.
    spelt: Vec<(Range<usize>, Vec<String>)>,
    atoms: HashSet<String>,
    columns: Vec<(usize, &'a Column)>,
}

impl<'a> Merger<'a> {
    /// A value's tokens, each with a text that is the same for each way to write it.
    pub(super) fn atoms(&self, tokens: &Range<usize>) -> Result<Vec<Atom>> {
        let mut atoms = Vec::<Atom>::new();
        for (token, _) in self.script.significant(tokens.clone()) {
            let reference = self.select.terms.references.get(&token);
            match reference.map(|reference| Ok::<_, Error>((reference, self.meaning(reference)?))).transpose()? {
                _ if atoms.last().is_some_and(|(last, _)| last.contains(&token)) => {}
                Some((reference, Meaning::Column(identity, _))) => {
                    atoms.push((reference.tokens.clone(), format!("[{identity}]")))
                }
                _ => atoms.push((
                    token..token + 1,
                    self.script.word(token).unwrap_or_else(|| self.script.source(token).into()),
                )),
            }
        }
        Ok(atoms)
    }

    pub(super) fn identity(&self, tokens: &Range<usize>) -> Result<String> {
        Ok(self
            .atoms(&self.script.bare(tokens.clone()))?
            .into_iter()
            .map(|(_, text)| text)
            .collect::<Vec<_>>()
            .join(" "))
    }

    /// Says whether the tokens form one operand, whatever stands beside them.
    fn is_closed(&self, tokens: &Range<usize>) -> bool {
        let (outer, is) = (self.script.outermost(tokens.clone()), |token: &usize, word| self.script.is(*token, word));
        match outer.as_slice() {
            _ if self.reference(tokens).is_some() => true,
            [name, open, _] => {
                is(open, "(")
                    && self.script.word(*name).is_some()
                    && !["not", "binary"].iter().any(|word| is(name, word))
            }
            [first, middle @ .., last] => {
                is(first, "case") && is(last, "end") && !middle.iter().any(|token| is(token, "end"))
            }
            _ => false,
        }
    }
}

impl<'a> Grouped<'a> {
    pub fn new(merger: &'a Merger<'a>, values: &[Range<usize>]) -> Result<Self> {
        let mut spelt = Vec::new();
        for value in values {
            spelt.push((value.clone(), Vec::from_iter(merger.atoms(value)?.into_iter().map(|(_, text)| text))));
        }
        spelt.sort_by_key(|(_, atoms)| std::cmp::Reverse(atoms.len()));
        let atoms = spelt.iter().flat_map(|(_, atoms)| atoms).cloned().collect();
        Ok(Self {
            merger,
            spelt,
            atoms,
            columns: values.iter().filter_map(|value| merger.plain_column(value)).collect(),
        })
    }

    /// How many of `atoms`, from `at`, spell one of the values, and that value.
    pub fn find(&self, atoms: &[Atom], at: usize) -> Option<(usize, Range<usize>)> {
        if !self.atoms.contains(&atoms[at].1) {
            return None;
        }
        let is_edge = |atom: Option<&Atom>, bracket| atom.is_none_or(|(_, text)| text == bracket || text == ",");
        self.spelt.iter().find_map(|(value, wanted)| {
            let is_spelt = atoms.get(at..at + wanted.len())?.iter().map(|(_, text)| text).eq(wanted);
            let stands_apart = || {
                is_edge(at.checked_sub(1).map(|before| &atoms[before]), "(")
                    && is_edge(atoms.get(at + wanted.len()), ")")
            };
            (is_spelt && (stands_apart() || self.merger.is_closed(value))).then(|| (wanted.len(), value.clone()))
        })
    }

    /// Whether a column that is not grouped by has one value in each group.
    pub fn determines(&self, atom: &str, column: Option<(usize, &Column)>) -> bool {
        // PostgreSQL has accepted the query, so the column is in a grouped value, or else depends on a grouped key.
        if self.merger.engine.dialect().semantics.checks_grouping {
            return !self.atoms.contains(atom);
        }
        let Some((relation, _)) = column else { return false };
        let is_grouped = |name: &String| {
            let mut own = self.columns.iter().filter(|(of, _)| *of == relation);
            own.any(|(_, column)| column.name == *name && (!column.nullable || column.counts_on_null))
        };
        self.merger.merge_shard.tables[relation].unique.iter().any(|columns| columns.iter().all(is_grouped))
    }
}
