//! What SQLite needs to take a row as it is. Checks are suspended too, so no stored row breaks one.

use crate::engine::dialect::Moves;

pub const MOVES: Moves = Moves {
    privilege: None,
    guards_triggers: false,
    ignores_foreign_keys: false,
    // Another program may have stored rows with foreign keys off, which is SQLite's default.
    references: "WITH t AS (SELECT ? || ? AS name) SELECT k.id || '', '', k.\"table\", k.\"from\", \
        coalesce(k.\"to\", (SELECT name FROM pragma_table_info(k.\"table\") WHERE pk = k.seq + 1)), 0 \
        FROM t, pragma_foreign_key_list(t.name) k ORDER BY 1",
    broken_rules: None,
    outside_state: None,
    unseen_state: None,
};
