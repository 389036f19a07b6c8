//! What a statement's text says, before any table's placement or type is known.

mod analysis;
mod cache;
mod clauses;
mod filter;
mod functions;
mod hints;
mod merge;
mod parse;
mod script;
mod select;
mod sources;
mod terms;
mod ties;
mod update;
mod write;

pub use cache::Statements;
pub use filter::{Comparison, Filter, Operand};
pub use functions::{FunctionKind, is_constant};
pub use hints::{ColumnName, Hint, Usage};
pub use script::{Script, check_name};
pub use select::{Item, ItemKind, Select, SortKey};
pub use terms::{Aggregate, Reference};
pub use ties::{Form, Other, Tie};
pub use update::Update;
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
    /// The outermost such clause.
    pub lock_tokens: Range<usize>,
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
    /// It could tell, without an error, that an earlier statement had the same transaction id and time: by a row's
    /// version, or by a column default that it sets or collides with.
    pub sees_its_transaction: bool,
    /// The construct that keeps it from running on several shards.
    pub needs_one_shard: Option<String>,
    /// If its result is more than the shards' results put end to end.
    pub select: Option<Box<Select>>,
    pub update: Option<Update>,
    /// The names that its FROM items go by, each as often as it is used.
    pub source_names: Vec<String>,
    /// A function stands in some FROM clause.
    pub has_table_function: bool,
    /// It came after `EXPLAIN`.
    pub is_explained: bool,
}

impl Statement {
    pub fn calls(&self, kind: FunctionKind) -> Option<&str> {
        self.functions.iter().find(|(called, _)| *called == kind).map(|(_, name)| name.as_str())
    }
}

#[derive(Default)]
pub struct Relation {
    pub name: TableName,
    /// Of its name.
    pub tokens: Range<usize>,
    /// What the statement calls it, in lower case.
    pub known_as: String,
    /// The token that spells that.
    pub qualifier: usize,
    pub has_alias: bool,
    /// Nothing stands before it in its FROM clause.
    pub is_first: bool,
    pub ties: Vec<Tie>,
    /// Holds for each of this table's rows that affects the result.
    pub filter: Filter,
    /// Each row of the result comes from one row of this table, so shards can answer separately.
    pub drives: bool,
}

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
