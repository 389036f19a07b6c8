//! A parsed statement, as routing sees it.

use super::filter::Filter;
use super::functions::FunctionKind;
use super::hints::Hint;
use super::outline::Outline;
use super::script::Script;
use super::select::Select;
use super::table_name::TableName;
use super::update::Update;
use super::write::{Assignment, Insert};
use crate::engine::Engine;
use std::collections::BTreeMap;
use std::ops::Range;

pub struct Statement {
    /// The engine by whose rules it was read.
    pub engine: Engine,
    pub script: Script,
    /// The statement's tokens within the script.
    pub body: Range<usize>,
    /// For each placeholder's token, the index of its parameter.
    pub placeholders: BTreeMap<usize, usize>,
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
    pub hints: BTreeMap<usize, Hint>,
    /// The names of its `WITH` queries.
    pub named_queries: Vec<String>,
    /// The first function of each kind that it calls.
    pub functions: Vec<(FunctionKind, String)>,
    /// The statement could tell, without an error, that an earlier statement had the same transaction id and time: by a
    /// row's version, or by a column default that it sets or collides with.
    pub sees_its_transaction: bool,
    pub outline: Outline,
    /// It writes to the first table of a join, as only MySQL can.
    pub writes_join: bool,
    /// The query's clauses, if its result is more than the shards' results put end to end.
    pub select: Option<Box<Select>>,
    pub update: Option<Update>,
    /// The names that its FROM items go by, each as often as it is used.
    pub source_names: Vec<String>,
    /// A function stands in some FROM clause.
    pub has_table_function: bool,
    /// It came after `EXPLAIN`.
    pub explain: Option<Explain>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Explain {
    Plan,
    /// The statement runs too.
    Analyze,
}

/// Starts the name of each of the planner's inputs. No client may use such a name.
pub const INPUT_PREFIX: &str = "shardwright_input_";

impl Relation {
    pub fn is_input(&self) -> bool {
        matches!(&self.name.0[..], [(name, _)] if name.starts_with(INPUT_PREFIX))
    }
}

impl Statement {
    /// Gives the input's relation if this is an INSERT of all an input's rows, as the planner spells that.
    pub fn staged_input(&self) -> Option<usize> {
        let rows = &self.outline.queries[self.outline.queries[0].write.as_ref()?.rows?];
        let input = (0..self.relations.len()).find(|at| rows.tokens.contains(&self.relations[*at].tokens.start))?;
        let text = format!("SELECT * FROM {} WHERE 1 = 1", self.relations[input].name);
        (self.relations[input].is_input() && self.script.text(&rows.tokens) == text).then_some(input)
    }

    /// Says whether it calls a function that embeds a JSON value as JSON, and any other text as a string.
    pub fn builds_json(&self) -> bool {
        let builders = "json_array json_arrayagg json_group_array json_group_object json_insert json_object json_objectagg \
            json_quote json_replace json_set json_array_append";
        self.script.words(self.body.clone()).any(|word| builders.split(' ').any(|builder| builder == word))
    }

    /// The relations that it writes. That of the statement itself comes first, and then those within WITH.
    pub fn written(&self) -> impl Iterator<Item = usize> {
        let writes = self.outline.queries.iter().flat_map(|query| &query.write);
        writes.filter_map(|write| self.outline.relation_of(write.target))
    }

    /// Says whether it writes, in its WITH clause or outside that.
    pub fn changes_rows(&self) -> bool {
        self.writes || self.outline.inner_writes().next().is_some()
    }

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
    /// Holds for each of this table's rows that affects the result.
    pub filter: Filter,
    /// It is written, or it is in the outermost FROM clause and no outer join pads it.
    pub drives: bool,
}
