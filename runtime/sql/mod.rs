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
mod statement;
mod table_name;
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
pub use statement::{Relation, Statement};
pub use table_name::TableName;
pub use terms::{Aggregate, Reference};
pub use ties::{Form, Other, Tie};
pub use update::Update;
pub use write::{Cell, Insert, NewValue, Row, Upsert};
