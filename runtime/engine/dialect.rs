//! The facts about an engine that the rest of the runtime depends on. Each engine states them in its own folder.

use crate::value::Value;

pub struct Dialect {
    pub name: &'static str,
    pub syntax: Syntax,
    pub semantics: Semantics,
    pub transactions: Transactions,
    pub tables: OwnTables,
    pub catalog: CatalogQueries,
    pub migrations: Migrations,
    pub moves: Moves,
}

/// How an engine reads SQL text, and how a statement must be spelt for it.
pub struct Syntax {
    pub grammar: Grammar,
    /// Every WITH clause is recursive, whether it says so or not.
    pub is_always_recursive: bool,
    /// `SET a.b = …` sets the column `b` of the table `a`, and not a field of the column `a`.
    pub qualifies_assignments: bool,
    /// An UPDATE can have RETURNING.
    pub returns_updates: bool,
    /// Stands on both sides of a quoted name.
    pub quote_mark: &'static str,
    /// A name without quotes is read in lower case, and names are then compared exactly.
    pub folds_names: bool,
    /// It reads every token as Shardwright does, so none needs to be checked.
    pub reads_standard_tokens: bool,
    /// A `/*` inside a comment opens another.
    pub nests_comments: bool,
    /// A comment that starts with `/*!` or `/*M!` is run as SQL.
    pub runs_comments: bool,
    /// `--` starts a comment only before white space.
    pub needs_space_after_dashes: bool,
    /// A backslash in a plain string starts an escape.
    pub has_backslash_escapes: bool,
    /// Parameters are numbered, the server tells their types, and it reads any value from text with a cast.
    pub types_parameters: bool,
    /// `DUAL` may stand where a table is expected.
    pub has_dual: bool,
    /// A DELETE can have an alias only in the form `DELETE t FROM name AS t`.
    pub names_alias_in_delete: bool,
    /// Ends a SELECT that locks its rows. It is empty where a writer has locked the whole database.
    pub lock_rows: &'static str,
    /// The same for a statement that must not wait long. See also [`Transactions::limit_lock_waits`].
    pub lock_rows_briefly: &'static str,
    /// Starts an INSERT that fails on a conflict, whatever the table's definition says.
    pub strict_insert: &'static str,
    /// Lets an INSERT give a value to a column that is always generated.
    pub override_identity: &'static str,
    /// Follows a value that is to be read as text, where that takes a cast.
    pub as_text: &'static str,
    /// Starts a list of rows inside `IN (…)`.
    pub row_list: &'static str,
    /// The type that a sum of counts must be cast to, to have the type of a count.
    pub count_type: Option<&'static str>,
    /// Makes a text compare byte by byte, whatever its collation.
    pub compare_bytes: fn(&str) -> String,
    /// Starts a statement whose clock, and that of its triggers, stands at this many microseconds since 1970.
    pub with_clock: Option<fn(i64) -> String>,
    /// Starts a statement in which counters advance by the first number, and give only values with the second as their
    /// remainder.
    pub with_stripe: Option<fn(usize, usize) -> String>,
    /// Spells a test of a text by the regular expression in a parameter, which tells all characters apart.
    pub matches_pattern: fn(&str) -> String,
    /// Starts a DELETE from this table that locks only the rows whose primary keys it names.
    pub delete_by_key: fn(&str) -> String,
    /// Spells any value for a cast from text, on an engine that `types_parameters`.
    pub input_text: Option<fn(&Value) -> String>,
}

