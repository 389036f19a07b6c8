//! Keeps a row's address, such as `ctid` or `rowid`, from being taken for that of a row on another shard.

use super::names::Resolved;
use super::rewrite::{Edits, Rewrite, unsupported};
use crate::error::Result;
use crate::sql::{Output, Role};

const ADDRESSES: [&str; 4] = ["ctid", "rowid", "_rowid_", "oid"];

impl Resolved<'_> {
    /// Gives the source whose address a name is, if other shards' rows may have the same one.
    fn addressed(&self, name: usize) -> Option<usize> {
        let (last, meaning) = (self.outline.names[name].parts.last()?.as_str(), &self.meanings[name]);
        let is_address = ADDRESSES.contains(&last) && self.dialect.semantics.system_columns.contains(&last);
        let source = *meaning.candidates.first().filter(|_| is_address && meaning.sure.is_none())?;
        let relation = self.outline.relation_of(source).filter(|relation| !self.is_input(*relation))?;
        let (placed, table) = (&self.placed[relation], &self.tables[relation]);
        // SQLite's `rowid` may be another name for the key.
        let is_key = matches!(placed.key(), [key] if table.column(key).is_some_and(|column| column.counts_on_null));
        (placed.is_distributed() && !is_key).then_some(source)
    }

    fn key_of(&self, source: usize) -> Option<Vec<String>> {
        let relation = self.outline.relation_of(source).filter(|relation| self.placed[*relation].is_sharded())?;
        let position = |key: &String| self.tables[relation].columns.iter().position(|column| column.name == *key);
        self.placed[relation].key().iter().map(|key| Some(self.spelling((source, position(key)?)))).collect()
    }

    /// Gives the step to take before a statement that compares addresses is taken apart. In `ctid IN (SELECT ctid …)`, each
    /// address gets its row's shard key beside it.
    pub(super) fn pair_addresses(&self) -> Option<Result<Rewrite>> {
        let (names, mut edits) = (&self.outline.names, Edits::default());
        let mut loose = Vec::from_iter((0..names.len()).filter_map(|name| Some((name, self.addressed(name)?))));
        let mut is_changed = false;
        for query in self.outline.queries.iter().filter(|query| query.arms.len() == 1) {
            let (Role::In(subjects), outputs) = (&query.role, &self.outline.blocks[query.block].outputs) else {
                continue;
            };
            let (Some(Some(subject)), Some(Output::Value { name: Some(shown), token, .. })) =
                (subjects.first(), outputs.first())
            else {
                continue;
            };
            let key = |name: &usize| self.key_of(self.addressed(*name)?);
            let Some((ours, theirs)) = key(subject).zip(key(shown)) else { continue };
            if subjects.len() == 1 {
                let (tokens, end) = (&names[*subject].tokens, token.map_or(names[*shown].tokens.end, |last| last + 1));
                edits.replace(tokens.clone(), format!("({}, {})", self.script.text(tokens), ours.join(", ")));
                edits.insert(end, format!(", {}", theirs.join(", ")));
                is_changed = true;
            } else {
                let is_listed = |spelling: &String| {
                    subjects.iter().flatten().any(|name| self.script.text(&names[*name].tokens) == spelling)
                };
                if !ours.iter().all(is_listed) {
                    continue;
                }
            }
            loose.retain(|(name, _)| name != subject && name != shown);
        }
        match loose.iter().find(|(_, source)| *source != loose[0].1) {
            Some((name, _)) => Some(unsupported(format!(
                "comparing rows by `{}`, which counts within one shard, in place of their primary key",
                self.script.text(&names[*name].tokens)
            ))),
            None => is_changed.then(|| Ok(self.finish(Rewrite::default(), &edits))),
        }
    }
}
