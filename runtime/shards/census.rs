//! Finds a table and counts its rows, given its name as a placement has it: in lower case.

use super::query::{number, text};
use super::{Query, Shard};
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::sql::TableName;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(20);

const ON_POSTGRES: &str = "SELECT n.nspname::text, c.relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
    WHERE lower(c.relname) = lower(?) AND c.relkind IN ('r', 'p', 'v', 'm', 'f') \
    AND coalesce(lower(n.nspname) = nullif(?, ''), pg_table_is_visible(c.oid)) ORDER BY c.relname <> lower(c.relname)";
const ON_MYSQL: &str = "SELECT table_schema, table_name FROM information_schema.tables \
    WHERE lower(table_name) = lower(?) AND lower(table_schema) = lower(coalesce(nullif(?, ''), database()))";
const ON_SQLITE: &str =
    "SELECT 'main', name FROM sqlite_schema WHERE lower(name) = lower(?) AND ? = '' AND type IN ('table', 'view')";

impl Shard {
    /// Its name as the database spells it. `None` if there is no such table.
    pub async fn spelling_of(&self, name: &TableName) -> Result<Option<TableName>> {
        self.admit().await?;
        let (schema, table) = name.resolve(self.engine);
        let search = match self.engine {
            Engine::Postgres => ON_POSTGRES,
            Engine::MySql => ON_MYSQL,
            Engine::Sqlite => ON_SQLITE,
        };
        let found =
            self.look_up(&Query::own(self.engine, search, &[&table, schema.as_deref().unwrap_or_default()])).await?;
        let parts = usize::from(schema.is_none())..2;
        Ok(found.first().map(|row| TableName(parts.map(|at| (text(row, at).to_owned(), true)).collect())))
    }

    /// The user's tables that a name without a schema reaches.
    pub async fn own_tables(&self) -> Result<Vec<String>> {
        let sql = match self.engine {
            Engine::Postgres => {
                "SELECT relname::text FROM pg_class WHERE relkind IN ('r', 'p') AND NOT relispartition AND pg_table_is_visible(oid) \
                 AND relnamespace <> 'pg_catalog'::regnamespace"
            }
            Engine::MySql => {
                "SELECT table_name FROM information_schema.tables WHERE table_schema = database() AND table_type <> 'VIEW'"
            }
            Engine::Sqlite => "SELECT name FROM sqlite_schema WHERE type = 'table' AND substr(name, 1, 7) <> 'sqlite_'",
        };
        let names = self.look_up(&Query::own(self.engine, sql, &[])).await?;
        Ok(names
            .iter()
            .map(|row| text(row, 0).to_lowercase())
            .filter(|name| !name.starts_with("shardwright_"))
            .collect())
    }

    pub async fn count_rows(&self, name: &TableName) -> Result<u64> {
        self.check_not_drained()?;
        let missing = || Code::UnknownTable.error(format!("the shard has no table `{name}`")).on(&self.id);
        let sql =
            format!("SELECT count(*) FROM {}", self.spelling_of(name).await?.ok_or_else(missing)?.quoted(self.engine));
        self.within(TIMEOUT, async {
            // However many ask, transactions keep all connections but one.
            let _alone = self.counting.lock().await;
            let mut session = self.readers.get().await?;
            let rows = session.rows(&Query::own(self.engine, &sql, &[])).await;
            Ok(number(&session.finish(rows)?.concat(), 0) as u64)
        })
        .await
    }
}