/// What the same SQL means on this engine, where engines disagree.
pub struct Semantics {
    /// A value has one of five storage classes, whatever its column declares. Decimals are floats.
    pub is_dynamically_typed: bool,
    /// ENUM, SET, UUID and INET values travel as text, though they do not sort or compute as text.
    pub has_text_like_types: bool,
    /// Most collations ignore the spaces at the end of a text.
    pub pads_text: bool,
    /// A quotient has more digits than are sent to the client.
    pub hides_quotient_digits: bool,
    /// A JSON value that has left the engine as text is taken for a string when it comes back.
    pub has_json_as_text: bool,
    /// Only columns and `COLLATE` have a collation. The results of functions and aggregates lose it.
    pub collation_follows_expression: bool,
    /// Floats are summed with a running correction, and `avg` is always a float.
    pub sums_with_correction: bool,
    /// A sum of partial sums has a wider type than the sum of their rows would have.
    pub widens_sums: bool,
    /// It refuses a column that is neither grouped by nor determined by a grouped key.
    pub checks_grouping: bool,
    /// Groups come in their own order even without ORDER BY.
    pub sorts_groups: bool,
    /// NULL comes after all values in ascending order.
    pub sorts_nulls_last: bool,
    /// The value of LIMIT that means no limit.
    pub no_limit: NoLimit,
    /// Where a name in an expression means a column, though the select list has such an alias.
    pub column_before_alias: Precedence,
    /// `*` includes the generated columns that an INSERT without a column list skips.
    pub star_shows_generated: bool,
    /// A value in a SET list sees the assignments before it.
    pub assigns_in_order: bool,
    /// UUIDs sort as their sixteen bytes do.
    pub orders_uuids_as_bytes: bool,
    /// An index serves a comparison such as `(a, b) < (1, 2)`.
    pub indexes_row_comparisons: bool,
    /// Given the collation of a column that is not blind to case, says whether only identical texts are equal.
    pub equates_text_exactly: fn(&str) -> bool,
    /// Given a text column's type, says whether it may tell a text from the same with spaces at its end.
    pub keeps_trailing_spaces: fn(&str) -> bool,
    /// Counters are objects of their own, which do not notice the values that rows bring along.
    pub has_sequences: bool,
    /// At its default level, a write locks the rows that it only reads.
    pub locks_what_writes_read: bool,
    /// Its catalog lists all aggregates, so a function that is not among them is none.
    pub lists_aggregates: bool,
    /// The columns that each table has beside its own, and that `*` leaves out.
    pub system_columns: &'static [&'static str],
    /// It has PostgreSQL's kinds of objects, such as types and extensions.
    pub has_own_objects: bool,
}

/// How an engine's transactions and connections behave.
pub struct Transactions {
    /// How a prepared branch survives a crash.
    pub durability: Durability,
    /// It is a file inside this process. It has one writer at a time, and no server that could hang or keep connections.
    pub is_embedded: bool,
    /// A transaction has its snapshot from its BEGIN on, and not from its first read.
    pub takes_snapshot_at_begin: bool,
    /// A serializable transaction reads its snapshot. On other engines it locks and reads the latest rows.
    pub serializes_by_snapshot: bool,
    /// A schema statement can be part of a transaction.
    pub has_atomic_ddl: bool,
    /// Its list of prepared branches has those of all databases on the server.
    pub lists_all_databases_branches: bool,
    /// It repeats its last list of lock waits if it is asked again within 100 ms.
    pub caches_lock_waits: bool,
    /// It has NOTIFY, and refuses to prepare a transaction that has used it.
    pub cannot_prepare_notifications: bool,
    /// Makes foreign keys wait until the commit.
    pub defer_foreign_keys: Option<&'static str>,
    /// Followed by milliseconds, this limits the open transaction's waits for locks.
    pub limit_lock_waits: Option<&'static str>,
}

/// How an engine spells the runtime's own tables.
pub struct OwnTables {
    pub bytes_type: &'static str,
    pub text_type: &'static str,
    /// The type of an id of up to 255 bytes, which can be indexed.
    pub name_type: &'static str,
    /// A primary key that numbers the rows in the order of their INSERTs.
    pub serial_key: &'static str,
    /// A primary key whose numbers the runtime gives.
    pub position_key: &'static str,
    /// Ends an INSERT into the table of a unique index, so that a value which is there already is no error and does not count
    /// as one row.
    pub unless_claimed: &'static str,
    /// Spells the statements that make the table of a unique index, given its name, the list of its value columns, and a
    /// query without rows that has their types. Without it, the columns are declared by their shapes.
    pub create_claims: Option<fn(&str, &str, &str) -> String>,
    /// Ends the definition of a table with short rows.
    pub options: &'static str,
    /// The same for long rows, which are slow in a SQLite table without row ids.
    pub long_row_options: &'static str,
    /// The locks on events' keys are rows of a table, since the engine has no advisory locks that a prepared branch keeps.
    pub locks_keys_by_rows: bool,
}

