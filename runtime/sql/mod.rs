//! What a statement's text says, before any table's placement or type is known.

mod analysis;
mod cache;
mod clauses;
mod filter;
mod functions;
mod grammar;
mod hints;
mod outline;
mod parse;
mod script;
mod select;
mod sources;
mod statement;
mod table_name;
mod terms;
mod update;
mod write;

pub use cache::Statements;
pub use filter::{Comparison, Filter, Operand};
pub use functions::{FunctionKind, RANDOM, is_constant, is_moment, is_volatile, kind_of};
pub use hints::{ColumnName, Hint, Usage};
pub use outline::{Arm, Call, Conjunct, Outline, Output, Role, Source, SourceKind, Write};
pub use parse::parse_own;
pub use script::{Script, check_name};
pub use select::{Item, ItemKind, Select, SortKey};
pub use statement::{Explain, INPUT_PREFIX, Relation, Statement};
pub use table_name::TableName;
pub use terms::{Aggregate, Reference};
pub use update::Update;
pub use write::{Assignment, Cell, Insert, NewValue, Row, Upsert};
