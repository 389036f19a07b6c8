//! Where one shard's SQL departs from the client's: mostly, what stands for a table in place of its plain name.

use super::routed::{Routed, Stop};
use crate::error::{Code, Result};
use crate::shards::INPUT_MARK;
use crate::sql::Relation;
use std::collections::BTreeMap;

/// Maps the first token of each replaced range to the token after the range, and the new text.
pub type Replacements = BTreeMap<usize, (usize, String)>;

impl Routed<'_> {
    pub fn without_locks(&self) -> Replacements {
        let locks =
            self.statement.outline.queries.iter().map(|query| self.statement.script.trimmed(query.locks.clone()));
        locks.filter(|tokens| !tokens.is_empty()).map(|tokens| (tokens.start, (tokens.end, String::new()))).collect()
    }

    pub fn mentions(&self, stop: &Stop) -> Result<Replacements> {
        let (statement, engine, mut replacements) = (self.statement, stop.shard.engine, Replacements::new());
        // A SQLite branch that may write has locked everything.
        if engine.dialect().syntax.lock_rows.is_empty() && statement.locks {
            replacements.extend(self.without_locks());
        }
        // The query may become a subquery.
        if self.tables.iter().any(|table| table.is_sharded()) {
            replacements.extend(statement.outline.outer_hints.iter().map(|token| (*token, (token + 1, String::new()))));
        }
        // Not every engine lets a written table have an alias. Its qualifiers get its real name instead.
        let mut requalified = None;
        for (index, (relation, placed)) in statement.relations.iter().zip(&self.tables).enumerate() {
            if relation.is_input() {
                let alias = if relation.has_alias { String::new() } else { format!(" AS {}", relation.known_as) };
                replacements.insert(relation.tokens.start, (relation.tokens.end, format!("{INPUT_MARK}{alias} ")));
                continue;
            }
            let condition = self.validity_condition(index, &stop.tables[index], engine)?;
            if condition.is_none() && placed.layout.site(&stop.id).is_none() {
                continue;
            }
            let name = placed.name_on(&stop.id, &relation.name);
            let mut text = name.quoted(engine);
            if let Some(condition) = condition {
                text = format!("(SELECT * FROM {text} WHERE {condition})");
            }
            if statement.writes && index == 0 && !relation.has_alias {
                requalified = Some((&relation.known_as, engine.quote(&name.resolve(engine).1)));
            }
            if !relation.has_alias && requalified.as_ref().is_none_or(|(written, _)| **written != relation.known_as) {
                text.push_str(" AS ");
                statement.script.render_token(relation.qualifier, engine, &mut text)?;
            }
            replacements.insert(relation.tokens.start, (relation.tokens.end, text + " "));
        }
        if let Some((written, real)) = requalified {
            let is_the_table = |relation: &&Relation| relation.known_as == *written && !relation.has_alias;
            let uses = statement.source_names.iter().filter(|name| *name == written).count();
            if uses != statement.relations.iter().filter(is_the_table).count() {
                return Err(Code::Unsupported.error(format!("in table mode, `{written}` cannot also be an alias")));
            }
            let script = &statement.script;
            for token in statement.body.clone().filter(|token| script.word(*token).as_ref() == Some(written)) {
                // MySQL's DELETE from a join names the table twice.
                let is_target = statement.writes_join
                    && token < statement.relations[0].tokens.start
                    && !script.is(statement.body.start, "with");
                if is_target || script.next(token).is_some_and(|next| script.is(next, ".")) {
                    replacements.entry(token).or_insert_with(|| (token + 1, real.clone()));
                }
            }
        }
        Ok(replacements)
    }
}