/// How an engine runs a file of schema changes.
pub struct Migrations {
    /// DDL can be part of a transaction that commits in two phases.
    pub prepares_ddl: bool,
    /// Follows a file's own settings, and sets those again on which Shardwright's reading of the file depends.
    pub after_settings: &'static str,
    /// Lets the runtime's own tables be found and written again, after a file's settings.
    pub before_journal: &'static str,
    /// Takes a schema and a name, and gives that relation's kind, and the schema and name of the table at the root of its
    /// partitions or its inheritance.
    pub relation: Option<&'static str>,
    /// Takes a schema and a table, and gives each of its indexes that a failed build has left, as SQL and as a bare name.
    pub invalid_indexes: Option<&'static str>,
    /// Gives a row for each part of the schema: the table that it belongs to, its kind, its name and its definition.
    pub definitions: &'static str,
}

/// What it takes to store a row exactly as it was stored elsewhere. The queries take a schema and a table.
pub struct Moves {
    /// Says what is missing if triggers and foreign keys cannot be suspended. Without it, any user may suspend them.
    pub privilege: Option<&'static str>,
    /// No setting turns triggers off, so each must be given a condition that a move makes false.
    pub guards_triggers: bool,
    /// While foreign keys are suspended, they neither check nor act. Otherwise their checks only wait for the commit.
    pub ignores_foreign_keys: bool,
    /// Gives a row for each column of each of the table's foreign keys, as [`CatalogQueries::referrers`] does. The last cell
    /// says whether the key has been checked against all rows.
    pub references: &'static str,
    /// Gives each rule that a stored row may break though no INSERT could: its description, and a condition on the row `t`.
    pub broken_rules: Option<&'static str>,
    /// The same for the things that a row refers to outside its table.
    pub outside_state: Option<&'static str>,
    /// Gives a description of each kind of thing in the database that rows may refer to unseen, and that does not move.
    pub unseen_state: Option<&'static str>,
}

/// Queries of the engine's catalog. All but the first four take a schema, which may be empty, and a table.
pub struct CatalogQueries {
    /// Takes a table's name in any case and its schema, and gives both as the database spells them.
    pub find_table: &'static str,
    /// Gives the tables that a name without a schema reaches.
    pub visible_tables: &'static str,
    /// Gives the schema and the name of each of the users' tables. The schema is empty where it is not needed.
    pub all_tables: &'static str,
    /// Gives the users' functions, the aggregates, the views, the triggers and the actions of foreign keys.
    pub objects: &'static str,
    /// Gives a view's definition, and the name by which that may qualify the database's own tables.
    pub view_definition: &'static str,
    /// Gives about how many rows the table has, if the engine keeps an estimate.
    pub estimated_rows: Option<&'static str>,
    /// Gives a row for each column of each foreign key that leads to the table: the key's id, the referring table's
    /// schema and name, the two columns, and whether the key only restricts.
    pub referrers: &'static str,
    /// Gives the kind and the name of each trigger, rule or the like, on SQLite its SQL, and when it would disturb a move:
    /// `always`, `unless suspended` or `if suspended`. A constraint has its columns in the place of SQL.
    pub reactions: &'static str,
    /// Gives the first column of each index that is in order and has every row.
    pub indexed: &'static str,
    /// Gives the name, the code and the table of each trigger on another table.
    pub other_triggers: &'static str,
    /// Gives the index's name and a column's, for each unique index that is over whole columns and all rows.
    pub plain_unique: &'static str,
    /// Gives the next value of the table's own counter, where that is no sequence.
    pub next_count: Option<&'static str>,
}

/// The rules by which a statement is parsed.
#[derive(Clone, Copy, PartialEq)]
pub enum Grammar {
    Postgres,
    MySql,
    Sqlite,
}

#[derive(Clone, Copy, PartialEq)]
pub enum NoLimit {
    None,
    Null,
    MinusOne,
}

#[derive(Clone, Copy)]
pub enum Precedence {
    Always,
    InGroupsAndAggregates,
    UnlessCollated,
}

/// How an engine keeps a prepared branch across a crash.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Durability {
    /// The database keeps it, and its answer to a commit can be trusted. The first release gave such a branch no marker.
    Native,
    /// The database keeps it, but only the marker proves that it committed.
    Marked,
    /// The database loses it. Its rows are logged with the decision, and replayed if the marker is missing.
    Redo,
}
