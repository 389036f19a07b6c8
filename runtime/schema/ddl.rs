//! One statement of a schema file, as far as it decides where and how the statement runs.

use super::alterations::Retyped;
use super::settings::Setting;
use crate::sql::TableName;
use std::ops::Range;

pub struct Ddl {
    pub tokens: Range<usize>,
    pub line: u64,
    /// The text to send as it stands, in the place of the tokens.
    pub verbatim: Option<String>,
    pub subject: Subject,
    pub kinship: Option<Kinship>,
    pub concurrent: bool,
    /// It makes an index, whose name this has unless the database is to choose one.
    pub new_index: Option<Option<TableName>>,
    /// `CREATE OR REPLACE`, of anything but a table, which is safe to repeat.
    pub replaces: bool,
    /// It drops, empties or replaces a table, or drops a column or a partition.
    pub removes_rows: bool,
    /// It names a role, so an object that is missing may be that role.
    pub names_role: bool,
    /// The columns that it drops or renames, and their new names, in lower case.
    pub moved_columns: Vec<String>,
    pub retyped: Vec<Retyped>,
    /// The clauses of an ALTER TABLE that add a column, each with the column's name in lower case.
    pub added: Vec<(String, Range<usize>)>,
}

pub enum Subject {
    CreateTable(TableName),
    DropTable(TableName),
    RenameTable(TableName, TableName),
    /// A table, or something that belongs to it, such as an index, a trigger or a policy.
    Table(TableName),
    /// A list of tables, each with its tokens. A shard gets the statement with those that it has.
    Tables(Vec<(TableName, Range<usize>)>),
    View(TableName),
    Sequence(TableName),
    /// An index, trigger or view, named without its table.
    WhereItExists,
    /// A type, an aggregate, an extension or the like.
    PostgresObject,
    /// A function, procedure, schema or privilege.
    ServerObject,
    /// PostgreSQL's DO, with its code.
    Code(String),
    /// An INSERT, UPDATE or DELETE, which is routed as any other is.
    Rows,
    /// `None` for a setting that is passed over.
    Setting(Option<Setting>),
    Begin,
    Commit,
}

/// What a statement makes of two relations, of which the first goes where the second is.
pub enum Kinship {
    /// The statement creates a partition or a child table.
    Created(TableName, TableName),
    Attached(TableName, TableName),
    Detached(TableName, TableName),
    /// A sequence is owned by a table.
    Owned(TableName, TableName),
}

impl Subject {
    pub fn removes(&self, table: &TableName) -> bool {
        matches!(self, Self::DropTable(name) | Self::RenameTable(name, _) if name.to_string().eq_ignore_ascii_case(&table.to_string()))
    }
}
