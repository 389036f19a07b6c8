//! Deletes a container's documents, and so frees it of its placement.

use super::Documents;
use crate::config::container_table;
use crate::error::{Code, Result, excerpt};
use crate::ids::{Digest, ShardId};
use crate::schema::{Action, Change, Journal};
use crate::sql::TableName;

impl Documents {
    /// Removes a container, which need not be in the config any more. This is not atomic: after an error, call it
    /// again.
    pub async fn remove(&self, container: &str) -> Result<Vec<ShardId>> {
        let (table, placements) = (container_table(container), &self.coordinator.router.placements);
        let (name, digest) = (TableName::unquoted(&table), Digest::of(&table));
        // A transaction would make the table anew, by the placement that is about to go.
        let alone = self.removal.clone().write_owned();
        let drop_tables = async {
            let alone = (alone.await, self.coordinator.log.lock(crate::transactions::SCHEMA_LOCK).await?);
            let placed = placements.find(&name)?;
            if placed.name != table {
                return Err(Code::NotFound.error(format!("there is no container `{}`", excerpt(container))));
            }
            placed.check_at_rest()?;
            placed.layout.shards().iter().try_for_each(|shard| self.coordinator.shards.check_writable(shard, false))?;
            let (sql, action) = (format!("DROP TABLE IF EXISTS {table}"), Action::Other);
            let change = Change {
                settings: String::new(),
                new_index: None,
                sql,
                statement: &digest,
                origin: &digest,
                unnamed: None,
                action,
                concurrent: false,
                force: true,
            };
            for shard in placed.layout.shards() {
                Journal(self.coordinator.shards.get(shard)?).apply(&change).await.map_err(|error| error.on(shard))?;
            }
            Ok((alone, placed.layout.shards().to_vec()))
        };
        let late = |_| Code::Timeout.error("the removal ran into transactions.timeout; send it again");
        let (_alone, shards) =
            tokio::time::timeout(self.coordinator.settings.get().timeout, drop_tables).await.map_err(late)??;
        placements.note_dropped(&name).await.map(|()| shards)
    }
}
