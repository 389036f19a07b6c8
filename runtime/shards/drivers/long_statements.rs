//! sqlx keeps a connection's last 100 statements prepared, however long they are. A database takes up to a hundred times
//! the size of their text for that, so a dump's `INSERT`s would hold gigabytes on each connection.

use sqlx::Connection;
use sqlx::database::HasStatementCache;
use std::collections::HashSet;
use std::hash::BuildHasher;

/// Statements up to this size do not count against the limit.
pub const SHORT_BYTES: usize = 4 << 10;
/// The limit on the total size of a connection's long statements. A single statement may exceed it.
const MAX_BYTES: usize = 256 << 10;

/// The long statements that a connection may still have prepared.
#[derive(Default)]
pub struct LongStatements {
    hashes: HashSet<u64>,
    bytes: usize,
}

impl LongStatements {
    /// Keeps the long statements within their limit. Call it before `sql` is prepared.
    pub async fn make_room(
        &mut self,
        connection: &mut impl Connection<Database: HasStatementCache>,
        sql: &str,
    ) -> sqlx::Result<()> {
        if sql.len() <= SHORT_BYTES {
            return Ok(());
        }
        let hash = self.hashes.hasher().hash_one(sql);
        if self.hashes.contains(&hash) {
            return Ok(());
        }
        if self.bytes > 0 && self.bytes + sql.len() > MAX_BYTES {
            Box::pin(connection.clear_cached_statements()).await?;
            self.hashes.clear();
            self.bytes = 0;
        }
        self.hashes.insert(hash);
        self.bytes += sql.len();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use sqlx::{AssertSqlSafe, SqliteConnection};

    #[tokio::test]
    async fn a_connection_forgets_its_statements_only_when_the_long_ones_outgrow_their_room() {
        let mut connection = SqliteConnection::connect("sqlite::memory:").await.unwrap();
        let (mut long, mut kept) = (LongStatements::default(), Vec::new());
        for kilobytes in [300, 300, 1, 100, 101, 100, 101, 2, 102, 3] {
            let sql = format!("SELECT '{}'", "x".repeat(kilobytes << 10));
            long.make_room(&mut connection, &sql).await.unwrap();
            sqlx::query(AssertSqlSafe(sql)).execute(&mut connection).await.unwrap();
            kept.push(connection.cached_statements_size());
        }
        assert_eq!(kept, [1, 1, 2, 1, 2, 2, 2, 3, 1, 2]);
    }
}
