//! Proves that a move has stored the rows that it deletes, by comparing them with what is read back.

use crate::routing::Part;
use crate::value::Value;
use std::collections::HashMap;
use std::fmt::Write;
use std::hash::{DefaultHasher, Hasher};

/// Says whether a row must read the same from both tables. Between other types a value is converted, so that only the
/// number of rows can be compared.
pub fn stores_alike(one: &Part, other: &Part, columns: &[String]) -> bool {
    let is_alike = |name: &String| {
        let [ours, theirs] = [one, other].map(|part| part.table.column(name).map(|it| (it.column_type, &it.sql_type)));
        ours == theirs
    };
    one.shard.engine == other.shard.engine && one.order == other.order && columns.iter().all(is_alike)
}

struct Fingerprint(DefaultHasher);

impl Write for Fingerprint {
    fn write_str(&mut self, text: &str) -> std::fmt::Result {
        self.0.write(text.as_bytes());
        Ok(())
    }
}

fn fingerprint(row: &[Value]) -> u64 {
    let mut fingerprint = Fingerprint(DefaultHasher::new());
    let _ = write!(fingerprint, "{row:?}");
    fingerprint.0.finish()
}

/// The rows that have been sent to a shard and not yet read back, each with the number of its copies.
pub struct Unseen(HashMap<u64, usize>);

impl Unseen {
    /// `values` has one row after another.
    pub fn new(values: &[Value], width: usize) -> Self {
        let mut rows = HashMap::new();
        values.chunks(width).for_each(|row| *rows.entry(fingerprint(row)).or_default() += 1);
        Self(rows)
    }

    /// The shard may have had other rows with the same keys before.
    pub fn see(&mut self, row: &[Value]) {
        self.0.entry(fingerprint(row)).and_modify(|copies| *copies = copies.saturating_sub(1));
    }

    pub fn count(&self) -> usize {
        self.0.values().sum()
    }
}
