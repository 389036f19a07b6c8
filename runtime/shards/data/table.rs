//! A table and its columns, as one shard's catalog describes them.

use super::cells::text;
use super::hazards::Change;
use crate::engine::Engine;
use crate::error::Result;
use crate::sql::Script;
use crate::value::{Alphabet, ColumnType, Param, Value};
use std::hash::{DefaultHasher, Hash, Hasher};

/// The most dimensions that an array can have in PostgreSQL.
pub const MAX_DIMENSIONS: usize = 6;

pub struct Table {
    pub name: String,
    pub kind: TableKind,
    /// The changes that would reach another table that is not transactional, each with how it would.
    pub unsafe_reach: Vec<(Change, String)>,
    pub columns: Vec<Column>,
    /// The columns of each unique index, in lower case.
    pub unique: Vec<Vec<String>>,
    /// It has constraints or triggers that may wait until the commit, and take row locks then.
    pub defers_checks: bool,
    /// Unrelated writes to the table may share a commit group. That requires that no check can wait until the commit,
    /// where one write could cover up another's fault. No trigger can keep state for a whole transaction. And the
    /// engine does not end a deadlock before a slow group would give way.
    pub can_share: bool,
}

pub enum TableKind {
    Plain,
    /// A view, with its definition and those of the views under it, in lower case. A partition counts as a view of its
    /// parent.
    View(String),
    /// A table whose writes would survive a rollback, or not survive a crash. The text says what kind of table it is.
    NotTransactional(String),
}

#[derive(Clone)]
pub struct Column {
    /// The column's name, in lower case.
    pub name: String,
    pub spelling: String,
    pub column_type: ColumnType,
    /// The type as the engine spells it. On PostgreSQL it has no size.
    pub sql_type: String,
    /// On PostgreSQL, the type with its size, or the domain.
    pub exact_type: Option<String>,
    /// The collation is only used for comparison with another shard's.
    pub collation: String,
    pub nullable: bool,
    /// The database computes this column from the others.
    pub generated: bool,
    /// The type of an array's elements.
    pub element: Option<ColumnType>,
    pub case_blind: bool,
    /// Among which texts its collation equates only those that fold alike.
    pub alphabet: Alphabet,
    /// An INSERT without a column list gives it a value.
    pub positional: bool,
    /// Its default comes from a clock, a counter or randomness.
    pub varying_default: bool,
    /// Inserting NULL gives the column its next auto-increment value.
    pub counts_on_null: bool,
    pub varies_on_update: bool,
    /// The expression of its default, as its engine spells it, or nothing.
    pub default: String,
    pub counter: Option<Counter>,
}

/// What numbers the rows that give a column no value.
#[derive(Clone, Default)]
pub struct Counter {
    /// PostgreSQL's sequence, as SQL spells it. Elsewhere the counter is a part of the table.
    pub sequence: Option<String>,
    /// An INSERT may give a value only if it says that it overrides the counter.
    pub is_always: bool,
}

impl Column {
    pub fn new(name: &str, column_type: ColumnType, default: &str) -> Self {
        Self {
            name: name.to_lowercase(),
            spelling: name.into(),
            exact_type: None,
            column_type,
            sql_type: String::new(),
            collation: String::new(),
            nullable: true,
            generated: false,
            element: None,
            case_blind: false,
            alphabet: Alphabet::Unicode,
            positional: true,
            varying_default: !crate::sql::is_constant(default),
            counts_on_null: false,
            varies_on_update: false,
            default: if default.eq_ignore_ascii_case("null") { "" } else { default }.into(),
            counter: None,
        }
    }

