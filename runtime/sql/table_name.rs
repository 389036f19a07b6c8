//! A table's name, and how each engine spells it.

use crate::engine::Engine;
use std::fmt;

/// The parts of a table's name, each with whether it was quoted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct TableName(pub Vec<(String, bool)>);

impl TableName {
    /// Reads a name from the config.
    pub fn unquoted(name: &str) -> Self {
        Self(name.split('.').map(|part| (part.to_owned(), false)).collect())
    }

    /// Reads a name from a request. Double quotes keep a part's case.
    pub fn written(name: &str) -> Self {
        let part = |part: &str| match part.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(quoted) => (quoted.to_owned(), true),
            None => (part.to_owned(), false),
        };
        Self(name.split('.').map(part).collect())
    }

    /// Another table in the same schema.
    pub fn renamed(&self, rename: impl FnOnce(&str) -> String) -> Self {
        let mut parts = self.0.clone();
        if let Some(last) = parts.last_mut() {
            *last = (rename(&last.0), true);
        }
        Self(parts)
    }

    pub fn quoted(&self, engine: Engine) -> String {
        let (schema, table) = self.resolve(engine);
        schema.iter().chain([&table]).map(|part| engine.quote(part)).collect::<Vec<_>>().join(".")
    }

    /// The schema, if there is one, and the table, in the case that `engine` keeps them.
    pub fn resolve(&self, engine: Engine) -> (Option<String>, String) {
        let fold = |(part, quoted): &(String, bool)| {
            if !quoted && engine.dialect().syntax.folds_names { part.to_ascii_lowercase() } else { part.clone() }
        };
        let mut parts = self.0.iter().rev().map(fold);
        let table = parts.next().unwrap_or_default();
        (parts.next(), table)
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<_> = self.0.iter().map(|(part, _)| crate::error::excerpt(part)).collect();
        f.write_str(&parts.join("."))
    }
}
