//! A parsed statement, as routing sees it.

use super::filter::Filter;
use super::functions::FunctionKind;
use super::hints::Hint;
use super::script::Script;
use super::select::Select;
use super::table_name::TableName;
use super::ties::Tie;
use super::update::Update;
use super::write::{Assignment, Insert};
use std::collections::HashMap;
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
    /// The statement could tell, without an error, that an earlier statement had the same transaction id and time: by a
    /// row's version, or by a column default that it sets or collides with.
    pub sees_its_transaction: bool,
    /// The construct that keeps it from running on several shards.
    pub needs_one_shard: Option<String>,
    /// The query's outline, if its result is more than the shards' results put end to end.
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
    /// The tokens of the table's name.
    pub tokens: Range<usize>,
    /// What the statement calls it, in lower case.
    pub known_as: String,
    /// The token that spells `known_as`.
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