    /// What follows the column in a SELECT whose values are to be stored again as they are.
    pub fn exact_reading(&self, engine: Engine) -> &'static str {
        if self.column_type == ColumnType::Other { engine.dialect().syntax.as_text } else { "" }
    }

    /// A parameter as this column would store it.
    pub fn read(&self, param: &Param) -> Result<Value> {
        fn nested(element: ColumnType, param: &Param, depth: usize) -> Result<Value> {
            // The elements of a json[] may be arrays themselves.
            match param.elements().filter(|_| depth == 0 || (depth < MAX_DIMENSIONS && element != ColumnType::Json)) {
                Some(items) => {
                    items.iter().map(|item| nested(element, item, depth + 1)).collect::<Result<_>>().map(Value::Array)
                }
                None => if depth == 0 { ColumnType::Other } else { element }.coerce(param),
            }
        }
        match (self.element, self.column_type, param) {
            (Some(element), ..) => nested(element, param, 0),
            (_, ColumnType::Date | ColumnType::Timestamp(..), Param::Text(text))
                if text.trim_start_matches('-') == "infinity" =>
            {
                Ok(Value::Text(text.to_string()))
            }
            _ => self.column_type.coerce(param),
        }
    }

    /// Says whether the text or the digits of a MySQL column depend on more than its value.
    pub fn has_own_spelling(&self) -> bool {
        self.sql_type.contains("zerofill")
            || ["bit", "float(", "double("].iter().any(|start| self.sql_type.starts_with(start))
    }

    /// The members of MySQL's ENUM or SET, as the literals of its type.
    pub fn members(&self) -> Option<Vec<String>> {
        let list = self.sql_type.strip_prefix("enum").or(self.sql_type.strip_prefix("set"))?;
        let script = Script::new(list).ok().filter(|_| list.starts_with('('))?;
        let member = |token| if let Param::Text(text) = script.literal(token)? { Some(text.to_string()) } else { None };
        Some(script.all().filter_map(member).collect())
    }

    pub fn may_change_keys(&self) -> bool {
        ["binary(", "enum(", "set("].iter().any(|start| self.sql_type.starts_with(start))
    }

    /// Gives what the column will hold, where that is another key than the given one. MySQL pads a BINARY, takes a
    /// number for members of an ENUM or SET, and puts those of a SET in order.
    pub fn stored_key(&self, given: &Param) -> Option<Param> {
        if let Some(size) = self.sql_type.strip_prefix("binary(").and_then(|rest| rest.strip_suffix(')')) {
            let Ok(Value::Bytes(mut bytes)) = ColumnType::Bytes.coerce(given) else { return None };
            bytes.resize(bytes.len().max(size.parse().ok()?), 0);
            return Some(Value::Bytes(bytes).to_param());
        }
        let (members, Param::Text(text) | Param::Number(text)) = (self.members()?, given) else { return None };
        let position = |name: &str| {
            let exact = members.iter().position(|member| member == name.trim_end());
            exact.or_else(|| members.iter().position(|member| member.to_lowercase() == name.trim_end().to_lowercase()))
        };
        let by_name =
            text.split(',').map(position).collect::<Option<Vec<_>>>().filter(|_| matches!(given, Param::Text(_)));
        let number = || text.trim().parse::<u64>().ok();
        let chosen = match self.sql_type.starts_with("enum") {
            true => vec![
                position(text)
                    .filter(|_| matches!(given, Param::Text(_)))
                    .or_else(|| (number()? as usize).checked_sub(1))?,
            ],
            false => by_name.or_else(|| number().map(|bits| (0..64).filter(|bit| bits >> bit & 1 == 1).collect()))?,
        };
        let held = members.iter().enumerate().filter(|(position, _)| chosen.contains(position));
        Some(Param::text(Vec::from_iter(held.map(|(_, member)| member.as_str())).join(",")))
    }

    /// Refuses a value that the database would round or cut short.
    pub fn check_fits(&self, param: &Param) -> Result<()> {
        let Some(element) = self.element else {
            let sized = self.column_type != self.column_type.widened();
            return if sized { self.column_type.coerce(param).map(drop) } else { Ok(()) };
        };
        let mut level = vec![param.clone()];
        for _ in 0..MAX_DIMENSIONS {
            level = level.iter().filter_map(Param::elements).flatten().collect();
            let mut leaves =
                level.iter().filter(|item| !matches!(item, Param::Json(_)) && element != element.widened());
            leaves.try_for_each(|item| element.coerce(item).map(drop))?;
        }
        Ok(())
    }
}

/// Whether a view's definition may name a table. A definition that we may not read may name anything.
pub fn mentions(definition: &str, name: &str) -> bool {
    let is_name_char = |c: char| c.is_alphanumeric() || c == '_';
    definition.is_empty()
        || definition.match_indices(name).any(|(at, _)| {
            !definition[..at].ends_with(is_name_char) && !definition[at + name.len()..].starts_with(is_name_char)
        })
}

impl Table {
    /// Describes rows that are in no database.
    pub fn of_columns(name: String, columns: Vec<Column>) -> Self {
        let (unsafe_reach, unique) = Default::default();
        Self { name, kind: TableKind::Plain, unsafe_reach, columns, unique, defers_checks: false, can_share: false }
    }

    /// The columns of a unique index that tells all its rows apart.
    pub fn row_key(&self) -> Option<&[String]> {
        let is_filled =
            |name: &String| self.column(name).is_some_and(|column| !column.nullable || column.counts_on_null);
        self.unique.iter().find(|columns| columns.iter().all(is_filled)).map(Vec::as_slice)
    }

    /// Says whether two shards could come to hold the same values in a unique index. They cannot if it has the shard key or a
    /// column whose values are generated to be unique, or if it is `declared` unique over all shards.
    pub fn may_repeat(&self, index: &[String], key: &[String], declared: &[Vec<String>]) -> bool {
        let is_generated =
            |column: &Column| column.counter.is_some() || (column.varying_default && column.default.contains("uuid"));
        let has_all = |columns: &[String]| columns.iter().all(|column| index.contains(column));
        !has_all(key)
            && !declared.iter().any(|columns| has_all(columns))
            && !index.iter().filter_map(|name| self.column(name)).any(is_generated)
    }

    /// `name` is in lower case.
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// Gives a hash that changes with anything that a query's result types depend on.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.columns.iter().for_each(|one| (&one.spelling, &one.sql_type, &one.collation).hash(&mut hasher));
        hasher.finish()
    }

    pub fn positional_columns(&self) -> impl Iterator<Item = &Column> {
        self.columns.iter().filter(|column| column.positional)
    }

    /// Whether this is a view that may read the table `name`.
    pub fn is_view_of(&self, name: &str) -> bool {
        matches!(&self.kind, TableKind::View(definition) if mentions(definition, name))
    }
}

/// Groups rows of an index's name and a column's name.
pub fn unique_indexes(rows: &[Vec<Value>]) -> Vec<Vec<String>> {
    let indexes = rows.chunk_by(|a, b| text(a, 0) == text(b, 0));
    indexes.map(|columns| columns.iter().map(|row| text(row, 1).to_lowercase()).collect()).collect()
}
