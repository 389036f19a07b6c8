//! What MySQL needs to take a row as it is. Checks and strict mode are suspended too, so no stored row breaks a rule.

use crate::engine::dialect::Moves;

pub const MOVES: Moves = Moves {
    privilege: None,
    guards_triggers: true,
    ignores_foreign_keys: true,
    references: "SELECT constraint_name, if(referenced_table_schema = database(), '', referenced_table_schema), \
        referenced_table_name, column_name, referenced_column_name, 1 FROM information_schema.key_column_usage \
        WHERE table_schema = coalesce(nullif(?, ''), database()) AND table_name = ? AND referenced_table_name IS NOT NULL \
        ORDER BY 1",
    broken_rules: None,
    outside_state: None,
    unseen_state: None,
};
