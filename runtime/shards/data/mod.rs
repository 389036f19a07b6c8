//! What goes to a shard and what comes back: statements, rows, and descriptions of tables and results.

mod cells;
mod hazards;
mod input;
mod load;
mod objects;
mod outcome;
mod query;
mod routine;
mod shape;
mod table;

pub use cells::{number, text};
pub use hazards::{Change, Hazards};
pub use input::{INPUT_MARK, Input, with_subqueries};
pub use load::{ByKey, Load, argument};
pub use objects::{Effects, Objects, Sequence, TRIGGER_GUARD};
pub use outcome::{Budget, Outcome, Rows};
pub use query::{Argument, Query};
pub use routine::{Routine, sequences_in};
pub use shape::{
    Description, ROWS, ResultColumn, Shape, column_names, column_types, json_rows, slot, slots, typed_by_rows,
    widen_columns,
};
pub use table::{Column, Counter, MAX_DIMENSIONS, Table, TableKind, mentions, unique_indexes};
