//! Joins and subqueries that stay within each shard, because they equate the shard keys of tables that are placed alike.

use super::routed::Routed;
use crate::ids::ShardId;
use crate::sql::{Form, Other, Tie};
use std::collections::{BTreeMap, BTreeSet};

/// The shards that each relation can reach, by the relation's index.
type Reaches = BTreeMap<usize, BTreeSet<ShardId>>;

/// Bounds the work for a statement with very many subqueries.
const MAX_TIED_RELATIONS: usize = 64;

impl Routed<'_> {
    /// Whether the far side of a tie is a column of the relation `other`, given that it has one of that name.
    fn leads_to(&self, tie: &Tie, other: usize, has_lax_using: bool) -> bool {
        let relation = &self.statement.relations[other];
        match &tie.other {
            _ if tie.form == Form::In && !relation.drives => false,
            // SQLite takes the first table that has such a column, and never finds it ambiguous.
            _ if tie.form == Form::Using && has_lax_using && !relation.is_first => false,
            // With a name that is used twice, we would have to know which use is in sight.
            Other::Named(name) => {
                *name == relation.known_as
                    && self.statement.source_names.iter().filter(|used| *used == name).count() == 1
            }
            // After USING, the name stands for the side that is never padded.
            Other::Among(earlier) => earlier.contains(&other) && (relation.drives || earlier.len() == 1),
        }
    }

    /// Whether each row of `own` that counts is on the shard of the row of `other` that it meets.
    fn is_tied(&self, own: usize, other: usize, has_lax_using: bool) -> bool {
        let (ours, theirs) = (&self.tables[own], &self.tables[other]);
        let equates = |(column, other_column): (&String, &String)| {
            let mut ties = self.statement.relations[own].ties.iter();
            ties.any(|tie| {
                tie.column == *column && tie.other_column == *other_column && self.leads_to(tie, other, has_lax_using)
            })
        };
        own != other && ours.key().iter().zip(theirs.key()).all(equates) && ours.is_colocated_with(theirs)
    }

    /// The shards that the statement needs, and why they cannot each answer for their own rows, if they cannot.
    pub fn narrow_by_ties(&self, mut reaches: Reaches, has_lax_using: bool) -> (BTreeSet<ShardId>, Result<(), String>) {
        let sharded: Vec<_> = reaches.keys().copied().collect();
        let considered = &sharded[..sharded.len().min(MAX_TIED_RELATIONS)];
        let pairs = considered.iter().flat_map(|own| considered.iter().map(|other| (*own, *other)));
        let ties: Vec<_> = pairs.filter(|(own, other)| self.is_tied(*own, *other, has_lax_using)).collect();
        let drives = |relation: &&usize| self.statement.relations[**relation].drives;
        let loose_from = |root: usize| {
            let mut anchored = BTreeSet::from([root]);
            while let Some((own, _)) =
                ties.iter().find(|(own, other)| anchored.contains(other) && !anchored.contains(own))
            {
                anchored.insert(*own);
            }
            sharded.iter().find(|relation| !anchored.contains(relation)).map(|loose| (root, *loose))
        };
        let attempts: Vec<_> = considered.iter().filter(drives).map(|root| loose_from(*root)).collect();
        if attempts.contains(&None) {
            let driving = sharded.iter().filter(drives).filter_map(|relation| reaches.remove(relation));
            return (driving.reduce(|all, reach| &all & &reach).unwrap_or_default(), Ok(()));
        }

        while let Some((own, other)) = ties.iter().find(|(own, other)| !reaches[own].is_subset(&reaches[other])) {
            reaches.insert(*own, &reaches[own] & &reaches[other]);
        }
        let name = |relation: usize| &self.statement.relations[relation].name;
        let construct = match (attempts.first(), sharded.first()) {
            (Some(Some((root, loose))), _) => {
                let (ours, theirs) = (&self.tables[*root], &self.tables[*loose]);
                let why = if !(ours.keeps_equal_keys_together() && theirs.keeps_equal_keys_together()) {
                    "whose strategy tells apart keys that their collation calls equal".into()
                } else if ours.is_colocated_with(theirs) {
                    let (ours, theirs) = (ours.key().join("`, `"), theirs.key().join("`, `"));
                    format!(
                        "that does not equate their shard keys `{ours}` and `{theirs}` in the tables' own ON or WHERE"
                    )
                } else {
                    "which differ in strategy, params, shards or key type".into()
                };
                format!("a join or subquery of `{}` with `{}`, {why},", name(*root), name(*loose))
            }
            (_, Some(first)) => {
                format!(
                    "`{}` only in WITH, in a subquery that is not plain, or on the optional side of an outer join",
                    name(*first)
                )
            }
            (_, None) => String::new(),
        };
        (reaches.into_values().flatten().collect(), Err(construct))
    }
}
