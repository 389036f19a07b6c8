//! What a statement's text says, before any table's placement or type is known.

mod analysis;
mod cache;
mod filter;
mod functions;
mod hints;
mod merge;
mod parse;
mod script;
mod write;

pub use cache::Statements;
pub use filter::{Comparison, Filter, Operand};
pub use functions::{FunctionKind, is_constant};
pub use hints::{ColumnName, Hint, Usage};
pub use script::{Script, check_name};
pub use write::{Assignment, Cell, Insert, NewValue, Row, Upsert};

use crate::engine::Engine;
use std::collections::HashMap;
use std::fmt;
use std::ops::Range;

pub struct Statement {
    pub script: Script,
    /// The statement's tokens within the script.
    pub body: Range<usize>,
    /// For each placeholder's token, the index of its parameter.
    pub placeholders: HashMap<usize, usize>,
    pub parameter_count: usize,
    /// Each mention of a table. If the statement writes, the first is the one written.
    pub relations: Vec<Relation>,
    pub writes: bool,
    /// It has `FOR UPDATE` or the like.
    pub locks: bool,
    pub insert: Option<Insert>,
    /// Some query in it has `LIMIT` or `FETCH`.
    pub has_limit: bool,
    /// What it sets in the existing rows of the written table.
    pub assignments: Vec<Assignment>,
    /// What a placeholder's or string's token is stored in or compared with.
    pub hints: HashMap<usize, Hint>,
    /// The names of its `WITH` queries.
    pub named_queries: Vec<String>,
    /// The first function of each kind that it calls.
    pub functions: Vec<(FunctionKind, String)>,
    /// The construct that makes its result more than the shards' results put end to end.
    pub needs_merge: Option<String>,
}

impl Statement {
    pub fn calls(&self, kind: FunctionKind) -> Option<&str> {
        self.functions.iter().find(|(called, _)| *called == kind).map(|(_, name)| name.as_str())
    }
}

pub struct Relation {
    pub name: TableName,
    /// Holds for each of this table's rows that affects the result.
    pub filter: Filter,
    /// Each row of the result comes from one row of this table, so shards can answer separately.
    pub drives: bool,
}

/// The parts of a table's name, each with whether it was quoted.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TableName(pub Vec<(String, bool)>);

impl TableName {
    /// Reads a name from the config.
    pub fn unquoted(name: &str) -> Self {
        Self(name.split('.').map(|part| (part.to_owned(), false)).collect())
    }

    /// The schema, if there is one, and the table, in the case that `engine` keeps them.
    pub fn resolve(&self, engine: Engine) -> (Option<String>, String) {
        let fold = |(part, quoted): &(String, bool)| match engine {
            Engine::Postgres if !quoted => part.to_ascii_lowercase(),
            _ => part.clone(),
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
